"""A run that finds nothing says so and names the cause, and sound scenes raise no false alarm."""

import numpy as np
import pytest

import scpf_torch as scpf
from models.clutter import ChangingClutter
from models.track import Track

FIELD = [0, 100, 0, 100]
STARS = np.random.default_rng(0).uniform(5, 95, (12, 2))


class Tracker(scpf.Model):
    filter = "pmb"

    def __init__(self, objects=2.0, births=0.1, clutter=1.0, speed=0.0, survival=0.99):
        self.motion, self.survival = scpf.ConstantVelocity(0.05 * speed), survival
        counts = scpf.Poisson(births), scpf.Poisson(objects)
        self.birth = scpf.UniformBirth(FIELD, counts[0], speed or 1e-3, counts[1])
        self.clutter = scpf.Clutter(scpf.Poisson(clutter), region=FIELD)

    def sensor(self, parent, scan):
        return scpf.Sensor(scpf.Position(0.1), 0.9, self.clutter)


def recording(points, times=range(24)):
    rng = np.random.default_rng(1)
    return scpf.Recording.from_scans([scpf.Scan(t, rng.normal(points(t, rng), 0.1)) for t in times])


def clutter(t, rng):
    return rng.uniform(0, 100, (12, 2))


def failures(model, scans, **options):
    checks = scpf.infer(model, scans, smooth=False, **options).checks
    return dict(checks.loc[~checks["passed"], ["check", "message"]].to_numpy())


@pytest.mark.parametrize(
    ("model", "scans", "cause"),
    [
        (Tracker(clutter=12), recording(clutter), "all clutter"),
        (Tracker(clutter=12), recording(clutter, range(6)), "all clutter"),
        (Tracker(), recording(lambda t, _: STARS, range(0, 24_000, 1000)), "`survival_time`"),
        (Tracker(survival=0.9), recording(lambda t, _: STARS[: 12 * (t % 8 == 0)]), "not examined"),
        (Tracker(), recording(lambda t, _: STARS[t % 12, None]), "a time of its own"),
        (Tracker(0.0, 0.0), recording(lambda t, _: STARS), "next to no objects"),
        (Tracker(), recording(lambda t, _: STARS[:0]), "no detections"),
    ],
)
def test_a_run_that_finds_nothing_names_the_cause(model, scans, cause):
    assert cause in failures(model, scans)["found"]


def test_one_object_is_next_to_nothing_unless_the_model_expects_the_clutter():
    scans = recording(lambda t, rng: np.r_[STARS[:1], rng.uniform(0, 100, (40, 2))])
    assert "next to nothing" in failures(Tracker(births=40), scans)["found"]
    assert not failures(Tracker(clutter=40), scans)


@pytest.mark.parametrize("kind", [Track, ChangingClutter])
def test_placeholder_settings_fail_a_check_until_they_are_replaced(kind):
    scans = recording(clutter, range(12))
    model = kind.build(kind.Settings(detection=0.8), scans)
    names = model.settings.placeholders()[0]
    assert {"measurement_noise", "object_noise"} <= set(names) and "detection" not in names
    assert "measurement_noise" in failures(model, scans, particles=10)["settings"]
    assert not model.settings.replace(**dict.fromkeys(names, 0.5)).placeholders()[0]


def test_objects_that_begin_to_enter_at_one_edge_do_not_light_up_the_field():
    lanes = np.random.default_rng(2).uniform(0, 100, (40, 12))

    def points(t, rng):
        entered = [(4.0 * (t - start), y) for start in range(20, t + 1) for y in lanes[start]]
        return np.r_[STARS, np.reshape(entered, (-1, 2)), rng.uniform(0, 100, (1, 2))]

    assert "spread" not in failures(Tracker(12, 6, speed=3), recording(points, range(40)))


def test_objects_that_start_in_one_flow_are_not_biased():
    crowd = np.mgrid[5:80:12, 5:100:12].reshape(2, -1).T
    scans = recording(lambda t, _: crowd + np.array([1.3 * t, 0]), range(12))
    assert not failures(Tracker(56, clutter=0.1, speed=1), scans)


def test_a_shoal_that_takes_its_strays_along_does_not_darken_the_field():
    def points(t, rng):
        return np.r_[STARS, rng.uniform(0, 100, (6, 2))] * [0.3, 1] + [2.0 * t, 0]

    assert not failures(Tracker(12, clutter=6, speed=2), recording(points, range(36)))


@pytest.mark.parametrize(
    "points",
    [
        lambda t, _: STARS + 9 * (t >= 12),
        lambda t, rng: STARS + rng.normal(0, 0.2, 2),
        lambda t, _: STARS + 0.005 * (t % 4 > 1) * (STARS - 50) @ [[0, 1], [-1, 0]],
    ],
)
def test_a_model_without_a_parent_gets_no_advice_on_one(points):
    messages = failures(Tracker(12), recording(points, range(40))).values()
    assert messages and not any("parent" in message for message in messages)
