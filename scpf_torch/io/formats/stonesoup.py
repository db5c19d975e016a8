"""To and from the detections of Stone Soup, which is imported only when it is needed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from scpf_torch.core.axes import reordered
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.errors import InputError
from scpf_torch.io.formats.stonesoup_models import (
    MODEL_AXES,
    POSE_NAMES,
    axes_of,
    in_world_axes,
    posed,
    vector_of,
)
from scpf_torch.io.formats.stonesoup_sensors import number_sensors
from scpf_torch.io.tables.sheet import Floats

if TYPE_CHECKING:
    from stonesoup.types.detection import Detection

EPOCH = datetime(1970, 1, 1)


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
    order, unless a `Recording` names the same ones as a polar `measurement_model` does. Where the
    extras give the sensor's pose, as `from_stonesoup` does, each detection's model has that pose.
    """
    try:
        from stonesoup.types.detection import Detection
    except ImportError as error:
        raise InputError("this conversion needs Stone Soup: pip install stonesoup") from error
    pairs: list[tuple[datetime, set[Detection]]] = []
    shared: dict[str, Any] = {}
    if isinstance(scans, Recording):
        if set(theirs := axes_of(measurement_model)) == set(scans.axes):
            scans = reordered(scans, theirs)
        shared["axes"] = scans.axes
    for scan in scans:
        timestamp, detections = start + scan.time * step, Sweep()
        detections.sensor = scan.sensor
        for row, point in enumerate(scan.detections.tolist()):
            metadata: dict[str, Any] = dict(shared)
            metadata |= {} if scan.sensor is None else {"sensor": scan.sensor}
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
                    measurement_model=posed(measurement_model, metadata.get("extras", {})),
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
    rotate: bool = True,
) -> Recording:
    """A recording from Stone Soup's detections, with a scan for each time and sensor.

    A sensor is named by `metadata["sensor"]`. Without that, sensors are told apart by their
    measurement models, and if there are several they are called "sensor_1", "sensor_2" and so on.
    The place of each detection's sensor goes in the extras `sensor_x`, `sensor_y` and `sensor_z`,
    which the registration model uses. The models' noise is not taken.

    Args:
        detections: Detections, sets of them, or (timestamp, detections) pairs. A pair with no
            detections gives an empty scan.
        axes: Names for the coordinates, in their order. By default they are named as the
            detections tell, such as (bearing, range), or else x, y, z. With only some of those
            names, the other coordinates go in the extras.
        start: The time 0. A timestamp without a zone is taken as UTC.
        step: The unit of time.
        rotate: Whether to undo each model's `rotation_offset`, so that bearings are measured from
            the x axis. Otherwise they stay as read, and the extras get `sensor_heading`.
    """
    members, times, empty = list["Detection"](), list[float](), list[tuple[float, str]]()
    for item in detections:
        paired = isinstance(item, tuple) and len(item) == 2 and isinstance(item[0], datetime)
        found = item[1] if paired else [item] if hasattr(item, "state_vector") else item
        if paired and not found:
            empty.append((_time(item[0], start, step), getattr(found, "sensor", None) or ""))
        for member in found:
            members.append(member)
            times.append(_time(member.timestamp or (item[0] if paired else None), start, step))
    names = _coordinates(members, axes)
    sensors, inferred = _sensors(members, times)
    groups: dict[tuple[float, str], list[int]] = {}
    for index, key in enumerate(zip(times, sensors, strict=True)):
        groups.setdefault(key, []).append(index)
    for key in _silent_sensors(empty, groups, inferred):
        groups.setdefault(key, [])
    columns = _columns(members, len(names), rotate, several=bool(inferred))
    scans = [_scan(*key, groups[key], *columns) for key in sorted(groups)]
    recording = Recording.from_scans(scans, names, time_name="time")
    return recording if not axes or len(axes) == len(names) else _with_axes(recording, axes)


def _coordinates(members: Sequence[Detection], axes: Sequence[str] | None) -> Sequence[str]:
    """The names of all the detections' coordinates."""
    names = {_names(member) for member in members} - {()}
    if len(names) > 1 and not axes:
        raise InputError(f"the detections differ in their coordinates: {sorted(names)}")
    own = next(iter(names), ())
    if not axes or (len(names) == 1 and set(axes) < set(own)):
        axes = own
    sizes = {len(member.state_vector) for member in members} | ({len(axes)} if axes else set())
    if len(sizes) != 1 or (not axes and max(sizes) > 3):
        raise InputError(
            f"the detections and axes have {sorted(sizes)} coordinates; "
            "pass detections of one size, and as many names in `axes`"
        )
    return axes or tuple("xyz"[: sizes.pop()])


