"""What a sensor reads from one object.

A model's parameters carry the batch dimensions (...) of the parent's particles, and it reads
states (..., J, D) as detections (..., J, Z).
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from scpf_torch.core.deferred import require
from scpf_torch.core.gaussian import Linearised, wrap
from scpf_torch.core.linearise import (
    Approximation,
    StateFunction,
    check_approximation,
    extended,
    unscented,
)
from scpf_torch.core.motion import per_axis
from scpf_torch.core.tensors import TensorLike, as_covariance, as_tensor, common_batch, identity
from scpf_torch.errors import InputError

NEAREST = 1e-9  # the range of an object at the sensor itself, where a bearing has no Jacobian


class Measurement(ABC):
    """z = f(x) + N(0, noise).

    Attributes:
        noise: (..., Z, Z) the covariance.
        periods: For each coordinate, its period if it is an angle and else 0. None if none is.
    """

    noise: Tensor
    periods: Sequence[float] | None = None

    @abstractmethod
    def __call__(self, states: Tensor) -> Tensor:
        """The detections (..., J, Z) of states (..., J, D), without noise."""

    @abstractmethod
    def linearise(self, means: Tensor, covariances: Tensor) -> Linearised:
        """This model near Gaussians (..., J, D), (..., J, D, D)."""

    def locate(self, detections: Tensor) -> Linearised:
        """The positions (..., M, P) of objects detected at (M, Z), as a function of z.

        Births from detections need this. Its noise is whatever a detection leaves open.
        """
        raise InputError(self._no_inverse())

    def _no_inverse(self) -> str:
        return (
            f"this {type(self).__name__} cannot say where a detection came from, which this "
            "kind of birth needs: give it an inverse, or use a GaussianBirth"
        )

    def batch_shape(self, states: Tensor) -> tuple[int, ...]:
        """The batch shape (...) of this model's own parameters, for states like (..., J, D)."""
        probe = states.new_ones(1, states.shape[-1])
        return common_batch(readings=self(probe).shape[:-2], noise=self.noise.shape[:-2])

    def shared_noise(self, like: Tensor) -> Tensor:
        """The noise as (..., 1, Z, Z), to serve every component."""
        return self.noise.to(like)[..., None, :, :]


def independent_noise(noise: TensorLike, size: int) -> Tensor:
    """(..., Z, Z) the covariance of `size` coordinates with these standard deviations."""
    if isinstance(noise, list | tuple) and (tensors := [x for x in noise if isinstance(x, Tensor)]):
        noise = torch.stack([as_tensor(x, "the noise").to(tensors[0].device) for x in noise])
    deviation = as_tensor(noise, "the measurement's noise", low=0)
    require(deviation, "the measurement's noise must be positive, but has the value 0")
    return torch.diag_embed(per_axis(deviation, size, "the measurement's noise"))


def _exact_inverse(positions: Tensor, jacobian: Tensor) -> Linearised:
    return Linearised(positions, jacobian, positions.new_zeros(()))


