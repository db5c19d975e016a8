"""What the displacements between pairs of detections reveal, before any setting is known.

Two detections of one object differ by the drift between them plus noise. Among all pairs they
form a sharp peak on a smooth background. Nothing here needs a unit or a starting value.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree
from scipy.special import betainc

from scpf_torch.kernels.compiled.jit import Floats, Integers


def sample(points: Floats, most: int, rng: np.random.Generator) -> Floats:
    """At most this many of the points (N, D), drawn at random."""
    return points if len(points) <= most else points[rng.choice(len(points), most, replace=False)]


def displacements(points: Floats, tree: KDTree, neighbours: int) -> Floats:
    """(N K, D) from each point's K nearest points in the tree to the point itself."""
    _, nearest = tree.query(points, np.arange(1, min(neighbours, tree.n) + 1))
    return (points[:, None] - tree.data[nearest]).reshape(-1, points.shape[1])


def cells(points: Floats) -> tuple[Integers, Integers]:
    """Each point's unit cell (N,) as an index, and the number of points in each cell."""
    key = np.zeros(len(points), np.int64)
    for column in points.T:
        # Overflow wraps around, which makes this a 64-bit hash of the cell's coordinates.
        key = key * 0x2545F4914F6CDD1D + np.floor(column).astype(np.int64)
    _, cell, counts = np.unique(key, return_inverse=True, return_counts=True)
    return cell, counts


def condense(points: Floats, size: float) -> tuple[Floats, Integers]:
    """The centroid (C, D) and the count (C,) of the points in each occupied cell of a grid."""
    cell, counts = cells(points / size)
    return np.stack([np.bincount(cell, column) / counts for column in points.T], 1), counts


def resolution(points: Floats) -> Floats:
    """(D,) the least spread that the values (N, D) can show, given how they were rounded."""
    floors = []
    for column in points[:: len(points) // 20_000 + 1].T:
        gaps = np.diff(np.unique(column))
        least = float(gaps.min()) if len(gaps) else 1.0
        rounded = (
            len(gaps) > 1 and np.mean(gaps < 1.5 * least) > 0.1 and least < np.ptp(column) / 20
        )
        floors.append(max(least / 2 if rounded else 0.0, 1e-6 * (np.ptp(column) or 1.0)))
    return np.array(floors)


def around_peak(differences: Floats, floor: float) -> Floats | None:
    """The differences (N, D) less the centre of their sharpest cluster, if one is significant.

    Where points are locally uniform, the volume to the k-th neighbour over that to the m-th has
    the law Beta(k, m - k). A cluster of k + 1 points shows as a ratio far too small for it.
    """
    count, dims = differences.shape
    if count < 3:
        return None
    tree = KDTree(differences)
    crowded = tree.query(differences, [min(4, count // 2)])[0][:, 0].argsort()[:32]
    inner = 2 ** np.arange(8)
    inner = inner[2 * inner < count]
    distance, nearest = tree.query(differences[crowded], 2 * inner[-1] + 1)
    distance = np.maximum(distance, floor)
    # A 3-D sample is often a thin slab, in which the count grows as an area does.
    ratio = (distance[:, inner] / distance[:, 2 * inner]) ** min(dims, 2)
    chance = betainc(inner, inner, ratio)
    evidence = -np.log(np.maximum(chance, 1e-300)) - np.log(20 * count * len(inner))
    if evidence.max() <= 0:
        return None
    # Per member, so that a tight cluster wins over the broad outline of the scene.
    row, column = np.unravel_index((evidence / (inner + 4)).argmax(), evidence.shape)
    members = nearest[row, : inner[column] + 1]
    offsets = differences - differences[members].mean(0)
    offsets[members] *= np.sqrt(len(members) / inner[column])  # They pulled the centre their way.
    return offsets


def peak_spread(differences: Floats, floor: Floats, fewest: int = 4) -> Floats | None:
    """(D,) the standard deviations of a peak at zero in differences (N, D), if there is one.

    Each radius that holds the `fewest` pairs is judged by their excess over the ring around it.
    The radius whose excess would fix a shift best is taken, so the finest real structure wins.
    """
    dims = differences.shape[1]
    distance = np.sort(np.linalg.norm(differences, axis=1))
    if len(distance) < 8:
        return None
    least = max(distance[fewest - 1], 2 * float(np.linalg.norm(floor)))
    radii = least * 2 ** np.arange(0, np.log2(max(distance[-1] / least, 1)) + 0.5, 0.25)
    inside, around = np.searchsorted(distance, [radii, 2 * radii], side="right")
    share = 0.5**dims
    excess = (inside - share * around) / np.sqrt(share * (1 - share) * around)
    real = (excess > min(5.0, 0.8 * np.sqrt(len(distance)))) & (inside > 1.3 * share * around)
    if not real.any():
        return None
    radius = radii[np.where(real, excess / radii, 0).argmax()]
    return _fit_gaussian(differences, np.full(dims, radius / 1.5), floor)


def _fit_gaussian(differences: Floats, spread: Floats, floor: Floats) -> Floats:
    """Fit a Gaussian on a uniform background by EM, in a box that follows its shape."""
    size = np.log(spread).mean()
    for _ in range(4):
        box = 4 * spread * np.exp(size - np.log(spread).mean())
        squares, share = differences[(np.abs(differences) <= box).all(1)] ** 2, 0.5
        if not len(squares):
            break
        for _ in range(10):
            peak = np.exp(-0.5 * squares @ spread**-2) / np.prod(np.sqrt(2 * np.pi) * spread)
            member = share * peak / (share * peak + (1 - share) / np.prod(2 * box))
            share = min(member.mean(), 0.99)
            spread = np.maximum(np.sqrt(member @ squares / member.sum()), floor)
    return spread
