"""Static sites, hypotheses and smoothing under "auto", against closed forms."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import scpf_torch as scpf
from experiments.sbc.models import cases
from experiments.sbc.study import study, summary
from scpf_torch.workflow import filter as filtering
from tests.inference.test_closed_form import Rate

NOISE = 0.3


class Seen(scpf.Model):
    """One known object on a line, always detected, through an offset."""

    objects, survival = scpf.GaussianMixture([1.0], [[0.0]], [[[1e-12]]]), 1.0
    filter, reduction = "pmb", scpf.Reduction(gate=30)

    def initial(self):
        return {"offset": torch.zeros(1)}

    def sensor(self, parent, scan):
        return scpf.Sensor(scpf.Position(NOISE, parent["offset"]))


class Walking(Seen):
    def transition(self, parent, scan):
        step = pyro.sample("step", dist.Normal(0.0, parent.get("size", 0.2)))
        return parent | {"offset": parent["offset"] + step[:, None]}


class Sized(Walking):
    def initial(self):
        return super().initial() | {"size": pyro.sample("size", dist.LogNormal(-1.2, 0.7))}


READINGS = np.random.default_rng(1).normal(0, [[0.25], [NOISE]], (2, 30))
READINGS = READINGS[0].cumsum() - READINGS[0, 0] + READINGS[1]
SCANS = [scpf.Scan(time, [[z]]) for time, z in enumerate(READINGS)]


def kalman(size):
    """The offsets' posterior mean and covariance, and the evidence, at one size of the step."""
    prior = size**2 * np.minimum.outer(*[np.arange(len(READINGS))] * 2)
    total = prior + NOISE**2 * np.eye(len(READINGS))
    gain = prior @ np.linalg.inv(total)
    return (
        gain @ READINGS,
        prior - gain @ prior,
        stats.multivariate_normal(cov=total).logpdf(READINGS),
    )


@pytest.mark.parametrize(
    ("sites", "tolerance"), [(None, 0.25), ({"step": "sampled"}, 0.4)], ids=["gaussian", "nested"]
)
def test_a_steps_size_and_the_path_have_the_posterior_and_evidence_of_a_grid(sites, tolerance):
    sizes = stats.lognorm.ppf((np.arange(400) + 0.5) / 400, 0.7, scale=np.exp(-1.2))
    means, covariances, evidences = map(np.array, zip(*map(kalman, sizes), strict=True))
    weights = special.softmax(evidences)
    size, path = weights @ sizes, weights @ means
    size_sd = np.sqrt(weights @ (sizes - size) ** 2)
    path_sd = np.sqrt(weights @ (np.einsum("gtt->gt", covariances) + (means - path) ** 2))

    result = scpf.infer(Sized(), SCANS, sites=sites, particles=600)
    assert result.parent["size"].nunique() == 1
    assert_allclose(
        result.parent[["size", "size_sd"]].iloc[0], [size, size_sd], atol=tolerance * size_sd
    )
    errors = (result.parent[["offset_0", "offset_0_sd"]].to_numpy().T - [path, path_sd])[:, 1:]
    assert np.sqrt(np.mean((errors / path_sd[1:]) ** 2)) < tolerance / 2
    exact = special.logsumexp(evidences) - np.log(400)
    assert result.log_evidence == pytest.approx(exact, abs=2 * tolerance)


@pytest.mark.parametrize("history", [True, False])
def test_a_rate_keeps_its_conjugate_posterior_over_many_scans(history, monkeypatch, recwarn):
    monkeypatch.setattr(filtering, "REMEMBERED", 8)
    counts = np.random.default_rng(0).poisson(6.0, 60)
    tracker = scpf.Filter(Rate(), history=history)
    last = [tracker.step(scpf.Scan(t, np.full((n, 2), 0.5))) for t, n in enumerate(counts)][-1]
    shape, rate = 3 + counts.sum(), 1 + len(counts)
    assert last.parent["rate"] == pytest.approx(shape / rate, abs=0.3 * shape**0.5 / rate)
    assert last.parent_sd["rate"] == pytest.approx(shape**0.5 / rate, rel=0.2)
    evidence = special.gammaln(shape) - shape * np.log(rate) - special.gammaln(3)
    assert last.log_evidence == pytest.approx(evidence, abs=0.4)
    assert any("Liu and West" in str(warning.message) for warning in recwarn) != history


