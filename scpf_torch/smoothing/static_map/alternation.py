"""Expectation maximisation (Dempster, Laird and Rubin 1977) over the map and the drift's path.

The E step shares each detection among the nearby emitters and clutter. The M step fits the noise,
the path's prior, and then the path jointly with the emitters' positions. The map is seeded afresh a
few times, as the corrected detections grow sharper.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.smoothing.static_map.arrays import TINY, Flags, each_axis
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.coarse import BLINK
from scpf_torch.smoothing.static_map.emitters import (
    FINE_SPACING,
    NOISE_FALL,
    SPACING,
    EmitterMap,
    Tally,
    assign,
    emitter_totals,
    gather,
    seed_emitters,
)
from scpf_torch.smoothing.static_map.joint import Joint
from scpf_torch.smoothing.static_map.jumps import Start, spread_of_emitters
from scpf_torch.smoothing.static_map.lost import Links, find_breaks, lost_scans
from scpf_torch.smoothing.static_map.pairs import CLUSTER
from scpf_torch.smoothing.static_map.path import (
    Known,
    PathPrior,
    Series,
    find_jumps,
    fit_prior,
    roughest_prior,
)
from scpf_torch.smoothing.static_map.weak import Placer, predict, weak_scans

MOST_MAPS, MOST_ITERATIONS = 5, 6  # bound the time; a fit usually needs two maps of two or three
# Iterations end once the path moves by this part of its standard deviation. Maps end at twice
# that, if the spread has changed by less than this share too.
_SETTLED = 0.15
_NEGLIGIBLE = 0.1  # of the noise: a drift of this size changes a spot's width by half a percent
# A finer map of filaments or rings gains 0.04 to 0.1 in log likelihood for each detection, and one
# of isolated emitters under 0.005.
_FINER_GAIN = 0.02
_FILLED = 0.5  # of the view: point-like emitters that covered so much could not be told apart
_TRIAL_ITERATIONS = 3  # enough for the noise to follow a new map
_SPANS = 4  # the smoother's weights die out within this many of the spans that it averages over
_FEWEST_BINS = 100  # so that binning hides no part of the walk that the path follows
_SINGLE = 1.5  # an emitter with fewer detections than this has only one
FITTED_SCANS = 2000  # a slow path's prior is fitted to this many bins of scans, to save time
_LASTING = 1 / 4  # of a recording too short to show that emitters outlive a blink
_COSTLY_MAP = 1_000_000  # detections, from which a map takes seconds and is kept while it holds


@dataclass(frozen=True)
class StaticFit:
    """The drift in T scans and a map of K emitters, along D axes.

    Attributes:
        path: (T, D), 0 at the first scan.
        sd: (T, D) of the path, which includes the error of the first scan.
        precision: (T, D) the same apart from a constant offset. This is what blurs an image.
        breaks: (T,) True where nothing ties a scan and those after it to those before.
        lost: (T,) True where a scan's detections match the map no better than by chance.
        jumps: (T,) True where the stage jumped into a scan.
        matched: (T,) how many of each scan's detections come from an emitter.
        noise: (D,) the standard deviation of a detection, beyond its stated one.
        spread: (D,) the same with the typical stated one.
        priors: The path's prior along each axis.
        emitters: (K, D) positions.
        emitter_counts: (K,) the number of detections of each.
        lifetime: The scans between a typical emitter's first detection and its last.
        log_likelihood: Of the detections, each given the map without its neighbours in time.
        complexity: What the path's freedom costs in log likelihood.
        start: What EM began with.
    """

    path: Floats
    sd: Floats
    precision: Floats
    breaks: Flags
    lost: Flags
    jumps: Flags
    matched: Floats
    noise: Floats
    spread: Floats
    priors: list[PathPrior]
    emitters: Floats
    emitter_counts: Floats
    lifetime: float
    log_likelihood: float
    complexity: float
    start: Start

    @property
    def lasting(self) -> bool:
        """Whether the emitters outlive a blink. Short-lived objects are left to the filter."""
        return self.lifetime >= min(BLINK, len(self.path) * _LASTING)

    @property
    def is_negligible(self) -> bool:
        """Whether the drift is within its error bars, and too small to sharpen or blur anything."""
        limit = np.minimum(_NEGLIGIBLE * self.spread, 2 * self.precision.mean(0))
        return bool((self.path.std(0) < limit).all())

    def is_calm(self, pool: int) -> bool:
        """Whether the drift stays near the noise within two pools of this many scans."""
        moves = np.abs(self.path[2 * pool :] - self.path[: -2 * pool])
        return len(moves) > 0 and bool((np.median(moves, axis=0) <= 2 * self.spread).all())


class _Alternation:
    """The state of EM.

    Attributes:
        noise: (D,) the variance of a detection, beyond its stated one.
        path, path_variance: (T, D) the drift, and its variance if the emitters were known.
        pull, rivals: (T, D) the mean and the variance that a scan's other possible offsets add.
        block: The number of scans over which the path averages, and so errors add up.
        freedom: (T,) the weight of each scan's own detections in its drift, from 0 to 1.
    """

    emitters: EmitterMap
    tally: Tally
    seeded: tuple[Floats, Floats]  # the spread and the path that the map was made with
    series: list[Series]

    def __init__(
        self, cloud: Cloud, start: Start, known: Known, spread: Floats, spacing: float
    ) -> None:
        self.cloud, self.known, self.spacing = cloud, known, spacing
        self.path, self.jumps = start.path - start.path[0], start.jumps & known.jumps
        self.given = np.array(known.noise, dtype=float)[: len(cloud.varying)][cloud.varying]
        self.noise = np.maximum(spread**2 - cloud.stated, spread**2 * NOISE_FALL)
        self.path_variance = np.zeros_like(self.path) + start.path_variance
        self.pull, self.rivals = np.zeros((2, *self.path.shape))
        self.priors: list[PathPrior] = []
        self.block = len(cloud)
        self.freedom, self.lost = np.zeros(len(cloud)), np.zeros(len(cloud), bool)

    @property
    def spread(self) -> Floats:
        return np.sqrt(self.noise + self.cloud.stated)

    def new_map(self) -> None:
        points = self.cloud.corrected(self.path)
        self.emitters = seed_emitters(self.cloud, points, self.spread, self.spacing)
        self.seeded = self.spread, self.path.copy()
        self.share_out(points)

    def spread_holds(self) -> bool:
        return bool(np.abs(np.log(self.spread / self.seeded[0])).max() < _SETTLED)

    def map_holds(self) -> bool:
        """Whether each detection would be offered the same emitters by a new map."""
        return self.spread_holds() and bool(
            (np.abs(self.path - self.seeded[1]) < self.spread).all()
        )

    def links(self) -> Links:
        return Links.of(self.cloud, self.emitters, self.spread)

    def leave_out_lost_scans(self) -> None:
        cloud, emitters, links = self.cloud, self.emitters, self.links()
        matched = np.bincount(links.scan, links.share, len(cloud)).astype(float)
        self.lost = lost_scans(cloud.counts, matched, links.covered, self.freedom)
        rows = np.repeat(self.lost, cloud.counts)
        emitters.candidates[rows], emitters.shares[rows] = emitters.size, 0
        self.jumps = self.jumps & ~self.lost

    def share_out(self, points: Floats) -> None:
        block = max(min(self.block, self.emitters.window), 1)
        self.tally = assign(
            self.emitters, self.cloud, points, self.noise, self.path_variance, block
        )
        self.noise = np.where(np.isnan(self.given), self.tally.noise, self.given**2)

    def joint(self, axis: int) -> Joint:
        cloud, path = self.cloud, self.path[:, axis].copy()
        positions = cloud.points[:, axis] - np.repeat(path, cloud.counts)
        variances = cloud.variances[:, axis] + self.noise[axis]
        quality = self.tally.sharpness[axis], self.tally.scatter[axis]
        return Joint(cloud, self.emitters, positions, variances, path, self.jumps, *quality)

    def new_path(self) -> float:
        """Fit the prior and the path. Returns the change, in the path's standard deviations."""
        joints = each_axis(self.joint, self.cloud.points)
        size = min(self.block // _SPANS**2, len(self.cloud) // FITTED_SCANS)
        self.priors = [
            fit_prior(joint.series.binned(size), self.known, prior)
            for joint, prior in zip_longest(joints, self.priors)
        ]
        if self.known.jumps:
            self.jumps = find_jumps([joint.series for joint in joints], self.priors)
        before = self.path.copy()
        for axis, (joint, prior) in enumerate(zip(joints, self.priors, strict=True)):
            joint.series = replace(joint.series, jumps=self.jumps)
            self.path[:, axis], self.path_variance[:, axis] = joint.best_path(prior)
        self.series = [joint.series for joint in joints]
        # Errors that last longer than the path averages over do not add up within it.
        own_part = joints[0].series.weights * self.path_variance[:, 0]
        self.freedom = np.where(self.lost, self.freedom, own_part)
        self.block = int(min(1 + _SPANS * (1 / max(own_part.mean(), TINY) - 1), len(self.cloud)))
        return float(np.sqrt(np.mean((self.path - before) ** 2 / (self.path_variance + TINY))))

    def map(self) -> tuple[Floats, Floats]:
        """The positions (K, D) and counts (K,) of the emitters, merged where they overlap."""
        cloud = self.cloud
        totals = emitter_totals(
            self.emitters, cloud.corrected(self.path), cloud.variances + self.noise
        )
        totals = totals[totals[:, 0, 0] > _SINGLE]
        positions, counts = totals[..., 2] / totals[..., 1], totals[:, 0, 0]
        return gather(positions, counts, self.spread)[:2] if len(counts) else (positions, counts)

    def place_weak_scans(self) -> None:
        weak = weak_scans(self.tally.matched)
        steps = [
            (prior.walk**2 + prior.acceleration**2 * self.cloud.tick**3) for prior in self.priors
        ]
        if not weak.any() or (np.array(steps) * self.cloud.tick < self.spread**2).all():
            return
        series = [self.joint(axis).series for axis in range(self.cloud.dims)]
        (mean, variance), self.jumps = predict(series, self.priors, weak)
        placer = Placer(self.cloud, *self.map(), self.spread, self.emitters.clutter)
        self.pull[:] = self.rivals[:] = 0
        for scan in np.flatnonzero(weak & (self.cloud.counts > 0)).tolist():
            placed = placer.place(scan, mean[scan], variance[scan])
            self.path[scan], self.pull[scan], self.rivals[scan] = placed

    def variances(self, axis: int) -> Floats:
        """(2, T) as from `Joint.variances`, with the errors of the emitters and of the prior."""
        joint, prior = self.joint(axis), self.priors[axis]
        if self.known.walk is not None:
            return joint.variances(prior, prior)
        # Errors that a blink shares, or that the emitters absorb, hide the walk from single scans.
        binned = joint.series.binned(min(self.block // _SPANS**2, len(self.cloud) // _FEWEST_BINS))
        return joint.variances(prior, roughest_prior(binned, fit_prior(binned, self.known, prior)))


def is_extended(cloud: Cloud, fit: StaticFit, known: Known) -> bool:
    """Whether a fit's emitters are patches of larger structures, which a finer map would resolve.

    Either several of them fill the view, or a map at `FINE_SPACING` is clearly likelier.
    """
    area = np.minimum(2 * SPACING * fit.spread / cloud.extent, 1)[:2].prod()
    if len(fit.emitters) > CLUSTER and len(fit.emitters) * area > _FILLED:
        return True
    start, points, logs = replace(fit.start, path=fit.path), cloud.corrected(fit.path), []
    for spacing in (SPACING, FINE_SPACING):
        state = _Alternation(cloud, start, known, fit.spread, spacing)
        state.new_map()
        for _ in range(_TRIAL_ITERATIONS):
            state.share_out(points)
        logs.append(state.tally.log_likelihood / len(points))
    return logs[1] - logs[0] > _FINER_GAIN


def smooth_static(
    cloud: Cloud, start: Start, known: Known, spacing: float = SPACING
) -> StaticFit | None:
    """Refine a first path. Returns None where no object is seen again and again."""
    spread = spread_of_emitters(cloud, start.path)
    if spread is None:
        return None
    state = _Alternation(cloud, start, known, np.sqrt(spread**2 + start.path_variance), spacing)
    for attempt in range(MOST_MAPS):
        if attempt > 0:
            state.place_weak_scans()
        if attempt == 0 or len(cloud.points) < _COSTLY_MAP or not state.map_holds():
            state.new_map()
        if attempt > 0:
            state.leave_out_lost_scans()
        for _ in range(MOST_ITERATIONS):
            state.share_out(cloud.corrected(state.path))
            if state.tally.matched.sum() < 2:
                return None
            change = state.new_path()
            if change < _SETTLED:
                break
        if attempt > 0 and change < 2 * _SETTLED and state.spread_holds():
            break
    emitters, emitter_counts = state.map()
    if not len(emitters) or cloud.is_outline(np.sqrt(2) * state.spread):
        return None
    own, from_first = np.stack(each_axis(state.variances, cloud.points), -1)
    unsure = start.variance_of(state.jumps) + state.rivals * ~state.lost[:, None]
    breaks = find_breaks(state.links(), len(cloud))
    # The variance of the offset between two views that are each anywhere within the extent.
    adrift = breaks.cumsum()[:, None] * cloud.extent**2 / 6
    # A scan that could be placed in several ways errs least at their mean.
    path = state.path + state.pull * ~state.lost[:, None]
    return StaticFit(
        path=path - path[0],
        sd=np.sqrt(from_first + unsure + adrift),
        precision=np.sqrt(own + unsure),
        breaks=breaks,
        lost=state.lost,
        spread=state.spread,
        jumps=state.jumps,
        matched=state.tally.matched,
        noise=np.sqrt(state.noise),
        priors=state.priors,
        emitters=emitters + path[0],
        emitter_counts=emitter_counts,
        lifetime=state.emitters.lifetime,
        log_likelihood=state.tally.log_likelihood,
        complexity=sum(map(Series.complexity, state.series, state.priors)),
        start=start,
    )
