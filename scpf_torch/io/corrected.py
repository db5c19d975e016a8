"""The input again, with new coordinates and all else as it was."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from torch import Tensor

from scpf_torch.atomic import replacing
from scpf_torch.errors import InputError
from scpf_torch.io.sheet import Floats
from scpf_torch.io.table import Table
from scpf_torch.io.typed import ArraySheet, FrameSheet


def write_corrected(table: Table, points: Floats | Tensor, folder: str | os.PathLike[str]) -> Path:
    """Write `corrected.*` in the input's format, with every row and column in the input's order.

    Args:
        table: The input.
        points: (R, Z) in the order and the units of `table.recording.points`.
        folder: Where to write. An earlier corrected file is replaced, whole or not at all.
    """
    sheet, changes = table.sheet, _changes(table, points)
    path = Path(folder) / f"corrected{sheet.suffix}"
    if sheet.path is not None and path.resolve() == sheet.path.resolve():
        raise InputError(f"{path} is the input itself; choose another folder for the results")
    with replacing(path) as scratch:
        sheet.write(changes, scratch)
        for suffix, content in sheet.sidecars().items():
            with replacing(path.with_suffix(suffix)) as beside:
                beside.write_bytes(content)
    return path


def corrected_copy(table: Table, points: Floats | Tensor) -> pd.DataFrame | NDArray[Any]:
    """As `write_corrected`, for a table that came from a frame or an array, and in memory."""
    if not isinstance(table.sheet, FrameSheet | ArraySheet):
        raise InputError(f"{table.sheet.label} is not held in memory; use write_corrected")
    return table.sheet.changed(_changes(table, points))


def _changes(table: Table, points: Floats | Tensor) -> dict[int, Floats]:
    """The (R,) new cells of each coordinate's column, in the input's order and units."""
    recording = table.recording
    values = points.detach().cpu().numpy() if isinstance(points, Tensor) else np.asarray(points)
    if values.shape != recording.points.shape:
        raise InputError(
            f"the corrected points have shape {values.shape}, "
            f"but the detections have shape {recording.points.shape}"
        )
    if not np.isfinite(values).all():
        raise InputError("a corrected point is NaN or infinite, so no corrected file was written")
    changes = {}
    for coordinate, placement in zip(values.T, table.placements, strict=True):
        cells = np.empty(len(values))
        cells[recording.rows] = coordinate
        changes[placement.column] = (cells - placement.offset) / placement.scale
    return changes
