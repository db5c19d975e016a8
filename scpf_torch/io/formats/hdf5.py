"""The HDF5 files of DECODE and of SMAP, which keep each column in a dataset of its own."""

from __future__ import annotations

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from scpf_torch.errors import InputError
from scpf_torch.io.formats.picasso import PicassoSheet
from scpf_torch.io.tables.options import ReadOptions
from scpf_torch.io.tables.sheet import Floats, Sheet
from scpf_torch.io.tables.typed import ColumnSheet, kept_where_nan

SMAP_GROUP = "saveloc/loc"
SMAP_UNITS = dict.fromkeys(["xnmerr", "ynmerr", "locprecnm", "locprecznm"], "nm")


def open_hdf5(path: Path, options: ReadOptions) -> Sheet:
    """The file as the table of whichever tool wrote it."""
    with h5py.File(path, "r") as file:
        if isinstance(file.get(SMAP_GROUP), h5py.Group):
            return SmapSheet(path, file[SMAP_GROUP], options)
        if "data/xyz" in file and "data/frame_ix" in file:
            return DecodeSheet(path, file, options)
    return PicassoSheet(path, options)


def open_matlab(path: Path, options: ReadOptions) -> Sheet:
    """SMAP's table in a MATLAB file. From version 7.3 on, that is HDF5 after a header."""
    if h5py.is_hdf5(path):
        return open_hdf5(path, options)
    from scipy.io import loadmat

    saved = loadmat(path, variable_names=["saveloc"], simplify_cells=True).get("saveloc")
    if not (isinstance(saved, dict) and isinstance(saved.get("loc"), dict)):
        raise InputError(f"{path} is a MATLAB file, and not SMAP's; export it with writetable")
    sheet = ColumnSheet(path, "MATLAB file", _vectors(saved["loc"]), options)
    sheet.state_units(SMAP_UNITS)
    return sheet


def _vectors(fields: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
    """The fields that have a number for each localisation."""
    arrays = {name: np.ravel(x) for name, x in fields.items() if not isinstance(x, h5py.Group)}
    count = len(arrays["frame"])
    return {name: x for name, x in arrays.items() if len(x) == count and x.dtype.kind in "biuf"}


class _Hdf5Sheet(ColumnSheet):
    @contextmanager
    def _copy(self, path: Path) -> Iterator[h5py.File]:
        """The whole file, open to changes. It is put together in memory, as Picasso's is."""
        assert self.path is not None
        image = io.BytesIO(self.path.read_bytes())
        with h5py.File(image, "r+") as file:
            yield file
        path.write_bytes(image.getbuffer())


class SmapSheet(_Hdf5Sheet):
    """The structure saveloc.loc, whose fields are (1, R) or (R, 1)."""

    suffix = extended_suffix = ".mat"

    def __init__(self, path: Path, group: h5py.Group, options: ReadOptions) -> None:
        super().__init__(path, "MATLAB file", _vectors(group), options)
        self.tool = "SMAP"
        self.state_units(SMAP_UNITS)

    def write(self, changes: Mapping[int, Floats], path: Path) -> None:
        with self._copy(path) as file:
            for index, values in changes.items():
                dataset = file[SMAP_GROUP][self.names[index]]
                dataset[...] = kept_where_nan(values, self.series(index)).reshape(dataset.shape)

    def extend(self, added: Mapping[str, NDArray[Any]], path: Path) -> None:
        with self._copy(path) as file:
            group = file[SMAP_GROUP]
            for name, values in added.items():
                group[name] = values.astype(np.float64).reshape(group["frame"].shape)
                group[name].attrs["MATLAB_class"] = np.bytes_("double")
            if "MATLAB_fields" in group.attrs:  # MATLAB lists a structure's fields by this
                names = [*group.attrs["MATLAB_fields"], *(np.array(list(x), "S1") for x in added)]
                fields = np.empty(len(names), h5py.vlen_dtype(np.dtype("S1")))
                for place, letters in enumerate(names):
                    fields[place] = letters
                group.attrs["MATLAB_fields"] = fields


class DecodeSheet(_Hdf5Sheet):
    """An EmitterSet. z is in nm. x and y become so too, since its pixels need not be square."""

    suffix = extended_suffix = ".h5"

    def __init__(self, path: Path, file: h5py.File, options: ReadOptions) -> None:
        data, meta = file["data"], dict(file["meta"].attrs) if "meta" in file else {}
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
        self.tool = "DECODE"
        self.state_units(units)
        if (self._scales != 1).any():
            self.notes.append("x and y were in pixels of {:g} by {:g} nm".format(*self._scales))

    def write(self, changes: Mapping[int, Floats], path: Path) -> None:
        with self._copy(path) as file:
            points = file["data/xyz"][()]
            for index, values in changes.items():
                axis = "xyz".index(self.names[index])
                points[:, axis] = kept_where_nan(values / self._scales[axis], points[:, axis])
            file["data/xyz"][...] = points

    def extend(self, added: Mapping[str, NDArray[Any]], path: Path) -> None:
        """DECODE refuses a field that it does not know, so these go in a group of their own."""
        with self._copy(path) as file:
            file.pop("scpf", None)
            file.create_group("scpf").update(added)
