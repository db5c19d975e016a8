"""A sensor that drifts: detection = object + drift, and the drift is 0 at the first scan.

With the settings `rotation` or `scaling`, the view first turns or grows about the region's centre.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, Self

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import scpf_torch as scpf
from scpf_torch.apps.drift.clutter import clutter_of
from scpf_torch.apps.drift.correction import without_drift
from scpf_torch.apps.drift.pooling import pool_scans
from scpf_torch.apps.drift.refining import finish_drift
from scpf_torch.apps.drift.settings import MOST_DETECTION, DriftSettings
from scpf_torch.apps.drift.smoother import DRIFT_MAP
from scpf_torch.apps.drift.tuning import DriftTuning, tune_drift

NO_STEP = 0.01  # between jumps an ncv drift takes no steps; this share of its own motion stands in


def normal(name: str, scale: Tensor) -> Tensor:
    return pyro.sample(name, dist.Normal(0 * scale, scale).to_event(1))


def scans_in(scan: scpf.Scan) -> float:
    """How many of the recording's scans were pooled into this one. A missing one counts as 0."""
    return 1.0 if scan.control is None else float(scan.control[0])


class Drift(scpf.Model):
    Settings = DriftSettings
    optional_axes = ("z",)
    other_axes = (("x",),)
    revised_defaults: Collection[str] = ()  # estimates, which an earlier release made otherwise
    optional_columns = ("channel",)
    method = "laplace"
    smoothers = (DRIFT_MAP,)

    def __init__(self, settings: DriftSettings | DriftTuning) -> None:
        self.tuning = DriftTuning.of(settings)
        self.settings = given = self.tuning.settings
        self.scene = scene = given.in_window()
        self.motion, self.birth, self.survival = scene.motion(), scene.birth(), scene.survival
        self.survival_time = scene.survival_time
        self.movers = self.tuning.movers
        if self.movers:
            self.kinds = self.movers.kinds(scene)
        self.centre = np.reshape(given.region or [], (-1, 2)).mean(1)
        self.names, self.turns = list("xyz"[: len(self.centre)]), given.turns
        self.clutters: dict[float, scpf.Clutter] = {}

    @classmethod
    def build(cls, settings: Any, recording: scpf.Recording) -> Self:
        model = cls(tune_drift(settings, scpf.match_axes(recording, cls)))
        model.revised_defaults = {*DriftSettings.model_fields} - settings.model_fields_set
        return model

    @classmethod
    def example(cls, settings: Any, scans: int) -> tuple[Self, Sequence[scpf.Scan]]:
        return super().example(settings.filled(region=[0, 100, 0, 100]), scans)

    def initial(self) -> scpf.Parent:
        given, zero = self.settings, torch.zeros(len(self.names))
        parent = {"offset": zero} | {name: torch.zeros(1) for name in self.turns}
        if given.drift_speed:
            return parent | {"velocity": normal("first_velocity", zero + given.drift_speed)}
        return parent | ({"velocity": zero} if given.acceleration else {})

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        given, dt, ones = self.settings, scan.dt, torch.ones(len(self.names))
        moved = dict(parent)
        scans = 1.0 if scan.control is None else max(float(scan.control[-1]), 1)
        # A pool's acceleration is the mean of those of its scans.
        push = given.acceleration / scans**0.5
        if "velocity" in parent:
            change = dt * normal("acceleration", push * ones) if push else 0.0
            moved["offset"] = parent["offset"] + dt * (parent["velocity"] + change / 2)
            moved["velocity"] = parent["velocity"] + change
        if given.jumpy:
            scale = (given.walk * dt**0.5 or NO_STEP * push * dt**2) * ones
            chance = 1 - (1 - given.jump_probability) ** scans
            step: Any = scpf.jumpy_normal(scale, given.jump_noise * ones, chance)
            moved["offset"] = moved["offset"] + pyro.sample("step", step)
        elif given.walk:
            moved["offset"] = moved["offset"] + normal("step", given.walk * dt**0.5 * ones)
        for name, noise in self.turns.items():
            moved[name] = parent[name] + normal(f"{name}_step", noise * dt**0.5 * ones[:1])
        return moved

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        scene, scans, offset = self.scene, scans_in(scan), parent["offset"]
        if scans not in self.clutters:
            self.clutters[scans] = clutter_of(scene, scans)
        noise = torch.stack([torch.as_tensor(x) for x in scene.noises(len(self.names))])
        measurement: scpf.Measurement = scpf.Position(noise, offset)
        if self.turns:
            matrix = self.matrix(self.quantities(parent))
            centre = offset.new_tensor(self.centre)
            shift = offset + centre - matrix @ centre
            measurement = scpf.LinearMeasurement(matrix, torch.diag(noise**2), shift)
        pooled = min(1 - (1 - scene.detection) ** scans, MOST_DETECTION)
        detection: Any = scene.detection if scans == 1 else pooled
        if self.movers:  # scans are not pooled then, but one may be missing
            detection = {"stuck": detection, "moving": self.movers.settings.detection * (scans > 0)}
        return scpf.Sensor(measurement, detection, self.clutters[scans])

    def matrix(self, values: dict[str, Tensor]) -> Tensor:
        """(N, axes, axes) the matrix that turns and scales x and y."""
        angle, scale = values.get("angle", 0 * values["x"]), values.get("scale", 1.0)
        matrix = torch.eye(len(self.names)).to(angle).repeat(len(angle), 1, 1)
        matrix[:, 0, 0] = matrix[:, 1, 1] = scale * angle.cos()
        matrix[:, 1, 0], matrix[:, 0, 1] = scale * angle.sin(), -scale * angle.sin()
        return matrix

    def quantities(self, parent: scpf.Parent) -> dict[str, Tensor]:
        values = dict(zip(self.names, parent["offset"].unbind(-1), strict=True))
        values |= {name: parent[name][..., 0] for name in self.turns}
        if "log_scale" in values:
            values["scale"] = values.pop("log_scale").exp()
        return values

    def prepare(self, scans: Sequence[scpf.Scan], options: scpf.Options) -> Sequence[scpf.Scan]:
        return pool_scans(self.tuning.filtered(scans), self.settings)

    def refine(self, result: scpf.Result, scans: Sequence[scpf.Scan]) -> scpf.Result:
        return finish_drift(result, scans, self.tuning)

    def correct(self, recording: scpf.Recording, result: scpf.Result) -> np.ndarray:
        ordered = scpf.match_axes(recording, self)
        points = without_drift(ordered, result, self.centre)
        if ordered is recording:
            return points
        return points[:, [ordered.axes.index(name) for name in recording.axes]]
