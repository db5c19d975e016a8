import math

import numba
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.utils._python_dispatch import TorchDispatchMode

import scpf_torch as scpf
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.daughter.filters import filter_named
from scpf_torch.daughter.laws import count_terms
from scpf_torch.daughter.predict import predict
from scpf_torch.daughter.state import Daughter
from scpf_torch.kernels import choose_backend
from scpf_torch.kernels.compiled.assign import assign as compiled_assign
from scpf_torch.kernels.eager.assign import assign
from tests.scenes import DEVICES, FILTERS, random_mixture, tensor

BACKENDS = ["torch", "numba"]
EXACT = scpf.Reduction(gate=math.inf, prune=0, merge=0)


def step(
    daughter,
    scan,
    sensor,
    backend,
    reduction=EXACT,
    birth=None,
    motion=None,
    survival=0.9,
    by="phd",
):
    filter, dynamics = filter_named(by), Dynamics(motion or scpf.Static(), birth, survival)
    prediction = filter.predict(daughter, dynamics, scan.dt or None, backend)
    innovations = filter.innovate(prediction, scan, sensor, birth, int(100 * scan.time), backend)
    daughter, assignment = filter.update(innovations, reduction)
    return daughter, assignment.log_likelihood


def by_place(mixture):
    """One particle's live components, in an order that rounding cannot change."""
    live = mixture[mixture.weights > 0]
    return live[live.means.sum(-1).argsort()]


def assert_same(one, other, tolerance=1e-8):
    for first, second in zip(
        vars(by_place(one)).values(), vars(by_place(other)).values(), strict=True
    ):
        assert_allclose(first, second, rtol=tolerance, atol=tolerance)


def run(
    backend,
    filter,
    axes=2,
    moving=True,
    cap=5000,
    uncertain=False,
    dtype=torch.float64,
    device="cpu",
    noise=0.2,
):
    """Six uneven scans of a crowded scene, for three particles. Yields each step's result."""
    rng, region = np.random.default_rng(axes), [0, 12] * axes
    motion = scpf.ConstantVelocity(0.2) if moving else scpf.Brownian(0.1)
    birth = scpf.UniformBirth(region, scpf.Panjer(1.0, 3.0), 0.3, scpf.Poisson(5.0))
    clutter = scpf.Clutter(scpf.Poisson(3.0), region=region)
    sensor = scpf.Sensor(
        scpf.Position(noise, rng.normal(0, 0.1, (3, axes))), [0.6, 0.9, 1.0], clutter
    )
    empty = scpf.GaussianMixture.empty(motion.state_size(axes), tensor(0).to(device, dtype))
    daughter, objects = (
        Daughter.start(empty, filter_named(filter).law, 3),
        rng.uniform(0, 12, (5, axes)),
    )
    for time, dt in enumerate([0, 1, 0.5, 1, 2.5, 1]):
        points = np.vstack([rng.normal(objects, 0.2), rng.uniform(0, 12, (3, axes))])[
            : 8 * (time != 3)
        ]
        spread = rng.uniform(0, 0.4, points.shape) if uncertain else None
        scan = scpf.Scan(time, points, spread, dt=dt).to(device, dtype)
        daughter, log_likelihood = step(
            daughter,
            scan,
            sensor,
            backend,
            scpf.Reduction(max_components=cap),
            birth,
            motion,
            by=filter,
        )
        yield daughter, log_likelihood


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "count",
    [scpf.Poisson([2.0]), scpf.Panjer([2.0], [0.7]), scpf.Cardinality([[0.2, 0.1, 0.4, 0.3]])],
)
def test_with_no_limits_a_back_end_is_the_exact_update(backend, count):
    rng = np.random.default_rng(0)
    mixture, scan = random_mixture(rng, 4, batch=(1,)), scpf.Scan(0, rng.uniform(-3, 3, (5, 2)))
    reading = scpf.LinearMeasurement(rng.normal(size=(2, 4)), [[2, 0.5], [0.5, 1]], [0.3, 0.1])
    sensor = scpf.Sensor(reading, 0.7, scpf.Clutter(scpf.Panjer(3, 7), 0.02))
    exact = scpf.update(mixture, count, scan.detections, sensor)
    after, log_likelihood = step(Daughter(mixture, tensor([0]), count), scan, sensor, backend)
    assert_allclose(log_likelihood, exact.log_likelihood, atol=1e-10)
    assert_allclose(after.count.variance, exact.count.variance, atol=1e-10)
    assert_same(after.mixture[0], exact.mixture[0])


