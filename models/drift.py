"""A sensor that drifts: detection = object + drift, and the drift is 0 at the first scan."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pydantic import Field
from torch import Tensor

import scpf_torch as scpf


class DriftSettings(scpf.Settings):
    """Each noise is a standard deviation, and each rate is per unit of time."""

    measurement_noise: float = Field(0.1, gt=0)
    object_motion: Literal["static", "brownian", "ncv"] = "ncv"
    object_noise: float = Field(0.1, ge=0)
    birth_speed: float = Field(0.1, ge=0)
    drift_motion: Literal["random-walk", "ncv"] = "ncv"
    drift_noise: float = Field(0.2, gt=0)
    jump_noise: float | None = Field(None, gt=0)
    jump_probability: float = Field(0.01, gt=0, lt=1)
    survival: float = Field(0.99, ge=0, le=1)
    detection: float = Field(0.9, ge=0, le=1)
    initial_objects: float | None = Field(None, ge=0)
    birth_rate: float = Field(1.0, ge=0)
    birth_variance: float | None = Field(None, ge=0)
    clutter_rate: float = Field(10.0, ge=0)
    clutter_variance: float | None = Field(None, ge=0)
    region: list[float] | None = None


def count_law(mean: float, variance: float | None) -> scpf.CountLaw:
    return scpf.Poisson(mean) if variance is None else scpf.Panjer(mean, variance)


class Drift(scpf.Model):
    Settings = DriftSettings
    optional_axes = ("z",)
    method = "laplace"

    def __init__(self, settings: DriftSettings) -> None:
        self.settings = given = settings
        if given.region is None:
            raise scpf.InputError("the drift model needs a region: set one, or use Drift.build")
        region = scpf.Box(given.region)
        self.names = "xyz"[: len(region.low)]
        self.motion = {
            "static": scpf.Static(),
            "brownian": scpf.Brownian(given.object_noise),
            "ncv": scpf.ConstantVelocity(given.object_noise),
        }[given.object_motion]
        self.survival = given.survival
        initial = None if given.initial_objects is None else scpf.Poisson(given.initial_objects)
        births = count_law(given.birth_rate, given.birth_variance)
        self.birth = scpf.UniformBirth(region, births, given.birth_speed, initial)
        false = count_law(given.clutter_rate, given.clutter_variance)
        self.clutter = scpf.Clutter(false, region=region)

    @classmethod
    def build(cls, settings: Any, recording: scpf.Recording) -> Self:
        return cls(
            settings.replace(region=settings.region or scpf.Box.around(recording.points).limits)
        )

    @classmethod
    def example(cls, settings: Any, scans: int) -> tuple[Self, Sequence[scpf.Scan]]:
        return super().example(settings.replace(region=settings.region or [0, 100, 0, 100]), scans)

    def initial(self) -> scpf.Parent:
        zero = torch.zeros(len(self.names))
        return {"offset": zero} | (
            {"velocity": zero} if self.settings.drift_motion == "ncv" else {}
        )

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        given, dt, ones = self.settings, scan.dt, torch.ones(len(self.names))
        scale = given.drift_noise * (1 if "velocity" in parent else dt**0.5) * ones
        law = dist.Normal(0 * ones, scale).to_event(1)
        if given.jump_noise is not None:
            law = scpf.jumpy_normal(scale, given.jump_noise * ones, given.jump_probability)
        step = pyro.sample("step", law)
        if "velocity" not in parent:
            return {"offset": parent["offset"] + step}
        velocity = parent["velocity"]
        offset = parent["offset"] + dt * velocity + dt**2 / 2 * step
        return {"offset": offset, "velocity": velocity + dt * step}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        position = scpf.Position(self.settings.measurement_noise, parent["offset"])
        return scpf.Sensor(position, self.settings.detection, self.clutter)

    def quantities(self, parent: scpf.Parent) -> dict[str, Tensor]:
        return dict(zip(self.names, parent["offset"].unbind(-1), strict=True))

    def correct(self, recording: scpf.Recording, result: scpf.Result) -> np.ndarray:
        path = result.parent.set_index(result.time_name).loc[recording.times, list(self.names)]
        return recording.points - path.to_numpy()[recording.scan_of_point]
