"""The shift and the noise between two scans, from the displacements of all pairs of detections.

Two detections of one object differ by the drift between them plus noise. Among all pairs they
form a sharp peak on a smooth background. Nothing here needs a unit or a starting value.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree
from scipy.special import betainc

from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.smoothing.static_map.arrays import TINY, squares

CLUSTER = 4  # the fewest pairs that show a peak's width as well as its place
_CLUSTER_SIZES = 2 ** np.arange(8)  # a larger peak shows at its core, so these are enough
_CENTRES = 32  # the most crowded places that are tested; a peak is among the first few
_FALSE_PEAK = 0.05  # the probability of a peak by chance, over all places and sizes (Bonferroni)

_RADIUS_STEP = 0.25  # in octaves; the fit that follows does the rest
# A peak's excess in standard deviations, as dozens of radii are tried. N pairs can give no more
# than about sqrt(N), so where they are few, this share of that will do.
_SIGNIFICANT, _REACHABLE = 5.0, 0.8
_CONTRAST = 1.3  # with many pairs, even the gentle slope of the background is significant
_BEST_RADIUS = 1.5  # in standard deviations: about where a Gaussian stands out most
BOX = 4  # in standard deviations: all of the peak, and enough background to level it
_BOXES, _EM_STEPS = 4, 10  # enough for a width within a few percent
_MOST_IN_PEAK = 0.99  # EM could never bring back a background of 0


def displacements(points: Floats, tree: KDTree, neighbours: int) -> Floats:
    """(N K, D) from each point's K nearest points in the tree to the point itself."""
    _, nearest = tree.query(points, np.arange(1, min(neighbours, tree.n) + 1))
    return points.repeat(nearest.shape[1], 0) - tree.data.take(nearest.ravel(), 0)


def around_peak(differences: Floats, floor: float) -> Floats | None:
    """The differences (N, D) less the centre of their sharpest cluster, if one is significant.

    Where points are locally uniform, the volume to the k-th neighbour over that to the m-th has
    the distribution Beta(k, m - k). A cluster of k + 1 points gives a ratio far too small for it.
    """
    count, dims = differences.shape
    if count <= 2 * _CLUSTER_SIZES[0]:
        return None
    tree = KDTree(differences)
    crowded = tree.query(differences, [min(CLUSTER, count // 2)])[0][:, 0].argsort()[:_CENTRES]
    inner = _CLUSTER_SIZES[count > 2 * _CLUSTER_SIZES]
    distance, nearest = tree.query(differences[crowded], 2 * inner[-1] + 1)
    distance = np.maximum(distance, floor)
    # A 3-D sample is often a thin slab, in which the count grows as an area does.
    ratio = (distance[:, inner] / distance[:, 2 * inner]) ** min(dims, 2)
    chance = betainc(inner, inner, ratio)
    evidence = -np.log(np.maximum(chance, TINY)) - np.log(count * len(inner) / _FALSE_PEAK)
    if evidence.max() <= 0:
        return None
    # Per member, so that a tight cluster wins over the broad outline of the scene.
    row, column = np.unravel_index((evidence / (inner + CLUSTER)).argmax(), evidence.shape)
    members = nearest[row, : inner[column] + 1]
    offsets = differences - differences[members].mean(0)
    offsets[members] *= np.sqrt(len(members) / inner[column])  # They pulled the centre their way.
    return offsets


def peak_spread(differences: Floats, floor: Floats, fewest: int = CLUSTER) -> Floats | None:
    """(D,) the standard deviations of a peak at zero in differences (N, D), if there is one.

    Each radius that holds the `fewest` pairs is judged by their excess over the ring around it.
    The radius whose excess would fix a shift best is taken, so the finest real structure wins.
    """
    dims = differences.shape[1]
    distance = np.sqrt(np.sort(squares(differences)))
    if len(distance) < 2 * CLUSTER:
        return None
    least = max(distance[fewest - 1], 2 * float(np.linalg.norm(floor)))
    radii = least * 2 ** np.arange(0, np.log2(max(distance[-1] / least, 1)) + 0.5, _RADIUS_STEP)
    inside, around = np.searchsorted(distance, [radii, 2 * radii], side="right")
    share = 0.5**dims
    excess = (inside - share * around) / np.sqrt(share * (1 - share) * around)
    needed = min(_SIGNIFICANT, _REACHABLE * np.sqrt(len(distance)))
    real = (excess > needed) & (inside > _CONTRAST * share * around)
    if not real.any():
        return None
    radius = radii[np.where(real, excess / radii, 0).argmax()]
    return _fit_gaussian(differences, np.full(dims, radius / _BEST_RADIUS), floor)


def _fit_gaussian(differences: Floats, spread: Floats, floor: Floats) -> Floats:
    """Fit a Gaussian on a uniform background by EM, in a box that follows its shape."""
    size, every = np.log(spread).mean(), np.ascontiguousarray(np.square(differences).T)
    for _ in range(_BOXES):
        box = BOX * spread * np.exp(size - np.log(spread).mean())
        inside, share = every.compress((every <= box[:, None] ** 2).all(0), 1), 0.5
        if not inside.size:
            break
        for _ in range(_EM_STEPS):
            peak = np.exp(-0.5 / spread**2 @ inside)
            level = (1 - share) / share * np.prod(np.sqrt(2 * np.pi) * spread / (2 * box))
            member = peak / (peak + level)
            share = min(member.mean(), _MOST_IN_PEAK)
            spread = np.maximum(np.sqrt(inside @ member / member.sum()), floor)
    return spread
