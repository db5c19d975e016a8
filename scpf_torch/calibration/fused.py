"""The daughters of a replay, with a compiled gradient.

The parent of a replay does not depend on its daughters, so their steps can wait until a part of
the model needs the objects' states. With linear parts that is never, and the recording is one
node of the graph. Any other part is run in torch between nodes of one step each.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scpf_torch.calibration.blocks import Block, Blocks, OddShape, is_affine, is_linear
from scpf_torch.calibration.stretch import Step, resampled, stretch
from scpf_torch.core.birth import Birth, DiffuseBirth
from scpf_torch.core.counts import Poisson
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor
from scpf_torch.core.tensors import trusted
from scpf_torch.daughter.bernoulli import LEAST_MISS, MultiBernoulli
from scpf_torch.daughter.phd import PHD
from scpf_torch.daughter.state import Daughter
from scpf_torch.kernels.adjoint.records import Rules
from scpf_torch.kernels.interface import search_axes
from scpf_torch.model.program import DAUGHTER, Program, Timed
from scpf_torch.model.sites import Sites

# These kernels take one particle at a time, and the filter's own take all at once. Those were
# measured to be the quicker beyond so many particles, with a gradient and without.
_MOST_WITH_GRADIENT, _MOST_WITHOUT = 64, 16


def can_fuse(program: Program, particles: int) -> bool:
    """Whether the compiled gradient covers this program, and is the quicker way."""
    return (
        particles <= (_MOST_WITH_GRADIENT if torch.is_grad_enabled() else _MOST_WITHOUT)
        and type(program.filter) in (PHD, MultiBernoulli)
        and program.options.backend != "torch"
        and (program.device.type, program.dtype) == ("cpu", torch.float64)
        and not program.weighs
        and not torch._C._are_functorch_transforms_active()
    )


class Fused:
    """The steps of a `Program` over these scans from a state, with no factor for the likelihood.

    Call it within `program.defaults()`. The state keeps the parent alone, until `finish`.
    """

    def __init__(self, program: Program, scans: Sequence[Scan], state: Any) -> None:
        self.program, self.scans, self.daughter = program, scans, program.daughter(state)
        self.time, self.detections = state[DAUGHTER + "clock"][0].tolist()
        for name in [name for name in state if name.startswith(DAUGHTER)]:
            del state[name]
        self.particles, _, self.size = self.daughter.mixture.means.shape
        self.blocks = Blocks(scans, self.particles, self.size)
        self.tracks = not program.filter.is_intensity
        self.waiting: list[Step] = []
        self.terms: list[Tensor] = []

    def step(self, state: Any, index: int, ancestors: Tensor | None) -> None:
        """Move the parent to a scan, and the daughters of these ancestors (N,) in time."""
        program = self.program
        with Sites(self.particles):
            timed = program.after(self.time, self.scans[index], int(self.detections))
            scan, parent = timed.scan, program.parent(state)
            if timed.moves:
                moved = program.model.transition(parent, scan)
                state.update(parent := program.batched(moved, self.particles, "transition"))
            dynamics, sensor = program.dynamics(parent, scan), program.sensor(parent, scan)
            self._add(timed, index, dynamics, sensor, ancestors)
        self.time, self.detections = scan.time, self.detections + len(scan.detections)

    def finish(self, state: Any) -> Tensor:
        """Put the daughters back in the state, and return each step's log likelihood (S, N)."""
        self._catch_up()
        state.update(self.program.entries(self.daughter, self.time, self.detections))
        return torch.cat([self.program.like.new_zeros(0, self.particles), *self.terms])

    def _add(
        self, timed: Timed, index: int, dynamics: Dynamics, sensor: Sensor, ancestors: Tensor | None
    ) -> None:
        blocks, program, birth = self.blocks, self.program, dynamics.birth
        places = None if ancestors is None else ancestors.numpy()
        factorises = self.tracks or isinstance(sensor.clutter.count, Poisson)
        if factorises and is_affine(sensor) and is_linear(dynamics, self.size):
            with suppress(OddShape):
                moves = blocks.moves(dynamics, None if timed.first else timed.scan.dt)
                readings = blocks.readings(sensor, None)
                return self._wait(timed, index, moves, readings, sensor, birth, places)

        self._catch_up()
        state = program.entries(resampled(self.daughter, places), math.nan, 0)
        prediction = program.predict(state, timed, dynamics)
        if factorises:
            with suppress(OddShape):
                mixture, unseen, survivors, births = prediction[:4]
                readings = blocks.readings(sensor, None if is_affine(sensor) else mixture)
                count = trusted(Poisson, mean=survivors.mean + births.mean)
                if count.mean.shape != (self.particles,):
                    raise OddShape
                self._wait(timed, index, blocks.no_moves, readings, sensor, birth, None)
                mixture = mixture.expand((self.particles,))
                self.daughter = Daughter(mixture, unseen, count, prediction.history)
                return None
        filter, backend = program.filter, program.options.backend
        label = timed.first_label
        innovations = filter.innovate(prediction, timed.scan, sensor, birth, label, backend)
        self.daughter, assignment = filter.update(innovations, program.reduction)
        return self.terms.append(assignment.log_likelihood[None])

    def _wait(
        self,
        timed: Timed,
        index: int,
        moves: Block,
        readings: Block,
        sensor: Sensor,
        birth: Birth | None,
        ancestors: Any,
    ) -> None:
        diffuse = birth if isinstance(birth, DiffuseBirth) else None
        points, start = self.blocks.points(sensor, diffuse, index)
        (number, width), periods = timed.scan.detections.shape, sensor.measurement.periods
        down, across, *_ = *search_axes(width, periods), -1, -1
        limits = self.program.reduction
        rules = Rules(
            start=start,
            stop=start + number,
            first_label=timed.first_label,
            affine=is_affine(sensor),
            periods=np.array(periods or [0.0] * width, float),
            down=down,
            across=across,
            tracks=self.tracks,
            least_miss=LEAST_MISS,
            gate=float(limits.gate),
            prune=float(limits.prune),
            merge=float(limits.merge),
            max_components=int(limits.max_components),
        )
        self.waiting.append(Step((moves, readings, points), rules, ancestors))

    def _catch_up(self) -> None:
        if self.waiting:
            self.daughter, terms = stretch(self.program.filter, self.daughter, self.waiting)
            self.terms.append(terms)
            self.waiting = []
