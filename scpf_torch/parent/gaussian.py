"""The program of particles that each have a Gaussian part: an assumed-density filter.

A particle's parent, and the mean of each of its components, are linear in K shared standard normal
variables u. That keeps what resampling forgets: an error of the parent is an error of all the
objects too. A step adds the transition's noise to u, finds the posterior of u from the scan,
updates the daughter given u, and folds the directions of u that matter least into the components'
own covariances. With few objects and plain associations it is the joint Kalman filter.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.core.birth import DiffuseBirth
from scpf_torch.core.gaussian import diagonal, wrap
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.scans import Scan
from scpf_torch.core.tensors import identity, ratio
from scpf_torch.daughter.gated import Innovations
from scpf_torch.kernels.interface import Loadings, Pairs, UpdateTerms
from scpf_torch.kernels.shift import Explanation, Gaussians, Matches, background, explain
from scpf_torch.parent import context, hypotheses, invariant, passive
from scpf_torch.parent.driven import Driven, normal_residual, tiled
from scpf_torch.parent.linear import NUDGE, Affine, differ, moved_means, rates_and_noises
from scpf_torch.parent.model import Model, Parent
from scpf_torch.parent.program import DAUGHTER, SITE, Program, State, Timed
from scpf_torch.parent.sites import Unplanned, log_density

# The state's further entries: the loadings of the parent (N, P, K) and of the components
# (N, J, D, K), the rank (N,) of the mode to take next, and any draws for the next step to repeat.
PARENT, OBJECTS, RANK, DRAW = "gaussian.parent", "gaussian.objects", "gaussian.rank", "draw."
# A step costs the square of K for each particle, so many particles keep this part of the rank. By
# default that is 4, which holds a map's common shift, turn and scale.
_RANK_DIVISOR = 3
_LEAST_UNMATCHED = 1e-12  # a detection's chance of being no component's, so that odds are finite


class Step(NamedTuple):
    """What a step leaves besides its state.

    Attributes:
        shift, gain, rest: The last scan's u is shift (N, K) + gain (N, K, K) u + N(0, rest).
        pairs: Those of the update.
        driver: What ran the transition, with its draws.
        explanation: The posterior of the last scan's u and, after it, of the transition's noise.
    """

    shift: Tensor
    gain: Tensor
    rest: Tensor
    pairs: Pairs
    driver: Driven
    explanation: Explanation

    def noise(self, particle: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The posterior mean and variance (S,) of the standard noise of each normal site."""
        found, first, moments = self.explanation, self.shift.shape[1], {}
        mean, variance = (
            x[particle].cpu().numpy() for x in (found.mean, diagonal(found.covariance))
        )
        for name, draw in self.driver.draws.items():
            own = slice(first, first := first + draw.driven * draw.fn.event_shape.numel())
            if draw.driven and name not in self.driver.laws:
                moments[name] = mean[own], variance[own]
        return moments


