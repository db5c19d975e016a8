"""The table of methods. Each is the one engine, with some of its parts allowed."""

from __future__ import annotations

from typing import NamedTuple

from scpf_torch.errors import InputError


class Method(NamedTuple):
    """What a method may do with a model's sites.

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
    "auto": Method(gaussian=True, samples=True, guides=True),
    "bootstrap": Method(gaussian=False, samples=True, guides=False),
    "guided": Method(gaussian=False, samples=True, guides=True),
    "laplace": Method(gaussian=True, samples=False, guides=False),
}
DEFAULT = "auto"
GAUSSIAN_ALONE, PARTICLES_ALONE = "laplace", "guided"  # where only one of its parts can serve


def method_named(name: str) -> Method:
    """The method of this name."""
    if name not in METHODS:
        raise InputError(f"unknown method {name!r}; the choices are {', '.join(METHODS)}")
    return METHODS[name]
