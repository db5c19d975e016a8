"""Cells and near neighbours by a hashed grid, which for millions of points beats a tree."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from scpf_torch.kernels.compiled.jit import Floats, Integers, inlined, kernel
from scpf_torch.smoothing.static_map.arrays import Flags
from scpf_torch.smoothing.static_map.prefetch import prefetch

Indices = NDArray[np.int32]

_HASH = 0x2545F4914F6CDD1D  # any large odd number
_BATCH = 16  # points whose slots are read together, so that their waits for memory overlap


@inlined
def _slot(points: Floats, row: int, radius: float, corner: int, slots: int) -> int:
    """The slot of a point's own cell, or with the bits of `corner` of those next to its nearest.

    Cells are two radii wide, so these 2^D hold every point within the radius.
    """
    key = 0
    for d in range(points.shape[1]):
        half = int(np.floor(points[row, d] * (1 / radius)))
        cell = (half >> 1) + (corner >> d & 1) * (2 * (half & 1) - 1)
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
def _sorted(emitters: Floats, radius: float, slots: int) -> tuple[Indices, Indices, Floats]:
    """Where each slot starts (slots + 1,) among the emitters in their slots' order, and those."""
    starts, home = np.zeros(slots + 1, np.int32), np.empty(len(emitters), np.int64)
    for j in range(len(emitters)):
        home[j] = _slot(emitters, j, radius, 0, slots)
        starts[home[j]] += 1
    for slot in range(slots):
        starts[slot + 1] += starts[slot]
    order, places = np.empty(len(emitters), np.int32), np.empty(emitters.shape)
    for j in range(len(emitters)):
        starts[home[j]] -= 1
        order[starts[home[j]]] = j
        for d in range(emitters.shape[1]):
            places[starts[home[j]], d] = emitters[j, d]
    return starts, order, places


@kernel
def _nearest(
    points: Floats, starts: Indices, order: Indices, places: Floats, radius: float, found: Indices
) -> Indices:
    """Fill in the nearest emitters (N, most), and return how many (N,) lie within the radius."""
    most, corners = found.shape[1], 1 << points.shape[1]
    counts, squares = np.zeros(len(points), np.int32), np.empty(most)
    spans = np.empty((_BATCH, corners, 2), np.int32)
    for first in range(0, len(points), _BATCH):
        size = min(_BATCH, len(points) - first)
        for b in range(size):
            for corner in range(corners):
                spans[b, corner, 0] = _slot(points, first + b, radius, corner, len(starts) - 1)
                prefetch(starts, spans[b, corner, 0])
        for b in range(size):
            for corner in range(corners):
                slot = spans[b, corner, 0]
                spans[b, corner, 0], spans[b, corner, 1] = starts[slot], starts[slot + 1]
                prefetch(places, starts[slot])
                prefetch(order, starts[slot])
        for b in range(size):
            i, count = first + b, 0
            for corner in range(corners):
                low, high = spans[b, corner, 0], spans[b, corner, 1]
                for earlier in range(corner):  # two cells may share a slot
                    high = low if spans[b, earlier, 0] <= low < spans[b, earlier, 1] else high
                for place in range(low, high):
                    square = _square(points, i, places, place)
                    if square < radius**2:
                        k = min(count, most)
                        count += 1
                        while k > 0 and squares[k - 1] > square:
                            if k < most:
                                squares[k], found[i, k] = squares[k - 1], found[i, k - 1]
                            k -= 1
                        if k < most:
                            squares[k], found[i, k] = square, order[place]
            counts[i] = count
    return counts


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
    """The centroid (C, D) and the count (C,) of the points in each occupied cell of a grid.

    The grid is centred on the first point, so that the origin of the coordinates has no effect.
    """
    cell, counts = cells((points - points[:1]) / size + 0.5)
    return np.stack([np.bincount(cell, column) / counts for column in points.T], 1), counts


def peaks(points: Floats, weights: Floats, spacing: float) -> Floats:
    """(K, D) the heaviest of the points (N, D) that keep this distance from each other."""
    points = points[np.argsort(-weights, kind="stable")]
    return points[_spaced(points, float(spacing), _slots(len(points)))]


class Grid:
    """Emitters (K, D), to be looked up within a radius."""

    def __init__(self, emitters: Floats, radius: float) -> None:
        self.emitters, self.radius = np.ascontiguousarray(emitters), float(radius)
        self._table = _sorted(self.emitters, self.radius, _slots(len(emitters)))

    def nearest(self, points: Floats, most: int) -> Indices:
        """(N, most) the nearest emitters of each point (N, D), in order, and then K."""
        found = np.full((len(points), most), len(self.emitters), np.int32)
        _nearest(np.ascontiguousarray(points), *self._table, self.radius, found)
        return found

    def count(self, points: Floats) -> Indices:
        """(N,) the number of emitters near each point (N, D)."""
        none = np.empty((len(points), 0), np.int32)
        return _nearest(np.ascontiguousarray(points), *self._table, self.radius, none)
