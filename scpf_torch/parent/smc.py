"""Pyro's `SMCFilter`, with the evidence, float64 weights and a choice of resampling."""

from __future__ import annotations

import math
from typing import Any, Literal

import torch
from pyro.infer import SMCFilter
from pyro.poutine import Trace
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from scpf_torch.core.tensors import steps
from scpf_torch.errors import InputError

Resampling = Literal["systematic", "roulette"]


class ImpossibleScan(InputError):
    """The model gives a scan no probability at all."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "the model cannot explain the detections: allow for clutter or births, "
            "a detection probability below 1, or more noise"
        )


def resample(weights: Tensor, scheme: Resampling) -> Tensor:
    """(N,) indices, each drawn in proportion to the weights (N,)."""
    size = len(weights)
    if scheme == "roulette":
        spots = torch.rand_like(weights)
    else:
        spots = (steps(size, weights) + torch.rand_like(weights[:1])) / size
    totals = weights.cumsum(0)
    return torch.searchsorted(totals[:-1].contiguous(), spots * totals[-1], right=True)


class ParticleFilter(SMCFilter):
    """An `SMCFilter` that resamples at the start of a step, so its weights can be read after one.

    Attributes:
        log_evidence: The log density of all scans so far.
        ancestors: (N,) where each particle came from, if the last step resampled; else None.
    """

    def __init__(
        self,
        model: Any,
        guide: Any,
        num_particles: int,
        *,
        ess_threshold: float = 0.5,
        resampling: Resampling = "systematic",
        device: torch.device | str = "cpu",
    ) -> None:
        super().__init__(model, guide, num_particles, 0, ess_threshold=ess_threshold)
        self.resampling = resampling
        self._equal = torch.full(
            [num_particles], -math.log(num_particles), dtype=torch.float64, device=device
        )
        self.log_weights = self._equal
        self.log_evidence = 0.0
        self.ancestors: Tensor | None = None

    @property
    def log_weights(self) -> Tensor:
        """(N,) normalised. Each step makes a new tensor, so an earlier one stays as it was."""
        return self.state._log_weights

    @log_weights.setter
    def log_weights(self, value: Tensor) -> None:
        self.state._log_weights = value

    @property
    def effective_size(self) -> float:
        """The effective number of particles."""
        return 1 / float((2 * self.log_weights).exp().sum())

    def step(self, *args: Any, **kwargs: Any) -> None:
        """Resample if the weights have grown uneven, then take a step. An error undoes both."""
        before, log_weights, self.ancestors = dict(self.state), self.log_weights, None
        try:
            if self.effective_size < self.ess_threshold * self.num_particles:
                self.ancestors = index = resample(log_weights.exp(), self.resampling)
                self.state.update({name: x.index_select(0, index) for name, x in before.items()})
                self.log_weights = self._equal
            super().step(*args, **kwargs)
        except BaseException:
            self.state.update(before)
            self.log_weights = log_weights
            raise

    @torch.no_grad()
    def _update_weights(self, model_trace: Trace, guide_trace: Trace) -> None:
        log_weights = self.log_weights
        for name, site in model_trace.nodes.items():
            if site["type"] != "sample" or site_is_subsample(site):
                continue
            if site["is_observed"] or name in guide_trace:
                log_weights = log_weights + _log_prob(site)
            if name in guide_trace:
                log_weights = log_weights - _log_prob(guide_trace.nodes[name])
        total = float(log_weights.logsumexp(0))
        if math.isnan(total) or total == math.inf:
            raise InputError("a site or factor of the model has a log density that is NaN or +inf")
        if total == -math.inf:
            raise ImpossibleScan
        self.log_weights = log_weights - total
        self.log_evidence += total

    def _maybe_importance_resample(self) -> None:
        """Put off until the next `step`."""


def _log_prob(site: Any) -> Tensor:
    log_prob = site["fn"].log_prob(site["value"]).double() * site["scale"]
    return (
        log_prob
        if site["mask"] is None
        else torch.where(torch.as_tensor(site["mask"]), log_prob, 0.0)
    )
