"""Drawing a recording, and the truth behind it, from a model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyro
import torch
from pyro.poutine import runtime
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import pad

from scpf_torch.core.birth import DetectionBirth
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.gaussian import diagonal, wrap
from scpf_torch.core.kinds import Kinds
from scpf_torch.core.marks import Source
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.motion import per_axis
from scpf_torch.core.scans import Recording, Scan, check_order, checked
from scpf_torch.core.sensor import Sensor
from scpf_torch.core.switching import Switching, by_kind, embedded, kind_of
from scpf_torch.core.tensors import identity
from scpf_torch.daughter.extended.shapes import extent_axes
from scpf_torch.errors import InputError
from scpf_torch.model import context
from scpf_torch.model.base import Model
from scpf_torch.model.program import Program
from scpf_torch.model.sites import Sites
from scpf_torch.model.surroundings import conditions


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated recording and its truth.

    Attributes:
        scans: The scans, with any controls that they were given, and the marks as their `extras`.
        recording: Their detections, packed.
        parent: The frame or time of each scan, and the model's quantities then.
        objects: The frame or time, `label`, state and any `kind` of each object in each scan.
    """

    scans: list[Scan]
    recording: Recording
    parent: pd.DataFrame
    objects: pd.DataFrame


def simulate(
    model: Model, scans: int | Sequence[Scan], seed: int = 0, device: str | torch.device = "cpu"
) -> Simulation:
    """Draw a recording and its truth from a model.

    `scans` is a number of scans, one unit of time apart, or scans whose times, sensors and controls
    are kept and whose detections are drawn anew.

    Inside a traced Pyro model, as under `Predictive`, each call is a new draw: Pyro's own
    generator then adds to the seed. `pyro.condition` and `pyro.do` give sites their values.
    The model runs on the `device`, which has random numbers of its own. The result is on the CPU.
    """
    if isinstance(scans, int | np.integer):
        scans = [Scan(time, torch.zeros(0, 1)) for time in range(scans)]
    if not (blanks := checked(scans)):
        raise InputError("a simulation needs at least one scan")
    check_order(np.array([blank.time for blank in blanks]))
    program, drawn, parents, objects = Program(model, device=device), [], [], []
    traced = any(isinstance(handler, TraceMessenger) for handler in runtime._PYRO_STACK)
    key, given = [seed, int(torch.randint(2**31, ()))] if traced else [seed], conditions()
    with (
        program.defaults(),
        context.seeded(program.device, *key),
        torch.no_grad(),
        context.sites_hidden(),
        pyro.plate("truth", 1),
        Sites(1, given),
    ):
        parent, world = program.batched(model.initial(), 1, "initial"), _World(program.layout)
        for index, blank in enumerate(blanks):
            scan = replace(
                blank.to(program.device, program.dtype),
                dt=blank.time - blanks[max(index - 1, 0)].time,
            )
            if index and (scan.dt > 0 or scan.control is not None):
                parent = program.batched(model.transition(parent, scan), 1, "transition")
            sensor = program.sensor(parent, scan)
            newborn = world.advance(
                program.dynamics(parent, scan), scan.dt if index else None, sensor
            )
            detections, marks = world.observe(sensor, newborn)
            own = {"uncertainty": None, "time_offsets": None, "extras": marks or None}
            drawn.append(replace(blank, detections=detections, **own))  # type: ignore[arg-type]
            names, values = program.quantities(parent, 1)
            parents.append(values[0].numpy(force=True))
            objects.append((world.labels.numpy(force=True), world.states.numpy(force=True)))
    return _tabulate(program, drawn, pd.DataFrame(parents, columns=names), objects)


def _tabulate(
    program: Program,
    scans: list[Scan],
    parent: pd.DataFrame,
    objects: list[tuple[np.ndarray, np.ndarray]],
) -> Simulation:
    times = np.array([scan.time for scan in scans])
    numbered = bool((np.diff(times) == 1).all() and times[0] % 1 == 0)
    time_name, times = ("frame", times.astype(np.int64)) if numbered else ("time", times)
    labels, states = zip(*objects, strict=True)
    model, whole = program.layout, np.concatenate(states)
    truth = pd.DataFrame(dict(zip(model.state_names(), whole.T, strict=False)))
    if program.kinds is not None:
        truth["kind"] = program.kinds.names_of(whole)
    truth.insert(0, "label", np.concatenate(labels))
    truth.insert(0, time_name, np.repeat(times, [len(some) for some in labels]))
    parent.insert(0, time_name, times)
    axes = (*model.axes, *model.optional_axes, "z")[: scans[0].detections.shape[1]]
    last = parent.drop_duplicates(time_name, keep="last", ignore_index=True)
    truth = truth.drop_duplicates([time_name, "label"], ignore_index=True)
    return Simulation(scans, Recording.from_scans(scans, axes, time_name), last, truth)


