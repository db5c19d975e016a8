"""What a recording shows of its objects, its sensor and its drift, with no setting given."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from scpf_torch.apps.drift.cloud import Cloud
from scpf_torch.apps.drift.jumps import unpool
from scpf_torch.apps.drift.lock import (
    POOLS,
    Grip,
    follow,
    grip_at,
    grip_of_pools,
    grip_of_scans,
    persists,
)
from scpf_torch.apps.drift.motion import fit_motion
from scpf_torch.apps.drift.path import (
    Known,
    PathPrior,
    Series,
    find_jumps,
    fit_prior,
    outlying_steps,
)
from scpf_torch.apps.drift.smoother import StaticFit, smooth_static
from scpf_torch.apps.drift.tracks import Motion, Rates, Tracks, link, rates_of_tracks
from scpf_torch.kernels.compiled.jit import Floats

# The tracker reads a stretch of at most this many scans and detections.
STRETCH = 150, 20_000
LONG_STRETCH = 1000, 200_000
# A typical step from scan to scan, in the spread of a true pair, at which pooling would blur.
SHAKING = 2.0


@dataclass(frozen=True)
class Survey:
    """The findings, along the D axes on which the detections vary.

    Attributes:
        motion: Of the objects.
        rates: For single scans.
        priors: The drift's prior along each axis.
        jumps: (J, D) the sudden steps that were seen.
        pool: How many scans are best taken together.
        fit: The drift from the whole recording, where the objects are static.
        informed: False where no object was seen twice, so that all of this is a placeholder.
    """

    motion: Motion
    rates: Rates
    priors: list[PathPrior]
    jumps: Floats
    pool: int = 1
    fit: StaticFit | None = None
    informed: bool = True


def survey(cloud: Cloud, known: Known, kind: str | None = None, pool: int | None = None) -> Survey:
    """Survey a recording, given what is known: some noises, the kind of motion, the pool size."""
    if len(cloud.points) < 4 or np.count_nonzero(cloud.counts) < 2:
        return _uninformed(cloud, kind)
    grip = grip_of_scans(cloud)
    if kind is None and grip and len(cloud) > LONG_STRETCH[0] and persists(cloud, grip):
        kind = "static"
    tracked = None
    if grip and kind != "static":
        tracked = _learn_tracks(cloud, grip, kind)
        if kind is None and (found := _survey_blinks(cloud, known, grip, pool, *tracked)):
            return found
        kind = tracked[0].kind
    if kind in (None, "static") and (found := _survey_static(cloud, known, grip, pool)):
        return found
    if grip is None:
        return _uninformed(cloud, kind)
    return _survey_tracks(cloud, known, grip, *(tracked or _learn_tracks(cloud, grip, kind)))


def _learn_tracks(cloud: Cloud, grip: Grip, kind: str | None) -> tuple[Motion, Rates]:
    """Link and fit by turns, from the guess that half the detections are of diffusing objects."""
    cloud = cloud.stretch(*STRETCH)
    half = len(cloud.points) / int(cloud.looks[-1]) / 2
    motion = Motion("brownian", grip.spread / 2, float(grip.spread.min()) / cloud.tick**0.5)
    rates = Rates(objects=half, detection=0.7, survival=0.98, birth=half / 20, clutter=half)
    for _ in range(5):
        tracks = link(cloud, motion, rates, grip.spread)
        before, rates = rates, rates_of_tracks(cloud, tracks)
        fitted = fit_motion(cloud, tracks, grip.spread, kind)
        settled = fitted is None or fitted.kind == motion.kind
        motion = fitted or Motion(kind or "static", grip.spread / np.sqrt(2))
        if settled and abs(np.log(rates.birth / before.birth)) < 0.1:
            break
    return motion, rates


def _survey_blinks(
    cloud: Cloud, known: Known, grip: Grip, pool: int | None, motion: Motion, rates: Rates
) -> Survey | None:
    """The static survey, where short tracks that seem to move are blinks of lasting sites.

    A neighbour that lights up pulls a fitted position along, which looks like motion.
    """
    life = cloud.tick / (1 - rates.survival)
    moved = motion.walk**2 * life + (motion.speed * life) ** 2
    moved += motion.acceleration**2 * cloud.tick * life**3 / 3
    brief = 20 * life < cloud.tick * len(cloud)
    if motion.kind == "static" or not brief or moved > (4 * grip.spread.min()) ** 2:
        return None
    found = _survey_static(cloud, known, grip, pool)
    if found is None or found.fit is None or found.fit.lifetime * cloud.tick < 10 * life:
        return None
    return found if (found.fit.spread < 6 * grip.spread).all() else None


def _survey_tracks(cloud: Cloud, known: Known, grip: Grip, motion: Motion, rates: Rates) -> Survey:
    cloud = cloud.stretch(*LONG_STRETCH)
    tracks = link(cloud, motion, rates, grip.spread)
    if np.count_nonzero(tracks.weights[:, 0]) < 2:
        return replace(_uninformed(cloud, motion.kind), motion=motion, pool=1)
    return Survey(motion, rates_of_tracks(cloud, tracks), *_priors(cloud, tracks, known, grip))


def _priors(
    cloud: Cloud, tracks: Tracks, known: Known, grip: Grip
) -> tuple[list[PathPrior], Floats]:
    """The priors and jumps of the path that the tracks share."""
    steps = np.diff(tracks.path, axis=0, prepend=tracks.path[:1])
    jumps = outlying_steps(steps, grip.spread) & known.jumps
    for _ in range(2):
        series = [
            Series(cloud.times, values.copy(), weights.copy(), jumps)
            for values, weights in zip(tracks.path.T, tracks.weights.T, strict=True)
        ]
        priors = [fit_prior(each, known) for each in series]
        jumps = find_jumps(series, priors) & known.jumps
    return priors, steps[jumps]


def _grips(cloud: Cloud, single: Grip | None, pool: int | None) -> Iterator[Grip]:
    """The ways to lock on that are worth their time: scan by scan, and pool by pool."""
    if single and len(cloud) <= LONG_STRETCH[0]:
        yield single
        single = None
    pooled = (grip_at(cloud, pool) if pool else None) or grip_of_pools(cloud)
    if single and (
        pooled is None or (single.step > SHAKING and (pooled.spread > 2 * single.spread).all())
    ):
        yield single
    if pooled:
        yield pooled


def _survey_static(
    cloud: Cloud, known: Known, grip: Grip | None, pool: int | None
) -> Survey | None:
    """Lock on and smooth; of two ways to lock on, the one that explains the detections better."""
    fits = []
    for each in _grips(cloud, grip, pool):
        trend = cloud.steady(each.velocity)
        lock = follow(steady := cloud.without(trend), each)
        start = unpool(steady, lock, each.spread)
        fit = smooth_static(cloud, replace(start, path=start.path + trend), known)
        if fit and (fit.lasting or not grip):
            fits.append((fit, each.pool))
            if lock.held.mean() > 0.95 and each.step > SHAKING:
                break
    if not fits:
        return None
    fit, chosen = max(fits, key=lambda pair: pair[0].log_likelihood)
    if len(cloud) > LONG_STRETCH[0]:
        chosen = max(chosen, _calm_pool(cloud, fit))
    elif grip:
        chosen = 1
    steps = np.diff(fit.path, axis=0, prepend=0)[fit.jumps]
    motion = Motion("static", fit.noise)
    return Survey(motion, _rates_of_sites(cloud, fit), fit.priors, steps, pool or chosen, fit)


def _calm_pool(cloud: Cloud, fit: StaticFit) -> int:
    """The largest pool worth having within which the drift stays near the noise."""
    pool = 1
    while len(cloud) / pool > POOLS * np.sqrt(2):
        moves = np.abs(fit.path[2 * pool :] - fit.path[: -2 * pool])
        if (np.median(moves, axis=0) > 2 * fit.spread).any():
            break
        pool *= 2
    return pool


def _rates_of_sites(cloud: Cloud, fit: StaticFit) -> Rates:
    """The rates of objects that live as long as a typical site and are seen as often."""
    scans, matched = len(cloud), float(fit.matched.sum())
    life = min(max(fit.lifetime + 1, 2), scans)
    # Weighted by size, so that the many faint sites on the fringe of a bright one do not count.
    typical = (fit.site_counts**2).sum() / fit.site_counts.sum()
    looks = int(cloud.looks[-1])
    detection = float(min(typical / life * scans / looks, 0.99))
    objects = matched / looks / detection
    # A site seen in most of the recording may well outlive it.
    death = max(2 * (1 - life / scans) / life, 0.1 / scans)
    clutter = (len(cloud.points) - matched + 0.5) / looks
    return Rates(objects, detection, 1 - min(death, 0.5), objects * death, clutter)


def _uninformed(cloud: Cloud, kind: str | None) -> Survey:
    """Settings under which every detection is false and the drift is anything within view."""
    extent, count = cloud.extent, (len(cloud.points) + 0.5) / int(cloud.looks[-1])
    prior = PathPrior(float(extent.min()) / 10 / np.sqrt(cloud.tick * len(cloud)))
    rates = Rates(objects=1e-3, detection=0.5, survival=0.9, birth=1e-3, clutter=count)
    motion = Motion(kind or "static", np.maximum(extent / 1000, cloud.floor))
    pool = (
        -(-len(cloud) // POOLS) if motion.kind == "static" and len(cloud) > LONG_STRETCH[0] else 1
    )
    jumps = np.zeros((0, cloud.dims))
    return Survey(motion, rates, [prior] * cloud.dims, jumps, pool, informed=False)
