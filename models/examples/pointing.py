"""A telescope's fixed pointing error, from a catalogue of stars."""

import pyro
import pyro.distributions as dist
import torch

import scpf_torch as scpf

FIELD = [0, 80, 0, 80]
CLUTTER = scpf.Clutter(scpf.Poisson(8), region=FIELD)
STARS = 80 * torch.rand(12, 2, generator=torch.Generator().manual_seed(1))


class Pointing(scpf.Model):
    objects = scpf.GaussianMixture(torch.ones(12), STARS, 1e-6 * torch.eye(2))
    survival = 1.0

    def initial(self) -> scpf.Parent:
        return {"error": pyro.sample("error", dist.Normal(torch.zeros(2), 3.0).to_event(1))}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        return scpf.Sensor(scpf.Position(0.4, parent["error"]), 0.85, CLUTTER)


if __name__ == "__main__":
    truth = scpf.simulate(Pointing(), scans=40)
    result = scpf.infer(Pointing(), truth.scans)
    print(result.plan, result.parent.tail(1).T, truth.parent.tail(1).T, sep="\n")
