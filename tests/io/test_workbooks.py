"""Workbooks as people lay them out."""

import zipfile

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


def test_a_far_remark_in_an_ods_file_is_skipped_as_one_below_the_table(tmp_path):
    def row(cells, before=""):
        kind = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
        return f"<table:table-row>{before}{''.join(map(kind.format, cells))}</table:table-row>"

    body = "".join(map(row, ROWS))
    body += '<table:table-row table:number-rows-repeated="1048000"><table:table-cell/>'
    body += "</table:table-row>"
    body += row(["oops"], '<table:table-cell table:number-columns-repeated="16000"/>')
    with zipfile.ZipFile(tmp_path / "in.ods", "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        file.writestr("content.xml", f'<table:table table:name="S">{body}</table:table>')
    table = scpf.read_table(tmp_path / "in.ods")
    assert (table.recording.points.tolist(), "below the data" in table.describe()) == (POINTS, True)
