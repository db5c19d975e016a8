"""Cases with an exact answer: Kalman filters and a conjugate clutter rate."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from pyro.infer import SMCFilter
from scipy import special, stats

import scpf_torch as scpf
from tests.scenes import METHODS

START, STEP, NOISE, WANDER = 0.5, 0.4, 0.3, 0.2
TIMES = np.array([0, 1, 1.5, 3, 4, 6, 7, 8.0])


class OneObject(scpf.Model):
    """Exactly one object, always detected: z = object + offset + noise, all linear and Gaussian."""

    motion, survival = scpf.Brownian(WANDER), 1.0
    birth = scpf.GaussianBirth(
        scpf.GaussianMixture([1], [[0, 0]], [np.eye(2)]), scpf.Poisson(0), scpf.Cardinality([0, 1])
    )
    reduction = scpf.Reduction(gate=30)

    def initial(self):
        return {"offset": pyro.sample("start", dist.Normal(torch.zeros(2), START).to_event(1))}

    def transition(self, parent, scan):
        law = dist.MultivariateNormal(parent["offset"], STEP**2 * scan.dt * torch.eye(2))
        return {"offset": pyro.sample("offset", law)}

    def sensor(self, parent, scan):
        return scpf.Sensor(scpf.Position(NOISE, parent["offset"]))


def exact(readings):
    """The offset's means (T, 2) and deviations (T,) given readings (T, 2), and the evidence."""
    shared = np.minimum.outer(TIMES, TIMES)[: len(readings), : len(readings)]
    offset = START**2 + STEP**2 * shared
    total = offset + 1 + WANDER**2 * shared + NOISE**2 * np.eye(len(shared))
    gain = offset @ np.linalg.inv(total)
    evidence = stats.multivariate_normal(cov=total).logpdf(readings.T).sum()
    return gain @ readings, np.diag(offset - gain @ offset) ** 0.5, evidence


READINGS = np.random.default_rng(0).normal(0, 0.5, (8, 2)).cumsum(0)
SCANS = [scpf.Scan(time, z[None]) for time, z in zip(TIMES, READINGS, strict=True)]


@pytest.mark.parametrize("filter", ["so-phd", "cphd"])
@pytest.mark.parametrize(
    ("method", "resampling", "tolerance"),
    [
        ("bootstrap", "systematic", 0.08),
        ("bootstrap", "roulette", 0.08),
        ("guided", "systematic", 0.05),
        ("laplace", "systematic", 1e-7),
    ],
)
def test_posterior_and_evidence_are_the_kalman_filters(filter, method, resampling, tolerance):
    result = scpf.infer(
        OneObject(), SCANS, filter=filter, method=method, resampling=resampling, particles=20_000
    )
    causal = [exact(READINGS[: t + 1]) for t in range(8)]
    means, deviations, _ = exact(READINGS)
    names = ["offset_0", "offset_1"]
    assert_allclose(result.filtered[names], [x[0][-1] for x in causal], atol=tolerance)
    assert_allclose(result.filtered["offset_0_sd"], [x[1][-1] for x in causal], atol=tolerance)
    assert_allclose(result.diagnostics["log_evidence"], [x[2] for x in causal], atol=2 * tolerance)
    assert_allclose(result.parent[names], means, atol=tolerance)
    assert_allclose(result.parent["offset_1_sd"], deviations, atol=tolerance)
    assert_allclose(result.counts[["mean", "variance"]], [[1, 0]] * 8, atol=1e-9)


@pytest.mark.parametrize("guided", [False, True])
def test_the_stock_smc_filter_reaches_the_same_posterior(guided):
    torch.manual_seed(0)
    program = scpf.Program(OneObject(), filter="cphd")
    guide = scpf.ScanGuide(program) if guided else scpf.BootstrapGuide()
    smc = SMCFilter(program, guide, num_particles=20_000, max_plate_nesting=0)
    smc.init()
    for scan in SCANS:
        smc.step(scan)
    offset, (means, deviations, _) = smc.get_empirical()["offset"], exact(READINGS)
    assert_allclose(offset.mean, means[-1], atol=0.08)
    assert_allclose(offset.stddev, deviations[-1], atol=0.08)


