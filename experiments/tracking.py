"""The track model beside Stone Soup's GNN and JPDA trackers, and on real recordings.

python -m experiments.tracking scenes [--runs N] [--no-peers]
python -m experiments.tracking solent      with SCPF_DATA/traffic
python -m experiments.tracking harbour     with SCPF_DATA/harbour
python -m experiments.tracking aircraft    with SCPF_DATA/aircraft
python -m experiments.tracking colloids    with SCPF_DATA/colloids, and trackpy
"""

from __future__ import annotations

import gzip
import json
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scpf_torch.models.track import Track
from typer import Typer

import scpf_torch as scpf

app = Typer(add_completion=False, help=__doc__)
SCANS, NOISE, CUTOFF, HALF = 100, 3.0, 15.0, 500.0
SHARED: dict[str, Any] = {
    "region": [-HALF, HALF] * 2,
    "measurement_noise": NOISE,
    "clutter_rate": 30.0,
    "birth_rate": 0.05,
    "birth_speed": 5.0,
    "survival": 0.995,
}
KINDS = {  # the detection probability, and the deviation of the acceleration
    "crossing": (0.9, 0.1),
    "faint": (0.6, 0.1),
    "abreast": (0.9, 0.05),
    "turning": (0.9, 0.1),
}
TURN_RATE, TURN_SCANS = 0.15, 10  # radians a scan, for so many scans


class Scene(NamedTuple):
    """The detections, the `truth` as frame, label, x, y, and the `settings` that made them."""

    recording: scpf.Recording
    truth: pd.DataFrame
    settings: dict[str, Any]


def scene(kind: str, seed: int) -> Scene:
    """Six objects abreast, or twelve that meet halfway. When "turning", each also turns twice."""
    rng, (detection, push) = np.random.default_rng(seed), KINDS[kind]
    number = 6 if kind == "abreast" else 12
    alive, frames = np.ones((SCANS, number), bool), np.arange(SCANS)[:, None]
    # Places and velocities are complex numbers.
    kicks = push * rng.normal(size=(SCANS, 1 if kind == "abreast" else number, 2)) @ [1, 1j]
    if kind == "abreast":
        velocity, middle = np.full(number, 7 + 0j), 4j * NOISE * np.arange(number)
    else:
        velocity = rng.uniform(5, 8, number) * np.exp(2j * np.pi * rng.random(number))
        middle = rng.normal(0, 10, (number, 2)).astype(complex) @ np.array([1, 1j])
        alive[:, :4] &= frames >= rng.integers(5, 30, 4)
        alive[:, 2:6] &= frames < rng.integers(70, 95, 4)
    velocities = velocity + kicks.cumsum(0)
    for _ in range(2 * (kind == "turning")):
        turned = (frames - rng.integers(0, SCANS, number)).clip(0, TURN_SCANS)
        velocities = velocities * np.exp(1j * TURN_RATE * turned * rng.choice([-1, 1], number))
    places = (velocities - kicks / 2).cumsum(0)
    places += middle - places[SCANS // 2]
    points = np.stack([places.real, places.imag], -1)
    scans = []
    for frame in range(SCANS):
        seen = points[frame, alive[frame] & (rng.random(number) < detection)]
        false = rng.uniform(-HALF, HALF, (rng.poisson(SHARED["clutter_rate"]), 2))
        scans.append(
            scpf.Scan(
                frame, torch.from_numpy(rng.permutation(np.r_[rng.normal(seen, NOISE), false]))
            )
        )
    truth = pd.DataFrame(
        np.c_[np.argwhere(alive), points[alive]], columns=["frame", "label", *"xy"]
    )
    own = {"detection": detection, "object_noise": push, "initial_objects": int(alive[0].sum())}
    if kind == "turning":  # one motion, with twice the root mean square of the turns
        own["object_noise"] = 6.5 * TURN_RATE * (TURN_SCANS / SCANS) ** 0.5 * 2
    return Scene(scpf.Recording.from_scans(scans), truth, SHARED | own)


def score(objects: pd.DataFrame, truth: pd.DataFrame) -> dict[str, float]:
    """GOSPA a scan, and changes of label a true track. A label is kept while it is near enough."""
    total, switches, held = 0.0, 0, dict[float, float]()
    for frame, true in truth.groupby("frame"):
        found = objects[objects["frame"] == frame]
        total += scpf.gospa(found[["x", "y"]], true[["x", "y"]], CUTOFF).distance
        apart = cdist(true[["x", "y"]], found[["x", "y"]].astype(float)).clip(max=CUTOFF)
        names, labels = true["label"].to_numpy(), found["label"].to_numpy()
        same = np.array([held.get(name, np.nan) for name in names])[:, None] == labels
        cost = apart - len(names) * CUTOFF * (same & (apart < CUTOFF))
        for row, column in zip(*linear_sum_assignment(cost), strict=True):
            if apart[row, column] < CUTOFF:
                switches += held.setdefault(names[row], labels[column]) != labels[column]
                held[names[row]] = labels[column]
    return {"GOSPA": total / SCANS, "switches": switches / truth["label"].nunique()}


def ours(case: Scene, told: bool, **options: Any) -> pd.DataFrame:
    """The track model's objects, with the scene's settings or with none."""
    model = Track.build(Track.Settings(**case.settings if told else {}), case.recording)
    return scpf.infer(model, case.recording, **options).objects


@app.command()
def scenes(runs: int = 4, peers: bool = True) -> None:
    """Each tracker on each kind of scene, with seeds from 0."""
    trackers: dict[str, Callable[[Scene], pd.DataFrame]] = {
        "phd": partial(ours, told=True, smooth=False, filter="phd"),
        "pmb": partial(ours, told=True, smooth=False),
        "pmb, no settings": partial(ours, told=False, smooth=False),
        "smoothed": partial(ours, told=True),
        "smoothed, no settings": partial(ours, told=False),
    }
    if peers:
        from experiments.tracking_peers import stone_soup

        for name in ("GNN", "JPDA"):
            trackers[f"Stone Soup {name}"] = lambda x, name=name: stone_soup(
                x.recording, x.settings, name
            )  # type: ignore[misc]
    ours(scene("abreast", 0), told=False)  # so that no time below includes loading the kernels
    for kind in KINDS:
        rows = []
        for case in (scene(kind, seed) for seed in range(runs)):
            for name, tracker in trackers.items():
                start, objects = time.process_time(), tracker(case)
                seconds = time.process_time() - start
                rows.append({kind: name, **score(objects, case.truth), "CPU s": seconds})
        print(pd.DataFrame(rows).groupby(kind, sort=False).mean().round(2), "\n", flush=True)


def labelled(table: pd.DataFrame) -> tuple[np.ndarray, scpf.Result]:
    """The label of each row of a table, by the track model with no settings."""
    with TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "input.csv", index=False)
        recording = scpf.read_table(path, asynchronous=True).recording
    start = time.process_time()
    model = Track.build(Track.Settings(), recording)
    result = scpf.infer(model, recording)
    print(
        f"{time.process_time() - start:.0f} CPU s with {model.settings}", *result.warnings, sep="\n"
    )
    labels, found = np.full(len(table), -1), result.tables["associations"]
    assert recording.rows is not None
    labels[recording.rows[found["detection"]]] = found["label"]
    return labels, result


