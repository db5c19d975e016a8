"""The method of particles that each have a Gaussian part: a Rao-Blackwellised particle filter.

Where nothing is sampled, the particles are hypotheses about ambiguous scans, with exact weights.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from scpf_torch.core.scans import Scan
from scpf_torch.core.tensors import on_host, placed
from scpf_torch.inference.gaussian import hypotheses
from scpf_torch.inference.gaussian.linear import changes
from scpf_torch.inference.gaussian.program import DRAW, RANK, GaussianProgram, GaussianStepInfo
from scpf_torch.inference.gaussian.tangents import numbers_of, parent_of
from scpf_torch.inference.method import Outcome, Report, Stepped, Values
from scpf_torch.inference.population import Population
from scpf_torch.inference.sampled.method import Sampled
from scpf_torch.kernels.arrays import detached, joined
from scpf_torch.kernels.compiled.modes import DRAWN, MERGED


class Gaussian(Sampled):
    """Holds the sites that the plan allows in a Gaussian, and samples only the rest."""

    program: GaussianProgram

    @property
    def links_history(self) -> bool:
        """Whether the history holds the Gaussian parts. Many particles' would be too large."""
        return self.program.plan.particles == 1

    def step(self, state: Population, scan: Scan, past: Sequence[Scan] | None = None) -> Stepped:
        program = self.program
        if program.plan.hypotheses > 1 and not program.blind:
            return self._finished(*self._branch(state, scan), self.links_history)
        rank = MERGED if self.links_history or program.blind else DRAWN
        moved = self._propagate(self._ranked(state, np.full(state.size, rank)), scan)
        return self._finished(*moved, self.links_history)

    def repeat(self, state: Population, scan: Scan, ranks: np.ndarray) -> Stepped:
        """A step that explains the scan by the modes of given ranks (N,), with a linked history."""
        return self._finished(*self._propagate(self._ranked(state, ranks), scan), True)

    def _ranked(self, state: Population, ranks: np.ndarray) -> Population:
        return state._replace(entries={**state.entries, RANK: self._tensor(ranks)})

    def _tensor(self, values: np.ndarray) -> Tensor:
        return placed(values, self.program.like)

    def _selected(self, state: Population, index: Tensor, log_weights: Tensor) -> Population:
        after = state.select(index, log_weights)
        return after._replace(entries=self.program.with_clock(after.entries, state.entries))

    def _branch(
        self, state: Population, scan: Scan
    ) -> tuple[Population, GaussianStepInfo, dict[str, Values]]:
        """A step with as many hypotheses as the scan needs, and how they descend from the last."""
        state, descent = self._tidied(state)
        undecided = self._ranked(state, np.full(state.size, hypotheses.UNDECIDED))
        after, info, _ = self._propagate(undecided, scan)
        if isinstance(info, hypotheses.Branches):
            descent["ancestors"] = descent.get("ancestors", np.arange(state.size))[info.ancestors]
            index = self._tensor(info.ancestors)
            branched = self._selected(state, index, state.log_weights[index])
            after, info, _ = self._propagate(self._ranked(branched, info.ranks), scan)
        return after, info, descent

    def _tidied(self, state: Population) -> tuple[Population, dict[str, Values]]:
        """Merge the hypotheses that have come to agree, and drop those that are ruled out."""
        descent: dict[str, Values] = {}
        if state.size == 1:
            return state, descent
        parent = self.program.affine(state.entries)
        means, deviations, own = on_host(parent.mean, parent.deviations, state.log_weights.exp())
        joins, weights = hypotheses.tidy(means, deviations, own)
        kept, totals = np.flatnonzero(weights), weights[joins]
        if (joins != np.arange(len(joins))).any():
            descent = {"joins": joins, "shares": np.divide(own, totals, 0 * own, where=totals > 0)}
        if len(kept) < len(joins):
            descent["ancestors"] = kept
            state = self._selected(state, *map(self._tensor, (kept, np.log(weights[kept]))))
        return state, descent

    def _finished(
        self, state: Population, step: GaussianStepInfo, row: dict[str, Values], linked: bool
    ) -> Stepped:
        """Record either the Gaussian parts, or the draws from which a replay can remake them."""
        info = Outcome(step, state.log_weights.exp())
        if state.history is None:
            return Stepped(state, info)
        if linked:
            info = info._replace(report=(report := self.report(state)))
            links = {"shift": step.shift, "gain": step.gain, "rest": step.rest}
            return self._recorded(state, info, row | {"loadings": report.loadings} | links)
        drawn = step.driver.draws.items() if state.history.length else ()
        row |= {DRAW + k: x.value[: state.size] for k, x in drawn if not x.driven}
        return self._recorded(state, info, row | {"ranks": step.explanation.ranks})

    def report(self, state: Population) -> Report:
        program, particles = self.program, state.size
        affine, like = program.affine(state.entries), program.parent(state.entries)
        copies = len(affine.stencil)
        quantities = program.reports(parent_of(program, affine.stencil, like), copies * particles)
        values = numbers_of(program, quantities, copies * particles, affine.mean)
        loadings = [affine.carry(changes(values, copies, particles)), affine.loadings]
        values = joined([values[:particles], affine.mean], 1)
        return Report(list(quantities), detached(values), detached(joined(loadings, 1)))
