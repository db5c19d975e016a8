"""DECODE's EmitterSet, as HDF5 or as CSV. z is in nm, and x and y in nm or in pixels."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from scpf_torch.io.formats.hdf5 import check_datasets, edited_copy
from scpf_torch.io.formats.registry import InputFile
from scpf_torch.io.tables.names import key
from scpf_torch.io.tables.options import ReadOptions
from scpf_torch.io.tables.sheet import Column, Floats, Request
from scpf_torch.io.tables.text import TextSheet
from scpf_torch.io.tables.typed import ColumnSheet, kept_where_nan


def open_hdf5(file: InputFile) -> DecodeSheet | None:
    """The file's EmitterSet, if it holds one."""
    with h5py.File(file.path, "r") as content:
        if "data/xyz" in content and "data/frame_ix" in content:
            return DecodeSheet(file.path, content, file.options)
    return None


class DecodeSheet(ColumnSheet):
    """The HDF5 form. x and y are converted to nm, since the pixels need not be square."""

    suffix = extended_suffix = ".h5"

    def __init__(self, path: Path, file: h5py.File, options: ReadOptions) -> None:
        data, meta = file["data"], dict(file["meta"].attrs) if "meta" in file else {}
        check_datasets(path, data.values())
        unit, sizes = meta.get("xy_unit"), meta.get("px_size")
        unit = unit if isinstance(unit, str) else ""
        self._scales = np.ones(3)
        if unit == "px" and isinstance(sizes, np.ndarray):
            self._scales[:2], unit = sizes, "nm"
        filled = {name: x[()] for name, x in data.items() if x.shape}
        columns, units = {name: x for name, x in filled.items() if x.ndim == 1}, {}
        for name, prefix in (("xyz", ""), ("xyz_sig", "uncertainty_")):
            for axis, values, scale in zip(
                "xyz", filled.get(name, np.zeros(0)).T, self._scales, strict=False
            ):
                columns[prefix + axis] = values.astype(np.float64) * scale
                units[prefix + axis] = "nm" if axis == "z" else unit
        super().__init__(path, "HDF5", columns, options)
        self.tool, self._source = "DECODE", path
        self.state_units(units)
        if (self._scales != 1).any():
            self.notes.append("x and y were in pixels of {:g} by {:g} nm".format(*self._scales))

    def write(self, changes: Mapping[int, Floats], path: Path) -> None:
        with edited_copy(self._source, path) as file:
            points = file["data/xyz"][()]
            for index, values in changes.items():
                axis = "xyz".index(self.names[index])
                points[:, axis] = kept_where_nan(values / self._scales[axis], points[:, axis])
            file["data/xyz"][...] = points

    def extend(self, added: Mapping[str, NDArray[Any]], path: Path) -> None:
        """DECODE refuses a field that it does not know, so these go in a group of their own."""
        with edited_copy(self._source, path) as file:
            file.pop("scpf", None)
            file.create_group("scpf").update(added)


class DecodeCsvSheet(TextSheet):
    """The CSV form, in which a comment holds `xy_unit` and `px_size` as JSON."""

    def __init__(self, file: InputFile) -> None:
        super().__init__(file.stream, file.wanted, file.options)
        self.tool = "DECODE"
        # A spreadsheet may have split the JSON at its commas and quoted the pieces.
        above = b" ".join(line for _, line in self.layout.above).lower()
        stated = re.search(rb"xy_unit\W+(px|nm)", above)
        unit, (width, height) = stated[1].decode() if stated else "", _pixel_sides(above)
        self.pixel_size, self._scales = width or None, dict[int, float]()
        for index, name in enumerate(self.names):
            axis = key(name).removesuffix("sig")
            if axis in ("x", "y", "z"):
                self.units[index] = "nm" if axis == "z" else unit
            if axis == "y" and unit == "px" and width != height:
                self._scales[index] = height / width
        if self._scales:
            self.notes.append(f"pixels are {width:g} by {height:g} nm; y is taken in those of x")

    def read(self, requests: Mapping[int, Request]) -> dict[int, Column]:
        columns = super().read(requests)
        for index, scale in self._scales.items():
            if isinstance(columns.get(index), np.ndarray):
                columns[index] = columns[index] * scale
        return columns

    def write(self, changes: Mapping[int, Floats], path: Path) -> None:
        super().write({i: x / self._scales.get(i, 1.0) for i, x in changes.items()}, path)


def _pixel_sides(comments: bytes) -> tuple[float, float]:
    """A pixel's width and height in nm, or zeros if they are not stated."""
    found = re.search(rb"px_size\W+(\d{1,9}(?:\.\d*)?)[^\w.]+(\d{1,9}(?:\.\d*)?)", comments)
    width, height = map(float, found.groups()) if found else (0.0, 0.0)
    return (width, height) if width and height else (0.0, 0.0)
