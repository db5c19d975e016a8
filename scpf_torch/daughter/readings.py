"""The built-in measurements and births on the CPU, as arrays and without gradients.

Each function gives what the part's own method does, and calls that method for any other part.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.birth import Birth, DetectionBirth, Newborn, UniformBirth
from scpf_torch.core.gaussian import Linearised
from scpf_torch.core.measurement import (
    LinearMeasurement,
    Measurement,
    NonlinearMeasurement,
    Position,
    RangeBearing,
)
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor
from scpf_torch.core.tensors import tiled
from scpf_torch.kernels.arrays import Array
from scpf_torch.kernels.compiled.jit import Floats, array, strided
from scpf_torch.kernels.compiled.maps import mapped, range_bearing, spread


def _matrix(measurement: Measurement, size: int) -> Floats | None:
    """(B|1, Z, at most D) that of a plain linear measurement, if it suits a state of this size."""
    if type(measurement) is not Position and type(measurement) is not LinearMeasurement:
        return None
    return array(measurement.matrix, 3) if measurement.matrix.shape[-1] <= size else None


def _offset(measurement: Measurement) -> Floats:
    return array(measurement.offset, 2)  # type: ignore[attr-defined]


def _sensors(measurement: Measurement, size: int) -> Floats | None:
    """(B|1, 4) the `sensors` of `range_bearing`, for a plain `RangeBearing`."""
    if type(measurement) is not RangeBearing or size < 2:
        return None
    position, bias = array(measurement.position, 2), array(measurement.bias, 2)
    heading = array(measurement.heading, 1)
    rows = np.empty((max(len(position), len(bias), len(heading)), 4))
    rows[:, :2], rows[:, 2], rows[:, 3] = position, bias[:, 0], bias[:, 1] - heading
    return rows


def read(measurement: Measurement, means: Tensor, copies: int = 1, on_host: bool = True) -> Array:
    """(copies N|N, J, Z) the readings of means (N, J, D), by the sensors of so many copies.

    Unless they are wanted `on_host`, they are the measurement's own tensor.
    """
    if not on_host:
        return measurement(tiled(means, copies))
    if (matrix := _matrix(measurement, means.shape[-1])) is not None:
        return mapped(matrix, _offset(measurement), strided(means))
    if (sensors := _sensors(measurement, means.shape[-1])) is not None:
        return range_bearing(sensors, strided(means))[0]
    return array(measurement(tiled(means, copies)), 3)


def linearise(measurement: Measurement, mixture: GaussianMixture, detection: Tensor) -> Linearised:
    """`Measurement.linearise` near the components (N, J) whose `detection` (..., J|1) is not 0."""
    means, size = strided(mixture.means), mixture.means.shape[-1]
    if (matrix := _matrix(measurement, size)) is not None:
        centres = mapped(matrix, _offset(measurement), means)
        jacobian = np.zeros((len(matrix), 1, matrix.shape[1], size))
        jacobian[:, 0, :, : matrix.shape[2]] = matrix
        jacobian = jacobian[0, 0] if len(matrix) == 1 else jacobian
    elif (sensors := _sensors(measurement, size)) is not None and _extended(measurement):
        centres, jacobian = range_bearing(sensors, means, array(detection, 2))
    else:
        return measurement.linearise(mixture.means, mixture.covariances)
    noise = array(measurement.noise, 3)[:, None]
    return Linearised(*map(torch.from_numpy, (centres, jacobian, noise)))


def _extended(measurement: Measurement) -> bool:
    return getattr(measurement, "approximation", None) == "extended"


def _located(
    measurement: Measurement, points: Floats, size: int
) -> tuple[Floats, Floats, Floats | float] | None:
    """`locate` for states of this size: (B|1, M, D), Jacobians (B|1, M|1, D, Z), determinants."""
    width = points.shape[1]
    if type(measurement) is Position and width <= size:
        inverse, shift = np.eye(size, width)[None], np.zeros((len(_offset(measurement)), size))
        shift[:, :width] = -_offset(measurement)
        return mapped(inverse, shift, points[None]), inverse[:, None], 1.0
    if (sensors := _sensors(measurement, size)) is None:
        return None
    distance, angle = points[:, 0] - sensors[:, 2:3], points[:, 1] - sensors[:, 3:]
    cos, sin = np.cos(angle), np.sin(angle)
    x, y = distance * cos, distance * sin
    means, jacobian = np.zeros((*x.shape, size)), np.zeros((*x.shape, size, 2))
    means[..., 0], means[..., 1] = x + sensors[:, :1], y + sensors[:, 1:2]
    jacobian[..., 0, 0], jacobian[..., 0, 1] = cos, -y
    jacobian[..., 1, 0], jacobian[..., 1, 1] = sin, x
    return means, jacobian, distance


def locate(measurement: Measurement, detections: Tensor, on_host: bool = True) -> Array:
    """(B|1, M, P) the positions of objects detected at (M, Z). `on_host` is as in `read`."""
    if not on_host:
        places = _positions(measurement, detections)
        return places if places.dim() > 2 else places[None]
    if type(measurement) is Position:
        return strided(detections) - _offset(measurement)[:, None]
    found = _located(measurement, array(detections, 2), detections.shape[1])
    return array(_positions(measurement, detections), 3) if found is None else found[0]


def _positions(measurement: Measurement, detections: Tensor) -> Tensor:
    """The mean of `Measurement.locate`, without the passes of autograd that its Jacobian takes."""
    inverse = getattr(measurement, "inverse", None)
    if inverse is not None and type(measurement).locate is NonlinearMeasurement.locate:
        return inverse(detections)
    return measurement.locate(detections).mean


def newborn(birth: Birth | None, sensor: Sensor, scan: Scan, size: int) -> Newborn | None:
    """`newborn_of`, or None where the birth or the measurement is not built in."""
    points, found = array(scan.detections, 2), None
    axes, measurement = points.shape[1], sensor.measurement
    plain = type(birth) is DetectionBirth or type(birth) is UniformBirth
    speed = array(birth.speed, 2) if plain else None  # type: ignore[union-attr]
    if speed is not None and getattr(birth, "axes", 0) == axes and speed.ndim == 2:
        found = _located(measurement, points, size) if speed.shape[1] in (1, size - axes) else None
    if found is None or speed is None:
        return None

    means, jacobian, determinant = found
    noise, unknown = array(measurement.noise, 3)[:, None], np.zeros((len(speed), 1, size, size))
    if scan.uncertainty is not None:
        noise = noise + array(scan.uncertainty, 2)[..., None] ** 2 * np.eye(axes)
    unknown.reshape(len(speed), -1)[:, axes * (size + 1) :: size + 1] = speed**2
    if isinstance(birth, UniformBirth) and not callable(sensor.detection):
        detection = array(sensor.detection_at(scan.detections), 2)
        chances = detection[:, 0], detection * abs(determinant) / birth.region.volume
    else:
        states = torch.from_numpy(means)
        located = Linearised(states[..., :axes], torch.from_numpy(jacobian[..., :axes, :]), states)
        own = birth._chances(sensor, scan, located, states)  # type: ignore[union-attr]
        chances = array(own[0], 1), array(own[1], 2)
    fields = np.ascontiguousarray(chances[0]), chances[1], means, spread(jacobian, unknown, noise)
    detected, density, places, covariances = map(torch.from_numpy, fields)
    return birth.confined(Newborn(detected, density, places, covariances), scan)  # type: ignore[union-attr]