class LinearMeasurement(Measurement):
    """z ~ N(matrix x + offset, noise).

    Args:
        matrix: (..., Z, D), or with fewer columns to ignore the end of the state.
        noise: (..., Z, Z) the covariance.
        offset: (..., Z).
    """

    def __init__(
        self, matrix: TensorLike, noise: TensorLike, offset: TensorLike | None = None
    ) -> None:
        self.matrix = as_tensor(matrix, "the measurement's matrix")
        self.noise = as_covariance(noise, "the measurement's noise covariance")
        size = self.noise.shape[-1]
        self.offset = as_tensor([0.0] * size if offset is None else offset, "the offset")
        if self.matrix.shape[-2:-1] != (size,) or self.offset.shape[-1:] != (size,):
            raise InputError(
                "a linear measurement needs a matrix (..., Z, D), a noise covariance (..., Z, Z) "
                f"and an offset (..., Z), not {tuple(self.matrix.shape)}, "
                f"{tuple(self.noise.shape)} and {tuple(self.offset.shape)}"
            )

    def batch_shape(self, states: Tensor) -> tuple[int, ...]:
        return common_batch(
            matrix=self.matrix.shape[:-2],
            noise=self.noise.shape[:-2],
            offset=self.offset.shape[:-1],
        )

    def _full_matrix(self, states: Tensor) -> Tensor:
        ignored = states.shape[-1] - self.matrix.shape[-1]
        if ignored < 0:
            raise InputError(
                f"the measurement reads {self.matrix.shape[-1]} numbers of the state, "
                f"which has only {states.shape[-1]}"
            )
        return torch.nn.functional.pad(self.matrix.to(states), (0, ignored))

    def __call__(self, states: Tensor) -> Tensor:
        return states @ self._full_matrix(states).mT + self.offset.to(states)[..., None, :]

    def linearise(self, means: Tensor, covariances: Tensor) -> Linearised:
        matrix = self._full_matrix(means)
        jacobian = matrix if matrix.dim() == 2 else matrix[..., None, :, :]
        return Linearised(self(means), jacobian, self.shared_noise(means))

    def locate(self, detections: Tensor) -> Linearised:
        matrix, size = self.matrix.to(detections), self.noise.shape[-1]
        if matrix.shape[-1] < size:
            return super().locate(detections)
        inverse, singular = torch.linalg.inv_ex(matrix[..., :size])
        require((singular == 0).all() & (matrix[..., size:] == 0).all(), self._no_inverse)
        positions = (detections - self.offset.to(detections)[..., None, :]) @ inverse.mT
        return _exact_inverse(
            positions, inverse if inverse.dim() == 2 else inverse[..., None, :, :]
        )


class Position(LinearMeasurement):
    """The object's position plus an offset.

    Args:
        noise: The standard deviation: a number, or (..., Z) for one on each axis.
        offset: (..., Z).
        axes: Z, where there is no offset to show it.
    """

    def __init__(self, noise: TensorLike, offset: TensorLike | None = None, axes: int = 2) -> None:
        self.offset = as_tensor([0.0] * axes if offset is None else offset, "the offset")
        if self.offset.dim() == 0:
            raise InputError("the offset must have the shape (..., Z), with one number an axis")
        self.matrix = identity(self.offset.shape[-1], self.offset)
        self.noise = independent_noise(noise, self.offset.shape[-1])

    def __call__(self, states: Tensor) -> Tensor:
        if states.shape[-1] < len(self.matrix):
            return super().__call__(states)
        return states[..., : len(self.matrix)] + self.offset.to(states)[..., None, :]

    def locate(self, detections: Tensor) -> Linearised:
        positions = detections - self.offset.to(detections)[..., None, :]
        return _exact_inverse(positions, self.matrix.to(detections))


