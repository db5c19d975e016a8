"""The objects and the associations that go with the smoothed path."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from scpf_torch.apps.slam.discovery import chance_at
from scpf_torch.apps.slam.matches import GATE, polar_errors
from scpf_torch.apps.slam.settings import RobotSettings
from scpf_torch.core.scans import Scan
from scpf_torch.parts.odometry import Floats
from scpf_torch.smoothing.trajectories.revision import Candidates, matched

POSE = ["x", "y", "heading"]
_AT_REST = 0.25  # of `mover_speed`: 3% of the movers are slower
_RIVALS = 4  # the nearest landmarks that may have given a detection
_LEAST_CHANCE = 0.01  # of a detection, just outside the view, whose edges are only roughly known


def at_rest(settings: RobotSettings, objects: pd.DataFrame) -> np.ndarray:
    """(J,) which of the objects keep still."""
    if not settings.mover_speed:
        return np.ones(len(objects), bool)
    return np.hypot(objects["vx"], objects["vy"]).to_numpy() < _AT_REST * settings.mover_speed


def landmark_rows(landmarks: pd.DataFrame, matches: pd.DataFrame, times: pd.Series) -> pd.DataFrame:
    """The final map's rows at each of the scans' `times` when in view, from the first detection."""
    found = matches["hit"].groupby(matches["landmark"]).cummax()
    rows = matches[found & (matches["scan"] < len(times) - 1)]
    clock = {str(times.name): times.to_numpy()[rows["scan"]]}
    return landmarks.iloc[rows["landmark"]].assign(**clock)


def carried(objects: pd.DataFrame, filtered: pd.DataFrame, smoothed: pd.DataFrame) -> pd.DataFrame:
    """The filter's objects, each placed from the smoothed pose as it was from the filtered one."""
    clock = filtered.columns[0]
    old, new = (
        x[POSE].to_numpy()[x[clock].searchsorted(objects[clock])] for x in (filtered, smoothed)
    )
    turn = np.exp(1j * (new[:, 2] - old[:, 2]))
    place = _complex(new) + turn * (_complex(objects[["x", "y"]].to_numpy()) - _complex(old))
    velocity = turn * _complex(objects[["vx", "vy"]].to_numpy())
    return objects.assign(x=place.real, y=place.imag, vx=velocity.real, vy=velocity.imag)


def associations(
    settings: RobotSettings,
    whole: Scan,
    frames: np.ndarray,
    poses: Floats,
    blur: Floats,
    landmarks: pd.DataFrame,
    strays: float,
) -> pd.DataFrame:
    """Each detection's landmark and the probability of that, if the path and the map are right.

    Args:
        settings: Those of the run.
        whole: All R detections, as true ranges and bearings.
        frames: (R,) each one's frame, in which a landmark gives at most one.
        poses: (R, 3) each one's pose.
        blur: (R, 2) the variances of that position and heading, since the last scan filtered.
        landmarks: The final map.
        strays: The mean number of detections in a frame that are no landmark's.
    """
    points, places = whole.detections.numpy(force=True), landmarks[["x", "y"]].to_numpy()
    count, view = len(points), settings.view((0.0, 0.0), 0.0)
    labels, chances = np.full(count, -1), np.ones(count)
    if count and len(places):
        seen = _complex(poses) + points[:, 0] * np.exp(1j * (poses[:, 2] + points[:, 1]))
        rivals = range(1, min(_RIVALS, len(places)) + 1)
        near = KDTree(places).query(np.c_[seen.real, seen.imag], rivals)[1]
        ahead = (_complex(places)[near] - _complex(poses)[:, None]) * np.exp(-1j * poses[:, 2:])
        across = blur[:, 0] / (points[:, 0] ** 2 + blur[:, 0]).clip(np.finfo(float).tiny)
        spread = np.sqrt(settings.spread(whole) ** 2 + np.c_[blur[:, 0], blur[:, 1] + across])
        distances = polar_errors(points, spread, ahead)
        index, rival = np.nonzero(distances < GATE**2)
        landmark = near[index, rival]
        looks, first, look = np.unique(frames[index] * len(places) + landmark, True, True)
        detection = chance_at(view, ahead[index, rival][first]).clip(_LEAST_CHANCE)
        density = np.exp(-distances[index, rival] / 2) / (2 * np.pi * spread.prod(1)[index])
        pairs = Candidates(look, index, detection[look] * density)
        exists = landmarks["weight"].to_numpy()[looks % len(places)]
        background = np.full(count, strays / (view.max_range * view.width))
        chance = matched(pairs, exists, detection, background)[0]
        table = np.zeros(near.shape)
        table[index, rival] = chance
        false, best = (1 - table.sum(1)).clip(0), table.argmax(1)
        chances = np.maximum(false, table.max(1))
        own = landmarks["label"].to_numpy()[near[np.arange(count), best]]
        labels = np.where(chances > false, own, -1)
    return pd.DataFrame({"detection": np.arange(count), "label": labels, "probability": chances})


def _complex(points: Floats) -> np.ndarray:
    return points[:, 0] + 1j * points[:, 1]
