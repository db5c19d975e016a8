"""The association likelihood, L2 in Schlangen, Clark and Delande.

It takes point objects x_i from the predicted intensity and sums over the ways to match them to
the detections. With kappa the intensity of Poisson clutter:

    L2 = exp(-∫kappa) sum over one-to-one partial matchings of
         prod_{matched (i, z)} pd_i l(z|x_i)  prod_{other i} (1 - pd_i)  prod_{other z} kappa(z)

This is the paper's formula multiplied out, so that it holds at pd = 1 and kappa = 0 too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from numbers import Integral, Real

import torch
from torch import Tensor

from scpf_torch.core.gaussian import LOG_TWO_PI, invert, wrap
from scpf_torch.errors import InputError
from scpf_torch.kernels.compiled.matching import LARGEST_SIDE, log_matching_sums


@dataclass(frozen=True)
class Association:
    """The limits that keep the association likelihood cheap. The defaults are the paper's.

    Attributes:
        threshold: Pairs whose likelihood l(z|x) is below this are left out. It is a density,
            so it depends on the units of the detections.
        first_threshold: The same, at the first scan.
        group_cap: The most objects, and the most detections, in a connected group of pairs.
            A larger group is cut at its least likely pairs. None lifts the cap.
    """

    threshold: float = 1e-3
    first_threshold: float = 1e-7
    group_cap: int | None = 3

    def __post_init__(self) -> None:
        _check_threshold("threshold", self.threshold)
        _check_threshold("first_threshold", self.first_threshold)
        _check_cap(self.group_cap)


def association_log_likelihood(
    pair_log_likelihood: Tensor,
    detection: Tensor,
    present: Tensor,
    log_clutter_intensity: Tensor,
    clutter_rate: Tensor,
    threshold: float = Association.threshold,
    group_cap: int | None = Association.group_cap,
) -> Tensor:
    """The (N,) log L2 of M detections, for N particles with up to I point objects each.

    The sum runs on the CPU and has no gradient. It is -inf where no matching explains the scan.

    Args:
        pair_log_likelihood: (N, I, M) log l(z|x_i). The other tensors broadcast to its sizes.
        detection: (N, I) detection probabilities.
        present: (N, I) False for padding, whose other entries are ignored.
        log_clutter_intensity: (N, M) log kappa(z).
        clutter_rate: (N,) the mean number of false detections.
        threshold: See `Association`.
        group_cap: See `Association`.
    """
    _check_threshold("threshold", threshold)
    _check_cap(group_cap)
    inputs = (pair_log_likelihood, detection, log_clutter_intensity, clutter_rate)
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
        raise InputError("the association likelihood has no gradient; use the full likelihood")
    particles, objects, detections = pair_log_likelihood.shape
    # An object that is never detected has the factor 1, as padding must.
    detection = torch.where(present, detection, 0.0).expand(particles, objects).cpu().double()
    log_clutter = log_clutter_intensity.expand(particles, detections)
    tensors = (pair_log_likelihood, detection.log(), torch.log1p(-detection), log_clutter)
    pair, detected, missed, clutter = (
        tensor.detach().cpu().double().contiguous().numpy() for tensor in tensors
    )
    log_threshold = math.log(threshold) if threshold > 0 else -math.inf
    cap = max(objects, detections) if group_cap is None else int(group_cap)
    sums, sides = log_matching_sums(pair, detected, missed, clutter, log_threshold, cap)
    if sides.max(initial=0) > LARGEST_SIDE:
        raise InputError(
            f"an association group has at least {sides.max()} objects and as many detections, "
            f"too many to sum; set group_cap to {LARGEST_SIDE} or less, or raise the threshold"
        )
    return torch.from_numpy(sums).to(pair_log_likelihood) - clutter_rate


def pair_log_densities(
    centres: Tensor, detections: Tensor, noise: Tensor, periods: Sequence[float] | None = None
) -> Tensor:
    """(N, I, M) log N(detection; centre, noise), for centres (N, I, Z) and detections (M, Z).

    The noise broadcasts to (N, I, M, Z, Z). Going axis by axis makes no tensor of that size.
    """
    precision, log_determinant = invert(noise)
    residuals = [
        wrap(detections[:, axis] - centres[..., axis, None], periods and periods[axis : axis + 1])
        for axis in range(detections.shape[-1])
    ]
    total = torch.zeros_like(residuals[0]).sub_((log_determinant + len(residuals) * LOG_TWO_PI) / 2)
    for a, b in combinations_with_replacement(range(len(residuals)), 2):
        total.addcmul_(residuals[a] * precision[..., a, b], residuals[b], value=-1 + (a == b) / 2)
    return total


def _check_threshold(name: str, value: float) -> None:
    if not (isinstance(value, Real) and 0 <= value < math.inf):
        raise InputError(f"the association {name} must be finite and 0 or more, not {value!r}")


def _check_cap(cap: int | None) -> None:
    if cap is not None and not (isinstance(cap, Integral) and cap >= 1):
        raise InputError(
            f"the association group_cap must be a whole number of 1 or more, or None, not {cap!r}"
        )
