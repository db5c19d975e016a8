"""Landmarks whose misses come in runs, as they are hidden for a while."""

from __future__ import annotations

from functools import partial

from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.apps.slam.settings import RobotSettings
from scpf_torch.apps.slam.settling import Settling
from scpf_torch.core.birth import DetectionBirth
from scpf_torch.core.counts import Poisson
from scpf_torch.core.gaussian import Linearised
from scpf_torch.core.linearise import StateFunction
from scpf_torch.core.motion import Motion, Static
from scpf_torch.core.tensors import identity
from scpf_torch.daughter.switching import Switching

_HIDDEN = 2  # the mode; 1 is that of an object in plain sight


class Hiding(Switching):
    """Objects that are visible or hidden, by a Markov chain, and move alike either way.

    A long run of misses then says that a landmark is hidden, and little about whether it exists.

    Args:
        motion: How they move.
        share: The part of the time for which one is hidden.
        time: The mean length of such a spell.
    """

    def __init__(self, motion: Motion, share: float, time: float) -> None:
        super().__init__([motion, motion], [1 - share, share], 1 / (time * (1 - share)))

    def linearise(self, means: Tensor, covariances: Tensor, dt: float) -> Linearised:
        step = self.motions[0].linearise(means[..., :-1], covariances[..., :-1, :-1], dt)
        size = means.shape[-1]
        jacobian = pad(step.jacobian, (0, 1, 0, 1)) + pad(identity(1, means), (size - 1, 0) * 2)
        return Linearised(
            pad(step.mean, (0, 1)) + pad(means[..., -1:], (size - 1, 0)),
            jacobian.expand_as(covariances),
            pad(step.noise, (0, 1, 0, 1)),
        )

    @staticmethod
    def masked(detection: StateFunction) -> StateFunction:
        """A detection probability that is 0 for the states that are hidden."""
        return lambda states: detection(states) * (states[..., -1].round() != _HIDDEN)


def _without_mode(function: StateFunction, states: Tensor) -> Tensor:
    return function(states[..., :-1])


def landmark_dynamics(given: RobotSettings) -> tuple[Motion, DetectionBirth, float | StateFunction]:
    """The motion, birth and survival of the objects that a robot sees."""
    motion: Motion = Static()
    survival: float | StateFunction = 1.0
    speeds = []
    if given.mover_speed:
        motion = Settling(given.mover_speed, given.settling_time)
        survival, speeds = motion.survival, [given.mover_speed] * 2
    if given.hidden_share:
        motion, speeds = Hiding(motion, given.hidden_share, given.hidden_time), [*speeds, 0.0]
        survival = partial(_without_mode, survival) if callable(survival) else survival
    birth = DetectionBirth(Poisson(given.birth_rate), speed=speeds or 0.0, per_scan=True)
    return motion, birth, survival
