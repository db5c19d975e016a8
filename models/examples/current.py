"""A current that changes slowly and carries all the floats along."""

import pyro
import pyro.distributions as dist
import torch

import scpf_torch as scpf

FIELD = [0, 80, 0, 80]
CLUTTER = scpf.Clutter(scpf.Poisson(8), region=FIELD)


class Current(scpf.Model):
    birth = scpf.UniformBirth(FIELD, scpf.Poisson(0.1), initial=scpf.Poisson(12))

    def initial(self) -> scpf.Parent:
        return {"flow": pyro.sample("first", dist.Normal(torch.zeros(2), 0.2).to_event(1))}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        return {"flow": pyro.sample("flow", dist.Normal(parent["flow"], 0.04).to_event(1))}

    def dynamics(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Dynamics:
        motion = scpf.NonlinearMotion(lambda x, dt: x + dt * parent["flow"][:, None], 0.06, 2)
        return scpf.Dynamics(motion, self.birth, self.survival)

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        return scpf.Sensor(scpf.Position(0.15), 0.9, CLUTTER)


if __name__ == "__main__":
    truth = scpf.simulate(Current(), scans=40)
    result = scpf.infer(Current(), truth.scans)
    print(result.plan, result.parent.tail(1).T, truth.parent.tail(1).T, sep="\n")
