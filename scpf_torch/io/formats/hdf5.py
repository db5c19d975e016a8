"""What the formats that are built on HDF5 share."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from scpf_torch.io.sizes import check_rows, check_unpacked


def check_datasets(path: Path, members: Iterable[Any]) -> None:
    """Check the sizes that these datasets declare. One that was never written takes no space."""
    datasets = [each for each in members if isinstance(each, h5py.Dataset) and each.shape]
    check_rows(path, max((max(each.shape) for each in datasets), default=0))
    check_unpacked(path, sum(each.nbytes for each in datasets))


@contextmanager
def edited_copy(source: Path, path: Path) -> Iterator[h5py.File]:
    """A copy of a file, open to changes. It is made in memory, as HDF5 reports a full disk late."""
    image = io.BytesIO(source.read_bytes())
    with h5py.File(image, "r+") as file:
        yield file
    path.write_bytes(image.getbuffer())
