"""What a radar reads, where each detection has its own time, elevation and place of origin.

A filter expects one reading of each object, before it knows which detection is the object's. So an
object is read under the circumstances of the detection nearest to it, which is exact for the pair
that matters.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.apps.registration.settings import NetworkSettings, own_places
from scpf_torch.core.counts import Poisson
from scpf_torch.core.gaussian import Linearised, wrap
from scpf_torch.core.measurement import RangeBearing
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Clutter, Sensor
from scpf_torch.core.tensors import as_tensor, identity
from scpf_torch.parts.polar import FieldOfView

_EDGE = 4.0  # standard deviations of noise: an object this near an edge may be on either side
_LEAST_CLUTTER = 1e-3  # without any, nothing could explain a range that a bias has put out of view
_STEEPEST = 1.5  # radians: overhead, a slant range says nothing about the range on the ground


class Circumstances(NamedTuple):
    """For each detection, its radar's `place` (..., 2), its `delay` (...) and `elevation` (...)."""

    place: Tensor
    delay: Tensor
    elevation: Tensor


class Radar(RangeBearing):
    """Slant ranges and bearings of objects in the plane, for one scan.

    Args:
        given: The settings.
        scan: The scan, which has M detections.
        bias: (..., 2) of the range and the anticlockwise bearing.
        time_bias: (...) by how much the radar's clock is ahead.
    """

    def __init__(self, given: NetworkSettings, scan: Scan, bias: Tensor, time_bias: Tensor) -> None:
        name, like = given.named(scan.sensor), scan.detections
        super().__init__(given.noise(name), bias=bias)
        self.given, self.detections, self.time_bias = given, like, time_bias.to(like)
        self.sense = like.new_tensor([1.0, given.sense])
        self.clock_sd = 0.0 if name == given.clock else given.time_bias_sd or 0.0
        tilt = given.noise(name)[1] if given.elevation_noise is None else given.elevation_noise
        self.elevation_noise = as_tensor(tilt, "elevation_noise").to(like)
        place, none = own_places(scan), like.new_zeros(len(like))
        self.own = Circumstances(
            like.new_tensor(given.sensors[name]).expand_as(like) if place is None else place,
            none if scan.time_offsets is None else scan.time_offsets,
            (scan.extras or {}).get("elevation", none).clamp(-_STEEPEST, _STEEPEST),
        )
        self.usual = Circumstances(like.new_tensor(given.sensors[name]), *like.new_zeros(2))
        if place is not None and len(place):
            self.usual = self.usual._replace(place=place.mean(0))
        self.varies = len(like) > 0 and (scan.time_offsets is not None or bool(scan.extras))

    def _nearest(self, states: Tensor) -> Circumstances:
        """Those (..., J) of the detection nearest to each state (..., J, D)."""
        if not self.varies:
            return self.usual
        # One choice for the whole batch of biases, so that a reading is smooth in them.
        places = self._ground(self.detections, self.own, self.bias.reshape(-1, 2).mean(0))[0]
        places = places + self.own.place
        delay = self.own.delay - self.time_bias.mean()
        apart = states[..., None, :2] + _velocity(states)[..., None, :] * delay[:, None] - places
        nearest = apart.square().sum(-1).argmin(-1)
        return Circumstances(*(x[nearest] for x in self.own))

    def _geometry(self, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The way (..., J, 2) to each object when it is seen, and the delay and elevation."""
        place, delay, elevation = self._nearest(states)
        delay = delay - self.time_bias[..., None]
        way = states[..., :2] + _velocity(states) * delay[..., None] - place
        return way, delay, elevation

    def _reading(self, way: Tensor, elevation: Tensor) -> Tensor:
        x, y, distance = self._relative(way)
        slant, angle = self._read(x, y, distance / elevation.cos()).unbind(-1)
        return wrap(torch.stack([slant, self.given.angle(angle)], -1), self.periods)

    def __call__(self, states: Tensor) -> Tensor:
        way, _, elevation = self._geometry(states)
        return self._reading(way, elevation)

    def linearise(self, means: Tensor, covariances: Tensor) -> Linearised:
        way, delay, elevation = self._geometry(means)
        flat = RangeBearing((1.0, 1.0)).linearise(way, covariances)
        scale = pad(1 / elevation.cos()[..., None], (0, 1), value=1.0) * self.sense
        jacobian = scale[..., None] * flat.jacobian
        noise = self.shared_noise(means)
        if means.shape[-1] > 2:
            if self.clock_sd:
                # A tangent misses the product of the errors of a new velocity and of the clock.
                noise = noise + self.clock_sd**2 * jacobian @ covariances[..., 2:, 2:] @ jacobian.mT
            jacobian = torch.cat([jacobian, jacobian * delay[..., None, None]], -1)
        if self.varies:
            error = flat.mean[..., 0] * elevation.tan() / elevation.cos() * self.elevation_noise
            noise = noise + torch.diag_embed(pad(error[..., None], (0, 1)).square())
        return Linearised(self._reading(way, elevation), jacobian, noise)

    def _ground(
        self, detections: Tensor, own: Circumstances, bias: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The way (..., M, 2) to detections (M, 2) on the ground, and its Jacobian in them."""
        polar = torch.stack([detections[:, 0], self.given.angle(detections[:, 1])], -1)
        scale = pad(own.elevation.cos()[:, None], (0, 1), value=1.0)
        slant = RangeBearing((1.0, 1.0), bias=bias).locate(polar)
        jacobian = slant.jacobian * scale[:, :1, None] * self.sense
        return slant.mean * scale[:, :1], jacobian

    def locate(self, detections: Tensor) -> Linearised:
        own = Circumstances(*(x.expand(len(detections), *x.shape) for x in self.usual))
        if self.varies:  # they may be only some of the scan's
            rows = (detections[:, None] - self.detections).abs().sum(-1).argmin(-1)
            own = Circumstances(*(x[rows] for x in self.own))
        way, jacobian = self._ground(detections, own, self.bias)
        # An unknown velocity acts between the scan's time and the detection's own.
        span = own.delay.square() + self.clock_sd**2
        moved = span * as_tensor(self.given.birth_speed, "birth_speed").to(way) ** 2
        tilted = way * (own.elevation.tan() * self.elevation_noise)[:, None]
        spread = moved[:, None, None] * identity(2, way) + tilted[..., None] * tilted[..., None, :]
        return Linearised(way + own.place, jacobian, spread)


def _velocity(states: Tensor) -> Tensor:
    return states[..., 2:4] if states.shape[-1] > 2 else torch.zeros_like(states)


def radar_sensor(given: NetworkSettings, scan: Scan, bias: Tensor, time_bias: Tensor) -> Sensor:
    """The sensor that made a scan, with the biases of `Radar`."""
    name, radar = given.named(scan.sensor), Radar(given, scan, bias, time_bias)
    reach, first, width = given.coverage(name)
    along, across = (_EDGE * radar.noise.detach().diagonal().sqrt()).tolist()
    # A moving sensor that reports nothing has not said where it was.
    detection = given.detection if len(scan.detections) or own_places(scan) is None else 0.0
    # The sector is one of reported bearings, so a bias turns it.
    middle = given.angle(first + width / 2) - (bias[..., 1] if width < math.tau else 0.0)
    view = FieldOfView(detection, reach, radar.usual.place, middle, width, (along, across))
    false = given.clutter_count() if given.clutter_rate else Poisson(_LEAST_CLUTTER)
    return Sensor(radar, view, Clutter(false, region=[0, reach, first, first + width]))
