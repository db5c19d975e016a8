"""MCMC rejuvenation of static parameters (IBIS; Chopin 2002, Biometrika 89).

A static site is one of `initial` whose effect lasts. Resampling alone would soon leave a single
value of it. So when the groups' weights grow uneven they are resampled, and then moved by
Metropolis steps whose likelihood is a replay of all scans so far, for all proposals in one batch.
Where a group holds several particles for the other sampled sites, this is SMC^2 (Chopin, Jacob and
Papaspiliopoulos 2013). A scan that would leave too few groups is let in by degrees (tempering),
with a move after each.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from scpf_torch.core.deferred import read, read_later
from scpf_torch.core.scans import Scan
from scpf_torch.inference.method import Method, Report, Stepped
from scpf_torch.inference.population import Population
from scpf_torch.inference.sampled.method import Sampled
from scpf_torch.inference.smc import ImpossibleScan, resample
from scpf_torch.inference.static.proposals import Clusters, Values, leap, walk
from scpf_torch.inference.static.sites import StaticSites
from scpf_torch.model.program import SITE, StepInfo, Timed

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


def _totals(log_weights: Tensor) -> list[float]:
    """The effective number of log weights (G,) and the log of their sum, after one wait."""
    return read(1 / log_weights.softmax(0).square().sum(), log_weights.logsumexp(0))


class Rejuvenated(Method):
    """Another method, whose static sites are moved whenever their weights have grown uneven."""

    def __init__(self, inner: Sampled) -> None:
        super().__init__(inner.program)
        self.inner, self.sites = inner, StaticSites(inner.program)

    def init(self, first: Scan | None, history: bool) -> Population:
        """The prior is cut to the values that the model accepts at the first scan."""
        program, plan = self.program, self.program.plan
        if first is None:
            return self.inner.start(self.sites.draw(1), history)
        values = self.sites.draw(plan.groups * (_MORE_AT_FIRST if plan.group_size == 1 else 2))
        allowed = self.sites.log_prior(values, program.after(math.nan, first)) > -math.inf
        values = {name: x[allowed] for name, x in values.items()} if allowed.any() else values
        return self.inner.start(values, history)

    def step(self, state: Population, scan: Scan, past: Sequence[Scan] | None = None) -> Stepped:
        """Without the `past` there can be no replay, so the static sites are only jittered."""
        timed, scans = self.program.timed(state.entries, scan), [*(past or ()), scan]
        stepped = self.inner.step(state, scan)
        (after, info), evidence = self._settle(
            stepped, state.group_weights, timed, None if past is None else scans
        )
        after = after._replace(log_evidence=state.log_evidence + evidence)
        if after.entries is not stepped.state.entries:  # a new clock spares the next step a wait
            renewed = self.program.stored(self.program.daughter(after.entries), timed)
            after = after._replace(entries={**after.entries, **renewed})
        return Stepped(after, info._replace(report=None))

    def report(self, state: Population) -> Report:
        return self.inner.report(state)

    def redrawn(self, state: Population, first: Scan) -> tuple[Population, Tensor]:
        """G new groups near these, before the first scan, and their log importance weights (G,)."""
        clusters, number = self._clusters(state), self.program.plan.groups
        values, log_jacobian = self.sites.decode(drawn := clusters.draw(number))
        log_prior = self.sites.log_prior(values, self.program.after(math.nan, first))
        log_ratios = log_prior + log_jacobian - clusters.log_density(drawn)
        allowed = log_ratios > -math.inf
        again = self.inner.start({k: x[allowed] for k, x in values.items()}, False)
        return again, log_ratios[allowed] - math.log(number)

    def _settle(
        self, now: Stepped, before: Tensor, timed: Timed, scans: Sequence[Scan] | None
    ) -> tuple[Stepped, float]:
        """Move the groups if `timed`, the last of the scans, has left them uneven.

        `before` (G,) are their log weights before it. Also returns the log density of that scan.
        """
        early = scans is not None and len(scans) < _FIRST_SCANS
        single = now.state.group_size == 1
        groups = self.program.plan.groups * (_MORE_KEPT if early and single else 1)
        heat, evidence = 0.0, 0.0
        budget = 0 if scans is None else _PASSES * len(scans) + _ALLOWANCE
        replays = now.state.replayed < budget
        may_search = scans and not early and now.state.replayed < budget / 2
        is_lost = read_later(_is_lost(now.info.step)) if may_search else list
        totals = _totals(before + now.state.latest)
        if scans and any(is_lost()):
            now, clusters = self._resample(now, before.softmax(0), _MORE_IF_LOST * groups)
            now = self._move(now, clusters, 0.0, timed, scans)
            before, totals = now.state.group_weights, []
        for stage in range(_MOST_STAGES):
            rise, latest = 1 - heat, now.state.latest
            tempers = replays and stage < _MOST_STAGES - 1
            (effective, total), totals = totals or _totals(before + rise * latest), []
            if tempers and effective < _TEMPER_BELOW * groups:
                rise = _rise(before, latest, rise, _STAGE_LEAVES * groups)
                effective, total = _totals(before + rise * latest)
            done, weights = rise == 1 - heat, before + rise * latest
            heat, evidence = 1.0 if done else heat + rise, evidence + total
            even = effective >= self.program.options.resample_below * groups
            if done and even and (len(weights) <= groups or early):
                return now._replace(state=_reweighted(now.state, weights)), evidence
            now, clusters = self._resample(now, weights.softmax(0), groups)
            if scans is None:
                now = now._replace(state=self._jittered(now.state, clusters, timed))
            elif replays:
                now = self._move(now, clusters, heat, timed, scans)
            before = now.state.group_weights
            if done:
                break
        if stage and scans and not early:
            now = self._spread(now, timed, scans)
        return now, evidence

    def _move(
        self, now: Stepped, clusters: Clusters, heat: float, timed: Timed, scans: Sequence[Scan]
    ) -> Stepped:
        """Rounds of Metropolis steps, with the last scan's likelihood to the power `heat`."""
        groups, noisy = len(now.state.latest), now.state.group_size > 1
        moved = torch.zeros(groups, dtype=torch.bool)
        for number in range(_NOISY_ROUNDS if noisy else _ROUNDS):
            clusters = self._clusters(now.state) if number else clusters
            now, accepted = self._round(now, clusters, walk if number else None, heat, timed, scans)
            moved |= accepted
            if moved.double().mean() >= (_NOISY_MOVED if noisy else _MOVED):
                break
        return now

    def _spread(self, now: Stepped, timed: Timed, scans: Sequence[Scan]) -> Stepped:
        """Take long steps while they widen the cloud.

        Where the likelihood is a step, as at a change point, tempering leaves copies of the few
        groups that were inside it, and proposals fitted to those are as narrow as they are.
        """
        points = self._values(now.state).points
        for _ in range(_LEAPS if points.shape[1] else 0):
            now, _ = self._round(now, self._clusters(now.state), leap, 1.0, timed, scans)
            before, points = points, self._values(now.state).points
            if (points.std(0) <= _WIDENED * before.std(0)).all():
                break
        return now

    def _static(self, state: Population) -> dict[str, Tensor]:
        """(G, ...) the values of the static sites."""
        return {k: state.entries[SITE + k][:: state.group_size] for k in self.sites.names}

    def _values(self, state: Population) -> Values:
        return self.sites.encode(self._static(state))

    def _clusters(self, state: Population) -> Clusters:
        return Clusters.fit(self._values(state), state.group_weights.exp())

    def _resample(self, now: Stepped, weights: Tensor, groups: int) -> tuple[Stepped, Clusters]:
        """So many groups, drawn by weights (G,), and the clusters of the weighted ones."""
        clusters = Clusters.fit(self._values(now.state), weights)
        drawn = now.state.regrouped(resample(weights, "systematic", groups))
        return now._replace(state=drawn), clusters

    def _round(
        self,
        now: Stepped,
        clusters: Clusters,
        step: Callable[[Values], Values] | None,
        heat: float,
        timed: Timed,
        scans: Sequence[Scan],
    ) -> tuple[Stepped, Tensor]:
        """Two Metropolis steps: a symmetric `step` or a draw, and then a draw from the clusters.

        Also returns (G,) whether each group took a draw. A short step is hardly a move.
        """
        state = now.state._replace(replayed=now.state.replayed + len(scans))
        current, groups = self._values(state), len(state.latest)
        # Independent proposals do not depend on the last step, so two share one replay.
        tries = (step(current) if step else clusters.draw(groups)).joined(clusters.draw(groups))
        everyone, own = current.joined(tries), torch.arange(groups)
        values, log_jacobian = self.sites.decode(everyone)
        log_prior = self.sites.log_prior(values, timed) + log_jacobian
        stand_ins = torch.where(log_prior > -math.inf, torch.arange(3 * groups), own.tile(3))
        allowed = {name: x[stand_ins[groups:]] for name, x in values.items()}
        if (trial := self._replay(allowed, scans, state.history is not None)) is None:
            return Stepped(state, now.info), torch.zeros(groups, dtype=torch.bool)
        earlier = torch.cat([state.earlier, trial.state.earlier])
        target = log_prior + earlier + heat * torch.cat([state.latest, trial.state.latest])
        excess, chosen = target - clusters.log_density(everyone), own
        for first, score in ((groups, target if step else excess), (2 * groups, excess)):
            accepted = torch.rand(groups).log() < score[first + own] - score[chosen]
            chosen = torch.where(accepted, first + own, chosen)
        took_a_draw = chosen >= (2 * groups if step else groups)
        return _chosen(Stepped(state, now.info), trial, chosen), took_a_draw

    def _replay(
        self, values: dict[str, Tensor], scans: Sequence[Scan], history: bool
    ) -> Stepped | None:
        """Groups with these values after the scans, unless none of them explains those."""
        try:
            state = self.inner.start(values, history)
            for scan in scans:
                state, info = self.inner.step(state, scan)
        except ImpossibleScan:
            return None
        return Stepped(state, info)

    def _jittered(self, state: Population, clusters: Clusters, timed: Timed) -> Population:
        """Liu and West's (2001) move. Entries of the parent still as `initial` made them follow."""
        entries, old, size = dict(state.entries), self._static(state), state.group_size
        new = self.sites.decode(clusters.jitter(self.sites.encode(old)))[0]
        allowed = self.sites.log_prior(new, timed) > -math.inf
        new = {
            k: torch.where(allowed.view(-1, *[1] * (x.dim() - 1)), x, old[k])
            for k, x in new.items()
        }
        (was, _), (now, _) = self.sites.start(old), self.sites.start(new)
        for name, value in now.items():
            if value.dtype == (held := entries[name]).dtype:
                still = held.isclose(was[name].repeat_interleave(size, 0), 1e-12, 0).all(0)
                entries[name] = torch.where(still, value.repeat_interleave(size, 0), held)
        entries |= {SITE + name: x.repeat_interleave(size, 0) for name, x in new.items()}
        return state._replace(entries=entries)


