"""How a parent's effects are linearised, by differences over a few copies of each particle."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.birth import DiffuseBirth, GaussianBirth
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.sensor import Sensor
from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.model.program import Timed

NUDGE = 0.01  # the step of the differences, in standard deviations
_ROUNDING = 1e-9  # a relative change below this is none
_RESOLUTION = 1e-10  # the least step, as a share of the number: rounding spoils smaller ones


@dataclass(frozen=True, eq=False)
class Affine:
    """The P numbers of N parents, as mean (N, P) + loadings (N, P, K) u."""

    mean: Floats
    loadings: Floats

    @cached_property
    def deviations(self) -> Floats:
        """(N, P) those of the numbers."""
        return np.sqrt((self.loadings**2).sum(-1))

    @cached_property
    def _nudges(self) -> tuple[Integers, Floats]:
        """The places (A,) of the numbers that are uncertain, and the step (N, A) in each."""
        steps = np.maximum(NUDGE * self.deviations, _RESOLUTION * abs(self.mean))
        steps *= self.deviations > 0
        places = steps.max(0).nonzero()[0]
        return places, steps.take(places, 1)

    @cached_property
    def stencil(self) -> Floats:
        """(1 + A, N, P) the mean, then the mean with each uncertain number nudged in turn."""
        places, steps = self._nudges
        rows = self.mean[None].repeat(1 + len(places), 0)
        rows[np.arange(1, len(rows)), :, places] += steps.T
        return rows

    @cached_property
    def _per_step(self) -> Floats:
        places, steps = self._nudges
        return self.loadings.take(places, 1) / np.where(steps > 0, steps, 1)[..., None]

    def at(self, u: Floats) -> Floats:
        """(N, P) the numbers at values (N, K) of the variables."""
        return self.mean + (self.loadings @ u[..., None])[..., 0]

    def carry(self, changes: Floats) -> Floats:
        """The loadings (N, ..., K) of what changes by (A, N, ...) from the stencil's first row."""
        nudges, particles, *own = changes.shape
        flat = changes.reshape(nudges, particles, math.prod(own)).transpose(1, 2, 0)
        return (flat @ self._per_step).reshape(particles, *own, self.loadings.shape[-1])


def changes(
    values: Floats, copies: int, particles: int, periods: Sequence[float] | None = None
) -> Floats:
    """(copies - 1, N, ...) by how much values (copies N|N|1, ...) differ from their first copy."""
    if len(values) != copies * particles:
        return np.zeros((copies - 1, particles, *values.shape[1:]))
    values = values.reshape(copies, particles, *values.shape[1:])
    apart = values[1:] - values[0]
    for axis, period in enumerate(periods or ()):
        if period > 0:
            apart[..., axis] -= period * np.rint(apart[..., axis] / period)
    return apart


def differ(one: Tensor, other: Tensor) -> Tensor:
    """Where two tensors differ by more than rounding."""
    return ~torch.isclose(one, other, _ROUNDING, 0, equal_nan=True)


def moved_means(dynamics: Dynamics, means: Tensor, timed: Timed) -> Tensor:
    """(B, J', D) the means of a prediction from means (B, J, D): the survivors, then the births."""
    if timed.scan.dt:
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
    if dynamics is not None:
        parts.append(("survival probability", dynamics.survival, 0))
        parts.append(("motion noise", getattr(dynamics.motion, "noise", None), 1))
        if (birth := dynamics.birth) is not None:
            laws = birth.count, birth.initial
            parts += [("birth count", x, 0) for law in laws for x in (law.mean, law.variance)]
        if isinstance(birth, DiffuseBirth):
            parts.append(("birth spread", birth.speed, 1))
        if isinstance(birth, GaussianBirth):
            parts.append(("birth count", birth.mixture.weights, 1))
            parts.append(("birth spread", birth.mixture.covariances, 3))
    for name, value, own in parts:
        if isinstance(value, Tensor) and value.dim() > own and len(value) > 1:
            yield name, value
