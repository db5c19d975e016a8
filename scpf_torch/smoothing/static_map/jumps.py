"""From the drift of pools to a first path for every scan, with each jump at its own scan."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import label
from scipy.special import softmax

from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.smoothing.static_map.arrays import Flags, sample
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.coarse import SPREAD_POINTS, PoolShifts, spread_between
from scpf_torch.smoothing.static_map.matching import CELL, Reference
from scpf_torch.smoothing.static_map.path import FEWEST_STEPS, outlying_steps

SEGMENTS = 64  # a blink that lasts longer than this part of the recording is as good as a bead
_PROBES = 4  # samples of one half, each against a thinning of its own of the other
_REFERENCE_POINTS = 500_000  # bounds the time that placing a jump takes


@dataclass(frozen=True)
class Start:
    """A first path.

    Attributes:
        path: (T, D).
        jumps: (T,) True where the stage jumped into a scan.
        variance: (T, D) from not knowing on which side of a jump a scan lies.
        path_variance: (D,) the variance of the noise that the path has taken from the detections.
    """

    path: Floats
    jumps: Flags
    variance: Floats
    path_variance: Floats

    def variance_of(self, jumps: Flags) -> Floats:
        """(T, D) `variance`, around those of its jumps that are among these (T,)."""
        span, _ = label(self.variance.any(1) | self.jumps)
        return self.variance * np.isin(span, span[jumps])[:, None]


def spread_of_emitters(cloud: Cloud, path: Floats) -> Floats | None:
    """(D,) the scatter of one emitter's detections once a path (T, D) is removed, if any show."""
    points, rng = cloud.corrected(path), np.random.default_rng(0)
    # Alternate segments of time, long enough that few blinks span two of them.
    odd = np.repeat(np.arange(len(cloud)) // max(len(cloud) // SEGMENTS, 1) % 2 == 1, cloud.counts)
    if odd.all() or not odd.any():
        return None
    one, other = (points.compress(rows, 0) for rows in (odd, ~odd))
    probes = [(one, sample(other, SPREAD_POINTS, rng)) for _ in range(_PROBES)]
    spread = spread_between(probes, cloud.floor)
    return None if spread is None or cloud.is_outline(spread) else spread / np.sqrt(2)


def start_from_path(cloud: Cloud, path: Floats, spread: Floats) -> Start:
    """A start from a path (T, D) that was fitted to detections with the noise `spread` (D,)."""
    jumps = np.append(False, outlying_steps(np.diff(path, axis=0), 2 * spread))
    path_variance = spread**2 / max(cloud.counts.mean(), 1)
    return Start(path, jumps, np.zeros_like(path), path_variance)


def unpool(cloud: Cloud, coarse: PoolShifts, spread: Floats) -> Start:
    """Interpolate between the pools that held, where a true pair has the `spread` (D,)."""
    scans = np.arange(len(cloud))
    sizes = np.diff(cloud.starts[coarse.edges])
    held = np.flatnonzero(coarse.held if coarse.held.any() else sizes > 0)
    centres = np.add.reduceat(scans * cloud.counts, coarse.edges[:-1])[held] / sizes[held]
    shifts = coarse.shifts[held]
    # A steady drift goes on through a jump, and before the first pool's centre and after the last.
    slopes = np.diff(shifts, axis=0) / np.diff(centres)[:, None]
    velocity = np.median(slopes, axis=0) if len(slopes) >= FEWEST_STEPS else np.zeros(cloud.dims)
    trend, shifts = cloud.steady(velocity), shifts - centres[:, None] * velocity
    start = _between_pools(cloud.without(trend), coarse, spread, held, centres, shifts)
    return replace(start, path=start.path + trend)


def _between_pools(
    cloud: Cloud,
    coarse: PoolShifts,
    spread: Floats,
    held: Integers,
    centres: Floats,
    shifts: Floats,
) -> Start:
    """The start through the `shifts` (H, D) of the pools `held` (H,), at their `centres` (H,)."""
    scans, sizes = np.arange(len(cloud)), np.diff(cloud.starts[coarse.edges])
    path = np.stack([np.interp(scans, centres, column) for column in shifts.T], 1)
    path_variance = spread**2 / 2 / sizes[held].mean()
    start = Start(path, np.zeros(len(cloud), bool), np.zeros_like(path), path_variance)
    gaps = np.sqrt(np.diff(held))[:, None]
    sudden = np.flatnonzero(outlying_steps(np.diff(shifts, axis=0) / gaps, CELL * spread))
    if not len(sudden):
        return start
    spans = [(coarse.edges[held[index]], coarse.edges[held[index + 1] + 1]) for index in sudden]
    calm = np.ones(len(cloud), bool)
    for first, last in spans:
        calm[first:last] = False
    points = cloud.corrected(path)[np.repeat(calm, cloud.counts)]
    if not len(points):
        return start
    points = sample(points, _REFERENCE_POINTS, np.random.default_rng(0))
    reference = Reference(points / spread, cloud.extent / spread)
    done = 0
    for index, (first, last) in zip(sudden, spans, strict=True):
        first = max(first, done)
        if last - first > 1:
            done = _place(start, cloud, reference, spread, first, last, shifts[index : index + 2])
    return start


def _place(
    start: Start,
    cloud: Cloud,
    reference: Reference,
    spread: Floats,
    first: int,
    last: int,
    levels: Floats,
) -> int:
    """Write into `start` the jump between two levels (2, D) that best fits these scans."""
    points = cloud.between(first, last)
    before, after = (np.log1p(reference.ratio((points - level) / spread)) for level in levels)
    gain = np.append(0, (before - after).cumsum())[
        cloud.starts[first + 1 : last] - cloud.starts[first]
    ]
    passed = np.append(0, softmax(gain).cumsum())[:, None]
    jump = first + int((passed < 0.5).sum())
    start.path[first:jump], start.path[jump:last] = levels
    start.jumps[jump] = True
    start.variance[first:last] = (
        np.clip(np.minimum(passed, 1 - passed), 0, 1) * np.ptp(levels, 0) ** 2
    )
    return jump
