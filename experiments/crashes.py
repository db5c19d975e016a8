"""Kill `scpf run` with SIGKILL at random moments, resume it, and compare the tables' bytes.

    python -m experiments.crashes [--trials 20]

Each run is a process of its own, forked after the imports, so that every kill lands in the run's
own work: reading, filtering, saving a checkpoint, or writing the results.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import redirect_stdout
from pathlib import Path

from scpf_torch.cli.main import main as scpf

TABLES = ("parent.csv", "counts.csv", "objects.csv", "corrected.csv")
VARIANTS = (
    "--method laplace --filter phd",
    "--method guided --filter cphd --particles 20",
    "--method bootstrap --filter so-phd --particles 50",
)
SCENE = "--scans 80 --set clutter_rate=3 --set initial_objects=8 --set birth_rate=0.1"
PROCESSES = multiprocessing.get_context("forkserver")


def _quietly(arguments: list[str]) -> None:
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):
        scpf(arguments)


def command(line: str, kill_after: float | None = None) -> bool:
    """Run a command in a new process, and say whether it was killed before it could end."""
    process = PROCESSES.Process(target=_quietly, args=(line.split(),))
    process.start()
    process.join(kill_after)
    if process.is_alive():
        process.kill()
        process.join()
    if process.exitcode not in (0, -signal.SIGKILL):
        raise RuntimeError(f"scpf {line} ended with the status {process.exitcode}")
    return process.exitcode != 0


def stage(folder: Path) -> str:
    """How far a killed run had come."""
    marks = {
        "summary.json": "after the results",
        ".scpf-unfinished": "while writing the results",
        ".checkpoint.npz.part": "while writing a checkpoint",
        "checkpoint.npz": "between checkpoints",
    }
    found = (words for name, words in marks.items() if (folder / name).exists())
    return next(found, "before any checkpoint")


def study(trials: int, seed: int) -> int:
    """Print each trial, and return the number whose tables are those of the unbroken run."""
    command(f"simulate drift --out scene {SCENE}")
    runs, durations = [], []
    for index, variant in enumerate(VARIANTS):
        runs.append(
            f"run drift scene/detections.csv --config scene/settings.toml {variant} "
            "--checkpoint-every 0.05"
        )
        for _ in range(2):  # the first may compile
            began = time.monotonic()
            command(f"{runs[-1]} --out whole-{index} --overwrite")
        durations.append(time.monotonic() - began)
    chance, stages, same, attempt = random.Random(seed), Counter[str](), 0, 0
    while stages.total() < trials:
        index, folder = stages.total() % len(runs), Path(f"trial-{(attempt := attempt + 1)}")
        moment = chance.uniform(0, durations[index])
        if not command(f"{runs[index]} --out {folder}", kill_after=moment):
            continue
        stages[where := stage(folder)] += 1
        command(f"{runs[index]} --out {folder} --resume")
        equal = all(
            (folder / name).read_bytes() == Path(f"whole-{index}", name).read_bytes()
            for name in TABLES
        )
        same += equal
        verdict = "identical" if equal else "DIFFERENT"
        print(f"{VARIANTS[index]}: killed at {moment:.2f} s, {where}: {verdict}", flush=True)
    print(f"{same} of {trials} identical; killed {dict(stages)}")
    return same


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    heavy = ["api", "cli.batch", "cli.simulate", "report.figures"]
    PROCESSES.set_forkserver_preload([f"scpf_torch.{name}" for name in heavy])
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        sys.exit(study(arguments.trials, arguments.seed) != arguments.trials)


if __name__ == "__main__":
    main()
