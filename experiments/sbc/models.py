"""The examples, and further models that ask other things of the engine."""

from __future__ import annotations

import math
import runpy
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import scpf_torch as scpf

EXAMPLES = Path(__file__).parents[2] / "models" / "examples"
FIELD = [0, 80, 0, 80]
CLUTTER = scpf.Clutter(scpf.Poisson(8), region=FIELD)
MARKS = 80 * torch.rand(12, 2, generator=torch.Generator().manual_seed(2))


class Case(NamedTuple):
    """A `model`, the `blanks` to simulate, and what makes the `scans` of a simulation."""

    model: type[scpf.Model]
    blanks: int | Sequence[scpf.Scan] = 40
    scans: Callable[[scpf.Simulation], Sequence[scpf.Scan]] = lambda truth: truth.scans


def example(name: str) -> Case:
    names = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    case = Case(names[name.capitalize()], names.get("FRAMES", 40))
    return case._replace(scans=names.get("with_readings", case.scans))


def normal(name: str, scale: Tensor | float, size: int = 2) -> Tensor:
    return pyro.sample(name, dist.Normal(torch.zeros(size), scale).to_event(1))


def turned(angle: Tensor) -> scpf.Sensor:
    """A view that has turned about the field's centre."""
    matrix = torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()], -1).view(-1, 2, 2)
    centre = torch.full([2], 40.0)
    view = scpf.LinearMeasurement(matrix, 0.04 * torch.eye(2), centre - matrix @ centre)
    return scpf.Sensor(view, 0.9, CLUTTER)


class Drifting(scpf.Model):
    birth: scpf.Birth | None = scpf.UniformBirth(FIELD, scpf.Poisson(0.1), initial=scpf.Poisson(12))

    def initial(self) -> scpf.Parent:
        return {"offset": torch.zeros(2)}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        return scpf.Sensor(scpf.Position(0.15, parent.get("offset")), 0.9, CLUTTER)


class HeavyTails(Drifting):
    """Steps from Student's t."""

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        step = pyro.sample("step", dist.StudentT(2.5, torch.zeros(2), 0.15).to_event(1))
        return {"offset": parent["offset"] + step}


class Spring(Drifting):
    """A drift that is pulled back at an unknown rate."""

    def initial(self) -> scpf.Parent:
        return super().initial() | {"memory": pyro.sample("memory", dist.Beta(4.0, 2.0))}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        offset = parent["memory"][:, None] * parent["offset"] + normal("step", 0.3)
        return parent | {"offset": offset}


class Gusty(Drifting):
    """A drift whose step's size itself takes a random walk."""

    def initial(self) -> scpf.Parent:
        return super().initial() | {"log_size": torch.tensor(-1.5)}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        log_size = pyro.sample("log_size", dist.Normal(parent["log_size"], 0.12))
        step = normal("step", log_size.exp()[:, None])
        return {"offset": parent["offset"] + step, "log_size": log_size}


class Blurred(Drifting):
    """A drift, seen with an unknown noise."""

    def initial(self) -> scpf.Parent:
        return super().initial() | {"noise": pyro.sample("noise", dist.LogNormal(-1.5, 0.5))}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        return parent | {"offset": parent["offset"] + normal("step", 0.2)}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        return scpf.Sensor(scpf.Position(parent["noise"][:, None], parent["offset"]), 0.9, CLUTTER)


class Weather(Drifting):
    """A clutter rate that takes a random walk, with steps of an unknown size."""

    def initial(self) -> scpf.Parent:
        return {
            "log_rate": torch.tensor(2.5),
            "size": pyro.sample("size", dist.LogNormal(-2.3, 0.5)),
        }

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        law = dist.Normal(parent["log_rate"], parent["size"])
        return parent | {"log_rate": pyro.sample("log_rate", law)}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        clutter = scpf.Clutter(scpf.Poisson(parent["log_rate"].exp()), region=FIELD)
        return scpf.Sensor(scpf.Position(0.15), 0.9, clutter)


