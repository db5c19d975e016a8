"""Which tracklets of two cameras show one object, and what two sightings say of a pair of poses."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np

from scpf_torch.apps.cameras.rig import Poses
from scpf_torch.apps.cameras.tracklets import POINT, SHORTEST, SIZE, UNIT, VELOCITY
from scpf_torch.core.sampling import Floats

Pair: TypeAlias = tuple[int, int]
_SIZE_NOISE = 6.0  # the log of a box's height varies about this many times as much as its centre
_WORST = 10.0  # times the noise: a larger residual costs no more, since it is a wrong link
_LINK_GATE = 2.5  # times the noise: the typical residual of two tracklets that poses may link
_CANDIDATES, _PARTNERS, _FRAMES = (
    40,
    10,
    8,
)  # G, M and F of `Candidates`, which bound a search's cost


class Links(NamedTuple):
    """G pairs of tracklets (G, frames, 8), NaN where either is unseen, and each `support` (G,)."""

    one: Floats
    other: Floats
    support: Floats

    def flat(self, most: int | None = None) -> tuple[Floats, Floats]:
        """(N, 8) and (N, 8): all the pairs of sightings, or an even sample of at most so many."""
        there = np.isfinite(self.one[..., UNIT])
        stride = max(-(-there.sum() // (most or there.size + 1)), 1)
        return self.one[there][::stride], self.other[there][::stride]


class Candidates(NamedTuple):
    """G tracklets of one camera, each with M of another, in F frames that the two share.

    Attributes:
        one, other: (G, M, F, 8) the sightings, with the likeliest partner first.
        likeness: (G,) that of the first partner.
    """

    one: Floats
    other: Floats
    likeness: Floats


class Crossing(NamedTuple):
    """How pairs of rays (...) meet.

    Attributes:
        miss: By how much they miss each other, in units of noise: the Sampson distance.
        depths: Those, in either camera, of the point where they come closest.
        sine: That of the angle between them.
    """

    miss: Floats
    depths: tuple[Floats, Floats]
    sine: Floats


def rays(seen: Floats, rotation: Floats, lag: float = 0.0) -> Floats:
    """(..., 3) the step in the world, for a unit of depth, along the rays of sightings (..., 8)."""
    points = seen[..., POINT] - lag * seen[..., VELOCITY]
    return points @ rotation[..., :2, :] + rotation[..., 2:, :]


def dot(one: Floats, other: Floats) -> Floats:
    """The products (...) of vectors (..., 3)."""
    return np.einsum("...i,...i->...", one, other)


def crossing(one: Floats, other: Floats, a: Floats, b: Floats, baseline: Floats) -> Crossing:
    """Where the rays a and b (..., 3) of two sightings meet, from cameras this far apart."""
    aa, bb, ab, at, bt = dot(a, a), dot(b, b), dot(a, b), dot(a, baseline), dot(b, baseline)
    square, area = dot(baseline, baseline), (aa * bb - ab**2).clip(1e-18)
    spread = one[..., UNIT] ** 2 * (square * bb - bt**2) + other[..., UNIT] ** 2 * (
        square * aa - at**2
    )
    miss = dot(np.cross(a, b), baseline) / np.sqrt(spread.clip(1e-300))
    depths = (at * bb - bt * ab) / area, (at * ab - bt * aa) / area
    return Crossing(miss, depths, np.sqrt(area / (aa * bb)))


def crossing_at(poses: Poses, pair: Pair, one: Floats, other: Floats) -> Crossing:
    """`crossing` for sightings (..., 8) by a pair of the cameras."""
    a, b = (
        rays(x, poses.rotations[k], poses.lags[k]) for k, x in zip(pair, (one, other), strict=True)
    )
    return crossing(one, other, a, b, poses.positions[pair[1]] - poses.positions[pair[0]])


def misfit(one: Floats, other: Floats, met: Crossing, noise: float) -> Floats:
    """(...) a robust cost of pairs of sightings: 0 for a perfect one, and at most 1.

    The rays must meet, in front of both cameras, and at depths where two boxes agree in size.
    """
    near, far = met.depths
    squares = met.miss**2
    if np.nansum(abs(one[..., SIZE])):
        ratio = np.log(abs(near / far).clip(1e-300)) + (one[..., SIZE] - other[..., SIZE])[..., 1]
        squares = squares + (ratio / _SIZE_NOISE) ** 2
    cost = np.log1p((squares / noise**2).clip(max=_WORST**2)) / np.log1p(_WORST**2)
    return np.where((near <= 0) | (far <= 0), 1.0, cost)


def support(costs: Floats) -> Floats:
    """By how much `misfit` is better than the worst that a right link typically has."""
    return np.log1p(_LINK_GATE**2) / np.log1p(_WORST**2) - costs


def candidates(windows: list[list[Floats]], noise: float) -> dict[Pair, Candidates]:
    """For each pair of cameras, some tracklets with those that move most like them.

    This needs no poses. Two views of one path are nearly linear functions of each other, so the
    likeness is the mutual information of their positions, and of their steps, taken as Gaussian.
    """
    found: dict[Pair, list[Candidates]] = {}
    for pair, one, other, shared in _overlaps(windows):
        points = np.concatenate(np.broadcast_arrays(_in_units(one), _in_units(other)), -1) / noise
        scores = _shared_information(points) + _shared_information(np.diff(points, axis=-2))
        possible = shared.sum(-1) >= SHORTEST
        rows = np.flatnonzero(possible.any(1))[:, None]
        ranks = np.arange(_PARTNERS) % possible.sum(1)[rows]
        order = np.argsort(np.where(possible, -scores, np.inf), 1)[rows, ranks]
        seen = shared[rows, order].cumsum(-1)
        evenly = np.linspace(1, seen[..., -1], _FRAMES, axis=-1)
        frames = (seen[..., None, :] < evenly[..., None]).sum(-1)
        both = one[rows[..., None], 0, frames], other[0, order[..., None], frames]
        found.setdefault(pair, []).append(Candidates(*both, scores[rows, order][:, 0]))
    joined = {pair: [*map(np.concatenate, zip(*x, strict=True))] for pair, x in found.items()}
    return {
        pair: Candidates(*(x[np.argsort(-own[2])[:_CANDIDATES]] for x in own))
        for pair, own in joined.items()
    }


def linked(windows: list[list[Floats]], poses: Poses, noise: float) -> dict[Pair, Links]:
    """The tracklets whose rays keep meeting under these poses, and that are each other's best."""
    found: dict[Pair, list[Links]] = {}
    for pair, one, other, shared in _overlaps(windows):
        costs = misfit(one, other, crossing_at(poses, pair, one, other), noise)
        scores = np.nansum(support(costs), -1) * (shared.sum(-1) >= SHORTEST)
        best = (scores == scores.max(0)) & (scores == scores.max(1)[:, None]) & (scores > 0)
        if best.any():
            (rows, columns), gaps = np.nonzero(best), np.where(shared[best], 0, np.nan)[..., None]
            links = Links(one[rows, 0] + gaps, other[0, columns] + gaps, scores[best])
            found.setdefault(pair, []).append(links)
    return {pair: Links(*map(np.concatenate, zip(*x, strict=True))) for pair, x in found.items()}


