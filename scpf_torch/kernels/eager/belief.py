"""Belief propagation over the matchings of tracks to detections (Williams and Lau)."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from scpf_torch.kernels.eager.past import Edges, revise
from scpf_torch.kernels.eager.room import EXACT, Room, Rounds, add_at, numbered
from scpf_torch.kernels.interface import (
    LEAST_BACKGROUND,
    MESSAGE_ROUNDS,
    MESSAGE_TOLERANCE,
    TINY,
    Assignment,
    Pairs,
    UpdateTerms,
)


class Weights(NamedTuple):
    """The posterior weights of the (N, J) `missed`, the (L,) `paired` and the (N, M) `newborn`."""

    missed: Tensor
    paired: Tensor
    newborn: Tensor


def track_numbers(labels: Tensor) -> Tensor:
    """(..., J) numbers below J, each shared by a run of equal labels (..., J) and by no other."""
    return (labels.diff(prepend=labels[..., :1]) != 0).cumsum(-1)


def by_track(values: Tensor, track: Tensor) -> Tensor:
    """(N, J) the sums of values (N, J), each at the number (N, J) of its track."""
    rows = torch.arange(len(track), device=track.device)[:, None]
    places = (track + track.shape[-1] * rows).flatten()
    return add_at(values.new_zeros(len(places)), places, values.flatten()).view(values.shape)


def weigh_tracks(terms: UpdateTerms, pairs: Pairs, room: Room) -> tuple[Weights, Assignment]:
    """Share out a scan between tracks, first detections and clutter."""
    (particles, components), size = terms.found.shape, len(terms.detections)
    counts, labels = terms.counts, terms.mixture.labels.expand(particles, components)
    objects = counts.object_mean.expand(particles)[:, None]
    is_track, track = labels >= 0, track_numbers(labels)
    particle = pairs.component // max(components, 1)
    slot, tracked = particle * size + pairs.detection, is_track.flatten()[pairs.component]
    intensity = objects[particle, 0] * pairs.weight

    born = (objects * terms.born).expand(particles, size)
    false = counts.clutter_mean[..., None] * terms.clutter_density
    background = add_at((born + false).flatten(), slot, intensity * ~tracked)
    # The hypotheses of a track that meet one detection make one edge.
    owner = particle * components + track.flatten()[pairs.component]
    codes, edge = numbered(owner * size + pairs.detection)
    owner, detection = codes // max(size, 1), codes % max(size, 1)
    odds = add_at(intensity.new_zeros(len(codes)), edge, intensity * tracked)
    edge_slot = owner // max(components, 1) * size + detection
    reachable = add_at(background, edge_slot, odds).detach()
    background = background.maximum(LEAST_BACKGROUND * reachable).clamp(min=TINY)
    offer, log_sum = match(
        odds, owner, edge_slot, background.view(particles, size), components, room
    )
    log_sum = torch.where((reachable > 0).view(particles, size).all(-1), log_sum, -torch.inf)
    # The Poisson term holds exp(-r pd) for each track, where 1 - r pd belongs.
    detected = by_track(objects * terms.found * is_track, track)
    log_silence = (detected / (1 + detected) - detected.log1p()).sum(-1)
    log_likelihood = counts.log_objects[..., 0] + counts.log_clutter[..., 0] + log_silence + log_sum

    flat_track = (
        track + components * torch.arange(particles, device=track.device)[:, None]
    ).flatten()
    missed = objects * terms.missed
    edges = Edges(owner, edge_slot, offer)
    own = (missed * is_track).flatten(), intensity * tracked
    revised = revise(terms, flat_track, *own, pairs.component, edge, edges, background, room)
    gain, free, unclaimed = revised[0], revised[1].view_as(missed), revised[2].view_as(born)

    possible = (log_likelihood > -torch.inf)[:, None]
    gain = torch.where(tracked, gain, unclaimed.flatten()[slot])
    weights = Weights(
        missed * torch.where(is_track, free, 1.0) * possible,
        intensity * gain * possible[particle, 0],
        born * unclaimed * possible,
    )
    from_object, miss_gain = (1 - false * unclaimed) * possible, (objects * possible)[:, 0]
    return weights, Assignment(log_likelihood, from_object, miss_gain, born[:, :0])


def match(
    odds: Tensor, track: Tensor, slot: Tensor, background: Tensor, tracks: int, room: Room = EXACT
) -> tuple[Tensor, Tensor]:
    """Sum over the one-to-one matchings of L edges, for N particles. It is exact without loops.

    Args:
        odds: (L,) psi.
        track: (L,) an index into the flattened (N, J).
        slot: (L,) an index into the flattened (N, M).
        background: (N, M) b_z.
        tracks: J.
        room: The buffer capacities, which include the number of rounds.

    Returns:
        Each detection's message (L,) to its track, which turns psi into the odds of the edge
        against a miss, and Bethe's log (N,) of the sum.
    """
    particles, size = background.shape
    ones, flat = odds.new_ones(particles * tracks), background.flatten()
    floor, claim = flat[slot] / 2, odds
    offer, rounds = odds, Rounds(room, "messages", MESSAGE_ROUNDS, odds)
    for _ in range(rounds.most):
        new = 1 / (add_at(flat, slot, claim)[slot] - claim).maximum(floor)
        offer = torch.where(rounds.going, new, offer)
        wish = odds * offer
        by_owner = add_at(ones, track, wish)
        before, claim = claim, odds / (by_owner[track] - wish).clamp(min=0.5)
        if rounds.over(((claim - before).abs() > MESSAGE_TOLERANCE * before).any()):
            break
    by_slot = add_at(flat, slot, claim).view(particles, size)
    twice = add_at(odds.new_zeros(particles), slot // max(size, 1), (claim * offer).log1p())
    return offer, by_slot.log().sum(-1) + by_owner.view(particles, tracks).log().sum(-1) - twice
