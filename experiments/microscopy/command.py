"""`scpf run drift` as a user types it, with its cost, and the error of a drift."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

XY = ["x", "y"]


class Run(NamedTuple):
    """The table `parent.csv` by frame, and what the whole process took."""

    parent: pd.DataFrame
    seconds: float
    cpu_seconds: float
    gigabytes: float


def run_drift(file: Path, folder: Path, *arguments: str) -> Run:
    """Run the command in a process of its own."""
    command = [sys.executable, "-c", "from scpf_torch.cli.main import main; main()"]
    command += ["run", "drift", str(file), "--out", str(folder), "--overwrite", *arguments]
    folder.parent.mkdir(parents=True, exist_ok=True)
    log = folder.with_name(folder.name + ".log")
    with log.open("w") as output:
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, stderr=subprocess.STDOUT)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(log.read_text())
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    parent = pd.read_csv(folder / "parent.csv", index_col="frame")
    return Run(parent, seconds, usage.ru_utime + usage.ru_stime, peak / 1e9)


def errors(estimate: pd.DataFrame, truth: pd.DataFrame) -> np.ndarray:
    """(T, 2) in the truth's frames, less the constant offset that no data can fix."""
    error = estimate.loc[truth.index, XY].to_numpy() - truth[XY].to_numpy()
    return error - error.mean(0)


def rms(vectors: np.ndarray) -> float:
    """The root mean square length of vectors (T, D)."""
    return float(np.sqrt((vectors**2).sum(1).mean()))
