"""The Kalman filter and the merging of one particle's components, each with its adjoint.

In an adjoint, `d_x` is the slope of the result in x. That in a covariance is symmetric.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from scpf_torch.kernels.adjoint.records import Rules
from scpf_torch.kernels.adjoint.stacks import (
    add,
    add_at,
    add_dots,
    flipped,
    invert,
    scaled,
    symmetrise,
    take,
    times,
    zeros,
)
from scpf_torch.kernels.compiled.grid import build_grid, cell
from scpf_torch.kernels.compiled.jit import Floats, Integers, inner, shared
from scpf_torch.kernels.compiled.small import wrapped


class Gaussians(NamedTuple):
    """Means (L, D, 1) and covariances (L, D, D), or the slopes in them."""

    means: Floats
    covariances: Floats


class Pairs(NamedTuple):
    """L pairs in the order of their components, with the residual r and its covariance S.

    Attributes:
        component, detection: (L,).
        density: (L,) N(r; 0, S).
        precision: (L, Z, Z) S^-1.
        pull: (L, Z, 1) S^-1 r.
    """

    component: Integers
    detection: Integers
    density: Floats
    precision: Floats
    pull: Floats


@inner
def mapped(x: Gaussians, matrix: Floats, noise: Floats) -> tuple[Gaussians, Floats]:
    """N(A m, A P A' + noise), and A P."""
    cross = times(matrix, x.covariances)
    covariances = times(cross, flipped(matrix))
    add(covariances, noise, 1.0)
    return Gaussians(times(matrix, x.means), covariances), cross


@inner
def pair_up(expected: Gaussians, detections: Gaussians, live: Floats, rules: Rules) -> Pairs:
    """The pairs in the gate, for the components whose entry in `live` (J,) is above 0."""
    (centres, spread), (points, extra) = expected, detections
    size, width = points.shape[:2]
    grid = build_grid(points.reshape(size, width), size, rules.down, rules.across)
    rows, columns, starts, order = grid
    down, across, most_down, most_across = rows.axis, columns.axis, 0.0, 0.0
    for z in range(len(extra)):
        most_down = max(most_down, extra[z, down, down])
        most_across = max(most_across, extra[z, across, across])
    residual, normaliser = np.empty(width), (2 * math.pi) ** (-width / 2)
    room = 2 * (len(live) + size) + 1
    while True:
        index, density, number = np.empty((2, room), np.int64), np.empty(room), 0
        precision, pull = np.empty((room, width, width)), np.empty((room, width, 1))
        for j in range(len(live)):
            if not live[j] > 0:
                continue
            tall = rules.gate * math.sqrt(spread[j, down, down] + most_down)
            wide = rules.gate * math.sqrt(spread[j, across, across] + most_across)
            x, y = centres[j, down, 0], centres[j, across, 0]
            left, right = cell(columns, y - wide), cell(columns, y + wide)
            for row in range(cell(rows, x - tall), cell(rows, x + tall) + 1):
                base = row * columns.cells
                for z in order[starts[base + left] : starts[base + right + 1]]:
                    p, own, distance = min(number, room - 1), shared(z, len(extra)), 0.0
                    for a in range(width):
                        residual[a] = wrapped(points[z, a, 0] - centres[j, a, 0], rules.periods[a])
                        for b in range(width):
                            precision[p, a, b] = spread[j, a, b] + extra[own, a, b]
                    volume = invert(precision, p)
                    for a in range(width):
                        pull[p, a, 0] = 0.0
                        for b in range(width):
                            pull[p, a, 0] += precision[p, a, b] * residual[b]
                        distance += residual[a] * pull[p, a, 0]
                    if distance <= rules.gate**2:
                        index[0, p], index[1, p] = j, z
                        density[p] = normaliser * math.exp(-distance / 2) / math.sqrt(volume)
                        number += 1
        if number < room:
            component, detection = index[0][:number], index[1][:number]
            return Pairs(component, detection, density[:number], precision[:number], pull[:number])
        room = number + 1


@inner
def update(prior: Gaussians, cross: Floats, pairs: Pairs, out: Gaussians) -> None:
    """Add to `out` (L,) each pair's m + C' S^-1 r and P - C' S^-1 C, where C = H P is `cross`."""
    own = take(cross, pairs.component)
    back = flipped(own)
    add(out.means, take(prior.means, pairs.component), 1.0)
    add(out.means, times(back, pairs.pull), 1.0)
    add(out.covariances, take(prior.covariances, pairs.component), 1.0)
    add(out.covariances, times(back, times(pairs.precision, own)), -1.0)


@inner
def update_adjoint(
    cross: Floats, pairs: Pairs, d_out: Gaussians, d_log_density: Floats, d_prior: Gaussians
) -> tuple[Gaussians, Floats]:
    """Add to `d_prior`, and return the slopes in each pair's r and S, and in `cross`."""
    add_at(d_prior.means, pairs.component, d_out.means, 1.0)
    add_at(d_prior.covariances, pairs.component, d_out.covariances, 1.0)
    gain, pulled = times(pairs.precision, take(cross, pairs.component)), flipped(pairs.pull)
    d_residual, shrunk = times(gain, d_out.means), times(gain, d_out.covariances)
    d_cross, d_spread = zeros(len(cross), cross), times(shrunk, flipped(gain))
    add_at(d_cross, pairs.component, times(pairs.pull, flipped(d_out.means)), 1.0)
    add_at(d_cross, pairs.component, shrunk, -2.0)
    add(d_spread, times(d_residual, pulled), -1.0)
    surprise = times(pairs.pull, pulled)
    add(surprise, pairs.precision, -1.0)
    add(d_spread, scaled(surprise, d_log_density), 0.5)
    add(d_residual, scaled(pairs.pull, d_log_density), -1.0)
    symmetrise(d_spread)
    return Gaussians(d_residual, d_spread), d_cross


@inner
def merged(
    parts: Gaussians, share: Floats, group: Integers, means: Floats
) -> tuple[Gaussians, Gaussians]:
    """The moments of each group, and each part's about its group's mean.

    `means` start as those of the leaders, and are moved. So a number on which all parts agree, such
    as the mode of a switching motion, stays exact.
    """
    offset, covariances = zeros(len(group), means), zeros(len(means), parts.covariances)
    add(offset, parts.means, 1.0)
    add(offset, take(means, group), -1.0)
    shift = zeros(len(means), means)
    add_at(shift, group, scaled(offset, share), 1.0)
    add(means, shift, 1.0)
    add(offset, take(shift, group), -1.0)
    scatter = times(offset, flipped(offset))
    add(scatter, parts.covariances, 1.0)
    add_at(covariances, group, scaled(scatter, share), 1.0)
    symmetrise(covariances)
    return Gaussians(means, covariances), Gaussians(offset, scatter)


@inner
def merged_adjoint(
    centred: Gaussians, share: Floats, group: Integers, d_out: Gaussians
) -> tuple[Gaussians, Floats]:
    """The slopes in the parts and in their shares, which add up to 1 in each group."""
    d_means, d_covariances = take(d_out.means, group), take(d_out.covariances, group)
    symmetrise(d_covariances)
    d_share = np.zeros(len(group))
    add_dots(d_share, d_means, centred.means)
    add_dots(d_share, d_covariances, centred.covariances)
    add(d_means, times(d_covariances, centred.means), 2.0)
    return Gaussians(scaled(d_means, share), scaled(d_covariances, share)), d_share
