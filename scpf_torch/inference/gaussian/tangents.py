"""Linearising a transition and a scan in u, by running the model on nudged copies of the parent."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.birth import Birth, DiffuseBirth
from scpf_torch.core.deferred import require
from scpf_torch.core.measurement import LinearMeasurement, Position, RangeBearing
from scpf_torch.core.sensor import Clutter, Sensor
from scpf_torch.core.tensors import placed, tiled, trusted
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
from scpf_torch.inference.gaussian.loadings import Moves, observed, shifted, times
from scpf_torch.kernels.arrays import (
    Array,
    converted,
    eye,
    joined,
    mapped,
    namespace,
    padded,
    repeated,
    to_tensor,
    zeros,
)
from scpf_torch.kernels.interface import UpdateTerms
from scpf_torch.kernels.shift import Gaussians
from scpf_torch.model import context
from scpf_torch.model.base import Parent
from scpf_torch.model.program import DAUGHTER, Program, State, Timed
from scpf_torch.model.reparameterised import Reparameterised, normal_residual
from scpf_torch.model.sites import Unplanned, log_density

_PLAIN = Position, LinearMeasurement, RangeBearing
# The dimensions of each of their tensors, besides any batch.
_OWN_DIMENSIONS = {"noise": 2, "matrix": 2, "offset": 1, "position": 1, "bias": 1, "heading": 0}


class Advance(NamedTuple):
    """The parents of N particles at a scan, in the last scan's u and the S noises of the step.

    Attributes:
        parent: Their numbers.
        like: A parent whose tensors have the right types.
        prior: (N, H) the distribution of those variables.
        driver: What ran the transition, with its draws.
        log_weight: (N,) that of what the model observed or the step proposed.
    """

    parent: Affine
    like: Parent
    prior: Gaussians[Array]
    driver: Reparameterised
    log_weight: Array


class Linearisation(NamedTuple):
    """A scan's `innovations` at u = 0, how they move with u, and the model's `birth` process."""

    innovations: Innovations
    moves: Moves
    birth: Birth | None


def numbers_of(program: Program, parent: Parent, rows: int, like: Array) -> Array:
    """(rows, P) all of a parent's numbers, as `like` holds them."""
    if namespace(like) is np:
        return program.host_numbers(parent, rows)
    columns = [converted(x, like).reshape(rows, -1) for x in parent.values()]
    return joined(columns, 1) if columns else zeros((rows, 0), like)


def parent_of(program: Program, numbers: Array, like: Parent) -> Parent:
    """The inverse of `numbers_of`, for numbers (..., P) whose leading dimensions become one."""
    if namespace(numbers) is np:
        return program.from_host(numbers, like)
    # A copy, since a model may change its parent in place.
    return program.unflatten(numbers.flatten(0, -2).clone(), like)


