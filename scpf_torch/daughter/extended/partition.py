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

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import log_expit

from scpf_torch.daughter.extended.sources import Scorer, Sources, log_normal
from scpf_torch.kernels.arrays import Array, joined, namespace, sums
from scpf_torch.kernels.compiled.jit import Floats, Integers

_RIVALS = 4  # the nearest sources that may claim a detection, or a cell
_ROUNDS = 4  # of all the moves. Few scans change after the second.
_SEED_REACH = 2.5  # standard deviations: a new cell starts with 95% of an object's detections
# A cell with lower log odds against clutter is dissolved. Weaker ones would be pruned as tracks.
_WEAKEST = -7.0
# A track that took in two objects learns their joint shape, and no one scan would then part them.
# So a cell is kept in two wherever two new objects would have these log odds against one.
_PLAINLY_TWO = 3.0


class Partition(NamedTuple):
    """M detections in C cells. A detection that no source took is a cell by itself.

    Attributes:
        member: (M,) each detection's cell.
        first: (C,) one detection of each cell.
        log_others: (C,) the log of the factor by which similar cells add to each one's likelihood.
        certainty: (M,) the probability that a detection is where it was put, given the others.
    """

    member: Array
    first: Array
    log_others: Array
    certainty: Array


def partition(sources: Sources) -> Partition:
    """Divide the detections. `log_others` has a gradient if the sources do."""
    search = _Search(sources.on_numpy())
    owner = search.by_prediction()
    for _ in range(_ROUNDS):
        before = owner
        owner = search.reassigned(search.merged(search.split(search.seeded(owner))))
        if np.array_equal(owner, before):
            break
    scorer = search if isinstance(sources.points, np.ndarray) else Scorer(sources)
    certainty, log_others = _doubts(scorer, search.rivals(owner))
    keys = np.where(owner == search.size, search.size + np.arange(len(owner)), owner)
    cells, first, member = np.unique(keys, return_index=True, return_inverse=True)
    return Partition(member, first, log_others[cells.clip(max=search.size)], certainty)


def _nearest(places: Floats, others: Floats) -> Integers:
    """(P, K) the indices of the few `others` (O, Z) nearest to each of the places (P, Z)."""
    return KDTree(others).query(places, list(range(1, min(_RIVALS, len(others)) + 1)))[1]


def _odds(scorer: Scorer, rivals: Integers) -> tuple[Array, Array]:
    """The log odds (M, K) of each detection's `rivals` against clutter, given the other detections.

    Also returns the score of each one's cell with the detection in it. Both are 0 for clutter.
    """
    xp, own = namespace(scorer.terms), scorer.terms[:, None]
    without = scorer.sums(rivals[:, 0], scorer.size + 1)[rivals]
    without = joined([without[:, :1] - own, without[:, 1:]], 1)
    scores = scorer.score(xp.stack([without + own, without]), rivals.clip(max=scorer.size - 1))
    scores = scores * xp.asarray(rivals < scorer.size)
    return scores[0] - scores[1], scores[0]


def _doubts(scorer: Scorer, rivals: Integers) -> tuple[Array, Array]:
    """The `certainty` (M,) of each detection, and `log_others` (S + 1,) by source."""
    xp, size, owner = namespace(scorer.terms), scorer.size, rivals[:, 0]
    odds, score = _odds(scorer, rivals)
    zero, false, real = 0 * odds[:, 0], owner == size, rivals[:, 1:] < size
    # Another cell counts as far as it is an object's without this detection.
    elsewhere = (odds - xp.logaddexp(zero[:, None], odds - score))[:, 1:]
    leaving = reduce(xp.logaddexp, xp.where(xp.asarray(real), elsewhere, -np.inf).T, zero)
    # A filter already weighs each cell against clutter, so a cell of one has nowhere to go.
    may_leave = ~false & (np.bincount(owner)[owner] > 1)
    log_more = xp.logaddexp(zero, leaving - odds[:, 0]) * xp.asarray(may_leave)
    joins = xp.logaddexp(zero[:, None], odds[:, 1:]) * xp.asarray(real & false[:, None])
    changes = joined([log_more[:, None], joins], 1).reshape(-1)
    certainty = xp.exp(-xp.where(xp.asarray(false), leaving, log_more))
    return certainty, sums(xp.asarray(rivals.ravel()), changes, size + 1)


