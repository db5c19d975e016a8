import json
import math
import os
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import scpf_torch as scpf
from tests.daughter.enumeration import enumerate_scan, panjer_pmf
from tests.scenes import DEVICES, FILTERS, poisson_as, random_mixture, tensor

NOISE = np.array([[0.3, 0.05], [0.05, 0.2]])
SIZE = 22
LAWS = {
    "poisson": (scpf.Poisson(1.3), stats.poisson.pmf(np.arange(SIZE), 1.3)),
    "spread": (scpf.Panjer(1.2, 1.5), panjer_pmf(1.2, 1.5, SIZE)),
    "narrow": (scpf.Panjer(2.3, 0.9), panjer_pmf(2.3, 0.9, SIZE)),
    "any": (scpf.Cardinality([0.1, 0.0, 0.5, 0.15, 0.25]), np.array([0.1, 0.0, 0.5, 0.15, 0.25])),
}


def sensor(detection=0.8, clutter=LAWS["poisson"][0], offset=(0.2, -0.1), density=0.02):
    measurement = scpf.LinearMeasurement(np.eye(2, 4), NOISE, offset)
    return scpf.Sensor(measurement, detection, scpf.Clutter(clutter, density))


def brute_force(mixture, rho, clutter_rho, detections, pd):
    """The enumeration, with the parts of q (J,) and of each a_z (M, J), and the means (M, J, D)."""
    share = (mixture.weights / mixture.mass).numpy()
    means, covariances = mixture.means.numpy(), mixture.covariances.numpy()
    spreads = covariances[:, :2, :2] + NOISE
    residuals = detections[:, None] - means[:, :2] - [0.2, -0.1]
    densities = np.zeros(residuals.shape[:2])
    for z, j in np.ndindex(densities.shape):
        densities[z, j] = stats.multivariate_normal.pdf(residuals[z, j], cov=spreads[j])
    moved = means + np.einsum(
        "jdy,zjy->zjd", covariances[..., :2] @ np.linalg.inv(spreads), residuals
    )
    missed, yields = (1 - pd) * share, pd * share * densities
    return (
        *enumerate_scan(rho, clutter_rho, missed.sum(), yields.sum(1), 0.02),
        missed,
        yields,
        moved,
    )


@pytest.mark.parametrize("objects", LAWS)
@pytest.mark.parametrize("clutter", LAWS)
@pytest.mark.parametrize(
    ("pd", "size"), [(0.8, 0), (0.8, 3), (1.0, 3), (0.0, 2), ([0.2, 1, 0.7], 2)]
)
def test_update_equals_the_sum_over_all_associations(objects, clutter, pd, size):
    rng = np.random.default_rng(size)
    mixture, detections = random_mixture(rng), rng.uniform(-3, 3, (size, 2))
    likelihood, cases, missed, yields, moved = brute_force(
        mixture, LAWS[objects][1], LAWS[clutter][1], detections, np.array(pd)
    )
    detection = (lambda states: tensor(pd)) if isinstance(pd, list) else pd
    post = scpf.update(mixture, LAWS[objects][0], detections, sensor(detection, LAWS[clutter][0]))

    mean = sum(chance * n for (n, _), chance in cases.items())
    real = sum(chance * np.array(which, float) for (_, which), chance in cases.items())
    total = (mean - real.sum()) * missed @ mixture.means.numpy() / (missed.sum() or 1)
    for z in np.flatnonzero(real):
        total += real[z] * yields[z] @ moved[z] / yields[z].sum()
    assert_allclose(post.log_likelihood, math.log(likelihood), atol=1e-9)
    assert_allclose([post.count.mean, post.mixture.mass], mean, atol=1e-9)
    assert_allclose(post.detection_is_object, real, atol=1e-9)
    assert_allclose(post.mixture.weights @ post.mixture.means, total, atol=1e-8)
    if objects != "poisson":
        variance = sum(chance * (n - mean) ** 2 for (n, _), chance in cases.items())
        assert_allclose(post.count.variance, variance, atol=1e-8)
    if objects == "any":
        probs = np.bincount([n for n, _ in cases], list(cases.values()), 5)
        assert_allclose(post.count.probs, probs, atol=1e-9)


