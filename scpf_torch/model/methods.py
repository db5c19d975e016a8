"""The values of the option `method`. Each says which treatments the planner may give a site.

The plan then decides the `Method` that runs: see `inference/method.py`.
"""

from __future__ import annotations

from typing import NamedTuple

from scpf_torch.errors import InputError


class Treatments(NamedTuple):
    """What a plan may do with a model's sites.

    Attributes:
        gaussian: Hold them in a Gaussian that is correlated with the objects.
        samples: Sample them, with particles.
        guides: Propose them from the scan.
    """

    gaussian: bool
    samples: bool
    guides: bool

    @property
    def chooses(self) -> bool:
        """Whether it decides site by site, moves static sites, and keeps several hypotheses."""
        return self.gaussian and self.samples


METHODS = {
    "auto": Treatments(gaussian=True, samples=True, guides=True),
    "bootstrap": Treatments(gaussian=False, samples=True, guides=False),
    "guided": Treatments(gaussian=False, samples=True, guides=True),
    "laplace": Treatments(gaussian=True, samples=False, guides=False),
}
DEFAULT = "auto"
GAUSSIAN_ALONE, PARTICLES_ALONE = "laplace", "guided"  # where only one of its parts can serve


def method_named(name: str) -> Treatments:
    """The treatments that the method of this name allows."""
    if name not in METHODS:
        raise InputError(f"unknown method {name!r}; the choices are {', '.join(METHODS)}")
    return METHODS[name]
