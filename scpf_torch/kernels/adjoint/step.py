"""One step of the filter "phd" or "pmb", from prediction to reduction, and its gradient.

One version serves every size of state and of measurement, so there is a single compilation.
The hypotheses are numbered through: J components with a miss, then L pairs, then M newborn.
"""

from __future__ import annotations

import math
from typing import NamedTuple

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
    gather,
    given,
    is_full,
    pick,
    repeated,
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
from scpf_torch.kernels.compiled.jit import Floats, Integers, inner
from scpf_torch.kernels.compiled.reduce import Mixture, find_leaders, keep_heaviest, list_live
from scpf_torch.kernels.interface import HISTORY_BASE, LAGS, UNDETECTED


class Trace(NamedTuple):
    """What `backward` needs of a step, besides its tape. The vectors are places on that tape."""

    prior: Gaussians
    cross: Floats
    pairs: Pairs
    factors: Factors
    density: Vector
    log_likelihood: int
    source: Integers
    group: Integers
    share: Vector
    centred: Gaussians
    weights: Vector
    totals: Vector


@inner
def _factors(objects: Objects, inputs: Inputs) -> tuple[Floats, ...]:
    """The arrays behind the `Factors`."""
    moves, readings, points = inputs
    return (
        objects.weights,
        objects.totals,
        moves.survival,
        moves.births,
        readings.detection,
        readings.clutter,
        points.clutter_density,
        points.birth_detection,
        points.birth_density,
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


@inner
def forward(t: Tape, before: Objects, inputs: Inputs, rules: Rules) -> tuple[float, Objects, Trace]:
    """The scan's log likelihood, the objects after it, and what its gradient needs.

    The last two mean nothing if the first is minus infinity, and none does if the tape `is_full`.
    """
    moves, readings, points = inputs
    prior = mapped(Gaussians(before.means, before.covariances), moves.matrix, moves.noise)[0]
    expected, cross = mapped(prior, readings.jacobian, readings.noise)
    if not rules.affine:
        add(expected.means, expected.means, -1.0)
    add(expected.means, readings.offset, 1.0)

    rewind(t)
    x = [given(t, values) for values in _factors(before, inputs)]
    factors = Factors(x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7], x[8])
    predicted, scan = intensities(t, factors), Gaussians(points.detections, points.variance)
    pairs = pair_up(expected, scan, values_of(t, predicted.found), rules)
    component, detection, density = pairs.component, pairs.detection, given(t, pairs.density)
    if rules.tracks:
        labels, history, least = before.labels, before.history, rules.least_miss
        weighed = weigh_tracks(t, predicted, density, component, detection, labels, history, least)
    else:
        weighed = weigh_intensity(t, predicted, density, component, detection)
    term = apply(t, weighed.log_sum, SUBTRACT, predicted.detections)[0]

    first, last = len(prior.means), len(prior.means) + len(component)
    size = last + len(scan.means)
    pool = Gaussians(zeros(size, prior.means), zeros(size, moves.matrix))
    add(pool.means[:first], prior.means, 1.0)
    add(pool.covariances[:first], prior.covariances, 1.0)
    update(prior, cross, pairs, _part(pool, first, last))
    add(pool.means[last:], points.birth_means, 1.0)
    add(pool.covariances[last:], points.birth_covariances, 1.0)

    source, own, labels, history = _unpruned(t, before, pairs, weighed, rules)
    if is_full(t) or not weighed.possible:
        source, own = source[:0], own[:0]
    parts = Gaussians(take(pool.means, source), take(pool.covariances, source))
    heads, group = _groups(values_of(t, own), parts, labels, history, rules)
    kept, leaders = _places(group), take(parts.means, heads)
    if len(kept) < len(group):
        source, own = gather(t, source, kept, NONE), gather(t, own, kept, NONE)
        parts = Gaussians(take(parts.means, kept), take(parts.covariances, kept))
        group = gather(t, group, kept, NONE)
    mass = sums(t, repeated(t, len(heads), ZERO), group, own)
    share = apply(t, own, DIVIDE, gather(t, mass, group, ONE))
    weights, totals = counted(t, predicted, weighed, mass, rules.tracks)
    (means, covariances), centred = merged(parts, values_of(t, share), group, leaders)
    labels, history = pick(labels, heads, NONE), pick(history, heads, NONE)
    after = Objects(
        values_of(t, weights), means, covariances, values_of(t, totals), labels, history
    )
    trace = Trace(
        prior, cross, pairs, factors, density, term, source, group, share, centred, weights, totals
    )
    return (t[term].value if weighed.possible else -math.inf), after, trace


