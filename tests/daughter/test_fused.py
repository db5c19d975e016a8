import copy

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import scpf_torch as scpf
from scpf_torch.apps.track.parts import Resting
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.kinds import Kinds, KindSensor, Layout
from scpf_torch.core.switching import Switching
from scpf_torch.daughter.filters import FILTERS
from scpf_torch.kernels.compiled.sector import in_sector
from tests.scenes import random_mixture, tensor

REGION, PARTICLES = [-4, 4, -4, 4], 3


def parts(name, rng):
    """Dynamics and a sensor whose parameters differ between the particles."""

    def each(low, high, *shape):
        return tensor(rng.uniform(low, high, (PARTICLES, *shape)))

    clutter = scpf.Clutter(scpf.Poisson(each(1, 3)), region=REGION)
    birth = scpf.UniformBirth(REGION, scpf.Poisson(each(0.5, 1)), each(0.1, 0.5, 2))
    motion, detection = scpf.ConstantVelocity(each(0.1, 0.3, 1)), each(0.6, 0.9)
    measurement = scpf.Position(each(0.2, 0.4, 2), each(-0.2, 0.2, 2))
    if name == "turned":
        measurement = scpf.LinearMeasurement(torch.eye(2) + each(0, 0.2, 2, 2), 0.1 * torch.eye(2))
    if name in ("polar", "in view", "unscented"):
        kind = "unscented" if name == "unscented" else "extended"
        measurement = scpf.RangeBearing(
            [0.3, 0.1], each(-6, -5, 2), each(0, 1), each(0, 0.1, 2), kind
        )
    if name == "in view":
        detection = scpf.FieldOfView(0.9, 8.0, each(-6, -5, 2), each(0.5, 1), 1.0, (1.0, 0.2))
        birth, motion = scpf.DetectionBirth(scpf.Poisson(0.5)), scpf.Brownian(0.1)
    if name == "no births":
        birth, clutter = None, scpf.Clutter(scpf.Panjer(2, 5), region=REGION)
    return Dynamics(motion, birth, each(0.8, 1)), scpf.Sensor(measurement, detection, clutter)


def run(filter, name, backend):
    rng, filter = np.random.default_rng(0), FILTERS[filter]
    dynamics, sensor = parts(name, rng)
    known = random_mixture(rng, 6)
    size = dynamics.motion.state_size(2)
    known = scpf.GaussianMixture(known.weights, known.means[:, :size], 0.1 * np.eye(size))
    daughter, values = filter.start(known, PARTICLES), []
    for time, dt in enumerate([None, 1.0, 0.5, 2.0]):
        points = sensor.measurement(known.means)[0] + tensor(rng.normal(0, 0.1, (6, 2)))
        points = points[: 6 * (time != 2)]
        scan = scpf.Scan(time, points, 0.1 * points.abs() if time == 1 else None)
        prediction = filter.predict(daughter, dynamics, dt, backend)
        innovations = filter.innovate(prediction, scan, sensor, dynamics.birth, 9 * time, backend)
        daughter, assignment = filter.update(innovations, scpf.Reduction())
        weights, means, covariances, _ = vars(daughter.mixture).values()
        moments = torch.cat([means, covariances.flatten(2)], -1) * weights[..., None]
        values += [
            assignment.log_likelihood,
            daughter.unseen,
            *filter.estimate(daughter),
            moments.sum(1),
        ]
    return values


@pytest.mark.parametrize("filter", ["phd", "so-phd", "pmb"])
@pytest.mark.parametrize("name", ["plain", "turned", "polar", "in view", "unscented", "no births"])
def test_the_fused_step_is_the_torch_one(filter, name):
    with torch.no_grad():
        fused = run(filter, name, "auto")
    for one, other in zip(fused, run(filter, name, "torch"), strict=True):
        assert_allclose(one, other, rtol=1e-5 if filter == "pmb" else 1e-9, atol=1e-9)


def three_kinds(name, share=copy.copy):
    """Kinds that `share` one birth, apart from its count, and their sensor."""
    births = [scpf.UniformBirth(REGION, scpf.Poisson(1.0), 0.4)] * 3
    if name == "first seen":
        births = [scpf.DetectionBirth(scpf.Poisson(1.0), speed=0.4)] * 3
    births = [share(birth) for birth in births]
    for birth, rate in zip(births, (0.2, 0.5, 1.0), strict=True):
        birth.count = birth.initial = scpf.Poisson(rate)
    if name == "mixed births":
        births[1:] = None, scpf.GaussianBirth(scpf.GaussianMixture([0.3], [[0.0] * 4], np.eye(4)))
    still = scpf.Brownian if name == "unequal sizes" else Resting
    noise = tensor([[0.1], [0.2], [0.3]]) if name == "own noises" else 0.1
    motions = scpf.ConstantVelocity(noise), still(0.05), scpf.ConstantVelocity([0.5, 0.3])
    rate = tensor([0.1, 0.2, 0.3]) if name == "own rates" else 0.2
    switches = [None] * 3 if name == "no switches" else [{"b": rate}, {"c": 0.1}, {"a": 0.3}]
    members = map(Dynamics, motions, births, (0.9, 0.99, 0.8), (1.0, 2.0, 1.0), switches)
    kinds = dict(zip("abc", members, strict=True))
    layout, clutter = Layout.of(kinds, None), scpf.Clutter(scpf.Poisson(1.0), region=REGION)
    detection = 0.8 if name == "one detection" else {"a": 0.9, "b": 0.5, "c": 0.7}
    sensor = scpf.Sensor(scpf.Position(0.3), detection, clutter)
    return Kinds.of(kinds, layout), KindSensor(sensor, layout)


