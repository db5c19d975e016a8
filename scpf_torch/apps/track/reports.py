"""First guesses for objects that each report at a pace of their own, as ships do."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from scpf_torch.apps.track.settings import TrackSettings
from scpf_torch.core.scans import Recording
from scpf_torch.core.sweeps import NEARER, takes_turns
from scpf_torch.errors import InputError
from scpf_torch.kernels.compiled.jit import Floats

_SAMPLE = 1500  # reports that are enough to judge by
_LOOK_BACK = 100, 2000  # reports: enough to hold each one's last, for few objects and many
_QUICKEST = 0.05  # the share of the intervals that may be shorter than a window
_SLOW = 20.0  # times the median interval: the pace of the modes for objects that seldom report
_SPELL, _LIFE = 60.0, 500.0  # median intervals for which a mode lasts, and an object
_TURNS = 0.03, 0.3, 0.05  # the part of the speed by which a velocity changes in a median interval


def _earlier(recording: Recording, reach: int) -> tuple[Floats, Floats]:
    """For a sample of reports, the distance and the time to what seems the same object's last.

    That is the latest of the `reach` reports before which is about as near as any.
    """
    times, points, found = recording.time_of_point, recording.points, []
    for i in np.unique(np.linspace(len(times) // 10, len(times) - 1, _SAMPLE).astype(int)):
        before = np.arange(max(i - reach, 0), i)
        if len(before := before[times[before] < times[i]]):
            apart = np.linalg.norm(points[before] - points[i], axis=1)
            last = np.flatnonzero(apart <= NEARER * apart.min())[-1]
            found.append((apart[last], times[i] - times[before[last]]))
    distance, lag = np.reshape(found, (-1, 2)).T
    return distance, lag


def are_reports(recording: Recording) -> bool:
    """Whether most objects are missing from most scans, though they come again later."""
    if takes_turns(recording):
        return True
    filled = np.flatnonzero(np.diff(recording.starts))
    per_scan, axes = len(recording.points) / max(len(filled), 1), recording.points.shape[1]
    reaches = [x for x in _LOOK_BACK if NEARER <= x / max(per_scan, 1) <= len(filled)]
    if not reaches:
        return False
    parts = np.split(recording.points, recording.starts[filled[1:]])
    pairs = pairwise(parts[:_SAMPLE])
    to_last_scan = np.median(np.concatenate([KDTree(old).query(new)[0] for old, new in pairs]))
    # Among the points of n scans, the nearest is closer by chance alone, by the axes' root of n.
    return any(
        NEARER * np.median(_earlier(recording, x)[0]) < to_last_scan / (x / per_scan) ** (1 / axes)
        for x in reaches
    )


def guesses(recording: Recording, given: TrackSettings) -> dict[str, Any]:
    """Settings for a pilot run: objects under way and at rest, that report often or seldom."""
    distance, lag = _earlier(recording, _LOOK_BACK[1])
    if not (distance > 0).any():
        raise InputError("there are too few distinct reports to choose settings by: give them")
    window, usual = given.window or float(np.quantile(lag, _QUICKEST)), float(np.median(lag))
    noise = float(np.quantile(distance[distance > 0], 0.25))
    speed = float(np.quantile(distance / lag, 0.9)) or noise / usual
    objects = 2 * usual * len(recording.points) / float(np.ptp(recording.time_of_point))
    pushes = [part * speed / (usual * window) ** 0.5 for part in _TURNS]
    return {
        "window": window,
        "measurement_noise": noise,
        "time_noise": window / 4,
        "birth_speed": speed,
        "mode_motions": ["ncv"] * 3 + ["brownian"] * 2,
        "mode_noises": pushes + [noise / (_SLOW * usual) ** 0.5] * 2,
        "mode_shares": [1.0] * 5,
        "mode_intervals": [usual * x for x in (1, 1, _SLOW, 1, _SLOW)],
        "switch_rate": 1 / (_SPELL * usual),
        **given.survival_for(1 / (_LIFE * usual), usual),
        "initial_objects": objects,
        "birth_rate": objects / (_LIFE * usual),
        "clutter_rate": objects / (_LIFE * usual) * window,
    }
