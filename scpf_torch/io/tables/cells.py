"""Find the cells of delimited text as spans of bytes, a block of rows at a time.

CSV libraries give a cell's value but not its place. The place is what lets a message name the line,
and lets a corrected file differ from its input in the coordinates alone.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from scpf_torch.errors import InputError
from scpf_torch.io.tables.options import WHITESPACE
from scpf_torch.io.tables.sheet import Indices, Mask

Bytes = NDArray[np.uint8]
QUOTE, RETURN, NEWLINE = b'"\r\n'
LONGEST_LINE = 1 << 24
LONGEST_QUOTED_CELL = 1 << 16


def byte_set(members: bytes) -> Mask:
    """(256,) a look-up table that is true at these bytes."""
    return np.isin(np.arange(256), list(members))


_PADDING = b" \t\r\x1a"  # \x1a ends a file under DOS
BLANK = byte_set(_PADDING + b"\n")


@dataclass(frozen=True)
class Block:
    """N whole rows that hold C cells.

    Attributes:
        text: The rows' bytes.
        data: The same with a newline added, so that every row has an end.
        starts, ends: (C,) each cell's span, with its padding and quotes.
        first: (N + 1,) row n has the cells `first[n]:first[n + 1]`.
        bounds: (N + 1,) row n has the bytes `bounds[n]:bounds[n + 1]`.
        lines: (N + 1,) the line on which each row begins.
        bare: Whether no cell can have padding or quotes.
    """

    text: bytes
    data: Bytes
    starts: Indices
    ends: Indices
    first: Indices
    bounds: Indices
    lines: Indices
    bare: bool

    def __len__(self) -> int:
        return len(self.first) - 1

    def line(self, row: int) -> bytes:
        """One row as written."""
        return self.text[self.bounds[row] : self.bounds[row + 1]].strip(b"\r\n")

    def row(self, row: int) -> list[bytes]:
        """One row's cells, without padding or quotes."""
        part = slice(self.first[row], self.first[row + 1])
        spans = zip(self.starts[part].tolist(), self.ends[part].tolist(), strict=True)
        cells = [self.text[start:end].strip(b" \t\r\n\x1a") for start, end in spans]
        return [
            cell[1:-1].replace(b'""', b'"').strip() if cell[:1] == cell[-1:] == b'"' else cell
            for cell in cells
        ]

    def spans(self, rows: Indices, column: int) -> tuple[Indices, Indices]:
        """Where a column's content starts and ends. It is empty in a row that is too short."""
        cell = self.first[rows] + column
        if column < self._fewest_cells:
            starts, ends = self.starts[cell], self.ends[cell]
        else:
            present = cell < self.first[rows + 1]
            starts, ends = self.bounds[rows], self.bounds[rows]
            starts[present], ends[present] = self.starts[cell[present]], self.ends[cell[present]]
        if self.bare:
            return starts, ends
        self._trim(starts, ends)
        quoted = (ends - starts > 1) & (self.data[starts] == QUOTE) & (self.data[ends - 1] == QUOTE)
        if quoted.any():
            starts, ends = starts + quoted, ends - quoted
            self._trim(starts, ends)
        return starts, ends

    @cached_property
    def _fewest_cells(self) -> int:
        return int(np.diff(self.first).min()) if len(self) else 0

    def _trim(self, starts: Indices, ends: Indices) -> None:
        for edge, inside, step in ((starts, 0, 1), (ends, -1, -1)):
            padded = np.flatnonzero(BLANK[self.data[edge + inside]] & (starts < ends))
            while len(padded):
                edge[padded] += step
                more = BLANK[self.data[edge[padded] + inside]] & (starts[padded] < ends[padded])
                padded = padded[more]

    def column(self, rows: Indices, column: int) -> pa.Array:
        """A column's content in these rows, as binary strings."""
        return self.between(*self.spans(rows, column))

    def between(self, starts: Indices, ends: Indices) -> pa.Array:
        """The text of some spans, which are in order, as binary strings."""
        pieces = self._cut(np.column_stack([starts, ends]))
        return pieces.take(np.arange(1, len(pieces), 2))

    def replaced(self, rows: Indices, columns: Mapping[int, pa.Array]) -> bytes:
        """The block's text with new content in some columns of these rows."""
        order = sorted(columns)
        edges = np.column_stack([edge for c in order for edge in self.spans(rows, c)])
        return self._spliced(edges, [columns[c] for c in order])

    def extended(self, rows: Indices, width: int, cells: pa.Array, delimiter: str) -> bytes:
        """The block's text with more content in these rows, after their first `width` cells."""
        counts = np.minimum(np.diff(self.first)[rows], width)
        ends = np.minimum(self.ends[self.first[rows] + counts - 1], len(self.text))
        while (returns := self.data[ends - 1] == RETURN).any():
            ends = ends - returns
        padding = pc.binary_repeat(delimiter.encode(), pa.array(width - counts + 1))
        cells = pc.binary_join_element_wise(padding, cells, b"")
        return self._spliced(np.column_stack([ends, ends]), [cells])

    def _spliced(self, edges: Indices, columns: Sequence[pa.Array]) -> bytes:
        """The text with C columns of N cells in place of the spans (N, 2 C)."""
        pieces = self._cut(edges)
        choice = np.arange(len(pieces))
        choice[1::2] = len(pieces) + np.arange(edges.size // 2).reshape(len(columns), -1).T.ravel()
        joined = pa.concat_arrays([pieces, *columns]).take(choice)
        return joined.buffers()[2].to_pybytes()[: joined.total_values_length]

    def _cut(self, edges: Indices) -> pa.Array:
        """The text cut at rising offsets, without a copy: gap, cell, gap, ..., cell, gap."""
        offsets = np.concatenate([[0], edges.ravel(), [len(self.text)]]).astype(np.int32)
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(self.text)]
        pieces = pa.Array.from_buffers(pa.binary(), len(offsets) - 1, buffers)
        pieces.validate(full=True)  # Arrow trusts offsets, and falling ones corrupt the heap
        return pieces


