"""All the checks of a finished run, and the error bars that follow from them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from scpf_torch.checks import innovations, motion
from scpf_torch.checks.counts import count_checks, found_check, frozen_check
from scpf_torch.checks.matching import Counts, Moments
from scpf_torch.checks.record import FitRecord, SensorFit
from scpf_torch.checks.stretches import Stretches, Wording, share
from scpf_torch.checks.table import WIDENING, AnyResult, Check, check_rows, with_checks
from scpf_torch.kernels.compiled.jit import Floats

# The checks that every run of a filter gets.
FILTER_CHECKS = (
    *("found", "lost", "detected", "unexplained", "doubled", "frozen"),
    *("size", "bias", "correlation", "field", "revision", "steps", WIDENING),
)
# The columns that they add to `Result.diagnostics`.
SERIES = ("innovation_size", "innovation_bias", *Counts._fields[:4])

_WORTH_WIDENING = 1.1  # error bars are not known to better than a tenth
_WORTH_WARNING = 1.5


def series(counts: Counts, moments: Moments) -> dict[str, Floats]:
    """The `SERIES` (T,) of some scans. Both sizes are 1 on average where the model is right."""
    size = np.sqrt(share(moments.second.mean(1), counts.matched))
    bias = np.sqrt(share((moments.first**2).mean(1), counts.matched))
    return dict(zip(SERIES, (size, bias, *counts[:4]), strict=True))


def reviewed(result: AnyResult, record: FitRecord, axes: Sequence[str] = ()) -> AnyResult:
    """A filter's result with its checks and their warnings, and its error bars widened to fit."""
    wording, sensors = Wording(result.time_name, axes), record.sensors()
    unknown = [name for name in result.quantities if result.filtered[f"{name}_sd"].any()]
    memories = {name: motion.memory(result.filtered, name) for name in unknown}
    rows = _found(sensors, wording)
    ratios = dict.fromkeys(memories, 1.0)
    for fit in sensors:
        stretches = Stretches(fit.times, wording, fit.name)
        # The memories count rows, of which this sensor has only some.
        own = {k: max(x * len(fit.times) / len(result.filtered), 1) for k, x in memories.items()}
        longest = max(own.values(), default=None)
        rows += count_checks(stretches, fit.counts)
        rows += [
            frozen_check(stretches, fit.checksums),
            innovations.size_check(stretches, fit),
            innovations.bias_check(stretches, fit, longest),
            innovations.correlation_check(stretches, fit, longest),
            innovations.field_check(stretches, fit),
        ]
        size, jitter = innovations.size_excess(fit), innovations.jitter(fit.residuals)
        for name, scans in own.items():
            repeats = innovations.persistence(fit.residuals, scans)
            ratios[name] = max(ratios[name], size * max(jitter.sure, repeats.sure))
    for site, noise in record.sites():
        stretches = Stretches(noise["times"], wording)
        row, ratio = motion.steps_check(stretches, site, noise["mean"], noise["variance"])
        rows, ratios = [*rows, row], {name: max(x, ratio) for name, x in ratios.items()}
    for name in unknown if result.options.smooth else ():
        row, ratio = motion.revision_check(result.parent, result.filtered, name, wording)
        rows, ratios[name] = [*rows, row], max(ratios[name], ratio)

    factors = {k: math.sqrt(x) for k, x in ratios.items() if x > _WORTH_WIDENING**2}
    rows = [*check_rows(result.checks), *rows, *_widening_rows(factors)]
    result = replace(
        result,
        parent=_widened(result.parent, factors),
        filtered=_widened(result.filtered, factors),
        diagnostics=_with_series(result.diagnostics, sensors),
        checks=result.checks[:0],
    )
    return with_checks(result, rows)


def _found(sensors: Sequence[SensorFit], wording: Wording) -> list[Check]:
    if not sensors:
        return []
    order = np.concatenate([fit.steps for fit in sensors]).argsort()
    times = np.concatenate([fit.times for fit in sensors])[order]
    matched = np.concatenate([fit.counts.matched for fit in sensors])[order]
    expected = float(sensors[0].counts.expected_objects[0])
    return [found_check(Stretches(times, wording), matched, expected)]


def _widened(table: pd.DataFrame, factors: dict[str, float]) -> pd.DataFrame:
    return table.assign(**{f"{name}_sd": x * table[f"{name}_sd"] for name, x in factors.items()})


def _widening_rows(factors: dict[str, float]) -> list[Check]:
    """The quantities that were widened much share a message, and so one warning."""

    def message(names: list[str]) -> str:
        listed = ", ".join(f"{name} by {factors[name]:.2g}" for name in names)
        return f"the data fit worse than the model says, so error bars were multiplied: {listed}"

    much = [name for name, factor in factors.items() if factor > _WORTH_WARNING]
    return [
        Check.at_most(WIDENING, name, x, _WORTH_WARNING, message(much if name in much else [name]))
        for name, x in factors.items()
    ]


def _with_series(diagnostics: pd.DataFrame, sensors: Sequence[SensorFit]) -> pd.DataFrame:
    columns = {name: np.full(len(diagnostics), np.nan) for name in SERIES}
    for fit in sensors:
        for name, values in series(fit.counts, fit.moments).items():
            columns[name][fit.steps] = values
    return diagnostics.assign(**columns)
