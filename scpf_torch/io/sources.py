"""Open any source as a `Sheet`. A file's format is told by its first bytes, not by its name."""

from __future__ import annotations

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from torch import Tensor

from scpf_torch.errors import InputError
from scpf_torch.io.formats.registry import FORMATS, HDF5, MATLAB, ZIP, Format, InputFile
from scpf_torch.io.tables.names import key_and_unit
from scpf_torch.io.tables.options import ReadOptions
from scpf_torch.io.tables.sheet import Sheet
from scpf_torch.io.tables.text import TextSheet
from scpf_torch.io.tables.typed import ArraySheet, FrameSheet

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | NDArray[Any] | Tensor

# What to say of a file that starts with these bytes, if no format has read it.
NOT_TABLES = {
    (b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed, and not by gzip; unpack it",
    (b"II*\0", b"MM\0*", b"\x89PNG", b"\xff\xd8\xff"): "an image; locate its spots first",
    (b"<?xml",): "XML; export its spots as CSV",
    (ZIP,): "an archive or a damaged workbook; unpack or save it again",
    (MATLAB,): "a MATLAB file, and not SMAP's; export it with writetable",
    (HDF5,): "HDF5 without the table of Picasso ('locs'), DECODE or SMAP; "
    "load it with the tool that wrote it, and export CSV or Parquet",
}
_MAGIC_BYTES = 256


def open_sheet(source: Source, wanted: Collection[str], options: ReadOptions) -> Sheet:
    """Open a source. In text, the header is the row that has names with keys in `wanted`."""
    sheet = _open(source, wanted, options)
    keys = {key_and_unit(name)[0] for name in sheet.names}
    known = (each for each in FORMATS if each.header and set(each.header.split()) <= keys)
    if sheet.tool is None and (tool := next(known, None)):
        sheet.tool = tool.name
        _adopt_conventions(sheet, tool, options)
    return sheet


def _adopt_conventions(sheet: Sheet, format: Format, options: ReadOptions) -> Sheet:
    for index, name in enumerate(sheet.names):
        if unit := sheet.units.get(index) or format.units.get(key_and_unit(name)[0]):
            sheet.units[index] = unit
    if not options.as_written:
        sheet.aliases |= format.columns
    return sheet


def _open(source: Source, wanted: Collection[str], options: ReadOptions) -> Sheet:
    if isinstance(source, pd.DataFrame):
        return FrameSheet(source, options)
    if isinstance(source, Tensor):
        values = source.detach().cpu()
        source = (values.double() if values.is_floating_point() else values).numpy()
    if isinstance(source, np.ndarray):
        return ArraySheet(source, None, options)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"cannot read a {type(source).__name__}; "
            "pass a path, a pandas frame, a NumPy array or a tensor"
        )
    path = Path(source)
    if path.suffix == ".yaml":
        raise InputError(f"{path} is metadata; give the table, such as {path.with_suffix('.hdf5')}")
    file = InputFile(path, options, wanted)
    try:
        return _open_binary(file) or _open_text(file)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error


def _first_bytes(path: Path) -> bytes:
    if path.is_char_device():
        raise InputError(f"{path} is a device; give a file or a pipe")
    if path.is_fifo():
        return b""
    with path.open("rb") as file:
        return file.read(_MAGIC_BYTES)


def _open_binary(file: InputFile) -> Sheet | None:
    path, start = file.path, _first_bytes(file.path)
    try:
        for format in FORMATS:
            if start.startswith(format.magic) and (sheet := format.open(file)):
                return _adopt_conventions(sheet, format, file.options)
    except (InputError, ImportError, PermissionError, MemoryError):
        raise
    except Exception as error:
        # On a damaged file, the formats' libraries raise errors of almost any type.
        raise InputError(f"{path} is damaged or cut short ({error}); export it again") from error
    for marks, advice in NOT_TABLES.items():
        if start.startswith(marks):
            raise InputError(f"{path} is {advice}")
    return None


def _open_text(file: InputFile) -> Sheet:
    start = next(iter(file.stream), b"")
    for format in FORMATS:
        if format.matches_text(start) and (sheet := format.open(file)):
            return _adopt_conventions(sheet, format, file.options)
    return TextSheet(file.stream, file.wanted, file.options)
