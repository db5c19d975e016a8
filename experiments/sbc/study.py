"""The ranks of the truth among posterior draws. They are uniform if the posterior is right."""

from __future__ import annotations

import time
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats

import scpf_torch as scpf
from experiments.sbc.models import Case

DRAWS = 199


def trial(case: Case, seed: int, **options: Any) -> pd.DataFrame:
    """One run: for each quantity, at one random scan after the first, its `rank` and its `z`.

    A rank lies between 0 and 1, with ties broken at random. z is the error over the deviation.
    """
    torch.manual_seed(seed)
    truth, rng = scpf.simulate(case.model(), case.blanks, seed), np.random.default_rng(seed)
    start = time.process_time()
    result = scpf.infer(case.model(), case.scans(truth), seed=seed, **options)
    run = {"seed": seed, "seconds": time.process_time() - start, "warned": bool(result.warnings)}
    rows = []
    for name, draws in result.sample(DRAWS, seed).items():
        true, scan = truth.parent[name].to_numpy(), rng.integers(1, len(truth.parent))
        below, ties = (draws[:, scan] < true[scan]).sum(), (draws[:, scan] == true[scan]).sum()
        errors = ((result.parent[name] - true) / result.parent[f"{name}_sd"])[1:].fillna(0)
        rank = (below + rng.random() * (ties + 1)) / (DRAWS + 1)
        rows.append(run | {"quantity": name, "rank": rank, "z": np.sqrt(np.mean(errors**2))})
    return pd.DataFrame(rows)


def study(case: Case, seeds: Iterable[int], **options: Any) -> pd.DataFrame:
    """The rows of `trial` for each seed."""
    return pd.concat([trial(case, seed, **options) for seed in seeds], ignore_index=True)


def summary(rows: pd.DataFrame) -> dict[str, float]:
    """How uniform a study's ranks are. The p-value is the least quantity's, times their number."""
    chances = [stats.kstest(x, "uniform").pvalue for _, x in rows.groupby("quantity")["rank"]]
    return {
        "in 90%": float(rows["rank"].between(0.05, 0.95).mean()),
        "p": min(min(chances) * len(chances), 1.0),
        "z": float(np.sqrt((rows["z"] ** 2).mean())),
        "warned": float(rows["warned"].mean()),
        "seconds": float(rows["seconds"].mean()),
    }
