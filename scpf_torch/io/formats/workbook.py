"""A sheet of a workbook. It is read as text, so titles, units and totals are treated alike."""

from __future__ import annotations

import csv
import io
import math
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import openpyxl
from numpy.typing import NDArray
from python_calamine import CalamineWorkbook

from scpf_torch.errors import InputError
from scpf_torch.io.formats import xlsx
from scpf_torch.io.formats.ods import without_wide_gaps
from scpf_torch.io.formats.registry import ZIP, InputFile
from scpf_torch.io.sizes import check_unpacked, check_zip
from scpf_torch.io.tables.names import NANOMETRES, key_and_unit
from scpf_torch.io.tables.sheet import Column, Floats, Request, listed, shown
from scpf_torch.io.tables.stream import Stream
from scpf_torch.io.tables.text import TextSheet

# The library takes this much for each cell of a sheet's rectangle, empty or not.
_BYTES_A_CELL = 32
Rows: TypeAlias = list[list[Any]]


def open_workbook(file: InputFile) -> WorkbookSheet | None:
    """The sheet that the options name, or else the only one whose header has the wanted names."""
    path, wanted, options = file.path, file.wanted, file.options
    data = trimmed = path.read_bytes()
    is_xlsx, surveys = False, dict[str, xlsx.Survey]()
    if data.startswith(ZIP):
        if not zipfile.is_zipfile(path):
            return None
        with zipfile.ZipFile(path) as archive:
            check_zip(path, archive)
            members, changed = archive.namelist(), dict[str, bytes]()
            if is_xlsx := "xl/workbook.xml" in members:
                changed, surveys = xlsx.survey(archive)
            elif "content.xml" in members:
                changed["content.xml"] = without_wide_gaps(archive.read("content.xml"))
            elif not any(name.startswith("xl/") for name in members):
                return None
            trimmed = _with_members(archive, changed) if changed else data
    book = CalamineWorkbook.from_filelike(io.BytesIO(trimmed))
    titles = book.sheet_names
    if options.worksheet not in (None, *titles):
        raise InputError(f"--sheet {options.worksheet}: {path} has {listed(titles)}")
    sheets, errors = [], list[InputError]()
    for title in [options.worksheet] if options.worksheet else titles:
        survey = surveys.get(title, xlsx.Survey())
        try:
            _check_area(path, title, survey.area)
            cells = book.get_sheet_by_name(title)
            _check_area(path, title, math.prod(last + 1 for last in cells.end or ()))
            rows = cells.to_python(skip_empty_area=False)
            _unmerge(rows, cells.merged_cell_ranges or ())
            sheets.append(WorkbookSheet(file, data if is_xlsx else None, title, rows, survey))
        except InputError as error:
            if survey.uncalculated:
                errors.insert(0, _no_stored_value(path, survey.uncalculated))
            errors.append(error)
    if not sheets:
        raise errors[0]

    def merit(sheet: WorkbookSheet) -> int:
        return len({key_and_unit(name)[0] for name in sheet.names} & set(wanted))

    best = [sheet for sheet in sheets if merit(sheet) == max(map(merit, sheets))]
    if len(best) > 1:
        rivals = listed([sheet.title for sheet in best])
        raise InputError(f"{path} has tables on the sheets {rivals}; choose one with --sheet NAME")
    return best[0]


def _with_members(archive: zipfile.ZipFile, changed: Mapping[str, bytes]) -> bytes:
    with zipfile.ZipFile(image := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, changed.get(name) or archive.read(name))
    return image.getvalue()


def _check_area(path: Path, title: str, cells: int) -> None:
    try:
        check_unpacked(path, _BYTES_A_CELL * cells)
    except InputError:
        raise InputError(
            f"{path}: the sheet {shown(title)} spans {cells:,} cells, nearly all of them empty; "
            "delete those that lie far from the table, or save the table as CSV"
        ) from None


def _no_stored_value(path: Path, cells: Sequence[xlsx.Cell]) -> InputError:
    return InputError(
        f"{path}: {_some(cells)} a formula with no stored value; "
        "open the workbook in a spreadsheet program and save it, which works the values out"
    )


def _some(cells: Sequence[xlsx.Cell]) -> str:
    """Such as "cell B2 and 3 more hold"."""
    more = f" and {len(cells) - 1:,} more hold" if len(cells) > 1 else " holds"
    return f"cell {xlsx.name_of(cells[0])}{more}"


