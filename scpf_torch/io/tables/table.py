"""A `Table`: a recording together with the source that it came from."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scpf_torch.core.scans import Recording
from scpf_torch.io.tables.geography import Projection
from scpf_torch.io.tables.sheet import Floats, Sheet, counted


@dataclass(frozen=True)
class Placement:
    """How an axis came from a column: coordinate = scale * cell + offset, over (R,) rows."""

    column: int
    scale: float = 1.0
    offset: Floats | float = 0.0


@dataclass(frozen=True, eq=False)
class Table:
    """What `read_table` found.

    Attributes:
        recording: The scans.
        sheet: The source, from which a corrected copy is made.
        format: The kind of source, and the tool that wrote it.
        columns: For each role, the column taken and its unit, in words.
        units: The unit of each axis of the recording, or "".
        placements: One for each axis.
        dates: How each time was written, where times are dates.
        projection: The map projection, if x and y came from latitude and longitude.
        row_count: The source's rows of data. Those left out are not in `recording.rows`.
        span: The first and the last frame or time of all those rows.
    """

    recording: Recording
    sheet: Sheet
    format: str
    columns: Mapping[str, str]
    units: tuple[str, ...]
    placements: tuple[Placement, ...]
    dates: Mapping[float, str]
    projection: Projection | None = None
    row_count: int = 0
    span: tuple[float, float] | None = None

    @property
    def notes(self) -> list[str]:
        """Every line that was skipped and everything that was assumed."""
        return [*self.sheet.notes, *self.warnings]

    @property
    def warnings(self) -> list[str]:
        """Problems in the input that may make a result wrong. They are saved with it."""
        return list(self.sheet.warnings)

    def describe(self) -> str:
        """The format, the columns and units taken, and the notes, as lines to print."""
        recording = self.recording
        first, last = self.format_times(recording.times[[0, -1]])
        lines = [
            f"{self.sheet.label}: {self.format}",
            f"{counted(len(recording.points), 'detection')} in {counted(len(recording), 'scan')}, "
            f"{recording.time_name} {first} to {last}",
            *(f"{role} = {column}" for role, column in self.columns.items()),
            *self.notes,
        ]
        return "\n  ".join(lines)

    def format_times(self, times: Iterable[float]) -> list[str]:
        """Scan times for a result file: dates as the input had them, and frames as integers."""
        return [self.dates.get(time) or repr(time).removesuffix(".0") for time in map(float, times)]

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the values read. The order of rows and the form of the file do not enter."""
        recording = self.recording
        names = (recording.time_name, recording.axes, recording.sensors)
        digest = hashlib.sha256(repr(names).encode())
        arrays = [recording.times, recording.starts, recording.points, recording.uncertainty]
        extras = [values for _, values in sorted((recording.extras or {}).items())]
        for array in (*arrays, recording.time_offsets, *extras):
            if array is not None:
                digest.update(repr(array.shape).encode())
                digest.update(np.ascontiguousarray(array, "<f8").data)
        return digest.hexdigest()
