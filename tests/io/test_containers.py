"""Workbooks, JSON and microscopes' own formats: read, corrected and labelled."""

import json
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

import scpf_torch as scpf
from scpf_torch.io.results.corrected import write_labelled

FRAME = pd.DataFrame({"frame": [2, 1, 1], "x": [500.0, 100.0, 300.0], "y": [64.0, 16.0, 32.0]})
POINTS = [[100, 16], [300, 32], [500, 64]]
ASSOCIATIONS = pd.DataFrame({"detection": [0, 2], "label": [7, 8], "probability": [0.5, 0.25]})
LABELS, CHANCES = [8, 7, -1], [0.25, 0.5, 0]


def workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["Notes", "about the sample"])
    sheet = book.create_sheet("spots")
    for row in (["A title"], [], list(FRAME), *FRAME.to_numpy().tolist(), ["Total", 900, 112]):
        sheet.append([None, *row])
    book.save(path)


def smap(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, column in zip(("frame", "xnm", "ynm"), FRAME, strict=True):
            file[f"saveloc/loc/{name}"] = FRAME[column].to_numpy(np.float32)[None]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def old_smap(path):
    columns = {"frame": FRAME["frame"], "xnm": FRAME["x"], "ynm": FRAME["y"]}
    with path.open("wb") as file:
        savemat(file, {"saveloc": {"loc": {name: x.to_numpy() for name, x in columns.items()}}})


def decode(path):
    with h5py.File(path, "w") as file:
        file["data/xyz"] = np.c_[FRAME["x"] / 100, FRAME["y"] / 128, np.zeros(3)].astype("f4")
        file["data/frame_ix"], file["data/xyz_sig"] = FRAME["frame"], h5py.Empty("f4")
        file.create_group("meta").attrs.update(xy_unit="px", px_size=[100.0, 128.0])


def smlm(path):
    layout = {"mode": "binary", "headers": list(FRAME), "dtype": ["uint8", "uint16", "float32"]}
    entry = {"type": "table", "format": "f", "channel": "red"}
    files = [
        entry | {"name": "a", "rows": 1, "offset": {"x": 50}},
        entry | {"name": "b", "rows": "2"},
    ]
    rows = np.array([(2, 450, 64), (1, 100, 16), (1, 300, 32)], "u1,<u2,<f4")
    with zipfile.ZipFile(path, "w") as archive:
        manifest = {"formats": {"f": layout | {"shape": [1, "1", 1]}}, "files": files}
        archive.writestr("manifest.json", json.dumps(manifest))
        archive.writestr("a", rows[:1].tobytes())
        archive.writestr("b", rows[1:].tobytes())


def tracks(path):
    names = ("Position-0-0", "Position-1-0", "ImageNumber-0-0")
    fields = "".join(f'<field identifier="{name}" unit="nanometer" />' for name in names)
    path.write_text(
        f"# <localizations>{fields}<localizations>{fields}</localizations></localizations>\n"
        "300 40 2 2 500 64 2 100 16 1\n300 32 1 1 300 32 1\n"
    )


def records(path):
    with path.open("wb") as file:
        np.save(file, FRAME.to_records(index=False))


def text(content):
    return lambda path: path.write_bytes(content)


WRITERS = {
    "workbook": workbook,
    "json lines": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "json list": lambda path: FRAME.to_json(path, orient="records", indent=2),
    "smap": smap,
    "smap before 7.3": old_smap,
    "decode": decode,
    "smlm": smlm,
    "rapidstorm tracks": tracks,
    "parquet": FRAME.to_parquet,
    "records": records,
    "short rows": text(b"frame;x;y;note\r\n2;500,0;64\r\n1;100;16;a\r\n\r\n1;300;32;"),
    "joined": text(b"frame,x,y\n2,500,64\nframe,x,y\n1,100,16\n1,300,32\n"),
    "blanks": text(b"# frame  x [nm]  y [nm]\n 2  500  64 \n 1  100  16\n 1  300  32\n"),
    "header quoted whole": text(b'"frame,x,y"\n2,500,64\n1,100,16\n1,300,32\n'),
}


@pytest.fixture
def table(request, tmp_path):
    WRITERS[request.param](tmp_path / "input")
    return scpf.read_table(tmp_path / "input")


@pytest.mark.parametrize("table", WRITERS, indirect=True)
def test_a_format_is_told_by_its_content_and_its_corrected_copy_reads_back(table, tmp_path):
    assert (table.recording.points.tolist(), table.recording.times.tolist()) == (POINTS, [1, 2])
    moved = table.recording.points + np.array([0.25, -0.5])
    again = scpf.read_table(scpf.write_corrected(table, moved, tmp_path))
    np.testing.assert_allclose(again.recording.points, moved, rtol=1e-6)
    assert (again.units, again.recording.rows.tolist()) == (table.units, [1, 2, 0])


@pytest.mark.parametrize("table", WRITERS, indirect=True)
def test_a_labelled_copy_has_each_rows_label_and_probability(table, tmp_path):
    path, names = write_labelled(table, ASSOCIATIONS, tmp_path), ["label", "label_probability"]
    assert scpf.read_table(path).fingerprint == table.fingerprint
    found = h5py.File(path)["scpf"] if path.suffix == ".h5" else scpf.read_columns(path, names)
    assert [list(found[name]) for name in names] == [LABELS, CHANCES]


def test_labels_never_replace_a_column_and_go_where_motchallenge_has_them(tmp_path):
    own = write_labelled(scpf.read_table(FRAME.assign(Label="a")), ASSOCIATIONS, tmp_path)
    assert pd.read_csv(own)[["Label", "scpf_label"]].to_numpy().tolist()[0] == ["a", 8]
    (tmp_path / "det.txt").write_text("1,-1,10,20,4,6,0.9,-1,-1,-1\n")
    path = write_labelled(scpf.read_table(tmp_path / "det.txt"), ASSOCIATIONS[:1], tmp_path)
    assert path.read_text() == "1,7,10,20,4,6,0.5,-1,-1,-1\n"


@pytest.mark.parametrize("table", ["rapidstorm tracks"], indirect=True)
def test_a_tracks_own_position_moves_with_its_localisations(table, tmp_path):
    moved = table.recording.points + np.array([[1, 0], [0, 0], [3, 0]])
    lines = scpf.write_corrected(table, moved, tmp_path).read_text().splitlines()
    assert lines[1:] == ["302 40 2 2 503 64 2 101 16 1", "300 32 1 1 300 32 1"]


def test_of_two_sheets_with_tables_one_must_be_named(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        FRAME.to_excel(book, sheet_name="one")
        FRAME.assign(y=["1", "oops", "2"]).to_excel(book, sheet_name="two")
    with pytest.raises(scpf.InputError, match="'one', 'two'; choose one with --sheet"):
        scpf.read_table(tmp_path / "book.xlsx")
    with pytest.raises(scpf.InputError, match=r" 3: column 'y' holds 'oops'"):
        scpf.read_table(tmp_path / "book.xlsx", options=scpf.ReadOptions(worksheet="two"))


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ('{"frame": 2, "x": 1', "line 3: this is not valid JSON"),
        ('{"frame": 2, "x": 1}', "line 3: column 'y'"),
        ('{"frame": 2, "x": true, "y": 1}', "line 3: column 'x'"),
        ('{"frame": 2, "x": [1, 2], "y": [1, 2]}', "line 3: 'x' holds several values"),
        ("[1, 2]", "line 3: it is not an object"),
    ],
)
def test_a_bad_line_of_json_is_named(last, message, tmp_path):
    (tmp_path / "in.jsonl").write_text(f'{{"frame": 1, "x": 1, "y": 2}}\n\n{last}')
    with pytest.raises(scpf.InputError, match=message):
        scpf.read_table(tmp_path / "in.jsonl")


@pytest.mark.parametrize(
    "name", ["workbook", "smap", "smap before 7.3", "decode", "smlm", "rapidstorm tracks"]
)
def test_a_file_that_is_cut_short_gets_a_message(name, tmp_path):
    WRITERS[name](path := tmp_path / "input")
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(scpf.InputError):
        scpf.read_table(path)


def test_a_corrected_number_has_no_exponent(tmp_path):
    FRAME.to_csv(tmp_path / "in.csv", index=False)
    for table in map(scpf.read_table, (tmp_path / "in.csv", FRAME)):
        written = scpf.write_corrected(table, np.full((3, 2), -7.1e-7), tmp_path).read_text()
        assert written.splitlines()[1] == "2,-0.00000071,-0.00000071"