@pytest.mark.parametrize("objects", LAWS)
def test_count_in_a_region_equals_the_enumeration(objects):
    rng = np.random.default_rng(5)
    mixture, detections = random_mixture(rng), rng.uniform(-3, 3, (3, 2))
    _, cases, missed, yields, moved = brute_force(
        mixture, LAWS[objects][1], LAWS["spread"][1], detections, 0.7
    )
    prior = mixture.covariances.numpy()
    after = prior - prior[..., :2] @ np.linalg.inv(prior[:, :2, :2] + NOISE) @ prior[:, :2]
    missed_in = (
        missed @ stats.norm.cdf(0.5, mixture.means[:, 0], prior[:, 0, 0] ** 0.5) / missed.sum()
    )
    found_in = (yields * stats.norm.cdf(0.5, moved[..., 0], after[:, 0, 0] ** 0.5)).sum(
        1
    ) / yields.sum(1)
    first = second = 0.0
    for (n, which), chance in cases.items():  # given a case, the objects are independent
        inside = np.r_[found_in[list(which)], [missed_in] * (n - sum(which))]
        first += chance * inside.sum()
        second += chance * (inside.sum() ** 2 + inside @ (1 - inside))

    post = scpf.update(mixture, LAWS[objects][0], detections, sensor(0.7, LAWS["spread"][0]))
    expected = [first, second - first**2]
    assert_allclose(post.count_in([-1e3, 0.5]), expected, atol=1e-8)
    assert_allclose(post.count_in(lambda states: states[..., 0] < 0.5), expected, atol=0.01)


def test_update_matches_the_reference_cases():
    path = Path(os.environ.get("SCPF_UPDATE_CASES", ""))
    if not path.is_file():
        pytest.skip("SCPF_UPDATE_CASES names no file of reference cases")

    def law(kind, **parameters):
        return getattr(scpf, kind.title())(**parameters)

    for case in json.loads(path.read_text()):
        mixture = scpf.GaussianMixture(case["weights"], case["means"], case["covariances"])
        measurement = scpf.LinearMeasurement(case["matrix"], case["noise"], case["offset"])
        clutter = scpf.Clutter(law(**case["clutter_count"]), case["clutter_density"])
        made_by = scpf.Sensor(measurement, case["detection"], clutter)
        post = scpf.update(mixture, law(**case["count"]), case["detections"], made_by)
        ours = {
            "log_likelihood": post.log_likelihood,
            "count_mean": post.count.mean,
            "count_variance": post.count_in([-1e6, 1e6])[1],
            "detection_is_object": post.detection_is_object,
            "weighted_mean_sum": post.mixture.weights @ post.mixture.means,
        }
        if isinstance(post.count, scpf.Cardinality):
            ours["count_probs"] = post.count.log_pmf(len(case["expected"]["count_probs"])).exp()
        for name, value in ours.items():
            assert_allclose(value, case["expected"][name], rtol=0, atol=1e-8)
        if not isinstance(post.count, scpf.Poisson):
            assert_allclose(post.count.variance, ours["count_variance"], rtol=0, atol=1e-8)


