"""Roles, units, times and limits, and the sources that are not text."""

import numpy as np
import pandas as pd
import pytest
import torch

from scpf_torch import limits
from scpf_torch.errors import InputError
from scpf_torch.io.read import ReadOptions, read_columns, read_scans, read_table

ROWS = np.array([[2, 5.5, 6], [0, 3, 4], [0, 1, 2.25]])
FRAME = pd.DataFrame(ROWS, columns=["frame", "x", "y"])
POLAR = ("range", "bearing")


@pytest.fixture
def save(tmp_path):
    def save(*lines):
        (tmp_path / "table.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / "table.csv"

    return save


SOURCES = {
    "frame": FRAME,
    "frame as index": FRAME.set_index("frame"),
    "frame as index and column": FRAME.set_index("frame", drop=False),
    "frame of text": FRAME.astype(str),
    "frame of objects": FRAME.astype(object),
    "nullable frame": FRAME.convert_dtypes(),
    "categories": FRAME.astype("category"),
    "unnamed frame": pd.DataFrame(ROWS),
    "array": ROWS,
    "big-endian array": ROWS.astype(">f4"),
    "records": FRAME.to_records(index=False),
    "tensor": torch.tensor(ROWS, dtype=torch.bfloat16, requires_grad=True),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_sources_in_memory_give_the_same_scans(kind):
    scans = read_scans(SOURCES[kind])
    assert [scan.detections.tolist() for scan in scans] == [[[1, 2.25], [3, 4]], [], [[5.5, 6]]]
    assert (scans.time_name, scans.rows.tolist()) == ("frame", [2, 1, 0])


def test_parquet_and_npy_are_told_by_their_content(tmp_path):
    FRAME.to_parquet(tmp_path / "a.csv")
    np.save(tmp_path / "b.npy", ROWS)
    for name in ("a.csv", "b.npy"):
        assert read_table(str(tmp_path / name)).fingerprint == read_table(FRAME).fingerprint


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (FRAME.assign(x=[1, np.nan, 2]), "row 1 .*column 'x' holds 'nan'"),
        (FRAME.assign(x=["1", "2", "three"]), "row 2 .*'three'"),
        (FRAME.assign(x=[1j, 2, 3]), "row 0"),
        (FRAME.iloc[:0], "no rows"),
        (np.zeros(3), r"shape \(3,\)"),
        (np.zeros((3, 2)), "no column for y"),
        (np.ma.masked_equal(ROWS, 3), "row 1 .*masked"),
        ([1, 2, 3], "cannot read a list"),
        ("no such file.csv", "cannot read no such file.csv"),
        (".", "cannot read"),
    ],
)
def test_a_bad_source_gets_a_message(source, message):
    with pytest.raises(InputError, match=message):
        read_table(source)


def test_a_fourth_column_of_an_array_is_z():
    assert read_scans(np.column_stack([ROWS, [7, 8, 9]])).points[:, 2].tolist() == [9, 8, 7]


def test_x_alone_is_a_recording_in_one_dimension(save):
    scans = read_scans(save("frame,x", "1,2", "2,3"), axes=("x",), optional_axes=("y", "z"))
    assert (scans.axes, scans.points.tolist()) == (("x",), [[2], [3]])


def test_columns_are_chosen_by_name_or_number_or_ignored(save):
    path = save("shot,x,Across [nm],y,z,uncertainty", "1,0,2,3,4,1", "2,0,5,6,7,1")
    columns = {"frame": "shot", "X": "across", "y": "5", "z": "none", "uncertainty": "none"}
    scans = read_scans(path, columns=columns)
    assert (scans.points.tolist(), scans.uncertainty) == ([[2, 4], [5, 7]], None)


