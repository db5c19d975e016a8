"""Stuck and moving objects as the filter's two kinds, so that the result lists them both."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.apps.drift.groups.choice import Groups
from scpf_torch.apps.drift.groups.search import Group
from scpf_torch.apps.drift.settings import DriftSettings
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.gaussian import Linearised
from scpf_torch.core.motion import Motion
from scpf_torch.kernels.compiled.jit import Floats


class Carried(Motion):
    """An object's own motion, within a flow of a known constant velocity (P,)."""

    def __init__(self, own: Motion, flow: Floats) -> None:
        self.own, self.flow = own, flow

    def state_size(self, axes: int) -> int:
        return self.own.state_size(axes)

    def linearise(self, means: Tensor, covariances: Tensor, dt: float) -> Linearised:
        step = self.own.linearise(means, covariances, dt)
        shift = pad(means.new_tensor(dt * self.flow), (0, means.shape[-1] - len(self.flow)))
        return step._replace(mean=step.mean + shift)


class Movers(NamedTuple):
    """The moving objects beside the static ones that the drift follows.

    Attributes:
        settings: Their motion, births, survival and detection probability.
        flow: (Z,) their mean velocity past the static objects.
    """

    settings: DriftSettings
    flow: Floats

    def kinds(self, static: DriftSettings) -> dict[str, Dynamics]:
        """The dynamics of the static objects, which have these settings, and of the movers."""
        own = self.settings.replace(region=static.region)
        parts = (
            ("stuck", static, static.motion()),
            ("moving", own, Carried(own.motion(), self.flow)),
        )
        return {
            name: Dynamics(motion, each.birth(), each.survival, each.survival_time)
            for name, each, motion in parts
        }


def moving_group(groups: Groups) -> Group | None:
    """The largest group of moving objects, if the drift follows static ones."""
    moving = (group for group in groups.members if group.kind == "moving")
    return None if groups.followed.kind == "moving" else next(moving, None)


def flow_of(group: Group, past: Group) -> Floats:
    """(Z,) the mean velocity of one group past another."""
    differences = past.motion.differences(group.motion)[0]
    return (differences[-1] - differences[0]) / np.ptp(group.motion.times)
