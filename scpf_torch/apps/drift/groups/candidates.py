"""Ways in which a recording's detections may divide into two groups. All are cheap to find."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scpf_torch.apps.drift.groups.clusters import BINS, FEWEST_OBJECTS, clusters
from scpf_torch.apps.drift.initial import DriftEstimates
from scpf_torch.apps.drift.shared_motion import SharedMotion
from scpf_torch.apps.drift.tracks import LEAST_HITS
from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.smoothing.static_map.alternation import StaticFit
from scpf_torch.smoothing.static_map.arrays import Flags, squares, thinned
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.coarse import register_pools, scale_of_pools, scale_of_scans
from scpf_torch.smoothing.static_map.emitters import GATE
from scpf_torch.smoothing.static_map.estimator import EMITTER_MAP
from scpf_torch.smoothing.static_map.grid import Grid, condense, peaks
from scpf_torch.smoothing.static_map.matching import CELL
from scpf_torch.smoothing.static_map.pairs import BOX

_MOST_POINTS = 200_000  # are searched for fixed points; one too faint to show in them is harmless
# A fixed point has this many detections, and this share of those within twice its radius.
_FEWEST_DETECTIONS, _ISOLATED = 2 * BINS, 0.75
# The `_scatter` of a point is 2.8 in units of its noise, and that of a line through the spot is 9.
_POINT_LIKE = 6.0
_BLURRED = 4.0  # the factor on its variance at which removing the drift has clearly blurred it
# Beside moving objects, detections that scatter this many times as widely as those do from scan to
# scan are not objects. They are false ones that keep to a part of the view, such as the horizon.
SHARPNESS = 4
_LAG_RATIO = 8  # between the lags at which the other detections are matched
_TAIL = 0.05  # the share of the pools on each side whose shift may be a chance match


class Candidate(NamedTuple):
    """The detections (R,) of one group, and their number of points if those are fixed."""

    rows: Flags
    fixed_points: int = 0


def candidates(cloud: Cloud, found: DriftEstimates) -> Iterator[Candidate]:
    """Groups that may move otherwise than the rest, given the estimates from all detections."""
    scans, widest = cloud.scan_of_point, np.inf
    if found.batch and found.fit:
        path, unit = found.fit.path, found.fit.spread
        # The components of a burst map are patches of a structure, not objects.
        mapped = found.batch.name == EMITTER_MAP
        labels = _lasting_emitters(cloud, found.fit) if mapped else np.full(len(scans), -1)
    elif found.tracks:
        tracks, unit = found.all_tracks(cloud), np.sqrt(found.motion.noise**2 + cloud.stated)
        path, linked = tracks.path, np.bincount(tracks.labels)[tracks.labels] >= LEAST_HITS
        labels, widest = np.where(linked, tracks.labels, -1), SHARPNESS * tracks.spread.max()
    else:
        return
    corrected = cloud.without(path)
    yield from map(Candidate, clusters(labels, scans, corrected.points / unit, not found.batch))
    if found.batch:
        still = SharedMotion.of(cloud, found).is_still
        spots = _fixed_points(cloud, unit, None if still else corrected.points)
        if (rows := spots >= 0).any() and (not still or _may_drift(cloud.where(~rows))):
            yield Candidate(rows, len(np.unique(spots[rows])))
    if (labels >= 0).any() and _moves_between_scans(corrected.where(labels < 0), widest):
        yield Candidate(labels >= 0)


def _lasts(labels: Integers, count: int) -> Flags:
    """(count,) the objects seen in all but one part of the detections (R,), which are in order."""
    parts = np.arange(len(labels)) * BINS // len(labels)
    seen = np.bincount(labels * BINS + parts, minlength=(count + 1) * BINS).reshape(-1, BINS)[
        :count
    ]
    return ((seen > 0).sum(1) >= BINS - 1) & (seen.sum(1) >= BINS)


def _lasting_emitters(cloud: Cloud, fit: StaticFit) -> Integers:
    """(R,) each detection's emitter, if that is seen throughout the recording, or else -1."""
    grid = Grid(fit.emitters / fit.spread, GATE)
    labels = grid.nearest(cloud.corrected(fit.path) / fit.spread, 1)[:, 0].astype(np.int64)
    return np.where(np.append(_lasts(labels, len(fit.emitters)), False)[labels], labels, -1)


def _fixed_points(cloud: Cloud, noise: Floats, corrected: Floats | None) -> Integers:
    """(R,) for a detection of an isolated spot that stays put on the sensor, its index; else -1.

    Given the detections (R, D) with a drift removed, only spots that this blurs count.
    """
    points = (cloud.points / noise)[:, :2]  # the z of a hot pixel means nothing
    some = thinned(points, _MOST_POINTS)
    centres, counts = condense(some, CELL)
    spots = peaks(centres[counts > 2], counts[counts > 2].astype(float), 2 * BOX)
    near = Grid(spots, BOX).nearest(some, 1)[:, 0].astype(np.int64)
    sizes, wider = (Grid(some, radius).count(spots) for radius in (BOX, 2 * BOX))
    kept = _lasts(near, len(spots)) & (sizes >= np.maximum(_FEWEST_DETECTIONS, _ISOLATED * wider))
    moved = None if corrected is None else thinned((corrected / noise)[:, :2], _MOST_POINTS)
    order = near.argsort(kind="stable")
    starts = near[order].searchsorted(np.arange(len(spots) + 1))
    for k in np.flatnonzero(kept):
        rows = order[starts[k] : starts[k + 1]]
        scatter = _scatter(some[rows])
        blurred = moved is None or _scatter(moved[rows]) > _BLURRED * max(scatter, 1)
        kept[k] = scatter < _POINT_LIKE and blurred
    if not kept.any():
        return np.full(len(points), -1)
    labels = Grid(spots[kept], BOX + CELL).nearest(points, 1)[:, 0].astype(np.int64)
    return np.where(labels < kept.sum(), labels, -1)


def _scatter(points: Floats) -> float:
    """The squared distance from their median within which most of some points (N, D) lie."""
    return float(np.quantile(squares(points - np.median(points, axis=0)), _ISOLATED))


def _may_drift(cloud: Cloud) -> bool:
    """Whether the detections show objects, unless a coarse registration finds those still."""
    if not cloud.is_informative:
        return False
    single, pooled = scale_of_scans(cloud), scale_of_pools(cloud)
    if pooled is None or pooled.pool == 1 or (single and single.step > 1):
        return single is not None or pooled is not None
    coarse = register_pools(cloud, pooled)
    if np.any(pooled.velocity) or not coarse.held.any():
        return True
    reach = np.ptp(np.quantile(coarse.shifts[coarse.held], [_TAIL, 1 - _TAIL], axis=0), axis=0)
    return bool((reach > pooled.spread).any())


def _moves_between_scans(cloud: Cloud, widest: float) -> bool:
    """Whether several objects shift together by more than their own scatter, at some lag.

    From one scan to the next, that scatter must not exceed `widest`.
    """
    lag = 1
    while len(cloud.points) >= FEWEST_OBJECTS * len(cloud) / 2 and 2 * lag < len(cloud):
        scale = scale_of_scans(cloud, lag)
        if scale is None or scale.spread.max() > lag * widest:
            return False
        if scale.step > 1:
            return True
        lag *= _LAG_RATIO
    return False
