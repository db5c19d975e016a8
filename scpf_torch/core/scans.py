"""Detections in time: one `Scan`, and a `Recording` of many."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from scpf_torch.core.tensors import as_array, trusted
from scpf_torch.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Scan:
    """What one sensor detected at one time.

    Attributes:
        time: A frame number, or a time in the unit that the model's rates use.
        detections: (M, Z), in any order. M may be 0.
        uncertainty: (M, Z) or (M, 1) standard deviations, added in quadrature to the
            measurement model's own noise.
        sensor: The sensor's name, where there are several.
        control: Any input to the parent since the previous scan, such as odometry: a tensor,
            or a dict of them.
        dt: The time since the previous scan. The filter fills it in, with 0 at the first.
        time_offsets: (M,) each detection's own time minus `time`, where a sweep takes a while.
        extras: (M,) further values of each detection, by name, such as "score" or "elevation".
    """

    time: float
    detections: Tensor
    uncertainty: Tensor | None = None
    sensor: str | None = None
    control: Any = None
    dt: float = 0.0
    time_offsets: Tensor | None = None
    extras: Mapping[str, Tensor] | None = None

    def __post_init__(self) -> None:
        time = as_array(self.time, "a scan's time")
        if time.ndim or not np.isfinite(time):
            raise InputError(f"a scan's time must be one finite number, not {self.time!r}")
        where = f"the scan at time {time:.15g}"
        if not isinstance(self.time, int):
            object.__setattr__(self, "time", float(time))
        points = _floating(self.detections, f"the detections of {where}")
        object.__setattr__(self, "detections", points)
        for name in ("uncertainty", "control", "time_offsets", "extras"):
            if (given := getattr(self, name)) is not None:
                values = _each(_floating, given, f"the {name} of {where}")
                object.__setattr__(self, name, values)
        if points.dim() != 2:
            raise InputError(
                f"{where} has detections of shape {tuple(points.shape)}; "
                "they must be (detections, coordinates), such as (0, 2) for an empty scan"
            )
        if not points.isfinite().all():
            raise InputError(f"{where} has a detection that is NaN or infinite")
        if (spread := self.uncertainty) is not None:
            if spread.shape not in (points.shape, (len(points), 1)):
                raise InputError(
                    f"{where} has uncertainties of shape {tuple(spread.shape)} "
                    f"for detections of shape {tuple(points.shape)}"
                )
            if not (spread.isfinite() & (spread >= 0)).all():
                raise InputError(f"{where} has an uncertainty that is negative, NaN or infinite")
        _check_columns(self, len(points), where)

    @property
    def score(self) -> Tensor | None:
        """(M,) the detector's confidence in each detection: `extras["score"]`, if it is there."""
        return (self.extras or {}).get("score")

    def to(self, device: torch.device | str, dtype: torch.dtype) -> Scan:
        """This scan with its tensors on a device, in a floating-point type."""
        moved = {
            name: _each(Tensor.to, x, device, dtype) if isinstance(x, Tensor | dict) else x
            for name, x in vars(self).items()
        }
        return trusted(Scan, **moved)

    def select(self, index: Tensor | slice) -> Scan:
        """This scan with the detections that a mask (M,) or indices pick, and their values."""
        names = ("detections", "uncertainty", "time_offsets", "extras")
        picked = {name: _each(lambda x: x[index], getattr(self, name)) for name in names}
        return trusted(Scan, **vars(self) | picked)


def _each(function: Callable[..., Any], value: Any, *arguments: Any) -> Any:
    """A function of an array, or of each array in a dict. None stays None."""
    if isinstance(value, Mapping):
        return {name: _each(function, x, *arguments) for name, x in value.items()}
    return None if value is None else function(value, *arguments)


def _check_columns(record: Scan | Recording, count: int, where: str) -> None:
    if not isinstance(record.extras, Mapping | None):
        raise InputError(f"the extras of {where} must be a dict from names to values")
    columns: dict[str, Any] = {"time_offsets": record.time_offsets, **(record.extras or {})}
    for name, x in columns.items():
        if x is not None and (x.shape != (count,) or not (abs(x) < np.inf).all()):
            raise InputError(
                f"the {name} of {where} must be one finite number for each of {count} detections"
            )


def _floating(values: Tensor, name: str) -> Tensor:
    if not isinstance(values, Tensor):
        return torch.from_numpy(as_array(values, name).copy())
    return values if values.is_floating_point() else values.double()


