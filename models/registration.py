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

AXES = (0, "range"), (1, "bearing")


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
        self.centres = dict.fromkeys(given.sensors, (0.0, 0.0))
        self.noise = given.range_noise, given.bearing_noise
        self.prior = given.range_bias_sd, given.bearing_bias_sd
        disc = [0, given.max_range, -math.pi, math.pi]
        self.clutter = scpf.Clutter(given.clutter_count(), region=disc)

    @classmethod
    def build(cls, settings: Any, recording: scpf.Recording) -> Self:
        model = cls(settings.completed(recording))
        # The first scans are linearised at the prior's mean, and an error there would stay.
        names = recording.sensors or ()
        opening = recording[: max(map(names.index, set(names))) + 5 * len(set(names))]
        trial = scpf.infer(model, opening, smooth=False)
        model.centres = model.biases(trial)
        return model

    def biases(self, result: scpf.Result) -> dict[str, tuple[float, float]]:
        """Each sensor's last estimate."""
        last, names = result.filtered.iloc[-1], self.settings.sensors
        return {name: (last[f"{name}_range_bias"], last[f"{name}_bearing_bias"]) for name in names}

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
        biases = {name: torch.tensor(x) for name, x in (self.centres | self.known).items()}
        for name in [name for name in biases if name not in self.known]:
            law = dist.Normal(biases[name], torch.tensor(self.prior)).to_event(1)
            biases[name] = pyro.sample(f"{name}_bias", law)
        return biases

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
        name = self.settings.named(scan.sensor)
        if scan.control is None or name in self.known:
            return parent
        step = pyro.sample("step", dist.Normal(0.0, scan.control).to_event(1))
        return parent | {name: parent[name] + step}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        given, name = self.settings, self.settings.named(scan.sensor)
        place, bias = given.sensors[name], parent[name]
        blur = (4 * given.range_noise, 0.0)
        view = scpf.FieldOfView(given.detection, given.max_range, place, blur=blur)
        return scpf.Sensor(scpf.RangeBearing(self.noise, place, bias=bias), view, self.clutter)

    def quantities(self, parent: scpf.Parent) -> dict[str, Tensor]:
        return {f"{name}_{x}_bias": parent[name][:, k] for name in parent for k, x in AXES}

    def refine(self, result: scpf.Result, scans: Sequence[scpf.Scan]) -> scpf.Result:
        """A bias is fixed, so the last estimate is the best for every time."""
        last = result.filtered.iloc[-1].drop(result.time_name)
        parent = result.parent.assign(**last) if result.options.smooth else result.parent
        loose = [
            f"the data say little about {name}_{x}_bias: the sensors must see the same objects"
            for name in self.centres
            for k, x in AXES
            if last[f"{name}_{x}_bias_sd"] > self.prior[k] / 3
        ]
        return replace(result, parent=parent, warnings=(*result.warnings, *loose))

    def correct(self, recording: scpf.Recording, result: scpf.Result) -> np.ndarray:
        biases = self.biases(result)
        of_scan = np.array([biases[name] for name in recording.sensors or ()])
        return recording.points - of_scan[recording.scan_of_point]
