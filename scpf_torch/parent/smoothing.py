"""Estimates of the parent's past that use the scans after it."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from scpf_torch.parent.columns import Arrays, Columns, nest, part

Floats = NDArray[np.float64]


class LagSmoother:
    """Smooths each scan of a particle filter for as long as enough of its particles have heirs.

    Tracing ancestry to the end would leave one path and no error bars. Nor can a path be drawn
    backwards, as a daughter depends on all of its parent's past. So a scan's estimate is frozen
    just before the effective number of its ancestors falls too low.
    """

    LONGEST_LAG = 100
    FEWEST_ANCESTORS = 20.0

    def __init__(self, state: Arrays | None = None) -> None:
        self._frozen, self._open = Columns(part(state or {}, "frozen")), part(state or {}, "open")

    def add(self, values: Floats, weights: Floats, ancestors: NDArray[np.int64] | None) -> None:
        """Take a scan's quantities (N, Q), its weights (N,), and its resampling if it had one."""
        particles = len(weights)
        new: Arrays = {"values": values[None], "origins": np.arange(particles)[None]}
        new["moments"] = _moments(new["values"], weights)
        if self._open:
            old = dict(self._open)
            if ancestors is not None:
                old |= {name: old[name].take(ancestors, 1) for name in ("values", "origins")}
            lags = len(old["origins"])
            slots = old["origins"] + particles * np.arange(lags)[:, None]
            shares = np.bincount(slots.ravel(), np.tile(weights, lags), lags * particles)
            effective = 1 / (shares.reshape(lags, particles) ** 2).sum(1)
            # Older scans never have more ancestors than newer ones, so a prefix freezes.
            done = max(int((effective < self.FEWEST_ANCESTORS).sum()), lags + 1 - self.LONGEST_LAG)
            self._frozen.extend(moments=old["moments"][:done])
            old = {name: x[done:] for name, x in old.items()}
            old["moments"] = _moments(old["values"], weights)
            new = {name: np.concatenate([old[name], x]) for name, x in new.items()}
        self._open = new

    def path(self) -> tuple[Floats, Floats]:
        """The means and standard deviations, each (T, Q)."""
        moments = np.concatenate([*self._frozen.arrays().values(), self._open["moments"]])
        return moments[:, 0], moments[:, 1]

    def state(self) -> Arrays:
        """What the constructor needs to continue from here."""
        return nest(frozen=self._frozen.arrays(), open=self._open)


def _moments(values: Floats, weights: Floats) -> Floats:
    """(L, 2, Q) the mean and deviation of values (L, N, Q)."""
    mean = np.einsum("n,lnq->lq", weights, values)
    variance = np.einsum("n,lnq->lq", weights, (values - mean[:, None]) ** 2)
    return np.stack([mean, np.sqrt(variance)], 1)


class GaussianSmoother:
    """The Rauch-Tung-Striebel smoother of a Gaussian parent's K standard normal variables."""

    def __init__(self, state: Arrays | None = None) -> None:
        self._links = Columns(state)

    def add(
        self, values: Floats, loadings: Floats, shift: Floats, gain: Floats, rest: Floats
    ) -> None:
        """Take a scan, whose quantities are values (Q,) + loadings (Q, K) u.

        The variables of the scan before are shift (K,) + gain (K, K) u + N(0, rest (K, K)).
        """
        self._links.append(values=values, slopes=loadings, shift=shift, gain=gain, rest=rest)

    def path(self) -> tuple[Floats, Floats]:
        """The means and standard deviations, each (T, Q)."""
        links = self._links.arrays()
        values, loadings = links["values"].copy(), links["slopes"]
        variances = np.empty_like(values)
        mean, covariance = np.zeros(loadings.shape[-1]), np.eye(loadings.shape[-1])
        for t in reversed(range(len(values))):
            values[t] += loadings[t] @ mean
            variances[t] = (loadings[t] @ covariance * loadings[t]).sum(-1)
            gain = links["gain"][t]
            mean, covariance = (
                links["shift"][t] + gain @ mean,
                gain @ covariance @ gain.T + links["rest"][t],
            )
        return values, np.sqrt(variances.clip(0))

    def state(self) -> Arrays:
        """What the constructor needs to continue from here."""
        return self._links.arrays()
