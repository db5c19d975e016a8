"""Samples that stand still, seen in bursts and short tracks: no drift may be invented for them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import scpf_torch as scpf
from experiments.microscopy.cases import creep
from experiments.microscopy.command import rms
from experiments.microscopy.simulated import dendrite, short_tracks

ADDED = 500.0  # nm


def _outcome(recording: scpf.Recording, drift: np.ndarray | float = 0.0) -> str:
    """The batch estimator's answer, against a drift (T, 2)."""
    found = scpf.tune_drift(scpf.DriftSettings(), recording).estimates
    if found is None or found.batch is None:
        return "the filter answers"
    batch, tested = found.batch, found.batch.validation
    miss, sd = batch.fit.path[:, :2] - drift, batch.fit.sd[:, :2]
    return (
        f"{batch.name}, {batch.kept:.0%} kept, error {rms(miss - miss.mean(0)):.3g}, "
        f"stated {rms(batch.fit.precision[:, :2]):.3g}, split-half {tested.error:.3g}, "
        f"sharpness {np.exp(tested.gain.mean):.2f}, "
        f"{(np.abs(miss) <= 3 * sd).all(1).mean():.0%} within 3 deviations"
    )


def study(data: Path, seeds: int) -> Iterator[str]:
    """Two real recordings, the first also with a smooth drift added, and two simulated kinds."""
    neurite = scpf.read_scans(data / "neurite" / "ThunderSTORM_TS3D.csv", optional_axes=("z",))
    nucleus = scpf.read_scans(data / "nucleus" / "region_0_7ms_trajs.csv")
    yield f"neurite: {_outcome(neurite)}"
    yield f"nucleus: {_outcome(nucleus)}"
    for seed in range(seeds):
        drift = creep(np.random.default_rng(seed), len(neurite), 8, ADDED, 0.0)
        drift -= drift[0]
        points = neurite.points + np.pad(drift, ((0, 0), (0, 1)))[neurite.scan_of_point]
        yield f"neurite and drift {seed}: {_outcome(replace(neurite, points=points), drift)}"
        for draw in (dendrite, short_tracks):
            yield f"{draw.__name__} {seed}: {_outcome(scpf.read_scans(draw(seed)))}"
