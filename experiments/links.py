"""Whether the tracks' links are wrong as often as their `link_probability` says.

python -m experiments.links scenes [--runs N] [--first SEED]
python -m experiments.links fish      with SCPF_DATA/fish/fish.csv, of frame, x, y and id
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scpf_torch.models.track import Track
from typer import Typer

import scpf_torch as scpf

app = Typer(add_completion=False, help=__doc__)
BINS = [0, 0.5, 0.8, 0.95, 0.99, 0.999, 1]
SIDE, SCANS = 100.0, 40


class Kind(NamedTuple):
    """A scene, whose `speed` is that of the objects at the start. A random walk has none."""

    objects: int
    speed: float
    object_noise: float
    measurement_noise: float
    detection: float
    clutter_rate: float


KINDS = {
    "crossing": Kind(40, 1.0, 0.15, 0.5, 0.95, 1.0),
    "faint, in clutter": Kind(15, 1.0, 0.1, 0.5, 0.7, 20.0),
    "diffusing": Kind(40, 0.0, 1.0, 0.2, 0.9, 2.0),
}


def scene(kind: Kind, seed: int) -> tuple[scpf.Model, list[scpf.Scan], np.ndarray]:
    """The right model, its scans, and each detection's object. Each false one has its own."""
    rng, scans, truth = np.random.default_rng(seed), [], list[int]()
    position, velocity = rng.uniform(0, SIDE, (kind.objects, 2)), rng.normal(size=(kind.objects, 2))
    velocity *= kind.speed
    for time in range(SCANS):
        kick = kind.object_noise * rng.normal(size=position.shape)
        position = position + (velocity + kick / 2 if kind.speed else kick)
        velocity = velocity + kick
        seen = np.flatnonzero(rng.random(kind.objects) < kind.detection)
        false = rng.uniform(0, SIDE, (rng.poisson(kind.clutter_rate), 2))
        points = np.r_[rng.normal(position[seen], kind.measurement_noise), false]
        scans.append(scpf.Scan(time, points))
        truth += [*seen, *(-1 - len(truth) - np.arange(len(false)))]
    settings = kind._asdict() | {"region": [0, SIDE] * 2, "survival": 0.999, "birth_rate": 0.01}
    settings |= {"initial_objects": settings.pop("objects"), "birth_speed": settings.pop("speed")}
    motion = "ncv" if kind.speed else "brownian"
    return Track(Track.Settings(object_motion=motion, **settings)), scans, np.array(truth)


def links(result: scpf.Result, truth: np.ndarray) -> pd.DataFrame:
    """A row for each link, with its `link_probability` and whether it is `wrong`."""
    table = result.tables["associations"]
    table = table.assign(true=truth[table["detection"]])
    table["wrong"] = table.groupby("label")["true"].shift() != table["true"]
    return table.dropna(subset="link_probability")


def calibration(found: pd.DataFrame) -> pd.DataFrame:
    """For each range of probabilities, the links, and the wrong ones expected and found."""
    stated = found["link_probability"]
    counts = found.assign(links=1, expected=1 - stated)[["links", "expected", "wrong"]]
    table = counts.groupby(pd.cut(stated, BINS, include_lowest=True), observed=False).sum()
    return pd.concat([table, table.sum().to_frame("all").T]).round(1)


@app.command()
def scenes(runs: int = 4, first: int = 0) -> None:
    """Simulated scenes, each tracked with its true settings."""
    for name, kind in KINDS.items():
        drawn = (scene(kind, seed) for seed in range(first, first + runs))
        found = pd.concat([links(scpf.infer(model, scans), truth) for model, scans, truth in drawn])
        print(f"{name}\n{calibration(found)}\n")


@app.command()
def fish() -> None:
    """A real shoal with no settings, against its published identities."""
    table = pd.read_csv(Path(os.environ["SCPF_DATA"], "fish", "fish.csv"))
    recording = scpf.read_scans(table[["frame", "x", "y"]])
    result = scpf.infer(Track.build(Track.Settings(), recording), recording)
    found = links(result, table["id"].to_numpy()[recording.rows])
    least = found.nsmallest(len(found) // 50, "link_probability")
    print(calibration(found))
    print(f"The least likely 2% hold {least['wrong'].sum()} of {found['wrong'].sum()} wrong links")


if __name__ == "__main__":
    app()
