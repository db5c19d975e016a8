"""Reading tables of detections: `read_table`, `read_scans` and `read_columns`."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np

from scpf_torch.core.scans import Recording
from scpf_torch.core.sweeps import takes_turns
from scpf_torch.errors import InputError
from scpf_torch.io.formats.motchallenge import SIDES, find_boxes
from scpf_torch.io.sources import Source, open_sheet
from scpf_torch.io.tables.assembly import assemble
from scpf_torch.io.tables.extras import SOURCES, extra_requests
from scpf_torch.io.tables.geography import GEOGRAPHIC, find_places
from scpf_torch.io.tables.options import ReadOptions
from scpf_torch.io.tables.roles import Roles, checked_choices, wanted_keys
from scpf_torch.io.tables.sheet import Floats, Request
from scpf_torch.io.tables.table import Table
from scpf_torch.io.tables.values import SPATIAL, Values

__all__ = ["ReadOptions", "Table", "read_columns", "read_scans", "read_table"]

# A column with one of these words in its name may be y, so the table is not read without it.
_LIKE_Y = ("y", "yc", "cy", "ym", "py", "yy", "row", "north", "northing")


def read_table(
    source: Source,
    *,
    axes: Sequence[str] | None = None,
    optional_axes: Sequence[str] = ("z",),
    sensor: bool = False,
    columns: Mapping[str, str] | None = None,
    options: ReadOptions | None = None,
    optional_columns: Sequence[str] = (),
    other_axes: Sequence[Sequence[str]] = (),
    asynchronous: bool = False,
) -> Table:
    """Read detections from a file, a pandas frame, a NumPy array or a tensor.

    Args:
        source: A row for each detection. Without names, the columns are taken in the order
            frame or time, sensor, axes.
        axes: The coordinates that must be there: by default x and y, or x alone in a table that
            has no y. Lengths come out in the unit of x, and angles in radians.
        optional_axes: Coordinates that are read if their column exists and is not constant.
            y and z are read only together with x.
        sensor: Whether each row names its sensor.
        columns: For a role such as "x" or "frame", the column's name, its number from 1, or
            "none" to ignore that role.
        options: The choices for an ambiguous file, such as its decimal mark.
        optional_columns: Further columns to put in the recording's `extras` if the table has them,
            such as "score", "elevation", "sensor_x" or "channel".
        other_axes: Sets of coordinates to read instead, if the table lacks `axes`.
        asynchronous: Whether objects that each report at their own times are expected, and so
            need no warning.
    """
    if axes is None:
        axes, other_axes = ("x", "y"), (*other_axes, ("x",))
    if not axes or optional_axes is None:
        raise InputError('axes and optional_axes must be names, such as ("x", "y") and ()')
    options = options or ReadOptions()
    spatial = axes[0] in SPATIAL
    clocks = ("frame", "time") if spatial else ("time", "frame")
    optional = [a for a in optional_axes if a not in axes and (spatial or a not in SPATIAL)]
    planar = tuple(axes[:2]) in (("x",), ("x", "y")) and "y" in (*axes, *optional)
    named = [*axes, *optional, *(axis for others in other_axes for axis in others)]
    known = [*clocks, *["sensor"] * sensor, *named, *_uncertainty_names(named)]
    known += [*GEOGRAPHIC.values()] * planar
    choices = checked_choices(columns, list(dict.fromkeys([*known, *optional_columns, *SOURCES])))
    hints = wanted_keys([*known, "left", "top"], choices)
    roles = Roles(open_sheet(source, hints, options), choices)
    roles.sheet.pixel_size = options.pixel_size or roles.sheet.pixel_size
    others = [tuple(each) for each in other_axes]
    several = (each for each in (axes, *others) if tuple(each) != ("x",))
    axes = next((each for each in several if all(map(roles.has, each))), axes)
    if planar:
        find_boxes(roles)
    geographic = planar and find_places(roles)
    if ("x",) in others and tuple(axes) == ("x", "y") and _has_x_alone(roles, 1 + sensor):
        axes, optional = ("x",), [axis for axis in optional if axis not in SPATIAL]
        roles.sheet.notes.append(
            "there is no y, so each detection has one coordinate"
            + "; if another column is y, name it with --column y=NAME" * ("y" not in roles.ignored)
        )
    required = ["sensor"] * sensor + list(axes)
    guessed = _place_unnamed(roles, clocks, required, optional)
    if {"frame", "time"} <= roles.chosen:
        raise InputError("--column names both frame and time; scans go by one of them, so drop one")
    clock = roles.require(*clocks)

    requests = {clock: Request("time" if clock == "time" else "number")}
    for role in required + ["y"] * geographic:
        hint = ", or do without it by --column y=none" * (role == "y" and ("x",) in others)
        requests[roles.require(role, hint=hint)] = Request("text" if role == "sensor" else "number")
    requests |= {side: Request("number") for side in SIDES.values() if side in roles.index}
    for role in (*optional, *_uncertainty_roles(roles, _uncertainty_names([*axes, *optional]))):
        if roles.find(role):
            requests.setdefault(role, Request("number", required=False))
    wanted = [name for name in optional_columns if name not in requests]
    flags = ["score"] * (roles.sheet.tool == "MOTChallenge")
    requests |= {
        k: x for k, x in extra_requests(roles, wanted + flags).items() if k not in requests
    }
    values = Values(roles, requests, options, _selector(roles, options.only))
    if guessed:
        clock = _confirm_clock(values, clock, spatial)
    table = assemble(values, clock, required, optional, wanted, geographic)
    if not (asynchronous or options.sweep or clock == "frame") and takes_turns(table.recording):
        roles.sheet.warnings.append(
            "nearly every detection has a time of its own, so each is a scan that missed all "
            "other objects; give the time that the sensor takes to see every object once with "
            "--sweep SECONDS, or confirm these scans with --sweep none"
        )
    return table


def _has_x_alone(roles: Roles, other_columns: int) -> bool:
    """Whether the table has one coordinate, and not a y under a name that is not understood.

    `other_columns` is the number of columns that it needs besides its coordinates.
    """
    if "y" in roles.ignored or "y" in roles.index:
        return "y" in roles.ignored
    if roles.sheet.named and len(roles.keys) == other_columns + 1:
        return True
    if roles.has("y") or roles.has("z") or not roles.has("x") or "x" in roles.chosen:
        return False
    words = (re.findall(r"[a-z]+|[A-Z][a-z]*", name) for name in roles.sheet.names)
    return not any(word.lower() in _LIKE_Y for name in words for word in name)


def _uncertainty_names(axes: Sequence[str]) -> list[str]:
    shared = ["uncertainty"] * any(axis in SPATIAL for axis in axes)
    return shared + [f"uncertainty_{axis}" for axis in axes]


def _selector(roles: Roles, only: str | None) -> int | None:
    """The column that `--only` names, by its role or its name."""
    if only is None:
        return None
    name = only.partition("=")[0].strip()
    if name in SOURCES and roles.find(name):
        return roles.index[name]
    return roles.columns_called(name, f"--only {only}")[0]


def read_scans(
    source: Source,
    *,
    axes: Sequence[str] | None = None,
    optional_axes: Sequence[str] = ("z",),
    sensor: bool = False,
    columns: Mapping[str, str] | None = None,
    options: ReadOptions | None = None,
    optional_columns: Sequence[str] = (),
) -> Recording:
    """The scans of a source. The arguments are those of `read_table`."""
    return read_table(
        source,
        axes=axes,
        optional_axes=optional_axes,
        sensor=sensor,
        columns=columns,
        options=options,
        optional_columns=optional_columns,
    ).recording


def read_columns(
    source: Source,
    names: Sequence[str],
    *,
    optional: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
    options: ReadOptions | None = None,
    like: Recording | None = None,
) -> dict[str, Floats]:
    """The (R,) columns of a side table such as odometry, in the source's order of rows.

    Times that are dates or have a unit become seconds, as in `read_table`, rates become rates a
    second, and degrees radians. Lengths take the unit of the first axis of the recording `like`,
    where both state one. Else they keep their own, and km/h, mph and knots become m/s.

    A name in `optional` is left out of the result where it has no column. Without a header, the
    columns are taken in the order of `names` and then of `optional`.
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
    length = like.units[0] if like is not None and like.units else ""
    return {name: np.array(values.measured(name, length)) for name in found}


def _place_unnamed(
    roles: Roles, clocks: Sequence[str], required: Sequence[str], optional: Sequence[str]
) -> bool:
    """Assign roles to unnamed columns by order. Return whether the time column is a guess."""
    sheet = roles.sheet
    if sheet.named or roles.sheet.tool:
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
