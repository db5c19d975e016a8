"""A first drift path from the detections alone, and how many scans must be pooled to get it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from scpf_torch.apps.drift.cloud import Cloud
from scpf_torch.apps.drift.kalman import Flags
from scpf_torch.apps.drift.matching import LOCKED, Match, Matcher, Query, Reference
from scpf_torch.apps.drift.pairs import around_peak, displacements, peak_spread, sample
from scpf_torch.kernels.compiled.jit import Floats, Integers

# Where the drift is slow enough, scans are pooled until about this many pools are left.
POOLS = 400
PROBES = 16
# The log likelihood ratio that the match of a typical pool should reach.
FIRM = 20.0
# Pools are compared across this many scans at least, so that one long blink is no evidence.
BLINK = 32
SCAN_POINTS = 600
MOST_POINTS = 8000


@dataclass(frozen=True)
class Grip:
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
    evidence: float = FIRM
    step: float = 0.0
    velocity: Floats | float = 0.0


@dataclass(frozen=True)
class Lock:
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


def grip_of_scans(cloud: Cloud) -> Grip | None:
    """How each scan matches the next, if most do."""
    rng = np.random.default_rng(0)
    probes = _probes(cloud, 1, 1, 2 * PROBES)
    residuals = []
    for before, after in probes:
        tree = KDTree(before)
        for most in (64, 512):
            points = sample(after, most, rng)
            differences = displacements(points, tree, 3000 // len(points))
            offsets = around_peak(differences, float(np.linalg.norm(cloud.floor)))
            if offsets is not None:
                residuals.append(offsets)
            if offsets is not None or len(after) <= most:
                break
    if len(residuals) <= 0.4 * len(probes):
        return None
    # Each probe's peak has a member at least. A finer one is a single probe's chance cluster.
    spread = peak_spread(np.concatenate(residuals), cloud.floor, max(len(residuals), 4))
    # A peak as wide as the gaps between detections is only the outline of the scene.
    if spread is None or cloud.crowding(spread) > 1:
        return None
    matches = _search(cloud, probes, spread)
    steps = [np.linalg.norm(match.shift) for match in matches if match.evidence > LOCKED]
    if len(steps) <= 0.4 * len(probes):
        return None
    return Grip(1, spread, SCAN_POINTS, step=float(np.median(steps)))


def _search(cloud: Cloud, probes: list[tuple[Floats, Floats]], spread: Floats) -> list[Match]:
    rng = np.random.default_rng(0)
    return [
        Reference(before / spread, cloud.extent / spread).search(
            Query(sample(after, SCAN_POINTS, rng) / spread), np.zeros(cloud.dims), 32
        )
        for before, after in probes
    ]


def persists(cloud: Cloud, grip: Grip) -> bool:
    """Whether scans a quarter of the recording apart match nearly as well as successive ones."""
    near, far = (
        np.median([match.evidence for match in _search(cloud, probes, 2 * grip.spread)] or [0.0])
        for probes in (_probes(cloud, 1, lag, PROBES) for lag in (1, len(cloud) // 4))
    )
    return bool(far > max(0.4 * near, LOCKED))


def _grip_at(cloud: Cloud, pool: int, lag: int, part: float = 0.75) -> Grip | None:
    """How pools of this size match across a lag, if they share anything."""
    rng = np.random.default_rng(0)
    scarce = int(2000 * len(cloud) / (pool * len(cloud.points)))
    probes = [
        (sample(before, MOST_POINTS, rng), sample(after, MOST_POINTS, rng))
        for before, after in _probes(cloud, pool, lag, min(max(scarce, PROBES), 16 * PROBES))
    ]
    spread = spread_between(probes, cloud.floor)
    if spread is None or cloud.is_outline(spread):
        return None
    probes = probes[:: max(len(probes) // PROBES, 1)]
    # One bright object can show a finer peak than the rest, so wider kernels are tried too.
    typical = _evidence(probes, spread, cloud.extent, part)
    while (wider := _evidence(probes, 2 * spread, cloud.extent, part)) > 1.1 * typical + 1:
        typical, spread = wider, 2 * spread
    size = np.median([len(after) for _, after in probes])
    enough = size * np.sqrt(min(4 * FIRM / max(typical, 1.0), 4))
    return Grip(pool, spread, int(np.clip(enough, 300, MOST_POINTS)), typical)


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
    rng, neighbours = np.random.default_rng(0), 8
    spread = None
    # Nearest neighbours in a crowded site lie closer than its pairs do, so thin the earlier set
    # until most lists of neighbours reach beyond the peak.
    largest = max((len(before) for before, _ in probes), default=0)
    for most in (size for size in (8**5, 8**4, 8**3, 8**2, 8) if size <= 8 * largest):
        trees = [KDTree(sample(before, most, rng)) for before, _ in probes]
        parts = [
            displacements(sample(after, 2000, rng), tree, neighbours)
            for (_, after), tree in zip(probes, trees, strict=True)
        ]
        found = peak_spread(np.concatenate(parts), floor)
        if found is None:
            return spread
        spread = found
        last = np.concatenate([part[neighbours - 1 :: neighbours] for part in parts])
        if (np.linalg.norm(last / spread, axis=1) < 4).sum() <= 0.1 * len(last):
            break
    return spread


def grip_of_pools(cloud: Cloud) -> Grip | None:
    """The pool size at which static objects match firmly and the drift does not yet blur them."""
    found = _best_grip(cloud, 0.75)
    if (found is None or found.evidence < FIRM) and (velocity := _velocity(cloud)).any():
        other = _best_grip(cloud.without(cloud.steady(velocity)), 0.75)
        if other and (found is None or other.evidence > 1.2 * found.evidence):
            return replace(other, velocity=velocity)
    # Where the sample bleaches or is lost early, only a small part of the pools can match.
    if found is None and (found := _best_grip(cloud, 0.2)) and found.evidence < FIRM:
        found = None
    # A lone object gives little evidence at any size, but is plain from one scan to the next.
    return found or _grip_at(cloud, 1, 1)


def _velocity(cloud: Cloud) -> Floats:
    """(D,) the drift in a scan, if it is steady: then all pairs at one lag share a peak."""
    rng, velocity = np.random.default_rng(0), np.zeros(cloud.dims)
    for lag in (lag for lag in (BLINK, 4 * BLINK, 16 * BLINK) if 8 * lag < len(cloud)):
        # Single scans, and not successive ones: two blinks would make a peak of their own.
        count = int(min(max(6000 / cloud.counts.mean(), PROBES), len(cloud) / 4, 2000))
        parts = [
            displacements(sample(after, 250, rng) - lag * velocity, KDTree(before), 2)
            for before, after in _probes(cloud, 1, lag, count)
        ]
        differences = np.vstack([np.empty((0, cloud.dims)), *parts])
        offsets = around_peak(differences, float(np.linalg.norm(cloud.floor)))
        if offsets is None:
            continue
        change = np.median(differences - offsets, axis=0) / lag
        # A longer lag can only refine what a shorter one found.
        if not velocity.any() or np.linalg.norm(change) < np.linalg.norm(velocity) / 4:
            velocity += change
    return velocity


def _best_grip(cloud: Cloud, part: float) -> Grip | None:
    firm = weak = None
    pool, sharpest = 1, np.inf
    while pool <= max(len(cloud) // 6, 1):
        if firm is not None and len(cloud) / firm.pool <= POOLS * np.sqrt(2):
            break
        grip = _grip_at(cloud, pool, max(2 * pool, min(BLINK, len(cloud) // 50)), part)
        pool *= 2
        if grip is not None and grip.evidence >= FIRM:
            if np.prod(grip.spread) > 2**cloud.dims * sharpest:
                break
            firm, sharpest = grip, sharpest if firm else float(np.prod(grip.spread))
        elif grip is not None and (weak is None or grip.evidence > 1.2 * weak.evidence):
            weak = grip
    return firm or (weak if weak and weak.evidence > 2 * LOCKED else None)


def grip_at(cloud: Cloud, pool: int) -> Grip | None:
    """How pools of a given size match their neighbours."""
    return _grip_at(cloud, pool, pool)


def follow(cloud: Cloud, grip: Grip) -> Lock:
    """Match each pool of static objects to the previous one and a sample of all before it."""
    rng = np.random.default_rng(0)
    edges = np.append(np.arange(0, len(cloud), grip.pool), len(cloud))
    pools = [sample(cloud.between(t, t + grip.pool), grip.points, rng) for t in edges[:-1]]
    pools = [points / grip.spread for points in pools]
    extent, size = cloud.extent / grip.spread, 6 * max(max(map(len, pools)), 50)
    shifts, held = np.zeros((len(pools), cloud.dims)), np.zeros(len(pools), bool)
    history = previous = np.empty((0, cloud.dims))
    matcher, shift = Matcher(), np.zeros(cloud.dims)
    for index, points in enumerate(pools):
        if len(points) and len(previous):
            reference = Reference(np.vstack([history, previous]), extent)
            match = matcher(reference, points, shift)
            held[index] = match.evidence > LOCKED
            shift = match.shift if match.evidence > 0 else shift
        shifts[index] = shift
        if len(points):
            # Old detections fade slowly, so that errors do not add up from pool to pool.
            if held[index] or not len(history):
                history = np.vstack([sample(history, size, rng), sample(previous, size // 24, rng)])
            previous = points - shift
    _match_backward(pools, shifts, held, extent, size)
    return Lock(edges, shifts * grip.spread, held)


def _match_backward(
    pools: list[Floats], shifts: Floats, held: Flags, extent: Floats, size: int
) -> None:
    """Give each pool that matched nothing before it a second try, on the pools that held."""
    if not held.any():
        return
    known = np.vstack([pools[index] - shifts[index] for index in np.flatnonzero(held)])
    reference = Reference(sample(known, 4 * size, np.random.default_rng(0)), extent)
    matcher = Matcher()
    for index in np.flatnonzero(~held)[::-1]:
        if len(pools[index]):
            expected = shifts[min(index + 1, len(pools) - 1)]
            match = matcher(reference, pools[index], expected)
            if match.evidence > LOCKED:
                shifts[index], held[index] = match.shift, True