def test_a_header_of_unknown_names_is_found_through_the_choices(save):
    path = save("Title,of,run", "a,b,c", "1,2,3")
    assert read_scans(path, columns={"frame": "a", "x": "c", "y": "b"}).points.tolist() == [[3, 2]]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"w": "x"}, "names no role"),
        ({"x": "u"}, "no such column; its columns are 'frame', 'x', 'y'"),
        ({"x": "y", "y": "y"}, "to both x and y"),
        ({"x": "none"}, "no column for x"),
        ({"frame": "frame", "time": "x"}, "both frame and time"),
    ],
)
def test_a_wrong_choice_of_column_is_refused(columns, message):
    with pytest.raises(InputError, match=message):
        read_table(FRAME, columns=columns)


def test_frames_named_as_times_have_no_empty_scans():
    scans = read_scans(FRAME, columns={"time": "frame"})
    assert (scans.time_name, scans.times.tolist()) == ("time", [0, 2])


def test_lengths_come_out_in_the_unit_of_x(save):
    table = read_table(
        save("frame,x [um],y [mm],z [nm],uncertainty [nm]", "1,1,2,500,20", "1,2,3,0,40")
    )
    np.testing.assert_allclose(table.recording.points, [[1, 2000, 0.5], [2, 3000, 0]])
    np.testing.assert_allclose(table.recording.uncertainty, [[0.02], [0.04]])
    assert table.units == ("um", "um", "um")


def test_the_pixel_size_joins_pixels_to_lengths(save):
    path = save("frame,x [px],y [px],uncertainty [nm]", "1,1,2,20")
    scans = read_scans(path, options=ReadOptions(pixel_size=100))
    np.testing.assert_allclose(scans.uncertainty, [[0.2]])


def test_bearings_in_degrees_become_radians_but_positions_do_not(save):
    path = save("time,range [m],bearing [deg],x [deg],y [deg]", "0.5,10,90,50,1")
    np.testing.assert_allclose(read_scans(path, axes=POLAR).points, [[10, np.pi / 2]])
    assert read_scans(path).points.tolist() == [[50, 1]]


def test_each_time_and_sensor_is_one_scan(save):
    path = save("time,sensor,range,bearing", "2.5,b,1,0", "1,b,2,0", "1,1.0,3,0", "1,1,4,0")
    scans = read_scans(path, axes=POLAR, sensor=True)
    found = [(scan.time, scan.sensor, scan.detections[:, 0].tolist()) for scan in scans]
    assert found == [(1, "1", [3, 4]), (1, "b", [2]), (2.5, "b", [1])]


def test_with_frames_every_sensor_has_a_scan_in_every_frame(save):
    scans = read_scans(save("frame,sensor,x,y", "1,a,1,0", "2,b,2,0"), sensor=True)
    assert (scans.sensors, np.diff(scans.starts).tolist()) == (("a", "b", "a", "b"), [1, 0, 0, 1])


def test_the_fingerprint_follows_values_and_not_row_order():
    frame = pd.DataFrame(
        {"frame": 1, "x": [0.0, -0.0, 0.0], "y": [1, 1, 2], "uncertainty": [3, 2, 1]}
    )
    assert read_table(frame).fingerprint == read_table(frame[::-1].abs()).fingerprint
    changed = [frame.assign(**{name: frame[name] + 1}) for name in frame]
    assert len({read_table(each).fingerprint for each in [frame, *changed]}) == 5


@pytest.mark.parametrize(
    ("first", "second", "order"),
    [
        ("2024-01-31 23:59:59.5", "2024-02-01 00:00:01", None),
        ("2024-02-01T00:59:59.500+01:00", "2024-02-01T00:00:01Z", None),
        ("31.01.2024 23:59:59,5", "01.02.2024 00:00:01", None),
        ("1/31/2024 11:59:59.5 PM", "2/1/2024 12:00:01 AM", None),
        ("31/01/24 23:59:59.5", "01/02/24 00:00:01", "dmy"),
        ("31 Jan 2024 23:59:59.5", "1 Feb 2024 00:00:01", None),
    ],
)
def test_dates_become_seconds_and_are_given_back_as_written(first, second, order, save):
    path = save("time;x;y", f"{second};1;2", f"{first};3;4")
    table = read_table(path, options=ReadOptions(date_order=order))
    assert table.recording.times.tolist() == [1706745599.5, 1706745601]
    assert table.format_times(table.recording.times) == [first, second]


