"""To and from the detections of Stone Soup, which is imported only when it is needed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from scpf_torch.core.scans import Recording, Scan
from scpf_torch.errors import InputError

if TYPE_CHECKING:
    from stonesoup.types.detection import Detection

EPOCH = datetime(1970, 1, 1)


def to_stonesoup(
    scans: Iterable[Scan],
    *,
    start: datetime = EPOCH,
    step: timedelta = timedelta(seconds=1),
    measurement_model: Any = None,
) -> list[tuple[datetime, set[Detection]]]:
    """A (timestamp, detections) pair for each scan, as Stone Soup's trackers take them.

    A scan's timestamp is `start + time * step`. Its sensor and each detection's uncertainty go in
    the metadata. Coordinates keep their order: Stone Soup's polar models put bearing first.
    """
    try:
        from stonesoup.types.detection import Detection
    except ImportError as error:
        raise InputError("this conversion needs Stone Soup: pip install stonesoup") from error
    pairs = []
    for scan in scans:
        timestamp, detections = start + scan.time * step, set()
        for row, point in enumerate(scan.detections.tolist()):
            metadata: dict[str, Any] = {} if scan.sensor is None else {"sensor": scan.sensor}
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
    timestamp without a zone is taken as UTC. `axes` names the coordinates: x, y, z by default.
    """
    groups: dict[tuple[float, str], list[Detection]] = {}
    for item in detections:
        paired = isinstance(item, tuple) and len(item) == 2 and isinstance(item[0], datetime)
        members = item[1] if paired else [item] if hasattr(item, "state_vector") else item
        if paired and not members:
            groups.setdefault((_time(item[0], start, step), ""), [])
        for member in members:
            time = _time(member.timestamp or (item[0] if paired else None), start, step)
            groups.setdefault((time, str(member.metadata.get("sensor", ""))), []).append(member)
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


def _time(timestamp: datetime | None, start: datetime, step: timedelta) -> float:
    if timestamp is None:
        raise InputError("a Stone Soup detection has no timestamp; give each one")
    moment, origin = (each.replace(tzinfo=each.tzinfo or UTC) for each in (timestamp, start))
    return (moment - origin) / step


def _scan(time: float, sensor: str, members: Sequence[Detection], size: int) -> Scan:
    # A set has no order, so the detections are sorted to make runs repeat.
    rows = sorted(
        member.state_vector.astype(float).ravel().tolist()
        + np.broadcast_to(member.metadata.get("uncertainty", 0.0), size).tolist()
        for member in members
    )
    values = torch.tensor(rows, dtype=torch.float64, device="cpu").reshape(-1, 2 * size)
    stated = any("uncertainty" in member.metadata for member in members)
    return Scan(time, values[:, :size], values[:, size:] if stated else None, sensor or None)
