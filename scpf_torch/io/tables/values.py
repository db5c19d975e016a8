"""The values of the columns that have a role, checked and in one unit."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scpf_torch.errors import InputError
from scpf_torch.io.tables import dates
from scpf_torch.io.tables.names import NAMED_SPEEDS, NANOMETRES, RADIANS, SECONDS, rate_of
from scpf_torch.io.tables.numerals import matches
from scpf_torch.io.tables.options import ReadOptions
from scpf_torch.io.tables.roles import Roles
from scpf_torch.io.tables.sheet import Column, Floats, Mask, Request, counted

# Picasso's own rendering assumes this ratio where a table has no axial precision.
AXIAL_TO_LATERAL = 2.0
LATERAL = "xy$|^lateral|^locprecnm$"  # the names of an uncertainty that is not that of z
SPATIAL = ("x", "y", "z")
ANGLES = ("bearing", "elevation", "heading", "steering")


class Values:
    """Reads the columns of some roles in one pass.

    Attributes:
        columns: (R,) by role. Dates have become seconds.
        labels: How each time was written, where times are dates.
        selector: (R,) the column that `options.only` names.
        scales: By role, the factor that took its column to the common unit.
    """

    def __init__(
        self,
        roles: Roles,
        requests: Mapping[str, Request],
        options: ReadOptions,
        selector: int | None = None,
    ) -> None:
        self.roles, self.sheet, self.options = roles, roles.sheet, options
        self.labels: dict[float, str] = {}
        self.scales: dict[str, float] = {}
        by_index = {
            index: request
            for role, request in requests.items()
            for index in (roles.index[role], *roles.twins.get(role, ()))
        }
        day = roles.keys.index("date") if "time" in requests and "date" in roles.keys else None
        if day is not None:
            by_index.setdefault(day, Request("text", required=False))
        if selector is not None:
            by_index.setdefault(selector, Request("text", required=False))
        read = self.sheet.read(by_index)
        self.selector = None if selector is None else read[selector]
        self.columns: dict[str, Column] = {role: read[roles.index[role]] for role in requests}
        if not len(next(iter(read.values()))):
            raise InputError(f"{self.sheet.label} has no rows of data")
        for role in requests:
            self._check_twins(role, [read[index] for index in roles.twins.get(role, ())])
        if isinstance(times := self.columns.get("time"), pa.Array):
            times = times if day is None else _with_days(times, read[day])
            self.columns["time"], self.labels = dates.seconds(
                times, options.date_order, self.sheet.error
            )
        elif times is not None and not roles.unit("time") and (doubt := _may_be_dates(times)):
            self.sheet.notes.append(f"times are taken as plain numbers; if they are {doubt}")
        elif times is not None and not options.as_written:
            size = self.scales["time"] = SECONDS.get(roles.unit("time"), 1.0)
            # 1e-3 is not exact and 1e3 is, so 300 ms are just what "0.3" reads as.
            self.columns["time"] = times * size if size >= 1 else times / round(1 / size)

    def _check_twins(self, role: str, twins: Sequence[Column]) -> None:
        column = np.asarray(self.columns[role]) if twins else np.zeros(0)
        numeric = column.dtype.kind == "f"
        if not all(np.array_equal(column, np.asarray(twin), equal_nan=numeric) for twin in twins):
            numbers = [str(i + 1) for i in (self.roles.index[role], *self.roles.twins[role])]
            raise InputError(
                f"{self.sheet.label}: columns {' and '.join(numbers)} could each be {role}, "
                f"and they differ; choose one, as in --column {role}={numbers[0]}"
            )

    def keeps_optional(self, role: str, must_vary: bool, among: Mask | None = None) -> bool:
        """Whether to use an optional column, which must then have a value in every row.

        An empty column is not used, nor a constant one if it `must_vary`. Only the rows in the
        mask `among` (R,) count.
        """
        absent = ~np.isfinite(self.columns[role]) & (True if among is None else among)
        values = self.columns[role] if among is None else self.columns[role][among]
        flat = must_vary and not absent.any() and values.min() == values.max()
        if role not in self.roles.chosen and (absent.sum() == len(values) or flat):
            state = f"{values[0]:g} throughout" if flat else "empty"
            self.sheet.notes.append(f"left out {role}: {self.roles.name(role)} is {state}")
            return False
        if absent.any():
            raise self.sheet.error(
                int(absent.argmax()),
                f"{self.roles.name(role)} has no finite number; mend the row, "
                f"or do without it by --column {role}=none",
            )
        return True

    def converted(self, role: str, like: str | None = None) -> Floats:
        """(R,) a column with angles in radians, and lengths in the unit of the role `like`."""
        like = like or role
        unit, target = self.roles.unit(role), self.roles.unit(like)
        if role == "time":
            return self.columns[role]
        if unit and not target:
            self.sheet.notes.append(f"{like} states no unit; took it to be that of {role}")
        if not unit:
            scale = self.scales.get(like, 1.0)
        elif unit in RADIANS and like not in SPATIAL:
            scale = RADIANS[unit]
        else:
            scale = self._length_ratio(role, unit, target) if target and unit != target else 1.0
        if role in ANGLES and unit and unit not in RADIANS:
            self.sheet.notes.append(f"{unit!r} is no known unit of angle; took it to be radians")
        self.scales[role] = scale
        return self.columns[role] if scale == 1 else self.columns[role] * scale

    def measured(self, role: str, length: str) -> Floats:
        """(R,) a column of a side table, in seconds, radians, and the unit `length` if it is one.

        Otherwise lengths keep their unit, and a speed such as km/h becomes metres a second.
        """
        unit = self.roles.unit(role)
        rate = ("m", NAMED_SPEEDS[unit]) if unit in NAMED_SPEEDS else rate_of(unit)
        if rate is None and (unit not in NANOMETRES or length not in NANOMETRES):
            if role in ("speed", "turn_rate") and unit:
                raise InputError(
                    f"{self.sheet.label}: {self.roles.name(role)} is in {unit!r}, which is not "
                    "known; write it as a length or an angle over a time, such as m/s or deg/s"
                )
            return self.converted(role)
        top, scale = rate or (unit, 1.0)
        if top in NANOMETRES and length in NANOMETRES:
            scale *= NANOMETRES[top] / NANOMETRES[length]
        return self.columns[role] * (scale * RADIANS.get(top, 1.0))

    def _length_ratio(self, role: str, unit: str, target: str) -> float:
        sizes = {**NANOMETRES, "px": self.options.pixel_size or self.sheet.pixel_size}
        size, target_size = sizes.get(unit), sizes.get(target)
        if size and target_size:
            return size / target_size
        fix = "give the nanometres a pixel with --pixel-size"
        if not {unit, target} <= set(sizes):
            fix = "give both the same unit (or check --encoding, if one is garbled)"
        raise InputError(
            f"{self.sheet.label}: {self.roles.name(role)} is in {unit!r}, but positions are in "
            f"{target!r}; {fix}, or do without it by --column {role}=none"
        )

    def standard_deviations(self, role: str, like: str) -> Floats | None:
        """(R,) standard deviations in the unit of the axis `like`, if the column has any."""
        if role not in self.columns:
            return None
        values = self.columns[role]
        failed = ~(np.isfinite(values) & (values >= 0))
        # These tools mark a failed estimate by NaN, infinity or a negative value, and keep the row.
        expected = self.roles.sheet.tool is not None and role not in self.roles.chosen
        if expected and failed.all():
            self.sheet.notes.append(f"left out {role}: {self.roles.name(role)} has no valid value")
            return None
        if expected and failed.any():
            # A failed estimate is a poor one, but the very largest may be as wide as the field.
            wide = np.quantile(values[~failed], 0.99, method="higher")
            self.columns[role] = np.where(failed, wide, values)
            self.sheet.notes.append(
                f"{self.roles.name(role)} is negative or not finite in "
                f"{counted(int(failed.sum()), 'row')}, first at "
                f"{self.sheet.where(int(failed.argmax()))}; took its 99th percentile there"
            )
        elif not self.keeps_optional(role, must_vary=False):
            return None
        elif failed.any():
            raise self.sheet.error(
                int(failed.argmax()),
                f"{self.roles.name(role)} is negative, which a standard deviation cannot be; "
                f"mend the row, or do without it by --column {role}=none",
            )
        return self.converted(role, like)

    def uncertainty(self, axes: Sequence[str]) -> Floats | None:
        """(R, 1) or (R, Z) standard deviations, from a column for all axes or one for each."""
        shared = self.standard_deviations("uncertainty", axes[0])
        spreads = {
            axis: self.standard_deviations(f"uncertainty_{axis}", unit_axis(axis, axes))
            for axis in axes
        }
        own = {axis: spread for axis, spread in spreads.items() if spread is not None}
        lateral = [own[axis] for axis in "xy" if axis in own] if shared is None else []
        if shared is not None and re.search(
            LATERAL, self.roles.keys[self.roles.index["uncertainty"]]
        ):
            lateral = [shared]
        if lateral and "z" in axes and "z" not in own:
            own["z"] = AXIAL_TO_LATERAL * np.mean(lateral, axis=0)
            self.sheet.notes.append("z has no uncertainty; took twice that of x and y")
        if not own:
            return None if shared is None else shared[:, None]
        rest = np.zeros(len(self.columns[axes[0]])) if shared is None else shared
        return np.column_stack([own.get(axis, rest) for axis in axes])


def unit_axis(axis: str, axes: Sequence[str]) -> str:
    """The axis whose unit this one takes: x, y and z share that of the first."""
    return axes[0] if axis in SPATIAL and axes[0] in SPATIAL else axis


def _may_be_dates(times: Floats) -> str:
    """The dates that these numbers look like, if any, and what would follow."""
    first, last = times.min(), times.max()
    # A spreadsheet numbers the days of the years 2000 to 2049 from 36,526 to 54,788.
    if first >= 36_526 and last < 54_789 and (times % 1).any():
        return "a spreadsheet's dates, they count days, and so must every rate in the settings"
    if all(re.fullmatch(r"20\d\d[01]\d[0-3]\d(\d{6})?", f"{x:.0f}") for x in (first, last)):
        return "dates such as 20240131, their gaps are wrong: write them as 2024-01-31 12:00:00"
    return ""


def _with_days(times: pa.Array, days: Column) -> pa.Array:
    """Join a column of clock times to the column of dates beside it."""
    texts = times.type == pa.string() and isinstance(days, pa.Array) and days is not times
    if texts and matches(times, f"(?i)^{dates.CLOCK}$").all():
        return pc.utf8_trim_whitespace(pc.binary_join_element_wise(days, times, " "))
    return times
