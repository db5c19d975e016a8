"""Carrying N particles' means and covariances through linear maps, and through range and bearing.

A dimension written N|1 or J|1 may be 1, to be shared. Where the maps have more rows than there are
particles, the rows are copies of the particles in turn.
"""

from __future__ import annotations

import math
from collections.abc import Sized

import numpy as np

from scpf_torch.core.measurement import NEAREST
from scpf_torch.kernels.compiled.jit import Floats, axes_of, shared
from scpf_torch.kernels.compiled.small import scratch, wrapped
from scpf_torch.kernels.compiled.threads import per_particle

# Unrolled loops cost a compilation for each size of the state, which only many particles repay.
_UNROLLED = (2, 4)


def mapped(matrix: Floats, offset: Floats, means: Floats) -> Floats:
    """(B, J, Y) matrix (B|1, Y, X) times means (N|1, J, X or more), plus offset (B|1, Y)."""
    out = np.empty((max(len(matrix), len(offset), len(means)), means.shape[1], matrix.shape[1]))
    _map(len(out), matrix, offset, _whole_rows(means), out)
    return out


@per_particle
def _map(n: int, matrices: Floats, offsets: Floats, means: Floats, out: Floats) -> None:
    own, row = shared(n, len(matrices)), n % len(means)
    for y in range(matrices.shape[1]):
        for j in range(out.shape[1]):
            out[n, j, y] = offsets[shared(n, len(offsets)), y]
        for x in range(matrices.shape[2]):
            entry = matrices[own, y, x]
            if entry != 0:
                for j in range(out.shape[1]):
                    out[n, j, y] += entry * means[row, j, x]


def spread(jacobian: Floats, noise: Floats, covariances: Floats) -> Floats:
    """(N, J, Y, Y) F P F' + Q, for F (N|1, J|1, Y, X), and P and Q that are shared likewise."""
    (_, own, height, width), others = jacobian.shape, (noise.shape[1], covariances.shape[1])
    components = 0 if 0 in (own, *others) else max(own, *others)
    out = np.empty((max(len(jacobian), len(noise), len(covariances)), components, height, height))
    unrolled = len(out) > 1 and height == width and width in _UNROLLED
    sizes = axes_of(height, unrolled), axes_of(width, unrolled)
    _spread(len(out), *sizes, jacobian, noise, _whole_rows(covariances), covariances.shape[1], out)
    return out


@per_particle
def _spread(
    n: int,
    rows: Sized,
    columns: Sized,
    jacobians: Floats,
    noises: Floats,
    covariances: Floats,
    components: int,
    out: Floats,
) -> None:
    height, width = len(rows), len(columns)
    jacobian, noise = jacobians[shared(n, len(jacobians))], noises[shared(n, len(noises))]
    row, matrix = shared(n, len(covariances)), scratch((rows, columns))
    half, old = scratch((rows, columns)), scratch((columns, columns))
    for j in range(out.shape[1]):
        own, own_noise, i = shared(j, len(jacobian)), shared(j, len(noise)), shared(j, components)
        for b in range(width):
            for a in range(height):
                matrix[a, b] = jacobian[own, a, b]
            for a in range(width):
                old[a, b] = covariances[row, i, a, b]
        for a in range(height):
            for b in range(width):
                total = matrix[a, 0] * old[0, b]
                for k in range(1, width):
                    total += matrix[a, k] * old[k, b]
                half[a, b] = total
        for a in range(height):
            for b in range(a + 1):
                total = noise[own_noise, a, b]
                for k in range(width):
                    total += half[a, k] * matrix[b, k]
                out[n, j, a, b] = out[n, j, b, a] = total


def _whole_rows(values: Floats) -> Floats:
    """(N, J or more, ...) contiguous, where the places beyond J must not be read.

    The update leaves spare room after each particle's components. Reading around it saves a copy.
    """
    if values.flags.c_contiguous:
        return values
    outer, inner = values.strides[:2]
    if not values[0].flags.c_contiguous or outer < values[0].nbytes or not inner or outer % inner:
        return np.ascontiguousarray(values)
    wider = np.lib.stride_tricks.as_strided(
        values, (len(values), outer // inner, *values.shape[2:])
    )
    return wider if wider.flags.c_contiguous else np.ascontiguousarray(values)


def range_bearing(
    sensors: Floats, means: Floats, detection: Floats | None = None
) -> tuple[Floats, Floats]:
    """The readings (B, J, 2) of means (N|1, J, D), and their Jacobians (B, J, 2, D).

    A row of `sensors` (B|1, 4) is x, y, and what is added to the range and to the bearing. Both
    results are 0 where the `detection` probability (B|1, J|1) is. Without it there is no Jacobian.
    """
    rows, (_, components, size) = max(len(sensors), len(means)), means.shape
    detection, size = (np.ones((1, 1)), 0) if detection is None else (detection, size)
    out, jacobian = np.zeros((rows, components, 2)), np.zeros((rows, components, 2, size))
    _range_bearing(rows, sensors, _whole_rows(means), detection, out, jacobian)
    return out, jacobian


@per_particle
def _range_bearing(
    n: int, sensors: Floats, means: Floats, detection: Floats, out: Floats, jacobian: Floats
) -> None:
    sensor, row = sensors[shared(n, len(sensors))], n % len(means)
    for j in range(out.shape[1]):
        if detection[shared(n, len(detection)), shared(j, detection.shape[1])] == 0:
            continue
        x, y = means[row, j, 0] - sensor[0], means[row, j, 1] - sensor[1]
        x = NEAREST if x == 0 and y == 0 else x
        distance = math.sqrt(x * x + y * y)
        out[n, j, 0] = distance + sensor[2]
        out[n, j, 1] = wrapped(math.atan2(y, x) + sensor[3], 2 * math.pi)
        if jacobian.shape[3]:
            cos, sin = x / distance, y / distance
            jacobian[n, j, 0, 0], jacobian[n, j, 0, 1] = cos, sin
            jacobian[n, j, 1, 0], jacobian[n, j, 1, 1] = -sin / distance, cos / distance
