"""`scpf run drift` with no settings, beside COMET, Picasso's AIM and trackpy at their best."""

from __future__ import annotations

import json
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.microscopy.cases import write_case
from experiments.microscopy.command import errors, rms, run_drift

_AIM = [{"frames": n, "distance": 20, "reach": 60} for n in (100, 250, 500, 1000)]
# What each tool is tried with. trackpy needs objects that are seen in successive frames, and
# COMET objects that stay put.
TRIALS: dict[str, dict[str, list[dict[str, Any]]]] = {
    "origami": {
        "COMET": [{"frames": n, "reach": 300, "sigma": 5} for n in (500, 1000)],
        "AIM": _AIM,
    },
    "origami-half": {
        "COMET": [{"frames": n, "reach": 300, "sigma": 5} for n in (60, 125, 250, 500)],
        "AIM": _AIM,
    },
    "beads": {
        "COMET": [{"frames": 1, "reach": 3000, "sigma": 10}],
        "AIM": [{"frames": 1, "distance": d, "reach": 300} for d in (20, 40)],
        "trackpy": [{"reach": r, "memory": 3} for r in (150, 300)],
    },
    "colloids": {
        "AIM": [{"frames": 1, "distance": d, "reach": 30} for d in (2, 4)],
        "trackpy": [{"reach": r, "memory": 3} for r in (5, 10)],
    },
}


def _peer(
    python: Path, tool: str, settings: dict[str, Any], folder: Path
) -> tuple[pd.DataFrame, float]:
    files = [str(folder / "detections.csv"), str(folder / f"{tool}.csv")]
    script = str(Path(__file__).with_name("peers.py"))
    done = subprocess.run(
        [str(python), script, tool, json.dumps(settings), *files], capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(f"{tool} failed with {settings}:\n{done.stderr}")
    return pd.read_csv(files[1], index_col="frame"), float(done.stdout.split()[-1])


def compare(
    case: str, data: Path, seeds: int, out: Path, python: Path | None, extra: Sequence[str] = ()
) -> Iterator[dict[str, Any]]:
    """A row for each run. The other tools run on the first seed, with each of their settings."""
    for seed in range(seeds):
        folder = out / f"{case}-{seed}"
        truth = write_case(case, data, seed, folder)
        row = {"case": case, "seed": seed, "settings": ""}
        yield row | {"tool": "none", "error": rms(errors(0 * truth, truth)), "cpu_seconds": 0.0}
        run = run_drift(folder / "detections.csv", folder / "scpf", *extra)
        error = rms(errors(run.parent, truth))
        yield row | {"tool": "scpf", "error": error, "cpu_seconds": run.cpu_seconds}
        if python is None or seed > 0:
            continue
        for tool, trials in TRIALS[case].items():
            for settings in trials:
                drift, seconds = _peer(python, tool, settings, folder)
                found = {"error": rms(errors(drift, truth)), "cpu_seconds": seconds}
                yield row | {"tool": tool, "settings": json.dumps(settings)} | found
