"""Chain fragments of tracks into a known number of paths, as likely as can be.

A filter ends a track when its object stays hidden, or moves in a way that the model does not allow.
So the model cannot judge which fragment continues which. The fragments themselves can: they show
how far these objects move in any given time. The best disjoint chains are a minimum-cost flow
(Zhang, Li and Nevatia, "Global data association for multi-object tracking using network flows",
CVPR 2008), which is solved here as one sparse assignment.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from scpf_torch.kernels.compiled.jit import Floats, Integers

_WORTH = 3.0  # the log odds that each detection adds for its fragment being a real object's
# After a break, an object has kept its velocity, or has changed it, or may be anywhere.
_KEPT, _CHANGED, _ANYWHERE = 0.5, 0.49, 0.01
_FREEDOM = 4  # the degrees of freedom of Student's t for a move: breaks come at unusual ones
_LEAST_GAIN = -300.0  # a log weight: the product of two such weights is still above 0
_FEWEST_MOVES = 10  # that are enough to measure the size of those over one lag
_MOST_JOINS, _FEWEST_RIVALS = 4_000_000, 50  # the joins that are tried: in all, and from a fragment


class Fragments:
    """I fragments in the order of their first scans, as L rows with one for each scan of each.

    Attributes:
        starts: (I + 1,) fragment i has the rows from `starts[i]` to `starts[i + 1]`.
        scan, time: (L,).
        place, variance: (L, P) of the position.
        detected: (L,) whether the row has a detection.
    """

    def __init__(
        self,
        starts: Integers,
        scan: Integers,
        time: Floats,
        place: Floats,
        variance: Floats,
        detected: np.ndarray,
    ) -> None:
        self.starts, self.scan, self.time = starts, scan, time
        self.place, self.variance, self.detected = place, variance, detected
        self.fragment = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        # The mean square of the distance between two places at random, along each axis.
        self.widest = 2 * (place.var(0) + variance.mean(0))

    @cached_property
    def velocity(self) -> Floats:
        """(L, P) from each row's neighbours in its fragment."""
        rows, fragment = np.arange(len(self.scan)), self.fragment
        before = np.maximum(rows - 1, self.starts[fragment])
        after = np.minimum(rows + 1, self.starts[fragment + 1] - 1)
        span = self.time[after] - self.time[before]
        return (self.place[after] - self.place[before]) / np.where(span, span, 1.0)[:, None]

    def _coasted(self, early: Integers, late: Integers) -> Floats:
        """(E, P) the way from row to row at the mean of their velocities."""
        lag = self.time[late] - self.time[early]
        return lag[:, None] * (self.velocity[early] + self.velocity[late]) / 2

    @cached_property
    def _moves(self) -> Floats:
        """(K, 2 + 2 P) for lags of 1, 2, 4, ... scans: the time and the values of `moves`."""
        table, rows = list[Floats](), np.arange(len(self.scan))
        for lag in 2 ** np.arange(int(np.diff(self.starts).max()).bit_length()):
            early = rows[:-lag][self.fragment[lag:] == self.fragment[:-lag]]
            # Moves that overlap are nearly the same one.
            if len(early) < (_FEWEST_MOVES * lag / 4 if table else 1):
                break
            way, coasted = (
                self.place[early + lag] - self.place[early],
                self._coasted(early, early + lag),
            )
            gain = (way * coasted).sum() / ((coasted**2).sum() or 1.0)
            squares = (np.mean(x**2, 0) for x in (way, way - gain * coasted))
            table.append(np.r_[np.mean(self.time[early + lag] - self.time[early]), gain, *squares])
        return np.array(table)

    def moves(self, lag: Floats) -> tuple[Floats, Floats, Floats]:
        """How objects move in the times `lag` (E,).

        Returns the part (E, 1) of the coasting that takes place, the mean square (E, P) of a move,
        and that of what the coasting leaves unexplained.
        """
        if not len(table := self._moves):
            anywhere = np.tile(self.widest, (len(lag), 1))
            return np.zeros((len(lag), 1)), anywhere, anywhere
        values = np.stack([np.interp(lag, table[:, 0], column) for column in table.T[1:]], 1)
        # Beyond the lags that were measured, a move is taken to grow as at a steady speed.
        further = np.maximum(lag / table[-1, 0], 1.0)[:, None]
        whole, rest = np.split(values[:, 1:], 2, 1)
        rest = rest + whole * (further**2 - 1)
        sizes = (np.minimum(x, self.widest) for x in (whole * further**2, rest))
        return values[:, :1] / further, next(sizes), next(sizes)

    def odds(self, early: Integers, late: Integers) -> Floats:
        """(E,) how much likelier each `late` row's place is after the `early` than at random."""
        gain, whole, rest = self.moves(self.time[late] - self.time[early])
        way, noise = (
            self.place[late] - self.place[early],
            self.variance[early] + self.variance[late],
        )
        kept = _student(way - gain * self._coasted(early, late), rest + noise)
        # A uniform distribution's width is the root of 12 variances.
        volume = np.sqrt(6 * self.widest).prod()
        return volume * (_KEPT * kept + _CHANGED * _student(way, whole + noise)) + _ANYWHERE


