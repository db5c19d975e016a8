"""Scans with few matched detections on a stage that shakes by more than the noise.

There one chance match can give the scan a wrong offset, which EM cannot undo. So each such scan is
placed anew: every way to put one of its detections on an emitter is weighed against the others, and
against what the well-matched scans around it predict.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import softmax

from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.smoothing.static_map.arrays import Flags
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.pairs import BOX
from scpf_torch.smoothing.static_map.path import PathPrior, Series, find_jumps

MOST_DETECTIONS = 100  # of a scan, as the work grows with their square
# Expected counts of matches that round to at most one, two and three. One match can be had
# anywhere, and two by luck, so these are weak wherever a scan usually has more.
_ONE, _TWO, _THREE = 1.5, 2.5, 3.5
_POOR = 0.3  # and so is this share of the usual matches
_NEAREST = 3  # the emitters that each detection may be put on
_PLAUSIBLE = 5  # standard deviations of the predicted offset


def weak_scans(matched: Floats) -> Flags:
    """(T,) the scans whose matches (T,) are too few to rule out chance."""
    usual = float(np.median(matched))
    return (matched < max(_TWO if usual > _THREE else _ONE, _POOR * usual)) & (usual > _ONE)


def predict(series: list[Series], priors: list[PathPrior], weak: Flags) -> tuple[Floats, Flags]:
    """The path's mean and variance (2, T, D), and its jumps (T,), without the weak scans."""
    series = [replace(each, weights=each.weights * ~weak) for each in series]
    jumps = find_jumps(series, priors) if series[0].jumps.any() else series[0].jumps
    moments = [
        replace(each, jumps=jumps).smooth(prior)[:2]
        for each, prior in zip(series, priors, strict=True)
    ]
    return np.stack(moments, -1), jumps


class Placer:
    """Weighs the offsets of single scans against emitters (K, D) with these counts (K,)."""

    def __init__(
        self, cloud: Cloud, emitters: Floats, counts: Floats, spread: Floats, clutter: float
    ) -> None:
        self.cloud, self.spread, self.tree = cloud, spread, KDTree(emitters / spread)
        volume = np.prod(np.maximum(cloud.extent / spread / np.sqrt(2 * np.pi), 1))
        self.heights = counts * volume / clutter

    def place(self, scan: int, mean: Floats, variance: Floats) -> Floats:
        """(3, D) the best offset under a Gaussian prior, and its rivals' pull and variance."""
        points = (self.cloud.between(scan, scan + 1)[:MOST_DETECTIONS] - mean) / self.spread
        prior = variance / self.spread**2 + 1
        _, near = self.tree.query(points, np.arange(1, min(_NEAREST, self.tree.n) + 1))
        votes = (points[:, None] - self.tree.data[near]).reshape(-1, len(mean))
        plausible = (votes**2 / prior).sum(1) < _PLAUSIBLE**2
        votes, heights = votes[plausible], self.heights[near].ravel()[plausible]
        # Two detections each have noise, hence the doubled variance of the kernel.
        kernels = heights * np.exp(-((votes[:, None] - votes) ** 2).sum(-1) / 4)
        log_odds = np.log1p(kernels).sum(1) - np.log((kernels > 1).sum(1).clip(1))
        log_odds -= (votes**2 / prior + np.log(prior)).sum(1) / 2
        # The last hypothesis is that every detection is false.
        chances, offsets = softmax(np.append(log_odds, 0.0)), np.vstack([votes, 0 * mean])
        agree = ((offsets[:, None] - offsets) ** 2).sum(-1) < BOX**2
        support = agree @ chances
        rivals = chances * ~agree[support.argmax()]
        best = np.average(offsets, 0, chances - rivals)
        pull = rivals @ (offsets - best)
        squares = rivals @ (offsets - best) ** 2 + rivals[-1] * prior - pull**2
        return np.stack([mean + best * self.spread, pull * self.spread, squares * self.spread**2])
