"""The compiled gradient against autograd through the torch back end."""

from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch

import scpf_torch as scpf
from experiments.calibration import Still
from scpf_torch.apps.slam.landmarks import Landmarks
from scpf_torch.calibration import fused, node

REGION = [5, 17, 5, 17]  # so small that objects compete for detections
START = [0.4, 0.8, 3.0, 0.2, 0.9, 0.5, 0.3, 0.1]


class Linear(scpf.Model):
    def __init__(self, numbers):
        self.noise, self.detection, self.rate, self.push, self.survival = numbers[:5]
        self.births, self.speed, self.bias = numbers[5:]
        self.motion = scpf.ConstantVelocity(self.push)
        count, initial = scpf.Poisson(self.births), scpf.Poisson(12 * self.births)
        self.birth = scpf.UniformBirth(REGION, count, self.speed, initial)
        self.clutter = scpf.Clutter(scpf.Poisson(self.rate), region=REGION)
        offset = self.bias * torch.ones(2, dtype=torch.float64)
        matrix = torch.eye(2) + self.bias * torch.tensor([[0, 1], [0.5, 0]], dtype=torch.float64)
        noise = self.noise**2 * torch.tensor([[1.0, 0.3], [0.3, 2.0]], dtype=torch.float64)
        measurement = scpf.LinearMeasurement(matrix, noise, offset)
        self.camera = scpf.Sensor(measurement, self.detection, self.clutter)

    def sensor(self, parent, scan):
        return self.camera


class Radar(Linear):
    """A measurement that wraps, and a detection probability and a survival that vary."""

    def dynamics(self, parent, scan):
        return scpf.Dynamics(
            self.motion, self.birth, lambda x: self.survival ** (x[..., 0] / 9).abs()
        )

    def sensor(self, parent, scan):
        noise = torch.stack([self.noise, self.noise / 10])
        reading = scpf.RangeBearing(noise, (25.0, 11.0), self.bias)
        clutter = scpf.Clutter(scpf.Poisson(self.rate), region=[5, 25, -3.14, 3.14])
        return scpf.Sensor(reading, lambda x: self.detection * (x[..., 1] / 5).sigmoid(), clutter)


class Known(Linear):
    """Known objects and Gaussian births, in three dimensions."""

    def __init__(self, numbers):
        super().__init__(numbers)
        means, eye = torch.tensor([[8.0, 9, 1], [9, 9, 1], [12, 6, 0]]) + self.bias, torch.eye(3)
        weights = self.births * torch.tensor([1.0, 1.9, 4.0])
        self.objects = scpf.GaussianMixture(weights, means, self.speed * eye.expand(3, 3, 3))
        self.birth = scpf.GaussianBirth(scpf.GaussianMixture(weights[:1], means[:1], 9 * eye[None]))
        self.motion = scpf.Brownian(self.push)
        clutter = scpf.Clutter(scpf.Poisson(self.rate), region=[*REGION, -2, 2])
        self.camera = scpf.Sensor(scpf.Position(self.noise, axes=3), self.detection, clutter)


class Turning(Linear):
    """Objects whose state ends in a mode, which merging must leave a whole number."""

    def __init__(self, numbers):
        super().__init__(numbers)
        self.motion = Landmarks(scpf.ConstantVelocity(self.push), 0.3, 2.0, 0.5)
        self.birth.speed = self.speed * torch.tensor([1.0, 1.0, 0.0], dtype=torch.float64)


class Shaken(Linear):
    """A random parent, so that particles are resampled."""

    def initial(self):
        return {"offset": torch.zeros(2)}

    def transition(self, parent, scan):
        step = pyro.sample("step", dist.Normal(torch.zeros(2), self.bias).to_event(1))
        pyro.factor("near", -self.bias * parent["offset"].square().sum(-1))
        return {"offset": parent["offset"] + step}

    def sensor(self, parent, scan):
        reading = scpf.Position(self.noise, parent["offset"])
        return scpf.Sensor(reading, self.detection, self.clutter)


class Fickle(Linear):
    """One sensor that is changed in place, and whose clutter is not always Poisson."""

    def sensor(self, parent, scan):
        self.camera.detection = self.detection if scan.time % 3 else self.detection / 2
        bursts = scpf.Panjer(self.rate, 3 * self.rate)
        self.clutter.count = bursts if scan.time == 2 else scpf.Poisson(self.rate)
        return self.camera


