"""Laws that are not normal: their quantiles, their mixtures, and steps drawn from them."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import scpf_torch as scpf
from experiments.sbc import further
from experiments.sbc.study import study, summary
from scpf_torch.inference.backward import SampledSmoother
from scpf_torch.model.quantiles import banded, quantile

LAWS = [
    (dist.Gamma(2.0, 8.0), stats.gamma(2, scale=1 / 8)),
    (dist.Beta(2.0, 5.0), stats.beta(2, 5)),
    (dist.StudentT(9.0, 1.0, 2.0), stats.t(9, 1, 2)),
    (dist.VonMises(0.0, 3.0), stats.vonmises(3)),
    (dist.InverseGamma(12.0, 3.0), stats.invgamma(12, scale=3)),
    (dist.Uniform(-1.0, 3.0), stats.uniform(-1, 4)),
    (dist.Exponential(4.0), stats.expon(scale=0.25)),
]


@pytest.mark.parametrize(("law", "reference"), LAWS)
def test_quantiles_are_scipys_and_a_mixture_keeps_the_moments(law, reference):
    noise = torch.linspace(-3, 3, 7, dtype=torch.float64)
    wanted = reference.ppf(stats.norm.cdf(noise))
    assert_allclose(quantile(law, noise).sort().values, wanted, atol=2e-3)
    centre, unit, log_weights, means, deviations = banded(law, noise[:1])
    mean = (log_weights.exp() * means).sum()
    spread = (log_weights.exp() * (deviations**2 + (means - mean) ** 2)).sum().sqrt()
    assert float(centre + unit * mean) == pytest.approx(reference.mean(), abs=2e-3)
    variance = reference.expect(lambda x: (x - reference.mean()) ** 2)
    assert float(abs(unit) * spread) == pytest.approx(variance**0.5, rel=0.01)


def test_a_discrete_law_has_none():
    assert quantile(dist.Poisson(3.0), torch.zeros(2)) is None


@pytest.mark.parametrize("name", ["creep", "jitter", "swing"])
def test_steps_that_are_not_normal_stay_in_one_calibrated_gaussian_part(name):
    case = further.cases()[name]._replace(blanks=12)
    assert scpf.infer(case.model(), scpf.simulate(case.model(), 3).scans).plan.particles == 1
    assert 0.5 < summary(study(case, range(20, 24)))["z"] < 1.5


def test_a_rare_value_that_no_path_took_keeps_the_filters_deviation():
    weights, values = np.r_[0.002, np.full(49, 0.998 / 49)], np.eye(50)[:, :1]
    ancestors, even = np.r_[1, np.arange(1, 50)], np.full(50, 0.02)
    history = [
        {"weights": weights, "values": values},
        {"weights": even, "values": 1 + 0 * values, "ancestors": ancestors},
    ]
    mean, deviation = SampledSmoother(history, even, 1, 50).moments()
    assert mean[0] == 0
    assert deviation[0] == pytest.approx((0.002 * 0.998) ** 0.5)
