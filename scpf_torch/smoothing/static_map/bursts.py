"""Bursts: detections that lie together in time as well as in space, and so are of one molecule.

A static map takes each detection for a fresh draw from the sample. A molecule that blinks a few
times and bleaches, or a short track, breaks that: its detections are one draw, seen several times.
Counted singly they outweigh the path's prior, and the path then stacks unrelated bursts together.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.smoothing.static_map.arrays import threads_for
from scpf_torch.smoothing.static_map.cloud import Cloud

_NEIGHBOURS = 16  # in space; a burst has a member among them unless it lies in a crowd of bursts
# Two detections are linked if chance would put fewer than this many as near in space and time.
# About one lone detection in six is then linked in error, which only loses a little precision.
_CHANCE = 0.025


def find_bursts(cloud: Cloud, points: Floats) -> Integers:
    """(R,) the burst of each of the cloud's detections, given their corrected places (R, D).

    The k-th nearest in space, with a share s of all detections between the two in time, has k s
    rivals by chance. That needs no unit, and leaves a bead, which is always there, unlinked.
    """
    count = len(points)
    ranks = np.arange(1, min(_NEIGHBOURS, count - 1) + 1)
    if not len(ranks):
        return np.zeros(count, np.int64)
    plane = points[:, :2]  # z is far less precise, and may be in another unit
    tree = KDTree(plane, balanced_tree=False)
    near = tree.query(plane, ranks + 1, workers=threads_for(count))[1]
    middles = np.repeat(cloud.starts[:-1] + cloud.counts / 2, cloud.counts)
    apart = np.abs(middles[near] - middles[:, None])
    # A molecule shows once in a scan.
    chance = np.where(apart > 0, ranks * apart / count, np.inf)
    rows, slots = np.nonzero(chance < _CHANCE)
    links = coo_array((np.ones(len(rows), bool), (rows, near[rows, slots])), (count, count))
    return connected_components(links, directed=False)[1].astype(np.int64)


def merged(cloud: Cloud, bursts: Integers) -> Cloud:
    """The cloud with one detection for each burst (R,): its mean, in its mean scan."""
    _, bursts, sizes = np.unique(bursts, return_inverse=True, return_counts=True)

    def mean(values: np.ndarray) -> Floats:
        return np.stack([np.bincount(bursts, column) / sizes for column in values.T], 1)

    scans = mean(cloud.scan_of_point[:, None])[:, 0].round().astype(np.int64)
    order = np.argsort(scans, kind="stable")
    starts = np.searchsorted(scans[order], np.arange(len(cloud) + 1))
    # The errors of one burst need not average out, so it keeps its members' variance.
    points, variances = mean(cloud.points)[order], mean(cloud.variances)[order]
    return replace(cloud, starts=starts, points=points, variances=variances)
