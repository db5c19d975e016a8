"""A new format is one class and one line in the table of formats."""

import ast
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import scpf_torch as scpf
from scpf_torch.extend import ColumnSheet, Format, register_format
from scpf_torch.io.formats import registry


class SpotsSheet(ColumnSheet):
    """Five bytes that name the format, and then rows of three doubles."""

    suffix = ".spots"

    def __init__(self, file):
        rows = np.frombuffer(file.path.read_bytes(), offset=5).reshape(-1, 3)
        columns = dict(zip(["frame", "x", "y"], rows.T, strict=True))
        super().__init__(file.path, "spots", columns, file.options)

    def write(self, changes, path):
        path.write_bytes(b"SPOTS" + np.column_stack([*self.changed(changes).values()]).tobytes())


@pytest.fixture(autouse=True)
def built_in_formats_afterwards():
    before = list(registry.FORMATS)
    yield
    registry.FORMATS[:] = before


def test_a_class_and_a_line_read_a_format_and_write_its_corrected_copy(tmp_path):
    register_format(Format("spots", SpotsSheet, magic=b"SPOTS", units={"x": "um", "y": "um"}))
    (tmp_path / "in").write_bytes(b"SPOTS" + np.array([[2.0, 5, 6], [1, 3, 4]]).tobytes())
    table = scpf.read_table(tmp_path / "in")
    assert (table.recording.points.tolist(), table.units) == ([[3, 4], [5, 6]], ("um", "um"))
    path = scpf.write_corrected(table, table.recording.points + 0.5, tmp_path)
    assert path.name == "corrected.spots"
    assert path.read_bytes() == b"SPOTS" + np.array([[2, 5.5, 6.5], [1, 3.5, 4.5]]).tobytes()


def test_a_line_alone_teaches_the_names_and_units_of_a_programs_table():
    names = {"frame": "tick", "x": "u", "y": "v"}
    register_format(Format("Mine", header="tick u v", columns=names, units={"u": "mm", "v": "cm"}))
    table = scpf.read_table(pd.DataFrame({"tick": [1], "u": [2.0], "v": [3.0]}))
    assert (table.format, table.recording.points.tolist()) == ("Mine, pandas frame", [[2, 30]])


def test_only_the_table_names_the_readers_of_the_built_in_formats():
    modules = {each.reader.partition(":")[0] for each in registry.FORMATS if each.reader}
    for path in Path(scpf.__file__).parent.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        if "io.formats" in text:
            nodes = ast.walk(ast.parse(text))
            assert not modules & {x.module for x in nodes if isinstance(x, ast.ImportFrom)}, path
