"""A `Model` in the form that `pyro.infer.SMCFilter` runs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.contrib.autoname import scope
from pyro.infer.smcfilter import SMCState
from pyro.ops.provenance import get_provenance, track_provenance
from torch import Tensor

from scpf_torch.core.birth import Birth
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.kinds import Kinds, KindSensor, Layout
from scpf_torch.core.measurement import Position
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.scans import Scan, check_order
from scpf_torch.core.sensor import Sensor
from scpf_torch.core.tensors import placed, trusted
from scpf_torch.daughter.detection import DetectionLikelihood
from scpf_torch.daughter.extract import point_likelihood
from scpf_torch.daughter.filters import filter_named
from scpf_torch.daughter.gated import Innovations
from scpf_torch.daughter.state import Daughter, Prediction
from scpf_torch.errors import InputError
from scpf_torch.kernels.compiled.jit import Floats, strided
from scpf_torch.kernels.eager.room import Room
from scpf_torch.kernels.eager.update import growing_in
from scpf_torch.kernels.interface import Assignment
from scpf_torch.model import context, plates
from scpf_torch.model.base import Model, Parent
from scpf_torch.model.forms import check_model, check_state_size, overrides, own_shapes, with_kinds
from scpf_torch.model.options import Options
from scpf_torch.model.plan import Plan
from scpf_torch.model.reparameterised import Reparameterised
from scpf_torch.model.sites import Sites, factor, log_density
from scpf_torch.model.surroundings import Conditions

DAUGHTER, SITE = "daughter.", "site."
State = Mapping[str, Tensor]


class Timed(NamedTuple):
    """A scan in its place in a run.

    Attributes:
        scan: The scan on the run's device, with its `dt`.
        first: Whether it is the first.
        first_label: The number of detections before it.
    """

    scan: Scan
    first: bool
    first_label: int

    @property
    def moves(self) -> bool:
        """Whether the parent makes a transition."""
        return not self.first and (self.scan.dt > 0 or self.scan.control is not None)


@dataclass(frozen=True, eq=False)
class StepInfo:
    """What a program's step found, besides the new state.

    Attributes:
        innovations: The scan, set against each particle's predicted objects.
        assignment: How its detections were shared out between objects, births and clutter.
        birth: The model's birth process at this scan.
        dt: The time since the scan before.
    """

    innovations: Innovations
    assignment: Assignment
    birth: Birth | None
    dt: float


class Program:
    """The `init` and `step` of a model, for Pyro's `SMCFilter` with `max_plate_nesting=0`.

    The state holds the parent's tensors under their own names, and the daughter's under
    "daughter.*", so that resampling carries both. Each scan's likelihood is the factor
    "likelihood". Every site is sampled. The keyword arguments are those of `Options`.

    Attributes:
        innovations, assignment: Those of the last `step`, since Pyro's own `SMCFilter` drops what
            a step returns.
    """

    def __init__(self, model: Model, **options: Any) -> None:
        check_model(model)
        self.model = model
        self.options = Options(**options).completed(model.method, model.filter, model.reduction)
        self.filter, self.reduction = filter_named(self.options.filter), self.options.reduction
        self.plan, self.device = Plan.plain(self.options), torch.device(self.options.device)
        self.dtype: torch.dtype = getattr(torch, self.options.dtype)
        self.like = torch.zeros((), dtype=self.dtype, device=self.device)
        self.innovations: Innovations | None = None
        self.assignment: Assignment | None = None
        self.conditions = Conditions()
        self.planned: frozenset[str] | None = None  # the sites that may appear; None is any
        self.reported: list[str] | None = None  # the quantities to keep; None is all
        self.blind = False  # whether scans are only times to predict to
        self.moves_objects = overrides(model, "dynamics")
        self.weighs = overrides(model, "observe")
        self._widen = self.dtype == torch.float64 and context.has_float32_network(model)
        self._in_defaults = False
        self._memo: tuple[Scan, Tensor, Prediction] | None = None
        self._clock: tuple[Tensor, float, int] | None = None  # the last one made, and what it reads
        self._rooms: dict[int, Room] = {}  # by the number of particles
        self._timed: tuple[Tensor, Scan, Timed] | None = None
        with (
            self.defaults(),
            context.seeded(self.device, 0),
            context.sites_hidden(),
            torch.no_grad(),
        ):
            # Only a tensor that was sampled has a first dimension that follows the batch.
            single, double = (
                Reparameterised(self.like.new_zeros(n, 0)).run(model.initial) for n in (1, 2)
            )
            self.shapes = own_shapes(single, double)
            self.layout, self.kinds = self._layout(self.batched(single, 1, "initial"))

    def _layout(self, parent: Parent) -> tuple[Model, Layout | None]:
        """The model whose attributes tell the size and names of an object's state; its kinds."""
        model, dynamics = self.model, self.model.kinds
        if self.moves_objects:
            blank = Scan(0, torch.zeros(0, len(model.axes)), dt=1)
            with suppress(Exception):  # it may need a real scan, and then `predict` checks the size
                dynamics = self.call(1, model.dynamics, parent, blank)
        if isinstance(dynamics, Dynamics) and model.kinds is None:
            model = context.twin(model)
            model.motion, model.birth = dynamics.motion, dynamics.birth or model.birth
        elif (kinds := dynamics if isinstance(dynamics, Mapping) else model.kinds) is not None:
            return with_kinds(model, kinds)
        if isinstance(model.objects, Mapping):
            raise InputError("the model's objects are given by kind, but it has no kinds")
        return model, None

    @contextmanager
    def defaults(self) -> Iterator[None]:
        """Make the tensors that a model creates land on the run's device, in its type."""
        with context.ONE_AT_A_TIME:
            if self._in_defaults:
                yield
                return
            self._in_defaults = True
            try:
                with (
                    context.defaults(self.dtype, self.device, self._widen),
                    plates.own_dimensions(type(self.model)),
                ):
                    yield
            finally:
                self._in_defaults = False

    @contextmanager
    def running(self, stream: int = 0) -> Iterator[None]:
        """The context of a run: hidden from the caller's handlers, and with no gradient.

        Each step draws from a random `stream` of its own, so a resumed run repeats an unbroken one.
        """
        with (
            self.defaults(),
            context.seeded(self.device, self.options.seed, stream),
            poutine.block(),
            torch.no_grad(),
        ):
            yield

    @property
    def encounter(self) -> Innovations | None:
        """Another name for `innovations`."""
        return self.innovations

    def init(self, state: Any, static: Mapping[str, Tensor] | None = None) -> None:
        """Draw the parent, and start each particle's daughter. `static` has sites' values."""
        particles = state._num_particles
        with self.defaults(), Sites(particles, self.conditions, static, self.planned):
            state.update(self.batched(self.model.initial(), particles, "initial"))
        state.update({SITE + name: x for name, x in (static or {}).items()} | self.blank(particles))

    def step(self, state: Any, scan: Scan) -> Any:
        """`assimilate`, under the name that `SMCFilter` calls."""
        info = self.assimilate(state, scan)
        if isinstance(info, StepInfo):
            self.innovations, self.assignment = info.innovations, info.assignment
        return info

    def assimilate(self, state: Any, scan: Scan) -> Any:
        """Move the parent, update the daughters with a scan, and score it. Returns a `StepInfo`."""
        particles = state._num_particles
        with self.defaults(), Sites(particles, self.conditions, None, self.planned):
            timed, parent = self.timed(state, scan), self.parent(state)
            if timed.moves:
                parent = self.model.transition(parent, timed.scan)
                parent = self.batched(parent, particles, "transition")
            _, innovations, birth = self.innovate(state, timed, parent)
            daughter, assignment = self._update(innovations)
            factor("likelihood", self._score(timed, innovations, assignment.log_likelihood))
            if self.weighs and not self.blind:
                detections = DetectionLikelihood(innovations, assignment.log_likelihood)
                self.model.observe(parent, timed.scan, detections)
            state.update({**parent, **self.stored(daughter, timed)})
        self._memo = None
        return StepInfo(innovations, assignment, birth, timed.scan.dt)

    def __call__(self, scans: Sequence[Scan]) -> None:
        """The model as one Pyro program over a few scans, for `pyro.render_model` and traces.

        The sites of scan t, and its factor, are named "t/NAME".
        """
        state = SMCState(1)
        self.init(state)
        for index, scan in enumerate(scans):
            with scope(prefix=str(index)):
                with poutine.block(hide=["likelihood"]), poutine.trace() as tracer:
                    self.step(state, scan)
                # The marks by which Pyro finds a graph's edges do not pass compiled kernels.
                value = log_density(tracer.trace.nodes["likelihood"])
                pyro.factor(
                    "likelihood", track_provenance(value, get_provenance(self.parent(state)))
                )

    def _update(self, innovations: Innovations) -> tuple[Daughter, Assignment]:
        """The filter's update. On a device its lists have fixed lengths, so that it waits once."""
        if not (self.like.is_cpu or torch.is_grad_enabled()):
            room = self._rooms.setdefault(len(innovations.miss), Room())
            innovations = innovations._replace(backend=growing_in(room))
        return self.filter.update(innovations, self.reduction)

    def _score(self, timed: Timed, innovations: Innovations, full: Tensor) -> Tensor:
        options = self.options
        if options.likelihood == "full" or self.blind:
            return full
        first, later = options.association_first_threshold, options.association_threshold
        cap = options.association_group_cap or None
        return point_likelihood(innovations, first if timed.first else later, cap)

    def blank(self, particles: int) -> dict[str, Tensor]:
        """The daughter's part of the state before the first scan."""
        known = self.layout.objects or GaussianMixture.empty(self.layout.state_size(), self.like)
        return self.entries(self.filter.start(known.to(self.like), particles), math.nan, 0)

    def stored(self, daughter: Daughter, timed: Timed) -> dict[str, Tensor]:
        """The daughter's part of the state after a scan."""
        scan = timed.scan
        return self.entries(daughter, scan.time, timed.first_label + len(scan.detections))

    def entries(self, daughter: Daughter, time: float, detections: float) -> dict[str, Tensor]:
        """The daughter's part of the state at a time, after so many detections."""
        clock = placed(np.array([time, detections], np.float64), self.like)
        self._clock = clock.expand(len(daughter.unseen), 2), time, int(detections)
        tensors = daughter.tensors() | {"clock": self._clock[0]}
        return {DAUGHTER + name: tensor for name, tensor in tensors.items()}

    def parent(self, state: State) -> Parent:
        """The parent's part of a state."""
        return {name: state[name] for name in self.shapes}

    def daughter(self, state: State) -> Daughter:
        """The daughter's part of a state."""
        own = {k.removeprefix(DAUGHTER): x for k, x in state.items() if k.startswith(DAUGHTER)}
        return Daughter.from_tensors(own, self.filter.law)

    def timed(self, state: State, scan: Scan) -> Timed:
        """The scan that follows a state."""
        if not isinstance(scan, Scan):
            raise InputError(f"a step takes a Scan(time, detections), not a {type(scan).__name__}")
        clock, last = state[DAUGHTER + "clock"], self._timed
        if last is None or last[0] is not clock or last[1] is not scan:
            known = self._clock is not None and self._clock[0] is clock
            time, detections = self._clock[1:] if self._clock and known else clock[0].tolist()
            self._timed = last = clock, scan, self.after(float(time), scan, int(detections))
        return last[2]

    def after(self, time: float, scan: Scan, detections: int = 0) -> Timed:
        """The scan that follows one at this time, which is NaN before the first."""
        if scan.time < time:
            check_order(np.array([time, scan.time]))
        dt = 0.0 if math.isnan(time) else scan.time - time
        moved = trusted(Scan, **vars(scan.to(self.device, self.dtype)) | {"dt": dt})
        return Timed(moved, math.isnan(time), detections)

    def call(self, rows: int, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a method that must have no sites, for so many cases."""
        with Sites(rows, planned=()):
            return function(*arguments)

    def dynamics(self, parent: Parent, scan: Scan) -> Dynamics:
        """The model's dynamics, checked."""
        dynamics = self.model.dynamics(parent, scan)
        if self.kinds is not None:
            return Kinds.of(dynamics, self.kinds)  # type: ignore[arg-type]
        if isinstance(dynamics, Mapping):
            raise InputError("dynamics() returns kinds only at some scans: set the model's `kinds`")
        if not isinstance(dynamics, Dynamics):
            raise InputError(f"the model's dynamics() must return a Dynamics, not {dynamics!r}")
        if dynamics.switches:
            raise InputError("the dynamics has `switches`, but the model has no kinds")
        return dynamics

    def sensor(self, parent: Parent, scan: Scan) -> Sensor:
        """The model's sensor, checked."""
        if self.blind:
            return Sensor(Position(1.0, axes=scan.detections.shape[1]), 0.0)
        sensor = self.model.sensor(parent, scan)
        if not isinstance(sensor, Sensor):
            raise InputError(f"the model's sensor() must return a Sensor, not {sensor!r}")
        if self.kinds is not None:
            return KindSensor(sensor, self.kinds)
        if sensor.needs_kinds:
            raise InputError("the sensor gives values by kind, but the model has no kinds")
        return sensor

    def predict(self, state: State, timed: Timed, dynamics: Dynamics) -> Prediction:
        """The objects at a scan. A guide and the model both ask, so the last answer is kept."""
        means, memo, scan = state[DAUGHTER + "means"], self._memo, timed.scan
        if self.moves_objects:
            check_state_size(dynamics, means.shape[-1])
        elif memo is not None and memo[0].time == scan.time and memo[1] is means:
            return memo[2]
        dt, backend = None if timed.first else scan.dt, self.options.backend
        self._memo = scan, means, self.filter.predict(self.daughter(state), dynamics, dt, backend)
        return self._memo[2]

    def innovate(
        self, state: State, timed: Timed, parent: Parent, sensor: Sensor | None = None
    ) -> tuple[Prediction, Innovations, Birth | None]:
        """The objects' prediction under this parent, the scan set against it, and the birth.

        `sensor` is the model's for this parent, if that is at hand.
        """
        scan, backend = timed.scan, self.options.backend
        dynamics = self.dynamics(parent, scan)
        prediction, sensor = (
            self.predict(state, timed, dynamics),
            sensor or self.sensor(parent, scan),
        )
        innovations = self.filter.innovate(
            prediction, scan, sensor, dynamics.birth, timed.first_label, backend
        )
        return prediction, innovations, dynamics.birth

    def batched(self, parent: Parent, rows: int, source: str) -> Parent:
        """A parent that the model returned, with every tensor as (rows, ...)."""
        if not isinstance(parent, Mapping) or parent.keys() != self.shapes.keys():
            raise InputError(f"{source}() must return a dict with the keys {list(self.shapes)}")
        whole = {}
        for name, shape in self.shapes.items():
            value = parent[name]
            if not isinstance(value, Tensor) or value.device != self.like.device:
                value = torch.as_tensor(value, device=self.device)
            if tuple(value.shape) not in (shape, (rows, *shape), (1, *shape)):
                raise InputError(
                    f"{source}() gave {name!r} the shape {tuple(value.shape)}, "
                    f"but it must be {shape} or, with the particles first, {(rows, *shape)}"
                )
            if value.dtype != self.dtype and value.is_floating_point():
                value = value.to(self.dtype)
            whole[name] = value if value.shape == (rows, *shape) else value.expand(rows, *shape)
        return whole

    def numbers(self, parent: Parent, rows: int) -> Tensor:
        """(rows, P) all of a parent's numbers, in float64."""
        columns = (x.reshape(rows, -1).double() for x in parent.values())
        return torch.cat([self.like.new_zeros(rows, 0, dtype=torch.float64), *columns], 1)

    def unflatten(self, numbers: Tensor, like: Parent) -> Parent:
        """The inverse of `numbers`, with the types of another parent's tensors."""
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        pieces = zip(self.shapes.items(), numbers.split(sizes, 1) if sizes else (), strict=True)
        return {
            name: _typed(piece.reshape(len(numbers), *shape), like[name])
            for (name, shape), piece in pieces
        }

    def host_numbers(self, parent: Parent, rows: int) -> Floats:
        """`numbers` as an array."""
        columns = [strided(x).reshape(rows, -1) for x in parent.values()]
        return np.concatenate(columns, 1) if columns else np.empty((rows, 0))

    def from_host(self, numbers: Floats, like: Parent) -> Parent:
        """`unflatten` of an array (..., P), whose leading dimensions become one."""
        parent, start, rows = {}, 0, math.prod(numbers.shape[:-1])
        for name, shape in self.shapes.items():
            piece = numbers[..., start : (start := start + math.prod(shape))].copy()
            parent[name] = _typed(placed(piece.reshape(rows, *shape), self.like), like[name])
        return parent

    def quantities(self, parent: Parent, rows: int) -> tuple[list[str], Tensor]:
        """The Q names of what the model reports, and the values (rows, Q) in float64."""
        values = self.reports(parent, rows)
        return list(values), self.numbers(values, rows)

    def reports(self, parent: Parent, rows: int) -> dict[str, Tensor]:
        """(rows,) the model's quantities, checked."""
        values = self.model.quantities(parent)
        values = values if self.reported is None else {k: values[k] for k in self.reported}
        for name, value in values.items():
            if value.shape != (rows,):
                raise InputError(
                    f"the quantity {name!r} must have one value a particle, "
                    f"not the shape {tuple(value.shape)}"
                )
        return values


def _typed(values: Tensor, like: Tensor) -> Tensor:
    if values.dtype == like.dtype:
        return values
    return (values if like.is_floating_point() else values.round()).to(like.dtype)
