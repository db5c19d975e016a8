"""The log likelihood of a list of recordings: which passes compute it, and how their terms add up.

A *pass* runs a batch of filters over one recording, or over several in step. It is one of three:

- exact, where the model draws nothing. Each row of the batch is a recording or a parameter value;
- Gaussian, with the same rows, where a Gaussian state can hold every site (`marginalised.py`);
- a replay of recorded particles (`replay.py`), for one recording at a time.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyro
import torch
from pyro.infer.inspect import TrackProvenance
from pyro.poutine import runtime
from pyro.poutine.messenger import Messenger
from torch import Tensor

from scpf_torch.calibration.batch import COLUMNS, MOVES, Batch, Disagreement, groups, unpacked
from scpf_torch.calibration.fused import can_fuse, too_many_dimensions
from scpf_torch.calibration.marginalised import MOST_JOINED, can_join, gaussian_plan, gaussian_steps
from scpf_torch.calibration.probing import Form, form_of
from scpf_torch.calibration.replay import Choices, record, replay
from scpf_torch.calibration.segments import Carry, summed
from scpf_torch.core.axes import matched
from scpf_torch.core.scans import Scan
from scpf_torch.errors import InputError
from scpf_torch.inference.gaussian.evidence import Evidence
from scpf_torch.inference.gaussian.program import GaussianProgram
from scpf_torch.inference.smc import ImpossibleScan
from scpf_torch.model import context
from scpf_torch.model.base import Model
from scpf_torch.model.forms import check_model
from scpf_torch.model.options import Options
from scpf_torch.model.plan import Plan
from scpf_torch.model.program import Program
from scpf_torch.model.surroundings import conditions

# Each recording's recorded choices; an empty list where no particle could explain it.
Draws: TypeAlias = list[list[Choices]]
# From some scans, whether they are the last, and a carry, to the next carry and the scans' terms.
Stepper: TypeAlias = Callable[[range, bool, Carry], tuple[Carry, Tensor]]

_DEFAULTS: dict[str, Any] = {"filter": "pmb", "particles": 32}
_SEGMENT = 256  # scans, whose graph takes about 100 MB
# A compiled step keeps up to 1 kB for each detection and row, so this many take about as much.
_HELD = 10**5
_OVERHEAD = 20  # detections, whose memory is that of a step's own records


class Parameters(Messenger):
    """Hides a model's sites from the caller's handlers, and asks those once for each `pyro.param`.

    A segment is run again in the backward pass, when handlers such as `substitute` are gone. It
    then gets the same tensors from here.
    """

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[str, Tensor] = {}

    def _process_message(self, msg: Any) -> None:
        if msg["type"] != "param":
            msg["stop"] = True
        elif msg["name"] in self.values:
            msg["value"], msg["stop"] = self.values[msg["name"]], True

    def _postprocess_message(self, msg: Any) -> None:
        if msg["type"] == "param":
            self.values[msg["name"]] = msg["value"]


class Pass(NamedTuple):
    """A `batch` for the recordings `members`, whose totals are these `columns` of `width`."""

    batch: Batch
    members: list[int]
    columns: list[int]
    width: int


class Evaluation(NamedTuple):
    """The log likelihood `total`, in the result's shape, and every scan's term with no graph."""

    total: Tensor
    terms: Tensor


def as_recordings(scans: Iterable[Any]) -> tuple[list[Any], bool]:
    """A recording or a list of them as a list, and whether it was one."""
    if isinstance(scans, Iterator):
        scans = list(scans)
    many = isinstance(scans, list | tuple) and len(scans) > 0
    many = many and all(isinstance(x, Sequence | Iterator) for x in scans)
    return (list(scans) if many else [scans]), many


class Likelihood:
    """The likelihood of R recordings under a model, or under others of the same form.

    Args:
        model: The model that prepares the scans and shows the form.
        scans: A recording, or a list of them.
        options: Any of `Options`.
        particles: Whether a random parent must be summed out by particles, whatever the method.

    Attributes:
        given, recordings: The scans as they were given, and as the model prepared them.
        parameters: The names of the `pyro.param`s that the model asked for.
        shape: That of the result.
        own: Whether the model's parameters have a batch, as for a value in each recording.
        plan: That of the Gaussian passes, if they are of that kind.
        sampled: Whether the parent is summed out by particles.
        warnings: What those passes cannot do well.
        compiled: Whether to take the compiled steps wherever they apply. They are compiled at their
            first use, which one value with no gradient would not repay.
    """

    def __init__(
        self, model: Model, scans: Iterable[Any], options: dict[str, Any], particles: bool = False
    ) -> None:
        if options.get("likelihood") == "association":
            raise InputError(
                "the association likelihood is not the data's density: fit the full one"
            )
        check_model(model)
        given, many = as_recordings(scans)
        self.model, self.conditions = model, conditions()
        self.options = Options(**_DEFAULTS | options).completed(model.method, None, model.reduction)
        # Pyro's marks on the parameters, by which it draws a graph, do not pass compiled kernels.
        self.drawing = any(isinstance(x, TrackProvenance) for x in runtime._PYRO_STACK)
        with Parameters() as asked:
            self.given = [matched(x, model) for x in given]
            self.recordings = [unpacked(model.prepare(x, self.options)) for x in self.given]
            trial = self._program(context.twin(model))
            form = form_of(trial, max(self.recordings, key=len))
            if form.extended and "filter" not in options:
                self.options = self.options.replace(filter="extended")
                trial = self._program(trial.model)
            self._choose(trial, form, particles)
        self.parameters, self.own = list(asked.values), bool(form.shape)
        self.shape = _result_shape(form.shape, len(given) if many else None)
        self.compiled = form.learns or many or len(form.shape) > 1
        self._fields = [COLUMNS, *[MOVES] * bool(trial.shapes), *["dt"] * bool(self.plan)]
        self._passes: list[Pass] | None = None

    def _choose(self, trial: Program, form: Form, particles: bool) -> None:
        """Settle the kind of the passes, and whether one can take several recordings."""
        self._fuses = can_fuse(trial) and not self.drawing
        if len(form.shape) > 1 and (form.random or trial.shapes or not can_fuse(trial)):
            raise too_many_dimensions(form.shape)
        self.plan, self.warnings = None, list[str]()
        if form.random and self.options.allowed.gaussian and not particles:
            if torch._C._are_functorch_transforms_active():  # `torch.func` cannot see into kernels
                self.options = self.options.replace(backend="torch")
                trial = self._program(trial.model)
            longest = max(self.recordings, key=len)
            self.plan, self.warnings = gaussian_plan(trial, longest, form.shape)
        self.sampled = form.random and self.plan is None
        if self.sampled and form.shape:
            raise InputError(
                f"the model has a batch of {form.shape[0]} parameter values, and a parent that is "
                "summed out by particles, which need that dimension: pass one value and one "
                "recording at a time (vectorize_particles=False), or draw the parameters in "
                "initial() and use infer. If the model is close to linear in its sites, the method "
                "laplace takes the batch"
            )
        in_torch = self.options.backend == "torch" or not trial.like.is_cpu
        parentless = not (form.random or trial.shapes or trial.weighs)
        if in_torch and parentless and len(self.recordings) > 1 and can_join(trial):
            # The Gaussian step can join recordings in torch, as a GPU needs. Its state is empty.
            self.plan = Plan(self.options.filter, gaussian=True)
        self._joins = can_join(trial) if self.plan else self._fuses and not self.sampled

    def _program(self, model: Model, kind: type[Program] = Program, **changes: Any) -> Program:
        program = kind(model, **dict(self.options) | changes)
        program.conditions = self.conditions
        return program

    def only(self, recordings: Sequence[Sequence[Scan]]) -> Likelihood:
        """That of other prepared scans. A batch of parameters needs as many recordings again."""
        other = copy.copy(self)
        other.recordings, other._passes = [list(x) for x in recordings], None
        other.shape = self.shape if self.own else (len(recordings),)
        return other

    @property
    def passes(self) -> list[Pass]:
        """As few passes as the fields of a scan that the model is known to read allow."""
        if self._passes is None:
            places = [[k] for k in range(len(self.recordings))]
            if self._joins and len(places) > 1:
                places = groups(self.recordings, self._fields)
            if self.plan and not self.own:
                places = [
                    x[k : k + MOST_JOINED] for x in places for k in range(0, len(x), MOST_JOINED)
                ]
            self._passes = [self._pass(sorted(members)) for members in places]
        return self._passes

    def regroup(self, field: str) -> None:
        """From now on, keep apart the recordings that differ in this field of their scans."""
        self._fields.append(field)
        self._passes = None

    def _pass(self, members: list[int]) -> Pass:
        scans, count = [self.recordings[k] for k in members], len(self.recordings)
        if not self.own:
            rows = self.options.particles if self.sampled else len(members)
            return Pass(Batch(scans, (rows,)), members, list(range(len(members))), len(members))
        if self._joins:  # the rows of the other recordings stand idle
            chosen = set(members)
            scans = [x if k in chosen else [] for k, x in enumerate(self.recordings)]
        return Pass(Batch(scans, self.shape), members, members, count)

    def draw(self, model: Model, seed: int | None = None) -> Draws | None:
        """The particles' choices under a model, if there are any. Each recording has its seed."""
        if not self.sampled:
            return None
        draws, first = Draws(), self.options.seed if seed is None else seed
        values = {name: pyro.param(name) for name in self.parameters}
        for place, scans in enumerate(self.recordings):
            with Parameters():
                program = self._program(context.twin(model), seed=first + place)
                try:
                    draws.append(record(program, scans, values))
                except ImpossibleScan:
                    draws.append([])
        return draws

    def evaluate(
        self, model: Model, draws: Draws | None = None, segment: int | None = None
    ) -> Evaluation:
        """The log likelihood under a model, holding the graph of `segment` scans at a time."""
        parameters, results = Parameters(), list[Evaluation]()
        while len(results) < len(self.passes):
            try:
                one = self.passes[len(results)]
                results.append(self._evaluated(model, one, draws, segment, parameters))
            except Disagreement as found:
                self.regroup(found.field)
                results = []
        totals, terms = zip(*results, strict=True)
        order = np.argsort([k for one in self.passes for k in one.members]).tolist()
        return Evaluation(torch.cat(totals, 1)[:, order].reshape(self.shape), torch.cat(terms))

    def _evaluated(
        self, model: Model, one: Pass, draws: Draws | None, size: int | None, parameters: Parameters
    ) -> Evaluation:
        """The totals (B, members) of a pass, and its terms."""
        steps, rows = range(len(one.batch.scans)), 1 if self.sampled else one.batch.rows
        terms = torch.zeros(len(steps), rows, dtype=torch.float64, device=self.options.device)
        total, size = terms.sum(0), size or self._segment(one.batch)
        try:
            if steps:
                run = self.stepper(model, one, draws, parameters)
                parts = [steps[k : k + size] for k in steps[::size]]
                total, terms = summed([partial(run, x, len(parts) == 1) for x in parts], model)
        except ImpossibleScan:
            total, terms = total - math.inf, terms - math.inf
        terms = terms.unflatten(1, (-1, one.width))[..., one.columns].sum(1).T
        lengths = [len(self.recordings[k]) for k in one.members]
        terms = torch.cat([x[:length] for x, length in zip(terms, lengths, strict=True)])
        return Evaluation(total.view(-1, one.width)[:, one.columns], terms)

    def stepper(
        self, model: Model, one: Pass, draws: Draws | None, parameters: Parameters
    ) -> Stepper:
        """A function that runs some of a pass's steps, as `replay` does, under a model."""
        batch, choices = one.batch, draws and draws[one.members[0]]
        if draws and not choices:
            raise ImpossibleScan
        with Parameters():
            program = self._program(model, GaussianProgram if self.plan else Program)
        program.model, step = batch.watched(model), self._step(program, batch, choices or None)

        def run(part: range, final: bool, carry: Carry) -> tuple[Carry, Tensor]:
            with parameters:
                carry, terms = step(part, final, carry)
            return carry, batch.masked(terms, part)

        return run

    def _step(self, program: Program, batch: Batch, choices: list[Choices] | None) -> Stepper:
        if self.plan:
            assert isinstance(program, GaussianProgram)
            program.plan = self.plan
            return partial(gaussian_steps, Evidence(program, batch.rows, self.own), batch)
        program.planned = None if self.sampled else frozenset()
        needed = len(batch.recordings) > 1 or len(batch.shape) > 1
        fuse = needed or (self.compiled and self._fuses and can_fuse(program, batch.rows))
        return partial(replay, program, batch, choices, fuse)

    def _segment(self, batch: Batch) -> int:
        """The default number of scans whose graph is held at once."""
        least = max(_SEGMENT, math.isqrt(len(batch.scans)))
        if len(batch.scans) <= least or self.plan or not (self._fuses and self.compiled):
            return least
        each = batch.rows / len(batch.recordings) * (batch.sizes.sum(1).mean() + _OVERHEAD)
        return max(least, int(_HELD / each))


def _result_shape(batch: tuple[int, ...], recordings: int | None) -> tuple[int, ...]:
    if recordings is None:
        return batch
    if recordings > 1 and batch[-1:] not in ((), (1,), (recordings,)):
        raise InputError(
            f"there are {recordings} recordings, but the model's parameters have the batch shape "
            f"{batch}: its last dimension must be {recordings}, to give each its own value, or 1"
        )
    return np.broadcast_shapes(batch, (recordings,))
