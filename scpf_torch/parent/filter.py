"""An engine run scan by scan: its plan, its random streams, the objects' labels and the history."""

from __future__ import annotations

import copy
import time
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numba.core import event
from pyro import poutine

from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.regions import Region
from scpf_torch.core.scans import Scan
from scpf_torch.core.tensors import as_array
from scpf_torch.daughter.extract import Labeller, Objects
from scpf_torch.errors import InputError
from scpf_torch.parent import context, passive, stored
from scpf_torch.parent.budget import check_memory
from scpf_torch.parent.columns import Arrays, Columns, nest, part
from scpf_torch.parent.convergence import convergence
from scpf_torch.parent.engine import Belief, Engine
from scpf_torch.parent.gaussian import GaussianProgram
from scpf_torch.parent.model import Model, Parent
from scpf_torch.parent.paths import Paths
from scpf_torch.parent.plan import Plan
from scpf_torch.parent.planner import make_plan
from scpf_torch.parent.program import Program
from scpf_torch.parent.sites import Unplanned, conditions
from scpf_torch.parent.tables import ResultTables

# Without a history, "auto" still keeps this many scans: to plan again as they show more of the
# model, and to move static sites exactly until their posterior is near enough to a Gaussian.
REMEMBERED = 256
_FORGET_EVERY = 100  # scans, after which the labels of components that have died are dropped


@dataclass(frozen=True, eq=False)
class Estimate:
    """What is known after one scan, from that scan and those before it.

    Attributes:
        time: The scan's.
        parent: The posterior mean of each of the model's quantities.
        parent_sd: Their standard deviations.
        count_mean: The expected number of objects.
        count_variance: Its variance.
        effective_size: That of the particles; NaN where nothing is sampled.
        log_evidence: The log density of all scans so far.
        objects: Those of the likeliest parent.
        mixture: (J,) their whole intensity.
        seconds: The time that the step took, compilation left out.
    """

    time: float
    parent: dict[str, float]
    parent_sd: dict[str, float]
    count_mean: float
    count_variance: float
    effective_size: float
    log_evidence: float
    objects: Objects
    mixture: GaussianMixture
    seconds: float


