"""Merging and capping, on the components of all particles in one flat list.

Padding in that list has the weight 0, and belongs to the particle N, which does not exist.
"""

from __future__ import annotations

import torch
from torch import Tensor

from scpf_torch.core.gaussian import diagonal, squared_distance
from scpf_torch.core.tensors import identity, ratio
from scpf_torch.kernels.eager.neighbours import within_reach
from scpf_torch.kernels.eager.room import Room, add_at
from scpf_torch.kernels.interface import ALIKE, MERGE_ROUNDS, NEGLIGIBLE, Components

COMPONENTS = "components"  # the name of the list that is a mixture's width


def masked(parts: Components, real: Tensor, particles: int) -> Components:
    """The components, with those that are not `real` (L,) as padding."""
    particle = torch.where(real, parts.particle, particles)
    return parts._replace(particle=particle, weights=parts.weights * real)


def merge(parts: Components, leader: Tensor, particles: int, room: Room) -> Components:
    """Fold each component into its leader (L,), keeping mass, mean and covariance."""
    leads = leader == torch.arange(len(leader), device=leader.device)
    followers, real = room.places("followers", ~leads)
    group, tails = leader[followers], masked(parts.take(followers), real, particles)

    weights = add_at(parts.weights, group, tails.weights)
    share = ratio(tails.weights, weights[group])[:, None, None]
    offset = tails.moments - parts.moments.index_select(0, group)
    shift = add_at(torch.zeros_like(parts.moments), group, share * offset)
    scatter = share * (tails.covariances + offset @ offset.mT)
    own = ratio(parts.weights, weights)[:, None, None] * parts.covariances - shift @ shift.mT
    fields = weights, parts.moments + shift, add_at(own, group, scatter), parts.labels
    return masked(Components(parts.particle, *fields), leads, particles)


@torch.no_grad()
def leaders(parts: Components, distance: float, tracks: bool, room: Room) -> Tensor:
    """(L,) the component that each one joins by the rule of `Reduction.merge`, or itself.

    Among `tracks`, `parts.labels` (L, 3) holds each label, history and origin. Only those alike in
    the first two merge, but for a negligible one's history.
    """
    means, reach = parts.moments[..., 0], distance * diagonal(parts.covariances).sqrt()
    order = means[:, 0].argsort(stable=True)
    order = order[parts.weights.float()[order].argsort(descending=True, stable=True)]
    rank = torch.empty_like(order).scatter_(0, order, torch.arange(len(order), device=order.device))

    line, alive = means[:, 0], parts.weights > 0
    light, heavy, real = within_reach(room, "strip", line, reach[:, 0], alive, line, parts.particle)
    axis = min(1, means.shape[-1] - 1)
    across, limit = means[:, axis].contiguous(), reach[:, axis].contiguous()
    close = (across[light] - across[heavy]).abs() <= limit[light]
    if tracks:
        same_track, same_history, _ = (parts.labels[light] == parts.labels[heavy]).unbind(1)
        negligible = parts.weights[light] <= NEGLIGIBLE * parts.weights[heavy]
        close &= same_track & (same_history | negligible)
    keep, real = room.places("neighbours", real & close & (rank[heavy] < rank[light]))
    light, heavy = light[keep], heavy[keep]
    offset = means.index_select(0, light) - means.index_select(0, heavy)
    near = squared_distance(offset, parts.covariances.index_select(0, light)) <= distance**2
    one, other = (diagonal(parts.covariances)[x] for x in (light, heavy))
    allowed = ALIKE + parts.weights[heavy] / parts.weights[light]
    near &= real & (one.maximum(other) <= allowed[:, None] * one.minimum(other)).all(-1)

    own = leader = order[rank]
    for _ in range(MERGE_ROUNDS):
        free = leader == own
        choices = rank[torch.where(near & free[heavy], heavy, light)]
        best = order[rank.scatter_reduce(0, light, choices, "amin")]
        leader = torch.where(free & (best[best] == best), best, leader)
    return leader


def pack(parts: Components, particles: int, cap: int, tracks: bool, room: Room) -> Components:
    """The heaviest components of each particle, with every field padded to (N, J, ...).

    `tracks`, whose labels are as in `leaders`, come in the order of their labels.
    """
    order = parts.weights.argsort(descending=True, stable=True)
    owner, by_owner = parts.particle[order].sort(stable=True)
    bounds = torch.searchsorted(owner, torch.arange(particles + 1, device=owner.device))
    most = min(cap, len(order))
    width = room.size(
        COMPONENTS, bounds.diff().max().clamp(max=most), len(order) // particles, most
    )
    slots = torch.arange(width, device=owner.device)
    place = bounds[:-1, None] + slots
    used = place < bounds[1:, None]
    source = order[by_owner][torch.where(used, place, 0)]
    if tracks:
        keys = parts.labels[source, 0].masked_fill(~used, torch.iinfo(torch.int64).max)
        source = source.gather(1, keys.argsort(dim=1, stable=True))
    padded = Components(*(x.unflatten(0, used.shape) for x in parts.take(source.flatten())))
    eye = identity(parts.covariances.shape[-1], parts.covariances)
    return padded._replace(
        weights=padded.weights * used,
        moments=padded.moments * used[..., None, None],
        covariances=torch.where(used[..., None, None], padded.covariances, eye),
        labels=padded.labels * (used[..., None] if padded.labels.dim() == 3 else used),
    )
