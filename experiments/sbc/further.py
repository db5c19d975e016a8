"""Models with hierarchies, change points, many unknowns, other dimensions and awkward priors."""

from __future__ import annotations

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import scpf_torch as scpf
from experiments.sbc.models import CLUTTER, FIELD, Beacon, Case, Drifting, Turntable, normal


class Hierarchy(Drifting):
    """The offsets of three cameras from a first, whose spread is unknown too."""

    def initial(self) -> scpf.Parent:
        spread = pyro.sample("spread", dist.LogNormal(-0.5, 0.6))
        return {"spread": spread, "offsets": normal("offsets", spread[:, None], 6)}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        camera = int(scan.time) % 4
        offset = parent["offsets"][:, 2 * camera - 2 : 2 * camera] if camera else None
        return scpf.Sensor(scpf.Position(0.15, offset), 0.9, CLUTTER)


class Knock(Drifting):
    """One knock, of an unknown size and at an unknown time."""

    def initial(self) -> scpf.Parent:
        return {"when": pyro.sample("when", dist.Uniform(5.0, 35.0)), "jump": normal("jump", 2.0)}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        offset = (scan.time > parent["when"])[:, None] * parent["jump"]
        return scpf.Sensor(scpf.Position(0.15, offset), 0.9, CLUTTER)


class Slips(Drifting):
    """A slow drift with rare long slips."""

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        slips = pyro.sample("slips", dist.Bernoulli(0.04))[:, None]
        return {"offset": parent["offset"] + normal("step", 0.05) + slips * normal("slip", 4.0)}


class Lens(Beacon):
    """The radial distortion of a lens, and its centre."""

    def initial(self) -> scpf.Parent:
        barrel = pyro.sample("barrel", dist.Normal(0.0, 0.08))
        return {"barrel": barrel, "centre": 40 + normal("centre", 4.0)}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        def bent(points: Tensor) -> Tensor:
            apart = points - parent["centre"][:, None]
            squares = apart.square().sum(-1, keepdim=True) / 40**2
            return points + parent["barrel"][:, None, None] * squares * apart

        return scpf.Sensor(scpf.NonlinearMeasurement(bent, [0.15, 0.15]), 0.9, CLUTTER)


class Bleaching(Drifting):
    """A detection probability that decays at an unknown rate, beside a drift."""

    def initial(self) -> scpf.Parent:
        return super().initial() | {"decay": pyro.sample("decay", dist.Exponential(40.0))}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        return parent | {"offset": parent["offset"] + normal("step", 0.1)}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        detection = 0.95 * (-parent["decay"] * scan.time).exp()
        return scpf.Sensor(scpf.Position(0.15, parent["offset"]), detection, CLUTTER)


class Reach(Drifting):
    """How fast the detection probability falls off with range."""

    def initial(self) -> scpf.Parent:
        return {"reach": pyro.sample("reach", dist.Uniform(20.0, 80.0))}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        def detection(states: Tensor) -> Tensor:
            return 0.95 / (1 + ((states - 40).norm(dim=-1) / parent["reach"][:, None]) ** 4)

        return scpf.Sensor(scpf.Position(0.15), detection, CLUTTER)


