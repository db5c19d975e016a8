"""Objects seen by a still sensor. There is no parent, so a run costs one filter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import torch

import scpf_torch as scpf
from scpf_torch.apps.track.parts import TimedPosition
from scpf_torch.apps.track.settings import TrackSettings
from scpf_torch.apps.track.tuning import tuned


class Track(scpf.Model):
    Settings = TrackSettings
    optional_axes = ("z",)
    other_axes = (("x",),)
    optional_columns = ("score",)
    asynchronous = True
    filter = "pmb"
    start = 0.0  # the time of the first scan, once it is known

    def __init__(self, settings: TrackSettings) -> None:
        self.settings = given = settings
        birth = given.birth()
        self.motion, self.birth, self.survival = given.motion(), birth, given.survival
        self.survival_time, self.reduction = given.survival_time, given.reduction()
        self.kinds, self.object_count = given.modes_in(), given.count
        self.cloud, self.filter = given.cloud(), "extended" if given.extended else self.filter
        self.position = scpf.Position(given.measurement_noise, axes=birth.axes)
        density = given.clutter_density(birth.region.volume)
        self.clutter = scpf.Clutter(given.clutter_count(), density, birth.region)

    @classmethod
    def build(cls, settings: Any, recording: scpf.Recording) -> Self:
        return cls(tuned(settings, recording, cls))

    def rebuilt(self, settings: Any, recording: scpf.Recording) -> Self:
        return type(self)(settings)

    @classmethod
    def example(cls, settings: Any, scans: int) -> tuple[Self, Sequence[scpf.Scan]]:
        settings = settings.filled(region=[0, 1000, 0, 1000], initial_objects=12, birth_rate=0.12)
        model = cls(settings.filled(birth_speed=3.0))
        return model, [scpf.Scan(time, torch.zeros(0, 2)) for time in range(scans)]

    def dynamics(self, parent: scpf.Parent, scan: scpf.Scan) -> Any:
        if self.kinds and self.settings.window:
            return self.settings.modes_in(scan, self.start)
        return super().dynamics(parent, scan)

    def prepare(self, scans: Sequence[scpf.Scan], options: scpf.Options) -> Sequence[scpf.Scan]:
        scans = self.settings.scans_from(scans)
        self.start = scans[0].time if len(scans) else 0.0
        return scans

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        given, position = self.settings, self.position
        timed = scan.time_offsets is not None and len(scan.detections) and not given.extended
        if timed and "ncv" in given.kinds:
            position = TimedPosition(
                given.measurement_noise, scan, given.birth_speed, given.time_noise
            )
        return scpf.Sensor(position, given.detection_in(scan), self.clutter, **self.cloud)

    def state_names(self) -> list[str]:
        given, axes = self.settings, list("xyz"[: len(self.position.matrix)])
        velocity = [f"v{axis}" for axis in axes if "ncv" in given.kinds]
        return axes + velocity + ["mode"] * bool(given.mode_noises)
