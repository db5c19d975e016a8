"""Which motion the objects follow, and with what noise.

The fit is to the difference between two tracks, in which the drift cancels exactly.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from scpf_torch.apps.drift.tracks import LEAST_HITS, LinkedTracks, ObjectMotion
from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.smoothing.static_map.arrays import TINY
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.kalman import forward

MOST_ENTRIES = 12_000  # differences, which fix a noise to about 1%
# The log likelihood that a richer motion must gain.
DECISIVE = 10.0
PARTS = {"static": (), "brownian": ("walk",), "ncv": ("acceleration", "speed")}
# The share of wrong links, and the width of their Cauchy distribution in standard deviations.
_WILD, _WILD_WIDTH = 0.01, 5
_VAGUE = 1e6  # the variance of a first position, in that of a detection
# Logarithms, against the spread of a true pair. A smaller noise cannot be told from the motion,
# a motion may be as good as absent, and much more of either would have shown in the spread.
_NOISE_RANGE, _MOTION_RANGE = (-2.5, 2.0), (-7.0, 2.0)
_FIRST_GUESS = -0.7  # half of the spread
_DIFFERENCE_STEP = 1e-5  # in a logarithm, for the gradient: well above the rounding of a sum
_TOLERANCE = 1e-6  # of the mean log likelihood, which is far below `DECISIVE` in the sum


@dataclass(frozen=True)
class _Differences:
    """Differences of two tracks, end to end, scaled to have the statistics of a single track.

    Attributes:
        values: (D, N).
        stated: (D, N) their stated variances.
        dt: (N,) the time since the previous entry, NaN where a new pair of tracks starts.
    """

    values: Floats
    stated: Floats
    dt: Floats

    def log_likelihood(self, motion: ObjectMotion) -> float:
        """With a few innovations taken as wild, as that of a wrong link is."""
        total, later = 0.0, ~np.isnan(self.dt)
        steps, variances = motion.walk**2 * self.dt, (motion.acceleration**2, motion.speed**2)
        for values, stated, noise in zip(self.values, self.stated, motion.noise, strict=True):
            weights = 1 / (stated + noise**2)
            filtered = forward(values, weights, self.dt, steps, *variances, _VAGUE / weights.min())
            innovation, precision = filtered[3, later], filtered[4, later]
            square = precision * innovation**2
            wild = 1 / (_WILD_WIDTH * np.pi) / (1 + square / _WILD_WIDTH**2)
            density = (1 - _WILD) * np.exp(-square / 2) + _WILD * wild
            total += np.log(density * np.sqrt(precision)).sum()
        return float(total)


def _differences(cloud: Cloud, tracks: LinkedTracks) -> _Differences | None:
    """Pair each track with the next to begin, over the scans in which both are seen."""
    order = np.argsort(tracks.labels, kind="stable")
    _, begins, hits = np.unique(tracks.labels[order], return_index=True, return_counts=True)
    real = hits >= min(LEAST_HITS, len(cloud))
    rows = [order[at : at + count] for at, count in zip(begins[real], hits[real], strict=True)]
    scan = cloud.scan_of_point
    parts: list[Integers] = []
    entries = 0
    for index in np.random.default_rng(0).permutation(len(rows) // 2):
        one, other = rows[2 * index : 2 * index + 2]
        common, here, there = np.intersect1d(scan[one], scan[other], return_indices=True)
        if len(common) > 1 and entries < MOST_ENTRIES:
            parts.append(np.stack([one[here], other[there]]))
            entries += len(common)
    if not parts:
        return None
    gaps = [cloud.points[one] - cloud.points[other] for one, other in parts]
    values = np.concatenate([gap - gap[0] for gap in gaps]) / np.sqrt(2)
    stated = cloud.variances[np.hstack(parts)].mean(0)
    dt = np.concatenate([np.diff(cloud.times[scan[one]], prepend=np.nan) for one, _ in parts])
    return _Differences(values.T.copy(), stated.T.copy(), dt)


def _fit(
    data: _Differences, kind: str, spread: Floats, floor: Floats
) -> tuple[ObjectMotion, float]:
    """The most likely motion of one kind, and its log likelihood."""
    tick, size, dims = float(np.nanmedian(data.dt)) or 1.0, float(spread.min()), len(spread)
    units = {"walk": size / tick**0.5, "acceleration": size / tick**2, "speed": size / tick}
    unit = np.array([*spread, *(units[name] for name in PARTS[kind])])

    def motion_at(logs: Floats) -> ObjectMotion:
        values = unit * np.exp(logs)
        parts = dict(zip(PARTS[kind], values[dims:].tolist(), strict=True))
        return ObjectMotion(kind, np.maximum(values[:dims], floor), **parts)

    # The density is taken in units of the spread, since the search ends at a relative gain.
    level = np.log(spread).sum() * np.count_nonzero(~np.isnan(data.dt))
    best = minimize(
        lambda logs: -(data.log_likelihood(motion_at(logs)) + level) / len(data.dt),
        np.full(len(unit), _FIRST_GUESS),
        bounds=[_NOISE_RANGE] * dims + [_MOTION_RANGE] * len(PARTS[kind]),
        options={"ftol": _TOLERANCE, "eps": _DIFFERENCE_STEP},
    )
    return motion_at(best.x), -best.fun * len(data.dt)


def fit_motion(
    cloud: Cloud, tracks: LinkedTracks, spread: Floats, kind: str | None
) -> ObjectMotion | None:
    """The motion of this kind, or of the best kind. None where no two tracks overlap in time."""
    data = _differences(cloud, tracks)
    if data is None:
        return None
    if kind is not None:
        return _fit(data, kind, spread, cloud.floor)[0]
    (static, still), (brownian, walking), (ncv, coasting) = (
        _fit(data, each, spread, cloud.floor) for each in PARTS
    )
    moving, gain = (ncv, coasting) if coasting > walking + DECISIVE else (brownian, walking)
    # Even fixed beads wander a little. ObjectMotion counts once it exceeds the noise along a track.
    lives = np.add.reduceat(np.nan_to_num(data.dt), np.flatnonzero(np.isnan(data.dt)))
    life = float((lives**2).sum() / max(lives.sum(), TINY))
    tick = float(np.nanmedian(data.dt))
    # The variance about its own mean of a walk, a line and an integrated walk of that length.
    wander = moving.walk**2 * life / 6 + (moving.speed * life) ** 2 / 12
    wander += moving.acceleration**2 * tick * life**3 / 30
    noise = (moving.noise**2 + np.median(data.stated, axis=1)).min()
    return moving if gain > still + DECISIVE and wander > noise / 2 else static
