"""Pooling sparse scans for the filter, and interpolating its result back to every scan."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch

from scpf_torch.apps.drift.settings import DriftSettings
from scpf_torch.checks.table import AnyResult
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.smoothing.static_map.cloud import missing_scans, within_long_runs
from scpf_torch.smoothing.static_map.emitters import gather
from scpf_torch.smoothing.static_map.smoother import interpolated

_LONGEST_RUN = 50  # empty pools that are stepped through, so that counts fade as they should


def as_recording(scans: Sequence[Scan]) -> Recording:
    """The scans themselves, or packed."""
    return scans if isinstance(scans, Recording) else Recording.from_scans(scans, None, "time")


def _edges(counts: Integers, pool: int) -> Integers:
    """(P + 1,) where the pools of scans with these counts (T,) begin, and the last one ends."""
    firsts = np.arange(0, len(counts), pool)
    folded = within_long_runs(np.add.reduceat(counts, firsts) == 0, _LONGEST_RUN)
    return np.append(0, np.append(firsts[1:], len(counts))[~folded])


def pool_scans(scans: Sequence[Scan], settings: DriftSettings) -> Sequence[Scan]:
    """The scans that the filter takes: within `window`, and `pool` at a time.

    A pool has the time of its last scan, so that the filter stays causal, and its number of scans
    as its `control`. A missing scan does not count: it is no sign that the objects are gone.
    Detections of a pool that lie together become one. A long run of empty pools becomes three,
    whose `control` also has the number of scans that each spans.
    """
    if isinstance(scans, Recording):
        counts = np.diff(scans.starts)
    else:
        counts = np.array([len(scan.detections) for scan in scans], np.int64)
    if not len(counts):
        return scans
    missing, edges, pools = missing_scans(counts), _edges(counts, settings.pool), []
    if (
        len(edges) > len(counts)
        and settings.pool == 1
        and settings.window is None
        and not missing.any()
    ):
        return scans
    recording = as_recording(scans)
    axes = recording.points.shape[1]
    low, high = np.reshape(settings.window or [-np.inf, np.inf] * axes, (axes, 2)).T
    for first, last in pairwise(edges):
        rows = np.arange(recording.starts[first], recording.starts[last])
        rows = rows[((recording.points[rows] >= low) & (recording.points[rows] <= high)).all(1)]
        points, stated = recording.points[rows], np.zeros((len(rows), axes))
        if recording.uncertainty is not None:
            stated += recording.uncertainty[rows] ** 2
        if last - first > 1 and len(rows):
            span = recording.times[last - 1] - recording.times[first]
            points, stated = _merged(points, stated, settings, float(span))
        tensors = torch.from_numpy(points), torch.from_numpy(np.sqrt(stated))
        looks = int((~missing[first:last]).sum())
        sizes = [looks, last - first] if last - first > settings.pool else [looks]
        # A control would make a step of the drift even between two scans of one time.
        single = sizes == [1] and settings.pool == 1
        size = None if single else torch.tensor(sizes, dtype=torch.float64)
        pools.append(Scan(float(recording.times[last - 1]), *tensors, control=size))
    return pools


def _merged(
    points: Floats, stated: Floats, settings: DriftSettings, span: float
) -> tuple[Floats, Floats]:
    """One point for each cluster of a pool, with its variance beyond the measurement noise."""
    # The variance about its own mean of a walk, and of a line, over the span.
    blur = settings.walk**2 * span / 6 + (settings.drift_speed * span) ** 2 / 12
    noise = np.square(settings.noises(points.shape[1]))
    spread = np.sqrt(noise + np.median(stated, axis=0) + blur)
    centres, _, cluster = gather(points, np.ones(len(points)), spread)
    means = [np.bincount(cluster, column) / np.bincount(cluster) for column in stated.T]
    # The errors of one blink need not average out, so a cluster keeps its members' variance.
    return centres, np.stack(means, 1) + blur


def on_every_scan(result: AnyResult, recording: Recording, settings: DriftSettings) -> AnyResult:
    """The result, with a row for each of the recording's times."""
    times = np.unique(recording.times)
    whole = result.time_name == "frame" and (times % 1 == 0).all()
    labels = {result.time_name: times.astype(np.int64) if whole else times}
    if len(times) == len(result.filtered):
        return result
    if settings.pool == 1:
        clock, names = pd.DataFrame(labels).iloc[:, 0], ("parent", "filtered", "counts")
        tables: dict[str, Any] = {x: interpolated(getattr(result, x), clock) for x in names}
        return replace(result, **tables)
    ends = result.filtered.iloc[:, 0].to_numpy(float)
    latest = np.searchsorted(ends, times, "right") - 1
    # The estimate of a pool is that of its middle, and ages from there.
    begins = times[np.maximum(np.searchsorted(times, ends) - settings.pool, 0)]
    halves = np.minimum(np.diff(ends, prepend=times[0]), ends - begins) / 2
    half = halves[np.maximum(latest, 0)]
    age = np.where(latest < 0, times - times[0], times - ends[latest] + half)
    aged = settings.walk**2 * age + (settings.drift_speed * age) ** 2

    def held(table: pd.DataFrame, first: float | Floats) -> pd.DataFrame:
        values = np.vstack([table.iloc[:, 1:], np.broadcast_to(first, table.shape[1] - 1)])
        return pd.DataFrame(labels | dict(zip(table.columns[1:], values[latest].T, strict=True)))

    filtered = held(result.filtered, np.where(result.filtered.columns[1:] == "scale", 1.0, 0.0))
    for name in {"x_sd", "y_sd", "z_sd"} & set(filtered):
        filtered[name] = np.sqrt(filtered[name] ** 2 + aged)
    parent = filtered
    if result.options.smooth:
        middles = ends - halves
        columns = result.parent.iloc[:, 1:].items()
        parent = pd.DataFrame(labels | {k: np.interp(times, middles, x) for k, x in columns})
    counts = held(result.counts, settings.initial_objects or settings.birth_rate)
    return replace(result, parent=parent, filtered=filtered, counts=counts)
