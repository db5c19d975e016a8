"""Two clusters among the objects' displacements: a rigid one among movers, or two that move apart.

Each object's positions are averaged over bins of scans, and its *steps* are the differences between
successive bins. The members of a cluster share a mean step in each bin, about which they scatter by
a Student's t distribution. The clusters are fitted by classification EM (Celeux and Govaert 1992).
Any set of objects can be cut in two, so a cut counts only if a clear gap separates its parts.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import gammaln

from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.smoothing.static_map.arrays import TINY, Flags, squares

FEWEST_OBJECTS = 3  # of a group: two objects often move alike, as when they are joined
BINS = 6  # in the life of a typical object: few enough to average the noise, and show a curve
_DEGREES = 4  # of freedom: objects differ in their precision and in their speed
_MOST_ITERATIONS, _MOST_SEEDED, _MOST_POINTS = 30, 2000, 200_000  # bound the time
_LEAST_SCATTER = 1e-3  # in units of the noise, for coordinates that repeat exactly
# The distance between two clusters, over the sum of their widths. Cutting a Gaussian in two gives
# 1.3, a uniform spread 1.7 and a ring 2.1. With N objects, chance adds about this many over N.
_GAP, _GAP_BY_CHANCE = 2.3, 8
_TIGHT_BY_CHANCE = 1e-3  # the probability of a rigid cluster among objects that have none
_RIGID = 2.0  # a rigid cluster takes in the steps within this many times its own scatter
_SPREAD_OUT = 0.2  # of the objects' extent; a rigid cluster within less is one body, and may move
_LEAST_SHARE = 0.1  # of static objects; a smaller cluster could not bias the drift by their noise


@dataclass(frozen=True)
class _Steps:
    """E steps of N objects.

    Attributes:
        owner, bin: (E,) each step's object, and the bin that it leaves.
        values: (E, D).
        count: N.
        length: The number of scans in a bin.
    """

    owner: Integers
    bin: Integers
    values: Floats
    count: int
    length: float

    @classmethod
    def of(cls, labels: Integers, scans: Integers, points: Floats) -> _Steps:
        """From detections of the objects 0 to N - 1, with these labels and scans (R,)."""
        count = int(labels.max()) + 1
        first, last = np.full(count, scans.max()), np.zeros(count, np.int64)
        np.minimum.at(first, labels, scans)
        np.maximum.at(last, labels, scans)
        length = max(float(np.median((last - first + 1)[labels])) / BINS, 1.0)
        bins = ((scans - scans.min()) / length).astype(np.int64)
        stride = int(bins.max()) + 2  # so that no step leads from one object to the next
        keys, cell, sizes = np.unique(labels * stride + bins, False, True, True)
        means = np.stack([np.bincount(cell, column) / sizes for column in points.T], 1)
        joined = np.diff(keys) == 1
        owner, left = np.divmod(keys[:-1][joined], stride)
        # A missed detection shifts a bin's mean time, so each step is scaled to a whole bin.
        lags = np.diff(np.bincount(cell, scans) / sizes)[joined, None]
        return cls(owner, left, np.diff(means, axis=0)[joined] * (length / lags), count, length)

    def complete(self) -> tuple[Integers, Floats]:
        """The objects (M,) that span the busiest run of bins, and all their steps (M, F) in it."""
        span = min(BINS - 1, int(self.bin.max()) + 1)
        begins = np.arange(len(self.bin) - span + 1)
        ends = begins + span - 1
        whole = self.owner[ends] == self.owner[begins]
        begins = begins[whole & (self.bin[ends] - self.bin[begins] == span - 1)]
        if len(begins):
            begins = begins[self.bin[begins] == np.bincount(self.bin[begins]).argmax()]
        features = self.values[begins[:, None] + np.arange(span)]
        return self.owner[begins], features.reshape(len(begins), span * self.values.shape[1])

    def near(self, members: Flags, limit: float) -> Flags:
        """(N,) the objects that move with the members (N,), which those join in turn.

        An object's steps must lie within this mean squared distance of the members' median ones.
        """
        for _ in range(_MOST_ITERATIONS):
            own = members[self.owner]
            medians = pd.DataFrame(self.values[own]).groupby(self.bin[own]).median()
            misses = squares(self.values - medians.reindex(self.bin).to_numpy())
            judged = ~np.isnan(misses)
            total, entries = (
                np.bincount(self.owner[judged], x, self.count) for x in (misses[judged], None)
            )
            before, members = members, (entries > 1) & (total < limit * entries)
            if (members == before).all() or not members.any():
                break
        return members

    def log_likelihoods(self, members: Flags) -> Floats:
        """(N,) of each object's steps, under the cluster of the other members (N,)."""
        own, size, dims = members[self.owner], int(self.bin.max()) + 1, self.values.shape[1]
        counts = np.bincount(self.bin[own], minlength=size)[self.bin] - own
        by_bin = np.stack([np.bincount(self.bin[own], x, size) for x in self.values[own].T], 1)
        sums = by_bin[self.bin] - own[:, None] * self.values
        known, overall = own & (counts > 0), self.values[own].mean(0)
        if not known.any():
            return np.full(self.count, -np.inf)
        residuals = squares(self.values[known] - sums[known] / counts[known, None]) / dims
        scatter = max(np.median(residuals / (1 + 1 / counts[known])), _LEAST_SCATTER**2)
        # A bin's mean step has a Gaussian prior, which serves where the cluster has no member.
        prior = max(squares(self.values[own] - overall).mean() / dims - scatter, scatter)
        posterior = 1 / (1 / prior + counts / scatter)
        means = posterior[:, None] * (overall / prior + sums / scatter)
        variances = scatter + posterior
        distance, logs, entries = (
            np.bincount(self.owner, x, self.count)
            for x in (squares(self.values - means) / variances, np.log(variances), None)
        )
        return -((entries * dims + _DEGREES) * np.log1p(distance / _DEGREES) + dims * logs) / 2

    def fitted(self, one: Integers, other: Integers) -> Flags:
        """(N,) the members of the first cluster, where EM starts from these objects in each."""
        inside, outside = (np.isin(np.arange(self.count), each) for each in (one, other))
        stepped = np.bincount(self.owner, minlength=self.count) > 0
        for _ in range(_MOST_ITERATIONS):
            before = inside
            inside = stepped & (self.log_likelihoods(inside) > self.log_likelihoods(outside))
            outside = stepped & ~inside
            if (inside == before).all() or not inside.any() or not outside.any():
                break
        return inside


