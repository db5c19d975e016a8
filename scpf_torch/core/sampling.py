"""How a recording was sampled in time, and how its coordinates were rounded.

Nothing here depends on the unit or the origin of time or space. So a model that takes its scales
from these functions gives the same answer in seconds as in days, and in pixels as in metres.
"""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from scpf_torch.core.scans import Recording

Floats: TypeAlias = NDArray[np.float64]

# Frames or coordinates count as lying on a grid if chance would put them there less often than so.
_BY_CHANCE = 1e-3
# Coordinates that were rounded, converted to another unit and printed lie only near their grid:
# this share of the gaps between them must be within this fraction of a whole number of steps.
_ON_GRID, _OFF_GRID = 0.9, 0.1
_GAPS, _DIVISORS = 200, 50  # the smallest gaps that are examined, and the most steps in the least
_VALUES = 20_000  # coordinates that are enough to show a grid
# No detector resolves less than this share of its field of view. Closer values count as equal.
_FINEST = 1e-7
# A probability is safe this far from 0 and 1, in single precision and in a settings file.
_SAFE_PROBABILITY = 1e-6


def time_step(times: Floats) -> float:
    """The median time from one scan to the next, or 1 if all the times (T,) are the same."""
    gaps = np.diff(np.unique(times))
    return float(np.median(gaps)) if len(gaps) else 1.0


def survival_settings(death_rate: float, step: float) -> dict[str, float]:
    """The settings `survival` and `survival_time` for this rate of deaths per unit of time.

    `survival` refers to one unit of time wherever a float can hold that. Where the unit is many
    lifetimes long, or a tiny part of one, it refers to the time `step` between scans instead.
    """
    safe = _SAFE_PROBABILITY < death_rate < -math.log(_SAFE_PROBABILITY) or not death_rate
    span = 1.0 if safe else step
    return {"survival": math.exp(-death_rate * span), "survival_time": span}


def rounding_step(points: Floats) -> Floats:
    """(Z,) the step of the grid to which each coordinate of points (R, Z) was rounded, or 0."""
    sample = points[:: max(len(points) // _VALUES, 1)]
    return np.array([_grid_step(values) for values in sample.T])


def noise_floor(points: Floats) -> Floats:
    """(Z,) the least standard deviation that the error of each coordinate (R, Z) can have.

    Rounding to a step leaves an error that is uniform over that step. Without this floor, a still
    object whose coordinates repeat exactly would seem to be measured with no noise at all.
    """
    if not len(points):
        return np.zeros(points.shape[1])
    return np.maximum(rounding_step(points) / math.sqrt(12), _FINEST * _extent(points))


def _extent(values: Floats) -> Floats:
    """The interquartile range along the first axis, doubled. A stray value cannot inflate it."""
    low, high = np.quantile(values, [0.25, 0.75], axis=0)
    return 2 * (high - low)


def _grid_step(values: Floats) -> float:
    """The largest step of which the gaps between the values (R,) are whole multiples, or 0."""
    gaps = np.diff(np.unique(values))
    if len(gaps) < 2:
        return 0.0
    finest = _FINEST * float(_extent(values))
    gaps = np.sort(gaps[gaps > finest])[:_GAPS]
    if len(gaps) < 2:
        return 0.0
    divisors = np.arange(1, _DIVISORS + 1)
    multiples = gaps[1:] / gaps[0] * divisors[:, None]
    misses = np.quantile(abs(multiples - multiples.round()), _ON_GRID, axis=1, method="higher")
    # By chance, a gap is within `miss` of a multiple with the probability 2 * miss.
    chance = _DIVISORS * (2 * misses) ** (_ON_GRID * (len(gaps) - 1))
    fits = np.flatnonzero((misses < _OFF_GRID) & (chance < _BY_CHANCE))
    if not len(fits):
        return 0.0
    return float(np.median(gaps[1:] / multiples[fits[0]].round()))


def without_skipped_frames(recording: Recording) -> tuple[Recording, str]:
    """The recording without the frames that were never examined, and a note if there were any.

    A table lists no empty frames, so a reader fills in those between its first and its last. But
    if a sensor's frames count 0, 6, 12, only every sixth was examined, and a filter would take
    each of the others for a miss of every object.
    """
    filled = np.diff(recording.starts) > 0
    if recording.time_name != "frame" or recording.controls is not None or filled.all():
        return recording, ""
    sensors = np.array(recording.sensors or [""] * len(recording))
    keep, steps = np.ones(len(recording), bool), set()
    for name in np.unique(sensors):
        own = sensors == name
        if step := _frame_step(recording.times[own & filled]):
            phase = recording.times[own] - recording.times[own & filled][0]
            keep[own] = filled[own] | (step % 1 == 0) & (phase % step == 0)
            steps.add(step)
    if keep.all():
        return recording, ""
    kept = recording.regrouped(
        np.arange(len(recording.points)),
        times=recording.times[keep],
        starts=np.append(recording.starts[:-1][keep], len(recording.points)),
        sensors=recording.sensors and tuple(sensors[keep].tolist()),
    )
    listed = " or ".join(f"{step:.4g}" for step in sorted(steps))
    return kept, (
        f"the frames come in steps of {listed}, so those in between count as not examined, "
        "and not as empty; rates and speeds are still per frame"
    )


def _frame_step(frames: Floats) -> float:
    """The step between the examined frames, from those (T,) with detections; 0 if all were."""
    gaps = np.diff(np.unique(frames))
    if len(gaps) < 2 or gaps.min() < 2 or (gaps % 1).any():
        return 0.0
    common = int(np.gcd.reduce(gaps.astype(np.int64)))
    if common > 1:
        return float(common) if float(common) ** (1 - len(gaps)) < _BY_CHANCE else 0.0
    # A step that is not whole, as from 25 to 10 frames a second, makes gaps of two lengths. Frames
    # that are empty at random give a gap of either length at most half of the time.
    regular = np.ptp(gaps) == 1 and 0.5 ** len(gaps) < _BY_CHANCE
    return float(gaps.mean()) if regular else 0.0
