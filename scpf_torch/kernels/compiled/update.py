"""The gated update, fused so that one particle's work stays in the cache.

`state` and `measured` have the lengths D and Z: see `jit.axes_of`.
"""

from __future__ import annotations

import math
from collections.abc import Sized
from typing import NamedTuple

import numpy as np
from numba import prange

from scpf_torch.kernels.compiled.assign import assign
from scpf_torch.kernels.compiled.grid import Ruler, cell
from scpf_torch.kernels.compiled.jit import Floats, Integers, inlined, inner, leaf, shared, threaded
from scpf_torch.kernels.compiled.reduce import (
    Mixture,
    absorb,
    copy_live,
    find_leaders,
    keep_heaviest,
    row_of,
)
from scpf_torch.kernels.compiled.small import factor, whiten, wrapped


class Terms(NamedTuple):
    """The arrays of an `UpdateTerms`, and the grid over its detections.

    `extra_variance` is (0, Z) where the detections have none, and `most_extra` (Z,) is its maximum.
    """

    found: Floats
    missed: Floats
    kept: Floats
    centres: Floats
    jacobian: Floats
    noise: Floats
    detections: Floats
    extra_variance: Floats
    most_extra: Floats
    periods: Floats
    clutter_density: Floats
    object_mean: Floats
    clutter_mean: Floats
    log_objects: Floats
    log_clutter: Floats
    starts: Integers
    order: Integers


class Limits(NamedTuple):
    """The fields of a `Reduction`."""

    gate: float
    prune: float
    merge: float
    max_components: int


class Shares(NamedTuple):
    """The arrays of an `Assignment`."""

    log_likelihood: Floats
    from_object: Floats
    miss_gain: Floats
    detected: Floats


@threaded
def update_all(
    state: Sized,
    measured: Sized,
    prior: Mixture,
    newborn: Mixture,
    terms: Terms,
    rows: Ruler,
    columns: Ruler,
    limits: Limits,
    posterior: Mixture,
    numbers: Integers,
    shares: Shares,
) -> None:
    """Update N particles. A posterior is written only if its size, put in `numbers`, fits."""
    for n in prange(len(numbers)):
        numbers[n] = _update(
            state,
            measured,
            np.int64(n),
            prior,
            newborn,
            terms,
            rows,
            columns,
            limits,
            posterior,
            shares,
        )


@inner
def _update(
    state: Sized,
    measured: Sized,
    n: int,
    priors: Mixture,
    newborn: Mixture,
    terms: Terms,
    rows: Ruler,
    columns: Ruler,
    limits: Limits,
    posterior: Mixture,
    shares: Shares,
) -> int:
    prior = row_of(priors, n)
    size, components, detections = len(state), len(prior.weights), len(terms.detections)
    cross, spread = _project(state, measured, n, prior.covariances, terms)
    room, needed = 0, 2 * (components + detections) + 1
    while room < needed:
        room = needed
        pairs, pair_weights = np.empty((room, 2), np.int64), np.empty(room)
        needed = _pair_up(
            measured, n, spread, terms, rows, columns, limits.gate, pairs, pair_weights
        )

    a = newborn.weights[shared(n, len(newborn.weights))].copy()
    for p in range(needed):
        a[pairs[p, 1]] += pair_weights[p]
    shares.log_likelihood[n], shares.miss_gain[n] = assign(
        a,
        terms.clutter_density[shared(n, len(terms.clutter_density))],
        terms.object_mean[shared(n, len(terms.object_mean))],
        terms.clutter_mean[shared(n, len(terms.clutter_mean))],
        terms.log_objects[shared(n, len(terms.log_objects))],
        terms.log_clutter[shared(n, len(terms.log_clutter))],
        shares.from_object[n],
        shares.detected[n],
    )
    gain, from_object = a, shares.from_object
    for z in range(detections):
        gain[z] = from_object[n, z] / a[z] if a[z] > 1e-300 else 0.0
    for p in range(needed):
        pair_weights[p] *= gain[pairs[p, 1]]

    room = components + needed + detections
    parts = Mixture(
        np.empty(room),
        np.empty((room, size)),
        np.empty((room, size, size)),
        np.empty(room, np.int64),
    )
    number = _add_missed(state, n, prior, terms, shares.miss_gain[n], limits.prune, parts)
    number = _add_detected(
        state,
        measured,
        n,
        prior,
        terms,
        cross,
        spread,
        pairs,
        pair_weights[:needed],
        limits.prune,
        parts,
        number,
    )
    number = _add_newborn(state, n, newborn, gain, limits.prune, parts, number)
    absorb(state, parts, find_leaders(state, parts, number, limits.merge))
    left = keep_heaviest(parts.weights, number, limits.max_components)
    if left <= posterior.weights.shape[1]:
        copy_live(state, parts, number, row_of(posterior, n))
    return left


@inner
def _project(
    state: Sized, measured: Sized, n: int, covariances: Floats, terms: Terms
) -> tuple[Floats, Floats]:
    """H P (J, Z, D) and H P H' + R (J, Z, Z) of each component that can be detected."""
    size, width = len(state), len(measured)
    found = terms.found[n]
    jacobian = terms.jacobian[shared(n, len(terms.jacobian))]
    noise = terms.noise[shared(n, len(terms.noise))]
    cross, spread = np.empty((len(found), width, size)), np.empty((len(found), width, width))
    for j in range(len(found)):
        if found[j] <= 0:
            continue
        own, own_noise = shared(j, len(jacobian)), shared(j, len(noise))
        for y in range(width):
            for x in range(size):
                total = 0.0
                for k in range(size):
                    total += jacobian[own, y, k] * covariances[j, k, x]
                cross[j, y, x] = total
            for other in range(y + 1):
                total = noise[own_noise, y, other]
                for k in range(size):
                    total += cross[j, y, k] * jacobian[own, other, k]
                spread[j, y, other] = total
    return cross, spread


