"""The invariant EKF's update, for a parent that is a pose among the objects.

Turning the pose and all objects together changes no detection, so no scan can tell that angle. But
how far a point moves in that turn depends on where it is. An ordinary update moves the points and
keeps their loadings, which then describe a turn no more: the filter learns a heading from nothing,
and becomes too sure of it to close a loop. Here a point that is moved by d has its loadings moved
by perp(d) times the heading's, and follows the arc on which the heading's own change takes it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from scpf_torch.errors import InputError
from scpf_torch.inference.gaussian.linear import Affine
from scpf_torch.inference.gaussian.loadings import Moves
from scpf_torch.kernels.compiled.jit import Floats, strided
from scpf_torch.kernels.interface import UpdateTerms
from scpf_torch.model.program import Program

_TAG = 2.0**-40  # a scale that is exact, and too small to add any variance where components merge


class Turn(NamedTuple):
    """The `angle` (N,) by which an update turns the heading, and its `loadings` (N, K)."""

    angle: Floats
    loadings: Floats

    def carried(self, before: Floats, after: Floats, loadings: Floats) -> tuple[Floats, Floats]:
        """The means (N, J, D) and loadings (N, J, D, K) of states that a linear update moved."""
        angle, step = self.angle[:, None, None], (after - before)[..., :2]
        along, across = np.sinc(angle / math.pi), angle / 2 * np.sinc(angle / math.tau) ** 2
        arc, means, loadings = along * step + across * _perp(step), after.copy(), loadings.copy()
        means[..., :2] += arc - step
        loadings[:, :, :2] += _perp(arc)[..., None] * self.loadings[:, None, None]
        return means, loadings


def _perp(vectors: Floats) -> Floats:
    return vectors[..., ::-1] * (-1, 1)


def pose_place(program: Program) -> int | None:
    """Where the model's `pose` begins among the parent's numbers, if it names one."""
    name, shapes = program.model.pose, program.shapes
    if name is None:
        return None
    if shapes.get(name) != (3,):
        raise InputError(f"the model's pose, {name!r}, must name x, y and heading in the parent")
    marks = {key: program.like.new_full((1, *shape), key == name) for key, shape in shapes.items()}
    return int(program.numbers(marks, 1).argmax())


def tagged(moves: Moves, terms: UpdateTerms) -> Moves:
    """Loadings with a last column that carries each predicted mean through the update."""

    def joined(own: Floats, last: Floats | float) -> Floats:
        whole = np.empty((*own.shape[:-1], own.shape[-1] + 1))
        whole[..., :-1], whole[..., -1] = own, _TAG * last
        return whole

    return Moves(
        joined(moves.mixture, strided(terms.mixture.means)),
        joined(moves.expected, 0.0),
        joined(moves.newborn, strided(terms.newborn.means)),
    )


def corrected(
    place: int, before: Floats, parent: Affine, moments: Floats
) -> tuple[Affine, Floats, Floats]:
    """The parent, and the components' means (N, J, D) and loadings (N, J, D, K), made invariant.

    Args:
        place: The `pose_place`.
        before: (N, P) the predicted parent.
        parent: The updated one.
        moments: (N, J, D, 1 + K + 1) those of the components, from `tagged` loadings.
    """
    heading, position = place + 2, (slice(None), None, slice(place, place + 2))
    turn = Turn((parent.mean - before)[:, heading], parent.loadings[:, heading])
    mean, loadings = parent.mean.copy(), parent.loadings.copy()
    mean[position], loadings[position] = turn.carried(
        before[position], mean[position], loadings[position]
    )
    objects = turn.carried(moments[..., -1] / _TAG, moments[..., 0], moments[..., 1:-1])
    return Affine(mean, loadings), *objects
