"""The beam search of `compiled/search.py` in torch, for N particles at once.

It takes the same decisions, so it gives the same result to rounding. Its lists have the lengths
that a `Room` gives, so it reads nothing from a device, and autograd can differentiate it. Weights
are kept relative to the case that every detection is background, and `LOG_ZERO` marks padding.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.core.gaussian import diagonal, invert, log_density, symmetric
from scpf_torch.core.logspace import LOG_ZERO, is_zero, safe_log
from scpf_torch.kernels.arrays import eye, square_root
from scpf_torch.kernels.compiled.hypotheses import ALIKE_DISTANCE, ALIKE_VOLUME
from scpf_torch.kernels.compiled.search import (
    BEAM,
    FIRST_BLOCK,
    LEAST_BRANCH,
    LEAST_SHARE,
    PATIENCE,
)
from scpf_torch.kernels.eager.room import Room, Rounds

# A device takes no longer over this many hypotheses than over one. So the beams of all particles
# together are never shorter, which spares most of the repeats that an overflow causes.
_FREE_HYPOTHESES = 2048
# The first length of a beam, and the least of the list of components within reach of a detection.
_USUAL_BEAM, _USUAL_CANDIDATES = 24, 16
_MOST_DISTANCES = 2**24  # between detections and components, that are held in memory at once


class Scenes(NamedTuple):
    """A `hypotheses.Scene` for each of N particles, with the detections in the search's order.

    Attributes:
        weights, centres, loadings, spreads: (N, J), (N, J, Z), (N, J, Z, K) and (N, J, Z, Z).
        log_background: (N, M).
        detections, extra_variance: (N|1, M, Z).
        present: (N|1, M) False for padding, where the particles' scans differ in length.
        periods: (Z,), or None where no coordinate is an angle.
        factors, rows: (N, M, R) and (N, J), or None.
    """

    weights: Tensor
    centres: Tensor
    loadings: Tensor
    spreads: Tensor
    log_background: Tensor
    detections: Tensor
    extra_variance: Tensor
    present: Tensor
    periods: Tensor | None
    factors: Tensor | None
    rows: Tensor | None

    def wrapped(self, differences: Tensor) -> Tensor:
        """Differences (..., Z), each taken the short way round."""
        if self.periods is None:
            return differences
        turns = (differences / self.periods).nan_to_num(0, 0, 0).round().detach()
        return differences - self.periods * turns


class Beam(NamedTuple):
    """The tensors of a `hypotheses.Beam`, each (N, B, ...)."""

    log_weights: Tensor
    means: Tensor
    covariances: Tensor
    uncommitted: Tensor


class Candidates(NamedTuple):
    """The C components that each of m detections may belong to.

    Given u, a pair has the odds exp(log_odds) N(offset; loadings u, spread) against background.

    Attributes:
        log_odds: (N, m, C).
        offsets: (N, m, C, Z).
        loadings: (N, m, C, Z, K).
        spreads: (N, m, C, Z, Z).
        idle: (N, m) whether the detection has no candidate at all.
    """

    log_odds: Tensor
    offsets: Tensor
    loadings: Tensor
    spreads: Tensor
    idle: Tensor


class Block(NamedTuple):
    """How the B' hypotheses after a block of m detections came from those before it.

    Attributes:
        components: (N, m, C) the candidates.
        descent: For each detection, (N, B', B) a 1 at each child's parent.
        shares: For each detection, (N, B', C) the probability of each pair in each child.
        merged: (N, B', B) the part that each hypothesis has in each merged one.
    """

    components: Tensor
    descent: list[Tensor]
    shares: list[Tensor]
    merged: Tensor


def taken(values: Tensor, index: Tensor) -> Tensor:
    """(N, ...) each particle's values (N, J, ...) at its own index (N, ...)."""
    rows = torch.arange(len(index), device=index.device)
    return values[rows.view(-1, *[1] * (index.dim() - 1)), index]


def search(
    scenes: Scenes, prior: tuple[Tensor, Tensor, Tensor], gate: float, room: Room, stop: int
) -> tuple[Beam, list[Block]]:
    """Update a prior of H Gaussians (N, H), (N, H, K), (N, H, K, K) with the first detections."""
    log_weights, means, covariances = prior
    beam = Beam(log_weights.clamp(min=LOG_ZERO), means, covariances, torch.ones_like(log_weights))
    most, first, blocks = max(BEAM, log_weights.shape[1]), 0, list[Block]()
    while first < stop and scenes.weights.shape[1]:
        block, name = slice(first, min(FIRST_BLOCK * max(first, 1), stop)), str(len(blocks))
        components, near = candidates(scenes, block, beam, gate, room, "candidates " + name)
        usual = room.sizes.get("beam " + name, _USUAL_BEAM)
        room.sizes["beam " + name] = max(usual, _FREE_HYPOTHESES // len(means))
        width, steps = room.length("beam " + name, 0, most), []
        for one in zip(*(x.unbind(1) for x in near), strict=True):
            beam, *step = _advance(scenes, beam, Candidates(*one), gate, width, room.exact)
            steps.append(step)
        descent, shares, needs = map(list, zip(*steps, strict=True))
        room.note("beam " + name, torch.stack(needs).max().clamp(max=most))
        beam, merged = _merge_alike(beam, scenes.present[:, first], room, "merges " + name)
        blocks.append(Block(components, descent, shares, merged))
        first = block.stop
    return beam, blocks


def candidates(
    scenes: Scenes, block: slice, beam: Beam, gate: float, room: Room, name: str
) -> tuple[Tensor, Candidates]:
    """(N, m, C) the components that any hypothesis could pair with each detection of a block."""
    points, extra = scenes.detections[:, block], scenes.extra_variance[:, block]
    closeness = _closeness(scenes, points, extra, scenes.present[:, block], beam, gate)
    need = (closeness > 0).sum(-1).max().clamp(min=1)
    room.sizes[name] = max(room.sizes.get(name, 0), _USUAL_CANDIDATES)
    closeness, index = closeness.topk(room.size(name, need, 0, closeness.shape[-1]))
    weights, centres, loadings, spreads = (taken(x, index) for x in scenes[:4])
    if scenes.factors is not None and scenes.rows is not None:
        weights = weights * scenes.factors[:, block].gather(2, taken(scenes.rows, index))
    return index, Candidates(
        safe_log(weights * (closeness > 0)) - scenes.log_background[:, block, None],
        points[:, :, None] - centres,
        loadings,
        spreads + torch.diag_embed(extra)[:, :, None],
        closeness[..., 0] <= 0,
    )


@torch.no_grad()
def _closeness(
    scenes: Scenes, points: Tensor, extra: Tensor, present: Tensor, beam: Beam, gate: float
) -> Tensor:
    """(N, m, J) 0 outside the box around a component's gate, and in it the more the nearer."""
    apart = (beam.means - beam.means[:, :1])[..., None]
    cover = beam.covariances + apart * apart.mT / 4
    cover = (cover * ~is_zero(beam.log_weights)[..., None, None]).sum(1, keepdim=True)
    centres = scenes.centres + (scenes.loadings * beam.means[:, :1, None]).sum(-1)
    variances = diagonal(scenes.spreads) + (scenes.loadings @ cover * scenes.loadings).sum(-1)
    reach = gate * (variances + (extra * present[..., None]).amax(1, keepdim=True)).sqrt()
    pieces = []
    for some in points.split(max(_MOST_DISTANCES // centres.numel(), 1), 1):
        residuals = scenes.wrapped(some[:, :, None] - centres[:, None])
        distance = (residuals.abs() / reach[:, None]).amax(-1)
        pieces.append(torch.where(distance <= 1, 2 - distance, 0.0).float())
    return torch.cat(pieces, 1) * (scenes.weights[:, None] > 0) * present[..., None]


class Innovations(NamedTuple):
    """L pairs under each of B hypotheses.

    Attributes:
        log_odds: (N, B, L) against background.
        residuals: (N, B, L, Z).
        cross: (N, B, L, Z, K) their covariance with u.
        added: (N, B, L, Z, Z) the part of their covariance that is due to u.
        precision: (N, B, L, Z, Z) the inverse of the whole.
    """

    log_odds: Tensor
    residuals: Tensor
    cross: Tensor
    added: Tensor
    precision: Tensor


def innovate(scenes: Scenes, beam: Beam, near: Candidates, gate: float) -> Innovations:
    """Set candidates (N, L) against a beam (N, B)."""
    flat, shape = near.loadings.flatten(1, 2), near.offsets.shape[1:]
    expected = (beam.means @ flat.mT).unflatten(2, shape)
    residuals = scenes.wrapped(near.offsets[:, None] - expected)
    cross = (flat[:, None] @ beam.covariances).unflatten(2, shape)
    added = (cross[..., None, :] * near.loadings[:, None, :, None]).sum(-1)
    precision, volume = invert(near.spreads[:, None] + added)
    log_odds = near.log_odds[:, None] + log_density(residuals, precision, volume, gate)
    return Innovations(log_odds.clamp(min=LOG_ZERO), residuals, cross, added, precision)


def _advance(
    scenes: Scenes, beam: Beam, near: Candidates, gate: float, width: int, exact: bool
) -> tuple[Beam, Tensor, Tensor, Tensor]:
    """The best children of a beam, given one detection's candidates (N, C).

    Also returns their `Block.descent` and `Block.shares`, and how many (N,) should be kept.
    """
    pairs, (_, parents), number = (
        innovate(scenes, beam, near, gate),
        beam.log_weights.shape,
        near.log_odds.shape[1],
    )
    uncertain = (diagonal(pairs.added) > diagonal(near.spreads)[:, None]).any(-1)
    branches = (uncertain & (pairs.log_odds > math.log(LEAST_BRANCH))).any(-1, keepdim=True)
    # Each hypothesis has a child for each pair if it branches, and a last child for all the rest.
    blended = pairs.log_odds.masked_fill(branches, LOG_ZERO)
    rest = pad(blended, (0, 1)).logsumexp(-1, keepdim=True)
    own = torch.cat([pairs.log_odds.masked_fill(~branches, LOG_ZERO), rest], -1)
    log_weights = (beam.log_weights[..., None] + own).flatten(1)

    with torch.no_grad():
        places = torch.arange(log_weights.shape[1], device=log_weights.device)
        bonus = pad(PATIENCE * beam.uncommitted[..., None], (number, 0)).flatten(1)
        priority = log_weights + bonus - log_weights.amax(1, keepdim=True)
        # A detection without candidates drops no hypothesis, and leaves their order as it is.
        stays = near.idle[:, None] & ~is_zero(log_weights)
        priority = torch.where(stays, places / -len(places), priority)
        need = (priority >= -PATIENCE).sum(1)
        kept = max(int(need.max()), 1) if exact else len(places)
        priority, chosen = priority.topk(min(width, kept))
        parent, choice, dead = chosen // (number + 1), chosen % (number + 1), priority < -PATIENCE
        descent = parent[..., None] == places[:parents]
        index = torch.arange(len(parent), device=parent.device)[:, None], parent

    last = choice == number
    shares = (blended - rest).exp()[index]
    shares = torch.where(last[..., None], shares, choice[..., None] == places[:number])
    shares = shares * (shares > LEAST_SHARE)
    cross, weighted = pairs.cross[index], shares[..., None]
    gain = (pairs.precision[index][..., None] * cross[..., None, :, :]).sum(-2)
    steps = (gain * pairs.residuals[index][..., None]).sum(-2)
    step = (weighted * steps).sum(2, keepdim=True)
    shrink = (weighted[..., None] * gain).flatten(2, 3).mT @ cross.flatten(2, 3)
    change = (weighted * steps).mT @ steps - step.mT * step - shrink
    after = Beam(
        log_weights.gather(1, chosen).masked_fill(dead, LOG_ZERO),
        beam.means[index] + step[:, :, 0],
        symmetric(beam.covariances[index] + change),
        beam.uncommitted[index] * last,
    )
    return after, descent, shares, need


@torch.no_grad()
def whitened(beam: Beam) -> tuple[Tensor, Tensor]:
    """(N, B, K, K) each hypothesis's inverse root, and (N, B, B, K) all the means in its units."""
    root = square_root(beam.covariances)
    inverse = torch.linalg.solve_triangular(root, eye(root.shape[-1], root), upper=False)
    return inverse, (beam.means[:, None] - beam.means[:, :, None]) @ inverse.mT


def mixed(beam: Beam, member: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Match the moments of G groups of hypotheses, whose members a mask (N, G, B) names.

    Returns their log weights (N, G), means and covariances, and the members' shares (N, G, B).
    """
    log_weights = torch.where(member, beam.log_weights[:, None], LOG_ZERO)
    shares = log_weights.softmax(-1)
    means = shares @ beam.means
    apart = beam.means[:, None] - means[:, :, None]
    within = (shares @ beam.covariances.flatten(2)).unflatten(2, beam.covariances.shape[2:])
    return log_weights.logsumexp(-1), means, within + (shares[..., None] * apart).mT @ apart, shares


def _merge_alike(beam: Beam, active: Tensor, room: Room, name: str) -> tuple[Beam, Tensor]:
    """Merge like hypotheses of the `active` (N|1,) particles. Also returns `Block.merged`."""
    if beam.log_weights.shape[1] == 1:
        return beam, torch.ones_like(beam.log_weights)[..., None]
    member = _members(beam, active, room, name)
    order = diagonal(member).byte().argsort(dim=1, descending=True, stable=True)
    log_weights, means, covariances, shares = mixed(beam, taken(member, order))
    return Beam(log_weights, means, covariances, beam.uncommitted.gather(1, order)), shares


@torch.no_grad()
def _members(beam: Beam, active: Tensor, room: Room, name: str) -> Tensor:
    """(N, B, B) whether each hypothesis, by column, joins that of each row, or is its own.

    In turn, each joins the first group that is like it, whose mean then moves. Here all choose at
    once, in rounds. The only choice that no round changes is the one that is made in turn.
    """
    (inverse, offsets), log_weights = whitened(beam), beam.log_weights
    places, alive = torch.arange(len(offsets[0]), device=offsets.device), ~is_zero(log_weights)
    volumes = diagonal(inverse).log().sum(-1)
    allowed = (volumes[:, None] - volumes[..., None]).abs() < math.log(ALIKE_VOLUME)
    allowed &= (places[:, None] < places) & (alive & active[:, None])[:, None]
    weights = (log_weights - log_weights.amax(1, keepdim=True)).exp()[:, None]
    home = places.expand_as(alive)
    rounds = Rounds(room, name, len(places), offsets)
    for _ in range(rounds.most):
        mass = (weights * (home[:, None] == places[:, None]))[..., None]
        centres = ((mass * offsets).cumsum(2) / mass.cumsum(2)).roll(1, 2)
        near = (offsets - centres).square().sum(-1) < ALIKE_DISTANCE**2
        near &= allowed & (home == places)[..., None]
        before, home = home, torch.where(near, places[:, None], places).amin(1)
        if rounds.over((home != before).any()):
            break
    return (home[:, None] == places[:, None]) & alive[:, None]
