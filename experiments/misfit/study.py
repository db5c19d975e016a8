"""One run of the study, and the rates over many."""

from __future__ import annotations

import math
import time
import zlib
from typing import Any

import numpy as np
import pandas as pd

import scpf_torch as scpf
from experiments.misfit.absorbed import ABSORBED
from experiments.misfit.breaks import KNOWN
from experiments.misfit.held_back import HELD_BACK
from experiments.misfit.world import Scene, World
from scpf_torch.checks.table import widening

WHOLE = "none"  # the name of no break
FAR = 5.0  # stated deviations


def trial(name: str, scene: Scene, way: str, seed: int) -> dict[str, Any]:
    """How far off one run ends, with its error bars and without their widening, and what failed."""
    world = World(scene, np.random.default_rng([seed, zlib.crc32(f"{name} {way}".encode())]))
    if way != WHOLE:
        (KNOWN | HELD_BACK)[way](world)
    scans, truth = world.draw()
    row, start = {"model": name, "break": way, "seed": seed}, time.process_time()
    try:
        result = scpf.infer(scene.model, scans, seed=seed)
    except scpf.InputError as error:  # a refusal is no silent answer
        return row | {"off": np.nan, "unwidened": np.nan, "warned": True, "failed": str(error)}
    seconds = time.process_time() - start
    measure = _parent_errors if result.quantities else _object_errors
    if other := ABSORBED.get((name, way)):
        row["off the other truth"] = max(measure(result, other(world, truth)).values())
    errors = measure(result, truth)
    factors = widening(result.checks)
    failed = result.checks.loc[~result.checks["passed"], "check"].unique()
    return row | {
        "off": max(errors.values()),
        "unwidened": max(error * factors.get(quantity, 1) for quantity, error in errors.items()),
        "seconds": seconds,
        "warned": bool(result.warnings),
        "failed": " ".join(failed) or " ".join(result.warnings),
    }


def _parent_errors(result: scpf.Result, truth: scpf.Simulation) -> dict[str, float]:
    """Each quantity's error at the last scan, in stated deviations."""
    last = result.parent.iloc[-1]
    apart = (last - truth.parent.iloc[-1])[result.quantities]
    if "heading" in apart:
        apart["heading"] = math.remainder(apart["heading"], math.tau)
    return {name: abs(x) / max(last[f"{name}_sd"], 1e-9) for name, x in apart.items()}


def _object_errors(result: scpf.Result, truth: scpf.Simulation) -> dict[str, float]:
    """For a model with no parent: how far the median true object is from the nearest listed one."""
    end = truth.parent.iloc[-1, 0]
    found, true = (table[table.iloc[:, 0] == end] for table in (result.objects, truth.objects))
    apart = true[["x", "y"]].to_numpy()[:, None] - found[["x", "y"]].to_numpy()
    errors = abs(apart / found[["x_sd", "y_sd"]].to_numpy()).max(-1)
    return {"objects": float(np.median(errors.min(1, initial=np.inf)))}


def rates(runs: pd.DataFrame, by: str) -> pd.DataFrame:
    """For each group, the runs that warned, that ended far off, and that did so in silence."""
    far, far_before = runs["off"] > FAR, runs["unwidened"] > FAR
    absorbed = runs.get("off the other truth", np.nan) <= FAR
    columns = {
        "runs": 1,
        "warned": runs["warned"],
        "far": far,
        "far, silent": far & ~runs["warned"],
        "of those, absorbed": far & ~runs["warned"] & absorbed,
        "far unwidened": far_before,
        "far unwidened, silent": far_before & ~runs["warned"],
    }
    return pd.DataFrame(columns).groupby(runs[by], sort=False).sum()
