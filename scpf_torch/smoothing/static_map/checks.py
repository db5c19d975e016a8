"""The static map's rows of `Result.checks`, which name the scans where it cannot be trusted."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from scpf_torch.checks.table import Check
from scpf_torch.inference.tables import name_scans
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.smoothing.static_map.alternation import StaticFit
from scpf_torch.smoothing.static_map.arrays import TINY, Flags
from scpf_torch.smoothing.static_map.emitters import GATE
from scpf_torch.smoothing.static_map.estimator import EMITTER_MAP, REPRODUCED, SUPPORT, BatchFit

# Two drifts disagree where they lie this many standard deviations apart, and further than the noise
# of a detection. That may happen in this share of the scans, as around a jump that a pool blurs.
APART, MOST_APART = 4.0, 0.05
_LOOSE = 3  # an error bar of this many times the usual one is reported
# The sample runs in one direction if this share of the steps between neighbouring bright emitters
# does; crossed filaments give about 0.4. A bright emitter has this share of the typical count.
_ALIGNED, _BRIGHT, _FEWEST_EMITTERS = 0.7, 1 / 4, 8

# Each check's message where it fails, and where it holds.
_MESSAGES = {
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
        "no segment is fixed far less well than the rest",
    ),
    "directions": (
        "the data barely fix the drift along one direction in {}: the sample's structures all run "
        "that way, so the error along them can exceed the error bars",
        "the sample's structures do not all run one way",
    ),
}
MAP_CHECKS = (*_MESSAGES, "sharpness", "split-half", "agreement")


def all_scans(times: Floats, time_name: str) -> str:
    """The scans at these times (T,) in words."""
    return name_scans(times, np.ones(len(times), bool), time_name)


def scan_check(
    name: str, messages: tuple[str, str], failing: Flags, times: Floats, time_name: str
) -> Check:
    """A check whose value is the number of scans (T,) that fail it.

    The first message is for a failure, with {} in place of those scans. The second is for a pass.
    """
    where = name_scans(times, failing, time_name) if failing.any() else all_scans(times, time_name)
    message = messages[0].format(where) if failing.any() else f"{where}: {messages[1]}"
    return Check.at_most(name, where, failing.sum(), 0, message)


def map_checks(batch: BatchFit, time_name: str) -> list[Check]:
    """Where the batch estimator matched little or learned little, and how it stood its test."""
    cloud, fit = batch.cloud, batch.fit
    # The empty scans within a lost segment belong to it.
    filled = np.flatnonzero(cloud.counts)
    unmatched = np.interp(np.arange(len(cloud)), filled, fit.lost[filled]) == 1
    # In a segment with few detections at all, their own noise is not the yardstick.
    usual = np.maximum(fit.spread, _LOOSE * np.median(fit.precision, axis=0))
    loose = (fit.precision > usual).any(1) & ~unmatched & ~fit.breaks.any()
    flags = {"continuity": fit.breaks, "map": unmatched, "precision": loose}
    flags["directions"] = np.full(len(cloud), aligned(fit))
    rows = [scan_check(k, _MESSAGES[k], at, cloud.times, time_name) for k, at in flags.items()]
    return rows + _held_out_checks(batch, all_scans(cloud.times, time_name))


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
    if batch.name == EMITTER_MAP and batch.fit.is_negligible:
        limit = -np.inf  # any loss of sharpness is then chance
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
    share, where = apart[seen].mean(), all_scans(times, time_name)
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
    if emitters.shape[1] < 2 or len(emitters) < _FEWEST_EMITTERS:
        return False
    distance, nearest = KDTree(emitters / fit.spread).query(emitters / fit.spread, 2)
    angles = np.angle((emitters[nearest[:, 1]] - emitters)[:, :2] @ [1, 1j])
    return bool(np.abs(np.mean((distance[:, 1] < 2 * GATE) * np.exp(2j * angles))) > _ALIGNED)