class _Search(Scorer):
    """The moves, on arrays. An `owner` (M,) holds each detection's source, or S for clutter."""

    def _cells(self, owner: Integers, idle: bool = False) -> tuple[Integers, Floats, Floats]:
        """The sources (A,) that have a cell, and any `idle` tracks; their sums; their places."""
        sums = self.sums(owner, self.size + 1)[:-1]
        source = np.flatnonzero((sums[:, 0] > 0) | (np.arange(self.size) < self.tracks * idle))
        sums = sums[source]
        places, empty = self.moments(sums)[1], sums[:, 0] == 0
        places[empty] = self.sources.centre[source[empty]]
        return source, sums, places

    def by_prediction(self) -> Integers:
        """Each detection with the track that predicts the most there, unless clutter does."""
        sources, points = self.sources, self.sources.points
        if not self.tracks:
            return np.full(len(points), self.size)
        track = _nearest(points, sources.centre)
        expected = sources.returns[track]
        apart = points[:, None] - sources.centre[track]
        intensity = log_normal(apart, expected.spread + sources.covariance[track])
        intensity += log_expit(sources.log_odds[track]) + np.log(expected.mean)
        best = track[np.arange(len(points)), intensity.argmax(1)]
        return np.where(intensity.max(1) > sources.log_clutter, best, self.size)

    def seeded(self, owner: Integers) -> Integers:
        """With a new cell about each densest place among the detections that are left over."""
        free = np.flatnonzero(owner == self.size)
        if len(free) < 2:
            return owner
        points, seeded = self.sources.points[free], owner.copy()
        tree, waiting = KDTree(points), np.ones(len(free), bool)
        crowd = tree.query_ball_point(points, _SEED_REACH / 2, return_length=True)
        paired = tree.query(points, [2])[0][:, 0] <= _SEED_REACH
        in_use = set(owner.tolist())
        for peak in np.flatnonzero(paired)[np.argsort(-crowd[paired], kind="stable")]:
            if waiting[peak] and self.tracks + free[peak] not in in_use:
                ball = np.array(tree.query_ball_point(points[peak], _SEED_REACH))
                seeded[free[ball[waiting[ball]]]] = self.tracks + free[peak]
                waiting[ball] = False
        return seeded

    def split(self, owner: Integers) -> Integers:
        """With a new object for one end of each cell that is likelier to be two objects."""
        source, sums, centroids = self._cells(owner)
        if not len(source):
            return owner
        cell, held = source.searchsorted(owner).clip(max=len(source) - 1), owner < self.size
        longest = np.linalg.eigh(self.moments(sums)[2]).eigenvectors[..., -1]
        side = ((self.sources.points - centroids[cell]) * longest[cell]).sum(1) > 0
        half = np.where(held, 2 * cell + side, 2 * len(source))
        halves = self.sums(half, 2 * len(source) + 1)[:-1]
        others = halves[np.arange(len(halves)) ^ 1]
        # The new object is the candidate at one of its detections, if no cell has that already.
        spare, new = np.ones(self.size, bool), np.full(len(halves) + 1, -1)
        spare[source] = False
        spare = np.flatnonzero(spare[self.tracks :])
        new[half[spare]] = self.tracks + spare
        candidates = np.stack([new[:-1].clip(self.tracks), source.repeat(2)])[:, None]
        sets = np.stack([halves, others, halves + others])
        (leaving, rest, one), (_, staying, whole) = self.score(sets, candidates)
        gain = np.maximum(leaving + staying - whole, leaving + rest - one - _PLAINLY_TWO)
        gain = np.where((new[:-1] >= 0) & (leaving > 0), gain, -np.inf).reshape(-1, 2)
        leaves = held & (gain.max(1) > 0)[cell] & (side == gain.argmax(1)[cell])
        return np.where(leaves, new[half], owner)

    def merged(self, owner: Integers) -> Integers:
        """With each cell given to a neighbour, or to an idle track, where that is likelier."""
        source, sums, places = self._cells(owner, idle=True)
        if len(source) < 2:
            return owner
        nearest = _nearest(places, places)
        giver, taker = np.arange(len(source)).repeat(nearest.shape[1]), nearest.ravel()
        sets = np.concatenate([sums, sums[giver] + sums[taker]])
        own, both = np.split(self.score(sets, np.append(source, source[taker])), [len(source)])
        given, taken = own[giver], np.where(sums[taker, 0] > 0, own[taker], -np.inf)
        gain = both - np.max([given, taken, given + taken], 0)  # either may be clutter instead
        useful = np.flatnonzero((gain > 0) & (taker != giver) & (sums[giver, 0] > 0))
        if not len(useful):
            return owner
        giver, taker = (x[useful[np.argsort(-gain[useful], kind="stable")]] for x in (giver, taker))
        fresh = self.tracks + _nearest(places[giver], self.sources.points)[:, 0]
        sets = np.stack([sums[giver], sums[taker], sums[giver] + sums[taker]])
        first, second, one = self.score(sets, fresh)
        allowed = (first + second - one < _PLAINLY_TWO) | (np.minimum(first, second) <= 0)
        renamed, used = np.arange(self.size + 1), set[int]()
        for old, new in zip(source[giver[allowed]], source[taker[allowed]], strict=True):
            if old not in used and new not in used:
                renamed[old] = new
                used |= {old, new}
        return renamed[owner]

    def rivals(self, owner: Integers) -> Integers:
        """(M, K) each detection's owner, and then the other sources whose cells are nearest."""
        source, _, places = self._cells(owner)
        if not len(source):
            return owner[:, None]
        near = source[_nearest(self.sources.points, places)]
        return np.c_[owner, np.where(near == owner[:, None], self.size, near)]

    def reassigned(self, owner: Integers) -> Integers:
        """Each detection with its likeliest owner, and without the cells that are too weak."""
        rivals = self.rivals(owner)
        odds, score = _odds(self, rivals)
        wanted = ((odds > 0) | (odds == score)) & (score > _WEAKEST) & (rivals < self.size)
        # A cell that may not be an object at all has less claim than one that surely is.
        claims = np.where(wanted, odds + log_expit(score), -np.inf)
        return np.where(wanted.any(1), rivals[np.arange(len(owner)), claims.argmax(1)], self.size)
