"""The wind, from flocks of birds that drift with it. Each flock is one object."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import scpf_torch as scpf

SKY = [0, 600, 0, 600]
CLUTTER = scpf.Clutter(scpf.Poisson(20), region=SKY)


class Flock(scpf.Model):
    birth = scpf.UniformBirth(SKY, scpf.Poisson(0.02), initial=scpf.Poisson(5))

    def initial(self) -> scpf.Parent:
        return {"wind": pyro.sample("wind", dist.Normal(torch.zeros(2), 1.0).to_event(1))}

    def dynamics(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Dynamics:
        def blown(states: Tensor, dt: float) -> Tensor:
            return states + dt * parent["wind"][:, None]

        return scpf.Dynamics(scpf.NonlinearMotion(blown, [0.5, 0.5], 2), self.birth, 0.999)

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        return scpf.Sensor(scpf.Position(0.5), 0.98, CLUTTER, returns=scpf.Poisson(60), extent=8.0)


if __name__ == "__main__":
    truth = scpf.simulate(Flock(), scans=30)
    result = scpf.infer(Flock(), truth.scans)
    print(result.plan, result.parent.tail(1).T, truth.parent.tail(1).T, sep="\n")
    print(result.objects["label"].nunique(), "flocks of", truth.objects["label"].nunique())