def run_kinds(filter, dynamics, sensor, particles, backend):
    rng, filter, values = np.random.default_rng(0), FILTERS[filter], []
    daughter = filter.start(scpf.GaussianMixture.empty(5, tensor(0.0)), particles)
    for time, dt in enumerate([None, 1.0, 0.5, 2.0]):
        points = rng.normal([[0, 0], [3.9, 1], [-2, -4.1], [1, 2]], 0.1)[: 4 * (time != 2)]
        points = tensor(points)
        scan = scpf.Scan(time, points, 0.1 * points.abs() if time == 1 else None, dt=dt or 0.0)
        prediction = filter.predict(daughter, dynamics, dt, backend)
        innovations = filter.innovate(prediction, scan, sensor, dynamics.birth, 9 * time, backend)
        blur = tensor(rng.uniform(0, 0.3, (1, innovations.terms.newborn.weights.shape[1], 5)))
        daughter, assignment = filter.update(innovations.blurred(blur), scpf.Reduction())
        weights, means, covariances, _ = vars(daughter.mixture).values()
        moments = (torch.cat([means, covariances.flatten(2)], -1) * weights[..., None]).sum(1)
        counts = daughter.kind_counts(3), *filter.estimate(daughter)
        values += [assignment.log_likelihood, moments, *counts]
    return values


@pytest.mark.parametrize(
    "name, particles, filter",
    [
        ("plain", 1, "so-phd"),
        ("plain", 3, "phd"),
        ("one detection", 1, "phd"),
        ("first seen", 1, "phd"),
        ("no switches", 3, "so-phd"),
        ("unequal sizes", 1, "phd"),
        ("mixed births", 3, "so-phd"),
        ("own rates", 3, "phd"),
        ("own noises", 3, "phd"),
    ],
)
def test_the_fused_step_of_kinds_that_share_a_birth_is_that_of_each_alone(name, particles, filter):
    with torch.no_grad():
        fused = run_kinds(filter, *three_kinds(name), particles, "auto")
    plain = run_kinds(filter, *three_kinds(name, copy.deepcopy), particles, "torch")
    for one, other in zip(fused, plain, strict=True):
        assert_allclose(one, other, rtol=1e-9, atol=1e-9)


def test_kinds_that_share_a_birth_give_each_detection_probability_its_gradient():
    gradients = []
    for share in (copy.copy, copy.deepcopy):
        (kinds, sensor), chances = three_kinds("plain", share), tensor([0.9, 0.5, 0.7])
        by_name = dict(zip("abc", chances.requires_grad_(), strict=True))
        own = scpf.Sensor(sensor.measurement, by_name, sensor.clutter)
        values = run_kinds("phd", kinds, KindSensor(own, kinds.layout), 1, "torch")
        gradients += torch.autograd.grad(sum(values[::5]), chances)
    assert gradients[0].abs().min() > 0.1
    assert_allclose(*gradients, rtol=1e-9)


def test_the_chance_of_a_switch_follows_a_rate_that_changes_in_place_and_has_its_gradient():
    rates = tensor([[[0.0, 0.5], [0.0, 0.0]]]).requires_grad_()
    motion = Switching([scpf.Static()] * 2, [2, 2], rates)
    with torch.no_grad():
        assert motion.changes(2.0, rates).zero_().sum() == 0
        assert motion.changes(2.0, rates)[0, 0, 0] == pytest.approx(np.exp(-1))
        rates *= 2
        assert motion.changes(2.0, rates)[0, 0, 0] == pytest.approx(np.exp(-2))
    motion.changes(2.0, rates)[0, 0, 0].backward()
    assert rates.grad[0, 0, 1] == pytest.approx(-2 * np.exp(-2))


def test_two_threads_give_the_bytes_of_one():
    before, runs = torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            with torch.no_grad():
                runs.append(run("pmb", "plain", "auto"))
    finally:
        torch.set_num_threads(before)
    assert all(map(torch.equal, *runs))


@pytest.mark.parametrize("blur", [(0.0, 0.0), (1.0, 0.5)])
@pytest.mark.parametrize("width", [2.0, 2 * np.pi])
def test_the_compiled_sector_is_the_field_of_view(blur, width):
    rng = np.random.default_rng(0)
    points, apex, middle = rng.normal(0, 3, (3, 200, 4)), rng.normal(size=(3, 2)), np.array([3.0])
    view = scpf.FieldOfView(1.0, 4.0, apex, middle, width, blur)
    expected = view(tensor(points).requires_grad_()).detach()
    assert_allclose(in_sector(points, apex, middle, (4.0, width), blur), expected, atol=1e-12)
