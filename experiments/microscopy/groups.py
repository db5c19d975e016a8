"""Scenes with several groups of objects, and whether the drift model follows the right one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scpf_torch.models.drift import Drift

import scpf_torch as scpf
from experiments.microscopy.command import XY, rms

SIDE, DETECTION, CLUTTER = 500.0, 0.95, 2


class Population(NamedTuple):
    """Objects of one sort. Lengths are in pixels, and times in frames.

    Attributes:
        noise: The standard deviation of a detection.
        walk: That of an object's own random step.
        flow: The velocity that all share.
        speed: The standard deviation of each one's constant velocity about that.
        on_sensor: Whether they do not drift, as hot pixels do not.
    """

    count: int  # type: ignore[assignment]
    noise: float = 0.05
    walk: float = 0.0
    flow: tuple[float, float] = (0.0, 0.0)
    speed: float = 0.0
    on_sensor: bool = False


def scene(
    populations: Sequence[Population], seed: int, frames: int = 60, step: float = 0.3
) -> tuple[pd.DataFrame, np.ndarray]:
    """The detections, with a few false ones, and the drift (frames, 2): a walk of this `step`."""
    rng, times = np.random.default_rng(seed), np.arange(frames)
    drift = (step * rng.normal(size=(frames, 2)) * (times > 0)[:, None]).cumsum(0)
    rows = [np.c_[times.repeat(CLUTTER), rng.uniform(0, SIDE, (CLUTTER * frames, 2))]]
    for each in populations:
        shape = frames, each.count, 2
        places = rng.uniform(0, SIDE, shape[1:]) + rng.normal(0, each.walk, shape).cumsum(0)
        places += times[:, None, None] * rng.normal(each.flow, each.speed, shape[1:])
        places += drift[:, None] * (not each.on_sensor)
        seen = rng.random(shape[:2]) < DETECTION
        rows.append(np.c_[np.nonzero(seen)[0], rng.normal(places[seen], each.noise)])
    table = pd.DataFrame(np.vstack(rows), columns=["frame", *XY]).astype({"frame": int})
    return table.sort_values(["frame", "x"], ignore_index=True), drift


_STARS, _HOT = Population(40, noise=0.15), Population(70, noise=0.1, on_sensor=True)
_BEADS, _CELLS = Population(8), Population(50, walk=0.4, flow=(0.2, 0.2))
SCENES = {
    "stars and hot pixels, dithered": ([_STARS, _HOT], 4.0),
    "stars and hot pixels, slight drift": ([_STARS, _HOT], 0.15),
    "diffusing particles and hot pixels": ([Population(30, walk=0.3), _HOT], 1.0),
    "stuck beads and crawling cells": ([_BEADS, _CELLS], 0.3),
    "the same on a still stage": ([_BEADS, _CELLS], 0.0),
    "beads, cells and hot pixels": ([_BEADS, _CELLS, _HOT._replace(count=20)], 0.3),
}


def study(seeds: int) -> Iterator[str]:
    """The error of the drift with no settings given, and with all detections as one group."""
    for name, (populations, step) in SCENES.items():
        parts = []
        for given in ({}, {"follow": "all"}):
            misses, bars, warned = [], [], 0
            for seed in range(seeds):
                table, drift = scene(populations, seed, step=step)
                recording = scpf.read_scans(table)
                result = scpf.infer(Drift.build(Drift.Settings(**given), recording), recording)
                misses.append(result.parent[XY].to_numpy() - drift)
                bars.append(result.parent[["x_sd", "y_sd"]].to_numpy())
                warned += any("groups move differently" in text for text in result.warnings)
            error, stated = (rms(np.vstack(each)) for each in (misses, bars))
            parts.append(f"error {error:.3g}, stated {stated:.3g}, {warned} of {seeds} warned")
        yield f"{name}: {parts[0]}; as one group: {parts[1]}"
