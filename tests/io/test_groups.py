"""Columns that change what the rows mean, and tables with one coordinate."""

import numpy as np
import pandas as pd
import pytest

import scpf_torch as scpf


def emitters(seed=0, frames=30):
    """20 blinking emitters, listed frame by frame, with the number of each."""
    random = np.random.default_rng(seed)
    frame, emitter = np.nonzero(random.random((frames, 20)) < 0.6)
    x, y = random.normal(random.uniform(0, 1000, (20, 2))[emitter], 2).T
    return pd.DataFrame({"frame": frame, "x": x, "y": y, "particle": emitter})


ONE = emitters()
CYCLES = ONE.assign(count=ONE["frame"], cycle=ONE["frame"] // 10, frame=ONE["frame"] % 10)
TWO = pd.concat([emitters(k).assign(movie=k) for k in (1, 2)], ignore_index=True)


@pytest.fixture(params=["frame", "text"])
def read(request, tmp_path):
    def call(frame, **arguments):
        frame.to_csv(tmp_path / "in.csv", index=False)
        return scpf.read_table(
            tmp_path / "in.csv" if request.param == "text" else frame, **arguments
        )

    return call


def test_vutara_goes_by_image_id_and_its_probe_is_the_channel(read):
    rows = CYCLES.rename(columns={"count": "image-ID"}).assign(probe=ONE["particle"] % 2)
    table = read(rows.sample(frac=1, random_state=0), optional_columns=["channel"])
    assert (len(table.recording), table.recording.channels, table.warnings) == (30, ("0", "1"), [])


def test_a_column_that_counts_on_replaces_frames_that_restart(read):
    table = read(CYCLES.assign(id=np.arange(len(ONE))))
    assert (table.fingerprint, table.warnings) == (read(ONE).fingerprint, [])
    assert "so the frame is column 'count'" in table.describe()


def test_a_frame_column_that_the_user_named_is_kept_with_a_warning(read):
    table = read(CYCLES, columns={"frame": "frame"})
    assert len(table.recording) == 10
    assert "where column 'cycle' changes" in table.warnings[0]


def test_joined_recordings_are_a_warning_whose_advice_works(read):
    [warning] = read(TWO).warnings
    assert "--only 'movie=2'" in warning
    assert not read(TWO, options=scpf.ReadOptions(only="movie=2")).warnings
    assert not read(TWO, columns={"channel": "none"}).warnings
    assert "split the file" in read(TWO.drop(columns="movie")).warnings[0]
    assert "'time' starts again" in read(TWO.rename(columns={"frame": "time"})).warnings[0]


@pytest.mark.parametrize(
    "order",
    [
        ONE.sort_values(["particle", "frame"]),
        ONE.assign(z=np.sin(np.arange(len(ONE)) ** 2)).sort_values(["particle", "frame"]),
        ONE.sample(frac=1, random_state=1),
        ONE[::-1],
        ONE.sort_values("x"),
        pd.concat([ONE[ONE["frame"] >= 15], ONE[ONE["frame"] < 15]]),
        pd.concat([ONE[ONE["frame"] % 2 == k] for k in (0, 1)]),
    ],
    ids=[
        "by track",
        "by track with a thin z",
        "shuffled",
        "reversed",
        "by x",
        "halves swapped",
        "two workers",
    ],
)
def test_one_recording_in_another_order_is_no_restart(order):
    table = scpf.read_table(order)
    assert (table.fingerprint, table.notes) == (scpf.read_table(order.sort_index()).fingerprint, [])


def test_sensors_that_are_listed_one_after_the_other_are_no_restart(read):
    assert not read(TWO.rename(columns={"movie": "sensor"}), sensor=True).warnings


def test_smaps_file_numbers_are_treated_as_channels(read):
    rows = TWO.rename(columns={"movie": "filenumber"}).assign(channel=0)
    table = read(rows, optional_columns=["channel"])
    assert (table.recording.channels, table.warnings) == (("1", "2"), [])
    assert "--only filenumber=NAME" in read(rows).warnings[0]


def test_unused_columns_with_few_values_follow_the_detections_as_groups(read):
    rows = ONE.assign(side=np.where(ONE["x"] < 500, "left", "right"), same=1.0)
    recording = read(rows.sample(frac=1, random_state=0)).recording
    assert list(recording.groups) == ["side"]
    upper = recording.select(recording.points[:, 1] > 500)
    assert ((upper.groups["side"] == "left") == (upper.points[:, 0] < 500)).all()


def test_a_table_with_x_alone_has_one_coordinate(read):
    peaks = ONE.drop(columns="y")
    assert read(peaks).recording.axes == ("x",)
    assert read(ONE, columns={"y": "none"}).fingerprint == read(peaks).fingerprint
    unnamed = peaks[["frame", "x"]].to_numpy()
    assert scpf.read_table(unnamed, columns={"y": "none"}).fingerprint == read(peaks).fingerprint
    with pytest.raises(scpf.InputError, match="no column for y"):
        read(peaks, axes=("x", "y"))


@pytest.mark.parametrize("name", ["Centre Y", "centroidY", "y_corrected", "row"])
def test_a_y_under_an_unknown_name_is_not_taken_for_one_coordinate(name):
    with pytest.raises(scpf.InputError, match="--column y=NAME, or do without it"):
        scpf.read_table(ONE.rename(columns={"y": name}))


def test_frames_that_count_in_steps_have_no_empty_scans_between_them():
    rows = ONE.assign(frame=6 * ONE["frame"])
    table = scpf.read_table(rows)
    assert (len(table.recording), "steps of 6" in table.describe()) == (30, True)
    assert len(scpf.read_scans(rows, options=scpf.ReadOptions(as_written=True))) == 175
