"""Belief propagation over the last scans together, so that no two tracks share a past detection.

A daughter holds each track's hypotheses as if the tracks were independent. The messages that the
past detections sent are not stored, since they follow from the weights: with p the chance that a
track took one, and u the chance that none did, the message was u / (1 - p). Each round replaces
those messages by ones that have heard of the present scan, then renews the present scan's.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from scpf_torch.kernels.eager.room import Room, Rounds, add_at, numbered
from scpf_torch.kernels.interface import (
    HISTORY_BASE,
    LAGS,
    LEAST_BACKGROUND,
    LEAST_UNCLAIMED,
    MESSAGE_ROUNDS,
    WEIGHT_TOLERANCE,
    UpdateTerms,
)


class Edges(NamedTuple):
    """(E,) the edges between tracks and the detections of one scan, for all particles.

    Attributes:
        track: An index into the flattened (N, J).
        slot: The detection's number among those of all particles.
        offer: The detection's message to the track.
    """

    track: Tensor
    slot: Tensor
    offer: Tensor


def _sums(values: Tensor, index: Tensor, size: int) -> Tensor:
    return add_at(values.new_zeros(size), index, values)


def _past_edges(terms: UpdateTerms, track: Tensor, lag: int) -> tuple[Tensor, Tensor, Edges]:
    """(N J,) which components took a detection `lag` + 1 scans ago, and their edge; the edges."""
    assert terms.history is not None
    weights, components = terms.mixture.weights.flatten().double(), terms.found.shape[1]
    taken = terms.history.flatten() // HISTORY_BASE**lag % HISTORY_BASE
    member = (taken > 0) & (weights > 0)
    codes, edge = numbered((track * HISTORY_BASE + taken) * member)
    owner = codes // HISTORY_BASE
    places = owner // max(components, 1) * HISTORY_BASE + codes % HISTORY_BASE
    slot = numbered(places)[1]
    chance = _sums(weights * member, edge, len(codes))
    unclaimed = (1 - _sums(chance, slot, len(codes))[slot]).clamp(min=LEAST_UNCLAIMED)
    return member, edge, Edges(owner, slot, unclaimed / (1 - chance).maximum(unclaimed))


def _renewed(edges: Edges, mass: Tensor, total: Tensor, background: Tensor) -> tuple[Edges, Tensor]:
    """New messages, from the mass (E,) on each edge and all of its track's; and each slot's sum."""
    whole = total[edges.track]
    claim = mass / (whole - mass).maximum(LEAST_BACKGROUND * whole) / edges.offer
    by_slot = add_at(background, edges.slot, claim)
    offer = 1 / (by_slot[edges.slot] - claim).maximum(background[edges.slot])
    return edges._replace(offer=offer), by_slot


def revise(
    terms: UpdateTerms,
    track: Tensor,
    missed: Tensor,
    paired: Tensor,
    component: Tensor,
    edge: Tensor,
    present: Edges,
    background: Tensor,
    room: Room,
) -> tuple[Tensor, Tensor, Tensor]:
    """Revise the messages of the present scan and of the LAGS before it.

    Args:
        terms: The scan's, with a history.
        track: (N J,) each component's track.
        missed: (N J,) the odds of each hypothesis with a miss.
        paired: (L,) psi of each pair.
        component: (L,) each pair's component.
        edge: (L,) its edge.
        present: The edges of this scan.
        background: (N M,) b_z.
        room: The buffer capacities, which include the number of rounds.

    Returns:
        What turns `paired` (L,), `missed` (N J,) and b_z (N M,) into posterior weights.
    """
    (particles, components), size = terms.found.shape, len(track)
    absent = (1 - _sums(missed, track, size)).clamp(min=LEAST_BACKGROUND)
    past = [_past_edges(terms, track, lag) for lag in range(LAGS)]
    factor, by_slot = torch.ones_like(missed), background
    going = torch.ones(particles, dtype=torch.bool, device=track.device)
    likelihood = add_at(missed, component, paired * present.offer[edge])
    total = add_at(absent, track, likelihood)
    rounds = Rounds(room, "revisions", MESSAGE_ROUNDS, missed)
    for _ in range(rounds.most):
        before = factor * likelihood / total[track]
        for lag, (member, own, edges) in enumerate(past):
            mass = _sums(factor * likelihood * member, own, len(edges.offer))
            new, _ = _renewed(edges, mass, total, torch.ones_like(mass))
            change = torch.where(
                going[edges.track // max(components, 1)], new.offer / edges.offer, 1.0
            )
            factor = torch.where(member, factor * change[own], factor)
            total = add_at(absent, track, factor * likelihood)
            past[lag] = member, own, new
        mass = _sums(factor[component] * paired, edge, len(present.offer)) * present.offer
        new, sums = _renewed(present, mass, total, background)
        offer = torch.where(going[present.track // components], new.offer, present.offer)
        by_slot = torch.where(going.repeat_interleave(len(terms.detections)), sums, by_slot)
        present = present._replace(offer=offer)
        likelihood = add_at(missed, component, paired * offer[edge])
        total = add_at(absent, track, factor * likelihood)
        moved = (factor * likelihood / total[track] - before).abs() > WEIGHT_TOLERANCE
        going = moved.view(particles, components).any(1)
        if rounds.over(going.any()):
            break
    free = factor / total[track]
    return free[component] * present.offer[edge], free, 1 / by_slot
