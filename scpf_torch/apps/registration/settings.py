"""The settings of several range-bearing sensors at known places."""

from __future__ import annotations

from typing import Self

import numpy as np
from pydantic import ConfigDict, Field

from scpf_torch.calibration.initial import take_census
from scpf_torch.core.regions import Box
from scpf_torch.core.scans import Recording
from scpf_torch.core.scene import SceneSettings
from scpf_torch.errors import InputError
from scpf_torch.parts.polar import check_bearings

_MOST_BEYOND = 0.25  # the share of the detections that biases may push past max_range


class NetworkSettings(SceneSettings):
    """Lengths are in the unit of the ranges, and angles in radians.

    Attributes:
        sensors: From each sensor's name to its place [x, y].
        reference: The sensor whose biases are 0.
        biases: From a sensor's name to its [range, bearing] biases, where they are known.
        range_noise, bearing_noise: The standard deviations of a detection.
        range_bias_sd, bearing_bias_sd: Those of an unknown bias, before any data.
        max_range: How far each sensor sees.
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

    def completed(self, recording: Recording | None = None) -> Self:
        """These settings, checked, with those left out taken from the others and a recording."""
        for name in [*self.biases, *([] if self.reference is None else [self.reference])]:
            self.named(name)
        if any(self.biases.get(self.reference or "", ())):
            raise InputError(f"the reference {self.reference!r} has biases of 0: drop one of them")
        if self.region is not None and len(self.region) != 4:
            raise InputError(f"the region must be [xmin, xmax, ymin, ymax], not {self.region}")
        whole = self if recording is None else self._measured(recording)
        centre, reach = np.mean(list(self.sensors.values()), 0), whole.max_range / 2
        return whole.filled(
            region=np.stack([centre - reach, centre + reach], -1).ravel().tolist(),
            range_bias_sd=max(5 * whole.range_noise, 0.02 * whole.max_range),
            bearing_bias_sd=min(max(5 * whole.bearing_noise, 0.05), 0.5),
        )

    def _measured(self, recording: Recording) -> Self:
        names = [self.named(name) for name in recording.sensors or [None]]
        ranges, bearings = recording.points.T
        check_bearings(bearings)
        if (self.given("bearing_noise") or 0) > 0.5:
            raise InputError(f"a bearing_noise of {self.bearing_noise:g} looks like degrees")
        if (ranges > (self.given("max_range") or np.inf)).sum() > _MOST_BEYOND * len(ranges):
            raise InputError(
                f"many ranges exceed max_range = {self.max_range:g}, up to {ranges.max():g}: "
                "check its unit, or leave it out"
            )
        places = np.array([self.sensors[name] for name in names])[recording.scan_of_point]
        points = places + ranges[:, None] * np.stack([np.cos(bearings), np.sin(bearings)], -1)
        census = take_census(recording, self, [*map(self.given, ("range_noise", "bearing_noise"))])
        return census.settings.filled(
            range_noise=census.noise[0],
            bearing_noise=census.noise[1],
            region=self.region or Box.around(points).limits,
            max_range=float(ranges.max(initial=0)),
        )
