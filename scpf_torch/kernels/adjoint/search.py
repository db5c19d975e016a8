"""The gradient of the search for the posterior of u, given the discrete choices that it made.

The search leaves a graph. Each node is a Gaussian with a log weight, made by matching the moments
of a mixture, and each edge into it is one part of that mixture: an earlier node, either as it was
or after the Kalman update with one pair of a component and a detection. The edges' shares are the
softmax of their log weights. This module computes the nodes again and sweeps back through them.
As in the other adjoints, `d_x` is the slope of the result in x.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scpf_torch.kernels.adjoint.gaussians import Gaussians, Pairs, mapped, update, update_adjoint
from scpf_torch.kernels.adjoint.stacks import (
    add,
    add_dots,
    flipped,
    invert,
    symmetrise,
    times,
    zeros,
)
from scpf_torch.kernels.compiled.jit import Floats, Integers, inner, kernel
from scpf_torch.kernels.compiled.small import wrapped


class Graph(NamedTuple):
    """E edges, in the order in which they were made. Those of one node stand side by side.

    Attributes:
        node, parent: (E,) the places of their ends among the `Nodes`.
        pair: (E,) a place among the `Candidates`, or -1.
        share: (E,) the edge's part of its node.
        flow: (E,) the posterior probability of its node.
    """

    node: Integers
    parent: Integers
    pair: Integers
    share: Floats
    flow: Floats


class Nodes(NamedTuple):
    """S Gaussians: `log_weights` (S,), `means` (S, K, 1) and `covariances` (S, K, K)."""

    log_weights: Floats
    means: Floats
    covariances: Floats


class Candidates(NamedTuple):
    """L pairs. Each has the odds exp(log_odds) N(offset; loadings u, spread) against background.

    Attributes:
        log_odds: (L,).
        offsets: (L, Z, 1).
        loadings: (L, Z, K).
        spreads: (L, Z, Z).
    """

    log_odds: Floats
    offsets: Floats
    loadings: Floats
    spreads: Floats


@inner
def _one(nodes: Nodes, place: int) -> Gaussians:
    return Gaussians(nodes.means[place : place + 1], nodes.covariances[place : place + 1])


@inner
def _part(
    before: Gaussians, pairs: Candidates, p: int, periods: Floats
) -> tuple[Gaussians, Floats, Pairs]:
    """A node after pair p, if that is not -1, with what `update_adjoint` needs."""
    own = slice(max(p, 0), p + 1)
    first = np.zeros(len(pairs.loadings[own]), np.int64)
    if p < 0:
        none = pairs.spreads[own]
        return before, none, Pairs(first, first, pairs.log_odds[own], none, none)
    (residual, precision), cross = mapped(before, pairs.loadings[own], pairs.spreads[own])
    invert(precision, np.int64(0))
    for y in range(len(periods)):
        residual[0, y, 0] = wrapped(pairs.offsets[p, y, 0] - residual[0, y, 0], periods[y])
    pair = Pairs(first, first, pairs.log_odds[own], precision, times(precision, residual))
    after = Gaussians(zeros(len(first), before.means), zeros(len(first), before.covariances))
    update(before, cross, pair, after)
    return after, cross, pair


@inner
def _centred(part: Gaussians, mean: Floats) -> Gaussians:
    """The first and second moments of a Gaussian about a point (1, K, 1)."""
    offset = part.means.copy()
    add(offset, mean, -1.0)
    scatter = times(offset, flipped(offset))
    add(scatter, part.covariances, 1.0)
    return Gaussians(offset, scatter)


@kernel
def search_adjoint(
    graph: Graph,
    nodes: Nodes,
    pairs: Candidates,
    periods: Floats,
    d_probability: Floats,
    d_nodes: Nodes,
    d_pairs: Candidates,
) -> None:
    """Hand the slopes in the modes and in the pairs' probabilities (L,) back to the arguments.

    `nodes` holds the priors, and zeros for the others. `d_nodes` holds the slopes in the modes,
    with symmetric covariances, and is left with those in the priors. `d_pairs` starts as zeros.
    """
    edges = len(graph.node)
    # What a unit of probability that flows back along an edge, or through a node, is worth.
    d_passed, d_flow = np.zeros(edges), np.zeros(len(nodes.log_weights))
    parts = [_part(_one(nodes, e), pairs, e, periods) for e in range(0)]
    first = 0
    for e in range(edges):
        node, parent, p = graph.node[e], graph.parent[e], graph.pair[e]
        d_passed[e] = d_flow[parent] + (d_probability[p] if p >= 0 else 0.0)
        d_flow[node] += graph.share[e] * d_passed[e]
        parts.append(_part(_one(nodes, parent), pairs, p, periods))
        after = _one(nodes, node)
        add(after.means, parts[e][0].means, graph.share[e])
        if e + 1 == edges or graph.node[e + 1] != node:
            for edge in range(first, e + 1):
                scatter = _centred(parts[edge][0], after.means).covariances
                add(after.covariances, scatter, graph.share[edge])
            first = e + 1

    for e in range(edges - 1, -1, -1):
        node, parent, p, share = graph.node[e], graph.parent[e], graph.pair[e], graph.share[e]
        (part, cross, pair), after, d_after = parts[e], _one(nodes, node), _one(d_nodes, node)
        symmetrise(d_after.covariances)
        offset, scatter = _centred(part, after.means)
        add(scatter, after.covariances, -1.0)
        d_log_weight = np.zeros(1)
        add_dots(d_log_weight, d_after.means, offset)
        add_dots(d_log_weight, d_after.covariances, scatter)
        d_log_weight[0] += d_nodes.log_weights[node] + graph.flow[e] * (d_passed[e] - d_flow[node])
        d_log_weight[0] *= share
        d_nodes.log_weights[parent] += d_log_weight[0]

        d_before = _one(d_nodes, parent)
        d_part = (
            d_before if p < 0 else Gaussians(zeros(len(cross), offset), zeros(len(cross), scatter))
        )
        add(d_part.means, d_after.means, share)
        add(d_part.means, times(d_after.covariances, offset), 2 * share)
        add(d_part.covariances, d_after.covariances, share)
        if p < 0:
            continue
        (d_residual, d_spread), d_cross = update_adjoint(
            cross, pair, d_part, d_log_weight, d_before
        )
        before, own = _one(nodes, parent), slice(p, p + 1)
        loadings, d_loadings = pairs.loadings[own], d_pairs.loadings[own]
        d_pairs.log_odds[p] += d_log_weight[0]
        add(d_pairs.offsets[own], d_residual, 1.0)
        add(d_pairs.spreads[own], d_spread, 1.0)
        add(d_cross, times(d_spread, loadings), 1.0)
        add(d_loadings, times(d_spread, cross), 1.0)
        add(d_loadings, times(d_cross, before.covariances), 1.0)
        add(d_loadings, times(d_residual, flipped(before.means)), -1.0)
        add(d_before.means, times(flipped(loadings), d_residual), -1.0)
        add(d_before.covariances, times(flipped(loadings), d_cross), 1.0)
