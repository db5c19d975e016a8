"""Open any source as a `Sheet`. A file's kind is told by its first bytes, not by its name."""

from __future__ import annotations

import os
import re
import zipfile
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from torch import Tensor

from scpf_torch.errors import InputError
from scpf_torch.io.formats.json_records import JsonSheet
from scpf_torch.io.formats.rapidstorm import NESTED, TracksSheet
from scpf_torch.io.formats.shareloc import MANIFEST, SmlmSheet
from scpf_torch.io.tables.options import ReadOptions
from scpf_torch.io.tables.sheet import Sheet
from scpf_torch.io.tables.stream import Stream
from scpf_torch.io.tables.text import TextSheet
from scpf_torch.io.tables.typed import ArraySheet, FrameSheet, ParquetSheet

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | NDArray[Any] | Tensor

NOT_TABLES = {
    (b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed, and not by gzip; unpack it",
    (b"II*\0", b"MM\0*", b"\x89PNG", b"\xff\xd8\xff"): "an image; locate its spots first",
    (b"<?xml",): "XML; export its spots as CSV",
}
ZIP, OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# A remark above it is no JSON, but only the JSON reader can say so.
JSON = re.compile(rb'\s*((#|//|```)[^\n]*\n\s*){0,5}(\[\s*)?\{\s*"')


def open_sheet(source: Source, wanted: Collection[str], options: ReadOptions) -> Sheet:
    """Open a source. In text, the header is the row that has names with keys in `wanted`."""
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
    try:
        start = _first_bytes(path)
        return _open_binary(path, start, wanted, options) or _open_text(path, wanted, options)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error


def _first_bytes(path: Path) -> bytes:
    if path.is_char_device():
        raise InputError(f"{path} is a device; give a file or a pipe")
    if path.is_fifo():
        return b""
    with path.open("rb") as file:
        return file.read(8)


def _open_text(path: Path, wanted: Collection[str], options: ReadOptions) -> Sheet:
    stream = Stream(path, options.encoding)
    start = next(iter(stream), b"")
    if JSON.match(start):
        return JsonSheet(stream, options)
    return (
        TracksSheet(stream, options) if NESTED.match(start) else TextSheet(stream, wanted, options)
    )


def _open_archive(path: Path, start: bytes, wanted: Collection[str], options: ReadOptions) -> Sheet:
    if start.startswith(ZIP):
        members = []
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if MANIFEST in members:
            return SmlmSheet(path, options)
        if not any(name.startswith("xl/") or name == "content.xml" for name in members):
            raise InputError(f"{path} is an archive or a damaged workbook; unpack or save it again")
    from scpf_torch.io.formats.workbook import open_workbook  # openpyxl is slow to import

    return open_workbook(path, wanted, options)


def _open_binary(
    path: Path, start: bytes, wanted: Collection[str], options: ReadOptions
) -> Sheet | None:
    for marks, advice in NOT_TABLES.items():
        if start.startswith(marks):
            raise InputError(f"{path} is {advice}")
    try:
        if start.startswith(b"PAR1"):
            return ParquetSheet(path, options)
        if start.startswith((ZIP, OLD_WORKBOOK)):
            return _open_archive(path, start, wanted, options)
        if start.startswith((b"\x89HDF", b"MATLAB ")):
            from scpf_torch.io.formats.hdf5 import open_hdf5, open_matlab  # h5py is slow to import

            return (open_matlab if start.startswith(b"M") else open_hdf5)(path, options)
        if start.startswith(b"\x93NUMPY"):
            return ArraySheet(np.load(path, allow_pickle=False), path, options)
    except (InputError, ImportError, PermissionError, MemoryError):
        raise
    except Exception as error:
        # On a damaged file, these libraries raise errors of almost any type.
        raise InputError(f"{path} is damaged or cut short ({error}); export it again") from error
    return None
