"""The settings of the drift model."""

from __future__ import annotations

from typing import Literal, Self

from pydantic import Field

from scpf_torch.core.regions import Box
from scpf_torch.core.scene import SceneSettings

UNTUNED_TURN = 1e-3  # a step of the angle or log scale that moves a view's rim by about a pixel
MOST_DETECTION = 0.99  # at 1, a single miss would end an object


class DriftSettings(SceneSettings):
    """`SceneSettings`, and those of a drifting sensor. `tune_drift` estimates the ones left out.

    Each noise, speed and size is a standard deviation.

    Attributes:
        measurement_noise: A detection's error along each axis, beyond its stated uncertainty.
        z_noise: The same along z, where that differs.
        drift_motion: Whether the drift takes random steps or has a random acceleration.
        drift_noise: The drift's random step in one unit of time, or for "ncv" its acceleration.
        drift_creep: A random acceleration that acts in addition to a random walk's steps.
        drift_speed: The drift's velocity at the first scan.
        jump_noise, jump_probability: The size of a sudden jump, and its chance in each scan.
        rotation, scaling: Whether the view also turns, or grows, about the region's centre.
        rotation_noise, scale_noise: The steps of the angle and the log scale in a unit of time.
        pool: The number of scans that the filter takes as one.
        window: The part of the region that the filter follows, if there are too many objects.
        refine: Whether a static map may give the smoothed drift, in place of the filter.
        clutter_region: Where nearly all false detections fall, if that is a small part of `region`.
        channels: Whether several channels share one drift, or are separate acquisitions.
        follow: Where groups of objects move differently, the one whose motion is the drift: its
            kind, or its rank by size. "all" takes every detection as one group.
    """

    measurement_noise: float = Field(default=0.1, gt=0)
    z_noise: float | None = Field(default=None, gt=0)
    drift_motion: Literal["random-walk", "ncv"] = "ncv"
    drift_noise: float = Field(default=0.2, gt=0)
    drift_creep: float = Field(default=0.0, ge=0)
    drift_speed: float = Field(default=0.0, ge=0)
    jump_noise: float | None = Field(default=None, gt=0)
    jump_probability: float = Field(default=0.01, ge=0, lt=1)
    rotation: bool = False
    scaling: bool = False
    rotation_noise: float | None = Field(default=None, gt=0)
    scale_noise: float | None = Field(default=None, gt=0)
    pool: int = Field(default=1, ge=1)
    window: list[float] | None = None
    refine: bool = True
    clutter_region: list[float] | None = None
    channels: Literal["shared", "separate"] | None = None
    follow: Literal["stuck", "moving", "fixed", "all", 1, 2, 3, 4] | None = None

    def noises(self, axes: int) -> list[float]:
        """The measurement noise along each axis."""
        noise = self.measurement_noise
        return [noise, noise, self.z_noise or noise][:axes]

    def in_window(self) -> Self:
        """These settings with `window` as the region, and the counts cut down to its share."""
        if self.window is None or self.region is None:
            return self
        share = Box(self.window).volume / Box(self.region).volume
        names = (
            "initial_objects",
            "birth_rate",
            "birth_variance",
            "clutter_rate",
            "clutter_variance",
        )
        counts = {name: x * share for name in names if (x := getattr(self, name)) is not None}
        return self.replace(region=self.window, **counts)

    @property
    def walk(self) -> float:
        """The standard deviation of the drift's own step in one unit of time."""
        return 0.0 if self.drift_motion == "ncv" else self.drift_noise

    @property
    def acceleration(self) -> float:
        """The standard deviation of the drift's acceleration."""
        return self.drift_noise if self.drift_motion == "ncv" else self.drift_creep

    @property
    def turns(self) -> dict[str, float]:
        """The noise of the "angle" and of the "log_scale", of those that are asked for."""
        parts = (
            ("angle", self.rotation, self.rotation_noise),
            ("log_scale", self.scaling, self.scale_noise),
        )
        return {name: noise or UNTUNED_TURN for name, asked, noise in parts if asked}

    @property
    def jumpy(self) -> bool:
        """Whether the drift can jump."""
        return self.jump_noise is not None and self.jump_probability > 0
