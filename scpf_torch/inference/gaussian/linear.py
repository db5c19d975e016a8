"""Jacobians with respect to the parent, by forward differences over a few copies of each particle.

Differences need one call of the model, whatever is in it, and autograd can differentiate them like
any other arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.birth import DiffuseBirth, GaussianBirth
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.kinds import Kinds, KindSensor
from scpf_torch.core.sensor import Sensor
from scpf_torch.core.switching import Modal
from scpf_torch.kernels.arrays import (
    Array,
    converted,
    detached,
    eye,
    indices,
    namespace,
    product,
    zeros,
)
from scpf_torch.model.program import Timed

NUDGE = 0.01  # the step of the differences, in standard deviations
_ROUNDING = 1e-9  # a relative change below this is none
_RESOLUTION = 1e-10  # the least step, as a share of the number: rounding spoils smaller ones


@dataclass(frozen=True, eq=False)
class Affine:
    """The P numbers of N parents, as mean (N, P) + loadings (N, P, K) u."""

    mean: Array
    loadings: Array

    @cached_property
    def deviations(self) -> Array:
        """(N, P) the standard deviations of the numbers, without a gradient."""
        return (detached(self.loadings) ** 2).sum(-1) ** 0.5

    @cached_property
    def _nudges(self) -> tuple[Array | None, Array]:
        """The places (A,) of the numbers to nudge, or None for all; and the steps (N, P).

        Those are the uncertain ones. To find them on a device would cost a wait, so there all are.
        """
        deviations, xp = self.deviations, namespace(self.deviations)
        steps = xp.maximum(NUDGE * deviations, _RESOLUTION * abs(detached(self.mean)))
        steps *= deviations > 0
        places = steps.max(0).nonzero()[0] if xp is np else None
        return None if places is None or len(places) == steps.shape[1] else places, steps

    @cached_property
    def stencil(self) -> Array:
        """(1 + A, N, P) the mean, then the mean with each uncertain number nudged in turn."""
        places, steps = self._nudges
        size = steps.shape[1]
        if places is None:
            units = eye(1 + size, steps)[:, 1:]
        else:
            units = np.zeros((1 + len(places), size))
            units[np.arange(1, len(units)), places] = 1
        return self.mean + converted(units[:, None] * steps, self.mean)

    @cached_property
    def per_step(self) -> Array:
        """(N, A, K) the loadings of the nudged numbers, each in the unit of its step."""
        (places, steps), loadings = self._nudges, self.loadings
        if places is not None:
            loadings, steps = loadings[:, indices(places, loadings)], steps[:, places]
        return loadings / converted((steps + (steps == 0))[..., None], loadings)

    def at(self, u: Array) -> Array:
        """(N, P) the numbers at values (N, K) of the variables."""
        return self.mean + product(self.loadings, u[..., None])[..., 0]

    def carry(self, changes: Array) -> Array:
        """The loadings (N, ..., K) of what changes by (A, N, ...) from the stencil's first row."""
        nudges, particles, *own = changes.shape
        flat = changes.reshape(nudges, particles, math.prod(own)).swapaxes(0, 1).mT
        return product(flat, self.per_step).reshape(particles, *own, self.loadings.shape[-1])


def changes(
    values: Array, copies: int, particles: int, periods: Sequence[float] | None = None
) -> Array:
    """(copies - 1, N, ...) by how much values (copies N|N|1, ...) differ from their first copy."""
    if len(values) != copies * particles:
        return zeros((copies - 1, particles, *values.shape[1:]), values)
    values = values.reshape(copies, particles, *values.shape[1:])
    apart = values[1:] - values[0]
    for axis, period in enumerate(periods or ()):
        if period > 0:
            apart[..., axis] -= period * converted(
                (detached(apart[..., axis]) / period).round(), apart
            )
    return apart


def differ(one: Tensor, other: Tensor) -> Tensor:
    """Where two tensors differ by more than rounding."""
    return ~torch.isclose(one, other, _ROUNDING, 0, equal_nan=True)


def moved_means(dynamics: Dynamics, means: Tensor, timed: Timed) -> Tensor:
    """(B, J', D) the means of a prediction from means (B, J, D): the survivors, then the births."""
    if timed.scan.dt:
        if isinstance(dynamics.motion, Modal) and dynamics.motion.branches > 1:
            means = dynamics.motion.in_each_mode(means)
        means = dynamics.motion.move(means, timed.scan.dt)
    if not isinstance(dynamics.birth, GaussianBirth):
        return means
    born = dynamics.birth.mixture.means.to(means)
    return torch.cat([means, born.expand(len(means), -1, -1)], 1)


def rates_and_noises(sensor: Sensor, dynamics: Dynamics | None) -> Iterator[tuple[str, Tensor]]:
    """What a Gaussian part cannot learn, by name, where it has one value (B, ...) for each case."""
    clutter = sensor.clutter
    parts: list[tuple[str, object, int]] = [
        ("measurement noise", sensor.measurement.noise, 2),
        ("detection probability", sensor.detection, 0),
        ("clutter count", clutter.count.mean, 0),
        ("clutter count", clutter.count.variance, 0),
        ("clutter density", clutter.density, 0),
    ]
    if sensor.returns is not None:
        parts += [("number of returns", x, 0) for x in vars(sensor.returns).values()]
        parts.append(("extent", sensor.extent, 1))
    if isinstance(sensor, KindSensor) and isinstance(sensor.own.detection, Mapping):
        parts += [("detection probability", x, 0) for x in sensor.own.detection.values()]
    for name, mark in (sensor.marks or {}).items():
        parts += [(f"distribution of the mark {name!r}", x, 0) for x in mark.batched_parameters()]
    for each in dynamics.members if isinstance(dynamics, Kinds) else filter(None, [dynamics]):
        parts.append(("survival probability", each.survival, 0))
        parts.append(("motion noise", getattr(each.motion, "noise", None), 1))
        parts += [("rate of switching", x, 0) for x in (each.switches or {}).values()]
        if (birth := each.birth) is not None:
            counts = birth.count, birth.initial
            parts += [("birth count", x, 0) for n in counts for x in (n.mean, n.variance)]
        if isinstance(birth, DiffuseBirth):
            parts.append(("birth spread", birth.speed, 1))
        if isinstance(birth, GaussianBirth):
            parts.append(("birth count", birth.mixture.weights, 1))
            parts.append(("birth spread", birth.mixture.covariances, 3))
    for name, value, own in parts:
        if isinstance(value, Tensor) and value.dim() > own and len(value) > 1:
            yield name, value
