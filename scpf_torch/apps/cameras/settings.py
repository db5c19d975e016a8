"""The settings of the model `cameras`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, PositiveFloat, field_validator

from scpf_torch.core.settings import Settings

Probability = Annotated[float, Field(gt=0, lt=1)]
Spread = PositiveFloat | list[list[float]]


class CameraSettings(Settings):
    """Cameras that see the same objects. Whatever is left out is estimated from the detections.

    Lengths are in the unit of the calibration's translations, and times in that of the input.

    Attributes:
        calibration: A file in Anipose's format, with each camera's lens and, if known, its pose.
        calibrate: Whether to estimate the poses. If not, they are trusted.
        fixed: The cameras whose poses are right. One fixes the frame, and two its scale too.
        baseline: The distance between the first two cameras, to set the scale.
        views: An object is listed while so many cameras show it whole.
        noise: The standard deviation of a point in pixels, or of a box's centre over its height.
        size_noise: Those of the logs of a box's width and height.
        acceleration: The standard deviation of an object's, or its covariance (3 by 3).
        speed: The standard deviation of a new object's velocity along each axis.
        depth: The least and the greatest distance at which points appear before a camera.
        object_size: The typical width and height of an object that gives a box.
        size_spread: The standard deviation of the log of an object's size.
        detection: The probability that a camera detects an object in its image.
        clutter_rate: The number of false detections in an image.
        birth_rate: The number of new objects in one unit of time.
        initial_objects: Their number at the first frame.
        lifetime: The mean time for which an object stays.
        score_centre, score_slope: A score adds slope (score - centre) to a detection's log odds.
    """

    calibration: Path | None = None
    calibrate: bool = True
    fixed: list[str] | None = None
    baseline: PositiveFloat | None = None
    views: Annotated[int, Field(ge=0)] | None = None
    noise: PositiveFloat | None = None
    size_noise: tuple[PositiveFloat, PositiveFloat] | None = None
    acceleration: Spread | None = None
    speed: PositiveFloat | tuple[PositiveFloat, PositiveFloat, PositiveFloat] | None = None
    depth: tuple[PositiveFloat, PositiveFloat] | None = None
    object_size: tuple[PositiveFloat, PositiveFloat] | None = None
    size_spread: PositiveFloat | None = None
    detection: Probability | None = None
    clutter_rate: PositiveFloat | None = None
    birth_rate: PositiveFloat | None = None
    initial_objects: PositiveFloat | None = None
    lifetime: PositiveFloat | None = None
    score_centre: float | None = None
    score_slope: float | None = None

    @field_validator("fixed", mode="before")
    @classmethod
    def _names(cls, value: Any) -> Any:
        if isinstance(value, str | int):
            value = str(value).split(",")
        return [str(name) for name in value] if isinstance(value, list | tuple) else value

    def filled(self, **values: Any) -> CameraSettings:
        """These settings, with the values given here for those that were left out."""
        return self.replace(**{k: x for k, x in values.items() if getattr(self, k) is None})
