"""A `Model` in the form that `pyro.infer.SMCFilter` runs."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch
from torch import Tensor

from scpf_torch.core.birth import Birth
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.motion import Motion
from scpf_torch.core.scans import Scan, check_order
from scpf_torch.core.sensor import Sensor
from scpf_torch.core.tensors import as_tensor, trusted
from scpf_torch.daughter.detection import DetectionLikelihood
from scpf_torch.daughter.extract import point_likelihood
from scpf_torch.daughter.filters import filter_named
from scpf_torch.daughter.gated import Innovations
from scpf_torch.daughter.state import Daughter, Prediction
from scpf_torch.errors import InputError
from scpf_torch.parent.model import Model, Parent
from scpf_torch.parent.options import Options
from scpf_torch.parent.sites import CheckShapes, Driven

DAUGHTER = "daughter."
State = Mapping[str, Tensor]
# Pyro's handlers and torch's default type and generator belong to the whole process.
_ONE_AT_A_TIME = threading.RLock()


class Forecast(NamedTuple):
    """What a step knows before the parent moves.

    Attributes:
        scan: The scan on the run's device, with its `dt`.
        first: Whether it is the first.
        prediction: The objects at its time.
        first_label: The number of detections before it.
    """

    scan: Scan
    first: bool
    prediction: Prediction
    first_label: int

    @property
    def moves(self) -> bool:
        """Whether the parent makes a transition."""
        return not self.first and (self.scan.dt > 0 or self.scan.control is not None)


class Program:
    """The `init` and `step` of a model, for Pyro's `SMCFilter` with `max_plate_nesting=0`.

    The state holds the parent's tensors under their own names, and the daughter's under
    "daughter.*", so that resampling carries both. Each scan's likelihood is the factor
    "likelihood". The keyword arguments are those of `Options`.

    Attributes:
        innovations: The last scan, as set against the prediction.
    """

    def __init__(self, model: Model, **options: Any) -> None:
        _check_model(model)
        self.model = model
        self.options = Options(**options).completed(model.method, model.filter, model.reduction)
        self.filter, self.reduction = filter_named(self.options.filter), self.options.reduction
        self.device, self.dtype = (
            torch.device(self.options.device),
            getattr(torch, self.options.dtype),
        )
        self.like = torch.zeros((), dtype=self.dtype, device=self.device)
        self.innovations: Innovations | None = None
        self._in_defaults = False
        self._memo: tuple[Scan, Tensor, Forecast] | None = None
        with self.defaults(), torch.random.fork_rng(devices=[]):
            # Only a tensor that was sampled has a first dimension that follows the batch.
            single, double = (Driven(self.like.new_zeros(n, 0)).run(model.initial) for n in (1, 2))
        self.shapes = _own_shapes(single, double)

    @contextmanager
    def defaults(self) -> Iterator[None]:
        """Make the tensors that a model creates land on the run's device, in its type."""
        with _ONE_AT_A_TIME:
            if self._in_defaults:
                yield
                return
            previous, self._in_defaults = torch.get_default_dtype(), True
            torch.set_default_dtype(self.dtype)
            try:
                with nullcontext() if torch.get_default_device() == self.device else self.device:
                    yield
            finally:
                self._in_defaults = False
                torch.set_default_dtype(previous)

    @property
    def encounter(self) -> Innovations | None:
        """Another name for `innovations`."""
        return self.innovations

    def init(self, state: Any) -> None:
        """Draw the parent, and start each particle's daughter."""
        particles = state._num_particles
        with self.defaults(), CheckShapes(particles):
            state.update(self.batched(self.model.initial(), particles, "initial"))
        state.update(self.blank(particles))

    def step(self, state: Any, scan: Scan) -> None:
        """Move the parent, update the daughters with a scan, and score it."""
        particles = state._num_particles
        with self.defaults(), CheckShapes(particles):
            forecast, parent = self.forecast(state, scan), self.parent(state)
            if forecast.moves:
                parent = self.model.transition(parent, forecast.scan)
                parent = self.batched(parent, particles, "transition")
            innovations = self.innovate(forecast, parent)
            mixture, assignment = self.filter.update(innovations, self.reduction)
            pyro.factor("likelihood", self._score(forecast, innovations, assignment.log_likelihood))
            sightings = DetectionLikelihood(innovations, assignment.log_likelihood)
            self.model.observe(parent, forecast.scan, sightings)
            state.update(parent)
            state.update(
                self.stored(self.filter.posterior(innovations, mixture, assignment), forecast)
            )
        self.innovations, self._memo = innovations, None

    def _score(self, forecast: Forecast, innovations: Innovations, full: Tensor) -> Tensor:
        options = self.options
        if options.likelihood == "full":
            return full
        first, later = options.association_first_threshold, options.association_threshold
        cap = options.association_group_cap or None
        return point_likelihood(innovations, first if forecast.first else later, cap)

    def blank(self, particles: int) -> dict[str, Tensor]:
        """The daughter's part of the state before the first scan."""
        known = self.model.objects or GaussianMixture.empty(self.model.state_size(), self.like)
        daughter = self.filter.start(known.to(self.like), particles)
        return self._entries(daughter, math.nan, 0)

    def stored(self, daughter: Daughter, forecast: Forecast) -> dict[str, Tensor]:
        """The daughter's part of the state after a scan."""
        scan = forecast.scan
        return self._entries(daughter, scan.time, forecast.first_label + len(scan.detections))

    def _entries(self, daughter: Daughter, time: float, detections: int) -> dict[str, Tensor]:
        clock = self.like.new_tensor([time, detections], dtype=torch.float64)
        tensors = daughter.tensors() | {"clock": clock.expand(len(daughter.unseen), 2)}
        return {DAUGHTER + name: tensor for name, tensor in tensors.items()}

    def parent(self, state: State) -> Parent:
        """The parent's part of a state."""
        return {name: state[name] for name in self.shapes}

    def daughter(self, state: State) -> Daughter:
        """The daughter's part of a state."""
        own = {k.removeprefix(DAUGHTER): x for k, x in state.items() if k.startswith(DAUGHTER)}
        return Daughter.from_tensors(own, self.filter.law)

    def forecast(self, state: State, scan: Scan) -> Forecast:
        """Predict the objects. A guide and the model both ask, so the last answer is kept."""
        clock = state[DAUGHTER + "clock"]
        if self._memo is not None and self._memo[0] is scan and self._memo[1] is clock:
            return self._memo[2]
        if not isinstance(scan, Scan):
            raise InputError(f"a step takes a Scan(time, detections), not a {type(scan).__name__}")
        time, detections = clock[0].tolist()
        if scan.time < time:
            check_order(np.array([time, scan.time]))
        dt = None if math.isnan(time) else scan.time - time
        model, backend = self.model, self.options.backend
        prediction = self.filter.predict(
            self.daughter(state), Dynamics(model.motion, model.birth, model.survival), dt, backend
        )
        timed = trusted(Scan, **vars(scan.to(self.device, self.dtype)) | {"dt": dt or 0.0})
        self._memo = (scan, clock, Forecast(timed, dt is None, prediction, int(detections)))
        return self._memo[2]

    def sensor(self, parent: Parent, scan: Scan) -> Sensor:
        """The model's sensor, checked."""
        sensor = self.model.sensor(parent, scan)
        if not isinstance(sensor, Sensor):
            raise InputError(f"the model's sensor() must return a Sensor, not {sensor!r}")
        return sensor

    def innovate(self, forecast: Forecast, parent: Parent) -> Innovations:
        """Set the scan against the prediction, as seen from this parent."""
        scan, _, prediction, first_label = forecast
        sensor, birth = self.sensor(parent, scan), self.model.birth
        return self.filter.innovate(
            prediction, scan, sensor, birth, first_label, self.options.backend
        )

    def batched(self, parent: Parent, rows: int, source: str) -> Parent:
        """A parent that the model returned, with every tensor as (rows, ...)."""
        if not isinstance(parent, Mapping) or parent.keys() != self.shapes.keys():
            raise InputError(f"{source}() must return a dict with the keys {list(self.shapes)}")
        whole = {}
        for name, shape in self.shapes.items():
            value = torch.as_tensor(parent[name], device=self.device)
            if tuple(value.shape) not in (shape, (rows, *shape), (1, *shape)):
                raise InputError(
                    f"{source}() gave {name!r} the shape {tuple(value.shape)}, "
                    f"but it must be {shape} or, with the particles first, {(rows, *shape)}"
                )
            value = value.to(self.dtype) if value.is_floating_point() else value
            whole[name] = value.expand(rows, *shape)
        return whole

    def quantities(self, parent: Parent, rows: int) -> tuple[list[str], Tensor]:
        """The Q names of what the model reports, and the values (rows, Q) in float64."""
        values = self.model.quantities(parent)
        for name, value in values.items():
            if value.shape != (rows,):
                raise InputError(
                    f"the quantity {name!r} must have one value a particle, "
                    f"not the shape {tuple(value.shape)}"
                )
        columns = [value.double()[:, None] for value in values.values()]
        return list(values), torch.cat([self.like.new_zeros(rows, 0).double(), *columns], 1)


def _check_model(model: Model) -> None:
    if not isinstance(model, Model):
        raise InputError(f"the model must be an instance of a subclass of Model, not {model!r}")
    kinds = {"motion": Motion, "birth": Birth | None, "objects": GaussianMixture | None}
    for name, kind in kinds.items():
        if not isinstance(getattr(model, name), kind):
            raise InputError(f"the model's {name} cannot be {getattr(model, name)!r}")
    if not callable(model.survival):
        as_tensor(model.survival, "the survival probability", 0, 1)


def _own_shapes(single: Parent, double: Parent) -> dict[str, tuple[int, ...]]:
    if not isinstance(single, Mapping):
        raise InputError(f"initial() must return a dict of tensors, not {single!r}")
    shapes = {}
    for name, value in single.items():
        one, two = torch.as_tensor(value).shape, torch.as_tensor(double[name]).shape
        shapes[name] = tuple(one if one == two else one[1:])
    return shapes
