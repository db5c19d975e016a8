import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import scpf_torch as scpf
from tests.daughter.enumeration import panjer_pmf
from tests.scenes import tensor

PROBS = [0.1, 0.2, 0.0, 0.7]


@pytest.mark.parametrize(("mean", "variance"), [(2, 20), (3.3, 1.0), (4, 2), (3, 0), (0.2, 0.19)])
def test_panjer_is_a_proper_law_with_its_mean(mean, variance):
    law = scpf.Panjer(mean, variance)
    pmf = law.log_pmf(law.reach()).exp().numpy()
    assert_allclose(pmf, panjer_pmf(mean, variance, len(pmf)), atol=1e-12)
    assert_allclose([pmf.sum(), pmf @ np.arange(len(pmf))], [1, mean], atol=1e-9)


@pytest.mark.parametrize("excess", [-1e-5, -1e-9, 1e-9, 1e-5])
def test_the_gradient_is_smooth_through_the_poisson_point(excess):
    def slope(variance):
        variance = tensor(variance).requires_grad_()
        value = scpf.Panjer(3.0, variance).log_derivatives(tensor(0.2), 6).sum()
        return torch.autograd.grad(value, variance)[0]

    assert_allclose(slope(3.0 + excess), slope(3.0), rtol=1e-4)


@pytest.mark.parametrize("survival", [0.0, 0.3, 1.0])
def test_thinning_is_binomial(survival):
    law = scpf.Cardinality(PROBS)
    expected = sum(p * stats.binom.pmf(range(4), n, survival) for n, p in enumerate(PROBS))
    thinned, moments = law.thin(tensor(survival)), scpf.Panjer.matching(law).thin(tensor(survival))
    assert_allclose(thinned.probs, expected, atol=1e-14)
    assert_allclose([moments.mean, moments.variance], [thinned.mean, thinned.variance], atol=1e-14)


def test_adding_counts_convolves_them():
    total = scpf.Cardinality(PROBS).plus(scpf.Panjer(2, 1))
    assert_allclose(
        total.probs[:8], np.convolve(PROBS, stats.binom.pmf(range(5), 4, 0.5)), atol=1e-14
    )


@pytest.mark.parametrize("law", [scpf.Poisson(2.3), scpf.Panjer(2.3, 5), scpf.Cardinality(PROBS)])
@pytest.mark.parametrize("duration", [0.0, 0.4, 3.0, 5.5])
def test_births_are_in_proportion_to_the_time(law, duration):
    assert_allclose(law.over(duration).mean, 2.3 * duration, atol=1e-11)
    if duration % 1 == 0:
        assert_allclose(law.over(duration).variance, law.variance * duration, atol=1e-11)
