"""The program of particles that each have a Gaussian part: an assumed-density filter.

A particle's parent, and the mean of each of its components, are linear in K shared standard normal
variables u. That keeps what resampling forgets: an error of the parent is an error of all the
objects too. A step adds the transition's noise to u, finds the posterior of u from the scan,
updates the daughter given u, and folds the directions of u that matter least into the components'
own covariances. With few objects and plain associations it is the joint Kalman filter.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro
from torch import Tensor

from scpf_torch.core.birth import Birth
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.scans import Scan
from scpf_torch.core.tensors import placed
from scpf_torch.daughter.gated import Innovations
from scpf_torch.daughter.state import Daughter
from scpf_torch.errors import InputError
from scpf_torch.inference.gaussian import hypotheses, invariant, passive
from scpf_torch.inference.gaussian.exclusion import exclusive_mean
from scpf_torch.inference.gaussian.linear import Affine
from scpf_torch.inference.gaussian.loadings import (
    Moves,
    as_pairs,
    directions,
    scaled_effects,
    shifted,
    square_root,
    times,
)
from scpf_torch.inference.gaussian.tangents import Advance, Tangents
from scpf_torch.kernels.compiled.jit import Floats, array, strided
from scpf_torch.kernels.interface import Loadings, Pairs
from scpf_torch.kernels.shift import Explanation, explain
from scpf_torch.model.base import Model
from scpf_torch.model.program import DAUGHTER, SITE, Program, State, StepInfo, Timed
from scpf_torch.model.reparameterised import Reparameterised
from scpf_torch.model.sites import NOT_A_DENSITY, Unplanned, factor

# The state's further entries: the loadings of the parent (N, P, K) and of the components
# (N, J, D, K), the rank (N,) of the mode to take next, and any draws for the next step to repeat.
PARENT, OBJECTS, RANK, DRAW = "gaussian.parent", "gaussian.objects", "gaussian.rank", "draw."
# A step costs the square of K for each particle, so many particles keep this part of the rank. By
# default that is 4, which holds a map's common shift, turn and scale.
_RANK_DIVISOR = 3


@dataclass(frozen=True, eq=False)
class GaussianStepInfo(StepInfo):
    """What a step with a Gaussian part found, besides what every step does.

    Attributes:
        shift, gain, rest: The last scan's u is shift (N, K) + gain (N, K, K) u + N(0, rest).
        pairs: Those of the update.
        driver: What ran the transition, with its draws.
        explanation: The posterior of the last scan's u and, after it, of the transition's noise.
    """

    shift: Floats
    gain: Floats
    rest: Floats
    pairs: Pairs
    driver: Reparameterised
    explanation: Explanation

    def noise(self, particle: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The posterior mean and variance (S,) of the standard noise of each normal site."""
        found, first, moments = self.explanation, self.shift.shape[1], {}
        mean, variance = found.mean[particle], found.covariance[particle].diagonal()
        for name, draw in self.driver.draws.items():
            own = slice(first, first := first + draw.driven * draw.fn.event_shape.numel())
            if draw.driven and name not in self.driver.laws:
                moments[name] = mean[own], variance[own]
        return moments


