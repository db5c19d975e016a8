"""The posterior of K Gaussian variables u that move every expected detection of a scan.

The likelihood is a product over detections of a sum over components, so it has many modes when u
is uncertain. A beam search over Gaussian hypotheses takes the detections one at a time. Where u
adds more variance to a pair than the pair has of its own, the hypothesis branches on that pair.
Otherwise it matches moments, as in assumed-density filtering (Minka 2001, "Expectation propagation
for approximate Bayesian inference", section 2). So a large jump is found without a starting guess,
and an ordinary scan costs one Kalman update for each detection.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from scpf_torch.kernels.compiled.grid import build_grid, cell
from scpf_torch.kernels.compiled.hypotheses import (
    Beam,
    Edge,
    Scene,
    Work,
    add_pair,
    copy_hypothesis,
    innovate,
    merge_alike,
    new_beam,
    project,
    settle,
)
from scpf_torch.kernels.compiled.jit import Floats, Integers, inlined, inner, leaf, shared
from scpf_torch.kernels.compiled.small import wrapped
from scpf_torch.kernels.compiled.threads import per_particle

BEAM = 64
# A hypothesis is dropped this far below the best in log weight. One that is still uncommitted gets
# twice as long, as it is the only way back when the first detections were all false.
PATIENCE = 20.0
LEAST_BRANCH = 1e-6  # a pair with less than this share of the background causes no branching
LEAST_SHARE = 1e-9  # a pair with a smaller share of a detection is left out of the moments
FIRST_BLOCK = 4  # detections; each later block ends at this many times the place where it starts
# In place of a pair, a child takes the detection as background, or averages over all its pairs.
BACKGROUND, BLEND = -1, -2


class _Children(NamedTuple):
    """Scratch arrays for the children of B hypotheses, at a detection with at most C candidates.

    Attributes:
        intensities: (B, C) of the pairs.
        scores, origins: (B (C + 1), 2) each child's priority and likelihood; its parent and choice.
        ends, shares: (B (C + 1), 3) the node, parent and component of each new `Edge`; its share.
    """

    intensities: Floats
    scores: Floats
    origins: Integers
    ends: Integers
    shares: Floats


@inner
def search(
    scene: Scene,
    log_weights: Floats,
    means: Floats,
    covariances: Floats,
    gate: float,
    axes: Integers,
) -> tuple[Beam, int, list[Edge]]:
    """Update a prior of H Gaussians (H,), (H, K), (H, K, K) with all detections, in their order.

    `axes` (2,) are the coordinates to index by. Returns the beam, whose weights add up to the
    expectation of the likelihood; its size; and the graph of how its hypotheses came about.
    """
    number, size = means.shape
    width, room = len(scene.periods), max(BEAM, number)
    beam, spare = new_beam(room, size), new_beam(room, size)
    work = Work(
        np.empty((width, width)),
        np.empty(width),
        np.empty((width, size)),
        np.empty(size),
        np.zeros(size),
    )
    # No list comprehension here: after inlining one, Numba drops writes to the beam as dead code.
    edges = [(0, 0, 0.0, -1, -1)] * number
    for h in range(number):
        edges[h] = h, h, 0.0, -1, -1
        beam.log_weights[h], beam.nodes[h] = log_weights[h], h
        for a in range(size):
            beam.means[h, a] = means[h, a]
            for b in range(size):
                beam.covariances[h, a, b] = covariances[h, a, b]

    first = int(np.int64(0))  # a plain 0 is a type of its own, and would compile callees twice
    while first < len(scene.detections):  # the gates shrink fast, so redraw them as blocks grow
        last = min(FIRST_BLOCK * max(first, 1), len(scene.detections))
        starts, components = _candidates(scene, first, last, beam, number, gate, axes)
        most = 0
        for z in range(last - first):
            most = max(most, starts[z + 1] - starts[z])
        children = _Children(
            np.empty((room, most)),
            np.empty((room * (most + 1), 2)),
            np.empty((room * (most + 1), 2), np.int64),
            np.empty((room * (most + 1), 3), np.int64),
            np.empty(room * (most + 1)),
        )
        for z in range(first, last):
            near = components[starts[z - first] : starts[z - first + 1]]
            if len(near) == 0:
                for h in range(number):
                    beam.log_weights[h] += math.log(scene.background[z])
                continue
            given = beam, number, spare, len(edges)
            number, made = _advance(scene, z, near, *given, gate, work, children)
            beam, spare = spare, beam
            for e in range(made):
                ends = children.ends
                edges.append((ends[e, 0], ends[e, 1], children.shares[e], ends[e, 2], z))
        number, first = merge_alike(beam, number, edges), last
    return beam, number, edges


@inner
def _candidates(
    scene: Scene, first: int, last: int, beam: Beam, number: int, gate: float, axes: Integers
) -> tuple[Integers, Integers]:
    """For each detection of a block, the components that any hypothesis could pair it with."""
    components, width, size = scene.loadings.shape
    cover, centre, reach = np.zeros((1, size, size)), np.empty(width), np.empty(width)
    for h in range(number):
        for a in range(size):
            for b in range(size):
                apart = (beam.means[h, a] - beam.means[0, a]) * (
                    beam.means[h, b] - beam.means[0, b]
                )
                cover[0, a, b] += beam.covariances[h, a, b] + apart / 4
    block, most_extra, spread = (
        scene.detections[first:last],
        np.zeros(width),
        np.empty((width, size)),
    )
    for z in range(first, last):
        for y in range(width):
            most_extra[y] = max(most_extra[y], scene.extra_variance[z, y])
    rows, columns, cells, order = build_grid(block, len(block), axes[0], axes[1])

    found, starts = [(0, 0) for _ in range(0)], np.zeros(len(block) + 1, np.int64)
    for j in range(components):
        if scene.weights[j] <= 0:
            continue
        project(cover, np.int64(0), scene.loadings, j, spread)
        for y in range(width):
            middle, variance = scene.centres[j, y], scene.spreads[j, y, y] + most_extra[y]
            for a in range(size):
                middle += scene.loadings[j, y, a] * beam.means[0, a]
                variance += scene.loadings[j, y, a] * spread[y, a]
            centre[y], reach[y] = middle, gate * math.sqrt(variance)
        down, across = rows.axis, columns.axis
        left = cell(columns, centre[across] - reach[across])
        right = cell(columns, centre[across] + reach[across])
        for row in range(
            cell(rows, centre[down] - reach[down]), cell(rows, centre[down] + reach[down]) + 1
        ):
            for place in range(
                cells[row * columns.cells + left], cells[row * columns.cells + right + 1]
            ):
                z, inside = order[place], True
                for y in range(width):
                    inside &= abs(wrapped(block[z, y] - centre[y], scene.periods[y])) <= reach[y]
                if inside:
                    found.append((j, z))
                    starts[z] += 1

    for z in range(len(block)):
        starts[z + 1] += starts[z]
    near = np.empty(len(found), np.int64)
    for j, z in found:
        starts[z] -= 1
        near[starts[z]] = j
    return starts, near


@inlined
def _score(
    scene: Scene, z: int, near: Integers, beam: Beam, h: int, gate: float, work: Work, out: Floats
) -> bool:
    """Put each pair's intensity in `out[h]`; return whether hypothesis h must branch."""
    width, size = work.gain.shape
    deviations, pins = work.step, False
    for a in range(size):
        deviations[a] = math.sqrt(beam.covariances[h, a, a])
    for p in range(len(near)):
        j, out[h, p], possible = near[p], 0.0, True
        for y in range(width):  # a bound that costs K, before the test that costs K^2
            residual, slack = scene.detections[z, y] - scene.centres[j, y], 0.0
            for a in range(size):
                residual -= scene.loadings[j, y, a] * beam.means[h, a]
                slack += abs(scene.loadings[j, y, a]) * deviations[a]
            variance = scene.spreads[j, y, y] + scene.extra_variance[z, y] + slack**2
            if wrapped(residual, scene.periods[y]) ** 2 > gate * gate * variance:
                possible = False
                break
        if possible:
            out[h, p], looseness = innovate(scene, j, z, beam, h, gate, work)
            pins |= looseness > 1 and out[h, p] > LEAST_BRANCH * scene.background[z]
    return pins


