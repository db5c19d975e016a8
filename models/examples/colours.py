"""The affine map from one colour channel to the other, from beads seen in both."""

import pyro
import pyro.distributions as dist
import torch

import scpf_torch as scpf

FIELD = [0, 80, 0, 80]
CLUTTER = scpf.Clutter(scpf.Poisson(8), region=FIELD)
FRAMES = [scpf.Scan(t, torch.zeros(0, 2), sensor=("green", "red")[t % 2]) for t in range(40)]


class Colours(scpf.Model):
    birth = scpf.UniformBirth(FIELD, scpf.Poisson(0.1), initial=scpf.Poisson(12))

    def initial(self) -> scpf.Parent:
        strain = pyro.sample("strain", dist.Normal(torch.zeros(2, 2), 0.01).to_event(2))
        shift = pyro.sample("shift", dist.Normal(torch.zeros(2), 1.5).to_event(1))
        return {"strain": strain, "shift": shift}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        if scan.sensor == "green":
            return scpf.Sensor(scpf.Position(0.15), 0.9, CLUTTER)
        matrix = torch.eye(2) + parent["strain"]
        view = scpf.LinearMeasurement(matrix, 0.15**2 * torch.eye(2), parent["shift"])
        return scpf.Sensor(view, 0.9, CLUTTER)


if __name__ == "__main__":
    truth = scpf.simulate(Colours(), FRAMES)
    result = scpf.infer(Colours(), truth.scans)
    print(result.plan, result.parent.tail(1).T, truth.parent.tail(1).T, sep="\n")
