"""Grouping the search's hypotheses into the modes of the posterior, and choosing one mode."""

from __future__ import annotations

import math

import numpy as np

from scpf_torch.kernels.compiled.hypotheses import Beam, Edge, Scene
from scpf_torch.kernels.compiled.jit import Floats, Integers, inner, kernel, shared
from scpf_torch.kernels.compiled.search import scene_of, search
from scpf_torch.kernels.compiled.small import factor, whiten

# In place of a mode's rank: all modes as one Gaussian, or one drawn by its weight.
MERGED, DRAWN = -1, -2
# Hypotheses whose root mean square distance from a heavier one exceeds its own by more than this
# many standard deviations are another mode. Nearer ones are served well by one Gaussian.
DISTANT = 4.0
NEGLIGIBLE = 1e-12  # a pair's probability, below that of any component which survives pruning


@kernel
def choose_modes(
    scenes: Scene,
    log_weights: Floats,
    means: Floats,
    covariances: Floats,
    gate: float,
    axes: Integers,
    spans: Integers,
    whole: bool,
    ranks: Integers,
    spots: Floats,
    modes: Floats,
    out: Beam,
) -> tuple[Integers, Floats]:
    """Search each of N particles' posteriors, and match the moments of one of its modes.

    `spans` (N|1, 2) are the places where each particle's detections begin and end.
    `ranks` (N,) name the modes, from the heaviest down, and are overwritten by those taken.
    `spots` (N,) are uniform, for `DRAWN`. `modes` (N, R), all minus infinity, get the log weights
    of the heaviest, and `out` the Gaussians, each with the log weight that its choice stands for.

    Returns:
        The edges of the search's graph that lead to the mode, from the last to the first: (E, 5)
        their particle, node, parent, component and detection, and (E, 2) their share of the node
        and the node's probability. Unless the `whole` graph is asked for, only those of pairs.
    """
    links = [(0, 0, 0, 0, 0, 0.0, 0.0) for _ in range(0)]
    for n in range(len(ranks)):
        first, last = spans[shared(n, len(spans)), 0], spans[shared(n, len(spans)), 1]
        scene = scene_of(scenes, n, first, last)
        beam, number, edges = search(scene, log_weights[n], means[n], covariances[n], gate, axes)
        rank_of = _group(beam, number, modes[n], ranks[n] == MERGED)
        total, found = -math.inf, 0
        for rank in range(modes.shape[1]):
            total = np.logaddexp(total, modes[n, rank])
            found += modes[n, rank] > -math.inf
        chosen = max(min(ranks[n], found - 1), 0)
        if ranks[n] == DRAWN:
            left = spots[n] - math.exp(modes[n, 0] - total)
            while left > 0 and chosen < found - 1:
                chosen += 1
                left -= math.exp(modes[n, chosen] - total)
        out.log_weights[n] = total if ranks[n] == DRAWN else modes[n, chosen]
        ranks[n], shares = chosen, np.zeros(number)
        for h in range(number):
            if rank_of[h] == chosen and found:
                shares[h] = math.exp(beam.log_weights[h] - modes[n, chosen])
        _match_moments(beam, shares, out.means[n], out.covariances[n])
        _trace_back(beam, shares, edges, n, first, whole, links)
    places, numbers = np.empty((len(links), 5), np.int64), np.empty((len(links), 2))
    for e in range(len(links)):
        places[e, 0], places[e, 1], places[e, 2], places[e, 3], places[e, 4] = links[e][:5]
        numbers[e, 0], numbers[e, 1] = links[e][5:]
    return places, numbers


@inner
def _group(beam: Beam, number: int, modes: Floats, merged: bool) -> Integers:
    """The rank (number,) of each hypothesis's mode, or -1 where `modes` (R,) has no room left."""
    size, rank_of = beam.means.shape[1], np.full(number, -1)
    root, scratch = np.empty((size, size)), np.empty(size)
    for rank in range(len(modes)):
        leader = -1
        for h in range(number):
            if rank_of[h] < 0 and (leader < 0 or beam.log_weights[h] > beam.log_weights[leader]):
                leader = h
        if leader < 0:
            break
        for a in range(size if number > 1 else 0):
            for b in range(size):
                root[a, b] = beam.covariances[leader, a, b]
        factor(root, size if number > 1 else 0)
        for h in range(number):
            if rank_of[h] < 0 and (merged or h == leader or _near(beam, h, leader, root, scratch)):
                rank_of[h], modes[rank] = rank, np.logaddexp(modes[rank], beam.log_weights[h])
    return rank_of


@inner
def _near(beam: Beam, h: int, leader: int, root: Floats, scratch: Floats) -> bool:
    """Whether hypothesis h lies within `DISTANT` of a leader, whose covariance has this root."""
    size, own = len(scratch), beam.covariances[h].copy()
    for a in range(size):
        scratch[a] = beam.means[h, a] - beam.means[leader, a]
    distance, width = whiten(root, scratch, size), -float(size)
    factor(own, size)
    for column in range(size):
        for a in range(size):
            scratch[a] = 0.0 if a < column else own[a, column]
        scratch[column] = 1 / own[column, column]
        width += whiten(root, scratch, size)
    return bool(distance + max(width, 0.0) < DISTANT**2)


@inner
def _match_moments(beam: Beam, shares: Floats, mean: Floats, covariance: Floats) -> None:
    """Add the moments of the hypotheses, mixed in these shares, to zeros (K,) and (K, K)."""
    for h in range(len(shares)):
        for a in range(len(mean)):
            mean[a] += shares[h] * beam.means[h, a]
    for h in range(len(shares)):
        for a in range(len(mean) if shares[h] > 0 else 0):
            for b in range(len(mean)):
                apart = (beam.means[h, a] - mean[a]) * (beam.means[h, b] - mean[b])
                covariance[a, b] += shares[h] * (beam.covariances[h, a, b] + apart)


@inner
def _trace_back(
    beam: Beam,
    shares: Floats,
    edges: list[Edge],
    n: int,
    first: int,
    whole: bool,
    links: list[tuple[int, int, int, int, int, float, float]],
) -> None:
    """Let probability flow back through the graph from the mode, and list the edges it passes."""
    mode = len(edges)
    for h in range(len(shares)):
        edges.append((mode, beam.nodes[h], shares[h], -1, -1))
    flow = np.zeros(mode + 1)
    flow[mode] = 1.0
    for e in range(len(edges) - 1, -1, -1):
        node, parent, share, j, z = edges[e]
        flow[parent] += share * flow[node]
        if whole:
            listed = node != parent and min(flow[node], flow[parent]) > NEGLIGIBLE
        else:
            listed = j >= 0 and share * flow[node] > NEGLIGIBLE
        if listed:
            links.append((n, node, parent, j, first + z, share, flow[node]))
