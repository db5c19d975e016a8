"""Which landmarks of the final map each scan could see, and which it did."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from scpf_torch.apps.slam.discovery import chance_at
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
    near = KDTree(landmarks).query_ball_point(poses[:, :2], view.reach)
    scan = np.repeat(np.arange(len(scans)), [len(each) for each in near])
    landmark = np.concatenate(list(near)).astype(int)
    ahead = (landmarks[landmark] - poses[scan, :2]) @ [1, 1j] * np.exp(-1j * poses[scan, 2])
    chance = chance_at(view, ahead)
    seen = chance > 0
    scan, landmark, ahead, chance = scan[seen], landmark[seen], ahead[seen], chance[seen]
    hit = np.zeros(len(scan), bool)
    groups = np.split(np.arange(len(scan)), scan.searchsorted(np.arange(1, len(scans))))
    for each, rows in zip(scans, groups, strict=True):
        points = each.detections.numpy(force=True)
        costs = polar_errors(points, settings.spread(each), ahead[rows]).clip(max=GATE**2)
        detections, takers = linear_sum_assignment(costs)
        hit[rows[takers]] = costs[detections, takers] < GATE**2
    return pd.DataFrame({"scan": scan, "landmark": landmark, "chance": chance, "hit": hit})


def passers_by(matches: pd.DataFrame, size: int) -> NDArray[np.bool_]:
    """(J,) which objects were seen too seldom to have been there throughout.

    A robot that was parked for a minute is to the filter a landmark that is hidden ever after.
    """
    hits, due = (np.bincount(matches["landmark"], matches[x], size) for x in ("hit", "chance"))
    return hits < _SELDOM * due * hits.sum() / max(due.sum(), 1)


def polar_errors(points: Floats, spread: Floats, ahead: np.ndarray) -> Floats:
    """(M, J) squared distances, in deviations (M, 2), from detections (M, 2) to complex places.

    The places, (J,) or (M, J), are in the sensor's frame.
    """
    along = (points[:, :1] - abs(ahead)) / spread[:, :1]
    across = np.angle(ahead * np.exp(-1j * points[:, 1:])) / spread[:, 1:]
    return along**2 + across**2
