"""Coarse registration: a first drift path, and how many scans must be pooled to get it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.smoothing.static_map.arrays import Flags, sample
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.matching import MATCHED, Match, Matcher, Query, Reference
from scpf_torch.smoothing.static_map.pairs import (
    BOX,
    CLUSTER,
    around_peak,
    displacements,
    peak_spread,
)

# Where the drift is slow enough, scans are pooled until about this many pools are left.
POOLS = 400
FEW_SCANS = 1000  # up to this many scans are cheap enough to register one by one
# A typical step from scan to scan, in the spread of a true pair, at which pooling would blur.
SHAKING = 2.0
PROBES = 16  # the pairs of pools that are tried: enough for a median and a quartile
# The log likelihood ratio that the match of a typical pool should reach.
STRONG = 20.0
# Pools are compared across this many scans at least, so that one long blink is no evidence.
BLINK = 32
# The detections that are matched: of a single scan, and the fewest and most of a pool. More would
# cost time, and add precision that the batch estimator supplies anyway.
SCAN_POINTS, FEWEST_POINTS, MOST_POINTS = 600, 300, 8000
_MOST_PROBES = 16 * PROBES  # where pools hold only a few detections each
SPREAD_POINTS = 2000  # their pairs fix a peak's width to a few percent
_PEAK_POINTS, _PEAK_PAIRS = (64, 512), 3000  # a cheap try and a thorough one, of this many pairs
SEARCH_NEIGHBOURS = 32  # so a step may be about three times the spacing of the detections

# Shares of the probes that must match. Under half, as a stage may shake or a sample blink; three
# quarters for a pool size to be relied on; and a fifth where the sample is soon gone.
_MANY, _MOST, _FEW = 0.4, 0.75, 0.2
# The factors by which evidence must grow to be more than noise: on the same probes, and on others.
_WIDER_GAIN, _CLEAR_GAIN = 1.1, 1.2
_RESERVE = 4  # keep this many times the evidence, or the points, that would just do

# A peak's width comes from each point's nearest neighbours, in a set that is thinned to these
# sizes until no more than this share of the lists of neighbours ends within the peak.
_NEIGHBOURS = 8
_THINNINGS, _CUT_SHORT = [_NEIGHBOURS**power for power in (5, 4, 3, 2, 1)], 0.1

# A steady drift is sought at lags that grow by this factor, up to this share of the recording.
_LAG_RATIO, _LONGEST_LAG = 4, 1 / 8
_VELOCITY_LAGS = [BLINK * _LAG_RATIO**power for power in range(3)]
_VELOCITY_POINTS, _VELOCITY_PROBES, _VELOCITY_SCAN_POINTS = 6000, 2000, 250  # bound its time
_VELOCITY_SPACING = 4  # scans between its probes, so that few of them see the same blink

_FAR_APART = 4  # scans one such part of the recording apart outlast any blink or passing track
_FEWEST_POOLS = 6  # probes lie two pools apart, and there must be several
_SHORT_LAGS = 50  # in a short recording a lag of `BLINK` would hold too much drift
# The reference holds as many points as this many pools, and renews one part in `_FADING` a pool.
_HISTORY, _FADING, _SMALLEST_POOL = 6, 24, 50


@dataclass(frozen=True)
class MatchScale:
    """How one part of a recording can be matched to another.

    Attributes:
        pool: The number of scans that are taken together.
        spread: (D,) of the displacement between two detections of one thing.
        points: How many detections of a pool are enough.
        evidence: The log likelihood ratio of a typical match.
        step: The typical shift from one scan to the next, in units of `spread`.
        velocity: (D,) a steady drift in each scan, which must be removed before pooling.
    """

    pool: int
    spread: Floats
    points: int
    evidence: float = STRONG
    step: float = 0.0
    velocity: Floats | float = 0.0


@dataclass(frozen=True)
class PoolShifts:
    """The drift of P pools of scans.

    Attributes:
        edges: (P + 1,) pool p holds the scans from `edges[p]` up to `edges[p + 1]`.
        shifts: (P, D).
        held: (P,) False where a pool matched nothing, so that its shift is a guess.
    """

    edges: Integers
    shifts: Floats
    held: Flags


def _probes(cloud: Cloud, pool: int, lag: int, count: int) -> list[tuple[Floats, Floats]]:
    """Pairs of pools from all over the recording, `lag` scans apart or past any missing there."""
    filled = np.flatnonzero(cloud.counts[: max(len(cloud) - lag - pool + 1, 0)])
    firsts = filled[np.unique(np.linspace(0, len(filled) - 1, count).astype(int))[: len(filled)]]
    seconds = np.searchsorted(cloud.looks, cloud.looks[firsts + lag - 1] + 1)
    pairs = [
        (cloud.between(one, one + pool), cloud.between(other, other + pool))
        for one, other in zip(firsts, seconds, strict=True)
    ]
    return [(before, after) for before, after in pairs if len(after)]


def scale_of_scans(cloud: Cloud, lag: int = 1) -> MatchScale | None:
    """How each scan matches the one that is `lag` scans later, if most do."""
    rng = np.random.default_rng(0)
    probes = _probes(cloud, 1, lag, 2 * PROBES)
    residuals = []
    for before, after in probes:
        tree = KDTree(before)
        for most in _PEAK_POINTS:
            points = sample(after, most, rng)
            differences = displacements(points, tree, _PEAK_PAIRS // len(points))
            offsets = around_peak(differences, float(np.linalg.norm(cloud.floor)))
            if offsets is not None:
                residuals.append(offsets)
            if offsets is not None or len(after) <= most:
                break
    if len(residuals) <= _MANY * len(probes):
        return None
    # Each probe's peak has a member at least. A finer one is a single probe's chance cluster.
    spread = peak_spread(np.concatenate(residuals), cloud.floor, max(len(residuals), CLUSTER))
    # A peak as wide as the gaps between detections is only the outline of the scene.
    if spread is None or cloud.crowding(spread) > 1:
        return None
    matches = _search(cloud, probes, spread)
    steps = [np.linalg.norm(match.shift) for match in matches if match.evidence > MATCHED]
    if len(steps) <= _MANY * len(probes):
        return None
    return MatchScale(1, spread, SCAN_POINTS, step=float(np.median(steps)))


def _search(cloud: Cloud, probes: list[tuple[Floats, Floats]], spread: Floats) -> list[Match]:
    rng = np.random.default_rng(0)
    return [
        Reference(before / spread, cloud.extent / spread).search(
            Query(sample(after, SCAN_POINTS, rng) / spread),
            np.zeros(cloud.dims),
            SEARCH_NEIGHBOURS,
        )
        for before, after in probes
    ]


def persists(cloud: Cloud, scale: MatchScale) -> bool:
    """Whether scans a quarter of the recording apart match nearly as well as successive ones."""
    near, far = (
        np.median([match.evidence for match in _search(cloud, probes, 2 * scale.spread)] or [0.0])
        for probes in (_probes(cloud, 1, lag, PROBES) for lag in (1, len(cloud) // _FAR_APART))
    )
    return bool(far > max(_MANY * near, MATCHED))


def _scale_at(cloud: Cloud, pool: int, lag: int, part: float = _MOST) -> MatchScale | None:
    """How pools of this size match across a lag, if they share anything."""
    rng = np.random.default_rng(0)
    scarce = int(SPREAD_POINTS * len(cloud) / (pool * len(cloud.points)))
    probes = [
        (sample(before, MOST_POINTS, rng), sample(after, MOST_POINTS, rng))
        for before, after in _probes(cloud, pool, lag, min(max(scarce, PROBES), _MOST_PROBES))
    ]
    spread = spread_between(probes, cloud.floor)
    if spread is None or cloud.is_outline(spread):
        return None
    probes = probes[:: max(len(probes) // PROBES, 1)]
    # One bright object can show a finer peak than the rest, so wider kernels are tried too.
    typical = _evidence(probes, spread, cloud.extent, part)
    while (wider := _evidence(probes, 2 * spread, cloud.extent, part)) > _WIDER_GAIN * typical + 1:
        typical, spread = wider, 2 * spread
    size = np.median([len(after) for _, after in probes])
    enough = size * np.sqrt(_RESERVE * min(STRONG / max(typical, 1.0), 1))
    return MatchScale(pool, spread, int(np.clip(enough, FEWEST_POINTS, MOST_POINTS)), typical)


def _evidence(
    probes: list[tuple[Floats, Floats]], spread: Floats, extent: Floats, part: float
) -> float:
    """The log likelihood ratio that this part of the pairs of pools reach."""
    matches = [
        Reference(before / spread, extent / spread).polish(
            Query(after / spread), np.zeros(len(spread))
        )
        for before, after in probes
    ]
    return float(np.quantile([match.evidence for match in matches], 1 - part))


def spread_between(probes: list[tuple[Floats, Floats]], floor: Floats) -> Floats | None:
    """(D,) the spread of the displacements between pairs of sets that show the same things."""
    rng, neighbours = np.random.default_rng(0), _NEIGHBOURS
    spread = None
    # Nearest neighbours in a crowded emitter lie closer than its pairs do, so thin the earlier set
    # until most lists of neighbours reach beyond the peak.
    largest = max((len(before) for before, _ in probes), default=0)
    for most in (size for size in _THINNINGS if size <= _NEIGHBOURS * largest):
        trees = [KDTree(sample(before, most, rng)) for before, _ in probes]
        parts = [
            displacements(sample(after, SPREAD_POINTS, rng), tree, neighbours)
            for (_, after), tree in zip(probes, trees, strict=True)
        ]
        found = peak_spread(np.concatenate(parts), floor)
        if found is None:
            return spread
        spread = found
        last = np.concatenate([part[neighbours - 1 :: neighbours] for part in parts])
        if (np.linalg.norm(last / spread, axis=1) < BOX).sum() <= _CUT_SHORT * len(last):
            break
    return spread


def scale_of_pools(cloud: Cloud) -> MatchScale | None:
    """The pool size at which static objects match strongly and the drift does not yet blur them."""
    found = _best_scale(cloud, _MOST)
    if (found is None or found.evidence < STRONG) and (velocity := _velocity(cloud)).any():
        other = _best_scale(cloud.without(cloud.steady(velocity)), _MOST)
        if other and (found is None or other.evidence > _CLEAR_GAIN * found.evidence):
            return replace(other, velocity=velocity)
    # Where the sample bleaches or is lost early, only a small part of the pools can match.
    if found is None and (found := _best_scale(cloud, _FEW)) and found.evidence < STRONG:
        found = None
    # A lone object gives little evidence at any size, but is plain from one scan to the next.
    return found or _scale_at(cloud, 1, 1)


def _velocity(cloud: Cloud) -> Floats:
    """(D,) the drift in a scan, if it is steady: then all pairs at one lag share a peak."""
    rng, velocity = np.random.default_rng(0), np.zeros(cloud.dims)
    for lag in (lag for lag in _VELOCITY_LAGS if lag < _LONGEST_LAG * len(cloud)):
        # Single scans, and not successive ones: two blinks would make a peak of their own.
        count = int(
            min(
                max(_VELOCITY_POINTS / cloud.counts.mean(), PROBES),
                len(cloud) / _VELOCITY_SPACING,
                _VELOCITY_PROBES,
            )
        )
        parts = [
            displacements(
                sample(after, _VELOCITY_SCAN_POINTS, rng) - lag * velocity, KDTree(before), 2
            )
            for before, after in _probes(cloud, 1, lag, count)
        ]
        differences = np.vstack([np.empty((0, cloud.dims)), *parts])
        offsets = around_peak(differences, float(np.linalg.norm(cloud.floor)))
        if offsets is None:
            continue
        change = np.median(differences - offsets, axis=0) / lag
        # A longer lag can only refine what a shorter one found.
        if not velocity.any() or np.linalg.norm(change) < np.linalg.norm(velocity) / _LAG_RATIO:
            velocity += change
    return velocity


def _best_scale(cloud: Cloud, part: float) -> MatchScale | None:
    strong = weak = None
    pool, sharpest = 1, np.inf
    while pool <= max(len(cloud) // _FEWEST_POOLS, 1):
        if strong is not None and len(cloud) / strong.pool <= POOLS * np.sqrt(2):
            break
        scale = _scale_at(cloud, pool, max(2 * pool, min(BLINK, len(cloud) // _SHORT_LAGS)), part)
        pool *= 2
        if scale is not None and scale.evidence >= STRONG:
            if np.prod(scale.spread) > 2**cloud.dims * sharpest:
                break
            strong, sharpest = scale, sharpest if strong else float(np.prod(scale.spread))
        elif scale is not None and (weak is None or scale.evidence > _CLEAR_GAIN * weak.evidence):
            weak = scale
    return strong or (weak if weak and weak.evidence > 2 * MATCHED else None)


def scale_at(cloud: Cloud, pool: int) -> MatchScale | None:
    """How pools of a given size match their neighbours."""
    return _scale_at(cloud, pool, pool)


def registrations(
    cloud: Cloud, single: MatchScale | None, pool: int | None = None
) -> Iterator[MatchScale]:
    """The coarse registrations that are worth their time: scan by scan, and pool by pool.

    `single` is from `scale_of_scans`, and `pool` is the number of scans to pool, if that is given.
    """
    if single and len(cloud) <= FEW_SCANS:
        yield single
        single = None
    pooled = (scale_at(cloud, pool) if pool else None) or scale_of_pools(cloud)
    if single and (
        pooled is None or (single.step > SHAKING and (pooled.spread > 2 * single.spread).all())
    ):
        yield single
    if pooled:
        yield pooled


def register_pools(cloud: Cloud, scale: MatchScale) -> PoolShifts:
    """Match each pool of static objects to the previous one and a sample of all before it."""
    rng = np.random.default_rng(0)
    edges = np.append(np.arange(0, len(cloud), scale.pool), len(cloud))
    pools = [sample(cloud.between(t, t + scale.pool), scale.points, rng) for t in edges[:-1]]
    pools = [points / scale.spread for points in pools]
    extent, size = cloud.extent / scale.spread, _HISTORY * max(max(map(len, pools)), _SMALLEST_POOL)
    shifts, held = np.zeros((len(pools), cloud.dims)), np.zeros(len(pools), bool)
    history = previous = np.empty((0, cloud.dims))
    matcher, shift = Matcher(), np.zeros(cloud.dims)
    for index, points in enumerate(pools):
        if len(points) and len(previous):
            reference = Reference(np.vstack([history, previous]), extent)
            match = matcher(reference, points, shift)
            held[index] = match.evidence > MATCHED
            shift = match.shift if match.evidence > 0 else shift
        shifts[index] = shift
        if len(points):
            # Old detections fade slowly, so that errors do not add up from pool to pool.
            if held[index] or not len(history):
                history = np.vstack(
                    [sample(history, size, rng), sample(previous, size // _FADING, rng)]
                )
            previous = points - shift
    _match_backward(pools, shifts, held, extent, size)
    return PoolShifts(edges, shifts * scale.spread, held)


def _match_backward(
    pools: list[Floats], shifts: Floats, held: Flags, extent: Floats, size: int
) -> None:
    """Give each pool that matched nothing before it a second try, on the pools that held."""
    if not held.any():
        return
    known = np.vstack([pools[index] - shifts[index] for index in np.flatnonzero(held)])
    reference = Reference(sample(known, _RESERVE * size, np.random.default_rng(0)), extent)
    matcher = Matcher()
    for index in np.flatnonzero(~held)[::-1]:
        if len(pools[index]):
            expected = shifts[min(index + 1, len(pools) - 1)]
            match = matcher(reference, pools[index], expected)
            if match.evidence > MATCHED:
                shifts[index], held[index] = match.shift, True
