"""An engine run scan by scan: its random streams, the objects' labels, and its history."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numba.core import event

from scpf_torch.core.gaussian import diagonal
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.regions import Region
from scpf_torch.core.scans import Scan
from scpf_torch.daughter.extract import Labeller, Objects
from scpf_torch.daughter.filters import FILTERS
from scpf_torch.errors import InputError
from scpf_torch.parent.columns import Arrays, Columns, nest, part
from scpf_torch.parent.engine import Belief, Engine, ParticleEngine
from scpf_torch.parent.laplace import LaplaceEngine
from scpf_torch.parent.model import Model
from scpf_torch.parent.passive import PassiveMapEngine
from scpf_torch.parent.program import Program
from scpf_torch.parent.tables import ResultTables


@dataclass(frozen=True, eq=False)
class Estimate:
    """What is known after one scan, from that scan and those before it.

    Attributes:
        time: The scan's.
        parent: The posterior mean of each of the model's quantities.
        parent_sd: Their standard deviations.
        count_mean: The expected number of objects.
        count_variance: Its variance.
        effective_size: That of the particles; NaN for the method "laplace".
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
        options: The options, with the model's choices filled in.
        steps: The number of scans so far.
    """

    def __init__(self, model: Model, *, history: bool = False, **options: Any) -> None:
        self._program = program = Program(model, **options)
        self.model, self.options, self.steps = model, program.options, 0
        shelves = model.set_aside and program.filter is FILTERS["phd"]
        gaussian = PassiveMapEngine if shelves else LaplaceEngine
        kind = gaussian if self.options.method == "laplace" else ParticleEngine
        with self._running(0):
            self._engine: Engine = kind(program, history and self.options.smooth)
        self._tracks, self._names, self._stepped = Labeller(), list[str](), False
        self._scans = Columns() if history else None
        self._objects = Columns() if history else None

    @contextmanager
    def _running(self, stream: int) -> Iterator[None]:
        """Each step has a random stream of its own, so a resumed run repeats an unbroken one."""
        device = self._program.device
        seed = int(np.random.SeedSequence([self.options.seed, stream]).generate_state(1)[0])
        generators = [torch.default_generator]
        if device.type == "cuda":
            index = torch.cuda.current_device() if device.index is None else device.index
            generators.append(torch.cuda.default_generators[index])
        with self._program.defaults(), torch.no_grad():
            states = [generator.get_state() for generator in generators]
            try:
                for generator in generators:
                    generator.manual_seed(seed)
                yield
            finally:
                for generator, state in zip(generators, states, strict=True):
                    generator.set_state(state)

    def step(self, scan: Scan) -> Estimate:
        """Take in the next scan. If it is refused, the filter stays as it was."""
        start, compiling = time.perf_counter(), [0.0]
        try:
            with (
                event.install_timer("numba:compiler_lock", compiling.append),
                self._running(self.steps + 1),
            ):
                belief = self._engine.step(scan)
                objects = self._label(belief.mixture)
                self._review(scan, belief)
        except InputError as error:
            if isinstance(scan, Scan):
                error.args = (f"at time {scan.time:.15g}: {error}",)
            raise
        self.steps, self._names, self._stepped = self.steps + 1, belief.names, True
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
                components=len(belief.mixture.weights),
                seconds=seconds,
            )
        mean, sd = (dict(zip(belief.names, x.tolist(), strict=True)) for x in belief[1:3])
        return Estimate(
            scan.time,
            mean,
            sd,
            *belief.count_moments,
            belief.effective_size,
            belief.log_evidence,
            objects,
            belief.mixture,
            seconds,
        )

    def preview(self, scans: Sequence[Scan]) -> None:
        """Show a new filter the scans to come, from which "auto" decides how to treat each site."""

    def _review(self, scan: Scan, belief: Belief) -> None:
        """Called with each scan's posterior, for a subclass that checks the fit."""

    def _label(self, mixture: GaussianMixture) -> Objects:
        found = self._program.filter.objects(mixture).to("cpu", torch.float64)
        means, deviations = found.means.numpy(), diagonal(found.covariances).sqrt().numpy()
        labels = self._tracks.label(found.labels.tolist(), means)
        if self.steps % 100 == 99:
            self._tracks.forget_all_but(set(self._engine.labels().unique().tolist()))
        return Objects(labels, found.weights.numpy(), means, deviations)

    def count_in(self, region: Region) -> tuple[float, float]:
        """The mean and variance of the number of objects in a region, at the last scan.

        The region is a `Box`, its limits, or a function from states (..., D) to booleans. Under
        "laplace" the parent is taken at its mean.
        """
        if not self._stepped:
            raise InputError("count_in needs a step first")
        with self._running(0):
            return self._engine.count_in(region)

    def _tables(self, time_name: str) -> ResultTables:
        if self._scans is None or self._objects is None:
            raise InputError("this filter keeps no history: make it with history=True")
        if not self.steps:
            raise InputError("there are no scans to give a result for")
        smoothed = self._engine.smoothed() if self.options.smooth else None
        return ResultTables.gather(
            self._scans.arrays(),
            self._with_whole_map(self._objects.arrays()),
            smoothed,
            self._names,
            self.model.state_names(),
            time_name,
            self.options,
        )

    def _with_whole_map(self, objects: Arrays) -> Arrays:
        """The history of the objects, with those set aside among the last scan's."""
        if not isinstance(self._engine, PassiveMapEngine):
            return objects
        earlier = objects["scan"] < self.steps - 1
        rows = Columns({name: x[earlier] for name, x in objects.items()})
        last = self._label(self._engine.whole_map())
        rows.extend(scan=np.full(len(last.labels), self.steps - 1), **last._asdict())
        return rows.arrays()

    def state(self) -> Arrays:
        """Plain arrays from which a filter with the same model and options can `restore` itself."""
        logs = {"scans": self._scans, "objects": self._objects}
        history = {name: log.arrays() for name, log in logs.items() if log is not None}
        own = {"steps": np.array(self.steps), "names": np.array(self._names, dtype=str)}
        return own | nest(engine=self._engine.state(), tracks=self._tracks.state(), **history)

    def restore(self, state: Arrays) -> None:
        """Continue from a `state`, exactly as the filter that gave it would."""
        self.steps, self._names, self._stepped = int(state["steps"]), state["names"].tolist(), False
        self._engine.restore(part(state, "engine"))
        self._tracks.restore(part(state, "tracks"))
        if self._scans is not None:
            self._scans, self._objects = (
                Columns(part(state, "scans")),
                Columns(part(state, "objects")),
            )
