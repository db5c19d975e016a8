"""The settings of several range-bearing sensors at known places."""

from __future__ import annotations

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
import torch
from pydantic import ConfigDict, Field

from scpf_torch.apps.registration.coverage import Coverage, find_reach, find_sector
from scpf_torch.calibration.initial import estimate_settings
from scpf_torch.core.regions import Box
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.core.scene import SceneSettings
from scpf_torch.errors import InputError
from scpf_torch.parts.polar import check_bearings

_MOST_BEYOND = 0.25  # the share of the detections that biases may push past max_range
_WIDEST_NOISE = 0.5  # radians: a noisier bearing would say nothing, so this is one in degrees
_DIFFERENT = 1.5  # the ratio from which a sensor's estimated noise is not just the estimate's error
_FEWEST_SCANS = 15  # for a sensor's noise to be estimated to better than that
Positive = Annotated[float, Field(gt=0)]


class NetworkSettings(SceneSettings):
    """Lengths are in the unit of the ranges, and angles in radians.

    Attributes:
        sensors: From each sensor's name to its place [x, y]. The columns sensor_x and sensor_y
            take its place, where detections have them.
        reference: The sensor whose biases are 0.
        biases: From a sensor's name to its [range, bearing] biases, where they are known.
        range_noise, bearing_noise: The standard deviations of a detection.
        range_bias_sd, bearing_bias_sd: Those of an unknown bias, before any data.
        max_range: How far the sensors see.
        noises: From a sensor's name to its own [range, bearing] noises.
        reach: From a sensor's name to its own `max_range`.
        sector: From a sensor's name to the bearings [from, to] that it covers, as they rise.
        bearings: "compass" if they run clockwise from north, which is the y axis. A bearing's
            bias is anticlockwise in either case.
        time_bias_sd: The size of a clock's unknown offset. Without it, the clocks agree.
        elevation_noise: That of the column elevation. By default, the sensor's bearing noise.
    """

    model_config = ConfigDict(coerce_numbers_to_str=True)  # a sensor may be called 1

    sensors: dict[str, tuple[float, float]] = Field(default_factory=dict)
    reference: str | None = None
    biases: dict[str, tuple[float, float]] = Field(default_factory=dict)
    range_noise: float = Field(1.0, gt=0)
    bearing_noise: float = Field(0.01, gt=0)
    range_bias_sd: float = Field(10.0, gt=0)
    bearing_bias_sd: float = Field(0.05, gt=0)
    max_range: float = Field(1000.0, gt=0)
    noises: dict[str, tuple[Positive, Positive]] = Field(default_factory=dict)
    reach: dict[str, Positive] = Field(default_factory=dict)
    sector: dict[str, tuple[float, float]] = Field(default_factory=dict)
    bearings: Literal["anticlockwise", "compass"] = "anticlockwise"
    time_bias_sd: float | None = Field(None, ge=0)
    elevation_noise: float | None = Field(None, ge=0, le=_WIDEST_NOISE)

    @property
    def known(self) -> dict[str, tuple[float, float]]:
        """The range and bearing biases that need no estimate, by sensor."""
        return self.biases | ({} if self.reference is None else {self.reference: (0.0, 0.0)})

    @property
    def clock(self) -> str:
        """The sensor whose clock is right: an offset common to all would not show."""
        return self.reference or next(iter(self.sensors))

    @property
    def sense(self) -> float:
        """1 if the bearings rise anticlockwise, and else -1."""
        return -1.0 if self.bearings == "compass" else 1.0

    def noise(self, sensor: str) -> tuple[float, float]:
        """The standard deviations of a sensor's ranges and bearings."""
        return self.noises.get(sensor, (self.range_noise, self.bearing_noise))

    def coverage(self, sensor: str) -> Coverage:
        """The ranges and bearings that a sensor covers."""
        first, last = self.sector.get(sensor, (-math.pi, math.pi))
        width = (last - first) % math.tau if 0 < abs(last - first) < math.tau else math.tau
        return Coverage(self.reach.get(sensor, self.max_range), first, width)

    def angle(self, bearing: Any) -> Any:
        """Bearings as angles anticlockwise from the x axis. It is its own inverse."""
        return math.pi / 2 - bearing if self.bearings == "compass" else bearing

    def named(self, sensor: str | None) -> str:
        """The name itself, if it is one of `sensors`."""
        if sensor is None:
            raise InputError("each scan must name its sensor")
        if sensor not in self.sensors:
            raise InputError(
                f"the sensor {sensor!r} has no place: the setting `sensors` has "
                f"{', '.join(self.sensors) or 'none'}; add it, as sensors.{sensor}=[x, y]"
            )
        return sensor

    # An estimated region holds the detections as the biased sensors placed them, not the objects.
    births_extend_to = "everywhere"

    def completed(self, recording: Recording | None = None) -> Self:
        """These settings, checked, with those left out taken from the others and a recording."""
        placed = self if recording is None else self._with_platforms(recording)
        for name in [*self.known, *self.noises, *self.reach, *self.sector]:
            placed.named(name)
        check_bearings([*self.sector.values()])
        if any(self.biases.get(self.reference or "", ())):
            raise InputError(f"the reference {self.reference!r} has biases of 0: drop one of them")
        if self.region is not None and len(self.region) != 4:
            raise InputError(f"the region must be [xmin, xmax, ymin, ymax], not {self.region}")
        whole = self if recording is None else placed._measured(recording)
        centre, reach = np.mean(list(whole.sensors.values()), 0), whole.max_range / 2
        return whole.filled(
            region=np.stack([centre - reach, centre + reach], -1).ravel().tolist(),
            range_bias_sd=max(5 * whole.range_noise, 0.02 * whole.max_range),
            bearing_bias_sd=min(max(5 * whole.bearing_noise, 0.05), 0.5),
        )

    def _with_platforms(self, recording: Recording) -> Self:
        """These settings, where a moving sensor with no place in `sensors` gets its first one."""
        places = own_places(recording)
        if places is None or recording.sensors is None:
            return self
        names, rows = np.unique(_sensor_of_point(recording), return_index=True)
        first = {str(names[k]): tuple(places[rows[k]].tolist()) for k in rows.argsort()}
        return self.replace(sensors=self.sensors | first | self.sensors)

    def _measured(self, recording: Recording) -> Self:
        for name in recording.sensors or [None]:
            self.named(name)
        names, (ranges, bearings) = _sensor_of_point(recording), recording.points.T
        self._check_units(recording, names)
        places = own_places(recording)
        if places is None:
            places = np.array([self.sensors[name] for name in names]).reshape(-1, 2)
        angles = self.angle(bearings)
        points = places + ranges[:, None] * np.stack([np.cos(angles), np.sin(angles)], -1)
        asked = [self.given("range_noise"), self.given("bearing_noise")]
        found = estimate_settings(recording, self, asked)
        whole = found.settings.filled(
            range_noise=found.noise[0],
            bearing_noise=found.noise[1],
            region=self.region or Box.around(points).limits,
            max_range=float(ranges.max(initial=0)),
        )
        rows = {name: names == name for name in np.unique(names).tolist()}
        reach = {name: find_reach(ranges[own], whole.max_range) for name, own in rows.items()}
        sector = {name: find_sector(bearings[own]) for name, own in rows.items()}
        noises = whole._own_noises(recording, asked) if None in asked and len(rows) > 1 else {}
        return whole.replace(
            reach={name: x for name, x in reach.items() if x} | self.reach,
            sector={name: x for name, x in sector.items() if x} | self.sector,
            noises=noises | self.noises,
        )

    def _own_noises(
        self, recording: Recording, asked: list[float | None]
    ) -> dict[str, list[float]]:
        """The noises from each sensor's scans alone, if any differs from the common ones."""
        noises = {}
        for name in [name for name in self.sensors if name not in self.noises]:
            scans = [scan for scan in recording if scan.sensor == name]
            if sum(len(scan.detections) > 0 for scan in scans) >= _FEWEST_SCANS:
                found = estimate_settings(Recording.from_scans(scans, recording.axes), self, asked)
                if (found.false < 1).any():
                    noises[name] = found.noise
        ratios = np.reshape([*noises.values()], (-1, 2)) / [self.range_noise, self.bearing_noise]
        return noises if (abs(np.log(ratios)) > math.log(_DIFFERENT)).any() else {}

    def _check_units(self, recording: Recording, names: np.ndarray) -> None:
        ranges, bearings = recording.points.T
        check_bearings(bearings)
        for noise in [self.given("bearing_noise") or 0, *(x[1] for x in self.noises.values())]:
            if noise > _WIDEST_NOISE:
                raise InputError(f"a bearing_noise of {noise:g} looks like degrees")
        steepest = abs((recording.extras or {}).get("elevation", np.zeros(0))).max(initial=0)
        if steepest > math.pi / 2 + _WIDEST_NOISE:
            raise InputError(
                f"the elevations reach {steepest:g}, which looks like degrees: give them in "
                "radians, or name the column 'elevation [deg]'"
            )
        common = self.given("max_range") or np.inf
        limits = np.array([self.reach.get(name, common) for name in names])
        if (ranges > limits).sum() > _MOST_BEYOND * len(ranges):
            worst = (ranges / limits).argmax()
            setting = f"reach.{names[worst]}" if names[worst] in self.reach else "max_range"
            raise InputError(
                f"many ranges exceed {setting} = {limits[worst]:g}, up to {ranges[worst]:g}: "
                "check its unit, or leave it out"
            )


def own_places(detections: Recording | Scan) -> Any:
    """(R, 2) where the sensor was at each detection, or None if they do not say."""
    extras = detections.extras or {}
    found = [extras[name] for name in ("sensor_x", "sensor_y") if name in extras]
    if len(found) == 1:
        raise InputError("a moving sensor needs both of the columns sensor_x and sensor_y")
    stack: Any = torch.stack if isinstance(detections, Scan) else np.stack
    return stack(found, -1) if found else None


def _sensor_of_point(recording: Recording) -> np.ndarray:
    return np.array(recording.sensors)[recording.scan_of_point]
