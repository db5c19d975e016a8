"""A hierarchical study under SVI: each recording has its own noise, and all share one detector."""

from collections.abc import Sequence

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from torch import Tensor

import scpf_torch as scpf

FIELD = [0, 100, 0, 100]
SHARED = ("detection", "clutter_rate", "typical_noise", "spread")


class Beads(scpf.Model):
    """`noise` is a number, or has one for each recording."""

    birth = scpf.UniformBirth(FIELD, scpf.Poisson(0.15), initial=scpf.Poisson(15))

    def __init__(self, noise: Tensor, detection: Tensor, clutter_rate: Tensor) -> None:
        clutter = scpf.Clutter(scpf.Poisson(clutter_rate), region=FIELD)
        self.camera = scpf.Sensor(scpf.Position(noise[..., None]), detection, clutter)

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        return self.camera


def study(recordings: Sequence[Sequence[scpf.Scan]]) -> None:
    detection = pyro.sample("detection", dist.Beta(16.0, 4.0))
    clutter_rate = pyro.sample("clutter_rate", dist.LogNormal(2.0, 0.3))
    typical = pyro.sample("typical_noise", dist.LogNormal(-1.3, 0.3))
    spread = pyro.sample("spread", dist.LogNormal(-1.5, 0.3))
    with pyro.plate("recordings", len(recordings)):
        noise = pyro.sample("noise", dist.LogNormal(typical.log(), spread))
        pyro.factor("scans", scpf.log_likelihood(Beads(noise, detection, clutter_rate), recordings))


def simulated(count: int, scans: int, seed: int) -> tuple[list[list[scpf.Scan]], dict[str, Tensor]]:
    """Recordings of 0.8 to 1.2 times so many scans, and their truth, drawn from the priors."""
    pyro.set_rng_seed(seed)
    truth = {
        name: x.squeeze() for name, x in Predictive(study, num_samples=1)([[]] * count).items()
    }
    lengths = (scans * torch.linspace(0.8, 1.2, count)).round().int().tolist()
    models = (Beads(x, truth["detection"], truth["clutter_rate"]) for x in truth["noise"])
    runs = enumerate(zip(models, lengths, strict=True))
    return [list(scpf.simulate(*run, seed * count + k).scans) for k, run in runs], truth


def posterior(recordings: Sequence[Sequence[scpf.Scan]], steps: int = 150) -> dict[str, Tensor]:
    """1,000 draws of each unknown."""
    pyro.clear_param_store()
    guide = AutoNormal(study, init_loc_fn=pyro.infer.autoguide.init_to_mean, init_scale=0.02)
    # The posterior is narrow, so the steps must end up short.
    settings = {"lr": 0.15, "lrd": 0.015 ** (1 / steps), "betas": (0.7, 0.9), "clip_norm": 1e6}
    svi = SVI(study, guide, pyro.optim.ClippedAdam(settings), Trace_ELBO())
    for _ in range(steps):
        svi.step(recordings)
    return Predictive(guide, num_samples=1000, parallel=True)(recordings)


if __name__ == "__main__":
    data, true = simulated(count=20, scans=100, seed=0)
    draws = posterior(data)
    for name in SHARED:
        print(
            f"{name}: {draws[name].mean():.3f} +- {draws[name].std():.3f}, truly {true[name]:.3f}"
        )
