"""The choices that settle an ambiguous file."""

from __future__ import annotations

import math
from dataclasses import dataclass

from scpf_torch.errors import InputError

WHITESPACE = " "
DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": WHITESPACE}


@dataclass(frozen=True)
class ReadOptions:
    """What a file does not say of itself. Each is worked out from the file where it is None.

    Attributes:
        encoding: A Python codec name, such as "cp1252".
        delimiter: One character, or tab, semicolon, comma, pipe or space (any run of blanks).
        decimal: "." or ",", which may be spelled point and comma.
        date_order: "dmy", "mdy" or "ymd".
        pixel_size: Nanometres a pixel, for a table that mixes pixels with lengths.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    pixel_size: float | None = None

    def __post_init__(self) -> None:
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
                    f"--delimiter {self.delimiter!r} cannot part the cells of a table; "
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
