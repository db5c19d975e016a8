"""Small-matrix algebra in place. `size` is the order, so that a constant one unrolls the loops."""

from __future__ import annotations

import math

import numpy as np

from scpf_torch.kernels.compiled.jit import Floats, inlined
from scpf_torch.kernels.interface import TINY


@inlined
def factor(matrix: Floats, size: int) -> float:
    """Overwrite a covariance's lower triangle with its Cholesky root; return 1 / det(root).

    The diagonal is stored inverted, as every use divides by it.
    """
    scale = 1.0
    for row in range(size):
        for column in range(row + 1):
            rest = matrix[row, column]
            for k in range(column):
                rest -= matrix[row, k] * matrix[column, k]
            if column < row:
                matrix[row, column] = rest * matrix[column, column]
            else:
                matrix[row, row] = 1 / math.sqrt(max(rest, TINY))
        scale *= matrix[row, row]
    return scale


@inlined
def whiten(root: Floats, vector: Floats, size: int) -> float:
    """Overwrite a vector with root^-1 vector; return its squared length."""
    length = 0.0
    for row in range(size):
        rest = vector[row]
        for k in range(row):
            rest -= root[row, k] * vector[k]
        vector[row] = rest * root[row, row]
        length += vector[row] ** 2
    return length


@inlined
def wrapped(difference: float, period: float) -> float:
    """The difference the short way round, where the period is not 0."""
    return difference - period * np.rint(difference / period) if period > 0 else difference
