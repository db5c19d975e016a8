"""Algebra on stacks (L, rows, columns) of small matrices. A stack of one broadcasts.

Stacks that are added or compared must hold matrices of the same shape, which nothing checks.
"""

from __future__ import annotations

import numpy as np

from scpf_torch.kernels.compiled.jit import Floats, Integers, inlined, inner, leaf, shared

# NumPy's integers, as Numba would compile a function again for each plain one that it is given.
_COLUMN, _PLANE, _MOVING = np.array([1, 2, 4])


@inner
def zeros(size: int, like: Floats) -> Floats:
    """So many matrices of zeros, of the shape of those in a stack."""
    return np.zeros((size, like.shape[1], like.shape[2]))


@inlined
def _multiply(left: Floats, right: Floats, out: Floats, rows: int, depth: int, width: int) -> None:
    first, second, product = left.flat, right.flat, out.flat
    for i in range(len(out)):
        a, b = shared(i, len(left)) * rows * depth, shared(i, len(right)) * depth * width
        for row in range(rows):
            for column in range(width):
                entry = 0.0
                for k in range(depth):
                    entry += first[a + row * depth + k] * second[b + k * width + column]
                product[(i * rows + row) * width + column] = entry


@inner
def times(left: Floats, right: Floats) -> Floats:
    """The matrix products."""
    (_, rows, depth), width = left.shape, right.shape[2]
    out = np.empty((len(right) if len(left) == 1 else len(left), rows, width))
    # The loops unroll where their lengths are constants. These are the lengths in a plane.
    if rows == depth == width == _PLANE:
        _multiply(left, right, out, _PLANE, _PLANE, _PLANE)
    elif rows == depth == _PLANE and width == 1:
        _multiply(left, right, out, _PLANE, _PLANE, _COLUMN)
    elif depth == _MOVING:
        _multiply(left, right, out, rows, _MOVING, width)
    else:
        _multiply(left, right, out, rows, depth, width)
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
    target, source, size = out.flat, stack.flat, out.shape[1] * out.shape[2]
    if len(out) == len(stack):
        for k in range(out.size):
            target[k] += factor * source[k]
        return
    for i in range(len(stack) if len(out) == 1 else len(out)):
        a, b = shared(i, len(out)) * size, shared(i, len(stack)) * size
        for k in range(size):
            target[a + k] += factor * source[b + k]


@inner
def take(stack: Floats, index: Integers) -> Floats:
    """The matrices at these places."""
    out, size = np.empty((len(index), *stack.shape[1:])), stack.shape[1] * stack.shape[2]
    target, source = out.flat, stack.flat
    for i in range(len(index)):
        start = shared(index[i], len(stack)) * size
        for k in range(size):
            target[i * size + k] = source[start + k]
    return out


@leaf
def add_at(out: Floats, index: Integers, stack: Floats, factor: float) -> None:
    """out[index] += factor stack, the adjoint of `take`."""
    target, source, size = out.flat, stack.flat, out.shape[1] * out.shape[2]
    for i in range(len(index)):
        start = shared(index[i], len(out)) * size
        for k in range(size):
            target[start + k] += factor * source[i * size + k]


@inner
def scaled(stack: Floats, factors: Floats) -> Floats:
    """Each matrix times its number (L,)."""
    out, size = np.empty(stack.shape), stack.shape[1] * stack.shape[2]
    target, source = out.flat, stack.flat
    for i in range(len(stack)):
        for k in range(i * size, (i + 1) * size):
            target[k] = factors[i] * source[k]
    return out


@leaf
def add_dots(out: Floats, left: Floats, right: Floats) -> None:
    """Add to `out` (L,) the sum of each pair of matrices' products, entry by entry."""
    first, second, size = left.flat, right.flat, left.shape[1] * left.shape[2]
    for i in range(len(out)):
        for k in range(i * size, (i + 1) * size):
            out[i] += first[k] * second[k]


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
