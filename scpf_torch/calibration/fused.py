"""A program's steps for the filters "phd" and "pmb", in the kernel that has a compiled gradient.

Once its random choices are fixed, the parent does not depend on the objects. So the filters' steps
can wait until a part of the model needs the objects' states. With linear parts that is never, and
the whole recording is one node of the graph. Any other part runs in torch, between one-step nodes.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scpf_torch.calibration.batch import Batch
from scpf_torch.calibration.blocks import Block, Blocks, OddShape, is_affine, is_linear
from scpf_torch.calibration.node import Step, run_steps
from scpf_torch.calibration.restated import rows_of
from scpf_torch.core.birth import Birth, DiffuseBirth
from scpf_torch.core.counts import Poisson
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.sensor import Sensor
from scpf_torch.core.tensors import trusted
from scpf_torch.daughter.bernoulli import LEAST_MISS, MultiBernoulli
from scpf_torch.daughter.phd import PHD
from scpf_torch.daughter.state import Daughter
from scpf_torch.errors import InputError
from scpf_torch.kernels.adjoint.records import Rules
from scpf_torch.model.program import DAUGHTER, Program, Timed
from scpf_torch.model.sites import Sites

# The filters' own kernels are the quicker beyond so many particles, with a gradient and without.
_MOST_WITH_GRADIENT, _MOST_WITHOUT = 64, 16


def can_fuse(program: Program, particles: int = 1) -> bool:
    """Whether the compiled gradient covers this program, and is the quicker way."""
    return (
        particles <= (_MOST_WITH_GRADIENT if torch.is_grad_enabled() else _MOST_WITHOUT)
        and type(program.filter) in (PHD, MultiBernoulli)
        and program.options.backend != "torch"
        and (program.device.type, program.dtype) == ("cpu", torch.float64)
        and not program.weighs
        and not torch._C._are_functorch_transforms_active()
    )


def too_many_dimensions(shape: tuple[int, ...]) -> InputError:
    """The error for a batch of parameters that only the linear steps of this module can take."""
    return InputError(
        f"the model's parameters have the batch shape {shape}. Several dimensions need a model "
        "with no parent and with linear parts, under pmb or phd on the CPU: flatten them into "
        "one, or turn off vectorize_particles or Predictive's parallel"
    )


class Fused:
    """Some steps of a `Program` from a state, with no factor for the likelihood.

    Call it within `program.defaults()`. The state keeps the parent alone, until `finish`.
    """

    def __init__(self, program: Program, batch: Batch, part: range, state: Any) -> None:
        self.program, self.batch, self.daughter = program, batch, program.daughter(state)
        self.time, self.detections = state[DAUGHTER + "clock"][0].tolist()
        for name in [name for name in state if name.startswith(DAUGHTER)]:
            del state[name]
        self.size = self.daughter.mixture.means.shape[-1]
        self.blocks, limits = Blocks(batch, part, self.size), program.reduction
        # The first five differ from step to step, and the kernel fills them in.
        self.rules = Rules(
            first_label=0,
            affine=True,
            periods=np.zeros(0),
            down=0,
            across=0,
            tracks=not program.filter.is_intensity,
            least_miss=LEAST_MISS,
            gate=float(limits.gate),
            prune=float(limits.prune),
            merge=float(limits.merge),
            max_components=int(limits.max_components),
        )
        self.waiting: list[Step] = []
        self.terms: list[Tensor] = []

    def step(self, state: Any, index: int, ancestors: Tensor | None) -> None:
        """Move the parent to a scan, and queue the step of the daughters of these ancestors."""
        program, rows = self.program, self.batch.rows
        if ancestors is not None:
            self._catch_up()
            self.daughter = rows_of(self.daughter, ancestors)
        with Sites(rows, program.conditions, None, program.planned):
            timed = program.after(self.time, self.batch.scans[index], int(self.detections))
            scan, parent = timed.scan, program.parent(state)
            if timed.moves:
                moved = program.model.transition(parent, scan)
                state.update(parent := program.batched(moved, rows, "transition"))
            self._add(timed, index, program.dynamics(parent, scan), program.sensor(parent, scan))
        self.time, self.detections = scan.time, self.detections + len(scan.detections)

    def finish(self, state: Any, final: bool) -> Tensor:
        """Each step's log likelihood (S, N). The state gets the daughters, unless it is `final`."""
        self._catch_up(final)
        if not final:
            state.update(self.program.entries(self.daughter, self.time, self.detections))
        return torch.cat([self.program.like.new_zeros(0, self.batch.rows), *self.terms])

    def _add(self, timed: Timed, index: int, dynamics: Dynamics, sensor: Sensor) -> None:
        blocks, program, batch, birth = self.blocks, self.program, self.batch, dynamics.birth
        covered = self.rules.tracks or isinstance(sensor.clutter.count, Poisson)
        # The compiled gradient has one newborn a detection, and no factor for each pair.
        covered &= program.kinds is None and sensor.returns is None
        covered &= all(x.is_shared for x in (sensor.marks or {}).values())
        if covered and is_affine(sensor) and is_linear(dynamics, self.size):
            with suppress(OddShape):
                gaps = [None] if timed.first else batch.gaps_at(index)
                made = {dt: blocks.moves(dynamics, dt) for dt in dict.fromkeys(gaps)}
                readings = blocks.readings(sensor, None)
                return self._wait(index, [made[dt] for dt in gaps], readings, sensor, birth)

        if len(batch.shape) > 1:
            raise too_many_dimensions(batch.shape)
        batch.require("dt")
        self._catch_up()
        prediction = program.predict(program.entries(self.daughter, math.nan, 0), timed, dynamics)
        if covered:
            with suppress(OddShape):
                mixture, unseen, survivors, births = prediction[:4]
                readings = blocks.readings(sensor, None if is_affine(sensor) else mixture)
                count = trusted(Poisson, mean=survivors.mean + births.mean)
                if count.mean.shape != (batch.rows,):
                    raise OddShape
                self._wait(index, [blocks.no_moves], readings, sensor, birth)
                mixture = mixture.expand((batch.rows,))
                self.daughter = Daughter(mixture, unseen, count, prediction.history)
                return None
        batch.require("detections")  # the filter's own update gives every row the same scan
        filter, backend, label = program.filter, program.options.backend, timed.first_label
        innovations = filter.innovate(prediction, timed.scan, sensor, birth, label, backend)
        self.daughter, assignment = filter.update(innovations, program.reduction)
        blocks.since = index + 1
        return self.terms.append(assignment.log_likelihood[None])

    def _wait(
        self, index: int, moves: list[Block], readings: Block, sensor: Sensor, birth: Birth | None
    ) -> None:
        diffuse = birth if isinstance(birth, DiffuseBirth) else None
        points, first = self.blocks.points(sensor, diffuse, index)
        periods = sensor.measurement.periods or [0.0] * sensor.measurement.noise.shape[-1]
        self.waiting.append(Step(moves, readings, points, first, is_affine(sensor), periods))

    def _catch_up(self, final: bool = False) -> None:
        if self.waiting:
            start, steps = self.blocks.since, self.waiting
            daughter, terms = run_steps(
                self.program.filter, self.daughter, self.batch, start, steps, self.rules, final
            )
            if log_marks := self.blocks.log_marks:
                nothing = torch.zeros_like(terms[0])
                own = (log_marks.pop(start + k, nothing) for k in range(len(steps)))
                terms = terms + torch.stack(list(own))
            self.terms.append(terms)
            self.daughter, self.waiting = daughter or self.daughter, []
            self.blocks.since += len(steps)
