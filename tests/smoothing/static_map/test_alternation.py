"""The drift of blinking emitters, from the detections alone."""

import numpy as np
import pytest

import scpf_torch as scpf
from experiments.microscopy.simulated import Sample
from scpf_torch.apps.drift.initial import initial_estimates
from scpf_torch.smoothing.static_map import arrays
from scpf_torch.smoothing.static_map.alternation import smooth_static
from scpf_torch.smoothing.static_map.checks import aligned
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.jumps import start_from_path
from scpf_torch.smoothing.static_map.path import Known
from scpf_torch.smoothing.static_map.weak import Placer

SPARSE = Sample(frames=5000, rate=1.5, emitters=120)


def misses(table, drift):
    recording = scpf.read_scans(table, optional_axes=("z",))
    found = initial_estimates(Cloud.of(recording), Known())
    miss = found.fit.path - drift[recording.times.astype(int)]
    return found, miss - miss.mean(0)


def rms(vectors):
    return np.sqrt((vectors**2).sum(1).mean())


@pytest.mark.parametrize(
    "sample, limit",
    [
        (SPARSE, 2.2),
        (Sample(frames=3000, rate=6, emitters=150, blink=8, wobble=5), 2.8),
        (Sample(frames=1500, rate=20, blink=3, emitters=10**5, filaments=8, side=5000), 3.5),
    ],
    ids=["sparse", "long blinks", "filaments"],
)
def test_error_is_a_small_part_of_the_noise_and_as_large_as_stated(sample, limit):
    found, miss = misses(*sample.draw(0))
    assert rms(miss) < limit
    assert rms(miss) / rms(found.fit.precision) == pytest.approx(1, abs=0.4)
    assert not found.fit.jumps.any()


def test_jumps_stay_sharp_and_the_error_bar_swells_in_a_gap():
    table, drift = SPARSE.draw(1)
    knocks = np.zeros_like(drift)
    knocks[1203:] += [500, -300]
    knocks[3777:] += [0, 40]
    table[["x", "y"]] += knocks[table["frame"]]
    found, miss = misses(table[~table["frame"].between(2000, 2600)], drift + knocks)
    assert np.flatnonzero(found.fit.jumps) == pytest.approx([1203, 3777], abs=3)
    assert np.median(np.abs(miss)) < 1.5
    assert (found.fit.precision[2300] > 2 * found.fit.precision[1700]).all()


def test_a_drift_of_half_the_noise_in_every_frame_is_followed():
    table, drift = Sample(frames=2000, rate=3, emitters=150, blink=3).draw(0)
    steady = np.arange(2000.0)[:, None] * [4, -3]
    table[["x", "y"]] += steady[table["frame"]]
    assert rms(misses(table, drift + steady)[1]) < 2


def test_a_sample_that_bleaches_among_false_detections_is_followed_while_it_lasts():
    (table, drift), rng = (
        Sample(frames=2000, rate=8, emitters=100).draw(0),
        np.random.default_rng(0),
    )
    false = rng.random(len(table)) > np.exp(-table["frame"] / 700) * (table["frame"] < 1200)
    table.loc[false, ["x", "y"]] = rng.uniform(0, 20_000, (false.sum(), 2))
    found, miss = misses(table, drift)
    assert miss[:1000].std(0).max() < 1.5
    assert found.fit.lost[1250:].mean() > 0.99 and not found.fit.lost[:1000].any()


def test_a_single_straight_filament_gets_a_warning_and_crossed_ones_do_not():
    for filaments in (1, 4):
        sample = Sample(frames=400, rate=20, emitters=10**4, filaments=filaments, side=5000)
        table, drift = sample.draw(0)
        cloud = Cloud.of(scpf.read_scans(table))
        fit = smooth_static(cloud, start_from_path(cloud, drift, np.full(2, 10.0)), Known())
        assert aligned(fit) == (filaments == 1)


def test_the_outline_of_a_scene_is_no_emitter():
    points = np.random.default_rng(0).normal(0, 10, (1000, 2))
    cloud = Cloud.of(scpf.Recording(np.arange(50.0), 20 * np.arange(51), points))
    start = start_from_path(cloud, np.zeros((50, 2)), np.ones(2))
    assert smooth_static(cloud, start, Known()) is None


def test_noise_along_z_is_learned_apart_from_that_along_x_and_y():
    (table, drift), rng = SPARSE.draw(2), np.random.default_rng(0)
    sink = np.linspace(0, 200, len(drift))
    height = 300 * np.sin((table["x"] - drift[table["frame"], 0]) / 5000)
    table = table.assign(z=rng.normal(height + sink[table["frame"]], 35)).drop(
        columns="uncertainty"
    )
    found, miss = misses(table, np.c_[drift, sink])
    assert found.motion.noise == pytest.approx([11, 11, 35], rel=0.2)
    assert miss[:, 2].std() < 3


def test_blinks_whose_fitted_position_wanders_are_still_static_emitters():
    table, drift = Sample(frames=1500, rate=8, emitters=100, blink=8, noise=3).draw(0)
    # A smooth field of errors in time and place, which differs from one emitter to the next.
    phase = (table["x"] - drift[table["frame"], 0]) / 500
    table[["x", "y"]] += (
        10 * np.c_[np.sin(0.3 * table["frame"] + phase), np.cos(0.3 * table["frame"] + phase)]
    )
    found, miss = misses(table, drift)
    assert found.motion.kind == "static" and rms(miss) < 4


def test_a_lone_bead_is_smoothed_and_not_copied():
    rng = np.random.default_rng(0)
    drift = rng.normal(0, 0.3, (600, 2)).cumsum(0)
    recording = scpf.Recording(np.arange(600.0), np.arange(601), rng.normal(drift, 1))
    fit = initial_estimates(Cloud.of(recording), Known()).fit
    assert fit.noise == pytest.approx([1, 1], rel=0.2)
    # The Kalman smoother's own variance is 0.3 / sqrt(4 + 0.09) along each axis.
    assert (fit.path - drift).std(0) == pytest.approx([0.385, 0.385], rel=0.2)


def test_a_scan_with_two_equal_placements_is_drawn_to_their_mean():
    emitters = np.array([[0.0, 0.0], [1000.0, 1000.0]])
    points = np.vstack([emitters + np.array([[10.0, 0.0], [-10.0, 0.0]]), emitters])
    cloud = Cloud.of(scpf.Recording(np.arange(2.0), np.array([0, 2, 4]), points))
    placer = Placer(cloud, emitters, np.full(2, 100.0), np.ones(2), clutter=1.0)
    best, pull, variance = placer.place(0, np.zeros(2), np.full(2, 900.0))
    assert abs(best[0]) == pytest.approx(10)
    assert (best + pull, variance[0]) == (pytest.approx([0, 0], abs=0.01), pytest.approx(100, 0.01))


def test_threads_leave_the_fit_as_it_is(monkeypatch):
    recording = scpf.read_scans(Sample(frames=300, emitters=30).draw(0)[0])
    monkeypatch.setattr(arrays, "_SHARED_OUT", 0)
    fits = []
    for threads in (1, 2):
        monkeypatch.setattr(arrays.torch, "get_num_threads", lambda threads=threads: threads)
        fits.append(scpf.tune_drift(scpf.DriftSettings(), recording).estimates.fit)
    assert (fits[0].path == fits[1].path).all()
    assert (fits[0].sd == fits[1].sd).all()
