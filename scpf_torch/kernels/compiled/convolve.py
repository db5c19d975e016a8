"""Convolution of sequences given in logs, at nearly the speed of plain numbers."""

from __future__ import annotations

import math

import numpy as np

from scpf_torch.core.logspace import LOG_ZERO
from scpf_torch.kernels.compiled.jit import Floats, shared
from scpf_torch.kernels.compiled.threads import per_particle


@per_particle
def convolve_rows(n: int, firsts: Floats, seconds: Floats, start: int, outs: Floats) -> None:
    """`logspace.log_convolve` of rows (N|1, A) and (N|1, B) into `outs` (N, size)."""
    first, second, out = firsts[shared(n, len(firsts))], seconds[shared(n, len(seconds))], outs[n]
    first_top = second_top = LOG_ZERO
    for value in first:
        first_top = max(first_top, value)
    for value in second:
        second_top = max(second_top, value)
    scaled, sums = np.empty(len(second)), np.zeros(len(out))
    for i in range(len(second)):
        scaled[i] = math.exp(second[i] - second_top) if second[i] - second_top > -700 else 0.0
    for i in range(len(first)):
        if first[i] - first_top > -700:
            factor = math.exp(first[i] - first_top)
            for k in range(max(start, i), min(start + len(out), i + len(second))):
                sums[np.uint64(k - start)] += factor * scaled[np.uint64(k - i)]

    for k in range(start, start + len(out)):
        low, high, total = max(0, k - len(second) + 1), min(k + 1, len(first)), sums[k - start]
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
