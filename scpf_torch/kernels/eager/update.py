"""The gated update, on a sparse list of (component, detection) pairs."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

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
from scpf_torch.kernels.eager.reduce import COMPONENTS, leaders, masked, merge, pack
from scpf_torch.kernels.eager.room import EXACT, Room, add_at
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


def update(
    terms: UpdateTerms, reduction: Reduction, room: Room = EXACT
) -> tuple[GaussianMixture, Assignment]:
    """See `Backend.update`."""
    parts, assignment = correct(terms, gate(terms, reduction.gate, room), reduction, None, room)
    return parts.mixture, assignment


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
def _boxed(
    terms: UpdateTerms, spread: Tensor, width: float, room: Room
) -> tuple[Tensor, Tensor, Tensor]:
    """The pairs (L,) whose detection lies in the box around the gate, and which are real."""
    shape, points = (*terms.found.shape, spread.shape[-1]), terms.detections
    centres, variance = (
        x.expand(shape).flatten(0, 1) for x in (terms.expected.mean, diagonal(spread))
    )
    if terms.extra_variance is not None and len(points):
        variance = variance + terms.extra_variance.amax(0)
    reach, live = width * variance.sqrt(), terms.found.flatten() > 0
    axes = search_axes(centres.shape[-1], terms.periods)
    first = axes[0] if axes else 0
    line = centres[:, first], reach[:, first] + (0 if axes else torch.inf), live, points[:, first]
    which, detection, real = within_reach(room, "band", *line)
    residual = points.index_select(0, detection) - centres.index_select(0, which)
    inside = (wrap(residual, terms.periods).abs() <= reach.index_select(0, which)).all(-1)
    keep, real = room.places("pairs", real & inside)
    return which[keep], detection[keep], real


def gate(terms: UpdateTerms, width: float, room: Room = EXACT) -> Pairs:
    """The pairs that may lie within `width` standard deviations; those beyond have weight 0."""
    spread = terms.expected.covariance(terms.mixture.covariances)
    component, detection, real = _boxed(terms, spread, width, room)
    spread = _with_extra(_gather(spread, 2, terms.found.shape, component), terms, detection)
    density = log_density(_residual(terms, component, detection), *invert(spread), width)
    weight = terms.found.flatten()[component] * density.double().exp()
    if terms.factors is not None:
        weight = weight * terms.factors.at(component, detection)
    return Pairs(component, detection, torch.where(real, weight, 0.0))


def _weigh_intensity(terms: UpdateTerms, pairs: Pairs) -> tuple[Weights, Assignment]:
    particles, components = terms.found.shape
    size = len(terms.detections)
    slot = pairs.component // max(components, 1) * size + pairs.detection
    newborn = terms.born.double().expand(particles, size)
    a = add_at(newborn.flatten(), slot, pairs.weight).view(particles, size)
    assignment = assign(safe_log(a), safe_log(terms.clutter_density.double()), terms.counts)
    gain = ratio(assignment.from_object, a)
    missed = terms.missed * assignment.miss_gain[:, None] + terms.kept
    return Weights(missed, pairs.weight * gain.flatten()[slot], newborn * gain), assignment


def hypotheses(
    terms: UpdateTerms, pairs: Pairs, loadings: Loadings | None, prune: float, room: Room = EXACT
) -> tuple[Components, Assignment]:
    """Weigh the pairs, and list the (L,) posterior components that are heavier than `prune`.

    Among tracks, or if `traced`, their labels are (L, 3): label, history and origin.
    """
    old = new = None
    offspring = terms.offspring
    if (history := _aged(terms)) is not None:
        components, size = history.shape[1], len(terms.detections) * offspring
        places = torch.arange(max(components, size), device=history.device)
        old = torch.stack([history, places[:components].expand_as(history)], -1)
        new = pad(places[:size, None] // offspring + 1, (0, 1), value=-1)
    if terms.tracks:
        weights, assignment = weigh_tracks(terms, pairs, room)
    else:
        weights, assignment = _weigh_intensity(terms, pairs)
    if offspring > 1:
        gain = ratio(weights.newborn, terms.born).repeat_interleave(offspring, -1)
        weights = weights._replace(newborn=gain * terms.newborn.weights)
    missed, born = (None, None) if loadings is None else (loadings.mixture, loadings.newborn)
    groups = (
        _pruned(terms.mixture, weights.missed, missed, old, prune, room, "missed"),
        detected_components(terms, pairs._replace(weight=weights.paired), loadings, prune, room),
        _pruned(terms.newborn, weights.newborn, born, new, prune, room, "born"),
    )
    return Components(*map(torch.cat, zip(*groups, strict=True))), assignment


def correct(
    terms: UpdateTerms,
    pairs: Pairs,
    reduction: Reduction,
    loadings: Loadings | None,
    room: Room = EXACT,
) -> tuple[Components, Assignment]:
    """See `Backend.correct`."""
    parts, assignment = hypotheses(terms, pairs, loadings, reduction.prune, room)
    particles = len(terms.found)
    if reduction.merge:
        parts = merge(parts, leaders(parts, reduction.merge, terms.tracks, room), particles, room)
    parts = pack(parts, particles, reduction.max_components, terms.tracks, room)
    if not (terms.tracks or terms.traced):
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


def _aged(terms: UpdateTerms) -> Tensor | None:
    """(N, J) the histories after one more scan, which missed, if any are wanted."""
    if terms.history is None:
        return torch.zeros_like(terms.found, dtype=torch.int64) if terms.traced else None
    return terms.history % HISTORY_BASE ** (LAGS - 1) * HISTORY_BASE


def _pruned(
    mixture: GaussianMixture,
    weights: Tensor,
    loadings: Tensor | None,
    ancestry: Tensor | None,
    prune: float,
    room: Room,
    name: str,
) -> Components:
    index, real = room.places(name, weights.flatten() > prune)
    parts = _select(mixture, loadings, weights.shape, index, weights.flatten()[index])
    parts = masked(parts, real, len(weights))
    if ancestry is None:
        return parts
    labels = torch.cat([parts.labels[:, None], _gather(ancestry, 1, weights.shape, index)], 1)
    return parts._replace(labels=labels)


def detected_components(
    terms: UpdateTerms, pairs: Pairs, loadings: Loadings | None, prune: float, room: Room = EXACT
) -> Components:
    """The Kalman update of each pair that survives pruning."""
    batch, (keep, real) = terms.found.shape, room.places("paired", pairs.weight > prune)
    component, detection, weight = (x[keep] for x in pairs)
    moves = None if loadings is None else loadings.mixture
    prior = masked(_select(terms.mixture, moves, batch, component, weight), real, batch[0])
    jacobian = terms.expected.jacobian
    jacobian = jacobian if jacobian.dim() == 2 else _gather(jacobian, 2, batch, component)
    noise = _with_extra(_gather(terms.expected.noise, 2, batch, component), terms, detection)
    spread = terms.expected._replace(jacobian=jacobian, noise=noise).covariance(prior.covariances)
    gain, covariances = kalman(prior.covariances, jacobian, noise, invert(spread)[0])
    residual = _residual(terms, component, detection)[..., None]
    if loadings is not None:
        residual = torch.cat([residual, -_gather(loadings.expected, 2, batch, component)], -1)
    first = prior.labels < (0 if terms.tracks else UNDETECTED)
    labels = torch.where(first, terms.newborn.labels[detection * terms.offspring], prior.labels)
    if (history := _aged(terms)) is not None:
        history = history.flatten()[component] + detection + 1
        labels = torch.stack([labels, history, component % max(batch[1], 1)], 1)
    moments = prior.moments + gain @ residual
    return prior._replace(moments=moments, covariances=covariances, labels=labels)


BACKEND = Backend(Linearised.covariance, update, correct, log_convolve)


def backend_in(room: Room) -> Backend:
    """This back end with the buffer capacities of a room. Its results hold if `room.fits()`."""
    return BACKEND._replace(update=partial(update, room=room), correct=partial(correct, room=room))


def growing_in(room: Room) -> Backend:
    """As `backend_in`, but an update is repeated until its buffers sufficed, and is not padded."""

    def fitted_correct(
        terms: UpdateTerms, pairs: Pairs, reduction: Reduction, loadings: Loadings | None
    ) -> tuple[Components, Assignment]:
        return _fitted(room, lambda: correct(terms, pairs, reduction, loadings, room))

    def fitted_update(
        terms: UpdateTerms, reduction: Reduction
    ) -> tuple[GaussianMixture, Assignment]:
        parts, assignment = _fitted(
            room, lambda: correct(terms, gate(terms, reduction.gate, room), reduction, None, room)
        )
        return parts.mixture, assignment

    return BACKEND._replace(update=fitted_update, correct=fitted_correct)


def _fitted(
    room: Room, attempt: Callable[[], tuple[Components, Assignment]]
) -> tuple[Components, Assignment]:
    room.needs = {}
    parts, assignment = attempt()
    while not room.fits():
        parts, assignment = attempt()
    # The width must not depend on the room, which a resumed run starts afresh.
    width = room.needed.get(COMPONENTS, parts.weights.shape[1])
    ancestry = (x if x is None else x[:, :width] for x in assignment[4:])
    return Components(*(x[:, :width] for x in parts)), Assignment(*assignment[:4], *ancestry)
