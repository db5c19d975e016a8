"""Small random inputs that several test files share. Every tensor names its device."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import scpf_torch as scpf

FILTERS = ["phd", "so-phd", "cphd"]
METHODS = ["auto", "bootstrap", "guided", "laplace"]
NEEDS_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
DEVICES = ["cpu", pytest.param("cuda", marks=NEEDS_GPU)]


def tensor(values):
    return torch.from_numpy(np.array(values, dtype=np.float64))


def random_mixture(rng, components=3, size=4, batch=(), extent=3.0):
    shape = (*batch, components)
    roots = rng.normal(0, 0.4, (*shape, size, size))
    return scpf.GaussianMixture(
        rng.uniform(0.2, 1.2, shape),
        rng.uniform(-extent, extent, (*shape, size)),
        roots @ roots.swapaxes(-1, -2) + 0.1 * np.eye(size),
    )


def poisson_as(filter, mean):
    """A Poisson law, in the form that a filter holds."""
    return {
        "phd": lambda: scpf.Poisson(mean),
        "so-phd": lambda: scpf.Panjer(mean, mean),
        "cphd": lambda: scpf.Cardinality(stats.poisson.pmf(np.arange(int(4 * mean) + 40), mean)),
    }[filter]()


class Walk(scpf.Model):
    """Static objects in a square, seen through an offset that takes a random walk."""

    survival = 0.99

    def __init__(self, objects=8.0, step=0.3, detection=0.9, clutter=3.0):
        square = [0, 40, 0, 40]
        self.step, self.detection = step, detection
        self.birth = scpf.UniformBirth(square, scpf.Poisson(0.1), initial=scpf.Poisson(objects))
        self.clutter = scpf.Clutter(scpf.Poisson(clutter), region=square)

    def initial(self):
        return {"offset": torch.zeros(2)}

    def transition(self, parent, scan):
        step = pyro.sample("step", dist.Normal(torch.zeros(2), self.step).to_event(1))
        return {"offset": parent["offset"] + step}

    def sensor(self, parent, scan):
        return scpf.Sensor(scpf.Position(0.1, parent["offset"]), self.detection, self.clutter)
