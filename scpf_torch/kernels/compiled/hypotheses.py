"""Gaussian hypotheses about K variables that move every expected detection, and their algebra."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from scpf_torch.kernels.compiled.jit import Floats, Integers, inlined, inner
from scpf_torch.kernels.compiled.small import factor, whiten, wrapped

# (node, node that it came from, share of the node's weight, component or -1, detection)
Edge = tuple[int, int, float, int, int]

# Two hypotheses are merged where the volumes of their covariances differ by less than this factor,
# and their means by less than this many standard deviations.
ALIKE_VOLUME, ALIKE_DISTANCE = 2.5, 2.0


class Scene(NamedTuple):
    """A scan as a function of u, for one particle.

    Given u, the detections have the intensity background + sum_j weight N(centre + loadings u,
    spread). For N particles, each array but the detections' own has a first dimension N or 1.

    Attributes:
        weights: (J,).
        centres: (J, Z).
        loadings: (J, Z, K).
        spreads: (J, Z, Z).
        background: (M,) at each detection.
        detections: (M, Z).
        extra_variance: (M, Z).
        periods: (Z,).
        factors: (M, R) the pair of component j and detection z has its intensity multiplied by
            `factors[z, rows[j]]`. R is 0 where there are no such factors.
        rows: (J,).
    """

    weights: Floats
    centres: Floats
    loadings: Floats
    spreads: Floats
    background: Floats
    detections: Floats
    extra_variance: Floats
    periods: Floats
    factors: Floats
    rows: Integers


class Beam(NamedTuple):
    """Buffers for B hypotheses.

    Attributes:
        log_weights: (B,).
        means: (B, K).
        covariances: (B, K, K).
        nodes: (B,) each one's place in the graph of `Edge`s.
        uncommitted: (B,) 1 until it has branched on a single pair.
    """

    log_weights: Floats
    means: Floats
    covariances: Floats
    nodes: Integers
    uncommitted: Integers


class Work(NamedTuple):
    """Scratch arrays: `root` (Z, Z), `residual` (Z,), `gain` (Z, K), `step` and `total` (K,)."""

    root: Floats
    residual: Floats
    gain: Floats
    step: Floats
    total: Floats


@inner
def new_beam(room: int, size: int) -> Beam:
    """Buffers for hypotheses about `size` variables."""
    means, covariances = np.empty((room, size)), np.empty((room, size, size))
    return Beam(
        np.zeros(room), means, covariances, np.zeros(room, np.int64), np.ones(room, np.int64)
    )


@inlined
def copy_hypothesis(source: Beam, h: int, target: Beam, g: int) -> None:
    """Copy hypothesis h of one beam to place g of another."""
    target.log_weights[g], target.nodes[g] = source.log_weights[h], source.nodes[h]
    target.uncommitted[g] = source.uncommitted[h]
    for a in range(source.means.shape[1]):
        target.means[g, a] = source.means[h, a]
        for b in range(source.means.shape[1]):
            target.covariances[g, a, b] = source.covariances[h, a, b]


@inlined
def project(matrices: Floats, h: int, loadings: Floats, j: int, out: Floats) -> None:
    """out (Z, K) = loadings[j] times the symmetric matrices[h], by sums that run side by side."""
    for y in range(len(out)):
        for b in range(out.shape[1]):
            out[y, b] = 0.0
        for a in range(out.shape[1]):
            entry = loadings[j, y, a]
            for b in range(out.shape[1]):
                out[y, b] += entry * matrices[h, a, b]


@inlined
def innovate(
    scene: Scene, j: int, z: int, beam: Beam, h: int, gate: float, work: Work
) -> tuple[float, float]:
    """The intensity that component j gives detection z under hypothesis h, 0 beyond the gate.

    The second value is the variance that u adds, relative to the pair's own. `work` is left with
    the innovation's root, the whitened residual, and the covariance of the innovation with u.
    """
    width, size = work.gain.shape
    root, residual, gain, looseness = work.root, work.residual, work.gain, 0.0
    project(beam.covariances, h, scene.loadings, j, gain)
    for y in range(width):
        shift = 0.0
        for a in range(size):
            shift += scene.loadings[j, y, a] * beam.means[h, a]
        residual[y] = wrapped(
            scene.detections[z, y] - scene.centres[j, y] - shift, scene.periods[y]
        )
        added = 0.0
        for other in range(y + 1):
            added = 0.0
            for a in range(size):
                added += gain[y, a] * scene.loadings[j, other, a]
            root[y, other] = scene.spreads[j, y, other] + added
        root[y, y] += scene.extra_variance[z, y]
        looseness = max(looseness, added / (scene.spreads[j, y, y] + scene.extra_variance[z, y]))
    scale = factor(root, width)
    distance = whiten(root, residual, width)
    density = scale * math.exp(-(distance + width * math.log(2 * math.pi)) / 2)
    if scene.factors.shape[1]:
        density *= scene.factors[z, scene.rows[j]]
    return (scene.weights[j] * density if distance <= gate * gate else 0.0), looseness


@inlined
def add_pair(work: Work, share: float, beam: Beam, g: int) -> None:
    """Mix the Kalman update that `innovate` prepared into hypothesis g; end with `settle`."""
    width, size = work.gain.shape
    root, gain, step = work.root, work.gain, work.step
    for a in range(size):
        step[a] = 0.0
        for y in range(width):
            for other in range(y):
                gain[y, a] -= root[y, other] * gain[other, a]
            gain[y, a] *= root[y, y]
            step[a] += gain[y, a] * work.residual[y]
        work.total[a] += share * step[a]
    covariances = beam.covariances
    for a in range(size):  # a row at a time, so that the innermost loops are vectorised
        entry = share * step[a]
        for b in range(size):
            covariances[g, a, b] += entry * step[b]
        for y in range(width):
            entry = share * gain[y, a]
            for b in range(size):
                covariances[g, a, b] -= entry * gain[y, b]


@inlined
def settle(work: Work, beam: Beam, g: int) -> None:
    """Finish matching the moments of the updates that `add_pair` mixed."""
    total = work.total
    for a in range(len(total)):
        beam.means[g, a] += total[a]
        for b in range(len(total)):
            beam.covariances[g, a, b] -= total[a] * total[b]
    for a in range(len(total)):
        total[a] = 0.0


@inner
def merge_alike(beam: Beam, number: int, edges: list[Edge]) -> int:
    """Merge the hypotheses that have come to the same Gaussian; return how many are left."""
    if number == 1:
        return 1
    size = beam.means.shape[1]
    roots, scales, offset = beam.covariances[:number].copy(), np.empty(number), np.empty(size)
    left = int(np.int64(0))
    for h in range(number):
        scales[h] = factor(roots[h], size)
    kept = np.empty(number, np.int64)
    for h in range(number):
        home = int(np.int64(-1))
        for g in range(left):
            for a in range(size):
                offset[a] = beam.means[h, a] - beam.means[g, a]
            alike = 1 / ALIKE_VOLUME < scales[h] / scales[kept[g]] < ALIKE_VOLUME
            if alike and whiten(roots[kept[g]], offset, size) < ALIKE_DISTANCE**2:
                home = g
                break
        if home < 0:
            copy_hypothesis(beam, h, beam, left)
            kept[left] = h
            left += 1
        else:
            _absorb(beam, h, home, edges)
    return left


@inner
def _absorb(beam: Beam, h: int, g: int, edges: list[Edge]) -> None:
    means, covariances, log_weights = beam.means, beam.covariances, beam.log_weights
    total = np.logaddexp(log_weights[h], log_weights[g])
    share, log_weights[g] = math.exp(log_weights[h] - total), total
    for a in range(means.shape[1]):
        for b in range(means.shape[1]):
            apart = (means[h, a] - means[g, a]) * (means[h, b] - means[g, b])
            change = covariances[h, a, b] - covariances[g, a, b] + (1 - share) * apart
            covariances[g, a, b] += share * change
    for a in range(means.shape[1]):
        means[g, a] += share * (means[h, a] - means[g, a])
    node = len(edges)
    edges.append((node, beam.nodes[g], 1 - share, -1, -1))
    edges.append((node, beam.nodes[h], share, -1, -1))
    beam.nodes[g] = node