def _is_lost(step: StepInfo) -> Tensor:
    """() whether every particle of a step missed most objects, among enough detections."""
    innovations, from_object = step.innovations, step.assignment.from_object
    due = innovations.terms.counts.object_mean * (1 - innovations.miss)
    found, detections = from_object.sum(-1), from_object.shape[-1]
    surprise = due - found + torch.xlogy(found, found / due)
    return ((found < _LOST * due) & (surprise > _SURPRISE) & (detections > due / 2)).all()


def _reweighted(state: Population, log_weights: Tensor) -> Population:
    """The groups with these log weights (G,), and the same shares within each."""
    within = state.log_weights.view(len(log_weights), -1).log_softmax(1)
    within = within.nan_to_num(-math.inf, None, -math.inf)
    return state._replace(log_weights=(log_weights.log_softmax(0)[:, None] + within).flatten())


def _chosen(now: Stepped, trial: Stepped, groups: Tensor) -> Stepped:
    """The groups (G,) that Metropolis steps chose. Their numbers count on through the trial's."""
    state, first = now.state.regrouped(groups, trial.state), now.state.size
    places = now.state.members(groups)
    shares = places.bincount(state.log_weights.exp(), first + trial.state.size)[first:]
    if not shares.any():
        return Stepped(state, now.info)
    # The accepted proposals are a sample of the posterior too, and their last step is at hand.
    return Stepped(state, trial.info._replace(weights=shares / shares.sum()))


def _rise(before: Tensor, latest: Tensor, most: float, wanted: float) -> float:
    """The power of the likelihood (G,), below `most`, that leaves so many groups effective."""
    low, high = most * 1e-12, most
    for _ in range(30):
        middle = math.sqrt(low * high)
        effective, _ = _totals(before + middle * latest)
        low, high = (middle, high) if effective > wanted else (low, middle)
    return low
