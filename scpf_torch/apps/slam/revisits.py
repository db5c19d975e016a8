"""Whether a path and its map agree with the detections, with no truth to compare them with.

A robot that has lost its way maps the same landmarks again in other places. So cut the drive in
two: of the landmarks in view on both sides, some are then seen only before and the others only
after. A robot that kept its way sees the same ones on both sides, however seldom it sees any.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from scpf_torch.core.scans import Scan
from scpf_torch.parts.odometry import Floats

_CUTS = 100
_GATE = 4.0  # standard deviations of a detection
_INNER = 0.8  # the part of the range and of the angle in which a landmark is surely in view
_FEWEST = 30.0  # sightings on common ground, on each side of a cut that counts


class Revisits(NamedTuple):
    """What `check_revisits` found.

    Attributes:
        agreement: From 0 to 1, at the worst cut: the Bhattacharyya coefficient of how often each
            landmark is seen before and after. It is 1 where no ground was seen twice.
        time: That of this cut.
        strays: The mean number of detections in a scan that fit no landmark.
        matched: That of the others.
    """

    agreement: float
    time: float
    strays: float
    matched: float


def check_revisits(
    scans: Sequence[Scan],
    poses: pd.DataFrame,
    landmarks: Floats,
    view: tuple[float, float],
    noise: tuple[float, float],
) -> Revisits:
    """Set T scans, each with its row of x, y and heading, against landmarks (J, 2).

    `view` is the sector's radius and whole angle, and `noise` that of range and bearing.
    """
    cuts, tree = min(_CUTS, len(scans)), KDTree(landmarks)
    looks, hits = np.zeros((2, cuts, len(landmarks)))
    strays = matched = 0
    for index, (x, y, heading) in enumerate(poses[["x", "y", "heading"]].to_numpy()):
        near = np.array(tree.query_ball_point([x, y], view[0]), dtype=int)
        ahead = (landmarks[near] - [x, y]) @ [1, 1j] * np.exp(-1j * heading)
        fits = _fits(scans[index], ahead, noise)
        inner = (abs(ahead) < _INNER * view[0]) & (abs(np.angle(ahead)) < _INNER * view[1] / 2)
        looks[index * cuts // len(scans), near] += inner
        hits[index * cuts // len(scans), near] += inner & fits.any(0)
        matched, strays = matched + fits.any(1).sum(), strays + (~fits.any(1)).sum()
    agreements = _agreements(looks, hits)
    worst = int(agreements.argmin())
    time = scans[(worst + 1) * len(scans) // cuts - 1].time
    return Revisits(float(agreements[worst]), time, strays / len(scans), matched / len(scans))


def _fits(scan: Scan, ahead: np.ndarray, noise: tuple[float, float]) -> np.ndarray:
    """(M, J) whether each detection is near each complex place (J,) in the sensor's frame."""
    points = scan.detections.numpy(force=True)
    own = 0.0 if scan.uncertainty is None else scan.uncertainty.numpy(force=True)
    spread = np.broadcast_to(np.hypot(noise, own), points.shape)
    along = (points[:, :1] - abs(ahead)) / spread[:, :1]
    across = np.angle(ahead * np.exp(-1j * points[:, 1:])) / spread[:, 1:]
    return np.hypot(along, across) < _GATE


def _agreements(looks: Floats, hits: Floats) -> Floats:
    """(C,) the agreement across the end of each stretch, from counts (C, J) within them."""
    looks, hits = (np.stack([x.cumsum(0), x.sum(0) - x.cumsum(0)]) for x in (looks, hits))
    sightings = looks.min(0) * hits / looks.clip(1)  # as if both sides had looked equally often
    totals = sightings.sum(-1)
    shared = np.sqrt(sightings.prod(0)).sum(-1) / np.sqrt(totals.prod(0)).clip(1)
    return np.where(totals.min(0) >= _FEWEST, shared, 1.0)