class Vortex(Drifting):
    """Objects that circle an unknown centre at an unknown rate."""

    def initial(self) -> scpf.Parent:
        rate = pyro.sample("rate", dist.Normal(0.0, 0.03))
        return {"rate": rate, "centre": 40 + normal("centre", 5.0)}

    def dynamics(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Dynamics:
        def swirled(states: Tensor, dt: float) -> Tensor:
            centre, angle = parent["centre"][:, None], dt * parent["rate"][:, None]
            x, y = (states - centre).unbind(-1)
            cos, sin = angle.cos(), angle.sin()
            return centre + torch.stack([cos * x - sin * y, sin * x + cos * y], -1)

        return scpf.Dynamics(scpf.NonlinearMotion(swirled, [0.05, 0.05], 2), self.birth, 0.99)


class Source(Drifting):
    """The place where objects are born."""

    motion, survival = scpf.Brownian(0.5), 0.9

    def initial(self) -> scpf.Parent:
        return {"source": 40 + normal("source", 10.0)}

    def dynamics(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Dynamics:
        places = parent["source"][:, None]
        cloud = scpf.GaussianMixture(torch.full([len(places), 1], 0.7), places, 9 * torch.eye(2))
        return scpf.Dynamics(self.motion, scpf.GaussianBirth(cloud), self.survival)


class Correlated(Drifting):
    """A drift whose steps have an unknown covariance."""

    def initial(self) -> scpf.Parent:
        sizes = pyro.sample("sizes", dist.LogNormal(torch.full([2], -1.3), 0.4).to_event(1))
        tie = pyro.sample("tie", dist.Uniform(-0.9, 0.9))
        return super().initial() | {"sizes": sizes, "tie": tie}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        ties = torch.eye(2) + parent["tie"][:, None, None] * (1 - torch.eye(2))
        covariance = ties * parent["sizes"][:, None] * parent["sizes"][..., None]
        law = dist.MultivariateNormal(parent["offset"], covariance)
        return parent | {"offset": pyro.sample("offset", law)}


class Detectors(Drifting):
    """The noise, detection probability and clutter rate of each of three detectors."""

    def initial(self) -> scpf.Parent:
        ones = torch.ones(3)
        return {
            "noise": pyro.sample("noise", dist.LogNormal(-1.5 * ones, 0.5).to_event(1)),
            "detection": pyro.sample("detection", dist.Beta(6 * ones, 2.0).to_event(1)),
            "rate": pyro.sample("rate", dist.Gamma(3 * ones, 0.3).to_event(1)),
        }

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        noise, detection, rate = (
            parent[name][:, int(scan.time) % 3] for name in ("noise", "detection", "rate")
        )
        clutter = scpf.Clutter(scpf.Poisson(rate), region=FIELD)
        return scpf.Sensor(scpf.Position(noise[:, None]), detection, clutter)


class Lost(Beacon):
    """A picture of known marks at any angle, with a wide shift and zoom."""

    def initial(self) -> scpf.Parent:
        return {
            "angle": pyro.sample("angle", dist.Uniform(-3.0, 3.0)),
            "zoom": pyro.sample("zoom", dist.LogNormal(0.0, 0.1)),
            "shift": pyro.sample("shift", dist.Uniform(-10 * torch.ones(2), 10.0).to_event(1)),
        }

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        cos, sin = (parent["zoom"] * f(parent["angle"]) for f in (torch.cos, torch.sin))
        matrix = torch.stack([cos, -sin, sin, cos], -1).view(-1, 2, 2)
        offset = 40 + parent["shift"] - 40 * matrix.sum(-1)
        clutter = scpf.Clutter(scpf.Poisson(8), region=[-30, 110, -30, 110])
        return scpf.Sensor(scpf.LinearMeasurement(matrix, 0.1 * torch.eye(2), offset), 0.9, clutter)


class Glide(scpf.Model):
    """A drift in three dimensions with a velocity of its own, at uneven times."""

    volume = (*FIELD, -5, 5)
    birth = scpf.UniformBirth(volume, scpf.Poisson(0.1), initial=scpf.Poisson(12))

    def initial(self) -> scpf.Parent:
        return {"offset": torch.zeros(3), "velocity": normal("velocity", 0.2, 3)}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        velocity = parent["velocity"] + normal("push", 0.02 * scan.dt**0.5, 3)
        return {"offset": parent["offset"] + scan.dt * velocity, "velocity": velocity}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        clutter = scpf.Clutter(scpf.Poisson(8), region=[-20, 100, -20, 100, -25, 25])
        return scpf.Sensor(scpf.Position([0.15, 0.15, 0.4], parent["offset"], 3), 0.9, clutter)


class Spectrum(scpf.Model):
    """The gain and offset of a spectrometer, as they wander, from unknown lines."""

    birth = scpf.UniformBirth([0, 100], scpf.Poisson(0.05), initial=scpf.Poisson(8))

    def initial(self) -> scpf.Parent:
        return {"log_gain": torch.tensor(0.0), "offset": torch.tensor(0.0)}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        return {
            "log_gain": pyro.sample("log_gain", dist.Normal(parent["log_gain"], 0.002)),
            "offset": pyro.sample("offset", dist.Laplace(parent["offset"], 0.1)),
        }

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        gain, offset = parent["log_gain"].exp()[:, None, None], parent["offset"][:, None]
        clutter = scpf.Clutter(scpf.Poisson(4), region=[-10, 110])
        return scpf.Sensor(scpf.LinearMeasurement(gain, 0.01 * torch.eye(1), offset), 0.85, clutter)


class Rover(Beacon):
    """A vehicle among known marks, with an unknown scale of its speed."""

    def initial(self) -> scpf.Parent:
        scale = pyro.sample("scale", dist.LogNormal(0.0, 0.2))
        return {"place": torch.tensor([40.0, 20.0]), "heading": torch.tensor(0.0), "scale": scale}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        heading = pyro.sample("heading", dist.Normal(parent["heading"] + 0.06, 0.03))
        ahead = parent["scale"][:, None] * torch.stack([heading.cos(), heading.sin()], -1)
        return parent | {"place": parent["place"] + ahead + normal("slip", 0.1), "heading": heading}


class Shutter(Drifting):
    """A shutter that closes now and then, and a drift that goes on behind it."""

    def initial(self) -> scpf.Parent:
        return super().initial() | {"open": torch.tensor(1.0)}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        is_open = pyro.sample("open", dist.Bernoulli(0.3 + 0.65 * parent["open"]))
        return {"offset": parent["offset"] + normal("step", 0.2), "open": is_open}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        detection = 0.05 + 0.85 * parent["open"]
        return scpf.Sensor(scpf.Position(0.15, parent["offset"]), detection, CLUTTER)


class Zoom(Drifting):
    """An unknown scene that is shifted, turned and zoomed a little at each scan."""

    def initial(self) -> scpf.Parent:
        return super().initial() | {"angle": torch.tensor(0.0), "log_zoom": torch.tensor(0.0)}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        return {
            "offset": parent["offset"] + normal("step", 0.3),
            "angle": pyro.sample("angle", dist.Normal(parent["angle"], 0.02)),
            "log_zoom": pyro.sample("log_zoom", dist.Normal(parent["log_zoom"], 0.01)),
        }

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        cos, sin = (parent["log_zoom"].exp() * f(parent["angle"]) for f in (torch.cos, torch.sin))
        matrix = torch.stack([cos, -sin, sin, cos], -1).view(-1, 2, 2)
        offset = 40 + parent["offset"] - 40 * matrix.sum(-1)
        return scpf.Sensor(
            scpf.LinearMeasurement(matrix, 0.04 * torch.eye(2), offset), 0.9, CLUTTER
        )


class Creep(Drifting):
    """A drift that only goes one way, by steps from a gamma law."""

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        step = pyro.sample("step", dist.Gamma(2 * torch.ones(2), 8.0).to_event(1))
        return {"offset": parent["offset"] + step}


class Jitter(Drifting):
    """A picture that lands anywhere in a square at each scan."""

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        return {"offset": pyro.sample("offset", dist.Uniform(-torch.ones(2), 1.0).to_event(1))}


class Settling(Drifting):
    """Skewed steps that are far smaller than one scan can resolve."""

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        step = pyro.sample("step", dist.Exponential(torch.full([2], 100.0)).to_event(1))
        return {"offset": parent["offset"] + step}


class Swing(Turntable):
    """An angle with steps from a von Mises law."""

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        return {"angle": pyro.sample("angle", dist.VonMises(parent["angle"], 2000.0))}


def cases() -> dict[str, Case]:
    """Each by name."""
    times = np.random.default_rng(0).uniform(0.3, 2.0, 40).cumsum()
    blanks = [scpf.Scan(time, torch.zeros(0, 3)) for time in times]
    models: list[type[scpf.Model]] = [Hierarchy, Knock, Slips, Lens, Bleaching, Reach, Vortex]
    models += Source, Correlated
    models += Detectors, Lost, Spectrum, Rover, Shutter, Zoom, Creep, Jitter, Settling, Swing
    return {x.__name__.lower(): Case(x) for x in models} | {"glide": Case(Glide, blanks)}
