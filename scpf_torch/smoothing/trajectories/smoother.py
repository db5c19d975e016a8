"""A Kalman smoother for each track, and the detections that it would expect.

It is de Jong's form ("Smoothing and interpolation with the state-space model", JASA 84, 1989). That
inverts no state covariance, and also predicts each row's detection from the rest of its track.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from scpf_torch.kernels.compiled.jit import Floats, Integers, kernel, leaf
from scpf_torch.kernels.compiled.small import factor, whiten, wrapped
from scpf_torch.smoothing.trajectories.linear import Detections, Linear


class Smoothed(NamedTuple):
    """For each of L rows, given the detections of its track.

    Attributes:
        mean: (L, D) under the first of the parent's paths.
        variance: (L, D), with the mean square of the change under the other paths.
        centre, spread: (L, Z), (L, Z, Z) the mean and covariance of its detection, given those
            of the other rows.
    """

    mean: Floats
    variance: Floats
    centre: Floats
    spread: Floats


@leaf
def _add_product(out: Floats, keep: float, sign: float, a: Floats, flip: bool, b: Floats) -> None:
    """out = keep out + sign a b, with a transposed if `flip`."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            total = 0.0
            for k in range(len(b)):
                total += (a[k, i] if flip else a[i, k]) * b[k, j]
            out[i, j] = (out[i, j] if keep else 0.0) + sign * total


@leaf
def _add_square(out: Floats, keep: float, a: Floats, flip: bool, b: Floats, half: Floats) -> None:
    """out = keep out + a b a', with a transposed if `flip`. `half` has the shape of a b."""
    _add_product(half, 0.0, 1.0, a, flip, b)
    for i in range(len(out)):
        for j in range(i + 1):
            total = out[i, j] if keep else 0.0
            for k in range(len(b)):
                total += half[i, k] * (a[k, j] if flip else a[j, k])
            out[i, j] = out[j, i] = total


