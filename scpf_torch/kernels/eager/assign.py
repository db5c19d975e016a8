"""The sum over all ways to share a scan between objects and clutter."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.core.logspace import LOG_ZERO, is_zero, safe_log
from scpf_torch.kernels.interface import GREATEST_EXPONENT, Assignment, CountTerms


def assign(log_a: Tensor, log_c: Tensor, counts: CountTerms) -> Assignment:
    """Share out M detections, given log a_z and log c(z), each (..., M)."""
    log_a, log_c = torch.broadcast_tensors(log_a.double(), log_c.double())
    route = _factorised if counts.factorised else _swept
    log_likelihood, *parts = route(log_a, log_c, counts)
    impossible = is_zero(log_likelihood)[..., None]
    from_object, gain, detected = (torch.where(impossible, LOG_ZERO, x).exp() for x in parts)
    log_likelihood = torch.where(impossible[..., 0], -torch.inf, log_likelihood)
    return Assignment(log_likelihood, from_object, gain[..., 0], detected)


def _factorised(log_a: Tensor, log_c: Tensor, counts: CountTerms) -> tuple[Tensor, ...]:
    """L = G_0 C_0 prod_z (N a_z + lambda c(z))."""
    log_mean = safe_log(counts.object_mean)[..., None]
    total = torch.logaddexp(log_mean + log_a, safe_log(counts.clutter_mean)[..., None] + log_c)
    log_likelihood = counts.log_objects[..., 0] + counts.log_clutter[..., 0] + total.sum(-1)
    return log_likelihood, log_mean + log_a - total, log_mean, total[..., :0]


def _swept(log_a: Tensor, log_c: Tensor, counts: CountTerms) -> tuple[Tensor, ...]:
    """Multiply out prod_z (c(z) + t a_z), then sweep back for every leave-one-out sum."""
    size = log_a.shape[-1] + 1
    factors = list(zip(log_a[..., None].unbind(-2), log_c[..., None].unbind(-2), strict=True))
    prefixes = [log_a.new_zeros(*log_a.shape[:-1], 1)]
    for a, c in factors:
        padded = pad(prefixes[-1], (1, 1), value=LOG_ZERO)
        prefixes.append(torch.logaddexp(padded[..., 1:] + c, padded[..., :-1] + a))

    suffix = counts.log_objects[..., :size] + counts.log_clutter.flip(-1)
    log_likelihood = (suffix + prefixes[-1]).logsumexp(-1, keepdim=True)
    terms = counts.log_clutter.flip(-1) + prefixes.pop()
    detected = counts.log_objects[..., :size] + terms - log_likelihood
    gain = (counts.log_objects[..., 1 : size + 1] + terms).logsumexp(-1, True) - log_likelihood

    shares = [detected[..., :0]]
    for a, c in reversed(factors):
        as_object = suffix[..., 1:] + a
        shares.append((prefixes.pop() + as_object).logsumexp(-1, keepdim=True))
        suffix = torch.logaddexp(suffix[..., :-1] + c, as_object)
    from_object = torch.cat(shares[::-1], -1) - log_likelihood
    return log_likelihood[..., 0], from_object, gain.clamp(max=GREATEST_EXPONENT), detected
