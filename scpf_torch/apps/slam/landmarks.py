"""How the objects that a robot sees behave: some move, and misses come in runs."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.apps.slam.discovery import Discovery
from scpf_torch.apps.slam.settings import RobotSettings
from scpf_torch.apps.slam.settling import Settling
from scpf_torch.core.birth import DetectionBirth
from scpf_torch.core.counts import Poisson
from scpf_torch.core.gaussian import Linearised
from scpf_torch.core.linearise import StateFunction
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.motion import Motion, Static
from scpf_torch.core.switching import Modal
from scpf_torch.core.tensors import identity


class Landmarks(Modal):
    """Objects that are visible or hidden by a Markov chain, and are fixed or not for good.

    A long run of misses then says that a landmark is hidden, and little about whether it exists.
    And an object that keeps still soon counts as fixed, where under one Gaussian prior on velocity
    it might always be creeping, and the map would turn with whatever really moves.

    Args:
        motion: That of an object that is not fixed.
        hidden_share: The part of the time for which one is hidden.
        hidden_time: The mean length of such a spell.
        mover_share: The chance that a new object is not fixed.

    Attributes:
        hidden, fixed: (1 + K,) which modes are so. A new object's mode, 0, is neither.
    """

    def __init__(
        self, motion: Motion, hidden_share: float, hidden_time: float, mover_share: float
    ) -> None:
        sights, kinds = [1 - hidden_share, hidden_share], [mover_share, 1 - mover_share]
        fixed, hidden = np.nonzero(shares := np.outer(kinds, sights))
        self.motion, self.rate = motion, 1 / (hidden_time * (1 - hidden_share))
        self.branches, self.shares = len(fixed), torch.from_numpy(shares[fixed, hidden])
        self.hidden, self.fixed = (torch.tensor([0, *x]) > 0 for x in (hidden, fixed))
        # Only whether it is hidden is drawn afresh.
        self._draws = torch.tensor((fixed[:, None] == fixed) * np.array(sights)[hidden])

    def state_size(self, axes: int) -> int:
        return self.motion.state_size(axes) + 1

    def branched(self, mixture: GaussianMixture, dt: float) -> GaussianMixture:
        """(N, J K) each of the components (N, J) in every mode that it may have over `dt`."""
        number, stays = self.branches, math.exp(-dt * self.rate)
        later = stays * identity(number, self._draws) + (1 - stays) * self._draws
        chances = torch.cat([self.shares[None].to(later), later]).to(mixture.weights)
        weights = mixture.weights[..., None] * chances[self._modes(mixture.means)]
        copies = (x.repeat_interleave(number, 1) for x in (mixture.covariances, mixture.labels))
        return GaussianMixture.trusted(
            weights.flatten(1), self.in_each_mode(mixture.means), *copies
        )

    def linearise(self, means: Tensor, covariances: Tensor, dt: float) -> Linearised:
        size = means.shape[-1]
        is_velocity = torch.arange(size - 1, device=means.device) >= 2
        kept = ~(self.fixed.to(means.device)[self._modes(means)][..., None] & is_velocity)
        step = self.motion.linearise(means[..., :-1] * kept, covariances[..., :-1, :-1], dt)
        jacobian = pad(step.jacobian * kept[..., None, :], (0, 1, 0, 1))
        return Linearised(
            torch.cat([step.mean, means[..., -1:]], -1),
            jacobian + pad(identity(1, means), (size - 1, 0) * 2),
            pad(step.noise, (0, 1, 0, 1)),
        )

    def masked(self, detection: StateFunction) -> StateFunction:
        """A detection probability that is 0 for the states that are hidden."""
        return lambda x: detection(x) * ~self.hidden.to(x.device)[self._modes(x)]

    def _modes(self, states: Tensor) -> Tensor:
        return states[..., -1].round().long().clamp(0, self.branches)


def _without_mode(function: StateFunction, states: Tensor) -> Tensor:
    return function(states[..., :-1])


def landmark_dynamics(given: RobotSettings) -> tuple[Motion, DetectionBirth, float | StateFunction]:
    """The motion, birth and survival (over `given.survival_time`) of what a robot sees."""
    motion: Motion = Static()
    survival: float | StateFunction = 1.0
    speeds, movers = [], 1.0
    if given.mover_speed:
        motion = Settling(given.mover_speed, given.settling_time)
        survival = partial(motion.survival_over, given.survival_time)
        speeds, movers = [given.mover_speed] * 2, given.mover_share
    if given.hidden_share or movers < 1:
        motion = Landmarks(motion, given.hidden_share, given.hidden_time, movers)
        speeds = [*speeds, 0.0]
        survival = partial(_without_mode, survival) if callable(survival) else survival
    kind = Discovery if given.landmark_density else DetectionBirth
    birth = kind(Poisson(given.birth_rate), speed=speeds or 0.0, per_scan=True)
    return motion, birth, survival
