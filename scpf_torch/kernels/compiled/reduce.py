"""Merging and capping the components of one particle."""

from __future__ import annotations

import math
from collections.abc import Sized
from typing import NamedTuple

import numpy as np
from numba import prange

from scpf_torch.kernels.compiled.grid import build_grid, cell
from scpf_torch.kernels.compiled.jit import Floats, Integers, inlined, inner, kernel, leaf, threaded
from scpf_torch.kernels.compiled.small import factor, whiten
from scpf_torch.kernels.interface import ALIKE, MERGE_ROUNDS


class Mixture(NamedTuple):
    """The arrays of a `GaussianMixture`."""

    weights: Floats
    means: Floats
    covariances: Floats
    labels: Integers


@inlined
def _outranks(weights: Floats, means: Floats, j: int, other: int) -> bool:
    first, second = np.float32(weights[j]), np.float32(weights[other])
    if first != second:
        return bool(first > second)
    return means[j, 0] < means[other, 0] if means[j, 0] != means[other, 0] else j < other


@inlined
def _blurs(parts: Mixture, i: int, j: int, axes: int) -> bool:
    allowed, blurs = ALIKE + parts.weights[j] / parts.weights[i], False
    for a in range(axes):
        blurs |= parts.covariances[i, a, a] > allowed * parts.covariances[j, a, a]
    return blurs


@kernel
def find_leaders(state: Sized, parts: Mixture, number: int, distance: float) -> Integers:
    """The component that each of the first `number` joins, by the rule of `Reduction.merge`."""
    size = len(state)
    weights, means, covariances, _ = parts
    best, leader = np.full(number, -1), np.arange(number)
    rows, columns, starts, order = build_grid(means, number, np.int64(0), 1 if size > 1 else -1)
    root, offset = np.empty((size, size)), np.empty(size)
    across = columns.axis
    for _ in range(MERGE_ROUNDS if distance > 0 else 0):
        for i in range(number):
            if best[i] == i or leader[i] != i:
                continue
            best[i], factored = i, False
            x, y = means[i, 0], means[i, across]
            tall = distance * math.sqrt(covariances[i, 0, 0])
            wide = distance * math.sqrt(covariances[i, across, across])
            left, right = cell(columns, y - wide), cell(columns, y + wide)
            for row in range(cell(rows, x - tall), cell(rows, x + tall) + 1):
                base = row * columns.cells
                for place in range(starts[base + left], starts[base + right + 1]):
                    j = order[place]
                    if j == i or abs(means[j, 0] - x) > tall or abs(means[j, across] - y) > wide:
                        continue
                    if leader[j] != j or not _outranks(weights, means, j, best[i]):
                        continue
                    if _blurs(parts, i, j, min(size, 2)):
                        continue
                    if not factored:
                        for a in range(size):
                            for b in range(size):
                                root[a, b] = covariances[i, a, b]
                        factor(root, size)
                        factored = True
                    for a in range(size):
                        offset[a] = means[j, a] - means[i, a]
                    if whiten(root, offset, size) <= distance**2:
                        best[i] = j
        for i in range(number):
            if best[best[i]] == best[i]:
                leader[i] = best[i]
    return leader


@leaf
def absorb(state: Sized, parts: Mixture, leader: Integers) -> None:
    """Fold each component into its leader, keeping mass, mean and covariance; zero its weight."""
    size = len(state)
    weights, means, covariances, _ = parts
    for i in range(len(leader)):
        head = leader[i]
        if head == i:
            continue
        weights[head] += weights[i]
        share, weights[i] = weights[i] / weights[head], 0.0
        for a in range(size):
            for b in range(size):
                apart = (means[i, a] - means[head, a]) * (means[i, b] - means[head, b])
                change = covariances[i, a, b] - covariances[head, a, b] + (1 - share) * apart
                covariances[head, a, b] += share * change
        for a in range(size):
            means[head, a] += share * (means[i, a] - means[head, a])


@leaf
def keep_heaviest(weights: Floats, number: int, cap: int) -> int:
    """Zero all but the `cap` heaviest of the first `number` weights; return how many are left."""
    left, low, high = 0, 0.0, 0.0
    for i in range(number):
        left += weights[i] > 0
        high = max(high, weights[i])
    if left <= cap:
        return left
    above = 0  # bisect until low and high are neighbours with the cap between them
    while low < (low + high) / 2 < high:
        middle, count = (low + high) / 2, 0
        for i in range(number):
            count += weights[i] > middle
        low, high, above = (middle, high, above) if count > cap else (low, middle, count)
    for i in range(number):
        if weights[i] == high and above < cap:
            above += 1
        elif weights[i] <= high:
            weights[i] = 0.0
    return cap


@inner
def row_of(batch: Mixture, n: int) -> Mixture:
    """One particle's mixture out of a batch."""
    return Mixture(batch.weights[n], batch.means[n], batch.covariances[n], batch.labels[n])


@leaf
def copy_live(state: Sized, source: Mixture, number: int, target: Mixture) -> int:
    """Copy those of the first `number` components that have weight; return how many."""
    size, used = len(state), 0
    weights, means, covariances, labels = source
    new_weights, new_means, new_covariances, new_labels = target
    for i in range(number):
        if weights[i] > 0:
            new_weights[used], new_labels[used] = weights[i], labels[i]
            for a in range(size):
                new_means[used, a] = means[i, a]
                for b in range(size):
                    new_covariances[used, a, b] = covariances[i, a, b]
            used += 1
    return used


@leaf
def _pad_row(state: Sized, batch: Mixture, n: int, start: int, stop: int) -> None:
    weights, means, covariances, labels = batch
    for i in range(start, stop):
        weights[n, i], labels[n, i] = 0.0, 0
        for a in range(len(state)):
            means[n, i, a] = 0.0
            for b in range(len(state)):
                covariances[n, i, a, b] = 1.0 if a == b else 0.0


@threaded
def pad(state: Sized, batch: Mixture, numbers: Integers, stop: int) -> None:
    """Fill the places of each particle from `numbers` (N,) to `stop` with empty components."""
    for n in prange(len(numbers)):
        _pad_row(state, batch, np.int64(n), numbers[n], stop)
