"""Classify the lines of a text table: each is data, is skipped with a note, or is an error."""

from __future__ import annotations

import re
from codecs import BOM_UTF8
from collections import defaultdict
from collections.abc import Callable, Mapping
from string import ascii_letters

import numpy as np
import pyarrow as pa

from scpf_torch.errors import InputError
from scpf_torch.io.tables.cells import Block, byte_set
from scpf_torch.io.tables.dates import DATE, is_date
from scpf_torch.io.tables.layout import (
    SAMPLE_ROWS,
    Layout,
    Row,
    filled,
    is_comment,
    is_value,
    lacks_values,
)
from scpf_torch.io.tables.numerals import Numerals, is_missing, matches
from scpf_torch.io.tables.options import WHITESPACE
from scpf_torch.io.tables.sheet import Column, Indices, Mask, Request, counted, shown

SUMMARY = re.compile(rb"(?i)(grand |sub)?(totals?|sum|summe|mean|average|median|count|min|max)\b")
COMMENT_START = byte_set(b"#%/")
LETTER = byte_set(ascii_letters.encode())


class RowReader:
    """One pass over the rows. Python looks at a row only where it is not plainly data."""

    def __init__(
        self, label: str, layout: Layout, numerals: Numerals, requests: Mapping[int, Request]
    ) -> None:
        self.label, self.layout, self.numerals, self.requests = label, layout, numerals, requests
        self.width = len(layout.names)
        self.dated = {
            i for i, r in requests.items() if r.kind == "time" and self._mostly(is_date, i)
        }
        self.numeric = [i for i, r in requests.items() if r.kind != "text" and i not in self.dated]
        self.starts_with_value = is_value(layout.sample[0][0]) or self._mostly(is_value, 0)
        self.skipped: dict[str, list[tuple[int, bytes]]] = defaultdict(list)
        self.skipped["above the data"] += self.layout.above
        self.empty = self.short = 0
        self.cut = ""
        self.last_cells: list[bytes] = []
        self.spanning: list[int] = []
        self.trailer: InputError | None = None

    def _mostly(self, test: Callable[[bytes], bool], column: int) -> bool:
        cells = [row[column] for row in self.layout.sample if column < len(row)]
        return 2 * sum(map(test, cells)) > len(cells)

    def read(self, block: Block) -> tuple[Indices, dict[int, Column]]:
        """The data rows of a block, and the requested columns in them."""
        rows = self._filled_rows(block)
        cells = {index: block.column(rows, index) for index in self.requests}
        self.numerals.settle(
            [cells[index] for index in self.numeric],
            lambda row, problem: self._error(block, rows[row], problem),
        )
        columns, faults = dict(cells), {}
        for index, request in self.requests.items():
            if index in self.numeric:
                columns[index], garbled = self.numerals.parse(cells[index])
                faults[index] = ~np.isfinite(columns[index]) if request.required else garbled
            elif request.required:
                faults[index] = ~matches(cells[index], DATE if index in self.dated else "(?s).")
        keep = self._sort_out(block, rows, faults)
        if self.width - 1 in self.numeric and keep.any():
            self._check_last_cell(block, cells[self.width - 1].filter(keep), rows[keep][-1])
        self.spanning += block.lines[rows[keep & (np.diff(block.lines)[rows] > 1)]].tolist()
        return rows[keep], {
            index: column[keep] if index in self.numeric else column.filter(keep)
            for index, column in columns.items()
        }

    def _check_last_cell(self, block: Block, cells: pa.Array, row: int) -> None:
        """A file that ends without a line break, in a number shorter than usual, may be cut."""
        self.last_cells = (self.last_cells + cells[-SAMPLE_ROWS:].to_pylist())[-SAMPLE_ROWS:]
        *others, last = self.last_cells
        if not others or row < len(block) - 1 or block.text.endswith((b"\n", b"\r")):
            return

        def digits(cell: bytes) -> tuple[int, int]:
            """After the decimal mark, and in all."""
            return len(b"".join(re.split(rb"[.,]", cell)[1:])), len(cell.lstrip(b"+-"))

        if np.less(digits(last), np.min([digits(cell) for cell in others], axis=0)).any():
            self.cut = (
                f"line {block.lines[-2]} has no line ending, and its {shown(last)} is shorter "
                "than the numbers above it: the last line may be cut"
            )

    def _filled_rows(self, block: Block) -> Indices:
        """The rows below the header that hold more than delimiters and a line ending."""
        rows = np.flatnonzero(block.lines[:-1] >= self.layout.first_line)
        lengths, counts = np.diff(block.bounds)[rows], np.diff(block.first)[rows]
        returns = (block.data[block.bounds[rows + 1] - 2] == ord("\r")) & (lengths > 1)
        empty = counts == 0 if self.layout.delimiter == WHITESPACE else lengths - returns == counts
        self.empty += int(empty.sum())
        return rows[~empty]

    def _sort_out(self, block: Block, rows: Indices, faults: Mapping[int, Mask]) -> Mask:
        """(N,) which rows are data."""
        counts = np.diff(block.first)[rows]
        misshapen = counts > self.width
        if misshapen.any():
            starts, ends = block.spans(rows, self.width)
            misshapen &= (counts > self.width + 1) | (starts < ends)
        # Cells left off the end of a row are harmless, unless the rest may have moved or been cut.
        cut = ~np.isin(
            block.data[np.minimum(block.bounds[rows + 1], len(block.text)) - 1], (10, 13)
        )
        misshapen |= (counts < self.width) & (cut | (self.layout.delimiter == WHITESPACE))
        initial = block.data[block.spans(rows, 0)[0]]
        odd = misshapen | COMMENT_START[initial] | (LETTER[initial] & self.starts_with_value)
        odd |= np.any(list(faults.values()), axis=0)
        keep = np.ones(len(rows), dtype=bool)
        trailer_from = 0 if self.trailer else len(rows)
        for at in np.flatnonzero(odd).tolist():
            faulty = [index for index, fault in faults.items() if fault[at]]
            keep[at] = self._is_data(block, int(rows[at]), faulty)
            if self.trailer:
                trailer_from = min(trailer_from, at)
        if self.trailer and keep[trailer_from:].any():
            raise self.trailer
        self.short += int((keep & (counts < self.width)).sum())
        return keep

    def _is_data(self, block: Block, row: int, faulty: list[int]) -> bool:
        cells = block.row(row)
        if not any(cells):
            self.empty += 1
            return False
        problem = self._problem(cells, faulty, ended=block.bounds[row + 1] <= len(block.text))
        if is_comment(cells, may_be_label=not self.starts_with_value and len(cells) == self.width):
            kind = "of comment"
        elif [cells[0].removeprefix(BOM_UTF8).strip(b'"'), *cells[1:]] in self.layout.headers:
            kind = "repeating the header"
        elif self._is_trailer(cells, sound=problem is None):
            kind = "below the data"
            self.trailer = self.trailer or self._error(
                block,
                row,
                f"{shown(block.line(row))} is not a row of data, yet more rows follow it; "
                "mend or remove it, or begin it with #",
            )
        elif problem:
            raise self._error(block, row, problem)
        else:
            return True
        self.skipped[kind].append((int(block.lines[row]), block.line(row)[:80]))
        return False

    def _is_trailer(self, cells: Row, sound: bool) -> bool:
        """Whether a row is a remark or a total. A damaged row of data must never pass for one."""
        opening, *rest = (cell for cell in cells if cell)
        if SUMMARY.match(opening) and (self.starts_with_value or not sound):
            return True
        if sound or lacks_values(cells):
            return False
        if self.trailer and filled(cells) < self.width:
            return True
        spaced = self.layout.delimiter == WHITESPACE
        if is_value(opening) or (is_missing(opening) and opening.strip(b"-")):
            # "120 rows" is a remark.
            return spaced and bool(rest) and all(c.isalpha() and not is_missing(c) for c in rest)
        if not (values := sum(map(is_value, rest))):
            return True
        kinds, usual = ([is_value(cell) for cell in row] for row in (cells, self.layout.sample[0]))
        if kinds == usual[: len(kinds)] and not re.search(rb"[:= ]", opening):
            return False
        if spaced and len(cells) != self.width:
            return self.starts_with_value or values == 1
        return values == 1 and filled(cells) < self.width

    def _problem(self, cells: Row, faulty: list[int], ended: bool) -> str | None:
        exact = self.layout.delimiter == WHITESPACE or not ended
        needed = max(index for index, request in self.requests.items() if request.required)
        if filled(cells) > self.width or len(cells) < (self.width if exact else needed + 1):
            return (
                f"the row has {len(cells)} cells where the table has {self.width} columns; mend "
                "or remove it, or check --delimiter (a cell that holds the delimiter needs quotes)"
            )
        if not faulty:
            return None
        name, cell = self.layout.names[faulty[0]], b"".join(cells[faulty[0] : faulty[0] + 1])
        if cell and faulty[0] in self.dated:
            return f"column {shown(name)} holds {shown(cell)}, which is not a date; mend the row"
        return self.numerals.complaint(name, cell)

    def _error(self, block: Block, row: int, problem: str) -> InputError:
        return InputError(f"{self.label}, line {block.lines[row]}: {problem}")

    def notes(self) -> list[str]:
        """What the pass skipped or assumed."""
        notes = [
            f"skipped {counted(len(lines), 'line')} {kind}, from line {lines[0][0]}: "
            + shown(lines[0][1], 40)
            for kind, lines in self.skipped.items()
            if lines
        ]
        if self.empty:
            notes.append(f"skipped {counted(self.empty, 'empty line')}")
        if self.short:
            notes.append(f"read {counted(self.short, 'row')} with the last cells left off")
        if self.spanning:
            notes.append(
                f"read {counted(len(self.spanning), 'row')} with line breaks inside quotes, "
                f"from line {self.spanning[0]}"
            )
        if self.cut:
            notes.append(self.cut)
        if self.numerals.decimal == ",":
            notes.append("the decimal mark is a comma")
        return notes
