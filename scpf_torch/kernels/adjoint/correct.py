"""`Backend.correct` for one particle with Poisson counts, and the same backwards.

The means here carry their loadings as further columns, (D, 1 + K), which the Kalman update and the
merging of `gaussians.py` treat like the mean itself.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from scpf_torch.kernels.adjoint.belief import NONE
from scpf_torch.kernels.adjoint.gaussians import (
    Gaussians,
    Pairs,
    merged,
    merged_adjoint,
    update,
    update_adjoint,
)
from scpf_torch.kernels.adjoint.stacks import (
    add,
    add_at,
    flipped,
    invert,
    symmetrise,
    take,
    times,
    zeros,
)
from scpf_torch.kernels.adjoint.step import _groups, _part, _places, _unpruned
from scpf_torch.kernels.adjoint.tape import (
    DIVIDE,
    MULTIPLY,
    ONE,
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
from scpf_torch.kernels.adjoint.weights import Intensities, Weighed, weigh_intensity, weigh_tracks
from scpf_torch.kernels.compiled.jit import Floats, Integers, inner, kernel, shared
from scpf_torch.kernels.compiled.small import wrapped


class Shares(NamedTuple):
    """The fields of `UpdateTerms` and `Pairs` that the weights depend on, for one particle.

    Attributes:
        weights, found, missed: (J,).
        paired: (L,).
        born: (M,) the weights of the newborn.
        clutter_density: (M,).
        object_mean, clutter_mean: (1,).
    """

    weights: Floats
    found: Floats
    missed: Floats
    paired: Floats
    born: Floats
    clutter_density: Floats
    object_mean: Floats
    clutter_mean: Floats


class Moments(NamedTuple):
    """The other fields of those and of `Loadings`. A first dimension of 1 is shared.

    Attributes:
        means, loadings, covariances: (J, D, 1), (J, D, K) and (J, D, D).
        centres, expected: (J, Z, 1) the expected detections, and (J, Z, K) their loadings.
        jacobian, noise: (J, Z, D) and (J, Z, Z).
        detections, variance: (M, Z, 1), and (M, Z, Z) each one's own covariance.
        new_means, new_loadings, new_covariances: (M, D, 1), (M, D, K) and (M, D, D).
    """

    means: Floats
    loadings: Floats
    covariances: Floats
    centres: Floats
    expected: Floats
    jacobian: Floats
    noise: Floats
    detections: Floats
    variance: Floats
    new_means: Floats
    new_loadings: Floats
    new_covariances: Floats


class Fixed(NamedTuple):
    """What has no gradient.

    Attributes:
        labels, history: (J,).
        component, detection: (L,) those of the pairs, in the order of the components.
        periods: (Z,).
        first_label: That of an object born at the first detection.
        tracks: As in `UpdateTerms`.
        prune, merge, max_components: As in `Reduction`.
    """

    labels: Integers
    history: Integers
    component: Integers
    detection: Integers
    periods: Floats
    first_label: int
    tracks: bool
    prune: float
    merge: float
    max_components: int


class Posterior(NamedTuple):
    """The result, or the slopes in it.

    Attributes:
        log_sum: (1,) log L, less the first terms of the two tables of `CountTerms`.
        from_object: (M,).
        weights, moments, covariances: (J',), (J', D, 1 + K) and (J', D, D).
    """

    log_sum: Floats
    from_object: Floats
    weights: Floats
    moments: Floats
    covariances: Floats


@inner
def _joined(means: Floats, loadings: Floats, index: Integers) -> Floats:
    """(L, D, 1 + K) the means and loadings at these places, side by side."""
    out = np.empty((len(index), loadings.shape[1], 1 + loadings.shape[2]))
    for i in range(len(index)):
        for a in range(out.shape[1]):
            out[i, a, 0] = means[shared(index[i], len(means)), a, 0]
            for k in range(loadings.shape[2]):
                out[i, a, 1 + k] = loadings[shared(index[i], len(loadings)), a, k]
    return out


@inner
def _add_apart(means: Floats, loadings: Floats, index: Integers, both: Floats, sign: float) -> None:
    """The adjoint of `_joined`."""
    for i in range(len(index)):
        for a in range(both.shape[1]):
            means[shared(index[i], len(means)), a, 0] += sign * both[i, a, 0]
            for k in range(loadings.shape[2]):
                loadings[shared(index[i], len(loadings)), a, k] += sign * both[i, a, 1 + k]


@inner
def _weighed(t: Tape, x: list[Vector], fixed: Fixed) -> Weighed:
    """The posterior weights, from the places on the tape of the `Shares`."""
    weights, found, missed, paired, born, density, objects, clutter = x
    density_of_pairs = apply(t, paired, DIVIDE, pick(found, fixed.component, ONE))
    found, missed = apply(t, found, MULTIPLY, objects), apply(t, missed, MULTIPLY, objects)
    born, false = apply(t, born, MULTIPLY, objects), apply(t, density, MULTIPLY, clutter)
    scan = Intensities(weights, found, missed, born, false, objects, objects, objects)
    if not fixed.tracks:
        return weigh_intensity(t, scan, density_of_pairs, fixed.component, fixed.detection)
    # A least chance of a miss of 1 leaves `found` and `missed` as they are: they are odds already.
    pairs, past = (fixed.component, fixed.detection), (fixed.labels, fixed.history)
    return weigh_tracks(t, scan, density_of_pairs, pairs[0], pairs[1], past[0], past[1], 1.0)


@inner
def _innovations(x: Moments, fixed: Fixed) -> tuple[Floats, Pairs]:
    """Each component's H P, and the pairs with the residuals of the means and of the loadings."""
    cross = times(x.jacobian, x.covariances)
    spread = times(cross, flipped(x.jacobian))
    add(spread, x.noise, 1.0)
    precision = take(spread, fixed.component)
    add(precision, take(x.variance, fixed.detection), 1.0)
    residuals = _joined(x.centres, x.expected, fixed.component)
    for p in range(len(residuals)):
        invert(precision, p)
        for y in range(residuals.shape[1]):
            for k in range(residuals.shape[2]):
                residuals[p, y, k] = -residuals[p, y, k]
            apart = x.detections[fixed.detection[p], y, 0] + residuals[p, y, 0]
            residuals[p, y, 0] = wrapped(apart, fixed.periods[y])
    unused = np.zeros(len(residuals))
    return cross, Pairs(
        fixed.component, fixed.detection, unused, precision, times(precision, residuals)
    )


@kernel
def correct(
    t: Tape,
    shares: Shares,
    x: Moments,
    fixed: Fixed,
    backward: bool,
    d_after: Posterior,
    d_shares: Shares,
    d: Moments,
) -> tuple[bool, Posterior, Integers]:
    """Whether the tape was long enough, the posterior, and (3, J') its labels, history and origin.

    Going `backward`, it also takes the slopes in the posterior, and adds those in the arguments to
    `d_shares` and `d`. Otherwise it ignores the last three.
    """
    rewind(t)
    places = [given(t, values) for values in shares]
    weighed = _weighed(t, places, fixed)
    if is_full(t) or not weighed.possible:
        none = _joined(x.means, x.loadings, fixed.component[:0])
        nobody = np.zeros(len(shares.born)), np.zeros(0), none, zeros(ZERO, x.covariances)
        return not is_full(t), Posterior(np.full(1, -math.inf), *nobody), np.zeros((3, 0), np.int64)

    cross, pairs = _innovations(x, fixed)
    source, own, labels, history = _unpruned(t, fixed, pairs, weighed, fixed)
    # The pool has the J components with a miss, the L pairs, and the newborn that are not pruned.
    first, last = len(shares.weights), len(shares.weights) + len(pairs.component)
    everyone, newborn, size = np.arange(first), filled(len(source), ZERO), last
    origin = filled(len(source), NONE)
    for i in range(len(source)):
        if source[i] >= last:
            newborn[size - last], source[i] = source[i] - last, size
            size += 1
        else:
            origin[i] = source[i] if source[i] < first else pairs.component[source[i] - first]
    newborn = newborn[: size - last]
    prior = Gaussians(_joined(x.means, x.loadings, everyone), x.covariances)
    pool = Gaussians(zeros(size, prior.means), zeros(size, x.covariances))
    add_at(pool.means, everyone, prior.means, 1.0)
    add_at(pool.covariances, everyone, prior.covariances, 1.0)
    update(prior, cross, pairs, _part(pool, first, last))
    add(pool.means[last:], _joined(x.new_means, x.new_loadings, newborn), 1.0)
    add(pool.covariances[last:], take(x.new_covariances, newborn), 1.0)

    parts = Gaussians(take(pool.means, source), take(pool.covariances, source))
    centres = Gaussians(parts.means[:, :, :1].copy(), parts.covariances)
    heads, group = _groups(values_of(t, own), centres, labels, history, fixed)
    kept, leaders = _places(group), take(parts.means, heads)
    source, own, group = pick(source, kept, NONE), pick(own, kept, NONE), pick(group, kept, NONE)
    parts = Gaussians(take(parts.means, kept), take(parts.covariances, kept))
    mass = sums(t, filled(len(heads), ZERO), group, own)
    share = apply(t, own, DIVIDE, pick(mass, group, ONE))
    from_object = sums(t, weighed.born, pairs.detection, weighed.paired)
    (moments, covariances), centred = merged(parts, values_of(t, share), group, leaders)
    totals = values_of(t, weighed.log_sum), values_of(t, from_object), values_of(t, mass)
    after, integers = Posterior(*totals, moments, covariances), np.empty((3, len(heads)), np.int64)
    for k in range(len(heads)):
        integers[0, k], integers[1, k] = labels[heads[k]], history[heads[k]]
        integers[2, k] = origin[heads[k]]
    if is_full(t) or not backward:
        return not is_full(t), after, integers

    d_merged = Gaussians(d_after.moments, d_after.covariances)
    d_parts, d_share = merged_adjoint(centred, values_of(t, share), group, d_merged)
    slopes = np.zeros(t[0].left)
    seed(slopes, weighed.log_sum, d_after.log_sum)
    seed(slopes, from_object, d_after.from_object)
    seed(slopes, mass, d_after.weights)
    seed(slopes, share, d_share)
    sweep(t, slopes)
    for k, out in enumerate(d_shares):
        collect(slopes, places[k], out)

    d_pool = Gaussians(zeros(size, prior.means), zeros(size, x.covariances))
    add_at(d_pool.means, source, d_parts.means, 1.0)
    add_at(d_pool.covariances, source, d_parts.covariances, 1.0)
    _add_apart(d.new_means, d.new_loadings, newborn, d_pool.means[last:], 1.0)
    add_at(d.new_covariances, newborn, d_pool.covariances[last:], 1.0)
    d_prior, d_updated = _part(d_pool, ZERO, first), _part(d_pool, first, last)
    (d_residuals, d_own), d_cross = update_adjoint(cross, pairs, d_updated, pairs.density, d_prior)
    add_at(d.detections, pairs.detection, d_residuals[:, :, :1].copy(), 1.0)
    add_at(d.variance, pairs.detection, d_own, 1.0)
    _add_apart(d.centres, d.expected, pairs.component, d_residuals, -1.0)
    _add_apart(d.means, d.loadings, everyone, d_prior.means, 1.0)

    d_spread = zeros(first, d_own)
    add_at(d_spread, pairs.component, d_own, 1.0)
    add(d.noise, d_spread, 1.0)
    add(d_cross, times(d_spread, x.jacobian), 1.0)
    add(d.jacobian, times(d_spread, cross), 1.0)
    add(d.jacobian, times(d_cross, x.covariances), 1.0)
    add(d_prior.covariances, times(flipped(x.jacobian), d_cross), 1.0)
    symmetrise(d_prior.covariances)
    add(d.covariances, d_prior.covariances, 1.0)
    return True, after, integers
