"""Algebra on stacks (L, rows, columns) of small matrices. A stack of one broadcasts."""

from __future__ import annotations

import numpy as np

from scpf_torch.kernels.compiled.jit import Floats, Integers, inner, leaf, shared


@inner
def zeros(size: int, like: Floats) -> Floats:
    """So many matrices of zeros, of the shape of those in a stack."""
    return np.zeros((size, like.shape[1], like.shape[2]))


@inner
def times(left: Floats, right: Floats) -> Floats:
    """The matrix products."""
    size = len(right) if len(left) == 1 else len(left)
    out = np.empty((size, left.shape[1], right.shape[2]))
    for i in range(size):
        a, b = shared(i, len(left)), shared(i, len(right))
        for row in range(left.shape[1]):
            for column in range(right.shape[2]):
                entry = 0.0
                for k in range(left.shape[2]):
                    entry += left[a, row, k] * right[b, k, column]
                out[i, row, column] = entry
    return out


@inner
def flipped(stack: Floats) -> Floats:
    """The transposes."""
    out = np.empty((len(stack), stack.shape[2], stack.shape[1]))
    for i in range(len(stack)):
        for row in range(stack.shape[1]):
            for column in range(stack.shape[2]):
                out[i, column, row] = stack[i, row, column]
    return out


@leaf
def add(out: Floats, stack: Floats, factor: float) -> None:
    """out += factor stack. An `out` of one gets the sum, as the adjoint of a broadcast does."""
    for i in range(len(stack) if len(out) == 1 else len(out)):
        a, b = shared(i, len(out)), shared(i, len(stack))
        for row in range(out.shape[1]):
            for column in range(out.shape[2]):
                out[a, row, column] += factor * stack[b, row, column]


@inner
def take(stack: Floats, index: Integers) -> Floats:
    """The matrices at these places."""
    out = np.empty((len(index), stack.shape[1], stack.shape[2]))
    for i in range(len(index)):
        source = shared(index[i], len(stack))
        for row in range(stack.shape[1]):
            for column in range(stack.shape[2]):
                out[i, row, column] = stack[source, row, column]
    return out


@leaf
def add_at(out: Floats, index: Integers, stack: Floats, factor: float) -> None:
    """out[index] += factor stack, the adjoint of `take`."""
    for i in range(len(index)):
        target = shared(index[i], len(out))
        for row in range(out.shape[1]):
            for column in range(out.shape[2]):
                out[target, row, column] += factor * stack[i, row, column]


@inner
def scaled(stack: Floats, factors: Floats) -> Floats:
    """Each matrix times its number (L,)."""
    out = zeros(len(stack), stack)
    for i in range(len(stack)):
        for row in range(stack.shape[1]):
            for column in range(stack.shape[2]):
                out[i, row, column] = factors[i] * stack[i, row, column]
    return out


@leaf
def add_dots(out: Floats, left: Floats, right: Floats) -> None:
    """Add to `out` (L,) the sum of each pair of matrices' products, entry by entry."""
    for i in range(len(out)):
        for row in range(left.shape[1]):
            for column in range(left.shape[2]):
                out[i] += left[i, row, column] * right[i, row, column]


@leaf
def symmetrise(stack: Floats) -> None:
    """Leave the symmetric parts."""
    for i in range(len(stack)):
        for row in range(stack.shape[1]):
            for column in range(row):
                mean = (stack[i, row, column] + stack[i, column, row]) / 2
                stack[i, row, column] = stack[i, column, row] = mean


@leaf
def invert(stack: Floats, i: int) -> float:
    """Overwrite covariance i with its inverse, by elimination, and return its determinant."""
    size, determinant = stack.shape[1], 1.0
    for k in range(size):
        pivot, stack[i, k, k] = stack[i, k, k], 1.0
        determinant *= pivot
        for column in range(size):
            stack[i, k, column] /= pivot
        for row in range(size):
            if row != k:
                factor, stack[i, row, k] = stack[i, row, k], 0.0
                for column in range(size):
                    stack[i, row, column] -= factor * stack[i, k, column]
    return determinant
