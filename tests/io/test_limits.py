"""Small files that would take a huge amount of memory, and disks that behave otherwise."""

import gzip
import io
import json
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.io import savemat

import scpf_torch as scpf
from scpf_torch import limits
from scpf_torch.io import sizes
from scpf_torch.io.results import folder
from scpf_torch.io.toml import read_toml

ROWS = 800_000
FIELDS = [("frame", "u4"), ("x", "f4"), ("y", "f4")]


def picasso(path, rows=ROWS):
    with h5py.File(path, "w") as file:
        file.create_dataset("locs", (rows,), FIELDS, chunks=True)


def hdf5(*names):
    def write(path):
        with h5py.File(path, "w") as file:
            for name in names:
                file.create_dataset(name, (ROWS, 3), "f4", chunks=True)

    return write


def archive(name):
    def write(path):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
            file.writestr(name, bytes(8 * ROWS))

    return write


def smlm_that_repeats_a_member(path):
    layout = {"mode": "binary", "headers": ["x"], "dtype": ["float64"], "shape": [1]}
    entry = {"type": "table", "format": "f", "name": "a", "rows": 10_000}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr(
            "manifest.json", json.dumps({"formats": {"f": layout}, "files": [entry] * 99})
        )
        file.writestr("a", bytes(80_000))


def old_matlab(path):
    with path.open("wb") as file:
        savemat(file, {"saveloc": {"loc": {"frame": np.zeros(ROWS)}}}, do_compression=True)


BOMBS = {
    "picasso": picasso,
    "smap": hdf5("saveloc/loc/frame"),
    "decode": hdf5("data/xyz", "data/frame_ix"),
    "smap before 7.3": old_matlab,
    "smlm": archive("manifest.json"),
    "smlm that repeats a member": smlm_that_repeats_a_member,
    "workbook": archive("xl/workbook.xml"),
    "parquet": lambda path: pq.write_table(pa.table({"x": np.zeros(ROWS)}), path),
    "gzip": lambda path: path.write_bytes(gzip.compress(b"frame,x,y\n" + b"1,1,1\n" * ROWS)),
}


@pytest.mark.parametrize("name", BOMBS)
def test_a_file_that_unpacks_to_far_more_than_its_size_is_refused(name, tmp_path, monkeypatch):
    monkeypatch.setattr(sizes, "_ALWAYS_ACCEPTED", 1 << 20)  # which keeps these files small
    BOMBS[name](tmp_path / "bomb")
    with pytest.raises(scpf.InputError, match=r"bomb has .*limits\.MAX_EXPANSION"):
        scpf.read_table(tmp_path / "bomb")


def test_rows_beyond_the_limit_are_refused_whether_declared_or_counted(tmp_path, monkeypatch):
    picasso(tmp_path / "locs.hdf5", 200_000_000)
    with pytest.raises(scpf.InputError, match=r"locs\.hdf5 has at least 200,000,000 rows"):
        scpf.read_table(tmp_path / "locs.hdf5")
    monkeypatch.setattr(limits, "MAX_ROWS", 2)
    (tmp_path / "in.csv").write_text("frame,x,y\n" + "1,2,3\n" * 3)
    with pytest.raises(scpf.InputError, match=r"in\.csv has at least 3 rows"):
        scpf.read_table(tmp_path / "in.csv")


def test_an_array_that_declares_more_than_it_holds_is_refused(tmp_path):
    header = io.BytesIO()
    declared = {"descr": "<f8", "fortran_order": False, "shape": (10**11, 3)}
    np.lib.format.write_array_header_1_0(header, declared)
    (tmp_path / "in.npy").write_bytes(header.getvalue())
    with pytest.raises(scpf.InputError, match=r"in\.npy is damaged"):
        scpf.read_table(tmp_path / "in.npy")
    with zipfile.ZipFile(tmp_path / "result.npz", "w") as file:
        file.writestr("about.npy", header.getvalue())
    summary = {"program": "scpf-torch", "format_version": 1, "files": ["result.npz"]}
    summary |= {"settings": {}, "scans": 1, "steps": 1, "warnings": []}
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    with pytest.raises(scpf.InputError, match=r"result\.npz has .* bytes but would take"):
        scpf.read_result(tmp_path)


@pytest.mark.parametrize(("above", "line"), [("", 1), ("frame,x,y\n", 2)])
def test_a_line_that_does_not_end_is_named(above, line, tmp_path):
    (tmp_path / "in.csv").write_text(above + "1,2,3," * 100_000)
    with pytest.raises(scpf.InputError, match=f"line {line}: the line does not end"):
        scpf.read_table(tmp_path / "in.csv")


@pytest.mark.parametrize("text", ["a = " + "[" * 2000 + "]" * 2000, "a" + ".a" * 200 + " = 1"])
def test_deep_toml_is_refused_by_name(text, tmp_path):
    (tmp_path / "deep.toml").write_text(text)
    with pytest.raises(scpf.InputError, match=r"deep\.toml nests"):
        read_toml(tmp_path / "deep.toml")


def test_an_input_is_protected_under_any_of_its_names(tmp_path):
    (tmp_path / "Corrected.txt").write_text("frame,x,y\n1,2,3\n")
    if not (tmp_path / "corrected.txt").exists():  # the disk tells the cases apart
        (tmp_path / "corrected.txt").hardlink_to(tmp_path / "Corrected.txt")
    with pytest.raises(scpf.InputError, match="is an input of this run"):
        folder.protect(tmp_path, ["corrected.txt"], [tmp_path / "Corrected.txt"])
    table = scpf.read_table(tmp_path / "Corrected.txt")
    with pytest.raises(scpf.InputError, match="the input itself"):
        scpf.write_corrected(table, table.recording.points, tmp_path)


@pytest.mark.parametrize("held", ["a.csv", "b.csv", "stale.csv", "summary.json"])
def test_a_result_file_that_is_held_open_leaves_the_folder_as_it_was(held, tmp_path, monkeypatch):
    before = dict.fromkeys(["a.csv", "b.csv", "stale.csv", "summary.json"], "old")
    for name, text in before.items():
        (tmp_path / name).write_text(text)
    replace = Path.replace

    def as_on_windows(source, target):
        if tmp_path / held in (source, target):
            raise PermissionError(13, "The process cannot access the file")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    refusal = pytest.raises(scpf.InputError, match=f"{held}: .* close it")
    with refusal, folder.staged(tmp_path, list(before)) as stage:
        for name in ("a.csv", "b.csv", "new.csv", "summary.json"):
            (stage / name).write_text("new")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == before
