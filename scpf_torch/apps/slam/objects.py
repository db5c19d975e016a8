"""The objects and the associations that go with the smoothed path."""

from __future__ import annotations

import numpy as np
import pandas as pd

from scpf_torch.apps.slam.matches import Readings, as_complex, associate
from scpf_torch.apps.slam.settings import RobotSettings
from scpf_torch.core.scans import Scan
from scpf_torch.parts.odometry import Floats

POSE = ["x", "y", "heading"]
_AT_REST = 0.25  # of `mover_speed`: 3% of the movers are slower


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
    place = as_complex(new) + turn * (as_complex(objects[["x", "y"]].to_numpy()) - as_complex(old))
    velocity = turn * as_complex(objects[["vx", "vy"]].to_numpy())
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
    across = blur[:, 0] / (points[:, 0] ** 2 + blur[:, 0]).clip(np.finfo(float).tiny)
    spread = np.sqrt(settings.spread(whole) ** 2 + np.c_[blur[:, 0], blur[:, 1] + across])
    readings = Readings(points, spread, frames, poses)
    owner, chances = associate(settings, readings, places, landmarks["weight"].to_numpy(), strays)
    labels = np.append(landmarks["label"].to_numpy(), -1)[owner]
    rows = np.arange(len(points))
    return pd.DataFrame({"detection": rows, "label": labels, "probability": chances})
