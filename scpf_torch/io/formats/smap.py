"""SMAP's MATLAB files, whose structure saveloc.loc has a field for each column."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np
from numpy.typing import NDArray

from scpf_torch.io.formats.hdf5 import check_datasets, edited_copy
from scpf_torch.io.formats.registry import InputFile
from scpf_torch.io.sizes import check_unpacked
from scpf_torch.io.tables.options import ReadOptions
from scpf_torch.io.tables.sheet import Floats, Sheet
from scpf_torch.io.tables.typed import ColumnSheet, kept_where_nan

GROUP = "saveloc/loc"
UNITS = dict.fromkeys(["xnmerr", "ynmerr", "locprecnm", "locprecznm"], "nm")
# Before version 7.3, a MATLAB file is a header and then tagged elements, some of them compressed.
_HEADER_BYTES, _TAG_BYTES, _COMPRESSED = 128, 8, 15
_PIECE_BYTES = 1 << 14  # zlib unpacks a piece to at most about 1,000 times its size


def open_smap(file: InputFile) -> Sheet | None:
    """From MATLAB's version 7.3 on, the file is HDF5 after a header."""
    path = file.path
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as content:
            group = content.get(GROUP)
            return SmapSheet(path, group, file.options) if isinstance(group, h5py.Group) else None
    from scipy.io import loadmat

    _check_size(path)
    saved = loadmat(path, variable_names=["saveloc"], simplify_cells=True).get("saveloc")
    if not (isinstance(saved, dict) and isinstance(saved.get("loc"), dict)):
        return None
    sheet = ColumnSheet(path, "MATLAB file", _vectors(saved["loc"]), file.options)
    sheet.tool = "SMAP"
    sheet.state_units(UNITS)
    return sheet


def _check_size(path: Path) -> None:
    """Count what the compressed elements unpack to, without keeping it."""
    unpacked = 0
    with path.open("rb") as file:
        order: Literal["little", "big"]
        order = "little" if file.read(_HEADER_BYTES).endswith(b"IM") else "big"
        while tag := file.read(_TAG_BYTES):
            kind, size = int.from_bytes(tag[:4], order), int.from_bytes(tag[4:], order)
            end, unpacker = file.tell() + size, zlib.decompressobj()
            while kind == _COMPRESSED and (
                piece := file.read(min(_PIECE_BYTES, end - file.tell()))
            ):
                unpacked += len(unpacker.decompress(piece))
                check_unpacked(path, unpacked)
            file.seek(end)


def _vectors(fields: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
    """The fields that have a number for each localisation."""
    arrays = {name: np.ravel(x) for name, x in fields.items() if not isinstance(x, h5py.Group)}
    count = len(arrays["frame"])
    return {name: x for name, x in arrays.items() if len(x) == count and x.dtype.kind in "biuf"}


class SmapSheet(ColumnSheet):
    """The structure saveloc.loc, whose fields are (1, R) or (R, 1)."""

    suffix = extended_suffix = ".mat"

    def __init__(self, path: Path, group: h5py.Group, options: ReadOptions) -> None:
        check_datasets(path, group.values())
        super().__init__(path, "MATLAB file", _vectors(group), options)
        self.tool, self._source = "SMAP", path
        self.state_units(UNITS)

    def write(self, changes: Mapping[int, Floats], path: Path) -> None:
        with edited_copy(self._source, path) as file:
            for index, values in changes.items():
                dataset = file[GROUP][self.names[index]]
                dataset[...] = kept_where_nan(values, self.series(index)).reshape(dataset.shape)

    def extend(self, added: Mapping[str, NDArray[Any]], path: Path) -> None:
        with edited_copy(self._source, path) as file:
            group = file[GROUP]
            for name, values in added.items():
                group[name] = values.astype(np.float64).reshape(group["frame"].shape)
                group[name].attrs["MATLAB_class"] = np.bytes_("double")
            if "MATLAB_fields" in group.attrs:  # MATLAB lists a structure's fields by this
                names = [*group.attrs["MATLAB_fields"], *(np.array(list(x), "S1") for x in added)]
                fields = np.empty(len(names), h5py.vlen_dtype(np.dtype("S1")))
                for place, letters in enumerate(names):
                    fields[place] = letters
                group.attrs["MATLAB_fields"] = fields
