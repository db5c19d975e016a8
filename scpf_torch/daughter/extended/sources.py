"""The sources that a cell may come from, and the log odds that it does."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from scpf_torch.core.gaussian import LOG_TWO_PI
from scpf_torch.daughter.extended.cells import Returns, log_clump, log_count, log_scatter
from scpf_torch.kernels.arrays import Array, converted, inverted, joined, namespace, sums
from scpf_torch.kernels.compiled.jit import Integers

# The search does not know how uncertain the parent is, nor that an object may have swerved. So with
# this probability it lets a track's cell lie so many times its own size from the prediction.
_DISPLACED, _DISPLACEMENT = 0.05, 3.0


class Sources(NamedTuple):
    """T tracks, and then a new object at each of M detections: S = T + M sources.

    They are NumPy arrays, or tensors on the CPU where a gradient is wanted. Lengths are in units in
    which a typical object's spread is 1.

    Attributes:
        points: (M, Z) the detections.
        log_clutter: (M,) the log intensity of single false detections at each.
        returns: (S,) what each source is expected to give.
        log_odds: (S,) those of a track's being detected; the log intensity of new objects.
        centre: (T, Z) each track's expected detection.
        covariance: (T, Z, Z) that of the centre.
        clump_ratio: () that of `Clumps`. The source of a new object stands for a clump too.
    """

    points: Array
    log_clutter: Array
    returns: Returns
    log_odds: Array
    centre: Array
    covariance: Array
    clump_ratio: Array

    def on_numpy(self) -> Sources:
        """These as arrays, without a gradient."""
        like = np.zeros(())
        returns = Returns(*(converted(x, like) for x in self.returns))
        return Sources._make(returns if x is self.returns else converted(x, like) for x in self)


class Scorer:
    """Scores sets of detections.

    A set is held as its *sums* (..., 2 + Z + Z Z): those of 1, of the clutter's log intensity, of z
    and of z z'. Joining two sets adds their sums.

    Attributes:
        terms: (M, 2 + Z + Z Z) the sums of each detection alone.
        tracks, size: T and S.
    """

    def __init__(self, sources: Sources) -> None:
        self.sources, points = sources, sources.points
        self.tracks, self.size = len(sources.centre), len(sources.log_odds)
        self._xp, self._axes = namespace(points), points.shape[1]
        squares = (points[:, :, None] * points[:, None]).reshape(len(points), -1)
        log_clutter = sources.log_clutter[:, None]
        self.terms = joined([self._xp.ones_like(log_clutter), log_clutter, points, squares], 1)

    def sums(self, group: Integers, groups: int) -> Array:
        """(groups, ...) the sums of the detections in each group, from each one's (M,)."""
        width = self.terms.shape[1]
        slots = (group[:, None] * width + np.arange(width)).ravel()
        totals = sums(self._xp.asarray(slots), self.terms.reshape(-1), groups * width)
        return totals.reshape(groups, width)

    def moments(self, sums: Array) -> tuple[Array, Array, Array]:
        """The count (...), which is 1 for an empty set, the centroid and the scatter."""
        axes, count = self._axes, sums[..., 0].clip(min=1)
        total, squares = sums[..., 2 : 2 + axes], sums[..., 2 + axes :]
        centroid = total / count[..., None]
        squares = squares.reshape(*count.shape, axes, axes)
        return count, centroid, squares - total[..., None] * centroid[..., None, :]

    def score(self, sums: Array, source: Integers) -> Array:
        """(...) the log odds that sets come from these sources, and are not all single false ones.

        An empty set scores 0.
        """
        xp, sources, (count, centroid, scatter) = self._xp, self.sources, self.moments(sums)
        expected, is_track = sources.returns[source], xp.asarray(source < self.tracks)
        shape, noise = log_scatter(expected, count, scatter)
        score = log_count(expected, count) + sources.log_odds[source]
        if sources.clump_ratio > 0:
            clump = log_clump(sources.clump_ratio, count) + sums[..., 1] / count
            score = xp.where(is_track, score, xp.logaddexp(score, clump))
        if self.tracks:
            track = source.clip(max=self.tracks - 1)
            apart, near = centroid - sources.centre[track], sources.covariance[track] + noise
            far = near + _DISPLACEMENT**2 * expected.spread
            near, far = log_normal(apart, xp.stack([near, far]))
            place = xp.logaddexp(near + math.log1p(-_DISPLACED), far + math.log(_DISPLACED))
            score = score + place * is_track
        return xp.where(sums[..., 0] > 0.5, score + shape - sums[..., 1], 0.0)


def log_normal(apart: Array, covariance: Array) -> Array:
    """(...) log N(apart; 0, covariance), for the shapes (..., Z) and (..., Z, Z)."""
    precision, log_size = inverted(covariance)
    distance = (apart[..., None] * precision * apart[..., None, :]).sum((-2, -1))
    return -(distance + log_size + apart.shape[-1] * LOG_TWO_PI) / 2