def place():
    return torch.tensor(START, dtype=torch.float64, requires_grad=True)


def scans_of(kind, number=6):
    kind = Linear if kind is Turning else kind
    return scpf.simulate(kind(place().detach()), number, 1).scans


def both_ways(kind, scans, derivative, **options):
    def value(backend):
        return lambda x: scpf.log_likelihood(kind(x), scans, backend=backend, **options)

    return (derivative(value(backend), place()) for backend in ("auto", "torch"))


def value_and_gradient(function, numbers):
    value = function(numbers)
    return [value.item(), *torch.autograd.grad(value, numbers)[0].tolist()]


@pytest.fixture
def nodes(monkeypatch):
    """The number of steps in each compiled node of the graph."""
    sizes = []

    def counted(filter, daughter, batch, start, steps, *more):
        sizes.append(len(steps))
        return node.run_steps(filter, daughter, batch, start, steps, *more)

    monkeypatch.setattr(fused, "run_steps", counted)
    return sizes


@pytest.mark.parametrize("filter", ["pmb", "phd"])
@pytest.mark.parametrize("kind", [Linear, Radar, Known, Turning, Shaken, Fickle])
def test_the_compiled_gradient_is_that_of_autograd(kind, filter, nodes):
    options = {"filter": filter, "particles": 3, "resample_below": 1, "method": "guided"}
    compiled, eager = both_ways(kind, scans_of(kind), value_and_gradient, **options)
    assert all(eager)
    assert compiled == pytest.approx(eager, rel=1e-5)
    assert sum(nodes) == 6 - (kind is Fickle and filter == "phd")


@pytest.mark.parametrize("limits", [{"max_components": 7}, {"merge": 0, "gate": 3, "prune": 0.01}])
def test_gaps_scores_and_uncertainties_keep_it_so_under_any_limits(limits, nodes, monkeypatch):
    monkeypatch.setattr(node, "_NODES", 1)
    monkeypatch.setattr(node, "_USUAL_NODES", 1)
    scans = []
    for time, scan in zip([0, 1, 1, 2.5, 3, 4, 5, 6], scans_of(Linear, 8), strict=True):
        points = scan.detections[: 0 if time == 3 else None]
        shares = torch.linspace(0.1, 0.9, len(points))
        more = {"uncertainty": shares[:, None] / 3, "extras": {"score": shares}} if time < 5 else {}
        scans.append(scpf.Scan(time, points, **more))
    compiled, eager = both_ways(Linear, scans, value_and_gradient, **limits)
    assert compiled == pytest.approx(eager, rel=1e-5)
    assert nodes == [8]


@pytest.mark.parametrize(("kind", "filter"), [(Linear, "pmb"), (Radar, "phd"), (Shaken, "pmb")])
def test_a_second_derivative_is_that_of_autograd(kind, filter):
    def curvature(function, numbers):
        return torch.autograd.functional.vhp(function, numbers, numbers.detach())[1].tolist()

    options = {"filter": filter, "particles": 2, "resample_below": 1, "method": "guided"}
    compiled, eager = both_ways(kind, scans_of(kind, 3), curvature, **options)
    assert compiled == pytest.approx(eager, rel=1e-5)


def test_a_vectorised_jacobian_is_that_of_autograd():
    def jacobian(function, numbers):
        return torch.autograd.functional.jacobian(function, numbers, vectorize=True).tolist()

    compiled, eager = both_ways(Linear, scans_of(Linear, 2), jacobian)
    assert compiled == pytest.approx(eager, rel=1e-5)


def test_detections_that_a_network_made_pass_it_their_gradient(nodes):
    network, scans = torch.nn.Linear(2, 2).double(), scpf.simulate(Still(0.3, 2.0), 4).scans
    moved = [replace(x, detections=x.detections + network(x.detections) / 99) for x in scans]
    values = (scpf.log_likelihood(Still(0.3, 2.0), moved, backend=x) for x in ("auto", "torch"))
    compiled, eager = (torch.autograd.grad(x, network.weight, retain_graph=True)[0] for x in values)
    assert nodes == [4]
    torch.testing.assert_close(compiled, eager, rtol=1e-5, atol=0)


def test_a_value_alone_compiles_no_gradient(nodes):
    scans = scans_of(Linear, 2)
    scpf.log_likelihood(Linear(place().detach()), scans)
    with torch.no_grad():
        scpf.log_likelihood(Linear(place()), scans)
    assert not nodes
