"""Range-bearing sensors at known places, with fixed biases: detection = truth + bias."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import scpf_torch as scpf


class Registration(scpf.Model):
    Settings = scpf.NetworkSettings
    axes = ("range", "bearing")
    needs_sensor = True
    method = "laplace"
    reduction = scpf.Reduction(prune=1e-4)

    def __init__(self, settings: scpf.NetworkSettings) -> None:
        self.settings = given = settings
        self.motion, self.birth, self.survival = given.motion(), given.birth(), given.survival
        self.known = given.biases | ({given.reference: (0.0, 0.0)} if given.reference else {})
        self.unknown = [name for name in given.sensors if name not in self.known]
        self.noise = given.range_noise, given.bearing_noise
        self.prior = given.range_bias_sd, given.bearing_bias_sd
        disc = [0, given.max_range, -math.pi, math.pi]
        self.clutter = scpf.Clutter(given.clutter_count(), region=disc)

    @classmethod
    def build(cls, settings: Any, recording: scpf.Recording) -> Self:
        return cls(settings.completed(recording))

    @classmethod
    def example(cls, settings: Any, scans: int) -> tuple[Self, Sequence[scpf.Scan]]:
        places = {"west": (-400, -200), "east": (400, -200), "north": (0, 500)}
        settings = settings.filled(sensors=places, initial_objects=12, birth_rate=0.12)
        settings = settings.filled(birth_speed=3.0, range_noise=2.0, bearing_noise=0.004)
        names, none = list(settings.sensors), torch.zeros(0, 2)
        blank = [
            scpf.Scan(k / len(names), none, sensor=names[k % len(names)]) for k in range(scans)
        ]
        return cls(settings.completed()), blank

    def initial(self) -> scpf.Parent:
        law = dist.Normal(0.0, torch.tensor(self.prior)).to_event(1)
        return {name: pyro.sample(f"{name}_bias", law) for name in self.unknown}

    def prepare(self, scans: Sequence[scpf.Scan], options: scpf.Options) -> Sequence[scpf.Scan]:
        """Resampling alone would leave one particle, so their biases take ever smaller steps."""
        if options.method == "laplace":
            return scans
        seen, shaken = Counter[str | None](), []
        for scan in scans:
            seen[scan.sensor] += 1
            n = seen[scan.sensor]
            step = np.array(self.prior) / n**1.5 + np.array(self.noise) / n
            shaken.append(replace(scan, control=torch.from_numpy(step)))
        return shaken

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        if scan.control is None or scan.sensor not in parent:
            return parent
        step = pyro.sample("step", dist.Normal(0.0, scan.control).to_event(1))
        return parent | {scan.sensor: parent[scan.sensor] + step}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        given, name = self.settings, self.settings.named(scan.sensor)
        place, bias = given.sensors[name], (self.known | parent)[name]
        blur = (4 * given.range_noise, 0.0)
        view = scpf.FieldOfView(given.detection, given.max_range, place, blur=blur)
        return scpf.Sensor(scpf.RangeBearing(self.noise, place, bias=bias), view, self.clutter)

    def quantities(self, parent: scpf.Parent) -> dict[str, Tensor]:
        rows = max(map(len, parent.values()), default=1)
        biases = {name: torch.tensor([bias] * rows) for name, bias in self.known.items()} | parent
        return {
            f"{name}_{axis}_bias": biases[name][:, k]
            for name in self.settings.sensors
            for k, axis in enumerate(self.axes)
        }

    def refine(self, result: scpf.Result, scans: Sequence[scpf.Scan]) -> scpf.Result:
        """A bias is fixed, so the last estimate is the best for every time."""
        last = result.filtered.iloc[-1].drop(result.time_name)
        return (
            replace(result, parent=result.parent.assign(**last))
            if result.options.smooth
            else result
        )

    def correct(self, recording: scpf.Recording, result: scpf.Result) -> np.ndarray:
        last = result.parent.iloc[-1]
        biases = [[last[f"{name}_{x}_bias"] for x in self.axes] for name in recording.sensors or ()]
        return recording.points - np.array(biases)[recording.scan_of_point]
