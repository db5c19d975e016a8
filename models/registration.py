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
from scpf_torch.apps.registration.pilot import rehearse, with_steps
from scpf_torch.apps.registration.postprocess import corrected, refine_registration
from scpf_torch.apps.registration.radar import radar_sensor
from scpf_torch.apps.registration.settings import NetworkSettings

_PILOT_SWEEPS = 5  # of each sensor: enough to confirm tracks


class Registration(scpf.Model):
    Settings = NetworkSettings
    axes = ("range", "bearing")
    optional_columns = ("elevation", "sensor_x", "sensor_y")
    needs_sensor = True
    sites: dict[str, Any]
    filter = "pmb"
    reduction = scpf.Reduction(prune=1e-4)

    def __init__(self, settings: NetworkSettings) -> None:
        self.settings = given = settings
        self.motion, self.birth, self.survival = given.motion(), given.birth(), given.survival
        self.survival_time = given.survival_time
        # Biases are nearly linear, so no pilot run is needed to decide against sampling them.
        sites = [f"{name}_bias" for name in given.sensors if name not in given.known]
        sites += [
            f"{x}_time_bias" for x in given.sensors if given.time_bias_sd and x != given.clock
        ]
        self.sites = dict.fromkeys(sites, "gaussian")
        self.pilot: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    @classmethod
    def build(cls, settings: Any, recording: scpf.Recording) -> Self:
        return cls(settings.completed(scpf.match_axes(recording, cls)))

    def rebuilt(self, settings: Any, recording: scpf.Recording) -> Self:
        model = type(self)(settings)
        model.pilot = self.pilot
        return model

    @classmethod
    def example(cls, settings: Any, scans: int) -> tuple[Self, Sequence[scpf.Scan]]:
        places = {"west": (-400, -200), "east": (400, -200), "north": (0, 500)}
        settings = settings.filled(sensors=places, initial_objects=12, birth_rate=0.12)
        settings = settings.filled(birth_speed=3.0, range_noise=2.0, bearing_noise=0.004)
        names, none, n = list(settings.sensors), torch.zeros(0, 2), len(settings.sensors)
        blank = [scpf.Scan(k / n, none, sensor=names[k % n]) for k in range(scans)]
        return cls(settings.completed()), blank

    def prepare(self, scans: Sequence[scpf.Scan], options: scpf.Options) -> Sequence[scpf.Scan]:
        """Particles alone start from a pilot run's estimates, and their biases take small steps."""
        given, self.pilot = self.settings, {}
        if options.allowed.gaussian or not self.sites:
            return scans
        found = rehearse(self, scans, _PILOT_SWEEPS * len(given.sensors))
        centres, spreads = (x.reshape(len(given.sensors), -1) for x in found)
        spreads = spreads.clip(max=self._prior(given.clock)[1].numpy())
        self.pilot = dict(zip(given.sensors, zip(centres, spreads, strict=True), strict=True))
        return with_steps(given, scans, dict(zip(given.sensors, spreads, strict=True)))

    def _prior(self, name: str) -> tuple[Tensor, Tensor]:
        """The prior means and standard deviations of a sensor's biases, that of any clock last."""
        given = self.settings
        if name in self.pilot:
            return torch.tensor(self.pilot[name][0].tolist()), torch.tensor(
                self.pilot[name][1].tolist()
            )
        clock = [given.time_bias_sd] if given.time_bias_sd else []
        spread = torch.tensor([given.range_bias_sd, given.bearing_bias_sd, *clock])
        return torch.zeros_like(spread), spread

    def initial(self) -> scpf.Parent:
        given, parent = self.settings, {}
        for name in given.sensors:
            centre, spread = self._prior(name)
            if name in given.known:
                parent[name] = torch.tensor(given.known[name])
            else:
                prior = dist.Normal(centre[:2], spread[:2]).to_event(1)
                parent[name] = pyro.sample(f"{name}_bias", prior)
            if given.time_bias_sd and name == given.clock:
                parent[f"{name}_time_bias"] = torch.zeros(())
            elif given.time_bias_sd:
                site = f"{name}_time_bias"
                parent[site] = pyro.sample(site, dist.Normal(centre[2], spread[2]))
        return parent

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        if not self.pilot or scan.control is None:
            return parent
        name, moved = self.settings.named(scan.sensor), dict(parent)
        if f"{name}_bias" in self.sites:
            step = pyro.sample("step", dist.Normal(0.0, scan.control[:2]).to_event(1))
            moved[name] = parent[name] + step
        if (site := f"{name}_time_bias") in self.sites:
            moved[site] = parent[site] + pyro.sample("time_step", dist.Normal(0.0, scan.control[2]))
        return moved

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
