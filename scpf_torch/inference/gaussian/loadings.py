"""The algebra of a Gaussian part, on arrays: K shared standard normal variables u, for N particles.

It is NumPy whatever the run's device, as the search that it surrounds runs on the host.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.tensors import placed
from scpf_torch.kernels.compiled.jit import Floats, strided
from scpf_torch.kernels.interface import Pairs, UpdateTerms
from scpf_torch.kernels.shift import Gaussians, Matches

_LEAST_UNMATCHED = 1e-12  # a detection's chance of being no component's, so that odds are finite


class Moves(NamedTuple):
    """The arrays of a `Loadings`: (N, J, D, K), (N, J, Z, K) and (N, M, D, K)."""

    mixture: Floats
    expected: Floats
    newborn: Floats


def times(loadings: Floats, matrix: Floats) -> Floats:
    """Loadings (N, J, D, K) in other variables, given their matrix (N, K, K')."""
    particles, components, size, variables = loadings.shape
    flat = loadings.reshape(particles, components * size, variables) @ matrix
    return flat.reshape(particles, components, size, matrix.shape[-1])


def shifted(terms: UpdateTerms, moves: Moves, shift: Floats) -> UpdateTerms:
    """The terms at u = shift (N, K)."""

    def moved(means: Tensor, loadings: Floats) -> Tensor:
        return placed(strided(means) + times(loadings, shift[..., None])[..., 0], means)

    def carried(some: GaussianMixture, loadings: Floats) -> GaussianMixture:
        means = moved(some.means, loadings)
        return GaussianMixture.trusted(some.weights, means, some.covariances, some.labels)

    return terms._replace(
        mixture=carried(terms.mixture, moves.mixture),
        expected=terms.expected._replace(mean=moved(terms.expected.mean, moves.expected)),
        newborn=carried(terms.newborn, moves.newborn),
    )


def observed(prior: Gaussians[Floats], residual: Floats, loadings: Floats) -> Gaussians[Floats]:
    """The prior (N, H) times exp(-|r|^2 / 2), where r is residual (N, Y) + loadings (N, Y, K) u."""
    matrix = loadings[:, None]
    error = residual[:, None, :, None] + matrix @ prior.means[..., None]
    cross = matrix @ prior.covariances
    root = np.linalg.cholesky(cross @ matrix.mT + np.eye(residual.shape[1]))
    error, cross = np.linalg.solve(root, error), np.linalg.solve(root, cross)
    log_density = -(error**2).sum((-2, -1)) / 2 - np.log(root.diagonal(0, -2, -1)).sum(-1)
    means = prior.means - (cross.mT @ error)[..., 0]
    return Gaussians(prior.log_weights + log_density, means, prior.covariances - cross.mT @ cross)


def square_root(covariances: Floats) -> Floats:
    """(N, K, K) roots of covariances, which rounding may have left just short of definite."""
    try:
        return np.asarray(np.linalg.cholesky(covariances), np.float64)
    except np.linalg.LinAlgError:
        variances, axes = np.linalg.eigh(covariances)
        return axes * np.sqrt(variances.clip(0))[:, None]


def scaled_effects(weights: Floats, loadings: Floats, covariances: Floats) -> Floats:
    """(N, J D, K) the loadings (N, J, D, K) of components, each against its own uncertainty."""
    (particles, components, size, variables), own = loadings.shape, covariances.diagonal(0, 2, 3)
    scale = np.sqrt(np.minimum(weights, 1)[..., None] / np.where(own > 0, own, 1))
    return (scale[..., None] * loadings).reshape(particles, components * size, variables)


def directions(parent: Floats, effects: Floats) -> Floats:
    """(N, K, K) orthonormal directions of u, from loadings (N, P, K) and effects (N, L, K).

    All that move the parent come first, then those that move the objects most.
    """
    basis = np.linalg.qr(parent.mT, "complete").Q
    others = basis[..., parent.shape[1] :]
    axes = np.linalg.eigh(others.mT @ (effects.mT @ effects) @ others).eigenvectors
    others[:] = others @ axes[..., ::-1].copy()
    return basis


def as_pairs(terms: UpdateTerms, matches: Matches, background: Floats) -> tuple[Pairs, Floats]:
    """Parts of a_z under which a Poisson update gives the pairs these probabilities.

    The second value (N,) is that update's log product over the detections, whose `background` is
    (N, M). The search's own replaces it in the likelihood, which leaves the count laws' part exact.
    """
    particle = matches.component // max(terms.found.shape[1], 1)
    slot, base = particle * background.shape[1] + matches.detection, background.ravel()
    unmatched = np.maximum(1 - np.bincount(slot, matches.probability, len(base)), _LEAST_UNMATCHED)
    intensity = matches.probability * (base / unmatched)[slot]
    objects = strided(terms.counts.object_mean).ravel().take(particle, mode="clip")
    weights = intensity / np.where(objects > 0, objects, 1)
    log_terms = np.log(base + np.bincount(slot, intensity, len(base))).reshape(background.shape)
    pairs = (placed(x, terms.found) for x in (matches.component, matches.detection, weights))
    return Pairs(*pairs), log_terms.sum(1)
