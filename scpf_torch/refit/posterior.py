"""The modes of a refit as the `Paths` of a result."""

from __future__ import annotations

import numpy as np

from scpf_torch.inference.paths import Paths
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.refit.mode import Mode
from scpf_torch.refit.parents import Parents, inverse_lengths, tangent
from scpf_torch.refit.search import Found


def as_paths(parents: Parents, found: Found, times: Floats) -> Paths:
    """A history at the times (T,) with a Gaussian hypothesis for each mode."""
    names = parents.quantities(found.modes[0].noise)[0]
    parts = zip(*(_linked(parents, mode) for mode in found.modes), strict=True)
    values, loadings, gain = (np.stack(x, 1) for x in parts)
    rest, shift = np.eye(gain.shape[-1]) - gain @ gain.mT, np.zeros(gain.shape[1:-1])
    rows = [
        {"values": a, "loadings": b, "gain": c, "rest": d, "shift": shift, "weights": found.weights}
        for a, b, c, d in zip(values, loadings, gain, rest, strict=True)
    ]
    return Paths(names, times, rows * (len(times) // len(rows)), found.weights, 1)


def _linked(parents: Parents, mode: Mode) -> tuple[Floats, Floats, Floats]:
    """The values (T|1, Q + P), their loadings (T|1, Q + P, K) and the gains (T|1, K, K).

    Each scan keeps the K directions of the noise on which its parent depends. That is exact for
    constants. For a moving parent it keeps each scan's distribution, and that of each neighbouring
    pair.
    """
    _, reported, reported_slopes = parents.quantities(mode.noise)
    numbers, slopes = tangent(parents.near(mode.noise).numbers)
    numbers, slopes = (x.reshape(len(reported), -1, *x.shape[1:]) for x in (numbers, slopes))
    variances, axes = np.linalg.eigh(mode.covariance)
    root = axes * np.sqrt(variances.clip(0))
    own = slopes @ root
    basis = np.linalg.svd(inverse_lengths(own)[..., None] * own, full_matrices=False).Vh
    loadings = np.concatenate([reported_slopes @ root, own], 1) @ basis.mT
    return np.concatenate([reported, numbers], 1), loadings, np.roll(basis, 1, 0) @ basis.mT
