"""Cross-validation of a drift, on molecules that it was not fitted to.

The molecules are split into two halves. The drift is fitted to each, and corrects the other.
Sharpness is the log density that a molecule's nearest neighbours give it (Kozachenko and
Leonenko's estimate, which needs no kernel width). Only neighbours from other times count, so a
burst's own detections cannot make it look sharp.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.smoothing.static_map.alternation import StaticFit
from scpf_torch.smoothing.static_map.arrays import TINY, thinned
from scpf_torch.smoothing.static_map.bursts import find_bursts, merged
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.jumps import SEGMENTS

_RANKS = [1, 2, 4, 8]  # the nearest see the finest detail, and the others steady the estimate
_CLASSES = 8  # segments of time are dealt into these; each is judged by the five not next to it
_PROBES = 1000  # molecules of each class, which fix a gain to about 1%
# A large recording is tested on a part of the view, with this many detections or as many a pool.
_MOST_POINTS, _POOL_POINTS = 100_000, 200
_MEDIAN_DEVIATION = float(ndtri(0.75))


@dataclass(frozen=True)
class Gain:
    """The mean rise in the log density of so many molecules, and its standard error."""

    mean: float
    error: float
    count: int

    @classmethod
    def of(cls, gains: Floats) -> Gain:
        """From each molecule's own (N,)."""
        if len(gains) < 2:
            return cls(np.nan, np.nan, len(gains))
        # Neighbours judge each other, so each distance counts about twice.
        return cls(float(gains.mean()), float(gains.std() * np.sqrt(2 / len(gains))), len(gains))

    @property
    def score(self) -> float:
        """The gain in standard errors. NaN if it could not be measured."""
        return self.mean / max(self.error, TINY)


@dataclass(frozen=True)
class Validation:
    """What two halves of the molecules say of a drift.

    Attributes:
        gain: In sharpness of each half, when corrected by the other's drift, over no correction.
        error: Half the RMS distance between their drifts: the split-half error of the whole.
        misfit: Their typical difference over what their error bars allow. Infinite if a half
            gives no drift.
        share: The part of the recording's detections that the two hold.
    """

    gain: Gain
    error: float
    misfit: float
    share: float


def log_densities(cloud: Cloud, path: Floats, unit: Floats) -> Floats:
    """(N,) up to a constant, of a fixed sample of the detections once a path (T, D) is removed.

    `unit` (D,) is the length along each axis that counts as 1.
    """
    points, parts = cloud.corrected(path) / unit, [np.zeros(0)]
    classes = cloud.scan_of_point // max(len(cloud) // SEGMENTS, 1) % _CLASSES
    floor = np.linalg.norm(cloud.floor / unit)
    for own in range(_CLASSES):
        probes, others = points[classes == own], points[(classes - own + 1) % _CLASSES > 2]
        if len(probes) and len(others) >= _RANKS[-1]:
            tree = KDTree(others, balanced_tree=False, compact_nodes=False)
            distances = tree.query(thinned(probes, _PROBES), _RANKS)[0]
            parts.append(-cloud.dims * np.log(np.hypot(distances, floor)).mean(1))
    return np.concatenate(parts)


def validate(
    cloud: Cloud,
    fit: StaticFit,
    refit: Callable[[Cloud], StaticFit | None],
    pool: int = 1,
    size: int = 1,
) -> Validation:
    """Cross-validate `fit`. `refit` repeats its procedure on each half, `pool` scans at a time.

    To save time, `refit` is given each run of `size` scans as one.
    """
    part = middle_part(cloud, fit.path, max(_MOST_POINTS, _POOL_POINTS * len(cloud) // pool))
    bursts = find_bursts(part, part.corrected(fit.path))
    side = np.random.default_rng(0).permutation(bursts.max() + 1)[bursts] % 2 == 0
    share, part = len(part.points) / len(cloud.points), part.binned(size)
    one, other = (refit(part.where(rows)) if rows.any() else None for rows in (side, ~side))
    if one is None or other is None:
        return Validation(Gain.of(np.zeros(0)), np.nan, np.inf, share)
    gains = []
    for trained, rows in ((one, ~side), (other, side)):
        held_out = merged(part.where(rows), bursts[rows])
        paths = trained.path, 0 * trained.path
        after, before = (log_densities(held_out, path, fit.spread) for path in paths)
        gains.append(after - before)
    seen = part.counts > 0
    apart = (one.path - other.path)[seen]
    # Nothing ties one side of a break to the other, so each has a level of its own.
    sides = fit.breaks.cumsum()[::size][seen]
    for each in np.unique(sides):
        apart[sides == each] -= np.median(apart[sides == each], axis=0)
    allowed = np.hypot(one.precision, other.precision)[seen]
    # The median, as a jump that the halves place a scan apart is no fault of the error bars.
    misfit = np.median(np.abs(apart) / np.maximum(allowed, TINY), axis=0) / _MEDIAN_DEVIATION
    error = float(np.sqrt(apart.var(0).sum()) / 2)
    return Validation(Gain.of(np.concatenate(gains)), error, float(misfit.max()), share)


def middle_part(cloud: Cloud, path: Floats, most: int) -> Cloud:
    """The detections of the sample's middle, about this many of them."""
    if len(cloud.points) <= most:
        return cloud
    points = cloud.corrected(path)[:, :2]
    distance = np.abs(points - np.median(thinned(points, most), axis=0)).max(1)
    return cloud.where(distance <= np.quantile(thinned(distance, most), most / len(points)))
