"""A view's rotation and scale: a first estimate, and a check for those that were not asked for.

The plane is taken as the complex numbers, where a turn and a growth are one factor.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from scpf_torch.apps.drift.initial import LONG_SEGMENT
from scpf_torch.checks.table import Check
from scpf_torch.errors import InputError
from scpf_torch.inference.tables import name_scans
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.smoothing.static_map.arrays import sample
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.coarse import (
    FEWEST_POINTS,
    MOST_POINTS,
    SHAKING,
    scale_of_pools,
    scale_of_scans,
)
from scpf_torch.smoothing.static_map.matching import MATCHED, Matcher, Reference
from scpf_torch.smoothing.static_map.pairs import BOX, CLUSTER
from scpf_torch.smoothing.static_map.validation import Gain

Complexes = NDArray[np.complex128]
_WIDTHS = 3.0, 3.0, 2.0, 1.5  # of the weights on pairs, in spreads: wide at first, for the rim
_UNDERFLOW = 30  # standard deviations at which a weight is still above 0
_LEAST_LEVER = 10  # in spreads, which fixes an angle to 0.1 radians
_PARTNERED = 1 / 4  # the check's width is set by this nearest share, as most may have no partner
_INSTANT = 0.01  # of the usual interval: what scans of one time are taken to be apart
# The check tries this many pairs of pools at lags that grow by this factor. It fails where a turn
# brings held-out detections this many times nearer, by so many standard errors as to be no chance.
_PROBES, _LAG_RATIO, _NEARER, _SIGNIFICANT = 8, 4, 1.05, 4.0


def _plane(points: Floats) -> Complexes:
    return points[:, 0] + 1j * points[:, 1]


def _pairs(points: Complexes) -> Floats:
    return np.stack([points.real, points.imag], 1)


def _align(
    before: KDTree,
    after: Complexes,
    weigh: Callable[[Floats, float], Floats],
    least_lever: float,
    shift: complex = 0j,
) -> tuple[complex, complex]:
    """The factor and shift that take points onto the earlier ones that they nearly match.

    These are iterated closest points. `weigh` takes the pairs' distances and one of `_WIDTHS`. The
    factor stays as it is unless the matched points lie further apart than `least_lever`.
    """
    factor = 1 + 0j
    for width in _WIDTHS:
        distance, nearest = before.query(_pairs(factor * after + shift))
        weight, partners = weigh(distance, width), _plane(before.data[nearest])
        source, target = (z - weight @ z / weight.sum() for z in (after, partners))
        if (lever := weight @ np.abs(source) ** 2) > least_lever**2:
            factor = weight @ (target * source.conj()) / lever or factor
        shift = weight @ (partners - factor * after) / weight.sum()
    return factor, shift


def _gaussian(distance: Floats, width: float) -> Floats:
    return np.exp(-0.5 * np.minimum(distance / width, _UNDERFLOW) ** 2)


def unturn(cloud: Cloud, rotation: bool, scaling: bool) -> tuple[Cloud, float, float]:
    """The cloud without its rotation and scale, and the noise of each, or 0 if it is unknown."""
    if cloud.varying[:2].sum() < 2:
        raise InputError("rotation and scaling need detections that vary in both x and y")
    scale = scale_of_scans(cloud)
    if scale is None or (scale.step < SHAKING and len(cloud) > LONG_SEGMENT[0]):
        scale = scale_of_pools(cloud) or scale
    if scale is None:
        return cloud, 0.0, 0.0
    rng, matcher, unit = np.random.default_rng(0), Matcher(), float(scale.spread[:2].max())
    centre = _plane(cloud.points).mean()
    recent: list[Complexes] = []
    times, logs, log, shift = [], [], 0j, 0j
    for first in range(0, len(cloud), scale.pool):
        points = (
            _plane(sample(cloud.between(first, first + scale.pool), scale.points, rng)) - centre
        ) / unit
        if not len(points):
            continue
        if recent:
            before, after = np.concatenate(recent), points * np.exp(-log) + shift
            match = matcher(
                Reference(_pairs(before), cloud.extent[:2] / unit), _pairs(after), np.zeros(2)
            )
            if match.evidence > MATCHED:
                move = complex(*match.shift)
                factor, rest = _align(KDTree(_pairs(before)), after - move, _gaussian, _LEAST_LEVER)
                log, shift = log - np.log(factor), factor * (shift - move) + rest
        recent = [*recent[-2:], points * np.exp(-log) + shift]
        times.append(cloud.times[first : first + scale.pool].mean())
        logs.append(log)
    wanted = np.real(logs) * scaling + 1j * np.imag(logs) * rotation
    factors = np.exp(-np.interp(cloud.times, times, wanted))[cloud.scan_of_point]
    points = cloud.points.copy()
    points[:, :2] = _pairs((_plane(points) - centre) * factors + centre)
    steps = np.diff(wanted) / np.sqrt(np.maximum(np.diff(times), cloud.tick * _INSTANT))
    turn, growth = (float(np.sqrt(np.mean(x**2))) for x in (steps.imag, steps.real))
    return replace(cloud, points=points), turn, growth


def turn_check(cloud: Cloud, path: Floats, noise: float, pool: int, time_name: str) -> list[Check]:
    """Whether the view turns or grows, once a drift path (T, D) is removed.

    Between two pools, a factor is fitted to half of the detections and tried on the rest. `noise`
    is that of a detection, beyond its stated one.
    """
    if cloud.varying[:2].sum() < 2:
        return []
    rng, spread = np.random.default_rng(0), float(np.sqrt(noise**2 + cloud.stated[:2].mean()))
    scans, worst = np.flatnonzero(cloud.counts), (0.0, 0, 0j)

    def pooled(first: int, most: int) -> Complexes:
        shifts = np.repeat(path[first : first + pool], cloud.counts[first : first + pool], axis=0)
        return _plane(sample(cloud.between(first, first + pool) - shifts, most, rng))

    lag = pool
    while len(firsts := scans[scans < len(cloud) - lag - pool]) >= _PROBES:
        found = [
            _held_out_turn(pooled(first, MOST_POINTS), pooled(first + lag, FEWEST_POINTS), spread)
            for first in firsts[np.linspace(0, len(firsts) - 1, _PROBES).astype(int)]
        ]
        gain = Gain.of(np.concatenate([gains for gains, _ in found]))
        if gain.score > _SIGNIFICANT and gain.mean > worst[0]:
            logs = np.array([log for _, log in found])
            worst = gain.mean, lag, complex(*np.median(np.abs(_pairs(logs)), axis=0))
        lag *= _LAG_RATIO
    (nearer, lag, log), where = worst, name_scans(cloud.times, np.ones(len(cloud), bool), time_name)
    message = f"{where}: a shift explains the detections as well as a rotation or scaling does"
    if nearer > np.log(_NEARER):
        parts = ("turns", "rotation", log.imag), ("grows or shrinks", "scaling", log.real)
        verbs, flags, sizes = zip(*(x for x in parts if x[2] > abs(log) / 2), strict=True)
        message = (
            f"the view {' and '.join(verbs)} in {where}, by about {max(sizes):.2g} in {lag} scans, "
            "which no shift can correct, so objects far from the centre are left off; "
            f"set {' and '.join(flag + '=true' for flag in flags)}"
        )
    return [Check.at_most("turning", where, np.exp(nearer), _NEARER, message)]


def _held_out_turn(before: Complexes, after: Complexes, spread: float) -> tuple[Floats, complex]:
    """The log of how much nearer a factor brings points to earlier ones, and its own log."""
    if min(len(before), len(after)) < 2 * CLUSTER:
        return np.zeros(0), 0j
    tree, middle = KDTree(_pairs(before), balanced_tree=False), after.mean()
    fitted, tried, distances = after[::2] - middle, after[1::2] - middle, []

    def weigh(distance: Floats, _: float) -> Floats:
        return (1 + (distance / (2 * np.quantile(distance, _PARTNERED) + spread)) ** 2) ** -2.0

    for least_lever in (np.inf, 0.0):  # a shift alone, then a factor too
        factor, shift = _align(tree, fitted, weigh, least_lever, middle)
        # Only true matches count: a factor can also bring the outlines of two clouds together.
        distances.append(tree.query(_pairs(factor * tried + shift))[0].clip(spread, BOX * spread))
    return np.log(distances[0] / distances[1]), complex(np.log(factor))
