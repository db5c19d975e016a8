"""The gated update, fused so that one particle's work stays in the cache.

`state` and `measured` have the lengths D and Z: see `jit.axes_of`.
"""

from __future__ import annotations

from collections.abc import Sized

import numpy as np

from scpf_torch.kernels.compiled.assign import assign
from scpf_torch.kernels.compiled.belief import weigh_tracks
from scpf_torch.kernels.compiled.gating import factor_spread, pair_up, project
from scpf_torch.kernels.compiled.grid import Ruler
from scpf_torch.kernels.compiled.jit import Floats, Integers, inlined, inner, leaf, shared
from scpf_torch.kernels.compiled.reduce import (
    Mixture,
    absorb,
    find_leaders,
    keep_heaviest,
    list_live,
    row_of,
    store,
)
from scpf_torch.kernels.compiled.small import scratch, whiten, wrapped
from scpf_torch.kernels.compiled.terms import Given, Limits, Shares, Terms, Weights
from scpf_torch.kernels.compiled.threads import per_particle
from scpf_torch.kernels.interface import HISTORY_BASE, LAGS, UNDETECTED

_LEAST_DIVISOR = 1e-300  # below this a quotient could overflow


@per_particle
def update_all(
    n: int,
    state: Sized,
    measured: Sized,
    tracks: bool | None,
    swept: bool | None,
    priors: Mixture,
    newborn: Mixture,
    terms: Terms,
    given: Given,
    rows: Ruler,
    columns: Ruler,
    limits: Limits,
    posterior: Mixture,
    shares: Shares,
    numbers: Integers,
) -> None:
    """Update N particles. A posterior is written only if its size, put in `numbers`, fits.

    `tracks` and `swept` are True or None. What a None rules out is not compiled.
    """
    prior = row_of(priors, n)
    size, components, detections = len(state), len(prior.weights), len(terms.detections)
    cross, spread = project(state, measured, n, prior.covariances, terms)
    room, needed = 0, 2 * (components + detections) + 1
    while room < needed:
        room = needed
        pairs, paired = np.empty((room, 2), np.int64), np.empty(room)
        if len(given.starts):
            needed = _take_pairs(n, given, terms.found, pairs, paired)
        else:
            needed = pair_up(measured, n, spread, terms, rows, columns, limits.gate, pairs, paired)
    if len(terms.factors) and not len(given.starts):
        factors = terms.factors[shared(n, len(terms.factors))]
        for p in range(needed):
            paired[p] *= factors[terms.factor_row[n, pairs[p, 0]], pairs[p, 1]]

    born, offspring = np.empty(detections), newborn.weights.shape[1] // max(detections, 1)
    for z in range(detections):
        born[z] = _total(newborn.weights, n, z, offspring)
    weights = Weights(np.empty(components), paired[:needed], born)
    if tracks is not None:
        weigh_tracks(n, prior, terms, pairs, weights, shares)
    else:
        _weigh_intensity(swept, n, terms, pairs, weights, shares)

    room = components + needed + detections * offspring
    parts = Mixture(
        np.empty(room),
        np.empty((room, size)),
        np.empty((room, size, size)),
        np.empty(room, np.int64),
    )
    loadings = np.empty((room, size, given.mixture.shape[3]))
    history, origin = np.empty(room, np.int64), np.empty(room, np.int64)
    out = parts, loadings, history, origin
    number = _add_predicted(
        state,
        measured,
        n,
        prior,
        newborn.labels[0],
        terms,
        given,
        (cross, spread),
        pairs,
        weights,
        limits,
        out,
    )
    number = _add_newborn(state, n, newborn, given, born, limits.prune, out, number)
    leaders = find_leaders(state, parts, history, number, limits.merge, limits.tracks)
    absorb(state, parts, loadings, leaders)
    numbers[n] = left = keep_heaviest(parts.weights, number, limits.max_components)
    if left <= posterior.weights.shape[1]:
        live = np.empty(left, np.int64)
        list_live(parts, number, limits.tracks, live)
        store(state, parts, loadings, live, posterior, n)
        for place in range(left if shares.ancestry.shape[1] else 0):
            shares.ancestry[n, place, 0] = history[live[place]]
            shares.ancestry[n, place, 1] = origin[live[place]]


@inlined
def _total(newborn: Floats, n: int, z: int, offspring: int) -> float:
    """The weight of all the components (N|1, M C) that detection z may start."""
    total = 0.0
    for place in range(z * offspring, (z + 1) * offspring):
        total += newborn[shared(n, len(newborn)), place]
    return total


@leaf
def _take_pairs(n: int, given: Given, found: Floats, pairs: Integers, weights: Floats) -> int:
    """As `pair_up`, from the pairs that were given."""
    number = 0
    for p in range(given.starts[n], given.starts[n + 1]):
        if found[n, given.component[p]] > 0:
            if number < len(weights):
                pairs[number, 0], pairs[number, 1] = given.component[p], given.detection[p]
                weights[number] = given.weight[p]
            number += 1
    return number


