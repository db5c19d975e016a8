"""A model's dynamics and sensor as the blocks of numbers that the compiled steps take.

The model's own parts make every number, in torch and under autograd. Where the model hands over the
same tensors scan after scan, a block is made once and serves many scans.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from scpf_torch.calibration.batch import Batch, columns_of
from scpf_torch.core.birth import Birth, DetectionBirth, Newborn, UniformBirth, newborn_of
from scpf_torch.core.counts import Poisson
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.measurement import LinearMeasurement, Position
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.motion import Brownian, ConstantVelocity, Static
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Clutter, Sensor
from scpf_torch.core.tensors import identity, trusted
from scpf_torch.daughter.marked import mark_terms
from scpf_torch.kernels.adjoint.records import Points
from scpf_torch.kernels.adjoint.runs import Layout
from scpf_torch.kernels.compiled.jit import Integers

_AHEAD = 8  # a sensor that has served for some scans is asked about so many times as many
_FEW = 64  # numbers, which take less time to compare than to make a block of
_MOST_AHEAD = 2**20  # rows times detections, since a sensor with a batch gives a value for each


class OddShape(Exception):
    """A tensor has a shape that the kernels do not take. The filter itself may take it."""


class Block(NamedTuple):
    """A record of `adjoint.records` as flat `numbers`, with the `layout` (7, 7) of its fields."""

    numbers: Tensor
    layout: Integers


class _Field(NamedTuple):
    """A tensor (..., items, *event) whose items may have these numbers. With none, it is (...).

    A field that is `owned` is (B|1, M, ...), with each detection under its own recording alone.
    """

    tensor: Tensor
    items: tuple[int, ...] = ()
    event: tuple[int, ...] = ()
    per_detection: bool = False
    owned: bool = False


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
    """Makes the blocks for some steps of a batch, whose objects have a state of `size` numbers.

    Attributes:
        since: The first step of the present call of the kernel. Each call copies its blocks whole,
            so a block of points reaches only a few times as far ahead as the call has come.
        log_marks: (N,) for each step with marks, the part of its log likelihood that the kernel
            leaves out: see `daughter.marked`.
    """

    def __init__(self, batch: Batch, part: range, size: int) -> None:
        self.batch, self.since, self.until, self.size = batch, part.start, part.stop, size
        self.origin = torch.zeros(1, size, dtype=torch.float64)
        self.zero = self.origin[0, 0]
        self.eye = identity(size, self.origin)
        self.no_moves = self._moves(self.eye, 0 * self.eye, self.zero[None] + 1, self.zero)
        self.log_marks: dict[int, Tensor] = {}
        self._known: dict[tuple[Any, ...], tuple[Any, list[Any]]] = {}

    def _remembered(self, make: Callable[[], Any], *sources: Any) -> Any:
        """What was made from the very same sources before. They are held, to keep their ids."""
        if any(callable(x) or isinstance(x, list | np.ndarray) for x in sources):
            return make()  # it may have changed in a way that cannot be seen
        key = tuple(map(_identity, sources))
        if key not in self._known:
            self._known[key] = make(), list(sources)
        return self._known[key][0]

    def _block(self, *fields: _Field, owners: Tensor | None = None) -> Block:
        """`owners` (M,) are the recordings of the detections, where there are several."""
        pieces, layout, start = [], np.zeros((len(Points._fields), len(Layout._fields)), int), 0
        for k, (tensor, allowed, event, per_detection, owned) in enumerate(fields):
            tensor = tensor if allowed else tensor[..., None]
            shape, own = (1,) * (2 + len(event) - tensor.dim()) + tensor.shape, 1 + len(event)
            rows, (items, *rest) = math.prod(shape[:-own]), shape[-own:]
            if items not in (allowed or (1,)) or tuple(rest) != event:
                raise OddShape
            per_detection, repeats = per_detection and items == allowed[-1], 1
            if per_detection and owners is not None:
                tensor = tensor if owned else self._owned(tensor, len(event), owners)
                rows, repeats = len(tensor), len(self.batch.recordings)
            elif rows != 1 and shape[:-own] != (self.batch.rows,):
                tensor, rows = self._flattened(tensor, own), self.batch.rows
            layout[k] = start, rows, repeats, items, *(*event, 1, 1)[:2], per_detection
            pieces.append(tensor.reshape(-1))
            start += len(pieces[-1])
        return Block(torch.cat(pieces).double(), layout)

    def _flattened(self, tensor: Tensor, own: int) -> Tensor:
        """(N, ...) a tensor whose batch, before its `own` last dimensions, has several."""
        try:
            return tensor.expand(*self.batch.shape, *[-1] * own).flatten(0, -own - 1)
        except RuntimeError:
            raise OddShape from None

    def _owned(self, tensor: Tensor, event: int, owners: Tensor) -> Tensor:
        """(B|1, M|1, ...) each detection's value under its own recording, of (..., M|1, ...)."""
        shape = ((1,) * (1 + event) + tensor.shape)[-1 - event :]
        if math.prod(tensor.shape[: -1 - event]) == 1:
            return tensor.reshape(1, *shape)
        rows = self._flattened(tensor, 1 + event).unflatten(0, (-1, len(self.batch.recordings)))
        if shape[0] and (shape[0] == 1 or not rows.stride(2)):  # the same for all detections
            return rows[:, :, 0].index_select(1, owners)
        return rows[:, owners, torch.arange(len(owners))]

    def _moves(self, matrix: Tensor, noise: Tensor, survival: Tensor, births: Tensor) -> Block:
        matrices = (_Field(x, (1,), (self.size, self.size)) for x in (matrix, noise))
        return self._block(*matrices, _Field(survival, (1,)), _Field(births))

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

        numbers = () if birth is None else (birth.count, birth.initial)
        counts = (x for count in numbers for x in vars(count).values())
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
                _Field(offset, rows, (width,)),
                _Field(jacobian, rows, (width, self.size)),
                _Field(noise, rows, (width, width)),
                _Field(sensor.detection_at(means), rows),
                _Field(Poisson.matching(clutter).mean),
            )

        if mixture is not None:
            return make()
        return self._remembered(make, "readings", *_tensors(sensor), *vars(clutter).values())

    def points(self, sensor: Sensor, birth: Birth | None, index: int) -> tuple[Block, int]:
        """A block that holds the detections of a step, and the step at which that block begins."""
        if type(birth) not in (UniformBirth, DetectionBirth, type(None)):
            self.batch.require("time", "sensor", "control")  # it is given the scan
        elif is_affine(sensor):
            own = [getattr(birth, name, 0) for name in ("speed", "density", "extends_to")]
            own += [birth.region.low, birth.region.high] if isinstance(birth, UniformBirth) else []
            own += [sensor.marks is None, *(sensor.marks or ()), *(sensor.marks or {}).values()]
            sources = *_tensors(sensor), sensor.clutter.density, *own
            known = self._remembered(_Ahead, "points", *sources)
            if index not in known.steps:
                known.since = max(index if known.since is None else known.since, self.since)
                known.steps = range(index, self._stop(index, _AHEAD * (index - known.since)))
                known.block = None  # in case the next line fails
            known.block = known.block or self._points(sensor, birth, known.steps)
            return known.block, known.steps.start
        return self._points(sensor, birth, range(index, index + 1)), index

    def _stop(self, index: int, most: int) -> int:
        """The end of the steps from `index` on, at most so many, that one block can hold."""
        batch, stop = self.batch, index + 1
        columns, limit = columns_of(batch.scans[index]), _MOST_AHEAD // batch.rows
        while stop < min(index + most, self.until) and columns_of(batch.scans[stop]) == columns:
            if batch.starts[stop, -1] - batch.starts[index, 0] > limit:
                break
            stop += 1
        return stop

    def _points(self, sensor: Sensor, birth: Birth | None, steps: range) -> Block:
        scan = self.batch.joined(steps.start, steps.stop).to("cpu", torch.float64)
        detections, size = scan.detections, self.size
        sensor.check(detections)
        number, width = detections.shape
        density = sensor.clutter.density_at(detections)
        sizes, owners = self.batch.sizes[steps.start : steps.stop], None
        places = torch.from_numpy(np.arange(sizes.size).repeat(sizes.ravel()))
        gaps = torch.from_numpy(self.batch.gaps[steps.start : steps.stop].ravel())
        scan = trusted(Scan, **vars(scan) | {"dt": gaps[places, None]})
        if marks := mark_terms(sensor, scan, self.origin[None]):
            density = density * marks.clutter
            self._note(marks.log_reference, places, steps)
        variance = detections.new_zeros(width, width)
        if scan.uncertainty is not None:
            variance = torch.diag_embed(scan.uncertainty.square().expand_as(detections))
        if sizes.shape[1] > 1:
            owners = places % sizes.shape[1]
        if owners is not None and type(birth) is UniformBirth:
            new, owned = (
                self._confined(birth, birth.newborn(sensor, scan, size), scan, owners),
                True,
            )
        else:
            new, owned = newborn_of(birth, sensor, scan, size), False
        return self._block(
            _Field(detections, (number,), (width,), True),
            _Field(variance, (1, number), (width, width), True),
            _Field(density, (number,), (), True),
            _Field(new.detection),
            _Field(new.density, (number,), (), True, owned),
            _Field(new.means, (number,), (size,), True),
            _Field(new.covariances, (1, number), (size, size), True),
            owners=owners,
        )

    def _confined(self, birth: UniformBirth, new: Newborn, scan: Scan, owners: Tensor) -> Newborn:
        """`birth.confined`, with an `owned` density. The edges cost too much for every row."""
        if new.means.shape[-2] != len(owners):
            raise OddShape
        # Each detection becomes a batch of its own, with the parameters of its recording.
        fields = (new.density, 0), (new.means, 1), (new.covariances, 2)
        density, means, spread = (self._owned(x, event, owners).unsqueeze(2) for x, event in fields)
        apart = Newborn(self._owned(new.detection[..., None], 0, owners), density, means, spread)
        columns = {"detections": scan.detections[:, None], "dt": torch.as_tensor(scan.dt)[:, None]}
        confined = birth.confined(apart, trusted(Scan, **vars(scan) | columns))
        return new._replace(density=confined.density[..., 0])

    def _note(self, log_reference: Tensor, places: Tensor, steps: range) -> None:
        """Add up the marks' terms (N|1, M) by their `places` among the steps and recordings."""
        rows, recordings = torch.arange(self.batch.rows), len(self.batch.recordings)
        sums = log_reference.new_zeros(len(log_reference), len(steps) * recordings)
        sums = sums.index_add(1, places, log_reference).unflatten(1, (len(steps), recordings))
        own = sums[rows % len(sums), :, rows % recordings]
        self.log_marks.update(zip(steps, own.unbind(1), strict=True))


class _Ahead:
    """The step `since` which a sensor has served, and the `block` made for some `steps`."""

    since: int | None = None
    steps = range(0)
    block: Block | None = None


def _identity(source: Any) -> Any:
    """What stays the same for as long as a source does.

    A few numbers with no gradient go by their values, as a model may make them anew at each scan.
    Any other tensor counts its changes in place.
    """
    if not isinstance(source, Tensor):
        return source if isinstance(source, str | float) else id(source)
    if source.numel() <= _FEW and not (source.requires_grad and torch.is_grad_enabled()):
        return source.shape, source.dtype, source.numpy(force=True).tobytes()
    return id(source), 0 if source.is_inference() else source._version


def _tensors(sensor: Any) -> tuple[Tensor, ...]:
    measurement = sensor.measurement
    return measurement.matrix, measurement.offset, measurement.noise, sensor.detection
