"""How the counts' distributions enter an update. The exact and the gated form share this."""

from __future__ import annotations

import torch
from torch import Tensor

from scpf_torch.core.counts import CountLaw, Poisson, Sighting
from scpf_torch.core.logspace import Convolve, is_zero, log_convolve
from scpf_torch.core.tensors import steps
from scpf_torch.kernels.interface import Assignment, CountTerms


def count_terms(
    objects: CountLaw, clutter: CountLaw, miss: Tensor, size: int, convolve: Convolve = log_convolve
) -> CountTerms:
    """The counts' tables for a scan of `size` detections, where q is `miss` (...) in float64."""
    objects, clutter = objects.to(miss), clutter.to(miss)
    if isinstance(objects, Poisson) and isinstance(clutter, Poisson):
        tables = (objects.mean * (miss - 1))[..., None], -clutter.mean[..., None]
    else:
        tables = (
            objects.log_derivatives(miss, size + 3, convolve),
            clutter.log_derivatives(miss.new_zeros(()), size + 1),
        )
    return CountTerms(objects.mean, clutter.mean, *tables)


def can_yield(terms: CountTerms, density: Tensor) -> Tensor:
    """(...) whether the counts allow M detections at which the clutter has `density` (..., M)."""
    size = density.shape[-1]
    ways = terms.log_objects[..., : size + 1] + terms.log_clutter.flip(-1)
    enough = steps(size + 1, ways) >= (density == 0).sum(-1, keepdim=True)
    return (enough & ~is_zero(ways)).any(-1)


def posterior_count(
    objects: CountLaw,
    miss: Tensor,
    terms: CountTerms,
    assignment: Assignment,
    convolve: Convolve = log_convolve,
) -> CountLaw:
    """The count after the update, in the class of its prior, in float64."""
    mean = assignment.from_object.sum(-1) + miss * assignment.miss_gain
    sighting = Sighting(mean, miss, assignment.detected, terms.log_objects)
    return objects.to(miss).given(sighting, convolve)


def miss_probability(detected: Tensor, missed: Tensor) -> Tensor:
    """q (...) in float64, from the masses (...) that are detected and missed. 1 if both are 0."""
    total = (detected + missed).double()
    return torch.where(total > 0, missed / torch.where(total > 0, total, 1.0), 1.0)