def _overlaps(windows: list[list[Floats]]) -> Iterator[tuple[Pair, Floats, Floats, np.ndarray]]:
    """Tracklets (n, 1, frames, 8) and (1, m, frames, 8), and where both are seen (n, m, frames)."""
    for window in windows:
        for pair in combinations(range(len(window)), 2):
            one, other = window[pair[0]][:, None], window[pair[1]][None]
            shared = np.isfinite(one[..., UNIT] + other[..., UNIT])
            if (shared.sum(-1) >= SHORTEST).any():
                yield pair, one, other, shared


def _in_units(tracks: Floats) -> Floats:
    return tracks[..., POINT] / np.nanmean(tracks[..., UNIT], -1)[..., None, None]


def _shared_information(points: Floats) -> Floats:
    """(...) between the first two columns and the last two of points (..., frames, 4)."""
    there = np.isfinite(points).all(-1, keepdims=True)
    count, points = there.sum(-2, keepdims=True).clip(1), np.where(there, points, 0)
    points = there * (points - points.sum(-2, keepdims=True) / count)
    spread = points.mT @ points / count + 0.1 * np.eye(4)  # nothing far below the noise counts
    volumes = [np.linalg.slogdet(x)[1] for x in (spread[..., :2, :2], spread[..., 2:, 2:], spread)]
    return (count[..., 0, 0] - 5).clip(0) * (volumes[0] + volumes[1] - volumes[2]) / 2