def _student(errors: Floats, variances: Floats) -> Floats:
    """(E,) the density of errors (E, P) under Student's t with these variances."""
    scales, power = variances * (_FREEDOM - 2), (_FREEDOM + errors.shape[1]) / 2
    height = math.gamma(power) / math.gamma(_FREEDOM / 2) / np.sqrt(math.pi * scales).prod(1)
    return np.asarray(height * (1 + (errors**2 / scales).sum(1)) ** -power)


class Chains(NamedTuple):
    """The paths through I fragments.

    Attributes:
        path: (I,) each one's, numbered in the order of their first scans; or -1 if it is left out.
        before: (I,) the fragment that it continues, or -1.
        probability: (I,) that of this join, against exchanging it with any other one.
    """

    path: Integers
    before: Integers
    probability: Floats


def chained(fragments: Fragments, count: int) -> Chains:
    """The likeliest `count` paths. A fragment that overlaps the one before loses those rows."""
    starts, scan = fragments.starts, fragments.scan
    size, first, last = len(starts) - 1, scan[starts[:-1]], scan[starts[1:] - 1]
    rivals = max(_MOST_JOINS // size, _FEWEST_RIVALS)
    later = [np.flatnonzero((first > first[i]) & (last > last[i]))[:rivals] for i in range(size)]
    old, new = np.repeat(np.arange(size), [len(x) for x in later]), np.concatenate(later)
    keys = fragments.fragment * (scan.max() + 1) + scan
    resumes = keys.searchsorted(new * (scan.max() + 1) + last[old], "right")
    # A join also costs as much as a break is rare.
    odds = fragments.odds(starts[old + 1] - 1, resumes) * size / len(scan)
    hits = np.append(0, fragments.detected.cumsum())
    joins = np.log(odds) - _WORTH * (hits[resumes] - hits[starts[new]])

    # The rows are the fragments' ends, then the paths' sources. The columns are the fragments'
    # starts, then the paths' sinks. A fragment that is matched with itself is left out.
    each, ends = np.arange(size + count), size + np.arange(count)
    fragment, path = (x.ravel() for x in np.meshgrid(each[:size], ends))
    pairs = np.r_[old, path, fragment, each], np.r_[new, fragment, path, each]
    gains = np.r_[joins, np.zeros(2 * len(path)), -_WORTH * np.diff(hits[starts]), np.zeros(count)]
    following = min_weight_full_bipartite_matching(csr_array((gains.max() + 1 - gains, pairs)))[1]

    weights = csr_array((np.exp(gains.clip(_LEAST_GAIN)), pairs))
    used = each[following != each]
    table = weights[used][:, following[used]]
    own = table.diagonal()
    exchanges = table.multiply(table.T) @ (1 / own) / own  # the first term is the join itself
    found = Chains(np.full(size + count, -1), np.full(size + count, -1), np.ones(size + count))
    found.probability[following[used]] = 1 / exchanges.clip(1)
    for number, at in enumerate(np.sort(following[ends][following[ends] < size])):
        while at < size:
            found.path[at], found.before[following[at]] = number, at
            at = following[at]
    return Chains._make(x[:size] for x in found)
