"""The algebra of a Gaussian part, for N particles.

The means of a particle's parent and components are linear in K shared standard normal variables u.
Their *loadings* are their Jacobians with respect to u. Every function here takes NumPy arrays or
tensors, and returns the same kind: see `kernels/arrays.py`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from scpf_torch.core.gaussian import LOG_TWO_PI, kalman, log_density
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.kernels.adjoint.fallback import with_adjoint
from scpf_torch.kernels.arrays import (
    Array,
    converted,
    detached,
    eye,
    indices,
    inverted,
    namespace,
    product,
    sums,
    to_tensor,
)
from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.kernels.interface import Pairs, UpdateTerms
from scpf_torch.kernels.shift import Gaussians, Matches

_LEAST_UNMATCHED = 1e-12  # a detection's chance of being no component's, so that odds are finite


class Moves(NamedTuple):
    """How the terms of a scan move with u.

    Attributes:
        mixture: (N, J, D, K) the loadings of the predicted components.
        expected: (N, J, Z, K) those of their expected detections.
        newborn: (N, M, D, A) how the means of the newborn change with A nudges of the parent.
        per_step: (N, A, K) what turns those changes into loadings.
    """

    mixture: Array
    expected: Array
    newborn: Array
    per_step: Array

    def times(self, matrix: Array, owners: Array | None = None) -> tuple[Array, Array, Array]:
        """The three kinds of loadings in other variables, given their matrix (N, K, K').

        Where each detection has one of the `owners` (M,), the newborn's are (1, M, D, K').
        """
        per_step = product(self.per_step, matrix)
        if owners is None:
            newborn = times(self.newborn, per_step)
        else:
            places = namespace(owners).arange(len(owners), device=owners.device)
            newborn = product(self.newborn[owners, places], per_step[owners])[None]
        return times(self.mixture, matrix), times(self.expected, matrix), newborn


def times(loadings: Array, matrix: Array) -> Array:
    """Loadings (N, J, D, K) in other variables, given their matrix (N, K, K')."""
    particles, components, size, variables = loadings.shape
    flat = product(loadings.reshape(particles, components * size, variables), matrix)
    return flat.reshape(particles, components, size, matrix.shape[-1])


def shifted(terms: UpdateTerms, moves: Moves, shift: Array) -> UpdateTerms:
    """The terms at u = shift (N, K)."""
    return _with_means(terms, _moved(moves, shift, _means(terms, shift)))


def standardised(
    terms: UpdateTerms, moves: Moves, shift: Array, root: Array, owners: Array | None, by_hand: bool
) -> tuple[UpdateTerms, Sequence[Array]]:
    """The terms and their `Moves.times`, in variables v with u = shift (N, K) + root (N, K, K) v.

    `by_hand` takes the gradient of CPU tensors from an adjoint in NumPy, and not from autograd.
    """
    if not by_hand or owners is not None:
        return shifted(terms, moves, shift), moves.times(root, owners)
    given = shift, root, *moves, *_means(terms, shift)
    results = with_adjoint(_standardised, _standardised_adjoint, *given)
    return _with_means(terms, results[:3]), results[3:]


def _means(terms: UpdateTerms, like: Array) -> list[Array]:
    return [
        converted(x, like) for x in (terms.mixture.means, terms.expected.mean, terms.newborn.means)
    ]


def _moved(moves: Moves, shift: Array, means: Sequence[Array]) -> list[Array]:
    changes = moves.times(shift[..., None])
    return [x + change.reshape(change.shape[:-1]) for x, change in zip(means, changes, strict=True)]


def _with_means(terms: UpdateTerms, means: Sequence[Array]) -> UpdateTerms:
    def placed_at(some: GaussianMixture, own: Array) -> GaussianMixture:
        return GaussianMixture.trusted(some.weights, to_tensor(own), some.covariances, some.labels)

    return terms._replace(
        mixture=placed_at(terms.mixture, means[0]),
        expected=terms.expected._replace(mean=to_tensor(means[1])),
        newborn=placed_at(terms.newborn, means[2]),
    )


def _standardised(shift: Array, root: Array, *rest: Array) -> list[Array]:
    moves = Moves._make(rest[:4])
    return [*_moved(moves, shift, rest[4:]), *moves.times(root)]


def _standardised_adjoint(
    seeds: list[Floats], shift: Floats, root: Floats, *rest: Floats
) -> list[Floats]:
    moves, both = Moves._make(rest[:4]), np.concatenate([shift[..., None], root], -1)
    slopes, d_matrices = [], []
    for own, matrix, d_means, d_loadings in zip(
        moves[:3], (both, both, moves.per_step @ both), seeds[:3], seeds[3:], strict=True
    ):
        d_product, rows = (
            np.concatenate([d_means[..., None], d_loadings], -1),
            own.shape[1] * own.shape[2],
        )
        slopes.append(times(d_product, matrix.mT))
        flat = (x.reshape(len(own), rows, x.shape[-1]) for x in (own, d_product))
        d_matrices.append(next(flat).mT @ next(flat))
    d_both = d_matrices[0] + d_matrices[1] + moves.per_step.mT @ d_matrices[2]
    return [d_both[..., 0], d_both[..., 1:], *slopes, d_matrices[2] @ both.mT, *seeds[:3]]


def observed(prior: Gaussians[Array], residual: Array, loadings: Array) -> Gaussians[Array]:
    """The prior (N, H) times exp(-|r|^2 / 2), where r is residual (N, Y) + loadings (N, Y, K) u.

    That is the Kalman update with an observation r = 0, whose noise is standard normal.
    """
    matrix, size = loadings[:, None], residual.shape[1]
    noise, error = (
        eye(size, residual),
        residual[:, None, :, None] + matrix @ prior.means[..., None],
    )
    precision, volume = inverted(matrix @ prior.covariances @ matrix.mT + noise)
    gain, covariances = kalman(prior.covariances, matrix, noise, precision)
    log_factor = log_density(error[..., 0], precision, volume) + size * LOG_TWO_PI / 2
    return Gaussians(
        prior.log_weights + log_factor, prior.means - (gain @ error)[..., 0], covariances
    )


def as_pairs(
    terms: UpdateTerms, matches: Matches, background: Array, by_hand: bool
) -> tuple[Pairs, Array]:
    """The pairs, weighted so that a PHD update gives them the probabilities that the search found.

    The second value (N,) is that update's log product over the detections, whose `background` is
    (N, M). The search's own product replaces it in the likelihood, which leaves the part that
    depends on the count distributions exact. `by_hand` is as in `standardised`.
    """
    component, detection = (detached(x) if by_hand else x for x in matches[:2])
    particle = component // max(terms.found.shape[1], 1)
    objects = converted(terms.counts.object_mean, background).reshape(-1)
    places = particle * background.shape[1] + detection, particle * (len(objects) > 1)
    given = matches.probability, background, objects
    if by_hand:
        parts = partial(_pair_weights, *places), partial(_pair_weights_adjoint, *places)
        weights, log_product = with_adjoint(*parts, *given)
    else:
        weights, log_product = _pair_weights(*places, *given)
    return Pairs(*map(to_tensor, (matches.component, matches.detection, weights))), log_product


def _pair_weights(
    slot: Array, owner: Array, probability: Array, background: Array, objects: Array
) -> tuple[Array, Array]:
    """`slot` and `owner` (L,) index the flattened `background` and the expected `objects`."""
    base, slot = background.reshape(-1), indices(slot, background)
    matched = sums(slot, probability, len(base))
    unit = base / (1 - matched).clip(_LEAST_UNMATCHED)  # the intensity of a unit of probability
    weights = probability * unit[slot] / (objects + (objects <= 0))[owner]
    return weights, namespace(base).log(base + matched * unit).reshape(background.shape).sum(1)


def _pair_weights_adjoint(
    slot: Integers, owner: Integers, seeds: list[Floats], *given: Floats
) -> tuple[Floats, Floats, Floats]:
    (probability, background, objects), (d_weights, d_log_product) = given, seeds
    base, objects = background.ravel(), objects + (objects <= 0)
    matched = sums(slot, probability, len(base))
    unmatched = (1 - matched).clip(_LEAST_UNMATCHED)
    unit, d_intensity = base / unmatched, d_weights / objects[owner]
    d_total = d_log_product.repeat(background.shape[1]) / (base + matched * unit)
    d_unit = d_total * matched + sums(slot, d_intensity * probability, len(base))
    d_matched = unit * (d_total + d_unit / unmatched * (unmatched > _LEAST_UNMATCHED))
    d_objects = -sums(owner, d_intensity * probability * unit[slot], len(objects)) / objects
    d_background = (d_total + d_unit / unmatched).reshape(background.shape)
    return d_intensity * unit[slot] + d_matched[slot], d_background, d_objects
