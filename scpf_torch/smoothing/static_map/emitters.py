"""A map of static objects: a Gaussian mixture over all detections, with the drift removed.

With a static intensity, the PHD likelihood of a whole recording is that of a Poisson mixture.
A component is an *emitter*: a bead, a binding site, or a short segment of an extended structure.
Each detection is judged against the map as it would be without the scans around its own, so
that neither it nor the rest of its blink counts as evidence for the current path.
"""

from __future__ import annotations

from collections.abc import Sized
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from scpf_torch.kernels.compiled.jit import Floats, Integers, axes_of, kernel
from scpf_torch.smoothing.static_map.arrays import TINY
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.grid import Grid, cells, condense, peaks
from scpf_torch.smoothing.static_map.matching import CELL
from scpf_torch.smoothing.static_map.pairs import BOX
from scpf_torch.smoothing.static_map.prefetch import AHEAD, prefetch

# In standard deviations of a detection: the least distance between emitters, and their gate.
SPACING = 3.0
# Equal Gaussians this far apart add up to an even line, where those at `SPACING` leave bumps.
FINE_SPACING = 2.0
GATE = 5.5
_TILE = 4 * GATE  # so wide that the emitters of most detections share one
CANDIDATES = 4  # at that spacing, no more emitters than this share a detection
# The scans that are left out around a detection: this share of an emitter's life, up to this many.
_BLINK_SHARE, LONGEST_BLINK = 1 / 16, 256
_NEGLIGIBLE = 3e-3  # a smaller share of a detection is dropped, which keeps the links sparse
_DISCOUNT = 0.5  # detections off each emitter's count, so that those which chance made die out
NOISE_FALL = 1 / 4  # the most that the noise's variance falls in one Newton step
# Steps are divided by the sharpness and weights by the scatter, so neither may come near 0.
_LEAST_SHARPNESS, _LEAST_SCATTER = 0.05, 0.01


@dataclass
class EmitterMap:
    """Which of K emitters each of R detections may come from.

    Attributes:
        size: K.
        candidates: (R, C) the nearest emitters, or K for none.
        shares: (R, C) the probability of each. What is missing from 1 is that of clutter.
        clutter: The expected number of false detections.
        window: The scans on either side of a detection that are left out when it is judged.
        lifetime: The scans between a typical emitter's first detection and its last.
    """

    size: int
    candidates: NDArray[np.int32]
    shares: Floats
    clutter: float
    window: int
    lifetime: float


@dataclass(frozen=True)
class Tally:
    """Sums over the detections from one pass.

    Attributes:
        log_likelihood: Of the detections, each given the map without its neighbours in time.
        matched: (T,) the expected number of each scan's detections that come from an emitter.
        noise: (D,) the variance left unexplained by each detection's stated one.
        sharpness: (D,) the share of the information on the drift that survives not knowing
            which emitter a detection comes from: 1 if they are isolated, 0 for a featureless sheet.
        scatter: (D,) the variance of the detections' pulls on the path, over the nominal one.
    """

    log_likelihood: float
    matched: Floats
    noise: Floats
    sharpness: Floats
    scatter: Floats


def gather(points: Floats, weights: Floats, spread: Floats) -> tuple[Floats, Floats, Integers]:
    """Cluster weighted points (N, D) that one object with the noise `spread` (D,) may have made.

    Returns the centres (K, D), their weights (K,), and each point's cluster (N,).
    """
    cluster = KDTree(peaks(points / spread, weights, GATE)).query(points / spread)[1]
    totals = np.bincount(cluster, weights).astype(float)
    centres = [np.bincount(cluster, weights * column) / totals for column in points.T]
    return np.stack(centres, 1), totals, cluster


