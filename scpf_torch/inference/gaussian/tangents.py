"""How a transition and a scan depend on a Gaussian part, by running the model on a stencil."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from scpf_torch.core.birth import Birth, DiffuseBirth
from scpf_torch.core.tensors import placed, tiled
from scpf_torch.daughter import readings
from scpf_torch.daughter.gated import Innovations
from scpf_torch.inference.gaussian.linear import (
    NUDGE,
    Affine,
    changes,
    differ,
    moved_means,
    rates_and_noises,
)
from scpf_torch.inference.gaussian.loadings import Moves, observed, shifted
from scpf_torch.kernels.compiled.jit import Floats, strided
from scpf_torch.kernels.interface import UpdateTerms
from scpf_torch.kernels.shift import Gaussians
from scpf_torch.model import context
from scpf_torch.model.base import Parent
from scpf_torch.model.program import DAUGHTER, Program, State, Timed
from scpf_torch.model.reparameterised import Reparameterised, normal_residual
from scpf_torch.model.sites import Unplanned, log_density


class Advance(NamedTuple):
    """The parents of N particles at a scan, in the last scan's u and the S noises of the step.

    Attributes:
        parent: Their numbers.
        like: A parent whose tensors have the right types.
        prior: (N, H) the law of the variables.
        driver: What ran the transition, with its draws.
        log_weight: (N,) that of what the model observed or the step proposed.
    """

    parent: Affine
    like: Parent
    prior: Gaussians[Floats]
    driver: Reparameterised
    log_weight: Floats


class Tangents:
    """Linearises the steps of a program."""

    def __init__(self, program: Program) -> None:
        self.program, self._noise_sizes = program, dict[str, int]()

    def advance(
        self, before: Affine, like: Parent, timed: Timed, fixed: Mapping[str, Tensor]
    ) -> Advance:
        """Move the parents to a scan. `fixed` (N, ...) has values for sites that would be drawn."""
        model = self.program.model

        def function(parent: Parent) -> Parent:
            if timed.first:
                return model.initial()
            return model.transition(parent, timed.scan) if timed.moves else parent

        name = "initial" if timed.first else "transition" if timed.moves else "rest"
        parent, driver = self._run(function, name, before, like, fixed)
        particles, nudged, size = len(before.mean), len(before.stencil), before.loadings.shape[-1]

        def linearised(rows: Floats) -> tuple[Floats, Floats]:
            values = rows.reshape(len(rows) // particles, particles, rows.shape[1])
            apart = values[1:] - values[0]
            fresh = apart[nudged - 1 :].transpose(1, 2, 0) / NUDGE
            return values[0], np.concatenate([before.carry(apart[: nudged - 1]), fresh], -1)

        prior, log_weight = _prior(driver, size), np.zeros(particles)
        if isinstance(driver.log_ratio, Tensor):
            log_weight += strided(driver.log_ratio)
        for name, site in driver.observed.items():
            if (normal := normal_residual(site, driver.rows)) is not None:
                prior = observed(prior, *linearised(strided(normal[0])))
            density = normal[1] if normal else log_density(site).expand(driver.rows)
            _check_constant(f"density of the observed site {name!r}", density, particles)
            log_weight += strided(density)[:particles]
        numbers = self.program.host_numbers(parent, driver.rows)
        return Advance(Affine(*linearised(numbers)), parent, prior, driver, log_weight)

    def _run(
        self,
        function: Callable[[Parent], Parent],
        name: str,
        before: Affine,
        like: Parent,
        fixed: Mapping[str, Tensor],
    ) -> tuple[Parent, Reparameterised]:
        """The function ((1 + A + S) N, ...) on the stencil, and then with each noise nudged."""
        program, stencil, size = self.program, before.stencil, self._noise_sizes.get(name, 0)
        copies, particles, sampled = len(stencil) + size, len(before.mean), program.plan.sampled
        rows = np.concatenate([stencil, *[stencil[:1]] * size])
        noise = (NUDGE * np.eye(copies, size, -len(stencil))).repeat(particles, 0)
        stepping = name == "transition"
        driver = Reparameterised(placed(noise, program.like), fixed, sampled, particles, stepping)
        rewind = context.bookmark(program.device) if sampled else None
        planned = None if program.blind else program.planned
        given = program.from_host(rows, like)
        parent = driver.run(function, given, observed=program.conditions, planned=planned)
        for site in (k for k, x in driver.draws.items() if not (x.driven or k in sampled)):
            raise Unplanned(f"the site {site!r} is discrete, or has no quantile function")
        if driver.size == size:
            return program.batched(parent, len(noise), name), driver
        if rewind:
            rewind()  # the draws must not depend on the size that was tried first
        self._noise_sizes[name] = driver.size
        return self._run(function, name, before, like, fixed)

    def scan(
        self, state: State, held: Floats, timed: Timed, at: Advance, about: Floats | None = None
    ) -> tuple[Innovations, Moves, Birth | None]:
        """The scan at u = 0, its loadings and the birth, by the tangent at u = `about` (N, K).

        `held` (N, J, D, K) are the loadings of the state's components.
        """
        program, parent = self.program, at.parent
        if about is not None:
            parent = Affine(parent.at(about), parent.loadings)
        centre = program.from_host(parent.mean, at.like)
        prediction, innovations, birth = program.call(
            len(held), program.innovate, state, timed, centre
        )
        terms, jacobian = innovations.terms, strided(prediction.jacobian)
        own = self._through_parent(state, timed, terms, parent, at.like, birth)
        if about is not None:
            innovations = innovations._replace(terms=shifted(terms, own, -about))
        if jacobian.ndim > 2 and jacobian.shape[-3] > held.shape[1] > 0:  # the motion branches
            held = held.repeat(jacobian.shape[-3] // held.shape[1], 1)
        moved = np.zeros(own.mixture.shape)
        moved[:, : held.shape[1], :, : held.shape[3]] = jacobian @ held
        expected = own.expected + strided(terms.expected.jacobian) @ moved
        return innovations, Moves(own.mixture + moved, expected, own.newborn), birth

    def _through_parent(
        self,
        state: State,
        timed: Timed,
        terms: UpdateTerms,
        parent: Affine,
        like: Parent,
        birth: Birth | None,
    ) -> Moves:
        """How the components, their expected detections and the newborn move with the parent."""
        (copies, particles, _), size = parent.stencil.shape, parent.loadings.shape[-1]
        program, rows, means, scan = (
            self.program,
            copies * particles,
            terms.mixture.means,
            timed.scan,
        )
        nudged = program.from_host(parent.stencil, like)
        sensor = program.call(rows, program.sensor, nudged, scan)
        dynamics = None
        if program.moves_objects:
            dynamics = program.call(rows, program.dynamics, nudged, scan)
        for name, value in rates_and_noises(sensor, dynamics):
            _check_constant(name, value, particles)

        def carried(values: Floats, periods: Any = None) -> Floats:
            return parent.carry(changes(values, copies, particles, periods))

        expected = carried(readings.read(sensor.measurement, means, copies), terms.periods)
        mixture = np.zeros((*means.shape, size))
        if dynamics is not None:
            before = tiled(state[DAUGHTER + "means"], copies)
            mixture = carried(strided(moved_means(dynamics, before, timed)))
            expected = expected + strided(terms.expected.jacobian) @ mixture
        newborn = np.zeros((particles, len(terms.detections), means.shape[-1], size))
        if isinstance(birth, DiffuseBirth):
            places = readings.locate(sensor.measurement, terms.detections)
            newborn[:, :, : places.shape[-1]] = carried(places)
        return Moves(mixture, expected, newborn)


def _prior(driver: Reparameterised, size: int) -> Gaussians[Floats]:
    """(N, H) the law of so many standard variables and, after them, of a driver's noise."""
    whole, noise = size + driver.size, driver.prior if driver.laws else None
    log_weights = np.zeros((driver.particles, 1)) if noise is None else strided(noise.log_weights)
    means, covariances = (
        np.zeros((*log_weights.shape, whole)),
        np.empty((*log_weights.shape, whole, whole)),
    )
    covariances[:] = np.eye(whole)
    if noise is not None:
        means[..., size:], covariances[..., size:, size:] = map(strided, noise[1:])
    return Gaussians(log_weights, means, covariances)


def _check_constant(name: str, values: Tensor, particles: int) -> None:
    copies = values.unflatten(0, (-1, particles))
    if not copies.equal(copies[:1].expand_as(copies)) and differ(copies, copies[0]).any():
        raise Unplanned(f"a Gaussian part cannot learn the {name}, which this parent sets")
