"""A copy opens in the program that the input came from, and runs nothing in a spreadsheet."""

from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import scpf_torch as scpf
from scpf_torch.io.results.corrected import write_labelled
from scpf_torch.io.results.files import write_csv
from scpf_torch.io.results.picasso_drift import picasso_drift
from scpf_torch.io.results.saved import _read_csv

FRAME = pd.DataFrame({"frame": [3, 4, 5], "x": [1, 2, 3], "y": [4, 5, 6]})
ALL_ONE_TRACK = pd.DataFrame({"detection": [0, 1, 2], "label": 7, "probability": [0.5, 0.75, 1]})


def read(tmp_path, text, **options):
    (tmp_path / "in.csv").write_text(text)
    return scpf.read_table(tmp_path / "in.csv", options=scpf.ReadOptions(**options))


def drift_file(table):
    """Picasso's file for a drift of 0, 1, 2, ... along every axis."""
    axes, frames = list(table.recording.axes), table.recording.times
    parent = pd.DataFrame({"frame": frames} | dict.fromkeys(axes, frames - frames[0]))
    result = SimpleNamespace(time_name="frame", quantities=axes, parent=parent)
    return picasso_drift(result, table).tolist()


def test_picassos_drift_for_smap_starts_at_the_files_first_frame_and_has_its_z():
    rows = FRAME.rename(columns={"x": "xnm", "y": "ynm"}).assign(znm=0, locprecnm=9, on=[0, 1, 1])
    table = scpf.read_table(rows, options=scpf.ReadOptions(pixel_size=100, only="on=1"))
    assert drift_file(table) == [[0, 0, 0], [0, 0, 0], [0.01, 0.01, 0]]


DECODE = (
    '# DECODE EmitterSet\n# {{"version": "v0.10.2"}}\n'
    '# {{"xy_unit": "px", "px_size": [100.0, {}]}}\n'
    "x,y,z,frame_ix,x_sig,y_sig,z_sig\n1,2,300,0,0.1,0.1,20\n4,5,-600,1,0.1,0.1,20\n"
)


def test_decodes_csv_has_z_in_nanometres_and_the_pixel_size_in_its_header(tmp_path):
    table = read(tmp_path, DECODE.format(100.0))
    assert table.recording.points.tolist() == [[1, 2, 3], [4, 5, -6]]
    assert table.recording.uncertainty[0].tolist() == [0.1, 0.1, 0.2]
    assert drift_file(table) == [[0, 0, 0], [1, 1, 100]]


def test_decodes_oblong_pixels_are_made_square_and_written_back_as_they_were(tmp_path):
    table = read(tmp_path, DECODE.format(200.0))
    assert table.recording.points[0].tolist() == [1, 4, 3]
    path = scpf.write_corrected(table, table.recording.points + 1, tmp_path)
    assert path.read_text().splitlines()[4].startswith("2,2.5,400,0,")


@pytest.mark.parametrize("kind", ["Int64", "int32[pyarrow]", "string", "category", "Float32"])
def test_pandas_opens_a_corrected_parquet_file_whatever_the_coordinates_type(kind, tmp_path):
    FRAME.astype({"x": kind, "frame": "Int64"}).to_parquet(tmp_path / "in.parquet")
    table = scpf.read_table(tmp_path / "in.parquet")
    copy = pd.read_parquet(scpf.write_corrected(table, table.recording.points + 0.5, tmp_path))
    assert (copy["x"].tolist(), copy["frame"].dtype) == ([1.5, 2.5, 3.5], "Int64")


def test_a_labelled_mot_file_has_each_identity_once_in_a_frame_and_no_false_boxes(tmp_path):
    boxes = [(1, 10), (1, 20), (2, 10), (2, 20), (2, 30)]
    table = read(tmp_path, "".join(f"{t},-1,{x},5,4,6,0.9,-1,-1,-1\n" for t, x in boxes))
    lines = write_labelled(table, ALL_ONE_TRACK, tmp_path).read_text().splitlines()
    assert lines == ["1,7,20,5,4,6,0.75,-1,-1,-1", "2,7,10,5,4,6,1,-1,-1,-1"]


def test_the_fields_added_to_a_rapidstorm_file_declare_a_syntax_that_it_knows(tmp_path):
    names = ("ImageNumber-0-0", "Position-0-0", "Position-1-0")
    fields = "".join(f'<field identifier="{name}" />' for name in names)
    body = FRAME.to_csv(sep=" ", header=False, index=False)
    table = read(tmp_path, f"# <localizations>{fields}</localizations>\n{body}")
    header, first, *_ = write_labelled(table, ALL_ONE_TRACK, tmp_path).read_text().splitlines()
    assert [field.get("syntax") for field in ElementTree.fromstring(header[2:])][3:] == [
        "integer",
        "floating point with . for decimals and optional scientific e-notation",
    ]
    assert first == "3 1 4 7 0.5"


RISKY = 'frame,x,y,@note,dx\n1,-1,2,=1+1,-0.5\n2,3,4," +SUM(A1,2)",-\n3,5,6,-2+3,-inf\n'
SAFE = "frame,x,y,'@note,dx\n1,-1,2,'=1+1,-0.5\n2,3,4,\" '+SUM(A1,2)\",-\n3,5,6,'-2+3,-inf\n"


def test_formulas_in_a_text_copy_are_guarded_with_a_warning_and_numbers_are_not(tmp_path):
    table = read(tmp_path, RISKY)
    with pytest.warns(UserWarning, match="4 cells .* --keep-formulas"):
        assert scpf.write_corrected(table, table.recording.points, tmp_path).read_text() == SAFE
    with pytest.warns(UserWarning, match="4 cells"):
        assert ",'=1+1,-0.5,7," in write_labelled(table, ALL_ONE_TRACK, tmp_path).read_text()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("text", "keep"), [(RISKY, True), (SAFE, False)])
def test_a_copy_keeps_its_bytes_if_asked_to_or_if_it_is_guarded_already(text, keep, tmp_path):
    table = read(tmp_path, text, keep_formulas=keep)
    assert scpf.write_corrected(table, table.recording.points, tmp_path).read_text() == text


def test_formulas_in_a_frames_csv_copy_are_guarded(tmp_path):
    table = scpf.read_table(FRAME.assign(**{"=a": ["=1+1", "-3", None]}).set_axis(["@", "b", "c"]))
    with pytest.warns(UserWarning, match="3 cells"):
        lines = scpf.write_corrected(table, table.recording.points, tmp_path).read_text().split()
    assert lines == [",frame,x,y,'=a", "'@,3,1.0,4.0,'=1+1", "b,4,2.0,5.0,-3", "c,5,3.0,6.0,"]


def test_text_that_looks_guarded_survives_a_result_table(tmp_path):
    names = ["=x", "'=x", "''=x", "'x", "' -x"]
    write_csv(pd.DataFrame({"'=sensor": names, "n": np.arange(5)}), tmp_path / "table.csv")
    assert _read_csv(tmp_path / "table.csv", None, 5)["'=sensor"].tolist() == names
