"""Pyro's `SMCFilter`, with the evidence, float64 weights and a choice of resampling."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any, Literal

import pyro
import torch
from pyro import poutine
from pyro.infer import SMCFilter
from pyro.poutine import Trace
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from scpf_torch.core.deferred import read, readable
from scpf_torch.core.tensors import steps
from scpf_torch.errors import InputError
from scpf_torch.model.sites import NOT_A_DENSITY, checked_later, log_density

Resampling = Literal["systematic", "roulette"]


class ImpossibleScan(InputError):
    """The model gives a scan no probability at all."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "the model cannot explain the detections: allow for clutter or births, "
            "a detection probability below 1, or more noise"
        )


def resample(weights: Tensor, scheme: Resampling, size: int | None = None) -> Tensor:
    """(..., size) indices, each drawn in proportion to the weights (..., N). By default N."""
    shape = (*weights.shape[:-1], size or weights.shape[-1])
    if scheme == "roulette":
        spots = torch.rand_like(weights[..., :1].expand(shape))
    else:
        spots = (steps(shape[-1], weights) + torch.rand_like(weights[..., :1])) / shape[-1]
    totals = weights.cumsum(-1)
    return torch.searchsorted(totals[..., :-1].contiguous(), spots * totals[..., -1:], right=True)


def selected(entries: Mapping[str, Tensor], index: Tensor) -> dict[str, Tensor]:
    """The rows `index` (N',) of tensors (N, ...). One that all particles share is not copied."""
    return {
        name: x if len(x) == len(index) and x.stride(0) == 0 else x.index_select(0, index)
        for name, x in entries.items()
    }


def _check_proposals(model: Trace, guide: Trace) -> None:
    """Refuse a guide's site that the ratio of densities would weigh wrongly, or not at all."""
    for name, site in guide.nodes.items():
        if site["type"] != "sample" or site_is_subsample(site):
            continue
        own = model.nodes.get(name)
        if own is None and (site["infer"] or {}).get("is_auxiliary"):
            continue
        if own is None or own["is_observed"]:
            latent = ", ".join(model.stochastic_nodes) or "none"
            raise InputError(
                f"the guide proposes {name!r}, which the model does not draw in this step; "
                f"it draws {latent}"
            )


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
        self.group_size: int | None = None  # particles are resampled within groups of so many
        self.log_weights = torch.full(
            [num_particles], -math.log(num_particles), dtype=torch.float64, device=device
        )
        self.log_evidence = 0.0
        self.ancestors: Tensor | None = None
        self._returned: Any = None  # Pyro drops the model's trace, so `_update_weights` saves this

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
        weights = self.log_weights.exp()
        return 1 / float(weights @ weights)

    def step(self, *args: Any, **kwargs: Any) -> Any:
        """Resample if the weights have grown uneven, then take a step. An error undoes both.

        Returns what the model's `step` returned.
        """
        before, log_weights, self.ancestors = dict(self.state), self.log_weights, None
        try:
            if self.group_size != 1:
                self._resample()
            with nullcontext() if log_weights.is_cpu else checked_later():
                super().step(*args, **kwargs)
        except BaseException:
            self.assign(before, log_weights)
            raise
        returned, self._returned = self._returned, None
        return returned

    def _resample(self) -> None:
        if (self.group_size or self.num_particles) != self.num_particles or not readable(
            self.log_weights
        ):
            self._resample_groups()
        elif self.effective_size < self.ess_threshold * self.num_particles:
            self.ancestors = resample(self.log_weights.exp(), self.resampling)
            self.select(
                self.ancestors, torch.full_like(self.log_weights, -math.log(self.num_particles))
            )

    def _resample_groups(self) -> None:
        """Each group on its own. On a device nothing is read, so particles are always copied."""
        groups = self.log_weights.view(-1, self.group_size or self.num_particles)
        size, shares = groups.shape[1], groups.softmax(1).nan_to_num(1.0)
        uneven = shares.square().sum(1, keepdim=True) * self.ess_threshold * size > 1
        if not readable(uneven) or uneven.any():
            own = torch.arange(self.num_particles, device=groups.device).view(groups.shape)
            drawn = own[:, :1] + resample(shares, self.resampling)
            self.ancestors = torch.where(uneven, drawn, own).flatten()
            equal = groups.logsumexp(1, keepdim=True) - math.log(size)
            self.select(self.ancestors, torch.where(uneven, equal, groups).flatten())

    def select(self, index: Tensor, log_weights: Tensor) -> None:
        """Keep the particles at `index` (N',), which may be more or fewer, with these weights."""
        self.assign(selected(self.state, index), log_weights)

    def assign(self, state: Mapping[str, Tensor], log_weights: Tensor) -> None:
        """Replace the particles by others, with the weights (N',)."""
        if len(log_weights) != self.num_particles or not hasattr(self, "particle_plate"):
            self.num_particles = self.state._num_particles = len(log_weights)
            with poutine.block():
                self.particle_plate = pyro.plate("particles", self.num_particles, dim=-1)
        self.state.clear()
        self.state.update(state)
        self.log_weights = log_weights

    @torch.no_grad()
    def _update_weights(self, model_trace: Trace, guide_trace: Trace) -> None:
        log_weights, self._returned = self.log_weights, model_trace.nodes["_RETURN"]["value"]
        _check_proposals(model_trace, guide_trace)
        for name, site in model_trace.nodes.items():
            if site["type"] != "sample" or site_is_subsample(site):
                continue
            if site["is_observed"] or name in guide_trace:
                log_weights = log_weights + log_density(site)
            if name in guide_trace:
                log_weights = log_weights - log_density(guide_trace.nodes[name])
        (total,) = read(log_weights if len(log_weights) == 1 else log_weights.logsumexp(0))
        if math.isnan(total) or total == math.inf:
            raise InputError(NOT_A_DENSITY)
        if total == -math.inf:
            raise ImpossibleScan
        self.log_weights = log_weights - total
        self.log_evidence += total

    def _maybe_importance_resample(self) -> None:
        """Put off until the next `step`."""
