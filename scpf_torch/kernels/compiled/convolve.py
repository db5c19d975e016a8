"""Convolution of sequences given in logs, at nearly the speed of plain numbers."""

from __future__ import annotations

import math

import numpy as np
from numba import prange

from scpf_torch.kernels.compiled.jit import Floats, inner, shared, threaded
from scpf_torch.logspace import LOG_ZERO


@threaded
def convolve_rows(first: Floats, second: Floats, start: int, out: Floats) -> None:
    """`logspace.log_convolve` of rows (N|1, A) and (N|1, B) into `out` (N, size)."""
    for n in prange(len(out)):
        row = np.int64(n)
        _convolve(first[shared(row, len(first))], second[shared(row, len(second))], start, out[n])


@inner
def _convolve(first: Floats, second: Floats, start: int, out: Floats) -> None:
    first_top = second_top = LOG_ZERO
    for value in first:
        first_top = max(first_top, value)
    for value in second:
        second_top = max(second_top, value)
    forward, backward = np.empty(len(first)), np.empty(len(second))
    for i in range(len(first)):
        forward[i] = math.exp(first[i] - first_top) if first[i] - first_top > -700 else 0.0
    for i in range(len(second)):
        value = second[len(second) - 1 - i] - second_top
        backward[i] = math.exp(value) if value > -700 else 0.0

    for k in range(start, start + len(out)):
        low, high = max(0, k - len(second) + 1), min(k + 1, len(first))
        total, offset = 0.0, len(second) - 1 - k
        for i in range(low, high):
            total += forward[np.uint64(i)] * backward[np.uint64(i + offset)]
        if total > 1e-280:
            out[k - start] = max(math.log(total) + first_top + second_top, LOG_ZERO)
            continue
        top, total = LOG_ZERO, 0.0  # underflow may matter: scale this term by itself
        for i in range(low, high):
            top = max(top, first[i] + second[k - i])
        for i in range(low, high if top > LOG_ZERO / 2 else low):
            if first[i] + second[k - i] - top > -40:
                total += math.exp(first[i] + second[k - i] - top)
        out[k - start] = top + math.log(total) if total > 0 else LOG_ZERO
