"""A drift in the form that Picasso loads: a row for each frame, x and y in pixels, z in nm."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from scpf_torch import limits
from scpf_torch.atomic import replacing
from scpf_torch.inference.tables import ResultTables
from scpf_torch.io.tables.names import NANOMETRES
from scpf_torch.io.tables.sheet import Floats
from scpf_torch.io.tables.table import Table

NAME = "picasso_drift.txt"


def picasso_drift(result: ResultTables, table: Table) -> Floats | None:
    """(frames, Z), if the parent is a plain shift in each frame whose size in pixels is known."""
    axes, unit, size = list(table.recording.axes), table.units[0], table.sheet.pixel_size
    if result.time_name != "frame" or result.quantities != axes or axes[:2] != ["x", "y"]:
        return None
    if unit in NANOMETRES and size:
        scales = [NANOMETRES[unit] / size] * 2 + [NANOMETRES[unit]]
    elif unit in ("px", "") and (size or "z" not in axes):
        scales = [1, 1, size or 1]
    else:
        return None
    frames = result.parent["frame"].to_numpy()
    # Picasso counts from 0, and renumbers a ThunderSTORM table to start there.
    first = frames[0] if table.format.startswith("ThunderSTORM") else 0
    count = max(frames[-1] + 1 - first, table.sheet.frames)
    if frames[0] < first or count > limits.MAX_SCANS:
        return None
    every = first + np.arange(count)
    path = [np.interp(every, frames, result.parent[axis]) for axis in axes]
    return np.column_stack(path) * scales[: len(axes)]


def write_picasso_drift(result: ResultTables, table: Table, folder: Path) -> None:
    """Write the drift for Picasso, if it has that form."""
    if (drift := picasso_drift(result, table)) is not None:
        with replacing(folder / NAME) as scratch, scratch.open("wb") as file:
            np.savetxt(file, drift, fmt="%.9g", newline="\r\n")
