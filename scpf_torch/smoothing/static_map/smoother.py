"""The static map as a `Smoother`, for any model of static objects with an additive drift."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from scpf_torch.checks.review import FILTER_CHECKS
from scpf_torch.checks.table import AnyResult, with_checks, without_checks
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.model.program import Program
from scpf_torch.smoothing.interface import Smoother
from scpf_torch.smoothing.run import Run
from scpf_torch.smoothing.static_map.checks import agreement_check, map_checks
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.coarse import registrations, scale_of_scans
from scpf_torch.smoothing.static_map.estimator import BatchFit, estimate_static, retried_from
from scpf_torch.smoothing.static_map.offset import Offset, additive_drift
from scpf_torch.smoothing.static_map.path import Known


class StaticMap(Smoother):
    """Estimates the drift again, together with a map of the objects, from all scans at once.

    It applies where the objects are `Static` and the sensor reads their position plus an offset,
    each coordinate of which is one of the parent's quantities, up to a factor and a constant. It
    learns the noise and a prior for the drift (a random walk, a slowly changing velocity and rare
    jumps) from the detections, and does not use the model's `transition`. Other quantities remain
    the filter's. It adds the tables "precision" and "sites", and checks of its own. Where it finds
    no object that lasts, the filter's result stands.
    """

    before_refine = True

    def applies(self, program: Program, scans: Sequence[Scan]) -> bool:
        return additive_drift(program, scans) is not None

    def run(self, run: Run, result: AnyResult) -> AnyResult:
        if run.scans is None or (found := additive_drift(run.program, run.scans)) is None:
            return result
        (offset, noise), recording = found, Recording.from_scans(run.scans)
        if not len(recording.points) or not (cloud := Cloud.of(recording)).is_informative:
            return result
        single, known = scale_of_scans(cloud), Known()
        batch = estimate_static(cloud, known, registrations(cloud, single), single is not None)
        path = offset.in_scans(result.parent, cloud)[0]
        batch = retried_from(path, noise[cloud.varying], cloud, known, batch)
        return with_map(result, batch, offset) if batch else result


def with_map(result: AnyResult, batch: BatchFit, offset: Offset) -> AnyResult:
    """The filter's result, with the drift, the tables and the checks of a static map."""
    cloud, fit, names = batch.cloud, batch.fit, offset.names
    last, times = np.append(np.diff(cloud.times) > 0, True), result.parent.iloc[:, 0]

    def table(values: Floats, suffix: str = "") -> pd.DataFrame:
        columns = {name + suffix: x for name, x in zip(names, values.T, strict=True)}
        return interpolated(pd.DataFrame({times.name: cloud.times} | columns)[last], times)

    # The map's drift counts from the first scan, where the filter's estimate gives its level.
    path, sd = offset.in_scans(result.parent, cloud)
    first, first_sd = (result.parent[[x + end for x in names]].iloc[0] for end in ("", "_sd"))
    gain = np.abs(offset.gain)
    means = table(first.to_numpy() + cloud.widen(fit.path) / offset.gain)
    sds = table(np.hypot(first_sd.to_numpy(), cloud.widen(fit.sd) / gain), "_sd")
    positions = np.tile(cloud.origin, (len(fit.emitters), 1))
    positions[:, cloud.varying] = fit.emitters
    positions -= offset.gain * first.to_numpy() + offset.constant
    axes = list("xyz"[: len(names)])
    tables = {
        "precision": table(cloud.widen(fit.precision) / gain),
        "sites": pd.DataFrame(positions, columns=axes).assign(detections=fit.emitter_counts),
    }
    name = result.time_name
    checks = [*map_checks(batch, name), agreement_check(batch, path, sd, name)]
    if len(names) == len(result.quantities):  # nothing of the filter's estimate is left to judge
        result = without_checks(result, FILTER_CHECKS)
    result = replace(
        result,
        parent=result.parent.assign(**means.iloc[:, 1:], **sds.iloc[:, 1:]),
        tables=result.tables | tables,
        estimator=batch.name,
        warnings=(*(check.message for check in checks if not check.passed), *result.warnings),
    )
    return with_checks(result, checks)


def interpolated(table: pd.DataFrame, times: pd.Series) -> pd.DataFrame:
    """A table whose first column is the time, at other times."""
    columns = {}
    for name, values in table.iloc[:, 1:].items():
        power = 2 if str(name).endswith("_sd") else 1  # it is the variance that grows evenly
        columns[name] = np.interp(times, table.iloc[:, 0], values**power) ** (1 / power)
    return pd.DataFrame({times.name: times.to_numpy()} | columns)
