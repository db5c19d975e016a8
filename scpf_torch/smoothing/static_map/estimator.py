"""The batch estimator: the drift of a static sample from a whole recording, cross-validated.

The sample is described at one of two levels. In an *emitter map*, each detection is an independent
measurement of an emitter that is seen many times, such as a bead or a star. In a *burst map*, each
molecule is seen only once, as a short burst of detections, and only the structure that carries the
molecules persists. The emitter map is more precise, and is accepted if two halves of the molecules
reproduce its drift. Otherwise the two maps are compared.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.smoothing.static_map.alternation import (
    FITTED_SCANS,
    StaticFit,
    is_extended,
    smooth_static,
)
from scpf_torch.smoothing.static_map.arrays import TINY
from scpf_torch.smoothing.static_map.bursts import find_bursts, merged
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.coarse import SHAKING, MatchScale, register_pools
from scpf_torch.smoothing.static_map.emitters import FINE_SPACING
from scpf_torch.smoothing.static_map.jumps import Start, start_from_path, unpool
from scpf_torch.smoothing.static_map.path import Known, Series, find_jumps, fit_prior
from scpf_torch.smoothing.static_map.validation import (
    Gain,
    Validation,
    log_densities,
    middle_part,
    validate,
)

EMITTER_MAP, BURST_MAP = "site-map smoother", "burst-map smoother"
MAPS = EMITTER_MAP, BURST_MAP
_SAME_MATCHES = 3  # paths within this many times the noise of each other lead EM to one fit
_NEARLY_ALL = 0.95  # of the scans, which if registered one by one leave nothing for pools to gain
# Halves reproduce a drift if they differ by no more than this many times their error bars. A
# smooth path has few independent values, so the ratio is rough.
REPRODUCED = 2.0
# A held-out gain of fewer standard errors than the first supports no drift (chance gives it once
# in 40 times), and one of the second supports all of it (once in 700).
SUPPORT = 2.0, 3.0
_TRIAL_POINTS = 30_000  # detections, which are enough to show whether a sample is extended
_BINS_A_POOL = 4  # the halves are fitted to bins of scans, which blur far less than a pool


@dataclass(frozen=True)
class BatchFit:
    """The batch estimator's answer.

    Attributes:
        name: `EMITTER_MAP` or `BURST_MAP`.
        fit: The drift, shrunk by `kept` and with its error bars widened by `widening`.
        cloud: What it was fitted to: the detections, or one for each burst.
        validation: Its test on held-out molecules.
        pool: How many scans were registered as one.
        kept: The share of the fitted drift that the data support, from 0 to 1.
        widening: The factor on the error bars, where the halves differ by more than they allow.
    """

    name: str
    fit: StaticFit
    cloud: Cloud
    validation: Validation
    pool: int = 1
    kept: float = 1.0
    widening: float = 1.0


def estimate_static(
    cloud: Cloud, known: Known, scales: Iterable[MatchScale], lasting: bool = False
) -> BatchFit | None:
    """The drift of static objects, or None where nothing is seen again and again.

    `scales` are the coarse registrations to try. With `lasting`, short-lived emitters give None
    too, as the filter can follow them.
    """
    fits = []
    for scale in scales:
        fit, held = _registered(cloud, known, scale)
        if fit and (fit.lasting or not lasting):
            fits.append((fit, scale))
            if held > _NEARLY_ALL and scale.step > SHAKING:
                break
    if not fits:
        return None if lasting else burst_map(cloud, known)
    fit, scale = max(fits, key=lambda pair: pair[0].log_likelihood)
    size = max(scale.pool // _BINS_A_POOL, 1)
    # Half of the molecules need twice the scans, if the drift leaves them sharp.
    pool = scale.pool * (2 if scale.pool > 1 and fit.is_calm(scale.pool) else 1)
    coarser = replace(scale, pool=pool // size, velocity=scale.velocity * size)

    def refit(half: Cloud) -> StaticFit | None:
        return _registered(half, known.binned(size), coarser)[0]

    tested = validate(cloud, fit, refit, scale.pool, size)
    if tested.misfit <= REPRODUCED and _sharpens_enough(fit, tested.gain):
        return _sharpened(BatchFit(EMITTER_MAP, fit, cloud, tested, scale.pool), known)
    rival = burst_map(cloud, known, fit.path)
    if _beats(cloud, fit, rival.fit.path if rival else 0 * fit.path):
        return replace(emitter_map_from(cloud, known, fit), pool=scale.pool)
    return rival and replace(rival, pool=scale.pool)


def _sharpens_enough(fit: StaticFit, gain: Gain) -> bool:
    """Whether a drift sharpens held-out molecules as a real drift of its size would.

    Removing a real drift narrows each emitter's spot by a known factor. Half of that gain is asked
    for, since the halves' drifts are noisy, within the gain's own error. So a drift far below the
    noise need only do no harm. A clear gain is always enough, and a drift above the noise needs it.
    """
    ratio = fit.path.std(0) / fit.spread
    expected = np.log1p(ratio**2).sum() / 2
    needed = np.inf if (ratio > 1).any() else expected / 2 / max(gain.error, TINY) - SUPPORT[0]
    return fit.is_negligible or not gain.score < min(needed, SUPPORT[1])


def retried_from(
    path: Floats, noise: Floats, cloud: Cloud, known: Known, batch: BatchFit | None
) -> BatchFit | None:
    """The emitter map that EM finds from a filter's path (T, D), if it is likelier than `batch`.

    `noise` (D,) is the filter's measurement noise. Otherwise this returns `batch`.
    """
    if batch:
        distance = np.ptp(path - batch.fit.path, axis=0)
        if batch.name != EMITTER_MAP or (distance < _SAME_MATCHES * batch.fit.spread).all():
            return batch
    start = start_from_path(cloud, path, np.sqrt(noise**2 + cloud.stated))
    fit = smooth_static(cloud, start, known)
    if not fit or not fit.lasting or (batch and batch.fit.log_likelihood >= fit.log_likelihood):
        return batch
    return emitter_map_from(cloud, known, fit)


def emitter_map_from(cloud: Cloud, known: Known, fit: StaticFit) -> BatchFit:
    """Cross-validate a fit whose matches are not in doubt, with halves that start from its path.

    Half of the detections may be too few to register, though they can refine a path.
    """

    def refit(half: Cloud) -> StaticFit | None:
        return smooth_static(half, start_from_path(half, fit.path, fit.spread), known)

    found = _judged(BatchFit(EMITTER_MAP, fit, cloud, validate(cloud, fit, refit)))
    return _sharpened(found, known) if found.validation.misfit <= REPRODUCED else found


def _sharpened(found: BatchFit, known: Known) -> BatchFit:
    """An emitter map that passed its test, with the path of a finer map if the sample is extended.

    On a filament, the first map's components lie far enough apart to leave bumps, which pull on the
    path at random. A finer map has none, but more freedom to follow chance, and it underestimates
    the noise. So it only moves the path within the first map's error bars, and decides nothing.
    """
    cloud, fit = found.cloud, found.fit
    if not is_extended(middle_part(cloud, fit.path, _TRIAL_POINTS), fit, known):
        return found
    start = replace(fit.start, path=fit.path, jumps=fit.jumps)
    fine = smooth_static(cloud, start, known, FINE_SPACING)
    if fine is None or (fine.breaks != fit.breaks).any() or (fine.lost & ~fit.lost).any():
        return found
    change = fine.path - fit.path
    level = np.average(change, 0, cloud.counts)
    if (np.square((change - level) / fit.precision).mean(0) > REPRODUCED**2).any():
        return found
    taken = {name: getattr(fine, name) for name in ("path", "sd", "precision", "jumps")}
    return replace(found, fit=replace(fit, **taken, emitters=fit.emitters - level))


def _registered(cloud: Cloud, known: Known, scale: MatchScale) -> tuple[StaticFit | None, float]:
    """The smoother's fit from a coarse registration, and the share of the pools that matched."""
    trend = cloud.steady(scale.velocity)
    coarse = register_pools(steady := cloud.without(trend), scale)
    start = unpool(steady, coarse, scale.spread)
    fit = smooth_static(cloud, replace(start, path=start.path + trend), known)
    return fit, float(coarse.held.mean())


