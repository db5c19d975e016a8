"""Poses that are near enough for the filter to start from, found from the linked tracklets."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from scpf_torch.apps.cameras.links import (
    Candidates,
    Links,
    Pair,
    candidates,
    crossing_at,
    linked,
    misfit,
    support,
)
from scpf_torch.apps.cameras.pairs import Relative, relative_poses
from scpf_torch.apps.cameras.rig import Poses
from scpf_torch.apps.cameras.tracklets import NUMBER, POINT, UNIT, VELOCITY
from scpf_torch.core.sampling import Floats

_FEWEST_LINKS = 4  # of two cameras' tracklets: fewer paths seldom fix a relative pose
_FITTED = 3000  # pairs of sightings, over all the pairs of cameras
_ROUGH, _NARROWING = 0.15, 2.5  # radians that given poses may be off; each round divides that
_FINE_ROUNDS, _EVALUATIONS = 2, 10  # rounds at the noise itself; the steps of a round's fit
_WAYS, _RIVALS = 2, 4  # placed cameras to which a new one may be joined; partial rigs that are kept
_NORMAL_MEDIAN = 0.6745  # that of the size of a standard normal variable
_CLEARLY_BETTER = 1.1  # a start from nothing replaces the given poses if it links this much more


class Start(NamedTuple):
    """Poses, the links that agree with them, and the noise of those, in the sightings' unit."""

    poses: Poses
    links: dict[Pair, Links]
    noise: float

    def connects(self) -> bool:
        """Whether enough links join every camera to every other, directly or not."""
        joined, pairs = {0}, [k for k, x in self.links.items() if len(x.support) >= _FEWEST_LINKS]
        for _ in self.poses.lags:
            joined.update(*[x for x in pairs if joined & set(x)])
        return len(joined) == len(self.poses.lags)


def find_start(windows: list[list[Floats]], given: Poses, free: bool) -> Start | None:
    """The best poses: the `given` ones, improved if they are `free`, or ones found without them.

    The lags are estimated in either case. None if too few tracklets could be linked.
    """
    if not (jitter := _jitter(windows)):
        return None
    found = []
    if given.known.all():
        usual = np.nanmedian(np.concatenate([x[..., UNIT].ravel() for w in windows for x in w]))
        found.append(_settled(windows, given, jitter, _ROUGH / usual if free else 0.0, free))
    if free:
        grown = _from_nothing(candidates(windows, jitter), len(given.lags), jitter)
        found.append(grown and _settled(windows, grown, jitter, 0.0, free))
    starts = [x for x in found if x is not None and (x.connects() or not free)]
    if len(starts) < 2:
        return next(iter(starts), None)
    noise = min(x.noise for x in starts)
    old, new = (
        sum(x.support.sum() for x in linked(windows, y.poses, noise).values()) for y in starts
    )
    return starts[int(new > _CLEARLY_BETTER * old)]


def _settled(
    windows: list[list[Floats]], poses: Poses, jitter: float, error: float, free: bool
) -> Start | None:
    """Link and adjust in turn, from poses under which rays miss by about this `error`."""
    coarse = int(np.log(max(error / jitter, 1)) / np.log(_NARROWING))
    noise = jitter * _NARROWING ** max(coarse, 1)
    for number in range(coarse + _FINE_ROUNDS):
        if not (links := linked(windows, poses, noise)):
            return None
        poses = _adjusted(poses, links, free)
        seen = _noise(_misses(poses, _sample(links)))
        noise = noise / _NARROWING if number + 1 < coarse else seen
    return Start(poses, links, noise)


def _jitter(windows: list[list[Floats]]) -> float:
    """A rough noise, from the tracklets' second differences. Accelerations make it too large."""
    tracks = [x for window in windows for x in window]
    bends = [(np.diff(x[..., POINT], 2, 1) / x[:, 2:, UNIT, None]).ravel() for x in tracks]
    sizes = abs(np.concatenate([np.zeros(0), *bends]))
    sizes = sizes[sizes > 0]
    return float(np.median(sizes) / _NORMAL_MEDIAN / np.sqrt(6)) if len(sizes) else 0.0


def _noise(misses: Floats) -> float:
    """The root mean square of all but the outliers."""
    kept = misses[abs(misses) <= 4 * np.median(abs(misses)) / _NORMAL_MEDIAN]
    return float(np.sqrt(np.mean(kept**2)))


