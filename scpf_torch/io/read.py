"""One way in for every model: `read_table`, `read_scans` and `read_columns`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from scpf_torch.core.scans import Recording
from scpf_torch.errors import InputError
from scpf_torch.io.boxes import SIDES, find_boxes
from scpf_torch.io.grouping import group
from scpf_torch.io.names import RADIANS
from scpf_torch.io.options import ReadOptions
from scpf_torch.io.roles import Roles, checked_choices, wanted_keys
from scpf_torch.io.sheet import Floats, Request
from scpf_torch.io.sources import Source, open_sheet
from scpf_torch.io.table import Placement, Table
from scpf_torch.io.values import SPATIAL, Values, unit_axis

__all__ = ["ReadOptions", "Table", "read_columns", "read_scans", "read_table"]


def read_table(
    source: Source,
    *,
    axes: Sequence[str] = ("x", "y"),
    optional_axes: Sequence[str] = ("z",),
    sensor: bool = False,
    columns: Mapping[str, str] | None = None,
    options: ReadOptions | None = None,
) -> Table:
    """Read detections from a file, a pandas frame, a NumPy array or a tensor.

    Args:
        source: A row for each detection. Without names, the columns are taken in the order
            frame or time, sensor, axes.
        axes: The coordinates that must be there. Lengths among x, y and z come out in the unit
            of the first, and angles in radians.
        optional_axes: Coordinates that are taken where their column is there and varies.
            y and z count only beside x.
        sensor: Whether each row names its sensor.
        columns: From a role to a column's name, its number from 1, or "none" to do without.
        options: What settles an ambiguous file.
    """
    if not axes or optional_axes is None:
        raise InputError('axes and optional_axes must be names, such as ("x", "y") and ()')
    options = options or ReadOptions()
    spatial = axes[0] in SPATIAL
    optional = [a for a in optional_axes if a not in axes and (spatial or a not in SPATIAL)]
    clocks = ("frame", "time") if spatial else ("time", "frame")
    required = ["sensor"] * sensor + list(axes)
    spreads = ["uncertainty"] * spatial + [f"uncertainty_{axis}" for axis in (*axes, *optional)]
    known = [*clocks, *required, *optional, *spreads]
    choices = checked_choices(columns, known)
    hints = wanted_keys([*known, "left", "top"], choices)
    roles = Roles(open_sheet(source, hints, options), choices)
    if tuple(axes[:2]) in (("x",), ("x", "y")) and "y" in (*axes, *optional):
        find_boxes(roles)
    guessed = _place_unnamed(roles, clocks, required, optional)
    if {"frame", "time"} <= roles.chosen:
        raise InputError("--column names both frame and time; scans go by one of them, so drop one")
    clock = roles.require(*clocks)

    requests = {clock: Request("time" if clock == "time" else "number")}
    for role in required:
        requests[roles.require(role)] = Request("text" if role == "sensor" else "number")
    requests |= {side: Request("number") for side in SIDES.values() if side in roles.index}
    for role in (*optional, *_uncertainty_roles(roles, spreads)):
        if roles.find(role):
            requests[role] = Request("number", required=False)
    values = Values(roles, requests, options)
    if guessed:
        clock = _confirm_clock(values, clock, spatial)
    taken = [a for a in optional if a in requests and values.keeps_optional(a, needs_spread=True)]
    return _assemble(values, clock, (*axes, *taken))


def read_scans(
    source: Source,
    *,
    axes: Sequence[str] = ("x", "y"),
    optional_axes: Sequence[str] = ("z",),
    sensor: bool = False,
    columns: Mapping[str, str] | None = None,
    options: ReadOptions | None = None,
) -> Recording:
    """The scans of a source. The arguments are those of `read_table`."""
    return read_table(
        source,
        axes=axes,
        optional_axes=optional_axes,
        sensor=sensor,
        columns=columns,
        options=options,
    ).recording


def read_columns(
    source: Source,
    names: Sequence[str],
    *,
    optional: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
    options: ReadOptions | None = None,
) -> dict[str, Floats]:
    """The (R,) columns of a side table such as odometry, in the source's order of rows.

    Dates under "time" become seconds, as in `read_table`, and degrees become radians. A name in
    `optional` is left out of the result where it has no column. Without a header, the columns
    are taken in the order of `names` and then of `optional`.
    """
    options = options or ReadOptions()
    known = list(dict.fromkeys([*names, *optional]))
    choices = checked_choices(columns, known)
    roles = Roles(open_sheet(source, wanted_keys(known, choices), options), choices)
    if not roles.sheet.named:
        roles.in_order(known)
    found = [
        name for name in known if (roles.find(name) if name in optional else roles.require(name))
    ]
    if not found:
        return {}
    requests = {name: Request("time" if name == "time" else "number") for name in found}
    values = Values(roles, requests, options)
    return {name: np.array(values.converted(name)) for name in found}


def _place_unnamed(
    roles: Roles, clocks: Sequence[str], required: Sequence[str], optional: Sequence[str]
) -> bool:
    """Give roles to columns without names, and say whether the clock's column is a guess."""
    sheet = roles.sheet
    if sheet.named or roles.tool:
        return False
    guessed = not set(clocks) & set(roles.index)
    order = ["time"] * guessed + list(required)
    if set(order) <= set(roles.index):
        return False
    left = [role for role in optional if role not in roles.index and role not in roles.ignored]
    spare = len(sheet.names) - len({*order, *roles.index})
    # An array is laid out for this reader, but a file's further column could be anything.
    if left and spare > (len(left) if sheet.path is None else left.count("y")):
        example = " ".join(f"--column {r}={i}" for i, r in enumerate([clocks[0], *required], 1))
        raise InputError(
            f"{sheet.label} has {len(sheet.names)} columns and no header to tell them apart; "
            f"add one, or number them, as in {example}"
        )
    roles.in_order([*order, *left])
    return guessed and "time" in roles.index


