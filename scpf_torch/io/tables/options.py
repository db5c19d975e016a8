"""The options for reading a table."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from scpf_torch.errors import InputError

WHITESPACE = " "
DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": WHITESPACE}


@dataclass(frozen=True)
class ReadOptions:
    """Options for reading a file. One that is None is worked out from the file's contents.

    Attributes:
        encoding: A Python codec name, such as "cp1252".
        delimiter: One character, or tab, semicolon, comma, pipe or space (any run of blanks).
        decimal: "." or ",", which may be spelled point and comma.
        date_order: "dmy", "mdy" or "ymd".
        pixel_size: Nanometres a pixel, for a table that mixes pixels with lengths.
        sweep: The time that a sweep takes, where each detection has a time of its own; or "none",
            which keeps each distinct time a scan.
        only: "COLUMN=VALUE": the rows to take, such as those of one channel.
        worksheet: The name of a workbook's sheet.
        as_written: Whether to take the table literally: no row is left out, no column replaces
            `frame`, and times are neither converted nor grouped into sweeps.
        origin: The latitude and longitude that become x = y = 0.
        keep_formulas: Whether a CSV copy keeps text such as =1+1 as it is. By default such a cell
            gets a ' in front, so that a spreadsheet does not run it.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    pixel_size: float | None = None
    sweep: float | str | None = None
    only: str | None = None
    worksheet: str | None = None
    as_written: bool = False
    origin: tuple[float, float] | None = None
    keep_formulas: bool = False

    def __post_init__(self) -> None:
        if self.sweep not in (None, "none"):
            object.__setattr__(self, "sweep", _duration(self.sweep))
        if self.only is not None and not all(map(str.strip, self.only.partition("="))):
            raise InputError(f"--only takes COLUMN=VALUE, as in channel=647, not {self.only!r}")
        if self.origin is not None and not (len(self.origin) == 2 and abs(self.origin[0]) <= 90):
            raise InputError(f"the origin must be (latitude, longitude), not {self.origin}")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"--encoding {self.encoding} is not known; try utf-8, utf-16 or cp1252"
                ) from None
        if self.delimiter is not None:
            spellings = {**DELIMITERS, "\\t": "\t", "whitespace": WHITESPACE}
            mark = spellings.get(self.delimiter.lower(), self.delimiter)
            if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n.+-':
                raise InputError(
                    f"--delimiter {self.delimiter!r} cannot separate the cells of a table; "
                    f"give a punctuation mark, or one of {', '.join(DELIMITERS)}"
                )
            object.__setattr__(self, "delimiter", mark)
        if self.decimal is not None:
            mark = {"point": ".", "dot": ".", "comma": ","}.get(self.decimal.lower(), self.decimal)
            if mark not in (".", ","):
                raise InputError(f"--decimal must be point or comma, not {self.decimal!r}")
            object.__setattr__(self, "decimal", mark)
        if self.date_order is not None:
            if self.date_order.lower() not in ("dmy", "mdy", "ymd"):
                raise InputError(f"--date-order must be dmy, mdy or ymd, not {self.date_order!r}")
            object.__setattr__(self, "date_order", self.date_order.lower())
        if self.pixel_size is not None and not 0 < self.pixel_size < math.inf:
            raise InputError(f"--pixel-size must be above 0 nm, not {self.pixel_size}")


def _duration(given: Any) -> float:
    with suppress(TypeError, ValueError):
        if 0 < float(given) < math.inf:
            return float(given)
    raise InputError(f"--sweep must be a time above 0, or none, not {given!r}")
