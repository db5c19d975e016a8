"""The settings of a vehicle whose sensor detects landmarks."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from pydantic import AliasChoices, Field
from torch import Tensor

from scpf_torch.apps.slam.discovery import UNDISCOVERED, first_detections
from scpf_torch.apps.slam.keyframes import choose_keyframes, join_frames
from scpf_torch.core.sampling import noise_floor
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.core.settings import Settings
from scpf_torch.errors import InputError
from scpf_torch.parts.odometry import Floats, Odometry, dead_reckoning
from scpf_torch.parts.polar import FieldOfView, check_bearings, occupied_sector

Spread = Annotated[float, Field(gt=0)]
Biases = tuple[float, float, float, float]
# Wheels slip, and commanded turns are cut short: a robot has been seen to make 0.62 of them.
_WIDE_PRIOR = 0.05, 0.2, 0.005, 0.01
_MOST_OUTSIDE = 0.25  # the share of the detections that may lie outside the field of view
_MOST_AT_ZERO = 0.05  # and that noise may bring to a range of 0 or less
# A lower `detection` is mostly set to make landmarks slow to forget. Taken at its word, it would
# leave ground unexplored after many looks, and each stray detection there would be a landmark.
_LEAST_FOUND = 0.5
_WIDEST_BEARING = 0.5  # radians: a greater noise is likely in degrees
_SETTLING_STEPS = 10  # over a whole `settling_time`, a fast object's survival would round to 0
# The defaults are in metres and seconds. They serve as they are where the furthest range, and the
# time between scans, lie within these bounds. Otherwise the unit is taken to be another: the
# power of ten that brings the value nearest to the last number.
_METRES, _SECONDS = (0.5, 300.0, 10.0), (0.002, 20.0, 0.3)
# The power of the unit of length in each default that has one, and in each of `Odometry.BIASES`.
_LENGTHS = {"range_noise": 1.0, "position_noise": 0.5, "heading_noise": -0.5}
_BIAS_LENGTHS = 0, 0, -1, 1
_NEGLIGIBLE = 1e-3  # of `point_noise`: the polar noises that it replaces must stay positive


def _unit(value: float, least: float, most: float, usual: float) -> float:
    """The likely value of a metre or a second, given a value in the recording's own unit."""
    if not value or least <= value <= most:
        return 1.0
    return float(10.0 ** round(math.log10(value / usual)))


