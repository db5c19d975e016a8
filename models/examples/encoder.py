"""A drift that the stage's own encoder reads too, passed as each scan's control."""

from dataclasses import replace

import pyro
import pyro.distributions as dist
import torch

import scpf_torch as scpf

FIELD = [0, 80, 0, 80]
CLUTTER = scpf.Clutter(scpf.Poisson(8), region=FIELD)


class Encoder(scpf.Model):
    birth = scpf.UniformBirth(FIELD, scpf.Poisson(0.1), initial=scpf.Poisson(12))

    def initial(self) -> scpf.Parent:
        return {"offset": torch.zeros(2)}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        offset = pyro.sample("offset", dist.Normal(parent["offset"], 0.2).to_event(1))
        pyro.sample("reading", dist.Normal(offset, 0.05).to_event(1), obs=scan.control)
        return {"offset": offset}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        return scpf.Sensor(scpf.Position(0.15, parent["offset"]), 0.9, CLUTTER)


def with_readings(truth: scpf.Simulation) -> list[scpf.Scan]:
    path = torch.tensor(truth.parent[["offset_0", "offset_1"]].to_numpy())
    readings = path + 0.05 * torch.randn_like(path)
    return [replace(scan, control=x) for scan, x in zip(truth.scans, readings, strict=True)]


if __name__ == "__main__":
    truth = scpf.simulate(Encoder(), scans=40)
    result = scpf.infer(Encoder(), with_readings(truth))
    print(result.plan, result.parent.tail(1).T, truth.parent.tail(1).T, sep="\n")
