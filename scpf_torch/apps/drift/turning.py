"""A first estimate of a view's rotation and scale, so that the other estimates need not know.

The plane is taken as the complex numbers, where a turn and a growth are one factor.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from scpf_torch.apps.drift.arrays import sample
from scpf_torch.apps.drift.cloud import Cloud
from scpf_torch.apps.drift.coarse import scale_of_pools, scale_of_scans
from scpf_torch.apps.drift.initial import LONG_STRETCH, SHAKING
from scpf_torch.apps.drift.matching import MATCHED, Matcher, Reference
from scpf_torch.errors import InputError
from scpf_torch.kernels.compiled.jit import Floats

Complexes = NDArray[np.complex128]
_WIDTHS = 3.0, 3.0, 2.0, 1.5  # of the weights on pairs, in spreads: wide at first, for the rim
_UNDERFLOW = 30  # deviations at which a weight is still above 0
_LEAST_LEVER = 10  # in spreads, which fixes an angle to 0.1 radians
_INSTANT = 0.01  # of the usual interval: what scans of one time are taken to be apart


def _plane(points: Floats) -> Complexes:
    return points[:, 0] + 1j * points[:, 1]


def _pairs(points: Complexes) -> Floats:
    return np.stack([points.real, points.imag], 1)


def _align(before: Complexes, after: Complexes) -> tuple[complex, complex]:
    """The factor and shift that take points onto the earlier ones that they nearly match."""
    tree, factor, shift = KDTree(_pairs(before)), 1 + 0j, 0j
    for width in _WIDTHS:
        distance, nearest = tree.query(_pairs(factor * after + shift))
        weight = np.exp(-0.5 * np.minimum(distance / width, _UNDERFLOW) ** 2)
        source, target = (z - np.average(z, weights=weight) for z in (after, before[nearest]))
        # A factor needs two matched points at least, and some way apart.
        if (lever := weight @ np.abs(source) ** 2) > _LEAST_LEVER**2:
            factor = weight @ (target * source.conj()) / lever
        shift = np.average(before[nearest] - factor * after, weights=weight)
    return factor, shift


def unturn(cloud: Cloud, rotation: bool, scaling: bool) -> tuple[Cloud, float, float]:
    """The cloud without its rotation and scale, and the noise of each, or 0 if it is unknown."""
    if cloud.varying[:2].sum() < 2:
        raise InputError("rotation and scaling need detections that vary in both x and y")
    scale = scale_of_scans(cloud)
    if scale is None or (scale.step < SHAKING and len(cloud) > LONG_STRETCH[0]):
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
                factor, rest = _align(before, after - move)
                log, shift = log - np.log(factor), factor * (shift - move) + rest
        recent = [*recent[-2:], points * np.exp(-log) + shift]
        times.append(cloud.times[first : first + scale.pool].mean())
        logs.append(log)
    wanted = np.real(logs) * scaling + 1j * np.imag(logs) * rotation
    factors = np.exp(-np.interp(cloud.times, times, wanted))[cloud.scan_of_point]
    points = cloud.points.copy()
    points[:, :2] = _pairs((_plane(points) - centre) * factors + centre)
    steps = np.diff(wanted) / np.sqrt(np.maximum(np.diff(times), cloud.tick * _INSTANT))
    turn, growth = (float(f"{np.sqrt(np.mean(x**2)):.3g}") for x in (steps.imag, steps.real))
    return replace(cloud, points=points), turn, growth
