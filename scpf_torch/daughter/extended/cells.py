"""The likelihood of a cell of detections, under the gamma Gaussian inverse-Wishart model.

An object gives a Poisson number of detections, whose rate has a gamma distribution. They are normal
about its expected detection, with a covariance Y that has an inverse-Wishart distribution. The
density of n such detections splits into three factors:

    n! P(n)  x  the density of their scatter about their centroid  x  N(centroid; centre, Y / n)

The first two integrate in closed form. The third is that of a point object's detection, and takes Y
at its posterior mean, so the rest of a filter can treat a cell as one detection.
The functions take tensors, or NumPy arrays, on which the search for cells is several times quicker.

Granström, Fatemi and Svensson, "Poisson multi-Bernoulli mixture conjugate prior for multiple
extended target filtering", IEEE Transactions on Aerospace and Electronic Systems 56(1), 2020.
Feldmann, Fränken and Koch, "Tracking of extended objects and group targets using random matrices",
IEEE Transactions on Signal Processing 59(4), 2011.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln
from torch import Tensor

from scpf_torch.core.logspace import LOG_ZERO
from scpf_torch.kernels.arrays import Array, namespace

_LEAST_RATIO = 1e-30  # keeps 0 / 0 out of Poisson clutter's formulas


class Returns(NamedTuple):
    """What is expected of the detections of some objects (...), apart from their centres.

    Attributes:
        spread: (..., Z, Z) the mean of Y, which holds the object's extent and the sensor's noise.
        certainty: (...) the number of detections that this mean is worth.
        mean: (...) the expected number of detections.
        shape: (...) the shape of their negative binomial distribution. A large one is Poisson.
        variability: (...) the share of Y by which all the detections of one scan shift together.
    """

    spread: Array
    certainty: Array
    mean: Array
    shape: Array
    variability: Array

    def __getitem__(self, index: object) -> Returns:
        """Those of the objects at an index into the leading dimensions."""
        return Returns(*(x[index] for x in self))


def _log_gamma(values: Array) -> Array:
    return gammaln(values) if isinstance(values, np.ndarray) else values.lgamma()


def _log_determinant(matrices: Array) -> Array:
    xp = namespace(matrices)
    if matrices.shape[-1] != 2:
        return xp.linalg.slogdet(matrices)[1]
    return xp.log(matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] ** 2)


def log_count(expected: Returns, count: Array) -> Array:
    """(...) log n! P(n) for counts n (...), given one detection at least."""
    xp, mean, shape = namespace(count), expected.mean, expected.shape
    log_none = shape * -xp.log1p(mean / shape)
    ways = _log_gamma(shape + count) - _log_gamma(shape) + count * xp.log(mean / (shape + mean))
    return ways + log_none - xp.log(-xp.expm1(log_none))


def log_scatter(expected: Returns, count: Array, scatter: Array) -> tuple[Array, Array]:
    """(...) the log density of the sums of squares (..., Z, Z) of so many (...) detections.

    Also returns the covariance (..., Z, Z) of their centroid about the object's centre, which is
    Y / n where there is no `variability`.
    """
    xp, spread, certainty = namespace(count), expected.spread, expected.certainty
    axes, free = spread.shape[-1], count - 1  # the centroid takes one degree of freedom
    before = certainty[..., None, None] * spread
    after, degrees = before + scatter, certainty + axes + 1
    halves = ((degrees - axis) / 2 for axis in range(axes))
    log_gammas = sum(_log_gamma(half + free / 2) - _log_gamma(half) for half in halves)
    log_sizes = degrees * _log_determinant(before) - (degrees + free) * _log_determinant(after)
    value = log_gammas + (log_sizes - axes * (xp.log(count) + free * math.log(math.pi))) / 2
    share = (1 / count + expected.variability) / (certainty + free)
    return value, after * share[..., None, None]


class Clumps(NamedTuple):
    """Clutter whose count varies more than a Poisson one, because it comes in clumps.

    A negative binomial count is the sum of a Poisson number of clumps with logarithmic sizes.
    The clumps of n detections have the rate `singles` `ratio`^(n - 1) / n, and an object's extent.

    Attributes:
        singles: (...) the expected number of false detections that are alone.
        ratio: (...) from 0, for Poisson clutter, to 1.
    """

    singles: Tensor
    ratio: Tensor

    @classmethod
    def of(cls, mean: Tensor, variance: Tensor) -> Clumps:
        """Those of a count with this mean and variance (...)."""
        ratio = ((variance - mean) / variance.clamp(min=_LEAST_RATIO)).clamp(min=0)
        return cls(mean * (1 - ratio), ratio)

    @property
    def rate(self) -> Tensor:
        """(...) the expected number of clumps of any size."""
        ratio = self.ratio.clamp(min=_LEAST_RATIO)
        return self.singles * -(-ratio).log1p() / ratio


def log_clump(ratio: Array, count: Array) -> Array:
    """(...) log n! times the rate of clumps of n, over that of singles. It leaves those out."""
    xp = namespace(count)
    value = _log_gamma(count) + (count - 1) * xp.log(ratio.clip(min=_LEAST_RATIO))
    return xp.where((count > 1.5) & (ratio > 0), value, LOG_ZERO)


class Cells(NamedTuple):
    """A scan's M detections in C cells.

    Attributes:
        member: (M,) the cell of each detection.
        count: (C,) the number of detections in each cell.
        centroid: (C, Z).
        scatter: (C, Z, Z) the sum of the squares about the centroid.
    """

    member: Tensor
    count: Tensor  # type: ignore[assignment]
    centroid: Tensor
    scatter: Tensor

    @classmethod
    def of(cls, points: Tensor, member: Tensor, cells: int) -> Cells:
        """The cells of points (M, Z), none of which may be empty."""

        def totals(values: Tensor) -> Tensor:
            return values.new_zeros(cells, *values.shape[1:]).index_add(0, member, values)

        count = totals(points.new_ones(len(points)))
        centroid = totals(points) / count[:, None]
        apart = points - centroid[member]
        return cls(member, count, centroid, totals(apart[:, :, None] * apart[:, None]))