def test_phd_update_equals_stone_soups():
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.types.detection import Detection, MissedDetection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.multihypothesis import MultipleHypothesis
    from stonesoup.types.prediction import TaggedWeightedGaussianStatePrediction as Component
    from stonesoup.updater.kalman import KalmanUpdater
    from stonesoup.updater.pointprocess import PHDUpdater

    rng, now = np.random.default_rng(0), datetime(2020, 1, 1)
    mixture, points = random_mixture(rng, 5), rng.uniform(-3, 3, (4, 2))
    reading = LinearGaussian(4, (0, 1), NOISE)
    parts = zip(
        mixture.weights.tolist(), mixture.means.numpy(), mixture.covariances.numpy(), strict=True
    )
    prior = [
        Component(mean, spread, now, weight=weight, tag="old") for weight, mean, spread in parts
    ]
    seen = [*(Detection(z, now, reading) for z in points), MissedDetection(timestamp=now)]
    updater = PHDUpdater(KalmanUpdater(reading), 1.3 * 0.02, prob_detection=0.8, prob_survival=1)
    theirs = updater.update(
        [MultipleHypothesis([SingleHypothesis(c, z) for c in prior]) for z in seen]
    )

    post = scpf.update(mixture, scpf.Poisson(mixture.mass), points, sensor(offset=(0, 0)))
    ours = post.mixture[np.roll(np.arange(25), -5)]  # theirs has the missed components last
    assert_allclose(ours.weights, [float(c.weight) for c in theirs], rtol=1e-9)
    assert_allclose(ours.means, [np.ravel(c.state_vector) for c in theirs], atol=1e-10)
    assert_allclose(ours.covariances, [c.covar for c in theirs], atol=1e-10)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("filter", FILTERS)
def test_every_law_reduces_to_phd_when_it_is_poisson(filter, seed):
    rng = np.random.default_rng(seed)
    mixture, detections = random_mixture(rng), rng.uniform(-3, 3, (2 * seed, 2))
    phd = scpf.update(mixture, scpf.Poisson(2.5), detections, sensor())
    post = scpf.update(
        mixture, poisson_as(filter, 2.5), detections, sensor(clutter=poisson_as(filter, 1.3))
    )
    assert_allclose(post.log_likelihood, phd.log_likelihood, atol=1e-10)
    assert_allclose(post.mixture.weights, phd.mixture.weights, atol=1e-10)


@pytest.mark.parametrize("objects", LAWS)
def test_the_order_of_detections_does_not_matter(objects):
    rng = np.random.default_rng(1)
    mixture, detections, order = random_mixture(rng), rng.uniform(-3, 3, (7, 2)), rng.permutation(7)
    one, other = (
        scpf.update(mixture, LAWS[objects][0], z, sensor()) for z in (detections, detections[order])
    )
    assert_allclose(one.log_likelihood, other.log_likelihood, atol=1e-11)
    assert_allclose(one.count.variance, other.count.variance, atol=1e-11)
    assert_allclose(
        one.mixture.weights[3:].view(7, 3)[order].ravel(), other.mixture.weights[3:], atol=1e-12
    )


@pytest.mark.parametrize("filter", FILTERS)
def test_a_batch_equals_a_loop(filter):
    rng = np.random.default_rng(2)
    mixture, detections = random_mixture(rng, batch=(3,)), rng.uniform(-3, 3, (2, 1, 4, 2))
    offsets, pd, rates = (
        rng.normal(size=(2, 3, 2)),
        np.array([0.0, 0.6, 1.0]),
        np.array([[1.0], [3]]),
    )
    kind, parameters = {
        "phd": (scpf.Poisson, [np.array([1.0, 2, 3])]),
        "so-phd": (scpf.Panjer, [np.array([1.0, 2, 3]), np.array([4.0, 2, 1.1])]),
        "cphd": (scpf.Cardinality, [rng.dirichlet(np.ones(6), 3)]),
    }[filter]
    whole = scpf.update(
        mixture, kind(*parameters), detections, sensor(pd, scpf.Poisson(rates), offsets)
    )
    for i, j in np.ndindex(2, 3):
        made_by = sensor(pd[j], scpf.Poisson(rates[i, 0]), offsets[i, j])
        one = scpf.update(mixture[j], kind(*(x[j] for x in parameters)), detections[i, 0], made_by)
        assert_allclose(whole.log_likelihood[i, j], one.log_likelihood, atol=1e-11)
        assert_allclose(whole.count.variance[i, j], one.count.variance, atol=1e-11)
        assert_allclose(whole.mixture[i, j].weights, one.mixture.weights, atol=1e-11)
        assert_allclose(whole.mixture[i, j].means, one.mixture.means, atol=1e-11)


