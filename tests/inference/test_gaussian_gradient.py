"""The evidence under a Gaussian parent: its gradient, and several recordings in one batch."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose

import scpf_torch as scpf
from scpf_torch.inference.gaussian.evidence import Evidence
from scpf_torch.inference.gaussian.program import GaussianProgram
from tests.scenes import tensor

SQUARE = [0, 12, 0, 12]
# The parent's step, the noise, the detection probability, the clutter rate and the objects' step.
VALUES = tensor([0.3, 0.25, 0.85, 3.0, 0.1])


class Crowd(scpf.Model):
    """Objects so close that many associations are in doubt. Its values are (5,) or (N, 5)."""

    survival = 0.97

    def __init__(self, values):
        self.step, self.noise, self.detection, rate, wander = values.unbind(-1)
        self.motion = scpf.Brownian(wander[..., None])
        self.birth = scpf.UniformBirth(SQUARE, scpf.Poisson(rate / 10), initial=scpf.Poisson(8.0))
        self.clutter = scpf.Clutter(scpf.Poisson(rate), region=SQUARE)

    def initial(self):
        return {"offset": torch.zeros(2)}

    def transition(self, parent, scan):
        step = dist.Normal(torch.zeros(2), self.step[..., None]).to_event(1)
        return {"offset": parent["offset"] + pyro.sample("step", step)}

    def sensor(self, parent, scan):
        position = scpf.Position(self.noise[..., None], parent["offset"])
        return scpf.Sensor(position, self.detection, self.clutter)


class Jumping(Crowd):
    def transition(self, parent, scan):
        step = scpf.jumpy_normal(self.step.expand(2), 10 * self.step.expand(2), self.noise / 5)
        return {"offset": parent["offset"] + pyro.sample("step", step)}


class Repeated(Crowd):
    """A parent with a number that is certain, and one that follows from the others."""

    def initial(self):
        return {"one": torch.ones(1), "offset": torch.zeros(2), "sum": torch.zeros(1)}

    def transition(self, parent, scan):
        moved = super().transition(parent, scan)
        return parent | moved | {"sum": moved["offset"].sum(1, keepdim=True)}


class Robot(Crowd):
    """A pose with a compass, a range-bearing sensor, and a current that carries the objects."""

    pose = "pose"

    def initial(self):
        current = pyro.sample("current", dist.Normal(torch.zeros(2), self.step / 5).to_event(1))
        return {"current": current, "pose": torch.tensor([-3.0, 6.0, 3.1])}

    def transition(self, parent, scan):
        step = dist.Normal(torch.zeros(3), self.step * torch.tensor([1, 1, 0.05])).to_event(1)
        pose = parent["pose"] + pyro.sample("step", step)
        pyro.sample("compass", dist.Normal(pose[:, 2], self.noise / 5), obs=torch.tensor(3.1))
        return parent | {"pose": pose}

    def dynamics(self, parent, scan):
        def carried(states, dt):
            return states + dt * parent["current"][:, None]

        motion = scpf.NonlinearMotion(carried, self.motion.noise.expand(2), 2)
        return scpf.Dynamics(motion, self.birth, self.survival)

    def sensor(self, parent, scan):
        noise, pose = self.noise * torch.tensor([1, 0.1]), parent["pose"]
        clutter = scpf.Clutter(self.clutter.count, region=[0, 18, -np.pi, np.pi])
        return scpf.Sensor(scpf.RangeBearing(noise, pose[:, :2], pose[:, 2]), 0.9, clutter)


def scans_of(kind, seed=0, number=4):
    return scpf.simulate(kind(VALUES), number, seed=seed).scans


def evidence(model, scans, bounds=None, rows=1, own=False, **options):
    """(N,) after scans that may be joined, with these bounds."""
    run = Evidence(GaussianProgram(model, method="laplace", rank=4, **options), rows, own)
    state, total = run.start(), 0
    for scan, own_bounds in zip(scans, bounds or [None] * len(scans), strict=True):
        state, term = run.step(state, scan, own_bounds)
        total = total + term
    return total


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        pytest.param(Crowd, {"filter": "phd"}, marks=pytest.mark.slow),  # it compiles the adjoints
        (Crowd, {"filter": "so-phd"}),
        (Crowd, {"filter": "pmb", "backend": "torch"}),
        (Jumping, {"filter": "pmb"}),
        (Repeated, {"filter": "phd"}),
        (Robot, {"filter": "pmb"}),
    ],
)
def test_the_gradient_in_the_model_and_the_detections_matches_differences(kind, options):
    scans, rng = scans_of(kind), np.random.default_rng(0)
    ways = [tensor(rng.normal(0, 0.1, scan.detections.shape)) for scan in scans]

    def value(x):
        """The last two numbers move the detections, and scale their own uncertainties."""
        given = [
            scpf.Scan(scan.time, scan.detections + x[5] * way, 0.1 * x[6] * way.abs())
            for scan, way in zip(scans, ways, strict=True)
        ]
        return evidence(kind(x[:5]), given, **options).sum()

    at = torch.cat([VALUES, tensor([0.0, 1.0])]).requires_grad_()
    (gradient,) = torch.autograd.grad(found := value(at), at)
    options = options | {"backend": "auto"}
    with torch.no_grad():
        assert float(found) == pytest.approx(float(value(at)), abs=1e-7)
        expected = [(value(at + h) - value(at - h)) / 2e-5 for h in 1e-5 * torch.eye(7).double()]
    assert_allclose(gradient, expected, rtol=1e-3, atol=1e-3)


TIMES, PLACES = tensor([0, 1, 1.5, 3]), tensor([[-40, 0], [40, 0]])


class Pair(scpf.Model):
    """Two objects far apart that are always detected, and no clutter: a linear Gaussian model."""

    survival, reduction = 1.0, scpf.Reduction(gate=30)
    initial, sensor = Crowd.initial, Crowd.sensor
    detection, clutter = 1.0, None

    def __init__(self, values):
        self.step, self.noise, wander = values
        self.motion = scpf.Brownian(wander)
        self.objects = scpf.GaussianMixture([1.0, 1.0], PLACES, torch.eye(2))

    def transition(self, parent, scan):
        step = dist.Normal(torch.zeros(2), self.step * scan.dt**0.5).to_event(1)
        return {"offset": parent["offset"] + pyro.sample("step", step)}


def kalman_evidence(values, readings):
    """That of readings (2 objects, T, 2 axes), from their joint Gaussian."""
    (step, noise, wander), shared = values, torch.minimum(TIMES[:, None], TIMES)
    own = 1 + wander**2 * shared + noise**2 * torch.eye(len(TIMES))
    covariance = step**2 * shared.tile(2, 2) + torch.block_diag(own, own)
    apart = (readings - PLACES[:, None]).flatten(0, 1).T
    return dist.MultivariateNormal(0 * apart, covariance).log_prob(apart).sum()


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_the_derivatives_are_the_kalman_filters_where_that_is_exact(backend):
    readings = PLACES[:, None] + tensor(np.random.default_rng(0).normal(0, 0.5, (2, 4, 2)))
    given = tensor([0.4, 0.3, 0.2]).requires_grad_(), readings.requires_grad_()
    scans = [scpf.Scan(time, readings[:, t]) for t, time in enumerate(TIMES)]
    run = Evidence(GaussianProgram(Pair(given[0]), method="laplace", filter="pmb", backend=backend))
    state, total = run.start(), 0
    for scan in scans:
        state, term = run.step(state, scan)
        total = total + term.sum()
    exact = kalman_evidence(*given)
    assert total.item() == pytest.approx(exact.item(), abs=1e-5)
    expected = torch.autograd.grad(exact, given, create_graph=True)
    found = torch.autograd.grad(total, given, create_graph=True)
    for own, wanted in zip(found, expected, strict=True):
        assert_allclose(own.detach(), wanted.detach(), atol=1e-5)
    own, wanted = (torch.autograd.grad(x[0][0], given[0])[0] for x in (found, expected))
    assert_allclose(own, wanted, atol=1e-4)


@pytest.mark.parametrize("filter", ["phd", "pmb"])
def test_second_derivatives_and_batches_of_seeds_pass_the_adjoints(filter):
    scans, way = scans_of(Crowd, number=3), tensor([1, -1, 0.5, 2, 0.5])

    def value(x):
        return evidence(Crowd(x), scans, filter=filter)

    _, curvature = torch.autograd.functional.vhp(value, VALUES, way)
    slopes = [torch.autograd.functional.jacobian(value, VALUES + h * way) for h in (1e-6, -1e-6)]
    assert_allclose(curvature, (slopes[0] - slopes[1])[0] / 2e-6, rtol=1e-3)
    batched = torch.autograd.functional.jacobian(value, VALUES, vectorize=True)
    assert_allclose(batched, slopes[0], atol=0.01)


@pytest.mark.parametrize(
    ("own", "options"),
    [
        (False, {"filter": "pmb"}),
        (True, {"filter": "phd"}),
        (False, {"filter": "phd", "backend": "torch"}),
        (True, {"filter": "so-phd"}),
    ],
)
def test_recordings_in_one_batch_have_the_values_and_gradients_that_each_has_alone(own, options):
    recordings = [list(scans_of(Crowd, seed, 3)) for seed in (1, 2, 3)]
    recordings[2][1] = scpf.Scan(1, np.zeros((0, 2)))
    joined, bounds = [], []
    for scans in zip(*recordings, strict=True):
        joined.append(scpf.Scan(scans[0].time, torch.cat([x.detections for x in scans])))
        bounds.append(np.cumsum([0, *(len(x.detections) for x in scans)]))
    values = (VALUES * tensor([[1.0], [0.9], [1.1]]) if own else VALUES.clone()).requires_grad_()
    together = evidence(Crowd(values), joined, bounds, 3, own, **options)
    models = [Crowd(values[n] if own else values) for n in range(3)]
    alone = torch.cat(
        [evidence(*x, filter=options["filter"]) for x in zip(models, recordings, strict=True)]
    )
    assert_allclose(together.detach(), alone.detach(), atol=1e-7)
    weights = tensor([1, 2, 3])
    assert_allclose(
        *(torch.autograd.grad(weights @ x, values)[0] for x in (together, alone)), atol=1e-5
    )
    with torch.no_grad():
        assert_allclose(
            evidence(Crowd(values), joined, bounds, 3, own, **options), alone, atol=1e-7
        )
