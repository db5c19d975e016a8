"""A network learns a camera's detection probability and clutter map from drifting recordings."""

from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

import scpf_torch as scpf

SIDE = 80
FIELD = [0, SIDE, 0, SIDE]
CELLS = (torch.arange(16, dtype=torch.float64) + 0.5) * SIDE / 16
GRID = torch.cartesian_prod(CELLS, CELLS)


class Camera(scpf.Model):
    """`maps` turns places (..., 2) in the image, scaled to [-1, 1], into two numbers (..., 2)."""

    birth = scpf.UniformBirth(FIELD, scpf.Poisson(0.2), initial=scpf.Poisson(20))

    def __init__(self, maps: Callable[[Tensor], Tensor]) -> None:
        self.maps = maps

    def detection(self, points: Tensor) -> Tensor:
        return self.maps(2 * points / SIDE - 1)[..., 0].sigmoid()

    def clutter(self, points: Tensor) -> Tensor:
        """False detections per unit of area."""
        return 10 / SIDE**2 * self.maps(2 * points / SIDE - 1)[..., 1].exp()

    def initial(self) -> scpf.Parent:
        return {"offset": torch.zeros(2)}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        return {"offset": pyro.sample("offset", dist.Normal(parent["offset"], 0.3).to_event(1))}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        offset, rate = parent["offset"], self.clutter(GRID).mean() * SIDE**2
        return scpf.Sensor(
            scpf.Position(0.15, offset),
            lambda states: self.detection(states + offset[:, None]),
            scpf.Clutter(scpf.Poisson(rate), lambda points: self.clutter(points) / rate, FIELD),
        )


def true_maps(places: Tensor) -> Tensor:
    """The image is dim towards its corners, and has a patch of glare."""
    glare = (places - places.new_tensor([0.4, -0.3])).square().sum(-1)
    return torch.stack([2.5 - 2 * places.square().sum(-1), 2 * (-5 * glare).exp() - 0.7], -1)


def learn(recordings: int = 8, scans: int = 40, max_steps: int = 30, seed: int = 0) -> scpf.Fit:
    truth = Camera(true_maps)
    data = [scpf.simulate(truth, scans, seed * recordings + k).scans for k in range(recordings)]
    torch.manual_seed(seed)
    layers = nn.Linear(2, 16), nn.SiLU(), nn.Linear(16, 16), nn.SiLU(), nn.Linear(16, 2)
    network = nn.Sequential(*layers).double()
    model = Camera(network)
    return scpf.fit(model, data, "maps", max_steps=max_steps, minibatch=(8, 4), learning_rate=0.05)


@torch.no_grad()
def errors(model: scpf.Model) -> tuple[float, float]:
    """The RMS errors over the image: of the detection probability, and of the clutter's log."""
    assert isinstance(model, Camera)
    truth = Camera(true_maps)
    detection = model.detection(GRID) - truth.detection(GRID)
    clutter = (model.clutter(GRID) / truth.clutter(GRID)).log()
    return float(detection.square().mean().sqrt()), float(clutter.square().mean().sqrt())


if __name__ == "__main__":
    fitted = learn()
    print(fitted, "RMS errors: detection {:.3f}, log clutter {:.2f}".format(*errors(fitted.model)))
