"""Work out from the start of a text file its delimiter, its header and where its rows begin."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

from scpf_torch.errors import InputError
from scpf_torch.io.tables.cells import Block, split
from scpf_torch.io.tables.dates import is_date
from scpf_torch.io.tables.names import UNITS, key, key_and_unit, unit_of
from scpf_torch.io.tables.numerals import is_missing, is_number
from scpf_torch.io.tables.options import DELIMITERS, WHITESPACE
from scpf_torch.io.tables.sheet import numbered, shown
from scpf_torch.io.tables.stream import readable

COMMENT = (b"#", b"%", b"//")
SAMPLE_ROWS = 100
MOST_LINES_ABOVE = 5000
NOT_TEXT = "not a text table; export it as CSV, or give its --encoding"

Row = list[bytes]


@dataclass
class Layout:
    """The shape of a text table.

    Attributes:
        delimiter: The character between cells.
        names: One for each column.
        first_line: The line of the first data row.
        sample: The first data rows.
        header_line: The line with the names, if there is one.
        headers: The rows from there to the data, which come again where files were joined.
        units: By column, from a row of units.
        above: The line and text of each title, comment or further header row.
    """

    delimiter: str
    names: list[str]
    first_line: int
    sample: list[Row]
    header_line: int | None = None
    headers: list[Row] = field(default_factory=list)
    units: dict[int, str] = field(default_factory=dict)
    above: list[tuple[int, bytes]] = field(default_factory=list)


def is_value(cell: bytes) -> bool:
    """Whether a cell is a number or a date."""
    return is_number(cell) or is_date(cell)


def lacks_values(row: Row) -> bool:
    """Whether a row has NaN or the like where data would have numbers."""
    return sum(is_missing(cell) for cell in row if cell.strip(b"-?")) >= 2


def is_comment(row: Row, may_be_label: bool) -> bool:
    """Whether a row is a comment, and not data that begins with #REF! or a label such as #12."""
    if not row or not row[0].startswith(COMMENT):
        return False
    cell = rb"#\S+$" if may_be_label else rb"#(N/A|[A-Z/0]+[!?]|#{3,})$"
    return not (re.match(cell, row[0]) and any(map(is_value, row)))


def filled(row: Row) -> int:
    """The number of cells up to the last that is not empty."""
    return max((index + 1 for index, cell in enumerate(row) if cell), default=0)


class _Head:
    """The first rows of a file under one delimiter, and which of them look like data."""

    def __init__(self, text: bytes, delimiter: str) -> None:
        self.delimiter = delimiter
        self.block: Block = split(text, delimiter)
        self.rows: list[Row] = []
        self.data: list[int] = []
        for index in range(min(len(self.block), MOST_LINES_ABOVE)):
            self.rows.append(row := self.block.row(index))
            if sum(map(is_value, row)) >= 2 and not self.is_comment(index):
                self.data.append(index)
            if len(self.data) == SAMPLE_ROWS:
                break

    def is_comment(self, index: int) -> bool:
        row = self.rows[index]
        return is_comment(row, may_be_label=sum(map(is_value, row)) >= 2)

    def fit(self) -> float:
        """The number of data rows. One with several numbers left in a cell counts for half."""

        def fused(cell: bytes) -> bool:
            parts = re.split(rb"[\s;|]+|,\s", cell)
            return len(parts) > 1 and all(map(is_number, parts)) and not is_number(cell)

        rows = (self.rows[index] for index in self.data)
        return sum(0.5 if any(map(fused, row)) else 1 for row in rows)

    def names(self, index: int, width: int) -> list[str]:
        """A row read as a header, in the way that gives as many names as there are columns."""
        line = readable(self.block.line(index)).strip().lstrip("#%/ \t")
        cells = [readable(cell) for cell in self.rows[index]]
        if cells and self.block.line(index).lstrip().startswith(COMMENT):
            cells[0] = cells[0].lstrip("#%/ ")
            if self.delimiter == WHITESPACE and not cells[0] and len(cells) != width:
                del cells[0]
        ways = [cells]
        if filled(self.rows[index]) == 1:
            # The header has a delimiter of its own, or a spreadsheet has quoted it as one cell.
            whole = self.delimiter.join(cells)
            ways += [_split(whole, mark) for mark in (self.delimiter, *",;\t") if mark in whole]
        if self.delimiter in (WHITESPACE, "\t"):
            ways.append(re.split(r"\s{2,}|\t", line))
            ways.append(re.findall(r"[^\s\[(]+(?:\s*[\[(][^\])]{0,40}[\])])?", line))
            ways.append(_split(line, ","))
        return next((names for names in ways if len(names) == width), cells)


def _split(line: str, delimiter: str) -> list[str]:
    return [readable(cell) for cell in split(line.encode(), delimiter).row(0)]


