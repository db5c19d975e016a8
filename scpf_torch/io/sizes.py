"""Refuse a small file that would unpack to a huge one, before it takes the memory."""

from __future__ import annotations

import math
import zipfile
from pathlib import Path

import numpy as np

from scpf_torch import limits
from scpf_torch.errors import InputError

_ALWAYS_ACCEPTED = 64 << 20  # bytes that any machine can spare


def check_rows(path: Path | str, rows: int) -> None:
    """Refuse a table that declares, or has so far shown, more rows than the limit."""
    if rows > limits.MAX_ROWS:
        raise InputError(
            f"{path} has at least {rows:,} rows, over the limit of {limits.MAX_ROWS:,}; "
            "split it, or raise scpf_torch.limits.MAX_ROWS"
        )


def check_unpacked(path: Path, unpacked: int, packed: int | None = None) -> None:
    """Refuse a file of `packed` bytes (by default its size) that unpacks to far more."""
    packed = path.stat().st_size if packed is None else packed
    if unpacked > max(_ALWAYS_ACCEPTED, limits.MAX_EXPANSION * packed):
        raise InputError(
            f"{path} has {packed:,} bytes but would take at least {unpacked:,} in memory, over "
            f"the limit of {limits.MAX_EXPANSION} times its size; if it is not damaged, save it "
            "without compression, or raise scpf_torch.limits.MAX_EXPANSION"
        )


def check_zip(path: Path, archive: zipfile.ZipFile) -> None:
    """Check the sizes that a zip archive declares. Python reads no member past its own."""
    check_unpacked(path, sum(member.file_size for member in archive.infolist()))


def check_npz(path: Path) -> None:
    """Check a NumPy archive, whose arrays are allocated by the shapes that they declare."""
    declared, npy = 0, np.lib.format
    with zipfile.ZipFile(path) as archive:
        check_zip(path, archive)
        for member in archive.infolist():
            with archive.open(member) as file:
                first = npy.read_magic(file) == (1, 0)
                read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
                shape, _, dtype = read_header(file)
            declared += abs(math.prod(shape)) * max(dtype.itemsize, 1)
    check_unpacked(path, declared)
