"""Seeded property tests: any file gives a result or a message, and no row is lost."""

import csv
import io
import os

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scpf_torch.errors import InputError
from scpf_torch.io.read import read_table
from scpf_torch.io.results.corrected import write_corrected

EXAMPLES = int(os.environ.get("SCPF_EXAMPLES", 150))
seeded = settings(max_examples=EXAMPLES, derandomize=True, deadline=None, database=None)

TEXTS = [
    b"frame,x [nm],y [nm],z [um],uncertainty,sensor\n1,2.5,3,4,1,a\n2,4,5.5,6,2,b\n4,1,1,1,1,a\n",
    b'Title\r\ntime;sensor;x;y\r\n13.01.2024 10:00;"a;b";1,5;2\r\n14.01.2024 10:00;b;3;4,5\r\nEnd',
    b"date,time,sensor,x,y\n2024-01-01,10:00:00,a,1,2\n2024-01-02,10:00:01.5,b,3,4\n",
    b"# time sensor x y\n0.5 1 2 3\n0.75 2 4 5\n",
    b"1,-1,8,15,4,10,0.9,-1,-1,-1\n2,-1,27,30,6,20,0.8,-1,-1,-1\n",
    "frame\tx\ty\n1\t2\t3\n2\t3\t4\n".encode("utf-16"),
]
PIECES = [
    *(bytes([byte]) for byte in b',;\t \n\r"#.-e:/0[(\0\xff\xa0'),
    *b"nan inf 1e308 99999999999999999999 x frame time 2024-13-45 Jan Z total \xef\xbb\xbf".split(),
    b"",
]
CELLS = st.one_of(
    st.integers(-3, 9),
    st.floats(-9, 9),
    st.sampled_from([None, np.nan, np.inf, 1e308, 10**30, True, "", "1,5", "2024-01-02", b"\xff"]),
    st.text(max_size=4),
    st.datetimes(),
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


def result_or_message(source, folder, **arguments):
    try:
        table = read_table(source, **arguments)
        assert len(table.fingerprint) == 64 and table.describe()
        assert np.isfinite(table.recording.points).all()
        assert sorted(table.recording.rows) == list(range(len(table.recording.points)))
        assert table.recording[0].time <= table.recording[-1].time
        write_corrected(table, table.recording.points, folder / "out")
    except InputError as error:
        assert str(error).strip()


@st.composite
def damaged(draw, originals):
    content = draw(st.sampled_from(originals))
    for _ in range(draw(st.integers(1, 4))):
        at, piece = draw(st.integers(0, len(content))), draw(st.sampled_from(PIECES))
        content = content[:at] + piece + content[at + draw(st.sampled_from([0, 1, 1, 3, 999])) :]
    return content


@seeded
@given(content=damaged(TEXTS) | st.binary(max_size=60), sensor=st.booleans())
def test_damaged_text_gives_a_result_or_a_message(content, sensor, folder):
    (folder / "in.csv").write_bytes(content)
    result_or_message(folder / "in.csv", folder, sensor=sensor)


def binary_files():
    frame = pd.DataFrame({"frame": [1, 2], "x": [1.5, 2.5], "y": [3.5, 4.5]})
    array, hdf = io.BytesIO(), io.BytesIO()
    np.save(array, frame.to_numpy())
    with h5py.File(hdf, "w") as file:
        file["locs"] = frame.to_records(index=False)
    return [frame.to_parquet(), array.getvalue(), hdf.getvalue()]


@pytest.mark.filterwarnings("ignore")
@seeded
@given(content=damaged(binary_files()))
def test_a_damaged_binary_file_gives_a_result_or_a_message(content, folder):
    (folder / "in.bin").write_bytes(content)
    result_or_message(folder / "in.bin", folder)


@seeded
@given(
    rows=st.lists(st.tuples(CELLS, CELLS, CELLS), max_size=3),
    names=st.permutations(["x", "z", "sensor", "uncertainty", "time", "frame"]),
    sensor=st.booleans(),
)
def test_any_cells_in_a_frame_give_a_result_or_a_message(rows, names, sensor, folder):
    frame = pd.DataFrame(rows, columns=names[:3])
    missing = {name: 1 for name in ("time", "x", "y", "sensor") if name not in frame}
    result_or_message(frame.assign(**missing), folder, sensor=sensor)


NUMBERS = st.floats(-1e12, 1e12)
NOTES = st.text(st.sampled_from('ab1 ,;\t"\n#µ'), max_size=6)


@seeded
@given(
    rows=st.lists(st.tuples(st.integers(-5, 5), NUMBERS, NOTES, NUMBERS), min_size=1, max_size=6),
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    ending=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_what_the_csv_module_writes_is_read_and_corrected_exactly(
    rows, delimiter, decimal, ending, quoting, encoding, folder
):
    rows = [(0, 0.5, "", 0.5), *rows]
    with (folder / "in.csv").open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator=ending, quoting=quoting)
        writer.writerow(["frame", "x", "note", "y"])
        for frame, x, note, y in rows:
            writer.writerow(
                [frame, repr(x).replace(".", decimal), note, repr(y).replace(".", decimal)]
            )
    table = read_table(folder / "in.csv")
    scans = table.recording
    found = np.column_stack([scans.times[scans.scan_of_point], scans.points]).tolist()
    assert found == sorted([frame, x, y] for frame, x, _, y in rows)
    path = write_corrected(table, scans.points + 0.5, folder / "out")
    with path.open(encoding=encoding, newline="") as file:
        written = list(csv.reader(file, delimiter=delimiter))[1:]
    assert [
        (int(frame), float(x.replace(decimal, ".")), note, float(y.replace(decimal, ".")))
        for frame, x, note, y in written
    ] == [(frame, x + 0.5, note, y + 0.5) for frame, x, note, y in rows]
