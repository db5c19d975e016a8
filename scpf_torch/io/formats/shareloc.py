"""ShareLoc's .smlm: a zip archive of binary tables, which its manifest.json describes."""

from __future__ import annotations

import copy
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scpf_torch.errors import InputError
from scpf_torch.io.formats.registry import InputFile
from scpf_torch.io.sizes import check_rows, check_unpacked, check_zip
from scpf_torch.io.tables.options import ReadOptions
from scpf_torch.io.tables.sheet import Floats
from scpf_torch.io.tables.typed import ColumnSheet, kept_where_nan

MANIFEST = "manifest.json"
# The format's specification has these in nm, unless a file says otherwise.
LENGTHS = [name for axis in "xyz" for name in (axis, f"position_{axis}", f"{axis}_precision")]


def open_smlm(file: InputFile) -> SmlmSheet | None:
    """The tables of a zip archive, if it has a manifest."""
    if not zipfile.is_zipfile(file.path):
        return None
    with zipfile.ZipFile(file.path) as archive:
        if MANIFEST not in archive.namelist():
            return None
        check_zip(file.path, archive)
        members = {name: archive.read(name) for name in archive.namelist()}
    return SmlmSheet(file.path, members, file.options)


class SmlmSheet(ColumnSheet):
    """All tables of the archive, one below the other, each with its offsets added."""

    suffix = extended_suffix = ".smlm"

    def __init__(self, path: Path, members: dict[str, bytes], options: ReadOptions) -> None:
        self._members, self._manifest = members, json.loads(members[MANIFEST])
        entries = _tables(self._manifest)
        formats = [self._manifest["formats"][entry["format"]] for entry in entries]
        if not entries or any(each["mode"] != "binary" for each in formats):
            raise InputError(f"{path} holds no binary table; unpack it, and give the table itself")
        self._tables = [
            np.frombuffer(self._members[entry["name"]], _row_type(each), int(entry["rows"]))
            for entry, each in zip(entries, formats, strict=True)
        ]
        # The manifest may list one member many times.
        check_rows(path, sum(map(len, self._tables)))
        check_unpacked(path, sum(table.nbytes for table in self._tables))
        pairs = list(zip(entries, self._tables, strict=True))
        columns = {
            name: np.concatenate([table[name] + _offset(entry, name) for entry, table in pairs])
            for name in formats[0]["headers"]
            if all(name in (x.dtype.names or ()) and x[name].ndim == 1 for x in self._tables)
        }
        if len(entries) > 1 and "channel" not in columns:
            channels = [str(entry.get("channel", entry["name"])) for entry in entries]
            columns["channel"] = np.repeat(channels, [len(table) for table in self._tables])
        super().__init__(path, "ShareLoc archive", columns, options)
        units = [
            {
                name: unit
                for name, unit in zip(x["headers"], x.get("units", ()), strict=False)
                if unit
            }
            for x in formats
        ]
        if any(each.get(name) != units[0].get(name) for each in units for name in LENGTHS):
            raise InputError(f"the tables of {path} differ in their units; save them apart")
        self.state_units(dict.fromkeys(LENGTHS, "nm") | units[0])

    def write(self, changes: Mapping[int, Floats], path: Path) -> None:
        self.extend({self.names[index]: values for index, values in changes.items()}, path)

    def extend(self, added: Mapping[str, NDArray[Any]], path: Path) -> None:
        manifest, members, start = copy.deepcopy(self._manifest), dict(self._members), 0
        for entry, old in zip(_tables(manifest), self._tables, strict=True):
            layout = manifest["formats"][entry["format"]]
            for name in added:
                _make_room(layout, name)
            table, part = np.zeros(len(old), _row_type(layout)), slice(start, start + len(old))
            for name in old.dtype.names or ():
                table[name] = old[name]
            for name, values in added.items():
                table[name] = kept_where_nan(values[part] - _offset(entry, name), table[name])
                for bound, extreme in (("min", np.min), ("max", np.max)):
                    if isinstance(entry.get(bound), dict) and len(table):
                        entry[bound][name] = float(extreme(table[name]))
            members[entry["name"]], start = table.tobytes(), part.stop
        members[MANIFEST] = json.dumps(manifest, indent=2).encode()
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in members.items():
                archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)


def _tables(manifest: Mapping[str, Any]) -> list[dict[str, Any]]:
    return [entry for entry in manifest["files"] if entry["type"] == "table"]


def _offset(entry: Mapping[str, Any], name: str) -> np.float64:
    return np.float64((entry.get("offset") or {}).get(name, 0))


def _row_type(layout: Mapping[str, Any]) -> np.dtype[Any]:
    """Little-endian and without padding. A shape of 1 is a plain number."""
    shapes = [tuple(int(n) for n in np.ravel(each) if int(n) != 1) for each in layout["shape"]]
    types = [np.dtype(name).newbyteorder("<") for name in layout["dtype"]]
    return np.dtype(list(zip(layout["headers"], types, shapes, strict=True)))


def _make_room(layout: dict[str, Any], name: str) -> None:
    """Let a format have this column, in a type that holds fractions."""
    if name not in layout["headers"]:
        for field, value in (("headers", name), ("dtype", "float32"), ("shape", 1), ("units", "")):
            layout.setdefault(field, []).append(value)
        layout["columns"] = len(layout["headers"])
    place = layout["headers"].index(name)
    if np.dtype(layout["dtype"][place]).kind != "f":
        layout["dtype"][place] = "float64"
