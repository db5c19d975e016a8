"""Sequential Monte Carlo over the parent, on Pyro's `SMCFilter`.

This is the single-cluster filter of Schlangen, Clark and Delande (arXiv:1705.05312): each particle
is one path of the parent, and is weighed by the likelihood of its own daughter filter.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from scpf_torch.core.scans import Scan
from scpf_torch.core.tensors import on_host
from scpf_torch.inference.history import Log
from scpf_torch.inference.method import Method, Outcome, Report, Stepped, Values
from scpf_torch.inference.population import Population
from scpf_torch.inference.sampled.guides import BootstrapGuide
from scpf_torch.inference.smc import ParticleFilter
from scpf_torch.model.program import Program


class Sampled(Method):
    """Samples every site, from a `guide` as `SMCFilter` takes one, or else from the model."""

    def __init__(self, program: Program, guide: Any = None) -> None:
        super().__init__(program)
        self.guide = guide or BootstrapGuide()
        # Pyro's filter is slow to make, so one serves all steps. Each loads its own state into it.
        self._smc = self._particle_filter(program.plan.particles)

    def _particle_filter(self, particles: int) -> ParticleFilter:
        options = self.program.options
        return ParticleFilter(
            self.program,
            self.guide,
            particles,
            ess_threshold=options.resample_below,
            resampling=options.resampling,
            device=self.program.device,
        )

    def init(self, first: Scan | None, history: bool) -> Population:
        return self.start({}, history)

    def start(
        self,
        static: Mapping[str, Tensor],
        history: bool,
        group_size: int | None = None,
        groups: int = 1,
    ) -> Population:
        """The state before the first scan, with given values (G, ...) of the static sites.

        `groups` is G where there are no such sites. `group_size` is by default the plan's.
        """
        size = group_size or self.program.plan.group_size
        groups = max(map(len, static.values()), default=groups)
        smc = self._particle_filter(groups * size)
        smc.init({name: x.repeat_interleave(size, 0) for name, x in static.items()})
        shares = smc.log_weights.view(-1, size).logsumexp(1)
        earlier = shares + smc.log_evidence + math.log(groups)
        own = dict(smc.state), smc.log_weights, smc.log_evidence, size
        return Population(*own, earlier, torch.zeros_like(earlier), Log.of([]) if history else None)

    def step(self, state: Population, scan: Scan, past: Sequence[Scan] | None = None) -> Stepped:
        after, info, descent = self._propagate(state, scan)
        return self._recorded(after, Outcome(info, after.log_weights.exp()), descent)

    def _propagate(
        self, state: Population, scan: Scan
    ) -> tuple[Population, Any, dict[str, Values]]:
        """One step of Pyro's filter: the state, what the program returned, and any ancestors."""
        smc = self._smc
        smc.assign(state.entries, state.log_weights)
        smc.log_evidence, smc.group_size = state.log_evidence, state.group_size
        info = smc.step(scan)
        after = state._replace(
            entries=dict(smc.state), log_weights=smc.log_weights, log_evidence=smc.log_evidence
        )
        if self.program.plan.static:
            before = state.group_weights + state.log_evidence
            gain = after.group_weights + after.log_evidence - before
            latest = gain.nan_to_num(-math.inf, None, -math.inf)
            after = after._replace(earlier=state.earlier + state.latest, latest=latest)
        return after, info, {} if smc.ancestors is None else {"ancestors": smc.ancestors}

    def _recorded(self, state: Population, info: Outcome, row: dict[str, Values]) -> Stepped:
        """The step with a row added to its history, if it keeps one."""
        if state.history is None:
            return Stepped(state, info)
        report = info.report or self.report(state)
        row = row | {"values": report.values, "weights": info.weights}
        copied = {name: x.copy() for name, x in zip(row, on_host(*row.values()), strict=True)}
        history = state.history.plus(copied)
        return Stepped(state._replace(history=history), info._replace(report=report))

    def report(self, state: Population) -> Report:
        program = self.program
        parent = program.parent(state.entries)
        quantities = program.reports(parent, state.size)
        numbers = program.host_numbers if program.like.is_cpu else program.numbers
        columns = {f"{k}": x for k, x in enumerate([*quantities.values(), *parent.values()])}
        return Report(list(quantities), numbers(columns, state.size), None)
