"""The settings of a vehicle that carries a range-bearing sensor."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from pydantic import Field
from torch import Tensor

from scpf_torch.core.scans import Recording, Scan
from scpf_torch.core.settings import Settings
from scpf_torch.errors import InputError
from scpf_torch.parts.odometry import Floats, Odometry
from scpf_torch.parts.polar import check_bearings

Spread = Annotated[float, Field(gt=0)]
_MOST_OUTSIDE = 0.25  # the share of the detections that may lie outside the field of view
_MOST_AT_ZERO = 0.05  # and that noise may bring to a range of 0 or less


class RobotSettings(Settings):
    """Lengths are in the unit of the ranges, angles in radians, and noises standard deviations.

    Attributes:
        odometry: A table of time, speed, and turn_rate or steering.
        odometry_delay, wheelbase, encoder_offset: See `Odometry.from_columns`.
        sensor_offset: The sensor's place, forward and left of the middle of the (rear) axle.
        position_noise, heading_noise, turn_noise: See `Odometry.controls`.
        flaws, flaws_sd: The prior of the odometry's constant errors, `Odometry.FLAWS`.
        range_noise, bearing_noise: Those of a detection.
        relative_range_noise: A further noise, as a share of the range.
        range_scale: The reported range over the true one.
        range_is_depth: Whether it is measured along the heading, as a camera's is.
        max_range, field_of_view: The radius and the whole angle of the sector in view.
        detection: The probability that a landmark in view is detected in a scan.
        birth_rate, clutter_rate: The mean numbers of new landmarks and false detections in a scan.
        mover_speed, settling_time: See `Settling`. Without a speed, nothing but the robot moves.
        scan_interval: The least time between the scans that are filtered. Those of a fast sensor
            repeat their errors, and would make the filter too sure of itself.
        retry: Whether a smoothed run that has lost its way is tried again. See `refine_slam`.
    """

    odometry: Path | None = None
    odometry_delay: float = 0.0
    wheelbase: float | None = Field(None, gt=0)
    encoder_offset: float = 0.0
    sensor_offset: tuple[float, float] = (0.0, 0.0)
    position_noise: float = Field(0.05, ge=0)
    heading_noise: float = Field(0.02, ge=0)
    turn_noise: float = Field(0.03, ge=0)
    flaws: tuple[float, float, float, float] = (0.0, 0.0, 0.0, 0.0)
    flaws_sd: tuple[Spread, Spread, Spread, Spread] = (0.02, 0.03, 0.005, 0.01)
    range_noise: float = Field(0.1, gt=0)
    bearing_noise: float = Field(0.02, gt=0, le=0.5)
    relative_range_noise: float = Field(0.0, ge=0)
    range_scale: float = Field(1.0, gt=0)
    range_is_depth: bool = False
    max_range: float | None = Field(None, gt=0)
    field_of_view: float | None = Field(None, gt=0, le=6.3)
    detection: float = Field(0.5, gt=0, le=1)
    birth_rate: float = Field(0.1, gt=0)
    clutter_rate: float = Field(1.0, ge=0)
    mover_speed: float | None = Field(None, gt=0)
    settling_time: float = Field(10.0, gt=0)
    scan_interval: float = Field(0.0, ge=0)
    retry: bool = True

    def completed(self, recording: Recording) -> Self:
        """These settings, checked against a recording, and with its field of view by default."""
        check_bearings(recording.points[:, 1])
        bearings = np.angle(np.exp(1j * recording.points[:, 1]))
        width = self.field_of_view or 2 * abs(bearings).max(initial=self.bearing_noise)
        if (abs(bearings) > width / 2).sum() > _MOST_OUTSIDE * len(bearings):
            raise InputError(
                f"the bearings run from {bearings.min():.3g} to {bearings.max():.3g}, but the "
                f"field_of_view from {-width / 2:.3g} to {width / 2:.3g}: give them in radians "
                "with 0 straight ahead (subtract pi/2 from those of a laser that counts 0 to pi)"
            )
        ranges = self.true_ranges(recording.points)
        if (ranges <= 0).sum() > _MOST_AT_ZERO * len(ranges):
            raise InputError(
                f"many ranges are not positive, down to {ranges.min():g}: drop the rows that "
                "stand for no return" + ", or turn range_is_depth off" * self.range_is_depth
            )
        reach = self.max_range or ranges.max(initial=self.range_noise)
        if (ranges > reach).sum() > _MOST_OUTSIDE * len(ranges):
            raise InputError(
                f"many ranges exceed max_range = {reach:g}, up to {ranges.max():g}: "
                "check their unit"
            )
        return self.replace(max_range=float(reach), field_of_view=float(width))

    def true_ranges(self, points: Floats) -> Floats:
        """(R,) the distances that detections (R, 2) stand for."""
        slant = np.cos(points[:, 1]) if self.range_is_depth else 1.0
        return points[:, 0] / (self.range_scale * slant)

    def driven(self, scans: Sequence[Scan], readings: Mapping[str, Floats]) -> list[Scan]:
        """The scans to filter, with true ranges and with controls from a table of odometry."""
        kept: list[Scan] = []
        for scan in scans:
            if not kept or not 0 < scan.time - kept[-1].time < self.scan_interval:
                kept.append(scan)
        controls = self.controls([scan.time for scan in kept], readings)
        return [
            replace(self._calibrated(scan), control=control)
            for scan, control in zip(kept, controls, strict=True)
        ]

    def controls(self, times: ArrayLike, readings: Mapping[str, Floats]) -> Tensor:
        """The `Odometry.controls` into rising times (T,), from a table of odometry."""
        odometry = Odometry.from_columns(
            readings, self.wheelbase, self.encoder_offset, self.odometry_delay
        )
        noise = self.position_noise, self.heading_noise, self.turn_noise
        return odometry.controls(times, noise, self.sensor_offset)

    def _calibrated(self, scan: Scan) -> Scan:
        points = scan.detections.clone()
        points[:, 0] = torch.from_numpy(self.true_ranges(points.cpu().numpy()))
        spread = points * points.new_tensor([self.relative_range_noise, 0.0])
        if scan.uncertainty is not None:
            spread = spread.hypot(scan.uncertainty)
        return replace(scan, detections=points, uncertainty=spread.abs())

    def figure_of_eight(self, scans: int) -> dict[str, Floats]:
        """Odometry for scans half a second apart: two laps, or a share of them below 200 scans."""
        assert self.max_range is not None
        times = np.arange(max(scans, 2)) / 2
        rate = 16 * math.pi / max(scans, 200)
        turn_rate = np.where(times * rate // (2 * math.pi) % 2, -rate, rate)
        speed = np.full_like(times, rate * self.max_range / 2)
        return {"time": times, "speed": speed, "turn_rate": turn_rate}
