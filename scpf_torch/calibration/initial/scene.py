"""The settings of a scene that a still sensor sees, estimated without running a filter."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from scpf_torch.calibration.initial.triples import fit_triples
from scpf_torch.core.scans import Recording
from scpf_torch.core.scene import SceneSettings
from scpf_torch.errors import InputError

Scene = TypeVar("Scene", bound=SceneSettings)

_SURVIVAL = 0.99  # from one scan to the next
_MOST_DETECTION = 0.99  # a filter that is told of no misses drops an object at its first
_LEAST_CLUTTER = 0.1  # in a scan: a filter that expects none must take every stray for an object

TOO_SHORT = "no sensor has detections in a scan between two others"
NO_OBJECTS = (
    "next to no detection continues in the scans before and after it. There may be nothing but "
    "clutter; or the objects are seldom detected, or move further between scans than the distance "
    "between detections; or the columns of time and position are the wrong ones"
)


class InitialEstimates(NamedTuple, Generic[Scene]):
    """What `estimate_settings` found.

    Attributes:
        settings: Those given, and estimates of the others but `region` and the noise.
        noise: The measurement's standard deviations, as many as were asked for.
        points: (B, Z) a sample of the detections.
        false: (B,) the probability that each is clutter.
    """

    settings: Scene
    noise: list[float]
    points: NDArray[np.float64]
    false: NDArray[np.float64]


def estimate_settings(
    recording: Recording, settings: Scene, noise: Sequence[float | None]
) -> InitialEstimates[Scene]:
    """Estimate the settings that were left out, for positions or for range and bearing.

    If the recording shows no objects, the estimates are `SceneSettings.placeholders`, and a run
    of a model with those `settings` fails a check.

    Args:
        recording: The detections of a sensor that keeps still.
        settings: Those that the user gave.
        noise: One standard deviation for all axes or one for each, with None for an unknown one.
            An estimate is never below the error that rounding the coordinates has made.
    """
    motion = settings.object_motion
    informed = ["detection", "initial_objects", "clutter_rate"]
    informed += ["object_noise"] * (motion != "static") + ["birth_speed"] * (motion == "ncv")
    informed = [name for name in informed if settings.given(name) is None]
    if (fit := fit_triples(recording, motion, noise)) is None:
        if None in noise:
            raise InputError("there are too few detections to estimate their noise: give it")
        defaults = {name: getattr(settings, name) for name in informed}
        none = np.zeros((0, len(recording.axes)))
        marked = settings.with_placeholders(defaults, TOO_SHORT)
        return InitialEstimates(marked, list(noise), none, np.zeros(0))  # type: ignore[arg-type]

    fitted, period = fit.parameters, float(fit.sample.lags.median())
    noises = [x or float(estimate) for x, estimate in zip(noise, fitted.noise, strict=True)]
    seen = float(fitted.seen[0])
    detections, false = len(recording.points) / len(recording), float(fit.false.mean())
    detection = settings.given("detection") or min(seen / _SURVIVAL, _MOST_DETECTION)
    objects = max(detections * (1 - false) / detection, 1.0)
    settings = settings.filled(**settings.survival_for(-math.log(_SURVIVAL) / period, period))
    settings = settings.filled(
        object_noise=0.0 if motion == "static" else float(fitted.object_noise),
        birth_speed=float(fitted.speed) if motion == "ncv" else 0.0,
        detection=detection,
        initial_objects=objects,
        birth_rate=objects * (1 - min(settings.survival_over(period), _SURVIVAL)) / period,
        clutter_rate=max(detections * false, _LEAST_CLUTTER),
    )
    if not fit.found:
        names = ["measurement_noise"] if len(noise) == 1 else [f"{x}_noise" for x in recording.axes]
        values = {
            name: x for name, x, given in zip(names, noises, noise, strict=False) if not given
        }
        values |= {name: getattr(settings, name) for name in informed}
        settings = settings.with_placeholders(values, NO_OBJECTS)
    return InitialEstimates(settings, noises, fit.sample.points.numpy(), fit.false.numpy())