@inlined
def _factor_spread(
    width: int, spread: Floats, j: int, extra: Floats, z: int, root: Floats
) -> float:
    for y in range(width):
        for other in range(y + 1):
            root[y, other] = spread[j, y, other]
        if len(extra):
            root[y, y] += extra[z, y]
    return factor(root, width)


@inner
def _pair_up(
    measured: Sized,
    n: int,
    spread: Floats,
    terms: Terms,
    rows: Ruler,
    columns: Ruler,
    gate: float,
    pairs: Integers,
    weights: Floats,
) -> int:
    """List the (component, detection) pairs in the gate as far as there is room; count them all."""
    width, number = len(measured), 0
    found, centres = terms.found[n], terms.centres[shared(n, len(terms.centres))]
    detections, extra, most_extra = terms.detections, terms.extra_variance, terms.most_extra
    starts, order, periods = terms.starts, terms.order, terms.periods
    root, residual = np.empty((width, width)), np.empty(width)
    down, across, normaliser = rows.axis, columns.axis, (2 * math.pi) ** (-width / 2)
    for j in range(len(found)):
        if found[j] <= 0:
            continue
        tall = gate * math.sqrt(spread[j, down, down] + most_extra[down])
        wide = gate * math.sqrt(spread[j, across, across] + most_extra[across])
        left = cell(columns, centres[j, across] - wide)
        right = cell(columns, centres[j, across] + wide)
        scale = 0.0
        for row in range(
            cell(rows, centres[j, down] - tall), cell(rows, centres[j, down] + tall) + 1
        ):
            base = row * columns.cells
            for place in range(starts[base + left], starts[base + right + 1]):
                z = order[place]
                if scale == 0 or len(extra):
                    scale = _factor_spread(width, spread, j, extra, z, root)
                for y in range(width):
                    residual[y] = wrapped(detections[z, y] - centres[j, y], periods[y])
                distance = whiten(root, residual, width)
                if distance <= gate * gate:
                    if number < len(weights):
                        pairs[number, 0], pairs[number, 1] = j, z
                        weights[number] = found[j] * normaliser * scale * math.exp(-distance / 2)
                    number += 1
    return number


@inner
def _add_missed(
    state: Sized, n: int, prior: Mixture, terms: Terms, gain: float, prune: float, parts: Mixture
) -> int:
    missed, kept = terms.missed[n], terms.kept[n]
    weights = np.empty(len(missed))
    for j in range(len(missed)):
        weight = missed[j] * gain + kept[j]
        weights[j] = weight if weight > prune else 0.0
    reweighted = Mixture(weights, prior.means, prior.covariances, prior.labels)
    return copy_live(state, reweighted, len(weights), parts)


@inner
def _add_detected(
    state: Sized,
    measured: Sized,
    n: int,
    prior: Mixture,
    terms: Terms,
    cross: Floats,
    spread: Floats,
    pairs: Integers,
    pair_weights: Floats,
    prune: float,
    parts: Mixture,
    number: int,
) -> int:
    """Append the Kalman update of each pair. With W = root(S)^-1 H P, P - W'W is symmetric."""
    size, width = len(state), len(measured)
    _, old_means, old_covariances, old_labels = prior
    weights, means, covariances, labels = parts
    centres, detections = terms.centres[shared(n, len(terms.centres))], terms.detections
    extra, periods = terms.extra_variance, terms.periods
    root, residual, gain = np.empty((width, width)), np.empty(width), np.empty((width, size))
    last = -1
    for p in range(len(pair_weights)):
        if pair_weights[p] <= prune:
            continue
        j, z = pairs[p, 0], pairs[p, 1]
        if j != last or len(extra):
            last = j
            _factor_spread(width, spread, j, extra, z, root)
            for y in range(width):
                for x in range(size):
                    rest = cross[j, y, x]
                    for k in range(y):
                        rest -= root[y, k] * gain[k, x]
                    gain[y, x] = rest * root[y, y]
        for y in range(width):
            residual[y] = wrapped(detections[z, y] - centres[j, y], periods[y])
        whiten(root, residual, width)
        weights[number], labels[number] = pair_weights[p], old_labels[j]
        for x in range(size):
            mean = old_means[j, x]
            for y in range(width):
                mean += gain[y, x] * residual[y]
            means[number, x] = mean
            for other in range(x + 1):
                rest = old_covariances[j, x, other]
                for y in range(width):
                    rest -= gain[y, x] * gain[y, other]
                covariances[number, x, other] = covariances[number, other, x] = rest
        number += 1
    return number


@leaf
def _add_newborn(
    state: Sized, n: int, newborn: Mixture, gain: Floats, prune: float, parts: Mixture, number: int
) -> int:
    size = len(state)
    weights, means, covariances, labels = parts
    new_weights = newborn.weights[shared(n, len(newborn.weights))]
    new_means = newborn.means[shared(n, len(newborn.means))]
    new_covariances = newborn.covariances[shared(n, len(newborn.covariances))]
    new_labels = newborn.labels[0]
    for z in range(len(gain)):
        if new_weights[z] * gain[z] > prune:
            weights[number], labels[number] = new_weights[z] * gain[z], new_labels[z]
            own = shared(z, len(new_covariances))
            for a in range(size):
                means[number, a] = new_means[z, a]
                for b in range(size):
                    covariances[number, a, b] = new_covariances[own, a, b]
            number += 1
    return number
