"""Run the slam model on published recordings, and score it after a rigid alignment.

    SCPF_DATA=FOLDER python -m experiments.slam mrclam|victoria_park [--set NAME=VALUE]...

The files are converted as a user would convert them, with the barcodes and trunk diameters left
out. `--keep FOLDER` leaves the converted tables there, for `scpf run`.
"""

from __future__ import annotations

import argparse
import os
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import scpf_torch as scpf
from scpf_torch.cli.problem import Request


class Drive(NamedTuple):
    """One vehicle's tables. `truth` has time, x and y, in a frame of its own."""

    name: str
    detections: pd.DataFrame
    odometry: pd.DataFrame
    truth: pd.DataFrame


def _table(path: Path, **columns: int) -> pd.DataFrame:
    return pd.DataFrame(np.loadtxt(path, usecols=list(columns.values())), columns=list(columns))


def mrclam(folder: Path, robot: int) -> Drive:
    """One robot of a UTIAS recording."""
    return Drive(
        f"robot{robot}",
        _table(folder / f"Robot{robot}_Measurement.dat", time=0, range=2, bearing=3),
        _table(folder / f"Robot{robot}_Odometry.dat", time=0, speed=1, turn_rate=2),
        _table(folder / f"Robot{robot}_Groundtruth.dat", time=0, x=1, y=2),
    )


def converted(folder: Path) -> list[Drive]:
    """The drives of a folder with NAME_detections.csv, NAME_odometry.csv and NAME_reference.csv."""
    names = sorted(x.name.removesuffix("_detections.csv") for x in folder.glob("*_detections.csv"))
    kinds = "detections", "odometry", "reference"
    return [Drive(x, *(pd.read_csv(folder / f"{x}_{kind}.csv") for kind in kinds)) for x in names]


def robots(folder: Path) -> list[Drive]:
    """Every drive in a folder, as published or converted."""
    published = (k for k in range(1, 6) if (folder / f"Robot{k}_Odometry.dat").exists())
    return [mrclam(folder, robot) for robot in published] + converted(folder)


def victoria_park(folder: Path) -> Drive:
    """The car, whose laser counts bearings from its right."""
    detections = _table(folder / "measurements.dat", time=0, range=1, bearing=2)
    return Drive(
        "victoria_park",
        detections.assign(bearing=detections["bearing"] - np.pi / 2),
        _table(folder / "inputs.dat", time=0, speed=1, steering=2),
        _table(folder / "gps.dat", time=0, x=1, y=2),
    )


def backwards(drive: Drive) -> Drive:
    """The drive played in reverse, which meets its landmarks and closes its loops differently."""
    tables = (x.sort_values("time", kind="stable") for x in drive[1:])
    detections, odometry, truth = (x.assign(time=-x["time"])[::-1] for x in tables)
    rates = odometry.columns.intersection(["speed", "turn_rate"])
    odometry[rates] *= -1
    held = odometry.assign(time=odometry["time"].shift(1))[1:]  # a reading holds until the next
    return Drive(f"{drive.name}_backwards", detections, held, truth)


def run(drive: Drive, preset: str, changes: Sequence[str], folder: Path) -> scpf.Result:
    """Write the tables, and run the model on them as `scpf run` would."""
    folder.mkdir(parents=True, exist_ok=True)
    drive.detections.to_csv(folder / "detections.csv", index=False)
    drive.odometry.to_csv(folder / "odometry.csv", index=False)
    request = Request.parse("slam", [preset], [f"odometry={folder / 'odometry.csv'}", *changes])
    problem = request.load()
    table = problem.read(folder / "detections.csv")
    return scpf.infer(problem.build(table), table.recording, **request.options)


def _points(table: pd.DataFrame) -> np.ndarray:
    return table["x"].to_numpy() + 1j * table["y"].to_numpy()


def final_map(result: scpf.Result) -> pd.DataFrame:
    """The rows of `objects` at its last time."""
    return result.objects[result.objects["time"] == result.objects["time"].max()]


