"""Detections with a drift removed."""

from __future__ import annotations

import numpy as np
import pandas as pd

from scpf_torch.apps.drift.channels import with_column_as_channel
from scpf_torch.core.scans import Recording
from scpf_torch.inference.tables import ResultTables
from scpf_torch.kernels.compiled.jit import Floats


def without_drift(recording: Recording, result: ResultTables, centre: Floats) -> Floats:
    """(R, Z) points in the order x, y, z, without their channel's drift, or else the parent's.

    Any angle and scale are about the `centre` (Z,).
    """
    points = _corrected(recording, result.parent, centre)
    if (paths := result.tables.get("channels")) is not None:
        column = str(paths["channel"].iloc[0]).partition("=")[0]
        recording = with_column_as_channel(recording, column)
    names = recording.channels or ()
    for name, path in paths.groupby("channel") if paths is not None else ():
        if str(name) in names and recording.extras:
            rows = recording.extras["channel"] == names.index(str(name))
            points[rows] = _corrected(recording.select(rows), path, centre)
    return points


def _corrected(recording: Recording, path: pd.DataFrame, centre: Floats) -> Floats:
    times, counts = path.iloc[:, 0].to_numpy(float), np.diff(recording.starts)

    def at_scans(name: str, absent: float = 0.0) -> Floats:
        values = path[name] if name in path else np.full(len(times), absent)
        return np.interp(recording.times, times, values)

    points = recording.points.copy()
    for axis, name in enumerate("xyz"[: points.shape[1]]):
        points[:, axis] -= np.repeat(at_scans(name), counts)
    if "angle" in path or "scale" in path:
        # As complex numbers, in place: a turn and a growth are then one factor.
        plane, middle = points[:, :2].view(np.complex128)[:, 0], complex(*centre[:2])
        plane -= middle
        plane *= np.repeat(np.exp(-1j * at_scans("angle")) / at_scans("scale", 1.0), counts)
        plane += middle
    return points