def _noise(covariance: Tensor, like: Tensor) -> Tensor:
    """Draws shaped `like` (I, D) from covariances (..., D, D), which may be singular."""
    variances, axes = torch.linalg.eigh(covariance.to(like))
    draws = (axes * variances.clamp(min=0).sqrt()[..., None, :]) @ torch.randn_like(like)[..., None]
    # A number without variance, such as the kind, must stay exact whatever the rounding.
    return (draws[..., 0] * (diagonal(covariance.to(like)) > 0)).reshape(like.shape)


class _World:
    """The true objects: `states` (I, D) and `labels` (I,)."""

    def __init__(self, model: Model) -> None:
        self.size, self.birth = model.state_size(), model.birth
        self.states, self.labels, self.born = torch.zeros(0, self.size), torch.arange(0), 0
        if model.objects is not None:
            known = model.objects.to(self.states)
            self._add(known.means + _noise(known.covariances, known.means))

    def _add(self, states: Tensor) -> None:
        self.states = torch.cat([self.states, states])
        self.labels = torch.cat([self.labels, self.born + torch.arange(len(states))])
        self.born += len(states)

    def advance(self, dynamics: Dynamics, dt: float | None, sensor: Sensor) -> Tensor:
        """Let objects die, switch, move and be born; return (I,) those that must be detected."""
        if dt:
            if isinstance(dynamics.motion, Switching) and dynamics.motion.branches > 1:
                self._switch(dynamics.motion, dt)
            lives = dynamics.survival_over(dt, self.states[None])
            alive = torch.rand(len(self.states)) < lives.flatten()
            self.states, self.labels = self.states[alive], self.labels[alive]
            points = 1e-18 * identity(self.size, self.states).expand(len(self.states), -1, -1)
            step = dynamics.motion.linearise(self.states[None], points[None], dt)
            self.states = step.mean[0] + _noise(step.noise, self.states)
        surely, kinds = [False] * len(self.states), isinstance(dynamics, Kinds)
        for kind, each in enumerate(
            dynamics.members if isinstance(dynamics, Kinds) else [dynamics]
        ):
            if (birth := each.birth) is not None:
                size = dynamics.layout.sizes[kind] if isinstance(dynamics, Kinds) else self.size
                born = birth.sample(int(birth.count_since(dt).sample()), size, sensor.of_kind(kind))
                self._add(embedded(born, kind, self.size) if kinds else born)
                surely += [isinstance(birth, DetectionBirth)] * len(born)
        return torch.tensor(surely, dtype=torch.bool)

    def _switch(self, motion: Switching, dt: float) -> None:
        """Draw each object's kind after `dt`, and any numbers that its state gains by that."""
        exact = self.states.new_zeros(1, len(self.states), self.size, self.size)
        weights = self.states.new_ones(1, len(self.states))
        before = GaussianMixture.trusted(weights, self.states[None], exact, self.labels[None])
        after = motion.branched(before, dt)[0]
        kind = torch.multinomial(after.weights.view(-1, motion.branches), 1)[:, 0]
        after = after[motion.branches * torch.arange(len(kind)) + kind]
        self.states = after.means + diagonal(after.covariances).sqrt() * torch.randn_like(
            after.means
        )

    def _returns(self, states: Tensor, sensor: Sensor) -> Tensor:
        """(M, D) the points that extended objects (I, D) show, spread by the sensor's `extent`."""
        assert sensor.returns is not None and sensor.extent is not None
        numbers = torch.tensor([int(sensor.returns.sample()) for _ in states], dtype=torch.int64)
        points = states.repeat_interleave(numbers, 0)
        axes = extent_axes(self.birth, sensor, self.size)
        spread = per_axis(sensor.extent.to(points), axes, "the extent").sqrt().reshape(axes)
        return points + pad(spread * torch.randn(len(points), axes), (0, self.size - axes))

    def observe(self, sensor: Sensor, surely: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """(M, Z) a scan in random order, and the values (M,) of the sensor's marks."""
        seen = torch.rand(len(self.states)) < sensor.detection_at(self.states[None]).flatten()
        states = self.states[seen | surely][None]
        if sensor.returns is not None:
            states = self._returns(states[0], sensor)[None]
        true = sensor.measurement(states)[0]
        parts = [wrap(true + _noise(sensor.measurement.noise, true), sensor.measurement.periods)]
        if false := int(sensor.clutter.count.sample()):
            parts.append(sensor.clutter.sample(false))
        detections = torch.cat(parts)
        order, marks = torch.randperm(len(detections)), {}
        for name, mark in (sensor.marks or {}).items():
            own = [_drawn(x, some, len(true)) for x, some in sensor.sources(mark, states)]
            values = by_kind(own, kind_of(states[0], len(own))), _drawn(mark.clutter, states, false)
            marks[name] = torch.cat(values)[order].cpu()
        return detections[order].cpu(), marks


def _drawn(source: Source, states: Tensor, number: int) -> Tensor:
    """(number,) values of a mark. A function of the state gets so many states (1, number, D)."""
    if not number:
        return states.new_zeros(0)
    distribution = source if isinstance(source, Distribution) else source(states)
    return distribution.expand(torch.Size((1, number))).sample()[0].to(states)
