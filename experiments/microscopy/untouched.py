"""Recordings as they were published, against what else is known of their drift."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.microscopy.cases import origami_halves, own_drift
from experiments.microscopy.command import XY, errors, rms, run_drift

MOT_CENTRE = np.array([960.0, 540.0])


def fiducials(data: Path, out: Path) -> Iterator[str]:
    """Against the author's smoothed curve, which comes from the same two beads."""
    curve = pd.read_csv(data / "fiducials" / "author_drift.csv", index_col="frame")
    curve.columns = pd.Index(XY)
    run = run_drift(data / "fiducials" / "localizations.csv", out / "fiducials")
    apart, still = (rms(errors(each, curve)) for each in (run.parent, 0 * curve))
    yield f"fiducials: {apart:.2f} nm from the author's curve; no correction {still:.1f} nm"
    yield f"  {run.cpu_seconds:.0f} CPU seconds"


def camera(data: Path, out: Path) -> Iterator[str]:
    """Against the motion of the image's centre under the affine maps found from the images."""
    maps = np.loadtxt(data / "mot17_13" / "camera_motion.txt")[:, 1:].reshape(-1, 2, 3)
    steps = maps @ np.append(MOT_CENTRE, 1) - MOT_CENTRE
    run = run_drift(data / "mot17_13" / "det.txt", out / "mot17_13")
    truth = pd.DataFrame(steps.cumsum(0), run.parent.index, XY)
    ours = np.diff(run.parent[XY], axis=0)
    yield f"mot17_13, step: {rms(ours - steps[1:]):.2f} px; a still camera {rms(steps[1:]):.2f} px"
    apart, still = (rms(errors(each, truth)) for each in (run.parent, 0 * truth))
    yield f"mot17_13, path: {apart:.0f} px; a still camera {still:.0f} px"
    yield f"  {run.cpu_seconds:.0f} CPU seconds"


def origami(data: Path, out: Path) -> Iterator[str]:
    """Two halves that share no origami show whether a drift is left in the recording."""
    halves = origami_halves(data)
    frames = np.unique(np.concatenate([half["frame"] for half in halves]))
    paths = [own_drift(half, frames[-1] + 1)[frames] for half in halves]
    one, other = (path - path.mean(0) for path in paths)
    yield f"origami: the halves drift by {rms(one):.2f} and {rms(other):.2f} nm"
    yield f"  and differ by {rms(one - other):.2f} nm"
