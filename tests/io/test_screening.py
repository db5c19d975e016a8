"""Rows that are no detections, units, further columns, and places on the globe."""

import numpy as np
import pandas as pd
import pytest

import scpf_torch as scpf

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(RANDOM.uniform(0, 100, (300, 2)), columns=["x", "y"])
TABLE["frame"] = np.arange(300) // 6
POLAR = ("range", "bearing")


@pytest.fixture
def save(tmp_path):
    def save(text):
        (tmp_path / "table.csv").write_text(text)
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize(
    ("rows", "cells"),
    [
        ([7], {"x": 1e9}),
        ([7], {"y": -700.5}),
        (range(7, 100), {"x": -9999, "y": -9999}),
        ([7, 8], {"x": 0, "y": 0}),
        ([7], {"frame": 4_000_000}),
        ([7], {"frame": -(10**12)}),
    ],
)
def test_a_far_or_stray_row_is_named_left_out_and_copied_as_it_was(rows, cells, save, tmp_path):
    flawed = TABLE.copy()
    flawed.loc[rows, list(cells)] = list(cells.values())
    table = scpf.read_table(save(flawed.to_csv(index=False)))
    assert table.fingerprint == scpf.read_table(TABLE.drop(rows)).fingerprint
    assert "line 9" in table.warnings[0]
    copy = scpf.write_corrected(table, table.recording.points + 1, tmp_path)
    expected = (TABLE + np.array([1, 1, 0])).where(
        ~TABLE.index.to_series().isin(rows), flawed, axis=0
    )
    np.testing.assert_allclose(pd.read_csv(copy), expected)
    in_memory = scpf.read_table(flawed)
    np.testing.assert_allclose(scpf.corrected_copy(in_memory, table.recording.points + 1), expected)


def test_a_placeholder_need_not_be_far_and_a_region_leaves_it_out():
    points = 200 * TABLE[["x", "y"]].to_numpy()
    flawed = np.r_[points, [[-9999, 5000], [1e9, 0]]]
    assert scpf.Box.around(flawed).limits == scpf.Box.around(points).limits


def test_a_distant_object_and_a_true_999_are_kept():
    distant = TABLE.head(6).assign(x=5000 + RANDOM.normal(size=6))
    pixels = (TABLE * [10, 10, 1]).round().clip(upper=999)
    pixels.loc[:1, ["x", "y"]] = [[999, 999], [0, 0]]
    for frame in (pd.concat([TABLE, distant]), pixels):
        table = scpf.read_table(frame)
        assert (len(table.recording.points), table.warnings) == (len(frame), [])


def test_as_written_keeps_every_row_and_the_unit_of_time():
    frame = TABLE.rename(columns={"frame": "time [ms]"})
    frame.loc[7, "x"] = 1e9
    recording = scpf.read_scans(frame, options=scpf.ReadOptions(as_written=True))
    assert (len(recording.points), recording.times[-1]) == (300, 49)
    assert scpf.read_scans(frame).times[-1] == 0.049


def test_a_long_run_of_empty_frames_is_one_step():
    later = TABLE.assign(frame=TABLE["frame"] + 3_000_000)
    times = scpf.read_scans(pd.concat([TABLE, later])).times
    assert times.tolist() == [*range(50), *range(3_000_000, 3_000_050)]


@pytest.mark.parametrize(
    ("header", "length", "expected"),
    [
        ("time [ms],speed [km/h],yaw rate [deg/s]", "", [0.036, 10, np.pi / 5]),
        ("time_min,speed_knots,turn_rate [rad/min]", "m", [2160, 18.52, 0.6]),
        ("t [us],speed [mm/s],turn_rate", "", [36e-6, 36, 36]),
        ("t [s],speed [mm/s],turn_rate", "cm", [36, 3.6, 36]),
        ("t [h],speed [km/h],turn_rate", "km", [129_600, 0.01, 36]),
    ],
)
def test_odometry_comes_in_seconds_radians_and_the_unit_of_range(header, length, expected, save):
    like = scpf.read_scans(save(f"time,range_{length},bearing\n1,2,3\n"), axes=POLAR)
    found = scpf.read_columns(
        save(f"{header}\n36,36,36\n"), ["time", "speed", "turn_rate"], like=like
    )
    np.testing.assert_allclose(np.concatenate(list(found.values())), expected)


def test_a_speed_in_an_unknown_unit_is_refused(save):
    with pytest.raises(scpf.InputError, match="'rpm', which is not known"):
        scpf.read_columns(save("time,speed [rpm]\n1,2\n"), ["time", "speed"])


