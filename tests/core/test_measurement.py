"""Nonlinear sensors, from one Kalman update up to whole runs."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.types.angle import Bearing
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.prediction import GaussianStatePrediction
from stonesoup.updater.kalman import ExtendedKalmanUpdater, UnscentedKalmanUpdater

import scpf_torch as scpf

NOISE, PLACE = [0.5, 0.02], [3.0, -1.0]
# The object lies just above the cut at +-pi, and its detection just below.
MEAN, DETECTION = np.array([-17.0, -0.8]), [20.4, -math.pi + 0.03]
COVARIANCE = np.array([[2.0, 0.5], [0.5, 1.5]])
RUNS = {
    "numba": {"method": "bootstrap", "backend": "numba", "particles": 2},
    "torch": {"method": "bootstrap", "backend": "torch", "particles": 2},
    "guided": {"method": "guided", "particles": 2},
    "laplace": {"method": "laplace"},
}


def tracker(sensor, **attributes):
    """A model with no parent, whose sensor is fixed or a function of the scan."""

    def choose(self, parent, scan):
        return sensor(scan) if callable(sensor) else sensor

    return type("Tracker", (scpf.Model,), {"sensor": choose, "survival": 1.0} | attributes)()


def known(*places, variance=0.01):
    spread = variance * np.tile(np.eye(2), (len(places), 1, 1))
    return scpf.GaussianMixture(np.ones(len(places)), np.array(places, float), spread)


def polar(states):
    x, y = (states[..., :2] - states.new_tensor(PLACE)).unbind(-1)
    return torch.stack([torch.hypot(x, y), torch.atan2(y, x)], -1)


def measurement(kind, approximation):
    if kind == "built in":
        return scpf.RangeBearing(NOISE, PLACE, approximation=approximation)
    return scpf.NonlinearMeasurement(
        polar, NOISE, periods=[0, 2 * math.pi], approximation=approximation
    )


def stone_soup_update(approximation):
    model = CartesianToBearingRange(
        ndim_state=2,
        mapping=(0, 1),
        noise_covar=np.diag(NOISE[::-1]) ** 2,
        translation_offset=StateVector(PLACE),
    )
    updater = ExtendedKalmanUpdater(model)
    if approximation == "unscented":
        updater = UnscentedKalmanUpdater(model, alpha=1.0, beta=0.0, kappa=1.0)
    seen = Detection(StateVector([Bearing(DETECTION[1]), DETECTION[0]]), measurement_model=model)
    post = updater.update(SingleHypothesis(GaussianStatePrediction(MEAN, COVARIANCE), seen))
    return np.array(post.mean, float).ravel(), np.array(post.covar, float)


@pytest.mark.parametrize("run", ["exact", *RUNS])
@pytest.mark.parametrize("kind", ["built in", "user's"])
@pytest.mark.parametrize("approximation", ["extended", "unscented"])
def test_an_update_across_the_cut_is_stone_soups(approximation, kind, run):
    prior = scpf.GaussianMixture([1.0], MEAN[None], COVARIANCE[None])
    sensor = scpf.Sensor(measurement(kind, approximation))
    scan = scpf.Scan(0, np.array([DETECTION]))
    if run == "exact":
        post = scpf.update(prior, scpf.Poisson(1.0), scan.detections, sensor).mixture
    else:
        post = scpf.Filter(tracker(sensor, objects=prior), **RUNS[run]).step(scan).mixture
    mean, covariance = stone_soup_update(approximation)
    assert post.weights.max().item() == pytest.approx(1)
    # Stone Soup takes a circular mean of the sigma points' bearings.
    np.testing.assert_allclose(post.means[post.weights.argmax()], mean, atol=1e-4)
    np.testing.assert_allclose(post.covariances[post.weights.argmax()], covariance, atol=1e-4)


def test_bearings_are_anticlockwise_from_the_heading_and_locate_undoes_them():
    radar = scpf.RangeBearing(NOISE, PLACE, heading=math.pi / 2, bias=[1.0, 0.1])
    places = torch.tensor([[3.0, 4.0], [-2.0, -1.0], [3.0, -6.0]], dtype=torch.float64)
    expected = [[6, 0.1], [6, math.pi / 2 + 0.1], [6, 0.1 - math.pi]]
    np.testing.assert_allclose(radar(places), expected)
    located = radar.locate(radar(places))
    np.testing.assert_allclose(located.mean, places)
    both = located.jacobian @ radar.linearise(places, torch.eye(2)).jacobian
    np.testing.assert_allclose(both, np.tile(np.eye(2), (3, 1, 1)), atol=1e-12)


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("lowest", [-math.pi, 0.0])
def test_labels_persist_as_objects_cross_the_cut(run, lowest):
    random, times = np.random.default_rng(0), np.arange(14.0)
    paths = np.array([[[-30, t - 7], [-50, 7 - t], [40, t - 7]] for t in times])
    scans = []
    for time, (x, y) in zip(times, paths.transpose(0, 2, 1), strict=True):
        points = np.stack([np.hypot(x, y), np.arctan2(y, x)], -1)
        points += [0.1, 0.003] * random.standard_normal((3, 2))
        points[:, 1] = (points[:, 1] - lowest) % (2 * math.pi) + lowest
        scans.append(scpf.Scan(time, points[1:] if time == 9 else points))
    clutter = scpf.Clutter(scpf.Poisson(1.0), region=[0, 100, -math.pi, math.pi])
    model = tracker(
        scpf.Sensor(scpf.RangeBearing([0.1, 0.003]), 0.95, clutter),
        motion=scpf.ConstantVelocity(0.02),
        birth=scpf.UniformBirth([-60, 60, -60, 60], scpf.Poisson(0.05), initial=scpf.Poisson(3.0)),
    )
    result = scpf.infer(model, scans, **RUNS[run])
    assert result.quantities == []
    tracks = result.objects.groupby("label")["x"].agg(["min", "max"]).sort_values("min")
    np.testing.assert_allclose(tracks, [[-50, -50], [-30, -30], [40, 40]], atol=0.5)
    last = result.objects[result.objects["time"] == 13].sort_values("x")
    np.testing.assert_allclose(last[["y", "vy"]], [[-6, -1], [6, 1], [6, 1]], atol=0.3)


@pytest.mark.parametrize("method", ["laplace", "guided"])
def test_a_heading_is_followed_through_the_cut_with_its_controls(method):
    class Turntable(scpf.Model):
        objects, survival = known([10, 0], [0, 20], [-15, -15], variance=1e-6), 1.0

        def initial(self):
            return {"heading": torch.tensor(3.0)}

        def transition(self, parent, scan):
            slip = pyro.sample("slip", dist.Normal(0.0, 0.05))
            return {"heading": parent["heading"] + scan.control[0] + slip}

        def sensor(self, parent, scan):
            return scpf.Sensor(scpf.RangeBearing([0.1, 0.01], heading=parent["heading"]))

    blank = [scpf.Scan(t, torch.zeros(0, 2), control=torch.tensor([0.7])) for t in range(12)]
    truth = scpf.simulate(Turntable(), blank, seed=0)
    found = scpf.infer(Turntable(), truth.scans, method=method, particles=50, smooth=False).parent
    np.testing.assert_allclose(found["heading"], truth.parent["heading"], atol=0.02)
    assert found["heading_sd"][1:].mean() == pytest.approx(0.01 / 3**0.5, rel=0.2)


def bearing_only(place, clutter):
    """Its inverse puts an object 30 away, give or take 15 along the ray."""

    def ray(detections):
        return torch.cat([detections.cos(), detections.sin()], -1)

    def bearing(states):
        return torch.atan2(states[..., 1] - place[1], states[..., 0] - place[0])[..., None]

    reading = scpf.NonlinearMeasurement(
        bearing,
        [0.005],
        inverse=lambda z: z.new_tensor(place) + 30 * ray(z),
        spread=lambda z: 15**2 * ray(z)[..., None] * ray(z)[..., None, :],
        periods=[2 * math.pi],
    )
    return scpf.Sensor(reading, 0.99, clutter)


@pytest.mark.parametrize("run", RUNS)
def test_asynchronous_bearing_only_sensors_triangulate_an_object(run):
    places, target = {"a": (0.0, 0.0), "b": (-10.0, 30.0)}, np.array([-34.0, 0.2])
    clutter = scpf.Clutter(scpf.Poisson(0.2), region=[-math.pi, math.pi])
    sensors = {name: bearing_only(place, clutter) for name, place in places.items()}
    random, scans = np.random.default_rng(0), []
    for time, name in zip(np.cumsum(random.exponential(1, 16)), "abba" * 4, strict=True):
        x, y = target - places[name]
        scans.append(scpf.Scan(time, [[math.atan2(y, x) + random.normal(0, 0.005)]], sensor=name))
    birth = scpf.DetectionBirth(scpf.Poisson(0.01), initial=scpf.Poisson(1.0))
    model = tracker(lambda scan: sensors[scan.sensor], birth=birth)
    result = scpf.infer(model, scans, **RUNS[run])
    assert result.counts["mean"].iloc[-1] == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(result.objects[["x", "y"]].iloc[-1], target, atol=0.4)


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("filter", ["phd", "so-phd", "cphd"])
def test_objects_out_of_view_are_left_alone(filter, run):
    view = scpf.FieldOfView(0.9, 20.0, width=math.pi)
    clutter = scpf.Clutter(scpf.Panjer(1.0, 3.0), region=[-20, 20, -20, 20])
    objects = known([5, 0], [10, 5], [-5, 0], [30, 0])
    model = tracker(scpf.Sensor(scpf.Position(0.1), view, clutter), objects=objects)
    live = scpf.Filter(model, filter=filter, **RUNS[run])
    for time in range(4):
        estimate = live.step(scpf.Scan(time, [[5.0, 0.0]]))
    unseen = view(estimate.mixture.means) == 0
    np.testing.assert_allclose(estimate.mixture.weights[unseen], [1, 1], atol=1e-4)
    assert estimate.count_mean == pytest.approx(3.05, abs=0.1)


def test_a_field_of_view_fades_across_its_edges():
    view = scpf.FieldOfView(0.8, 10.0, (1.0, 0.0), math.pi, math.pi / 2, blur=(2.0, 0.0))
    places = torch.tensor([[-4, 1], [-4, -1], [-9, 0], [-9.5, 0], [-10, 0], [1, 5], [5, 0]])
    np.testing.assert_allclose(view(places), [0.8, 0.8, 0.4, 0.2, 0, 0, 0], atol=1e-6)


@pytest.mark.parametrize("run", RUNS)
def test_a_detection_counts_for_less_where_clutter_is_dense(run):
    profile = scpf.Profile([0, 20, 0, 10], [[9.0], [1.0]])
    sensor = scpf.Sensor(scpf.Position(1.0), 0.5, scpf.Clutter(scpf.Poisson(10.0), profile))
    model = tracker(sensor, objects=known([5, 5], [15, 5], variance=1.0))
    estimate = scpf.Filter(model, **RUNS[run]).step(scpf.Scan(0, [[5.0, 5.0], [15.0, 5.0]]))
    true, false = 0.5 / (4 * math.pi), np.array([0.09, 0.01])
    weights = estimate.mixture.weights[estimate.mixture.means[:, 0].argsort()]
    np.testing.assert_allclose(weights, 0.5 + true / (true + false), rtol=1e-6)
    assert estimate.log_evidence == pytest.approx(np.log(true + false).sum() - 11)


def test_a_uniform_birth_has_the_polar_density_of_an_even_spread():
    sensor = scpf.Sensor(scpf.RangeBearing(NOISE))
    birth = scpf.UniformBirth([-50, 50, -50, 50], scpf.Poisson(1.0))
    newborn = birth.newborn(sensor, scpf.Scan(0, [[10.0, 1.0], [40.0, -2.0]]), 2)
    np.testing.assert_allclose(newborn.density, [1e-3, 4e-3])


def test_mistakes_in_a_nonlinear_sensor_are_named():
    birth, scan = scpf.UniformBirth([0, 1, 0, 1], scpf.Poisson(1.0)), scpf.Scan(0, [[1.0, 0.0]])
    with pytest.raises(scpf.InputError, match="give it an inverse"):
        scpf.infer(tracker(scpf.Sensor(measurement("user's", "extended")), birth=birth), [scan])
    with pytest.raises(scpf.InputError, match="use a DetectionBirth"):
        scpf.infer(tracker(bearing_only((0, 0), None), birth=birth), [scpf.Scan(0, [[1.0]])])
    with pytest.raises(scpf.InputError, match="turned states"):
        scpf.NonlinearMeasurement(polar, [1.0])(torch.ones(3, 2))
    with pytest.raises(scpf.InputError, match="looks like degrees"):
        scpf.check_bearings([-12.0, 3.0])
    scpf.check_bearings([-math.pi, 2 * math.pi + 0.1])
