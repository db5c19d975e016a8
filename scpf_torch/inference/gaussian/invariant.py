"""The update of the invariant EKF, for a parent that is a pose among the objects.

Turning the pose and all objects together changes no detection, so no scan can tell that angle. But
how far a point moves in that turn depends on where it is. An ordinary update moves the points and
keeps their loadings, which then no longer describe a turn: the filter learns a heading from
nothing, and becomes too sure of it to close a loop. Here a point that is moved by d has its
loadings moved by perp(d) times the heading's, and follows the arc on which the heading's own change
takes it.

Barrau and Bonnabel, "An EKF-SLAM algorithm with consistency properties", arXiv:1510.06263.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from scpf_torch.errors import InputError
from scpf_torch.inference.gaussian.linear import Affine
from scpf_torch.kernels.arrays import Array, converted, namespace, padded, zeros
from scpf_torch.kernels.interface import UpdateTerms
from scpf_torch.model.program import Program

_TAG = 2.0**-40  # a scale that is exact, and too small to add any variance where components merge


class Turn(NamedTuple):
    """The `angle` (N,) by which an update turns the heading, and its `loadings` (N, K)."""

    angle: Array
    loadings: Array

    def carried(self, before: Array, after: Array, loadings: Array) -> tuple[Array, Array]:
        """The means (N, J, D) and loadings (N, J, D, K) of states that a linear update moved."""
        xp, size = namespace(after), after.shape[-1]
        angle, step = self.angle[:, None, None], (after - before)[..., :2]
        along, across = xp.sinc(angle / math.pi), angle / 2 * xp.sinc(angle / math.tau) ** 2
        arc = along * step + across * _perp(step)
        turned = padded(_perp(arc), size)[..., None] * self.loadings[:, None, None]
        return after + padded(arc - step, size), loadings + turned


def _perp(vectors: Array) -> Array:
    return namespace(vectors).concatenate([-vectors[..., 1:], vectors[..., :1]], -1)


def pose_place(program: Program) -> int | None:
    """Where the model's `pose` begins among the parent's numbers, if it names one."""
    name, shapes = program.model.pose, program.shapes
    if name is None:
        return None
    if shapes.get(name) != (3,):
        raise InputError(f"the model's pose, {name!r}, must name x, y and heading in the parent")
    marks = {key: program.like.new_full((1, *shape), key == name) for key, shape in shapes.items()}
    return int(program.numbers(marks, 1).argmax())


def tagged(loadings: Sequence[Array], terms: UpdateTerms) -> tuple[Array, Array, Array]:
    """The fields of `Loadings`, with a last column that carries each mean through the update."""
    mixture, expected, newborn = loadings

    def joined(own: Array, means: Tensor) -> Array:
        last = zeros(own.shape[:-1], own) + _TAG * converted(means, own)
        return namespace(own).concatenate([own, last[..., None]], -1)

    expected = padded(expected, expected.shape[-1] + 1)
    return joined(mixture, terms.mixture.means), expected, joined(newborn, terms.newborn.means)


def corrected(
    place: int, before: Array, parent: Affine, means: Array, loadings: Array
) -> tuple[Affine, Array, Array]:
    """The parent, and the components' means (N, J, D) and loadings (N, J, D, K), made invariant.

    Args:
        place: The `pose_place`.
        before: (N, P) the predicted parent.
        parent: The updated one.
        means: (N, J, D) those of the updated components.
        loadings: (N, J, D, K + 1) theirs, from `tagged` ones.
    """
    heading, position = place + 2, (slice(None), None, slice(place, place + 2))
    turn = Turn((parent.mean - before)[:, heading], parent.loadings[:, heading])
    moved = turn.carried(before[position], parent.mean[position], parent.loadings[position])
    pose = (
        namespace(old).concatenate([old[:, :place], new[:, 0], old[:, heading:]], 1)
        for old, new in zip((parent.mean, parent.loadings), moved, strict=True)
    )
    return Affine(*pose), *turn.carried(loadings[..., -1] / _TAG, means, loadings[..., :-1])
