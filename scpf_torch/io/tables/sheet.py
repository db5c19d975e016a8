"""`Sheet`: any input as named columns, before roles such as x or frame are assigned to them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from scpf_torch.errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
Column: TypeAlias = Floats | pa.Array
"""(R,) numbers, with NaN for an empty cell; or Arrow strings or timestamps."""
# A column with more distinct values than this is a measurement or a counter, not a group's label.
MOST_CATEGORIES = 12


@dataclass(frozen=True)
class Request:
    """How to read one column. A "time" is numbers or dates; a required cell is never empty."""

    kind: Literal["number", "time", "text"]
    required: bool = True


class Sheet(ABC):
    """The base class of a format: it reads columns, and writes a copy with some of them changed.

    Attributes:
        label: What messages call the source.
        path: The file, where there is one.
        format: The kind of source, in words.
        names: The columns' names as written. Without a header they are "1", "2" and so on.
        named: Whether there is a header.
        units: By column, the units that the source states elsewhere than in the names.
        pixel_size: Nanometres a pixel, where the source states it.
        notes: What was skipped or assumed.
        warnings: Problems in the input that may make the result wrong.
        frames: The number of frames that were recorded, where the source states it.
        tool: The program that wrote the source, where its format tells.
        aliases: By role, the column name that this program uses in place of the usual ones.
    """

    def __init__(self, label: str, path: Path | None, format: str, names: list[str]) -> None:
        self.label = label
        self.path = path
        self.format = format
        self.names = names
        self.named = True
        self.units: dict[int, str] = {}
        self.pixel_size: float | None = None
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.frames = 0
        self.tool: str | None = None
        self.aliases: dict[str, str] = {}

    @abstractmethod
    def read(self, requests: Mapping[int, Request]) -> dict[int, Column]:
        """The columns at these indices, over all R data rows."""

    @abstractmethod
    def write(self, changes: Mapping[int, Floats], path: Path) -> None:
        """Copy the source to `path`, with new (R,) values in some columns. NaN keeps a cell."""

    @abstractmethod
    def extend(self, added: Mapping[str, NDArray[Any]], path: Path) -> None:
        """Copy the source to `path`, with these (R,) columns after its own."""

    def categories(self, indices: Collection[int]) -> dict[int, pd.Categorical]:
        """(R,) the cells, as text, of those of these columns that have few distinct values.

        It is called after `read`, with columns that were not read.
        """
        return {}

    def numbers(self, indices: Collection[int], rows: Indices) -> dict[int, Floats]:
        """After `read`, some further columns at some rising rows. Other cells than numbers are NaN.

        A column that holds no numbers may be left out.
        """
        return {}

    @property
    def extended_suffix(self) -> str:
        """The file name ending of what `extend` makes."""
        return self.suffix

    @property
    @abstractmethod
    def suffix(self) -> str:
        """The file name ending of what `write` makes."""

    def sidecars(self) -> dict[str, bytes]:
        """The files that belong beside what `write` makes, by their endings."""
        return {}

    def where(self, row: int) -> str:
        """A data row's position as a message gives it, such as "line 7"."""
        return f"row {row} (counting from 0)"

    def error(self, row: int, problem: str) -> InputError:
        """An error about one data row."""
        return InputError(f"{self.label}, {self.where(row)}: {problem}")


def numbered(count: int) -> list[str]:
    """The names of columns that have none."""
    return [str(number + 1) for number in range(count)]


def shown(text: str | bytes, limit: int = 60) -> str:
    """Text from the input, quoted and cut short, with control characters escaped."""
    if isinstance(text, bytes):
        text = text.decode("utf-8", "replace")
    return repr(text if len(text) <= limit else text[:limit] + "...")


def listed(names: Sequence[str], most: int = 10) -> str:
    """The first few of some names from the input."""
    return ", ".join(shown(name, 40) for name in names[:most]) + ", ..." * (len(names) > most)


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
