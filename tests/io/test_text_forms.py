"""One table, saved as people and programs save it, gives one result and is corrected in kind."""

import bz2
import codecs
import gzip
import os
import threading

import numpy as np
import pytest

from scpf_torch.errors import InputError
from scpf_torch.io.read import ReadOptions, read_table
from scpf_torch.io.results.corrected import write_corrected
from scpf_torch.io.tables import stream

HEADER = "frame,x,y\n"
BODY = "3,1200.5,-2.25\n3,10.5,4\n6,7.75,0.5\n"
CLEAN = HEADER + BODY
POINTS = [[10.5, 4], [1200.5, -2.25], [7.75, 0.5]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
MICRONS = "frame,x [µm],y [µm]\n" + BODY

FORMS = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": MICRONS.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": MICRONS.encode("cp1252"),
    "cp850": MICRONS.encode("cp850"),
    "shift-jis title": ("測定\n" + CLEAN).encode("shift-jis"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "decimal commas": GERMAN,
    "semicolons and points": CLEAN.replace(",", ";"),
    "grouped by points": GERMAN.replace("1200", "1.200"),
    "grouped by no-break spaces": GERMAN.replace("1200", "1\u00a0200"),
    "grouped by commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "quoted decimal commas": HEADER + '3,"1200,5","-2,25"\n3,"10,5",4\n6,"7,75","0,5"\n',
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "pipes": CLEAN.replace(",", "|"),
    "aligned": "frame  x [nm]  y [nm]\n  3 1200.5 -2.25\n  3   10.5  4\n  6\t7.75  0.5 \n",
    "single spaces and units": "frame x [nm] y [nm]\n" + BODY.replace(",", " "),
    "padded": CLEAN.replace(",", " , "),
    "CR LF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "CR CR LF": CLEAN.replace("\n", "\r\r\n"),
    "no last newline": CLEAN.rstrip(),
    "DOS end mark": CLEAN + "\x1a",
    "case and spaces": " Frame , X ,Position Y\n" + BODY,
    "units": "frame,X (nm),y_nm\n" + BODY,
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.split()),
    "header in one cell": '"frame,""x [nm]"",""y [nm]"""\n' + BODY,
    "header in one cell of two": '"frame,x,y",\n' + BODY.replace("\n", ",\n"),
    "line break in header": 'frame,"x\n[nm]","y\n[nm]"\n' + BODY,
    "titles": 'sep=,\nBeads, 5" dish\nExposure,100,200\n\n' + CLEAN,
    "comments": "# x, y in nm\n" + CLEAN.replace("6,", "# 5,1,1\n6,"),
    "commented header": "# run 2\n# frame x y\n" + BODY.replace(",", " "),
    "several header rows": HEADER + "Frame,Across,Down\n,(nm),(nm)\n" + BODY,
    "header repeated": CLEAN.replace("6,", HEADER + "6,"),
    "trailer": CLEAN + "\nTotal,1218.75,2.25\nExported by the camera, 3 rows\n",
    "whitespace trailer": CLEAN.replace(",", " ") + "3 rows\n",
    "empty rows": "\n" + CLEAN.replace("6,", '\n,,\n  \n"",,\n6,') + ",,\n\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter on rows": HEADER + BODY.replace("\n", ",\n"),
    "pandas index": ",frame,x,y\n0,3,1200.5,-2.25\n1,3,10.5,4\n2,6,7.75,0.5\n",
    "R index": "frame x y\n1 3 1200.5 -2.25\n2 3 10.5 4\n3 6 7.75 0.5\n",
    "total under an index": "id,frame,x,y\n0,3,1200.5,-2.25\n1,3,10.5,4\n2,6,7.75,0.5\nSum,12,1,2",
    "header with another delimiter": HEADER + BODY.replace(",", ";"),
    "padded title and no header": "Run two,,\n" + BODY,
    "frames as floats": HEADER + "3.0,1.2005e+003,-2.25\n3.00,+10.5,4.\n6e0,7.75,.5\n",
    "minus sign": CLEAN.replace("-", "\u2212"),
    "full-width digits": CLEAN.replace("10.5", "\uff11\uff10\uff0e\uff15"),
    "other order": "y,frame,x\n0.5,6,7.75\n4,3,10.5\n-2.25,3,1200.5\n",
    "text cells": 'id,frame,x,y,note\n#a,3,1200.5,-2.25,"a, ""b""\nc"\nb,3,10.5,4,5"\n'
    "c,6,7.75,0.5\n",
    "constant z": "frame,x,y,z\n" + BODY.replace("\n", ",0.0\n"),
    "empty z": "frame,x,y,z\n" + BODY.replace("\n", ",\n"),
    "no header": BODY,
}


