"""NumPy's .npy files."""

from __future__ import annotations

import numpy as np

from scpf_torch.io.formats.registry import InputFile
from scpf_torch.io.sizes import check_rows
from scpf_torch.io.tables.typed import ArraySheet


def open_npy(file: InputFile) -> ArraySheet:
    """Mapping the file first refuses one that declares more data than it holds."""
    mapped = np.load(file.path, mmap_mode="r", allow_pickle=False)
    check_rows(file.path, max(mapped.shape, default=0))
    return ArraySheet(np.array(mapped), file.path, file.options)
