"""A model's dynamics and sensor as the arrays that `adjoint.step` takes.

The model's own parts make every number, in torch and under autograd. Where it hands over the same
tensors scan after scan, they are asked once for many scans.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.birth import Birth, DetectionBirth, UniformBirth
from scpf_torch.core.counts import Poisson
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.measurement import LinearMeasurement, Position
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.motion import Brownian, ConstantVelocity, Static
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Clutter, Sensor
from scpf_torch.core.tensors import identity, trusted
from scpf_torch.daughter.gated import _newborn, _odds_against
from scpf_torch.kernels.adjoint.records import Moves, Points, Readings

# A tensor, the sizes that its second dimension may have, and the shape of the rest. With no
# sizes, it is one number a particle.
Field: TypeAlias = tuple[Tensor, tuple[int, ...], tuple[int, ...]]

_AHEAD = 8  # a sensor that has served for some scans is asked about so many times as many


class OddShape(Exception):
    """A tensor's shape is not one that the kernels take. The filter itself has the last word."""


class Block(NamedTuple):
    """A record of `adjoint.step`, and the tensors that need a gradient, by place in it."""

    arrays: Any
    tensors: dict[int, Tensor]


def is_affine(sensor: Sensor) -> bool:
    """Whether a sensor can be read without the objects. A subclass might do anything."""
    parts = type(sensor), type(sensor.measurement), type(sensor.clutter)
    plain = parts in ((Sensor, Position, Clutter), (Sensor, LinearMeasurement, Clutter))
    return plain and not callable(sensor.detection)


def is_linear(dynamics: Dynamics, size: int) -> bool:
    """Whether dynamics can be read without the objects, whose state has `size` numbers."""
    motion, birth = dynamics.motion, dynamics.birth
    if type(motion) not in (Static, Brownian, ConstantVelocity) or callable(dynamics.survival):
        return False
    diffuse = type(birth) in (UniformBirth, DetectionBirth)
    return birth is None or (diffuse and motion.state_size(birth.axes) == size)