@pytest.mark.parametrize("filter", FILTERS)
@pytest.mark.parametrize(
    "case",
    [
        {},
        {"moving": False},
        {"axes": 1},
        {"axes": 3},
        {"uncertain": True},
        {"axes": 3, "moving": False, "uncertain": True},
    ],
    ids=str,
)
def test_the_back_ends_agree(filter, case):
    for (one, first), (other, second) in zip(
        *(run(name, filter, **case) for name in BACKENDS), strict=True
    ):
        assert_allclose(first, second, rtol=1e-10)
        assert_allclose(one.count.variance, other.count.variance, atol=1e-9)
        assert_allclose(other.mixture.mass + other.unseen, other.count.mean, atol=1e-9)
        for particle in range(3):
            assert_same(one.mixture[particle], other.mixture[particle])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("cap", [1, 4, 9])
def test_the_cap_keeps_the_heaviest_components_and_all_the_mass(backend, cap):
    mixture = random_mixture(np.random.default_rng(0), 12, batch=(1,))
    mixture.weights[0, :6] = 0.7  # ties must not break the cap
    blind = scpf.Sensor(scpf.Position(1.0), 0.0)
    before = Daughter(mixture, tensor([0]), scpf.Poisson(mixture.mass))
    after, _ = step(
        before,
        scpf.Scan(0, np.zeros((0, 2))),
        blind,
        backend,
        scpf.Reduction(merge=0, max_components=cap),
    )
    heaviest = mixture.weights.topk(cap).values
    assert_allclose(
        after.mixture.weights.topk(cap).values, heaviest * mixture.mass / heaviest.sum()
    )
    assert after.mixture.weights.shape == (1, cap)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_chain_of_ever_lighter_neighbours_merges_in_pairs(backend):
    weights = tensor([[6, 5, 4, 3, 2, 1]])
    chain = scpf.GaussianMixture(weights, 1.5 * np.arange(6.0)[:, None], np.eye(1))
    before, blind = Daughter(chain, tensor([0]), scpf.Poisson(chain.mass)), scpf.Position(1, axes=1)
    scan = scpf.Scan(0, np.zeros((0, 1)))
    after, _ = step(before, scan, scpf.Sensor(blind, 0.0), backend, scpf.Reduction())
    assert_allclose(by_place(after.mixture[0]).weights, [11, 7, 3])


@pytest.mark.parametrize("backend", BACKENDS)
def test_merging_keeps_mass_mean_and_covariance(backend):
    def moments(mixture):
        outer = mixture.covariances + mixture.means[..., None] * mixture.means[..., None, :]
        return np.r_[
            mixture.mass, mixture.weights @ mixture.means, mixture.weights @ outer.flatten(1)
        ]

    mixture = random_mixture(np.random.default_rng(0), 60, batch=(1,), extent=1.5)
    before, blind = (
        Daughter(mixture, tensor([0]), scpf.Poisson(mixture.mass)),
        scpf.Sensor(scpf.Position(1.0), 0.0),
    )
    after, _ = step(before, scpf.Scan(0, np.zeros((0, 2))), blind, backend, scpf.Reduction())
    assert 1 < after.mixture.weights.shape[1] < 50
    assert after.mixture.weights.max() > 2
    assert_allclose(moments(after.mixture[0]), moments(mixture[0]), rtol=1e-12)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("filter", [*FILTERS, "pmb"])
