import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import scpf_torch as scpf
from scpf_torch.core.dynamics import Dynamics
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
