"""Initial estimates of the objects, the sensor and the drift, from the detections alone.

`calibration.initial` does this for a still sensor. It cannot serve here, since it takes the steps
of the stage for those of the objects: on a shaking stage it gave an object noise of 0.43 to 0.59
for a true 0.3, where this module gave 0.29 to 0.31.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from scpf_torch.apps.drift.motion import fit_motion
from scpf_torch.apps.drift.settings import MOST_DETECTION
from scpf_torch.apps.drift.tracks import (
    PRIOR_COUNT,
    LinkedTracks,
    ObjectMotion,
    Rates,
    link,
    rates_of_tracks,
    unlinked,
)
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.smoothing.static_map.alternation import StaticFit
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.coarse import (
    FEW_SCANS,
    POOLS,
    MatchScale,
    persists,
    registrations,
    scale_of_scans,
)
from scpf_torch.smoothing.static_map.estimator import BatchFit, estimate_static
from scpf_torch.smoothing.static_map.matching import OUTLYING
from scpf_torch.smoothing.static_map.pairs import BOX
from scpf_torch.smoothing.static_map.path import (
    Known,
    PathPrior,
    Series,
    find_jumps,
    fit_prior,
    outlying_steps,
)

# The tracker reads a segment of at most this many scans and detections.
SEGMENT = 150, 20_000
LONG_SEGMENT = FEW_SCANS, 200_000
# The tracker's first guess is lenient, so that it links too much rather than too little. It runs
# again until the birth rate changes by less than a tenth.
_FIRST_DETECTION, _FIRST_SURVIVAL, _FIRST_BIRTHS = 0.7, 0.98, 1 / 20
_MOST_LINKINGS, _SETTLED = 5, 0.1
BRIEF = 20  # a track may be a blink if the recording is this many times as long
_SPARSE_POOLS = 100  # the filter's steps, where a pool would still miss most of the emitters
_SHORTEST_LIFE = 2  # scans: what is seen only once is no emitter
_FEWEST_DEATHS = 0.1  # the share of the emitters that may end, where none was seen to
# Placeholders where nothing is seen twice: a drift and a noise as shares of the view, and rates.
_BLIND_DRIFT, _BLIND_NOISE = 0.1, 1e-3
_NO_OBJECTS = Rates(objects=1e-3, detection=0.5, survival=0.9, birth=1e-3, clutter=0.0)


@dataclass(frozen=True)
class DriftEstimates:
    """The estimates, along the D axes on which the detections vary.

    Attributes:
        motion: Of the objects.
        rates: For single scans.
        priors: The drift's prior along each axis.
        jumps: (J, D) the sudden steps that were seen.
        pool: How many scans are best taken together.
        batch: The batch estimator's answer, where the objects are static.
        informed: False where no object was seen twice, so that all of this is a placeholder.
        false: (F, D) some false detections, where the objects move.
        tracks: Those of the segment that the estimates come from, where the objects move.
    """

    motion: ObjectMotion
    rates: Rates
    priors: list[PathPrior]
    jumps: Floats
    pool: int = 1
    batch: BatchFit | None = None
    informed: bool = True
    false: Floats | None = None
    tracks: LinkedTracks | None = None
    _whole: list[LinkedTracks] = field(default_factory=list, repr=False, compare=False)

    @property
    def fit(self) -> StaticFit | None:
        """The batch estimator's drift and map."""
        return self.batch.fit if self.batch else None

    @property
    def seen_objects(self) -> float:
        """The number of objects that are detected in a scan, and at least 1."""
        return max(self.rates.objects * self.rates.detection, 1.0)

    def all_tracks(self, cloud: Cloud) -> LinkedTracks:
        """The tracks in the whole of the cloud that these estimates come from."""
        assert self.tracks is not None
        if len(self.tracks.path) == len(cloud):
            return self.tracks
        if not self._whole:
            self._whole.append(link(cloud, self.motion, self.rates, self.tracks.spread))
        return self._whole[0]

    def displacement_variance(self, time: float, tick: float) -> float:
        """The variance of an object's own displacement in this time, with scans `tick` apart.

        Beyond its lifetime, its successors carry on independently.
        """
        span = min(time, tick / (1 - self.rates.survival))
        return self.motion.displacement_variance(span, tick) * time / span if span else 0.0


