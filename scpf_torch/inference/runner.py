"""Keeping an engine on a plan that suits the scans so far, with its random streams."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from pyro import poutine

from scpf_torch.core.columns import Arrays, nest, part
from scpf_torch.core.scans import Scan
from scpf_torch.errors import InputError
from scpf_torch.inference import stored
from scpf_torch.inference.engine import Belief, Engine
from scpf_torch.inference.gaussian import passive
from scpf_torch.inference.gaussian.program import GaussianProgram
from scpf_torch.inference.planning.budget import check_memory
from scpf_torch.inference.planning.planner import make_plan
from scpf_torch.model import context
from scpf_torch.model.base import Model
from scpf_torch.model.plan import Plan
from scpf_torch.model.program import Program
from scpf_torch.model.sites import Unplanned, conditions

# Without a history, "auto" still keeps this many scans: to plan again as they show more of the
# model, and to move static sites exactly until their posterior is near enough to a Gaussian.
REMEMBERED = 256


class Runner:
    """Plans a model's run, steps its engine, and starts another where a scan changes the plan.

    With a `history` it keeps every scan, and its engine what smoothing needs.
    """

    def __init__(self, model: Model, history: bool, options: dict[str, Any]) -> None:
        self._asked, self._conditions, self._history = options, conditions(), history
        self._program = self._unplanned = Program(model, **options)
        self.model, self.options, self.steps = model, self._program.options, 0
        if self.options.allowed.gaussian:
            passive.serves(model, self._program.filter)
        self.plan: Plan | None = None
        self._engine: Engine | None = None
        self._coming: Sequence[Scan] | None = None
        self._past: list[Scan] | None = []
        self._reported = list[str]()

    @property
    def program(self) -> Program:
        """The model as this filter runs it."""
        return self._program

    @contextmanager
    def _running(self, stream: int, program: Program | None = None) -> Iterator[None]:
        """Each step has a random stream of its own, so a resumed run repeats an unbroken one."""
        program = program or self._program
        with (
            program.defaults(),
            context.seeded(program.device, self.options.seed, stream),
            poutine.block(),
            torch.no_grad(),
        ):
            yield

    def preview(self, scans: Sequence[Scan]) -> None:
        """Show a new filter the scans to come, so that it can plan once and for all."""
        self._coming = scans
        if len(scans) and not self.steps:
            self._adopt(self._planned(scans))
            check_memory(self._program, scans)

    def _planned(self, scans: Sequence[Scan], also: Collection[int] = ()) -> Plan:
        named = self._asked.get("filter") is not None or self.model.filter is not None
        self._unplanned.conditions = self._conditions
        with context.ONE_AT_A_TIME, poutine.block(), torch.no_grad():
            return make_plan(self._unplanned, scans, named, scans is self._coming, also)

    def _program_for(self, plan: Plan) -> Program:
        kind = GaussianProgram if plan.gaussian else Program
        program = kind(self.model, **dict(self._unplanned.options) | {"filter": plan.filter})
        program.conditions, program.reported = self._conditions, self._reported or None
        return program

    def _assign(self, program: Program, plan: Plan) -> None:
        program.plan = plan
        program.planned = frozenset(plan.sites) if self._remembers else None

    def _adopt(self, plan: Plan) -> None:
        """Go on by this plan. If it needs another engine, that takes in the scans so far."""
        program, engine = self._program, self._engine
        if self.plan is None or not plan.runs_like(self.plan):
            program, engine = self._program_for(plan), None
        self._assign(program, plan)
        if engine is None and self.steps:
            assert self._past is not None
            with self._running(0, program):
                engine = Engine(program, self._smooths, self._past[0])
                for index, scan in enumerate(self._past):
                    engine.step(scan, self._past[:index] if plan.static else None)
        self._install(program, engine)

    def _install(self, program: Program, engine: Engine | None) -> None:
        self._program, self._engine = program, engine
        self.plan, self.options = program.plan, program.options

    @property
    def _smooths(self) -> bool:
        return self._history and self.options.smooth

    @property
    def _remembers(self) -> bool:
        return self.options.allowed.chooses

    def _plan_again(self, scan: Scan) -> bool:
        """Whether a filter that had no preview may now see more of its model."""
        if self._coming is not None or self._past is None:
            return self.plan is None
        if not self._remembers:  # a second scan shows the transition
            return self.steps <= 1
        new_sensor = self.steps < REMEMBERED and all(x.sensor != scan.sensor for x in self._past)
        return new_sensor or (self.steps <= REMEMBERED and self.steps.bit_count() == 1)

    def _advance(self, scan: Scan) -> Belief:
        if not isinstance(scan, Scan):
            raise InputError(f"a step takes a Scan(time, detections), not a {type(scan).__name__}")
        if self._plan_again(scan):
            self._adopt(self._planned([*(self._past or ()), scan]))
        try:
            return self._step_engine(scan)
        except Unplanned as error:
            earlier = self.plan
            if self._past is not None and self._remembers:
                self._adopt(self._planned([*self._past, scan], [self.steps]))
            if self.plan == earlier:
                raise InputError(
                    f"{error}: use the method auto with history=True, or have the option "
                    "`sites` sample the site behind it"
                ) from None
        return self._step_engine(scan)

    def _step_engine(self, scan: Scan) -> Belief:
        if self._engine is None:
            with self._running(0):
                engine = Engine(self._program, self._smooths, scan)
        with self._running(self.steps + 1):
            belief = (engine := self._engine or engine).step(scan, self._past)
        self._engine = engine
        return belief

    def _check_conditions(self) -> None:
        """A step may be the first to run under `pyro.condition`, but later ones cannot differ."""
        given = conditions()
        if given and self.plan is None:
            self._conditions = given
        for name in given.keys() & (self.plan.sites if self.plan else ()):
            raise InputError(
                f"pyro.condition on {name!r} must hold from the first scan; give a value for each "
                "scan as obs=scan.control"
            )

    def _remember(self, scan: Scan) -> None:
        assert self.plan is not None
        if self._past is None:
            return
        self._past.append(scan)
        enough = REMEMBERED if self._remembers else 1
        if len(self._past) > enough and not self._history:
            self._past = None
            if self.plan.static:
                warnings.warn(
                    f"without history=True, after {REMEMBERED} scans {', '.join(self.plan.static)} "
                    "can only be shrunk and jittered (Liu and West), which is approximate",
                    stacklevel=3,
                )

    def state(self) -> Arrays:
        """The plan, the engine, and the scans that it may need again."""
        state = {"steps": np.array(self.steps)}
        if self._engine is not None and self.plan is not None:
            state |= {"plan": np.array(self.plan.to_json())} | nest(engine=self._engine.state())
            if self._past is not None and (self.plan.replays or self._coming is None):
                state |= nest(past=stored.pack_scans(self._past))
        return state

    def restore(self, state: Arrays) -> None:
        """Continue from a filter's `state`."""
        if (steps := int(state["steps"])) == 0:
            self.steps, self._engine, self._past = 0, None, []
            return
        self._restore_engine(state, part(state, "engine"))
        past = part(state, "past")
        known = None if self._coming is None else list(self._coming[:steps])
        self.steps, self._past = steps, stored.unpack_scans(past) if past else known

    def _restore_engine(self, state: Arrays, arrays: Arrays) -> None:
        self._reported = state["names"].tolist()  # a later release of a model may report more
        if "plan" in state:
            plan = Plan.from_json(str(state["plan"]))
        else:
            self.reopen(method=stored.first_format_method(arrays, self.options))
            plan = stored.first_format_plan(arrays, self._unplanned)
        program = self._program_for(plan)
        self._assign(program, plan)
        with self._running(0, program):
            engine = Engine(program, self._smooths)
            engine.restore(arrays if "plan" in state else stored.from_first_format(arrays, program))
        self._install(program, engine)

    def reopen(self, **options: Any) -> None:
        """Before `restore`, take on a saved run's values of the options that were not given."""
        self._asked = options | {k: x for k, x in self._asked.items() if x is not None}
        self._program = self._unplanned = Program(self.model, **self._asked)
        self.options, self.plan = self._program.options, None
