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
from tests.devices import fake_device
from tests.scenes import Walk, tensor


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


class Jumpy(Walk):
    def transition(self, parent, scan):
        step = scpf.jumpy_normal(torch.full([2], 0.1), torch.full([2], 6.0), 0.05)
        return {"offset": parent["offset"] + pyro.sample("step", step)}


class StepSize(Walk):
    def initial(self):
        return super().initial() | {"size": pyro.sample("size", dist.LogNormal(-1.2, 0.2))}

    def transition(self, parent, scan):
        step = dist.Normal(torch.zeros(2), parent["size"][:, None]).to_event(1)
        return parent | {"offset": parent["offset"] + pyro.sample("step", step)}


def steps_on_a_device(model, scans, **options):
    """Each step's estimate and waits, and the CPU's estimates."""

    def run(waits, **more):
        tracker = scpf.Filter(model, **options | more)
        tracker.preview(scans)
        for scan in scans:
            waits.clear()
            yield tracker.step(scan), waits.copy()

    expected = [estimate for estimate, _ in run([], dtype="float64")]
    with fake_device() as device:
        return *zip(*run(device.waits, device="cuda"), strict=True), expected


def assert_same(estimates, expected, tolerance):
    for found, wanted in zip(estimates, expected, strict=True):
        for name in ("parent", "parent_sd", "count_mean", "log_evidence"):
            assert getattr(found, name) == pytest.approx(getattr(wanted, name), abs=tolerance)


def test_the_fake_device_counts_each_read_and_refuses_to_mix_devices():
    with fake_device() as device:
        values = torch.arange(4.0, device="cuda") + torch.tensor(1.0)
        assert not device.waits
        assert (float(values.sum()), values[values > 2].tolist()) == (10, [3, 4])
        assert device.waits == [("__float__", 4), ("__getitem__", 8), ("tolist", 8)]
        with pytest.raises(RuntimeError, match="same device"):
            values + torch.ones(4)


@pytest.mark.parametrize(
    ("model", "options", "most"),
    [
        (Walk(4.0), {"method": "bootstrap", "particles": 8}, 3),
        (Walk(4.0), {"method": "laplace"}, 4),
        (StepSize(4.0), {"particles": 20, "resample_below": 0.1}, 5),
    ],
)
def test_a_step_on_a_device_waits_a_few_times_and_gives_the_cpus_result(model, options, most):
    scans = scpf.simulate(Walk(4.0), 3, seed=1).scans
    estimates, waits, expected = steps_on_a_device(model, scans, **options)
    assert len(waits[-1]) == most
    assert sum(size for _, size in waits[-1]) < 3000
    if options.get("method") != "bootstrap":  # which on a device draws even if it does not resample
        assert_same(estimates, expected, 1e-8)


def test_hypotheses_branch_on_a_device_as_on_the_cpu():
    row = np.array([[10.0, 20], [14, 20], [18, 20]])
    # The third scan may show the whole row after a jump, or two of it in place and a new object.
    points = [row, row[1:] + 0.02, row + np.array([4, 0]), row + np.array([4, 0])]
    scans = [scpf.Scan(t, x) for t, x in enumerate(points)]
    estimates, waits, expected = steps_on_a_device(Jumpy(3.0, clutter=0.5), scans, filter="pmb")
    assert expected[-1].parent_sd["offset_0"] > 1  # a mixture of the two
    assert_same(estimates, expected, 1e-7)
    assert max(map(len, waits[1:])) <= 6


def test_a_gaussian_parent_on_a_device_keeps_float32_mixtures_if_asked():
    scans = scpf.simulate(Walk(4.0), 3, seed=1).scans
    estimates, _, expected = steps_on_a_device(Walk(4.0), scans, dtype="float32")
    assert estimates[-1].mixture.means.dtype == torch.float32
    assert_same(estimates, expected, 1e-3)
