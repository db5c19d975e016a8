"""The path and the sites together, along one axis, once the detections are shared out.

This is a linear Gaussian model. Eliminating the sites leaves (M - C) path = pull, where M holds
the path's prior and each scan's weight, and C couples scans that see the same sites. A Kalman
smoother inverts M, which makes it the preconditioner of conjugate gradients.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from scpf_torch.drift.cloud import Cloud
from scpf_torch.drift.kalman import Flags
from scpf_torch.drift.path import PathPrior, Series
from scpf_torch.drift.sites import SiteMap
from scpf_torch.kernels.compiled.jit import Floats


class Joint:
    """The model along one axis, linearised at a path.

    Attributes:
        series: What each scan says of the drift if the sites are taken as known.
    """

    def __init__(
        self,
        cloud: Cloud,
        sites: SiteMap,
        positions: Floats,
        variances: Floats,
        path: Floats,
        jumps: Flags,
        sharpness: float,
        scatter: float,
    ) -> None:
        """Take the corrected `positions` (R,), their `variances` (R,), and the `path` (T,)."""
        used = sites.shares > 0
        per_detection = used.sum(1)
        rows = np.append(0, per_detection.cumsum())[cloud.starts]
        weights = sites.shares[used] * np.repeat(sharpness**2 / scatter / variances, per_detection)
        site, positions = sites.candidates[used], np.repeat(positions, per_detection)
        self.links = csr_array((weights, site, rows), shape=(len(cloud), sites.size))
        self.site_variance = 1 / np.maximum(self.links.sum(0), 1e-300)
        centres = np.bincount(site, weights * positions, sites.size) * self.site_variance
        weight = self.links.sum(1)
        self.variance = np.divide(1, weight, out=np.zeros_like(weight), where=weight > 0)
        pull = self._by_scan(weights * (positions - centres[site]))
        self.path = path
        self.series = Series(cloud.times, path + pull * self.variance / sharpness, weight, jumps)

    def _by_scan(self, values: Floats) -> Floats:
        return np.diff(np.append(0, values.cumsum())[self.links.indptr])

    def _couple(self, path: Floats) -> Floats:
        return self.links @ (self.site_variance * (self.links.T @ path))

    def _solve(self, prior: PathPrior, residual: Floats) -> Floats:
        """(M - C)^-1 residual. M is never formed: its product with the direction is carried."""
        solution, direction, image = (np.zeros_like(residual) for _ in range(3))
        previous = np.inf
        for _ in range(60):
            smoothed = self.series.smooth(prior, residual * self.variance)[0]
            size = float(residual @ smoothed)
            if size < 1e-3:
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
        return path - np.average(path, weights=self.series.weights)

    def best_path(self, prior: PathPrior) -> tuple[Floats, Floats]:
        """(T,) the most probable path, and (T,) its variance if the sites were known."""
        path, variance = self.series.smooth(prior)[:2]
        # The constant offset is free, and is kept where it was so that the sites stay put.
        change = self._centred(path - self.path)
        return self.path + self._centred(
            change + self._solve(prior, self._couple(change))
        ), variance

    def variance_from_sites(self, prior: PathPrior, draws: int = 12) -> Floats:
        """(T,) what the doubt about the sites adds to the path's variance, by simulation."""
        rng, total = np.random.default_rng(0), np.zeros(len(self.path))
        for _ in range(draws):
            truth = self.series.draw(prior, rng)
            noise = np.sqrt(self.links.data) * rng.normal(size=len(self.links.data))
            seen = truth + self._by_scan(noise) * self.variance
            error = self._centred(self.series.smooth(prior, seen)[0] - truth)
            site_error = np.bincount(self.links.indices, noise, len(self.site_variance))
            residual = self._couple(error) - self.links @ (self.site_variance * site_error)
            residual -= self.series.weights * residual.sum() / self.series.weights.sum()
            total += self._centred(self._solve(prior, residual)) ** 2
        return total / draws
