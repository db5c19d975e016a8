"""What `Filter` asks of a method, and the particle methods' answer."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.regions import Region
from scpf_torch.core.scans import Scan
from scpf_torch.kernels.eager.update import gate
from scpf_torch.kernels.interface import UpdateTerms
from scpf_torch.parent.columns import Arrays, nest, part
from scpf_torch.parent.guides import BootstrapGuide, ScanGuide
from scpf_torch.parent.program import DAUGHTER, Program
from scpf_torch.parent.smc import ParticleFilter
from scpf_torch.parent.smoothing import LagSmoother


class Belief(NamedTuple):
    """A method's posterior after one scan.

    Attributes:
        names: Those of the Q quantities.
        mean: (Q,).
        deviation: (Q,).
        count_moments: The mean and variance of the number of objects.
        effective_size: That of the particles; NaN where there are none.
        log_evidence: The log density of all scans so far.
        mixture: (J,) the intensity under the likeliest parent.
        terms: Gives (1, J) the scan set against that parent's prediction. A Gaussian parent is at
            its posterior mean.
    """

    names: list[str]
    mean: NDArray[np.float64]
    deviation: NDArray[np.float64]
    count_moments: tuple[float, float]
    effective_size: float
    log_evidence: float
    mixture: GaussianMixture
    terms: Callable[[], UpdateTerms]


class Engine(Protocol):
    """A way to infer the parent."""

    def step(self, scan: Scan) -> Belief:
        """Take in a scan. After an error, the engine is as it was before."""

    def count_in(self, region: Region) -> tuple[float, float]:
        """The mean and variance of the number of objects in a region, at the last scan."""

    def labels(self) -> Tensor:
        """The labels of all components that are still held."""

    def smoothed(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The means and deviations (T, Q) given all scans, if it was asked to smooth."""

    def state(self) -> Arrays:
        """Everything that `restore` needs."""

    def restore(self, state: Arrays) -> None:
        """Continue from a `state`."""


def to_arrays(tensors: dict[str, Tensor]) -> Arrays:
    """Tensors as NumPy arrays."""
    return {name: x.detach().cpu().numpy() for name, x in tensors.items()}


def to_tensors(arrays: Arrays, device: torch.device) -> dict[str, Tensor]:
    """Copies of NumPy arrays, as tensors."""
    return {
        name: torch.tensor(np.ascontiguousarray(x), device=device) for name, x in arrays.items()
    }


def mixed_moments(weights: Tensor, mean: Tensor, variance: Tensor) -> tuple[float, float]:
    """The mean and variance of a mixture of N laws."""
    overall = weights @ mean
    return float(overall), float(weights @ (variance + (mean - overall) ** 2))


class ParticleEngine:
    """The methods "bootstrap" and "guided"."""

    def __init__(self, program: Program, smooth: bool) -> None:
        options, self.program = program.options, program
        self.smc = ParticleFilter(
            program,
            ScanGuide(program) if options.method == "guided" else BootstrapGuide(),
            options.particles,
            ess_threshold=options.resample_below,
            resampling=options.resampling,
            device=program.device,
        )
        self.smc.init()
        self.smoother = LagSmoother() if smooth else None

    def step(self, scan: Scan) -> Belief:
        smc, program = self.smc, self.program
        smc.step(scan)
        weights, daughter = smc.log_weights.exp(), program.daughter(smc.state)
        names, reported = program.quantities(program.parent(smc.state), len(weights))
        shares, values = weights.cpu().numpy(), reported.cpu().numpy()
        if self.smoother is not None:
            ancestors = None if smc.ancestors is None else smc.ancestors.cpu().numpy()
            self.smoother.add(values, shares, ancestors)
        mean, best, innovations = shares @ values, int(shares.argmax()), program.innovations
        assert innovations is not None
        return Belief(
            names,
            mean,
            np.sqrt(shares @ (values - mean) ** 2),
            mixed_moments(weights, *program.filter.count(daughter)),
            smc.effective_size,
            smc.log_evidence,
            daughter.mixture[best],
            lambda: innovations.terms.particle(best),
        )

    def count_in(self, region: Region) -> tuple[float, float]:
        innovations = self.program.innovations
        assert innovations is not None
        pairs = gate(innovations.terms, self.program.reduction.gate)
        moments = self.program.filter.count_in(region, innovations, pairs, self.program.model.birth)
        return mixed_moments(self.smc.log_weights.exp(), *moments)

    def labels(self) -> Tensor:
        return self.smc.state[DAUGHTER + "labels"]

    def smoothed(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        assert self.smoother is not None
        return self.smoother.path()

    def state(self) -> Arrays:
        totals = {
            "log_weights": self.smc.log_weights.cpu().numpy(),
            "log_evidence": np.array(self.smc.log_evidence),
        }
        smoother = {} if self.smoother is None else self.smoother.state()
        return totals | nest(particles=to_arrays(self.smc.state), smoother=smoother)

    def restore(self, state: Arrays) -> None:
        device = self.program.device
        self.smc.state.update(to_tensors(part(state, "particles"), device))
        self.smc.log_weights = torch.tensor(state["log_weights"], device=device)
        self.smc.log_evidence = float(state["log_evidence"])
        if self.smoother is not None:
            self.smoother = LagSmoother(part(state, "smoother"))
