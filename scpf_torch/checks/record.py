"""What a run keeps of each scan, for the checks at its end."""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from scpf_torch.checks.matching import Counts, Matched, Moments, match_arrays
from scpf_torch.core.columns import Arrays, Columns, nest, part
from scpf_torch.core.scans import Scan
from scpf_torch.inference.belief import Belief
from scpf_torch.kernels.compiled.jit import Floats, Integers, array
from scpf_torch.kernels.interface import UpdateTerms, search_axes

_DIMENSIONS = 2, 2, 2, 2, 3, 4, 4, 4, 2, 2, 2, 1, 1, 2, 2  # of the arrays that `match` passes on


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


class Looks(NamedTuple):
    """(L,) each time that a held object was in view: its `chance` of a match, and its sum of p."""

    scan: Integers
    label: Integers
    chance: Floats
    matched: Floats


class Strays(NamedTuple):
    """U unexplained detections, with their `place` (U, Z) and the model's `density` (U,) there."""

    scan: Integers
    place: Floats
    density: Floats


class SensorFit(NamedTuple):
    """The T scans of one sensor, which has the `name` "" where scans name none."""

    name: str
    steps: Integers
    times: Floats
    checksums: Integers
    counts: Counts
    moments: Moments
    residuals: Residuals
    looks: Looks
    strays: Strays


def match(terms: UpdateTerms) -> tuple[Matched, int]:
    """A scan set against one predicted mixture (1, J), and its checksum: 0 if it is empty."""
    mixture, expected, counts, points = (
        terms.mixture,
        terms.expected,
        terms.counts,
        terms.detections,
    )
    tensors = (
        *(mixture.weights, mixture.labels, terms.found, terms.missed, expected.mean),
        *(mixture.covariances, expected.jacobian, expected.noise, terms.born),
        *(terms.clutter_density, counts.log_objects, counts.object_mean, counts.clutter_mean),
        *(points, *(() if terms.extra_variance is None else (terms.extra_variance,))),
    )
    arrays = list(map(array, tensors if points.is_cpu else _on_host(tensors), _DIMENSIONS))
    if terms.extra_variance is None:
        arrays.append(arrays[-1][:0])
    axes = _axes(points.shape[1], terms.periods and tuple(terms.periods))
    return Matched(*match_arrays(*arrays, *axes, terms.tracks)), zlib.crc32(arrays[-2])


@cache
def _axes(size: int, periods: Sequence[float] | None) -> tuple[Floats, int, int]:
    """The periods (Z,), and the two axes that the search sorts by."""
    down, across, *_ = *search_axes(size, periods), -1, -1
    return np.array(periods or [0.0] * size, dtype=np.float64), down, across


def _on_host(tensors: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """The tensors in the CPU's memory, after a single wait for the device."""
    flat = torch.cat([x.reshape(-1).double() for x in tensors]).cpu()
    pieces = zip(flat.split([x.numel() for x in tensors]), tensors, strict=True)
    return tuple(piece.view(x.shape).to(x.dtype) for piece, x in pieces)


def split_totals(totals: Floats) -> tuple[Counts, Moments]:
    """Rows (T, ...) of `Matched.totals` as their counts (T,) and moments (T, Z)."""
    counts, moments = np.split(totals, [len(Counts._fields)], 1)
    return Counts(*counts.T), Moments(*np.split(moments, len(Moments._fields), 1))


class FitRecord:
    """Each sensor's matches and each site's noises, scan by scan. It continues from a `state`.

    A scan only adds a tuple to a list. The lists become arrays when they are read.
    """

    def __init__(self, state: Mapping[str, np.ndarray] | None = None) -> None:
        state = state or {}
        self._logs: dict[str, dict[tuple[str, int], Columns]] = {"sensor": {}, "site": {}}
        self._scans: dict[tuple[str, int], list[tuple[Any, ...]]] = defaultdict(list)
        self._noises: dict[tuple[str, int], list[tuple[Any, ...]]] = defaultdict(list)
        for kind, logs in self._logs.items():
            keys = zip(state.get(f"{kind}_names", ()), state.get(f"{kind}_sizes", ()), strict=True)
            for index, (name, size) in enumerate(keys):
                logs[str(name), int(size)] = Columns(part(state, f"{kind}{index}"))

    def add(
        self, step: int, time: float, sensor: str | None, checksum: int, matched: Matched
    ) -> None:
        """Keep what `match` gave for a scan."""
        key = "" if sensor is None else str(sensor), matched.strays.shape[1] - 1
        self._scans[key].append((step, time, checksum, *matched))

    def add_noise(self, time: float, site: str, mean: Floats, variance: Floats) -> None:
        """Keep the moments (S,) of a site's standardised noise, given the scan."""
        self._noises[site, len(mean)].append((time, mean.tolist(), variance.tolist()))

    def _joined(self) -> dict[str, dict[tuple[str, int], Columns]]:
        for key, rows in self._scans.items():
            steps, times, checksums, totals, labels, objects, strays = zip(*rows, strict=True)
            self._logs["sensor"].setdefault(key, Columns()).extend(
                steps=steps,
                times=np.array(times, dtype=np.float64),
                totals=totals,
                checksums=checksums,
                sizes=[*zip(map(len, labels), map(len, strays), strict=True)],
                labels=np.concatenate(labels),
                objects=np.concatenate(objects),
                strays=np.concatenate(strays),
            )
        for key, rows in self._noises.items():
            when, mean, variance = (np.array(x, dtype=np.float64) for x in zip(*rows, strict=True))
            log = self._logs["site"].setdefault(key, Columns())
            log.extend(times=when, mean=mean, variance=variance)
        self._scans.clear()
        self._noises.clear()
        return self._logs

    def sensors(self) -> list[SensorFit]:
        """The sensors, in the order of their first scans."""
        return [_fit(name, log.arrays()) for (name, _), log in self._joined()["sensor"].items()]

    def sites(self) -> list[tuple[str, Arrays]]:
        """Each site's name, and its `times` (T,), `mean` and `variance` (T, S)."""
        return [(name, log.arrays()) for (name, _), log in self._joined()["site"].items()]

    def state(self) -> Arrays:
        """Plain arrays from which the record can be made again."""
        state: Arrays = {}
        for kind, logs in self._joined().items():
            state[f"{kind}_names"] = np.array([name for name, _ in logs], dtype=str)
            state[f"{kind}_sizes"] = np.array([size for _, size in logs], dtype=np.int64)
            state |= nest(**{f"{kind}{k}": log.arrays() for k, log in enumerate(logs.values())})
        return state


def _fit(name: str, kept: Arrays) -> SensorFit:
    scan, stray_scan = (np.repeat(np.arange(len(sizes)), sizes) for sizes in kept["sizes"].T)
    labels, objects, strays = kept["labels"], kept["objects"], kept["strays"]
    near = objects[:, 1] > 0
    return SensorFit(
        name,
        *(kept["steps"], kept["times"], kept["checksums"]),
        *split_totals(kept["totals"]),
        Residuals(scan[near], labels[near], *np.split(objects[near, 2:], 3, 1)),
        Looks(scan, labels, *objects[:, :2].T),
        Strays(stray_scan, strays[:, :-1], strays[:, -1]),
    )


def record_fit(record: FitRecord, step: int, scan: Scan, belief: Belief) -> Matched:
    """Add the fit of a scan to a record."""
    matched, checksum = match(belief.terms())
    record.add(step, scan.time, scan.sensor, checksum, matched)
    for site, moments in belief.noise.items():
        record.add_noise(scan.time, site, *moments)
    return matched
