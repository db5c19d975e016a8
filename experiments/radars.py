"""Register two simulated radars that depart, one way at a time, from the plainest case.

    python -m experiments.radars [--seeds N] [CASE]...

The returns are drawn without the library's simulator, and go through the reader as a table.
"""

from __future__ import annotations

import argparse
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scpf_torch.models.registration import Registration

import scpf_torch as scpf

PLACES = {"port": 0j, "ship": 1800 + 900j}
NOISE, REACH, PERIOD, DETECTION, CLUTTER, AIRCRAFT = (8.0, 0.0025), 7000.0, 3.0, 0.9, 4.0, 7
BIASES = {"range": -45.0, "bearing": 0.02}  # the ship's
GIVEN = {
    "sensors": {name: (place.real, place.imag) for name, place in PLACES.items()},
    "reference": "port",
    "range_noise": NOISE[0],
    "bearing_noise": NOISE[1],
    "max_range": REACH,
    "object_noise": 0.1,
    "birth_speed": 30.0,
}


class Case(NamedTuple):
    """How the ship's radar, or for the last three both, depart; and the settings that then help."""

    settings: dict[str, Any] = {}  # noqa: RUF012
    clock: float = 0.0  # seconds ahead
    velocity: complex = 0
    reach: float = REACH
    half_sector: float = np.pi  # about due west
    noisier: float = 1.0
    height: float = 0.0
    turning: bool = False
    compass: bool = False


CASES = {
    "plain": Case(),
    "clock": Case({"time_bias_sd": 2.0}, clock=1.5),
    "moving": Case(velocity=-9 + 4j),
    "short_reach": Case(reach=2500.0),
    "sector": Case(half_sector=0.9),
    "noisy": Case({"range_noise": None, "bearing_noise": None}, noisier=4.0),
    "elevation": Case(height=1200.0),
    "turning_beam": Case(turning=True),
    "compass": Case({"bearings": "compass"}, compass=True),
}


def returns(case: Case, seed: int, scans: int = 50) -> pd.DataFrame:
    """The table of two radars that scan in turn."""
    random = np.random.default_rng(seed)
    start = random.uniform(-3000, 3000, (AIRCRAFT, 2)) @ [1, 1j] + 900
    velocity = random.normal(0, 22, (AIRCRAFT, 2)) @ [1, 1j]
    height, tables = case.height * random.uniform(0.4, 1.2, AIRCRAFT), []
    for k in range(scans):
        name, time = list(PLACES)[k % 2], k * PERIOD / 2
        own, bias = (case, list(BIASES.values())) if name == "ship" else (Case(), [0, 0])
        place = PLACES[name] + own.velocity * time
        pace = case.turning * PERIOD / (2 * np.pi)  # seconds a radian
        when = time + pace * (np.angle(start + velocity * time - place) % (2 * np.pi))
        way = start + velocity * when - place
        true = np.c_[np.hypot(abs(way), height), np.angle(way), np.arctan2(height, abs(way))]
        true += random.normal([*bias, 0], own.noisier * np.r_[NOISE, NOISE[1]], true.shape)
        seen = (abs(way) < own.reach) & (abs(np.angle(-way)) < own.half_sector)
        seen &= random.random(AIRCRAFT) < DETECTION
        low, high = [0, np.pi - own.half_sector, 0], [own.reach, np.pi + own.half_sector, 0.7]
        false = random.uniform(low, high, (random.poisson(CLUTTER), 3))
        table = pd.DataFrame(np.r_[true[seen], false], columns=["range", "bearing", "elevation"])
        stamps = np.r_[when[seen], time + pace * false[:, 1]] + own.clock
        tables.append(
            table.assign(time=stamps, sensor=name, sensor_x=place.real, sensor_y=place.imag)
        )
    whole = pd.concat(tables, ignore_index=True)
    if case.compass:
        whole["bearing"] = (np.pi / 2 - whole["bearing"]) % (2 * np.pi)
    unused = ["elevation"] * (not case.height) + ["sensor_x", "sensor_y"] * (not case.velocity)
    return whole.drop(columns=unused)


def build(table: pd.DataFrame, **changes: Any) -> tuple[Registration, scpf.Recording]:
    """The model as `scpf run` would make it. A change to None leaves a setting out."""
    columns = Registration.optional_columns
    read = scpf.read_table(table, axes=Registration.axes, sensor=True, optional_columns=columns)
    settings = {name: x for name, x in (GIVEN | changes).items() if x is not None}
    return Registration.build(Registration.Settings(**settings), read.recording), read.recording


def errors(case: Case, result: scpf.Result) -> dict[str, float]:
    """Those of the ship's biases, in stated deviations."""
    last, truth = result.parent.iloc[-1], BIASES | ({"time": case.clock} if case.clock else {})
    return {
        kind: (last[f"ship_{kind}_bias"] - x) / last[f"ship_{kind}_bias_sd"]
        for kind, x in truth.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=10)
    given = parser.parse_args()
    if unknown := set(given.cases) - set(CASES):
        parser.error(f"there is no case {', '.join(unknown)}")
    for name in given.cases or CASES:
        case = CASES[name]
        runs = [scpf.infer(*build(returns(case, k), **case.settings)) for k in range(given.seeds)]
        z = np.array([list(errors(case, result).values()) for result in runs])
        tracks = np.mean([result.objects["label"].nunique() for result in runs])
        print(
            f"{name}: error / sd has the RMS {np.sqrt(np.mean(z**2)):.2f}, and is at most "
            f"{abs(z).max():.1f}; {tracks:.1f} tracks; "
            f"{sum(bool(result.warnings) for result in runs)} of {len(runs)} runs warn",
            flush=True,
        )


if __name__ == "__main__":
    main()
