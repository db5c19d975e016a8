"""A stage that drifts by steps of an unknown size."""

import pyro
import pyro.distributions as dist
import torch

import scpf_torch as scpf

FIELD = [0, 80, 0, 80]
CLUTTER = scpf.Clutter(scpf.Poisson(8), region=FIELD)


class Stage(scpf.Model):
    birth = scpf.UniformBirth(FIELD, scpf.Poisson(0.1), initial=scpf.Poisson(12))

    def initial(self) -> scpf.Parent:
        return {"offset": torch.zeros(2), "size": pyro.sample("size", dist.LogNormal(-1.5, 0.6))}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        step = pyro.sample("step", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        return parent | {"offset": parent["offset"] + parent["size"][:, None] * step}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        return scpf.Sensor(scpf.Position(0.15, parent["offset"]), 0.9, CLUTTER)


if __name__ == "__main__":
    truth = scpf.simulate(Stage(), scans=40)
    result = scpf.infer(Stage(), truth.scans)
    print(result.plan, result.parent.tail(1).T, truth.parent.tail(1).T, sep="\n")