def _unmerge(rows: Rows, ranges: Iterable[tuple[xlsx.Cell, xlsx.Cell]]) -> None:
    """Give a merged cell's value to each row that it spans, and its unit to the names below it.

    The ranges are the first and the last cell of each, counted from 0.
    """
    for (top, left), (bottom, right) in ranges:
        if top >= len(rows) or left >= len(rows[top]):
            continue
        value = rows[top][left]
        for row in rows[top + 1 : bottom + 1]:
            if any(cell != "" for cell in row):
                row[left] = value
        unit = key_and_unit(value)[1] if isinstance(value, str) and right > left else ""
        for row in rows[bottom + 1 : bottom + 2] if unit in NANOMETRES or unit == "px" else ():
            for column, name in enumerate(row[left : right + 1], left):
                if isinstance(name, str) and key_and_unit(name) in (
                    ("x", ""),
                    ("y", ""),
                    ("z", ""),
                ):
                    row[column] = f"{name} [{unit}]"


class WorkbookSheet(TextSheet):
    """One sheet. A copy is .xlsx, with values in place of formulas.

    `original` is the file, if it is .xlsx: the copy then keeps its other sheets and its styles.
    """

    def __init__(
        self, file: InputFile, original: bytes | None, title: str, rows: Rows, survey: xlsx.Survey
    ) -> None:
        path, wanted, options = file.path, file.wanted, file.options
        text = io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        # A number that is stored as text may have a decimal comma, which the others then get too.
        mark = options.decimal or "."
        writer.writerows([_spelled(cell, mark) for cell in row] for row in rows)
        stream = Stream(path, "utf-8", text.getvalue().encode())
        super().__init__(stream, wanted, replace(options, delimiter="\t"))
        self.title, self._original, self._rows, self._survey = title, original, rows, survey
        self.format = f"workbook, sheet {shown(title)}"
        if strays := survey.strays:
            # Several cells in one row may be a row of data.
            remarks = self.notes if len(dict(strays)) == len(strays) else self.warnings
            remarks.append(f"{_some(strays)} something far from the table, which was left out")

    def read(self, requests: Mapping[int, Request]) -> dict[int, Column]:
        assert self.path is not None
        lacking = self._survey.uncalculated
        needed = [(row, column) for row, column in lacking if column - 1 in requests]
        try:
            columns = super().read(requests)
        except InputError:
            if needed:
                raise _no_stored_value(self.path, needed) from None
            raise
        # A row of such formulas looks empty. One under a label such as "Total" does no harm.
        labelled = {n for n, row in enumerate(self._rows, 1) if any(x != "" for x in row)}
        harmless = labelled - set(self._lines.tolist())
        if needed := [cell for cell in needed if cell[0] not in harmless]:
            raise _no_stored_value(self.path, needed)
        if lacking:
            self.notes.append(f"{_some(lacking)} a formula with no stored value: empty in a copy")
        return columns

    @property
    def suffix(self) -> str:
        return ".xlsx"

    def where(self, row: int) -> str:
        return f"row {self._lines[row]}"

    def write(self, changes: Mapping[int, Floats], path: Path) -> None:
        with self._copy(path) as cells:
            for column, values in changes.items():
                self._fill(cells, column, values)

    def extend(self, added: Mapping[str, NDArray[Any]], path: Path) -> None:
        with self._copy(path) as cells:
            for column, (name, values) in enumerate(added.items(), len(self._rows[0])):
                if self.layout.header_line is not None:
                    cells.cell(self.layout.header_line, column + 1, name)
                self._fill(cells, column, values)

    def _fill(self, cells: Any, column: int, values: NDArray[Any]) -> None:
        given = ~np.isnan(values)
        for merged in list(cells.merged_cells.ranges):  # each row gets a value of its own
            spans_rows = merged.min_col == column + 1 and merged.max_row > merged.min_row
            if spans_rows and merged.min_row >= self.layout.first_line:
                cells.unmerge_cells(merged.coord)
        for line, value in zip(self._lines[given].tolist(), values[given].tolist(), strict=True):
            cells.cell(line, column + 1, value)

    @contextmanager
    def _copy(self, path: Path) -> Iterator[Any]:
        if self._original is not None:
            # openpyxl cannot work out a formula, and would leave its cell without a value.
            book = openpyxl.load_workbook(io.BytesIO(self._original), data_only=True)
        else:  # an older or another program's format, which openpyxl does not read
            book = openpyxl.Workbook()
            book.active.title = self.title
            for line, row in enumerate(self._rows, 1):
                for column, value in enumerate(row, 1):
                    cell = book.active.cell(line, column, None if value == "" else value)
                    cell.data_type = "s" if cell.data_type == "f" else cell.data_type
        yield book[self.title]
        image = io.BytesIO()
        book.save(image)
        path.write_bytes(image.getbuffer())


def _spelled(cell: Any, decimal: str) -> str:
    if isinstance(cell, timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal)
    return " ".join(str(cell).split())  # one line of text for each row, so that their numbers agree
