"""The drift model from detections to result, with no settings given."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scpf_torch.models.drift import Drift

import scpf_torch as scpf
from experiments.microscopy.cases import write_case
from experiments.microscopy.command import errors, rms
from experiments.microscopy.simulated import Sample

XY = ["x", "y"]


def beads(scans=40, seed=0):
    """20 fixed beads and 5 false detections a scan, on a shaking stage."""
    rng = np.random.default_rng(seed)
    drift = rng.normal(0, 0.5, (scans, 2)).cumsum(0)
    drift -= drift[0]
    seen = rng.normal(rng.uniform(0, 100, (20, 2)), 0.1, (scans, 20, 2))
    return np.hstack([seen, rng.uniform(0, 100, (scans, 5, 2))]), drift


def pack(points):
    starts = np.arange(len(points) + 1) * points.shape[1]
    return scpf.Recording(np.arange(1.0 * len(points)), starts, points.reshape(-1, points.shape[2]))


def run(recording, smooth=True, **settings):
    model = Drift.build(scpf.DriftSettings(**settings), recording)
    return model, scpf.infer(model, recording, smooth=smooth)


@pytest.mark.parametrize("refine, estimator", [(True, "site-map smoother"), (False, "filter")])
def test_a_knocked_stage_is_followed_to_the_noise_limit_without_a_warning(refine, estimator):
    points, drift = beads()
    drift[25:] += [30, -20]
    _, result = run(pack(points + drift[:, None]), refine=refine)
    assert result.estimator.startswith(estimator)
    limit = 0.1 * np.sqrt(2 / 20)  # of a scan's mean, less that of the first scan
    assert np.abs(result.parent[XY] - drift).max().max() < 4 * limit
    assert result.parent["x_sd"][1:].mean() == pytest.approx(limit, rel=0.25)
    assert result.warnings == ()


@pytest.fixture(scope="module")
def blinking():
    table, drift = Sample(frames=3000, rate=2, emitters=40).draw(0)
    recording = scpf.read_scans(table)
    model = Drift.build(scpf.DriftSettings(pool=50), recording)
    return model, recording, drift[recording.times.astype(int)]


def test_a_pooled_run_has_a_row_for_every_frame_and_maps_the_sites(blinking):
    model, recording, drift = blinking
    result = scpf.infer(model, recording)
    assert len(result.diagnostics) == 60
    for table in (result.parent, result.filtered, result.counts, result.tables["precision"]):
        assert table["frame"].tolist() == recording.times.tolist()
    assert (result.parent[XY] - drift).std().max() < 1.6
    assert (result.tables["sites"]["detections"] > 50).sum() == 40
    assert result.counts["mean"].iloc[-1] == pytest.approx(40, abs=4)


def test_the_filter_alone_follows_pooled_blinks(blinking):
    model, recording, drift = blinking
    result = scpf.infer(Drift(model.settings.replace(refine=False)), recording)
    assert result.estimator.startswith("filter") and "sites" not in result.tables
    assert (result.parent[XY] - drift).std().max() < 3


def test_a_filter_that_strays_from_the_smoother_is_a_warning():
    points, drift = beads(20)
    recording = pack(points + drift[:, None])
    model = Drift.build(scpf.DriftSettings(), recording)
    result = scpf.infer(model, recording, method="bootstrap", particles=1)
    assert np.abs(result.parent[XY] - drift).max().max() < 0.15
    assert "the filter and the site-map smoother disagree" in result.warnings[0]


def test_an_unsmoothed_pooled_run_does_not_look_ahead(blinking):
    model, recording, drift = blinking
    later = recording.scan_of_point >= 1525
    changed = replace(recording, points=recording.points + 20 * later[:, None])
    one, other = (scpf.infer(model, x, smooth=False).parent for x in (recording, changed))
    assert one[:1525].equals(other[:1525])
    assert (other["x"] - one["x"])[2000:].mean() == pytest.approx(20, abs=2)
    assert (one[XY] - drift).std().max() < 10


def test_the_filter_counts_only_its_window_and_the_smoother_maps_all():
    points, drift = beads(12)
    _, result = run(pack(points + drift[:, None]), window=[-10, 50, -10, 110])
    inside = (points[-1, :20, 0] + drift[-1, 0] < 50).sum()
    assert result.counts["mean"].iloc[-1] == pytest.approx(inside, abs=1.5)
    assert (result.tables["sites"]["detections"] > 10).sum() == 20


def test_rotation_and_scale_are_estimated_and_removed():
    (points, drift), rng = beads(), np.random.default_rng(1)
    log = (rng.normal(0, 1e-3, 40) + 1j * rng.normal(0, 3e-3, 40)).cumsum()
    log -= log[0]
    plane = (points - 50) @ [1, 1j] * np.exp(log)[:, None]
    recording = pack(np.stack([plane.real, plane.imag], -1) + 50 + drift[:, None])
    model, result = run(recording, rotation=True, scaling=True, region=[0, 100, 0, 100])
    assert model.settings.rotation_noise == pytest.approx(3e-3, rel=0.35)
    assert np.abs(result.parent["angle"] - log.imag).max() < 3e-3
    assert np.abs(np.log(result.parent["scale"]) - log.real).max() < 3e-3
    assert (model.correct(recording, result) - points.reshape(-1, 2)).std() < 0.05


@pytest.mark.parametrize("log, flag", [(1.5e-3j, "rotation"), (1.5e-3, "scaling")])
def test_a_view_that_turns_or_grows_names_the_setting_for_it(log, flag):
    plane = (beads()[0] - 50) @ [1, 1j] * np.exp(log * np.arange(40))[:, None]
    _, result = run(pack(np.stack([plane.real, plane.imag], -1)))
    assert any(text.endswith(f"; set {flag}=true") for text in result.warnings)


def two_channels(first, second):
    recording = pack(np.hstack([first, second]))
    channel = np.tile(np.repeat([0.0, 1.0], first.shape[1]), len(first))
    return replace(recording, extras={"channel": channel}, channels=("red", "green"))


def test_channels_with_one_drift_are_brought_together_without_a_warning():
    (points, drift), rng = beads(20), np.random.default_rng(1)
    other = rng.normal(points[:, :20].mean(0), 0.1, (20, 20, 2))
    other = np.hstack([other, rng.uniform(0, 100, (20, 5, 2))])
    recording = two_channels(points + drift[:, None], other + drift[:, None] + [1.0, -0.5])
    model, result = run(recording)
    assert result.warnings == ()
    expected = two_channels(points, other).points
    assert np.abs(model.correct(recording, result) - expected).max() < 0.15


def test_separate_acquisitions_each_get_their_own_drift():
    (one, drift), (other, own) = beads(20), beads(20, seed=1)
    recording = two_channels(one + drift[:, None], other + own[:, None])
    model, result = run(recording)
    assert result.warnings[0].startswith("channel green does not share channel red's drift")
    expected = two_channels(one, other).points
    assert np.abs(model.correct(recording, result) - expected).max() < 0.15


def test_a_long_run_of_empty_frames_costs_three_steps():
    points, drift = beads(20)
    seen = pack(points + drift[:, None])
    starts = np.insert(seen.starts, 10, np.full(50_000, seen.starts[10]))
    _, result = run(scpf.Recording(np.arange(50_020.0), starts, seen.points))
    assert (len(result.diagnostics), len(result.parent)) == (23, 50_020)
    assert result.parent[XY][-10:].to_numpy() == pytest.approx(drift[10:], abs=0.15)
    assert result.parent["x_sd"][25_000] > 10


def test_clutter_in_a_small_part_of_the_region_makes_no_false_jump():
    rng, scans = np.random.default_rng(0), 60
    drift = np.outer(np.arange(scans) ** 2, [0.2, 0.15])
    objects = rng.uniform(0, 100, (6, 2)) + rng.normal(0, 0.3, (scans, 6, 2)).cumsum(0)
    false = rng.uniform(0, 100, (scans, 30, 2))
    model, result = run(pack(np.hstack([rng.normal(objects, 0.1) + drift[:, None], false])))
    assert model.settings.clutter_region == pytest.approx([0, 100, 0, 100], abs=12)
    sd = result.parent[["x_sd", "y_sd"]].to_numpy()
    assert (np.abs(result.parent[XY] - drift).to_numpy() <= 3 * sd).all() and sd.max() < 10


@pytest.mark.parametrize("refine", [True, False])
def test_lost_lock_names_its_frames(refine):
    points, drift = beads()
    points[20:24] = np.random.default_rng(1).uniform(0, 100, (4, 25, 2))
    _, result = run(pack(points + drift[:, None]), refine=refine)
    assert result.warnings[0].startswith("lock was lost at frames 20 to 23:")


def test_a_swapped_sample_leaves_the_offset_unknown():
    (one, drift), (other, _) = beads(), beads(seed=1)
    _, result = run(pack(np.vstack([one[:20], other[20:]]) + drift[:, None]))
    assert "frame 20: nothing seen before is seen again" in result.warnings[0]
    assert result.parent["x_sd"][19] < 0.1 and result.parent["x_sd"][20] > 10


def test_the_error_bar_holds_the_truth_where_lock_is_lost():
    points, drift = beads(60)
    rng = np.random.default_rng(1)
    points = np.hstack([points, rng.uniform(0, 100, (60, 60, 2))])
    points[20:45] = rng.uniform(0, 100, (25, 85, 2))
    fit = scpf.tune_drift(scpf.DriftSettings(), pack(points + drift[:, None])).estimates.fit
    assert np.flatnonzero(fit.lost).tolist() == list(range(20, 45))
    assert (np.abs(fit.path - drift) <= 3.5 * fit.sd).all() and not fit.breaks.any()


@pytest.mark.parametrize("name", ["phd", "so-phd", "cphd"])
def test_moving_objects_seen_in_every_third_frame_are_not_taken_for_gone(name):
    points, drift = beads(12)
    points[:, :20] += np.random.default_rng(1).normal(0, 0.3, (12, 20, 2)).cumsum(0)
    seen = pack(points + drift[:, None])
    recording = replace(seen, times=np.arange(34.0), starts=seen.starts[-(-np.arange(35) // 3)])
    model = Drift.build(scpf.DriftSettings(), recording)
    result = scpf.infer(model, recording, filter=name)
    assert model.settings.object_motion == "brownian" and model.settings.detection > 0.9
    assert result.counts["mean"][6:].to_numpy() == pytest.approx(20, abs=2.5)
    assert result.parent[XY][::3].to_numpy() == pytest.approx(drift, abs=0.6)
    assert not any("lock was lost" in text or "cannot fix" in text for text in result.warnings)


def test_false_detections_that_crowd_the_middle_are_not_taken_for_a_lock():
    _, result = run(pack(np.random.default_rng(0).normal(0, 10, (8, 15, 2))))
    assert result.warnings[0].startswith("the data cannot fix the drift in frames 0 to 7:")


@pytest.mark.parametrize("scans, count, named", [(1, 1, "frame 0"), (10, 20, "frames 0 to 9")])
def test_detections_that_never_repeat_get_a_warning(scans, count, named):
    _, result = run(pack(np.random.default_rng(0).uniform(0, 100, (scans, count, 2))))
    assert result.warnings[0].startswith(f"the data cannot fix the drift in {named}:")
    assert np.isfinite(result.parent.to_numpy()).all()
    assert any("drift_noise" in text and "are placeholders" in text for text in result.warnings)


def test_one_coordinate_is_enough():
    points, drift = beads(15)
    recording = replace(pack(30 * points[:, :8, :1] + drift[:, None, :1]), axes=("x",))
    _, result = run(recording)
    assert result.quantities == ["x"]
    assert (np.abs(result.parent["x"] - drift[:, 0]) <= 4 * result.parent["x_sd"]).all()


def test_rounding_puts_a_floor_under_the_noise_of_a_few_objects_in_a_wide_view():
    places = np.random.default_rng(0).uniform(0, 5000, (10, 2)).round()
    tuning = scpf.tune_drift(scpf.DriftSettings(), pack(np.tile(places, (15, 1, 1))))
    assert tuning.settings.measurement_noise >= 12**-0.5


def test_a_subclass_that_overrides_refine_sees_the_static_maps_answer():
    class Labelled(Drift):
        def refine(self, result, scans):
            result = super().refine(result, scans)
            return replace(result, estimator=f"{result.estimator}, labelled")

    points, drift = beads(8)
    recording = pack(points + drift[:, None])
    result = scpf.infer(Labelled.build(Drift.Settings(), recording), recording)
    assert result.estimator == "site-map smoother, labelled"
    assert result.plan.smoothers == ("parent", "drift map")


def test_a_few_detections_in_many_frames_are_pooled():
    points = np.random.default_rng(0).uniform(0, 100, (12, 2))
    recording = scpf.Recording(np.arange(4400.0), -(-np.arange(4401) // 367), points)
    tuning = scpf.tune_drift(scpf.DriftSettings(), recording)
    assert (tuning.settings.pool, tuning.estimates.informed) == (11, False)


def test_a_recording_with_y_first_is_corrected_along_the_right_axes():
    points, drift = beads(8)
    recording = replace(pack((points + drift[:, None])[..., ::-1].copy()), axes=("y", "x"))
    model, result = run(recording)
    assert result.parent[XY].to_numpy() == pytest.approx(drift, abs=0.12)
    assert np.abs(model.correct(recording, result)[:, ::-1] - points.reshape(-1, 2)).max() < 0.12


def test_two_scans_are_enough():
    points, drift = beads(2)
    _, result = run(pack(points + drift[:, None]))
    assert result.parent[XY].to_numpy() == pytest.approx(drift, abs=0.1)


def test_a_flat_z_stays_at_zero():
    points, drift = beads(12)
    recording = pack(np.pad(points + drift[:, None], ((0, 0), (0, 0), (0, 1))))
    _, result = run(replace(recording, axes=("x", "y", "z")))
    assert result.parent[["x", "y", "z"]].to_numpy() == pytest.approx(
        np.c_[drift, [0] * 12], abs=0.12
    )


@pytest.mark.skipif("SCPF_DATA" not in os.environ, reason="needs the recordings")
def test_real_beads_in_clutter_are_followed_within_2_nm(tmp_path):
    truth = write_case("beads", Path(os.environ["SCPF_DATA"]), 0, tmp_path)
    _, result = run(scpf.read_scans(tmp_path / "detections.csv"))
    assert rms(errors(result.parent.set_index("frame"), truth)) < 2
