"""Small models whose parents are costly in different ways, for `experiments.speed`."""

from __future__ import annotations

import math

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import scpf_torch as scpf

SQUARE = [-50, 50, -50, 50]


def normal(name: str, scale: Tensor | float, size: int) -> Tensor:
    return pyro.sample(name, dist.Normal(torch.zeros(size), scale).to_event(1))


class Drifting(scpf.Model):
    """Fifteen still objects, seen through an offset that takes steps of a given size."""

    birth = scpf.UniformBirth(SQUARE, scpf.Poisson(0.01), initial=scpf.Poisson(15))
    clutter, survival = scpf.Clutter(scpf.Poisson(10), region=SQUARE), 1.0

    def __init__(self, step: Tensor | float = 0.2) -> None:
        self.step = step

    def initial(self) -> scpf.Parent:
        return {"offset": torch.zeros(2)}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        return {"offset": parent["offset"] + normal("step", self.step, 2)}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        return scpf.Sensor(scpf.Position(0.2, parent["offset"]), 0.9, self.clutter)


class UnknownStep(Drifting):
    """The size of the steps is a constant that has to be sampled, and moved by Metropolis steps."""

    def initial(self) -> scpf.Parent:
        return super().initial() | {"log_size": pyro.sample("log_size", dist.Normal(-1.5, 0.5))}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        step = normal("step", parent["log_size"].exp()[:, None], 2)
        return parent | {"offset": parent["offset"] + step}


class Warped(Drifting):
    """A smooth distortion of the image with this many coefficients, which may take steps too."""

    def __init__(self, numbers: int, step: float = 0.0) -> None:
        self.numbers, self.step = numbers, step
        angles = 2.4 * torch.arange(numbers // 2, dtype=torch.float64)
        self.waves = torch.stack([angles.cos(), angles.sin()]) * (1 + angles).sqrt() / 100
        self.phases = angles

    def initial(self) -> scpf.Parent:
        return {"warp": normal("first_warp", 0.3 / math.sqrt(self.numbers), self.numbers)}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        if not self.step:
            return parent
        step = normal("step", self.step / math.sqrt(self.numbers), self.numbers)
        return {"warp": parent["warp"] + step}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        coefficients = parent["warp"].unflatten(-1, (-1, 2))
        waves, phases = self.waves.to(coefficients), self.phases.to(coefficients)

        def warp(points: Tensor) -> Tensor:
            return (points @ waves + phases).sin() @ coefficients

        seen = scpf.NonlinearMeasurement(lambda x: x + warp(x), [0.2, 0.2], lambda z: z - warp(z))
        return scpf.Sensor(seen, 0.9, self.clutter)


class Rig(scpf.Model):
    """Four cameras that take turns to see eight walkers. Three of their poses are a little off.

    The projection is plain torch code, so autograd supplies its Jacobians.
    """

    motion, survival = scpf.Brownian([0.02, 0.02, 0.002]), 1.0
    birth = scpf.DetectionBirth(scpf.Poisson(1e-4), axes=3, initial=scpf.Poisson(1e-4))
    clutter = scpf.Clutter(scpf.Poisson(0.5), region=[-600, 600, -400, 400])
    focal, distance = 900.0, 8.0

    def __init__(self) -> None:
        turns = torch.arange(8, dtype=torch.float64) * 2.4
        places = torch.stack([turns.cos(), turns.sin(), 0.2 * (3 * turns).sin()], 1)
        places = places * (1 + turns[:, None] / 10)
        self.objects = scpf.GaussianMixture([1.0] * 8, places, 1e-3 * torch.eye(3))

    def initial(self) -> scpf.Parent:
        return {"errors": normal("pose_errors", 0.003, 18)}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        camera, errors = int(scan.time) % 4, torch.nn.functional.pad(parent["errors"], (6, 0))
        turn, shift = errors[:, None, 6 * camera : 6 * camera + 6].split(3, -1)
        cos, sin = math.cos(camera * math.pi / 2), math.sin(camera * math.pi / 2)
        axes, back = torch.tensor([[cos, 0, -sin], [sin, 0, cos], [0, -1, 0]]), torch.eye(3)[2]

        def turned(points: Tensor, by: Tensor) -> Tensor:
            return points + torch.linalg.cross(*torch.broadcast_tensors(by, points))

        def project(points: Tensor) -> Tensor:
            seen = turned(points @ axes + self.distance * back, turn) + shift
            return self.focal * seen[..., :2] / seen[..., 2:]

        def lift(pixels: Tensor) -> Tensor:
            ray = torch.nn.functional.pad(pixels / self.focal, (0, 1), value=1.0)
            return (turned(self.distance * ray - shift, -turn) - self.distance * back) @ axes.T

        lens = scpf.NonlinearMeasurement(project, [2.0, 2.0], lift, torch.eye(3))
        return scpf.Sensor(lens, 0.95, self.clutter)
