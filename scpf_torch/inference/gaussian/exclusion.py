"""Correcting u for the fact that a track gives at most one detection in a scan.

The search takes tracks as Poisson, so a second detection near a landmark pulls at the parent beside
the first. The daughter's update shares the detections out properly, but only after u is fixed.
"""

from __future__ import annotations

from scpf_torch.kernels.arrays import Array, converted, eye, indices, inverted, namespace, sums
from scpf_torch.kernels.interface import UpdateTerms
from scpf_torch.kernels.shift import Explanation

_MOST_TAKEN = 1.05  # detections by one track: a smaller excess moves u by a twentieth of a pair
_LEAST_DOUBT = 1e-12  # a pair's chance of being wrong, so that its odds are finite


def exclusive_mean(terms: UpdateTerms, loadings: Array, found: Explanation) -> Array:
    """(N, K) the mean of u, less the pull of what tracks have taken beyond one detection.

    It is one step of EM. `loadings` (N, J, Z, K) are those of the expected detections.
    """
    (component, detection, chance), mean = found.matches, found.mean
    xp, labels, size = namespace(mean), indices(terms.mixture.labels, mean), len(terms.detections)
    particle, own = component // max(labels.shape[1], 1), component % max(labels.shape[1], 1)
    label = labels[particle, own]
    tracks, track = xp.unique(label * len(labels) + particle, return_inverse=True)
    over = (sums(track, chance, len(tracks))[track] > _MOST_TAKEN) & (label >= 0) & (chance > 0)
    if not len(over := xp.where(over)[0]):
        return mean
    particle, own, detection, track = (x[over] for x in (particle, own, detection, track))
    chance = chance[over]
    edges, edge = xp.unique(track * size + detection, return_inverse=True)
    taken = sums(edge, chance, len(edges))
    odds = taken / (1 - taken).clip(_LEAST_DOUBT)
    kept = odds / (1 + sums(edges // size, odds, len(tracks)))[edges // size]
    excess = chance * (1 - kept / taken)[edge]

    matrix, expected = loadings[particle, own], terms.expected
    cross, width = matrix @ found.covariance[particle], matrix.shape[1]
    spread = converted(expected.covariance(terms.mixture.covariances), mean)[particle, own]
    if terms.extra_variance is not None:
        extra = converted(terms.extra_variance, mean)[detection]
        spread = spread + extra[:, None] * eye(width, mean)
    residual = converted(terms.detections, mean)[detection]
    residual = residual - converted(expected.mean, mean)[particle, own]
    residual = residual - (matrix @ mean[particle][..., None])[..., 0]
    for axis, period in enumerate(terms.periods or ()):
        if period:
            residual[:, axis] -= period * (residual[:, axis] / period).round()
    pull = cross.mT @ inverted(spread + cross @ matrix.mT)[0] @ residual[..., None]
    places = particle[:, None] * mean.shape[1] + xp.arange(mean.shape[1], device=mean.device)
    pulls = (excess[:, None] * pull[..., 0]).reshape(-1)
    return mean - sums(places.reshape(-1), pulls, len(mean) * mean.shape[1]).reshape(mean.shape)