class GaussianProgram(Program):
    """A `Program` that samples only the sites that its `plan` says, and holds the rest in u."""

    def __init__(self, model: Model, **options: Any) -> None:
        super().__init__(model, **options | {"dtype": "float64"})
        self.passive = passive.serves(model, self.filter)
        self.pose = invariant.pose_place(self)
        self._tangents = Tangents(self)
        self._affine: tuple[list[Tensor], Affine] | None = None

    def init(self, state: Any, static: Mapping[str, Tensor] | None = None) -> None:
        """Draw the sampled sites of `initial`. The others join u at the first scan."""
        particles = state._num_particles
        driver = Reparameterised(
            self.like.new_zeros(particles, 0), static, self.plan.sampled, particles
        )
        with self.defaults():
            parent = driver.run(self.model.initial, observed=self.conditions)
            parent = self.batched(parent, particles, "initial")
            pyro.factor("proposal", driver.log_ratio + self.like.new_zeros(particles))
        drawn = {SITE + name: x.value for name, x in driver.draws.items() if not x.driven}
        state.update({**parent, **drawn, **self.blank(particles)})
        numbers, means = self.numbers(parent, particles).shape[1], state[DAUGHTER + "means"]
        rank = math.ceil(self.options.rank / (_RANK_DIVISOR if self.plan.particles > 1 else 1))
        size = numbers + rank if numbers else 0
        state[PARENT] = self.like.new_zeros(particles, numbers, size)
        state[OBJECTS] = self.like.new_zeros(*means.shape, size)
        if self.passive:
            state.update(passive.PassiveMap.empty(self.daughter(state).mixture, size).entries())

    def assimilate(self, state: Any, scan: Scan) -> GaussianStepInfo | hypotheses.Branches:
        """Move the parent, update u and the daughters with a scan, and score it.

        If the scan calls for more hypotheses, the step stops there and returns them. Its caller
        then takes it again, from the state as it was, with a particle for each.
        """
        with self.defaults(), np.errstate(all="ignore"):
            timed = self.timed(state, scan)
            prefix, before = SITE if timed.first else DRAW, self.affine(state)
            fixed = {k.removeprefix(prefix): x for k, x in state.items() if k.startswith(prefix)}
            moved = self._tangents.advance(before, self.parent(state), timed, fixed)
            if self.passive:
                centre = self.from_host(moved.parent.mean, moved.like)
                sensor = self.call(len(before.mean), self.sensor, centre, timed.scan)
                heading = None if self.pose is None else state[PARENT][:, self.pose + 2]
                state.update(passive.exchange(self, state, sensor, OBJECTS, heading))
            innovations, moves, birth, found = self._explained(state, timed, moved)
            if self.plan.hypotheses > 1:
                known = strided(state._log_weights) + moved.log_weight
                ranks, modes = array(state[RANK], 1), known[:, None] + found.modes
                if branches := hypotheses.branches(ranks, modes, self.plan.hypotheses):
                    return branches

            # From here on u stands for the posterior's own standard variables.
            terms, root = innovations.terms, square_root(found.covariance)
            innovations = innovations._replace(terms=shifted(terms, moves, found.mean))
            pairs, log_product = as_pairs(terms, found.matches, found.background)
            moves = Moves(*(times(x, root) for x in moves))
            moves = moves if self.pose is None else invariant.tagged(moves, terms)
            loadings = Loadings(*(placed(x, self.like) for x in moves))
            innovations = innovations._replace(pairs=pairs, loadings=loadings)
            daughter, assignment = self.filter.update(innovations, self.reduction)
            if daughter.loadings is None:
                raise Unplanned(f"the update of {self.filter.class_name} returned no loadings")
            log_weight = moved.log_weight + strided(assignment.log_likelihood)
            log_weight += found.log_weight - log_product
            factor("likelihood", placed(log_weight, self.like))

            mixture, link, entries = self._folded(state, moved, found.mean, root, daughter)
            state.update(entries | self.stored(daughter._replace(mixture=mixture), timed))
            state[RANK] = placed(found.ranks, self.like)
        self._memo = None
        common = innovations, assignment, birth, timed.scan.dt
        return GaussianStepInfo(*common, *link, pairs, moved.driver, found)

    def affine(self, state: State) -> Affine:
        """The parent of a state. A report and the next step both ask, so the last one is kept."""
        parent, memo = self.parent(state), self._affine
        tensors = [state[PARENT], *parent.values()]
        if memo is None or any(a is not b for a, b in zip(memo[0], tensors, strict=True)):
            numbers = self.host_numbers(parent, len(tensors[0]))
            self._affine = memo = tensors, Affine(numbers, strided(tensors[0]))
        return memo[1]

    def _explained(
        self, state: Any, timed: Timed, moved: Advance
    ) -> tuple[Innovations, Moves, Birth | None, Explanation]:
        """The scan at u = 0, its loadings, the birth, and u's posterior in each ranked mode."""
        held, ranks, gate = strided(state[OBJECTS]), array(state[RANK], 1), self.reduction.gate
        innovations, moves, birth = self._tangents.scan(state, held, timed, moved)
        for _ in range(self.plan.passes - 1):  # again, about the likeliest explanation
            about = explain(innovations.terms, moves.expected, moved.prior, gate, 0 * ranks).mean
            innovations, moves, birth = self._tangents.scan(state, held, timed, moved, about)
        asked = hypotheses.asked(ranks)
        found = explain(innovations.terms, moves.expected, moved.prior, gate, asked)
        if math.isnan(found.covariance.sum() + found.mean.sum() + moved.log_weight.sum()):
            raise InputError(NOT_A_DENSITY)
        if self.pose is not None and not self.filter.is_intensity:
            found = found._replace(mean=exclusive_mean(innovations.terms, moves.expected, found))
        return innovations, moves, birth, found

    def _folded(
        self, state: State, moved: Advance, shift: Floats, root: Floats, daughter: Daughter
    ) -> tuple[GaussianMixture, tuple[Floats, Floats, Floats], dict[str, Tensor]]:
        """Keep the K directions of u that matter most, and fold the others into the covariances.

        The variables of the step were `shift` (N, K + S) + `root` (N, K + S, K + S) u. Returns the
        mixture (N, J), the link between scans, and the state's entries other than the daughter's.
        """
        size, parent, like = state[PARENT].shape[-1], moved.parent, self.like
        parts, loadings = daughter.mixture, daughter.loadings
        assert loadings is not None
        weights, means, covariances, moves = map(
            strided, (parts.weights, parts.means, parts.covariances, loadings)
        )
        after, old = Affine(parent.at(shift), parent.loadings @ root), root[:, :size]
        if self.pose is not None:
            moments = np.concatenate([means[..., None], moves], -1)
            after, means, moves = invariant.corrected(self.pose, parent.mean, after, moments)
        effects = scaled_effects(weights, moves, covariances)
        stored = passive.PassiveMap.of(state) if self.passive else None
        if stored is not None:
            far = strided(stored.effects) @ strided(stored.gain) @ old
            effects = np.concatenate([effects, far], 1)
        basis = directions(after.loadings, effects)
        kept, dropped = basis[..., :size], basis[..., size:]
        folded, rest = times(moves, dropped), old @ dropped
        covariances = covariances + folded @ folded.mT.copy()
        link = shift[:, :size], old @ kept, rest @ rest.mT
        entries = self.from_host(after.mean, moved.like)
        entries[PARENT] = placed(after.loadings @ kept, like)
        entries[OBJECTS] = placed(times(moves, kept), like)
        if stored is not None:
            entries |= stored.linked(*(placed(x, like) for x in link)).entries()
        own = placed(np.ascontiguousarray(means), like), placed(covariances, like)
        return GaussianMixture.trusted(parts.weights, *own, parts.labels), link, entries
