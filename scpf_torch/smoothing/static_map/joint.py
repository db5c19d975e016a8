"""The path and the emitters together, along one axis, given the association probabilities.

This is a linear Gaussian model. Eliminating the emitters leaves (M - C) path = pull, where M holds
the path's prior and each scan's weight, and C couples scans that see the same emitters. A Kalman
smoother inverts M, which makes it the preconditioner of conjugate gradients.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from scpf_torch.kernels.compiled.jit import Floats, Integers, kernel
from scpf_torch.smoothing.static_map.arrays import TINY, Flags
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.emitters import EmitterMap
from scpf_torch.smoothing.static_map.path import PathPrior, Series
from scpf_torch.smoothing.static_map.prefetch import AHEAD, prefetch

# Conjugate gradients stop once a step could gain no more than this in twice the log likelihood.
_SOLVED, _MOST_ITERATIONS = 1e-3, 60
_ROUGHLY = 0.02  # the same for a simulated error, whose own size is about 1 or more
_FAINT = 1e-6  # a weight that changes nothing, but lets an empty first scan be probed
# Sixteen draws fix a standard deviation to 18%. Fewer are made beyond this many links in all.
_DRAWS, _DRAW_BUDGET = (3, 16), 1e7


@kernel
def _links(
    starts: Integers,
    candidates: NDArray[np.int32],
    shares: Floats,
    positions: Floats,
    variances: Floats,
    emitters: int,
    weights: Floats,
    emitter: NDArray[np.int32],
) -> tuple[NDArray[np.int32], Floats, Floats, Floats]:
    """Fill in the values and columns of the sparse (T, K) weights of scans on emitters.

    Returns their row starts, each scan's weight (T,) and weighted sum of positions (T,), and the
    same two for each emitter (K, 2).
    """
    scans, link = len(starts) - 1, 0
    rows, totals = np.zeros(scans + 1, np.int32), np.zeros((emitters, 2))
    scan_weight, moment = np.zeros(scans), np.zeros(scans)
    for t in range(scans):
        for i in range(starts[t], starts[t + 1]):
            prefetch(totals, candidates[min(i + AHEAD, len(shares) - 1), 0])
            for c in range(shares.shape[1]):
                if shares[i, c] != 0:
                    k, weight = candidates[i, c], shares[i, c] / variances[i]
                    weights[link], emitter[link] = weight, k
                    totals[k, 0] += weight
                    totals[k, 1] += weight * positions[i]
                    scan_weight[t] += weight
                    moment[t] += weight * positions[i]
                    link += 1
        rows[t + 1] = link
    return rows, scan_weight, moment, totals


class Joint:
    """The model along one axis, expanded about the current path.

    Attributes:
        series: What each scan says of the drift if the emitters are taken as known.
    """

    def __init__(
        self,
        cloud: Cloud,
        emitters: EmitterMap,
        positions: Floats,
        variances: Floats,
        path: Floats,
        jumps: Flags,
        sharpness: float,
        scatter: float,
    ) -> None:
        """Take the corrected `positions` (R,), their `variances` (R,), and the `path` (T,)."""
        count = np.count_nonzero(emitters.shares != 0)
        weights, emitter = np.empty(count), np.empty(count, np.int32)
        rows, weight, moment, totals = _links(
            cloud.starts,
            emitters.candidates,
            emitters.shares,
            positions,
            variances * (scatter / sharpness**2),
            emitters.size,
            weights,
            emitter,
        )
        self.links = csr_array((weights, emitter, rows), shape=(len(cloud), emitters.size))
        self.by_emitter = self.links.T
        self.emitter_variance = 1 / np.maximum(totals[:, 0], TINY)
        pull = moment - self.links @ (totals[:, 1] * self.emitter_variance)
        self.variance = np.divide(1, weight, out=np.zeros_like(weight), where=weight > 0)
        self.path = path
        self.series = Series(cloud.times, path + pull * self.variance / sharpness, weight, jumps)

    def _by_scan(self, values: Floats) -> Floats:
        first, filled = self.links.indptr[:-1], np.diff(self.links.indptr) > 0
        sums = np.zeros(len(first))
        sums[filled] = np.add.reduceat(values, first[filled])
        return sums

    def _couple(self, path: Floats) -> Floats:
        return self.links @ (self.emitter_variance * (self.by_emitter @ path))

    def _solve(
        self, smooth: Callable[[Floats], Floats], residual: Floats, enough: float = _SOLVED
    ) -> Floats:
        """(M - C)^-1 residual. M is never formed: its product with the direction is carried."""
        solution, direction, image = (np.zeros_like(residual) for _ in range(3))
        previous = np.inf
        for _ in range(_MOST_ITERATIONS):
            smoothed = smooth(residual * self.variance)
            size = float(residual @ smoothed)
            if size < enough:
                break
            direction = smoothed + size / previous * direction
            image = residual + size / previous * image
            product = image - self._couple(direction)
            if (curvature := direction @ product) <= 0:
                break
            solution += size / curvature * direction
            residual, previous = residual - size / curvature * product, size
        return solution

    def _centred(self, path: Floats) -> Floats:
        return path - path @ self.series.weights / self.series.weights.sum()

    def best_path(self, prior: PathPrior) -> tuple[Floats, Floats]:
        """(T,) the most probable path, and (T,) its variance if the emitters were known."""
        path, variance = self.series.smooth(prior)[:2]
        # The constant offset is free, and is kept where it was so that the emitters stay put.
        change = self._centred(path - self.path)
        change += self._solve(self.series.smoother(prior), self._couple(change))
        return self.path + self._centred(change), variance

    def variances(self, prior: PathPrior, rough: PathPrior) -> Floats:
        """(2, T) the variance of the path about its own mean level, and about its first scan.

        `rough` is the prior to take for the part that would remain if the emitters were known.
        """
        weights = self.series.weights.copy()
        weights[0] = max(weights[0], _FAINT * weights.mean())
        unit = np.eye(1, len(weights))[0] / weights[0]
        with_first, own = replace(self.series, weights=weights).smooth(rough, unit)[:2]
        from_first = np.maximum(own + own[0] - 2 * with_first, 0)
        errors = self._errors_from_emitters(prior)
        return np.stack(
            [own + (errors**2).mean(0), from_first + ((errors - errors[:, :1]) ** 2).mean(0)]
        )

    def _errors_from_emitters(self, prior: PathPrior) -> Floats:
        """(S, T) simulated errors of the path that come from not knowing where the emitters are."""
        rng, errors = np.random.default_rng(0), []
        roots, smooth = np.sqrt(self.links.data), self.series.smoother(prior)
        # With millions of detections the emitters are known well, and a rough figure will do.
        for _ in range(int(np.clip(_DRAW_BUDGET // len(roots), *_DRAWS))):
            truth = self.series.draw(prior, rng)
            noise = roots * rng.standard_normal(len(roots), np.float32)
            seen = truth + self._by_scan(noise) * self.variance
            error = self._centred(smooth(seen) - truth)
            emitter_error = np.bincount(self.links.indices, noise, len(self.emitter_variance))
            residual = self._couple(error) - self.links @ (self.emitter_variance * emitter_error)
            residual -= self.series.weights * residual.sum() / self.series.weights.sum()
            errors.append(self._centred(self._solve(smooth, residual, _ROUGHLY)))
        return np.array(errors)
