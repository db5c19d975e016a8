"""Detections with times of their own become sweeps, and true scans stay as they are."""

import numpy as np
import pandas as pd
import pytest

import scpf_torch as scpf
from scpf_torch.core.sweeps import in_windows

POLAR = {"axes": ("range", "bearing"), "sensor": True}


def looks(seed, spread, looks=30, objects=12, false=6):
    """Each look has a row for each object and some false ones, within `spread` of its second."""
    random = np.random.default_rng(seed)
    sites = random.uniform(0, 100, (objects, 2))
    points = [
        np.r_[random.normal(sites, 0.2), random.uniform(0, 100, (false, 2))] for _ in range(looks)
    ]
    table = pd.DataFrame(np.concatenate(points), columns=["x", "y"])
    table["look"] = np.repeat(np.arange(looks), objects + false)
    return table.assign(time=table["look"] + random.uniform(0, spread, len(table)))


def beam(seed, way, period):
    """Two radars whose beams turn at different rates over seven still objects and clutter."""
    random, rows = np.random.default_rng(seed), []
    for sensor, length in (("a", period), ("b", 1.3 * period)):
        true = random.uniform(-np.pi, np.pi, 7)
        for turn in range(15):
            bearings = np.r_[true, random.uniform(-np.pi, np.pi, 3)]
            times = length * (turn + way * bearings / (2 * np.pi) % 1)
            ranges = np.r_[100 + np.arange(7), random.uniform(200, 300, 3)]
            rows += zip(times, [sensor] * 10, ranges, random.normal(bearings, 0.003), strict=True)
    return pd.DataFrame(rows, columns=["time", "sensor", "range", "bearing"])


def assert_a_scan_for_each_look(recording, table):
    np.testing.assert_array_equal(recording.scan_of_point, table["look"].to_numpy()[recording.rows])
    np.testing.assert_allclose(recording.time_of_point, table["time"].to_numpy()[recording.rows])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("spread", "decimals"), [(0.01, 9), (0.004, 3), (0.3, 9)])
def test_bursts_become_scans_whose_detections_keep_their_times(seed, spread, decimals):
    table = looks(seed, spread).round({"time": decimals})
    assert_a_scan_for_each_look(scpf.read_scans(table), table)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("way", [1, -1])
def test_each_turn_of_a_beam_sees_each_object_once(seed, way):
    table = beam(seed, way, 4.8)
    recording = scpf.read_scans(table, **POLAR)
    np.testing.assert_allclose(recording.time_of_point, table["time"].to_numpy()[recording.rows])
    for sensor in "ab":
        whole = [scan.detections[:, 0] for scan in recording if scan.sensor == sensor][1:-1]
        assert len(whole) in (13, 14)
        assert all(sorted(x[x < 200].tolist()) == list(range(100, 107)) for x in whole)


def test_quick_frames_between_pauses_stay_frames():
    table = looks(0, 0)
    table["time"] = table["look"] // 5 + 0.01 * (table["look"] % 5)
    assert_a_scan_for_each_look(scpf.read_scans(table), table)


def test_one_object_that_is_followed_in_bursts_or_circles_the_sensor_stays_as_it_is():
    steps = np.arange(200)
    followed = pd.DataFrame({"time": steps // 10 + 0.01 * (steps % 10), "x": steps, "y": steps})
    circling = pd.DataFrame(
        {"time": steps, "sensor": "a", "range": 5, "bearing": steps * 0.2 % 6.283}
    )
    for table in (scpf.read_table(followed), scpf.read_table(circling, **POLAR)):
        assert (len(table.recording), table.warnings) == (200, [])


def test_times_without_a_pattern_get_a_warning_that_names_the_option():
    table = looks(0, 1.0)
    assert "--sweep" in scpf.read_table(table).warnings[0]
    assert scpf.read_table(table, asynchronous=True).warnings == []
    plain = scpf.read_table(table, options=scpf.ReadOptions(sweep="none"))
    assert (len(plain.recording), plain.warnings) == (len(table), [])


def test_windows_of_a_given_length_begin_in_the_pause():
    table = looks(1, 0.9)
    assert_a_scan_for_each_look(scpf.read_scans(table, options=scpf.ReadOptions(sweep="1")), table)
    single = scpf.read_scans(table, options=scpf.ReadOptions(sweep="none"))
    grouped, order = in_windows(single, 1.0)
    np.testing.assert_array_equal(grouped.points, single.points[order])


def test_one_long_pause_does_not_make_two_sweeps_of_an_object_that_goes_out_and_back():
    out = np.linspace(0, 10, 200)
    times = np.r_[np.arange(200), 300 + np.arange(200)] / 4
    places = np.random.default_rng(0).normal(np.r_[out, out[::-1]], 0.1, (2, 400))
    table = pd.DataFrame({"time": times, "x": places[0], "y": places[1]})
    assert len(scpf.read_scans(table)) == 400
