"""All the checks of a finished run, and the error bars that follow from them."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from scpf_torch.checks import innovations, motion, places
from scpf_torch.checks.counts import count_checks, frozen_check
from scpf_torch.checks.episodes import Episodes
from scpf_torch.checks.found import found_checks, settings_checks
from scpf_torch.checks.matching import Counts, Moments
from scpf_torch.checks.record import FitRecord, SensorFit
from scpf_torch.checks.spread import spread_check
from scpf_torch.checks.stretches import Stretches, Wording, share
from scpf_torch.checks.table import WIDENING, AnyResult, Check, check_rows, with_checks
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.model.base import Model

# The checks that a run of a filter gets. The last two are for some models only.
FILTER_CHECKS = (
    *("found", "lost", "detected", "unexplained", "doubled", "vanished", "alternating", "frozen"),
    *("size", "bias", "skew", "correlation", "field", "revision", "steps", WIDENING),
    *("halo", "spread"),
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


def reviewed(result: AnyResult, record: FitRecord, model: Model) -> AnyResult:
    """A filter's result with its checks and their warnings, and its error bars widened to fit."""
    axes, sensors = (*model.axes, *model.optional_axes), record.sensors()
    wording = Wording(result.time_name, axes, has_parent=bool(result.quantities))
    (times, filtered), (_, smoothed) = map(_estimates, (result.filtered, result.parent))
    memories = {name: motion.memory(x) for name, x in filtered.items() if x[:, 1].any()}
    rows = [*check_rows(result.checks), *settings_checks(model)]
    rows += found_checks(sensors, wording, model)
    if model.object_count and not result.options.smooth:
        message = "the known count of objects has no effect, since it is smoothing that applies it"
        rows.append(Check("count", "all scans", math.nan, model.object_count, False, message))
    ratios, episodes = dict.fromkeys(memories, 1.0), list[Episodes]()
    for fit in sensors:
        # The memories count rows, of which this sensor has only some.
        own = {name: max(x * len(fit.times) / len(times), 1) for name, x in memories.items()}
        found = innovations.Innovations(fit, Stretches(fit.times, wording, fit.name))
        more, brief = _sensor_checks(found, own.values())
        rows, episodes = rows + more, [*episodes, brief]
        ratios = {name: max(x, found.harm(own[name])) for name, x in ratios.items()}
    for site, noise in record.sites():
        stretches = Stretches(noise["times"], wording)
        row, ratio, brief = motion.steps_check(stretches, site, noise["mean"], noise["variance"])
        rows, episodes = [*rows, row], [*episodes, brief]
        ratios = {name: max(x, ratio) for name, x in ratios.items()}
    # A refit also mends the filter's own errors, so its revisions say nothing against the model.
    revised = result.options.smooth and not (result.plan and result.plan.refit)
    for name, memory in memories.items() if revised else ():
        estimates = smoothed[name], filtered[name]
        row, ratio = motion.revision_check(Stretches(times, wording), name, *estimates, memory)
        rows, ratios[name] = [*rows, row], max(ratios[name], ratio)

    factors = {k: math.sqrt(x) for k, x in ratios.items() if x > _WORTH_WIDENING**2}
    by_row = {}
    for name, memory in memories.items():
        around = (each.around(times, memory) for each in episodes if len(each.ratio))
        factor = np.sqrt(reduce(np.maximum, around, np.full(len(times), ratios[name])))
        if factor.max() > _WORTH_WIDENING:
            by_row[name] = np.where(factor > _WORTH_WIDENING, factor, 1.0)
    result = replace(
        result,
        parent=_widened(result.parent, by_row),
        filtered=_widened(result.filtered, by_row),
        diagnostics=_with_series(result.diagnostics, sensors),
        checks=pd.DataFrame(),
    )
    return with_checks(result, [*rows, *_widening_rows(factors)])


def _estimates(table: pd.DataFrame) -> tuple[Floats, dict[str, Floats]]:
    """The times (T,) of a table of the parent, and each quantity's mean and sd (T, 2)."""
    values, names = table.to_numpy(np.float64), list(table.columns)[1::2]
    return values[:, 0], {name: values[:, 2 * k + 1 : 2 * k + 3] for k, name in enumerate(names)}


def _sensor_checks(
    found: innovations.Innovations, memories: Collection[float]
) -> tuple[list[Check], Episodes]:
    """`memories` has the number of this sensor's scans that each quantity averages over."""
    fit, stretches = found.fit, found.stretches
    looks, memory = places.by_object(fit.looks), max(memories, default=None)
    bias, episodes = innovations.bias_check(found, memories)
    rows = [
        *count_checks(stretches, fit.counts),
        places.vanished_check(stretches, looks, memory is not None),
        places.alternating_check(stretches, looks),
        frozen_check(stretches, fit.checksums),
        innovations.size_check(found),
        bias,
        innovations.skew_check(found, memory),
        innovations.correlation_check(found, memory),
        innovations.field_check(found),
    ]
    if learned := places.learns_clutter(fit.counts):
        rows.append(places.halo_check(stretches, fit.counts))
    if learned or not memories:  # any other parent loses only information with part of the field
        rows.append(spread_check(stretches, fit, learned))
    return rows, episodes


def _widened(table: pd.DataFrame, factors: dict[str, Floats]) -> pd.DataFrame:
    if not factors:
        return table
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
    values = np.full((len(diagnostics), len(SERIES)), np.nan)
    for fit in sensors:
        values[fit.steps] = np.transpose([*series(fit.counts, fit.moments).values()])
    return pd.concat([diagnostics, pd.DataFrame(values, diagnostics.index, SERIES)], axis=1)
