"""The modes of a `Switching` motion along whole tracks.

The likeliest line of hypotheses begins a turn too late and ends it too soon, and a smoother that
believed it would cut the corner with small error bars. So each step is a mixture over the modes.
"""

from __future__ import annotations

import numpy as np
from torch import Tensor

from scpf_torch.core.motion import Motion
from scpf_torch.core.switching import Switching, kind_of
from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.smoothing.trajectories.scene import values

_PRUNED = 1e-9  # the share of a mode that has no hypothesis left, so that each can be divided by


def mode_changes(motion: Motion, dt: float | None) -> Floats | None:
    """(K, K) the chance of each mode given the one `dt` before, if the motion just switches."""
    if not isinstance(motion, Switching) or motion.rates is None:
        return None
    return values(motion.changes(dt or 0.0, motion.rates))[0]


def smoothed_modes(weights: Floats, starts: Integers, scan: Integers, changes: Floats) -> Floats:
    """(L, K) each row's chances of the modes given its whole track, by Kim's recursion.

    Args:
        weights: (L, K) in proportion to the chances given the scans so far.
        starts: (I + 1,) the first row of each track.
        scan: (L,).
        changes: (T, K, K) the `mode_changes` into each scan.
    """
    chances = weights + _PRUNED * weights.sum(1, keepdims=True).clip(_PRUNED)
    chances /= chances.sum(1, keepdims=True)
    first, rows = starts[:-1], starts[1:] - 1
    while (more := rows > first).any():
        first, rows = first[more], rows[more] - 1
        joint = chances[rows, :, None] * changes[scan[rows + 1]]
        chances[rows] = (joint * (chances[rows + 1] / joint.sum(1))[:, None]).sum(2)
    return chances


def mixed_step(
    motion: Switching, before: Tensor, spread: Tensor, chances: Floats, dt: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """The mean (C|1, J, D), F and Q (J, D, D) of a step from states (1, J, D) by chances (J, K).

    The mean has the likeliest mode. `spread` (1, J, D, D) is for linearising each mode's motion.
    The last value (K, D, D) is each mode's own Q, at the first state.
    """
    copies = motion.in_each_mode(before), spread.repeat_interleave(motion.branches, 1)
    moved, jacobians, noises = (
        values(x.unflatten(1, chances.shape)) for x in motion.linearise(*copies, dt)
    )
    jacobians, noises, each = jacobians[0], noises[0], noises[0, 0]
    if motion.gained is not None:
        gained = values(motion.gained)[0, values(kind_of(before, motion.branches))[0]]
        noises = noises + (jacobians * gained[..., None, :]) @ jacobians.mT
    mean = np.einsum("jk,cjka->cja", chances, moved)
    apart = moved[0] - mean[0, :, None]
    apart[..., -1], mean[..., -1] = 0.0, chances.argmax(1) + 1
    noises = noises + apart[..., None] * apart[..., None, :]
    transition, noise = (np.einsum("jk,jkab->jab", chances, x) for x in (jacobians, noises))
    return mean, transition, noise, each
