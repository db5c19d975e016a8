"""The sum over all ways to share a scan between objects and clutter, for one particle.

The sweep runs on plain numbers scaled to at most 1, where an underflow loses less than 1e-308.
Only when the whole sum comes out near that small is it done again in logs.
"""

from __future__ import annotations

import math

import numpy as np

from scpf_torch.core.logspace import LOG_ZERO
from scpf_torch.kernels.compiled.jit import Floats, inlined, inner, leaf
from scpf_torch.kernels.interface import GREATEST_EXPONENT

_LEAST_MEAN = 1e-30  # a mean only scales the sweep, so any positive one serves for 0
_LEAST_SUM = 1e-250  # terms lost to underflow are then 1e-58 of the sum


@inlined
def log_or_zero(value: float) -> float:
    """As `logspace.safe_log`."""
    return math.log(value) if value > 0 else LOG_ZERO


@inner
def assign(
    swept: bool | None,
    a: Floats,
    c: Floats,
    object_mean: float,
    clutter_mean: float,
    log_objects: Floats,
    log_clutter: Floats,
    from_object: Floats,
    detected: Floats,
) -> tuple[float, float]:
    """Fill in `from_object` and `detected` of an `Assignment`; return its other two fields.

    `swept` is None where the likelihood factorises, and the sweeps are then not compiled.
    """
    size = len(a)
    if swept is not None:  # the means only centre the sweep
        object_mean, clutter_mean = max(object_mean, _LEAST_MEAN), max(clutter_mean, _LEAST_MEAN)
    as_object, as_clutter = np.empty(size), np.empty(size)
    log_likelihood = 0.0
    for z in range(size):
        total = object_mean * a[z] + clutter_mean * c[z]
        log_likelihood += log_or_zero(total)
        as_object[z], as_clutter[z] = object_mean * a[z] / total, clutter_mean * c[z] / total

    gain = object_mean
    if swept is None:
        log_likelihood += log_objects[0] + log_clutter[0]
        for z in range(size):
            from_object[z] = as_object[z]
    elif log_likelihood > LOG_ZERO / 2:
        weights = np.empty(size + 1)
        log_object_mean, log_clutter_mean = math.log(object_mean), math.log(clutter_mean)
        for j in range(size + 1):
            centre = j * log_object_mean + (size - j) * log_clutter_mean
            weights[j] = log_objects[j] + log_clutter[size - j] - centre
        log_sum = _scaled_sweep(as_object, as_clutter, weights, from_object, detected)
        if math.isnan(log_sum):
            log_sum = _log_sweep(as_object, as_clutter, weights, from_object, detected)
        log_likelihood += log_sum
        gain = 0.0
        for j in range(size + 1):
            if detected[j] > 0:
                gain += detected[j] * math.exp(
                    min(log_objects[j + 1] - log_objects[j], GREATEST_EXPONENT)
                )

    if log_likelihood > LOG_ZERO / 2:
        return log_likelihood, gain
    for z in range(size):
        from_object[z] = 0.0
    for j in range(len(detected)):
        detected[j] = 0.0
    return -math.inf, 0.0


@inner
def _scaled_sweep(
    p: Floats, q: Floats, log_weights: Floats, from_object: Floats, detected: Floats
) -> float:
    """log sum_j weight_j [t^j] prod_z (q_z + t p_z), or NaN if underflow may have spoilt it."""
    size = len(p)
    prefixes = np.empty((size + 1, size + 2))
    prefixes[0, 0], prefixes[0, 1] = 1.0, 0.0
    for z in range(size):
        hit, miss = p[z], q[z]
        prefixes[z + 1, 0], prefixes[z + 1, z + 2] = miss * prefixes[z, 0], 0.0
        for j in range(z + 1):
            prefixes[z + 1, j + 1] = miss * prefixes[z, j + 1] + hit * prefixes[z, j]

    top, total, suffix = LOG_ZERO, 0.0, np.empty(size + 1)
    for j in range(size + 1):
        top = max(top, log_weights[j])
    for j in range(size + 1):
        suffix[j] = math.exp(log_weights[j] - top)
        total += suffix[j] * prefixes[size, j]
    if not total > _LEAST_SUM:
        return math.nan
    for j in range(size + 1):
        detected[j] = suffix[j] * prefixes[size, j] / total
    for z in range(size - 1, -1, -1):
        hit, miss, share = p[z], q[z], 0.0
        for j in range(z + 1):
            share += prefixes[z, j] * suffix[j + 1]
            suffix[j] = miss * suffix[j] + hit * suffix[j + 1]
        from_object[z] = hit * share / total
    return math.log(total) + top


@leaf
def _log_add(first: float, second: float) -> float:
    return max(first, second) + math.log1p(math.exp(-abs(first - second)))


@inner
def _log_sweep(
    p: Floats, q: Floats, log_weights: Floats, from_object: Floats, detected: Floats
) -> float:
    """`_scaled_sweep`, in logs throughout."""
    size = len(p)
    prefixes = np.empty((size + 1, size + 2))
    prefixes[0, 0], prefixes[0, 1] = 0.0, LOG_ZERO
    for z in range(size):
        hit, miss = log_or_zero(p[z]), log_or_zero(q[z])
        prefixes[z + 1, 0], prefixes[z + 1, z + 2] = miss + prefixes[z, 0], LOG_ZERO
        for j in range(z + 1):
            prefixes[z + 1, j + 1] = _log_add(miss + prefixes[z, j + 1], hit + prefixes[z, j])

    total, suffix = LOG_ZERO, log_weights
    for j in range(size + 1):
        total = _log_add(total, suffix[j] + prefixes[size, j])
    for j in range(size + 1):
        detected[j] = math.exp(suffix[j] + prefixes[size, j] - total)
    for z in range(size - 1, -1, -1):
        hit, miss = log_or_zero(p[z]), log_or_zero(q[z])
        from_object[z] = 0.0
        for j in range(z + 1):
            from_object[z] += math.exp(hit + prefixes[z, j] + suffix[j + 1] - total)
            suffix[j] = _log_add(miss + suffix[j], hit + suffix[j + 1])
    return total
