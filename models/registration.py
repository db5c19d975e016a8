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
        self.noise = np.array([given.range_noise, given.bearing_noise])
        self.widest = np.array([given.range_bias_sd, given.bearing_bias_sd])
        self.priors = dict.fromkeys(given.sensors, (np.zeros(2), self.widest))
        # Without any clutter, nothing could explain a range that a bias has put out of view.
        false = given.clutter_count() if given.clutter_rate else scpf.Poisson(1e-3)
        self.clutter = scpf.Clutter(false, region=[0, given.max_range, -math.pi, math.pi])

    @classmethod
    def build(cls, settings: Any, recording: scpf.Recording) -> Self:
        model = cls(settings.completed(recording))
        if len(model.known) < len(model.priors):
            centres, spreads = scpf.rehearse(model, recording, 5 * len(model.priors))
            spreads = spreads.reshape(-1, 2).clip(model.noise, model.widest)
            priors = zip(centres.reshape(-1, 2), spreads, strict=True)
            model.priors = dict(zip(model.priors, priors, strict=True))
        return model

    def rebuilt(self, settings: Any, recording: scpf.Recording) -> Self:
        model = type(self)(settings)
        model.priors = self.priors
        return model

    @classmethod
    def example(cls, settings: Any, scans: int) -> tuple[Self, Sequence[scpf.Scan]]:
        places = {"west": (-400, -200), "east": (400, -200), "north": (0, 500)}
        settings = settings.filled(sensors=places, initial_objects=12, birth_rate=0.12)
        settings = settings.filled(birth_speed=3.0, range_noise=2.0, bearing_noise=0.004)
        names, none, n = list(settings.sensors), torch.zeros(0, 2), len(settings.sensors)
        blank = [scpf.Scan(k / n, none, sensor=names[k % n]) for k in range(scans)]
        return cls(settings.completed()), blank

    def initial(self) -> scpf.Parent:
        def bias(name: str) -> Tensor:
            if name in self.known:
                return torch.tensor(self.known[name])
            centre, spread = (torch.tensor(x.tolist()) for x in self.priors[name])
            return pyro.sample(f"{name}_bias", dist.Normal(centre, spread).to_event(1))

        return {name: bias(name) for name in self.priors}

    def prepare(self, scans: Sequence[scpf.Scan], options: scpf.Options) -> Sequence[scpf.Scan]:
        """Resampling alone would leave one particle, so their biases take ever smaller steps."""
        if options.method == "laplace":
            return scans
        seen, shaken = Counter[str](), []
        for scan in scans:
            name = self.settings.named(scan.sensor)
            seen[name] += 1
            step = self.priors[name][1] / seen[name] ** 1.5 + self.noise / seen[name]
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
            f"the data say little about {name}_{x}_bias: the sensors must see the same objects, "
            "and the detections of one sweep must share one time"
            for name in self.priors
            for k, x in AXES
            if last[f"{name}_{x}_bias_sd"] > self.widest[k] / 3
        ]
        return replace(result, parent=parent, warnings=(*result.warnings, *loose))

    def correct(self, recording: scpf.Recording, result: scpf.Result) -> np.ndarray:
        last = result.parent.iloc[-1].to_dict()
        biases = [[last[f"{name}_{x}_bias"] for x in self.axes] for name in recording.sensors or ()]
        return recording.points - np.array(biases)[recording.scan_of_point]
