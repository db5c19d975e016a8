"""The shift between two sets of detections, in units of the spread of a true pair."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.smoothing.static_map.arrays import squares
from scpf_torch.smoothing.static_map.grid import Grid, cells, condense
from scpf_torch.smoothing.static_map.pairs import displacements

# The share of the detections that the reference explains is unknown; the best of these is used.
SHARES = np.array([0.02, 0.1, 0.4, 0.9])
MOST_VOTES = 400_000  # bounds the time and memory of one search
# The log likelihood ratio at which a match is believed.
MATCHED = 4.0
# What a step far beyond the recent ones must reach besides, as such steps are rare.
SUDDEN = 5.0
OUTLYING = 6  # a step of this many typical ones is no Gaussian's: the chance is about 1e-9

# Lengths, in the spread of a true pair:
CELL = 1.5  # points that share a cell this wide count as one, which widens a kernel by under 10%
_REACH = 4.5  # a kernel has fallen to 4e-5 here
_TOGETHER = 5.0  # all detections of one object lie this near each other
_VOTE_CELL = 4  # holds 95% of a peak along each axis, if it is centred on it
_PHASES = 0.0, 0.33, 0.67  # of the three grids of such cells

_KERNELS = 8  # the nearest cells, which hold nearly all of the density at a point
_MEAN_SHIFTS = 5  # each halves the distance to the peak at least
# The neighbours that a search tries, if a match has less than this share of the usual evidence.
_NEAR_SEARCH, _WIDE_SEARCH = (16, 0.8), (256, 0.4)
_MEMORY = 15  # the matches that say what is usual: few, as a sample bleaches
_PATIENCE = 3  # matches, or failures, in a row that are no accident
_RETRY = 8  # while nothing matches, the costly wide search runs once in this many sets


@dataclass(frozen=True)
class Match:
    """A shift (D,), and its log likelihood ratio against detections that fall at random."""

    shift: Floats
    evidence: float


class Query:
    """Detections (M, D) to be matched. Those that lie together share one vote."""

    def __init__(self, points: Floats) -> None:
        self.points = points
        self.weights = 1 / Grid(points, _TOGETHER).count(points)


class Reference:
    """Earlier detections (N, D), in a box with sides `extent` (D,), to match later ones to."""

    def __init__(self, points: Floats, extent: Floats) -> None:
        centres, counts = condense(points, CELL)
        self.grid = Grid(centres, _REACH)
        # The height of each centre's kernel over a uniform density.
        volume = np.prod(np.maximum(extent / np.sqrt(2 * np.pi), 1))
        self.heights = counts * volume / len(points)

    @cached_property
    def tree(self) -> KDTree:
        """The centres, for a search beyond the reach of their kernels."""
        return KDTree(self.grid.emitters, balanced_tree=False)

    def _near(self, points: Floats) -> tuple[Integers, Floats, Floats]:
        """For L pairs of a point (M, D) and a kernel: the point, its offset (L, D), the height."""
        nearest = self.grid.nearest(points, _KERNELS)
        point, slot = np.nonzero(nearest < len(self.heights))
        nearest = nearest[point, slot]
        offsets = points.take(point, 0) - self.grid.emitters.take(nearest, 0)
        return point, offsets, self.heights[nearest]

    def ratio(self, points: Floats) -> Floats:
        """(M,) the reference's density at the points (M, D), over a uniform one."""
        point, offsets, heights = self._near(points)
        kernels = heights * np.exp(-0.5 * squares(offsets))
        return np.bincount(point, kernels, len(points)).astype(float)

    def polish(self, query: Query, shift: Floats) -> Match:
        """The best match that lies uphill from a shift."""
        point, offsets, heights = self._near(query.points - shift)
        if not len(point):
            return Match(shift, 0.0)
        move, weights = np.zeros(len(shift)), query.weights
        for _ in range(_MEAN_SHIFTS):
            kernel = heights * np.exp(-0.5 * squares(offsets - move))
            ratio = np.bincount(point, kernel, len(weights))
            member = kernel * (weights / (1 + ratio))[point]
            move = member @ offsets / member.sum()
        return Match(shift + move, float((np.log1p(SHARES[:, None] * (ratio - 1)) @ weights).max()))

    def search(self, query: Query, expected: Floats, neighbours: int) -> Match:
        """The best match within reach of each point's nearest neighbours.

        Its evidence is less the cost of its distance from the expected shift, under a prior
        that is the same at every scale.
        """
        points = condense(query.points, 2 * CELL)[0]
        neighbours = max(min(neighbours, MOST_VOTES // len(points)), 1)
        votes = displacements(points - expected, self.tree, neighbours)
        candidates = [votes[np.abs(votes).sum(1).argmin()]]
        # A peak that the borders of one grid cut up is whole in another.
        for phase in _PHASES:
            cell, counts = cells(votes / _VOTE_CELL + phase)
            best = votes[cell == counts.argmax()].mean(0)
            if all(np.abs(best - other).max() > CELL for other in candidates):
                candidates.append(best)
        matches = []
        for candidate in candidates:
            match = self.polish(query, expected + candidate)
            cost = len(expected) * np.log1p(np.linalg.norm(match.shift - expected))
            matches.append(Match(match.shift, match.evidence - cost))
        return max(matches, key=lambda match: match.evidence)


class Matcher:
    """Matches set after set, and searches widely only where a match is poorer than usual."""

    def __init__(self) -> None:
        self.recent: list[float] = []
        self.steps: list[float] = []
        self.failures = 0

    def __call__(self, reference: Reference, points: Floats, expected: Floats) -> Match:
        """The match of points (M, D) to a reference, given the expected shift (D,)."""
        query = Query(points)
        votes = float(query.weights.sum())
        usual = votes * float(np.median(self.recent[-_MEMORY:])) if self.recent else np.inf
        match = reference.polish(query, expected)
        for neighbours, enough in (_NEAR_SEARCH, _WIDE_SEARCH):
            resting = self.failures > _PATIENCE and self.failures % _RETRY > 0
            hopeless = neighbours == _WIDE_SEARCH[0] and resting
            if match.evidence > max(enough * usual, MATCHED) or hopeless:
                break
            found = reference.search(query, expected, neighbours)
            needed = (
                max(match.evidence, 0) + MATCHED + SUDDEN * self._sudden(found.shift - expected)
            )
            match = found if found.evidence > needed else match
        if match.evidence > MATCHED:
            self.steps.append(float(np.linalg.norm(match.shift - expected)))
        self.failures = 0 if match.evidence > MATCHED else self.failures + 1
        self.recent.append(match.evidence / votes)
        return match

    def _sudden(self, step: Floats) -> bool:
        if len(self.steps) < _PATIENCE:
            return False
        usual = (np.median(self.steps[-_MEMORY:]) + 1) * np.sqrt(1 + self.failures)
        return bool(np.linalg.norm(step) > OUTLYING * usual)
