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

from scpf_torch.core.birth import DetectionBirth
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.gaussian import wrap
from scpf_torch.core.scans import Recording, Scan, check_order, checked
from scpf_torch.core.sensor import Sensor
from scpf_torch.core.tensors import identity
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
        scans: The scans, with any controls that they were given.
        recording: Their detections, packed.
        parent: The frame or time of each scan, and the model's quantities then.
        objects: The frame or time, `label` and state of each object in each scan.
    """

    scans: list[Scan]
    recording: Recording
    parent: pd.DataFrame
    objects: pd.DataFrame


def simulate(
    model: Model, scans: int | Sequence[Scan], seed: int = 0, device: str | torch.device = "cpu"
) -> Simulation:
    """Draw from a model: this many scans one unit of time apart, or the detections of these.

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
            drawn.append(
                replace(
                    blank,
                    detections=world.observe(sensor, newborn).cpu(),
                    uncertainty=None,
                    time_offsets=None,
                    extras=None,
                )
            )
            names, values = program.quantities(parent, 1)
            parents.append(values[0].numpy(force=True))
            objects.append((world.labels.numpy(force=True), world.states.numpy(force=True)))
    return _tabulate(program.layout, drawn, pd.DataFrame(parents, columns=names), objects)


def _tabulate(
    model: Model,
    scans: list[Scan],
    parent: pd.DataFrame,
    objects: list[tuple[np.ndarray, np.ndarray]],
) -> Simulation:
    times = np.array([scan.time for scan in scans])
    numbered = bool((np.diff(times) == 1).all() and times[0] % 1 == 0)
    time_name, times = ("frame", times.astype(np.int64)) if numbered else ("time", times)
    labels, states = zip(*objects, strict=True)
    truth = pd.DataFrame(np.concatenate(states), columns=model.state_names())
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
    return draws.reshape(like.shape)


class _World:
    """The true objects: `states` (I, D) and `labels` (I,)."""

    def __init__(self, model: Model) -> None:
        self.size = model.state_size()
        self.states, self.labels, self.born = torch.zeros(0, self.size), torch.arange(0), 0
        if model.objects is not None:
            known = model.objects.to(self.states)
            self._add(known.means + _noise(known.covariances, known.means))

    def _add(self, states: Tensor) -> None:
        self.states = torch.cat([self.states, states])
        self.labels = torch.cat([self.labels, self.born + torch.arange(len(states))])
        self.born += len(states)

    def advance(self, dynamics: Dynamics, dt: float | None, sensor: Sensor) -> int:
        """Let objects die, move and be born; return how many at the end must be detected."""
        if dt:
            lives = dynamics.survival_over(dt, self.states[None])
            alive = torch.rand(len(self.states)) < lives.flatten()
            self.states, self.labels = self.states[alive], self.labels[alive]
            points = 1e-18 * identity(self.size, self.states).expand(len(self.states), -1, -1)
            step = dynamics.motion.linearise(self.states[None], points[None], dt)
            self.states = step.mean[0] + _noise(step.noise, self.states)
        if dynamics.birth is None:
            return 0
        number = int(dynamics.birth.count_since(dt).sample())
        self._add(dynamics.birth.sample(number, self.size, sensor))
        return number if isinstance(dynamics.birth, DetectionBirth) else 0

    def observe(self, sensor: Sensor, surely: int) -> Tensor:
        """(M, Z) a scan, in random order."""
        seen = torch.rand(len(self.states)) < sensor.detection_at(self.states[None]).flatten()
        seen[len(seen) - surely :] = True
        true = sensor.measurement(self.states[seen][None])[0]
        parts = [wrap(true + _noise(sensor.measurement.noise, true), sensor.measurement.periods)]
        if false := int(sensor.clutter.count.sample()):
            parts.append(sensor.clutter.sample(false))
        detections = torch.cat(parts)
        return detections[torch.randperm(len(detections))]
