"""Carrying covariances through a linear map."""

from __future__ import annotations

from collections.abc import Sized

import numpy as np
from numba import prange

from scpf_torch.kernels.compiled.jit import Floats, inner, shared, threaded


@threaded
def propagate_all(
    state: Sized, covariances: Floats, stride: int, jacobian: Floats, noise: Floats, out: Floats
) -> None:
    """Put F P F' + Q in `out` (N, J, D, D). The particles' P lie `stride` apart."""
    for n in prange(len(out)):
        row = np.int64(n)
        matrices, noises = jacobian[shared(row, len(jacobian))], noise[shared(row, len(noise))]
        _propagate(state, covariances[row * stride :], matrices, noises, out[n])


@inner
def _propagate(
    state: Sized, covariances: Floats, jacobian: Floats, noise: Floats, out: Floats
) -> None:
    size = len(state)
    half = np.empty((size, size))
    for j in range(len(out)):
        own, own_noise = shared(j, len(jacobian)), shared(j, len(noise))
        for a in range(size):
            for b in range(size):
                total = 0.0
                for k in range(size):
                    total += jacobian[own, a, k] * covariances[np.uint64((j * size + k) * size + b)]
                half[a, b] = total
        for a in range(size):
            for b in range(a + 1):
                total = noise[own_noise, a, b]
                for k in range(size):
                    total += half[a, k] * jacobian[own, b, k]
                out[j, a, b] = out[j, b, a] = total
