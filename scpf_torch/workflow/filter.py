"""The step-by-step form, for live data: the user's object over a method and its program."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numba.core import event

from scpf_torch.checks.matching import Matched
from scpf_torch.checks.record import FitRecord, match, record_fit, split_totals
from scpf_torch.checks.review import series
from scpf_torch.compat import states as first_format
from scpf_torch.core.columns import Arrays, nest, part
from scpf_torch.core.regions import Region
from scpf_torch.core.scans import Scan
from scpf_torch.errors import InputError
from scpf_torch.inference import queries
from scpf_torch.inference.belief import belief_of
from scpf_torch.inference.filter import Estimate
from scpf_torch.inference.logbook import Logbook
from scpf_torch.inference.method import Method, Outcome
from scpf_torch.inference.planning.budget import check_memory
from scpf_torch.inference.population import Population
from scpf_torch.inference.replanning import REMEMBERED, Replanning, method_for
from scpf_torch.inference.sampled.custom import Guide
from scpf_torch.inference.stored import pack_scans, unpack_scans
from scpf_torch.kernels.interface import UpdateTerms
from scpf_torch.model.base import Model, Parent
from scpf_torch.model.options import Options
from scpf_torch.model.plan import Plan
from scpf_torch.model.program import Program
from scpf_torch.model.sites import Unplanned
from scpf_torch.smoothing.run import Run
from scpf_torch.smoothing.smoothers import choose_smoothers
from scpf_torch.workflow import stages
from scpf_torch.workflow.result import Result

_FORGET_EVERY = 100  # scans, after which the labels of components that have died are dropped


class Filter:
    """Infers a model's parent and objects one scan at a time.

    Args:
        model: The model.
        history: Whether to keep what `result` needs. Without it, memory does not grow.
        guide: A proposal for the sites of `transition`, called as `guide(parent, scan)` with the
            same arguments, like a guide of Pyro's `SMCFilter`. Every site is then sampled.
        **options: See `Options`.

    Attributes:
        options: The options, with the model's choices and the plan's filled in.
        plan: What runs at each stage. None until there is a scan to plan on.
        steps: The number of scans so far.
    """

    def __init__(
        self, model: Model, *, history: bool = False, guide: Guide | None = None, **options: Any
    ) -> None:
        self.model, self.steps, self._history = model, 0, history
        self._planning = Replanning(model, options, guide)
        self._program: Program | None = None  # there is one once there is a plan,
        self._current: tuple[Method, Population] | None = None  # and these once there was a scan
        self._past: list[Scan] | None = []
        self._logbook, self._record = Logbook(history), FitRecord()
        self._reported: list[str] | None = None
        self._last: tuple[Outcome, Callable[[], UpdateTerms], Matched | None] | None = None
        self._run: Run | None = None

    @property
    def program(self) -> Program:
        """The model as this filter runs it."""
        return self._program or self._planning.unplanned

    @property
    def options(self) -> Options:
        return self.program.options

    @property
    def plan(self) -> Plan | None:
        return None if self._program is None else self._program.plan

    def preview(self, scans: Sequence[Scan]) -> None:
        """Show a new filter the scans to come, so that it can plan once and for all."""
        self._planning.coming = scans
        if len(scans) and not self.steps:
            self._replan(scans)
            check_memory(self.program, scans)

    def step(self, scan: Scan) -> Estimate:
        """Take in the next scan. If it is refused, the filter stays as it was."""
        start, compiling = time.perf_counter(), [0.0]
        if not isinstance(scan, Scan):
            raise InputError(f"a step takes a Scan(time, detections), not a {type(scan).__name__}")
        self._planning.check_conditions(self.plan)
        with event.install_timer("numba:compiler_lock", compiling.append), _naming(scan):
            method, state, info = self._advance(scan)
            with self.program.defaults(), torch.no_grad():
                belief, matched = belief_of(method, state, info), None
                objects = self._logbook.listed(self.program, belief)
                if self._history:
                    matched = record_fit(self._record, self.steps, scan, belief)
        self._current, self._last, self._run = (method, state), (info, belief.terms, matched), None
        self.steps += 1
        if self.steps % _FORGET_EVERY == 0:
            self._logbook.labeller.forget_all_but(queries.labels_held(state))
        self._remember(scan)
        seconds = time.perf_counter() - start - sum(compiling)
        kinds = queries.kind_counts(self.program, state)
        self._logbook.add(self.steps - 1, scan.time, belief, objects, seconds, kinds)
        return Estimate.of(scan.time, belief, objects, seconds, kinds)

    def _advance(self, scan: Scan) -> tuple[Method, Population, Outcome]:
        """The method's step, under a new plan if the scan shows that one is needed."""
        if self.plan is None or self._planning.is_due(self._past, scan):
            self._replan([*(self._past or ()), scan])
        try:
            return self._method_step(scan)
        except Unplanned as error:
            earlier = self.plan
            if self._past is not None and self._planning.adapts:
                self._replan([*self._past, scan], [self.steps])
            if self.plan == earlier:
                raise InputError(
                    f"{error}: use the method auto with history=True, or have the option "
                    "`sites` sample the site behind it"
                ) from None
        return self._method_step(scan)

    def _method_step(self, scan: Scan) -> tuple[Method, Population, Outcome]:
        method, state = self._current or self._begin(self.program, scan)
        with self.program.running(self.steps + 1):
            return method, *method.step(state, scan, self._past)

    def _begin(
        self, program: Program, first: Scan | None, past: Sequence[Scan] = ()
    ) -> tuple[Method, Population]:
        """A program's method, and its state after any `past` scans, of which this is the first."""
        with program.running():
            method = method_for(program, self._planning.guide)
            state = method.init(first, self._history and bool(program.options.smooth))
            for index, scan in enumerate(past):
                state, _ = method.step(state, scan, past[:index] if program.plan.static else None)
        return method, state

    def _replan(self, scans: Sequence[Scan], also: Sequence[int] = ()) -> None:
        """Plan for these scans. If that needs another method, it takes in the scans so far."""
        plan, program, current = self._planning.plan(scans, also), self._program, self._current
        if program is not None and plan.runs_like(program.plan):
            self._planning.assign(program, plan)
        else:
            program = self._planning.program(plan, self._reported)
            current = self._begin(program, self._past[0], self._past) if self._past else None
        self._install(program, current, scans)

    def _install(
        self, program: Program, current: tuple[Method, Population] | None, scans: Sequence[Scan]
    ) -> None:
        smooths = self._history and program.options.smooth
        smoothers = choose_smoothers(program, scans) if smooths else ()
        program.plan = replace(program.plan, smoothers=smoothers)
        self._program, self._current, self._run = program, current, None

    def _remember(self, scan: Scan) -> None:
        if self._past is None:
            return
        self._past.append(scan)
        if len(self._past) > (REMEMBERED if self._planning.adapts else 1) and not self._history:
            self._past = None
            if static := self.program.plan.static:
                warnings.warn(
                    f"without history=True, after {REMEMBERED} scans {', '.join(static)} "
                    "can only be shrunk and jittered (Liu and West), which is approximate",
                    stacklevel=3,
                )

    def forecast(self, time: float, control: Any = None) -> Estimate:
        """What the scans so far say about a later time. The filter stays as it was.

        The parent makes one transition, with this `control`, and the objects move, die and appear.
        """
        if self._current is None:
            raise InputError("forecast needs a step first")
        axes = getattr(self.program.layout.birth, "axes", 1)
        scan = Scan(time, np.zeros((0, axes)), control=control)  # type: ignore[arg-type]
        blind = self._planning.program(self.program.plan, self._reported)
        blind.blind = True
        with _naming(scan), blind.running(self.steps + 1):
            method = method_for(blind, moves=False)
            stepped = method.step(self._current[1]._replace(history=None), scan)
            belief = belief_of(method, *stepped)
            objects = self._logbook.listed_aside(blind, belief.mixture)
            return Estimate.of(time, belief, objects, 0.0, queries.kind_counts(blind, stepped[0]))

    def count_in(self, region: Region) -> tuple[float, float]:
        """The mean and variance of the number of objects in a region, at the last scan.

        The region is a `Box`, its limits, or a function from states (..., D) to booleans. A
        Gaussian part is taken at its mean.
        """
        if self._current is None or self._last is None:
            raise InputError("count_in needs a step first")
        with self.program.running():
            return queries.count_in(self.program, self._current[1], self._last[0], region)

    def last_fit(self) -> dict[str, float]:
        """How well the last scan fitted: the columns that the checks add to `Result.diagnostics`.

        It needs no history, so a live filter can be watched by it.
        """
        if self._last is None:
            raise InputError("last_fit needs a step first")
        _, terms, matched = self._last
        totals = split_totals((matched or match(terms())[0]).totals[None])
        return {name: float(values[0]) for name, values in series(*totals).items()}

    def run(self, time_name: str = "time") -> Run:
        """The scans so far, as the later stages take them. It holds until the next step."""
        if not self._history:
            raise InputError("this filter keeps no history: make it with history=True")
        if self._current is None:
            raise InputError("there are no scans to give a result for")
        if self._run is None or self._run.filtered.time_name != time_name:
            method, state = self._current
            whole_map = queries.whole_map(self.program, state)
            filtered = self._logbook.tables(self.program, time_name, whole_map)
            self._run = Run(method, state, self._past, self._past, filtered, self._record)
        return self._run

    def result(self, time_name: str = "time") -> Result:
        """Everything so far, checked, and smoothed unless the option `smooth` is off."""
        return stages.finish(self.run(time_name))

    def parent_path(self, draws: int = 0) -> Parent | None:
        """(T, ...) one likely parent at each scan, given them all, if the run is smoothed.

        With `draws` it is (T, 1 + draws, ...): that path, then so many from the posterior. A run
        that was resumed from a checkpoint of format 1 has none.
        """
        if self._current is None or self._current[1].history is None:
            return None
        run = self._run or self.run()
        path = run.parent_path(run.paths, draws)
        return path if draws or path is None else {name: x[:, 0] for name, x in path.items()}

    def state(self) -> Arrays:
        """Plain arrays from which a filter with the same model and options can `restore` itself."""
        arrays = {"steps": np.array(self.steps)}
        if self._current is not None:
            plan = self.program.plan
            arrays |= {"plan": np.array(plan.to_json())} | nest(engine=self._current[1].arrays())
            if self._past is not None and (plan.replays or self._planning.coming is None):
                arrays |= nest(past=pack_scans(self._past))
        checks = self._record.state() if self._history else {}
        return arrays | self._logbook.state() | nest(checks=checks)

    def restore(self, state: Arrays) -> None:
        """Continue from a `state`, exactly as the filter that gave it would.

        If the state holds no record of the fit, the checks cover only the scans to come.
        """
        steps, coming = int(state["steps"]), self._planning.coming
        past: list[Scan] | None = []
        if not steps:
            self._current = None
        else:
            known = None if coming is None else list(coming[:steps])
            past = unpack_scans(stored) if (stored := part(state, "past")) else known
            self._restore_method(state, coming or past or ())
        self.steps, self._past, self._last, self._run = steps, past, None, None
        self._logbook.restore(state)
        self._record = FitRecord(part(state, "checks"))

    def _restore_method(self, state: Arrays, scans: Sequence[Scan]) -> None:
        self._reported = state["names"].tolist() or None  # a model may report more since then
        arrays = part(state, "engine")
        if "plan" in state:
            program = self._planning.program(Plan.from_json(str(state["plan"])), self._reported)
        else:
            program, arrays = first_format.converted(arrays, self._planning, self._reported)
        method, blank = self._begin(program, None)
        self._install(program, (method, blank.restored(arrays)), scans)

    def reopen(self, **options: Any) -> None:
        """Before `restore`, take on a saved run's values of the options that were not given."""
        self._planning.reopen(**options)
        self._program = None


@contextmanager
def _naming(scan: Scan) -> Iterator[None]:
    """Put the scan's time before the message of a refusal."""
    try:
        yield
    except InputError as error:
        error.args = (f"at time {scan.time:.15g}: {error}",)
        raise
