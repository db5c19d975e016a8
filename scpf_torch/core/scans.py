"""Detections in time: one `Scan`, and a `Recording` of many."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import overload

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from scpf_torch.core.tensors import as_array, trusted
from scpf_torch.errors import InputError


@dataclass(frozen=True)
class Scan:
    """What one sensor detected at one time.

    Attributes:
        time: A frame number, or a time in the unit that the model's rates use.
        detections: (M, Z), in any order. M may be 0.
        uncertainty: (M, Z) or (M, 1) standard deviations, added in quadrature to the
            measurement model's own noise.
        sensor: The sensor's name, where there are several.
        control: Any input to the parent since the previous scan, such as odometry.
        dt: The time since the previous scan. The filter fills it in, with 0 at the first.
    """

    time: float
    detections: Tensor
    uncertainty: Tensor | None = None
    sensor: str | None = None
    control: Tensor | None = None
    dt: float = 0.0

    def __post_init__(self) -> None:
        time = as_array(self.time, "a scan's time")
        if time.ndim or not np.isfinite(time):
            raise InputError(f"a scan's time must be one finite number, not {self.time!r}")
        where = f"the scan at time {time:g}"
        if not isinstance(self.time, int):
            object.__setattr__(self, "time", float(time))
        for name in ("detections", "uncertainty", "control"):
            if name == "detections" or getattr(self, name) is not None:
                values = _floating(getattr(self, name), f"the {name} of {where}")
                object.__setattr__(self, name, values)
        points = self.detections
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

    def to(self, device: torch.device | str, dtype: torch.dtype) -> Scan:
        """This scan with its tensors on a device, in a floating-point type."""
        fields = vars(self).items()
        return trusted(
            Scan, **{k: x.to(device, dtype) if isinstance(x, Tensor) else x for k, x in fields}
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
    """

    times: NDArray[np.float64]
    starts: NDArray[np.int64]
    points: NDArray[np.float64]
    axes: tuple[str, ...] = ("x", "y")
    time_name: str = "frame"
    uncertainty: NDArray[np.float64] | None = None
    sensors: tuple[str, ...] | None = None
    rows: NDArray[np.int64] | None = None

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

    @classmethod
    def from_scans(
        cls, scans: Sequence[Scan], axes: Sequence[str] | None = None, time_name: str = "frame"
    ) -> Recording:
        """Pack scans, whose coordinates are called x, y and z unless `axes` names them."""
        if not scans:
            raise InputError("a recording needs at least one scan")
        if len(widths := {scan.detections.shape[1] for scan in checked(scans)}) > 1:
            raise InputError(f"the scans differ in their number of coordinates: {sorted(widths)}")
        points = torch.cat([scan.detections for scan in scans]).detach().cpu().double().numpy()
        uncertainty = None
        if any(scan.uncertainty is not None for scan in scans):
            spreads = [
                torch.zeros_like(scan.detections)
                if scan.uncertainty is None
                else scan.uncertainty.expand_as(scan.detections)
                for scan in scans
            ]
            uncertainty = torch.cat(spreads).detach().cpu().double().numpy()
        named = any(scan.sensor is not None for scan in scans)
        return cls(
            times=np.array([scan.time for scan in scans], dtype=np.float64),
            starts=np.cumsum([0, *(len(scan.detections) for scan in scans)]),
            points=points,
            axes=tuple(axes or "xyz"[: points.shape[1]]),
            time_name=time_name,
            uncertainty=uncertainty,
            sensors=tuple(scan.sensor or "" for scan in scans) if named else None,
        )

    @property
    def scan_of_point(self) -> NDArray[np.int64]:
        """(R,) the index of the scan that holds each detection."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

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
        spread = self.uncertainty
        return Scan(
            time=float(self.times[index]),
            detections=torch.from_numpy(self.points[part].copy()),
            uncertainty=None if spread is None else torch.from_numpy(spread[part].copy()),
            sensor=None if self.sensors is None else self.sensors[index],
        )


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