def _beats(cloud: Cloud, fit: StaticFit, other: Floats) -> bool:
    """Whether a fit sharpens the bursts more than another path (T, D), beyond what chance gives.

    A path that is free to choose among e^C courses gains about C in log likelihood from nothing.
    Twice that is asked, as some bursts are split and so counted twice.
    """
    molecules = merged(cloud, find_bursts(cloud, cloud.corrected(fit.path)))
    own, rival = (log_densities(molecules, path, fit.spread) for path in (fit.path, other))
    if not len(own):
        return True
    return bool((own - rival).mean() * len(molecules.points) > 2 * fit.complexity)


def burst_map(cloud: Cloud, known: Known, rough: Floats | None = None) -> BatchFit | None:
    """The fit to one detection a burst. These are found with a `rough` path (T, D) removed."""
    points = cloud.points if rough is None else cloud.corrected(rough)
    molecules = merged(cloud, find_bursts(cloud, points))
    # The bursts scatter by the structure's width, whatever the noise of a detection is.
    known = replace(known, noise=(None, None, None))
    starts = _still, _centroid
    fits = [(fit, start) for start in starts if (fit := _from(start, known, molecules))]
    if not fits:
        return None
    fit, start = max(fits, key=lambda pair: pair[0].log_likelihood - pair[0].complexity)
    size = max(len(cloud) // FITTED_SCANS, 1)
    tested = validate(molecules, fit, partial(_from, start, known.binned(size)), len(cloud), size)
    if np.isnan(tested.gain.score):
        return None
    kept = float(np.interp(tested.gain.score, SUPPORT, (0, 1)))
    return _judged(BatchFit(BURST_MAP, fit, molecules, tested, kept=kept))


def _from(start: Callable[[Cloud, Known], Start], known: Known, cloud: Cloud) -> StaticFit | None:
    return smooth_static(cloud, start(cloud, known), known)


def _still(cloud: Cloud, known: Known) -> Start:
    path = np.zeros((len(cloud), cloud.dims))
    return Start(path, np.zeros(len(cloud), bool), path.copy(), path[0].copy())


def _centroid(cloud: Cloud, known: Known) -> Start:
    """Start from the smoothed path of the detections' mean, which suits a drift of any size."""
    start, scans, series = _still(cloud, known), cloud.scan_of_point, []
    for column, floor in zip(cloud.points.T, cloud.floor, strict=True):
        means = np.bincount(scans, column - column.mean(), len(cloud)) / cloud.counts.clip(1)
        variance = np.square(np.diff(column)).sum() / 2 / len(column) + floor**2
        series.append(Series(cloud.times, means, cloud.counts / variance, start.jumps))
    priors = [fit_prior(each.binned(len(cloud) // FITTED_SCANS), known) for each in series]
    jumps = find_jumps(series, priors) & known.jumps
    for axis, (each, prior) in enumerate(zip(series, priors, strict=True)):
        start.path[:, axis] = replace(each, jumps=jumps).smooth(prior)[0]
    return replace(start, jumps=jumps)


def _judged(found: BatchFit) -> BatchFit:
    """Shrink the drift to the `kept` share, and widen its error bars to cover the rest.

    They are widened further if the two halves differ by more than their own error bars allow.
    """
    fit, misfit = found.fit, found.validation.misfit
    widening = misfit if REPRODUCED < misfit < np.inf else 1.0
    removed = (1 - found.kept) * fit.path
    level = np.average(removed, 0, found.cloud.counts)
    fit = replace(
        fit,
        path=fit.path - removed + 0.0,  # no negative zeros
        sd=np.hypot(widening * fit.sd, removed),
        precision=np.hypot(widening * fit.precision, removed - level),
        emitters=fit.emitters + level,
    )
    return replace(found, fit=fit, widening=widening)
