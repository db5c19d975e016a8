"""Workbooks as people lay them out."""

import openpyxl
import pytest

import scpf_torch as scpf

ROWS = [["frame", "x", "y"], [1, 10, 20], [1, 30, 40], [2, 50, 60]]
POINTS = [[10, 20], [30, 40], [50, 60]]


@pytest.fixture
def read(tmp_path):
    def call(rows, merged=(), **cells):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for name, value in cells.items():
            book.active[name] = value
        for each in merged:
            book.active.merge_cells(each)
        book.save(tmp_path / "in.xlsx")
        return scpf.read_table(tmp_path / "in.xlsx")

    return call


def test_merged_headers_and_merged_frames_are_read_and_copied(read, tmp_path):
    header = [["Frame", "Position (nm)"], [None, "X", "Y"]]
    table = read(header + ROWS[1:], ["A1:A2", "B1:C1", "A3:A4"])
    assert (table.recording.points.tolist(), table.units) == (POINTS, ("nm", "nm"))
    assert table.recording.starts.tolist() == [0, 2, 3]
    again = scpf.read_table(scpf.write_corrected(table, table.recording.points, tmp_path))
    assert again.fingerprint == table.fingerprint


def test_a_merged_coordinate_is_parted_in_the_copy(read, tmp_path):
    table = read(ROWS, ["B2:B3"])
    assert table.recording.points[:, 0].tolist() == [10, 10, 50]
    assert scpf.read_scans(scpf.write_corrected(table, POINTS, tmp_path)).points.tolist() == POINTS


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"B3": "=B2*3"}, "cell B3 holds a formula with no stored value"),
        ({f"{column}{row}": "=1+1" for column in "BC" for row in (2, 3, 4)}, "B2 and 5 more"),
        ({"A5": "=A4", "B5": "=B4", "C5": "=C4"}, "A5 and 2 more"),
        ({"D1": "z", "D2": "=B2", "D3": "=B3", "D4": "=B4"}, "D2 and 2 more"),
    ],
    ids=["a cell", "columns", "a row", "an optional column"],
)
def test_a_formula_without_a_stored_value_is_named(cells, message, read):
    with pytest.raises(scpf.InputError, match=message):
        read(ROWS, **cells)


def test_a_total_without_a_stored_value_is_only_a_note(read):
    table = read(ROWS, A5="Total", B5="=SUM(B2:B4)")
    assert (table.recording.points.tolist(), "cell B5" in table.describe()) == (POINTS, True)


@pytest.mark.parametrize("name", ["XFD1048576", "XFD2", "B1048576"])
def test_a_stray_far_cell_is_left_out_with_a_note_and_stays_in_the_copy(name, read, tmp_path):
    table = read(ROWS, **{name: 7})
    assert (table.recording.points.tolist(), table.warnings) == (POINTS, [])
    assert f"cell {name} holds something far" in table.describe()
    copy = openpyxl.load_workbook(scpf.write_corrected(table, POINTS, tmp_path))
    assert copy.active[name].value == 7


def test_many_far_cells_are_refused_before_they_take_memory(read):
    with pytest.raises(scpf.InputError, match="spans 16,384,"):
        read(ROWS, **{f"XFD{1_000_000 + k}": 1 for k in range(20)})
