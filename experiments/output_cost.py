"""What the result files, the report and a checkpoint cost on a very large run.

    python -m experiments.output_cost --out DIR [--scans 50000] [--each 100]

The result is made up from the truth of a simulated drift, so no filter runs. Times are CPU time.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

import scpf_torch as scpf
from scpf_torch.io.results import summarise, write_tables, write_text
from scpf_torch.io.results.checkpoint import remove_checkpoint, write_checkpoint
from scpf_torch.report.board import write_log
from scpf_torch.report.figures import picture, sections
from scpf_torch.report.page import page
from scpf_torch.report.view import View


def made_up_run(scans: int, each: int) -> View:
    """Blinking sites along filaments, with as many rows of objects as of detections."""
    random, frames = np.random.default_rng(0), np.arange(scans)
    along, filament = random.uniform(-1, 1, (50_000, 1)), random.integers(0, 60, 50_000)
    start, heading, bend = random.normal(0, [[[6000]], [[8000]], [[2000]]], (3, 60, 2))[:, filament]
    sites = start + along * heading + along**2 * bend
    drift = random.normal(0, 1, (scans, 2)).cumsum(0)
    seen, frame = random.integers(0, len(sites), scans * each), frames.repeat(each)
    still = sites[seen] + random.normal(0, 10, (len(seen), 2))
    recording = scpf.Recording(
        frames.astype(float), each * np.arange(scans + 1), still + drift[frame]
    )

    def places(points: np.ndarray) -> dict[str, np.ndarray]:
        x_sd, y_sd = random.uniform(1, 2, (2, len(points)))
        return {"x": points[:, 0], "x_sd": x_sd, "y": points[:, 1], "y_sd": y_sd}

    parent = pd.DataFrame({"frame": frames} | places(drift))
    weights = random.uniform(0.5, 1, len(seen))
    objects = pd.DataFrame({"frame": frame, "label": seen, "weight": weights} | places(still))
    counts = pd.DataFrame({"frame": frames, "mean": random.poisson(each, scans), "variance": each})
    evidence = -random.normal(15 * each, each, scans).cumsum()
    steps = {"frame": frames, "effective_size": np.nan, "log_evidence": evidence, "seconds": 0.0}
    options = scpf.Options(method="laplace")
    return View(
        scpf.Result(parent, parent, counts, objects, pd.DataFrame(steps), options), recording, still
    )


@contextmanager
def timed(name: str, path: Path) -> Iterator[None]:
    """Print a block's time, and the size of the files that it wrote under `path`."""
    before, began = set(path.rglob("*")), time.process_time()
    yield
    seconds, new = time.process_time() - began, set(path.rglob("*")) - before
    size = sum(file.stat().st_size for file in new if file.is_file())
    print(f"{name}: {seconds:.2f} s, {size / 1e6:.1f} MB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--scans", type=int, default=50_000)
    parser.add_argument("--each", type=int, default=100)
    arguments = parser.parse_args()
    view, folder = made_up_run(arguments.scans, arguments.each), arguments.out
    folder.mkdir(parents=True)
    summary = summarise(view.result, None, None, model="made up")
    with timed("tables", folder):
        write_tables(view.result, folder)
    with timed("report", folder):
        pictures = [(section, picture(section).png()) for section in sections(view)]
        write_text(page(summary, pictures), folder / "report.html")
    with timed("TensorBoard log", folder):
        write_log(folder, view.result, summary, {part.name: png for part, png in pictures}, "")
    history, path = view.result.objects.to_numpy().copy(order="C"), folder / "checkpoint.npz"
    write_checkpoint(path, {"objects": history[: len(history) * 95 // 100]}, {})
    path.unlink()
    with timed(f"checkpoint of {history.nbytes / 1e6:.0f} MB, 5% of it new", folder):
        write_checkpoint(path, {"objects": history}, {})
    remove_checkpoint(path)


if __name__ == "__main__":
    main()