class Rate(scpf.Model):
    """Clutter alone, at a rate with a Gamma(3, 1) prior."""

    birth = scpf.UniformBirth([0, 1, 0, 1], scpf.Poisson(0))

    def initial(self):
        return {"rate": pyro.sample("rate", dist.Gamma(3.0, 1.0))}

    def sensor(self, parent, scan):
        return scpf.Sensor(scpf.Position(1.0), 1.0, scpf.Clutter(scpf.Poisson(parent["rate"]), 1.0))


def test_a_clutter_rate_has_its_conjugate_posterior():
    scans = [scpf.Scan(time, np.full((size, 2), 0.5)) for time, size in enumerate([4, 0, 6, 5])]
    result = scpf.infer(Rate(), scans, particles=20_000)
    assert_allclose(result.parent[["rate", "rate_sd"]].iloc[-1], [18 / 5, 18**0.5 / 5], atol=0.03)
    evidence = special.gammaln(18) - 18 * np.log(5) - special.gammaln(3)
    assert_allclose(result.log_evidence, evidence, atol=0.03)


class Jumps(OneObject):
    """The offset's step is a mixture of normals, written in one of two ways."""

    def __init__(self, discrete):
        self.discrete = discrete

    def initial(self):
        return {"offset": torch.zeros(2)}

    def transition(self, parent, scan):
        if self.discrete:
            jumps = pyro.sample("jumps", dist.Bernoulli(0.1))
            law = dist.Normal(torch.zeros(2), (STEP + (9 - STEP) * jumps)[:, None]).to_event(1)
        else:
            law = scpf.jumpy_normal(torch.full([2], STEP), torch.full([2], 9.0), 0.1)
        return {"offset": parent["offset"] + pyro.sample("step", law)}


@pytest.mark.parametrize("leap", [2.2, 15.0])
@pytest.mark.parametrize(
    ("method", "discrete", "tolerance"),
    [("guided", False, 0.06), ("guided", True, 0.1), ("laplace", False, 1e-6)],
)
def test_a_jump_is_weighed_against_an_ordinary_step(method, discrete, tolerance, leap):
    scans = [scpf.Scan(0, [[0.0, 0.0]]), scpf.Scan(1, [[leap, 0.0]])]
    result = scpf.infer(Jumps(discrete), scans, filter="cphd", method=method, particles=10_000)
    steps = np.array([STEP, 9.0]) ** 2
    spreads = steps + NOISE**2 / (1 + NOISE**2) + WANDER**2 + NOISE**2
    terms = np.array([0.9, 0.1]) * np.exp(-(leap**2) / 2 / spreads) / (2 * np.pi * spreads)
    evidence = np.log(terms.sum() / (2 * np.pi * (1 + NOISE**2)))
    assert_allclose(result.log_evidence, evidence, atol=tolerance)
    assert_allclose(
        result.parent["offset_0"][1], terms @ (leap * steps / spreads) / terms.sum(), atol=tolerance
    )


@pytest.mark.parametrize("method", METHODS)
def test_the_count_in_a_region_is_the_chance_that_the_object_is_there(method):
    tracker = scpf.Filter(Jumps(False), filter="cphd", method=method, particles=3)
    tracker.step(scpf.Scan(0, [[0.5, 0.0]]))
    shrink = 1 / (1 + NOISE**2)
    chance = stats.norm.cdf(0.4, 0.5 * shrink, NOISE * shrink**0.5)
    assert_allclose(
        tracker.count_in([-99, 0.4, -99, 99]), [chance, chance * (1 - chance)], atol=1e-9
    )
