"""Merging and capping the components of one particle."""

from __future__ import annotations

import math
from collections.abc import Sized
from typing import NamedTuple

import numpy as np

from scpf_torch.kernels.compiled.grid import build_grid, cell
from scpf_torch.kernels.compiled.jit import Floats, Integers, inlined, inner, leaf
from scpf_torch.kernels.compiled.small import factor, scratch, whiten
from scpf_torch.kernels.compiled.threads import per_particle
from scpf_torch.kernels.interface import ALIKE, MERGE_ROUNDS, NEGLIGIBLE


class Mixture(NamedTuple):
    """The arrays of a `GaussianMixture`. A posterior's `means` are `Components.moments`."""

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
def _unlike(parts: Mixture, i: int, j: int, size: int) -> bool:
    """Whether the spreads of component i and the heavier j differ too much along some axis."""
    allowed, unlike = ALIKE + parts.weights[j] / parts.weights[i], False
    for a in range(size):
        one, other = parts.covariances[i, a, a], parts.covariances[j, a, a]
        unlike |= max(one, other) > allowed * min(one, other)
    return unlike


@leaf
def _find_runs(labels: Integers, order: Integers, runs: Integers) -> None:
    """For each component, the places (L, 2) in `order` where its label begins and ends."""
    low = 0
    for high in range(1, len(order) + 1):
        if high == len(order) or labels[order[high]] != labels[order[low]]:
            for place in range(low, high):
                runs[order[place], 0], runs[order[place], 1] = low, high
            low = high


@inner
def find_leaders(
    state: Sized, parts: Mixture, history: Integers, number: int, distance: float, tracks: bool
) -> Integers:
    """The component that each of the first `number` joins: see `eager.reduce.leaders`."""
    size = len(state)
    weights, means, covariances, labels = parts
    best, leader = np.empty(number, np.int64), np.empty(number, np.int64)
    for i in range(number):
        best[i], leader[i] = -1, i
    # A track's hypotheses need only look at each other, and so need no grid.
    gridded = 0 if tracks else number
    rows, columns, starts, order = build_grid(means, gridded, np.int64(0), 1 if size > 1 else -1)
    runs = np.empty((number - gridded, 2), np.int64)
    if tracks:
        order = np.empty(number, np.int64)
        list_live(parts, number, tracks, order)
        _find_runs(labels, order, runs)
    root, offset = scratch((state, state)), scratch((state,))
    across = columns.axis
    for _ in range(MERGE_ROUNDS if distance > 0 else 0):
        for i in range(number):
            if best[i] == i or leader[i] != i:
                continue
            best[i], factored = i, False
            if tracks and runs[i, 1] - runs[i, 0] == 1:
                continue
            x, y = means[i, 0], means[i, across]
            tall = distance * math.sqrt(covariances[i, 0, 0])
            wide = distance * math.sqrt(covariances[i, across, across])
            left, right = cell(columns, y - wide), cell(columns, y + wide)
            for row in range(cell(rows, x - tall), cell(rows, x + tall) + 1):
                base = row * columns.cells
                low = runs[i, 0] if tracks else starts[base + left]
                for place in range(low, runs[i, 1] if tracks else starts[base + right + 1]):
                    j = order[place]
                    if j == i or abs(means[j, 0] - x) > tall or abs(means[j, across] - y) > wide:
                        continue
                    if leader[j] != j or not _outranks(weights, means, j, best[i]):
                        continue
                    if tracks and history[i] != history[j] and weights[i] > NEGLIGIBLE * weights[j]:
                        continue
                    if _unlike(parts, i, j, size):
                        continue
                    if not factored:
                        for a in range(size):
                            for b in range(a + 1):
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
def absorb(state: Sized, parts: Mixture, loadings: Floats, leader: Integers) -> None:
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
            for k in range(loadings.shape[2]):
                loadings[i, a, k] -= loadings[head, a, k]
                loadings[head, a, k] += share * loadings[i, a, k]
        for a in range(size):
            for b in range(a + 1):
                apart = (means[i, a] - means[head, a]) * (means[i, b] - means[head, b])
                for k in range(loadings.shape[2]):
                    apart += loadings[i, a, k] * loadings[i, b, k]
                change = covariances[i, a, b] - covariances[head, a, b] + (1 - share) * apart
                covariances[head, a, b] += share * change
                covariances[head, b, a] = covariances[head, a, b]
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
def list_live(parts: Mixture, number: int, by_label: bool, live: Integers) -> None:
    """Fill `live` with the places of the components that have weight, sorted `by_label` or not."""
    used = 0
    for i in range(number):
        if parts.weights[i] > 0:
            place = used  # they come nearly in order, so an insertion sort is the quickest
            while by_label and place and parts.labels[live[place - 1]] > parts.labels[i]:
                live[place] = live[place - 1]
                place -= 1
            live[place] = i
            used += 1


@leaf
def store(
    state: Sized, parts: Mixture, loadings: Floats, live: Integers, batch: Mixture, n: int
) -> None:
    """Copy the components listed in `live` to row n of a posterior."""
    weights, means, covariances, labels = parts
    new_weights, moments, new_covariances, new_labels = batch
    for place in range(len(live)):
        i = live[place]
        new_weights[n, place], new_labels[n, place] = weights[i], labels[i]
        for a in range(len(state)):
            moments[n, place, a, 0] = means[i, a]
            for k in range(loadings.shape[2]):
                moments[n, place, a, 1 + k] = loadings[i, a, k]
            for b in range(len(state)):
                new_covariances[n, place, a, b] = covariances[i, a, b]


@per_particle
def pad(n: int, batch: Mixture, numbers: Integers, stop: int) -> None:
    """Fill the places of each particle from `numbers` (N,) to `stop` with empty components."""
    weights, moments, covariances, labels = batch
    size = covariances.shape[2]
    for i in range(numbers[n], stop):
        weights[n, i], labels[n, i] = 0.0, 0
        for a in range(size):
            for k in range(moments.shape[3]):
                moments[n, i, a, k] = 0.0
            for b in range(size):
                covariances[n, i, a, b] = 1.0 if a == b else 0.0
