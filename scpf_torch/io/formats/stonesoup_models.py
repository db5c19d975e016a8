"""What Stone Soup's measurement models say of a detection: its axes, and its sensor's pose.

Such a model reads an object at x as h(R (x - t)), where t is its `translation_offset` and R its
`rotation_matrix`. So its angles are relative to the sensor's own axes.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from scpf_torch.errors import InputError
from scpf_torch.io.tables.sheet import Floats

_SPHERICAL = ("elevation", "bearing", "range")
# The coordinates of each model, in its order.
MODEL_AXES = {
    "Cartesian2DToBearing": ("bearing",),
    "CartesianToBearingRange": ("bearing", "range"),
    "CartesianToBearingRangeRate": ("bearing", "range", "range_rate"),
    "CartesianToBearingRangeRate2D": ("bearing", "range", "range_rate"),
    "CartesianToElevationBearing": ("elevation", "bearing"),
    "CartesianToElevationBearingRange": _SPHERICAL,
    "CartesianToElevationBearingRangeRate": (*_SPHERICAL, "range_rate"),
    "CartesianToAzimuthElevationRange": ("azimuth", "elevation", "range"),
    "CartesianToElevationRateBearingRateRangeRate": (
        *_SPHERICAL,
        *("elevation_rate", "bearing_rate", "range_rate"),
    ),
}
# From a model's attribute to the names that its three values get among a scan's extras.
POSE_NAMES = {
    "translation_offset": ("sensor_x", "sensor_y", "sensor_z"),
    "velocity": ("sensor_vx", "sensor_vy", "sensor_vz"),
    "rotation_offset": ("sensor_roll", "sensor_pitch", "sensor_heading"),
}


def axes_of(model: Any) -> tuple[str, ...]:
    """The names of a model's coordinates, or () if it is not one of the polar models."""
    return MODEL_AXES.get(_kind(model), ())


def _kind(model: Any) -> str:
    kinds = (kind.__name__ for kind in type(model).__mro__)
    return next((kind for kind in kinds if kind in MODEL_AXES), "")


def vector_of(model: Any, attribute: str) -> tuple[float, ...]:
    """The three values of one of `POSE_NAMES`. Those that the model lacks are 0."""
    parts = [vector_of(part, attribute) for part in getattr(model, "model_list", ())]
    if len(stated := {part for part in parts if any(part)}) > 1:
        raise InputError(f"the parts of a combined Stone Soup model differ in their {attribute}")
    given = next(iter(stated), getattr(model, attribute, None))
    values = [] if given is None else [float(x) for x in np.ravel(given)]
    return (*values, 0.0, 0.0, 0.0)[:3]


def in_world_axes(reading: Floats, model: Any) -> Floats:
    """(Z,) what a sensor at the same place would have read, had it not been rotated."""
    roll, pitch, heading = vector_of(model, "rotation_offset")
    if not (roll or pitch or heading):
        return reading
    axes, tilted, reading = axes_of(model), roll or pitch, reading.copy()
    # Under a tilt, the first gives too little to undo it, and the second has rates of angles.
    lossy = _kind(model) == "CartesianToBearingRangeRate" or "bearing_rate" in axes
    if "bearing" not in axes or len(axes) != len(reading) or (tilted and lossy):
        raise InputError(
            f"cannot undo the rotation_offset of a {type(model).__name__}; pass rotate=False, "
            "and let your model use the extras sensor_roll, sensor_pitch and sensor_heading"
        )
    at = axes.index("bearing")
    if not tilted:
        reading[at] = math.remainder(reading[at] + heading, math.tau)
        return reading
    rotation = np.asarray(model.rotation_matrix, dtype=float)
    direction = np.array([math.cos(reading[at]), math.sin(reading[at])])
    if "elevation" in axes:
        x, y, z = rotation.T @ [*(math.cos(reading[0]) * direction), math.sin(reading[0])]
        reading[0] = math.atan2(z, math.hypot(x, y))
    else:  # a planar model reads the projection of the ground plane, which shortens the range too
        x, y = np.linalg.solve(rotation[:2, :2], direction)
        reading[at + 1 : at + 2] *= math.hypot(x, y)
    reading[at] = math.atan2(y, x)
    return reading


def posed(model: Any, extras: Mapping[str, float]) -> Any:
    """The model at the pose that a detection's extras give, if they give one."""
    if not hasattr(model, "translation_offset") or not {"sensor_x", "sensor_y"} <= set(extras):
        return model
    model = copy.copy(model)
    for attribute, names in POSE_NAMES.items():
        if (old := getattr(model, attribute, None)) is not None:
            values = np.array([[extras.get(name, 0.0)] for name in names[: len(old)]])
            setattr(model, attribute, values.view(type(old)) if hasattr(old, "view") else values)
    return model
