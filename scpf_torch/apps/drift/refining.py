"""From the filter's result to the drift model's: on every scan, refined, and checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from scpf_torch.apps.drift import diagnostics
from scpf_torch.apps.drift.initial import BRIEF, initial_estimates
from scpf_torch.apps.drift.pooling import as_recording, interpolated, on_every_scan, pool_scans
from scpf_torch.apps.drift.tuning import DriftTuning
from scpf_torch.apps.drift.turning import turn_check
from scpf_torch.checks.review import FILTER_CHECKS
from scpf_torch.checks.table import with_checks, without_checks
from scpf_torch.core.scans import Scan
from scpf_torch.inference.tables import with_deviations
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.smoothing.static_map.alternation import smooth_static
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.estimator import (
    EMITTER_MAP,
    BatchFit,
    burst_map,
    emitter_map_from,
)
from scpf_torch.smoothing.static_map.jumps import start_from_path
from scpf_torch.workflow.result import Result

_SAME_MATCHES = 3  # paths within this many spreads of each other lead the smoother to one fit


def refine_drift(result: Result, scans: Sequence[Scan], tuning: DriftTuning) -> Result:
    """Finish a run of the drift model on these scans, as they were before any pooling."""
    settings, name = tuning.settings, result.time_name
    recording = as_recording(tuning.seen(scans))
    if not len(recording.points):
        return result
    cloud, found = Cloud.of(recording), tuning.estimates if tuning.recording is scans else None
    result, batch = on_every_scan(result, recording, settings), None
    if settings.refine and result.options.smooth and not settings.turns:
        if settings.object_motion == "static":
            batch = _batch_fit(result, cloud, tuning, tuning.recording is scans)
        batch = batch or _map_of_tracks(result, cloud, tuning)
    if batch or settings.pool > 1:
        # They judge the filter's own answer, from detections that were not merged.
        result = without_checks(result, FILTER_CHECKS)
    if found and not found.informed and not batch:
        checks = diagnostics.unfixed_checks(cloud.times, name)
    elif batch:
        checks = diagnostics.batch_checks(batch, name)
        checks.append(diagnostics.agreement_check(batch, *_path_at(result, cloud), name))
        result = _with_fit(result, batch)
    else:
        checks = diagnostics.filter_checks(result, pool_scans(recording, settings), settings)
    checks += diagnostics.gap_checks(recording, name)
    if not settings.turns:
        path = _path_at(result, cloud)[0]
        checks += turn_check(cloud, path, settings.measurement_noise, settings.pool, name)
    if tuning.channels and recording.channels == tuning.channels.names:
        tables = {"channels": tuning.channels.table(result.parent)}
        result, checks = (
            replace(result, tables=result.tables | tables),
            checks + tuning.channels.checks,
        )
    # The drift's own warnings name their cause more closely, and so come first.
    failed = tuple(check.message for check in checks if not check.passed)
    return with_checks(replace(result, warnings=failed + result.warnings), checks)


def _path_at(result: Result, cloud: Cloud) -> tuple[Floats, Floats]:
    """(T, D) the result's drift in the cloud's scans and along its axes, and its deviation."""
    rows = np.searchsorted(result.parent.iloc[:, 0], cloud.times)
    names = np.array(result.quantities[: len(cloud.varying)])[cloud.varying]
    path, sd = (result.parent[[x + end for x in names]].to_numpy()[rows] for end in ("", "_sd"))
    return path, sd


def _batch_fit(result: Result, cloud: Cloud, tuning: DriftTuning, own: bool) -> BatchFit | None:
    """The batch estimator's answer, or its emitter map from the filter's path if that is likelier.

    `own` says whether the cloud is the one that the settings were estimated from.
    """
    settings, found = tuning.settings, tuning.estimates if own else None
    if found is None:
        found = initial_estimates(cloud, tuning.known, "static", settings.pool)
    batch = found.batch
    if (batch and (settings.pool > 1 or batch.name != EMITTER_MAP)) or (own and not found.informed):
        return batch
    path = _path_at(result, cloud)[0]
    if batch and (np.ptp(path - batch.fit.path, axis=0) < _SAME_MATCHES * batch.fit.spread).all():
        return batch
    noises = np.array(settings.noises(len(cloud.varying)))[cloud.varying]
    start = start_from_path(cloud, path, np.sqrt(noises**2 + cloud.stated))
    fit = smooth_static(cloud, start, tuning.known)
    if not fit or not fit.lasting or (batch and batch.fit.log_likelihood >= fit.log_likelihood):
        return batch
    return emitter_map_from(cloud, tuning.known, fit)


def _map_of_tracks(result: Result, cloud: Cloud, tuning: DriftTuning) -> BatchFit | None:
    """The burst map of brief tracks, if it is more precise than the filter and agrees with it.

    The filter hands the drift on from track to track, so its error grows without bound. The
    structure that the tracks lie in does not move, unless it is the edge of the view: then the
    two disagree, and the filter is right.
    """
    if tuning.settings.survival ** (np.ptp(cloud.times) / BRIEF) > np.exp(-1):
        return None
    (path, sd), batch = _path_at(result, cloud), burst_map(cloud, tuning.known)
    if batch is None or np.median(batch.fit.sd) >= np.median(sd):
        return None
    return batch if diagnostics.agreement_check(batch, path, sd, "").passed else None


def _with_fit(result: Result, batch: BatchFit) -> Result:
    cloud, fit, names = batch.cloud, batch.fit, result.quantities
    last, times = np.append(np.diff(cloud.times) > 0, True), result.parent.iloc[:, 0]

    def table(columns: dict[str, Floats]) -> pd.DataFrame:
        return interpolated(pd.DataFrame({times.name: cloud.times} | columns)[last], times)

    emitters = np.tile(cloud.origin, (len(fit.emitters), 1))
    emitters[:, cloud.varying] = fit.emitters
    tables = {
        "precision": table(dict(zip(names, cloud.widen(fit.precision).T, strict=True))),
        "sites": pd.DataFrame(emitters, columns=names).assign(detections=fit.emitter_counts),
    }
    parent = table(with_deviations(names, cloud.widen(fit.path), cloud.widen(fit.sd)))
    return replace(result, parent=parent, tables=result.tables | tables, estimator=batch.name)