@inner
def backward(
    t: Tape,
    trace: Trace,
    inputs: Inputs,
    affine: bool,
    d_log_likelihood: float,
    d_after: Objects,
    d_before: Objects,
    d_inputs: Inputs,
) -> None:
    """Given a result's slopes in what `forward` returned, add those in its arguments."""
    prior, cross, pairs, factors, density, term, source, group, share, centred = trace[:10]
    (d_moves, d_readings, d_points), component = d_inputs, pairs.component
    motion, jacobian = inputs.moves.matrix, inputs.readings.jacobian
    d_merged = Gaussians(d_after.means, d_after.covariances)
    d_parts, d_share = merged_adjoint(centred, values_of(t, share), group, d_merged)
    slopes = np.zeros(t[0].left)
    slopes[term] = d_log_likelihood
    seed(slopes, trace.weights, d_after.weights)
    seed(slopes, trace.totals, d_after.totals)
    seed(slopes, share, d_share)
    sweep(t, slopes)
    for k, out in enumerate(_factors(d_before, d_inputs)):
        collect(slopes, factors[k], out)
    d_log_density = np.zeros(len(density))
    for p in range(len(density)):
        d_log_density[p] = slopes[density[p]] * pairs.density[p]

    first, last = len(prior.means), len(prior.means) + len(component)
    size = last + len(d_points.detections)
    d_pool = Gaussians(zeros(size, prior.means), zeros(size, motion))
    add_at(d_pool.means, source, d_parts.means, 1.0)
    add_at(d_pool.covariances, source, d_parts.covariances, 1.0)
    add(d_points.birth_means, d_pool.means[last:], 1.0)
    add(d_points.birth_covariances, d_pool.covariances[last:], 1.0)
    d_prior, d_updated = _part(d_pool, ZERO, first), _part(d_pool, first, last)
    (d_residual, d_own), d_cross = update_adjoint(cross, pairs, d_updated, d_log_density, d_prior)
    add_at(d_points.detections, pairs.detection, d_residual, 1.0)
    add_at(d_points.variance, pairs.detection, d_own, 1.0)

    d_centres, d_spread = zeros(first, d_residual), zeros(first, d_own)
    add_at(d_centres, component, d_residual, -1.0)
    add_at(d_spread, component, d_own, 1.0)
    add(d_readings.offset, d_centres, 1.0)
    add(d_readings.noise, d_spread, 1.0)
    add(d_cross, times(d_spread, jacobian), 1.0)
    add(d_readings.jacobian, times(d_spread, cross), 1.0)
    add(d_readings.jacobian, times(d_cross, prior.covariances), 1.0)
    back = flipped(jacobian)
    add(d_prior.covariances, times(back, d_cross), 1.0)
    symmetrise(d_prior.covariances)
    if affine:
        add(d_readings.jacobian, times(d_centres, flipped(prior.means)), 1.0)
        add(d_prior.means, times(back, d_centres), 1.0)

    back = flipped(motion)
    add(d_moves.noise, d_prior.covariances, 1.0)
    add(d_before.means, times(back, d_prior.means), 1.0)
    add(d_before.covariances, times(times(back, d_prior.covariances), motion), 1.0)
