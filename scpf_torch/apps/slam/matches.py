"""Which landmarks of the final map each scan could see, and which it did."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from scpf_torch.apps.slam.settings import RobotSettings
from scpf_torch.core.scans import Scan
from scpf_torch.parts.odometry import Floats

GATE = 4.0  # deviations of a detection: one in 3,000 falls further from its landmark
# Of the usual rate of detection. Among real landmarks, the least seen had about a third of it.
_SELDOM = 0.25


def match_to_map(
    settings: RobotSettings, scans: Sequence[Scan], poses: Floats, landmarks: Floats
) -> pd.DataFrame:
    """A row for each of T scans and each of the landmarks (J, 2) in view from its pose (T, 3).

    The columns are the indices `scan` and `landmark`; the model's `chance` of a detection; and
    whether the landmark took one, `hit`, where each goes to one landmark at most.
    """
    view = settings.view((0.0, 0.0), 0.0)
    near = KDTree(landmarks).query_ball_point(poses[:, :2], view.max_range + view.blur[0] / 2)
    scan = np.repeat(np.arange(len(scans)), [len(each) for each in near])
    landmark = np.concatenate(list(near)).astype(int)
    ahead = (landmarks[landmark] - poses[scan, :2]) @ [1, 1j] * np.exp(-1j * poses[scan, 2])
    chance = view(torch.from_numpy(np.c_[ahead.real, ahead.imag])).numpy(force=True)
    scan, landmark, ahead, chance = (x[chance > 0] for x in (scan, landmark, ahead, chance))
    hit, noise = (
        np.zeros(len(scan), bool),
        [_number(settings.range_noise), _number(settings.bearing_noise)],
    )
    groups = np.split(np.arange(len(scan)), scan.searchsorted(np.arange(1, len(scans))))
    for each, rows in zip(scans, groups, strict=True):
        costs = _squared_distances(each, ahead[rows], noise).clip(max=GATE**2)
        detections, takers = linear_sum_assignment(costs)
        hit[rows[takers]] = costs[detections, takers] < GATE**2
    return pd.DataFrame({"scan": scan, "landmark": landmark, "chance": chance, "hit": hit})


def passers_by(matches: pd.DataFrame, size: int) -> NDArray[np.bool_]:
    """(J,) which objects were seen too seldom to have been there throughout.

    A robot that was parked for a minute is to the filter a landmark that is hidden ever after.
    """
    hits, due = (np.bincount(matches["landmark"], matches[x], size) for x in ("hit", "chance"))
    return hits < _SELDOM * due * hits.sum() / max(due.sum(), 1)


def _number(setting: float) -> float:
    return torch.as_tensor(setting, dtype=torch.float64).item()  # it may be a tensor being fitted


def _squared_distances(scan: Scan, ahead: np.ndarray, noise: Sequence[float]) -> Floats:
    """(M, J) in deviations, from each detection to complex places (J,) in the sensor's frame."""
    points = scan.detections.numpy(force=True)
    own = 0.0 if scan.uncertainty is None else scan.uncertainty.numpy(force=True)
    spread = np.broadcast_to(np.hypot(noise, own), points.shape)
    along = (points[:, :1] - abs(ahead)) / spread[:, :1]
    across = np.angle(ahead * np.exp(-1j * points[:, 1:])) / spread[:, 1:]
    return along**2 + across**2
