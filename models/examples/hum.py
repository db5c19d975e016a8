"""A hum of unknown frequency, phase and strength that shakes the camera sideways."""

import pyro
import pyro.distributions as dist
import torch

import scpf_torch as scpf

FIELD = [0, 80, 0, 80]
CLUTTER = scpf.Clutter(scpf.Poisson(8), region=FIELD)


class Hum(scpf.Model):
    birth = scpf.UniformBirth(FIELD, scpf.Poisson(0.1), initial=scpf.Poisson(12))

    def initial(self) -> scpf.Parent:
        return {
            "frequency": pyro.sample("frequency", dist.Uniform(0.05, 0.3)),
            "amplitudes": pyro.sample("amplitudes", dist.Normal(torch.zeros(2), 0.5).to_event(1)),
        }

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        phase, (cos, sin) = 2 * torch.pi * parent["frequency"] * scan.time, parent["amplitudes"].T
        sway = cos * phase.cos() + sin * phase.sin()
        return scpf.Sensor(scpf.Position(0.15, torch.stack([sway, 0 * sway], -1)), 0.9, CLUTTER)


if __name__ == "__main__":
    truth = scpf.simulate(Hum(), scans=40)
    result = scpf.infer(Hum(), truth.scans)
    print(result.plan, result.parent.tail(1).T, truth.parent.tail(1).T, sep="\n")
