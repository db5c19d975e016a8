"""The motion of objects that may have a size, and what a camera with a lag reads from them.

A state is a position (3), the logs of a width and a height if detections are boxes (2), and a
velocity (3). A box is read as its centre in pixels, and the logs of its sides at a depth of one.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.core.gaussian import Linearised
from scpf_torch.core.measurement import independent_noise
from scpf_torch.core.motion import Motion, coasting
from scpf_torch.core.sampling import Floats
from scpf_torch.core.tensors import identity
from scpf_torch.parts.pinhole import Pinhole


class Gliding(Motion):
    """Nearly constant velocity, whose acceleration has any covariance (3, 3).

    The log of each side gains the variance `growth` in one unit of time. It is None for points.
    """

    def __init__(self, acceleration: Floats, growth: float | None) -> None:
        self.acceleration, self.growth = acceleration, growth
        self._steps: dict[float, tuple[Tensor, Tensor]] = {}

    def state_size(self, axes: int) -> int:
        return axes + 3

    def linearise(self, means: Tensor, covariances: Tensor, dt: float) -> Linearised:
        if dt not in self._steps:
            size, (step, push) = means.shape[-1], coasting(3, dt)
            moving = np.ix_(*[[0, 1, 2, -3, -2, -1]] * 2)
            matrix, noise = np.eye(size), dt * (self.growth or 0.0) * np.eye(size)
            matrix[moving], noise[moving] = step, push @ self.acceleration @ push.T
            self._steps = {dt: (torch.from_numpy(matrix), torch.from_numpy(noise[None]))}
        transition, added = (x.to(means) for x in self._steps[dt])
        return Linearised(means @ transition.T, transition, added)


class Lagging(Pinhole):
    """A camera that takes its picture `lag` (...) after the frame's time.

    `blur` is about how far an object moves in that time, which a first detection leaves open.
    """

    def __init__(self, noise: float, lag: Tensor, blur: float, **camera: Any) -> None:
        super().__init__(noise, **camera)
        self.lag, self.blur = lag[..., None, None], blur

    def in_frame(self, states: Tensor) -> tuple[Tensor, Tensor]:
        return super().in_frame(states[..., :3] + self.lag.to(states) * states[..., -3:])

    def batch_shape(self, states: Tensor) -> tuple[int, ...]:
        return torch.broadcast_shapes(super().batch_shape(states), self.lag.shape[:-2])

    def _with_velocity(self, by_position: Tensor, *between: Tensor) -> Tensor:
        lag = self.lag.to(by_position)[..., None]
        return torch.cat([by_position, *between, lag * by_position], -1)

    def linearise(self, means: Tensor, covariances: Tensor) -> Linearised:
        pixels, jacobian, noise = super().linearise(means, covariances)
        return Linearised(pixels, self._with_velocity(jacobian[..., :3]), noise)

    def locate(self, detections: Tensor) -> Linearised:
        located = super().locate(detections)
        return located._replace(noise=located.noise + self.blur**2 * identity(3, detections))


class Boxes(Lagging):
    """A camera that reads boxes.

    Args:
        noise: The standard deviations of the centre in pixels, and of the logs of the two sides.
        log_size: (2,) the logs of an object's typical width and height.
        spread: The standard deviation of each, which makes a box's height tell its depth.
    """

    def __init__(self, noise: list[float], log_size: Floats, spread: float, **camera: Any) -> None:
        super().__init__(1.0, **camera)
        self.noise, self.log_size, self.spread = independent_noise(noise, 4), log_size, spread

    def __call__(self, states: Tensor) -> Tensor:
        points, depth = self.in_frame(states)
        return torch.cat([self.pixels(points)[0], states[..., 3:5] - depth.log()], -1)

    def linearise(self, means: Tensor, covariances: Tensor) -> Linearised:
        pixels, jacobian, depth, closing = self.tangent(means)
        jacobian = torch.cat([jacobian, -closing[..., None, :].expand_as(jacobian)], -2)
        by_size = identity(4, means)[:, 2:].expand(*jacobian.shape[:-1], 2)
        reading = torch.cat([pixels, means[..., 3:5] - depth.log()], -1)
        return Linearised(reading, self._with_velocity(jacobian, by_size), self.shared_noise(means))

    def locate(self, detections: Tensor) -> Linearised:
        origin, step, across = self.rays(detections[:, :2])
        log_depth = self.log_size[1] - detections[:, 3:]
        way = log_depth.exp() * step
        sides = (detections[:, 2:] + log_depth).expand(*way.shape[:-1], 2)
        # A larger object is further off: that is the direction which a box leaves open.
        further = pad(way, (0, 2), value=1.0)
        jacobian = pad(log_depth.exp()[..., None] * across, (0, 2, 0, 2))
        jacobian[..., 3:, 2:] = identity(2, detections)
        jacobian[..., 3] -= further
        blur = self.blur**2 * pad(identity(3, detections), (0, 2, 0, 2))
        unknown = self.spread**2 * further[..., :, None] * further[..., None, :] + blur
        return Linearised(torch.cat([origin + way, sides], -1), jacobian, unknown)