def blocks(chunks: Iterable[bytes], delimiter: str, label: str) -> Iterator[Block]:
    """Split a stream into blocks, whose texts add up to the stream."""
    line, rest = 1, b""
    for chunk in chunks:
        rest += chunk
        if end := _last_row_end(rest):
            block = split(rest[:end], delimiter, line)
            line, rest = int(block.lines[-1]), rest[end:]
            yield block
        elif len(rest) > LONGEST_LINE:
            raise long_line(label, line, LONGEST_LINE)
    if rest:
        yield split(rest, delimiter, line)


def long_line(label: str, line: int, least: int) -> InputError:
    """The error for a line of more than `least` bytes."""
    return InputError(
        f"{label}, line {line}: the line does not end within {least:,} bytes, which is too long "
        "for a row; check that the file is a table with one detection on each line"
    )


def _last_row_end(text: bytes) -> int:
    """The last place to cut at, outside quotes where they pair up, or 0."""
    end = text.rfind(b"\n") + 1 or text.rstrip(b"\r").rfind(b"\r") + 1
    cut, quotes = end, text.count(b'"', 0, end) if b'"' in text else 0  # a search is far quicker
    while quotes % 2 and end - cut < LONGEST_QUOTED_CELL:
        previous = text.rfind(b"\n", 0, cut - 1) + 1
        cut, quotes = previous, quotes - text.count(b'"', previous, cut)
    return end if quotes % 2 else cut


def split(text: bytes, delimiter: str, line: int = 1) -> Block:
    """Find the cells of some text that starts on a given line."""
    data = np.frombuffer(text if text.endswith(b"\n") else text + b"\n", np.uint8)
    breaks = _line_breaks(data)
    all_breaks = np.flatnonzero(breaks)
    parts = BLANK[data] if delimiter == WHITESPACE else (data == ord(delimiter)) | breaks
    if has_quotes := b'"' in text:
        parts &= ~_quoted(text, data, parts, delimiter)
    bounds = np.concatenate([[0], all_breaks[parts[all_breaks]] + 1])
    if delimiter == WHITESPACE:
        edges = np.flatnonzero(np.diff(parts, prepend=True))
        starts, ends = edges[0::2], edges[1::2]
        first, padded = np.searchsorted(starts, bounds), False
    else:
        ends = np.flatnonzero(parts)
        starts = np.concatenate([[0], ends[:-1] + 1])
        first = np.concatenate([[0], np.flatnonzero(breaks[ends]) + 1])
        padded = any(blank in text for blank in _PADDING if blank != ord(delimiter))
    lines = line + (np.searchsorted(all_breaks, bounds) if has_quotes else np.arange(len(bounds)))
    return Block(text, data, starts, ends, first, bounds, lines, not (has_quotes or padded))


def _line_breaks(data: Bytes) -> Mask:
    """True at the last byte of LF, CR LF, CR CR LF or a lone CR."""
    breaks = data == NEWLINE
    returns = np.flatnonzero(data == RETURN)
    after, later = data[returns + 1], data[np.minimum(returns + 2, len(data) - 1)]
    breaks[returns] = (after != NEWLINE) & ~((after == RETURN) & (later == NEWLINE))
    return breaks


def _quoted(text: bytes, data: Bytes, parts: Mask, delimiter: str) -> Mask:
    """True inside quotes that enclose a whole cell. Any other quote, as in 5", is plain text."""
    quotes = np.flatnonzero(data == QUOTE)
    beside = np.concatenate([quotes[0::2] - 1, quotes[1::2] + 1])
    regular = parts[beside] | (data[beside] == QUOTE) | (data[beside] == RETURN)
    if len(quotes) % 2 or not regular.all():
        edge = rb" \t\r\n" if delimiter == WHITESPACE else re.escape(delimiter).encode() + rb"\r\n"
        cell = rb'(?<![^%b]) *+("(?:[^"]++|"")*+")(?= *(?![^%b]))' % (edge, edge)
        quotes = np.array([found.span(1) for found in re.finditer(cell, text)], dtype=np.int64)
    lengths = np.diff(quotes.ravel(), prepend=0, append=len(data))
    return np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)
