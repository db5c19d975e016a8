"""One particle's step of "phd" or "pmb", from prediction to reduction, and the same backwards.

One version serves every size of state and of measurement, so there is a single compilation.
The hypotheses are numbered through: J components with a miss, then L pairs, then M newborn.
"""

from __future__ import annotations

import math

import numpy as np

from scpf_torch.kernels.adjoint.belief import NONE
from scpf_torch.kernels.adjoint.gaussians import (
    Gaussians,
    Pairs,
    mapped,
    merged,
    merged_adjoint,
    pair_up,
    update,
    update_adjoint,
)
from scpf_torch.kernels.adjoint.records import Inputs, Objects, Rules
from scpf_torch.kernels.adjoint.stacks import (
    add,
    add_at,
    flipped,
    symmetrise,
    take,
    times,
    zeros,
)
from scpf_torch.kernels.adjoint.tape import (
    DIVIDE,
    ONE,
    SUBTRACT,
    ZERO,
    Tape,
    Vector,
    apply,
    collect,
    filled,
    given,
    is_full,
    pick,
    rewind,
    seed,
    sums,
    sweep,
    values_of,
)
from scpf_torch.kernels.adjoint.weights import (
    Factors,
    Weighed,
    counted,
    intensities,
    weigh_intensity,
    weigh_tracks,
)
from scpf_torch.kernels.compiled.jit import Floats, Integers, inner, kernel, shared
from scpf_torch.kernels.compiled.reduce import Mixture, find_leaders, keep_heaviest, list_live
from scpf_torch.kernels.interface import HISTORY_BASE, LAGS, UNDETECTED


@inner
def _own(array: Floats, n: int) -> Floats:
    return array[shared(n, len(array))]


@inner
def _scanned(array: Floats, n: int, rules: Rules) -> Floats:
    """A particle's stack (M|1, ...) for this scan."""
    stack = _own(array, n)
    return stack if len(stack) == 1 else stack[rules.start : rules.stop]


@inner
def _factors(objects: Objects, inputs: Inputs, n: int, rules: Rules) -> tuple[Floats, ...]:
    """The arrays behind the `Factors`."""
    moves, readings, points = inputs
    return (
        objects.weights,
        objects.totals,
        _own(moves.survival, n),
        _own(moves.births, n),
        _own(readings.detection, n),
        _own(readings.clutter, n),
        _own(points.clutter_density, n)[rules.start : rules.stop],
        _own(points.birth_detection, n),
        _own(points.birth_density, n)[rules.start : rules.stop],
    )


@inner
def _part(pool: Gaussians, start: int, stop: int) -> Gaussians:
    return Gaussians(pool.means[start:stop], pool.covariances[start:stop])


@inner
def _unpruned(
    t: Tape, before: Objects, pairs: Pairs, weighed: Weighed, rules: Rules
) -> tuple[Integers, Vector, Integers, Integers]:
    """The numbers, weights, labels and histories of the hypotheses left, nearly by label."""
    components, number, size = len(weighed.missed), len(weighed.paired), len(weighed.born)
    out, used, p = np.empty((4, components + number + size), np.int64), 0, 0
    for j in range(components + size):
        z, source, past = -1, j, 0
        if j < components:
            weight, label = weighed.missed[j], before.labels[j]
            past = before.history[j] % HISTORY_BASE ** (LAGS - 1) * HISTORY_BASE
        else:
            z, source = j - components, j + number
            weight, label = weighed.born[z], rules.first_label + z
        while True:
            if t[weight].value > rules.prune:
                out[0, used], out[1, used], out[2, used] = source, weight, label
                out[3, used] = past + z + 1
                used += 1
            if p == number or pairs.component[p] != j:
                break
            z, source, weight = pairs.detection[p], components + p, weighed.paired[p]
            if before.labels[j] < (0 if rules.tracks else UNDETECTED):
                label = rules.first_label + z
            p += 1
    return out[0][:used], out[1][:used], out[2][:used], out[3][:used]


