"""Group detections that each have a time of their own into sweeps.

The filters take a scan to be one look at every object. Were each detection a scan, it would count
as a miss of all the other objects.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from scpf_torch.core.scans import Recording
from scpf_torch.errors import InputError

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
Numbering: TypeAlias = Callable[[Floats, Floats], Indices | None]
"""From one sensor's rising times (R,) and points (R, Z), each detection's sweep, if it has one."""

FEWEST_DETECTIONS = 20  # that can show a pattern
# The pauses between bursts are at least this many times the longest gap inside one.
PAUSE = 2.0
# An object is this many times nearer to its own next detection than to its neighbour.
NEARER = 3.0
# Distances are compared at this quantile, so that up to nine in ten detections may be false.
CLOSEST = 0.1
# A beam's bearing is foretold by the time to this share of its step between two detections.
BEAM_ERROR = 0.1
SECTORS = 36  # in which to look for the bearing where one turn gives way to the next
SAMPLE = 2000  # detections that are enough to judge by
_TIED = 0.99  # pauses this near the longest tie with it, so that rounding does not choose


def in_sweeps(recording: Recording) -> tuple[Recording, Indices]:
    """The recording with a scan for each burst or each turn of a beam, where its times show them.

    Also (R,) where each of its detections was in `recording`.
    """
    bearing = recording.axes.index("bearing") if "bearing" in recording.axes else None

    def numbering(times: Floats, points: Floats) -> Indices | None:
        if len(times) < FEWEST_DETECTIONS:
            return None
        turns = None if bearing is None else _turns(times, points[:, bearing])
        return _bursts(times, points) if turns is None else turns

    return _regroup(recording, numbering)


def in_windows(recording: Recording, length: float) -> tuple[Recording, Indices]:
    """The recording with a scan for each sensor in each window of time that has a detection.

    Also (R,) where each of its detections was in `recording`.
    """
    if not 0 < length < np.inf:
        raise InputError(f"the length of a sweep must be above 0, not {length}")

    def numbering(times: Floats, points: Floats) -> Indices:
        # Windows meet in the middle of the longest pause of the cycle, so as to cut no burst.
        phases = np.unique((times - times[0]) % length)
        pauses = np.diff(phases, append=length)
        longest = (pauses > _TIED * pauses.max()).argmax()
        start = times[0] + phases[longest] + pauses[longest] / 2
        return np.floor((times - start) / length).astype(np.int64)

    return _regroup(recording, numbering)


def takes_turns(recording: Recording) -> bool:
    """Whether several objects are each reported at times of their own, one to a scan."""
    sizes = np.diff(recording.starts)
    if len(recording.points) < FEWEST_DETECTIONS or np.mean(sizes == 1) < 1 - CLOSEST:
        return False
    points = _standardised(recording.points)[:SAMPLE]
    to_next = np.linalg.norm(np.diff(points, axis=0), axis=1)
    reach = min(len(points) // 2, 100)
    later = [
        np.linalg.norm(points[k : k - reach] - points[:-reach], axis=1) for k in range(1, reach)
    ]
    # The least of so many distances is small by chance too, which a shuffle would show as well.
    mixed = points[np.random.default_rng(0).permutation(len(points))]
    by_chance = np.median(np.linalg.norm(np.diff(mixed, axis=0), axis=1))
    apart = np.median(to_next) > by_chance / NEARER
    return bool(apart and np.median(to_next) > NEARER * np.median(np.min(later, axis=0)))


def _regroup(recording: Recording, numbering: Numbering) -> tuple[Recording, Indices]:
    """A sweep's time is that of its middle detection. A scan without detections stays a scan."""
    own, scan = recording.time_of_point, recording.scan_of_point
    names, sensor_of_scan = np.unique(
        recording.sensors or [""] * len(recording), return_inverse=True
    )
    sensor, times = sensor_of_scan[scan], recording.times[scan]
    for code in np.unique(sensor):
        index = np.flatnonzero(sensor == code)
        index = index[np.argsort(own[index], kind="stable")]
        if (sweeps := numbering(own[index], recording.points[index])) is not None:
            index = index[np.argsort(sweeps, kind="stable")]
            sizes = np.unique(sweeps, return_counts=True)[1]
            times[index] = np.repeat(own[index[np.cumsum(sizes) - sizes // 2 - 1]], sizes)
    if np.array_equal(times, recording.times[scan]):
        return recording, np.arange(len(own))
    if recording.controls is not None:
        raise InputError("scans that have controls cannot be grouped into sweeps")
    empty = np.diff(recording.starts) == 0
    moments, moment = np.unique(np.append(times, recording.times[empty]), return_inverse=True)
    keys = moment * len(names) + np.append(sensor, sensor_of_scan[empty])
    keys, scans = np.unique(keys, return_inverse=True)
    order = np.argsort(scans[: len(own)], kind="stable")
    grouped = recording.regrouped(
        order,
        times=moments[keys // len(names)],
        starts=np.searchsorted(scans[order], np.arange(len(keys) + 1)),
        sensors=recording.sensors and tuple(names[keys % len(names)].tolist()),
        time_offsets=(own - times)[order],
    )
    return grouped, order


def _wrapped(angles: Floats) -> Floats:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def _turns(times: Floats, bearings: Floats) -> Indices | None:
    """The turn of a beam that rotates steadily, either way, if the bearings follow the times."""
    dt, step = np.diff(times), np.diff(bearings)
    if np.mean(dt > 0) < 0.5:  # most detections share their time, and so their scan
        return None
    fits = []
    for way in (1, -1):
        # Forward by up to a turn; noise may put a close neighbour a little behind.
        forward = (way * step + BEAM_ERROR) % (2 * np.pi) - BEAM_ERROR
        rate = np.median(forward[dt > 0] / dt[dt > 0])
        error = np.median(np.abs(_wrapped(rate * dt - forward))[dt > 0])
        typical = np.median(rate * dt[dt > 0])
        # A beam meets several things in a turn. One object seen at a steady pace is no beam.
        if 0 < typical < np.pi and error < BEAM_ERROR * min(typical, 1):
            fits.append((error / typical, way, rate))
    if not fits:
        return None
    _, way, rate = min(fits)
    angles = way * bearings
    whole_turns = np.round((rate * dt - np.diff(angles)) / (2 * np.pi))
    travelled = angles + 2 * np.pi * np.append(0, np.cumsum(whole_turns))
    turns = np.floor((travelled - _seam(angles)) / (2 * np.pi)).astype(np.int64)
    # A lone object that circles the sensor also follows the time, but at even intervals.
    steady = np.median(np.abs(np.diff(dt))) < BEAM_ERROR * np.median(dt)
    return None if steady or np.ptp(turns) < 2 else turns


def _seam(angles: Floats) -> float:
    """The last quiet bearing before the first detection. Few objects cross a quiet one."""
    width = 2 * np.pi / SECTORS
    behind = ((angles[0] - angles) % (2 * np.pi) / width).astype(np.int64) % SECTORS
    counts = np.bincount(behind, minlength=SECTORS)
    near = counts + np.roll(counts, 1) + np.roll(counts, -1)
    quiet = near <= near.min() + np.sqrt(near.min())  # within the count's own noise
    return float(angles[0] - (quiet.argmax() + 0.5) * width)


def _bursts(times: Floats, points: Floats) -> Indices | None:
    """The burst of each detection, if pauses part the times into looks at the same objects."""
    dt = np.diff(times)
    gaps = np.unique(dt[dt > 0])
    points = _standardised(points)
    for inside in gaps[:-1][gaps[1:] >= PAUSE * gaps[:-1]][::-1]:
        bursts = np.append(0, np.cumsum(dt > inside))
        if _are_looks(bursts, times, points):
            return bursts
    return None


def _are_looks(bursts: Indices, times: Floats, points: Floats) -> bool:
    """Whether objects come again in the next burst, and not within their own."""
    starts = np.searchsorted(bursts, np.arange(bursts[-1] + 2))
    spread = np.flatnonzero(times[starts[1:-1] - 1] > times[starts[:-2]])
    within: list[float] = []
    onward: list[float] = []
    rng = np.random.default_rng(0)
    for burst in rng.permutation(spread):
        first, end, after = starts[burst : burst + 3]
        # Its moments are dealt into two halves, so that one seldom stays with the next.
        moment = np.unique(times[first:end], return_inverse=True)[1]
        dealt = rng.permutation(moment[-1] + 1)[moment] % 2 == 0
        own = points[first:end]
        half = own[dealt][-SAMPLE:]
        within.extend(KDTree(own[~dealt]).query(half)[0])
        onward.extend(KDTree(points[end:after]).query(half)[0])
        if len(within) >= SAMPLE:
            break
    if len(within) < FEWEST_DETECTIONS / 2:
        return False
    return bool(np.quantile(within, CLOSEST) > NEARER * np.quantile(onward, CLOSEST))


def _standardised(points: Floats) -> Floats:
    scale = points.std(0)
    return points / np.where(scale > 0, scale, 1)
