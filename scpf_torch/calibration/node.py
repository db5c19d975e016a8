"""Consecutive steps of N filters in the compiled kernel, as one node of autograd's graph."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from scpf_torch.calibration.batch import Batch
from scpf_torch.calibration.blocks import Block
from scpf_torch.calibration.restated import as_daughter, floats_of, restated_steps
from scpf_torch.daughter.interface import DaughterFilter
from scpf_torch.daughter.state import Daughter
from scpf_torch.kernels.adjoint.fallback import by_autograd, needs_autograd
from scpf_torch.kernels.adjoint.records import Objects, Rules
from scpf_torch.kernels.adjoint.runs import ENDED, SHORT_TAPE, Schedule, Values, run_rows
from scpf_torch.kernels.adjoint.tape import NODE
from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.kernels.interface import search_axes

# The first tape has so many nodes for each component and detection, which is enough for most scans.
_NODES = 1000
# It also has room to keep a row's steps for the gradient, at the usual number of nodes a detection,
# up to 16 MB. The steps that it cannot keep are run twice.
_USUAL_NODES, _MOST_KEPT = 200, 2**19
_HYPOTHESES = 8  # components that are first made room for, for each detection of a scan


class Step(NamedTuple):
    """What one step takes.

    Attributes:
        moves: The block of each of the C recordings, or one for all.
        readings, points: Those blocks.
        first: The step at which the block of points begins.
        affine: Whether the measurement is the same linear map for every component.
        periods: (Z,) those of the measurement, or 0.
    """

    moves: Sequence[Block]
    readings: Block
    points: Block
    first: int
    affine: bool
    periods: Sequence[float]


def run_steps(
    filter: DaughterFilter,
    daughter: Daughter,
    batch: Batch,
    start: int,
    steps: Sequence[Step],
    rules: Rules,
    final: bool,
) -> tuple[Daughter | None, Tensor]:
    """The objects after S steps from the scan `start` on, and each one's log likelihood (S, N).

    `final` says that the objects are not needed, and that the terms will be summed. The gradient of
    that sum is then found at once, which spares the backward pass a second run.
    """
    numbers, schedule = _scheduled(batch, start, steps, rules)
    tensors = numbers, *floats_of(daughter)
    at_once = final and torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
    run = _Run(filter, daughter, schedule, final, at_once)
    terms, *state = _Node.apply(run, *tensors)
    if final:
        return None, terms
    labels, history = map(torch.from_numpy, run.last[4:])
    return as_daughter(state, labels, history if rules.tracks else None), terms


def _scheduled(
    batch: Batch, start: int, steps: Sequence[Step], rules: Rules
) -> tuple[Tensor, Schedule]:
    """The flat array of the steps' numbers, and where each step finds its own."""
    blocks = list({id(x): x for y in steps for x in (*y.moves, y.readings, y.points)}.values())
    place, part = {id(x): k for k, x in enumerate(blocks)}, slice(start, start + len(steps))
    layouts = np.stack([block.layout for block in blocks])
    layouts[:, :, 0] += np.cumsum([0, *(len(x.numbers) for x in blocks[:-1])])[:, None]

    own = np.empty((*batch.sizes[part].shape, 4), np.int64)
    shared, periods = [], np.zeros((len(steps), max(len(x.periods) for x in steps)))
    for k, step in enumerate(steps):
        width = len(step.periods)
        own[k, :, 0], periods[k, :width] = [place[id(x)] for x in step.moves], step.periods
        axes = (*search_axes(width, step.periods), -1, -1)[:2]
        shared.append((place[id(step.readings)], place[id(step.points)], step.affine, *axes))
    own[..., 0][~batch.active[part]] = ENDED
    own[..., 1] = batch.starts[part] - batch.starts[[x.first for x in steps], :1]
    own[..., 2], own[..., 3] = own[..., 1] + batch.sizes[part], batch.first_labels[part]
    loads = np.tile((batch.sizes[part] + batch.active[part]).sum(0), batch.rows // own.shape[1])
    schedule = Schedule(layouts, np.array(shared, np.int64), own, periods, rules, _workers(loads))
    return torch.cat([block.numbers for block in blocks]), schedule


def _workers(loads: Integers) -> Integers:
    """(N,) a thread for each row: the heaviest go first, each to the one with the least to do."""
    totals, workers = [0] * torch.get_num_threads(), np.empty(len(loads), np.int64)
    for row in np.argsort(-loads, kind="stable").tolist():
        workers[row] = least = totals.index(min(totals))
        totals[least] += int(loads[row])
    return workers


def _arrays(floats: Sequence[Tensor], labels: Integers, history: Integers) -> Objects:
    weights, means, covariances, unseen, count = (x.numpy(force=True) for x in floats)
    arrays = weights, means[..., None], covariances, np.stack([unseen, count], 1), labels, history
    return Objects._make(np.array(x, order="C") for x in arrays)


def _tensors(objects: Objects) -> list[Tensor]:
    weights, means, covariances, totals = objects[:4]
    return [torch.from_numpy(x.copy()) for x in (weights, means[..., 0], covariances, *totals.T)]


def _zeros(like: Objects, width: int) -> Objects:
    """Room for so many components in each row."""
    shapes = [(len(x), width, *x.shape[2:]) for x in like]
    shapes[3] = like.totals.shape
    return Objects._make(np.zeros(shape, x.dtype) for shape, x in zip(shapes, like, strict=True))


class _Run:
    """The kernel's arguments, and what the forward pass leaves for the backward one."""

    def __init__(
        self,
        filter: DaughterFilter,
        first: Daughter,
        schedule: Schedule,
        final: bool,
        at_once: bool,
    ) -> None:
        self.filter, self.schedule, self.final, self.at_once = filter, schedule, final, at_once
        self.labels, self.history = first.mixture.labels, first.history
        history = self.labels if self.history is None else self.history
        self.first = _arrays(floats_of(first), self.labels.numpy(), history.numpy())
        self.last, self.slopes = _zeros(self.first, 0), list[Tensor]()
        self.sizes = schedule.own[..., 2] - schedule.own[..., 1]
        self.tape_length = _NODES * (self.labels.shape[1] + int(self.sizes.max()) + 2)

    def _run(
        self, room: int, d_terms: Floats | None = None, d_last: Objects | None = None
    ) -> tuple[Values, list[Tensor], Integers]:
        """The results, the slopes in the node's tensors if `d_terms` is given, and the sizes."""
        shape, wanted = (len(self.sizes), len(self.labels)), d_terms is not None
        workers, sizes = int(self.schedule.workers.max()) + 1, np.empty(shape[1], np.int64)
        kept = min(_USUAL_NODES * int((self.sizes + 2).sum(0).max()), _MOST_KEPT) * wanted
        while True:
            values = Values(self.numbers, self.first, _zeros(self.first, room), np.zeros(shape))
            slopes = values
            if d_terms is not None:
                gradients = np.zeros((workers, self.numbers.shape[1]))
                d_first = _zeros(self.first, self.labels.shape[1])
                slopes = Values(gradients, d_first, d_last or _zeros(self.first, 0), d_terms)
            tapes = np.empty((workers, max(self.tape_length, kept)), NODE)
            run_rows(workers, tapes, self.schedule, values, slopes, wanted, sizes)
            if (sizes != SHORT_TAPE).all():
                break
            self.tape_length = 4 * tapes.shape[1]
        if not wanted:
            return values, [], sizes
        return values, [torch.from_numpy(slopes.numbers.sum(0)), *_tensors(slopes.first)], sizes

    def forward(self, numbers: Tensor) -> tuple[Tensor, ...]:
        self.numbers = numbers.numpy(force=True)[None]
        if self.final:
            ones = np.ones((len(self.sizes), len(self.labels))) if self.at_once else None
            values, self.slopes, _ = self._run(0, ones)
            return (torch.from_numpy(values.terms),)
        room = 2 * self.labels.shape[1] + _HYPOTHESES * int(self.sizes.max())
        values, _, sizes = self._run(room)
        if (width := int(sizes.max())) > room:
            values = self._run(width)[0]
        totals = values.last.totals
        self.last = Objects._make(x[:, :width].copy() for x in values.last)._replace(totals=totals)
        padding = np.arange(width) >= sizes[:, None]
        self.last.covariances[padding] = np.eye(self.first.means.shape[2])
        return torch.from_numpy(values.terms), *_tensors(self.last)

    def backward(self, d_terms: Floats, d_state: Sequence[Tensor]) -> list[Tensor]:
        active = self.schedule.own[..., 0] != ENDED
        seeds = d_terms[np.tile(active, len(self.labels) // active.shape[1])]
        if self.slopes and len(seeds) and (seeds == seeds[0]).all():
            return [float(seeds[0]) * slope for slope in self.slopes]
        d_last = _arrays(d_state, *self.last[4:]) if d_state else None
        return self._run(0, np.array(d_terms, order="C"), d_last)[1]

    def in_torch(self, numbers: Tensor, *floats: Tensor) -> Sequence[Tensor]:
        """What `forward` returns, by the torch back end."""
        first = as_daughter(floats, self.labels, self.history)
        last = None if self.final else _tensors(self.last)
        return restated_steps(self.filter, first, numbers, self.schedule, last)


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, run: _Run, *tensors: Tensor) -> tuple[Tensor, ...]:
        context.run = run
        context.save_for_backward(*tensors)
        return run.forward(tensors[0])

    @staticmethod
    def backward(context: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        if needs_autograd(seeds):
            return None, *by_autograd(context.run.in_torch, context.saved_tensors, seeds)
        return None, *context.run.backward(seeds[0].numpy(force=True), seeds[1:])