@leaf
def _copy(out: Floats, source: Floats) -> None:
    """A source of one column fills them all."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = source[i, min(j, source.shape[1] - 1)]


@leaf
def _invert(matrix: Floats) -> float:
    """Invert a positive definite matrix in place, and return the log determinant that it had."""
    log_determinant = 0.0
    for k in range(len(matrix)):
        scale, matrix[k, k] = 1 / max(matrix[k, k], 1e-300), 1.0
        log_determinant -= math.log(scale)
        for j in range(len(matrix)):
            matrix[k, j] *= scale
        for i in range(len(matrix)):
            if i != k:
                share, matrix[i, k] = matrix[i, k], 0.0
                for j in range(len(matrix)):
                    matrix[i, j] -= share * matrix[k, j]
    return log_determinant


@kernel
def smooth_track(
    first: int,
    stop: int,
    scan: Integers,
    taken: Integers,
    prior: tuple[Floats, Floats],
    model: Linear,
    data: Detections,
    out: Smoothed,
) -> float:
    """Fill in the rows of a track with the detections `taken` (L,); return their log density."""
    length, size, (_, width, columns) = stop - first, len(prior[0]), model.reading.shape
    yes, no = length > 0, length < 0  # not literals, each of which would cost a compilation
    means, covariances = np.empty((length, size, columns)), np.empty((length, size, size))
    residuals, gains = np.empty((length, width, columns)), np.empty((length, width, size))
    precisions = np.empty((length, width, width))
    x, p = np.empty((size, columns)), np.empty((size, size))
    square, shrink = np.empty((size, size)), np.empty((size, size))
    cross, tall = np.empty((width, size)), np.empty((size, width))
    log_density = 0.0
    for i in range(length):
        row, z = first + i, taken[first + i]
        if i:
            f = model.transitions[model.step[row]]
            _copy(means[i], model.offset[row])
            _add_product(means[i], 1.0, 1.0, f, no, x)
            _copy(covariances[i], model.motion_noises[model.step[row]])
            _add_square(covariances[i], 1.0, f, no, p, square)
        else:
            _copy(means[i], prior[0])
            _copy(covariances[i], prior[1])
        _copy(x, means[i])
        _copy(p, covariances[i])
        if z < 0:
            continue
        h, v = model.jacobians[model.look[row]], residuals[i]
        _copy(precisions[i], model.noises[model.look[row]])
        for y in range(width):
            precisions[i, y, y] += data.variances[z, y]
            for c in range(columns):
                v[y, c] = data.points[z, y] - model.reading[row, y, c]
                v[y, c] = wrapped(v[y, c], data.periods[scan[row], y])
                for k in range(size):
                    v[y, c] -= h[y, k] * (x[k, c] - model.state[row, k])
        _add_square(precisions[i], 1.0, h, no, p, cross)
        log_density -= (_invert(precisions[i]) + width * math.log(2 * math.pi)) / 2
        for y in range(width):
            for k in range(width):
                log_density -= v[y, 0] * precisions[i, y, k] * v[k, 0] / 2
        _add_product(gains[i], 0.0, 1.0, precisions[i], no, cross)  # K'
        _add_product(x, 1.0, 1.0, gains[i], yes, v)
        _add_product(p, 1.0, -1.0, gains[i], yes, cross)

    pull, information = np.zeros((size, columns)), np.zeros((size, size))
    u, m = np.empty((width, columns)), np.empty((width, width))
    for i in range(length - 1, -1, -1):
        row, z = first + i, taken[first + i]
        h, spread = model.jacobians[model.look[row]], out.spread[row]
        if z >= 0:
            _add_product(u, 0.0, 1.0, precisions[i], no, residuals[i])
            _add_product(u, 1.0, -1.0, gains[i], no, pull)
            _add_product(pull, 1.0, 1.0, h, yes, u)
            _copy(m, precisions[i])
            _add_square(m, 1.0, gains[i], no, information, cross)
            _invert(m)
            _copy(spread, m)
            for y in range(width):
                out.centre[row, y] = data.points[z, y]
                spread[y, y] -= data.variances[z, y]
                for k in range(width):
                    out.centre[row, y] -= m[y, k] * u[k, 0]
            _add_product(shrink, 0.0, -1.0, gains[i], yes, h)
            for k in range(size):
                shrink[k, k] += 1
            _add_square(information, 0.0, shrink, yes, information, square)
            _add_square(information, 1.0, h, yes, precisions[i], tall)
        _copy(x, means[i])
        _add_product(x, 1.0, 1.0, covariances[i], no, pull)
        _add_product(square, 0.0, 1.0, information, no, covariances[i])
        _copy(p, covariances[i])
        _add_product(p, 1.0, -1.0, covariances[i], no, square)
        for k in range(size):
            out.mean[row, k], out.variance[row, k] = x[k, 0], max(p[k, k], 0.0)
            for c in range(1, columns):
                out.variance[row, k] += (x[k, c] - x[k, 0]) ** 2 / (columns - 1)
        if z < 0:
            _copy(spread, model.noises[model.look[row]])
            _add_square(spread, 1.0, h, no, p, cross)
            for y in range(width):
                out.centre[row, y] = model.reading[row, y, 0]
                for k in range(size):
                    out.centre[row, y] += h[y, k] * (x[k, 0] - model.state[row, k])
        f = model.transitions[model.step[row]]
        _copy(x, pull)
        _add_product(pull, 0.0, 1.0, f, yes, x)
        _add_square(information, 0.0, f, yes, information, square)
    return log_density


@kernel
def gate_rows(
    low: Integers,
    high: Integers,
    order: Integers,
    scan: Integers,
    data: Detections,
    rows: Smoothed,
    gate: float,
    pairs: Integers,
    densities: Floats,
) -> int:
    """List the gated detections among `order[low:high]` as far as there is room; count all."""
    width, number = data.points.shape[1], 0
    root, residual = np.empty((width, width)), np.empty(width)
    for row in range(len(scan)):
        for place in range(low[row], high[row]):
            z, near = order[place], True
            for y in range(width):
                residual[y] = data.points[z, y] - rows.centre[row, y]
                residual[y] = wrapped(residual[y], data.periods[scan[row], y])
                near &= residual[y] ** 2 <= gate**2 * (
                    rows.spread[row, y, y] + data.variances[z, y]
                )
            if not near:
                continue
            _copy(root, rows.spread[row])
            for y in range(width):
                root[y, y] += data.variances[z, y]
            scale = factor(root, width) * (2 * math.pi) ** (-width / 2)
            distance = whiten(root, residual, width)
            if distance <= gate**2:
                if number < len(densities):
                    pairs[number, 0], pairs[number, 1] = row, z
                    densities[number] = scale * math.exp(-distance / 2)
                number += 1
    return number