def test_minutes_and_seconds_that_pass_the_hour_are_refused(save):
    with pytest.raises(scpf.InputError, match=r"line 3: .*pass the hour"):
        scpf.read_table(save("time,x,y\n59:59.5,1,2\n00:00.5,1,2\n"))


@pytest.mark.parametrize(
    ("end", "noted"), [("31", True), ("31.7", True), ("31.75", False), ("31\n", False)]
)
def test_a_last_number_that_may_be_cut_gets_a_note(end, noted, save):
    table = scpf.read_table(save(f"frame,x,y\n1,5,30.25\n2,5,31.50\n3,5,{end}"))
    assert ("may be cut" in table.describe()) == noted


def test_boxes_flagged_ignore_are_left_out_and_confidences_are_scores(save):
    truth = scpf.read_table(save("1,1,10,20,4,6,1,1,1\n1,2,50,60,4,6,0,7,1\n"))
    assert truth.recording.points.tolist() == [[12, 23]]
    assert 'left out 1 row flagged "ignore", at line 2' in truth.notes
    path = save("1,-1,10,20,4,6,0.5,-1,-1,-1\n1,-1,50,60,4,6,0,-1,-1,-1\n")
    assert scpf.read_scans(path, optional_columns=["score"])[0].score.tolist() == [0.5, 0]


def test_further_columns_are_read_in_the_axes_units_or_else_named(save):
    path = save("time,range [m],bearing,Elevation (deg),sensor_x [km]\n1,9,0,90,2\n1,8,0,45,2\n")
    table = scpf.read_table(path, axes=POLAR, optional_columns=["elevation", "sensor_x", "score"])
    extras = {name: x.tolist() for name, x in table.recording[0].extras.items()}
    assert (extras, table.notes) == (
        {"elevation": [np.pi / 4, np.pi / 2], "sensor_x": [2000, 2000]},
        [],
    )
    assert scpf.read_table(path, axes=POLAR).notes == [
        "not used by this model: column 'Elevation (deg)', column 'sensor_x [km]'"
    ]


def test_nikons_accuracy_is_used_and_its_other_coordinates_are_named(save):
    header = "Channel Name,X,Y,Xc,Yc,Frame,Lateral Localization Accuracy,Xw"
    table = scpf.read_table(save(f"{header}\n561,1,2,3,4,1,12,5\n"))
    assert (table.recording.uncertainty.tolist(), table.units) == ([[12]], ("nm", "nm"))
    assert table.notes[0].startswith("'Xc', 'Yc', 'Xw': neither read nor corrected")


def test_channels_are_given_to_a_model_or_chosen_or_warned_of():
    frame = TABLE.assign(Channel=np.tile([647, 561], 150))
    assert "--only channel=NAME" in scpf.read_table(frame).warnings[0]
    assert scpf.read_table(frame, columns={"channel": "none"}).warnings == []
    both = scpf.read_scans(frame, optional_columns=["channel"])
    assert np.take(both.channels, both.extras["channel"].astype(int)).tolist() == [
        str(name) for name in frame["Channel"][both.rows]
    ]
    one = scpf.read_table(frame, options=scpf.ReadOptions(only="channel=561"))
    assert (one.fingerprint, one.warnings) == (scpf.read_table(TABLE[1::2]).fingerprint, [])
    with pytest.raises(scpf.InputError, match="there are '561', '647'"):
        scpf.read_table(frame, options=scpf.ReadOptions(only="channel=488"))


def test_other_axes_serve_where_the_first_are_lacking():
    recording = scpf.read_table(TABLE.assign(time=1), axes=POLAR, other_axes=[("x", "y")]).recording
    assert (recording.axes, recording.time_name) == (("x", "y"), "time")


@pytest.mark.parametrize("east", [[-0.005, 0.005], [179.995, -179.995], [359.995, 0.005]])
def test_places_become_metres_and_come_back_as_degrees(east):
    frame = pd.DataFrame(
        {"time": [1, 2, 3], "Lat": [60, 60, 91], "Longitude_degrees": [*east, 181]}
    )
    table = scpf.read_table(frame)
    # A degree of longitude at 60 degrees north is 55,800 m on WGS 84.
    np.testing.assert_allclose(table.recording.points, [[-279, 0], [279, 0]], atol=0.05)
    assert "row 2" in table.warnings[0]
    north = scpf.corrected_copy(table, table.recording.points + np.array([0, 1114.12]))
    np.testing.assert_allclose(north["Lat"], [60.01, 60.01, 91], atol=1e-6)
    np.testing.assert_allclose(north["Longitude_degrees"], frame["Longitude_degrees"], atol=1e-5)
