"""Keeping the static sites' particles alive: Chopin's IBIS, or SMC^2 where other sites are sampled.

When the groups' weights grow uneven they are resampled, and moved by Metropolis steps whose
likelihood is a replay of all scans so far, for all proposals in one batch. A scan that would leave
too few groups is let in by degrees (tempering), with a move after each.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from scpf_torch.core.scans import Scan
from scpf_torch.inference.population import Population
from scpf_torch.inference.smc import ImpossibleScan, resample
from scpf_torch.inference.static.proposals import Clusters, Values, leap, walk
from scpf_torch.inference.static.sites import StaticSites
from scpf_torch.model.program import SITE, Program, Timed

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
# A cloud is still too narrow if a round of long steps widens it by this factor. Six rounds can
# widen it a billion times.
_WIDENED, _LEAPS = 1.3, 6
# A scan that no group explains leaves their weights even, so nothing would move them to a value
# that does, such as the time of a change. So many times the groups are then drawn to look for one,
# with up to half of the replays' budget. That is where less than this share of the expected objects
# are found, against odds of 100 to 1.
_MORE_IF_LOST, _LOST, _SURPRISE = 6, 0.4, math.log(100)
# Replays may cost this many passes over the scans, after a start of so many scans. A model that
# does not fit would ask for one at every scan. Its particles then collapse, which is reported.
_PASSES, _ALLOWANCE = 30, 2000


def _effective(log_weights: Tensor) -> float:
    return 1 / float(log_weights.softmax(0).square().sum())


class Rejuvenation:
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
        budget = 0 if scans is None else _PASSES * len(scans) + _ALLOWANCE
        replays = self.replayed < budget
        if scans is not None and not early and self.replayed < budget / 2 and self._lost():
            clusters = self._resample(population, before.softmax(0), _MORE_IF_LOST * groups)
            self._move(population, clusters, 0.0, timed, scans)
            before = population.group_weights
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
            clusters = self._resample(population, weights.softmax(0), groups)
            if scans is None:
                self._jitter(population, clusters, timed)
            elif replays:
                self._move(population, clusters, heat, timed, scans)
            before = population.group_weights
            if done:
                if stage and scans is not None and not early:
                    self._spread(population, timed, scans)
                break
        return evidence

    def redrawn(self, population: Population, first: Timed) -> tuple[Population, Tensor]:
        """G new groups like these, before the first scan, and the log (G,) of their weights."""
        clusters, number = self._clusters(population), self.program.plan.groups
        values, stretch = self.sites.decode(drawn := clusters.draw(number))
        log_ratios = self.sites.log_prior(values, first) + stretch - clusters.log_density(drawn)
        allowed = log_ratios > -math.inf
        again = Population(self.program, {k: x[allowed] for k, x in values.items()}, False)
        return again, log_ratios[allowed] - math.log(number)

    def _lost(self) -> bool:
        """Whether every particle of the last step missed most objects, among enough detections."""
        innovations, assignment = self.program.innovations, self.program.assignment
        assert innovations is not None and assignment is not None
        due = innovations.terms.counts.object_mean * (1 - innovations.miss)
        found, detections = assignment.from_object.sum(-1), assignment.from_object.shape[-1]
        surprise = due - found + torch.xlogy(found, found / due)
        return bool(((found < _LOST * due) & (surprise > _SURPRISE) & (detections > due / 2)).all())

    def _move(
        self,
        population: Population,
        clusters: Clusters,
        heat: float,
        timed: Timed,
        scans: Sequence[Scan],
    ) -> None:
        groups, noisy = len(population.latest), population.size > 1
        moved = torch.zeros(groups, dtype=torch.bool)
        for number in range(_NOISY_ROUNDS if noisy else _ROUNDS):
            clusters = self._clusters(population) if number else clusters
            moved |= self._round(population, clusters, walk if number else None, heat, timed, scans)
            if moved.double().mean() >= (_NOISY_MOVED if noisy else _MOVED):
                break

    def _spread(self, population: Population, timed: Timed, scans: Sequence[Scan]) -> None:
        """Take long steps while they widen the cloud.

        Where the likelihood is a step, as at a change point, tempering leaves copies of the few
        groups that were inside it, and proposals fitted to those are as narrow as they are.
        """
        points = self.sites.encode(population.static).points
        for _ in range(_LEAPS if points.shape[1] else 0):
            self._round(population, self._clusters(population), leap, 1.0, timed, scans)
            before, points = points, self.sites.encode(population.static).points
            if (points.std(0) <= _WIDENED * before.std(0)).all():
                break

    def _resample(self, population: Population, weights: Tensor, groups: int) -> Clusters:
        """Draw so many groups by weights (G,), and return the clusters of the weighted ones."""
        clusters = Clusters.fit(self.sites.encode(population.static), weights)
        population.regroup(resample(weights, "systematic", groups))
        return clusters

    def _clusters(self, population: Population) -> Clusters:
        return Clusters.fit(self.sites.encode(population.static), population.group_weights.exp())

    def _round(
        self,
        population: Population,
        clusters: Clusters,
        step: Callable[[Values], Values] | None,
        heat: float,
        timed: Timed,
        scans: Sequence[Scan],
    ) -> Tensor:
        """Two Metropolis steps: a symmetric `step` or a draw, and then a draw from the clusters.

        Returns (G,) whether each group took a draw. A short step is hardly a move.
        """
        current, groups = self.sites.encode(population.static), len(population.latest)
        # Independent proposals do not depend on the last step, so two share one replay.
        tries = (step(current) if step else clusters.draw(groups)).joined(clusters.draw(groups))
        everyone, own = current.joined(tries), torch.arange(groups)
        values, stretch = self.sites.decode(everyone)
        log_prior = self.sites.log_prior(values, timed) + stretch
        stand_ins = torch.where(log_prior > -math.inf, torch.arange(3 * groups), own.tile(3))
        allowed = {name: x[stand_ins[groups:]] for name, x in values.items()}
        if (trial := self._replay(allowed, scans, population)) is None:
            return torch.zeros(groups, dtype=torch.bool)
        earlier = torch.cat([population.earlier, trial.earlier])
        target = log_prior + earlier + heat * torch.cat([population.latest, trial.latest])
        excess, chosen = target - clusters.log_density(everyone), own
        for first, score in ((groups, target if step else excess), (2 * groups, excess)):
            accepted = torch.rand(groups).log() < score[first + own] - score[chosen]
            chosen = torch.where(accepted, first + own, chosen)
        population.regroup(chosen, trial)
        return chosen >= (2 * groups if step else groups)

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
