"""A stage that shakes while a pump runs, which nobody has logged."""

import pyro
import pyro.distributions as dist
import torch

import scpf_torch as scpf

FIELD = [0, 80, 0, 80]
CLUTTER = scpf.Clutter(scpf.Poisson(8), region=FIELD)


class Pump(scpf.Model):
    birth = scpf.UniformBirth(FIELD, scpf.Poisson(0.1), initial=scpf.Poisson(12))

    def initial(self) -> scpf.Parent:
        return {"offset": torch.zeros(2), "running": torch.tensor(0.0)}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        running = pyro.sample("running", dist.Bernoulli(0.08 + 0.77 * parent["running"]))
        size = (0.04 + 0.8 * running)[:, None]
        step = pyro.sample("step", dist.Normal(torch.zeros(2), size).to_event(1))
        return {"offset": parent["offset"] + step, "running": running}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        return scpf.Sensor(scpf.Position(0.15, parent["offset"]), 0.9, CLUTTER)


if __name__ == "__main__":
    truth = scpf.simulate(Pump(), scans=40)
    result = scpf.infer(Pump(), truth.scans)
    print(result.plan, result.parent.tail(1).T, truth.parent.tail(1).T, sep="\n")
