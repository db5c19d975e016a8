"""Find out whether objects give several detections in a scan, before any filter runs.

A filter for point objects takes such a cluster for a crowd, and can spend minutes on the ways to
match its members. But a crowd of point objects, such as a shoal, is clustered too. The difference
is that its members can be told apart: each follows its own detections in the scans before and
after more closely than it lies to its neighbours. The points of one object are scattered anew in
each scan, so the noise that `estimate_settings` fits to them covers their neighbours.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import chdtri

from scpf_torch.calibration.initial.neighbours import ball_volume, evenly
from scpf_torch.calibration.initial.scene import InitialEstimates, estimate_settings
from scpf_torch.core.sampling import Floats
from scpf_torch.core.scans import Recording
from scpf_torch.core.scene import SceneSettings

_MOST_SCANS, _MOST_DETECTIONS, _FEWEST_DETECTIONS = 100, 5000, 50  # of the sample
_OUTLYING = 0.01  # the share of the detections, at either end of an axis, that is outside the field
# A neighbour is *within the noise* if a second reading of one place would be nearer this often.
_WITHIN_NOISE = 0.63
# The share of the objects' detections that must have one, beyond chance. Two detections an object
# give 0.63, and point objects in a row, three standard deviations apart, give 0.3.
_CLUSTERED = 0.45
# Where no objects were found, as when clusters keep still, a neighbour counts if evenly spread
# detections would put one so near this seldom.
_BY_CHANCE = 0.05
# Detections are joined into a cluster within this many times the median distance to a neighbour,
# or as far as evenly spread ones would have the second number of neighbours, if that is further.
_LINK, _LINKED_BY_CHANCE = 3.0, 0.2
_LINKED = 16  # neighbours that each detection is joined to at most, which bounds the work


class Clusters(NamedTuple):
    """Rough figures for objects that give several detections.

    Attributes:
        returns: The number of detections of a typical object in a scan.
        extent: Their standard deviation about its centre, along each axis.
    """

    returns: float
    extent: float


def several_detections(
    recording: Recording, estimates: InitialEstimates[Any] | None = None
) -> Clusters | None:
    """The clusters of a recording of positions, if most objects give several detections a scan.

    `estimates` are those of `estimate_settings` for this recording, if the caller has them.
    """
    sizes = np.diff(recording.starts)
    if len(recording.points) < _FEWEST_DETECTIONS or (sizes > 1).sum() < 3:
        return None
    estimates = estimates or estimate_settings(recording, SceneSettings(), [None])
    axes, filled = recording.points.shape[1], np.flatnonzero(sizes)
    low, high = np.quantile(recording.points, [_OUTLYING, 1 - _OUTLYING], axis=0)
    if not (high > low).all() or not len(estimates.points):
        return None
    chosen = evenly(filled, min(_MOST_SCANS, _MOST_DETECTIONS / sizes[filled].mean()))
    scans = [recording.points[recording.starts[t] : recording.starts[t + 1]] for t in chosen]
    points, volume = np.concatenate(scans), math.prod(high - low)
    nearest = np.concatenate([KDTree(scan).query(scan, [2])[0][:, 0] for scan in scans])
    density = np.repeat(sizes[chosen] - 1, sizes[chosen]) / volume
    # A detection is as likely to be an object's as the nearest one that the fit has judged.
    weights = 1 - estimates.false[KDTree(estimates.points).query(points)[1]]
    if weights.any():
        radius = estimates.noise[0] * math.sqrt(2 * chdtri(axes, 1 - _WITHIN_NOISE))
        chance = -np.expm1(-density * ball_volume(radius, axes))
        close = nearest < radius
    else:
        weights, chance = np.ones(len(points)), np.full(len(points), _BY_CHANCE)
        close = np.isfinite(nearest)
        close[close] = density[close] * ball_volume(nearest[close], axes) < _BY_CHANCE
    excess, room = weights @ (close - chance), weights @ (1 - chance)
    # The second term is three standard deviations of a count, in which a pair counts twice.
    if excess <= max(_CLUSTERED * room, 3 * math.sqrt(2 * weights @ (chance * (1 - chance)))):
        return None
    sparse = (_LINKED_BY_CHANCE / ball_volume(1.0, axes) / density.mean()) ** (1 / axes)
    link = max(_LINK * float(np.median(nearest[close])), sparse)
    number, spread = np.concatenate([_clusters_of(scan, link) for scan in scans], 1)[:, close]
    return Clusters(max(float(np.median(number)), 2.0), float(np.median(spread)))


def _clusters_of(points: Floats, link: float) -> Floats:
    """(2, M) the size and the standard deviation of the cluster of each of the points (M, Z)."""
    count = len(points)
    apart, others = KDTree(points).query(points, _LINKED + 1)
    own, rank = np.nonzero(apart <= link)
    graph = coo_array((np.ones(len(own)), (own, others[own, rank])), (count, count))
    cluster = connected_components(graph, directed=False)[1]
    sizes = np.bincount(cluster)
    centres = np.stack([np.bincount(cluster, values) for values in points.T], 1) / sizes[:, None]
    squares = np.bincount(cluster, ((points - centres[cluster]) ** 2).mean(1))
    return np.stack([sizes, np.sqrt(squares / (sizes - 1).clip(1))])[:, cluster]
