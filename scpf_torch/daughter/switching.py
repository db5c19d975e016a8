"""Objects that switch between several motions, as when they manoeuvre."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.core.gaussian import Linearised
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.motion import Motion
from scpf_torch.core.tensors import TensorLike, as_tensor, identity
from scpf_torch.errors import InputError


class Switching(Motion):
    """A jump Markov model: at random times an object draws one of K modes afresh.

    The mode is the state's last number, from 1 to K. It has no variance, so components of different
    modes never merge, and a detection probability may depend on it. A newborn object has the mode
    0, and draws one before it first moves.

    Args:
        motions: The K motions, over the same state. Each is linear, and has no batch.
        shares: (K,) in proportion to the chance of drawing each.
        rate: The mean number of draws in one unit of time.
    """

    def __init__(self, motions: Sequence[Motion], shares: TensorLike, rate: TensorLike) -> None:
        shares = as_tensor(shares, "the modes' shares", low=0)
        if shares.shape != (len(motions),) or not shares.any():
            raise InputError("a switching motion needs a share for each mode, not all of them 0")
        self.motions, self.shares = list(motions), shares / shares.sum()
        self.rate = as_tensor(rate, "the rate of switching", low=0)

    def state_size(self, axes: int) -> int:
        return self.motions[0].state_size(axes) + 1

    def branched(self, mixture: GaussianMixture, dt: float) -> GaussianMixture:
        """(N, J K) each of the components (N, J) in every mode that it may have over `dt`."""
        weights, means, covariances, labels = (
            x.repeat_interleave(len(self.motions), 1) for x in vars(mixture).values()
        )
        modes = torch.arange(1, len(self.motions) + 1).to(means).repeat(mixture.weights.shape[1])
        stays = (-dt * self.rate.to(means)).exp() * (means[..., -1] > 0)
        drawn = self.shares.to(means).repeat(mixture.weights.shape[1])
        chance = stays * (means[..., -1] == modes) + (1 - stays) * drawn
        means = torch.cat([means[..., :-1], modes.expand_as(weights)[..., None]], -1)
        return GaussianMixture.trusted(weights * chance, means, covariances, labels)

    def linearise(self, means: Tensor, covariances: Tensor, dt: float) -> Linearised:
        """The step of each Gaussian in its own mode."""
        size, mode = (
            means.shape[-1] - 1,
            (means[..., -1].long() - 1).clamp(0, len(self.motions) - 1),
        )
        origin, spread = means.new_zeros(1, size), means.new_zeros(1, size, size)
        steps = [motion.linearise(origin, spread, dt) for motion in self.motions]
        jacobians = torch.stack([step.jacobian.reshape(size, size) for step in steps])
        noises = torch.stack([step.noise.reshape(size, size) for step in steps])
        keep = pad(identity(1, means), (size, 0, size, 0))
        jacobian = (pad(jacobians, (0, 1, 0, 1)) + keep)[mode]
        moved = (jacobian @ means[..., None])[..., 0]
        return Linearised(moved, jacobian, pad(noises, (0, 1, 0, 1))[mode])


def branches_of(motion: Motion, dt: float | None) -> int:
    """The number of components that a prediction over `dt` makes of each."""
    return len(motion.motions) if dt and isinstance(motion, Switching) else 1
