"""Reverse-mode differentiation of arithmetic on vectors, for the iterations of belief propagation.

A tape is an array of nodes, each a value with its slopes in two earlier nodes. A vector is an array
of places on the tape, and one of length 1 broadcasts. Node 0 is the number 0, and its `left` counts
the nodes asked for. Those that do not fit overwrite the last, so check `is_full` before any use.

A function that takes a tape keeps the vector that it returns in the tape's own memory, since a step
makes hundreds of them and the heap is slow. Such a vector is valid until `rewind`.
"""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scpf_torch.kernels.compiled.jit import Floats, Integers, inlined, inner, leaf, shared

Tape: TypeAlias = NDArray[Any]
Vector: TypeAlias = Integers

NODE = np.dtype(
    [("value", "f8"), ("left", "i4"), ("right", "i4"), ("by_left", "f8"), ("by_right", "f8")],
    align=True,
)
# NumPy's integers, as Numba would compile a function again for each plain one that it is given.
ZERO, ONE = np.arange(2)
ADD, SUBTRACT, MULTIPLY, DIVIDE, GREATER = np.arange(5)
_PLACES_A_NODE = NODE.itemsize // 8


@inlined
def _node(tape: Tape, value: float, left: int, by_left: float, right: int, by_right: float) -> int:
    place = min(tape[0].left, len(tape) - 1)
    tape[0].left += 1
    node = tape[place]
    node.value, node.left, node.right = value, left, right
    node.by_left, node.by_right = by_left, by_right
    return place


@leaf
def rewind(tape: Tape) -> None:
    """Leave only `ZERO` and `ONE`."""
    tape[ZERO].value, tape[ONE].value, tape[0].left = 0.0, 1.0, 2


@inlined
def is_full(tape: Tape) -> bool:
    """Whether any node was lost."""
    return bool(tape[0].left > len(tape))


@inner
def filled(size: int, value: int) -> Integers:
    """(size,) one integer, such as the place of a node."""
    out = np.empty(size, np.int64)
    for i in range(size):
        out[i] = value
    return out


@inner
def _vector(tape: Tape, size: int) -> Vector:
    """Room for a vector, in nodes that nothing refers to, and that a sweep therefore skips."""
    start = tape[0].left
    stop = tape[0].left = start + size // _PLACES_A_NODE + 1
    if stop >= len(tape):
        return np.empty(size, np.int64)
    return tape[start:stop].view(np.int64)[:size]


@inner
def repeated(tape: Tape, size: int, value: int) -> Vector:
    """As `filled`, on the tape."""
    out = _vector(tape, size)
    for i in range(size):
        out[i] = value
    return out


@inner
def gather(tape: Tape, vector: Integers, index: Integers, default: int) -> Vector:
    """As `pick`, on the tape."""
    out = _vector(tape, len(index))
    for i in range(len(index)):
        out[i] = vector[index[i]] if index[i] >= 0 else default
    return out


@inner
def given(tape: Tape, values: Floats) -> Vector:
    """Numbers that depend on no others."""
    out = _vector(tape, len(values))
    for i in range(len(values)):
        out[i] = _node(tape, values[i], ZERO, 0.0, ZERO, 0.0)
    return out


@inner
def constant(tape: Tape, value: float) -> Vector:
    """(1,) a number."""
    return repeated(tape, ONE, _node(tape, value, ZERO, 0.0, ZERO, 0.0))


@inner
def values_of(tape: Tape, vector: Vector) -> Floats:
    """A vector's numbers."""
    out = np.empty(len(vector))
    for i in range(len(vector)):
        out[i] = tape[vector[i]].value
    return out


@inner
def apply(tape: Tape, first: Vector, operation: int, second: Vector) -> Vector:
    """One of the five operations, entry by entry."""
    out = _vector(tape, len(second) if len(first) == 1 else len(first))
    for i in range(len(out)):
        a, b = first[shared(i, len(first))], second[shared(i, len(second))]
        x, y = tape[a].value, tape[b].value
        if operation == GREATER:
            out[i] = a if x >= y else b
            continue
        if operation == MULTIPLY:
            value, by_x, by_y = x * y, y, x
        elif operation == DIVIDE:
            value, by_x, by_y = x / y, 1 / y, -x / y / y
        else:
            by_x, by_y = 1.0, 1.0 if operation == ADD else -1.0
            value = x + by_y * y
        out[i] = _node(tape, value, a, by_x, b, by_y)
    return out


@inner
def pick(vector: Integers, index: Integers, default: int) -> Integers:
    """The entries at these places, and `default` for a place of -1."""
    out = filled(len(index), default)
    for i in range(len(index)):
        if index[i] >= 0:
            out[i] = vector[index[i]]
    return out


@inner
def sums(tape: Tape, start: Vector, index: Integers, terms: Vector) -> Vector:
    """`start`, with each term added at its place, unless that is -1."""
    out = _vector(tape, len(start))
    for i in range(len(start)):
        out[i] = start[i]
    for i in range(len(terms)):
        if index[i] >= 0:
            a, b = out[index[i]], terms[i]
            value = tape[a].value + tape[b].value
            out[index[i]] = b if a == ZERO else _node(tape, value, a, 1.0, b, 1.0)
    return out


@inner
def total(tape: Tape, terms: Vector) -> Vector:
    """(1,) the sum."""
    return sums(tape, repeated(tape, ONE, ZERO), repeated(tape, len(terms), ZERO), terms)


@inner
def log_product(tape: Tape, factors: Vector) -> Vector:
    """(1,) the sum of the logs."""
    out = repeated(tape, ONE, ZERO)
    for factor in factors:
        x = tape[factor].value
        out[0] = _node(tape, tape[out[0]].value + math.log(x), out[0], 1.0, factor, 1 / x)
    return out


@leaf
def seed(slopes: Floats, vector: Vector, values: Floats) -> None:
    """Add the result's slopes in a vector to those (nodes,) of the whole tape."""
    for i in range(len(vector)):
        slopes[vector[i]] += values[i]


@leaf
def sweep(tape: Tape, slopes: Floats) -> None:
    """Hand the result's slopes (nodes,) back from each node to the two that made it."""
    for place in range(len(slopes) - 1, ONE, -1):
        if slopes[place] != 0:
            node = tape[place]
            slopes[node.left] += slopes[place] * node.by_left
            slopes[node.right] += slopes[place] * node.by_right


@leaf
def collect(slopes: Floats, vector: Vector, out: Floats) -> None:
    """Add the result's slopes in a vector to `out`."""
    for i in range(len(vector)):
        out[i] += slopes[vector[i]]
