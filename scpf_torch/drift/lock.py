"""A first drift path from the detections alone, and how many scans must be pooled to get it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from scpf_torch.drift.cloud import Cloud
from scpf_torch.drift.kalman import Flags
from scpf_torch.drift.matching import LOCKED, Match, Matcher, Query, Reference
from scpf_torch.drift.pairs import around_peak, displacements, peak_spread, sample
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
    """

    pool: int
    spread: Floats
    points: int
    evidence: float = FIRM
    step: float = 0.0


@dataclass(frozen=True)
class Lock:
    """The drift of P pools of scans.

    Attributes:
        edges: (P + 1,) pool p holds the scans from `edges[p]` up to `edges[p + 1]`.
        shifts: (P, D).
        held: (P,) False where a pool matched nothing, so that its shift is a guess.
        broken: (P,) True where the pools from there on match none of those before.
    """

    edges: Integers
    shifts: Floats
    held: Flags
    broken: Flags


def _probes(cloud: Cloud, pool: int, lag: int, count: int) -> list[tuple[Floats, Floats]]:
    """Pairs of pools that lie `lag` scans apart, from all over the recording."""
    filled = np.flatnonzero(cloud.counts[: max(len(cloud) - lag - pool + 1, 0)])
    firsts = filled[np.unique(np.linspace(0, len(filled) - 1, count).astype(int))[: len(filled)]]
    pairs = [(cloud.between(t, t + pool), cloud.between(t + lag, t + lag + pool)) for t in firsts]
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
    spread = peak_spread(np.concatenate(residuals), cloud.floor)
    # A peak as wide as the gaps between detections is only the outline of the scene.
    if spread is None or _crowding(cloud, spread) > 1:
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


def _crowding(cloud: Cloud, spread: Floats) -> float:
    """How many of a scan's detections chance puts within a pair's spread of a point."""
    share = np.minimum(np.sqrt(2 * np.pi) * spread / cloud.extent, 1).prod()
    return float(share * cloud.counts[cloud.counts > 0].mean())


def persists(cloud: Cloud, grip: Grip) -> bool:
    """Whether scans a quarter of the recording apart match nearly as well as successive ones."""
    near, far = (
        np.median([match.evidence for match in _search(cloud, probes, 2 * grip.spread)] or [0.0])
        for probes in (_probes(cloud, 1, lag, PROBES) for lag in (1, len(cloud) // 4))
    )
    return bool(far > max(0.4 * near, LOCKED))


def _grip_at(cloud: Cloud, pool: int, lag: int) -> Grip | None:
    """How pools of this size match across a lag, if they share anything."""
    rng = np.random.default_rng(0)
    scarce = int(2000 * len(cloud) / (pool * len(cloud.points)))
    probes = [
        (sample(before, MOST_POINTS, rng), sample(after, MOST_POINTS, rng))
        for before, after in _probes(cloud, pool, lag, min(max(scarce, PROBES), 16 * PROBES))
    ]
    spread = spread_between(probes, cloud.floor)
    if spread is None or (_crowding(cloud, spread) > 1.5 and (spread > cloud.extent / 8).all()):
        return None
    probes = probes[:: max(len(probes) // PROBES, 1)]
    # One bright object can show a finer peak than the rest, so wider kernels are tried too.
    typical = _evidence(probes, spread, cloud.extent)
    while (wider := _evidence(probes, 2 * spread, cloud.extent)) > 1.1 * typical + 1:
        typical, spread = wider, 2 * spread
    size = np.median([len(after) for _, after in probes])
    enough = size * np.sqrt(min(4 * FIRM / max(typical, 1.0), 4))
    return Grip(pool, spread, int(np.clip(enough, 300, MOST_POINTS)), typical)


def _evidence(probes: list[tuple[Floats, Floats]], spread: Floats, extent: Floats) -> float:
    """The log likelihood ratio that three quarters of the pairs of pools reach."""
    matches = [
        Reference(before / spread, extent / spread).polish(
            Query(after / spread), np.zeros(len(spread))
        )
        for before, after in probes
    ]
    return float(np.quantile([match.evidence for match in matches], 0.25))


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
    firm = weak = None
    pool, sharpest = 1, np.inf
    while pool <= max(len(cloud) // 6, 1):
        if firm is not None and len(cloud) / firm.pool <= POOLS * np.sqrt(2):
            break
        grip = _grip_at(cloud, pool, max(2 * pool, min(BLINK, len(cloud) // 50)))
        pool *= 2
        if grip is not None and grip.evidence >= FIRM:
            if np.prod(grip.spread) > 2**cloud.dims * sharpest:
                break
            firm, sharpest = grip, sharpest if firm else float(np.prod(grip.spread))
        elif grip is not None and (weak is None or grip.evidence > 1.2 * weak.evidence):
            weak = grip
    if firm is not None or (weak is not None and weak.evidence > 2 * LOCKED):
        return firm or weak
    # A lone object gives little evidence at any size, but is plain from one scan to the next.
    return _grip_at(cloud, 1, 1)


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
            history = np.vstack([sample(history, size, rng), sample(previous, size // 24, rng)])
            previous = points - shift
    broken = _breaks(pools, shifts, held, extent, size)
    _match_backward(pools, shifts, held, extent, size)
    return Lock(edges, shifts * grip.spread, held, broken)


def _breaks(pools: list[Floats], shifts: Floats, held: Flags, extent: Floats, size: int) -> Flags:
    """(P,) the pools that matched nothing, after which lock was found on other objects."""
    rng, broken, firm = np.random.default_rng(0), np.zeros_like(held), np.flatnonzero(held)
    for at in np.flatnonzero(np.diff(firm) > 1):
        before, after = (
            sample(np.vstack([pools[index] - shifts[index] for index in part]), size, rng)
            for part in (firm[max(at - 15, 0) : at + 1], firm[at + 1 : at + 17])
        )
        lost = [index for index in range(firm[at] + 1, firm[at + 1]) if len(pools[index])]
        match = Reference(before, extent).polish(Query(after), np.zeros(len(extent)))
        broken[lost[:1]] = match.evidence <= LOCKED
    return broken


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
