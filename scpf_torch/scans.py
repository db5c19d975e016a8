"""Detections in time: one `Scan`, and a `Recording` of many."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import overload

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from scpf_torch.errors import InputError
from scpf_torch.tensors import trusted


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
        where = f"the scan at time {self.time:g}"
        if not np.isfinite(self.time):
            raise InputError(f"{where} needs a finite time")
        points = _floating(self.detections)
        object.__setattr__(self, "detections", points)
        if self.control is not None:
            object.__setattr__(self, "control", _floating(self.control))
        if points.dim() != 2:
            raise InputError(
                f"{where} has detections of shape {tuple(points.shape)}; "
                "they must be (detections, coordinates), such as (0, 2) for an empty scan"
            )
        if not points.isfinite().all():
            raise InputError(f"{where} has a detection that is NaN or infinite")
        if self.uncertainty is not None:
            spread = _floating(self.uncertainty)
            object.__setattr__(self, "uncertainty", spread)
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


def _floating(values: Tensor) -> Tensor:
    if not isinstance(values, Tensor):
        return torch.from_numpy(np.array(values, dtype=np.float64))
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

    @classmethod
    def from_scans(
        cls, scans: Sequence[Scan], axes: Sequence[str] | None = None, time_name: str = "frame"
    ) -> Recording:
        """Pack scans, whose coordinates are called x, y and z unless `axes` names them."""
        if not scans:
            raise InputError("a recording needs at least one scan")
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