def find_layout(text: bytes, delimiter: str | None, wanted: Collection[str], label: str) -> Layout:
    """The layout of a file that starts with `text`. A header has names with keys in `wanted`."""
    marks = [delimiter] if delimiter else [m for m in DELIMITERS.values() if m.encode() in text]
    head = max((_Head(text, mark) for mark in marks or ","), key=_Head.fit)
    if not head.data:
        raise InputError(_why_no_rows(text, label))
    width = Counter(len(head.rows[index]) for index in head.data).most_common(1)[0][0]
    header = _find_header(head, width, wanted)
    start = _first_row(head, header, width)
    sample = [head.rows[index] for index in head.data if index >= start]
    lines = head.block.lines.tolist()
    layout = Layout(head.delimiter, numbered(width), lines[start], sample)
    above = [index for index in range(start) if index != header and any(head.rows[index])]
    layout.above = [(lines[index], head.block.line(index)) for index in above]
    if header is not None:
        layout.names = head.names(header, width)
        # Between commas, one cell too many may as well be a decimal comma, unless R quoted it.
        if head.delimiter != "," or head.block.line(start).startswith(b'"'):
            layout.names = _with_index_column(layout.names, sample)
        layout.header_line, layout.headers = lines[header], head.rows[header:start]
        for index in range(header + 1, start):
            layout.units |= _units(head.names(index, width), width)
        for index in head.data:
            if index < header and _same_kinds(head.rows[index], sample[0]):
                raise InputError(
                    f"{label}, line {lines[index]}: a row of data stands above the header on line "
                    f"{lines[header]}; move the header to the top"
                )
    return layout


def _find_header(head: _Head, width: int, wanted: Collection[str]) -> int | None:
    """The row with the most wanted names, or else the row of words just above the data."""

    def merit(index: int) -> tuple[int, bool, bool]:
        names = head.names(index, width)
        keys = {key_and_unit(name)[0] for name in names} | set(map(key, names))
        found = sum(each in wanted for each in keys if not each.isdigit())
        return min(found, 2), len(names) == width, not head.is_comment(index)

    data = set(head.data)
    candidates = [index for index in range(head.data[-1]) if any(head.rows[index])]
    # Names may be numbers, as pandas gives them, so a header may look like data.
    words = [i for i in candidates if i not in data or not all(map(is_value, head.rows[i]))]
    merits = {index: merit(index) for index in words}
    best = max(merits, key=merits.__getitem__, default=None)
    # A comment that merely mentions x and y is a header only if it has a name for each column.
    if best is not None and merits[best][0] == 2 and any(merits[best][1:]):
        return best
    start = _first_row(head, None, width)
    fitting = [i for i in words if i < start and merits[i][1] and (merits[i][2] or merits[i][0])]
    # A spreadsheet pads a title with empty cells to the table's width.
    fitting = [i for i in fitting if sum(map(bool, head.names(i, width))) > 1]
    return max(fitting, key=lambda index: (merits[index][0], index), default=None)


def _first_row(head: _Head, header: int | None, width: int) -> int:
    """The first row below the header with any value: a damaged row must not pass for a title."""

    def begins(index: int) -> bool:
        row = head.rows[index]
        if head.is_comment(index):
            return False
        if header is None:
            return bool(row) and (is_number(row[0]) or (index in head.data and len(row) == width))
        return any(map(is_value, row)) or lacks_values(row)

    below = range(0 if header is None else header + 1, len(head.rows))
    return next(filter(begins, below), head.data[-1])


def _same_kinds(row: Row, other: Row) -> bool:
    return list(map(is_value, row)) == list(map(is_value, other))


def _with_index_column(names: list[str], sample: list[Row]) -> list[str]:
    """R writes row numbers in a first column, and leaves that column out of the header."""
    labels = [row[0] for row in sample]
    one_more = all(filled(row) == len(names) + 1 for row in sample)
    distinct = len(set(labels)) == len(labels) > 1 and all(label.isdigit() for label in labels)
    return ["", *names] if one_more and distinct else names


def _units(cells: list[str], width: int) -> dict[int, str]:
    """The units in a further header row: cells in brackets, or known units."""
    if len(cells) != width:
        return {}
    return {
        index: unit_of(cell)
        for index, cell in enumerate(cells)
        if cell.startswith(("(", "[")) or unit_of(cell) in UNITS
    }


def _why_no_rows(text: bytes, label: str) -> str:
    lines = [(number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip()]
    if not lines:
        return f"{label} is empty"
    if b"\0" in text:
        return f"{label} is {NOT_TEXT}"
    if len(lines) == 1:
        return f"{label} has no rows of data: its only line is {shown(lines[0][1])}"
    number, line = lines[1]
    return (
        f"{label} has no row with two or more numbers: line {number} is {shown(line)}; "
        "a row needs plain numbers, each in its own cell, separated by the --delimiter"
    )
