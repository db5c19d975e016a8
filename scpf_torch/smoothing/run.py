"""A run whose scans have all been filtered: what the later stages work from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from scpf_torch.checks.record import FitRecord
from scpf_torch.core.scans import Scan
from scpf_torch.inference.method import Method
from scpf_torch.inference.paths import Paths
from scpf_torch.inference.population import Population
from scpf_torch.inference.tables import ResultTables
from scpf_torch.model.base import Model, Parent
from scpf_torch.model.options import Options
from scpf_torch.model.plan import Plan
from scpf_torch.model.program import Program
from scpf_torch.smoothing.paths import smoothed_paths


@dataclass(frozen=True, eq=False)
class Run:
    """What the filter has left.

    Attributes:
        method: The method that filtered the scans.
        state: Its state after the last of them.
        scans: The T scans that it filtered, which `Model.prepare` made. None if the run was resumed
            from a state that does not hold them.
        given: The scans as the caller gave them, or None likewise.
        filtered: The causal result, in which each row rests on its scan and those before.
        record: How well each scan fitted, for the checks.
    """

    method: Method
    state: Population
    scans: Sequence[Scan] | None
    given: Sequence[Scan] | None
    filtered: ResultTables
    record: FitRecord

    @property
    def program(self) -> Program:
        """The model as the filter ran it. Call its methods within `program.running()`."""
        return self.method.program

    @property
    def model(self) -> Model:
        """The model."""
        return self.program.model

    @property
    def options(self) -> Options:
        """The options, with the model's choices and the plan's filled in."""
        return self.program.options

    @property
    def plan(self) -> Plan:
        """What runs at each stage."""
        return self.program.plan

    @cached_property
    def paths(self) -> Paths:
        """The filter's own posterior of the parent's whole path. The option `smooth` must be on."""
        times = self.filtered.diagnostics.iloc[:, 0].to_numpy(np.float64)
        with self.program.running():
            names = self.filtered.quantities
            return smoothed_paths(self.program, self.state, names, times, self.scans)

    def parent_path(self, paths: Paths, draws: int = 0) -> Parent | None:
        """(T, 1 + draws, ...) a likely path of the parent, and then draws, under these `paths`.

        It is None where they lack the parent's numbers, as after a checkpoint of format 1.
        """
        program, smoother = self.program, paths.smoother
        if not program.shapes:
            return {}
        lines = [smoother.typical()[None]]
        lines += [smoother.draw(draws, np.random.default_rng(self.options.seed))] if draws else []
        found = np.concatenate(lines).swapaxes(0, 1)[..., len(paths.names) :]
        if np.isnan(found).any():
            return None
        numbers = torch.tensor(found, device=program.device).flatten(0, 1)
        path = program.unflatten(numbers, program.parent(self.state.entries))
        return {name: x.unflatten(0, found.shape[:2]) for name, x in path.items()}