def seed_emitters(cloud: Cloud, points: Floats, spread: Floats, spacing: float) -> EmitterMap:
    """Put emitters on the densest spots of corrected points (R, D) with the noise `spread` (D,)."""
    points = points / spread
    centres, counts = condense(points, CELL)
    emitters = peaks(centres, counts.astype(float), spacing)
    # Neighbours in space become neighbours in memory, where a large map is read at random.
    emitters = emitters[cells((emitters - emitters[:1]) / _TILE)[0].argsort(kind="stable")]
    candidates = Grid(emitters, GATE).nearest(points, CANDIDATES)
    nearest = candidates[:, 0]
    shares = np.zeros(candidates.shape)
    shares[:, 0] = nearest < len(emitters)

    scan = cloud.scan_of_point
    first_seen, last_seen = np.full(len(emitters) + 1, len(cloud)), np.zeros(len(emitters) + 1, int)
    np.minimum.at(first_seen, nearest, scan)
    np.maximum.at(last_seen, nearest, scan)
    members = np.bincount(nearest, minlength=len(emitters) + 1)
    lives = (last_seen - first_seen)[nearest[members[nearest] > 2]]
    lifetime = float(np.median(lives)) if len(lives) else 0.0
    window = int(min(lifetime * _BLINK_SHARE, LONGEST_BLINK))
    clutter = max(float((members == 1).sum()), 1.0)
    return EmitterMap(len(emitters), candidates, shares, clutter, window, lifetime)


@kernel
def _count(
    axes: Sized,
    totals: Floats,
    sign: float,
    first: int,
    last: int,
    points: Floats,
    variances: Floats,
    candidates: NDArray[np.int32],
    shares: Floats,
) -> None:
    """Add detections to each emitter's count, precision and weighted sum (K + 1, D, 3)."""
    for i in range(first, last):
        for c in range(candidates.shape[1]):
            prefetch(totals, candidates[min(i + AHEAD, len(points) - 1), c])
            share, k = sign * shares[i, c], candidates[i, c]
            if share != 0:
                for d in range(len(axes)):
                    weight = share / variances[i, d]
                    totals[k, d, 0] += share
                    totals[k, d, 1] += weight
                    totals[k, d, 2] += weight * points[i, d]


@kernel
def _sweep(
    axes: Sized,
    totals: Floats,
    starts: Integers,
    points: Floats,
    variances: Floats,
    path_variance: Floats,
    candidates: NDArray[np.int32],
    shares: Floats,
    background: float,
    window: int,
    block: int,
    updated: Floats,
) -> tuple[Floats, Floats, float]:
    """The E step. Fills in `updated` shares. Returns each scan's matches, sums and log L."""
    scans, dims, slots = len(starts) - 1, len(axes), candidates.shape[1]
    matched, sums = np.zeros(scans), np.zeros((7, dims))
    # For each of a detection's candidate emitters: its slot, its term of the density, and along
    # each axis the precision of the detection's error, and that times the error.
    alive, terms = np.empty(slots, np.int64), np.empty(slots)
    precision, scaled = np.empty((slots, dims)), np.empty((slots, dims))
    run, run_block = np.zeros((len(totals), dims)), np.full(len(totals), -1)
    log_likelihood, entered, left, normaliser = 0.0, 0, 0, (2 * np.pi) ** (-dims / 2)
    for t in range(scans):
        enter, leave = starts[min(t + window + 1, scans)], starts[max(t - window, 0)]
        _count(axes, totals, -1.0, entered, enter, points, variances, candidates, shares)
        _count(axes, totals, 1.0, left, leave, points, variances, candidates, shares)
        entered, left, own_block = enter, leave, t // block
        for i in range(starts[t], starts[t + 1]):
            density, used, most, best = background, 0, 0.0, candidates[i, 0]
            later = min(i + AHEAD, len(points) - 1)
            prefetch(run, candidates[later, 0])
            prefetch(run_block, candidates[later, 0])
            for c in range(slots):
                prefetch(totals, candidates[later, c])
                k = candidates[i, c]
                if totals[k, 0, 0] > _DISCOUNT:
                    square, height = 0.0, 1.0
                    for d in range(dims):
                        emitter_variance = 1 / totals[k, d, 1]
                        error = points[i, d] - totals[k, d, 2] * emitter_variance
                        inverse = precision[used, d] = 1 / (variances[i, d] + emitter_variance)
                        scaled[used, d] = error * inverse
                        square += error * error * inverse
                        height *= inverse
                    term = (totals[k, 0, 0] - _DISCOUNT) * np.exp(-square / 2) * np.sqrt(height)
                    alive[used], terms[used] = c, normaliser * term
                    density += terms[used]
                    used += 1
                    if term > most:
                        most, best = term, k
            log_likelihood += np.log(density)
            for a in range(used):
                terms[a] = terms[a] / density if terms[a] > _NEGLIGIBLE * density else 0.0
                updated[i, alive[a]] = terms[a]
                matched[t] += terms[a]
            for d in range(dims):
                pull = weight = squares = curvature = 0.0
                for a in range(used):
                    share, z = terms[a], scaled[a, d]
                    pull += share * z
                    weight += share * precision[a, d]
                    squares += share * z * z
                    curvature += share * precision[a, d] ** 2
                # The path has absorbed this much of the detection's variance.
                absorbed = min(path_variance[t, d], variances[i, d])
                before = run[best, d] if run_block[best] == own_block else 0.0
                sums[0, d] += squares + absorbed * curvature - weight
                sums[1, d] += curvature
                sums[2, d] += weight
                sums[3, d] += weight - squares + pull * pull
                sums[4, d] += pull * pull
                sums[5, d] += weight * weight * absorbed
                sums[6, d] += 2 * pull * before
                run[best, d] = before + pull
            run_block[best] = own_block
    return matched, sums, log_likelihood