class GaussianProgram(Program):
    """A `Program` that samples only the sites that its `plan` says, and holds the rest in u."""

    def __init__(self, model: Model, **options: Any) -> None:
        super().__init__(model, **options | {"dtype": "float64"})
        self.last: Step | None = None
        self.passive = passive.serves(model, self.filter)
        self.pose = invariant.pose_place(self)
        self._noise_sizes: dict[str, int] = {}

    def init(self, state: Any, static: Mapping[str, Tensor] | None = None) -> None:
        """Draw the sampled sites of `initial`. The others join u at the first scan."""
        particles = state._num_particles
        driver = Driven(self.like.new_zeros(particles, 0), static, self.plan.sampled, particles)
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

    def step(self, state: Any, scan: Scan) -> None:
        """Move the parent, update u and the daughters with a scan, and score it."""
        particles, size = state._num_particles, state[PARENT].shape[-1]
        with self.defaults():
            timed = self.timed(state, scan)
            like, parent, prior, driver, log_weight = self._advance(state, timed)
            if self.passive:
                centre = self.unflatten(parent.mean, like)
                sensor = self.call(particles, self.sensor, centre, timed.scan)
                heading = None if self.pose is None else state[PARENT][:, self.pose + 2]
                state.update(passive.exchange(self, state, sensor, OBJECTS, heading))
            innovations, loadings = self._linearised(state, timed, parent, like)
            for _ in range(self.plan.passes - 1):  # again, about the likeliest explanation
                first = torch.zeros_like(state[RANK])
                found = explain(
                    innovations.terms, loadings.expected, prior, self.reduction.gate, first
                )
                innovations, loadings = self._linearised(state, timed, parent, like, found.mean)
            terms = innovations.terms
            ranks = state[RANK]
            found = explain(
                terms, loadings.expected, prior, self.reduction.gate, hypotheses.asked(ranks)
            )
            if self.plan.hypotheses > 1:
                known = state._log_weights + log_weight
                hypotheses.check(ranks, known[:, None] + found.modes, self.plan.hypotheses)

            # From here on u stands for the posterior's own standard variables.
            shift, root = found.mean, _square_root(found.covariance)
            mean = parent.at(shift)
            innovations = innovations._replace(terms=_shifted(terms, loadings, shift))
            pairs, log_product = _as_pairs(innovations.terms, found.matches)
            loadings = Loadings(*(_times(x, root) for x in loadings))
            if self.pose is not None:
                loadings = invariant.tagged(loadings, terms)
            parts, assignment = self.filter.correct(innovations, pairs, self.reduction, loadings)
            log_weight = log_weight + assignment.log_likelihood + found.log_weight - log_product
            pyro.factor("likelihood", log_weight)

            after, old = Affine(mean, parent.loadings @ root), root[:, :size]
            means, moves = parts.moments[..., 0], parts.moments[..., 1:]
            if self.pose is not None:
                after, means, moves = invariant.corrected(
                    self.pose, parent.mean, after, parts.moments
                )
            mean, own = after.mean, after.loadings
            effects = passive.scaled_effects(parts.weights, moves, parts.covariances)
            if self.passive:
                stored = passive.PassiveMap.of(state)
                effects = torch.cat([effects, stored.effects @ stored.gain @ old], 1)
            kept, dropped = _directions(own, effects).split([size, root.shape[-1] - size], -1)
            folded, rest = _times(moves, dropped), old @ dropped
            covariances = parts.covariances + folded @ folded.mT
            mixture = GaussianMixture.trusted(parts.weights, means, covariances, parts.labels)
            daughter = self.filter.posterior(innovations, mixture, assignment)
            link = shift[:, :size], old @ kept, rest @ rest.mT
            state.update(self.unflatten(mean, like) | self.stored(daughter, timed))
            state.update({PARENT: own @ kept, OBJECTS: _times(moves, kept), RANK: found.ranks})
            if self.passive:
                state.update(stored.linked(*link).entries())
        self.innovations, self._memo = innovations, None
        self.last = Step(*link, pairs, driver, found)

    def affine(self, state: State) -> Affine:
        """The parent of a state."""
        return Affine(self.numbers(self.parent(state), len(state[PARENT])), state[PARENT])

    def _advance(
        self, state: State, timed: Timed
    ) -> tuple[Parent, Affine, Gaussians, Driven, Tensor]:
        """The parent at the scan, in u and the S noises of the step, and their law (N, H).

        The first value has the types of the parent's tensors, and the last (N,) is the log weight
        of what the model observed or the step proposed.
        """
        before, model, prefix = self.affine(state), self.model, SITE if timed.first else DRAW
        fixed = {k.removeprefix(prefix): x for k, x in state.items() if k.startswith(prefix)}

        def function(parent: Parent) -> Parent:
            if timed.first:
                return model.initial()
            return model.transition(parent, timed.scan) if timed.moves else parent

        name = "initial" if timed.first else "transition" if timed.moves else "rest"
        parent, driver = self._run(function, name, before, self.parent(state), fixed)
        particles, nudged, size = len(before.mean), len(before.stencil), before.loadings.shape[-1]

        def linearised(rows: Tensor) -> tuple[Tensor, Tensor]:
            values = rows.unflatten(0, (-1, particles))
            changes = values[1:] - values[0]
            fresh = changes[nudged - 1 :].permute(1, 2, 0) / NUDGE
            return values[0], torch.cat([before.carry(changes[: nudged - 1]), fresh], -1)

        noise = driver.prior
        variances = pad(diagonal(noise.covariances), (size, 0), value=1.0)
        prior = Gaussians(
            noise.log_weights, pad(noise.means, (size, 0)), torch.diag_embed(variances)
        )
        log_weight = driver.log_ratio + self.like.new_zeros(particles)
        for name, site in driver.observed.items():
            if (normal := normal_residual(site, driver.rows)) is not None:
                prior = _observe(prior, *linearised(normal[0]))
            density = normal[1] if normal else log_density(site).expand(driver.rows)
            _check_constant(f"density of the observed site {name!r}", density, particles)
            log_weight = log_weight + density[:particles]
        return (
            parent,
            Affine(*linearised(self.numbers(parent, driver.rows))),
            prior,
            driver,
            log_weight,
        )

    def _run(
        self,
        function: Callable[[Parent], Parent],
        name: str,
        before: Affine,
        like: Parent,
        fixed: Mapping[str, Tensor],
    ) -> tuple[Parent, Driven]:
        """The function ((1 + A + S) N, ...) on the stencil, and then with each noise nudged."""
        stencil, size, particles = before.stencil, self._noise_sizes.get(name, 0), len(before.mean)
        rows = torch.cat([stencil, stencil[:1].expand(size, -1, -1)]).flatten(0, 1)
        noise = pad(NUDGE * identity(size, rows), (0, 0, len(stencil), 0))
        driver = Driven(noise.repeat_interleave(particles, 0), fixed, self.plan.sampled, particles)
        rewind = context.bookmark(self.device)
        planned = None if self.blind else self.planned
        given = self.unflatten(rows, like)
        parent = driver.run(function, given, observed=self.conditions, planned=planned)
        for site in (
            k for k, x in driver.draws.items() if not (x.driven or k in self.plan.sampled)
        ):
            raise Unplanned(f"the site {site!r} is discrete, or has no quantile function")
        if driver.size == size:
            return self.batched(parent, len(rows), name), driver
        rewind()  # the draws must not depend on the size that was tried first
        self._noise_sizes[name] = driver.size
        return self._run(function, name, before, like, fixed)

    def _linearised(
        self, state: State, timed: Timed, parent: Affine, like: Parent, about: Tensor | None = None
    ) -> tuple[Innovations, Loadings]:
        """The scan at u = 0, and its loadings, by the tangent at u = `about` (N, K)."""
        if about is not None:
            parent = Affine(parent.at(about), parent.loadings)
        centre = self.unflatten(parent.mean, like)
        prediction, innovations = self.call(len(parent.mean), self.innovate, state, timed, centre)
        terms, held, jacobian = innovations.terms, state[OBJECTS], prediction.jacobian
        own = self._loadings(state, timed, terms, parent, like)
        if about is not None:
            innovations = innovations._replace(terms=_shifted(terms, own, -about))
        if jacobian.dim() > 2 and jacobian.shape[-3] > held.shape[1] > 0:  # the motion branches
            held = held.repeat_interleave(jacobian.shape[-3] // held.shape[1], 1)
        _, components, _, size = own.mixture.shape
        moved = pad(
            jacobian @ held, (0, size - held.shape[-1], 0, 0, 0, components - held.shape[1])
        )
        expected = own.expected + terms.expected.jacobian @ moved
        return innovations, Loadings(own.mixture + moved, expected, own.newborn)

    def _loadings(
        self,
        state: State,
        timed: Timed,
        terms: UpdateTerms,
        parent: Affine,
        like: Parent,
    ) -> Loadings:
        """How the components, their expected detections and the newborn move with the parent."""
        (copies, particles, _), size = parent.stencil.shape, parent.loadings.shape[-1]
        rows, means, scan = copies * particles, terms.mixture.means, timed.scan
        nudged = self.unflatten(parent.stencil.flatten(0, 1), like)
        sensor = self.call(rows, self.sensor, nudged, scan)
        dynamics = self.call(rows, self.dynamics, nudged, scan) if self.moves_objects else None
        for name, value in rates_and_noises(sensor, dynamics):
            _check_constant(name, value, particles)

        def carried(values: Tensor, periods: Any = None) -> Tensor:
            values = values.expand(rows, -1, -1).unflatten(0, (copies, particles))
            return parent.carry(wrap(values[1:] - values[0], periods))

        expected = carried(sensor.measurement(tiled(means, copies)), terms.periods)
        mixture = means.new_zeros(*means.shape, size)
        if dynamics is not None:
            mixture = carried(
                moved_means(dynamics, tiled(state[DAUGHTER + "means"], copies), timed)
            )
            expected = expected + terms.expected.jacobian @ mixture
        newborn = means.new_zeros(particles, len(terms.detections), means.shape[-1], size)
        if isinstance(self.birth, DiffuseBirth):
            places = sensor.measurement.locate(terms.detections).mean
            newborn[:, :, : places.shape[-1]] = carried(places)
        return Loadings(mixture, expected, newborn)


def _check_constant(name: str, values: Tensor, particles: int) -> None:
    copies = values.unflatten(0, (-1, particles))
    if differ(copies, copies[0]).any():
        raise Unplanned(f"a Gaussian part cannot learn the {name}, which this parent sets")


def _times(loadings: Tensor, matrix: Tensor) -> Tensor:
    """Loadings (N, J, D, K) in other variables, given their matrix (N, K, K')."""
    return (loadings.flatten(1, 2) @ matrix).unflatten(1, loadings.shape[1:3])


def _observe(prior: Gaussians, residual: Tensor, loadings: Tensor) -> Gaussians:
    """The prior (N, H) times exp(-|r|^2 / 2), where r is residual (N, Y) + loadings (N, Y, K) u."""
    matrix = loadings[:, None]
    error, cross = (
        residual[:, None, :, None] + matrix @ prior.means[..., None],
        matrix @ prior.covariances,
    )
    root = torch.linalg.cholesky(cross @ matrix.mT + identity(residual.shape[1], residual))
    error, cross = (torch.linalg.solve_triangular(root, x, upper=False) for x in (error, cross))
    log_weights = (
        prior.log_weights - error.square().sum((-2, -1)) / 2 - diagonal(root).log().sum(-1)
    )
    means = prior.means - (cross.mT @ error)[..., 0]
    return Gaussians(log_weights, means, prior.covariances - cross.mT @ cross)


def _square_root(covariances: Tensor) -> Tensor:
    """(N, K, K) roots of covariances, which rounding may have left just short of definite."""
    root, failed = torch.linalg.cholesky_ex(covariances)
    if not failed.any():
        return root
    variances, axes = torch.linalg.eigh(covariances)
    return axes * variances.clamp(min=0).sqrt()[:, None]


def _directions(parent: Tensor, effects: Tensor) -> Tensor:
    """(N, K, K) orthonormal directions of u, from loadings (N, P, K) and effects (N, L, K).

    All that move the parent come first, then those that move the objects most.
    """
    numbers = parent.shape[1]
    basis = torch.linalg.qr(parent.mT, mode="complete").Q
    others = basis[..., numbers:]
    axes = torch.linalg.eigh(others.mT @ (effects.mT @ effects) @ others).eigenvectors
    return torch.cat([basis[..., :numbers], others @ axes.flip(-1)], -1)


def _shifted(terms: UpdateTerms, loadings: Loadings, shift: Tensor) -> UpdateTerms:
    """The terms at u = shift (N, K)."""
    mixture, expected, newborn = (_times(x, shift[..., None])[..., 0] for x in loadings)

    def moved(some: GaussianMixture, change: Tensor) -> GaussianMixture:
        means = some.means + change
        return GaussianMixture.trusted(some.weights, means, some.covariances, some.labels)

    return terms._replace(
        mixture=moved(terms.mixture, mixture),
        expected=terms.expected._replace(mean=terms.expected.mean + expected),
        newborn=moved(terms.newborn, newborn),
    )


def _as_pairs(terms: UpdateTerms, matches: Matches) -> tuple[Pairs, Tensor]:
    """Parts of a_z under which a Poisson update gives the pairs these probabilities.

    The second value (N,) is that update's log product over the detections. The search's own
    replaces it in the likelihood, which leaves the count laws' part exact.
    """
    (particles, components), size = terms.found.shape, len(terms.detections)
    particle = matches.component // max(components, 1)
    slot, base = (
        particle * size + matches.detection,
        background(terms).expand(particles, size).flatten(),
    )
    unmatched = torch.ones_like(base).index_add(0, slot, -matches.probability)
    intensity = matches.probability * (base / unmatched.clamp(min=_LEAST_UNMATCHED))[slot]
    weights = ratio(intensity, terms.counts.object_mean.expand(particles)[particle])
    log_product = base.index_add(0, slot, intensity).log().view(particles, size).sum(1)
    return Pairs(matches.component, matches.detection, weights), log_product
