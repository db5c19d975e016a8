"""Small helpers for arrays, which the drift's estimators share."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from scpf_torch.kernels.compiled.jit import Floats

Flags = NDArray[np.bool_]
TINY = 1e-300  # keeps a divisor or a logarithm's argument above 0, and changes no other value


def sample(points: Floats, most: int, rng: np.random.Generator) -> Floats:
    """At most this many of the points (N, D), drawn at random."""
    return points if len(points) <= most else points.take(rng.choice(len(points), most, False), 0)


def squares(vectors: Floats) -> Floats:
    """(N,) the squared lengths of vectors (N, D). A sum along so short an axis is far slower."""
    return np.square(vectors) @ np.ones(vectors.shape[1])


def thinned(values: Floats, most: int) -> Floats:
    """At most this many of the rows (N, ...), evenly spaced."""
    return values[:: len(values) // most + 1]
