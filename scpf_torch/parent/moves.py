"""Keeping the static sites' particles alive: Chopin's IBIS, or SMC^2 where other sites are sampled.

When the groups' weights grow uneven they are resampled, and moved by Metropolis steps whose
likelihood is a replay of all scans so far, for all proposals in one batch. A scan that would leave
too few groups is let in by degrees (tempering), with a move after each.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from scpf_torch.core.scans import Scan
from scpf_torch.parent.population import Population
from scpf_torch.parent.program import SITE, Program, Timed
from scpf_torch.parent.proposals import Clusters, walk
from scpf_torch.parent.smc import ImpossibleScan, resample
from scpf_torch.parent.statics import StaticSites

# A prior is wide and a first scan is cheap, so a run starts with this many times the groups, for
# this many scans at the most.
_MORE_AT_FIRST, _FIRST_SCANS = 12, 4
_MORE_KEPT = 3  # and it keeps this many times through their moves, where the modes are still many
# A scan that would leave less than this share of the groups effective is tempered, in stages that
# leave the second share: enough to fit a proposal to.
_TEMPER_BELOW, _STAGE_LEAVES = 0.15, 0.25
_MOST_STAGES = 40  # each shrinks the posterior about threefold, so this covers any real prior
# Rounds of two proposals go on until this share of the groups has moved, or up to this many. A
# noisy likelihood has many rejections whatever the proposal, and costs far more.
_MOVED, _ROUNDS, _NOISY_MOVED, _NOISY_ROUNDS = 0.7, 5, 0.4, 2
# Replays may cost this many passes over the scans, after a start of so many scans. A model that
# does not fit would ask for one at every scan. Its particles then collapse, which is reported.
_PASSES, _ALLOWANCE = 30, 2000


def _effective(log_weights: Tensor) -> float:
    return 1 / float(log_weights.softmax(0).square().sum())


class Mover:
    """Starts and moves the groups of a program's populations.

    Attributes:
        replayed: The number of scans that have been replayed.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.sites, self.replayed = program, StaticSites(program), 0

    def start(self, first: Timed, history: bool) -> Population:
        """The population before the first scan. The prior is cut to what the model accepts."""
        plan = self.program.plan
        values = self.sites.draw(plan.groups * (_MORE_AT_FIRST if plan.group_size == 1 else 2))
        allowed = self.sites.log_prior(values, first) > -math.inf
        values = {name: x[allowed] for name, x in values.items()} if allowed.any() else values
        return Population(self.program, values, history)

    def settle(
        self, population: Population, before: Tensor, timed: Timed, scans: Sequence[Scan] | None
    ) -> float:
        """Move the groups if `timed`, the last of the scans, has left them uneven.

        `before` (G,) are their log weights before it. Without the scans, they are only jittered.
        Returns the log density of the last scan.
        """
        early = scans is not None and len(scans) < _FIRST_SCANS
        groups = self.program.plan.groups * (_MORE_KEPT if early and population.size == 1 else 1)
        heat, evidence = 0.0, 0.0
        replays = scans is not None and self.replayed < _PASSES * len(scans) + _ALLOWANCE
        for stage in range(_MOST_STAGES):
            rise, latest = 1 - heat, population.latest
            tempers = replays and stage < _MOST_STAGES - 1
            if tempers and _effective(before + rise * latest) < _TEMPER_BELOW * groups:
                rise = _rise(before, latest, rise, _STAGE_LEAVES * groups)
            done, weights = rise == 1 - heat, before + rise * latest
            heat, evidence = 1.0 if done else heat + rise, evidence + float(weights.logsumexp(0))
            even = _effective(weights) >= self.program.options.resample_below * groups
            if done and even and (len(weights) <= groups or early):
                inner = population.smc.log_weights.view(len(weights), -1).log_softmax(1)
                inner = inner.nan_to_num(-math.inf, None, -math.inf)
                population.smc.log_weights = (weights.log_softmax(0)[:, None] + inner).flatten()
                break
            clusters = Clusters.fit(self.sites.encode(population.static), weights.softmax(0))
            population.regroup(resample(weights.softmax(0), "systematic", groups))
            if scans is None:
                self._jitter(population, clusters, timed)
            elif replays:
                self._move(population, clusters, heat, timed, scans)
            before = population.group_weights
            if done:
                break
        return evidence

    def _move(
        self,
        population: Population,
        clusters: Clusters,
        heat: float,
        timed: Timed,
        scans: Sequence[Scan],
    ) -> None:
        groups, noisy = len(population.latest), population.size > 1
        moved, own = torch.zeros(groups, dtype=torch.bool), torch.arange(groups)
        for number in range(_NOISY_ROUNDS if noisy else _ROUNDS):
            current = self.sites.encode(population.static)
            if number:
                clusters = Clusters.fit(current, population.group_weights.exp())
            # Independent proposals do not depend on the last step, so two share one replay.
            tries = (walk(current) if number else clusters.draw(groups)).joined(
                clusters.draw(groups)
            )
            everyone = current.joined(tries)
            values, stretch = self.sites.decode(everyone)
            log_prior = self.sites.log_prior(values, timed) + stretch
            stand_ins = torch.where(log_prior > -math.inf, torch.arange(3 * groups), own.tile(3))[
                groups:
            ]
            trial = self._replay(
                {name: x[stand_ins] for name, x in values.items()}, scans, population
            )
            if trial is None:
                continue
            earlier, latest = (
                torch.cat(x)
                for x in ((population.earlier, trial.earlier), (population.latest, trial.latest))
            )
            target = log_prior + earlier + heat * latest
            excess, chosen = target - clusters.log_density(everyone), own
            for first, score in ((groups, target if number else excess), (2 * groups, excess)):
                accepted = torch.rand(groups).log() < score[first + own] - score[chosen]
                chosen = torch.where(accepted, first + own, chosen)
            population.regroup(chosen, trial)
            moved |= chosen >= (2 * groups if number else groups)  # a short walk is hardly a move
            if moved.double().mean() >= (_NOISY_MOVED if noisy else _MOVED):
                break

    def _replay(
        self, values: dict[str, Tensor], scans: Sequence[Scan], like: Population
    ) -> Population | None:
        """A population at these values after the scans, unless none of them explains those."""
        self.replayed += len(scans)
        try:
            trial = Population(self.program, values, like.history is not None)
            for scan in scans:
                trial.step(scan)
        except ImpossibleScan:
            return None
        return trial

    def _jitter(self, population: Population, clusters: Clusters, timed: Timed) -> None:
        """Liu and West's move. Entries of the parent that are as `initial` made them follow."""
        state, old = population.smc.state, population.static
        new = self.sites.decode(clusters.jitter(self.sites.encode(old)))[0]
        allowed = self.sites.log_prior(new, timed) > -math.inf
        new = {
            k: torch.where(allowed.view(-1, *[1] * (x.dim() - 1)), x, old[k])
            for k, x in new.items()
        }
        (was, _), (now, _), size = self.sites.start(old), self.sites.start(new), population.size
        for name, value in now.items():
            if value.dtype == state[name].dtype:
                still = state[name].isclose(was[name].repeat_interleave(size, 0), 1e-12, 0).all(0)
                state[name] = torch.where(still, value.repeat_interleave(size, 0), state[name])
        state.update({SITE + name: x.repeat_interleave(size, 0) for name, x in new.items()})


def _rise(before: Tensor, latest: Tensor, most: float, wanted: float) -> float:
    """The power of the likelihood (G,), below `most`, that leaves so many groups effective."""
    low, high = most * 1e-12, most
    for _ in range(30):
        middle = math.sqrt(low * high)
        low, high = (
            (middle, high) if _effective(before + middle * latest) > wanted else (low, middle)
        )
    return low