@pytest.mark.parametrize(
    "count",
    [
        scpf.Poisson(0.01),
        scpf.Panjer(0.01, 0.0102),
        scpf.Panjer(1.4, 0.3),
        scpf.Cardinality([0.2, 0.3, 0.5]),
    ],
)
def test_the_likelihood_integrates_to_one_over_all_scans(count):
    mixture = scpf.GaussianMixture([1, 2], [[-0.5], [1.0]], [[[0.4]], [[0.6]]])
    clutter = scpf.Clutter(
        scpf.Cardinality([0.7, 0.3]), lambda z: (-(z[..., 0] ** 2) / 2).exp() / math.tau**0.5
    )
    made_by = scpf.Sensor(scpf.Position(0.7, axes=1), 0.8, clutter)
    line, total = torch.arange(-7.0, 7.5, dtype=torch.float64), 0.0
    total += scpf.update(mixture, count, torch.zeros(0, 1), made_by).log_likelihood.exp()
    for size in range(1, 5):  # unit steps are fine enough for Gaussians this wide
        scans = torch.cartesian_prod(*[line] * size).view(-1, size, 1)
        density = scpf.update(mixture, count, scans, made_by).log_likelihood.exp()
        total += density.sum() / math.factorial(size)
    assert_allclose(total, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "parameters"),
    [
        (scpf.Poisson, [2.0]),
        (scpf.Panjer, [2.0, 5.0]),
        (scpf.Panjer, [2.0, 2.0]),
        (scpf.Panjer, [2.0, 0.9]),
        (scpf.Cardinality, [[0.1, 0.2, 0.3, 0.4]]),
    ],
)
def test_gradients_pass_gradcheck(kind, parameters):
    rng = np.random.default_rng(3)
    start = random_mixture(rng, 2, 2, extent=1)

    def outputs(weights, means, covariances, detections, noise, offset, pd, rate, spread, *law):
        clutter = scpf.Clutter(scpf.Panjer(rate, spread), 0.05)  # at the Poisson point
        made_by = scpf.Sensor(scpf.Position(noise, offset), pd, clutter)
        post = scpf.update(
            scpf.GaussianMixture(weights, means, covariances), kind(*law), detections, made_by
        )
        tensors = (
            post.log_likelihood,
            post.count.variance,
            post.mixture.weights,
            post.mixture.means,
            post.mixture.covariances,
        )
        return torch.cat([x.flatten() for x in tensors])

    inputs = [start.weights, start.means, start.covariances]
    inputs += map(tensor, [rng.normal(size=(2, 2)), 0.5, [0.1, 0.2], 0.7, 1.5, 1.5, *parameters])
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(
        outputs, [x.clone().requires_grad_() for x in inputs], fast_mode=True
    )


@pytest.mark.parametrize("filter", FILTERS)
@pytest.mark.parametrize(("pd", "rate"), [(0.0, 2.0), (1.0, 2.0), (0.5, 0.0)])
def test_gradients_are_finite_at_the_edges(filter, pd, rate):
    rng = np.random.default_rng(4)
    mixture, inputs = random_mixture(rng), [tensor(x).requires_grad_() for x in (pd, rate, [0, 0])]
    made_by = sensor(inputs[0], scpf.Poisson(inputs[1]), inputs[2])
    post = scpf.update(mixture, poisson_as(filter, 2.0), rng.normal(size=(2, 2)), made_by)
    gradients = torch.autograd.grad(post.log_likelihood + post.count.variance, inputs)
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("filter", FILTERS)
def test_two_thousand_detections_give_the_phd_answer(filter, dtype):
    rng = np.random.default_rng(6)
    mixture, detections = random_mixture(rng, 10, extent=20), rng.uniform(-20, 20, (2000, 2))
    made_by = sensor(0.9, scpf.Poisson(1500.0), density=1 / 1600)
    phd = scpf.update(mixture, scpf.Poisson(300.0), detections, made_by)
    post = scpf.update(mixture.to(dtype), poisson_as(filter, 300.0).to(dtype), detections, made_by)
    assert post.log_likelihood.dtype == post.mixture.weights.dtype == post.count.mean.dtype == dtype
    tolerance = 1e-4 if dtype == torch.float32 else 1e-9
    assert_allclose(post.log_likelihood, phd.log_likelihood, rtol=tolerance)
    assert_allclose([post.mixture.mass, post.count.mean], phd.count.mean, rtol=tolerance)
    assert 0 < post.count.variance < post.count.mean * (1 + tolerance)


