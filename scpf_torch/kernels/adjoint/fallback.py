"""Hand-written adjoints, and what they leave to autograd: second derivatives and batched seeds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


def needs_autograd(seeds: Sequence[Tensor]) -> bool:
    """Whether a backward pass is itself being differentiated, or runs under `vmap`."""
    return torch.is_grad_enabled() or not all(map(_has_memory, seeds))


def _has_memory(seed: Tensor) -> bool:
    """A batch of seeds, as `vmap` passes them, has none to read."""
    try:
        seed.data_ptr()
    except RuntimeError:
        return False
    return True


def by_autograd(
    function: Callable[..., Sequence[Tensor]], tensors: Sequence[Tensor], seeds: Sequence[Tensor]
) -> tuple[Tensor | None, ...]:
    """The slopes in a node's tensors, by running its `function` again in torch."""
    twice = torch.is_grad_enabled()
    # Views, as the slope in a tensor must leave out the others that were made from it.
    with torch.enable_grad():
        views = [x.view_as(x).requires_grad_() for x in tensors]
        pairs = [x for x in zip(function(*views), seeds, strict=True) if x[0].requires_grad]
    if not pairs:
        return (None,) * len(views)
    outputs, wanted = zip(*pairs, strict=True)
    return torch.autograd.grad(outputs, views, wanted, create_graph=twice, allow_unused=True)


def with_adjoint(
    function: Callable[..., Sequence[Any]], adjoint: Callable[..., Sequence[Any]], *tensors: Tensor
) -> Sequence[Tensor]:
    """A function of CPU tensors, run in NumPy as one node of autograd's graph.

    `function` takes arrays or tensors alike, and returns new ones. `adjoint` takes the slopes in
    its results and then its arguments, as arrays, and returns the slopes in the arguments.
    """
    return _InNumPy.apply(function, adjoint, *tensors)


class _InNumPy(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, function: Any, adjoint: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        context.parts = function, adjoint, [x.numpy(force=True) for x in tensors]
        context.save_for_backward(*tensors)
        return tuple(map(torch.from_numpy, function(*context.parts[2])))

    @staticmethod
    def backward(context: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        (function, adjoint, arrays), tensors = context.parts, context.saved_tensors
        if needs_autograd(seeds):
            return None, None, *by_autograd(function, tensors, seeds)
        slopes = adjoint([x.numpy(force=True) for x in seeds], *arrays)
        return None, None, *(torch.from_numpy(np.asarray(x, float)) for x in slopes)


def matched(mixture: Sequence[Tensor], model: Sequence[Tensor]) -> list[Tensor]:
    """Weights, means and covariances (N, J, ...), in the order and with the padding of a copy."""
    own, wanted = (
        torch.cat([weights[..., None], means.flatten(2), covariances.flatten(2)], 2).detach()
        for weights, means, covariances in (mixture, model)
    )
    if not own.shape[1]:
        return list(model)
    index = torch.cdist(wanted, own, p=1).argmin(2)
    weights, means, covariances = (x[torch.arange(len(index))[:, None], index] for x in mixture)
    return [weights * (model[0] > 0), means, covariances]
