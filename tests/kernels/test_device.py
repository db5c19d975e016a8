"""What a run on a device does otherwise, tried on the CPU."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose

import scpf_torch as scpf
from scpf_torch.core.deferred import deferred, read
from scpf_torch.core.tensors import on_host
from scpf_torch.daughter.filters import FILTERS
from scpf_torch.kernels.shift import Gaussians, best_shifts
from scpf_torch.model.sites import Sites, checked_later
from tests.scenes import tensor


class Far(torch.Tensor):
    """A tensor that says that it is on a device."""

    is_cpu = False


def far(values):
    return tensor(values).as_subclass(Far)


@pytest.mark.parametrize(
    ("noise", "cause"),
    [(-0.1, "at least 0, but has the value -0.1"), (0, "positive"), (np.nan, "finite")],
)
def test_a_bad_value_on_a_device_is_refused_at_the_next_read_by_its_cause(noise, cause):
    with deferred():
        scpf.Position(far([0.1, noise]))
        with pytest.raises(scpf.InputError, match=f"the measurement's noise must be {cause}"):
            read(far(1.0))


def test_a_check_that_was_put_off_is_made_even_if_nothing_is_read():
    def step(scale):
        with checked_later(), Sites(2):
            pyro.sample("step", dist.Normal(0.0, far([1.0, scale])))

    step(1.0)
    with pytest.raises(scpf.InputError, match="the scale of the site 'step'"):
        step(-1.0)


def test_one_copy_to_the_host_keeps_types_shapes_and_large_labels():
    given = [
        torch.tensor([10**17 + 1]),
        torch.rand(3, 2).float().T,
        torch.zeros(0, 4),
        torch.tensor(True),
    ]
    for array, own in zip(on_host(*(x.as_subclass(Far) for x in given)), given, strict=True):
        np.testing.assert_array_equal(array, own.numpy(), strict=True)


@pytest.mark.parametrize(("shift", "objects"), [(0.1, 10), (7.0, 10), (7.0, 60)])
def test_the_search_in_fixed_shapes_finds_the_mode_of_the_compiled_one(shift, objects):
    rng, region = np.random.default_rng(objects), [0, 100, 0, 100]
    places = rng.uniform(0, 100, (objects, 2))
    known = scpf.GaussianMixture(np.ones(objects), places, 0.01 * np.eye(2))
    points = np.vstack([rng.normal(places + shift, 0.14), rng.uniform(0, 100, (objects // 2, 2))])
    sensor = scpf.Sensor(scpf.Position(0.1), 0.9, scpf.Clutter(scpf.Poisson(5.0), region=region))
    phd = FILTERS["phd"]
    prediction = phd.predict(phd.start(known, 2), scpf.Dynamics(), None, "torch")
    terms = phd.innovate(prediction, scpf.Scan(0, points), sensor, None, 0, "torch").terms
    loadings = np.tile(np.eye(2), (2, objects, 1, 1))
    widths = np.tile(np.array([0.2, 10.0])[:, None, None] ** 2 * np.eye(2), (2, 1, 1, 1))
    prior = Gaussians(np.log([[0.99, 0.01]] * 2), np.zeros((2, 2, 2)), widths)

    expected = best_shifts(terms, loadings, prior, 6.0, 1)
    found = best_shifts(terms, tensor(loadings), Gaussians(*map(tensor, prior)), 6.0, 1)
    deviation = 0.14 / objects**0.5
    assert_allclose(expected.means, shift, atol=4 * deviation)
    assert_allclose(found.means, expected.means, atol=deviation / 2)
    assert_allclose(found.covariances, expected.covariances, atol=deviation**2 / 3)


def test_float32_refuses_coordinates_that_it_cannot_resolve():
    class Still(scpf.Model):
        def __init__(self, origin):
            self.region = [origin, origin + 100] * 2
            self.birth = scpf.UniformBirth(self.region, scpf.Poisson(1.0))

        def sensor(self, parent, scan):
            return scpf.Sensor(
                scpf.Position(0.1), 0.9, scpf.Clutter(scpf.Poisson(1), region=self.region)
            )

    def evidence(origin, dtype):
        tracker = scpf.Filter(Still(origin), method="bootstrap", particles=1, dtype=dtype)
        scans = [scpf.Scan(t, origin + np.array([[20.03 + t / 10, 30.07]])) for t in range(3)]
        return [tracker.step(scan) for scan in scans][-1].log_evidence

    assert evidence(1e3, "float32") == pytest.approx(evidence(5e6, "float64"), abs=0.01)
    with pytest.raises(scpf.InputError, match="coordinates are too large"):
        evidence(5e6, "float32")