def test_float32_follows_float64(backend, filter):
    for (one, first), (_, second) in zip(
        run(backend, filter, dtype=torch.float32), run(backend, filter), strict=True
    ):
        assert one.mixture.covariances.dtype == torch.float32
        assert_allclose(first, second, rtol=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_uniform_birth_is_the_limit_of_a_wide_gaussian_one(backend):
    width, scan = 1e4, scpf.Scan(0, [[1.0, 2.0], [-3.0, 0.5]])
    side = width * math.tau**0.5 / 2
    wide = scpf.GaussianMixture([1], [[0, 0, 0, 0]], [np.diag([width, width, 0.3, 0.3]) ** 2])
    count, sensor = (
        scpf.Panjer(2, 5),
        scpf.Sensor(scpf.Position(0.2, [1, 1]), 0.8, scpf.Clutter(scpf.Poisson(1), 1e-9)),
    )
    start = Daughter.start(scpf.GaussianMixture.empty(4, tensor(0)), scpf.Panjer, 1)
    uniform, first = step(
        start, scan, sensor, backend, birth=scpf.UniformBirth([-side, side] * 2, count, 0.3)
    )
    gaussian, second = step(start, scan, sensor, backend, birth=scpf.GaussianBirth(wide, count))
    broad = gaussian.mixture.covariances[0, :, 0, 0] > 1
    assert_allclose(first, second, atol=1e-6)
    assert_allclose(uniform.unseen, gaussian.mixture.weights[0, broad], atol=1e-6)
    for name in ("weights", "means", "covariances"):
        ours, limit = (
            getattr(by_place(x), name) for x in (uniform.mixture[0], gaussian.mixture[0][~broad])
        )
        assert_allclose(ours, limit, atol=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_survival_may_depend_on_the_state(backend):
    mixture = scpf.GaussianMixture([[1, 3]], [[[-1, 0], [1, 0]]], [[np.eye(2)] * 2])
    before = Daughter(mixture, tensor([0]), scpf.Panjer([4], [1]))
    dynamics = Dynamics(scpf.Brownian(0.5), None, lambda x: 0.7 + 0.2 * x[..., 0])
    after = predict(before, dynamics, 2.0, backend)
    p = (0.25 + 3 * 0.81) / 4
    assert_allclose(after.mixture.weights, [[0.25, 3 * 0.81]])
    assert_allclose(after.mixture.covariances, 1.5 * mixture.covariances)
    assert_allclose(
        [after.survivors.mean, after.survivors.variance], [[4 * p], [p**2 + 4 * p * (1 - p)]]
    )


@pytest.mark.parametrize(
    "objects", [scpf.Panjer([300], [30]), scpf.Panjer([5], [500]), scpf.Panjer([1990], [1])]
)
def test_the_compiled_sweep_survives_two_thousand_detections(objects):
    rng = np.random.default_rng(0)
    a, c = tensor(10 ** rng.uniform(-12, 0, (1, 2000))), tensor(np.full((1, 2000), 1e-4))
    terms = count_terms(objects, scpf.Panjer(1500, 9000), tensor([0.1]), 2000)
    logs, shares, detected = assign(a.log(), c.log(), terms), np.empty(2000), np.empty(2001)
    means, tables = map(float, terms[:2]), (x.flatten().numpy() for x in (a, c, *terms[2:]))
    run = numba.njit(lambda *arguments: compiled_assign(True, *arguments))
    value, gain = run(next(tables), next(tables), *means, *tables, shares, detected)
    scaled = value, shares[None], gain, detected[None]
    assert logs.log_likelihood.isfinite()
    for first, second in zip(logs[:4], scaled, strict=True):
        assert_allclose(first, second, rtol=1e-7, atol=1e-12)


def test_the_compiled_convolution_keeps_terms_that_would_underflow():
    rng = np.random.default_rng(0)
    first, second = tensor(rng.normal(0, 900, (3, 40))), tensor(-50.0 * np.arange(30))
    logs, scaled = (choose_backend(name).convolve(first, second, 5, 70) for name in BACKENDS)
    assert_allclose(logs, scaled, rtol=1e-12)


@pytest.mark.parametrize("filter", [*FILTERS, "pmb"])
def test_gradients_pass_through_whole_steps(filter):
    def total(noise):
        return sum(value for _, value in run("torch", filter, noise=noise))

    assert torch.autograd.gradcheck(total, tensor(0.2).requires_grad_())


def test_the_compiled_back_end_refuses_gradients():
    with pytest.raises(scpf.InputError, match="no gradients"):
        list(run("numba", "phd", noise=tensor(0.2).requires_grad_()))


@pytest.mark.parametrize("filter", [*FILTERS, "pmb"])
@pytest.mark.parametrize("device", DEVICES)
def test_tensors_are_made_on_the_device_of_the_inputs(filter, device):
    expected = [value for _, value in run("torch", filter, uncertain=True)]
    with torch.device("meta"):
        steps = list(run("torch", filter, uncertain=True, device=device))
    assert {x.device.type for daughter, _ in steps for x in daughter.tensors().values()} == {device}
    assert_allclose(
        torch.stack([value.cpu() for _, value in steps]), torch.stack(expected), rtol=1e-9
    )


def test_the_torch_back_end_makes_as_many_calls_for_a_large_scan_as_for_a_small_one():
    class Counter(TorchDispatchMode):
        calls = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.calls += 1
            return function(*args, **(kwargs or {}))

    def calls(particles, size):
        rng = np.random.default_rng(0)
        mixture = random_mixture(rng, size, batch=(particles,))
        before = Daughter(mixture, 0 * mixture.mass, scpf.Poisson(mixture.mass))
        scan, sensor = (
            scpf.Scan(1, rng.uniform(-3, 3, (size, 2)), dt=1),
            scpf.Sensor(scpf.Position(0.5), 0.9, scpf.Clutter(scpf.Poisson(1), 0.1)),
        )
        with Counter() as counter:
            step(before, scan, sensor, "torch", scpf.Reduction())
        return counter.calls

    assert calls(2, 5) == calls(20, 40) > 100