def clusters(labels: Integers, scans: Integers, points: Floats, moving: bool) -> list[Flags]:
    """(R,) for each way to split the objects, the detections of the cluster that stands out.

    Args:
        labels: (R,) each detection's object, or -1.
        scans: (R,) its scan.
        points: (R, D) without the drift that was fitted to them all, in units of the noise.
        moving: Whether the objects move by themselves, so that a rigid cluster may lie among them.
    """
    taken = labels >= 0
    if not taken.any():
        return []
    # A cluster of static objects is large, so a sample of them shows whether there is one.
    if not moving and (stride := int(taken.sum() // _MOST_POINTS)) > 1:
        some = np.where(labels % stride == 0, labels, -1)
        enough = np.count_nonzero(np.bincount(some + 1)) > BINS * FEWEST_OBJECTS / _LEAST_SHARE
        sampled = enough and (some >= 0).sum() < 2 * _MOST_POINTS
        if sampled and not clusters(some, scans, points, moving):
            return []
    owner = np.unique(labels[taken], return_inverse=True)[1]
    steps = _Steps.of(owner, scans[taken], points[taken])
    if len(steps.owner) < BINS:
        return []
    objects, features = steps.complete()
    stride = len(objects) // _MOST_SEEDED + 1
    objects, features = objects[::stride], features[::stride]
    if len(objects) < FEWEST_OBJECTS:
        return []
    stepped, dims = np.bincount(steps.owner, minlength=steps.count) > 0, points.shape[1]
    found = []
    if moving:
        sizes = np.bincount(owner)
        places = np.stack([np.bincount(owner, x) / sizes for x in points[taken].T], 1)
        tight, radius = _tight_cluster(features, places[objects])
        if tight.any():
            seed = np.isin(np.arange(steps.count), objects[tight])
            found.append(steps.near(seed, radius**2 * dims / features.shape[1]))
    else:  # the noise of static objects is white in their positions, not in their steps
        features = np.pad(
            features.reshape(len(objects), -1, dims).cumsum(1), ((0, 0), (1, 0), (0, 0))
        )
        features = (features - features.mean(1, keepdims=True)).reshape(len(objects), -1)
    cut = _best_cut(features)
    members = steps.fitted(objects[cut], objects[~cut])
    if _are_apart(features, inside := members[objects], moving):
        # Among static objects, only those that follow the fitted drift keep all their detections.
        strays = squares(features[inside]).mean() > squares(features[~inside]).mean()
        found.append(stepped & ~members if strays and not moving else members)
    if moving:
        # A rigid majority sets the tracker's scales, which cuts the others' tracks into pieces.
        members = steps.near(stepped, _RIGID**2 * dims * 2 / steps.length)
        found += [members] if 2 * members[objects].sum() > len(objects) else []
    rows = np.zeros((len(found), len(labels)), bool)
    for row, members in zip(rows, found, strict=True):
        row[taken] = members[owner]
    return list({row.tobytes(): row for row in rows}.values())


def _best_cut(features: Floats) -> Flags:
    """(M,) the smaller side of the best cut across the principal axis of the steps (M, F)."""
    centred = features - features.mean(0)
    along = centred @ np.linalg.svd(centred, full_matrices=False)[2][0]
    ordered, sizes = np.sort(along), np.arange(1, len(along))
    explained = ordered.cumsum()[:-1] ** 2 / (sizes * (len(along) - sizes))
    below = along <= ordered[explained.argmax()]
    return below if 2 * below.sum() <= len(below) else ~below


def _are_apart(features: Floats, inside: Flags, moving: bool) -> bool:
    """Whether a gap lies between the steps (M, F) of a cluster (M,) and those of the rest."""
    parts = features[inside], features[~inside]
    if min(map(len, parts)) < max(FEWEST_OBJECTS, 0 if moving else _LEAST_SHARE * len(inside)):
        return False
    between = parts[0].mean(0) - parts[1].mean(0)
    distance = float(np.linalg.norm(between))
    widths = [
        max((part @ between).std(ddof=1) / max(distance, TINY), part.var(0, ddof=1).mean() ** 0.5)
        for part in parts
    ]
    return bool(distance > _GAP * (1 + _GAP_BY_CHANCE / len(inside)) * sum(widths))


def _tight_cluster(features: Floats, places: Floats) -> tuple[Flags, float]:
    """Objects (M,) at places (M, D) far apart whose steps (M, F) agree beyond chance, if any.

    Also returns a radius that holds their steps and no others. Objects of constant velocity fill
    only D of the F dimensions, which makes chance likeliest. Of the n nearest to the centre, m
    then lie within a ratio r of the last one's distance with a probability under
    C(n, m) r^(D (m - 1)).
    """
    count, dims = places.shape
    reach, nearest = KDTree(features).query(features, FEWEST_OBJECTS)
    centre = features[nearest[reach[:, -1].argmin()]].mean(0)
    distances = np.maximum(np.sqrt(squares(features - centre)), _LEAST_SCATTER)
    ordered, m = np.sort(distances), np.arange(FEWEST_OBJECTS, count)
    n = np.minimum(2 * m, count)
    ways = gammaln(n + 1) - gammaln(m + 1) - gammaln(n - m + 1)
    chance = np.log(count) + ways + dims * (m - 1) * np.log(ordered[m - 1] / ordered[n - 1])
    sizes = m[(chance < np.log(_TIGHT_BY_CHANCE)) & (ordered[m] > _RIGID * ordered[m - 1])]
    if not len(sizes):
        return np.zeros(count, bool), 0.0
    radius = _RIGID * float(ordered[sizes[0] - 1])  # the cluster ends at the first gap
    inside = distances < radius
    own, whole = (np.linalg.norm(each.std(0)) for each in (places[inside], places))
    return inside & (own > _SPREAD_OUT * whole), radius
