"""Small helpers for arrays, which the drift's estimators share."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import NDArray

from scpf_torch.kernels.compiled.jit import Floats

Found = TypeVar("Found")
Flags = NDArray[np.bool_]
TINY = 1e-300  # keeps a divisor or a logarithm's argument above 0, and changes no other value
_SHARED_OUT = 20_000  # entries, from which NumPy's work on an array outweighs Python's


def sample(points: Floats, most: int, rng: np.random.Generator) -> Floats:
    """At most this many of the points (N, D), drawn at random."""
    return points if len(points) <= most else points.take(rng.choice(len(points), most, False), 0)


def squares(vectors: Floats) -> Floats:
    """(N,) the squared lengths of vectors (N, D). A sum along so short an axis is far slower."""
    return np.square(vectors) @ np.ones(vectors.shape[1])


def threads_for(size: int) -> int:
    """How many threads to give to work on arrays of this length: torch's number, or one."""
    return torch.get_num_threads() if size >= _SHARED_OUT else 1


def each_axis(work: Callable[[int], Found], points: Floats) -> list[Found]:
    """The result of some work along each of the D axes of points (N, D), side by side."""
    axes, threads = range(points.shape[1]), threads_for(len(points))
    if threads == 1:
        return list(map(work, axes))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, axes))


def thinned(values: Floats, most: int) -> Floats:
    """At most this many of the rows (N, ...), evenly spaced."""
    return values[:: len(values) // most + 1]
