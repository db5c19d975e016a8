"""Proposals for the parent, as guides for `pyro.infer.SMCFilter`."""

from __future__ import annotations

import math
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from scpf_torch.core.gaussian import diagonal
from scpf_torch.core.scans import Scan
from scpf_torch.core.tensors import identity, tiled
from scpf_torch.daughter import readings
from scpf_torch.inference.gaussian.linear import changes, moved_means
from scpf_torch.kernels.arrays import converted, namespace, to_tensor
from scpf_torch.kernels.compiled.jit import Integers, array, strided
from scpf_torch.kernels.interface import UpdateTerms
from scpf_torch.kernels.shift import Gaussians, best_shifts, picked
from scpf_torch.model.base import Parent
from scpf_torch.model.program import DAUGHTER, Program, State, Timed
from scpf_torch.model.reparameterised import Reparameterised

_MODES = 4
_FROM_PRIOR = 0.03  # bounds the weights where the search has missed a mode
_NUDGE = 0.1  # the step of the finite differences, in standard deviations


class BootstrapGuide:
    """Proposes nothing, so the parent is drawn from its own transition."""

    def init(self, state: Any, static: Any = None) -> None:
        """Leave the first draw to the model."""

    def step(self, state: Any, scan: Scan) -> None:
        """Leave the transition to the model."""


class ScanGuide(BootstrapGuide):
    """Proposes the parent's step from the scan that it is about to be weighed by.

    The transition is run as a function of standard noise, and differenced to see how that noise
    moves each expected detection. The proposal is the resulting posterior of the noise, a mixture
    of Gaussians for each particle. Its density is exact, so errors in it cost only efficiency.
    """

    def __init__(self, program: Program) -> None:
        self.program = program

    def step(self, state: Any, scan: Scan) -> None:
        """Sample every site of the model's transition."""
        program, particles = self.program, state._num_particles
        with program.defaults():
            timed = program.timed(state, scan)
        if not timed.moves:
            return
        with program.defaults(), torch.no_grad():
            parent = program.parent(state)
            still = Reparameterised(program.like.new_zeros(particles, 0))
            centre = self._move(still, parent, timed)
            fixed = {name: draw.value for name, draw in still.draws.items() if not draw.driven}
            if still.size == 0:
                return
            proposal = self._proposal(state, timed, parent, centre, still, fixed)
            roots = _root(proposal.covariances)
            noise = _sample(proposal, roots)
            moved = Reparameterised(noise.to(program.like), fixed)
            self._move(moved, parent, timed)
            # Model and guide push the noise through one map, whose Jacobian cancels in the weight.
            excess = _log_density(proposal, roots, noise) - _log_prior(moved, noise)
            for name, draw in moved.draws.items():
                source = draw if draw.driven else still.draws[name]
                log_density = source.fn.log_prob(draw.value) + excess
                pyro.sample(name, dist.Delta(draw.value, log_density, draw.fn.event_dim))
                excess = torch.zeros_like(excess)

    def _move(self, driver: Reparameterised, parent: Parent, timed: Timed) -> Parent:
        moved = driver.run(
            self.program.model.transition, parent, timed.scan, observed=self.program.conditions
        )
        return self.program.batched(moved, len(driver.noise), "transition")

    def _proposal(
        self,
        state: State,
        timed: Timed,
        parent: Parent,
        centre: Parent,
        still: Reparameterised,
        fixed: Parent,
    ) -> Gaussians:
        program, size, particles = self.program, still.size, len(still.noise)
        nudges = _NUDGE * torch.eye(size).repeat_interleave(particles, 0)
        copies = {name: tiled(x, size) for name, x in parent.items()}
        nudged, scan = self._move(Reparameterised(nudges, fixed), copies, timed), timed.scan
        terms = program.call(particles, program.innovate, state, timed, centre)[1].terms
        # The centre, then each nudge in turn.
        rows, cases = (
            (1 + size) * particles,
            {k: torch.cat([x, nudged[k]]) for k, x in centre.items()},
        )
        measurement = program.call(rows, program.sensor, cases, scan).measurement
        means, repeats, index = terms.mixture.means, 1 + size, None
        if program.moves_objects:
            dynamics = program.call(rows, program.dynamics, cases, scan)
            means, repeats = (
                moved_means(dynamics, tiled(state[DAUGHTER + "means"], repeats), timed),
                1,
            )
        elif means.is_cpu and (index := _detectable(terms)) is not None:
            means = torch.from_numpy(picked(array(means, 3), index)).to(means)
        prior, gate = Gaussians(*(x.double() for x in still.prior)), program.reduction.gate
        places = readings.read(measurement, means, repeats, means.is_cpu)
        apart = changes(places, 1 + size, particles, terms.periods)
        loadings = namespace(apart).moveaxis(apart, 0, -1) / _NUDGE
        if not means.is_cpu:
            loadings = loadings.double()
        start = Gaussians(*(converted(x, loadings) for x in prior))
        found = Gaussians(*map(to_tensor, best_shifts(terms, loadings, start, gate, _MODES, index)))
        found = found._replace(
            log_weights=found.log_weights.log_softmax(-1) + math.log1p(-_FROM_PRIOR)
        )
        prior = prior._replace(log_weights=prior.log_weights + math.log(_FROM_PRIOR))
        return Gaussians(*(torch.cat(pair, 1) for pair in zip(found, prior, strict=True)))


def _detectable(terms: UpdateTerms) -> Integers | None:
    """(N, J') the components in view and some others, where most of a map is out of view."""
    hidden = strided(terms.found) <= 0
    most = hidden.shape[1] - int(hidden.sum(1).min())
    return hidden.argsort(1, kind="stable")[:, :most] if 2 * most < hidden.shape[1] else None


def _root(covariances: Tensor) -> Tensor:
    """Cholesky's. Where rounding has spoilt a covariance the prior's serves, which is as exact."""
    root, failed = torch.linalg.cholesky_ex(covariances)
    return torch.where(failed[..., None, None] > 0, identity(root.shape[-1], root), root)


def _sample(mixture: Gaussians, roots: Tensor) -> Tensor:
    """(N, S) one draw from each of N mixtures, whose covariances have these roots."""
    choice = torch.multinomial(mixture.log_weights.exp(), 1)[:, 0]
    rows = torch.arange(len(choice), device=choice.device)
    mean = mixture.means[rows, choice]
    return mean + (roots[rows, choice] @ torch.randn_like(mean)[..., None])[..., 0]


def _log_density(mixture: Gaussians, roots: Tensor, noise: Tensor) -> Tensor:
    """(N,) the log density of N mixtures at points (N, S), less S log(2 pi) / 2."""
    offset = (noise[:, None] - mixture.means)[..., None]
    distance = torch.linalg.solve_triangular(roots, offset, upper=False).square().sum((-2, -1))
    return (mixture.log_weights - distance / 2 - diagonal(roots).log().sum(-1)).logsumexp(-1)


def _log_prior(driver: Reparameterised, noise: Tensor) -> Tensor:
    """As `_log_density`, under the prior of a driver's noise, whose covariances are diagonal."""
    if not driver.laws:
        return -noise.square().sum(-1) / 2
    prior = driver.prior
    return _log_density(prior, prior.covariances.double().sqrt(), noise)
