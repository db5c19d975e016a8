"""A sheet of a workbook. It is read as text, so titles, units and totals are treated alike."""

from __future__ import annotations

import csv
import io
import zipfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
from numpy.typing import NDArray
from python_calamine import CalamineWorkbook

from scpf_torch.errors import InputError
from scpf_torch.io.formats.registry import ZIP, InputFile
from scpf_torch.io.sizes import check_zip
from scpf_torch.io.tables.names import key_and_unit
from scpf_torch.io.tables.options import ReadOptions
from scpf_torch.io.tables.sheet import Floats, listed, shown
from scpf_torch.io.tables.stream import Stream
from scpf_torch.io.tables.text import TextSheet


def open_workbook(file: InputFile) -> WorkbookSheet | None:
    """The sheet that `options` name, or else the only one whose header has the wanted names."""
    path, wanted, options = file.path, file.wanted, file.options
    data = path.read_bytes()
    if data.startswith(ZIP):
        if not zipfile.is_zipfile(path):
            return None
        with zipfile.ZipFile(path) as archive:
            if not any(x.startswith("xl/") or x == "content.xml" for x in archive.namelist()):
                return None
            check_zip(path, archive)
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    titles = book.sheet_names
    if options.worksheet not in (None, *titles):
        raise InputError(f"--sheet {options.worksheet}: {path} has {listed(titles)}")
    sheets, errors = [], []
    for title in [options.worksheet] if options.worksheet else titles:
        rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        try:
            sheets.append(WorkbookSheet(path, data, title, rows, wanted, options))
        except InputError as error:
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


class WorkbookSheet(TextSheet):
    """One sheet. A copy is .xlsx, with values in place of formulas."""

    def __init__(
        self,
        path: Path,
        data: bytes,
        title: str,
        rows: list[list[Any]],
        wanted: Collection[str],
        options: ReadOptions,
    ) -> None:
        text = io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        # A number that is stored as text may have a decimal comma, which the others then get too.
        mark = options.decimal or "."
        writer.writerows([_spelled(cell, mark) for cell in row] for row in rows)
        stream = Stream(path, "utf-8", text.getvalue().encode())
        super().__init__(stream, wanted, replace(options, delimiter="\t"))
        self.title, self._data, self._rows = title, data, rows
        self.format = f"workbook, sheet {shown(title)}"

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
        for line, value in zip(self._lines[given].tolist(), values[given].tolist(), strict=True):
            cells.cell(line, column + 1, value)

    @contextmanager
    def _copy(self, path: Path) -> Iterator[Any]:
        if b"xl/workbook.xml" in self._data:
            # openpyxl cannot work out a formula, and would leave its cell without a value.
            book = openpyxl.load_workbook(io.BytesIO(self._data), data_only=True)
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
