"""A recording as plain arrays, with the scales that the drift's estimators take from it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scpf_torch.core.sampling import rounding_step
from scpf_torch.core.scans import Recording
from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.smoothing.static_map.arrays import Flags, thinned
from scpf_torch.smoothing.static_map.pairs import CLUSTER

# A scan with this many detections is not followed by an empty one by chance.
FULL = 10
_FOR_MEDIAN, FOR_QUANTILES = 10_000, 100_000  # rows that fix a median, and a far quantile
_FINEST = 1e-6  # of a coordinate's range: about what single precision keeps
_STRAYS = 0.001  # the share of the detections on each side that do not count toward the extent
# A peak is the scene's outline if it holds more than one detection of a scan by chance, with a
# margin, and is this wide: the extent of a Gaussian cloud is about 6 standard deviations.
_CROWDED, _OUTLINE = 1.5, 1 / 8
_SHORTEST_SEGMENT = 12  # scans, which a track needs to show its motion
_TYPICAL = 0.6  # the quantile of a segment's size: above the median, to pass over gaps
# Empty scans cost too little to fold below this many. A folded pause is left as two long steps.
_LONG_PAUSE, _PAUSE_PARTS = 1000, 3


def missing_scans(counts: Integers) -> Flags:
    """(T,) the empty scans that follow a full one: they were dropped, or never taken."""
    latest = np.maximum.accumulate(np.arange(len(counts)) * (counts > 0))
    return (counts == 0) & (counts[latest] >= FULL)


def within_long_runs(flags: Flags, longest: int) -> Flags:
    """(T,) the entries of each run of flags (T,) beyond this length, but its ends and middle."""
    within = np.zeros_like(flags)
    runs = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    for first, last in runs[runs[:, 1] - runs[:, 0] > longest]:
        within[first + 1 : last - 1] = True
        within[(first + last) // 2] = False  # where the error bar of a bridge is widest
    return within


@dataclass(frozen=True, eq=False)
class Cloud:
    """The R detections of T scans, along the D axes on which they vary.

    Attributes:
        times: (T,).
        starts: (T + 1,) as in `Recording`.
        points: (R, D).
        variances: (R, D) each detection's own stated variance, 0 where none is stated.
        varying: (Z,) which of the recording's axes these are. A 2-D export often has a z of 0.
        origin: (Z,) the first detection, which gives the value along each other axis.
        rounding: (D,) the step to which the coordinates were rounded as recorded, or 0.
    """

    times: Floats
    starts: Integers
    points: Floats
    variances: Floats
    varying: Flags
    origin: Floats
    rounding: Floats

    @classmethod
    def of(cls, recording: Recording) -> Cloud:
        """The cloud of a recording, without the scans of a pause that outlasts all the rest."""
        points = recording.points
        varying = np.array([(column != column[:1]).any() for column in points.T])
        varying |= not varying.any()
        stated = 0.0 if recording.uncertainty is None else recording.uncertainty**2
        variances = np.broadcast_to(stated, points.shape)
        points, variances = (each.compress(varying, 1) for each in (points, variances))
        counts = np.diff(recording.starts)
        longest = max(_LONG_PAUSE, int(np.count_nonzero(counts)))
        kept = np.flatnonzero(~within_long_runs(counts == 0, longest))
        starts = np.append(recording.starts[kept], len(points))
        times, origin = recording.times[kept], recording.points[0]
        return cls(times, starts, points, variances, varying, origin, rounding_step(points))

    def __len__(self) -> int:
        return len(self.times)

    @property
    def dims(self) -> int:
        """D."""
        return self.points.shape[1]

    @property
    def is_informative(self) -> bool:
        """Whether there are enough detections, in enough scans, to find any object twice."""
        return len(self.points) >= CLUSTER and int(np.count_nonzero(self.counts)) > 1

    @cached_property
    def counts(self) -> Integers:
        """(T,) the number of detections in each scan."""
        return np.diff(self.starts)

    @cached_property
    def looks(self) -> Integers:
        """(T,) how many scans were taken up to and with each one, the missing ones aside."""
        return np.cumsum(~missing_scans(self.counts))

    @property
    def scan_of_point(self) -> Integers:
        """(R,) the scan that holds each detection."""
        return np.repeat(np.arange(len(self)), self.counts)

    @cached_property
    def tick(self) -> float:
        """The mean time from one scan to the next, long pauses aside."""
        steps = np.diff(self.times)
        if not steps.any():
            return 1.0
        return float(steps[steps < _LONG_PAUSE / _PAUSE_PARTS * np.median(steps[steps > 0])].mean())

    @cached_property
    def stated(self) -> Floats:
        """(D,) the stated variance of a typical detection."""
        return np.median(thinned(self.variances, _FOR_MEDIAN), axis=0)

    @cached_property
    def floor(self) -> Floats:
        """(D,) the least noise that the coordinates can show, given how they were rounded.

        This is half a step of their grid: the error of an object midway between two grid points.
        """
        ranges = np.ptp(thinned(self.points, FOR_QUANTILES), axis=0)
        return np.maximum(self.rounding / 2, _FINEST * np.where(ranges > 0, ranges, 1.0))

    @cached_property
    def extent(self) -> Floats:
        """(D,) the sides of the box that holds the detections, a few stray ones aside."""
        some = thinned(self.points, FOR_QUANTILES)
        return np.maximum(
            np.ptp(np.quantile(some, [_STRAYS, 1 - _STRAYS], axis=0), axis=0), self.floor
        )

    def is_outline(self, spread: Floats) -> bool:
        """Whether a peak of pairs with this spread (D,) is only the outline of the scene."""
        return self.crowding(spread) > _CROWDED and bool((spread > self.extent * _OUTLINE).all())

    def crowding(self, spread: Floats) -> float:
        """How many of a scan's detections chance puts within a pair's spread (D,) of a point."""
        share = np.minimum(np.sqrt(2 * np.pi) * spread / self.extent, 1).prod()
        return float(share * self.counts[self.counts > 0].mean())

    def between(self, first: int, last: int) -> Floats:
        """(M, D) the detections of the scans from `first` up to but without `last`."""
        return self.points[self.starts[first] : self.starts[min(last, len(self))]]

    def segment(self, scans: int, most: int) -> Cloud:
        """A typical run of at most this many scans, and of about this many detections."""
        looks = int(self.looks[-1])
        scans = (
            min(scans, max(most * looks // max(len(self.points), 1), _SHORTEST_SEGMENT))
            * len(self)
            // looks
        )
        scans = min(scans, len(self))
        sizes = self.starts[scans:] - self.starts[:-scans]
        first = int(np.abs(sizes - np.quantile(sizes[sizes > 0], _TYPICAL)).argmin())
        starts = self.starts[first : first + scans + 1]
        rows, times = slice(starts[0], starts[-1]), self.times[first : first + scans]
        points, variances = self.points[rows], self.variances[rows]
        return replace(
            self, times=times, starts=starts - starts[0], points=points, variances=variances
        )

    def where(self, rows: Flags) -> Cloud:
        """The same scans, with only the flagged (R,) detections."""
        starts = np.append(0, rows.cumsum())[self.starts]
        return replace(
            self, starts=starts, points=self.points[rows], variances=self.variances[rows]
        )

    def binned(self, size: int) -> Cloud:
        """The cloud with each run of this many scans as one, at their mean time."""
        firsts = np.arange(0, len(self), size)
        times = np.add.reduceat(self.times, firsts) / np.diff(firsts, append=len(self))
        return replace(self, times=times, starts=np.append(self.starts[firsts], self.starts[-1]))

    def corrected(self, path: Floats) -> Floats:
        """(R, D) the detections with a drift path (T, D) removed."""
        return self.points - np.repeat(path, self.counts, axis=0)

    def without(self, path: Floats) -> Cloud:
        """The cloud with a drift path (T, D) removed."""
        return replace(self, points=self.corrected(path)) if path.any() else self

    def steady(self, velocity: Floats | float) -> Floats:
        """(T, D) the path of a drift with this velocity (D,) in a scan."""
        return np.arange(len(self))[:, None] * np.broadcast_to(velocity, self.dims)

    def widen(self, values: Floats, fill: float = 0.0) -> Floats:
        """(..., Z) values along the D axes, with `fill` along those that do not vary."""
        wide = np.full((*values.shape[:-1], len(self.varying)), fill)
        wide[..., self.varying] = values
        return wide
