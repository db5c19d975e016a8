"""What a run keeps of each scan, for the checks at its end."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from scpf_torch.checks.matching import Counts, Matched, Moments
from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.parent.columns import Arrays, Columns, nest, part

# The totals use every object. Patterns among objects show well enough in so many of them a scan.
_MOST_OBJECTS = 64


class Residuals(NamedTuple):
    """R innovations of held objects.

    Attributes:
        scan: (R,) an index into the sensor's scans.
        label: (R,) the object's.
        error: (R, Z) in standard deviations, times the probability of the match.
        deviation: (R, Z) those standard deviations.
        place: (R, Z) where the detection was expected.
    """

    scan: Integers
    label: Integers
    error: Floats
    deviation: Floats
    place: Floats


class SensorFit(NamedTuple):
    """The T scans of one sensor, which has the `name` "" where scans name none."""

    name: str
    steps: Integers
    times: Floats
    checksums: Integers
    counts: Counts
    moments: Moments
    residuals: Residuals


def split_totals(totals: Floats) -> tuple[Counts, Moments]:
    """Rows (T, ...) of `Matched.totals` as their counts (T,) and moments (T, Z)."""
    counts, moments = np.split(totals, [len(Counts._fields)], 1)
    return Counts(*counts.T), Moments(*np.split(moments, len(Moments._fields), 1))


class FitRecord:
    """Each sensor's matches and each site's noises, scan by scan. It continues from a `state`."""

    def __init__(self, state: Mapping[str, np.ndarray] | None = None) -> None:
        state = state or {}
        self._sensors: dict[tuple[str, int], Columns] = {}
        self._sites: dict[tuple[str, int], Columns] = {}
        for kind, logs in self._kinds().items():
            keys = zip(state.get(f"{kind}_names", ()), state.get(f"{kind}_sizes", ()), strict=True)
            for index, (name, size) in enumerate(keys):
                logs[str(name), int(size)] = Columns(part(state, f"{kind}{index}"))

    def _kinds(self) -> dict[str, dict[tuple[str, int], Columns]]:
        return {"sensor": self._sensors, "site": self._sites}

    def add(self, step: int, time: float, sensor: str | None, matched: Matched) -> None:
        """Keep a scan."""
        totals, labels, objects, checksum = matched
        if len(labels) > _MOST_OBJECTS:
            # A fixed shuffle of the labels picks the same objects in scan after scan.
            chosen = (labels % 2**16 * 40503 % 2**16).argsort(kind="stable")[:_MOST_OBJECTS]
            labels, objects = labels[chosen], objects[chosen]
        key = "" if sensor is None else str(sensor), objects.shape[-1]
        self._sensors.setdefault(key, Columns()).extend(
            steps=[step],
            times=[float(time)],
            totals=totals[None],
            checksums=[checksum],
            sizes=[len(labels)],
            labels=labels,
            objects=objects,
        )

    def add_noise(self, time: float, site: str, mean: Floats, variance: Floats) -> None:
        """Keep the moments (S,) of a site's standardised noise, given the scan."""
        self._sites.setdefault((site, len(mean)), Columns()).append(
            times=float(time), mean=mean, variance=variance
        )

    def sensors(self) -> list[SensorFit]:
        """The sensors, in the order of their first scans."""
        found = []
        for (name, _), log in self._sensors.items():
            kept = log.arrays()
            scan = np.repeat(np.arange(len(kept["steps"])), kept["sizes"])
            residuals = Residuals(scan, kept["labels"], *kept["objects"].swapaxes(0, 1))
            totals = split_totals(kept["totals"])
            steps, times, checksums = kept["steps"], kept["times"], kept["checksums"]
            found.append(SensorFit(name, steps, times, checksums, *totals, residuals))
        return found

    def sites(self) -> list[tuple[str, Arrays]]:
        """Each site's name, and its `times` (T,), `mean` and `variance` (T, S)."""
        return [(name, log.arrays()) for (name, _), log in self._sites.items()]

    def state(self) -> Arrays:
        """Plain arrays from which the record can be made again."""
        state: Arrays = {}
        for kind, logs in self._kinds().items():
            state[f"{kind}_names"] = np.array([name for name, _ in logs], dtype=str)
            state[f"{kind}_sizes"] = np.array([size for _, size in logs], dtype=np.int64)
            state |= nest(**{f"{kind}{k}": log.arrays() for k, log in enumerate(logs.values())})
        return state
