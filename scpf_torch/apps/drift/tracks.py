"""A nearest-neighbour tracker that registers each scan first, to estimate settings from.

Tuning links a recording several times, before the settings that a filter needs are known. So it
uses this greedy association and not the filter's, which took 10 times as long on 600 colloids.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.smoothing.static_map import kalman
from scpf_torch.smoothing.static_map.arrays import sample
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.coarse import FEWEST_POINTS
from scpf_torch.smoothing.static_map.matching import MATCHED, Matcher, Reference

FADED = 0.003  # the probability of existence at which a track is closed
LEAST_HITS = 3  # two detections are often linked by chance, and three seldom
_UNLIKELY = 0.01  # tracks this far below the likeliest would only blur the registration
_NEAREST = 4  # the tracks that a detection may join
# The heavy tail of a step: its weight, and its width in standard deviations.
_WIDE_SHARE, _WIDE = 0.1, 2.5
_LEAST_BIRTH = 0.05  # a new track's existence, so that it outlives a miss even in heavy clutter
_LEAST_SIDE = 10  # of the view, in spreads, so that a lone object is not taken for a crowd
_TREND = 4  # scans, whose three steps have a median that one jump does not move
_ALL_MISSED = 0.02  # the probability that an object is missed throughout the margin at an end
_MARGIN_PARTS = 4  # a margin is at most one such part, which leaves half the scans to count in
PRIOR_COUNT = 0.5  # Jeffreys' prior for a rate adds this to a count, so that none is 0


@dataclass(frozen=True)
class ObjectMotion:
    """How objects move and are seen, as standard deviations.

    Attributes:
        kind: "static", "brownian" or "ncv".
        noise: (D,) of a detection, beyond its stated one.
        walk: Of the random step in one unit of time.
        acceleration: Of the acceleration.
        speed: Of a new object's velocity.
    """

    kind: str
    noise: Floats
    walk: float = 0.0
    acceleration: float = 0.0
    speed: float = 0.0

    def displacement_variance(self, time: float, tick: float) -> float:
        """The variance of a new object's displacement in this time, with scans `tick` apart."""
        coasted = (self.speed * time) ** 2 + self.acceleration**2 * tick * time**3 / 3
        return self.walk**2 * time + coasted


@dataclass(frozen=True)
class LinkedTracks:
    """The R detections of T scans, linked.

    Attributes:
        labels: (R,) the track of each detection.
        path: (T, D) the shift that all tracks share.
        weights: (T, D) its inverse variance, 0 where a scan matched nothing.
        spread: (D,) of the displacement between an object's detections in successive scans.
    """

    labels: Integers
    path: Floats
    weights: Floats
    spread: Floats


@dataclass(frozen=True)
class Rates:
    """The numbers of objects and of false detections, each in one scan."""

    objects: float
    detection: float
    survival: float
    birth: float
    clutter: float


class Assignment(NamedTuple):
    """Detections (L,), their tracks (L,), and the odds (L,) of each pair against chance."""

    point: Integers
    track: Integers
    odds: Floats


class _Live:
    """The open tracks.

    Attributes:
        state: (5, N, D) the position x and velocity v, and their covariances xx, xv and vv.
        labels: (N,).
        existence: (N,) the probability that each is an object that is still there.
    """

    def __init__(self, motion: ObjectMotion, rates: Rates, dims: int) -> None:
        self.motion, self.rates = motion, rates
        self.state = np.zeros((5, 0, dims))
        self.labels, self.existence = np.zeros(0, np.int64), np.zeros(0)

    def predict(self, dt: float) -> None:
        variances = self.motion.walk**2 * dt, self.motion.acceleration**2
        self.state = np.stack(kalman.predict(tuple(self.state), dt, *variances))
        self.existence *= self.rates.survival

    def likely(self) -> Floats:
        """(L, D) the positions of the tracks that are most likely to be seen."""
        return self.state[0, self.existence >= _UNLIKELY * self.existence.max()]

    def pair(self, points: Floats, noise: Floats, spread: Floats, volume: float) -> Assignment:
        """The detections and tracks that are each other's best, and better than chance."""
        x, xx, seen = self.state[0], self.state[2], self.existence * self.rates.detection
        _, near = KDTree(x / spread).query(points / spread, np.arange(1, min(_NEAREST, len(x)) + 1))
        variance = xx[near] + noise[:, None]
        square = ((points[:, None] - x[near]) ** 2 / variance).sum(-1)
        # A wide part lets in the fast objects that the motion's first guess has not yet seen.
        wide = np.exp(-square / (2 * _WIDE**2)) / _WIDE ** len(spread)
        shape = (1 - _WIDE_SHARE) * np.exp(-square / 2) + _WIDE_SHARE * wide
        density = shape / np.sqrt(2 * np.pi * variance).prod(-1)
        odds = (
            (seen / (1 - seen))[near] * density * volume / (self.rates.clutter + self.rates.birth)
        )
        best = odds.max(1)
        point = np.argsort(-best)[: (best > 1).sum()]
        track, first = np.unique(near[point, odds[point].argmax(1)], return_index=True)
        return Assignment(point[first], track, best[point[first]])

    def miss(self) -> None:
        detection = self.rates.detection
        self.existence *= (1 - detection) / (1 - self.existence * detection)

    def hit(self, pairs: Assignment, points: Floats, noise: Floats) -> None:
        seen = tuple(self.state[:, pairs.track])
        self.state[:, pairs.track] = kalman.update(seen, points, 1 / noise)[0]
        self.existence[pairs.track] = (pairs.odds + self.existence[pairs.track]) / (pairs.odds + 1)

    def renew(self, labels: Integers, points: Floats, noise: Floats, births: float) -> None:
        """Close the tracks that have faded, and open one on each of these points."""
        chance = max(births / (births + self.rates.clutter), _LEAST_BIRTH)
        kept, zero = self.existence > FADED, np.zeros_like(points)
        born = np.stack([points, zero, noise, zero, zero + self.motion.speed**2])
        self.state = np.concatenate([self.state[:, kept], born], 1)
        self.labels = np.append(self.labels[kept], labels)
        self.existence = np.append(self.existence[kept], np.full(len(labels), chance))


