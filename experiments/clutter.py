"""Follow a step in the clutter rate, and compare count laws under bursty clutter.

python -m experiments.clutter step [--runs N] [--picture FILE]
python -m experiments.clutter bursts [--runs N]
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy.stats import poisson
from scpf_torch.models.clutter import ChangingClutter

import scpf_torch as scpf

SCANS, STEP_AT, RATES, DETECTION, NEAR = 80, 40, (10.0, 50.0), 0.8, 0.2
REGION = [0.0, 100.0, 0.0, 100.0]
BURST_CHANCE, BURST_RATES, BURST_SCANS, SETTLING, CUTOFF = 0.15, (5.0, 100.0), 50, 10, 3.0


class Tracker(scpf.Model):
    """About 15 slow objects, seen through clutter whose count has a given law."""

    motion = scpf.ConstantVelocity(0.02)
    birth = scpf.UniformBirth(REGION, scpf.Poisson(0.15), 0.2, initial=scpf.Poisson(15.0))
    method = "laplace"

    def __init__(self, count: scpf.CountLaw, noise: float = 0.5) -> None:
        self.clutter, self.noise = scpf.Clutter(count, region=REGION), noise

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        return scpf.Sensor(scpf.Position(self.noise), DETECTION, self.clutter)


def true_profile() -> scpf.Profile:
    """Half of the clutter is even, and half lies in a patch."""
    x, y = (np.indices((32, 32)) + 0.5) * 100 / 32
    patch = np.exp(-((x - 30) ** 2 + (y - 65) ** 2) / (2 * 12**2))
    return scpf.Profile(REGION, 1 + patch / patch.mean())


class Stepping(Tracker):
    """The clutter is uneven, and its rate steps up."""

    def __init__(self) -> None:
        self.profile = true_profile()

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        count = scpf.Poisson(RATES[scan.time >= STEP_AT])
        return scpf.Sensor(scpf.Position(0.2), DETECTION, scpf.Clutter(count, self.profile, REGION))


def step(seed: int, picture: Path | None = None) -> dict[str, float]:
    """One run of the clutter model with no setting given."""
    recording = scpf.simulate(Stepping(), SCANS, seed).recording
    model = ChangingClutter.build(ChangingClutter.Settings(), recording)
    result = scpf.infer(model, recording, seed=seed)
    truth = np.where(np.arange(SCANS) < STEP_AT, *RATES)
    figures: dict[str, float] = {}
    for name, path in (("causal", result.filtered), ("smoothed", result.parent)):
        error = path["clutter_rate"].to_numpy() - truth
        far = np.abs(error / truth) > NEAR
        figures |= {
            f"{name}: scans to come within 20%": 1.0 + np.argmin([*far[STEP_AT:], False]),
            f"{name}: rms error of the rate, %": 100 * np.sqrt(np.mean((error / truth) ** 2)),
            f"{name}: rate within 2 sd, %": 100 * np.mean(abs(error) < 2 * path["clutter_rate_sd"]),
            f"{name}: mean detection": path["detection"][SETTLING:].mean(),
        }
    assert model.profile is not None
    cells = true_profile().table()
    learned = model.profile(torch.tensor(cells[["x", "y"]].to_numpy())).numpy()
    for name, density in (("learned", learned), ("uniform", cells["density"].mean())):
        misplaced = np.abs(density - cells["density"]).sum() / cells["density"].sum() / 2
        figures[f"{name} profile: clutter misplaced, %"] = 100 * misplaced
    if picture:
        draw(result, truth, model.profile, picture)
    return figures


def draw(result: scpf.Result, truth: np.ndarray, profile: scpf.Profile, path: Path) -> None:
    """The causal estimates with two deviations either side, and the learned profile."""
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    *panels, last = figure.subplots(1, 3)
    truths = truth, np.full(SCANS, DETECTION)
    for panel, name, true in zip(panels, result.quantities, truths, strict=True):
        mean, band = result.filtered[name], 2 * result.filtered[f"{name}_sd"]
        panel.fill_between(mean.index, mean - band, mean + band, alpha=0.25)
        panel.plot(mean, label="causal estimate")
        panel.plot(true, "k--", linewidth=1, label="truth")
        panel.set(title=name, xlabel="frame")
    panels[0].legend()
    image = last.imshow(profile.density.T, origin="lower", extent=profile.region.limits, vmin=0)
    last.set(title="learned clutter density", xlabel="x", ylabel="y")
    figure.colorbar(image)
    figure.savefig(path, dpi=90)


def bursts(seed: int) -> list[dict[str, Any]]:
    """Trackers that all know the clutter's mean rate, and more or less of its law."""
    calm, storm = (poisson.pmf(np.arange(200), rate) for rate in BURST_RATES)
    true = scpf.Cardinality((1 - BURST_CHANCE) * calm + BURST_CHANCE * storm)
    plain, spread = scpf.Poisson(true.mean), scpf.Panjer(true.mean, true.variance)
    laws = {
        ("phd", "Poisson"): plain,
        ("so-phd", "Poisson"): plain,
        ("cphd", "Poisson"): plain,
        ("phd", "Panjer"): spread,
        ("so-phd", "Panjer"): spread,
        ("cphd", "Panjer"): spread,
        ("cphd", "true"): true,
    }
    truth = scpf.simulate(Tracker(true), BURST_SCANS, seed)
    return [
        {"filter": filter, "clutter law": name, "seed": seed}
        | score(scpf.infer(Tracker(law), truth.recording, filter=filter, smooth=False), truth)
        for (filter, name), law in laws.items()
    ]


def score(result: scpf.Result, truth: scpf.Simulation) -> dict[str, float]:
    """Means over the scans after the first few."""

    def at(objects: pd.DataFrame, frame: int) -> pd.DataFrame:
        return objects[objects["frame"] == frame][["x", "y"]]

    frames = range(SETTLING, BURST_SCANS)
    parts = [scpf.gospa(at(result.objects, t), at(truth.objects, t), CUTOFF) for t in frames]
    errors = [result.counts["mean"][t] - len(at(truth.objects, t)) for t in frames]
    return {
        "GOSPA": float(np.mean([part.distance for part in parts])),
        "false objects": float(np.mean([part.false for part in parts])) / (CUTOFF / 2),
        "rms count error": float(np.sqrt(np.mean(np.square(errors)))),
        "log evidence a scan": result.log_evidence / BURST_SCANS,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("step", "bursts"))
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--picture", type=Path, help="where to draw the first run of the step")
    arguments = parser.parse_args()
    seeds = range(arguments.runs)
    if arguments.study == "step":
        runs = pd.DataFrame([step(seed, None if seed else arguments.picture) for seed in seeds])
        print(runs.agg(["mean", "min", "max"]).T.round(3).to_string())
        return
    runs = pd.DataFrame([row for seed in seeds for row in bursts(seed)])
    runs = runs.set_index(["filter", "clutter law", "seed"])
    changes = runs - runs.sort_index().xs(("phd", "Poisson"))
    print(runs.groupby(level=[0, 1], sort=False).mean().round(3).to_string())
    print("\nChange from the first row, run by run:")
    print(changes.groupby(level=[0, 1], sort=False).agg(["mean", "sem"]).round(3).to_string())


if __name__ == "__main__":
    main()
