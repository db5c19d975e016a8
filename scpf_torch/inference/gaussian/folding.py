"""Choosing the directions of u to keep, after a step has added the transition's noise to it.

The others are folded into each component's own covariance. That keeps every marginal distribution,
and the correlation of each component with the parent, and loses some between components.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from scpf_torch.kernels.arrays import Array, detached, eye, namespace, product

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


def directions(parent: Array, effects: Array, kept: int, order: int = 1) -> Array:
    """(N, K, K) orthonormal directions of u, from loadings (N, P, K) and effects (N, L, K).

    All that move the parent come first, then those that move the objects most. The space that the
    first `kept` of them span has exact derivatives up to this `order`, which is 1 or 2.
    """
    xp, numbers = namespace(parent), parent.shape[1]
    basis = _parent_first(parent)
    others = basis[..., numbers:]
    gram = product(product(others.mT, product(effects.mT, effects)), others)
    if xp is np:
        others[:] = others @ np.linalg.eigh(gram).eigenvectors[..., ::-1].copy()
        return basis
    axes = _principal_axes(gram, kept - numbers, order)
    return xp.concatenate([basis[..., :numbers], product(others, axes)], -1)


def _parent_first(parent: Array) -> Array:
    """(N, K, K) the Q of the QR decomposition of the transposed loadings (N, P, K).

    Torch's own has no derivative for a complete Q, so Householder's reflections are written out.
    """
    xp, (particles, numbers, size) = namespace(parent), parent.shape
    least = _DEPENDENT**2 * (detached(parent) ** 2).sum(-1)
    if xp is np:
        basis, triangle = np.linalg.qr(parent.mT, "complete")
        if (triangle.diagonal(0, 1, 2) ** 2 >= least).all():
            return basis
    unit = eye(size, size, parent)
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


def _principal_axes(gram: Tensor, kept: int, order: int) -> Tensor:
    """(N, K, K) the eigenvectors of matrices (N, K, K), from the greatest eigenvalue down.

    The derivative of `eigh` is infinite where eigenvalues are equal, as they are for a model that
    treats x and y alike. Only the turn between the first `kept` and the others matters here, so
    that alone is differentiated: by Newton steps of the value 0, each exact to one more order.
    """
    values, axes = (x.flip(-1) for x in torch.linalg.eigh(gram.detach()))
    if not gram.requires_grad or not 0 < kept < gram.shape[-1]:
        return axes
    gaps = values[:, None, :] - values[:, :, None]
    first = torch.arange(gram.shape[-1], device=gram.device) < kept
    apart = (first[:, None] != first) & (gaps.abs() > _TIED * values[:, :1, None])
    factors = torch.where(apart, 1 / gaps, 0.0)
    for step in range(order):
        mixed = axes.mT.bmm(gram).bmm(axes)
        turn = factors * (mixed - mixed.detach())
        axes = axes + axes.bmm(turn + turn.bmm(turn) / 2 if step + 1 < order else turn)
    return axes
