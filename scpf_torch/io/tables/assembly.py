"""From the values of a source's columns to a `Table`."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa

from scpf_torch.core.sampling import without_skipped_frames
from scpf_torch.errors import InputError
from scpf_torch.io.formats.motchallenge import SIDES, ignored_boxes
from scpf_torch.io.tables.extras import SOURCES, name_unused, read_extras
from scpf_torch.io.tables.geography import Projection, off_the_globe
from scpf_torch.io.tables.grouping import group, named_codes, swept
from scpf_torch.io.tables.groups import (
    acquisitions_as_channels,
    labels_in,
    settle_restarts,
    source_labels,
    unused_labels,
)
from scpf_torch.io.tables.names import RADIANS
from scpf_torch.io.tables.screening import Screen
from scpf_torch.io.tables.sheet import Floats, Mask, listed
from scpf_torch.io.tables.table import Placement, Table
from scpf_torch.io.tables.values import SPATIAL, Values, unit_axis


def assemble(
    values: Values,
    clock: str,
    required: Sequence[str],
    optional: Sequence[str],
    further: Sequence[str],
    geographic: bool,
) -> Table:
    """The table of the required roles, and of the optional axes and further ones that it has."""
    roles, sheet, options = values.roles, values.sheet, values.options
    times, judged = values.columns[clock], not options.as_written
    screen = Screen(sheet, len(times))
    if options.only is not None:
        screen.leave_out(~_selected(values, options.only), f"without {options.only}")
    if judged and roles.sheet.tool == "MOTChallenge" and "score" in values.columns:
        screen.leave_out(ignored_boxes(values.columns["score"]), 'flagged "ignore"')
    taken = [
        a for a in optional if a in values.columns and values.keeps_optional(a, True, screen.kept)
    ]
    axes = tuple(role for role in (*required, *taken) if role != "sensor")
    words = {role: _in_words(values, role) for role in "xy" if geographic}
    projection, degrees = _project(values, screen) if geographic else (None, 1.0)
    points, placements, units = _points(values, axes)
    if projection is not None:
        placements[:2] = [replace(each, scale=degrees) for each in placements[:2]]
    labels = unused_labels(values, screen.kept)
    if judged:
        screen.misplaced(points, axes)
        acquisitions_as_channels(values, labels, screen.kept)
        settle_restarts(values, clock, points, labels, screen.kept)
        times = values.columns[clock]
        screen.strays(times, clock)
    kept, uncertainty = screen.kept, values.uncertainty(axes)
    if projection is not None:
        sheet.notes.append(projection.describe(points[kept]))
    extras, channels = read_extras(values, further, axes[0], kept)
    name_unused(values, [*required, *optional, *further], kept)
    sensors = values.columns["sensor"] if "sensor" in required else None
    for role in (role for role in SOURCES if role not in (*required, *extras)):
        labels |= source_labels(values, role, kept)
    values.columns.clear()
    recording = group(sheet, kept, clock, times, axes, points, uncertainty, sensors, extras, judged)
    recording = swept(sheet, recording, options.sweep or (None if judged else "none"))
    assert recording.rows is not None
    groups = {sheet.names[i]: labels_in(x, recording.rows) for i, x in labels.items()}
    if judged:
        recording, skipped = without_skipped_frames(recording)
        sheet.notes += [skipped] * bool(skipped)
    used = [clock, *["sensor"] * (sensors is not None), *values.scales, *extras]
    return Table(
        recording=replace(recording, channels=channels, units=units, groups=groups or None),
        sheet=sheet,
        format=f"{sheet.tool}, {sheet.format}" if sheet.tool else sheet.format,
        columns={
            role: words.get(role) or _in_words(values, role) for role in used if role in roles.index
        },
        units=units,
        placements=tuple(placements),
        dates=values.labels,
        projection=projection,
        row_count=len(kept),
        span=(float(np.nanmin(times)), float(np.nanmax(times))),
    )


def _selected(values: Values, only: str) -> Mask:
    """(R,) the rows whose cell has the value in COLUMN=VALUE, as text or as a number."""
    wanted, cells = unicodedata.normalize("NFC", only.partition("=")[2].strip()), values.selector
    assert cells is not None
    cells = pa.array(cells).cast(pa.string())
    names, codes = named_codes(cells, np.ones(len(cells), dtype=bool))

    def is_wanted(name: str) -> bool:
        with suppress(ValueError):
            return float(name.replace(",", ".")) == float(wanted)
        return name == wanted

    if not any(found := [is_wanted(name) for name in names]):
        raise InputError(
            f"--only {only}: no row of {values.sheet.label} has that; there are {listed(names)}"
        )
    return np.array(found)[codes]


def _project(values: Values, screen: Screen) -> tuple[Projection, float]:
    """Turn the columns x and y into metres. Also the degrees in a unit of their cells."""
    roles, origin = values.roles, values.options.origin
    degrees = np.degrees(1.0) if roles.unit("y") == "rad" else 1.0
    longitudes, latitudes = (degrees * values.columns[axis] for axis in "xy")
    off = off_the_globe(longitudes, latitudes)
    if off.mean() > 0.5 or (off.any() and values.options.as_written):
        row = int(off.argmax())
        raise values.sheet.error(
            row,
            f"latitude {latitudes[row]:g}, longitude {longitudes[row]:g} is no place in degrees; "
            "check that the columns are not swapped, or name them with --column x= and y=",
        )
    screen.leave_out(off, "with a latitude or longitude that does not exist", doubtful=True)
    projection = Projection.about(longitudes[screen.kept], latitudes[screen.kept])
    if origin is not None:
        projection = replace(projection, latitude=origin[0], longitude=origin[1])
    plane = projection.to_plane(np.where(off, 0, longitudes), np.where(off, 0, latitudes))
    for axis, metres in zip("xy", plane.T, strict=True):
        values.columns[axis], roles.units[roles.index[axis]] = metres, "m"
    return projection, degrees


def _points(
    values: Values, axes: tuple[str, ...]
) -> tuple[Floats, list[Placement], tuple[str, ...]]:
    """(R, Z) the coordinates, how each came from its column, and their units."""
    roles, placements, units = values.roles, [], []
    points = np.empty((len(values.columns[axes[0]]), len(axes)))
    for place, axis in enumerate(axes):
        like = unit_axis(axis, axes)
        offset = values.columns[SIDES[axis]] / 2 if SIDES.get(axis) in values.columns else 0.0
        points[:, place] = values.converted(axis, like) + offset
        placements.append(Placement(roles.index[axis], values.scales[axis], offset))
        is_angle = roles.unit(like) in RADIANS and like not in SPATIAL
        units.append("rad" if is_angle else roles.unit(like))
    return points, placements, tuple(units)


def _in_words(values: Values, role: str) -> str:
    words, unit = values.roles.name(role), values.roles.unit(role)
    if role == "time" and values.labels:
        return f"{words}, dates taken as seconds"
    if unit and unit.isprintable() and role != "frame":
        words += f" in {unit}"
    scale = values.scales.get(role, 1.0)
    if scale == 1:
        return words
    return f"{words}, taken as seconds" if role == "time" else f"{words}, multiplied by {scale:.6g}"
