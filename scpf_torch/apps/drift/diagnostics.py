"""Warnings that name the scans in which a drift is not to be trusted."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import label
from scipy.spatial import KDTree
from scipy.special import xlogy

from scpf_torch.apps.drift.arrays import Flags
from scpf_torch.apps.drift.batch import StaticFit
from scpf_torch.apps.drift.cloud import Cloud
from scpf_torch.apps.drift.lost import SURELY_SEEN
from scpf_torch.apps.drift.settings import DriftSettings
from scpf_torch.apps.drift.sites import GATE
from scpf_torch.core.regions import Box
from scpf_torch.core.scans import Scan
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.parent.tables import name_scans
from scpf_torch.workflow.result import Result

UNFIXED = "the data cannot fix the drift in {}: no object is found again there"
LOST = (
    "lock was lost at {}: the detections there do not match the objects seen before, "
    "so the drift there, and its offset from there on, may be wrong"
)
UNMATCHED = "lock was lost at {}: few detections there match the map, so the drift there is a guess"
BROKEN = (
    "lock was lost at {}: nothing seen before is seen again after, "
    "so the offset of the drift from there on is unknown"
)
LOOSE = "the data fix the drift less well than a single detection's position in {}"
ALIGNED = (
    "the data barely fix the drift along one direction in {}: the sample's structures all run "
    "that way, so the error along them can exceed the error bars"
)
EMPTY = "there are no detections in {}, so the drift there comes from its prior alone"


def _say(times: Floats, time_name: str, flags: dict[str, Flags]) -> list[str]:
    return [text.format(name_scans(times, at, time_name)) for text, at in flags.items() if at.any()]


def gap_warnings(cloud: Cloud, time_name: str) -> list[str]:
    """Runs of empty scans that are long for the rate of detections and for the recording."""
    run, _ = label(cloud.counts == 0)
    length = np.bincount(run)[run] * (run > 0)
    long = (length * cloud.counts.mean() > SURELY_SEEN) & (length > len(cloud) / 100)
    return _say(cloud.times, time_name, {EMPTY: long})


def blind_warnings(times: Floats, time_name: str) -> list[str]:
    """For a recording with these times (T,), in which no object was found twice."""
    return _say(times, time_name, {UNFIXED: np.ones(len(times), bool)})


def fit_warnings(cloud: Cloud, fit: StaticFit, time_name: str) -> list[str]:
    """Where the whole-recording smoother matched little, or learned little."""
    # The empty scans within a lost stretch belong to it.
    filled = np.flatnonzero(cloud.counts)
    unmatched = np.interp(np.arange(len(cloud)), filled, fit.lost[filled]) == 1
    # In a stretch with few detections at all, their own noise is not the yardstick.
    usual = np.maximum(fit.spread, 3 * np.median(fit.precision, axis=0))
    loose = (fit.precision > usual).any(1) & ~unmatched
    flags = {BROKEN: fit.breaks, UNMATCHED: unmatched, LOOSE: loose & ~fit.breaks.any()}
    return _say(cloud.times, time_name, flags | {ALIGNED: np.full(len(cloud), _aligned(fit))})


def _aligned(fit: StaticFit) -> bool:
    """Whether most detections lie on chains of sites that run in one direction."""
    sites = fit.sites[fit.site_counts >= np.average(fit.site_counts, None, fit.site_counts) / 4]
    if sites.shape[1] < 2 or len(sites) < 8:
        return False
    distance, nearest = KDTree(sites / fit.spread).query(sites / fit.spread, 2)
    angles = np.angle((sites[nearest[:, 1]] - sites)[:, :2] @ [1, 1j])
    return bool(np.abs(np.mean((distance[:, 1] < 2 * GATE) * np.exp(2j * angles))) > 0.7)


def filter_warnings(
    result: Result, scans: Sequence[Scan], settings: DriftSettings, times: Floats
) -> list[str]:
    """Where the filter explained a scan little better than detections that fall at random.

    `scans` are those that the filter took, and `times` (T,) those of the recording.
    """
    assert settings.region is not None
    counts = np.array([len(scan.detections) for scan in scans], dtype=float)
    at_random = xlogy(counts, counts / Box(settings.window or settings.region).volume) - counts
    gain = np.diff(result.diagnostics["log_evidence"], prepend=0) - at_random
    later = gain[1:][counts[1:] > 0]
    if not len(later) or np.quantile(later, 0.9) < 1:
        return blind_warnings(times, result.time_name)
    expected = counts * gain[1:].clip(0).sum() / max(counts[1:].sum(), 1)
    # Until the filter has had coarse, it cannot lose it.
    had_lock = np.maximum.accumulate(gain > 0.3 * expected + 1)
    lost = had_lock & (expected > SURELY_SEEN) & (gain < 0)
    return _say(times, result.time_name, {LOST: lost[np.arange(len(times)) // settings.pool]})