@inner
def _weigh_intensity(
    swept: bool | None, n: int, terms: Terms, pairs: Integers, weights: Weights, shares: Shares
) -> None:
    """As `weigh_tracks`, for the PHD-type filters."""
    missed, paired, newborn = weights
    a = np.empty(len(newborn))
    for z in range(len(newborn)):
        a[z] = newborn[z]
    for p in range(len(paired)):
        a[pairs[p, 1]] += paired[p]
    shares.log_likelihood[n], shares.miss_gain[n] = assign(
        swept,
        a,
        terms.clutter_density[shared(n, len(terms.clutter_density))],
        terms.object_mean[shared(n, len(terms.object_mean))],
        terms.clutter_mean[shared(n, len(terms.clutter_mean))],
        terms.log_objects[shared(n, len(terms.log_objects))],
        terms.log_clutter[shared(n, len(terms.log_clutter))],
        shares.from_object[n],
        shares.detected[n],
    )
    gain, from_object, miss_gain = a, shares.from_object, shares.miss_gain[n]
    for z in range(len(newborn)):
        gain[z] = from_object[n, z] / a[z] if a[z] > _LEAST_DIVISOR else 0.0
        newborn[z] *= gain[z]
    for p in range(len(paired)):
        paired[p] *= gain[pairs[p, 1]]
    for j in range(len(missed)):
        missed[j] = terms.missed[n, j] * miss_gain + terms.kept[n, j]


@inlined
def _whiten_columns(root: Floats, source: Floats, j: int, out: Floats, width: int) -> None:
    """out (Z, X) = root^-1 source[j]."""
    for y in range(width):
        for x in range(out.shape[1]):
            rest = source[j, y, x]
            for k in range(y):
                rest -= root[y, k] * out[k, x]
            out[y, x] = rest * root[y, y]


@inner
def _add_predicted(
    state: Sized,
    measured: Sized,
    n: int,
    prior: Mixture,
    new_labels: Integers,
    terms: Terms,
    given: Given,
    projections: tuple[Floats, Floats],
    pairs: Integers,
    posterior: Weights,
    limits: Limits,
    out: tuple[Mixture, Floats, Integers, Integers],
) -> int:
    """List each component as missed, then updated by each of its pairs; return how many.

    With W = root(S)^-1 H P, the updated P - W'W is symmetric.
    """
    (weights, means, covariances, labels), loadings, history, origin = out
    size, width, variables = len(state), len(measured), loadings.shape[2]
    _, old_means, old_covariances, old_labels = prior
    (cross, spread), (missed, paired, _) = projections, posterior
    old_loadings = given.mixture[shared(n, len(given.mixture))]
    expected = given.expected[shared(n, len(given.expected))]
    centres, detections = terms.centres[shared(n, len(terms.centres))], terms.detections
    extra, periods = terms.extra_variance, terms.periods
    root, residual = scratch((measured, measured)), scratch((measured,))
    gain, moves = scratch((measured, state)), np.empty((width, variables))
    number, p, offspring = 0, -1, len(new_labels) // max(len(detections), 1)
    for j in range(len(missed)):
        past = (
            terms.history[n, j] % HISTORY_BASE ** (LAGS - 1) * HISTORY_BASE if limits.tracks else 0
        )
        if missed[j] > limits.prune:
            weights[number], labels[number] = missed[j], old_labels[j]
            history[number], origin[number] = past, j
            for x in range(size):
                means[number, x] = old_means[j, x]
                for other in range(size):
                    covariances[number, x, other] = old_covariances[j, x, other]
                for k in range(variables):
                    loadings[number, x, k] = old_loadings[j, x, k]
            number += 1
        factored = False
        while p + 1 < len(paired) and pairs[p + 1, 0] == j:
            p += 1
            if paired[p] <= limits.prune:
                continue
            z = pairs[p, 1]
            if not factored or len(extra):
                factored = True
                factor_spread(width, spread, j, extra, z, root)
                _whiten_columns(root, cross, j, gain, width)
                _whiten_columns(root, expected, j, moves, width)
            for y in range(width):
                residual[y] = wrapped(detections[z, y] - centres[j, y], periods[y])
            whiten(root, residual, width)
            starts_track = old_labels[j] < (0 if limits.tracks else UNDETECTED)
            weights[number], history[number], origin[number] = paired[p], past + z + 1, j
            labels[number] = new_labels[z * offspring] if starts_track else old_labels[j]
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
                for k in range(variables):
                    rest = old_loadings[j, x, k]
                    for y in range(width):
                        rest -= gain[y, x] * moves[y, k]
                    loadings[number, x, k] = rest
            number += 1
    return number


@leaf
def _add_newborn(
    state: Sized,
    n: int,
    newborn: Mixture,
    given: Given,
    new_weights: Floats,
    prune: float,
    out: tuple[Mixture, Floats, Integers, Integers],
    number: int,
) -> int:
    size = len(state)
    (weights, means, covariances, labels), loadings, history, origin = out
    new_means = newborn.means[shared(n, len(newborn.means))]
    new_covariances = newborn.covariances[shared(n, len(newborn.covariances))]
    new_loadings = given.newborn[shared(n, len(given.newborn))]
    new_labels, before = newborn.labels[0], newborn.weights[shared(n, len(newborn.weights))]
    offspring = len(before) // max(len(new_weights), 1)
    for z in range(len(new_weights)):
        if new_weights[z] <= prune:
            continue
        total = _total(newborn.weights, n, z, offspring)
        for place in range(z * offspring, (z + 1) * offspring):
            weight = new_weights[z] * (before[place] / total)
            if weight <= prune:
                continue
            weights[number], labels[number] = weight, new_labels[place]
            history[number], origin[number] = z + 1, -1
            own = shared(place, len(new_covariances))
            for a in range(size):
                means[number, a] = new_means[place, a]
                for b in range(size):
                    covariances[number, a, b] = new_covariances[own, a, b]
                for k in range(loadings.shape[2]):
                    loadings[number, a, k] = new_loadings[place, a, k]
            number += 1
    return number
