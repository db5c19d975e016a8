"""What a scan says about the detection probability.

The filters' own likelihood is a poor guide to it. An intensity lets one object give any number of
detections, so a miss is best explained by many objects that are each seldom seen. Here an object
that the filter is sure of is one object, which is either detected or not.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from scpf_torch.core.tensors import ratio
from scpf_torch.daughter.gated import Innovations
from scpf_torch.kernels.eager.room import add_at
from scpf_torch.kernels.eager.update import gate
from scpf_torch.kernels.interface import Pairs, UpdateTerms
from scpf_torch.kernels.shift import background

_SURE = 0.9  # the weight of an object that counts as a trial
_RIVAL = 0.02  # lighter components, as a share of that, take too little to compete for a detection
_GATE = 8.0  # standard deviations, beyond which a density is 1e-14 of its peak
_AT_ONCE = 10**7  # pairs that one search may have to look at, which bounds its memory
_LEAST_LIKELIHOOD = 1e-12  # of one trial, so that a miss at a probability of 1 stays finite


class DetectionLikelihood(NamedTuple):
    """What `Model.observe` is given: how a scan matched the predictions of N particles.

    It has the scan's `innovations`, and its `log_likelihood` (N,) under each prediction.
    """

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
            return (survival * chance * (odds - 1)).clamp(min=_LEAST_LIKELIHOOD - 1).log1p().sum(-1)

        return log_likelihood(detection[:, None].double()) - log_likelihood(used)

    def _odds(self, sure: float) -> tuple[Tensor, Tensor]:
        """For the likeliest particle's I objects: the odds (I,) for a detection, and its chance."""
        terms = self.innovations.terms.particle(int(self.log_likelihood.argmax()))
        weights, found = terms.mixture.weights[0].double(), terms.found[0].double()
        used, size = ratio(found, found + terms.missed[0]), len(terms.detections)
        component, detection, weight = _gated(terms, (weights > _RIVAL * sure).nonzero()[:, 0])
        density = ratio(weight, found[component])
        # The rivals for a detection are all the components near it, less those of the same label.
        intensity = (used * weights)[component] * density
        line = terms.mixture.labels[0].unique(return_inverse=True)[1]
        group = (line[component] * size + detection).unique(return_inverse=True)[1]
        everyone = add_at(intensity.new_zeros(size), detection, intensity)[detection]
        own = add_at(torch.zeros_like(intensity), group, intensity)[group]
        others = background(terms).expand(1, size)[0, detection] + (everyone - own).clamp(min=0)
        odds, heavy = (
            add_at(torch.zeros_like(used), component, density / others),
            weights > sure,
        )
        return odds[heavy], used[heavy]


def _gated(terms: UpdateTerms, components: Tensor) -> Pairs:
    """The pairs of some of one particle's components."""
    parts = []
    for some in components.split(max(_AT_ONCE // max(len(terms.detections), 1), 1)):
        found = torch.zeros_like(terms.found).index_copy(1, some, terms.found[:, some])
        parts.append(gate(terms._replace(found=found), _GATE))
    return Pairs(*map(torch.cat, zip(*parts, strict=True)))
