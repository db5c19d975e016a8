"""Two ways to replace a nonlinear function by a linear one near each Gaussian of a mixture."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor

from scpf_torch.core.deferred import require
from scpf_torch.core.gaussian import Linearised, diagonal, wrap
from scpf_torch.core.tensors import identity
from scpf_torch.errors import InputError

StateFunction: TypeAlias = Callable[[Tensor], Tensor]
Approximation: TypeAlias = Literal["extended", "unscented"]


def check_approximation(name: str) -> None:
    """Refuse a name that is no `Approximation`."""
    if name not in ("extended", "unscented"):
        raise InputError(f"approximation must be 'extended' or 'unscented', not {name!r}")


def extended(function: StateFunction, means: Tensor, noise: Tensor) -> Linearised:
    """The tangent, by autograd, of a function from states (..., J, X) to values (..., J, Y)."""
    value, pull_back = _with_pull_back(function, means)
    if value.shape[:-1] != means.shape[:-1]:  # the function's own tensors have a batch
        value, pull_back = _with_pull_back(function, means.expand(*value.shape[:-1], -1))
    # Each value depends on its own state alone, so one pass gives a row of every Jacobian.
    rows = [pull_back(unit.expand_as(value))[0] for unit in identity(value.shape[-1], value)]
    return Linearised(value, torch.stack(rows, -2), noise)


def _with_pull_back(function: StateFunction, states: Tensor) -> tuple[Tensor, Any]:
    """`torch.func.vjp`. Where no gradient is wanted, plain autograd does it in half the time."""
    is_transformed = torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()
    if torch.is_grad_enabled() or torch.is_inference_mode_enabled() or is_transformed:
        return torch.func.vjp(function, states)[:2]
    with torch.enable_grad():
        # A copy, as autograd cannot save a tensor that was made in inference mode.
        value = function(leaf := states.detach().clone().requires_grad_())

    def pull_back(seed: Tensor) -> tuple[Tensor, ...]:
        if not value.requires_grad:
            return (torch.zeros_like(states),)
        return torch.autograd.grad(value, leaf, seed, retain_graph=True, materialize_grads=True)

    return value.detach(), pull_back


def unscented(
    function: StateFunction,
    means: Tensor,
    covariances: Tensor,
    noise: Tensor,
    periods: Sequence[float] | None = None,
) -> Linearised:
    """The least-squares line through the function at the sigma points of each Gaussian.

    What the line misses is added to the noise, so a Kalman update with it is the unscented one.
    Shapes: means (..., J, X) and covariances (..., J, X, X).
    """
    components, size = means.shape[-2:]
    spread = max(size, 3)  # matches the fourth moment where that needs no negative weight
    # A number that is known exactly, such as a birth speed of 0, still needs arms to fit a line on.
    exact = torch.diag_embed(diagonal(covariances) == 0)
    root, failed = torch.linalg.cholesky_ex(
        covariances.masked_fill(exact, torch.finfo(means.dtype).eps)
    )
    require(failed == 0, "an unscented approximation needs positive definite covariances")
    arms = math.sqrt(spread) * root.mT
    offsets = torch.cat([torch.zeros_like(arms[..., :1, :]), arms, -arms], -2)
    weights = means.new_tensor([1 - size / spread] + [0.5 / spread] * (2 * size))[:, None]
    values = function((means[..., None, :] + offsets).flatten(-3, -2))
    values = values.unflatten(-2, (components, 2 * size + 1))
    turns = wrap(values - values[..., :1, :], periods)
    shift = (weights * turns).sum(-2, keepdim=True)
    slopes = torch.cholesky_solve(offsets.mT @ (weights * (turns - shift)), root)
    misfit = turns - shift - offsets @ slopes
    mean = (values[..., :1, :] + shift).squeeze(-2)
    return Linearised(mean, slopes.mT, noise + misfit.mT @ (weights * misfit))
