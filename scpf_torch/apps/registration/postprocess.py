"""From the filter's result to the registration model's, and the corrected detections."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from scpf_torch.apps.registration.settings import NetworkSettings
from scpf_torch.checks.table import Check, with_checks
from scpf_torch.core.scans import Recording
from scpf_torch.workflow.result import Result

_LEAST_LEARNED = 1 / 3  # of the prior's standard deviation: the prior then has 1/9 of the weight


def refine_registration(settings: NetworkSettings, result: Result) -> Result:
    """A run's result with checks that the data have told each bias, and advice if any fails."""
    last = result.filtered.iloc[-1].drop(result.time_name)
    if result.options.smooth and not result.options.allowed.gaussian:
        # The biases took steps only to keep the particles apart.
        result = replace(result, parent=result.parent.assign(**last))
    result = with_checks(result, _learned(settings, last))
    if result.checks["passed"].all():
        return result
    return replace(result, warnings=(*result.warnings, _advice(settings)))


def _advice(settings: NetworkSettings) -> str:
    """The settings behind the usual causes of a failed check."""
    causes = {
        "set time_bias_sd if their clocks may differ": not settings.time_bias_sd,
        "set bearings=compass if bearings run clockwise from north": settings.sense > 0,
        "add the column elevation if the objects fly, and sensor_x and sensor_y if a sensor "
        "moves": True,
    }
    listed = "; ".join(text for text, is_open in causes.items() if is_open)
    return f"the biases may be wrong: check the sensors' places; {listed}"


def _learned(settings: NetworkSettings, last: pd.Series) -> Iterator[Check]:
    priors = {"range": settings.range_bias_sd, "bearing": settings.bearing_bias_sd}
    priors |= {"time": settings.time_bias_sd} if settings.time_bias_sd else {}
    for sensor in settings.sensors:
        for kind, prior in priors.items():
            name = f"{sensor}_{kind}_bias"
            if left := last[f"{name}_sd"] / prior:
                message = (
                    f"the data say little about {name}: the sensors must see the same objects"
                    + ", and these must move" * (kind == "time")
                    if left > _LEAST_LEARNED
                    else f"the standard deviation of {name} is {left:.1%} of its prior's"
                )
                yield Check.at_most("learned", name, left, _LEAST_LEARNED, message)


def corrected(
    settings: NetworkSettings, recording: Recording, result: Result
) -> NDArray[np.float64]:
    """(R, 2) the ranges and bearings without their biases, in the recording's own convention."""
    last, sense = result.parent.iloc[-1], {"range": 1.0, "bearing": settings.sense}
    names = [settings.named(name) for name in recording.sensors or [None]]
    biases = [[sense[x] * last[f"{name}_{x}_bias"] for x in recording.axes] for name in names]
    return recording.points - np.array(biases)[recording.scan_of_point]
