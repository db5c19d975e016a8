"""A drift in the form that Picasso loads: a row for each frame, x and y in pixels, z in nm."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from scpf_torch import limits
from scpf_torch.atomic import replacing
from scpf_torch.inference.tables import ResultTables
from scpf_torch.io.tables.names import NANOMETRES, key_and_unit
from scpf_torch.io.tables.sheet import Floats
from scpf_torch.io.tables.table import Table

NAME = "picasso_drift.txt"
# Picasso counts frames from 0. When it imports these formats, it subtracts their lowest frame.
RENUMBERED = ("ThunderSTORM", "SMAP")


def picasso_drift(result: ResultTables, table: Table) -> Floats | None:
    """(frames, Z), if the parent is a plain shift in each frame whose size in pixels is known."""
    axes, sheet = list(table.recording.axes), table.sheet
    if result.time_name != "frame" or result.quantities != axes or axes[:2] != ["x", "y"]:
        return None
    if (scales := _scales(table)) is None:
        return None
    frames = result.parent["frame"].to_numpy()
    # Picasso loads every row of the file, whichever of them the model saw.
    lowest, highest = table.span or frames[[0, -1]]
    first = lowest if sheet.tool in RENUMBERED else 0
    count = max(highest + 1 - first, sheet.frames)
    if lowest < first or count > limits.MAX_SCANS:
        return None
    every = first + np.arange(count)
    path = [np.interp(every, frames, result.parent[axis]) for axis in axes]
    drift = np.column_stack(path) * scales[: len(axes)]
    # Picasso wants a third column whenever the file has a z, even one that is not used.
    unused_z = len(axes) == 2 and any(key_and_unit(name)[0] == "z" for name in sheet.names)
    return np.pad(drift, [(0, 0), (0, 1)]) if unused_z else drift


def _scales(table: Table) -> list[float] | None:
    """The factors that take x and y to pixels and z to nm, if the units allow."""
    unit, size, sheet = table.units[0], table.sheet.pixel_size, table.sheet
    if unit in NANOMETRES and size:
        return [NANOMETRES[unit] / size] * 2 + [NANOMETRES[unit]]
    if unit not in ("px", ""):
        return None
    if len(table.placements) == 2:
        return [1, 1]
    column = table.placements[2].column
    if not unit and (key_and_unit(sheet.names[column])[1] or sheet.units.get(column)):
        return None  # x was taken to be in the unit of z, and may be in pixels or not
    return [1, 1, size] if size else None


def write_picasso_drift(result: ResultTables, table: Table, folder: Path) -> None:
    """Write the drift for Picasso, if it has that form."""
    if (drift := picasso_drift(result, table)) is not None:
        with replacing(folder / NAME) as scratch, scratch.open("wb") as file:
            np.savetxt(file, drift, fmt="%.9g", newline="\r\n")
