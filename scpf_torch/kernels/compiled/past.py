"""Belief propagation over the last scans together, for one particle, as in `eager/past.py`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scpf_torch.kernels.compiled.jit import Floats, Integers, inner, leaf
from scpf_torch.kernels.interface import (
    HISTORY_BASE,
    LAGS,
    LEAST_BACKGROUND,
    LEAST_UNCLAIMED,
    MESSAGE_ROUNDS,
    WEIGHT_TOLERANCE,
)


class Graph(NamedTuple):
    """The present scan's J components, L pairs, E edges and M detections.

    Attributes:
        track: (J,) the first component of each one's track, or -1 for the Poisson part.
        pairs: (L, 2) component and detection.
        edge_of: (L,) the edge of each pair of a track.
        edges: (E, 2) track and detection.
        offer: (E,) the detection's message.
        background: (M,) b_z.
    """

    track: Integers
    pairs: Integers
    edge_of: Integers
    edges: Integers
    offer: Floats
    background: Floats


@inner
def _past_edges(
    weights: Floats, history: Integers, track: Integers
) -> tuple[Integers, Integers, Floats, Integers, Floats]:
    """The edges of the LAGS scans, of which only those to a detection with rivals can matter.

    Returns each component's edge (LAGS, J) or -1, the edges (LAGS, J, 2), their messages
    (LAGS, J), how many (LAGS,) there are, and a background of ones.
    """
    components, size = len(weights), 1
    edge_of, edges = (
        np.empty((LAGS, components), np.int64),
        np.empty((LAGS, components, 2), np.int64),
    )
    offer, used = np.empty((LAGS, components)), np.empty(LAGS, np.int64)
    for j in range(components):
        rest = history[j]
        for lag in range(LAGS):
            edge_of[lag, j] = rest % HISTORY_BASE if weights[j] > 0 else 0
            size, rest = max(size, edge_of[lag, j] + 1), rest // HISTORY_BASE
    latest, rivals, claimed = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    for lag in range(LAGS):
        for z in range(size):
            latest[z], rivals[z], claimed[z] = -1, 0, 0.0
        for j in range(components):
            z = edge_of[lag, j]
            rivals[z] += z > 0 and latest[z] != track[j]
            latest[z] = track[j]
        for z in range(size):
            latest[z] = -1
        number = 0
        for j in range(components):
            z, edge_of[lag, j] = edge_of[lag, j], -1
            if rivals[z] < 2:
                continue
            if latest[z] < 0 or edges[lag, latest[z], 0] != track[j]:
                latest[z], edges[lag, number, 0], edges[lag, number, 1] = number, track[j], z
                offer[lag, number] = 0.0
                number += 1
            edge_of[lag, j] = latest[z]
            offer[lag, latest[z]] += weights[j]
            claimed[z] += weights[j]
        for e in range(number):
            unclaimed = max(1 - claimed[edges[lag, e, 1]], LEAST_UNCLAIMED)
            offer[lag, e] = unclaimed / max(1 - offer[lag, e], unclaimed)
        used[lag] = number
    for z in range(size):
        claimed[z] = 1.0
    return edge_of, edges, offer, used, claimed


@leaf
def _renew(
    edges: Integers, offer: Floats, mass: Floats, total: Floats, background: Floats, sums: Floats
) -> None:
    """Renew `offer`, and leave in `mass` the factor by which each has changed."""
    for z in range(len(background)):
        sums[z] = background[z]
    for e in range(len(mass)):
        whole = total[edges[e, 0]]
        mass[e] /= max(whole - mass[e], LEAST_BACKGROUND * whole) * offer[e]
        sums[edges[e, 1]] += mass[e]
    for e in range(len(mass)):
        z = edges[e, 1]
        new = 1 / max(sums[z] - mass[e], background[z])
        mass[e], offer[e] = new / offer[e], new


@leaf
def _add_up(track: Integers, absent: Floats, factor: Floats, own: Floats, total: Floats) -> None:
    for j in range(len(track)):
        total[j] = absent[j]
        if track[j] >= 0:
            total[track[j]] += factor[j] * own[j]


@leaf
def _likelihoods(graph: Graph, missed: Floats, paired: Floats, out: Floats) -> None:
    for j in range(len(missed)):
        out[j] = missed[j]
    for p in range(len(paired)):
        if graph.track[graph.pairs[p, 0]] >= 0:
            out[graph.pairs[p, 0]] += paired[p] * graph.offer[graph.edge_of[p]]


@inner
def revise(
    weights: Floats, history: Integers, graph: Graph, missed: Floats, paired: Floats, sums: Floats
) -> None:
    """Turn the odds `missed` (J,) and `paired` (L,) into posterior weights; fill in `sums` (M,)."""
    track, pairs, edge_of, edges, offer, background = graph
    components = len(track)
    past_edge, past_edges, past_offer, used, ones = _past_edges(weights, history, track)
    absent, factor, likelihood, total, before = (
        np.empty(components),
        np.empty(components),
        np.empty(components),
        np.empty(components),
        np.empty(components),
    )
    mass, past_sums = np.empty(max(components, len(offer))), np.empty(len(ones))
    for j in range(components):
        absent[j], factor[j] = 1.0, 1.0
        if track[j] >= 0:
            absent[track[j]] = max(absent[track[j]] - missed[j], LEAST_BACKGROUND)
    _likelihoods(graph, missed, paired, likelihood)
    _add_up(track, absent, factor, likelihood, total)
    for j in range(components):
        before[j] = likelihood[j] / total[track[j]]

    for _ in range(MESSAGE_ROUNDS):
        for lag in range(LAGS):
            if not used[lag]:
                continue
            for e in range(used[lag]):
                mass[e] = 0.0
            for j in range(components):
                if past_edge[lag, j] >= 0:
                    mass[past_edge[lag, j]] += factor[j] * likelihood[j]
            _renew(past_edges[lag], past_offer[lag], mass[: used[lag]], total, ones, past_sums)
            for j in range(components):
                if past_edge[lag, j] >= 0:
                    factor[j] *= mass[past_edge[lag, j]]
            _add_up(track, absent, factor, likelihood, total)
        for e in range(len(offer)):
            mass[e] = 0.0
        for p in range(len(paired)):
            if track[pairs[p, 0]] >= 0:
                mass[edge_of[p]] += factor[pairs[p, 0]] * paired[p] * offer[edge_of[p]]
        _renew(edges, offer, mass[: len(offer)], total, background, sums)
        _likelihoods(graph, missed, paired, likelihood)
        _add_up(track, absent, factor, likelihood, total)
        settled = True
        for j in range(components):
            if track[j] >= 0:
                weight = factor[j] * likelihood[j] / total[track[j]]
                settled &= abs(weight - before[j]) <= WEIGHT_TOLERANCE
                before[j] = weight
        if settled:
            break

    for j in range(components):
        if track[j] >= 0:
            factor[j] /= total[track[j]]
            missed[j] *= factor[j]
    for p in range(len(paired)):
        j = pairs[p, 0]
        paired[p] *= factor[j] * offer[edge_of[p]] if track[j] >= 0 else 1 / sums[pairs[p, 1]]