def test_dates_may_be_typed_or_stand_in_a_column_of_their_own(save):
    moments = pd.to_datetime(["2024-01-31 23:59:59.5", "2024-02-01 00:00:01.0"])
    sources = [
        pd.DataFrame({"time": moments, "x": 1, "y": 2}),
        pd.DataFrame({"time": moments.tz_localize("UTC").tz_convert("+02:00"), "x": 1, "y": 2}),
        save("date,time,x,y", "2024-01-31,23:59:59.5,1,2", "2024-02-01,00:00:01,1,2"),
    ]
    for source in sources:
        assert read_scans(source).times.tolist() == [1706745599.5, 1706745601]


def test_clock_times_are_seconds_since_midnight(save):
    assert read_scans(save("time,x,y", "1:00:02.5,1,2", "1:01,1,2")).times.tolist() == [
        3602.5,
        3660,
    ]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/01/2024", "01/02/2024"], "line 3: .*'01/02/2024' is ambiguous.*--date-order"),
        (["2024-02-28", "2024-02-30"], "line 3: '2024-02-30' is not a date"),
        (["2024-02-28 10:00Z", "2024-02-28 11:00"], "line 3: .*no time zone"),
        (["23:59:59", "00:00:01"], "line 3: .*midnight"),
    ],
)
def test_doubtful_dates_are_refused(times, message, save):
    with pytest.raises(InputError, match=message):
        read_table(save("time,x,y", *(f"{time},1,2" for time in times)))


def test_numeric_times_are_written_back_in_full():
    assert read_table(FRAME).format_times([3.0, 1248444189.599]) == ["3", "1248444189.599"]


def test_times_that_may_be_a_spreadsheets_days_are_pointed_out(save):
    assert "count days" in read_table(save("time,x,y", "45293.41,1,2", "45293.42,1,2")).describe()


def test_the_limits_hold_at_their_stated_values(monkeypatch):
    monkeypatch.setattr(limits, "MAX_DETECTIONS_IN_SCAN", 2)
    monkeypatch.setattr(limits, "MAX_SCANS", 3)
    assert len(read_scans(FRAME)) == 3
    with pytest.raises(InputError, match="3 detections, over the limit of 2"):
        read_scans(FRAME.assign(frame=1))
    with pytest.raises(InputError, match="limit is 3 scans"):
        read_scans(FRAME.assign(frame=[0, 1, 3]))
    with pytest.raises(InputError, match="4 scans, over the limit of 3"):
        read_scans(pd.DataFrame({"time": [1, 2, 3, 4], "x": 0, "y": 0}))


def test_side_tables_are_read_by_name_with_optional_columns(save):
    path = save(
        "# Odometry",
        "# Time [s]    forward velocity [m/s]    angular velocity[deg/s] ",
        "2.5 \t 0.5 \t 180 ",
        "1.5 \t 0.25 \t -90 ",
    )
    found = read_columns(path, ["time", "speed"], optional=["steering", "turn_rate"])
    assert {name: values.tolist() for name, values in found.items()} == {
        "time": [2.5, 1.5],
        "speed": [0.5, 0.25],
        "turn_rate": [np.pi, -np.pi / 2],
    }


def test_tables_without_a_header_are_read_in_order(save):
    path = save("0.5 20.25 0.75 0.3", "0.7 21.5 0.5 0.2")
    assert read_scans(path, axes=POLAR).points.tolist() == [[20.25, 0.75], [21.5, 0.5]]
    assert read_columns(path, ["time", "speed", "steering"])["steering"].tolist() == [0.75, 0.5]
