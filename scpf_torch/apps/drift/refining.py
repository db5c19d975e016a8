"""From the filter's result to the drift model's: on every scan, refined, and with its warnings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from scpf_torch.apps.drift.batch import StaticFit, smooth_static
from scpf_torch.apps.drift.cloud import Cloud
from scpf_torch.apps.drift.diagnostics import (
    blind_warnings,
    filter_warnings,
    fit_warnings,
    gap_warnings,
)
from scpf_torch.apps.drift.initial import initial_estimates
from scpf_torch.apps.drift.jumps import start_from_path
from scpf_torch.apps.drift.pooling import as_recording, on_every_scan, pool_scans
from scpf_torch.apps.drift.tuning import DriftTuning
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.parent.tables import with_deviations
from scpf_torch.workflow.result import Result


def refine_drift(result: Result, scans: Sequence[Scan], tuning: DriftTuning) -> Result:
    """Finish a run of the drift model on these scans, as they were before any pooling."""
    settings, recording = tuning.settings, as_recording(scans)
    if not len(recording.points):
        return result
    cloud = Cloud.of(recording)
    if settings.pool > 1:
        result = on_every_scan(result, recording, settings)
    rigid = settings.object_motion == "static" and not settings.turns
    fit = None
    if rigid and settings.refine and result.options.smooth:
        fit = _best_fit(result, recording, cloud, tuning)
    if tuning.recording is recording and tuning.estimates and not tuning.estimates.informed:
        warnings = blind_warnings(cloud.times, result.time_name)
    elif fit is None:
        warnings = filter_warnings(result, pool_scans(scans, settings), settings, cloud.times)
    else:
        result = _with_fit(result, cloud, fit)
        warnings = fit_warnings(cloud, fit, result.time_name)
    return replace(
        result, warnings=(*warnings, *gap_warnings(cloud, result.time_name), *result.warnings)
    )


def _best_fit(
    result: Result, recording: Recording, cloud: Cloud, tuning: DriftTuning
) -> StaticFit | None:
    """The smoother's fit from the survey's first path or from the filter's, whichever is better."""
    settings, found = tuning.settings, tuning.estimates
    if tuning.recording is not recording:
        found = None
    if found is None and settings.pool > 1:
        found = initial_estimates(cloud, tuning.known, "static", settings.pool)
    fit = found.fit if found else None
    if (fit and settings.pool > 1) or (found and not found.informed):
        return fit
    rows = np.searchsorted(result.parent.iloc[:, 0], cloud.times)
    path = result.parent[result.quantities].to_numpy()[rows][:, cloud.varying]
    if fit and (np.ptp(path - fit.path, axis=0) < 3 * fit.spread).all():
        return fit
    spread = np.sqrt(
        np.square(settings.noises(3))[: len(cloud.varying)][cloud.varying] + cloud.stated
    )
    other = smooth_static(cloud, start_from_path(cloud, path, spread), tuning.known)
    fits = [each for each in (fit, other) if each and each.lasting]
    return max(fits, key=lambda each: each.log_likelihood, default=None)


def _with_fit(result: Result, cloud: Cloud, fit: StaticFit) -> Result:
    names, times = result.quantities, result.parent.iloc[:, :1]
    last = np.append(np.diff(cloud.times) > 0, True)
    path, sd, precision = (cloud.widen(each)[last] for each in (fit.path, fit.sd, fit.precision))
    sites = np.tile(cloud.origin, (len(fit.sites), 1))
    sites[:, cloud.varying] = fit.sites
    tables = {
        "precision": times.assign(**dict(zip(names, precision.T, strict=True))),
        "sites": pd.DataFrame(sites, columns=names).assign(detections=fit.site_counts),
    }
    parent = times.assign(**with_deviations(names, path, sd))
    return replace(result, parent=parent, tables=result.tables | tables)