@pytest.mark.parametrize(
    "count", [scpf.Poisson(0.0), scpf.Panjer(0.0, 0.0), scpf.Cardinality([1.0])]
)
def test_without_objects_a_scan_is_all_clutter(count):
    nobody = scpf.GaussianMixture(np.zeros(0), np.zeros((0, 4)), np.zeros((0, 4, 4)))
    post = scpf.update(nobody, count, [[0, 0], [1, 1]], sensor())
    assert_allclose(post.log_likelihood, -1.3 + 2 * math.log(1.3 * 0.02))
    assert post.count.mean == post.count.variance == 0


@pytest.mark.parametrize("count", [scpf.Panjer(1.0, 0.0), scpf.Cardinality([0, 1.0])])
def test_an_impossible_scan_has_no_likelihood_and_no_nan(count):
    mixture = random_mixture(np.random.default_rng(0))
    post = scpf.update(mixture, count, [[0, 0], [1, 1]], sensor(clutter=scpf.Poisson(0.0)))
    assert post.log_likelihood == -math.inf
    assert post.mixture.mass == post.count.mean == post.count.variance == 0


GOOD = scpf.GaussianMixture([1.0], [[0.0, 0, 0, 0]], [np.eye(4)])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: scpf.Poisson(-1), "rate.* at least 0"),
        (lambda: scpf.Panjer(1, -1), "variance.* at least 0"),
        (lambda: scpf.Panjer(0, 1), "mean 0"),
        (lambda: scpf.Cardinality([0.5, 0.6]), "add up to 1"),
        (lambda: scpf.GaussianMixture([1], [[math.nan]], [[[1]]]), "means must be finite"),
        (lambda: scpf.GaussianMixture([1], [[0, 0]], [[[1, 2], [2, 1]]]), "not positive definite"),
        (lambda: scpf.GaussianMixture([1], [[0, 0]], [[[1, 0.5], [0, 1]]]), "symmetric"),
        (lambda: scpf.GaussianMixture([1, 1], [[0]], [[[1]]]), r"weights \(..., J\)"),
        (lambda: scpf.LinearMeasurement([[1]], [[0]]), "not positive definite"),
        (lambda: scpf.Position(0), "must be positive"),
        (lambda: scpf.Box([1, 0]), "minimum below"),
        (lambda: scpf.Clutter(10, 0.1), "Poisson, Panjer or Cardinality"),
        (lambda: sensor(detection=1.1), "detection probability must be from 0 to 1"),
        (lambda: scpf.update(GOOD, scpf.Poisson(1), [[0, math.nan]], sensor()), "must be finite"),
        (lambda: scpf.update(GOOD, scpf.Poisson(1), [[0, 0, 0]], sensor()), "2 coordinates"),
        (lambda: scpf.update(GOOD, scpf.Poisson([1, 2]), [], sensor([1, 1, 1])), "broadcast"),
    ],
)
def test_bad_input_is_named(mistake, message):
    with pytest.raises(scpf.InputError, match=message):
        mistake()


@pytest.mark.parametrize("objects", LAWS)
@pytest.mark.parametrize("device", DEVICES)
def test_update_makes_its_tensors_on_the_device_of_the_mixture(objects, device):
    def outputs(device):
        rng = np.random.default_rng(0)
        mixture, clutter = random_mixture(rng).to(device), scpf.Panjer(2.0, 3.0)
        post = scpf.update(mixture, LAWS[objects][0], rng.normal(size=(3, 2)), sensor(0.8, clutter))
        return torch.stack([post.log_likelihood, post.count.variance, *post.count_in([0, 1, 0, 1])])

    expected = outputs("cpu")
    with torch.device("meta"):
        found = outputs(device)
    assert found.device.type == device
    assert_allclose(found.cpu(), expected, rtol=1e-10)
