"""Range-bearing sensors at known places, with fixed biases: detection = truth + bias."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import scpf_torch as scpf
from scpf_torch.apps.registration.postprocess import corrected, refine_registration
from scpf_torch.apps.registration.radar import radar_sensor
from scpf_torch.apps.registration.settings import NetworkSettings


class Registration(scpf.Model):
    Settings = NetworkSettings
    axes = ("range", "bearing")
    optional_columns = ("elevation", "sensor_x", "sensor_y")
    needs_sensor = True
    filter = "pmb"
    reduction = scpf.Reduction(prune=1e-4)

    def __init__(self, settings: NetworkSettings) -> None:
        self.settings = given = settings
        self.motion, self.birth, self.survival = given.motion(), given.birth(), given.survival
        # Left to itself, "auto" may sample wide biases, with hundreds of particles.
        sites = [f"{name}_bias" for name in given.sensors if name not in given.known]
        sites += [
            f"{x}_time_bias" for x in given.sensors if given.time_bias_sd and x != given.clock
        ]
        self.sites = dict.fromkeys(sites, "gaussian")

    @classmethod
    def build(cls, settings: Any, recording: scpf.Recording) -> Self:
        return cls(settings.completed(scpf.match_axes(recording, cls)))

    def rebuilt(self, settings: Any, recording: scpf.Recording) -> Self:
        return type(self)(settings)

    @classmethod
    def example(cls, settings: Any, scans: int) -> tuple[Self, Sequence[scpf.Scan]]:
        places = {"west": (-400, -200), "east": (400, -200), "north": (0, 500)}
        settings = settings.filled(sensors=places, initial_objects=12, birth_rate=0.12)
        settings = settings.filled(birth_speed=3.0, range_noise=2.0, bearing_noise=0.004)
        names, none, n = list(settings.sensors), torch.zeros(0, 2), len(settings.sensors)
        blank = [scpf.Scan(k / n, none, sensor=names[k % n]) for k in range(scans)]
        return cls(settings.completed()), blank

    def initial(self) -> scpf.Parent:
        given, parent = self.settings, {}
        prior = dist.Normal(0.0, torch.tensor([given.range_bias_sd, given.bearing_bias_sd]))
        for name in given.sensors:
            if name in given.known:
                parent[name] = torch.tensor(given.known[name])
            else:
                parent[name] = pyro.sample(f"{name}_bias", prior.to_event(1))
            if given.time_bias_sd:
                site, offset = f"{name}_time_bias", dist.Normal(0.0, given.time_bias_sd)
                parent[site] = torch.zeros(()) if name == given.clock else pyro.sample(site, offset)
        return parent

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        name = self.settings.named(scan.sensor)
        time_bias = parent.get(f"{name}_time_bias", torch.zeros(()))
        return radar_sensor(self.settings, scan, parent[name], time_bias)

    def quantities(self, parent: scpf.Parent) -> dict[str, Tensor]:
        values = {}
        for name in self.settings.sensors:
            values[f"{name}_range_bias"], values[f"{name}_bearing_bias"] = parent[name].unbind(-1)
            if self.settings.time_bias_sd:
                values[f"{name}_time_bias"] = parent[f"{name}_time_bias"]
        return values

    def refine(self, result: scpf.Result, scans: Sequence[scpf.Scan]) -> scpf.Result:
        return refine_registration(self.settings, result)

    def correct(self, recording: scpf.Recording, result: scpf.Result) -> np.ndarray:
        return corrected(self.settings, recording, result)
