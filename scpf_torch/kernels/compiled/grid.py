"""A uniform grid over two coordinates of a set of points, built in linear time."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from scpf_torch.kernels.compiled.jit import Floats, Integers, inlined, kernel, leaf


class Ruler(NamedTuple):
    """Equal cells along one coordinate."""

    axis: int
    low: float
    cells_per_unit: float
    cells: int


@inlined
def cell(ruler: Ruler, value: float) -> int:
    """The cell that holds a value, or the nearest one."""
    place = (value - ruler.low) * ruler.cells_per_unit
    return int(min(place, ruler.cells - 1)) if place > 0 else 0


@leaf
def _ruler(points: Floats, number: int, axis: int, cells: int) -> Ruler:
    low, high = math.inf, -math.inf
    for i in range(number if axis >= 0 else 0):
        low, high = min(low, points[i, axis]), max(high, points[i, axis])
    if high <= low:
        return Ruler(max(axis, 0), 0.0, 0.0, 1)
    return Ruler(axis, low, cells / (high - low), cells)


@kernel
def build_grid(
    points: Floats, number: int, first: int, second: int
) -> tuple[Ruler, Ruler, Integers, Integers]:
    """Index the first `number` of points (P, Z) by two coordinates; -1 stands for none.

    Returns the rulers of rows and columns, `starts` and `order`. The points in columns a to b of
    row r are `order[starts[r * columns + a] : starts[r * columns + b + 1]]`.
    """
    side = int(math.sqrt(number)) + 1
    rows = _ruler(points, number, first, side if second >= 0 else number + 1)
    columns = _ruler(points, number, second, 2 * side)
    starts = np.zeros(rows.cells * columns.cells + 1, np.int64)
    home, order = np.empty(number, np.int64), np.empty(number, np.int64)
    for i in range(number):
        row = cell(rows, points[i, rows.axis])
        home[i] = row * columns.cells + cell(columns, points[i, columns.axis])
        starts[home[i]] += 1
    for place in range(1, len(starts)):
        starts[place] += starts[place - 1]
    for i in range(number - 1, -1, -1):
        starts[home[i]] -= 1
        order[starts[home[i]]] = i
    return rows, columns, starts, order
