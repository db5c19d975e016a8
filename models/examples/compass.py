"""A camera's roll angle, which could be anything, from a catalogue of stars."""

import pyro
import pyro.distributions as dist
import torch

import scpf_torch as scpf

FIELD = [0, 80, 0, 80]
CLUTTER = scpf.Clutter(scpf.Poisson(8), region=FIELD)
STARS = 80 * torch.rand(12, 2, generator=torch.Generator().manual_seed(1))


class Compass(scpf.Model):
    objects = scpf.GaussianMixture(torch.ones(12), STARS, 1e-6 * torch.eye(2))
    survival = 1.0

    def initial(self) -> scpf.Parent:
        return {"roll": pyro.sample("roll", dist.Uniform(-torch.pi, torch.pi))}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        cos, sin = parent["roll"].cos(), parent["roll"].sin()
        matrix = torch.stack([cos, -sin, sin, cos], -1).view(-1, 2, 2)
        centre = torch.full([2], 40.0)
        view = scpf.LinearMeasurement(matrix, 0.5 * torch.eye(2), centre - matrix @ centre)
        return scpf.Sensor(view, 0.85, CLUTTER)


if __name__ == "__main__":
    truth = scpf.simulate(Compass(), scans=20)
    result = scpf.infer(Compass(), truth.scans)
    print(result.plan, result.parent.tail(1).T, truth.parent.tail(1).T, sep="\n")
