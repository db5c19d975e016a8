"""The algebra of a Gaussian part, for N particles.

The means of a particle's parent and components are linear in K shared standard normal variables u.
Their *loadings* are their Jacobians with respect to u. Every function here takes NumPy arrays or
tensors, and returns the same kind: see `kernels/arrays.py`.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from scpf_torch.core.gaussian import LOG_TWO_PI, kalman, log_density
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.kernels.arrays import (
    Array,
    converted,
    eye,
    inverted,
    namespace,
    product,
    sums,
    to_tensor,
)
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
    mixture, expected, newborn = moves.times(shift[..., None])

    def moved(means: Tensor, change: Array) -> Tensor:
        return to_tensor(converted(means, change) + change.reshape(change.shape[:-1]))

    def carried(some: GaussianMixture, change: Array) -> GaussianMixture:
        means = moved(some.means, change)
        return GaussianMixture.trusted(some.weights, means, some.covariances, some.labels)

    return terms._replace(
        mixture=carried(terms.mixture, mixture),
        expected=terms.expected._replace(mean=moved(terms.expected.mean, expected)),
        newborn=carried(terms.newborn, newborn),
    )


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


def as_pairs(terms: UpdateTerms, matches: Matches, background: Array) -> tuple[Pairs, Array]:
    """The pairs, weighted so that a PHD update gives them the probabilities that the search found.

    The second value (N,) is that update's log product over the detections, whose `background` is
    (N, M). The search's own product replaces it in the likelihood, which leaves the part that
    depends on the count distributions exact.
    """
    particle = matches.component // max(terms.found.shape[1], 1)
    slot, base = particle * background.shape[1] + matches.detection, background.reshape(-1)
    unmatched = (1 - sums(slot, matches.probability, len(base))).clip(_LEAST_UNMATCHED)
    intensity = matches.probability * (base / unmatched)[slot]
    objects = converted(terms.counts.object_mean, base).reshape(-1)
    objects = objects + (objects <= 0)
    weights = intensity / (objects[particle] if len(objects) > 1 else objects)
    log_terms = namespace(base).log(base + sums(slot, intensity, len(base)))
    pairs = Pairs(*map(to_tensor, (matches.component, matches.detection, weights)))
    return pairs, log_terms.reshape(background.shape).sum(1)
