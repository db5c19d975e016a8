"""Keep a spreadsheet from running text that starts like a formula, by putting a ' before it."""

from __future__ import annotations

import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa

from scpf_torch.io.tables.cells import QUOTE, Block, byte_set
from scpf_torch.io.tables.numerals import MISSING, is_missing, is_number, matches
from scpf_torch.io.tables.sheet import Indices, counted

_FORMULA = r" *[=+\-@\t\r\n]"
# Text that already has a ' there gets one more, so that taking one off always restores it.
_NEEDS_GUARD, GUARD = re.compile(f"'*{_FORMULA}"), re.compile(f"^'(?='*{_FORMULA})")
_OPENS_FORMULA, _PADDING = byte_set(b"=+-@"), byte_set(b" \t\r\n" + bytes([QUOTE]))
_ONLY_NUMBERS = b"0123456789.,;-e \t\r\n"  # no formula can be written with these alone
_PLAIN_NUMBER = r"^[+-][\d.,]+([eE][+-]?\d+)?\s*$"


def guarded(text: str) -> str:
    """A cell of text for a result table. Removing `GUARD` gives the text back."""
    return f"'{text}" if _NEEDS_GUARD.match(text) else text


def is_formula(cell: object) -> bool:
    """Whether a cell of an input is text that starts like a formula, unlike "-1.5" or "-"."""
    if not isinstance(cell, str) or not re.match(_FORMULA, cell):
        return False
    return not _is_harmless(cell.encode(errors="replace").strip())


def _is_harmless(cell: bytes) -> bool:
    return is_number(cell) or is_missing(cell) or cell == b"+"


def guarded_frame(frame: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """A frame with its formulas guarded, in its names and index too, and how many there were."""
    count = 0

    def guard(cell: object) -> object:
        nonlocal count
        count += (found := is_formula(cell))
        return f"'{cell}" if found else cell

    frame = frame.copy(deep=False)
    for index, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "OSU":
            frame.isetitem(index, column.astype(object).map(guard).astype(object))
    if frame.index.dtype.kind == "O":
        frame = frame.rename(index=guard)
    return frame.rename(columns=guard).rename_axis(index=guard), count


def formula_starts(block: Block) -> Indices:
    """Where in a block of text each formula starts, inside the cell's quotes if it has any."""
    if not block.text.translate(None, _ONLY_NUMBERS):
        return np.zeros(0, np.int64)
    starts, ends = block.starts.copy(), np.minimum(block.ends, len(block.text))
    padded = np.flatnonzero(_PADDING[block.data[starts]] & (starts < ends))
    while len(padded):
        starts[padded] += 1
        padded = padded[_PADDING[block.data[starts[padded]]] & (starts[padded] < ends[padded])]
    suspect = _OPENS_FORMULA[block.data[starts]] & (starts < ends)
    starts, cells = starts[suspect], block.between(starts[suspect], ends[suspect])
    # Nearly all of these are negative numbers, which Arrow rules out at once.
    odd = ~matches(cells, _PLAIN_NUMBER)
    odd[odd] = ~matches(cells.filter(odd), MISSING)
    left = cells.filter(pa.array(odd)).to_pylist()
    return starts[odd][np.array([not _is_harmless(x.rstrip(b'" \t\r')) for x in left], bool)]


def warn_of_guards(count: int) -> None:
    """Tell the user that a copy differs from the input in these cells."""
    if count:
        warnings.warn(
            f"the input has {counted(count, 'cell')} of text that a spreadsheet would run as a "
            "formula; in the copy each has a ' in front, unless you give --keep-formulas",
            stacklevel=2,
        )
