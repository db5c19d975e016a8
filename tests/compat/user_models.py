"""Models as a user of release 0.1.0 wrote them. The archive holds a copy, which the tests run."""

from dataclasses import replace

import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import scpf_torch as scpf

SQUARE = [0, 50, 0, 50]


class Plain(scpf.Model):
    """It names no method, and so ran under "guided"."""

    birth = scpf.UniformBirth(SQUARE, scpf.Poisson(0.02), initial=scpf.Poisson(8.0))
    survival = 0.999

    def initial(self):
        return {"offset": torch.zeros(2)}

    def transition(self, parent, scan):
        push = 0.0 if scan.control is None else scan.control
        step = pyro.sample("step", dist.Normal(torch.zeros(2), 0.2).to_event(1))
        return {"offset": parent["offset"] + push + step}

    def sensor(self, parent, scan):
        clutter = scpf.Clutter(scpf.Poisson(1.0), region=SQUARE)
        return scpf.Sensor(scpf.Position(0.1, parent["offset"]), 0.97, clutter)


class Hooked(Plain):
    """It overrides every hook, and each leaves a mark on the results."""

    class Settings(scpf.Settings):
        noise: float = 0.1
        middle: float | None = None

    axes, optional_axes, needs_sensor = ("x", "y"), (), False
    motion, method, reduction = scpf.Static(), "guided", scpf.Reduction(prune=1e-4)
    calls = set()  # noqa: RUF012

    def __init__(self, settings):
        self.settings = settings

    @classmethod
    def build(cls, settings, recording):
        cls.calls.add("build")
        return cls(settings.replace(middle=round(float(recording.points.mean()), 3)))

    def rebuilt(self, settings, recording):
        self.calls.add("rebuilt")
        return type(self)(settings)

    @classmethod
    def example(cls, settings, scans):
        cls.calls.add("example")
        return cls(settings), [scpf.Scan(time, torch.zeros(0, 2)) for time in range(scans)]

    def side_tables(self, scans):
        self.calls.add("side_tables")
        return {}

    def prepare(self, scans, options):
        self.calls.add("prepare")
        return [replace(scan, control=torch.tensor([0.05, 0.0])) for scan in scans]

    def initial(self):
        speed = pyro.sample("speed", dist.Normal(0.0, 0.02))
        return super().initial() | {"speed": speed}

    def transition(self, parent, scan):
        offset = super().transition(parent, scan)["offset"] + parent["speed"][:, None]
        return parent | {"offset": offset}

    def sensor(self, parent, scan):
        clutter = scpf.Clutter(scpf.Poisson(1.0), region=SQUARE)
        return scpf.Sensor(scpf.Position(self.settings.noise, parent["offset"]), 0.97, clutter)

    def observe(self, parent, scan, sightings):
        self.calls.add("observe")
        ratio = sightings.log_ratio(torch.full_like(parent["speed"], 0.97), 0.999)
        pyro.factor("sightings", ratio - 1.0)

    def quantities(self, parent):
        return {"east": parent["offset"][:, 0], "north": parent["offset"][:, 1]}

    def state_size(self):
        return 2

    def state_names(self):
        return ["u", "v"]

    def refine(self, result, scans):
        self.calls.add("refine")
        sizes = pd.DataFrame({"size": [len(scan.detections) for scan in scans]})
        return replace(result, tables={"sizes": sizes}, warnings=(*result.warnings, "refined"))

    def correct(self, recording, result):
        self.calls.add("correct")
        path = result.parent[["east", "north"]].to_numpy()
        return recording.points - path[recording.scan_of_point]


def controlled_scans():
    """Scans that are a plain list, with a control and uncertainties."""
    points = torch.tensor([[5.0, 5.0], [20.0, 30.0], [40.0, 12.0]], dtype=torch.float64)
    push, spread = torch.tensor([0.5, -0.25], dtype=torch.float64), torch.full((3, 1), 0.0625)
    return [scpf.Scan(t, points + t * push, spread, "camera", push) for t in range(8)]


def job(seed, value):
    return {"seed": seed, "values": [1.5, "two"]}


def jobs(names):
    """Jobs whose arguments are the package's own classes, functions and records."""
    from scpf_torch.models.drift import Drift

    values = {name: getattr(scpf, name) for name in names if name != "Parent"}
    values["records"] = [scpf.Reduction(prune=0.01), scpf.ReadOptions(decimal="comma")]
    values["recording"] = scpf.Recording([0.0], [0, 1], [[1.0, 2.0]])
    values["model"] = [Drift, scpf.Box.place]
    return {key: {"value": value} for key, value in values.items()}
