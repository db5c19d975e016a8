"""The track model, with no settings."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import scpf_torch as scpf
from experiments.tracking import links_found, ours, scene, score
from models.track import Track
from scpf_torch.apps.track.reports import are_reports
from scpf_torch.calibration.initial.motion import Modes, Steps, log_likelihood

Settings = Track.Settings


def test_objects_abreast_keep_their_identities():
    case = scene("abreast", 0)
    causal, smoothed = (score(ours(case, True, smooth=x), case.truth) for x in (False, True))
    assert causal["GOSPA"] < 15
    assert smoothed["GOSPA"] < 7.5
    assert smoothed["switches"] == 0


def test_turns_and_scores_are_learned_and_the_settings_then_serve_as_they_are():
    case, rng = scene("turning", 0), np.random.default_rng(0)
    frames = case.recording.times[case.recording.scan_of_point]
    true = np.array(
        [
            np.linalg.norm(case.truth[case.truth.frame == t][["x", "y"]] - z, axis=1).min() < 10
            for t, z in zip(frames, case.recording.points, strict=True)
        ]
    )
    scores = {"score": rng.normal(50 + 10 * true, 10)}  # so the log odds rise by 0.1 a unit
    recording = case.recording.regrouped(np.arange(len(true)), extras=scores)
    model = Track.build(Settings(), recording)
    found = model.settings
    assert found.measurement_noise == pytest.approx(3, rel=0.1)
    assert found.detection == pytest.approx(0.9, abs=0.03)
    assert found.clutter_rate == pytest.approx(30, rel=0.05)
    assert max(found.mode_noises) > 4 * min(found.mode_noises)
    assert found.score_slope == pytest.approx(0.1, rel=0.25)
    assert found.score_centre == pytest.approx(55, abs=2)
    assert Track.build(Settings(**found.model_dump()), recording).settings == found
    objects = scpf.infer(model, recording).objects
    assert objects.label.nunique() <= 13
    assert list(objects.columns[3::2]) == ["x", "y", "vx", "vy", "mode", "kind"]


def test_objects_that_report_at_their_own_pace_are_followed():
    rng, parts = np.random.default_rng(0), []
    for name, (interval, speed) in enumerate([(4, 8), (5, 0), (6, 5), (8, 6), (40, 0), (45, 0)]):
        times = (interval * rng.uniform(0.8, 1.2, 300 // interval)).cumsum()
        points = rng.uniform(0, 3000, 2) + speed * np.outer(times, rng.normal(size=2))
        parts.append(np.c_[times, rng.normal(points, 2.0), 0 * times + name])
    table = pd.DataFrame(np.vstack(parts), columns=["time", "x", "y", "name"]).sort_values("time")
    starts = np.arange(len(table) + 1)
    recording = scpf.Recording(table.time, starts, table[["x", "y"]].to_numpy(), time_name="time")
    assert are_reports(recording)
    assert not are_reports(scene("faint", 0).recording)
    result = scpf.infer(Track.build(Settings(), recording), recording)
    assert result.objects.label.nunique() == 6
    assert links_found(table.name, result.tables["associations"].label.to_numpy()) > 0.98


def test_reports_are_recognised_where_hundreds_of_others_come_between_two_of_one_object():
    rng = np.random.default_rng(0)
    times = rng.integers(60, 180, (10, 300)).cumsum(0).ravel()
    points = rng.normal(np.tile(rng.uniform(0, 1e4, (300, 2)), (10, 1)), 1.0)
    assert are_reports(
        scpf.Recording.from_scans([scpf.Scan(t, points[times == t]) for t in np.unique(times)])
    )


def test_one_mode_has_the_likelihood_of_the_kalman_filter():
    points, one = np.array([[0.0], [1.5], [2.0], [7.0]]), np.ones(1)
    steps = Steps(np.array([-1.0, 1, 1, 3]), np.zeros(4), points, np.zeros(4), 1.0)
    value = log_likelihood(steps, Modes(one, 0.4 * one, one, one[:0], one[:0], 0.0, 0.5, 2.0))
    times, kicks = np.array([1.0, 2, 5]), np.arange(5) + 0.5
    pushes = (times[:, None] - kicks).clip(0)
    spread = 0.25 * (1 + np.eye(3)) + 4 * np.outer(times, times) + 0.16 * pushes @ pushes.T
    exact = points[1:, 0] @ np.linalg.solve(spread, points[1:, 0]) + np.log(np.linalg.det(spread))
    assert_allclose(value, -exact / 2)


def test_the_lists_of_the_modes_must_agree():
    with pytest.raises(scpf.InputError, match="as long as mode_noises"):
        Settings(mode_noises=[0.1, 1.0], mode_shares=[1.0])


def test_a_smoothed_track_follows_its_turns_within_its_error_bars():
    case = scene("turning", 1)
    modes = {"mode_noises": [1.7, 0.05], "mode_shares": [0.2, 0.8], "switch_rate": 0.07}
    given = {name: x for name, x in case.settings.items() if name != "object_noise"}
    model = Track.build(Settings(**given, **modes), case.recording)
    objects = scpf.infer(model, case.recording).objects
    assert score(objects, case.truth)["GOSPA"] < 17
    pairs = case.truth.merge(objects, on="frame", suffixes=("_true", ""))
    pairs["apart"] = np.hypot(pairs.x - pairs.x_true, pairs.y - pairs.y_true)
    nearest = (
        pairs.sort_values("apart").drop_duplicates(["frame", "label_true"]).query("apart < 15")
    )
    assert ((nearest.x - nearest.x_true) / nearest.x_sd).std() == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_objects_with_several_detections_are_noticed_and_followed_as_one():
    given = {"returns": 12, "extent": 4.0, "measurement_noise": 1.0, "clutter_rate": 8}
    settings = Settings(**given, extended=True, object_noise=0.2, survival=1.0)
    truth = scpf.simulate(*Track.example(settings, 25), seed=2)
    model = Track.build(Settings(), truth.recording)
    assert model.settings.extended and model.settings.returns == pytest.approx(12, rel=0.15)
    result = scpf.infer(model, truth.recording)
    assert result.objects["label"].nunique() == truth.objects["label"].nunique()
    assert result.objects["extent_major"].median() == pytest.approx(4, rel=0.2)
    drawn = [type(x).__name__ for panel in result.plot().axes for x in panel.collections]
    assert "EllipseCollection" in drawn
