"""A motion for objects that come to rest, and a measurement for those seen at their own times."""

from __future__ import annotations

import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.core.gaussian import Linearised
from scpf_torch.core.measurement import Position
from scpf_torch.core.motion import Brownian
from scpf_torch.core.scans import Scan
from scpf_torch.core.tensors import TensorLike, as_tensor, identity


class Resting(Brownian):
    """A random walk over a state that has a velocity too, which it sets to 0."""

    is_linear = True

    def state_size(self, axes: int) -> int:
        return 2 * axes

    def linearise(self, means: Tensor, covariances: Tensor, dt: float) -> Linearised:
        axes = means.shape[-1] // 2
        mean, jacobian, noise = super().linearise(means[..., :axes], covariances, dt)
        return Linearised(pad(mean, (0, axes)), *(pad(x, (0, axes) * 2) for x in (jacobian, noise)))


class TimedPosition(Position):
    """The position of a moving object at its detection's own time, for one scan.

    An object is read at the time of the detection nearest to it, which is exact for the pair that
    matters.

    Args:
        noise: The standard deviation.
        scan: It has `time_offsets`, and at least one detection.
        speed: The standard deviation of a new object's velocity.
        time_noise: That of a detection's time, which blurs a position in proportion to the speed.
    """

    def __init__(self, noise: TensorLike, scan: Scan, speed: TensorLike, time_noise: float) -> None:
        super().__init__(noise, axes=scan.detections.shape[1])
        assert scan.time_offsets is not None
        self.delays, self.speed = scan.time_offsets, as_tensor(speed, "birth_speed")
        self.time_noise = time_noise
        self.tree = KDTree(scan.detections.numpy(force=True))

    def _delay(self, states: Tensor) -> Tensor:
        """(..., J, 1) that of the detection nearest to each state."""
        nearest = self.tree.query(states[..., : self.tree.m].numpy(force=True))[1]
        return self.delays[torch.as_tensor(nearest, device=self.delays.device)][..., None]

    def _read(self, states: Tensor, delay: Tensor) -> Tensor:
        axes = self.tree.m
        return states[..., :axes] + delay * states[..., axes : 2 * axes]

    def __call__(self, states: Tensor) -> Tensor:
        return self._read(states, self._delay(states))

    def linearise(self, means: Tensor, covariances: Tensor) -> Linearised:
        axes, delay, rows = self.tree.m, self._delay(means), identity(means.shape[-1], means)
        jacobian = rows[:axes] + delay[..., None] * rows[axes : 2 * axes]
        blur = self.time_noise**2 * means[..., axes : 2 * axes].square().sum(-1)
        noise = self.shared_noise(means) + blur[..., None, None] * rows[:axes, :axes]
        return Linearised(self._read(means, delay), jacobian, noise)

    def locate(self, detections: Tensor) -> Linearised:
        eye = identity(self.tree.m, detections)
        moved = (self.delays.square() + self.time_noise**2) * self.speed.to(detections).square()
        return Linearised(detections, eye, moved[:, None, None] * eye)