def _sample(links: dict[Pair, Links]) -> dict[Pair, tuple[Floats, Floats]]:
    return {pair: own.flat(_FITTED // len(links) + 1) for pair, own in links.items()}


def _misses(poses: Poses, sample: dict[Pair, tuple[Floats, Floats]]) -> Floats:
    return np.concatenate([crossing_at(poses, pair, *x).miss for pair, x in sample.items()])


def _adjusted(poses: Poses, links: dict[Pair, Links], free: bool) -> Poses:
    """The lags, and if they are `free` the poses, that make the linked rays meet best."""
    sample, others = _sample(links), len(poses.lags) - 1
    extent = np.ptp(poses.positions, axis=0).max()
    speeds = np.concatenate([np.linalg.norm(x[:, VELOCITY], axis=1) for x, _ in sample.values()])
    per_radian = 1 / max(float(speeds.mean()), 1e-12)  # so that every unknown is an angle

    def moved(x: Floats) -> Poses:
        steps = np.pad(x.reshape(others, -1), ((1, 0), (0, 6 * (not free))))
        return Poses(
            Rotation.from_rotvec(steps[:, 1:4]).as_matrix() @ poses.rotations,
            poses.positions + extent * steps[:, 4:],
            poses.lags + per_radian * steps[:, 0],
        )

    def residuals(x: Floats, scale: float) -> Floats:
        # The weak pull towards the start settles what the rays leave open, such as the scale.
        return np.r_[_misses(moved(x), sample) / scale, 3 * x]

    x = np.zeros(others * (7 if free else 1))
    scale = max(2 * float(np.median(abs(_misses(poses, sample)))), 1e-12)
    return moved(least_squares(residuals, x, loss="cauchy", max_nfev=_EVALUATIONS, args=(scale,)).x)


def _from_nothing(pools: dict[Pair, Candidates], cameras: int, noise: float) -> Poses | None:
    """The best of some rigs that grow camera by camera from the pair that moves most alike."""
    pairs = sorted(pools, key=lambda pair: -pools[pair].likeness.sum())
    solved = cache(lambda pair: relative_poses(pools[pair], noise))

    def worth(rig: _Grown) -> float:
        poses = rig.poses
        own = [(pair, x[:2]) for pair, x in pools.items() if poses.known[list(pair)].all()]
        costs = (misfit(*x, crossing_at(poses, pair, *x), 2 * noise) for pair, x in own)
        return sum(support(x).mean(2).max(1).clip(0).sum() for x in costs)

    if not pairs:
        return None
    places = np.where(np.arange(cameras)[:, None] == pairs[0][0], np.zeros(3), np.nan)
    rigs = [_Grown(Poses(np.tile(np.eye(3), (cameras, 1, 1)), places, np.zeros(cameras)), ())]
    while edge := [pair for pair in pairs if rigs[0].poses.known[list(pair)].sum() == 1]:
        new = next(k for k in edge[0] if not rigs[0].poses.known[k])
        ways = [pair for pair in edge if new in pair][:_WAYS]
        grown = (_joined(rig, pair, x) for rig in rigs for pair in ways for x in solved(pair))
        rigs = sorted(grown, key=worth, reverse=True)[:_RIVALS]
    return rigs[0].poses if rigs[0].poses.known.all() else None


class _Grown(NamedTuple):
    """The poses of some cameras, and the pairs by which they were joined."""

    poses: Poses
    joints: tuple[tuple[Pair, Relative], ...]


def _joined(rig: _Grown, pair: Pair, relative: Relative) -> _Grown:
    """The rig with the other camera of a pair, as far off as makes the objects' depths agree."""
    rotation, baseline, side = *relative[:2], int(rig.poses.known[pair[1]])
    if side:
        rotation, baseline = rotation.T, -rotation @ baseline
    old, new, poses = pair[side], pair[1 - side], Poses(*(x.copy() for x in rig.poses))
    poses.rotations[new] = rotation @ poses.rotations[old]
    poses.positions[new] = poses.positions[old] + (way := baseline @ poses.rotations[old])

    def log_depths(own: Pair, joint: Relative) -> tuple[Floats, Floats]:
        depths = crossing_at(poses, own, joint.one, joint.other).depths[own.index(old)]
        return joint[2 + own.index(old)][:, NUMBER], np.log(abs(depths).clip(1e-300))

    if earlier := [log_depths(*joint) for joint in rig.joints if old in joint[0]]:
        (numbers, known), (mine, found) = np.concatenate(earlier, 1), log_depths(pair, relative)
        _, a, b = np.intersect1d(numbers, mine, return_indices=True)
        apart = np.median(known[a] - found[b]) if len(a) else np.median(known) - np.median(found)
        poses.positions[new] = poses.positions[old] + np.exp(apart) * way
    return _Grown(poses, (*rig.joints, (pair, relative)))
