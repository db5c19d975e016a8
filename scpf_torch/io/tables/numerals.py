"""Numbers as text, with either decimal mark and any usual grouping of thousands."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scpf_torch.errors import InputError
from scpf_torch.io.tables.sheet import Floats, Mask, shown

MISSING = r"(?i)^(|[+-]?(nan|inf|infinity)|n/?a|#n/a|<na>|null|none|-+|\?)$"
# Full-width digits, the minus sign, no-break spaces and the Swiss apostrophe, in UTF-8 and then
# in a code page.
LOOK_ALIKES = {
    **{chr(0xFEE0 + plain).encode(): bytes([plain]) for plain in b"0123456789+-.,"},
    b"\xe2\x88\x92": b"-",
    b"\xe2\x80\xaf": b" ",
    b"\xe2\x80\x89": b" ",
    b"\xe2\x80\x99": b"'",
    b"\xc2\xa0": b" ",
    b"\xa0": b" ",
}
_PLAIN = 1e-3, 1e6  # Arrow writes no number of these sizes with an exponent, so none is searched
_GLANCE = 100  # cells, among which one is likely to have other than three decimals


def _pattern(decimal: str) -> str:
    group = "[ ',]" if decimal == "." else "[ '.]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    return rf"^[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eEdD][+-]?\d+)?$"


PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}
_NUMBER = re.compile("|".join(PATTERNS.values()).encode())


def is_number(cell: bytes) -> bool:
    """Whether one cell is a number under either decimal mark."""
    if not cell.isascii():
        for odd, plain in LOOK_ALIKES.items():
            cell = cell.replace(odd, plain)
    return _NUMBER.match(cell.strip()) is not None and not cell.endswith(b",")


def is_missing(cell: bytes) -> bool:
    """Whether one cell is a usual way to write that there is no finite value."""
    return re.match(MISSING.encode(), cell) is not None


def matches(cells: pa.Array, pattern: str) -> Mask:
    """(N,) which cells match a regular expression."""
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def _plain(cells: pa.Array) -> pa.Array:
    if matches(cells, "[^ -~]").any():
        for odd, plain in LOOK_ALIKES.items():
            cells = pc.replace_substring(cells, odd, plain)
    return pc.replace_substring_regex(cells, "^ +| +$", "")


class Numerals:
    """Reads and writes one file's numbers. The first numbers with . or , fix the decimal mark.

    Args:
        decimal: The mark, if it is known.
        others: Cells from anywhere in the file, used if the columns that are read are ambiguous.
        usual: The mark that is taken as decimal in 1.234 or 1,234, with no other sign of that.
    """

    def __init__(self, decimal: str | None, others: Sequence[bytes] = (), usual: str = ".") -> None:
        self.decimal = decimal
        self._others = pa.array(others, pa.binary())
        self._usual = usual

    def settle(self, columns: Sequence[pa.Array], error: Callable[[int, str], InputError]) -> None:
        """Find the decimal mark from columns of N cells, if they have any mark."""
        if self.decimal or not columns:
            return
        cells = pa.concat_arrays(columns)
        marked = np.flatnonzero(matches(cells, r"^[^A-Za-z]*[.,]\d"))
        cells = cells.take(marked)
        if _favoured(cells[:_GLANCE]) == ".":
            with suppress(pa.ArrowInvalid):
                _floats(cells)  # if all are numbers with a point, the comma cannot be decimal
                self.decimal = "."
                return
        cells = _plain(cells)
        either = matches(cells, PATTERNS["."]) | matches(cells, PATTERNS[","])
        if not either.any():
            return
        self.decimal = _favoured(cells) or _favoured(_plain(self._others))
        if self.decimal:
            return
        if matches(cells.filter(either), f"[{self._usual}]").all():
            self.decimal = self._usual
            return
        example = int(either.argmax())
        raise error(
            int(marked[example]) % len(columns[0]),
            f"the mark in {shown(cells[example].as_py())} may be a decimal mark or group "
            "thousands; say which is decimal with --decimal point or --decimal comma",
        )

    def parse(self, cells: pa.Array) -> tuple[Floats, Mask]:
        """(N,) values, NaN where there is none, and (N,) which cells hold some other text."""
        decimal = self.decimal or "."
        if decimal == "." or not pc.any(pc.match_substring(cells, ".")).as_py():
            try:
                pointed = cells if decimal == "." else pc.replace_substring(cells, ",", ".")
                return _floats(pointed), np.zeros(len(cells), dtype=bool)
            except pa.ArrowInvalid:
                pass
        cells = _plain(cells)
        valid = matches(cells, PATTERNS[decimal])
        digits = pc.replace_substring_regex(cells.filter(valid), rf"[^\deEdD+\-{decimal}]", "")
        digits = pc.replace_substring_regex(pc.replace_substring(digits, ",", "."), "[dD]", "e")
        values = np.full(len(cells), np.nan)
        values[valid] = _floats(digits)
        return values, ~valid & ~matches(cells, MISSING)

    def complaint(self, name: str, cell: bytes) -> str:
        """What is wrong with a cell that gave no finite number, and the fix."""
        if not cell:
            return f"column {shown(name)} is empty; fill it in or remove the row"
        found = f"column {shown(name)} holds {shown(cell)}"
        if is_number(cell) and np.isnan(self.parse(pa.array([cell]))[0][0]):
            return (
                f"{found}, but the decimal mark was taken to be {self.decimal or '.'!r}; "
                "use one mark throughout, or name it with --decimal"
            )
        return f"{found}, which is not a finite number; mend or remove the row"

    def spell(self, values: Floats) -> pa.Array:
        """(N,) the shortest binary strings that read back as these values.

        None has an exponent, since ThunderSTORM reads -7.1e-7 as -7.1.
        """
        cells = pa.array(values).cast(pa.string())
        short = ~((abs(values) >= _PLAIN[0]) & (abs(values) <= _PLAIN[1]))
        short[short] = matches(cells.filter(short), "e")
        if short.any():
            written_out = [np.format_float_positional(x, trim="-") for x in values[short]]
            cells = pc.replace_with_mask(cells, pa.array(short), pa.array(written_out))
        cells = cells.cast(pa.binary())
        return pc.replace_substring(cells, ".", ",") if self.decimal == "," else cells


def _floats(cells: pa.Array) -> Floats:
    return cells.cast(pa.float64()).to_numpy()


def _favoured(cells: pa.Array) -> str | None:
    """The decimal mark under which more of the cells are numbers."""
    points, commas = (matches(cells, PATTERNS[mark]).sum() for mark in ".,")
    return None if points == commas else "." if points > commas else ","
