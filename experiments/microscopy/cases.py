"""Real detections with a known drift added. Each case gives the detections and the truth."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

import scpf_torch as scpf
from experiments.microscopy.command import XY
from scpf_torch.smoothing.static_map.grid import condense

Case = tuple[pd.DataFrame, np.ndarray]
ORIGAMI_PIXEL = 117.0


def creep(
    rng: np.random.Generator, frames: int, knots: int, span: float, step: float
) -> np.ndarray:
    """(frames, 2) a spline through a random walk that covers `span`, plus a step in each frame."""
    spline = CubicSpline(np.linspace(0, frames, knots), rng.normal(size=(knots, 2)).cumsum(0))
    slow = spline(np.arange(frames))
    return slow * (span / np.ptp(slow, axis=0).max()) + step * rng.normal(size=slow.shape).cumsum(0)


def _read(file: Path, unit: float = 1.0, uncertainty: bool = False) -> pd.DataFrame:
    recording = scpf.read_scans(file, optional_axes=())
    frames = (recording.times - recording.times[0]).astype(int)[recording.scan_of_point]
    table = pd.DataFrame(recording.points[:, :2] * unit, columns=XY).assign(frame=frames)
    if uncertainty and recording.uncertainty is not None:
        table["uncertainty"] = recording.uncertainty[:, :2].mean(1) * unit
    return table


def _moved(table: pd.DataFrame, drift: np.ndarray) -> pd.DataFrame:
    moved = table[XY].to_numpy() + drift[table["frame"]]
    return table.assign(x=moved[:, 0], y=moved[:, 1])


def _structures(table: pd.DataFrame, gap: float) -> np.ndarray:
    """(R,) a label for each group of detections that lies this far from all others."""
    tree = KDTree(condense(table[XY].to_numpy(), gap / 3)[0])
    _, labels = connected_components(tree.sparse_distance_matrix(tree, gap))
    return labels[tree.query(table[XY])[1]]


@cache
def origami_halves(data: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The untouched recording, split into two halves that share no origami."""
    table = _read(data / "origami" / "locs.hdf5", ORIGAMI_PIXEL, uncertainty=True)
    even = _structures(table, 150.0) % 2 == 0
    return table[even], table[~even]


def own_drift(table: pd.DataFrame, frames: int) -> np.ndarray:
    """(frames, 2) the drift that the whole-recording smoother finds in a table."""
    starts = np.searchsorted(table["frame"], np.arange(frames + 1))
    stated = table[["uncertainty"]].to_numpy()
    recording = scpf.Recording(
        np.arange(1.0 * frames), starts, table[XY].to_numpy(), uncertainty=stated
    )
    found = scpf.tune_drift(scpf.DriftSettings(), recording).estimates
    assert found is not None and found.fit is not None
    return found.fit.path


def origami(data: Path, rng: np.random.Generator) -> Case:
    """DNA-PAINT in nm. The truth is the added drift alone."""
    table = pd.concat(origami_halves(data)).sort_values("frame", kind="stable")
    drift = creep(rng, table["frame"].max() + 1, 10, 250.0, 0.15)
    return _moved(table, drift), drift


def origami_half(data: Path, rng: np.random.Generator) -> Case:
    """Half of the origami. The truth includes the recording's own drift, from the other half."""
    table, other = origami_halves(data)
    frames = max(table["frame"].max(), other["frame"].max()) + 1
    drift = creep(rng, frames, 10, 250.0, 0.15)
    return _moved(table, drift), drift + own_drift(other, frames)


def beads(data: Path, rng: np.random.Generator) -> Case:
    """Fixed beads in nm on a shaking stage: 30% are dropped, and 40 false ones join each frame."""
    table = _read(data / "beads" / "bead_locs_3.csv")
    frames, bead = table["frame"].max() + 1, _structures(table, 150.0)
    # Median polish of the table of beads by frames gives the recording's own drift.
    grid = table.assign(bead=bead).pivot_table(XY, "frame", "bead")
    own = np.zeros((frames, 2))
    for axis, name in enumerate(XY):
        values = grid[name].to_numpy()
        for _ in range(20):
            places = np.nanmedian(values - own[:, [axis]], axis=0)
            own[:, axis] = np.nanmedian(values - places, axis=1)
    drift = creep(rng, frames, 8, 3000.0, 40.0)
    seen = _moved(table, drift).sample(frac=0.7, random_state=rng)
    false = rng.uniform(seen[XY].min(), seen[XY].max(), (40 * frames, 2))
    clutter = pd.DataFrame(false, columns=XY).assign(frame=rng.integers(frames, size=len(false)))
    return pd.concat([seen, clutter]), own + drift


def colloids(data: Path, rng: np.random.Generator) -> Case:
    """Diffusing spheres in pixels, with six knocks of 15 to 25. trackpy gave the own drift."""
    table = _read(data / "colloids" / "features.csv")
    frames = table["frame"].max() + 1
    own = pd.read_csv(data / "colloids" / "trackpy_drift.csv", index_col="frame")
    knocks = np.zeros(frames, complex)
    sizes, turns = rng.uniform(15, 25, 6), rng.random(6)
    knocks[rng.choice(np.arange(10, frames), 6, replace=False)] = sizes * np.exp(2j * np.pi * turns)
    drift = np.stack([knocks.real, knocks.imag], 1).cumsum(0)
    return _moved(table, drift), drift + own.reindex(range(frames), fill_value=0.0)[XY].to_numpy()


CASES: dict[str, Callable[[Path, np.random.Generator], Case]] = {
    "origami": origami,
    "origami-half": origami_half,
    "beads": beads,
    "colloids": colloids,
}


def write_case(name: str, data: Path, seed: int, folder: Path) -> pd.DataFrame:
    """Write detections.csv into the folder, and return the truth in the frames that have any."""
    table, drift = CASES[name](data, np.random.default_rng(seed))
    folder.mkdir(parents=True, exist_ok=True)
    table = table.sort_values(["frame", "x"])[["frame", *table.columns.drop("frame")]]
    table.to_csv(folder / "detections.csv", index=False, float_format="%.3f")
    return pd.DataFrame(drift, columns=XY).loc[table["frame"].unique()]
