"""What a scan says about the detection probability.

The filters' own likelihood is a poor guide to it. An intensity lets one object give any number of
detections, so a miss is best explained by many objects that are each seldom seen. Here an object
that the filter is sure of is one object, which is either detected or not.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from scpf_torch.core.gaussian import invert, log_density, wrap
from scpf_torch.core.tensors import ratio
from scpf_torch.daughter.gated import Innovations
from scpf_torch.kernels.shift import background

_SURE, _FAINT = 0.9, 0.02  # weights


class DetectionLikelihood(NamedTuple):
    """A scan's `innovations` with N predictions, and its `log_likelihood` (N,) under each."""

    encounter: Innovations
    log_likelihood: Tensor

    @property
    def innovations(self) -> Innovations:
        """Another name for `encounter`."""
        return self.encounter

    def log_ratio(self, detection: Tensor, survival: float) -> Tensor:
        """(N,) the log likelihood of detection probabilities (N,), less that of the sensor's.

        `survival` is the chance that an object has lived since the last scan.
        """
        odds, used = self._odds(_SURE * survival)

        def log_likelihood(chance: Tensor) -> Tensor:
            return (survival * chance * (odds - 1)).clamp(min=1e-12 - 1).log1p().sum(-1)

        return log_likelihood(detection[:, None].double()) - log_likelihood(used)

    def _odds(self, sure: float) -> tuple[Tensor, Tensor]:
        """For the likeliest particle's I objects: the odds (I,) for a detection, and its chance."""
        terms, best = self.innovations.terms, int(self.log_likelihood.argmax())
        weights, labels = terms.mixture.weights[best], terms.mixture.labels[best]
        kept = weights > _FAINT * sure

        def of_kept(values: Tensor, own_dimensions: int) -> Tensor:
            shape = *terms.mixture.weights.shape, *values.shape[values.dim() - own_dimensions :]
            return values.expand(shape)[best, kept].double()

        spreads = of_kept(terms.expected.covariance(terms.mixture.covariances), 2)[:, None]
        if terms.extra_variance is not None:
            spreads = spreads + torch.diag_embed(terms.extra_variance)
        residual = wrap(terms.detections - of_kept(terms.expected.mean, 1)[:, None], terms.periods)
        density = log_density(residual, *invert(spreads)).exp()
        used = of_kept(ratio(terms.found, terms.found + terms.missed), 0)
        heavy, labels = weights[kept] > sure, labels[kept]
        rivals = (labels[heavy, None] != labels) * used * weights[kept]
        others = background(terms).expand(len(terms.found), -1)[best] + rivals @ density
        return (density[heavy] / others).sum(-1), used[heavy]