def _sensors(members: Sequence[Detection], times: Sequence[float]) -> tuple[list[str], list[str]]:
    """Each detection's sensor, and the names that were made up for those that state none."""
    sensors = [str(member.metadata.get("sensor", "")) for member in members]
    if not (unnamed := [index for index, name in enumerate(sensors) if not name]):
        return sensors, []
    models = [members[index].measurement_model for index in unnamed]
    numbers = number_sensors([times[index] for index in unnamed], models)
    if not max(numbers):
        return sensors, []
    taken = set(sensors)
    free = (f"sensor_{k}" for k in range(1, len(taken) + max(numbers) + 2))
    names = [name for name in free if name not in taken][: max(numbers) + 1]
    for index, number in zip(unnamed, numbers, strict=True):
        sensors[index] = names[number]
    return sensors, names


def _silent_sensors(
    empty: Sequence[tuple[float, str]], heard: Mapping[tuple[float, str], Any], names: Sequence[str]
) -> list[tuple[float, str]]:
    """The time and sensor of each empty set. Among several, its sensor is known by elimination."""
    known = [(time, name) for time, name in empty if name or not names]
    for time, count in Counter(time for time, name in empty if not name).items():
        absent = [(time, name) for name in names if (time, name) not in heard]
        known += absent * (len(absent) == count)
    return known


def _columns(
    members: Sequence[Detection], size: int, rotate: bool, several: bool
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Over all R detections: the fields of `Scan` that they state, and their (R,) extras."""
    models, data = [x.measurement_model for x in members], [x.metadata for x in members]
    points = [np.asarray(member.state_vector, dtype=float).ravel() for member in members]
    points = list(map(in_world_axes, points, models)) if rotate else points
    fields = {"detections": np.reshape(points, (-1, size))}
    if any("uncertainty" in x for x in data):
        spreads = [np.broadcast_to(x.get("uncertainty", 0.0), size) for x in data]
        fields["uncertainty"] = np.array(spreads, dtype=float)
    if any("time_offset" in x for x in data):
        fields["time_offsets"] = np.array([x.get("time_offset", 0.0) for x in data], dtype=float)
    extras: dict[str, Floats] = {}
    for attribute, names in POSE_NAMES.items():
        values = np.reshape([vector_of(model, attribute) for model in models], (-1, 3)).T
        wanted = (
            np.count_nonzero(values, axis=1) * (attribute != "rotation_offset" or not rotate) > 0
        )
        if attribute == "translation_offset":
            wanted[:2] = wanted.any() or (several and any(map(axes_of, models)))
        extras |= {name: values[k] for k, name in enumerate(names) if wanted[k]}
    own = [x.get("extras", {}) for x in data]
    # A rotation that has been undone must not be applied again.
    undone = POSE_NAMES["rotation_offset"] if rotate and any(map(axes_of, models)) else ()
    for name in sorted({name for x in own for name in x} - {*undone}):
        extras[name] = np.array([x.get(name, np.nan) for x in own], dtype=float)
    return fields, extras


def _with_axes(recording: Recording, axes: Sequence[str]) -> Recording:
    """The recording with these coordinates alone, and the others among its extras."""
    others = [name for name in recording.axes if name not in axes]
    recording, count = reordered(recording, [*axes, *others]), len(axes)
    extras = dict(zip(others, recording.points[:, count:].T, strict=True))
    return replace(
        recording,
        axes=tuple(axes),
        points=recording.points[:, :count].copy(),
        uncertainty=None if recording.uncertainty is None else recording.uncertainty[:, :count],
        extras={**(recording.extras or {}), **extras},
    )


def _names(detection: Detection) -> tuple[str, ...]:
    """The names of a detection's coordinates, by its metadata, its model or its types of angle."""
    named = tuple(detection.metadata.get("axes", ())) or axes_of(detection.measurement_model)
    kinds = [type(value).__name__.lower() for value in np.asarray(detection.state_vector).ravel()]
    typed = (*kinds[:-1], "range")
    return named if len(named) == len(kinds) else typed if typed in MODEL_AXES.values() else ()


def _time(timestamp: datetime | None, start: datetime, step: timedelta) -> float:
    if timestamp is None:
        raise InputError("a Stone Soup detection has no timestamp; give each one")
    moment, origin = (each.replace(tzinfo=each.tzinfo or UTC) for each in (timestamp, start))
    return (moment - origin) / step


def _scan(
    time: float,
    sensor: str,
    rows: Sequence[int],
    fields: Mapping[str, Floats],
    extras: Mapping[str, Floats],
) -> Scan:
    # A set has no order, so the detections are sorted to make runs repeat.
    index = np.array(rows, dtype=np.int64)
    keys = np.column_stack([values[index] for values in (*fields.values(), *extras.values())])
    index = index[np.lexsort(keys.T[::-1])]
    own: dict[str, Any] = {name: torch.from_numpy(x[index]) for name, x in fields.items()}
    further = {name: torch.from_numpy(values[index]) for name, values in extras.items()}
    return Scan(time, sensor=sensor or None, extras=further or None, **own)
