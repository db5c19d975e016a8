"""The drift's rows of `Result.checks`, which name the scans in which it is not to be trusted."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import label
from scipy.spatial import KDTree
from scipy.special import xlogy

from scpf_torch.apps.drift.settings import DriftSettings
from scpf_torch.checks.table import Check
from scpf_torch.core.regions import Box
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.inference.tables import name_scans
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.smoothing.static_map.alternation import StaticFit
from scpf_torch.smoothing.static_map.arrays import TINY, Flags
from scpf_torch.smoothing.static_map.emitters import GATE
from scpf_torch.smoothing.static_map.estimator import EMITTER_MAP, REPRODUCED, SUPPORT, BatchFit
from scpf_torch.smoothing.static_map.lost import SURELY_SEEN
from scpf_torch.workflow.result import Result

# Two drifts disagree where they lie this many deviations apart, and more than a detection's
# spread. That may happen in this share of the scans, as around a jump that a pool blurs.
APART, MOST_APART = 4.0, 0.05
_LONG_GAP = 0.01  # of the recording; the prior bridges a shorter one well
_LOOSE = 3  # times the usual error bar
# The emitters with this share of the typical count, if there are this many, lie along one direction
# where this share of the steps to their nearest neighbours does. Crossed filaments give about 0.4.
_BRIGHT, _FEWEST_SITES, _ALIGNED = 1 / 4, 8, 0.7
# The filter has lock in a scan that gains this share of the usual evidence. It never had any if
# the scans up to this quantile gain less than 1.
_LOCK_SHARE, _BEST_SCANS = 0.3, 0.9

# Each check's message where it fails, and where it holds.
_MESSAGES = {
    "fixed": (
        "the data cannot fix the drift in {}: no object is found again there",
        "objects are found again",
    ),
    "lock": (
        "lock was lost at {}: the detections there do not match the objects seen before, "
        "so the drift there, and its offset from there on, may be wrong",
        "the detections match the objects seen before",
    ),
    "map": (
        "lock was lost at {}: few detections there match the map, so the drift there is a guess",
        "the detections match the map",
    ),
    "continuity": (
        "lock was lost at {}: nothing seen before is seen again after, "
        "so the offset of the drift from there on is unknown",
        "the same emitters tie each scan to those before it",
    ),
    "precision": (
        "the data fix the drift less well than a single detection's position in {}",
        "no stretch is fixed far less well than the rest",
    ),
    "directions": (
        "the data barely fix the drift along one direction in {}: the sample's structures all run "
        "that way, so the error along them can exceed the error bars",
        "the sample's structures do not all run one way",
    ),
    "gaps": (
        "there are no detections in {}, so the drift there comes from its prior alone",
        "there is no long run of empty scans",
    ),
}


def _everywhere(times: Floats, time_name: str) -> str:
    return name_scans(times, np.ones(len(times), bool), time_name)


def _flagged(times: Floats, time_name: str, **flags: Flags) -> list[Check]:
    """A row for each named check, whose value is the number of scans (T,) that fail it."""
    rows = []
    for name, at in flags.items():
        where = name_scans(times, at, time_name) if at.any() else _everywhere(times, time_name)
        failed, held = _MESSAGES[name]
        message = failed.format(where) if at.any() else f"{where}: {held}"
        rows.append(Check.at_most(name, where, at.sum(), 0, message))
    return rows


def gap_checks(recording: Recording, time_name: str) -> list[Check]:
    """Runs of empty scans that are long for the rate of detections and for the recording."""
    counts = np.diff(recording.starts)
    run, _ = label(counts == 0)
    length = np.bincount(run)[run] * (run > 0)
    rate = counts.sum() / (len(counts) - length)  # elsewhere
    long = (length * rate > SURELY_SEEN) & (length > _LONG_GAP * len(counts))
    return _flagged(recording.times, time_name, gaps=long)


def unfixed_checks(times: Floats, time_name: str) -> list[Check]:
    """For a recording with these times (T,), in which no object was found twice."""
    return _flagged(times, time_name, fixed=np.ones(len(times), bool))


def batch_checks(batch: BatchFit, time_name: str) -> list[Check]:
    """Where the batch estimator matched little or learned little, and how it stood its test."""
    cloud, fit = batch.cloud, batch.fit
    # The empty scans within a lost stretch belong to it.
    filled = np.flatnonzero(cloud.counts)
    unmatched = np.interp(np.arange(len(cloud)), filled, fit.lost[filled]) == 1
    # In a stretch with few detections at all, their own noise is not the yardstick.
    usual = np.maximum(fit.spread, _LOOSE * np.median(fit.precision, axis=0))
    loose = (fit.precision > usual).any(1) & ~unmatched & ~fit.breaks.any()
    flags = {"continuity": fit.breaks, "map": unmatched, "precision": loose}
    rows = _flagged(cloud.times, time_name, **flags, directions=np.full(len(cloud), aligned(fit)))
    return rows + _held_out_checks(batch, _everywhere(cloud.times, time_name))


def _held_out_checks(batch: BatchFit, where: str) -> list[Check]:
    tested, gain = batch.validation, batch.validation.gain
    if np.isnan(gain.mean):
        message = f"{where}: there are too few molecules to test the drift on half of them"
        return [Check.at_least("sharpness", where, np.nan, 1, message)]
    part = "" if tested.share == 1 else f", in the middle {tested.share:.0%} of the detections"
    sharper = (
        f"a drift fitted to half of the molecules makes the other half {np.exp(gain.mean):.3g} "
        f"times as dense as no correction does ({gain.score:+.1f} standard errors{part})"
    )
    # An emitter map need only do no harm: halves that agree confirm a drift too small to sharpen.
    limit = gain.error * (-SUPPORT[0] if batch.name == EMITTER_MAP else SUPPORT[1])
    passed = batch.kept == 1 and gain.mean >= limit
    if batch.kept < 1:
        reported = f"shrunk to {batch.kept:.0%} of the fitted one" if batch.kept else "given as 0"
        sharper = (
            f"the data show no clear drift in {where}: {sharper}. So the drift is {reported}, "
            "and its error bars say how large it may be"
        )
    elif not passed:
        sharper = f"the drift blurs {where}: {sharper}. The sample may not be static"
    rows = [Check("sharpness", where, np.exp(gain.mean), np.exp(limit), bool(passed), sharper)]
    if np.isfinite(tested.misfit) and batch.kept:
        message = (
            f"the split-half error of the drift in {where} is {tested.error:.3g}{part}: the halves "
            f"differ by {tested.misfit:.2g} times what their error bars allow"
        )
        if batch.widening > 1:
            message += (
                ", so the error bars are widened by that factor. Parts of the sample may move"
            )
        limit = tested.error * REPRODUCED / max(tested.misfit, TINY)
        rows.append(Check.at_most("split-half", where, tested.error, limit, message))
    return rows


def agreement_check(batch: BatchFit, path: Floats, sd: Floats, time_name: str) -> Check:
    """Whether the filter's `path` (T, D), with its `sd` (T, D), is the batch estimator's."""
    fit, times, seen = batch.fit, batch.cloud.times, batch.cloud.counts > 0
    distance = np.abs(path - fit.path - np.median((path - fit.path)[seen], axis=0))
    apart = (distance > np.maximum(APART * np.hypot(sd, fit.sd), fit.spread)).sum(1) > 0
    share, where = apart[seen].mean(), _everywhere(times, time_name)
    message = f"{where}: the filter agrees with the {batch.name} in {1 - share:.0%} of the scans"
    if share > MOST_APART:
        where = name_scans(times, apart, time_name)
        message = (
            f"the filter and the {batch.name} disagree beyond their error bars, by up to "
            f"{distance[apart].max():.3g}, in {where}. The drift is the smoother's; the counts, "
            "the objects and the causal drift are the filter's, and may be wrong there"
        )
    return Check.at_most("agreement", where, share, MOST_APART, message)


def aligned(fit: StaticFit) -> bool:
    """Whether most detections lie on chains of emitters that run in one direction."""
    typical = np.average(fit.emitter_counts, None, fit.emitter_counts)
    emitters = fit.emitters[fit.emitter_counts >= _BRIGHT * typical]
    if emitters.shape[1] < 2 or len(emitters) < _FEWEST_SITES:
        return False
    distance, nearest = KDTree(emitters / fit.spread).query(emitters / fit.spread, 2)
    angles = np.angle((emitters[nearest[:, 1]] - emitters)[:, :2] @ [1, 1j])
    return bool(np.abs(np.mean((distance[:, 1] < 2 * GATE) * np.exp(2j * angles))) > _ALIGNED)


def filter_checks(result: Result, scans: Sequence[Scan], settings: DriftSettings) -> list[Check]:
    """Where the filter explained a scan little better than detections that fall at random.

    `scans` are those that it took.
    """
    assert settings.region is not None
    times, box = result.parent.iloc[:, 0].to_numpy(), Box(settings.window or settings.region)
    ends, counts = np.array([(scan.time, len(scan.detections)) for scan in scans]).T
    at_random = xlogy(counts, counts / box.volume) - counts
    gain = np.diff(result.diagnostics["log_evidence"], prepend=0) - at_random
    later = gain[1:][counts[1:] > 0]
    if not len(later) or np.quantile(later, _BEST_SCANS) < 1:
        return unfixed_checks(times, result.time_name)
    expected = counts * gain[1:].clip(0).sum() / max(counts[1:].sum(), 1)
    # Until the filter has had lock, it cannot lose it.
    had_lock = np.maximum.accumulate(gain > _LOCK_SHARE * expected + 1)
    lost = had_lock & (expected > SURELY_SEEN) & (gain < 0)
    return _flagged(times, result.time_name, lock=lost[np.searchsorted(ends, times)])
