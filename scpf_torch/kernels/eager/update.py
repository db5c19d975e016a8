"""The gated update, on a sparse list of (component, detection) pairs."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.core.gaussian import Linearised, diagonal, invert, kalman, log_density, wrap
from scpf_torch.core.logspace import log_convolve, safe_log
from scpf_torch.core.mixture import GaussianMixture, Reduction
from scpf_torch.core.tensors import ratio
from scpf_torch.kernels.eager.assign import assign
from scpf_torch.kernels.eager.belief import Weights, weigh_tracks
from scpf_torch.kernels.eager.neighbours import within_reach
from scpf_torch.kernels.eager.reduce import leaders, merge, pack, where
from scpf_torch.kernels.interface import (
    HISTORY_BASE,
    LAGS,
    UNDETECTED,
    Assignment,
    Backend,
    Components,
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


def _weigh_intensity(terms: UpdateTerms, pairs: Pairs) -> tuple[Weights, Assignment]:
    particles, components = terms.found.shape
    size = len(terms.detections)
    slot = pairs.component // max(components, 1) * size + pairs.detection
    newborn = terms.newborn.weights.double().expand(particles, size)
    a = newborn.flatten().index_add(0, slot, pairs.weight).view(particles, size)
    assignment = assign(safe_log(a), safe_log(terms.clutter_density.double()), terms.counts)
    gain = ratio(assignment.from_object, a)
    missed = terms.missed * assignment.miss_gain[:, None] + terms.kept
    return Weights(missed, pairs.weight * gain.flatten()[slot], newborn * gain), assignment


def hypotheses(
    terms: UpdateTerms, pairs: Pairs, loadings: Loadings | None, prune: float
) -> tuple[Components, Assignment]:
    """Weigh the pairs, and list the (L,) posterior components that are heavier than `prune`.

    Among tracks, their labels are (L, 3): label, history and origin.
    """
    old = new = None
    if terms.history is not None:
        components, size = terms.history.shape[1], len(terms.detections)
        places = torch.arange(max(components, size), device=terms.history.device)
        old = torch.stack([_aged(terms.history), places[:components].expand_as(terms.history)], -1)
        new = pad(places[:size, None] + 1, (0, 1), value=-1)
    weights, assignment = (weigh_tracks if terms.tracks else _weigh_intensity)(terms, pairs)
    groups = (
        _pruned(terms.mixture, weights.missed, loadings and loadings.mixture, old, prune),
        detected_components(terms, pairs._replace(weight=weights.paired), loadings, prune),
        _pruned(terms.newborn, weights.newborn, loadings and loadings.newborn, new, prune),
    )
    return Components(*map(torch.cat, zip(*groups, strict=True))), assignment


def correct(
    terms: UpdateTerms, pairs: Pairs, reduction: Reduction, loadings: Loadings | None
) -> tuple[Components, Assignment]:
    """See `Backend.correct`."""
    parts, assignment = hypotheses(terms, pairs, loadings, reduction.prune)
    if reduction.merge:
        parts = merge(parts, leaders(parts, reduction.merge, terms.tracks))
    parts = pack(parts, len(terms.found), reduction.max_components, terms.tracks)
    if not terms.tracks:
        return parts, assignment
    labels, history, origin = parts.labels.unbind(-1)
    return parts._replace(labels=labels), assignment._replace(history=history, origin=origin)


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


def _aged(history: Tensor) -> Tensor:
    """Histories after one more scan, which missed."""
    return history % HISTORY_BASE ** (LAGS - 1) * HISTORY_BASE


def _pruned(
    mixture: GaussianMixture,
    weights: Tensor,
    loadings: Tensor | None,
    ancestry: Tensor | None,
    prune: float,
) -> Components:
    index = where(weights.flatten() > prune)
    parts = _select(mixture, loadings, weights.shape, index, weights.flatten()[index])
    if ancestry is None:
        return parts
    labels = torch.cat([parts.labels[:, None], _gather(ancestry, 1, weights.shape, index)], 1)
    return parts._replace(labels=labels)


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
    first = prior.labels < (0 if terms.tracks else UNDETECTED)
    labels = torch.where(first, terms.newborn.labels[detection], prior.labels)
    if terms.history is not None:
        history = _aged(terms.history).flatten()[component] + detection + 1
        labels = torch.stack([labels, history, component % max(batch[1], 1)], 1)
    moments = prior.moments + gain @ residual
    return prior._replace(moments=moments, covariances=covariances, labels=labels)


BACKEND = Backend(Linearised.covariance, update, correct, log_convolve)