def align(path: pd.DataFrame, truth: pd.DataFrame) -> tuple[float, complex, complex]:
    """The RMSE after the best rigid motion z -> turn z + shift of the path, then turn and shift.

    The two are compared at the times of whichever has fewer rows.
    """
    times = min(path["time"], truth["time"], key=len)
    ours, theirs = (np.interp(times, x["time"], _points(x)) for x in (path, truth))
    turn = np.exp(1j * np.angle(np.vdot(ours - ours.mean(), theirs - theirs.mean())))
    shift = (theirs - turn * ours).mean()
    return float(np.sqrt(np.mean(abs(turn * ours + shift - theirs) ** 2))), turn, shift


def draw(runs: Sequence[tuple[Drive, scpf.Result]], file: Path) -> None:
    """Each path and last map, over the truth."""
    figure = Figure(figsize=(max(5, 2.2 * len(runs)), 4.4), layout="constrained")
    panels = figure.subplots(1, len(runs), squeeze=False)[0]
    for panel, (drive, result) in zip(panels, runs, strict=True):
        _, turn, shift = align(result.parent, drive.truth)
        for points, colour, size, label in (
            (_points(drive.truth), "0.7", 3.0, "truth"),
            (turn * _points(result.parent) + shift, "tab:blue", 0.7, "estimate"),
            (turn * _points(final_map(result)) + shift, "tab:green", 3.0, "map"),
        ):
            panel.plot(points.real, points.imag, ".", color=colour, markersize=size, label=label)
        panel.set(title=drive.name, xlabel="x [m]", aspect="equal")
    panels[0].set_ylabel("y [m]")
    panels[0].legend(markerscale=3)
    figure.savefig(file, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("preset", choices=["mrclam", "victoria_park"])
    folders = ["mrclam6", "mrclam_hard"]
    parser.add_argument("--recording", nargs="+", default=folders, help="folders in SCPF_DATA")
    parser.add_argument("--robots", type=int, nargs="+", help="which of their drives, from 1")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE")
    parser.add_argument("--backwards", action="store_true", help="play the recording in reverse")
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--picture", type=Path)
    given = parser.parse_args()
    if "SCPF_DATA" not in os.environ:
        parser.error("set SCPF_DATA to the folder that holds the recordings: see docs/slam.md")
    data, runs, errors = Path(os.environ["SCPF_DATA"]), [], []
    drives = (
        [drive for folder in given.recording for drive in robots(data / folder)]
        if given.preset == "mrclam"
        else [victoria_park(data / "victoria_park")]
    )
    if not drives:
        parser.error(f"{data} has no recordings in {' or '.join(given.recording)}")
    for drive in [drives[k - 1] for k in given.robots] if given.robots else drives:
        changes = []
        if given.backwards:
            delay = Request.parse("slam", [given.preset]).settings.get("odometry_delay", 0)
            drive, changes = backwards(drive), [f"odometry_delay={-delay}"]
        start = time.process_time()
        with tempfile.TemporaryDirectory() as scratch:
            folder = (given.keep or Path(scratch)) / drive.name
            result = run(drive, given.preset, changes + given.set, folder)
        errors.append(align(result.parent, drive.truth)[0])
        runs.append((drive, result))
        print(
            f"{drive.name}: RMSE {errors[-1]:.3f} m, causal "
            f"{align(result.filtered, drive.truth)[0]:.3f} m, {len(result.parent)} scans, "
            f"{len(final_map(result))} landmarks, "
            f"turn_gain {result.parent['turn_gain'].iloc[-1]:.3f}, "
            f"{time.process_time() - start:.0f} s of CPU",
            *(f"\n  warning: {warning}" for warning in result.warnings),
            flush=True,
        )
    print(f"median RMSE {np.median(errors):.3f} m")
    if given.picture:
        draw(runs, given.picture)


if __name__ == "__main__":
    main()
