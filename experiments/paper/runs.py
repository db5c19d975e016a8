"""One filter on one scene: the job that every study repeats."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
from scpf_torch.models.drift import Drift, DriftSettings

import scpf_torch as scpf
from experiments.paper.scenes import Floats, make_scene

LIKELIHOODS = {"L1": "full", "L2": "association"}
LEARNED_BIRTHS = "auto+births"  # the method auto, with a birth rate that it learns
Z_95 = 1.959964


class LearnedBirths(Drift):
    """The birth rate has a wide prior, whose mean is near the paper's value."""

    def initial(self) -> scpf.Parent:
        law = dist.LogNormal(math.log(self.settings.birth_rate) - 2, 2.0)
        return super().initial() | {"birth_rate": pyro.sample("birth_rate", law)}

    def dynamics(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Dynamics:
        given, count = self.settings, scpf.Poisson(parent["birth_rate"])
        first = scpf.Poisson(given.birth_rate)  # the first scan's objects tell nothing of the rate
        birth = scpf.UniformBirth(given.region or (), count, given.birth_speed, first)
        return scpf.Dynamics(self.motion, birth, self.survival)


@dataclass(frozen=True)
class Variant:
    """What a study varies.

    Attributes:
        paths: "paper" for the plotted sensor path, "prior" for a new one in each run.
    """

    experiment: str
    paths: str
    method: str
    filter: str = "phd"
    likelihood: str = "L1"
    smooth: bool = False
    resampling: str = "systematic"

    @property
    def name(self) -> str:
        return f"{self.experiment}/{self.paths}-{self.method}-{self.filter}-{self.likelihood}"

    def options(self) -> dict[str, Any]:
        names = ("method", "filter", "smooth", "resampling")
        options = {name: getattr(self, name) for name in names}
        options["method"] = self.method.removesuffix("+births")
        return options | {"likelihood": LIKELIHOODS[self.likelihood], "resample_below": 0.5}


def run_once(
    seed: int,
    variant: Variant,
    scene_seed: int,
    particles: int,
    scans: int | None = None,
    sensor_path: Floats | None = None,
) -> dict[str, Floats]:
    """Columns (T,) with a value for each scan. `seconds` is the run's CPU time per scan."""
    scene = make_scene(variant.experiment, scene_seed, sensor_path=sensor_path, scans=scans)
    _compile(variant)
    start = time.process_time()
    result = _infer(variant, scene.settings, scene.recording, particles, seed)
    seconds = (time.process_time() - start) / len(scene.recording)

    miss = result.parent[["x", "y"]].to_numpy() - scene.sensor_path
    deviation = result.parent[["x_sd", "y_sd"]].to_numpy()
    covered = (np.abs(miss) <= Z_95 * deviation).mean(axis=1)
    covered[0] = np.nan  # The first scan's drift is 0 by definition.
    return {
        "time": scene.recording.times,
        "error": np.linalg.norm(miss, axis=1),
        "bound": np.linalg.norm(scene.bound().mean - scene.sensor_path, axis=1),
        "covered": covered,
        "count": result.counts["mean"].to_numpy(),
        "true_count": scene.alive.sum(axis=1),
        "effective_size": result.diagnostics["effective_size"].to_numpy(),
        "seconds": np.full(len(miss), seconds),
    }


def _infer(
    variant: Variant, values: dict[str, Any], recording: scpf.Recording, particles: int, seed: int
) -> scpf.Result:
    kind = LearnedBirths if variant.method == LEARNED_BIRTHS else Drift
    model = kind.build(DriftSettings(**values), recording)
    return scpf.infer(model, recording, particles=particles, seed=seed, **variant.options())


@cache
def _compile(variant: Variant) -> None:
    """Run a few scans, so that no timed run pays for compiling or loading the kernels."""
    scene = make_scene(variant.experiment, 0, scans=3)
    _infer(variant, scene.settings, scene.recording, particles=10, seed=0)
