"""Settings estimated from scenes that were drawn with known ones."""

from dataclasses import replace

import numpy as np
import pytest
from scpf_torch.models.drift import Drift

import scpf_torch as scpf

COMMON = {"measurement_noise": 0.1, "detection": 0.85, "clutter_rate": 10, "initial_objects": 30}
COMMON |= {"survival": 0.97, "birth_rate": 1, "drift_motion": "random-walk", "drift_noise": 0.8}
SCENES = {
    "static": {"object_motion": "static", "survival": 1, "birth_rate": 0},
    "brownian": {"object_motion": "brownian", "object_noise": 0.15, "region": [0, 50] * 3},
    "ncv": {"object_motion": "ncv", "object_noise": 0.3, "drift_motion": "ncv", "drift_noise": 0.2}
    | {"detection": 0.99, "survival": 0.95, "birth_rate": 4, "birth_speed": 0.1},
}


def draw(scene, scans=80):
    model, blanks = Drift.example(scpf.DriftSettings(**COMMON | SCENES[scene]), scans)
    return model.settings, scpf.simulate(model, blanks, 0).recording


@pytest.mark.parametrize("scene", SCENES)
def test_tuning_recovers_the_settings_of_a_simulation(scene):
    true, recording = draw(scene)
    tuned = scpf.tune_drift(scpf.DriftSettings(), recording).settings
    assert (tuned.object_motion, tuned.drift_motion) == (true.object_motion, true.drift_motion)
    for name in ("measurement_noise", "drift_noise", "clutter_rate"):
        assert getattr(tuned, name) == pytest.approx(getattr(true, name), rel=0.25), name
    assert tuned.detection == pytest.approx(true.detection, abs=0.04)
    assert tuned.survival == pytest.approx(true.survival, abs=0.012)
    assert tuned.birth_rate == pytest.approx(true.birth_rate, rel=0.3, abs=0.05)
    if scene != "static":
        assert tuned.object_noise == pytest.approx(true.object_noise, rel=0.15)


def test_tuning_follows_the_units_of_length_and_time():
    _, recording = draw("brownian", 30)
    other = replace(recording, points=1e-6 * recording.points + 5e-3, times=recording.times / 25)
    plain, scaled = (scpf.tune_drift(scpf.DriftSettings(), x).settings for x in (recording, other))
    factors = {
        "measurement_noise": 1e-6,
        "object_noise": 5e-6,
        "drift_noise": 5e-6,
        "birth_rate": 25,
    }
    for name, factor in factors.items():
        assert getattr(scaled, name) / factor == pytest.approx(getattr(plain, name), rel=0.15), name
    assert scaled.survival ** (1 / 25) == pytest.approx(plain.survival, abs=0.003)


def test_a_given_setting_wins_even_where_it_equals_the_default_and_is_wrong():
    given = {"object_motion": "ncv", "detection": 0.9, "measurement_noise": 0.3, "drift_noise": 2.0}
    tuned = scpf.tune_drift(scpf.DriftSettings(**given), draw("static", 20)[1]).settings
    assert {name: getattr(tuned, name) for name in given} == given


def test_a_given_object_noise_makes_the_objects_move():
    tuned = scpf.tune_drift(scpf.DriftSettings(object_noise=0.2), draw("static", 12)[1]).settings
    assert (tuned.object_motion, tuned.object_noise) == ("brownian", 0.2)


def test_tuned_settings_need_no_second_estimate():
    recording = draw("static", 20)[1]
    first = scpf.tune_drift(scpf.DriftSettings(), recording)
    second = scpf.tune_drift(first.settings, recording)
    assert first.estimates is not None and second.estimates is None
    assert second.settings == first.settings


def test_one_stray_detection_does_not_stretch_the_region():
    true, recording = draw("static", 20)
    recording.points[5] = 1e9
    given = scpf.DriftSettings(**true.model_dump(exclude={"region"}))
    assert np.abs(scpf.tune_drift(given, recording).settings.region).max() < 120


def test_a_region_with_the_wrong_number_of_axes_is_refused():
    with pytest.raises(scpf.InputError, match=r"'region' has 2 numbers.*need 4"):
        scpf.tune_drift(scpf.DriftSettings(region=[0, 1]), draw("static", 3)[1])
