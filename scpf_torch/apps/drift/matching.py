"""The shift between two sets of detections, in units of the spread of a true pair."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from scpf_torch.apps.drift.pairs import cells, condense, displacements
from scpf_torch.kernels.compiled.jit import Floats

# The share of the detections that the reference explains is unknown; the best of these is used.
SHARES = np.array([0.02, 0.1, 0.4, 0.9])
MOST_VOTES = 400_000
# The log likelihood ratio at which a match is believed.
LOCKED = 4.0
# What a step far beyond the recent ones must reach besides, as such steps are rare.
SUDDEN = 5.0


@dataclass(frozen=True)
class Match:
    """A shift (D,), and its log likelihood ratio against detections that fall at random."""

    shift: Floats
    evidence: float


class Query:
    """Detections (M, D) to be matched. Those that lie together share one vote."""

    def __init__(self, points: Floats) -> None:
        self.points = points
        self.weights = 1 / KDTree(points).query_ball_point(points, 5.0, return_length=True)


class Reference:
    """Earlier detections (N, D), in a box with sides `extent` (D,), to match later ones to."""

    def __init__(self, points: Floats, extent: Floats) -> None:
        centres, counts = condense(points, 1.5)
        self.tree = KDTree(centres, balanced_tree=False)
        # The height of each centre's kernel over a uniform density. The last is "no neighbour".
        volume = np.prod(np.maximum(extent / np.sqrt(2 * np.pi), 1))
        self.heights = np.append(counts * volume / len(points), 0.0)

    def ratio(self, points: Floats) -> Floats:
        """(M,) the reference's density at the points (M, D), over a uniform one."""
        distance, nearest = self.tree.query(points, 8, distance_upper_bound=4.5)
        return (self.heights[nearest] * np.exp(-0.5 * distance**2)).sum(1)

    def polish(self, query: Query, shift: Floats) -> Match:
        """The best match that lies uphill from a shift."""
        points = query.points
        _, nearest = self.tree.query(points - shift, 8, distance_upper_bound=4.5)
        point, slot = np.nonzero(nearest < self.tree.n)
        if not len(point):
            return Match(shift, 0.0)
        nearest = nearest[point, slot]
        offsets, heights = points[point] - self.tree.data[nearest], self.heights[nearest]
        for _ in range(5):
            kernel = heights * np.exp(-0.5 * ((offsets - shift) ** 2).sum(1))
            ratio = np.bincount(point, kernel, len(points))
            member = kernel * (query.weights / (1 + ratio))[point]
            shift = member @ offsets / member.sum()
        return Match(shift, float((np.log1p(SHARES[:, None] * (ratio - 1)) @ query.weights).max()))

    def search(self, query: Query, expected: Floats, neighbours: int) -> Match:
        """The best match within reach of each point's nearest neighbours.

        Its evidence is less the cost of its distance from the expected shift, under a prior
        that is the same at every scale.
        """
        points = condense(query.points, 3.0)[0]
        neighbours = max(min(neighbours, MOST_VOTES // len(points)), 1)
        votes = displacements(points - expected, self.tree, neighbours)
        candidates = [votes[np.abs(votes).sum(1).argmin()]]
        # A peak that the borders of one grid cut up is whole in another.
        for phase in (0.0, 0.33, 0.67):
            cell, counts = cells(votes / 4 + phase)
            best = votes[cell == counts.argmax()].mean(0)
            if all(np.abs(best - other).max() > 1.5 for other in candidates):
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
        usual = votes * float(np.median(self.recent[-15:])) if self.recent else np.inf
        match = reference.polish(query, expected)
        for neighbours, enough in ((16, 0.8), (256, 0.4)):
            hopeless = neighbours > 16 and self.failures > 3 and self.failures % 8 > 0
            if match.evidence > max(enough * usual, LOCKED) or hopeless:
                break
            found = reference.search(query, expected, neighbours)
            needed = max(match.evidence, 0) + LOCKED + SUDDEN * self._sudden(found.shift - expected)
            match = found if found.evidence > needed else match
        if match.evidence > LOCKED:
            self.steps.append(float(np.linalg.norm(match.shift - expected)))
        self.failures = 0 if match.evidence > LOCKED else self.failures + 1
        self.recent.append(match.evidence / votes)
        return match

    def _sudden(self, step: Floats) -> bool:
        if len(self.steps) < 3:
            return False
        usual = (np.median(self.steps[-15:]) + 1) * np.sqrt(1 + self.failures)
        return bool(np.linalg.norm(step) > 6 * usual)
