"""The gated update, on a sparse list of (component, detection) pairs."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from scpf_torch.core.gaussian import Linearised, diagonal, invert, kalman, log_density, wrap
from scpf_torch.core.logspace import log_convolve, safe_log
from scpf_torch.core.mixture import GaussianMixture, Reduction
from scpf_torch.core.tensors import ratio
from scpf_torch.kernels.eager.assign import assign
from scpf_torch.kernels.eager.neighbours import within_reach
from scpf_torch.kernels.eager.reduce import leaders, merge, pack, where
from scpf_torch.kernels.interface import (
    Assignment,
    Backend,
    Components,
    CountTerms,
    Loadings,
    Pairs,
    UpdateTerms,
    search_axes,
)


def update(terms: UpdateTerms, reduction: Reduction) -> tuple[GaussianMixture, Assignment]:
    """See `Backend.update`."""
    parts, assignment = correct(terms, gate(terms, reduction.gate), reduction, None)
    mixture = GaussianMixture.trusted(
        parts.weights, parts.moments[..., 0], parts.covariances, parts.labels
    )
    return mixture, assignment


def _gather(tensor: Tensor, event: int, batch: torch.Size, index: Tensor) -> Tensor:
    """Entries of a tensor that broadcasts to (N, J) + `event` more dimensions, by flat index."""
    tail = tensor.shape[tensor.dim() - event :]
    if tensor.numel() == tail.numel():
        return tensor.reshape(tail).expand(len(index), *tail)
    return tensor.expand(*batch, *tail).flatten(0, 1).index_select(0, index)


def _with_extra(covariances: Tensor, terms: UpdateTerms, detection: Tensor) -> Tensor:
    if terms.extra_variance is None:
        return covariances
    return covariances + torch.diag_embed(terms.extra_variance[detection])


def _residual(terms: UpdateTerms, component: Tensor, detection: Tensor) -> Tensor:
    centres = _gather(terms.expected.mean, 1, terms.found.shape, component)
    return wrap(terms.detections.index_select(0, detection) - centres, terms.periods)


@torch.no_grad()
def _boxed(terms: UpdateTerms, spread: Tensor, width: float) -> tuple[Tensor, Tensor]:
    """The pairs whose detection lies in the bounding box of the component's gate."""
    live = where(terms.found.flatten() > 0)
    centres = _gather(terms.expected.mean, 1, terms.found.shape, live)
    variance = _gather(diagonal(spread), 1, terms.found.shape, live)
    if terms.extra_variance is not None and len(terms.detections):
        variance = variance + terms.extra_variance.amax(0)
    reach = width * variance.sqrt()
    axes = search_axes(centres.shape[-1], terms.periods)
    first = axes[0] if axes else 0
    line_reach = reach[:, first] + (0 if axes else torch.inf)
    which, detection = within_reach(centres[:, first], line_reach, terms.detections[:, first])
    residual = terms.detections.index_select(0, detection) - centres.index_select(0, which)
    keep = where((wrap(residual, terms.periods).abs() <= reach.index_select(0, which)).all(-1))
    return live[which[keep]], detection[keep]


def gate(terms: UpdateTerms, width: float) -> Pairs:
    """The pairs that may lie within `width` standard deviations; those beyond have weight 0."""
    spread = terms.expected.covariance(terms.mixture.covariances)
    component, detection = _boxed(terms, spread, width)
    spread = _with_extra(_gather(spread, 2, terms.found.shape, component), terms, detection)
    density = log_density(_residual(terms, component, detection), *invert(spread), width)
    return Pairs(component, detection, terms.found.flatten()[component] * density.double().exp())


def _assign(a: Tensor, c: Tensor, counts: CountTerms) -> Assignment:
    return assign(safe_log(a), safe_log(c.double()), counts)


def correct(
    terms: UpdateTerms,
    pairs: Pairs,
    reduction: Reduction,
    loadings: Loadings | None,
    weigh: Callable[[Tensor, Tensor, CountTerms], Assignment] = _assign,
    lead: Callable[[Components, float], Tensor] = leaders,
) -> tuple[Components, Assignment]:
    """Weigh the pairs, and build the reduced posterior mixture, padded to (N, J')."""
    particles, components = terms.found.shape
    size = len(terms.detections)
    slot = pairs.component // max(components, 1) * size + pairs.detection
    newborn = terms.newborn.weights.double().expand(particles, size)
    a = newborn.flatten().index_add(0, slot, pairs.weight).view(particles, size)
    assignment = weigh(a, terms.clutter_density, terms.counts)

    gain = ratio(assignment.from_object, a)
    missed = terms.missed * assignment.miss_gain[:, None] + terms.kept
    pairs = pairs._replace(weight=pairs.weight * gain.flatten()[slot])
    groups = (
        _pruned(terms.mixture, missed, loadings and loadings.mixture, reduction.prune),
        detected_components(terms, pairs, loadings, reduction.prune),
        _pruned(terms.newborn, newborn * gain, loadings and loadings.newborn, reduction.prune),
    )
    parts = Components(*map(torch.cat, zip(*groups, strict=True)))
    if reduction.merge:
        parts = merge(parts, lead(parts, reduction.merge))
    return pack(parts, particles, reduction.max_components), assignment


def _select(
    mixture: GaussianMixture,
    loadings: Tensor | None,
    batch: torch.Size,
    index: Tensor,
    weights: Tensor,
) -> Components:
    moments = _gather(mixture.means, 1, batch, index)[..., None]
    if loadings is not None:
        moments = torch.cat([moments, _gather(loadings, 2, batch, index)], -1)
    return Components(
        index // max(batch[1], 1),
        weights.to(moments),
        moments,
        _gather(mixture.covariances, 2, batch, index),
        _gather(mixture.labels, 0, batch, index),
    )


def _pruned(
    mixture: GaussianMixture, weights: Tensor, loadings: Tensor | None, prune: float
) -> Components:
    index = where(weights.flatten() > prune)
    return _select(mixture, loadings, weights.shape, index, weights.flatten()[index])


def detected_components(
    terms: UpdateTerms, pairs: Pairs, loadings: Loadings | None, prune: float
) -> Components:
    """The Kalman update of each pair that survives pruning."""
    batch, keep = terms.found.shape, where(pairs.weight > prune)
    component, detection, weight = (x[keep] for x in pairs)
    prior = _select(terms.mixture, loadings and loadings.mixture, batch, component, weight)
    jacobian = terms.expected.jacobian
    jacobian = jacobian if jacobian.dim() == 2 else _gather(jacobian, 2, batch, component)
    noise = _with_extra(_gather(terms.expected.noise, 2, batch, component), terms, detection)
    spread = terms.expected._replace(jacobian=jacobian, noise=noise).covariance(prior.covariances)
    gain, covariances = kalman(prior.covariances, jacobian, noise, invert(spread)[0])
    residual = _residual(terms, component, detection)[..., None]
    if loadings is not None:
        residual = torch.cat([residual, -_gather(loadings.expected, 2, batch, component)], -1)
    return prior._replace(moments=prior.moments + gain @ residual, covariances=covariances)


BACKEND = Backend(Linearised.covariance, update, correct, log_convolve)
