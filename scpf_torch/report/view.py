"""What the pictures of a run are drawn from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from scpf_torch.core.scans import Recording, Scan
from scpf_torch.errors import InputError
from scpf_torch.inference.tables import ResultTables
from scpf_torch.io.tables.sheet import Floats
from scpf_torch.io.tables.table import Table
from scpf_torch.model.base import Model


@dataclass(frozen=True, eq=False)
class View:
    """A result, with as much of its input as is known.

    Attributes:
        result: The result of the run.
        recording: The run's R detections.
        corrected: (R, Z) those detections with the parent's effect removed.
        units: The unit of each named axis.
        sensor_positions: The position of each named sensor, from the model's setting `sensors`.
        on_map: (R, 2) the detections in the map's coordinates, if the parent is a pose.
        first_date: The first time as the input wrote it, if its times are dates.
    """

    result: ResultTables
    recording: Recording | None = None
    corrected: Floats | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    sensor_positions: Mapping[str, Sequence[float]] = field(default_factory=dict)
    on_map: Floats | None = None
    first_date: str = ""

    @classmethod
    def of(
        cls, result: ResultTables, scans: Table | Sequence[Scan] | None, model: Model | None
    ) -> View:
        """The view of a result, given what is known of its input and its model."""
        if scans is None:
            return cls(result)
        units, first_date = {}, ""
        if isinstance(scans, Table):
            units = dict(zip(scans.recording.axes, scans.units, strict=True))
            first_date = scans.dates.get(float(scans.recording.times[0]), "")
            scans = scans.recording
        if not isinstance(scans, Recording):
            named = model is not None and len(model.axes) == scans[0].detections.shape[1]
            scans = Recording.from_scans(scans, model.axes if model and named else None)
        corrected = None if model is None else model.correct(scans, result)
        if corrected is not None and np.shape(corrected) != scans.points.shape:
            raise InputError(
                f"the model's correct() gave the shape {np.shape(corrected)}, "
                f"but the detections have {scans.points.shape}"
            )
        positions = getattr(getattr(model, "settings", None), "sensors", None)
        return cls(
            result,
            scans,
            None if corrected is None else np.asarray(corrected),
            units,
            positions if isinstance(positions, Mapping) else {},
            _on_the_map(result, scans, model) if model is not None else None,
            first_date,
        )

    def label(self, name: str) -> str:
        """The label of an axis: its name, and its unit if that is known."""
        unit = self.units.get(name) or (self.units.get("range") if name in ("x", "y") else "")
        return literal(f"{name} [{unit}]" if unit else name)

    @property
    def constants(self) -> list[str]:
        """The quantities whose estimate is the same at all times, such as a fixed bias."""
        parent = self.result.parent
        return [name for name in self.result.quantities if parent[name].nunique() == 1]

    def final_value(self, name: str) -> str:
        """A quantity's mean and standard deviation at the last scan, as text."""
        last = self.result.parent.iloc[-1]
        return f"{last[name]:.5g} (sd {last[f'{name}_sd']:.2g})"

    @property
    def origin(self) -> float:
        """The offset subtracted from every time, so that timestamps get short tick labels."""
        first, last = self.result.parent.iloc[[0, -1], 0].astype(float)
        return first if self.first_date or abs(first) > max(1e6, 100 * (last - first)) else 0.0

    @property
    def time_label(self) -> str:
        """The label of a time axis."""
        if self.first_date:
            return literal(f"seconds since {self.first_date}")
        name = self.result.time_name
        return f"{name} since {self.origin:.15g}" if self.origin else name

    def clock(self, times: ArrayLike) -> Floats:
        """Times as they are drawn, counted from `origin`."""
        return np.asarray(times, dtype=np.float64) - self.origin


def has_pose(result: ResultTables) -> bool:
    """Whether the parent is the sensor's pose on a map (x, y, heading), and not an offset."""
    return {"x", "y", "heading"} <= set(result.quantities)


def cartesian(ranges: Floats, bearings: Floats) -> Floats:
    """(R, 2) the points at these (R,) ranges and bearings from the origin."""
    return ranges[:, None] * np.column_stack([np.cos(bearings), np.sin(bearings)])


def _on_the_map(result: ResultTables, recording: Recording, model: Model) -> Floats | None:
    if not has_pose(result) or recording.axes != ("range", "bearing"):
        return None
    # What the filter saw: a model may bring ranges and bearings to its own conventions.
    seen = Recording.from_scans(model.prepare(recording, result.options), recording.axes)
    times, poses = seen.times[seen.scan_of_point], result.parent
    rows = poses.iloc[:, 0].searchsorted(times).clip(max=len(poses) - 1)
    pose = poses[["x", "y", "heading"]].to_numpy()[rows]
    return pose[:, :2] + cartesian(seen.points[:, 0], seen.points[:, 1] + pose[:, 2])


def literal(text: str, most: int = 48) -> str:
    """Text shortened and escaped for Matplotlib, which would read `$...$` as mathematics."""
    text = "".join(mark if mark.isprintable() else "?" for mark in text)
    return (text if len(text) <= most else text[: most - 3] + "...").replace("$", r"\$")


def sample(count: int, most: int) -> np.ndarray:
    """Up to `most` indices, in a fixed random order so that no time is drawn on top."""
    return np.random.default_rng(0).choice(count, min(count, most), replace=False)
