"""The likelihood of a cell of detections, under the gamma Gaussian inverse-Wishart model.

An object gives a Poisson number of detections, whose rate has a gamma distribution. They are normal
about its expected detection, with a covariance Y that has an inverse-Wishart distribution. The
density of n such detections splits into three factors:

    n! P(n)  x  the density of their scatter about their centroid  x  N(centroid; centre, Y / n)

The first two integrate in closed form. The third is that of a point object's detection, and takes Y
at its posterior mean, so the rest of a filter can treat a cell as one detection.

Granström, Fatemi and Svensson, "Poisson multi-Bernoulli mixture conjugate prior for multiple
extended target filtering", IEEE Transactions on Aerospace and Electronic Systems 56(1), 2020.
Feldmann, Fränken and Koch, "Tracking of extended objects and group targets using random matrices",
IEEE Transactions on Signal Processing 59(4), 2011.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from scpf_torch.core.gaussian import determinant


class Returns(NamedTuple):
    """What is expected of the detections of some objects (...), apart from their centres.

    Attributes:
        spread: (..., Z, Z) the mean of Y, which holds the object's extent and the sensor's noise.
        certainty: (...) the number of detections that this mean is worth.
        mean: (...) the expected number of detections.
        shape: (...) the shape of their negative binomial distribution. A large one is Poisson.
    """

    spread: Tensor
    certainty: Tensor
    mean: Tensor
    shape: Tensor

    def __getitem__(self, index: object) -> Returns:  # type: ignore[override]
        """Those of the objects at an index into the leading dimensions."""
        return Returns(*(x[index] for x in self))  # type: ignore[index]


def log_cell(expected: Returns, count: Tensor, scatter: Tensor) -> tuple[Tensor, Tensor]:
    """The log (...) of the first two factors, given one detection at least.

    `count` (...) is n, and `scatter` (..., Z, Z) the sum of the squares about the centroid. Also
    returns Y / n (..., Z, Z), the covariance of the centroid about the object's centre.
    """
    spread, certainty, mean, shape = expected
    log_none = shape * -(mean / shape).log1p()
    log_count = (shape + count).lgamma() - shape.lgamma() + count * (mean / (shape + mean)).log()
    log_count = log_count + log_none - (-log_none.expm1()).log()

    axes, free = spread.shape[-1], count - 1  # the centroid takes one degree of freedom
    before = certainty[..., None, None] * spread
    after, degrees = before + scatter, certainty + axes + 1
    halves = (degrees[..., None] - torch.arange(axes, device=degrees.device)) / 2
    log_gammas = ((halves + free[..., None] / 2).lgamma() - halves.lgamma()).sum(-1)
    log_sizes = degrees * determinant(before).log() - (degrees + free) * determinant(after).log()
    log_scatter = log_gammas + (log_sizes - axes * (count.log() + free * math.log(math.pi))) / 2
    return log_count + log_scatter, after / ((certainty + free) * count)[..., None, None]


class Cells(NamedTuple):
    """A scan's M detections in C cells.

    Attributes:
        member: (M,) the cell of each detection.
        count: (C,) the number of detections in each cell.
        centroid: (C, Z).
        scatter: (C, Z, Z) the sum of the squares about the centroid.
    """

    member: Tensor
    count: Tensor
    centroid: Tensor
    scatter: Tensor

    @classmethod
    def of(cls, points: Tensor, member: Tensor, cells: int) -> Cells:
        """The cells of points (M, Z), none of which may be empty."""

        def totals(values: Tensor) -> Tensor:
            return values.new_zeros(cells, *values.shape[1:]).index_add(0, member, values)

        count = totals(torch.ones_like(points[:, 0]))
        centroid = totals(points) / count[:, None]
        apart = points - centroid[member]
        return cls(member, count, centroid, totals(apart[:, :, None] * apart[:, None]))
