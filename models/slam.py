"""A robot that maps landmarks by range and bearing. The pose is its sensor's, and 0 at first."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import scpf_torch as scpf


class Slam(scpf.Model):
    Settings = scpf.RobotSettings
    axes = ("range", "bearing")
    method = "laplace"
    reduction = scpf.Reduction(gate=5.0, prune=2e-3)

    def __init__(self, settings: scpf.RobotSettings, odometry: Mapping[str, np.ndarray]) -> None:
        self.settings, self.odometry, given = settings, odometry, settings
        if given.max_range is None or given.field_of_view is None:
            raise scpf.InputError("set max_range and field_of_view, or use Slam.build")
        self.survival, speed = 1.0, given.mover_speed or 0.0
        self.set_aside = not speed
        if speed:
            self.motion = scpf.Settling(speed, given.settling_time)
            self.survival = self.motion.survival
        self.birth = scpf.DetectionBirth(scpf.Poisson(given.birth_rate), speed=speed, per_scan=True)
        sector = [0, given.max_range, -given.field_of_view / 2, given.field_of_view / 2]
        self.clutter = scpf.Clutter(scpf.Poisson(given.clutter_rate), region=sector)

    @classmethod
    def build(cls, settings: Any, recording: scpf.Recording) -> Self:
        if settings.odometry is None:
            raise scpf.InputError("the slam model needs a table of odometry: --set odometry=FILE")
        turns = ("turn_rate", "steering")[:: -1 if settings.wheelbase else 1]
        odometry = scpf.read_columns(settings.odometry, ("time", "speed"), optional=turns)
        return cls(settings.completed(recording), odometry)

    @classmethod
    def example(cls, settings: Any, scans: int) -> tuple[Self, Sequence[scpf.Scan]]:
        """A figure of eight, among 60 landmarks that keep still."""
        reach, width = settings.max_range or 10.0, settings.field_of_view or math.pi
        settings = settings.replace(max_range=reach, field_of_view=width, mover_speed=None)
        settings = settings.replace(range_scale=1.0, range_is_depth=False, scan_interval=0.0)
        model = cls(settings, settings.figure_of_eight(scans))
        places = reach * np.random.default_rng(0).uniform([-1.2, -1.7], [1.2, 1.7], (60, 2))
        model.objects = scpf.GaussianMixture(np.ones(60), places, 1e-12 * np.eye(2))
        model.birth = None
        blank = [scpf.Scan(time, torch.zeros(0, 2)) for time in model.odometry["time"][:scans]]
        return model, settings.driven(blank, model.odometry)

    def side_tables(self, scans: Sequence[scpf.Scan]) -> dict[str, pd.DataFrame]:
        return {"odometry": pd.DataFrame(self.odometry)}

    def prepare(self, scans: Sequence[scpf.Scan], options: scpf.Options) -> Sequence[scpf.Scan]:
        return self.settings.driven(scans, self.odometry)

    def initial(self) -> scpf.Parent:
        prior = dist.Normal(torch.tensor(self.settings.flaws), torch.tensor(self.settings.flaws_sd))
        return {"pose": torch.zeros(3), "flaws": pyro.sample("flaws", prior.to_event(1))}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        noise = pyro.sample("noise", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        pose = scpf.Odometry.drive(parent["pose"], scan.control, noise, parent["flaws"])
        return parent | {"pose": pose}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        given, place, heading = self.settings, parent["pose"][:, :2], parent["pose"][:, 2]
        reach, width = given.max_range, given.field_of_view
        # Soft edges: while the pose is in doubt, so is what the sensor can see.
        blur = reach / 2, width / 4
        view = scpf.FieldOfView(given.detection, reach, place, heading, width, blur)
        noise = given.range_noise, given.bearing_noise
        return scpf.Sensor(scpf.RangeBearing(noise, place, heading), view, self.clutter)

    def quantities(self, parent: scpf.Parent) -> dict[str, Tensor]:
        return dict(zip(("x", "y", "heading"), parent["pose"].unbind(-1), strict=True))

    def refine(self, result: scpf.Result, scans: Sequence[scpf.Scan]) -> scpf.Result:
        def rerun(settings: scpf.RobotSettings) -> scpf.Result:
            return scpf.infer(type(self)(settings, self.odometry), scans, **dict(result.options))

        return scpf.refine_slam(self.settings, result, scans, self.odometry, rerun)