def initial_estimates(
    cloud: Cloud, known: Known, kind: str | None = None, pool: int | None = None
) -> DriftEstimates:
    """The estimates, given what is known: some noises, the kind of motion, the pool size."""
    if not cloud.is_informative:
        return _uninformed(cloud, kind)
    scale = scale_of_scans(cloud)
    if kind is None and scale and len(cloud) > LONG_SEGMENT[0] and persists(cloud, scale):
        kind = "static"
    tracked = None
    if scale and kind != "static":
        tracked = _learn_tracks(cloud, scale, kind)
        if kind is None and (found := _estimate_blinks(cloud, known, scale, pool, *tracked)):
            return found
        kind = tracked[0].kind
    if kind in (None, "static") and (found := _estimate_static(cloud, known, scale, pool)):
        return found
    if scale is None:
        return _uninformed(cloud, kind)
    return _estimate_tracks(cloud, known, scale, *(tracked or _learn_tracks(cloud, scale, kind)))


def _learn_tracks(cloud: Cloud, scale: MatchScale, kind: str | None) -> tuple[ObjectMotion, Rates]:
    """Alternate linking and fitting, from the guess that half the detections are of diffusers."""
    cloud = cloud.segment(*SEGMENT)
    half = len(cloud.points) / int(cloud.looks[-1]) / 2
    motion = ObjectMotion("brownian", scale.spread / 2, float(scale.spread.min()) / cloud.tick**0.5)
    rates = Rates(half, _FIRST_DETECTION, _FIRST_SURVIVAL, half * _FIRST_BIRTHS, clutter=half)
    for _ in range(_MOST_LINKINGS):
        tracks = link(cloud, motion, rates, scale.spread)
        before, rates = rates, rates_of_tracks(cloud, tracks)
        fitted = fit_motion(cloud, tracks, scale.spread, kind)
        settled = fitted is None or fitted.kind == motion.kind
        motion = fitted or ObjectMotion(kind or "static", scale.spread / np.sqrt(2))
        if settled and abs(np.log(rates.birth / before.birth)) < _SETTLED:
            break
    return motion, rates


def _estimate_blinks(
    cloud: Cloud,
    known: Known,
    scale: MatchScale,
    pool: int | None,
    motion: ObjectMotion,
    rates: Rates,
) -> DriftEstimates | None:
    """Static objects, where short tracks that seem to move are blinks of lasting emitters.

    A neighbour that lights up pulls a fitted position along, which looks like motion.
    """
    life = cloud.tick / (1 - rates.survival)
    moved = motion.displacement_variance(life, cloud.tick)
    brief = BRIEF * life < cloud.tick * len(cloud)
    if motion.kind == "static" or not brief or moved > (BOX * scale.spread.min()) ** 2:
        return None
    found = _estimate_static(cloud, known, scale, pool)
    if found is None or found.fit is None or found.fit.lifetime * cloud.tick < BRIEF / 2 * life:
        return None
    return found if (found.fit.spread < OUTLYING * scale.spread).all() else None


def _estimate_tracks(
    cloud: Cloud, known: Known, scale: MatchScale, motion: ObjectMotion, rates: Rates
) -> DriftEstimates:
    cloud = cloud.segment(*LONG_SEGMENT)
    tracks = link(cloud, motion, rates, scale.spread)
    if np.count_nonzero(tracks.weights[:, 0]) < 2:
        return replace(_uninformed(cloud, motion.kind), motion=motion, pool=1)
    priors, jumps = _priors(cloud, tracks, known, scale)
    rates = rates_of_tracks(cloud, tracks)
    return DriftEstimates(
        motion, rates, priors, jumps, false=unlinked(cloud, tracks), tracks=tracks
    )


