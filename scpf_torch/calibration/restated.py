"""The compiled steps restated for the torch back end, which has derivatives of every order.

A step's records, here of tensors with the rows first, are dressed as the parts of a model.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.birth import DiffuseBirth, Newborn
from scpf_torch.core.counts import CountLaw, Poisson
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.gaussian import Linearised, diagonal
from scpf_torch.core.measurement import Measurement
from scpf_torch.core.mixture import GaussianMixture, Reduction
from scpf_torch.core.motion import Motion
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Clutter, Sensor
from scpf_torch.core.tensors import trusted
from scpf_torch.daughter.interface import DaughterFilter
from scpf_torch.daughter.state import Daughter
from scpf_torch.kernels.adjoint.fallback import matched
from scpf_torch.kernels.adjoint.records import Inputs, Moves, Points, Readings, Rules
from scpf_torch.kernels.adjoint.runs import ENDED, Layout, Schedule
from scpf_torch.kernels.compiled.jit import Integers
from scpf_torch.kernels.interface import TINY


@dataclass
class _Motion(Motion):
    matrix: Tensor
    noise: Tensor

    def linearise(self, means: Tensor, covariances: Tensor, dt: float) -> Linearised:
        return Linearised((self.matrix @ means[..., None])[..., 0], self.matrix, self.noise)


@dataclass
class _Measurement(Measurement):
    offset: Tensor
    jacobian: Tensor
    noise: Tensor
    affine: bool
    periods: Sequence[float] | None

    def __call__(self, states: Tensor) -> Tensor:
        return (self.offset + self.affine * self.jacobian @ states[..., None])[..., 0]

    def linearise(self, means: Tensor, covariances: Tensor) -> Linearised:
        return Linearised(self(means), self.jacobian, self.noise)

    def batch_shape(self, states: Tensor) -> tuple[int, ...]:
        return ()


class _Birth(DiffuseBirth):
    def __init__(self, count: CountLaw, newborn: Newborn) -> None:
        super().__init__(count, 0.0, None)
        self.given = newborn

    def newborn(self, sensor: Sensor, scan: Scan, size: int) -> Newborn:
        return self.given

    def _chances(self, *unused: Any) -> tuple[Tensor, Tensor]:
        return self.given[:2]

    def sample(self, number: int, size: int, sensor: Sensor) -> Tensor:
        raise NotImplementedError("these births stand for one scan of a recording")


def floats_of(daughter: Daughter) -> tuple[Tensor, ...]:
    """The five tensors of a daughter that have a gradient."""
    mixture = daughter.mixture
    return mixture.weights, mixture.means, mixture.covariances, daughter.unseen, daughter.count.mean


def as_daughter(floats: Sequence[Tensor], labels: Tensor, history: Tensor | None) -> Daughter:
    """The inverse of `floats_of`."""
    weights, means, covariances, unseen, count = floats
    mixture = GaussianMixture.trusted(weights, means, covariances, labels)
    return Daughter(mixture, unseen, trusted(Poisson, mean=count), history)


def rows_of(daughter: Daughter, index: Any) -> Daughter:
    """The daughters of these rows."""
    return Daughter.from_tensors({k: x[index] for k, x in daughter.tensors().items()}, Poisson)


def restated_steps(
    filter: DaughterFilter,
    first: Daughter,
    numbers: Tensor,
    schedule: Schedule,
    last: Sequence[Tensor] | None,
) -> list[Tensor]:
    """The terms (S, N) of a run of the kernel, and then its `last` floats if those are given."""
    count, results = schedule.own.shape[1], []
    for column in range(count):
        rows = np.arange(column, len(first.unseen), count)
        daughter, terms = rows_of(first, rows), []
        for k, own in enumerate(schedule.own[:, column]):
            term = numbers.new_zeros(len(rows))
            if own[0] != ENDED:
                daughter, term = _step(filter, daughter, *_arguments(numbers, schedule, k, rows))
            terms.append(term)
        state = [x[rows] for x in last or ()]
        if state and schedule.own[-1, column, 0] != ENDED:
            floats = floats_of(daughter)
            state = [*matched(floats[:3], state[:3]), *floats[3:]]
        results.append([torch.stack(terms, 1), *state])
    joined = [torch.stack(x, 1).flatten(0, 1) for x in zip(*results, strict=True)]
    return [joined[0].T, *joined[1:]]


def _arguments(numbers: Tensor, schedule: Schedule, k: int, rows: Integers) -> tuple[Inputs, Rules]:
    """Those of step k, for rows of one recording."""
    moves, start, stop, label = schedule.own[k, rows[0] % schedule.own.shape[1]].tolist()
    readings, points, affine, *_ = schedule.shared[k].tolist()

    def field(layout: Layout) -> Tensor:
        shape = layout.rows, layout.items, layout.height, layout.width
        tensor = numbers[layout.start : layout.start + int(np.prod(shape))].view(shape)
        tensor = tensor[rows // layout.repeats] if layout.rows > 1 else tensor
        return tensor[:, start:stop] if layout.per_detection else tensor

    def record(kind: Any, block: int) -> Any:
        layouts = schedule.layouts[block, : len(kind._fields)].tolist()
        return kind._make(field(Layout._make(x)) for x in layouts)

    inputs = Inputs(record(Moves, moves), record(Readings, readings), record(Points, points))
    periods = schedule.periods[k, : inputs.points.detections.shape[2]]
    return inputs, schedule.rules._replace(first_label=label, affine=affine, periods=periods)


def _step(
    filter: DaughterFilter, daughter: Daughter, inputs: Any, rules: Rules
) -> tuple[Daughter, Tensor]:
    """The daughters after a step, and its log likelihood (N,)."""
    (matrix, push, *rates), (offset, jacobian, noise, *chances), points = inputs
    survival, births, detection, rate, density, found, born = (
        x[..., 0, 0] for x in (*rates, *chances, *points[2:5])
    )
    detections, variance, *_, means, covariances = points
    detections = detections[0, ..., 0]
    uncertainty = (diagonal(variance[0]) + TINY).sqrt().expand_as(detections)
    scan = trusted(Scan, time=0, detections=detections, uncertainty=uncertainty)
    newborn = Newborn(found[:, 0], born, means[..., 0], covariances)
    birth = _Birth(Poisson(births[:, 0]), newborn)
    dynamics = Dynamics(_Motion(matrix, push), birth, survival[:, 0])
    sensor = Sensor(
        _Measurement(offset, jacobian, noise, rules.affine, rules.periods.tolist()),
        lambda states: detection.expand(states.shape[:-1]),
        Clutter(Poisson(rate[:, 0]), lambda _: density),
    )
    prediction = filter.predict(daughter, dynamics, 1, "torch")
    innovations = filter.innovate(prediction, scan, sensor, birth, rules.first_label, "torch")
    reduction = Reduction(rules.gate, rules.prune, rules.merge, rules.max_components)
    after, assignment = filter.update(innovations, reduction)
    return after, assignment.log_likelihood
