"""Pyro's particle filter over a program, with the history of its particles."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.core.birth import Birth
from scpf_torch.core.columns import Arrays
from scpf_torch.core.logspace import LOG_ZERO
from scpf_torch.core.scans import Scan
from scpf_torch.core.tensors import identity, on_host, placed, trusted
from scpf_torch.daughter.gated import Innovations
from scpf_torch.inference import history as histories
from scpf_torch.inference.gaussian import hypotheses
from scpf_torch.inference.gaussian.linear import changes
from scpf_torch.inference.gaussian.program import DRAW, RANK, GaussianProgram, Step
from scpf_torch.inference.sampled.guides import BootstrapGuide, ScanGuide
from scpf_torch.inference.smc import ParticleFilter
from scpf_torch.kernels.compiled.jit import Floats, strided
from scpf_torch.kernels.compiled.modes import DRAWN, MERGED
from scpf_torch.model.program import SITE, Program

Values = (
    Any  # an array; or a tensor, where the particles are on a device and it is not worth a copy
)


class Report(NamedTuple):
    """The Q `names`; the `values` (N, Q + P) of those and of the parent; and their `loadings`."""

    names: list[str]
    values: Values
    loadings: Floats | None


class Update(NamedTuple):
    """The last scan's `innovations`, `birth` and Gaussian `step`, and its particles' `weights`."""

    innovations: Innovations
    birth: Birth | None
    step: Step | None
    weights: Tensor


def to_arrays(tensors: Mapping[str, Tensor]) -> Arrays:
    """Tensors as NumPy arrays."""
    return {name: x.numpy(force=True) for name, x in tensors.items()}


class Population:
    """G groups of particles. Those of a group share their static sites.

    Args:
        program: What a particle does.
        static: (G, ...) the values of the static sites, if there are any.
        history: Whether to keep one.
        size: The particles in a group. By default, the plan's.
        groups: G, where there are no static sites.

    Attributes:
        linked: Whether the history holds the Gaussian parts. Many particles' would be too large.
        earlier, latest: (G,) each group's log likelihood of the scans before the last, and of it.
    """

    def __init__(
        self,
        program: Program,
        static: Mapping[str, Tensor],
        history: bool,
        size: int | None = None,
        groups: int = 1,
    ) -> None:
        options, plan, self.program = program.options, program.plan, program
        self.size, groups = size or plan.group_size, max(map(len, static.values()), default=groups)
        self.smc = smc = ParticleFilter(
            program,
            ScanGuide(program) if plan.guided else BootstrapGuide(),
            groups * self.size,
            ess_threshold=options.resample_below,
            resampling=options.resampling,
            device=program.device,
        )
        smc.group_size = self.size
        smc.init({name: x.repeat_interleave(self.size, 0) for name, x in static.items()})
        self.history: histories.History | None = [] if history else None
        self.linked = plan.gaussian and plan.particles == 1
        self.earlier = self.group_weights + smc.log_evidence + math.log(groups)
        self.latest = torch.zeros_like(self.earlier)
        self.update: Update | None = None

    def copy(self) -> Population:
        """One that later steps of this leave alone, once its history is cut back to its length."""
        other = trusted(Population, **vars(self))
        other.smc = trusted(ParticleFilter, **vars(self.smc))
        other.smc.state = state = dict.__new__(type(self.smc.state))
        state.update(self.smc.state)
        vars(state).update(vars(self.smc.state))
        return other

    @property
    def group_weights(self) -> Tensor:
        """(G,) the log of each group's weight."""
        return self.smc.log_weights.view(-1, self.size).logsumexp(1)

    @property
    def static(self) -> dict[str, Tensor]:
        """(G, ...) the values of the static sites."""
        return {
            name: self.smc.state[SITE + name][:: self.size] for name in self.program.plan.static
        }

    def step(self, scan: Scan, ranks: Tensor | None = None) -> Report | None:
        """Take in a scan, in the modes of these ranks (N,). The report is that for the history."""
        smc, program, plan = self.smc, self.program, self.program.plan
        before = self.group_weights + smc.log_evidence if plan.static else None
        row: dict[str, Values] = {}
        if ranks is None and plan.hypotheses > 1 and not program.blind:
            row = self._branch(scan)
        else:
            if plan.gaussian:
                rank = MERGED if self.linked or program.blind else DRAWN
                smc.state[RANK] = self._ranks(rank) if ranks is None else ranks
            smc.step(scan)
            row = {} if smc.ancestors is None else {"ancestors": smc.ancestors}
        if before is not None:
            gain = (self.group_weights + smc.log_evidence - before).nan_to_num(
                -math.inf, None, -math.inf
            )
            self.earlier, self.latest = self.earlier + self.latest, gain
        assert program.innovations is not None
        step = program.last if isinstance(program, GaussianProgram) else None
        self.update = Update(program.innovations, program.birth, step, smc.log_weights.exp())
        return None if self.history is None else self._record(self.history, row, self.update)

    def _ranks(self, rank: int) -> Tensor:
        return placed(np.full(self.smc.num_particles, rank), self.program.like)

    def _branch(self, scan: Scan) -> dict[str, Values]:
        """Take a step with as many hypotheses as it needs; return how they descend."""
        smc, program, row = self.smc, self.program, {}
        assert isinstance(program, GaussianProgram)
        if smc.num_particles > 1:
            own = np.exp(strided(smc.log_weights))
            joins, weights = hypotheses.tidy(program.affine(smc.state), own)
            kept, joined = np.flatnonzero(weights), weights[joins]
            if (joins != np.arange(len(joins))).any():
                row = {"joins": joins, "shares": np.divide(own, joined, 0 * own, where=joined > 0)}
            if len(kept) < len(joins):
                row["ancestors"] = kept
                smc.select(*(placed(x, program.like) for x in (kept, np.log(weights[kept]))))
        smc.state[RANK] = self._ranks(hypotheses.UNDECIDED)
        try:
            smc.step(scan)
        except hypotheses.Ambiguous as found:
            row["ancestors"] = row.get("ancestors", np.arange(smc.num_particles))[found.ancestors]
            index = placed(found.ancestors, program.like)
            smc.select(index, smc.log_weights[index])
            smc.state[RANK] = placed(found.ranks, program.like)
            smc.step(scan)
        return row

    def _record(self, history: histories.History, row: dict[str, Values], update: Update) -> Report:
        report, step = self.report(), update.step
        row |= {"values": report.values, "weights": update.weights}
        if step is not None and report.loadings is not None and self.linked:
            row |= {
                "loadings": report.loadings,
                "shift": step.shift,
                "gain": step.gain,
                "rest": step.rest,
            }
        elif step is not None:
            drawn = step.driver.draws.items() if history else ()
            row |= {DRAW + k: x.value[: len(step.shift)] for k, x in drawn if not x.driven}
            row["ranks"] = step.explanation.ranks
        history.append(
            {name: x.copy() for name, x in zip(row, on_host(*row.values()), strict=True)}
        )
        return report

    def report(self) -> Report:
        """The particles' quantities and parents."""
        program, state, particles = self.program, self.smc.state, self.smc.num_particles
        parent = program.parent(state)
        if not isinstance(program, GaussianProgram):
            own = program.reports(parent, particles)
            numbers = program.host_numbers if program.like.is_cpu else program.numbers
            columns = {f"{k}": x for k, x in enumerate([*own.values(), *parent.values()])}
            return Report(list(own), numbers(columns, particles), None)
        affine = program.affine(state)
        copies = len(affine.stencil)
        own = program.reports(program.from_host(affine.stencil, parent), copies * particles)
        values = program.host_numbers(own, copies * particles)
        loadings = [affine.carry(changes(values, copies, particles)), affine.loadings]
        values = np.concatenate([values[:particles], affine.mean], 1)
        return Report(list(own), values, np.concatenate(loadings, 1))

    def regroup(self, groups: Tensor, other: Population | None = None) -> None:
        """Keep these groups (G',), with equal weights, counting on through another population."""
        everyone, size = [self] if other is None else [self, other], self.size
        index = (groups[:, None] * size + torch.arange(size)).flatten()
        weights = torch.cat([each.smc.log_weights for each in everyone]).view(-1, size)[groups]
        weights = weights.log_softmax(1).flatten() - math.log(len(groups))
        if other is not None and other.update is not None:
            first = self.smc.num_particles
            shares = index.bincount(weights.exp(), first + other.smc.num_particles)[first:]
            if shares.any():  # those taken from there are a sample of the posterior too
                self.update = other.update._replace(weights=shares / shares.sum())
        state = {
            name: _joined(name, [each.smc.state[name] for each in everyone])[index]
            for name in self.smc.state
        }
        self.smc.assign(state, weights)
        self.earlier = torch.cat([each.earlier for each in everyone])[groups]
        self.latest = torch.cat([each.latest for each in everyone])[groups]
        if self.history is not None:
            self.history = histories.regroup(
                [x.history or [] for x in everyone], index.cpu().numpy(), size
            )


def _joined(name: str, tensors: Sequence[Tensor]) -> Tensor:
    """One entry of several states, each padded to the most components or counts of any."""
    if tensors[0].dim() < 2:
        return torch.cat(list(tensors))
    width, padded = max(x.shape[1] for x in tensors), []
    for tensor in tensors:
        own, fill = tensor.shape[1], LOG_ZERO if name.endswith("log_probs") else 0
        padded.append(pad(tensor, (0, 0) * (tensor.dim() - 2) + (0, width - own), value=fill))
        if name.endswith("covariances"):
            padded[-1][:, own:] = identity(tensor.shape[-1], tensor)
    return torch.cat(padded)