class Tangents:
    """Linearises the steps of a program.

    Attributes:
        apart: Whether the model is called for one copy of the N particles at a time, and not for
            all copies at once. A model whose own tensors have the batch shape (N,) needs that.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.apart, self._noise_sizes = program, False, dict[str, int]()

    def _calls(self, copies: int) -> list[slice]:
        """The copies that each call of the model takes."""
        return [slice(k, k + 1) for k in range(copies)] if self.apart else [slice(0, copies)]

    def advance(
        self, before: Affine, like: Parent, timed: Timed, fixed: Mapping[str, Tensor]
    ) -> Advance:
        """Move the parents to a scan. `fixed` (N, ...) has values for sites that would be drawn."""
        program, model, mean = self.program, self.program.model, before.mean

        def function(parent: Parent) -> Parent:
            if timed.first:
                return model.initial()
            return model.transition(parent, timed.scan) if timed.moves else parent

        name = "initial" if timed.first else "transition" if timed.moves else "rest"
        parents, drivers = self._run(function, name, before, like, fixed)
        particles, nudged, driver = len(mean), len(before.stencil), drivers[0]

        def linearised(parts: Sequence[Array]) -> tuple[Array, Array]:
            rows = joined([converted(x, mean) for x in parts], 0)
            values = rows.reshape(len(rows) // particles, particles, rows.shape[1])
            apart = values[1:] - (centre := values[0])
            fresh = apart[nudged - 1 :].swapaxes(0, 1).mT / NUDGE
            return centre, joined([before.carry(apart[: nudged - 1]), fresh], -1)

        prior, log_weight = _prior(driver, before), zeros((particles,), mean)
        if isinstance(driver.log_ratio, Tensor):
            log_weight = converted(driver.log_ratio, mean)
        for name, site in driver.observed.items():
            normals = [normal_residual(x.observed[name], x.rows) for x in drivers]
            if normals[0] is None:
                densities = [log_density(x.observed[name]).expand(x.rows) for x in drivers]
            else:
                residuals, densities = map(list, zip(*normals, strict=True))
                prior = observed(prior, *linearised(residuals))
            density = joined(densities, 0)
            _check_constant(f"density of the observed site {site['name']!r}", density, particles)
            log_weight = log_weight + converted(density, mean)[:particles]
        numbers = [numbers_of(program, x, driver.rows, mean) for x in parents]
        return Advance(Affine(*linearised(numbers)), parents[0], prior, driver, log_weight)

    def _run(
        self,
        function: Callable[[Parent], Parent],
        name: str,
        before: Affine,
        like: Parent,
        fixed: Mapping[str, Tensor],
    ) -> tuple[list[Parent], list[Reparameterised]]:
        """Each call's result and driver: on the stencil, then with each of the S noises nudged."""
        program, stencil, size = self.program, before.stencil, self._noise_sizes.get(name, 0)
        copies, particles, sampled = len(stencil) + size, len(before.mean), program.plan.sampled
        rows, nudges = (
            joined([stencil, *[stencil[:1]] * size], 0),
            np.eye(copies, size, -len(stencil)),
        )
        rewind = context.bookmark(program.device) if sampled else None
        planned = None if program.blind else program.planned
        parents, drivers, drawn = list[Parent](), list[Reparameterised](), fixed
        for own in self._calls(copies):
            noise = placed((NUDGE * nudges[own]).repeat(particles, 0), program.like)
            driver = Reparameterised(noise, drawn, sampled, particles, name == "transition")
            given = parent_of(program, rows[own] if self.apart else rows, like)
            parent = driver.run(function, given, observed=program.conditions, planned=planned)
            for site in (k for k, x in driver.draws.items() if not (x.driven or k in sampled)):
                raise Unplanned(f"the site {site!r} is discrete, or has no quantile function")
            if driver.size != size:
                if rewind:
                    rewind()  # the draws must not depend on the size that was tried first
                self._noise_sizes[name] = driver.size
                return self._run(function, name, before, like, fixed)
            drawn = {k: x.value for k, x in driver.draws.items() if not x.driven}
            parents.append(program.batched(parent, len(noise), name))
            drivers.append(driver)
        return parents, drivers

    def scan(
        self, state: State, held: Array, timed: Timed, at: Advance, about: Array | None = None
    ) -> Linearisation:
        """The scan as a linear function of u, by the tangent at u = `about` (N, K), or at 0.

        `held` (N, J, D, K) are the loadings of the state's components.
        """
        program, parent = self.program, at.parent
        if about is not None:
            parent = Affine(parent.at(about), parent.loadings)
        sensors, dynamics = self._nudged_parts(parent, at.like, timed)
        sensor = sensors[0] if self.apart else _first_rows(sensors[0], *parent.stencil.shape[:2])
        centre = parent_of(program, parent.mean, at.like)
        prediction, innovations, birth = program.call(
            len(held), program.innovate, state, timed, centre, sensor
        )
        terms, motion = innovations.terms, converted(prediction.jacobian, held)
        own = self._through_parent(state, timed, terms, parent, birth, sensors, dynamics)
        if innovations.edges is not None:
            variances = (times(own.newborn, own.per_step) ** 2).sum(-1)
            innovations = innovations.blurred(to_tensor(variances))
        if about is not None:
            innovations = innovations._replace(terms=shifted(innovations.terms, own, -about))
        if motion.ndim > 2 and motion.shape[-3] > held.shape[1] > 0:  # the motion branches
            held = repeated(held, motion.shape[-3] // held.shape[1], 1)
        # Gaussian births, and the noise of this step, had no part in the state.
        moved = zeros(own.mixture.shape, held)
        moved[:, : held.shape[1], :, : held.shape[3]] = mapped(motion, held)
        expected = own.expected + mapped(converted(terms.expected.jacobian, held), moved)
        moved = own.mixture + moved if program.moves_objects else moved
        return Linearisation(innovations, own._replace(mixture=moved, expected=expected), birth)

    def _nudged_parts(
        self, parent: Affine, like: Parent, timed: Timed
    ) -> tuple[list[Sensor], list[Any]]:
        """For each call on the stencil, the sensor, and the dynamics if the parent sets those."""
        program, stencil, (copies, particles, _) = (
            self.program,
            parent.stencil,
            parent.stencil.shape,
        )
        calls, rows = self._calls(copies), particles * (1 if self.apart else copies)
        nudged = [parent_of(program, stencil[x] if self.apart else stencil, like) for x in calls]
        sensors = [program.call(rows, program.sensor, x, timed.scan) for x in nudged]
        dynamics: list[Any] = [None] * len(calls)
        if program.moves_objects:
            dynamics = [program.call(rows, program.dynamics, x, timed.scan) for x in nudged]
        return sensors, dynamics

    def _through_parent(
        self,
        state: State,
        timed: Timed,
        terms: UpdateTerms,
        parent: Affine,
        birth: Birth | None,
        sensors: list[Sensor],
        dynamics: list[Any],
    ) -> Moves:
        """How the components, their expected detections and the newborn move with the parent."""
        program, scan, means = self.program, timed.scan, terms.mixture.means
        stencil, (copies, particles, _) = parent.stencil, parent.stencil.shape
        each = 1 if self.apart else copies
        for parts in zip(*map(rates_and_noises, sensors, dynamics), strict=True):
            _check_constant(parts[0][0], joined([x for _, x in parts], 0), particles)

        def changed(parts: Sequence[Array], periods: Any = None) -> Array:
            """(A, N, ...) from each call's values (each N|N|1, ...)."""
            if self.apart:
                parts = [
                    x + zeros((particles, *x.shape[1:]), x) if len(x) == 1 else x for x in parts
                ]
            return changes(
                joined([converted(x, stencil) for x in parts], 0), copies, particles, periods
            )

        on_host = namespace(stencil) is np
        expected = [readings.read(x.measurement, means, each, on_host) for x in sensors]
        expected = parent.carry(changed(expected, terms.periods))
        mixture = zeros((*means.shape, parent.loadings.shape[-1]), stencil)
        if program.moves_objects:
            before = tiled(state[DAUGHTER + "means"], each)
            mixture = parent.carry(changed([moved_means(x, before, timed) for x in dynamics]))
            expected = expected + mapped(converted(terms.expected.jacobian, stencil), mixture)

        size, newborn = means.shape[-1], terms.newborn.weights.shape[-1]
        if not isinstance(birth, DiffuseBirth):
            still = zeros((particles, newborn, size, 0), stencil)
            return Moves(mixture, expected, still, parent.per_step[:, :0])
        if terms.offspring == 1:
            places = [readings.locate(x.measurement, terms.detections, on_host) for x in sensors]
        else:
            births = [birth if x is None else x.birth for x in dynamics]
            places = [b.newborn(x, scan, size).means for b, x in zip(births, sensors, strict=True)]
            places = [x if x.dim() > 2 else x[None] for x in places]
        apart = changed(places).swapaxes(0, 1).swapaxes(1, 2).mT
        return Moves(mixture, expected, padded(apart, size, 2), parent.per_step)


def _first_rows(sensor: Sensor, copies: int, rows: int) -> Sensor | None:
    """The sensor of the first of so many copies of the rows, which spares a call of the model.

    That is None unless the sensor is made of built-in parts, with a batch in its measurement alone.
    """
    measurement, clutter = sensor.measurement, sensor.clutter
    if (type(sensor), type(clutter)) != (Sensor, Clutter) or sensor.marks or sensor.returns:
        return None
    shared = sensor.detection, clutter.density, clutter.count.mean, clutter.count.variance
    if type(measurement) not in _PLAIN or any(not isinstance(x, Tensor) or x.dim() for x in shared):
        return None
    fields = vars(measurement).copy()
    for name in fields.keys() & _OWN_DIMENSIONS.keys():
        batch = fields[name].shape[: fields[name].dim() - _OWN_DIMENSIONS[name]]
        if batch == (copies * rows,):
            fields[name] = fields[name][:rows]
        elif batch:
            return None
    return trusted(Sensor, **vars(sensor) | {"measurement": trusted(type(measurement), **fields)})


def _prior(driver: Reparameterised, before: Affine) -> Gaussians[Array]:
    """(N, H) the distribution of a parent's u and, after it, of a driver's noise."""
    like, size = before.mean, before.loadings.shape[-1]
    whole, noise = size + driver.size, driver.prior if driver.laws else None
    log_weights = zeros((len(like), 1), like) if noise is None else converted(noise[0], like)
    means = zeros((*log_weights.shape, whole), like)
    covariances = means[..., None] + eye(whole, like)
    if noise is not None:
        means[..., size:], covariances[..., size:, size:] = (converted(x, like) for x in noise[1:])
    return Gaussians(log_weights, means, covariances)


def _check_constant(name: str, values: Tensor, particles: int) -> None:
    """Refuse values (copies N, ...) that are not the same in all copies."""
    copies = values.detach().unflatten(0, (-1, particles))
    if not (copies.is_cpu and torch.equal(copies, copies[:1].expand_as(copies))):
        cause = f"a Gaussian part cannot learn the {name}, which this parent sets"
        require(~differ(copies, copies[0]), cause, Unplanned)
