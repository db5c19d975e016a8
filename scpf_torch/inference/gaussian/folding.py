"""Choosing the directions of u to keep, after a step has added the transition's noise to it.

The others are folded into each component's own covariance. That keeps every marginal distribution,
and the correlation of each component with the parent, and loses some between components.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.gaussian import diagonal
from scpf_torch.inference.gaussian.loadings import times
from scpf_torch.kernels.adjoint.fallback import by_autograd, needs_autograd
from scpf_torch.kernels.arrays import (
    Array,
    complete_qr,
    converted,
    detached,
    eigenvectors,
    eye,
    joined,
    namespace,
    outer,
    product,
)

# A number of the parent has no direction of its own where the part of its loadings that the earlier
# numbers leave is below this share of them, which is the rounding of their differences.
_DEPENDENT = 1e-6
# Directions whose effects differ by less than this share of the greatest count as equal. The choice
# between them is arbitrary, and has no derivative.
_TIED = 1e-9


def scaled_effects(weights: Array, loadings: Array, covariances: Array) -> Array:
    """(N, J D, K) the loadings (N, J, D, K) of components, each against its own uncertainty."""
    (particles, components, size, variables), own = loadings.shape, covariances.diagonal(0, 2, 3)
    # The root is taken of 1 for padding, as it has no derivative at 0.
    padding = (weights <= 0)[..., None]
    scale = ((weights.clip(max=1)[..., None] + padding) / (own + (own <= 0))) ** 0.5 * ~padding
    return (scale[..., None] * loadings).reshape(particles, components * size, variables)


class Folded(NamedTuple):
    """N particles in the K directions that were kept, out of K + S.

    Attributes:
        covariances: (N, J, D, D) those of the components, with the other directions in them.
        objects: (N, J, D, K) the loadings of the components.
        parent: (N, P, K) those of the parent.
        basis: (N, K + S, K + S) the directions, the kept ones first.
    """

    covariances: Array
    objects: Array
    parent: Array
    basis: Array


def fold(
    weights: Array,
    objects: Array,
    covariances: Array,
    parent: Array,
    size: int,
    further: Array | None = None,
    by_hand: bool = False,
) -> Folded:
    """Keep `size` directions of u.

    Args:
        weights, objects, covariances: (N, J), the loadings (N, J, D, K + S) and (N, J, D, D).
        parent: (N, P, K + S) its loadings.
        size: K.
        further: (N, L, K + S) the `scaled_effects` of any other components.
        by_hand: Whether to take the gradient of CPU tensors from an adjoint in NumPy.
    """
    if further is None and by_hand and _has_adjoint(parent):
        return Folded(*_Fold.apply(weights, objects, covariances, parent, size))
    effects = scaled_effects(weights, objects, covariances)
    effects = effects if further is None else joined([effects, further], 1)
    return _along(directions(parent, effects, size), size, objects, covariances, parent)


def _along(basis: Array, size: int, objects: Array, covariances: Array, parent: Array) -> Folded:
    kept, folded = basis[..., :size], outer(times(objects, basis[..., size:]))
    return Folded(covariances + folded, times(objects, kept), product(parent, kept), basis)


def directions(parent: Array, effects: Array, kept: int, is_sorted: bool = False) -> Array:
    """(N, K, K) orthonormal directions of u, from loadings (N, P, K) and effects (N, L, K).

    All that move the parent come first, then those that move the objects most. The space that the
    first `kept` of them span has exact first and second derivatives.
    If the variables are such directions already, that `is_sorted`, and they keep their order.
    """
    xp, numbers = namespace(parent), parent.shape[1]
    basis = _parent_first(parent)
    others = basis[..., numbers:]
    gram = product(product(others.mT, outer(effects.mT)), others)
    if xp is np:
        others[:] = others @ eigenvectors(gram)[..., ::-1].copy()
        return basis
    axes = _principal_axes(gram, kept - numbers, is_sorted)
    return xp.concatenate([basis[..., :numbers], product(others, axes)], -1)


def _parent_first(parent: Array) -> Array:
    """(N, K, K) the Q of the QR decomposition of the transposed loadings (N, P, K).

    Torch's own has no derivative for a complete Q, so Householder's reflections are written out.
    """
    xp, (particles, numbers, size) = namespace(parent), parent.shape
    least = _DEPENDENT**2 * (detached(parent) ** 2).sum(-1)
    if xp is np:
        basis, own = complete_qr(parent.mT)
        if (own * own >= least).all():
            return basis
    unit = eye(size, parent)
    basis = xp.broadcast_to(unit, (particles, size, size))
    for k in range(numbers):
        own = parent[:, k : k + 1]
        rest = (product(own, basis) if k else own) * unit[k:].sum(0)
        squared = (rest * rest).sum(-1)[..., None]
        none = squared <= xp.asarray(least[:, k, None, None])
        length = xp.copysign((squared + none) ** 0.5, rest[..., k : k + 1])
        normal = rest + length * unit[k]
        scale = ~none / (length * normal[..., k : k + 1])
        basis = basis - product(basis, normal.mT) * (scale * normal)
    return basis


def _principal_axes(gram: Tensor, kept: int, is_sorted: bool) -> Tensor:
    """(N, K, K) the eigenvectors of matrices (N, K, K), from the greatest eigenvalue down.

    The derivative of `eigh` is infinite where eigenvalues are equal, as they are for a model that
    treats x and y alike. Only the turn between the first `kept` and the others matters here, so
    that alone is differentiated: by two Newton steps of the value 0, each exact to one more order.
    """
    if is_sorted:
        values, axes = diagonal(gram.detach()), eye(gram.shape[-1], gram).expand_as(gram)
    else:
        values, axes = (x.flip(-1) for x in torch.linalg.eigh(gram.detach()))
    if not gram.requires_grad or not 0 < kept < gram.shape[-1]:
        return axes
    gaps = values[:, None, :] - values[:, :, None]
    first = torch.arange(gram.shape[-1], device=gram.device) < kept
    apart = (first[:, None] != first) & (gaps.abs() > _TIED * values[:, :1, None])
    factors = torch.where(apart, 1 / gaps, 0.0)
    for is_first in (True, False):
        mixed = axes.mT.bmm(gram).bmm(axes)
        turn = factors * (mixed - mixed.detach())
        axes = axes + axes.bmm(turn + turn.bmm(turn) / 2 if is_first else turn)
    return axes


def _has_adjoint(parent: Tensor) -> bool:
    """Whether `_Fold` serves, which needs each number of the parent to have its own direction."""
    if not parent.numel():
        return False
    loadings = detached(parent)
    _, own = complete_qr(loadings.mT)
    return bool((own**2 > _DEPENDENT**2 * (loadings**2).sum(-1)).all())


def _folded_near(basis: Tensor, size: int, *tensors: Tensor) -> tuple[Tensor, ...]:
    """`_Fold` in torch, near arguments for which it chose this basis, exact to the second order."""
    weights, objects, covariances, parent = tensors
    objects, parent = times(objects, basis), parent.bmm(basis)
    turn = directions(parent, scaled_effects(weights, objects, covariances), size, True)
    # The adjoint turns no kept direction towards another, so neither may this. One Newton-Schulz
    # step finds the turn within them to take back.
    within = turn[:, :size, :size]
    back = within.mT @ (3 * eye(size, turn) - within @ within.mT) / 2
    turn = torch.cat([turn[..., :size] @ back, turn[..., size:]], -1)
    return _along(turn, size, objects, covariances, parent)[:3]


class _Fold(torch.autograd.Function):
    """`fold` in NumPy, with its adjoint. Autograd would take a fifth of the whole step over it."""

    @staticmethod
    def forward(context: Any, *given: Any) -> tuple[Tensor, ...]:
        weights, objects, covariances, parent = (x.numpy(force=True) for x in given[:4])
        folded, context.size = fold(weights, objects, covariances, parent, given[4]), given[4]
        context.arrays = weights, objects, covariances, parent, folded.basis
        tensors = tuple(map(torch.from_numpy, folded))
        context.save_for_backward(*given[:4])
        context.mark_non_differentiable(tensors[3])
        return tensors

    @staticmethod
    def backward(context: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        (weights, objects, covariances, parent, basis), size = context.arrays, context.size
        if needs_autograd(seeds[:3]):
            again = partial(_folded_near, torch.from_numpy(basis), size)
            return *by_autograd(again, context.saved_tensors, seeds[:3]), None
        d_covariances, d_kept, d_parent_kept = (converted(x, basis) for x in seeds[:3])
        (particles, numbers, whole), turned = parent.shape, times(objects, basis)
        d_turned = joined([d_kept, (d_covariances + d_covariances.mT) @ turned[..., size:]], -1)

        # What a small turn of each kept direction towards each dropped one is worth.
        rows = particles, math.prod(turned.shape[1:3]), whole
        worth = turned.reshape(rows).mT @ d_turned.reshape(rows)
        worth[..., :size] += (parent @ basis).mT @ d_parent_kept
        d_turn = worth[:, size:, :size] - worth[:, :size, size:].mT
        # The principal axes turn by the change of the effects' Gram matrix, over its eigengaps.
        effects = scaled_effects(weights, turned, covariances)
        gram = outer(effects.mT)
        values, d_gram = gram.diagonal(0, 1, 2)[:, numbers:], np.zeros(gram.shape)
        gaps = values[:, None, : size - numbers] - values[:, size - numbers :, None]
        apart = abs(gaps) > _TIED * values[:, :1, None]
        np.divide(d_turn[..., numbers:], gaps, out=d_gram[:, size:, numbers:size], where=apart)
        d_gram = d_gram + d_gram.mT
        # The parent's directions follow its loadings, and take all the others with them.
        d_follow = -d_gram @ gram[..., :numbers]
        d_follow[:, size:] += d_turn[..., :numbers]
        d_parent = np.linalg.solve((parent @ basis[..., :numbers]).mT, d_follow.mT)
        d_parent[..., :size] += d_parent_kept

        d_effects = (effects @ d_gram).reshape(turned.shape)
        d_turned += scaled_effects(weights, d_effects, covariances).reshape(turned.shape)
        d_log_variances = -(d_effects * effects.reshape(turned.shape)).sum(-1) / 2
        own = covariances.diagonal(0, 2, 3)
        d_own = (d_log_variances / (own + (own <= 0)))[..., None] * np.eye(own.shape[-1])
        d_weights = -d_log_variances.sum(-1) * (weights <= 1) / (weights + (weights <= 0))
        slopes = d_weights, times(d_turned, basis.mT), d_covariances + d_own, d_parent @ basis.mT
        return *map(torch.from_numpy, slopes), None
