"""Three range-bearing sensors find their own places and headings. A fourth was surveyed."""

import pyro
import pyro.distributions as dist
import torch

import scpf_torch as scpf

PLANNED = [[80.0, 0.0], [0.0, 80.0], [80.0, 80.0]]
CLUTTER = scpf.Clutter(scpf.Poisson(4), region=[0, 120, -torch.pi, torch.pi])
FRAMES = [scpf.Scan(t, torch.zeros(0, 2), sensor=name) for t in range(15) for name in "0123"]


class Network(scpf.Model):
    motion = scpf.ConstantVelocity(0.05)
    birth = scpf.UniformBirth([5, 75, 5, 75], scpf.Poisson(0.1), 0.3, initial=scpf.Poisson(12))

    def initial(self) -> scpf.Parent:
        spread = pyro.sample("spread", dist.LogNormal(-3.0, 0.5))  # that of the compasses' errors
        with pyro.plate("sensors", 3):
            place = pyro.sample("place", dist.Normal(torch.tensor(PLANNED), 3.0).to_event(1))
            heading = pyro.sample("heading", dist.Normal(0.0, spread))
        return {"spread": spread, "place": place, "heading": heading}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        k = int(scan.sensor or 0) - 1
        pose = (parent["place"][:, k], parent["heading"][:, k]) if k >= 0 else ()
        return scpf.Sensor(scpf.RangeBearing([0.15, 0.003], *pose), 0.9, CLUTTER)


if __name__ == "__main__":
    truth = scpf.simulate(Network(), FRAMES)
    result = scpf.infer(Network(), truth.scans)
    print(result.plan, result.parent.tail(1).T, truth.parent.tail(1).T, sep="\n")