class Blocks:
    """Makes the blocks of these scans, for N particles whose objects have a state of D numbers."""

    def __init__(self, scans: Sequence[Scan], particles: int, size: int) -> None:
        self.scans, self.particles, self.size = scans, particles, size
        self.origin = torch.zeros(1, size, dtype=torch.float64)
        self.zero = self.origin[0, 0]
        self.eye = identity(size, self.origin)
        self.no_moves = self._moves(self.eye, 0 * self.eye, self.zero[None] + 1, self.zero)
        self._known: dict[tuple[Any, ...], tuple[Any, list[Any]]] = {}

    def _remembered(self, make: Callable[[], Any], *sources: Any) -> Any:
        """What was made from the very same sources before. They are held, to keep their ids."""
        if any(callable(x) or isinstance(x, list | np.ndarray) for x in sources):
            return make()  # it may have changed unseen
        key = tuple(map(_identity, sources))
        if key not in self._known:
            self._known[key] = make(), list(sources)
        return self._known[key][0]

    def _block(self, record: Any, *fields: Field) -> Block:
        arrays = []
        for tensor, rows, event in fields:
            array = np.array(tensor.numpy(force=True), float, order="C", ndmin=2 + len(event))
            array = array if rows or tensor.dim() > 1 else array.reshape(-1, 1)
            if len(array) not in (1, self.particles) or array.shape[1] not in (rows or (1,)):
                raise OddShape
            if array.shape[2:] != event:
                raise OddShape
            arrays.append(array[..., None] if len(event) == 1 else array)
        wanted = {k: x for k, (x, _, _) in enumerate(fields) if x.requires_grad}
        return Block(record(*arrays), wanted if torch.is_grad_enabled() else {})

    def _moves(self, matrix: Tensor, noise: Tensor, survival: Tensor, births: Tensor) -> Block:
        square = (1,), (self.size, self.size)
        fields = (matrix, *square), (noise, *square), (survival, (1,), ()), (births, (), ())
        return self._block(Moves, *fields)

    def moves(self, dynamics: Dynamics, dt: float | None) -> Block:
        """Dynamics that are linear, over `dt`, which is None at the first scan."""
        motion: Any = dynamics.motion
        birth = dynamics.birth

        def make() -> Block:
            born = self.zero if birth is None else birth.count_since(dt).mean
            if not dt:
                return self._moves(self.eye, 0 * self.eye, self.zero[None] + 1, born)
            lives = dynamics.survival_over(dt, self.origin)
            _, matrix, noise = motion.linearise(self.origin, self.eye[None], dt)
            return self._moves(matrix, noise, lives, born)

        laws = () if birth is None else (birth.count, birth.initial)
        counts = (x for law in laws for x in vars(law).values())
        when = "first" if dt is None else float(dt)
        sources = motion.noise, dynamics.survival, getattr(birth, "per_scan", None), *counts
        span = float(dynamics.survival_time)
        return self._remembered(make, type(motion).__name__, when, span, *sources)

    def readings(self, sensor: Sensor, mixture: GaussianMixture | None) -> Block:
        """The sensor at a predicted mixture (N, J). Without one, it must be affine."""
        measurement: Any = sensor.measurement
        clutter = sensor.clutter.count

        def make() -> Block:
            means, covariances = self.origin, self.eye[None]
            if mixture is not None:
                means, covariances = mixture.means, mixture.covariances
            offset, jacobian, noise = measurement.linearise(means, covariances)
            rows, width = (1, means.shape[-2]), measurement.noise.shape[-1]
            return self._block(
                Readings,
                (offset, rows, (width,)),
                (jacobian, rows, (width, self.size)),
                (noise, rows, (width, width)),
                (sensor.detection_at(means), rows, ()),
                (Poisson.matching(clutter).mean, (), ()),
            )

        if mixture is not None:
            return make()
        return self._remembered(make, "readings", *_tensors(sensor), *vars(clutter).values())

    def points(self, sensor: Sensor, birth: Birth | None, index: int) -> tuple[Block, int]:
        """A block that holds the detections of a scan, and where they start in it."""
        if not (is_affine(sensor) and type(birth) in (UniformBirth, DetectionBirth, type(None))):
            return self._points(sensor, birth, self.scans[index : index + 1]), 0
        names = "speed", "density", "region"
        sources = *_tensors(sensor), sensor.clutter.density, *(getattr(birth, x, 0) for x in names)
        # A region is callable, but plain data.
        sources = tuple(getattr(x, "volume", x) for x in sources)
        known = self._remembered(lambda: _Ahead(index, {}), "points", *sources)
        if index not in known.places:
            ahead, start = [self.scans[index]], 0
            for scan in self.scans[index + 1 : index + _AHEAD * (index - known.since)]:
                if _kind(scan) != _kind(ahead[0]):
                    break
                ahead.append(scan)
            block = self._points(sensor, birth, ahead)
            for k, scan in enumerate(ahead):
                known.places[index + k], start = (block, start), start + len(scan.detections)
        return known.places[index]

    def _points(self, sensor: Sensor, birth: Birth | None, scans: Sequence[Scan]) -> Block:
        scan = _joined(scans).to("cpu", torch.float64)
        detections, size = scan.detections, self.size
        sensor.check(detections)
        number, width = detections.shape
        density = sensor.clutter.density_at(detections)
        if scan.score is not None:
            density = density * _odds_against(scan.score)
        variance = detections.new_zeros(width, width)
        if scan.uncertainty is not None:
            variance = torch.diag_embed(scan.uncertainty.square().expand_as(detections))
        new = _newborn(birth, sensor, scan, size)
        return self._block(
            Points,
            (detections, (number,), (width,)),
            (variance, (1, number), (width, width)),
            (density, (number,), ()),
            (new.detection, (), ()),
            (new.density, (number,), ()),
            (new.means, (number,), (size,)),
            (new.covariances, (1, number), (size, size)),
        )


class _Ahead(NamedTuple):
    """The scan `since` which a sensor has served, and the `places` of the scans made ready."""

    since: int
    places: dict[int, tuple[Block, int]]


def _identity(source: Any) -> Any:
    """What stays the same for as long as a source does. A tensor counts its changes in place."""
    if isinstance(source, Tensor):
        return id(source), 0 if source.is_inference() else source._version
    return source if isinstance(source, str | float) else id(source)


def _tensors(sensor: Any) -> tuple[Tensor, ...]:
    measurement = sensor.measurement
    return measurement.matrix, measurement.offset, measurement.noise, sensor.detection


def _kind(scan: Scan) -> tuple[Any, ...]:
    """What scans must share to be joined."""
    spread = None if scan.uncertainty is None else scan.uncertainty.shape[1]
    return scan.detections.shape[1], spread, scan.score is None


def _joined(scans: Sequence[Scan]) -> Scan:
    """One scan with the detections of all, their uncertainties and their scores."""
    if len(scans) == 1:
        return scans[0]
    columns = ([getattr(x, name) for x in scans] for name in ("detections", "uncertainty", "score"))
    detections, uncertainty, score = (None if x[0] is None else torch.cat(x) for x in columns)
    extras = None if score is None else {"score": score}
    return trusted(Scan, time=0, detections=detections, uncertainty=uncertainty, extras=extras)
