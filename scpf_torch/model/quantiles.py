"""Reparameterise a continuous distribution by standard normal noise, through its quantiles.

`banded` also approximates it by a mixture of normals, one for each band of the noise, which a
Gaussian part can hold.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor, distributions

# A distribution is summed over these values of the noise, which leave out 3e-5 of it on each side.
_NODES = np.linspace(-4, 4, 33)
# Each normal of a mixture stands for the noise near one of these. The bands overlap, so that the
# mixture has no gaps.
_CENTRES, _OVERLAP = np.array([-2.4, -1.1, 0.0, 1.1, 2.4]), 0.6
_NEAR_NORMAL = 0.3  # the most that the 2% and 98% quantiles may differ from a normal's, in its sd
_DIGITS = 4  # kept of a distribution's shape, so that rounding does not tie it to its location
_ARCS = 256  # over which a von Mises density is summed
_ARC_REACH = 8.0  # standard deviations


def _shares() -> np.ndarray:
    """(bands, nodes) the probability of each node, parted among the bands."""
    near = special.softmax(-((_NODES - _CENTRES[:, None]) ** 2) / (2 * _OVERLAP**2), 0)
    return near * special.softmax(-(_NODES**2) / 2)


_SHARES = _shares()


def quantile(fn: Any, noise: Tensor) -> Tensor | None:
    """The values of a scalar distribution at the same quantiles as standard normal noise.

    A falling transform reverses their order. It is None if the distribution is discrete or has no
    known quantile function.
    """
    if fn.event_shape:
        return None
    try:
        return fn.icdf(torch.special.ndtr(noise))
    except (NotImplementedError, AttributeError):
        pass
    if isinstance(fn, distributions.TransformedDistribution):
        if (value := quantile(fn.base_dist, noise)) is not None:
            for transform in fn.transforms:
                value = transform(value)
        return value
    if isinstance(fn, distributions.Gamma):
        return _by_scipy(special.gammaincinv, noise, fn.concentration) / fn.rate
    if isinstance(fn, distributions.Beta):
        return _by_scipy(special.betaincinv, noise, fn.concentration1, fn.concentration0)
    if isinstance(fn, distributions.StudentT):
        return fn.loc + fn.scale * _by_scipy(special.stdtrit, noise, fn.df)
    if isinstance(fn, distributions.VonMises):
        return fn.loc + _von_mises(fn.concentration, noise)
    return None


def _by_scipy(inverse: Any, noise: Tensor, *shapes: Tensor) -> Tensor:
    ranks = special.ndtr(noise.double().numpy(force=True))
    return noise.new_tensor(inverse(*(x.double().numpy(force=True) for x in shapes), ranks))


def _von_mises(concentration: Tensor, noise: Tensor) -> Tensor:
    """Angles about 0, from the density summed over short arcs."""
    concentration, noise = torch.broadcast_tensors(concentration.to(noise), noise)
    reach = (_ARC_REACH * concentration.rsqrt()).clamp(max=math.pi)[..., None]
    middles = reach * ((2 * torch.arange(_ARCS).to(noise) + 1) / _ARCS - 1)
    chances = (concentration[..., None] * middles.cos()).softmax(-1)
    totals, ranks = chances.cumsum(-1), torch.special.ndtr(noise)[..., None]
    arc = torch.searchsorted(totals, ranks.contiguous()).clamp(max=_ARCS - 1)
    beyond = (totals.gather(-1, arc) - ranks) / chances.gather(-1, arc)
    return (middles.gather(-1, arc) + (0.5 - beyond) * 2 * reach / _ARCS)[..., 0]


class Banded(NamedTuple):
    """W independent numbers, each its `centre` + `unit` (B, W) times a mixture of H normals.

    Attributes:
        log_weights: (H,).
        means, deviations: (B, W, H).
    """

    centre: Tensor
    unit: Tensor
    log_weights: Tensor
    means: Tensor
    deviations: Tensor


def banded(fn: Any, like: Tensor) -> Banded | None:
    """A mixture with the mean, variance and tails of `fn`, for values shaped `like` (B, ...)."""
    nodes = like.new_tensor(_NODES)
    values = quantile(fn, nodes.view(-1, *[1] * like.dim()))
    if values is None:
        return None
    values = values.expand(-1, *like.shape).reshape(len(nodes), len(like), -1).movedim(0, -1)
    whole = np.flatnonzero(np.isin(_NODES, range(-2, 3))).tolist()
    far_low, low, centre, high, far_high = values[..., whole].unbind(-1)
    unit = (high - low) / 2
    scale = torch.where(unit != 0, unit, 1)
    standard = ((values - centre[..., None]) / scale[..., None]).round(decimals=_DIGITS)
    tails = torch.stack([centre - far_low, far_high - centre]) / scale
    shares = like.new_tensor(_SHARES)
    if ((tails - 2).abs() < _NEAR_NORMAL).all():
        shares = shares.sum(0, keepdim=True)
    weights = shares.sum(1)
    means = standard @ shares.T / weights
    variances = ((standard[..., None, :] - means[..., None]) ** 2 * shares).sum(-1) / weights
    return Banded(centre, unit, weights.log(), means, variances.sqrt().clamp(min=10.0**-_DIGITS))
