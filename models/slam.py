"""A robot that maps the landmarks that it detects. The pose is its sensor's, and 0 at first."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import scpf_torch as scpf
from scpf_torch.apps.slam.landmarks import Landmarks, landmark_dynamics
from scpf_torch.apps.slam.postprocess import refine_slam
from scpf_torch.apps.slam.settings import RobotSettings


class Slam(scpf.Model):
    Settings = RobotSettings
    axes = ("range", "bearing")
    other_axes = (("x", "y"),)
    asynchronous = True
    sites = MappingProxyType({"flaws": "gaussian", "noise": "gaussian"})
    pose = "pose"
    filter = "pmb"
    reduction = scpf.Reduction(gate=5.0, prune=2e-3)

    def __init__(self, settings: RobotSettings, odometry: Mapping[str, np.ndarray]) -> None:
        self.settings, self.odometry, given = settings, odometry, settings
        self.motion, self.birth, self.survival = landmark_dynamics(given)
        self.survival_time = given.survival_time
        self.set_aside = isinstance(self.motion, scpf.Static)
        if given.cartesian:
            self.axes = self.other_axes[0]  # type: ignore[misc]
        view = given.view((0.0, 0.0), 0.0)
        edges = given.view_centre - view.width / 2, given.view_centre + view.width / 2
        false = scpf.Poisson(given.clutter_rate)
        self.clutter = scpf.Clutter(false, region=[0, view.max_range, *edges])

    @classmethod
    def build(cls, settings: Any, recording: scpf.Recording) -> Self:
        if settings.odometry is None:
            raise scpf.InputError("the slam model needs a table of odometry: --set odometry=FILE")
        recording = scpf.match_axes(recording, cls)
        turns = ("turn_rate", "steering")[:: -1 if settings.wheelbase else 1]
        either = "speed", *turns, "x", "y", "heading"
        odometry = scpf.read_columns(settings.odometry, ("time",), optional=either, like=recording)
        return cls(settings.completed(recording), odometry)

    @classmethod
    def example(cls, settings: Any, scans: int) -> tuple[Self, Sequence[scpf.Scan]]:
        """A figure of eight, among 60 landmarks that keep still."""
        settings = settings.ideal()
        corner = settings.max_range * np.array([1.2, 1.7])
        places = np.random.default_rng(0).uniform(-corner, corner, (60, 2))
        if settings.landmark_density is None:
            settings = settings.replace(landmark_density=60 / (2 * corner).prod())
        model = cls(settings, settings.figure_of_eight(scans))
        model.objects = scpf.GaussianMixture(np.ones(60), places, 1e-12 * np.eye(2))
        model.birth = None
        blank = [scpf.Scan(time, torch.zeros(0, 2)) for time in model.odometry["time"][:scans]]
        return model, settings.driven(blank, model.odometry)

    def as_released(self) -> None:
        self.settings = self.settings.replace(mover_share=1.0, landmark_density=0.0)
        self.motion, self.birth, self.survival = landmark_dynamics(self.settings)

    def side_tables(self, scans: Sequence[scpf.Scan]) -> dict[str, pd.DataFrame]:
        return {"odometry": pd.DataFrame(self.odometry)}

    def prepare(self, scans: Sequence[scpf.Scan], options: scpf.Options) -> Sequence[scpf.Scan]:
        return self.settings.driven(scans, self.odometry)

    def initial(self) -> scpf.Parent:
        centre, spread = self.settings.odometry_biases, self.settings.odometry_biases_sd
        prior = dist.Normal(torch.tensor(centre), torch.tensor(spread)).to_event(1)
        return {"pose": torch.zeros(3), "flaws": pyro.sample("flaws", prior)}  # as in checkpoints

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        noise = pyro.sample("noise", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        pose = scpf.Odometry.drive(parent["pose"], scan.control, noise, parent["flaws"])
        return parent | {"pose": pose}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        given, place, heading = self.settings, parent["pose"][:, :2], parent["pose"][:, 2]
        measurement = scpf.RangeBearing((given.range_noise, given.bearing_noise), place, heading)
        view = given.view(place, heading)
        detection = self.motion.masked(view) if isinstance(self.motion, Landmarks) else view
        return scpf.Sensor(measurement, detection, self.clutter)

    def quantities(self, parent: scpf.Parent) -> dict[str, Tensor]:
        values = torch.cat([parent["pose"], parent["flaws"]], -1).unbind(-1)
        return dict(zip(("x", "y", "heading", *scpf.Odometry.BIASES), values, strict=True))

    def state_names(self) -> list[str]:
        return ["mode" if name.startswith("state") else name for name in super().state_names()]

    def refine(self, result: scpf.Result, scans: Sequence[scpf.Scan]) -> scpf.Result:
        return refine_slam(self.settings, result, scans, self.odometry)
