"""Register three simulated radars on real vessel tracks in the Solent.

    SCPF_DATA=FOLDER python -m experiments.registration [--picture FILE]

The recording is cut into stretches, and each has biases and radar returns of its own. The model
is told the radars' places, noises and reach, and nothing about the vessels.
"""

from __future__ import annotations

import argparse
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scpf_torch.models.registration import Registration

import scpf_torch as scpf

TRACKS = "traffic/SolentAIS_20160112_130211.csv"
ORIGIN, METRES_A_DEGREE = (-1.11, 50.77), 111_195.0  # longitude and latitude
RADARS = {"west": (-4000.0, 1000.0), "east": (5000.0, 1500.0), "south": (-1000.0, -4500.0)}
NOISE, BIAS = np.array([10.0, 0.003]), np.array([100.0, 0.035])  # biases are uniform within +-BIAS
REACH, PERIOD, DETECTION, CLUTTER = 12_000.0, 10.0, 0.9, 20.0
STRETCH, LONGEST_SILENCE, CUTOFF = 600.0, 400.0, 100.0


def read_tracks(path: Path) -> list[np.ndarray]:
    """Each vessel's reports (T, 3), as seconds and metres east and north."""
    table = pd.read_csv(path, parse_dates=["Time"]).drop_duplicates(["MMSI", "Time"])
    table["t"] = (table["Time"] - table["Time"].min()).dt.total_seconds()
    east = (table["Longitude_degrees"] - ORIGIN[0]) * np.cos(np.radians(ORIGIN[1]))
    table["x"] = METRES_A_DEGREE * east
    table["y"] = METRES_A_DEGREE * (table["Latitude_degrees"] - ORIGIN[1])
    table = table[east.abs() < 1].sort_values("t")  # one report lies at 54.8 degrees east
    return [vessel[["t", "x", "y"]].to_numpy() for _, vessel in table.groupby("MMSI")]


def vessels_at(tracks: list[np.ndarray], time: float) -> np.ndarray:
    """(I, 2) the vessels that some radar can reach, on straight lines between their reports."""
    places = [
        [np.interp(time, track[:, 0], track[:, axis]) for axis in (1, 2)]
        for track in tracks
        if 0 < (k := np.searchsorted(track[:, 0], time, "right")) < len(track)
        and track[k, 0] - track[k - 1, 0] < LONGEST_SILENCE
    ]
    points = np.reshape(places, (-1, 2))
    distances = np.linalg.norm(points[:, None] - np.array([*RADARS.values()]), axis=-1)
    return points[distances.min(1) < REACH]


def radar_scan(
    vessels: np.ndarray, time: float, name: str, bias: np.ndarray, random: np.random.Generator
) -> scpf.Scan:
    """Drawn without the library's simulator, so that the two share no mistake."""
    x, y = (vessels - RADARS[name]).T
    true = np.stack([np.hypot(x, y), np.arctan2(y, x)], -1)
    true = true[(true[:, 0] < REACH) & (random.random(len(true)) < DETECTION)]
    false = random.uniform([0, -np.pi], [REACH, np.pi], (random.poisson(CLUTTER), 2))
    points = np.concatenate([true + bias + NOISE * random.standard_normal(true.shape), false])
    points[:, 1] = (points[:, 1] + np.pi) % (2 * np.pi) - np.pi
    return scpf.Scan(time, random.permutation(points), sensor=name)  # type: ignore[arg-type]


def register(recording: scpf.Recording, **known: Any) -> scpf.Result:
    """Run the model as `scpf run` would."""
    settings = Registration.Settings(
        sensors=RADARS, range_noise=NOISE[0], bearing_noise=NOISE[1], max_range=REACH, **known
    )
    return scpf.infer(Registration.build(settings, recording), recording)


def mean_gospa(result: scpf.Result, truth: dict[float, np.ndarray]) -> float:
    """Over all scans, the first included."""
    found = result.objects
    scores = [
        scpf.gospa(found[found["time"] == t][["x", "y"]], x, CUTOFF) for t, x in truth.items()
    ]
    return float(np.mean([score.distance for score in scores]))


def trial(tracks: list[np.ndarray], index: int, picture: Path | None = None) -> dict[str, float]:
    """The figures of one stretch."""
    random, names = np.random.default_rng(index), list(RADARS)
    biases = {name: random.uniform(-BIAS, BIAS) for name in names}
    times = 180 + index * STRETCH + np.arange(0, STRETCH, PERIOD / len(names))
    truth = {time: vessels_at(tracks, time) for time in times}
    scans = [
        radar_scan(truth[time], time, name, biases[name], random)
        for time, name in zip(times, names * len(times), strict=False)
    ]
    recording = scpf.Recording.from_scans(scans, Registration.axes, "time")
    result = register(recording)
    told = register(recording, biases={name: tuple(bias) for name, bias in biases.items()})
    estimate, deviation = result.parent.iloc[-1, 1:].to_numpy(float).reshape(-1, 2, 2).T
    errors = np.abs(estimate - np.array([*biases.values()]).T)
    if picture:
        draw(recording, result, picture)
    return {
        "vessels": float(np.mean([len(each) for each in truth.values()])),
        "worst range error, m": errors[0].max(),
        "worst bearing error, mrad": 1e3 * errors[1].max(),
        "worst error / sd": (errors / deviation).max(),
        "rms error / sd": np.sqrt(((errors / deviation) ** 2).mean()),
        "GOSPA, m": (own := mean_gospa(result, truth)),
        "ratio to told": own / mean_gospa(told, truth),
    }


def draw(recording: scpf.Recording, result: scpf.Result, path: Path) -> None:
    """The harbour's mouth as each radar sees it, before and after the biases are removed."""
    last = result.parent.iloc[-1]
    names = np.array(recording.sensors)[recording.scan_of_point]
    figure = Figure(figsize=(8, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for removed, (panel, title) in enumerate(zip(panels, ("detected", "corrected"), strict=True)):
        for name, (x, y) in RADARS.items():
            bias = last[[f"{name}_range_bias", f"{name}_bearing_bias"]].to_numpy(float)
            distance, angle = (recording.points[names == name] - removed * bias).T
            east, north = x + distance * np.cos(angle), y + distance * np.sin(angle)
            panel.plot(east / 1e3, north / 1e3, ".", markersize=2, label=name)
        panel.set(xlim=(-2.5, 2.5), ylim=(-0.5, 4.5), aspect=1, title=title, xlabel="east, km")
    panels[0].set_ylabel("north, km")
    panels[1].legend(title="radar", markerscale=5)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stretches", type=int, default=8, choices=range(1, 9))
    parser.add_argument("--picture", type=Path, help="where to draw the first stretch")
    arguments = parser.parse_args()
    path = Path(os.environ.get("SCPF_DATA", ".")) / TRACKS
    if not path.is_file():
        parser.error(f"set SCPF_DATA to a folder that holds {TRACKS}")
    tracks = read_tracks(path)
    rows = [trial(tracks, k, None if k else arguments.picture) for k in range(arguments.stretches)]
    print(pd.DataFrame(rows).round(3).to_string())


if __name__ == "__main__":
    main()
