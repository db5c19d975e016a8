"""The path and the sites together, along one axis, once the detections are shared out.

This is a linear Gaussian model. Eliminating the sites leaves (M - C) path = pull, where M holds
the path's prior and each scan's weight, and C couples scans that see the same sites. A Kalman
smoother inverts M, which makes it the preconditioner of conjugate gradients.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from scpf_torch.apps.drift.arrays import TINY, Flags
from scpf_torch.apps.drift.cloud import Cloud
from scpf_torch.apps.drift.path import PathPrior, Series
from scpf_torch.apps.drift.sites import SiteMap
from scpf_torch.kernels.compiled.jit import Floats

# Conjugate gradients stop once a step could gain no more than this in twice the log likelihood.
_SOLVED, _MOST_ITERATIONS = 1e-3, 60
_ROUGHLY = 0.02  # the same for a simulated error, whose own size is about 1 or more
_FAINT = 1e-6  # a weight that changes nothing, but lets an empty first scan be probed
# Sixteen draws fix a deviation to 18%. Fewer are made if they would pass this many links in all.
_DRAWS, _DRAW_BUDGET = (3, 16), 1e7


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
        rows = np.append(0, per_detection.cumsum())[cloud.starts].astype(np.int32)
        weights = sites.shares[used] * np.repeat(sharpness**2 / scatter / variances, per_detection)
        site, positions = sites.candidates[used], np.repeat(positions, per_detection)
        self.links = csr_array((weights, site, rows), shape=(len(cloud), sites.size))
        self.site_variance = 1 / np.maximum(self.links.sum(0), TINY)
        centres = np.bincount(site, weights * positions, sites.size) * self.site_variance
        weight = self.links.sum(1)
        self.variance = np.divide(1, weight, out=np.zeros_like(weight), where=weight > 0)
        pull = self._by_scan(weights * (positions - centres[site]))
        self.path = path
        self.series = Series(cloud.times, path + pull * self.variance / sharpness, weight, jumps)

    def _by_scan(self, values: Floats) -> Floats:
        links = self.links
        return csr_array((values, links.indices, links.indptr), links.shape).sum(1)

    def _couple(self, path: Floats) -> Floats:
        return self.links @ (self.site_variance * (self.links.T @ path))

    def _solve(self, prior: PathPrior, residual: Floats, enough: float = _SOLVED) -> Floats:
        """(M - C)^-1 residual. M is never formed: its product with the direction is carried."""
        solution, direction, image = (np.zeros_like(residual) for _ in range(3))
        previous = np.inf
        for _ in range(_MOST_ITERATIONS):
            smoothed = self.series.smooth(prior, residual * self.variance)[0]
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
        return path - np.average(path, weights=self.series.weights)

    def best_path(self, prior: PathPrior) -> tuple[Floats, Floats]:
        """(T,) the most probable path, and (T,) its variance if the sites were known."""
        path, variance = self.series.smooth(prior)[:2]
        # The constant offset is free, and is kept where it was so that the sites stay put.
        change = self._centred(path - self.path)
        return self.path + self._centred(
            change + self._solve(prior, self._couple(change))
        ), variance

    def variances(self, prior: PathPrior, rough: PathPrior) -> Floats:
        """(2, T) the variance of the path about its own mean level, and about its first scan.

        `rough` is the prior to take for the part that would remain if the sites were known.
        """
        weights = self.series.weights.copy()
        weights[0] = max(weights[0], _FAINT * weights.mean())
        unit = np.eye(1, len(weights))[0] / weights[0]
        with_first, own = replace(self.series, weights=weights).smooth(rough, unit)[:2]
        from_first = np.maximum(own + own[0] - 2 * with_first, 0)
        errors = self._errors_from_sites(prior)
        return np.stack(
            [own + (errors**2).mean(0), from_first + ((errors - errors[:, :1]) ** 2).mean(0)]
        )

    def _errors_from_sites(self, prior: PathPrior) -> Floats:
        """(S, T) simulated errors of the path that come from not knowing where the sites are."""
        rng, errors = np.random.default_rng(0), []
        roots = np.sqrt(self.links.data)
        # With millions of detections the sites are known well, and a rough figure will do.
        for _ in range(int(np.clip(_DRAW_BUDGET // len(roots), *_DRAWS))):
            truth = self.series.draw(prior, rng)
            noise = roots * rng.standard_normal(len(roots), np.float32)
            seen = truth + self._by_scan(noise) * self.variance
            error = self._centred(self.series.smooth(prior, seen)[0] - truth)
            site_error = np.bincount(self.links.indices, noise, len(self.site_variance))
            residual = self._couple(error) - self.links @ (self.site_variance * site_error)
            residual -= self.series.weights * residual.sum() / self.series.weights.sum()
            errors.append(self._centred(self._solve(prior, residual, _ROUGHLY)))
        return np.array(errors)