@dataclass(frozen=True, eq=False)
class Recording(Sequence[Scan]):
    """A sequence of T scans, stored as flat arrays over all R detections.

    Attributes:
        times: (T,) in rising order. Scans of different sensors may share a time.
        starts: (T + 1,) scan t holds `points[starts[t]:starts[t + 1]]`.
        points: (R, Z) float64.
        axes: The Z names of the coordinates.
        time_name: "frame" where the scans are numbered, else "time".
        uncertainty: (R, Z) or (R, 1) standard deviations.
        sensors: The T names of the scans' sensors.
        rows: (R,) each detection's row in the table that it was read from.
        controls: The T scans' `control`.
        time_offsets: (R,) each detection's own time minus that of its scan.
        extras: (R,) further values of each detection, by name.
        channels: The names that the numbers 0, 1, ... in `extras["channel"]` stand for.
        units: The unit of each axis, or "", where a table stated them.
        groups: (R,) the labels in each column of the table that was not otherwise used and has
            only a few distinct values, such as a well or a file number, by the column's name.
    """

    times: NDArray[np.float64]
    starts: NDArray[np.int64]
    points: NDArray[np.float64]
    axes: tuple[str, ...] = ("x", "y")
    time_name: str = "frame"
    uncertainty: NDArray[np.float64] | None = None
    sensors: tuple[str, ...] | None = None
    rows: NDArray[np.int64] | None = None
    controls: Sequence[Any] | None = None
    time_offsets: NDArray[np.float64] | None = None
    extras: Mapping[str, NDArray[np.float64]] | None = None
    channels: tuple[str, ...] | None = field(default=None, compare=False)
    units: tuple[str, ...] | None = field(default=None, compare=False)
    groups: Mapping[str, pd.Categorical] | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        for name in ("times", "points", "uncertainty"):
            if name != "uncertainty" or self.uncertainty is not None:
                values = as_array(getattr(self, name), f"a recording's {name}")
                if not np.isfinite(values).all():
                    raise InputError(f"a recording's {name} must be finite")
                object.__setattr__(self, name, values)
        object.__setattr__(self, "starts", np.asarray(self.starts))
        times, starts, points = self.times, self.starts, self.points
        if times.ndim != 1 or points.ndim != 2 or starts.shape != (len(times) + 1,):
            raise InputError(
                "a recording needs times (T,), starts (T + 1,) and points (R, Z), "
                f"not {times.shape}, {starts.shape} and {points.shape}"
            )
        check_order(times)
        ends = (starts[0], starts[-1])
        if starts.dtype.kind != "i" or ends != (0, len(points)) or (np.diff(starts) < 0).any():
            raise InputError(
                f"a recording's starts must be integers that rise from 0 to {len(points)}, "
                "the number of its points"
            )
        spread, shapes = self.uncertainty, (points.shape, (len(points), 1))
        if spread is not None and (spread.shape not in shapes or (spread < 0).any()):
            raise InputError(
                f"a recording's uncertainty must be at least 0, of shape {shapes[0]} or {shapes[1]}"
            )
        if self.sensors is not None and len(self.sensors) != len(times):
            raise InputError("a recording's sensors must have one name for each scan")
        if self.controls is not None and len(self.controls) != len(times):
            raise InputError("a recording's controls must have one entry for each scan")
        for name in ("time_offsets", "extras"):
            values = _each(as_array, getattr(self, name), f"a recording's {name}")
            object.__setattr__(self, name, values)
        _check_columns(self, len(points), "a recording")

    @classmethod
    def from_scans(
        cls, scans: Sequence[Scan], axes: Sequence[str] | None = None, time_name: str = "frame"
    ) -> Recording:
        """Pack scans, whose coordinates are called x, y and z unless `axes` names them."""
        if not scans:
            raise InputError("a recording needs at least one scan")
        if len(widths := {scan.detections.shape[1] for scan in checked(scans)}) > 1:
            raise InputError(f"the scans differ in their number of coordinates: {sorted(widths)}")
        points = _joined([scan.detections for scan in scans])
        uncertainty = offsets = None
        if any(scan.uncertainty is not None for scan in scans):
            spreads = [
                torch.zeros_like(scan.detections)
                if scan.uncertainty is None
                else scan.uncertainty.expand_as(scan.detections)
                for scan in scans
            ]
            uncertainty = _joined(spreads)
        if any(scan.time_offsets is not None for scan in scans):
            offsets = _joined(
                [
                    0 * x.detections[:, 0] if x.time_offsets is None else x.time_offsets
                    for x in scans
                ]
            )
        controls = tuple(scan.control for scan in scans)
        named = any(scan.sensor is not None for scan in scans)
        return cls(
            times=np.array([scan.time for scan in scans], dtype=np.float64),
            starts=np.cumsum([0, *(len(scan.detections) for scan in scans)]),
            points=points,
            axes=tuple(axes or "xyz"[: points.shape[1]]),
            time_name=time_name,
            uncertainty=uncertainty,
            sensors=tuple(scan.sensor or "" for scan in scans) if named else None,
            controls=controls if any(x is not None for x in controls) else None,
            time_offsets=offsets,
            extras=_joined_extras(scans),
        )

    @property
    def scan_of_point(self) -> NDArray[np.int64]:
        """(R,) the index of the scan that holds each detection."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    @property
    def time_of_point(self) -> NDArray[np.float64]:
        """(R,) each detection's own time."""
        times = self.times[self.scan_of_point]
        return times if self.time_offsets is None else times + self.time_offsets

    def select(self, keep: NDArray[np.bool_]) -> Recording:
        """The same scans, with only the detections that a mask (R,) keeps."""
        return self.regrouped(keep, starts=np.append(0, np.cumsum(keep))[self.starts])

    def regrouped(self, index: NDArray[Any], **changes: Any) -> Recording:
        """A recording of the detections at `index`, with `starts` and any other fields changed."""
        names = ("points", "uncertainty", "rows", "time_offsets", "extras", "groups")
        picked = {name: _each(lambda x: x[index], getattr(self, name)) for name in names}
        return replace(self, **picked | changes)

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[Scan]:
        return (self[index] for index in range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Scan: ...
    @overload
    def __getitem__(self, index: slice) -> list[Scan]: ...
    def __getitem__(self, index: int | slice) -> Scan | list[Scan]:
        if isinstance(index, slice):
            return [self[each] for each in range(len(self))[index]]
        index = range(len(self))[index]
        part = slice(self.starts[index], self.starts[index + 1])

        def cut(values: NDArray[np.float64]) -> Tensor:
            return torch.from_numpy(values[part].copy())

        return Scan(
            time=float(self.times[index]),
            detections=cut(self.points),
            uncertainty=_each(cut, self.uncertainty),
            sensor=None if self.sensors is None else self.sensors[index],
            control=None if self.controls is None else self.controls[index],
            time_offsets=_each(cut, self.time_offsets),
            extras=_each(cut, self.extras),
        )


def _joined(parts: Sequence[Tensor]) -> NDArray[np.float64]:
    return torch.cat([part.detach().cpu().double() for part in parts]).numpy()


def _joined_extras(scans: Sequence[Scan]) -> dict[str, NDArray[np.float64]] | None:
    filled = [scan.extras or {} for scan in scans if len(scan.detections)]
    names = {name for extras in filled for name in extras}
    if lacking := sorted(name for name in names if not all(name in extras for extras in filled)):
        raise InputError(f"only some of the scans have {lacking[0]!r} among their extras")
    return {name: _joined([extras[name] for extras in filled]) for name in sorted(names)} or None


def content(scans: Sequence[Scan]) -> list[Any]:
    """The values by which a checkpoint knows its scans, as arrays and plain values.

    Fields that came after the first release count only where they are set, so that the
    checkpoints of that release still match.
    """

    def plain(values: Iterable[Any]) -> list[Any]:
        return [
            _each(lambda x: x.numpy(force=True) if torch.is_tensor(x) else x, x) for x in values
        ]

    def later(*values: Any) -> list[Any]:
        return plain(values) if any(x is not None for x in values) else []

    if isinstance(scans, Recording):
        first = [scans.times, scans.starts, scans.points, scans.uncertainty, scans.sensors]
        controls = None if scans.controls is None else plain(scans.controls)
        return first + later(controls, scans.time_offsets, scans.extras)
    return [
        plain([float(x.time), x.detections, x.uncertainty, x.sensor, x.control, x.dt])
        + later(x.time_offsets, x.extras)
        for x in scans
    ]


def check_order(times: NDArray[np.float64]) -> None:
    """Refuse times (T,) that fall."""
    falls = np.flatnonzero(np.diff(times) < 0)
    if len(falls):
        first, second = times[falls[0] : falls[0] + 2]
        raise InputError(f"the scan at time {second:.15g} comes after one at time {first:.15g}")


def checked(scans: Iterable[Scan]) -> Sequence[Scan]:
    """The scans as a sequence, if scans are what they are."""
    if isinstance(scans, Recording):
        return scans
    listed = list(scans) if isinstance(scans, Iterable) else [scans]
    if not all(isinstance(scan, Scan) for scan in listed):
        raise InputError(
            f"this {type(scans).__name__} is not a sequence of Scan(time, detections); "
            "read_scans makes one from a file, a data frame or an array"
        )
    return listed