@pytest.fixture
def save(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_values_and_is_corrected_in_kind(form, save, tmp_path):
    table = read_table(save(FORMS[form]))
    assert table.recording.points.tolist() == POINTS
    assert table.recording.times.tolist() == [3, 4, 5, 6]
    assert table.recording.starts.tolist() == [0, 2, 2, 2, 3]
    assert table.fingerprint == read_table(save(CLEAN, "clean.csv")).fingerprint
    again = read_table(write_corrected(table, table.recording.points + 0.125, tmp_path / "out"))
    assert (again.recording.points - 0.125).tolist() == POINTS
    assert (again.format, again.notes, again.units) == (table.format, table.notes, table.units)


@pytest.mark.parametrize("chunk", [1000, 4097])
@pytest.mark.parametrize(
    ("ending", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-16"), ("\r", "utf-8")]
)
def test_block_edges_change_nothing(chunk, ending, encoding, save, tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "CHUNK_BYTES", chunk)
    note = "é" if ending == "\r" else f'"é,{ending}b"'

    def text(shift):
        rows = [f"{i // 3},{i + shift},{note},{-i - 1}" for i in range(2000)]
        return ending.join(["frame,x,note,y", *rows, "The end"]).encode(encoding)

    table = read_table(save(text(0)))
    assert table.recording.points.tolist() == [[i, -i - 1] for i in range(2000)]
    path = write_corrected(table, table.recording.points + np.array([0.5, 0]), tmp_path / "out")
    assert path.read_bytes() == text(0.5)


def test_a_decimal_mark_first_seen_late_is_still_found(save, monkeypatch):
    monkeypatch.setattr(stream, "CHUNK_BYTES", 1000)
    table = read_table(save("frame;x;y\n" + "1;2;3\n" * 2000 + "2;2.5;3\n"))
    assert table.recording.points[-1].tolist() == [2.5, 3]


def test_describe_accounts_for_every_line_that_is_not_data(save):
    path = save("Run 7\nframe,x [nm],y [nm]\n1,2,3\n\n# pause\n2,4,5\nTotal,6,8\n")
    assert read_table(path).describe().split("\n  ") == [
        f"{path}: comma-separated text",
        "2 detections in 2 scans, frame 1 to 2",
        "frame = column 'frame'",
        "x = column 'x [nm]' in nm",
        "y = column 'y [nm]' in nm",
        "skipped 1 line above the data, from line 1: 'Run 7'",
        "skipped 1 line of comment, from line 5: '# pause'",
        "skipped 1 line below the data, from line 7: 'Total,6,8'",
        "skipped 1 empty line",
    ]


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CLEAN + "400000,1,1\n", "between frames 6 and 400000, which is at line 5"),
        ("time,x,y\n20240131,1,2\n20240201,1,2\n", "dates such as 20240131"),
        ("time,x,y\n20240131235959,1,2\n", "dates such as 20240131"),
    ],
)
def test_what_is_read_but_may_not_be_meant_gets_a_note(content, note, save):
    assert note in read_table(save(content)).describe()


def test_an_unknown_unit_of_angle_gets_a_note(save):
    table = read_table(save("time,range,bearing [gon]\n1,2,3\n"), axes=("range", "bearing"))
    assert table.notes == ["'gon' is no known unit of angle; took it to be radians"]


def test_picassos_metadata_points_to_its_table(save):
    with pytest.raises(InputError, match=r"is metadata.*locs\.hdf5"):
        read_table(save("Width: 32\n", "locs.yaml"))


