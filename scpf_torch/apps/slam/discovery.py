"""How likely a detection is to be a landmark's first, by how often its ground has been in view.

Landmarks lie at random, with some density. Each look at a place finds one there with the detection
probability pd, so those not yet found have the intensity density * prod (1 - pd), over the looks so
far. With one birth rate for all ground instead, a new landmark is too readily taken for an old one,
and most of all in the first scans, where a false match turns the whole map.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from scpf_torch.core.birth import DetectionBirth
from scpf_torch.core.gaussian import Linearised
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor
from scpf_torch.parts.odometry import Floats
from scpf_torch.parts.polar import FieldOfView

UNDISCOVERED = "undiscovered"  # the key in a scan's extras
_CELLS = 16  # in the sensor's reach: several to each soft edge of the view


class Discovery(DetectionBirth):
    """Births at a steady rate, and those that a scan's extras add at each of its detections."""

    def _chances(
        self, sensor: Sensor, scan: Scan, located: Linearised, means: Tensor
    ) -> tuple[Tensor, Tensor]:
        detection, density = super()._chances(sensor, scan, located, means)
        more = (scan.extras or {}).get(UNDISCOVERED)
        return detection, density if more is None else density + more / self.count.mean.to(more)


def first_detections(scans: Sequence[Scan], poses: Floats, view: FieldOfView) -> list[Floats]:
    """For T scans, the intensity (M,) of first detections at each range and bearing.

    It is that of one landmark per unit of area. `poses` (T, 3) need only be right relative to
    their neighbours, and `view` is in the sensor's frame.
    """
    polar = [scan.detections.numpy(force=True) for scan in scans]
    ranges, bearings = np.concatenate(polar).T
    starts = np.cumsum([0, *map(len, polar)])
    scan, ahead = np.repeat(np.arange(len(scans)), np.diff(starts)), ranges * np.exp(1j * bearings)
    places, turns = poses[:, :2] @ np.array([1, 1j]), np.exp(1j * poses[:, 2])
    side = view.reach / _CELLS
    cells, cell = np.unique(
        np.round((places[scan] + turns[scan] * ahead) / side) * side, return_inverse=True
    )
    tree, unseen = KDTree(np.c_[cells.real, cells.imag]), np.ones(len(cells))
    found = np.split(chance_at(view, ahead) * abs(ranges), starts[1:-1])
    for t, intensity in enumerate(found):
        intensity *= unseen[cell[starts[t] : starts[t + 1]]]
        near = np.array(tree.query_ball_point(poses[t, :2], view.reach), int)
        unseen[near] *= 1 - chance_at(view, (cells[near] - places[t]) / turns[t])
    return found


def chance_at(view: FieldOfView, places: np.ndarray) -> Floats:
    """(J,) the detection probability at complex places (J,)."""
    return view(torch.from_numpy(np.c_[places.real, places.imag])).numpy(force=True)