def emitter_totals(emitters: EmitterMap, points: Floats, variances: Floats) -> Floats:
    """(K + 1, D, 3) each emitter's count, precision, and precision times position."""
    totals = np.zeros((emitters.size + 1, points.shape[1], 3))
    axes = axes_of(points.shape[1], unrolled=True)
    _count(
        axes, totals, 1.0, 0, len(points), points, variances, emitters.candidates, emitters.shares
    )
    return totals


def assign(
    emitters: EmitterMap,
    cloud: Cloud,
    points: Floats,
    noise: Floats,
    path_variance: Floats,
    block: int = 1,
) -> Tally:
    """Share the corrected points (R, D) out anew among the emitters, which are changed in place.

    Args:
        noise: (D,) the variance that is added to each detection's stated one.
        path_variance: (T, D) the variance of the path.
        block: Detections of one emitter within this many scans may err together, as in a blink.
    """
    variances = cloud.variances + noise
    volume = np.prod(np.maximum(cloud.extent, np.sqrt(2 * np.pi * noise) * BOX))
    updated = np.zeros(emitters.shares.shape)  # NumPy asks for large pages, and Numba does not
    matched, sums, log_likelihood = _sweep(
        axes_of(cloud.dims, unrolled=True),
        emitter_totals(emitters, points, variances),
        cloud.starts,
        points,
        variances,
        path_variance,
        emitters.candidates,
        emitters.shares,
        float(emitters.clutter / volume),
        emitters.window,
        block,
        updated,
    )
    emitters.shares = updated
    emitters.clutter = max(len(points) - float(matched.sum()), 1.0)
    excess, curvature, nominal, observed, pulls, absorbed, together = sums
    curvature, nominal, pulls = (np.maximum(each, TINY) for each in (curvature, nominal, pulls))
    sharpness = np.clip(observed / nominal, _LEAST_SHARPNESS, 1.0)
    scatter = (pulls + sharpness**2 * absorbed) / nominal * np.maximum(1 + together / pulls, 1)
    noise = np.maximum(noise + excess / curvature, np.maximum(noise * NOISE_FALL, cloud.floor**2))
    return Tally(log_likelihood, matched, noise, sharpness, np.maximum(scatter, _LEAST_SCATTER))
