"""Search segments (*stretches*) of every length for a misfit, without finding one by chance.

A check fails only where the misfit is both large enough to matter and too large for chance. The
second is measured as *surprise*: a log likelihood ratio, whose exponential bounds the odds against
seeing so much under the model (Chernoff's bound).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import xlogy

from scpf_torch.kernels.compiled.jit import Floats, Integers

# A bound on how often chance alone fails one check. It is a loose one, the more so over many
# stretches that overlap, and the true rate is less than a tenth of it.
FALSE_ALARM = 0.01
_FEWEST_TESTS = 10  # even a test of the whole run is made for each sensor, axis and quantity

# For a model with no parent, which takes the sensor to keep still.
SENSOR_MOVES = "If the sensor moves, use a model that estimates its motion, such as drift"


def surprising(tests: int = 1) -> float:
    """The surprise that the greatest of so many tests must reach."""
    return math.log(max(tests, _FEWEST_TESTS) / FALSE_ALARM)


def variance_surprise(ratio: Floats, terms: Floats) -> Floats:
    """The surprise of a mean of so many squared standard normals reaching this ratio; 0 below 1."""
    ratio = np.maximum(ratio, 1.0)
    return terms * (ratio - 1 - np.log(ratio)) / 2


def count_surprise(count: Floats, mean: Floats) -> Floats:
    """The surprise of a Poisson count reaching this value; 0 below the mean."""
    mean = np.maximum(mean, 1e-9)
    count = np.maximum(count, mean)
    return np.asarray(xlogy(count, count / mean) - count + mean)


def share(part: Floats, whole: Floats, otherwise: float = math.nan) -> Floats:
    """part / whole, wherever the whole is positive."""
    positive = whole > 0
    return np.where(positive, part / np.where(positive, whole, 1.0), otherwise)


@dataclass(frozen=True)
class Wording:
    """How messages speak of a run: the names of its times and axes, and if it has a parent."""

    time_name: str
    axes: Sequence[str] = ()
    has_parent: bool = True

    def advice(self, with_parent: str, without: str) -> str:
        """The one of two pieces of advice that the model can follow."""
        return with_parent if self.has_parent else without

    def axis(self, index: int, size: int) -> str:
        """The name of one of `size` axes."""
        return self.axes[index] if len(self.axes) >= size else f"axis {index}"

    def span(self, first: float, last: float) -> str:
        """Such as "frames 3 to 9"."""
        # Frame numbers and clock times need all their digits.
        start, stop = (format(time, ".6g" if abs(time) < 1e3 else ".12g") for time in (first, last))
        if first == last:
            return f"{self.time_name} {start}"
        return f"{self.time_name}s {start} to {stop}"


@lru_cache(4)
def _bounds(total: int) -> tuple[Integers, Integers]:
    starts, stops = [np.array([0])], [np.array([total])]
    for length in (2**k for k in range((total - 1).bit_length())):
        first = np.append(np.arange(0, total - length, max(length // 2, 1)), total - length)
        starts, stops = [*starts, first], [*stops, first + length]
    return np.concatenate(starts), np.concatenate(stops)


@dataclass(frozen=True, eq=False)
class Stretches:
    """W stretches of T scans: all of them first, then half-overlapping ones of 1, 2, 4, ... scans.

    Attributes:
        times: (T,).
        wording: For `where`.
        sensor: The name of the sensor that made the scans, if it has one.
    """

    times: Floats
    wording: Wording
    sensor: str = ""

    @cached_property
    def bounds(self) -> tuple[Integers, Integers]:
        """(W,) each one's first scan, and the one after its last."""
        return _bounds(len(self.times))

    @cached_property
    def lengths(self) -> Integers:
        """(W,) their numbers of scans."""
        return self.bounds[1] - self.bounds[0]

    @cached_property
    def lasting(self) -> np.ndarray:
        """(W,) whether each is a quarter of the run or more."""
        return np.asarray(4 * self.lengths >= len(self.times))

    def sums(self, values: Floats) -> Floats:
        """The sums (W, ...) of values (T, ...)."""
        running = np.concatenate([np.zeros((1, *values.shape[1:])), values.cumsum(0)])
        return np.asarray(running[self.bounds[1]] - running[self.bounds[0]])

    def worst(self, matters: np.ndarray, surprise: Floats) -> tuple[tuple[int, ...], bool]:
        """The index into (W, ...) that a check should report, and whether it passed.

        That is the most surprising misfit that matters, or failing one, the whole run's worst.
        """
        failing = matters & (surprise > surprising(surprise.size))
        passed = not failing.any()
        scores = np.fmax(surprise[:1], 0.0) if passed else np.where(failing, surprise, -1.0)
        return tuple(map(int, np.unravel_index(scores.argmax(), scores.shape))), passed

    def where(self, index: int = 0) -> str:
        """A stretch in words, such as "sensor b, frames 3 to 9"."""
        return self.between(self.bounds[0][index], self.bounds[1][index] - 1)

    def between(self, first: int, last: int) -> str:
        """The same for any first and last scan."""
        span = self.wording.span(self.times[first], self.times[last])
        return f"sensor {self.sensor}, {span}" if self.sensor else span