def link(cloud: Cloud, motion: ObjectMotion, rates: Rates, spread: Floats) -> LinkedTracks:
    """Link scan to scan, where a true pair in successive scans has the `spread` (D,)."""
    rng, live, matcher = np.random.default_rng(0), _Live(motion, rates, cloud.dims), Matcher()
    labels = np.arange(len(cloud.points))
    path, weights = np.zeros((2, len(cloud), cloud.dims))
    volume = float(np.prod(np.maximum(cloud.extent, _LEAST_SIDE * spread)))
    for t, dt in enumerate(np.diff(cloud.times, prepend=cloud.times[0])):
        rows = np.arange(cloud.starts[t], cloud.starts[t + 1])
        points, noise = cloud.points[rows], cloud.variances[rows] + motion.noise**2
        live.predict(dt)
        path[t], fresh = path[t - 1], np.ones(len(rows), bool)
        if len(rows) and len(live.labels):
            trend = np.median(np.diff(path[t - _TREND : t], axis=0), axis=0) if t >= _TREND else 0.0
            reference = Reference(live.likely() / spread, cloud.extent / spread)
            match = matcher(
                reference, sample(points, FEWEST_POINTS, rng) / spread, (path[t] + trend) / spread
            )
            path[t] = match.shift * spread if match.evidence > 0 else path[t]
            pairs = live.pair(points - path[t], noise, spread, volume)
            live.miss()
            if len(pairs.point):
                found, spreads = points[pairs.point], noise[pairs.point]
                weight = 1 / (live.state[2, pairs.track] + spreads)
                path[t] = np.average(found - live.state[0, pairs.track], 0, weight)
                weights[t] = weight.sum(0) * (match.evidence > MATCHED)
                live.hit(pairs, found - path[t], spreads)
                labels[rows[pairs.point]], fresh[pairs.point] = live.labels[pairs.track], False
        elif not weights.any() and len(rows):
            weights[t] = (1 / noise).sum(0)
        births = rates.birth + rates.objects * (1 - rates.detection) ** t
        live.renew(rows[fresh], points[fresh] - path[t], noise[fresh], births * rates.detection)
    return LinkedTracks(labels, path, weights, spread)


def unlinked(cloud: Cloud, tracks: LinkedTracks) -> Floats:
    """(F, D) the detections that belong to no real track, and so are false."""
    return cloud.points[np.bincount(tracks.labels)[tracks.labels] < LEAST_HITS]


def rates_of_tracks(cloud: Cloud, tracks: LinkedTracks) -> Rates:
    """Count the births, deaths and misses of the tracks; the rest is clutter."""
    scans, scan = int(cloud.looks[-1]), cloud.looks[cloud.scan_of_point] - 1
    _, first, hits = np.unique(tracks.labels, return_index=True, return_counts=True)
    _, last = np.unique(tracks.labels[::-1], return_index=True)
    real = hits >= min(LEAST_HITS, max(scans - 1, 2))
    first, last, hits = scan[first[real]], scan[::-1][last[real]], hits[real]
    # A track's first and last scans are hits by definition, so they say nothing of detection.
    detection = ((hits - 2).sum() + 1) / ((last - first - 1).sum() + 2)
    # A track that begins or ends this near an end of the recording may only have been missed.
    margin = min(int(np.log(_ALL_MISSED) / np.log1p(-detection)), scans // _MARGIN_PARTS)
    deaths, births = (last < scans - 1 - margin).sum(), (first > margin).sum()
    # Objects come and go in the missing scans too.
    taken = scans / len(cloud)
    return Rates(
        objects=max(float((first <= margin).sum()), 1.0),
        detection=float(detection),
        survival=float(1 - taken * (deaths + PRIOR_COUNT) / ((last - first + 1).sum() + 1)),
        birth=float((births + PRIOR_COUNT) / len(cloud)),
        clutter=float((len(scan) - hits.sum() + PRIOR_COUNT) / scans),
    )