class Lives(Drifting):
    """The objects' own birth rate, survival and motion."""

    def initial(self) -> scpf.Parent:
        return {
            "births": pyro.sample("births", dist.Gamma(4.0, 5.0)),
            "survival": pyro.sample("survival", dist.Beta(30.0, 2.0)),
            "wander": pyro.sample("wander", dist.LogNormal(-1.5, 0.4)),
        }

    def dynamics(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Dynamics:
        birth = scpf.UniformBirth(FIELD, scpf.Poisson(parent["births"]), initial=scpf.Poisson(12))
        return scpf.Dynamics(scpf.Brownian(parent["wander"][:, None]), birth, parent["survival"])


class Lag(Drifting):
    """The delay of a second camera, from moving objects."""

    motion = scpf.ConstantVelocity(0.02)
    birth = scpf.UniformBirth(FIELD, scpf.Poisson(0.1), speed=0.4, initial=scpf.Poisson(12))

    def initial(self) -> scpf.Parent:
        return {"lag": pyro.sample("lag", dist.Normal(0.0, 1.0))}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        late = (scan.time % 2) * parent["lag"][:, None, None] * torch.eye(2)
        matrix = torch.cat([torch.eye(2).expand_as(late), late], -1)
        view = scpf.NonlinearMeasurement(
            lambda x: x @ matrix.mT, [0.15, 0.15], inverse=lambda z: z, spread=0.05 * torch.eye(2)
        )
        return scpf.Sensor(view, 0.9, CLUTTER)


class Beacon(scpf.Model):
    """Where a range-bearing sensor stands and faces, among known marks."""

    objects, survival = scpf.GaussianMixture(torch.ones(12), MARKS, 1e-6 * torch.eye(2)), 1.0

    def initial(self) -> scpf.Parent:
        heading = pyro.sample("heading", dist.Normal(0.0, 0.3))
        return {"place": 40 + normal("place", 6.0), "heading": heading}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        clutter = scpf.Clutter(scpf.Poisson(8), region=[0, 70, -math.pi, math.pi])
        view = scpf.RangeBearing([0.4, 0.02], parent["place"], parent["heading"])
        return scpf.Sensor(view, 0.9, clutter)


class Turntable(Drifting):
    """An angle that takes a random walk."""

    def initial(self) -> scpf.Parent:
        return {"angle": torch.tensor(0.0)}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        return {"angle": pyro.sample("angle", dist.Normal(parent["angle"], 0.08))}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        return turned(parent["angle"])


class Mirror(Beacon):
    """Whether an image is mirrored, and its shift."""

    def initial(self) -> scpf.Parent:
        return {
            "mirrored": pyro.sample("mirrored", dist.Bernoulli(0.5)),
            "shift": normal("shift", 3.0),
        }

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        flip = parent["mirrored"][:, None] * torch.tensor([1.0, 0.0])
        matrix, offset = torch.diag_embed(1 - 2 * flip), 80 * flip + parent["shift"]
        return scpf.Sensor(scpf.LinearMeasurement(matrix, 0.1 * torch.eye(2), offset), 0.9, CLUTTER)


class Sparse(Drifting):
    """A drift seen through three faint objects, so that many scans are ambiguous."""

    objects, survival = scpf.GaussianMixture(torch.ones(3), MARKS[:3], 1e-6 * torch.eye(2)), 1.0
    birth = None

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        return {"offset": parent["offset"] + normal("step", 1.0)}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        clutter = scpf.Clutter(scpf.Poisson(60), region=[-20, 100, -20, 100])
        return scpf.Sensor(scpf.Position(0.15, parent["offset"]), 0.6, clutter)


OTHERS = HeavyTails, Spring, Gusty, Blurred, Weather, Lives, Lag, Beacon, Turntable, Mirror, Sparse


def cases() -> dict[str, Case]:
    """Every case by name, the examples first."""
    examples = {path.stem: example(path.stem) for path in sorted(EXAMPLES.glob("*.py"))}
    return examples | {model.__name__.lower(): Case(model) for model in OTHERS}
