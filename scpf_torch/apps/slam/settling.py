"""Objects that may be passing by when first seen, and are landmarks once they keep still."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from scpf_torch.core.gaussian import Linearised
from scpf_torch.core.motion import Motion
from scpf_torch.core.tensors import identity
from scpf_torch.errors import InputError

# The variance that a velocity gains in a settling time, over its square. It is enough to turn
# round or stop: an object thought steadier than it is would turn the sensor with it instead.
_WANDER = 1.5
_LOSS = 3.0  # how often an object of the typical speed is lost in a settling time: e^-3 stay
_TREMOR = 4e-8  # the variance of a settled velocity, as a share of the typical speed^2


class Settling(Motion):
    """A velocity that fades, and wanders in proportion to its size: what is at rest stays so.

    An object that keeps moving is thus followed without being trusted as a landmark. Give births
    this `speed`, and the model this `survival`, so that such objects leave no trace in the map.

    Args:
        speed: The standard deviation of a new object's velocity along each axis.
        time: The time in which a velocity fades to 1/e.
    """

    def __init__(self, speed: float, time: float) -> None:
        if not (speed > 0 and time > 0):
            raise InputError(f"settling needs a positive speed and time, not {speed} and {time}")
        self.speed, self.time = speed, time

    def state_size(self, axes: int) -> int:
        return 2 * axes

    def linearise(self, means: Tensor, covariances: Tensor, dt: float) -> Linearised:
        faded = -math.expm1(-dt / self.time)
        span = self.time * faded  # dt, as long as the velocity lasts
        eye = identity(means.shape[-1] // 2, means)
        matrix = torch.kron(means.new_tensor([[1, span], [0, 1 - faded]]), eye)
        push = torch.kron(means.new_tensor([[span**2 / 3, span / 2], [span / 2, 1]]), eye)
        variance = faded * (_WANDER * _squared_speed(means) + _TREMOR * self.speed**2)
        return Linearised(means @ matrix.T, matrix, variance[..., None, None] * push)

    def survival(self, states: Tensor) -> Tensor:
        """(..., J) the probability that states (..., J, D) stay for one unit of time."""
        return self.survival_over(1.0, states)

    def survival_over(self, dt: float, states: Tensor) -> Tensor:
        """(..., J) the probability that states (..., J, D) stay for a time of `dt`."""
        return torch.exp(-_LOSS * dt / self.time * _squared_speed(states) / self.speed**2)


def _squared_speed(states: Tensor) -> Tensor:
    return states[..., states.shape[-1] // 2 :].square().sum(-1)