class RangeBearing(Measurement):
    """Range and bearing in the plane, plus a bias.

    The bearing is in radians, anticlockwise from the heading, and wraps to [-pi, pi].

    Args:
        noise: (..., 2) the standard deviations of range and bearing.
        position: (..., 2) where the sensor is.
        heading: (...) the direction of bearing 0, anticlockwise from the x axis.
        bias: (..., 2) added to the true range and bearing.
        approximation: "extended" or "unscented".
    """

    periods = (0.0, 2 * math.pi)

    def __init__(
        self,
        noise: TensorLike,
        position: TensorLike = (0.0, 0.0),
        heading: TensorLike = 0.0,
        bias: TensorLike = (0.0, 0.0),
        approximation: Approximation = "extended",
    ) -> None:
        check_approximation(approximation)
        self.approximation = approximation
        self.noise = independent_noise(noise, 2)
        self.position = as_tensor(position, "the sensor's position")
        self.heading = as_tensor(heading, "the sensor's heading")
        self.bias = as_tensor(bias, "the sensor's bias")
        if self.position.shape[-1:] != (2,) or self.bias.shape[-1:] != (2,):
            raise InputError("a range-bearing sensor's position and bias must be (..., 2)")

    def batch_shape(self, states: Tensor) -> tuple[int, ...]:
        if type(self).__call__ is not RangeBearing.__call__:
            return super().batch_shape(states)
        return common_batch(
            position=self.position.shape[:-1],
            heading=self.heading.shape,
            bias=self.bias.shape[:-1],
            noise=self.noise.shape[:-2],
        )

    def _relative(self, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """x, y and the distance from the sensor, which stays off 0."""
        position = self.position.to(states)[..., None, :]
        x, y = (states[..., axis] - position[..., axis] for axis in (0, 1))
        x = torch.where((x == 0) & (y == 0), NEAREST, x)
        return x, y, torch.hypot(x, y)

    def __call__(self, states: Tensor) -> Tensor:
        return self._read(*self._relative(states))

    def _read(self, x: Tensor, y: Tensor, distance: Tensor) -> Tensor:
        range_bias, bearing_bias = self.bias.to(x)[..., None, :].unbind(-1)
        bearing = torch.atan2(y, x) + (bearing_bias - self.heading.to(x)[..., None])
        readings = torch.stack(torch.broadcast_tensors(distance + range_bias, bearing), -1)
        return wrap(readings, self.periods)

    def linearise(self, means: Tensor, covariances: Tensor) -> Linearised:
        noise = self.shared_noise(means)
        if self.approximation == "unscented":
            return unscented(self, means, covariances, noise, self.periods)
        x, y, distance = self._relative(means)
        cos, sin = x / distance, y / distance
        planar = torch.stack([cos, sin, -sin / distance, cos / distance], -1).unflatten(-1, (2, 2))
        jacobian = torch.nn.functional.pad(planar, (0, means.shape[-1] - 2))
        return Linearised(self._read(x, y, distance), jacobian, noise)

    def locate(self, detections: Tensor) -> Linearised:
        distance, bearing = (detections - self.bias.to(detections)[..., None, :]).unbind(-1)
        angle = bearing + self.heading.to(detections)[..., None]
        cos, sin = angle.cos(), angle.sin()
        x, y = distance * cos, distance * sin
        positions = torch.stack([x, y], -1) + self.position.to(detections)[..., None, :]
        return _exact_inverse(positions, torch.stack([cos, -y, sin, x], -1).unflatten(-1, (2, 2)))


class NonlinearMeasurement(Measurement):
    """A measurement by any torch function.

    Args:
        function: From states (..., J, D) to detections (..., J, Z).
        noise: (..., Z) the standard deviation of each coordinate.
        inverse: From detections (..., M, Z) to positions (..., M, P), for births at detections.
        spread: (..., P, P) the covariance of a position about its `inverse`, where a detection
            does not fix it, as a bearing alone does not. Or a function from detections (M, Z)
            to covariances (..., M, P, P).
        periods: For each coordinate, its period if it is an angle and else 0.
        approximation: "extended" takes Jacobians from autograd; "unscented" needs none.
    """

    def __init__(
        self,
        function: StateFunction,
        noise: TensorLike,
        inverse: StateFunction | None = None,
        spread: TensorLike | StateFunction | None = None,
        periods: Sequence[float] | None = None,
        approximation: Approximation = "extended",
    ) -> None:
        check_approximation(approximation)
        deviation = as_tensor(noise, "the measurement's noise")
        if deviation.dim() == 0:
            raise InputError("a nonlinear measurement's noise needs one number for each coordinate")
        if periods is not None and len(periods) != deviation.shape[-1]:
            raise InputError("a nonlinear measurement needs one period for each coordinate")
        self.noise = independent_noise(deviation, deviation.shape[-1])
        self.function, self.inverse, self.periods = function, inverse, periods
        self.spread = (
            spread if spread is None or callable(spread) else as_covariance(spread, "spread")
        )
        self.approximation = approximation

    def __call__(self, states: Tensor) -> Tensor:
        detections = self.function(states)
        if detections.shape[-2:] != (states.shape[-2], self.noise.shape[-1]):
            raise InputError(
                f"the measurement function turned states {tuple(states.shape)} into "
                f"{tuple(detections.shape)}, not into (..., J, {self.noise.shape[-1]})"
            )
        return detections

    def linearise(self, means: Tensor, covariances: Tensor) -> Linearised:
        if self.approximation == "unscented":
            return unscented(self, means, covariances, self.shared_noise(means), self.periods)
        return extended(self, means, self.shared_noise(means))

    def locate(self, detections: Tensor) -> Linearised:
        if self.inverse is None:
            return super().locate(detections)
        if self.spread is None:
            spread = detections.new_zeros(())
        elif callable(self.spread):
            spread = self.spread(detections)
        else:
            spread = self.spread.to(detections)[..., None, :, :]
        return extended(self.inverse, detections, spread)
