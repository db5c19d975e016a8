"""Dividing a scan into cells, by a local search for its likeliest partition.

Each cell belongs to a *source*: a track, or a new object, of which there is a candidate at every
detection. The search starts from the tracks' predictions, and then moves single detections, seeds
cells among those left over, and splits and merges cells, for as long as the likelihood rises. Each
move looks at a fixed number of neighbours, so the cost is linear in the detections.

The sum over all partitions is that of the one found, over its posterior probability (Chib,
"Marginal likelihood from the Gibbs output", JASA 90(432), 1995). That probability is taken as the
product of each detection's, given the cells of all the others.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from scpf_torch.core.gaussian import invert, log_density
from scpf_torch.daughter.extended.cells import Returns, log_cell

_RIVALS = 4  # the nearest sources that may claim a detection, or a cell
_ROUNDS = 4  # of all the moves. Few scans change after the second.
_SEED_REACH = 2.5  # standard deviations: a new cell starts with 95% of an object's detections
# A cell with lower log odds against clutter is dissolved. Weaker ones would be pruned as tracks.
_WEAKEST = -7.0
# The search does not know how uncertain the parent is, nor that an object may have swerved. So with
# this probability it lets a track's cell lie so many times its own size from the prediction.
_DISPLACED, _DISPLACEMENT = 0.05, 3.0
# A track that took in two objects learns their joint shape, and no one scan would then part them.
# So a cell is kept in two wherever two new objects would have these log odds against one.
_PLAINLY_TWO = 3.0


class Sources(NamedTuple):
    """T tracks, and then a new object at each of the M detections.

    Attributes:
        returns: (T + M,) what each is expected to give.
        log_odds: (T + M,) those of a track's being detected; the log intensity of new objects.
        centre: (T, Z) each track's expected detection.
        covariance: (T, Z, Z) that of the centre.
    """

    returns: Returns
    log_odds: Tensor
    centre: Tensor
    covariance: Tensor


class Partition(NamedTuple):
    """M detections in C cells. A detection that no source took is a cell by itself.

    Attributes:
        member: (M,) each detection's cell.
        first: (C,) one detection of each cell.
        log_others: (C,) the log of the factor by which similar cells add to each one's likelihood.
        certainty: (M,) the probability that a detection is where it was put, given the others.
    """

    member: Tensor
    first: Tensor
    log_others: Tensor
    certainty: Tensor


def partition(points: Tensor, log_clutter: Tensor, sources: Sources) -> Partition:
    """Divide detections (M, Z), at which the clutter has this log intensity (M,).

    The tensors are on the CPU, and in units in which a typical object's spread is 1.
    """
    search = _Search(points, log_clutter, sources)
    with torch.no_grad():
        owner = search.by_prediction()
        for _ in range(_ROUNDS):
            before = owner
            owner = search.merged(search.split(search.seeded(owner)))
            owner = search.reassigned(owner)
            if owner.equal(before):
                break
    certainty, log_others = search.doubts(owner)
    alone = search.size + torch.arange(len(points))
    keys = torch.where(owner == search.size, alone, owner).numpy()
    cells, first, member = map(torch.from_numpy, np.unique(keys, True, True))
    return Partition(member, first, log_others[cells.clamp(max=search.size)], certainty)


def _nearest(places: Tensor, others: Tensor) -> Tensor:
    """(P, K) the indices of the few `others` (O, Z) nearest to each of the places (P, Z)."""
    ranks = list(range(1, min(_RIVALS, len(others)) + 1))
    return torch.from_numpy(KDTree(others.detach()).query(places.detach(), ranks)[1])


class _Search:
    """The moves. An `owner` (M,) holds each detection's source, or S = `size` for clutter.

    A set of detections is held as its *sums* (..., 2 + Z + Z Z): those of 1, of the clutter's log
    intensity, of z and of z z'. Joining two sets adds them.
    """

    def __init__(self, points: Tensor, log_clutter: Tensor, sources: Sources) -> None:
        self.points, self.sources, self.axes = points, sources, points.shape[1]
        self.tracks, self.size = len(sources.centre), len(sources.log_odds)
        squares = (points[:, :, None] * points[:, None]).flatten(1)
        ones = torch.ones_like(log_clutter)
        self.terms = torch.cat([torch.stack([ones, log_clutter], 1), points, squares], 1)

    def _sums(self, owner: Tensor) -> Tensor:
        """(S + 1, ...) those of each source's cell, and last of the clutter."""
        blank = self.terms.new_zeros(self.size + 1, self.terms.shape[1])
        return blank.index_add(0, owner, self.terms)

    def _moments(self, sums: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The count (...), which is 1 for an empty set, the centroid and the scatter."""
        count, total = sums[..., 0].clamp(min=1), sums[..., 2 : 2 + self.axes]
        centroid = total / count[..., None]
        squares = sums[..., 2 + self.axes :].unflatten(-1, (self.axes, self.axes))
        return count, centroid, squares - total[..., None] * centroid[..., None, :]

    def _score(self, sums: Tensor, source: Tensor) -> Tensor:
        """(...) the log odds that these sets come from these sources, against their being false."""
        sources, (count, centroid, scatter) = self.sources, self._moments(sums)
        score, noise = log_cell(sources.returns[source], count, scatter)
        score = score + sources.log_odds[source] - sums[..., 1]
        if self.tracks:
            track = source.clamp(max=self.tracks - 1)
            near = sources.covariance[track] + noise
            far = near + _DISPLACEMENT**2 * count[..., None, None] * noise
            both = log_density(centroid - sources.centre[track], *invert(torch.stack([near, far])))
            place = (both[0] + math.log1p(-_DISPLACED)).logaddexp(both[1] + math.log(_DISPLACED))
            score = score + torch.where(source < self.tracks, place, 0.0)
        return torch.where(sums[..., 0] > 0.5, score, 0.0)

    def _cells(self, owner: Tensor, idle: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The sources (A,) that have a cell, and any `idle` tracks; their sums; their places."""
        sums = self._sums(owner)[:-1]
        filled = sums[:, 0] > 0
        source = (filled | (torch.arange(self.size) < self.tracks * idle)).nonzero()[:, 0]
        sums = sums[source]
        places = self._moments(sums)[1]
        if idle and self.tracks:
            empty = ~filled[: self.tracks, None]
            own = torch.where(empty, self.sources.centre, places[: self.tracks])
            places = torch.cat([own, places[self.tracks :]])
        return source, sums, places

    def by_prediction(self) -> Tensor:
        """Each detection with the track that predicts the most there, unless clutter does."""
        sources, owner = self.sources, torch.full([len(self.points)], self.size)
        if not self.tracks:
            return owner
        track = _nearest(self.points, sources.centre)
        expected = sources.returns[track]
        spread = invert(expected.spread + sources.covariance[track])
        intensity = log_density(self.points[:, None] - sources.centre[track], *spread)
        intensity += (sources.log_odds[track].sigmoid() * expected.mean).log()
        best, place = intensity.max(1)
        return torch.where(best > self.terms[:, 1], track.gather(1, place[:, None])[:, 0], owner)

    def seeded(self, owner: Tensor) -> Tensor:
        """With a new cell about each densest place among the detections that are left over."""
        free = (owner == self.size).nonzero()[:, 0].numpy()
        if len(free) < 2:
            return owner
        points, seeded = self.points.detach().numpy()[free], owner.numpy().copy()
        tree, open_ = KDTree(points), np.ones(len(free), bool)
        crowd = tree.query_ball_point(points, _SEED_REACH / 2, return_length=True)
        paired = tree.query(points, [2])[0][:, 0] <= _SEED_REACH
        in_use = set(seeded.tolist())
        for peak in np.flatnonzero(paired)[np.argsort(-crowd[paired], kind="stable")]:
            if open_[peak] and self.tracks + free[peak] not in in_use:
                ball = np.array(tree.query_ball_point(points[peak], _SEED_REACH))
                seeded[free[ball[open_[ball]]]] = self.tracks + free[peak]
                open_[ball] = False
        return torch.from_numpy(seeded)

    def split(self, owner: Tensor) -> Tensor:
        """With a new object for one end of each cell that is likelier to be two objects."""
        source, sums, centroids = self._cells(owner)
        if not len(source):
            return owner
        cell = torch.searchsorted(source, owner).clamp(max=len(source) - 1)
        held = (owner < self.size).nonzero()[:, 0]
        longest = torch.linalg.eigh(self._moments(sums)[2]).eigenvectors[..., -1]
        side = ((self.points - centroids[cell]) * longest[cell]).sum(1) > 0
        half = (2 * cell + side)[held]
        halves = sums.new_zeros(2 * len(source), sums.shape[1]).index_add(0, half, self.terms[held])
        # The new object is the candidate at one of its detections, if no cell has that already.
        spare = torch.where(torch.isin(self.tracks + held, source), -1, self.tracks + held)
        new = torch.full([len(halves)], -1).scatter_reduce(0, half, spare, "amax")
        others = halves.unflatten(0, (-1, 2)).flip(1).flatten(0, 1)
        both = source.repeat_interleave(2)
        sets, fresh = torch.stack([halves, others, halves + others]), new.clamp(min=self.tracks)
        scores = self._score(sets, torch.stack([fresh, both])[:, None].expand(-1, 3, -1))
        (leaving, rest, one), (_, staying, whole) = scores
        gain = (leaving + staying - whole).maximum(leaving + rest - one - _PLAINLY_TWO)
        gain = torch.where((new >= 0) & (leaving > 0), gain, -math.inf)
        best, which = gain.view(-1, 2).max(1)
        leaves = (owner < self.size) & (best[cell] > 0) & (side == which[cell])
        return torch.where(leaves, new[2 * cell + side], owner)

    def merged(self, owner: Tensor) -> Tensor:
        """With each cell given to a neighbour, or to an idle track, where that is likelier."""
        source, sums, places = self._cells(owner, idle=True)
        if len(source) < 2:
            return owner
        taker = _nearest(places, places)
        giver = torch.arange(len(source))[:, None].expand_as(taker)
        sets = torch.cat([sums[:, None], sums[taker] + sums[giver]], 1)
        scores = self._score(sets, torch.cat([source[:, None], source[taker]], 1))
        own, joined = scores[:, 0], scores[:, 1:]
        given, taken = own[giver], torch.where(sums[taker, 0] > 0, own[taker], -math.inf)
        # Either of the two may be clutter instead.
        gain = joined - torch.stack([given, taken, given + taken]).amax(0)
        useful = (gain > 0) & (taker != giver) & (sums[giver, 0] > 0)
        if useful.any():
            sets = torch.stack([sums[giver], sums[taker], sums[giver] + sums[taker]])
            fresh = self.tracks + _nearest(places, self.points)[:, :1]
            first, second, one = self._score(sets, fresh.expand(sets.shape[:-1]))
            useful &= (first + second - one < _PLAINLY_TWO) | (first.minimum(second) <= 0)
        renamed, used = np.arange(self.size + 1), set[int]()
        pairs = torch.stack([source[giver[useful]], source[taker[useful]]], 1)
        for old, new in pairs[gain[useful].argsort(descending=True, stable=True)].tolist():
            if old not in used and new not in used:
                renamed[old] = new
                used |= {old, new}
        return torch.from_numpy(renamed)[owner]

    def _odds(self, owner: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each detection's K + 1 possible owners (M, K + 1), of which its own or clutter is first.

        Also returns the log odds of each against clutter, given the other detections, and the score
        of each one's cell with the detection in it. Both are 0 for clutter.
        """
        source, _, places = self._cells(owner)
        rivals = owner[:, None]
        if len(source):
            near = source[_nearest(self.points, places)]
            rivals = torch.cat([rivals, near.masked_fill(near == rivals, self.size)], 1)
        sums, own = self._sums(owner)[rivals], torch.arange(rivals.shape[1])[:, None] == 0
        without = sums - self.terms[:, None] * own
        sets = torch.stack([without + self.terms[:, None], without])
        scores = self._score(sets, rivals.clamp(max=self.size - 1)) * (rivals < self.size)
        return rivals, scores[0] - scores[1], scores[0]

    def reassigned(self, owner: Tensor) -> Tensor:
        """Each detection with its likeliest owner, and without the cells that are too weak."""
        rivals, odds, score = self._odds(owner)
        # A cell that may not be an object at all has less claim than one that surely is.
        claims = odds + torch.nn.functional.logsigmoid(score)
        wanted = ((odds > 0) | (odds == score)) & (score > _WEAKEST) & (rivals < self.size)
        best, place = claims.masked_fill(~wanted, -math.inf).max(1)
        return torch.where(best > -math.inf, rivals.gather(1, place[:, None])[:, 0], self.size)

    def doubts(self, owner: Tensor) -> tuple[Tensor, Tensor]:
        """The `certainty` (M,) of each detection, and `log_others` (S + 1,) by source."""
        rivals, odds, score = self._odds(owner)
        false, real = owner == self.size, rivals[:, 1:] < self.size
        joining = (odds + torch.nn.functional.logsigmoid(score - odds))[:, 1:]
        # A filter already weighs each cell against clutter, so a cell of one has nowhere to go.
        alone = ~false & (self._sums(owner)[owner, 0] < 1.5)
        elsewhere = joining.masked_fill(~real, -math.inf)
        leaving = torch.cat([torch.zeros_like(odds[:, :1]), elsewhere], 1).logsumexp(1)
        log_more = torch.nn.functional.softplus(leaving - odds[:, 0]) * ~(false | alone)
        # A false detection adds to each cell that it might join, if that cell is an object's.
        joins = torch.nn.functional.softplus(odds[:, 1:]) * (real & false[:, None])
        total = odds.new_zeros(self.size + 1).index_add(0, owner, log_more)
        total = total.index_add(0, rivals[:, 1:].flatten(), joins.flatten())
        return torch.where(false, -leaving, -log_more).exp(), total
