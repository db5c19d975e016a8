"""Sensors whose detections give a direction but no distance, and the births that suit them."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.core.birth import DetectionBirth, Newborn
from scpf_torch.core.gaussian import Linearised, wrap
from scpf_torch.core.measurement import NEAREST, Measurement, independent_noise
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor
from scpf_torch.core.tensors import TensorLike, as_tensor, common_batch
from scpf_torch.errors import InputError

# Each Gaussian of a birth covers depths within this ratio, over which a second view is nearly
# linear. More of them than the second number cost more than they gain.
_DEPTH_RATIO, _MOST_GAUSSIANS = 1.8, 8
_OVERLAP = 1.4  # on their standard deviations, so that their sum has no gaps, and they do not merge


class RayMeasurement(Measurement):
    """A detection fixes a ray, along which the log of a new object's depth is uniform.

    Attributes:
        depth: The least and the greatest depth of a new object, or None if it is not known.
    """

    def __init__(self, depth: tuple[float, float] | None) -> None:
        if depth is not None and not (len(depth) == 2 and 0 < depth[0] < depth[1] < math.inf):
            raise InputError(f"depth must be (near, far), with 0 < near < far, not {depth!r}")
        self.depth = depth
        self._moments: tuple[Tensor, Tensor] | None = None

    @abstractmethod
    def rays(self, detections: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rays of detections (M, Z): origin (..., 1, P), the step (..., M, P) along each for
        one unit of depth, and that step's Jacobian (..., M, P, Z)."""

    def depths(self, parts: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """The means and variances (parts,) of the depth, in so many equally likely intervals."""
        if self.depth is None:
            raise InputError(
                f"births at the detections of a {type(self).__name__} need its depth=(near, far)"
            )
        near, far = map(math.log, self.depth)
        edges = torch.linspace(near, far, parts + 1).to(like).exp()
        mean = edges.diff() * parts / (far - near)
        return mean, mean * (edges[1:] + edges[:-1]) / 2 - mean**2

    def locate(self, detections: Tensor) -> Linearised:
        mean, variance = (x[:, None] for x in self._moments or self.depths(1, detections))
        origin, step, jacobian = self.rays(detections)
        along = variance[..., None] * step[..., :, None] * step[..., None, :]
        return Linearised(origin + mean * step, mean[..., None] * jacobian, along)

    def at_depths(self, means: Tensor, variances: Tensor) -> RayMeasurement:
        """A copy that locates M detections at depths with these moments (M,)."""
        other = copy.copy(self)
        other._moments = means, variances
        return other


def perspective_noise(jacobian: Tensor, closing: Tensor, covariances: Tensor) -> Tensor:
    """(..., J, Z, Z) the covariance of what the tangent of a perspective view misses.

    That is the product of the tangent's own shift and the relative change of depth, whose
    gradients in the state are `jacobian` (..., J, Z, D) and `closing` (..., J, D). Without it, the
    second view of a new object would be trusted far too much.
    """
    cross = covariances @ closing[..., None]
    both, relative = jacobian @ cross, closing[..., None, :] @ cross
    return relative * (jacobian @ covariances @ jacobian.mT) + both @ both.mT


class Bearing(RayMeasurement):
    """The bearing alone of an object in the plane, in radians anticlockwise from the heading.

    Args:
        noise: The standard deviation: a number, or (..., 1).
        position: (..., 2) where the sensor is.
        heading: (...) the direction of bearing 0, anticlockwise from the x axis.
        depth: (near, far), the ranges at which new objects appear, for births at detections.
    """

    periods = (2 * math.pi,)

    def __init__(
        self,
        noise: TensorLike,
        position: TensorLike = (0.0, 0.0),
        heading: TensorLike = 0.0,
        depth: tuple[float, float] | None = None,
    ) -> None:
        super().__init__(depth)
        self.noise = independent_noise(noise, 1)
        self.position = as_tensor(position, "the sensor's position")
        self.heading = as_tensor(heading, "the sensor's heading")
        if self.position.shape[-1:] != (2,):
            raise InputError("a bearing sensor's position must be (..., 2)")

    def batch_shape(self, states: Tensor) -> tuple[int, ...]:
        shapes = self.position.shape[:-1], self.heading.shape, self.noise.shape[:-2]
        return common_batch(position=shapes[0], heading=shapes[1], noise=shapes[2])

    def _way(self, states: Tensor) -> Tensor:
        return states[..., :2] - self.position.to(states)[..., None, :]

    def __call__(self, states: Tensor) -> Tensor:
        x, y = self._way(states).unbind(-1)
        angle = torch.atan2(y, x) - self.heading.to(states)[..., None]
        return wrap(angle[..., None], self.periods)

    def linearise(self, means: Tensor, covariances: Tensor) -> Linearised:
        way, others = self._way(means), (0, means.shape[-1] - 2)
        closing = way / way.square().sum(-1, keepdim=True).clamp(min=NEAREST**2)
        jacobian = pad(torch.stack([-closing[..., 1], closing[..., 0]], -1), others)[..., None, :]
        missed = perspective_noise(jacobian, pad(closing, others), covariances)
        return Linearised(self(means), jacobian, self.shared_noise(means) + missed)

    def rays(self, detections: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        angle = detections[..., 0] + self.heading.to(detections)[..., None]
        cos, sin = angle.cos(), angle.sin()
        origin = self.position.to(detections)[..., None, :]
        return origin, torch.stack([cos, sin], -1), torch.stack([-sin, cos], -1)[..., None]


class RayBirth(DetectionBirth):
    """A `DetectionBirth` that starts several Gaussians along the ray of each detection.

    One Gaussian over a wide range of depths is linearised badly in a second view. These cover the
    measurement's `depth` in equal ratios, as in the range-parameterised Kalman filter (Peach 1995),
    and the second view keeps the right one. It takes the arguments of `DetectionBirth`: give
    `axes=3` for a `Pinhole`. Under a sensor that does measure distance it starts one Gaussian.
    """

    def newborn(self, sensor: Sensor, scan: Scan, size: int) -> Newborn:
        measurement, points = sensor.measurement, scan.detections
        if not isinstance(measurement, RayMeasurement) or measurement.depth is None:
            return super().newborn(sensor, scan, size)
        near, far = measurement.depth
        parts = min(math.ceil(math.log(far / near, _DEPTH_RATIO)), _MOST_GAUSSIANS)
        mean, variance = (x.repeat(len(points)) for x in measurement.depths(parts, points))
        sliced = copy.copy(sensor)
        sliced.measurement = measurement.at_depths(mean, _OVERLAP**2 * variance)
        each = torch.arange(len(points), device=points.device).repeat_interleave(parts)
        found = super().newborn(sliced, scan.select(each), size)
        return found._replace(density=found.density / parts)

    def sample(self, number: int, size: int, sensor: Sensor) -> Tensor:
        measurement = sensor.measurement
        if isinstance(measurement, RayMeasurement) and measurement.depth is not None:
            near, far = measurement.depth
            depths = near * (far / near) ** torch.rand(number, dtype=torch.float64)
            sensor = copy.copy(sensor)
            sensor.measurement = measurement.at_depths(depths, 0 * depths)
        return super().sample(number, size, sensor)