def _priors(
    cloud: Cloud, tracks: LinkedTracks, known: Known, scale: MatchScale
) -> tuple[list[PathPrior], Floats]:
    """The priors and jumps of the path that the tracks share."""
    steps = np.diff(tracks.path, axis=0, prepend=tracks.path[:1])
    jumps = outlying_steps(steps, scale.spread) & known.jumps
    for _ in range(2):
        series = [
            Series(cloud.times, values.copy(), weights.copy(), jumps)
            for values, weights in zip(tracks.path.T, tracks.weights.T, strict=True)
        ]
        priors = [fit_prior(each, known) for each in series]
        jumps = find_jumps(series, priors) & known.jumps
    return priors, steps[jumps]


def _estimate_static(
    cloud: Cloud, known: Known, scale: MatchScale | None, pool: int | None
) -> DriftEstimates | None:
    """The estimates that the batch estimator gives, if it finds a static sample."""
    batch = estimate_static(cloud, known, registrations(cloud, scale, pool), scale is not None)
    if batch is None:
        return None
    fit, rates = batch.fit, _rates_of_emitters(batch.cloud, batch.fit)
    least = 1 if scale and len(cloud) <= LONG_SEGMENT[0] else batch.pool
    pool = pool or max(least, _calm_pool(cloud, fit, rates.detection))
    steps = np.diff(fit.path, axis=0, prepend=0)[fit.jumps]
    return DriftEstimates(ObjectMotion("static", fit.noise), rates, fit.priors, steps, pool, batch)


def _calm_pool(cloud: Cloud, fit: StaticFit, detection: float) -> int:
    """The largest pool worth having within which the drift stays near the noise."""
    pool = 1
    while len(cloud) / pool > (_SPARSE_POOLS if 2 * pool * detection < 1 else POOLS) * np.sqrt(2):
        if not fit.is_calm(pool):
            break
        pool *= 2
    return pool


def _rates_of_emitters(cloud: Cloud, fit: StaticFit) -> Rates:
    """The rates of objects that live as long as a typical emitter and are seen as often."""
    scans, matched = len(cloud), float(fit.matched.sum())
    life = min(max(fit.lifetime + 1, _SHORTEST_LIFE), scans)
    # Weighted by size, so that the many faint emitters on the fringe of a bright one do not count.
    typical = (fit.emitter_counts**2).sum() / fit.emitter_counts.sum()
    looks = int(cloud.looks[-1])
    detection = float(min(typical / life * scans / looks, MOST_DETECTION))
    objects = matched / looks / detection
    # An emitter seen in most of the recording may well outlive it.
    death = max(2 * (1 - life / scans) / life, _FEWEST_DEATHS / scans)
    clutter = (len(cloud.points) - matched + PRIOR_COUNT) / looks
    return Rates(objects, detection, 1 - min(death, 1 / _SHORTEST_LIFE), objects * death, clutter)


def _uninformed(cloud: Cloud, kind: str | None) -> DriftEstimates:
    """Settings under which every detection is false and the drift is anything within view."""
    extent, count = cloud.extent, (len(cloud.points) + PRIOR_COUNT) / int(cloud.looks[-1])
    prior = PathPrior(float(extent.min()) * _BLIND_DRIFT / np.sqrt(cloud.tick * len(cloud)))
    rates = replace(_NO_OBJECTS, clutter=count)
    motion = ObjectMotion(kind or "static", np.maximum(extent * _BLIND_NOISE, cloud.floor))
    pool = (
        -(-len(cloud) // POOLS) if motion.kind == "static" and len(cloud) > LONG_SEGMENT[0] else 1
    )
    jumps = np.zeros((0, cloud.dims))
    return DriftEstimates(motion, rates, [prior] * cloud.dims, jumps, pool, informed=False)