def links_found(true: pd.Series, labels: np.ndarray) -> float:
    """The share of the links from a row to its object's next, whose two rows have one label."""
    before = pd.Series(labels).groupby(true.to_numpy()).shift().dropna()
    return float(((before == labels[before.index]) & (before >= 0)).mean())


def data(name: str) -> Path:
    return Path(os.environ["SCPF_DATA"]) / name


def judge_reports(table: pd.DataFrame, true: pd.Series) -> None:
    """Track reports of time, latitude and longitude, and score that by their `true` senders."""
    (labels, result), true = labelled(table), pd.Series(true.factorize()[0])
    print(f"{result.objects['label'].nunique()} tracks of {true.nunique()} objects")
    print(f"{links_found(true, labels):.2%} of each object's links are found")
    mine = pd.Series(labels).where(labels >= 0)
    print(f"{links_found(mine, true.to_numpy()):.2%} of each track's links are true")
    pairs = pd.crosstab(true[labels >= 0], labels[labels >= 0]).to_numpy()
    right = pairs[linear_sum_assignment(pairs, maximize=True)].sum()
    print(f"{right / len(table):.1%} of the reports are right, if each object has one track")


@app.command()
def solent() -> None:
    """Ships' own reports, from their time, latitude and longitude alone."""
    table = pd.read_csv(next(data("traffic").glob("*.csv")))
    judge_reports(table[["Time", "Latitude_degrees", "Longitude_degrees"]], table["MMSI"])


@app.command()
def harbour() -> None:
    """An hour of New York's ships, each of which reports about once a minute."""
    table = pd.read_csv(data("harbour") / "NYHarbor_2020_06_30_first_hour.csv")
    names = {"BaseDateTime": "time", "LAT": "latitude", "LON": "longitude"}
    judge_reports(table[list(names)].rename(columns=names), table["MMSI"])


@app.command()
def aircraft() -> None:
    """The second hour over Switzerland, and near Paris, with a report of each every 10 s."""
    for name in ("switzerland", "quickstart"):
        with gzip.open(data("aircraft") / f"{name}.json.gz") as file:
            table = pd.DataFrame(json.load(file))
        table["time"] = (table["timestamp"] - table["timestamp"].min()) // 1000
        table = table[table["time"] // 3600 == 1].dropna(subset=["latitude", "longitude"])
        if name == "quickstart":  # a report every second: thin them, each at a phase of its own
            table = table[(table["time"] + table["icao24"].factorize()[0]) % 10 == 0]
        table = table.sort_values("time", kind="stable")
        judge_reports(table[["time", "latitude", "longitude"]], table["icao24"])


@app.command()
def colloids() -> None:
    """Spheres in water, against trackpy's links as its walkthrough makes them."""
    import trackpy

    trackpy.quiet()
    table = pd.read_csv(data("colloids") / "features.csv")[["frame", "x", "y"]]
    theirs = trackpy.link(table, search_range=5, memory=3).sort_index()["particle"]
    labels, result = labelled(table)
    print(f"{result.objects['label'].nunique()} tracks; trackpy has {theirs.nunique()}")
    print(f"{links_found(theirs, labels):.2%} of trackpy's links are found")
    mine = pd.Series(labels).where(labels >= 0)
    print(f"{links_found(mine, theirs.to_numpy()):.2%} of ours are trackpy's")


if __name__ == "__main__":
    app()
