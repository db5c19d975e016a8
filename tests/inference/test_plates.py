"""`pyro.plate` inside a model, against the same model written with event dimensions."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import scpf_torch as scpf
from tests.inference.test_statics import NOISE, Seen
from tests.scenes import METHODS

SENSORS = 3
READINGS = np.array([[0.9, 1.4, 0.7], [1.2, 1.0, 0.5]])
SCANS = [scpf.Scan(t, [[z]], sensor=str(k)) for (t, k), z in np.ndenumerate(READINGS)]


class Network(Seen):
    """Each sensor sees the one object through a bias of its own, which `draw` samples."""

    def __init__(self, draw):
        self.draw = draw

    def initial(self):
        return {"bias": self.draw()}

    def sensor(self, parent, scan):
        return scpf.Sensor(scpf.Position(NOISE, parent["bias"][:, int(scan.sensor or 0), None]))


def prior(kind, written):
    """Biases about a shared mean, or of a shared spread, written in one of three ways."""

    def draw():
        shared = pyro.sample("shared", dist.Normal(0.0, 1.0))
        shared = shared if written == "as for one particle" else shared[:, None]
        loc, scale = (shared, 0.5) if kind != "spread" else (0.0, shared.exp())
        fn = (dist.LogNormal if kind == "positive" else dist.Normal)(loc, scale)
        if written == "with events":
            return pyro.sample("bias", fn.expand([len(shared), SENSORS]).to_event(1))
        with pyro.plate("sensors", SENSORS):
            return pyro.sample("bias", fn)

    return draw


@pytest.mark.parametrize("written", ["with a dimension", "as for one particle"])
def test_a_hierarchy_of_normal_biases_has_its_exact_posterior(written):
    result = scpf.infer(Network(prior("mean", written)), SCANS)
    covariance = np.linalg.inv(np.linalg.inv(1 + 0.25 * np.eye(3)) + 2 * np.eye(3) / NOISE**2)
    exact = covariance @ READINGS.sum(0) / NOISE**2, np.sqrt(covariance.diagonal())
    assert_allclose(result.parent.iloc[-1, 1:], np.transpose(exact).ravel(), atol=1e-5)


@pytest.mark.parametrize("particles", [SENSORS, 20])  # with 3, shapes alone are ambiguous
@pytest.mark.parametrize("kind", ["mean", "spread", "positive"])
def test_each_particle_keeps_its_own_hyperparameter(kind, particles):
    plated, plain = (
        scpf.infer(Network(prior(kind, x)), SCANS, method="bootstrap", particles=particles)
        for x in ("as for one particle", "with events")
    )
    assert_frame_equal(plated.parent, plain.parent)


class Stepping(Network):
    def __init__(self, step):
        self.step = step

    def initial(self):
        return {"bias": torch.zeros(SENSORS)}

    def transition(self, parent, scan):
        return {"bias": self.step(parent["bias"])}


SIZES, GAUGES = [0.2, 0.4, 0.6], [0.5, 9.0, 1.0]


def plated_step(bias):
    with pyro.plate("sensors", SENSORS):
        bias = bias + pyro.sample("step", dist.Normal(0.0, torch.tensor(SIZES)))
        with pyro.poutine.mask(mask=torch.tensor([True, False, True])):
            pyro.sample("gauge", dist.Normal(bias, 0.7), obs=torch.tensor(GAUGES))
    return bias


def plain_step(bias):
    bias = bias + pyro.sample("step", dist.Normal(0.0, torch.tensor(SIZES)).to_event(1))
    pyro.sample("gauge", dist.Normal(bias[:, ::2], 0.7).to_event(1), obs=torch.tensor(GAUGES[::2]))
    return bias


@pytest.mark.parametrize("method", METHODS)
def test_a_plate_of_steps_and_masked_readings_is_its_event_dimension(method):
    plated, plain = (
        scpf.infer(Stepping(x), SCANS, method=method, particles=30)
        for x in (plated_step, plain_step)
    )
    assert_frame_equal(plated.parent, plain.parent)
    assert plated.log_evidence == pytest.approx(plain.log_evidence)


def test_nested_and_sequential_plates_put_the_particles_first():
    shapes = set()

    def draw():
        with pyro.plate("sensors", SENSORS):
            centre = pyro.sample("centre", dist.Normal(0.0, 1.0))
            with pyro.plate("parts", 2):
                parts = pyro.sample("parts", dist.Normal(centre, 1e-9))
        assert_allclose(parts[:, 1], centre, atol=1e-6)
        shapes.add(parts.shape[1:])
        more = [pyro.sample(f"more_{k}", dist.Normal(0.0, 1.0)) for k in pyro.plate("each", 3)]
        return parts.sum(1) + torch.stack(more, -1)

    scpf.simulate(Network(draw), 2)
    scpf.infer(Network(draw), SCANS)
    assert shapes == {(2, SENSORS)}


@pytest.mark.parametrize(
    "plate, cause",
    [({"size": 9, "subsample_size": 3}, "is subsampled"), ({"size": 4}, "does not fit its plate")],
)
def test_a_plate_that_cannot_serve_is_refused(plate, cause):
    def draw():
        with pyro.plate("sensors", **plate):
            return pyro.sample("bias", dist.Normal(torch.zeros(SENSORS), 1.0))

    with pytest.raises(scpf.InputError, match=cause):
        scpf.infer(Network(draw), SCANS)