class RobotSettings(Settings):
    """Lengths are in the unit of the ranges, angles in radians, and noises standard deviations.

    The defaults are in metres and seconds. `completed` scales them by a power of ten if the ranges
    or the times are plainly in another unit, and raises a default noise to the error of rounding.

    Attributes:
        odometry: A table of time, speed, and turn_rate or steering; or of time, x, y and heading.
        odometry_delay, wheelbase, encoder_offset: See `Odometry.from_columns`.
        sensor_offset: The sensor's place, forward and left of the middle of the (rear) axle.
        sensor_heading: The direction of its bearing 0, anticlockwise from straight ahead.
        position_noise, heading_noise, turn_noise: See `Odometry.controls`.
        odometry_biases, odometry_biases_sd: The prior of `Odometry.BIASES`. They are also
            called `flaws` and `flaws_sd`, and are saved so. `completed` widens the default.
        cartesian: Whether detections are x and y in the sensor's frame, x along its bearing 0.
        range_noise, bearing_noise: Those of a detection.
        relative_range_noise: A further noise, as a share of the range.
        point_noise: A further noise that is the same in every direction.
        range_scale, range_offset: The reported range is scale * the true one + offset.
        range_is_depth: Whether it is measured along the sensor's axis, as a camera's is.
        max_range, field_of_view, view_centre: The radius, the whole angle and the middle bearing
            of the sector in view.
        detection: The probability that a landmark in view is detected in a filtered scan.
        hidden_share, hidden_time: See `Landmarks`. `detection` is for one that is not hidden.
        range_fade: The stretch of ranges, centred on `max_range`, over which that falls to 0.
            By default, half of `max_range`.
        landmark_density: The landmarks in a unit of area, which are found as ground comes into
            view. `completed` estimates it, unless `birth_rate` is given.
        birth_rate, clutter_rate: The mean numbers of other new objects and of false detections
            in a scan.
        mover_speed, settling_time: See `Settling`. Without a speed, nothing but the robot moves.
        mover_share: With a speed, the chance that a new object is one that can move.
        stamp_jitter: Detections within this time of the first of a scan belong to that scan.
        scan_interval, scan_turn: One scan is filtered of those within this time and this turn.
            A fast sensor repeats its errors and misses, and would make the filter too sure.
        keyframe: Which one: the "first", or the "fullest", which has the most detections.
        retry: Has no effect, as the filter keeps several hypotheses.
    """

    revised_defaults: ClassVar = ("flaws_sd",)  # an older checkpoint holds the prior that it had

    odometry: Path | None = None
    odometry_delay: float = 0.0
    wheelbase: float | None = Field(None, gt=0)
    encoder_offset: float = 0.0
    sensor_offset: tuple[float, float] = (0.0, 0.0)
    sensor_heading: float = Field(0.0, ge=-6.3, le=6.3)
    position_noise: float = Field(0.05, ge=0)
    heading_noise: float = Field(0.02, ge=0)
    turn_noise: float = Field(0.03, ge=0)
    flaws: Biases = Field(
        (0.0, 0.0, 0.0, 0.0), validation_alias=AliasChoices("flaws", "odometry_biases")
    )
    flaws_sd: tuple[Spread, Spread, Spread, Spread] = Field(
        (0.02, 0.03, 0.005, 0.01), validation_alias=AliasChoices("flaws_sd", "odometry_biases_sd")
    )
    cartesian: bool = False
    range_noise: float = Field(0.1, gt=0)
    bearing_noise: float = Field(0.02, gt=0, le=_WIDEST_BEARING)
    relative_range_noise: float = Field(0.0, ge=0)
    point_noise: float = Field(0.0, ge=0)
    range_scale: float = Field(1.0, gt=0)
    range_offset: float = 0.0
    range_is_depth: bool = False
    max_range: float | None = Field(None, gt=0)
    field_of_view: float | None = Field(None, gt=0, le=6.3)
    view_centre: float = Field(0.0, ge=-6.3, le=6.3)
    detection: float = Field(0.5, gt=0, le=1)
    hidden_share: float = Field(0.0, ge=0, lt=1)
    hidden_time: float = Field(10.0, gt=0)
    range_fade: float | None = Field(None, ge=0)
    landmark_density: float | None = Field(None, ge=0)
    birth_rate: float = Field(0.1, gt=0)
    clutter_rate: float = Field(1.0, ge=0)
    mover_speed: float | None = Field(None, gt=0)
    mover_share: float = Field(0.25, gt=0, le=1)
    settling_time: float = Field(10.0, gt=0)
    stamp_jitter: float = Field(0.0, ge=0)
    scan_interval: float = Field(0.0, ge=0)
    scan_turn: float | None = Field(None, gt=0)
    keyframe: Literal["first", "fullest"] = "first"
    retry: bool = True

    @property
    def odometry_biases(self) -> Biases:
        """The prior means of `Odometry.BIASES`."""
        return self.flaws

    @property
    def odometry_biases_sd(self) -> Biases:
        """Their prior standard deviations."""
        return self.flaws_sd

    @property
    def survival_time(self) -> float:
        """The time over which the survival of a moving object is stated: well within its life."""
        return self.settling_time / _SETTLING_STEPS

    def completed(self, recording: Recording) -> Self:
        """These settings, checked against a recording, and with its field of view by default."""
        if recording.axes == ("x", "y") and not self.cartesian:
            return self.replace(cartesian=True).completed(recording)
        if self.cartesian and "range" in recording.axes:
            raise InputError("the detections are ranges and bearings, but `cartesian` is set")
        if not self.cartesian:
            check_bearings(recording.points[:, 1])
        centre, width = self._sector(self._polar(recording.points)[1])
        reach = self._reach(self.true_ranges(recording.points))
        found: dict[str, Any] = {"max_range": reach, "field_of_view": width, "view_centre": centre}
        found |= self._defaults_in(
            _unit(reach, *_METRES), _unit(self._interval(recording), *_SECONDS)
        )
        floors = noise_floor(recording.points).tolist()
        if self.cartesian:  # rounded x and y blur the bearing most at short ranges
            floors = [max(floors), max(floors) / (reach / 2)]
        for name, floor in zip(("range_noise", "bearing_noise"), floors, strict=True):
            if name not in self.model_fields_set and floor > found.get(name, getattr(self, name)):
                found[name] = min(floor, _WIDEST_BEARING) if name == "bearing_noise" else floor
        if self.point_noise and not {"range_noise", "bearing_noise"} & self.model_fields_set:
            least = _NEGLIGIBLE * self.point_noise
            found |= {"range_noise": least, "bearing_noise": least / reach}
        return self.replace(**found)._with_density(recording)

    def _interval(self, recording: Recording) -> float:
        """The usual time between scans. A mean is not misled by the stamps within one scan."""
        return float(np.ptp(recording.times)) / max(len(recording) - 1, 1)

    def _defaults_in(self, metre: float, second: float) -> dict[str, Any]:
        """The defaults of the settings that were left out, where these two have such values."""
        factors = {name: metre**power for name, power in _LENGTHS.items()}
        factors |= {"hidden_time": second, "settling_time": second}
        values = {name: getattr(self, name) * x for name, x in factors.items() if x != 1}
        values["flaws_sd"] = tuple(
            x * metre**power for x, power in zip(_WIDE_PRIOR, _BIAS_LENGTHS, strict=True)
        )
        return {name: x for name, x in values.items() if name not in self.model_fields_set}

    def _with_density(self, recording: Recording) -> Self:
        """With as many landmarks in view as there are detections beyond the clutter."""
        if self.landmark_density is not None or "birth_rate" in self.model_fields_set:
            return self
        frames = 1 + (np.diff(recording.times) >= self.stamp_jitter).sum()
        true = max(len(recording.points) / frames - self.clutter_rate, 0.0)
        view = self._search_view()
        area = min(view.width, math.tau) / 2 * (view.max_range**2 + view.blur[0] ** 2 / 12)
        return self.replace(landmark_density=true / (area * float(view.detection)))

    def _sector(self, bearings: Floats) -> tuple[float, float]:
        """The middle and the whole angle of the view, given all bearings (R,)."""
        centre, given = self.view_centre, self.model_fields_set
        # Unless the user has said where bearing 0 points, a view to one side is likely a mistake.
        if "sensor_heading" in given and "view_centre" not in given and len(bearings):
            centre = occupied_sector(bearings)[0]
        aside = np.angle(np.exp(1j * (bearings - centre)))
        width = self.field_of_view or 2 * abs(aside).max(initial=self.bearing_noise)
        if (abs(aside) > width / 2).sum() > _MOST_OUTSIDE * len(aside):
            raise InputError(
                f"the bearings run from {centre + aside.min():.3g} to {centre + aside.max():.3g}, "
                f"but the field_of_view from {centre - width / 2:.3g} to {centre + width / 2:.3g}: "
                "set sensor_heading and view_centre (-1.571 and 1.571 for a laser that counts 0 to "
                "pi from its right), or subtract pi/2 from the bearings of such a laser"
            )
        return centre, float(width)

    def _reach(self, ranges: Floats) -> float:
        if (ranges <= 0).sum() > _MOST_AT_ZERO * len(ranges):
            raise InputError(
                f"many ranges are not positive, down to {ranges.min():g}: drop the rows that "
                "stand for no return" + ", or turn range_is_depth off" * self.range_is_depth
            )
        reach = self.max_range or ranges.max(initial=0.0) or self.range_noise
        if (ranges > reach + (self.range_fade or 0) / 2).sum() > _MOST_OUTSIDE * len(ranges):
            raise InputError(
                f"many ranges exceed max_range = {reach:g}, up to {ranges.max():g}: "
                "check their unit"
            )
        return float(reach)

    def _polar(self, points: Floats) -> tuple[Floats, Floats]:
        first, second = points.T
        if self.cartesian:
            return np.hypot(first, second), np.arctan2(second, first)
        return first, second

    def true_ranges(self, points: Floats) -> Floats:
        """(R,) the distances that detections (R, 2) stand for."""
        ranges, bearings = self._polar(points)
        slant = np.cos(bearings - self.view_centre) if self.range_is_depth else 1.0
        return (ranges / slant - self.range_offset) / self.range_scale

    def view(self, place: Any, heading: Any) -> FieldOfView:
        """The detection probability of a sensor at places (..., 2) with headings (...)."""
        if self.max_range is None or self.field_of_view is None:
            raise InputError("set max_range and field_of_view, or use Slam.build")
        reach, width = self.max_range, self.field_of_view
        # Soft edges: while the pose is uncertain, so is what the sensor can see.
        blur = reach / 2 if self.range_fade is None else self.range_fade, width / 4
        return FieldOfView(self.detection, reach, place, heading + self.view_centre, width, blur)

    def _search_view(self) -> FieldOfView:
        """The chance that a look finds a new landmark, in the sensor's frame."""
        view = self.view((0.0, 0.0), 0.0)
        view.detection = (view.detection.detach() * (1 - self.hidden_share)).clamp(_LEAST_FOUND)
        return view

    def driven(self, scans: Sequence[Scan], readings: Mapping[str, Floats]) -> list[Scan]:
        """The scans to filter: true ranges and bearings, with controls from a table of odometry."""
        kept = self.keyframes(scans, readings)
        controls = self.controls([scan.time for scan in kept], readings)
        if self.landmark_density:
            poses = dead_reckoning(controls.numpy(), self.odometry_biases)
            found = first_detections(kept, poses, self._search_view())
            kept = [
                replace(x, extras={**(x.extras or {}), UNDISCOVERED: self.landmark_density * new})
                for x, new in zip(kept, map(torch.from_numpy, found), strict=True)
            ]
        return [replace(x, control=control) for x, control in zip(kept, controls, strict=True)]

    def keyframes(self, scans: Sequence[Scan], readings: Mapping[str, Floats]) -> list[Scan]:
        """As `driven`, without the controls."""
        frames = join_frames(scans, self.stamp_jitter)
        turned = self._odometry(readings).turned([frame.time for frame in frames] or [0])
        limits = self.scan_interval, self.scan_turn or math.inf
        chosen = choose_keyframes(frames, turned, *limits, self.keyframe == "fullest")
        return [self.calibrated(scan) for scan in chosen]

    def controls(self, times: ArrayLike, readings: Mapping[str, Floats]) -> Tensor:
        """The `Odometry.controls` into rising times (T,), from a table of odometry."""
        noise = self.position_noise, self.heading_noise, self.turn_noise
        mount = self.sensor_offset, self.sensor_heading
        return self._odometry(readings).controls(times, noise, *mount)

    def _odometry(self, readings: Mapping[str, Floats]) -> Odometry:
        car = self.wheelbase, self.encoder_offset
        return Odometry.from_columns(readings, *car, self.odometry_delay)

    def spread(self, scan: Scan) -> Floats:
        """(M, 2) the standard deviations of the ranges and bearings of a `calibrated` scan."""
        noises = self.range_noise, self.bearing_noise  # they may be tensors that are being fitted
        shared = [torch.as_tensor(x, dtype=torch.float64).item() for x in noises]
        own = 0.0 if scan.uncertainty is None else scan.uncertainty.numpy(force=True)
        return np.broadcast_to(np.hypot(shared, own), scan.detections.shape)

    def calibrated(self, scan: Scan) -> Scan:
        """The scan as true ranges and bearings, each with the noise that is its own."""
        given = scan.detections.numpy(force=True)
        points = scan.detections.new_tensor(np.c_[self.true_ranges(given), self._polar(given)[1]])
        ranges, own = points[:, :1].abs(), scan.uncertainty
        even = torch.full_like(ranges, self.point_noise)
        if self.cartesian and own is not None:
            even, own = even.hypot(own.square().mean(1, keepdim=True).sqrt()), None
        along = even.hypot(ranges * self.relative_range_noise)
        spread = torch.cat([along, even.atan2(ranges)], 1)
        spread = spread if own is None else spread.hypot(own)
        return replace(scan, detections=points, uncertainty=spread)

    def figure_of_eight(self, scans: int) -> dict[str, Floats]:
        """Odometry for scans half a second apart: two laps, or a share of them below 200 scans."""
        assert self.max_range is not None
        times = np.arange(max(scans, 2)) / 2
        rate = 16 * math.pi / max(scans, 200)
        turn_rate = np.where(times * rate // (2 * math.pi) % 2, -rate, rate)
        speed = np.full_like(times, rate * self.max_range / 2)
        return {"time": times, "speed": speed, "turn_rate": turn_rate}

    def ideal(self) -> Self:
        """These settings for a simulation: a still world, and every scan as the filter takes it."""
        view = {"max_range": self.max_range or 10.0, "field_of_view": self.field_of_view or math.pi}
        ranges = {"range_scale": 1.0, "range_offset": 0.0, "range_is_depth": False}
        world = {"mover_speed": None, "hidden_share": 0.0}
        return self.replace(**view, **ranges, **world, cartesian=False, scan_interval=0.0)