@inner
def _groups(
    weights: Floats, parts: Gaussians, labels: Integers, history: Integers, rules: Rules
) -> tuple[Integers, Integers]:
    """The (J',) parts that lead a group, and each part's group, or -1 where the cap drops it."""
    number, size = parts.means.shape[:2]
    mixture = Mixture(weights, parts.means.reshape(number, size), parts.covariances, labels)
    state = filled(size, ZERO)
    leader = find_leaders(state, mixture, history, number, rules.merge, rules.tracks)
    for i in range(number):
        if leader[i] != i:
            weights[leader[i]] += weights[i]
            weights[i] = 0.0
    heads = filled(keep_heaviest(weights, number, rules.max_components), NONE)
    list_live(mixture, number, rules.tracks, heads)
    place = filled(number, NONE)
    for k in range(len(heads)):
        place[heads[k]] = k
    return heads, pick(place, leader, NONE)


@inner
def _places(group: Integers) -> Integers:
    out, used = filled(len(group), NONE), 0
    for i in range(len(group)):
        if group[i] >= 0:
            out[used] = i
            used += 1
    return out[:used]


@kernel
def step(
    t: Tape,
    n: int,
    before: Objects,
    inputs: Inputs,
    rules: Rules,
    backward: bool,
    d_log_likelihood: float,
    d_after: Objects,
    d_before: Objects,
    d_inputs: Inputs,
) -> tuple[bool, float, Objects]:
    """Whether the tape was long enough, the scan's log likelihood, and particle n's daughter.

    Going `backward`, it also takes a result's slopes in those two, and adds its slopes in the
    arguments to `d_before` and `d_inputs`. Otherwise it ignores the last four.
    """
    moves, readings, points = inputs
    motion, jacobian = _own(moves.matrix, n), _own(readings.jacobian, n)
    prior = mapped(Gaussians(before.means, before.covariances), motion, _own(moves.noise, n))[0]
    expected, cross = mapped(prior, jacobian, _own(readings.noise, n))
    if not rules.affine:
        add(expected.means, expected.means, -1.0)
    add(expected.means, _own(readings.offset, n), 1.0)

    rewind(t)
    x = [given(t, values) for values in _factors(before, inputs, n, rules)]
    predicted = intensities(t, Factors(x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7], x[8]))
    detections = points.detections[0][rules.start : rules.stop]
    scan = Gaussians(detections, _scanned(points.variance, n, rules))
    pairs = pair_up(expected, scan, values_of(t, predicted.found), rules)
    component, detection, density = pairs.component, pairs.detection, given(t, pairs.density)
    if rules.tracks:
        labels, history, least = before.labels, before.history, rules.least_miss
        weighed = weigh_tracks(t, predicted, density, component, detection, labels, history, least)
    else:
        weighed = weigh_intensity(t, predicted, density, component, detection)
    log_likelihood = apply(t, weighed.log_sum, SUBTRACT, predicted.detections)
    if is_full(t) or not weighed.possible:
        means, covariances, none = zeros(ZERO, prior.means), zeros(ZERO, motion), filled(ZERO, NONE)
        nobody = Objects(before.weights[:0], means, covariances, np.zeros(2), none, none)
        return not is_full(t), -math.inf, nobody

    first, last = len(prior.means), len(prior.means) + len(component)
    size = last + len(detections)
    pool = Gaussians(zeros(size, prior.means), zeros(size, motion))
    add(pool.means[:first], prior.means, 1.0)
    add(pool.covariances[:first], prior.covariances, 1.0)
    update(prior, cross, pairs, _part(pool, first, last))
    add(pool.means[last:], _scanned(points.birth_means, n, rules), 1.0)
    add(pool.covariances[last:], _scanned(points.birth_covariances, n, rules), 1.0)

    source, own, labels, history = _unpruned(t, before, pairs, weighed, rules)
    parts = Gaussians(take(pool.means, source), take(pool.covariances, source))
    heads, group = _groups(values_of(t, own), parts, labels, history, rules)
    kept, leaders = _places(group), take(parts.means, heads)
    source, own, group = pick(source, kept, NONE), pick(own, kept, NONE), pick(group, kept, NONE)
    parts = Gaussians(take(parts.means, kept), take(parts.covariances, kept))
    mass = sums(t, filled(len(heads), ZERO), group, own)
    share = apply(t, own, DIVIDE, pick(mass, group, ONE))
    weights, totals = counted(t, predicted, weighed, mass, rules.tracks)
    shares = values_of(t, share)
    (means, covariances), centred = merged(parts, shares, group, leaders)
    labels, history = pick(labels, heads, NONE), pick(history, heads, NONE)
    after = Objects(
        values_of(t, weights), means, covariances, values_of(t, totals), labels, history
    )
    if is_full(t) or not backward:
        return not is_full(t), t[log_likelihood[0]].value, after

    d_moves, d_readings, d_points = d_inputs
    d_merged = Gaussians(d_after.means, d_after.covariances)
    d_parts, d_share = merged_adjoint(centred, shares, group, d_merged)
    slopes = np.zeros(t[0].left)
    slopes[log_likelihood[0]] = d_log_likelihood
    seed(slopes, weights, d_after.weights)
    seed(slopes, totals, d_after.totals)
    seed(slopes, share, d_share)
    sweep(t, slopes)
    for k, out in enumerate(_factors(d_before, d_inputs, n, rules)):
        collect(slopes, x[k], out)
    d_log_density = np.zeros(len(density))
    for p in range(len(density)):
        d_log_density[p] = slopes[density[p]] * pairs.density[p]

    d_pool = Gaussians(zeros(size, prior.means), zeros(size, motion))
    add_at(d_pool.means, source, d_parts.means, 1.0)
    add_at(d_pool.covariances, source, d_parts.covariances, 1.0)
    add(_scanned(d_points.birth_means, n, rules), d_pool.means[last:], 1.0)
    add(_scanned(d_points.birth_covariances, n, rules), d_pool.covariances[last:], 1.0)
    d_prior, d_updated = _part(d_pool, ZERO, first), _part(d_pool, first, last)
    (d_residual, d_own), d_cross = update_adjoint(cross, pairs, d_updated, d_log_density, d_prior)
    add_at(_scanned(d_points.detections, n, rules), detection, d_residual, 1.0)
    add_at(_scanned(d_points.variance, n, rules), detection, d_own, 1.0)

    d_centres, d_spread = zeros(first, d_residual), zeros(first, d_own)
    add_at(d_centres, component, d_residual, -1.0)
    add_at(d_spread, component, d_own, 1.0)
    add(_own(d_readings.offset, n), d_centres, 1.0)
    add(_own(d_readings.noise, n), d_spread, 1.0)
    add(d_cross, times(d_spread, jacobian), 1.0)
    d_jacobian, back = _own(d_readings.jacobian, n), flipped(jacobian)
    add(d_jacobian, times(d_spread, cross), 1.0)
    add(d_jacobian, times(d_cross, prior.covariances), 1.0)
    add(d_prior.covariances, times(back, d_cross), 1.0)
    symmetrise(d_prior.covariances)
    if rules.affine:
        add(d_jacobian, times(d_centres, flipped(prior.means)), 1.0)
        add(d_prior.means, times(back, d_centres), 1.0)

    back = flipped(motion)
    add(_own(d_moves.noise, n), d_prior.covariances, 1.0)
    add(d_before.means, times(back, d_prior.means), 1.0)
    add(d_before.covariances, times(times(back, d_prior.covariances), motion), 1.0)
    return True, t[log_likelihood[0]].value, after
