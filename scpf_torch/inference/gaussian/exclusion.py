"""A track gives at most one detection a scan, which the search does not know.

The search takes tracks as Poisson, so a second detection near a landmark pulls at the parent beside
the first. The daughter's update shares the detections out properly, but only after u is fixed.
"""

from __future__ import annotations

import numpy as np

from scpf_torch.kernels.compiled.jit import Floats, array
from scpf_torch.kernels.interface import UpdateTerms
from scpf_torch.kernels.shift import Explanation

_MOST_TAKEN = 1.05  # detections by one track: a smaller excess moves u by a twentieth of a pair
_LEAST_DOUBT = 1e-12  # a pair's chance of being wrong, so that its odds are finite


def exclusive_mean(terms: UpdateTerms, loadings: Floats, found: Explanation) -> Floats:
    """(N, K) the mean of u, less the pull of what tracks have taken beyond one detection.

    It is one step of EM. `loadings` (N, J, Z, K) are those of the expected detections.
    """
    (component, detection, chance), mean = found.matches, found.mean
    labels, size = terms.mixture.labels.numpy(force=True), len(terms.detections)
    particle, own = np.divmod(component, max(labels.shape[1], 1))
    label = labels[particle, own]
    track = np.unique(label * len(labels) + particle, return_inverse=True)[1]
    over = (np.bincount(track, chance)[track] > _MOST_TAKEN) & (label >= 0)
    if not over.any():
        return mean
    particle, own, detection, track = (x[over] for x in (particle, own, detection, track))
    chance = chance[over]
    edges, edge = np.unique(track * size + detection, return_inverse=True)
    taken = np.bincount(edge, chance)
    odds = taken / (1 - taken).clip(_LEAST_DOUBT)
    kept = odds / (1 + np.bincount(edges // size, odds))[edges // size]
    excess = chance * (1 - kept / taken)[edge]

    matrix, expected = loadings[particle, own], terms.expected
    cross = matrix @ found.covariance[particle]
    spread = array(expected.covariance(terms.mixture.covariances), 4)[particle, own]
    if terms.extra_variance is not None:
        spread += array(terms.extra_variance, 2)[detection, None] * np.eye(spread.shape[-1])
    residual = array(terms.detections, 2)[detection] - array(expected.mean, 3)[particle, own]
    residual -= (matrix @ mean[particle, :, None])[..., 0]
    for axis, period in enumerate(terms.periods or ()):
        if period:
            residual[:, axis] -= period * np.round(residual[:, axis] / period)
    pull = cross.mT @ np.linalg.solve(spread + cross @ matrix.mT, residual[..., None])
    mean = mean.copy()
    np.subtract.at(mean, particle, excess[:, None] * pull[..., 0])
    return mean
