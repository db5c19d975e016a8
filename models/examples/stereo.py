"""How the second camera of a stereo rig is turned, from insects that nobody has labelled."""

import pyro
import pyro.distributions as dist
import torch

import scpf_torch as scpf

LENS = {"matrix": [[900, 0, 640], [0, 900, 360], [0, 0, 1]], "size": (1280, 720), "depth": (4, 7)}
CLUTTER = scpf.Clutter(scpf.Poisson(2), region=[0, 1280, 0, 720])
FRAMES = [scpf.Scan(t, torch.zeros(0, 2), sensor=name) for t in range(20) for name in "ab"]


class Stereo(scpf.Model):
    motion = scpf.ConstantVelocity(0.003)
    birth = scpf.RayBirth(
        scpf.Poisson(0.1), axes=3, speed=0.02, initial=scpf.Poisson(15), per_scan=True
    )

    def initial(self) -> scpf.Parent:
        # The cameras' distance is known. Nothing in the pictures could tell it.
        turn = dist.Normal(torch.tensor([0.0, 0.18, 0.0]), 0.02).to_event(1)
        return {"turn": pyro.sample("turn", turn)}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        pose = {"rotation": parent["turn"], "position": [1, 0, 0]} if scan.sensor == "b" else {}
        camera = scpf.Pinhole(0.7, **LENS, **pose)  # type: ignore[arg-type]
        return scpf.Sensor(camera, lambda states: 0.9 * camera.visible(states), CLUTTER)


if __name__ == "__main__":
    truth = scpf.simulate(Stereo(), FRAMES)
    result = scpf.infer(Stereo(), truth.scans)
    print(result.plan, result.parent.tail(1).T, truth.parent.tail(1).T, sep="\n")