class ScanFilter:
    """Infers a model's parent and objects one scan at a time.

    Args:
        model: The model.
        history: Whether to keep what `result` needs. Without it, memory does not grow.
        **options: See `Options`.

    Attributes:
        options: The options, with the model's choices and the plan's filled in.
        plan: How each site is treated. None until there is a scan to plan on.
        steps: The number of scans so far.
    """

    def __init__(self, model: Model, *, history: bool = False, **options: Any) -> None:
        self._asked, self._conditions = options, conditions()
        self._program = self._unplanned = Program(model, **options)
        self.model, self.options, self.steps = model, self._program.options, 0
        if self.options.allowed.gaussian:
            passive.serves(model, self._program.filter)
        self.plan: Plan | None = None
        self._engine: Engine | None = None
        self._coming: Sequence[Scan] | None = None
        self._past: list[Scan] | None = []
        self._paths: Paths | None = None
        self._tracks, self._names, self._stepped = Labeller(), list[str](), False
        self._reported = list[str]()
        self._scans = Columns() if history else None
        self._objects = Columns() if history else None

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

    def _adopt(self, plan: Plan) -> None:
        """Go on by this plan. If it needs another engine, that takes in the scans so far."""
        program, engine = self._program, self._engine
        if self.plan is None or not plan.runs_like(self.plan):
            program, engine = self._program_for(plan), None
        program.plan = plan
        program.planned = frozenset(plan.sites) if self._remembers else None
        if engine is None and self.steps:
            assert self._past is not None
            with self._running(0, program):
                engine = Engine(program, self._smooths, self._past[0])
                for index, scan in enumerate(self._past):
                    engine.step(scan, self._past[:index] if plan.static else None)
        self._program, self._engine, self.plan, self.options = (
            program,
            engine,
            plan,
            program.options,
        )

    @property
    def _smooths(self) -> bool:
        return self._scans is not None and self.options.smooth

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

    def step(self, scan: Scan) -> Estimate:
        """Take in the next scan. If it is refused, the filter stays as it was."""
        start, compiling = time.perf_counter(), [0.0]
        self._check_conditions()
        with event.install_timer("numba:compiler_lock", compiling.append), _naming(scan):
            belief = self._advance(scan)
            with self._program.defaults(), torch.no_grad():
                objects = self._label(belief.mixture, self._tracks, belief)
                self._review(scan, belief)
        self.steps, self._names, self._stepped = self.steps + 1, belief.names, True
        self._paths = None
        self._remember(scan)
        seconds = time.perf_counter() - start - sum(compiling)
        if self._scans is not None and self._objects is not None:
            self._objects.extend(
                scan=np.full(len(objects.labels), self.steps - 1), **objects._asdict()
            )
            self._scans.append(
                times=float(scan.time),
                mean=belief.mean,
                deviation=belief.deviation,
                count=belief.count_moments,
                effective_size=belief.effective_size,
                log_evidence=belief.log_evidence,
                components=int(belief.mixture.weights.count_nonzero()),
                seconds=seconds,
            )
        return _estimate(scan.time, belief, objects, seconds)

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
        assert self._engine is not None and self.plan is not None
        if self.steps % _FORGET_EVERY == 0:
            self._tracks.forget_all_but(set(self._engine.labels().unique().tolist()))
        if self._past is None:
            return
        self._past.append(scan)
        enough = REMEMBERED if self._remembers else 1
        if len(self._past) > enough and self._scans is None:
            self._past = None
            if self.plan.static:
                warnings.warn(
                    f"without history=True, after {REMEMBERED} scans {', '.join(self.plan.static)} "
                    "can only be shrunk and jittered (Liu and West), which is approximate",
                    stacklevel=3,
                )

    def _review(self, scan: Scan, belief: Belief) -> None:
        """Called with each scan's posterior, for a subclass that checks the fit."""

    def _label(
        self, mixture: GaussianMixture, tracks: Labeller, scan: Belief | None = None
    ) -> Objects:
        """The objects to list. Given its `scan`, an intensity's are listed through a miss too."""
        filter, survival = self._program.filter, self.model.survival
        found = filter.objects(mixture)
        if scan is None or not filter.is_intensity:
            return tracks.objects(found, mixture, filter.is_intensity)
        lives = 1.0 if callable(survival) else float(np.mean(as_array(survival, "survival")))
        return tracks.objects(found, mixture, True, scan.terms(), lives**scan.dt)

    def forecast(self, time: float, control: Any = None) -> Estimate:
        """What the scans so far say about a later time. The filter stays as it was.

        The parent makes one transition, with this `control`, and the objects move, die and appear.
        """
        if self._engine is None:
            raise InputError("forecast needs a step first")
        axes = getattr(self._program.layout.birth, "axes", 1)
        scan = Scan(time, np.zeros((0, axes)), control=control)  # type: ignore[arg-type]
        with _naming(scan), self._running(self.steps + 1):
            belief = self._engine.forecast(scan)
            return _estimate(
                time, belief, self._label(belief.mixture, copy.deepcopy(self._tracks)), 0.0
            )

    def count_in(self, region: Region) -> tuple[float, float]:
        """The mean and variance of the number of objects in a region, at the last scan.

        The region is a `Box`, its limits, or a function from states (..., D) to booleans. A
        Gaussian part is taken at its mean.
        """
        if self._engine is None or not self._stepped:
            raise InputError("count_in needs a step first")
        with self._running(0):
            return self._engine.count_in(region)

    def _smoothed(self) -> Paths | None:
        if self._paths is None and self._smooths and self._scans and self._engine:
            with self._running(0):
                times = self._scans.arrays()["times"]
                self._paths = self._engine.paths(self._names, times, self._past)
        return self._paths

    @property
    def program(self) -> Program:
        """The model as this filter runs it."""
        return self._program

    def parent_path(self, draws: int = 0) -> Parent | None:
        """(T, ...) one likely parent at each scan, given them all, if the run is smoothed.

        With `draws` it is (T, 1 + draws, ...): that path, then so many from the posterior. A run
        that was resumed from a checkpoint of format 1 has none.
        """
        if (paths := self._smoothed()) is None or self._engine is None:
            return None
        program, smoother = self._program, paths.smoother
        if not program.shapes:
            return {}
        like = program.parent(self._engine.population.smc.state)
        lines = [smoother.typical()[None]]
        lines += [smoother.draw(draws, np.random.default_rng(self.options.seed))] if draws else []
        found = np.concatenate(lines).swapaxes(0, 1)[..., len(paths.names) :]
        if np.isnan(found).any():
            return None
        path = program.unflatten(torch.tensor(found, device=program.device).flatten(0, 1), like)
        return (
            {name: x.unflatten(0, found.shape[:2]) for name, x in path.items()} if draws else path
        )

    def _tables(self, time_name: str) -> ResultTables:
        if self._scans is None or self._objects is None:
            raise InputError("this filter keeps no history: make it with history=True")
        if self._engine is None or self.plan is None:
            raise InputError("there are no scans to give a result for")
        tables = ResultTables.gather(
            self._scans.arrays(),
            self._with_whole_map(self._objects.arrays(), self._engine.whole_map()),
            self._smoothed(),
            self._names,
            self._program.layout.state_names(),
            time_name,
            self.options,
        )
        checks = convergence(tables, self.plan, self._engine.distinct_constants())
        failed = checks["message"][~checks["passed"]]
        return replace(
            tables,
            plan=self.plan,
            estimator=self.plan.estimator,
            checks=checks,
            warnings=(*self.plan.warnings, *failed),
        )

    def _with_whole_map(self, objects: Arrays, whole: GaussianMixture | None) -> Arrays:
        """The history of the objects, with those of a passive map among the last scan's."""
        if whole is None:
            return objects
        earlier = objects["scan"] < self.steps - 1
        rows = Columns({name: x[earlier] for name, x in objects.items()})
        last = self._label(whole, copy.deepcopy(self._tracks))
        rows.extend(scan=np.full(len(last.labels), self.steps - 1), **last._asdict())
        return rows.arrays()

    def state(self) -> Arrays:
        """Plain arrays from which a filter with the same model and options can `restore` itself."""
        logs = {"scans": self._scans, "objects": self._objects}
        groups = {name: log.arrays() for name, log in logs.items() if log is not None}
        own = {"steps": np.array(self.steps), "names": np.array(self._names, dtype=str)}
        if self._engine is not None and self.plan is not None:
            own["plan"] = np.array(self.plan.to_json())
            groups["engine"] = self._engine.state()
            if self._past is not None and (self.plan.replays or self._coming is None):
                groups["past"] = stored.pack_scans(self._past)
        return own | nest(tracks=self._tracks.state(), **groups)

    def restore(self, state: Arrays) -> None:
        """Continue from a `state`, exactly as the filter that gave it would."""
        steps, engine = int(state["steps"]), part(state, "engine")
        if steps == 0:
            self.steps, self._engine, self._past = 0, None, []
        else:
            self._restore_engine(state, engine)
            past = part(state, "past")
            known = None if self._coming is None else list(self._coming[:steps])
            self.steps, self._past = steps, stored.unpack_scans(past) if past else known
        self._names, self._stepped, self._paths = state["names"].tolist(), False, None
        self._tracks.restore(part(state, "tracks"))
        if self._scans is not None:
            self._scans, self._objects = (
                Columns(part(state, "scans")),
                Columns(part(state, "objects")),
            )

    def _restore_engine(self, state: Arrays, arrays: Arrays) -> None:
        self._reported = state["names"].tolist()  # a later release of a model may report more
        if "plan" in state:
            plan = Plan.from_json(str(state["plan"]))
        else:
            self.reopen(method=stored.first_format_method(arrays, self.options))
            plan = stored.first_format_plan(arrays, self._unplanned)
        program = self._program_for(plan)
        program.plan, program.planned = plan, frozenset(plan.sites) if self._remembers else None
        with self._running(0, program):
            engine = Engine(program, self._smooths)
            engine.restore(arrays if "plan" in state else stored.from_first_format(arrays, program))
        self._program, self._engine, self.plan, self.options = (
            program,
            engine,
            plan,
            program.options,
        )

    def reopen(self, **options: Any) -> None:
        """Before `restore`, take on a saved run's values of the options that were not given."""
        self._asked = options | {k: x for k, x in self._asked.items() if x is not None}
        self._program = self._unplanned = Program(self.model, **self._asked)
        self.options, self.plan = self._program.options, None


@contextmanager
def _naming(scan: Scan) -> Iterator[None]:
    """Put the scan's time before the message of a refusal."""
    try:
        yield
    except InputError as error:
        if isinstance(scan, Scan):
            error.args = (f"at time {scan.time:.15g}: {error}",)
        raise


def _estimate(time: float, belief: Belief, objects: Objects, seconds: float) -> Estimate:
    mean, sd = (dict(zip(belief.names, x.tolist(), strict=True)) for x in belief[1:3])
    totals = *belief.count_moments, belief.effective_size, belief.log_evidence
    return Estimate(time, mean, sd, *totals, objects, belief.mixture, seconds)
