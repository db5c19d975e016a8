"""A corrected copy keeps every row and column, and is written whole or not at all."""

import errno
import os

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

from scpf_torch.errors import InputError
from scpf_torch.io.read import read_table
from scpf_torch.io.results.corrected import corrected_copy, write_corrected
from scpf_torch.io.tables.cells import split

FRAME = pd.DataFrame(
    {"y": [6, 4], "x": np.float32([5, 3]), "frame": [2, 0], "note": ["007", "a"]}, index=[8, 9]
)
POINTS = np.array([[3.5, 4.5], [5.25, 6.25]])
MOVED = FRAME.assign(y=[6.25, 4.5], x=np.float32([5.25, 3.5]))


@pytest.fixture
def table(tmp_path):
    (tmp_path / "in.csv").write_bytes(b'Title\r\ny,id,x,frame\r\n "6" ,007,5,2.0\r\n\r\n4,A1,3,0')
    return read_table(tmp_path / "in.csv")


def test_text_keeps_every_other_byte(table, tmp_path):
    written = write_corrected(table, torch.from_numpy(POINTS), tmp_path).read_bytes()
    assert written == b'Title\r\ny,id,x,frame\r\n "6.25" ,007,5.25,2.0\r\n\r\n4.5,A1,3.5,0'


def test_text_keeps_every_digit_of_the_new_values(table, tmp_path):
    points = np.array([[1 / 3, -1e-30], [2e22 / 7, np.pi]])
    assert (read_table(write_corrected(table, points, tmp_path)).recording.points == points).all()


def test_degrees_are_written_back_as_degrees(tmp_path):
    frame = pd.DataFrame({"time": [1], "range": [2], "bearing [deg]": [90]})
    table = read_table(frame, axes=("range", "bearing"))
    assert corrected_copy(table, np.array([[2, np.pi]]))["bearing [deg]"][0] == pytest.approx(180)


def test_parquet_keeps_its_types_and_its_index(tmp_path):
    FRAME.to_parquet(tmp_path / "in.parquet")
    path = write_corrected(read_table(tmp_path / "in.parquet"), POINTS, tmp_path)
    pd.testing.assert_frame_equal(pd.read_parquet(path), MOVED)


def test_a_frame_comes_back_as_a_copy_or_as_csv(tmp_path):
    table = read_table(FRAME)
    pd.testing.assert_frame_equal(corrected_copy(table, POINTS), MOVED)
    lines = write_corrected(table, POINTS, tmp_path).read_text().split()
    assert lines == [",y,x,frame,note", "8,6.25,5.25,2,007", "9,4.5,3.5,0,a"]
    assert FRAME["y"].tolist() == [6, 4]


def test_an_array_of_integers_comes_back_with_its_fractions(tmp_path):
    path = write_corrected(read_table(np.array([[2, 5, 6], [0, 3, 4]])), POINTS, tmp_path)
    assert np.load(path).tolist() == [[2, 5.25, 6.25], [0, 3.5, 4.5]]


@pytest.mark.parametrize(("points", "message"), [(POINTS[:1], "shape"), (POINTS * np.nan, "NaN")])
def test_wrong_points_are_refused(points, message, table, tmp_path):
    with pytest.raises(InputError, match=message):
        write_corrected(table, points, tmp_path)


def test_the_input_is_never_overwritten(table, tmp_path):
    again = read_table(write_corrected(table, POINTS, tmp_path))
    with pytest.raises(InputError, match="the input itself"):
        write_corrected(again, POINTS, tmp_path)


def test_cells_that_are_out_of_order_never_reach_arrow():
    cells = pa.array([b"9"])
    with pytest.raises(pa.ArrowInvalid, match="non-monotonic"):
        split(b"1,2\n", ",").replaced(np.array([0]), {1: cells, 2: cells})


@pytest.mark.parametrize("text", ["", "frame,x,y\n", "a\nb\n1,2\n\n3\n", 'a\nb\n"\n\n\n",1\n2\n'])
def test_an_input_that_changed_since_it_was_read_is_refused(text, table, tmp_path):
    (tmp_path / "in.csv").write_text(text)
    with pytest.raises(InputError, match="has changed"):
        write_corrected(table, POINTS, tmp_path / "out")
    assert not list((tmp_path / "out").iterdir())


def test_a_full_disk_leaves_the_earlier_file_whole(table, tmp_path, monkeypatch):
    path = write_corrected(table, POINTS, tmp_path / "out")
    before = path.read_bytes()

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        write_corrected(table, POINTS + 1, tmp_path / "out")
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], before)
