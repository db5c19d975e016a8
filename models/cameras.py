"""Cameras that calibrate their poses from the objects that they all see, and track those in 3-D."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import scpf_torch as scpf
from scpf_torch.apps.cameras.results import FIELDS, with_rig
from scpf_torch.apps.cameras.settings import CameraSettings
from scpf_torch.apps.cameras.setup import Setup, example_setup, set_up
from scpf_torch.apps.cameras.volume import SHARED_VOLUME


class Cameras(scpf.Model):
    Settings = CameraSettings
    other_axes = (("left", "top", "width", "height"),)
    optional_columns = ("score",)
    needs_sensor = True
    filter = "pmb"
    method = "laplace"  # the start is near enough for one Gaussian, and the refit does the rest
    smoothers = (SHARED_VOLUME,)
    reduction = scpf.Reduction(prune=1e-4)

    def __init__(self, setup: Setup) -> None:
        self.setup, self.scene, self.settings = setup, setup.scene, setup.scene.settings
        self.motion, self.birth = self.scene.motion, self.scene.birth
        self.survival, self.survival_time = self.scene.survival, self.scene.step
        self.names, poses = self.scene.rig.names, self.scene.rig.poses
        self.start = np.c_[poses.positions, poses.vectors, poses.lags]  # (C, 7), as in FIELDS
        self.free = [k for k in range(len(self.names)) if k not in setup.fixed]

    @classmethod
    def build(cls, settings: Any, recording: scpf.Recording) -> Self:
        return cls(set_up(settings, recording, cls))

    def rebuilt(self, settings: Any, recording: scpf.Recording) -> Self:
        return type(self)(self.setup.with_settings(settings))

    @classmethod
    def example(cls, settings: Any, scans: int) -> tuple[Self, Sequence[scpf.Scan]]:
        model, none = cls(example_setup(settings)), torch.zeros(0, 2)
        frames = range(-(-scans // len(model.names)))
        return model, [scpf.Scan(k, none, sensor=name) for k in frames for name in model.names]

    def side_tables(self, scans: Sequence[scpf.Scan]) -> dict[str, str]:
        return {"calibration": self.scene.rig.to_toml()}

    def prepare(self, scans: Sequence[scpf.Scan], options: scpf.Options) -> Sequence[scpf.Scan]:
        return self.scene.prepared(scans)

    def initial(self) -> scpf.Parent:
        if not self.free:
            return {}
        setup, each = self.setup, torch.eye(len(self.names))
        turn = _normal("turn", setup.turn_sd, len(self.free), 3)
        shift = _normal("shift", 1.0, len(setup.shifts))
        lag = _normal("lag", self.scene.lag_sd, len(self.names) - 1, 1)
        others = [k for k in range(len(self.names)) if k != setup.fixed[0]]
        moved = torch.tensordot(shift, torch.tensor(setup.shifts), 1)
        changes = moved, each[:, self.free] @ turn, each[:, others] @ lag
        return {"cameras": torch.tensor(self.start) + torch.cat(changes, -1)}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        index = self.names.index(scan.sensor or "")
        own = parent["cameras"][:, index] if self.free else torch.tensor(self.start[index])
        return self.scene.sensor(index, own)

    def quantities(self, parent: scpf.Parent) -> dict[str, Tensor]:
        return {
            f"{name}_{field}": parent["cameras"][:, k, place]
            for k, name in enumerate(self.names)
            for place, field in enumerate(FIELDS)
            if self.free and k != self.setup.fixed[0] and (k in self.free or field == "lag")
        }

    def state_names(self) -> list[str]:
        sides = [] if self.scene.sides is None else ["log_width", "log_height"]
        return ["x", "y", "z", *sides, "vx", "vy", "vz"]

    def refine(self, result: scpf.Result, scans: Sequence[scpf.Scan]) -> scpf.Result:
        return with_rig(self.setup, result)


def _normal(name: str, scale: float, *shape: int) -> Tensor:
    return pyro.sample(name, dist.Normal(torch.zeros(shape), scale).to_event(len(shape)))