@inlined
def _list_child(
    children: _Children, c: int, priority: float, likelihood: float, h: int, choice: int
) -> None:
    children.scores[c, 0], children.scores[c, 1] = priority, likelihood
    children.origins[c, 0], children.origins[c, 1] = h, choice


@inlined
def _list_edge(children: _Children, e: int, node: int, parent: int, share: float, j: int) -> None:
    children.ends[e, 0], children.ends[e, 1], children.ends[e, 2] = node, parent, j
    children.shares[e] = share


@leaf
def _advance(
    scene: Scene,
    z: int,
    near: Integers,
    beam: Beam,
    number: int,
    after: Beam,
    first_node: int,
    gate: float,
    work: Work,
    children: _Children,
) -> tuple[int, int]:
    """Put the best children of the beam, given detection z, in `after`.

    Returns their number, and that of the edges which it has listed in `children`.
    """
    intensity, scores, origins = children.intensities, children.scores, children.origins
    background, best, listed = scene.background[z], -math.inf, int(np.int64(0))
    for h in range(number):
        branches, total = _score(scene, z, near, beam, h, gate, work, intensity), background
        for p in range(len(near)):
            total += intensity[h, p]
            if branches and intensity[h, p] > 0:
                log_weight = beam.log_weights[h] + math.log(intensity[h, p])
                best = max(best, log_weight)
                if log_weight > best - PATIENCE:
                    _list_child(children, listed, log_weight, intensity[h, p], h, p)
                    listed += 1
        likelihood, choice = (background, BACKGROUND) if branches else (total, BLEND)
        log_weight = beam.log_weights[h] + math.log(likelihood)
        best, priority = max(best, log_weight), log_weight + PATIENCE * beam.uncommitted[h]
        _list_child(children, listed, priority, likelihood, h, choice)
        listed += 1

    kept = made = int(np.int64(0))
    while kept < min(listed, len(after.nodes)):
        top = kept
        for c in range(kept + 1, listed):
            if scores[c, 0] > scores[top, 0]:
                top = c
        if scores[top, 0] < best - PATIENCE:
            break
        likelihood, h, choice = scores[top, 1], origins[top, 0], origins[top, 1]
        unchosen = scores[kept, 0], scores[kept, 1], origins[kept, 0], origins[kept, 1]
        _list_child(children, top, *unchosen)
        copy_hypothesis(beam, h, after, kept)
        after.log_weights[kept] += math.log(likelihood)
        node, rest = first_node + made, 1.0
        for p in range(len(near)) if choice == BLEND else range(max(choice, 0), choice + 1):
            share = intensity[h, p] / likelihood
            if share > LEAST_SHARE:
                innovate(scene, near[p], z, beam, h, gate, work)
                add_pair(work, share, after, kept)
                _list_edge(children, made, node, beam.nodes[h], share, near[p])
                made, rest = made + 1, rest - share
        settle(work, after, kept)
        _list_edge(children, made, node, beam.nodes[h], rest, np.int64(-1))
        after.nodes[kept] = node
        if choice >= 0:
            after.uncommitted[kept] = 0
        kept, made = kept + 1, made + 1
    return kept, made


