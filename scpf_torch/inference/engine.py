"""The one engine: a Rao-Blackwellised particle filter on Pyro's `SMCFilter`.

Each particle holds sampled sites, a Gaussian part and a daughter. Its program's plan says which of
these there are, so every method is a case of it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.columns import Arrays, nest, part
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.regions import Box, Region, share_inside
from scpf_torch.core.scans import Scan
from scpf_torch.inference import history as histories
from scpf_torch.inference.backward import Floats, SampledSmoother, effective_size, totals_by
from scpf_torch.inference.belief import Belief, belief_of, mixed_moments
from scpf_torch.inference.gaussian.passive import PASSIVE, Loaded, PassiveMap, as_daughter
from scpf_torch.inference.gaussian.program import DRAW, OBJECTS, PARENT
from scpf_torch.inference.paths import Paths
from scpf_torch.inference.population import Population, to_arrays
from scpf_torch.inference.static.rejuvenation import Rejuvenation
from scpf_torch.kernels.eager.update import gate
from scpf_torch.model.program import DAUGHTER, SITE, Program

_LINEAGES = 64  # paths of the sampled sites, under each of which a Gaussian part is smoothed
_FEWEST_LINEAGES, _LINK_BYTES = 16, 3e8  # fewer are taken where their links would pass this size


class Engine:
    """Runs a program by its plan, from the scan `first` on. `smooth` keeps a history."""

    def __init__(self, program: Program, smooth: bool, first: Scan | None = None) -> None:
        self.program, self.rejuvenation = (
            program,
            Rejuvenation(program) if program.plan.static else None,
        )
        if self.rejuvenation is None:
            self.population = Population(program, {}, smooth)
        elif first is None:  # it is about to be restored
            self.population = Population(program, self.rejuvenation.sites.draw(1), smooth)
        else:
            self.population = self.rejuvenation.start(program.after(math.nan, first), smooth)

    def step(self, scan: Scan, past: Sequence[Scan] | None) -> Belief:
        """Take in the scan after `past`, if that is known. An error leaves the engine as it was."""
        saved, length = self.population, len(self.population.history or ())
        population, timed = saved.copy(), self.program.timed(saved.smc.state, scan)
        try:
            if self.rejuvenation is None:
                belief = belief_of(population, population.step(scan))
            else:
                before = saved.group_weights
                population.step(scan)
                scans = None if past is None else [*past, scan]
                evidence = self.rejuvenation.settle(population, before, timed, scans)
                population.smc.log_evidence = saved.smc.log_evidence + evidence
                belief = belief_of(population, None)
        except BaseException:
            del (saved.history or [])[length:]
            raise
        self.population = population
        return belief._replace(dt=timed.scan.dt)

    def forecast(self, scan: Scan) -> Belief:
        """The belief at the time of an empty scan that sees nothing. The engine stays as it is."""
        population = self.population.copy()
        population.history, self.program.blind = None, True
        try:
            return belief_of(population, population.step(scan))
        finally:
            self.program.blind = False

    def hindsight(self, scans: Sequence[Scan], review: Callable[[int, Belief], object]) -> float:
        """Replay the scans with static sites drawn near their posterior, and review each belief.

        Returns the log evidence, by importance sampling.
        """
        assert self.rejuvenation is not None
        again, log_ratios = self.rejuvenation.redrawn(
            self.population, self.program.after(math.nan, scans[0])
        )
        for index, scan in enumerate(scans):
            review(index, belief_of(again, again.step(scan)))
        return float((log_ratios + again.earlier + again.latest).logsumexp(0))

    def count_in(self, region: Region) -> tuple[float, float]:
        """The mean and variance of the number of objects in a region, at the last scan."""
        program, smc = self.program, self.population.smc
        assert self.population.update is not None
        innovations, birth, step, weights = self.population.update
        pairs = gate(innovations.terms, program.reduction.gate) if step is None else step.pairs
        mean, variance = mixed_moments(
            weights, *program.filter.count_in(region, innovations, pairs, birth)
        )
        if PASSIVE + "weights" not in smc.state:
            return mean, variance
        stored = PassiveMap.of(smc.state)
        far = stored.unpack(stored.weights > 0).mixture
        inside = share_inside(
            region if callable(region) else Box(region), far.means, far.covariances
        )
        there = as_daughter(far.reweighted(far.weights * inside), 0 * far.mass)
        more = mixed_moments(smc.log_weights.exp(), *program.filter.count(there))
        return mean + more[0], variance + more[1]

    def labels(self) -> Tensor:
        """The labels of all components that are still held."""
        state = self.population.smc.state
        return torch.cat(
            [state[k + "labels"].flatten() for k in (DAUGHTER, PASSIVE) if k + "labels" in state]
        )

    def whole_map(self) -> GaussianMixture | None:
        """(J,) the likeliest particle's components, active and passive, if some can be passive."""
        smc = self.population.smc
        if PASSIVE + "weights" not in smc.state:
            return None
        stored, held = (
            PassiveMap.of(smc.state),
            Loaded(self.program.daughter(smc.state).mixture, smc.state[OBJECTS]),
        )
        return held.joined(stored.unpack(stored.weights > 0)).marginal(
            int(smc.log_weights.argmax())
        )

    def distinct_constants(self) -> float:
        """The effective number of different values of the sampled constant that has the fewest."""
        smc, program = self.population.smc, self.program
        numbers = program.numbers(program.parent(smc.state), smc.num_particles).cpu().numpy()
        weights = smc.log_weights.exp().cpu().numpy()
        kinds = (np.unique(numbers[:, k], return_inverse=True)[1] for k in program.plan.constants)
        return min((effective_size(totals_by(x, weights)) for x in kinds), default=math.inf)

    def paths(self, names: list[str], times: Floats, scans: Sequence[Scan] | None) -> Paths:
        """The posterior of the quantities at all the times (T,) so far.

        A Gaussian part beside sampled sites is run again, along some smoothed paths of those.
        """
        population, program = self.population, self.program
        history, weights = (
            list(population.history or ()),
            population.smc.log_weights.exp().cpu().numpy(),
        )
        if population.linked or not program.plan.gaussian:
            return Paths(names, times, history, weights, population.size)
        assert scans is not None
        state = population.smc.state
        numbers, size = state[PARENT].shape[1:]
        number = int(
            np.clip(
                _LINK_BYTES / (16 * max(size, 1) ** 2 * len(scans)), _FEWEST_LINEAGES, _LINEAGES
            )
        )
        smoother = SampledSmoother(history, weights, numbers, population.size)
        if population.size == 1 and len(weights) <= number:
            lines = np.tile(np.arange(len(weights)), (len(history), 1))
        else:
            rng = np.random.default_rng(program.options.seed)
            lines = smoother.lineages(number, rng)
            weights = np.full(number, 1 / number)
        linked = self._along(history, lines, scans)
        held = np.any([row["loadings"].any((0, 2)) for row in linked], 0)
        sampled = np.where(held, np.nan, smoother.moments())[..., : len(names)]
        return Paths(names, times, linked, weights, 1, sampled)

    def _along(
        self, history: histories.History, lines: np.ndarray, scans: Sequence[Scan]
    ) -> histories.History:
        """The linked history of particles that repeat the draws of the lineages (T, D)."""
        program, device = self.program, self.program.device

        def taken(values: np.ndarray, places: np.ndarray) -> Tensor:
            return torch.tensor(values[places], device=device)

        last = self.population.smc.state
        sites = {k.removeprefix(SITE): x[lines[-1]] for k, x in last.items() if k.startswith(SITE)}
        again = Population(program, sites, True, size=1, groups=lines.shape[1])
        again.linked, state = True, again.smc.state
        for t, (scan, row, places) in enumerate(zip(scans, history, lines, strict=True)):
            if t:  # a swap moves a path a little, so its sampled numbers are set anew
                before = row["ancestors"][places] if "ancestors" in row else places
                parent = program.parent(state)
                own = program.numbers(parent, len(places))
                recorded = taken(history[t - 1]["values"], before)[:, -own.shape[1] :]
                state.update(
                    program.unflatten(torch.where(state[PARENT].any(-1), own, recorded), parent)
                )
            for name in [name for name in state if name.startswith(DRAW)]:
                del state[name]
            state.update(
                {name: taken(x, places) for name, x in row.items() if name.startswith(DRAW)}
            )
            again.step(scan, taken(row["ranks"], places))
        return again.history or []

    def state(self) -> Arrays:
        """Everything that `restore` needs."""
        population = self.population
        own = {
            "log_weights": population.smc.log_weights,
            "earlier": population.earlier,
            "latest": population.latest,
        }
        totals = {
            "log_evidence": np.array(population.smc.log_evidence),
            "replayed": np.array(0 if self.rejuvenation is None else self.rejuvenation.replayed),
        }
        history = histories.pack(population.history or ())
        return (
            to_arrays(own)
            | totals
            | nest(particles=to_arrays(population.smc.state), history=history)
        )

    def restore(self, state: Arrays) -> None:
        """Continue from a `state`."""
        population = self.population

        def tensor(values: np.ndarray) -> Tensor:
            return torch.tensor(np.ascontiguousarray(values), device=self.program.device)

        particles = {name: tensor(x) for name, x in part(state, "particles").items()}
        if lacking := population.smc.state.keys() - particles.keys():
            raise KeyError(min(lacking))
        population.smc.assign(particles, tensor(state["log_weights"]))
        population.smc.log_evidence = float(state["log_evidence"])
        population.earlier, population.latest = tensor(state["earlier"]), tensor(state["latest"])
        if self.rejuvenation is not None:
            self.rejuvenation.replayed = int(state["replayed"])
        if population.history is not None:
            population.history = histories.unpack(part(state, "history"))
