"""A telescope's drift from uncatalogued stars, and satellites among fainter false spots."""

import pyro
import pyro.distributions as dist
import torch

import scpf_torch as scpf

FIELD = [0, 512, 0, 512]
CLUTTER = scpf.Clutter(scpf.Poisson(30), region=FIELD)
MAGNITUDE = scpf.Mark(objects=dist.Normal(13.0, 1.2), clutter=dist.Normal(15.5, 0.5))
STARS = scpf.UniformBirth(FIELD, scpf.Poisson(0.01), initial=scpf.Poisson(30))
SATELLITES = scpf.UniformBirth(FIELD, scpf.Poisson(0.02), speed=2.0, initial=scpf.Poisson(2))


class Telescope(scpf.Model):
    def __init__(self) -> None:
        self.kinds = {
            "star": scpf.Dynamics(scpf.Static(), STARS, survival=1.0),
            "satellite": scpf.Dynamics(scpf.ConstantVelocity(0.01), SATELLITES, survival=0.995),
        }

    def initial(self) -> scpf.Parent:
        return {"drift": torch.zeros(2)}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        return {"drift": pyro.sample("drift", dist.Normal(parent["drift"], 0.5).to_event(1))}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        position = scpf.Position(0.3, parent["drift"])
        return scpf.Sensor(position, 0.85, CLUTTER, marks={"magnitude": MAGNITUDE})


if __name__ == "__main__":
    truth = scpf.simulate(Telescope(), scans=40)
    result = scpf.infer(Telescope(), truth.scans)
    print(result.plan, result.parent.tail(1).T, truth.parent.tail(1).T, sep="\n")
    for objects in (result.objects, truth.objects):
        print(objects.groupby("kind")["label"].nunique().to_dict())