def _confirm_clock(values: Values, clock: str, spatial: bool) -> str:
    """An unnamed first column is frames if it is whole numbers, and else times, which must rise."""
    times, sheet = values.columns[clock], values.sheet
    if spatial and not values.labels and (times == np.floor(times)).all():
        values.columns["frame"] = values.columns.pop(clock)
        values.roles.index["frame"] = values.roles.index.pop(clock)
        return "frame"
    if sheet.path and not values.labels and (falls := np.diff(times) < 0).any():
        raise sheet.error(
            int(falls.argmax()) + 1,
            "there is no header, and the first column falls here, so it may not be the time; "
            "add a header, or number the columns, as in --column time=1",
        )
    return clock


def _uncertainty_roles(roles: Roles, spreads: Sequence[str]) -> list[str]:
    """A choice about "uncertainty" as a whole overrides the columns for single axes."""
    if "uncertainty" in roles.ignored | roles.chosen:
        return [role for role in spreads if role in roles.chosen]
    return list(spreads)


def _assemble(values: Values, clock: str, axes: tuple[str, ...]) -> Table:
    roles, sheet = values.roles, values.sheet
    points = np.empty((len(values.columns[clock]), len(axes)))
    placements, units = [], []
    for place, axis in enumerate(axes):
        like = unit_axis(axis, axes)
        offset = values.columns[SIDES[axis]] / 2 if SIDES.get(axis) in values.columns else 0.0
        points[:, place] = values.converted(axis, like) + offset
        placements.append(Placement(roles.index[axis], values.scales[axis], offset))
        is_angle = roles.unit(like) in RADIANS and like not in SPATIAL
        units.append("rad" if is_angle else roles.unit(like))
    uncertainty = values.uncertainty(axes)
    times, sensors = values.columns[clock], values.columns.get("sensor")
    values.columns.clear()
    recording = group(sheet, clock, times, axes, points, uncertainty, sensors)
    used = [clock, *(["sensor"] if recording.sensors else []), *values.scales]
    return Table(
        recording=recording,
        sheet=sheet,
        format=f"{roles.tool}, {sheet.format}" if roles.tool else sheet.format,
        columns={role: _in_words(values, role) for role in used},
        units=tuple(units),
        placements=tuple(placements),
        dates=values.labels,
    )


def _in_words(values: Values, role: str) -> str:
    words, unit = values.roles.name(role), values.roles.unit(role)
    if role == "time" and values.labels:
        return f"{words}, dates taken as seconds"
    if unit and unit.isprintable() and role != "frame":
        words += f" in {unit}"
    scale = values.scales.get(role, 1.0)
    return words if scale == 1 else f"{words}, multiplied by {scale:.6g}"
