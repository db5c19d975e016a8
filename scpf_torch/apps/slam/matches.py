"""Match the detections to the final map, given the path: which landmarks each scan saw."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree

from scpf_torch.apps.slam.discovery import chance_at
from scpf_torch.apps.slam.settings import RobotSettings
from scpf_torch.core.scans import Scan
from scpf_torch.parts.odometry import Floats
from scpf_torch.smoothing.trajectories.revision import Candidates, matched

_GATE = 4.0  # standard deviations of a detection: one in 3,000 falls further from its landmark
_RIVALS = 4  # the nearest landmarks that may have given a detection
_LEAST_CHANCE = 0.01  # of a detection, just outside the view, whose edges are only roughly known
# Of the usual rate of detection. Among real landmarks, the least seen had about a third of it.
_SELDOM = 0.25


class Readings(NamedTuple):
    """R detections.

    Attributes:
        points, spread: (R, 2) the true range and bearing, and their standard deviations.
        frames: (R,) the number of each one's scan, in which a landmark gives at most one.
        poses: (R, 3) the sensor's.
    """

    points: Floats
    spread: Floats
    frames: NDArray[np.int64]
    poses: Floats


def associate(
    settings: RobotSettings,
    readings: Readings,
    places: Floats,
    exists: Floats | None = None,
    strays: float = 0.0,
) -> tuple[NDArray[np.int64], Floats]:
    """Each detection's likeliest landmark (R,), or -1 for none, and the probability (R,) of that.

    The detections are shared out by the belief propagation that trajectories use.

    Args:
        settings: Those of the run.
        readings: The detections.
        places: (J, 2) the landmarks.
        exists: (J,) the probability that each is real. By default, 1.
        strays: The mean number of detections in a scan that are no landmark's.
    """
    points, spread, frames, poses = readings
    count, view = len(points), settings.view((0.0, 0.0), 0.0)
    if not (count and len(places)):
        return np.full(count, -1), np.ones(count)
    seen = as_complex(poses) + points[:, 0] * np.exp(1j * (poses[:, 2] + points[:, 1]))
    rivals = range(1, min(_RIVALS, len(places)) + 1)
    near = KDTree(places).query(np.c_[seen.real, seen.imag], rivals)[1]
    ahead = (as_complex(places)[near] - as_complex(poses)[:, None]) * np.exp(-1j * poses[:, 2:])
    along = (points[:, :1] - abs(ahead)) / spread[:, :1]
    across = np.angle(ahead * np.exp(-1j * points[:, 1:])) / spread[:, 1:]
    distances = along**2 + across**2
    index, rival = np.nonzero(distances < _GATE**2)
    looks, first, look = np.unique(frames[index] * len(places) + near[index, rival], True, True)
    detection = chance_at(view, ahead[index, rival][first]).clip(_LEAST_CHANCE)
    density = np.exp(-distances[index, rival] / 2) / (2 * np.pi * spread.prod(1)[index])
    real = np.ones(len(looks)) if exists is None else exists[looks % len(places)]
    background = np.full(count, strays / (view.max_range * view.width))
    table, pairs = np.zeros(near.shape), Candidates(look, index, detection[look] * density)
    table[index, rival] = matched(pairs, real, detection, background)[0]
    false, best = (1 - table.sum(1)).clip(0), table.max(1)
    own = near[np.arange(count), table.argmax(1)]
    return np.where(best > false, own, -1), np.maximum(false, best)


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
    frames = np.repeat(np.arange(len(scans)), [len(each.detections) for each in scans])
    points = np.concatenate([each.detections.numpy(force=True) for each in scans])
    spread = np.concatenate([settings.spread(each) for each in scans])
    # With no clutter to compete, every detection within the gate of a free landmark counts.
    owner = associate(settings, Readings(points, spread, frames, poses[frames]), landmarks)[0]
    taken = (frames * len(landmarks) + owner)[owner >= 0]
    hit = np.isin(scan * len(landmarks) + landmark, taken)
    return pd.DataFrame({"scan": scan, "landmark": landmark, "chance": chance, "hit": hit})


def passers_by(matches: pd.DataFrame, size: int) -> NDArray[np.bool_]:
    """(J,) which objects were seen too seldom to have been there throughout.

    A robot that was parked for a minute is to the filter a landmark that is hidden ever after.
    """
    hits, due = (np.bincount(matches["landmark"], matches[x], size) for x in ("hit", "chance"))
    return hits < _SELDOM * due * hits.sum() / max(due.sum(), 1)


def as_complex(points: Floats) -> np.ndarray:
    """(...) the first two numbers of each of the points (..., D), as x + iy."""
    return points[..., 0] + 1j * points[..., 1]
