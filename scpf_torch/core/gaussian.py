"""Gaussian algebra on large batches of small matrices, where LAPACK's call cost dominates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

LOG_TWO_PI = math.log(2 * math.pi)


class Linearised(NamedTuple):
    """A noisy function near each of J Gaussians: y = mean + jacobian (x - E x) + N(0, noise).

    Attributes:
        mean: (..., J, Y).
        jacobian: broadcasts to (..., J, Y, X).
        noise: broadcasts to (..., J, Y, Y).
    """

    mean: Tensor
    jacobian: Tensor
    noise: Tensor

    def covariance(self, covariances: Tensor) -> Tensor:
        """The covariance (..., J, Y, Y) of y, where x has the covariances (..., J, X, X)."""
        if self.jacobian.dim() > 2 or covariances.shape[-3:-2] == (1,):
            return symmetric(self.jacobian @ covariances @ self.jacobian.mT) + self.noise
        # One matrix for every component: a single large product, not many small ones.
        size, columns = len(self.jacobian), self.jacobian.T
        square = symmetric(columns[:, None, :, None] * columns[:, None, :])
        flat = covariances.flatten(-2) @ square.reshape(-1, size * size)
        return flat.unflatten(-1, (size, size)) + self.noise


def symmetric(matrix: Tensor) -> Tensor:
    """The symmetric part of matrices (..., D, D)."""
    return (matrix + matrix.mT) / 2


def diagonal(matrix: Tensor) -> Tensor:
    """The diagonals (..., D) of matrices (..., D, D)."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def square_root(covariances: Tensor) -> Tensor:
    """The Cholesky factors of covariances (..., D, D), in which some numbers may be exact."""
    exact = torch.diag_embed(diagonal(covariances) == 0)
    return torch.linalg.cholesky(covariances.masked_fill(exact, 1.0)).masked_fill(exact, 0.0)


def wrap(difference: Tensor, periods: Sequence[float] | None) -> Tensor:
    """Differences (..., Z), each taken the short way round where its period is not 0."""
    if periods is None:
        return difference
    period = difference.new_tensor(periods)
    return difference - period * (difference / torch.where(period > 0, period, 1.0)).round()


def determinant(matrix: Tensor) -> Tensor:
    """The determinants (...) of matrices (..., D, D)."""
    if matrix.shape[-1] != 2:
        return torch.linalg.det(matrix)
    xx, xy, yx, yy = matrix.flatten(-2).unbind(-1)
    return xx * yy - xy * yx


def invert(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses (..., D, D) and log determinants (...) of covariances (..., D, D)."""
    if covariance.shape[-1] == 1:
        return covariance.reciprocal(), covariance[..., 0, 0].log()
    if covariance.shape[-1] == 2:
        xx, xy, yx, yy = covariance.flatten(-2).unbind(-1)
        volume = xx * yy - xy * yx
        adjugate = torch.stack([yy, -xy, -yx, xx], -1) / volume[..., None]
        return adjugate.unflatten(-1, (2, 2)), volume.log()
    return torch.linalg.inv_ex(covariance).inverse, torch.linalg.slogdet(covariance).logabsdet


def squared_distance(difference: Tensor, covariance: Tensor) -> Tensor:
    """The squared Mahalanobis length (...) of differences (..., D), by elimination."""
    total = torch.zeros_like(difference[..., 0])
    for _ in range(difference.shape[-1]):
        pivot = covariance[..., :1, 0].clamp(min=torch.finfo(covariance.dtype).tiny)
        column = covariance[..., 1:, 0] / pivot
        total = total + difference[..., 0] ** 2 / pivot[..., 0]
        difference = difference[..., 1:] - column * difference[..., :1]
        covariance = covariance[..., 1:, 1:] - column[..., None] * covariance[..., :1, 1:]
    return total


def log_density(
    residual: Tensor, precision: Tensor, log_determinant: Tensor, gate: float = math.inf
) -> Tensor:
    """log N(residual; 0, S) from `invert(S)`. Shapes: (..., Z), (..., Z, Z), (...) give (...).

    It is minus infinity beyond `gate` standard deviations.
    """
    distance = (residual[..., None] * precision * residual[..., None, :]).sum((-2, -1))
    if gate < math.inf:
        distance = distance.masked_fill(distance > gate**2, math.inf)
    return -(distance + log_determinant + residual.shape[-1] * LOG_TWO_PI) / 2


def kalman(
    covariance: Tensor, jacobian: Tensor, noise: Tensor, precision: Tensor
) -> tuple[Tensor, Tensor]:
    """The gain (..., D, Z) and the updated covariance (..., D, D).

    `precision` is the inverse of the innovation's covariance. The update is Joseph's form
    (I - KH) P (I - KH)' + K R K', which stays positive where P dwarfs R.
    """
    cross = covariance @ jacobian.mT
    gain = cross @ precision
    shrunk = covariance - gain @ cross.mT
    return gain, symmetric(shrunk - (shrunk @ jacobian.mT - gain @ noise) @ gain.mT)