@inner
def scene_of(scenes: Scene, n: int, first: int, last: int) -> Scene:
    """One particle's scene out of those of N, with the detections from `first` to before `last`."""
    return Scene(
        scenes.weights[n],
        scenes.centres[n],
        scenes.loadings[n],
        scenes.spreads[n],
        scenes.background[shared(n, len(scenes.background))][first:last],
        scenes.detections[first:last],
        scenes.extra_variance[first:last],
        scenes.periods,
        scenes.factors[shared(n, len(scenes.factors))][first:last],
        scenes.rows[shared(n, len(scenes.rows))],
    )


@per_particle
def search_all(
    n: int,
    scenes: Scene,
    log_weights: Floats,
    means: Floats,
    covariances: Floats,
    gate: float,
    axes: Integers,
    out: Beam,
) -> None:
    """`search` for N particles, whose priors are (N, H), (N, H, K) and (N, H, K, K).

    `out` gets the same number of the best hypotheses of each, padded with a weight of 0.
    """
    scene = scene_of(scenes, n, np.int64(0), len(scenes.detections))
    beam, number, _ = search(scene, log_weights[n], means[n], covariances[n], gate, axes)
    keep = len(out.nodes) // len(log_weights)
    for place in range(n * keep, (n + 1) * keep):
        top = int(np.int64(0))
        for h in range(number):
            top = h if beam.log_weights[h] > beam.log_weights[top] else top
        copy_hypothesis(beam, top, out, place)
        beam.log_weights[top] = -math.inf
