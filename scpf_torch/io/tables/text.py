"""CSV, TSV and whitespace tables. A copy keeps every byte that it has no reason to change."""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from scpf_torch.errors import InputError
from scpf_torch.io.sizes import check_rows
from scpf_torch.io.tables.categories import CategoryReader
from scpf_torch.io.tables.cells import QUOTE, Block, blocks, long_line, split
from scpf_torch.io.tables.formulas import formula_starts, warn_of_guards
from scpf_torch.io.tables.layout import NOT_TEXT, Layout, filled, find_layout
from scpf_torch.io.tables.numerals import Numerals
from scpf_torch.io.tables.options import DELIMITERS, WHITESPACE, ReadOptions
from scpf_torch.io.tables.rows import RowReader
from scpf_torch.io.tables.sheet import Column, Floats, Indices, Mask, Request, Sheet, shown
from scpf_torch.io.tables.stream import Stream, readable

HEAD_BYTES = 1 << 19


class TextSheet(Sheet):
    """A text table. It is streamed, so memory holds only the columns that are asked for."""

    def __init__(self, stream: Stream, wanted: Collection[str], options: ReadOptions) -> None:
        self.stream, path = stream, stream.path
        self.layout = layout = self._find_layout(options.delimiter, wanted)
        spelled = {mark: word for word, mark in DELIMITERS.items()}
        kind = f"{spelled.get(layout.delimiter, repr(layout.delimiter))}-separated text"
        super().__init__(str(path), path, kind, layout.names)
        self.named, self.units = layout.header_line is not None, layout.units
        self._ending = Path(path.name.removesuffix(".gz")).suffix
        cells = [cell for row in layout.sample for cell in row]
        # Semicolons are the habit of places where the comma is decimal.
        self.numerals = Numerals(
            options.decimal, cells, usual="," if layout.delimiter == ";" else "."
        )
        self._lines: Indices = np.zeros(0, dtype=np.int64)
        self._checksums: list[int] = []
        self._keep_formulas = options.keep_formulas
        self._categories = CategoryReader([], ())

    def _find_layout(self, delimiter: str | None, wanted: Collection[str]) -> Layout:
        text, label = b"", str(self.stream.path)
        for chunk in self.stream:
            text += chunk
            if len(text) > HEAD_BYTES:
                break
        else:
            return find_layout(text, delimiter, wanted, label)
        end = max(text.rfind(b"\n", 0, HEAD_BYTES), text.rfind(b"\r", 0, HEAD_BYTES)) + 1
        try:
            return find_layout(text[:end], delimiter, wanted, label)
        except InputError:
            if b"\0" in text:
                raise InputError(f"{label} is {NOT_TEXT}") from None
            if end > HEAD_BYTES // 2:
                raise
            raise long_line(label, len(text[:end].splitlines()) + 1, HEAD_BYTES - end) from None

    def _blocks(self) -> Iterator[Block]:
        return blocks(self.stream, self.layout.delimiter, self.label)

    @property
    def suffix(self) -> str:
        return self._ending or ".csv"

    def where(self, row: int) -> str:
        return f"line {self._lines[row]}"

    def read(self, requests: Mapping[int, Request]) -> dict[int, Column]:
        reader = RowReader(self.label, self.layout, self.numerals, requests)
        lines, parts, self._checksums = [], defaultdict(list), []
        unread = (index for index in range(len(self.names)) if index not in requests)
        self._categories = CategoryReader(self.layout.sample, unread)
        for block in self._blocks():
            self._checksums.append(zlib.crc32(block.text))
            rows, columns = reader.read(block)
            self._categories.read(block, rows)
            lines.append(block.lines[rows])
            check_rows(self.label, sum(map(len, lines)))
            for index, column in columns.items():
                parts[index].append(column)
        self._lines = np.concatenate(lines)
        self.notes += reader.notes()
        return {
            index: np.concatenate(parts.pop(index))
            if index in reader.numeric
            else self._decoded(pa.concat_arrays(parts.pop(index)), index, request)
            for index, request in requests.items()
        }

    def categories(self, indices: Collection[int]) -> dict[int, pd.Categorical]:
        return self._categories.columns(indices)

    def numbers(self, indices: Collection[int], rows: Indices) -> dict[int, Floats]:
        parts = defaultdict(list)
        for block, own, _ in self._again(rows):
            for index in indices if len(own) else ():
                parts[index].append(self.numerals.parse(block.column(own, index))[0])
        return {index: np.concatenate(values) for index, values in parts.items()}

    def _decoded(self, cells: pa.Array, index: int, request: Request) -> pa.Array:
        try:
            return pc.replace_substring(cells, '""', '"').cast(pa.string())
        except pa.ArrowInvalid:
            if not request.required:  # such names only tell rows apart
                coded = cells.dictionary_encode()
                return pa.array(map(readable, coded.dictionary.to_pylist())).take(coded.indices)
            odd = next(
                c for c in cells.unique().to_pylist() if c.decode(errors="ignore").encode() != c
            )
            raise self.error(
                pc.index(cells, odd).as_py(),
                f"{shown(odd)} in column {shown(self.names[index])} is not UTF-8; "
                "name the file's code page with --encoding, such as --encoding cp1252",
            ) from None

    def write(self, changes: Mapping[int, Floats], path: Path) -> None:
        self.write_rows(changes, np.ones(len(self._lines), dtype=bool), path)

    def write_rows(self, changes: Mapping[int, Floats], keep: Mask, path: Path) -> None:
        """As `write`, but with only the rows of data that a mask (R,) keeps."""
        self._save(self._rewritten(changes, self._lines[~keep]), path)

    def _save(self, copies: Iterator[tuple[Block, bytes]], path: Path) -> None:
        """Write the new text of each block, with any formulas guarded."""

        def texts() -> Iterator[bytes]:
            count = 0
            for block, text in copies:
                if text and not self._keep_formulas and len(formula_starts(block)):
                    starts = formula_starts(split(text, self.layout.delimiter))
                    text = np.insert(np.frombuffer(text, np.uint8), starts, ord("'")).tobytes()
                    count += len(starts)
                yield text
            warn_of_guards(count)

        self.stream.write(texts(), path)

    def _rewritten(
        self, changes: Mapping[int, Floats], dropped_lines: Indices
    ) -> Iterator[tuple[Block, bytes]]:
        given = ~np.any([np.isnan(values) for values in changes.values()], axis=0)
        for block, rows, part in self._again(np.flatnonzero(given)):
            cells = {c: self._cells(block, rows, c, values[part]) for c, values in changes.items()}
            text = block.replaced(rows, cells) if len(rows) else block.text
            if len(dropped_lines):
                bounds = split(text, self.layout.delimiter).bounds
                kept = np.flatnonzero(~np.isin(block.lines[:-1], dropped_lines))
                text = b"".join(text[bounds[row] : bounds[row + 1]] for row in kept)
            yield block, text

    def _again(self, chosen: Indices) -> Iterator[tuple[Block, Indices, Indices]]:
        """Each block, its own rows that are among the chosen data rows, and which those are."""
        lines = self._lines[chosen]
        for block, checksum in zip_longest(self._blocks(), self._checksums):
            if block is None or zlib.crc32(block.text) != checksum:
                raise InputError(f"{self.label} has changed since it was read; run again")
            part = slice(*np.searchsorted(lines, block.lines[[0, -1]]))
            yield block, np.searchsorted(block.lines, lines[part]), chosen[part]

    def _cells(self, block: Block, rows: Indices, column: int, values: Floats) -> pa.Array:
        cells = self.numerals.spell(values)
        if self.numerals.decimal == self.layout.delimiter:
            bare = block.data[block.spans(rows, column)[0] - 1] != QUOTE
            cells = pc.if_else(bare, _quoted(cells), cells)
        return cells

    def extend(self, added: Mapping[str, NDArray[Any]], path: Path) -> None:
        self._save(self._extended(added), path)

    def _extended(self, added: Mapping[str, NDArray[Any]]) -> Iterator[tuple[Block, bytes]]:
        layout, mark = self.layout, self.layout.delimiter
        for block, rows, part in self._again(np.arange(len(self._lines))):
            columns = [self.numerals.spell(values[part]) for values in added.values()]
            if self.numerals.decimal == mark:
                columns = list(map(_quoted, columns))
            cells = pc.binary_join_element_wise(*columns, mark.encode())
            text = block.extended(rows, len(self.names), cells, mark) if len(rows) else block.text
            if layout.header_line is not None:
                text = self._with_names(block, rows, text, added)
            yield block, text

    def _with_names(
        self, block: Block, data: Indices, text: bytes, added: Mapping[str, NDArray[Any]]
    ) -> bytes:
        """A block's text with the new names in its header, and wherever that comes again."""
        layout, mark, names = self.layout, self.layout.delimiter, list(added)
        others = np.setdiff1d(np.arange(len(block)), data)
        rows = np.array([row for row in others if block.row(row) == layout.headers[0]], np.int64)
        if not len(rows):
            return text
        if filled(layout.headers[0]) == 1:  # it was quoted whole, or has a delimiter of its own
            quoted = mark.join('"{}"'.format(x.replace('"', '""')) for x in (*self.names, *names))
            return text.replace(block.line(rows[0]), quoted.encode(), len(rows))
        # A header in a comment, or one without R's column of row numbers, has its own width.
        width = max(filled(layout.headers[0]), min(len(layout.headers[0]), len(self.names)))
        gap = "\t" if mark == WHITESPACE else mark  # the other names may hold single blanks
        cells = pa.array([gap.join(names).encode()] * len(rows))
        return split(text, mark).extended(rows, width, cells, gap)


def _quoted(cells: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(b'"', cells, b'"', b"")
