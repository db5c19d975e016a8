"""How objects move between scans.

A state lists the P coordinates of the position first, then those of the velocity if it has one.
Each `noise` is a standard deviation: a number, or (..., P) for one on each axis.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.gaussian import Linearised
from scpf_torch.core.linearise import Approximation, check_approximation, extended, unscented
from scpf_torch.core.tensors import TensorLike, as_tensor, identity
from scpf_torch.errors import InputError


def per_axis(deviation: Tensor, axes: int, name: str) -> Tensor:
    """Standard deviations (), (..., 1) or (..., axes) as variances (..., axes)."""
    if deviation.shape[-1:] not in ((), (1,), (axes,)):
        raise InputError(
            f"{name} must be a number or have the shape (..., {axes}) or (..., 1), "
            f"not {tuple(deviation.shape)}"
        )
    variances = deviation * deviation
    return (
        variances
        if variances.shape[-1:] == (axes,)
        else variances.expand(*deviation.shape[:-1], axes)
    )


def independent(variances: Tensor) -> Tensor:
    """Variances (..., P) as a covariance (..., 1, P, P) that serves every component."""
    return torch.diag_embed(variances)[..., None, :, :]


class Motion(ABC):
    """A Markov model of one object."""

    @property
    def is_linear(self) -> bool:
        """Whether a step multiplies every state by the same matrix, and adds the same noise."""
        return type(self).linearise in (Brownian.linearise, ConstantVelocity.linearise)

    def state_size(self, axes: int) -> int:
        """D, the length of the state of an object whose position has this many axes."""
        return axes

    @abstractmethod
    def linearise(self, means: Tensor, covariances: Tensor, dt: float) -> Linearised:
        """The step over `dt`, near Gaussians (..., J, D), (..., J, D, D)."""

    def move(self, states: Tensor, dt: float) -> Tensor:
        """States (..., J, D) after `dt`, without noise."""
        size = states.shape[-1]
        return self.linearise(states, states.new_zeros(()).expand(*states.shape, size), dt).mean


class Brownian(Motion):
    """A random walk: the position gains the variance noise^2 per unit of time."""

    def __init__(self, noise: TensorLike) -> None:
        self.noise = as_tensor(noise, "the motion's noise", low=0)

    def linearise(self, means: Tensor, covariances: Tensor, dt: float) -> Linearised:
        size = means.shape[-1]
        variances = per_axis(self.noise.to(means), size, "the motion's noise")
        return Linearised(means, identity(size, means), independent(dt * variances))


class Static(Brownian):
    """Objects that do not move."""

    def __init__(self) -> None:
        super().__init__(0.0)


class ConstantVelocity(Motion):
    """Nearly constant velocity: each step draws one acceleration, of standard deviation `noise`."""

    def __init__(self, noise: TensorLike) -> None:
        self.noise = as_tensor(noise, "the motion's noise", low=0)

    def state_size(self, axes: int) -> int:
        return 2 * axes

    def linearise(self, means: Tensor, covariances: Tensor, dt: float) -> Linearised:
        axes, odd = divmod(means.shape[-1], 2)
        if odd:
            raise InputError(
                "a constant-velocity state is a position and then a velocity, "
                f"so it cannot have {means.shape[-1]} numbers"
            )
        matrix, push = (torch.from_numpy(x).to(means) for x in coasting(axes, dt))
        variances = per_axis(self.noise.to(means), axes, "the motion's noise")
        # Axis by axis, as a product with so small a matrix takes several times as long.
        moved = means.clone(memory_format=torch.contiguous_format)
        for axis in range(axes):
            moved[..., axis].add_(means[..., axes + axis], alpha=dt)
        return Linearised(moved, matrix, (push * variances[..., None, None, :]) @ push.T)


def coasting(axes: int, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """What a step makes of the state (D, D) and of an acceleration (D, P)."""
    position, velocity = np.eye(2 * axes, axes), np.eye(2 * axes, axes, -axes)
    return np.eye(2 * axes) + dt * position @ velocity.T, dt * dt / 2 * position + dt * velocity


_known_coasting = lru_cache(maxsize=16)(coasting)


def step_arrays(motion: Motion, size: int, dt: float) -> tuple[np.ndarray, np.ndarray] | None:
    """The matrix (D, D) and the noise (N|1, 1, D, D) of a step, if the motion is built in."""
    method = type(motion).linearise
    if method is ConstantVelocity.linearise and size % 2 == 0:
        (matrix, push), scale = _known_coasting(size // 2, dt), 1.0
    elif method is Brownian.linearise:
        matrix = push = np.eye(size)
        scale = dt
    else:
        return None
    noise = np.array(motion.noise.numpy(force=True), np.float64, ndmin=2)  # type: ignore[attr-defined]
    if noise.ndim > 2 or noise.shape[1] not in (1, push.shape[1]):
        return None
    return matrix, (push * (scale * noise**2)[:, None, None]) @ push.T


class NonlinearMotion(Motion):
    """Motion by any torch function, with additive noise.

    Args:
        function: From states (..., J, D) and dt to states (..., J, D).
        noise: (..., D) the standard deviation that each number of the state gains in unit time.
        size: D. The position comes first.
        approximation: "extended" takes Jacobians from autograd; "unscented" needs none.
    """

    def __init__(
        self,
        function: Callable[[Tensor, float], Tensor],
        noise: TensorLike,
        size: int,
        approximation: Approximation = "extended",
    ) -> None:
        check_approximation(approximation)
        self.function, self.size, self.approximation = function, size, approximation
        self.noise = as_tensor(noise, "the motion's noise", low=0)

    def state_size(self, axes: int) -> int:
        return self.size

    def move(self, states: Tensor, dt: float) -> Tensor:
        moved = self.function(states, dt)
        if moved.shape[-2:] != states.shape[-2:]:
            raise InputError(
                f"the motion function turned states {tuple(states.shape)} into "
                f"{tuple(moved.shape)}, not into (..., J, {self.size})"
            )
        return moved

    def linearise(self, means: Tensor, covariances: Tensor, dt: float) -> Linearised:
        step = partial(self.move, dt=dt)
        noise = independent(dt * per_axis(self.noise.to(means), self.size, "the motion's noise"))
        if self.approximation == "unscented":
            return unscented(step, means, covariances, noise)
        return extended(step, means, noise)
