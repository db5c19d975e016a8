"""A second radar's bearing offset, from cars that each give about ten detections a scan."""

import pyro
import pyro.distributions as dist
import torch

import scpf_torch as scpf

CLUTTER = scpf.Clutter(scpf.Poisson(10), region=[0, 120, -0.8, 0.8])
MOUNTS = {"left": [0.0, 0.8], "right": [0.0, -0.8]}
FRAMES = [scpf.Scan(k / 10, torch.zeros(0, 2), sensor=x) for k in range(20) for x in MOUNTS]


class Cars(scpf.Model):
    motion = scpf.ConstantVelocity(0.5)
    birth = scpf.UniformBirth([30, 110, -20, 20], scpf.Poisson(0.2), [3.0, 0.3], scpf.Poisson(6))

    def __init__(self, extent: float | list[float] = 1.0) -> None:
        self.extent = extent

    def initial(self) -> scpf.Parent:
        return {"offset": pyro.sample("offset", dist.Normal(0.0, 0.01))}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        heading = parent["offset"] * (scan.sensor == "right")
        radar = scpf.RangeBearing([0.15, 0.002], MOUNTS[scan.sensor or "left"], heading)
        return scpf.Sensor(radar, 0.98, CLUTTER, returns=scpf.Poisson(10), extent=self.extent)


if __name__ == "__main__":
    truth = scpf.simulate(Cars(extent=[1.3, 0.5]), FRAMES)
    result = scpf.infer(Cars(), truth.scans)  # it is not told that cars are long
    print(result.plan, result.parent.tail(1).T, truth.parent.tail(1).T, sep="\n")
    print(result.objects.groupby("label")[["extent_major", "extent_minor", "returns"]].last())