def test_a_prior_is_cut_to_the_values_that_the_model_accepts():
    class Noisy(Seen):
        def initial(self):
            return {"noise": pyro.sample("noise", dist.Normal(0.6, 0.2))}

        def sensor(self, parent, scan):
            return scpf.Sensor(scpf.Position(parent["noise"][:, None], axes=1))

    readings = np.random.default_rng(0).normal(0, 0.1, 12)
    result = scpf.infer(Noisy(), [scpf.Scan(t, [[z]]) for t, z in enumerate(readings)])
    grid = np.linspace(0.01, 1, 2000)
    weights = stats.norm.pdf(grid, 0.6, 0.2) * stats.norm.pdf(readings[:, None], 0, grid).prod(0)
    assert result.parent["noise"][0] == pytest.approx(np.average(grid, weights=weights), abs=0.01)


@pytest.mark.parametrize("treatment", ["gaussian", "sampled"])
def test_two_equal_modes_stay_two(treatment):
    class Shifted(Seen):
        def initial(self):
            return {"offset": pyro.sample("offset", dist.Normal(torch.zeros(1), 4.0).to_event(1))}

        def sensor(self, parent, scan):
            return scpf.Sensor(
                scpf.Position(NOISE, parent["offset"]), 0.9, scpf.Clutter(scpf.Poisson(1.0), 0.02)
            )

    scans = [scpf.Scan(time, [[-3.0], [3.0]]) for time in range(25)]
    result = scpf.infer(Shifted(), scans, sites={"offset": treatment})
    draws = result.sample(2000)["offset_0"]
    assert_allclose(draws, draws[:, :1].repeat(25, 1), atol=1e-5)
    assert np.mean(draws[:, 0] > 0) == pytest.approx(0.5, abs=0.1)
    assert np.std(abs(draws[:, 0])) == pytest.approx(NOISE / 5, rel=0.2)


def test_an_ambiguity_that_passes_stays_in_the_smoothed_past():
    class Restless(Seen):
        def transition(self, parent, scan):
            return {"offset": pyro.sample("offset", dist.Normal(torch.zeros(1), 3.0).to_event(1))}

        def sensor(self, parent, scan):
            return scpf.Sensor(
                scpf.Position(0.1, parent["offset"]), 1.0, scpf.Clutter(scpf.Poisson(1.0), 0.02)
            )

    scans = [
        scpf.Scan(t, z) for t, z in enumerate([[[0.0]], [[-2.0], [2.0]], [[1.0]], [[1.0]], [[0.5]]])
    ]
    result = scpf.infer(Restless(), scans)
    assert_allclose(result.parent["offset_0_sd"][1:], [2, 0.1, 0.1, 0.1], rtol=0.01)
    assert np.mean(result.sample(2000)["offset_0"][:, 1] > 1) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("method", "tolerance"), [("auto", 0.04), ("bootstrap", 0.2), ("guided", 0.2)]
)
def test_draws_of_the_path_have_the_kalman_smoothers_joint_law(method, tolerance):
    result = scpf.infer(Walking(), SCANS, method=method, particles=150, resample_below=1.0)
    mean, covariance, _ = kalman(0.2)
    draws, sd = result.sample(4000)["offset_0"], np.sqrt(np.diag(covariance))
    assert draws.shape == (4000, 30)
    assert_allclose(draws.mean(0), result.parent["offset_0"], atol=0.02)
    assert np.sqrt(np.mean(((draws.mean(0) - mean)[1:] / sd[1:]) ** 2)) < 1.5 * tolerance
    assert np.sqrt(np.mean((draws.std(0)[1:] / sd[1:] - 1) ** 2)) < tolerance
    steps = np.diff(np.diff(covariance), axis=0).diagonal() ** 0.5
    assert np.diff(draws).std(0).mean() == pytest.approx(steps.mean(), rel=tolerance)
    assert len(np.unique(draws[:, 1])) > 30  # ancestry alone leaves a handful


@pytest.mark.parametrize("name", ["stage", "pump", "sparse", "detector"])
def test_a_restored_filter_goes_on_exactly(name):
    model = cases()[name].model
    scans = scpf.simulate(model(), 9).scans
    first, second = (scpf.Filter(model(), history=True, particles=80) for _ in range(2))
    for scan in scans[:5]:
        first.step(scan)
    second.restore(first.state())
    for scan in scans[5:]:
        assert first.step(scan).parent == second.step(scan).parent
    assert_frame_equal(first.result().parent, second.result().parent, check_exact=True)


@pytest.mark.parametrize("name", ["pointing", "current", "compass"])
def test_the_truths_rank_among_the_draws_is_uniform(name):
    found = summary(study(cases()[name]._replace(blanks=5), range(25), particles=100))
    assert found["p"] > 0.01
    assert 0.7 < found["z"] < 1.35
