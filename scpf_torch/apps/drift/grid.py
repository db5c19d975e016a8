"""Cells and near neighbours by a hashed grid, which for millions of points beats a tree."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from scpf_torch.apps.drift.arrays import Flags
from scpf_torch.kernels.compiled.jit import Floats, Integers, inlined, kernel

_HASH = 0x2545F4914F6CDD1D  # any large odd number


@inlined
def _slot(points: Floats, row: int, radius: float, corner: int, slots: int) -> int:
    """The slot of a point's own cell, or with the bits of `corner` of those next to its nearest.

    Cells are two radii wide, so these 2^D hold every point within the radius.
    """
    key = 0
    for d in range(points.shape[1]):
        place = points[row, d] / (2 * radius)
        cell = int(np.floor(place))
        if corner >> d & 1:
            cell += 1 if place - cell > 0.5 else -1
        key = (key + cell) * _HASH
    return key >> 32 & slots - 1


@inlined
def _square(points: Floats, row: int, others: Floats, other: int) -> float:
    total = 0.0
    for d in range(points.shape[1]):
        total += (points[row, d] - others[other, d]) ** 2
    return total


@kernel
def _spaced(points: Floats, spacing: float, slots: int) -> Flags:
    """(N,) keep each point (N, D), in order, that lies this far from all kept before it."""
    head, following = np.full(slots, -1, np.int32), np.full(len(points), -1, np.int32)
    kept = np.ones(len(points), np.bool_)
    for i in range(len(points)):
        for corner in range(1 << points.shape[1]):
            j = head[_slot(points, i, spacing, corner, slots)]
            while j >= 0 and kept[i]:
                kept[i] = _square(points, i, points, j) >= spacing**2
                j = following[j]
            if not kept[i]:
                break
        if kept[i]:
            slot = _slot(points, i, spacing, 0, slots)
            following[i], head[slot] = head[slot], i
    return kept


@kernel
def _nearest(
    points: Floats, sites: Floats, radius: float, slots: int, found: NDArray[np.int32]
) -> None:
    head, following = np.full(slots, -1, np.int32), np.empty(len(sites), np.int32)
    for j in range(len(sites)):
        slot = _slot(sites, j, radius, 0, slots)
        following[j], head[slot] = head[slot], j
    most = found.shape[1]
    squares = np.empty(most)
    for i in range(len(points)):
        squares[:] = radius**2
        for corner in range(1 << points.shape[1]):
            j = head[_slot(points, i, radius, corner, slots)]
            while j >= 0:
                square = _square(points, i, sites, j)
                fresh = square < squares[most - 1]
                for k in range(most if fresh else 0):  # two cells may share a slot
                    fresh = fresh and found[i, k] != j
                if fresh:
                    k = most - 1
                    while k > 0 and squares[k - 1] > square:
                        squares[k], found[i, k] = squares[k - 1], found[i, k - 1]
                        k -= 1
                    squares[k], found[i, k] = square, j
                j = following[j]


@kernel
def _cells(points: Floats, slots: int) -> Integers:
    keys, cell = np.empty(len(points), np.int64), np.empty(len(points), np.int64)
    table, count = np.full(slots, -1, np.int32), 0
    for i in range(len(points)):
        key = 0
        for d in range(points.shape[1]):
            # Overflow wraps around, which makes this a 64-bit hash of the cell's coordinates.
            key = (key + int(np.floor(points[i, d]))) * _HASH
        slot = key >> 32 & slots - 1
        while table[slot] >= 0 and keys[table[slot]] != key:
            slot = slot + 1 & slots - 1
        if table[slot] < 0:
            table[slot], keys[count] = count, key
            count += 1
        cell[i] = table[slot]
    return cell


def _slots(count: int) -> int:
    """A power of 2 that leaves most slots empty."""
    return 1 << (2 * count).bit_length()


def cells(points: Floats) -> tuple[Integers, Integers]:
    """Each point's (N, D) unit cell as an index (N,), and the number of points in each cell."""
    cell = _cells(np.ascontiguousarray(points), _slots(len(points)))
    return cell, np.bincount(cell)


def condense(points: Floats, size: float) -> tuple[Floats, Integers]:
    """The centroid (C, D) and the count (C,) of the points in each occupied cell of a grid."""
    cell, counts = cells(points / size)
    return np.stack([np.bincount(cell, column) / counts for column in points.T], 1), counts


def peaks(points: Floats, weights: Floats, spacing: float) -> Floats:
    """(K, D) the heaviest of the points (N, D) that keep this distance from each other."""
    points = points[np.argsort(-weights, kind="stable")]
    return points[_spaced(points, float(spacing), _slots(len(points)))]


def nearest_within(points: Floats, sites: Floats, radius: float, most: int) -> NDArray[np.int32]:
    """(N, most) each point's (N, D) nearest sites (K, D) within a radius, in order, then K."""
    found = np.full((len(points), most), len(sites), np.int32)
    _nearest(np.ascontiguousarray(points), sites, float(radius), _slots(len(sites)), found)
    return found
