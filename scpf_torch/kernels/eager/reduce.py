"""Merging and capping, on the components of all particles in one flat list."""

from __future__ import annotations

import torch
from torch import Tensor

from scpf_torch.core.gaussian import diagonal, squared_distance
from scpf_torch.core.tensors import identity
from scpf_torch.kernels.eager.neighbours import within_reach
from scpf_torch.kernels.interface import ALIKE, MERGE_ROUNDS, NEGLIGIBLE, Components


def where(mask: Tensor) -> Tensor:
    """The places where a flat mask is set. On a GPU this waits for the device."""
    return mask.nonzero()[:, 0]


def merge(parts: Components, leader: Tensor) -> Components:
    """Fold each component into its leader (L,), keeping mass, mean and covariance."""
    leads = leader == torch.arange(len(leader), device=leader.device)
    heads, followers = parts.take(where(leads)), where(~leads)
    group = (leads.cumsum(0) - 1)[leader[followers]]
    tails = parts.take(followers)

    weights = heads.weights.index_add(0, group, tails.weights)
    share = (tails.weights / weights[group])[:, None, None]
    offset = tails.moments - heads.moments.index_select(0, group)
    shift = torch.zeros_like(heads.moments).index_add(0, group, share * offset)
    scatter = share * (tails.covariances + offset @ offset.mT)
    own = (heads.weights / weights)[:, None, None] * heads.covariances - shift @ shift.mT
    covariances = own.index_add(0, group, scatter)
    return Components(heads.particle, weights, heads.moments + shift, covariances, heads.labels)


@torch.no_grad()
def leaders(parts: Components, distance: float, tracks: bool) -> Tensor:
    """(L,) the component that each one joins by the rule of `Reduction.merge`, or itself.

    Among `tracks`, `parts.labels` (L, 3) holds each label, history and origin. Only those alike in
    the first two merge, but for a negligible one's history. A track's hypotheses are about one
    object, so none of them is too wide for another.
    """
    means, reach = parts.moments[..., 0], distance * diagonal(parts.covariances).sqrt()
    order = means[:, 0].argsort(stable=True)
    order = order[parts.weights.float()[order].argsort(descending=True, stable=True)]
    rank = torch.empty_like(order).scatter_(0, order, torch.arange(len(order), device=order.device))

    light, heavy = within_reach(means[:, 0], reach[:, 0], means[:, 0], parts.particle)
    axis = min(1, means.shape[-1] - 1)
    across, limit = means[:, axis].contiguous(), reach[:, axis].contiguous()
    close = (across.take(light) - across.take(heavy)).abs() <= limit.take(light)
    if tracks:
        same_track, same_history, _ = (parts.labels[light] == parts.labels[heavy]).unbind(1)
        negligible = parts.weights[light] <= NEGLIGIBLE * parts.weights[heavy]
        close &= same_track & (same_history | negligible)
    keep = where(close & (rank.take(heavy) < rank.take(light)))
    light, heavy = light[keep], heavy[keep]
    offset = means.index_select(0, light) - means.index_select(0, heavy)
    near = squared_distance(offset, parts.covariances.index_select(0, light)) <= distance**2
    variances = diagonal(parts.covariances)[:, :2]
    allowed = (ALIKE + parts.weights[heavy] / parts.weights[light])[:, None] * variances[heavy]
    alike = (variances[light] <= allowed).all(-1)
    near &= alike | (parts.labels[light, 0] >= 0) if tracks else alike

    own = leader = order[rank]
    for _ in range(MERGE_ROUNDS):
        free = leader == own
        choices = rank[torch.where(near & free[heavy], heavy, light)]
        best = order[rank.scatter_reduce(0, light, choices, "amin")]
        leader = torch.where(free & (best[best] == best), best, leader)
    return leader


def pack(parts: Components, particles: int, cap: int, tracks: bool) -> Components:
    """The heaviest components of each particle, with every field padded to (N, J, ...).

    `tracks`, whose labels are as in `leaders`, come in the order of their labels.
    """
    order = parts.weights.argsort(descending=True, stable=True)
    owner, by_owner = parts.particle[order].sort(stable=True)
    bounds = torch.searchsorted(owner, torch.arange(particles + 1, device=owner.device))
    slots = torch.arange(min(int(bounds.diff().max()), cap), device=owner.device)
    place = bounds[:-1, None] + slots
    used = place < bounds[1:, None]
    source = order[by_owner][torch.where(used, place, 0)]
    if tracks:
        keys = parts.labels[source, 0].masked_fill(~used, torch.iinfo(torch.int64).max)
        source = source.gather(1, keys.argsort(stable=True))
    padded = Components(*(x.unflatten(0, used.shape) for x in parts.take(source.flatten())))
    eye = identity(parts.covariances.shape[-1], parts.covariances)
    return padded._replace(
        weights=padded.weights * used,
        moments=padded.moments * used[..., None, None],
        covariances=torch.where(used[..., None, None], padded.covariances, eye),
        labels=padded.labels * (used[..., None] if tracks else used),
    )
