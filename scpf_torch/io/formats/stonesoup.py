"""To and from the detections of Stone Soup, which is imported only when it is needed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from scpf_torch.core.axes import reordered
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.errors import InputError

if TYPE_CHECKING:
    from stonesoup.types.detection import Detection

EPOCH = datetime(1970, 1, 1)
# The coordinates of Stone Soup's measurement models, in their order.
MODEL_AXES = {
    "CartesianToBearingRange": ("bearing", "range"),
    "CartesianToElevationBearingRange": ("elevation", "bearing", "range"),
}


class Sweep(set):
    """A scan's detections, which still know their sensor when there are none."""

    sensor: str | None = None


def to_stonesoup(
    scans: Iterable[Scan],
    *,
    start: datetime = EPOCH,
    step: timedelta = timedelta(seconds=1),
    measurement_model: Any = None,
) -> list[tuple[datetime, set[Detection]]]:
    """A (timestamp, detections) pair for each scan, as Stone Soup's trackers take them.

    A scan's timestamp is `start + time * step`. Its sensor, the names of the axes, and each
    detection's uncertainty, time offset and extras go in the metadata. Coordinates keep their
    order, unless a `Recording` names the same ones as a polar `measurement_model` does.
    """
    try:
        from stonesoup.types.detection import Detection
    except ImportError as error:
        raise InputError("this conversion needs Stone Soup: pip install stonesoup") from error
    pairs: list[tuple[datetime, set[Detection]]] = []
    shared: dict[str, Any] = {}
    if isinstance(scans, Recording):
        if set(theirs := _axes_of(measurement_model)) == set(scans.axes):
            scans = reordered(scans, theirs)
        shared["axes"] = scans.axes
    for scan in scans:
        timestamp, detections = start + scan.time * step, Sweep()
        detections.sensor = scan.sensor
        for row, point in enumerate(scan.detections.tolist()):
            metadata = shared | ({} if scan.sensor is None else {"sensor": scan.sensor})
            if scan.time_offsets is not None:
                metadata["time_offset"] = float(scan.time_offsets[row])
            if scan.extras:
                metadata["extras"] = {name: float(x[row]) for name, x in scan.extras.items()}
            if scan.uncertainty is not None:
                metadata["uncertainty"] = scan.uncertainty[row].tolist()
            detections.add(
                Detection(
                    point,
                    timestamp=timestamp,
                    measurement_model=measurement_model,
                    metadata=metadata,
                )
            )
        pairs.append((timestamp, detections))
    return pairs


def from_stonesoup(
    detections: Iterable[Any],
    *,
    axes: Sequence[str] | None = None,
    start: datetime = EPOCH,
    step: timedelta = timedelta(seconds=1),
) -> Recording:
    """A recording from detections, sets of them, or (timestamp, detections) pairs.

    A pair with no detections gives an empty scan. Time is counted in steps from `start`, and a
    timestamp without a zone is taken as UTC. `axes` names the coordinates, which keep their order.
    By default they are named as the detections tell, such as (bearing, range), or else x, y, z.
    """
    groups: dict[tuple[float, str], list[Detection]] = {}
    for item in detections:
        paired = isinstance(item, tuple) and len(item) == 2 and isinstance(item[0], datetime)
        members = item[1] if paired else [item] if hasattr(item, "state_vector") else item
        if paired and not members:
            sensor = getattr(members, "sensor", None) or ""
            groups.setdefault((_time(item[0], start, step), sensor), [])
        for member in members:
            time = _time(member.timestamp or (item[0] if paired else None), start, step)
            groups.setdefault((time, str(member.metadata.get("sensor", ""))), []).append(member)
    names = {_names(member) for members in groups.values() for member in members} - {()}
    if len(names) > 1 and not axes:
        raise InputError(f"the detections differ in their coordinates: {sorted(names)}")
    axes = axes or next(iter(names), None)
    sizes = {len(member.state_vector) for members in groups.values() for member in members}
    sizes |= {len(axes)} if axes else set()
    if len(sizes) != 1 or (not axes and max(sizes) > 3):
        raise InputError(
            f"the detections and axes have {sorted(sizes)} coordinates; "
            "pass detections of one size, and as many names in `axes`"
        )
    size = sizes.pop()
    scans = [_scan(time, sensor, groups[time, sensor], size) for time, sensor in sorted(groups)]
    return Recording.from_scans(scans, axes, time_name="time")


def _axes_of(model: Any) -> tuple[str, ...]:
    kinds = (kind.__name__ for kind in type(model).__mro__)
    return next((MODEL_AXES[kind] for kind in kinds if kind in MODEL_AXES), ())


def _names(detection: Detection) -> tuple[str, ...]:
    """The names of a detection's coordinates, by its metadata, its model or its types of angle."""
    named = tuple(detection.metadata.get("axes", ())) or _axes_of(detection.measurement_model)
    kinds = [type(value).__name__.lower() for value in np.asarray(detection.state_vector).ravel()]
    typed = (*kinds[:-1], "range")
    return named if len(named) == len(kinds) else typed if typed in MODEL_AXES.values() else ()


def _time(timestamp: datetime | None, start: datetime, step: timedelta) -> float:
    if timestamp is None:
        raise InputError("a Stone Soup detection has no timestamp; give each one")
    moment, origin = (each.replace(tzinfo=each.tzinfo or UTC) for each in (timestamp, start))
    return (moment - origin) / step


def _scan(time: float, sensor: str, members: Sequence[Detection], size: int) -> Scan:
    # A set has no order, so the detections are sorted to make runs repeat.
    names = sorted({name for member in members for name in member.metadata.get("extras", ())})
    rows = sorted(
        member.state_vector.astype(float).ravel().tolist()
        + np.broadcast_to(member.metadata.get("uncertainty", 0.0), size).tolist()
        + [member.metadata.get("time_offset", 0.0)]
        + [member.metadata.get("extras", {}).get(name, np.nan) for name in names]
        for member in members
    )
    widths = [size, size, 1, len(names)]
    values = torch.tensor(rows, dtype=torch.float64, device="cpu").reshape(-1, sum(widths))
    points, spreads, offsets, extras = values.split(widths, dim=1)
    stated = {name for member in members for name in member.metadata}
    return Scan(
        time,
        points,
        spreads if "uncertainty" in stated else None,
        sensor or None,
        time_offsets=offsets[:, 0] if "time_offset" in stated else None,
        extras=dict(zip(names, extras.T, strict=True)) or None,
    )
