"""Copies of the input that have corrected coordinates, or a label for each row."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from torch import Tensor

from scpf_torch.atomic import replacing
from scpf_torch.errors import InputError
from scpf_torch.io.formats.motchallenge import write_tracks
from scpf_torch.io.results.folder import is_same_file
from scpf_torch.io.tables.names import key
from scpf_torch.io.tables.sheet import Floats, Indices, Sheet
from scpf_torch.io.tables.table import Table
from scpf_torch.io.tables.text import TextSheet
from scpf_torch.io.tables.typed import ArraySheet, FrameSheet


def write_corrected(table: Table, points: Floats | Tensor, folder: str | os.PathLike[str]) -> Path:
    """Write `corrected.*` in the input's format, with every row and column in the input's order.

    Args:
        table: The input.
        points: (R, Z) in the order and the units of `table.recording.points`.
        folder: Where to write. An earlier corrected file is replaced, whole or not at all.
    """
    sheet, changes = table.sheet, _changes(table, points)
    return _write(sheet, partial(sheet.write, changes), Path(folder, f"corrected{sheet.suffix}"))


def write_labelled(table: Table, associations: pd.DataFrame, folder: Path) -> Path:
    """Write `labelled.*`: the input with each row's `label` and `label_probability`.

    Args:
        table: The input.
        associations: `detection`, an index into `table.recording.points`, with its `label` and
            `probability`. A row that it lacks, or that was left out, gets -1 and 0.
        folder: Where to write.
    """
    sheet, rows = table.sheet, rows_of(table, associations)
    labels, chances = np.full(table.row_count, -1), np.zeros(table.row_count)
    labels[rows], chances[rows] = associations["label"], associations["probability"]
    taken = set(map(key, sheet.names))
    name = "label"
    while {key(name), key(f"{name}_probability")} & taken:
        name = f"scpf_{name}"
    write: Callable[[Path], None]
    write = partial(sheet.extend, {name: labels, f"{name}_probability": chances})
    if sheet.tool == "MOTChallenge" and isinstance(sheet, TextSheet) and not sheet.named:
        frames = np.zeros(table.row_count)
        frames[table.recording.rows] = table.recording.time_of_point
        tracks = pd.DataFrame({"frame": frames, "label": labels, "probability": chances})
        write = partial(write_tracks, sheet, tracks)
    return _write(sheet, write, folder / f"labelled{sheet.extended_suffix}")


def rows_of(table: Table, associations: pd.DataFrame) -> Indices:
    """The input's row, from 0, of each association's `detection`."""
    index, rows = associations["detection"].to_numpy(), table.recording.rows
    assert rows is not None
    if index.dtype.kind not in "iu" or ((index < 0) | (index >= len(rows))).any():
        raise InputError(f"the associations are not those of the {len(rows):,} detections read")
    return rows[index]


def _write(sheet: Sheet, write: Callable[[Path], None], path: Path) -> Path:
    if sheet.path is not None and is_same_file(path, sheet.path):
        raise InputError(f"{path} is the input itself; choose another folder for the results")
    with replacing(path) as scratch:
        write(scratch)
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
    """The (R,) new cells of each coordinate's column, in the input's order and units.

    They are NaN in the rows that were left out, which stay as they are.
    """
    recording = table.recording
    values = points.detach().cpu().numpy() if isinstance(points, Tensor) else np.asarray(points)
    if values.shape != recording.points.shape:
        raise InputError(
            f"the corrected points have shape {values.shape}, "
            f"but the detections have shape {recording.points.shape}"
        )
    if not np.isfinite(values).all():
        raise InputError("a corrected point is NaN or infinite, so no corrected file was written")
    if table.projection is not None:
        values = np.column_stack([table.projection.to_globe(*values.T[:2]), values[:, 2:]])
    changes = {}
    for coordinate, placement in zip(values.T, table.placements, strict=True):
        cells = np.full(table.row_count or len(values), np.nan)
        cells[recording.rows] = coordinate
        changes[placement.column] = (cells - placement.offset) / placement.scale
    return changes
