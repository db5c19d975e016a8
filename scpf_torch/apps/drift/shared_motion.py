"""The motion that a set of detections shares, and whether two sets move alike."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from scpf_torch.apps.drift.initial import DriftEstimates
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.smoothing.static_map.arrays import TINY
from scpf_torch.smoothing.static_map.checks import APART, MOST_APART
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.estimator import BatchFit

_OVERLAP = 0.5  # sets that share less of their time than this were recorded one after the other
_LAG_RATIO = 4  # between the lags at which a path is tested for bends
_BENT = 3.0  # times the RMS bend that the objects' own motion gives; chance stays far below it


@dataclass(frozen=True)
class SharedMotion:
    """A path in T scans, along all Z axes of the recording.

    Attributes:
        times: (T,).
        path: (T, Z).
        precision: (T, Z) its standard deviation, apart from a constant offset.
        noise: (Z,) the standard deviation of one detection.
    """

    times: Floats
    path: Floats
    precision: Floats
    noise: Floats

    @classmethod
    def of_map(cls, batch: BatchFit) -> SharedMotion:
        """The drift of a static map."""
        cloud, fit = batch.cloud, batch.fit
        return cls(cloud.times, *map(cloud.widen, (fit.path, fit.precision, fit.spread)))

    @classmethod
    def of(cls, cloud: Cloud, found: DriftEstimates) -> SharedMotion:
        """That of a cloud's objects, static or moving, given the estimates from it."""
        noise = np.sqrt(found.motion.noise**2 + cloud.stated)
        if found.batch:
            mapped = cls.of_map(found.batch)
            # After a break, the path's level is anywhere within the view.
            adrift = found.batch.fit.breaks.any() * cloud.widen(cloud.extent)
            return replace(mapped, precision=mapped.precision + adrift)
        # The objects' mean strays by their own motion. At either end of the recording, it is about
        # half as far from its middle as from the other end.
        strayed = found.displacement_variance(float(np.ptp(cloud.times)), cloud.tick) / 4
        sd = np.sqrt((strayed + noise**2) / found.seen_objects)
        path = found.all_tracks(cloud).path
        return cls(cloud.times, *map(cloud.widen, (path, sd + 0 * path, noise)))

    def at_rest(self) -> SharedMotion:
        """The motion of points that are exactly fixed on the sensor, in the same scans."""
        return replace(self, path=0 * self.path, precision=0 * self.precision)

    def differences(self, other: SharedMotion) -> tuple[Floats, Floats]:
        """(S, Z) the other's path minus this one while both last, and its standard deviation."""
        times = other.times[(other.times >= self.times[0]) & (other.times <= self.times[-1])]

        def at(each: SharedMotion, values: Floats) -> Floats:
            return np.stack([np.interp(times, each.times, column) for column in values.T], 1)

        allowed = np.hypot(at(self, self.precision), at(other, other.precision))
        return at(other, other.path) - at(self, self.path), allowed

    def overlaps(self, other: SharedMotion) -> bool:
        """Whether most of the other's scans lie within the time of these."""
        return len(self.differences(other)[0]) >= _OVERLAP * len(other.times)

    def share_apart(self, other: SharedMotion) -> float:
        """The share of the other's scans in which the paths differ beyond error bars and noise."""
        if not self.overlaps(other):
            return 1.0
        differences, allowed = self.differences(other)
        least = np.minimum(self.noise, other.noise)
        distance = np.abs(differences - np.median(differences, axis=0))
        return float((distance > np.maximum(APART * allowed, least + TINY)).any(1).mean())

    def differs_from(self, other: SharedMotion) -> bool:
        """Whether the two were recorded together, and move differently."""
        return self.overlaps(other) and self.share_apart(other) > MOST_APART

    @property
    def is_still(self) -> bool:
        """Whether the path cannot be told from no motion at all."""
        return not self.differs_from(self.at_rest())


def is_steady(cloud: Cloud, found: DriftEstimates) -> bool:
    """Whether moving objects share only a constant velocity, as they do in a flow.

    A path that bends or shakes by more than their own motion explains is that of the stage.
    """
    path, lag = found.all_tracks(cloud).path, 1
    noise = found.motion.noise**2 + cloud.stated
    while _LAG_RATIO * lag < len(path):
        bends = path[2 * lag :] - 2 * path[lag:-lag] + path[: -2 * lag]
        expected = 2 * found.displacement_variance(lag * cloud.tick, cloud.tick) + 6 * noise
        if (np.square(bends).mean(0) > _BENT**2 * expected / found.seen_objects).any():
            return False
        lag *= _LAG_RATIO
    return True
