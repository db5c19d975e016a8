"""What a run reports, scan by scan: estimates, the objects' labels and the history."""

from __future__ import annotations

import copy
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numba.core import event

from scpf_torch.core.columns import Arrays, Columns, nest, part
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.regions import Region
from scpf_torch.core.scans import Scan
from scpf_torch.core.tensors import as_array
from scpf_torch.daughter.extract import Labeller, Objects
from scpf_torch.errors import InputError
from scpf_torch.inference.convergence import convergence
from scpf_torch.inference.engine import Belief
from scpf_torch.inference.paths import Paths
from scpf_torch.inference.runner import Runner
from scpf_torch.inference.tables import ResultTables
from scpf_torch.model.base import Model, Parent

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


class ScanFilter(Runner):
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
        super().__init__(model, history, options)
        self._paths: Paths | None = None
        self._tracks, self._names, self._stepped = Labeller(), list[str](), False
        self._scans = Columns() if history else None
        self._objects = Columns() if history else None

    def step(self, scan: Scan) -> Estimate:
        """Take in the next scan. If it is refused, the filter stays as it was."""
        start, compiling = time.perf_counter(), [0.0]
        self._check_conditions()
        with event.install_timer("numba:compiler_lock", compiling.append), _naming(scan):
            belief = self._advance(scan)
            with self._program.defaults(), torch.no_grad():
                objects = self._label(belief.listing, self._tracks, belief)
                self._review(scan, belief)
        self.steps, self._names, self._stepped = self.steps + 1, belief.names, True
        self._paths = None
        assert self._engine is not None
        if self.steps % _FORGET_EVERY == 0:
            self._tracks.forget_all_but(set(self._engine.labels().unique().tolist()))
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
                components=int(belief.listing.weights.count_nonzero()),
                seconds=seconds,
            )
        return _estimate(scan.time, belief, objects, seconds)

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
        lives **= scan.dt / self.model.survival_time
        return tracks.objects(found, mixture, True, scan.detectable, lives)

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
        own = {"names": np.array(self._names, dtype=str)}
        return super().state() | own | nest(tracks=self._tracks.state(), **groups)

    def restore(self, state: Arrays) -> None:
        """Continue from a `state`, exactly as the filter that gave it would."""
        super().restore(state)
        self._names, self._stepped, self._paths = state["names"].tolist(), False, None
        self._tracks.restore(part(state, "tracks"))
        if self._scans is not None:
            self._scans, self._objects = (
                Columns(part(state, "scans")),
                Columns(part(state, "objects")),
            )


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
