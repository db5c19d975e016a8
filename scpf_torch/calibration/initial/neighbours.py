"""The detections near each detection, in an earlier and a later scan of the same sensor."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

from scpf_torch.core.scans import Recording

_NEAREST = 6  # an object that moves less than the spacing is among so many; the work is its square
# A sample of this size shows where the clutter lies, and is quick.
_MOST_SCANS, _MOST_DETECTIONS = 400, 20_000
# The density comes from few enough scans that one still object cannot fill a neighbourhood.
_POOLED_SCANS, _POOLED_NEAREST = 12, 30
_FAR = 1e3  # extents, where a missing neighbour is put: no noise or speed reaches it
# As shares of the extent: the least range at which a bearing counts, and the least radius of a
# neighbourhood. They keep detections at the sensor, or on one spot, from an infinite density.
_LEAST_RANGE, _LEAST_RADIUS = 1e-3, 1e-6


class Neighbours(NamedTuple):
    """B detections, each with its K nearest in the scan before and in the scan after.

    Attributes:
        points: (B, Z) the detections.
        offsets: (B, 2, K, Z) the way to each neighbour, in lengths along the detection's own
            axes. Where a scan has too few, the rest are far away.
        lags: (B, 2) the time to those two scans.
        intensity: (B, 2) the detections per unit of volume that chance puts nearby in them.
        lengths: (B, Z) the length of one unit of each coordinate: the range, for a bearing.
        variances: (B, Z) the detection's own uncertainty, as a squared length.
    """

    points: Tensor
    offsets: Tensor
    lags: Tensor
    intensity: Tensor
    lengths: Tensor
    variances: Tensor

    def thinned(self, most: int) -> Neighbours:
        """At most this many of the detections, evenly spread."""
        return self.where(torch.from_numpy(evenly(np.arange(len(self.points)), most)))

    def where(self, index: Tensor) -> Neighbours:
        """The detections that an index or a mask picks."""
        return Neighbours(*(x[index] for x in self))


def find_neighbours(recording: Recording, stride: int) -> Neighbours:
    """For a sample of the detections, their neighbours `stride` scans of their sensor away."""
    places, frames, lengths = _geometry(recording)
    counts, size = np.diff(recording.starts), places.shape[1]
    rows = np.split(np.arange(len(places)), recording.starts[1:-1])
    sensors = np.array(recording.sensors or [""] * len(recording))
    most = min(_MOST_SCANS, _MOST_DETECTIONS * len(recording) / max(len(places), 1))
    none = np.zeros((0, 2))
    parts = [(np.zeros(0, int), np.zeros((0, 2, _NEAREST, size)), none, none)]
    for name in np.unique(sensors):
        scans = np.flatnonzero(sensors == name)
        scans = scans[np.diff(recording.times[scans], prepend=-np.inf) > 0]
        pooled = [places[rows[t]] for t in evenly(scans[counts[scans] > 0], _POOLED_SCANS)]
        pool = KDTree(np.concatenate([places[:0], *pooled]))
        extent = float(np.linalg.norm(pool.maxes - pool.mins))
        middles = np.arange(stride, len(scans) - stride if extent else 0)
        for k in evenly(middles[counts[scans[middles]] > 0], most * len(scans) / len(recording)):
            own, sides = rows[scans[k]], scans[[k - stride, k + stride]]
            offsets = [_nearest(places[rows[t]], places[own], _FAR * extent) for t in sides]
            lags = np.abs(recording.times[sides] - recording.times[scans[k]])
            intensity = np.outer(_density(pool, places[own], extent), counts[sides].clip(1))
            parts.append((own, np.stack(offsets, 1), np.tile(lags, (len(own), 1)), intensity))
    own, *found = (np.concatenate(each) for each in zip(*parts, strict=True))
    spread = 0.0 if recording.uncertainty is None else recording.uncertainty[own]
    found[0] = found[0] @ frames[own, None]
    arrays = recording.points[own], *found, lengths[own], (spread * lengths[own]) ** 2
    return Neighbours(*map(torch.from_numpy, arrays))


def evenly(items: NDArray[np.int64], most: float) -> NDArray[np.int64]:
    """At most so many of the items (I,), evenly spread."""
    return items[np.linspace(0, len(items) - 1, min(math.ceil(most), len(items))).astype(int)]


def _geometry(recording: Recording) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each detection's position (R, Z), its axes as columns (R, Z, Z), and their lengths (R, Z)."""
    points, size = recording.points, len(recording.axes)
    if recording.axes != ("range", "bearing"):
        axes = np.broadcast_to(np.eye(size), (len(points), size, size))
        return points, axes, np.ones_like(points)
    distance, cos, sin = points[:, 0], np.cos(points[:, 1]), np.sin(points[:, 1])
    axes = np.stack([cos, -sin, sin, cos], -1).reshape(-1, 2, 2)
    across = np.abs(distance).clip(_LEAST_RANGE * np.abs(distance).max(initial=0))
    return distance[:, None] * axes[..., 0], axes, np.stack([np.ones_like(across), across], -1)


def _nearest(others: np.ndarray, places: np.ndarray, far: float) -> np.ndarray:
    """(B, K, Z) the offsets from places (B, Z) to the nearest of the others (M, Z)."""
    offsets = np.full((len(places), _NEAREST, places.shape[1]), far)
    if ranks := list(range(1, min(_NEAREST, len(others)) + 1)):
        offsets[:, : len(ranks)] = others[KDTree(others).query(places, ranks)[1]] - places[:, None]
    return offsets


def _density(pool: KDTree, places: np.ndarray, extent: float) -> np.ndarray:
    """(B,) the probability density of the pool's points at places (B, Z)."""
    rank, size = min(_POOLED_NEAREST, pool.n), pool.m
    radius = pool.query(places, [rank])[0][:, 0].clip(_LEAST_RADIUS * extent)
    return rank / pool.n / ball_volume(radius, size)


def ball_volume(radius: Any, axes: int) -> Any:
    """The length, area or volume within a radius, or within each of an array of them."""
    return math.pi ** (axes / 2) / math.gamma(axes / 2 + 1) * radius**axes