REFUSED = [
    ("", "is empty"),
    (HEADER, "no rows of data"),
    (CLEAN + "7,nan,1\n", "line 5: column 'x' holds 'nan'"),
    (CLEAN + "7,1e999,1\n", "line 5: column 'x' holds '1e999'"),
    (CLEAN + "7,,1\n", "line 5: column 'x' is empty"),
    (CLEAN + ",1,1\n", "line 5: column 'frame' is empty"),
    (CLEAN + "oops,1,1\n", "line 5: column 'frame' holds 'oops'"),
    (CLEAN + "#REF!,1,1\n", "line 5: column 'frame' holds '#REF!'"),
    (CLEAN + "#N/A,1,1\n", "line 5: column 'frame' holds '#N/A'"),
    (HEADER + "#REF!,1,1\n" + BODY, "line 2: column 'frame' holds '#REF!'"),
    (HEADER + "1,one,two\n" + BODY, "line 2: column 'x' holds 'one'"),
    (CLEAN + "7,1", "line 5: the row has 2 cells"),
    (CLEAN + "7,1,5,2,5\n", "line 5: the row has 5 cells .* --delimiter"),
    ("frame x y n\n1 2 3 4\n1 2 3 4\n2 3 4\n", "line 4: the row has 3 cells"),
    ("id frame x y\na 1 2 3\nb 1 2 3\nc 2", "line 4: the row has 2 cells"),
    ("id,frame,x,y\na,1,2,3\nb,1,2,3\nc,2", "line 4: the row has 2 cells"),
    ("id,frame,x,y\na,1,2,3\nb,nan,nan,nan\n", "line 3: column 'frame' holds 'nan'"),
    ("id,frame,x,y\nb,NA,NA,NA\na,1,2,3\n", "line 2: column 'frame' holds 'NA'"),
    (HEADER + "1,2,5,3\n2,2,5,3\n", "line 2: the row has 4 cells"),
    ("1 2 3 4 5 6 7\n2 2 3 4 5 6 7\n", "7 columns and no header"),
    ("id/frame/x/y/a/b/c\n1,1,2,3,4,5,6\n", "7 columns and no header"),
    (CLEAN + "second run\n7,1,1\n", "line 5: 'second run' is not a row of data"),
    (CLEAN + "frame,y,x\n7,1,1\n", "line 5: 'frame,y,x' is not a row of data"),
    ("1,2,3\n" + CLEAN, "line 1: a row of data stands above the header"),
    (CLEAN + "7.5,1,1\n", "line 5: frame 7.5 is not a whole number.*--column time="),
    (CLEAN + "1000000000000,1,1\n", "line 5: with frame 1000000000000.*stray"),
    (CLEAN + "-1e300,1,1\n", "line 5: with frame -1e\\+300"),
    ("frame\tx\ty\n1\t1,234\t5\n", "line 2: the mark in '1,234'.*--decimal"),
    ("frame;x;y\n1;1,234;5.678\n", "line 2: the mark in '1,234'.*--decimal"),
    ("frame;x;y\n1;5;1.234\n", "line 2: the mark in '1.234'.*--decimal"),
    (GERMAN + "7;1.5;1\n", "line 5: column 'x' holds '1.5'.*--decimal"),
    ("frame~x~y\n1~2~3\n", "line 2 .* --delimiter"),
    ("frame,u,v\n1,2,3\n", "no column for x; its columns are 'frame', 'u', 'v'.*--column x=NAME"),
    ("frame,x,y,x\n1,2,3,4\n", "columns 2 and 4 could each be x.*--column x=2"),
    ("1,2,3,4\n2,3,4,5\n", "4 columns and no header.*--column frame=1"),
    ("5.5,2,1\n3.5,3,1\n", "line 2: there is no header"),
    ("frame,x,y,z\n1,2,3,4\n1,2,3,\n", "line 3: .*--column z=none"),
    ("frame,x,y,uncertainty\n1,2,3,4\n1,2,3,-1\n", "line 3: .*--column uncertainty=none"),
    ("frame,x [px],y [px],z [nm]\n1,2,3,4\n1,2,3,5\n", "--pixel-size.*--column z=none"),
    (CLEAN.encode("utf-16")[:-1], "cut short .*--encoding"),
    (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cannot read"),
    (b"PK\x03\x04....", "workbook"),
    (bz2.compress(CLEAN.encode()), "unpack it"),
    (b"PAR1....", "damaged"),
    (b"\x89HDF\r\n\x1a\n...", "damaged"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[case[1] for case in REFUSED])
def test_a_damaged_or_ambiguous_file_gets_its_line_and_its_fix(content, message, save):
    with pytest.raises(InputError, match=message):
        read_table(save(content))


@pytest.mark.parametrize(
    ("content", "options", "x"),
    [
        ("frame;x;y\n1;1,234;5\n", None, 1.234),
        ("frame x y\n1 1,234 5\n", ReadOptions(decimal="comma"), 1.234),
        ("frame;x;y\n1;1,234;5\n", ReadOptions(decimal="point"), 1234),
        ("frame;x;y\n1;1.234;5\n", ReadOptions(decimal=","), 1234),
        ("frame x y mass\n1 1,234 5 0,5\n", None, 1.234),
        ("frame~x~y\n1~2~3\n", ReadOptions(delimiter="~"), 2),
        ("frame,x,y\n1,2,3\n".encode("cp037"), ReadOptions(encoding="cp037"), 2),
    ],
)
def test_an_option_or_another_column_settles_what_is_ambiguous(content, options, x, save):
    assert read_table(save(content), options=options).recording.points[0, 0] == x


@pytest.mark.parametrize("name", ["encoding", "delimiter", "decimal", "date_order"])
def test_a_wrong_option_is_refused_under_the_name_of_its_flag(name):
    with pytest.raises(InputError, match="--" + name.replace("_", "-")):
        ReadOptions(**{name: "nonsense"})


def test_a_sensor_name_in_a_code_page_needs_the_encoding(save):
    path = save("time,sensor,x,y\n1,A,2,3\n1,Süd,2,3\n".encode("cp1252"))
    with pytest.raises(InputError, match=r"line 3: .*--encoding"):
        read_table(path, sensor=True)
    table = read_table(path, sensor=True, options=ReadOptions(encoding="cp1252"))
    assert table.recording.sensors == ("A", "Süd")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_can_be_read_and_corrected(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=(CLEAN,), daemon=True).start()
    table = read_table(pipe)
    assert write_corrected(table, table.recording.points, tmp_path).read_text() == CLEAN
