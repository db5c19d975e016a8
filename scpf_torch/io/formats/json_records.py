"""JSON lines, or a JSON list: an object for each detection, whose keys are the columns."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from scpf_torch.errors import InputError
from scpf_torch.io.formats.registry import InputFile
from scpf_torch.io.tables.sheet import Floats, shown
from scpf_torch.io.tables.typed import TypedSheet


class JsonSheet(TypedSheet):
    """A key that an object lacks is an empty cell."""

    def __init__(self, file: InputFile) -> None:
        stream, options = file.stream, file.options
        self._stream, self._lines = stream, list[int]()
        path, text = stream.path, b"".join(stream)
        self._listed = text.lstrip().startswith(b"[")
        if self._listed:
            self._records = _parsed(text, f"{path}")
        else:
            filled = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip()]
            self._lines = [number for number, _ in filled]
            self._records = [_parsed(line, f"{path}, line {number}") for number, line in filled]
        super().__init__(str(path), path, "JSON" if self._listed else "JSON lines", [], options)
        for row, record in enumerate(self._records):
            if not isinstance(record, dict):
                raise self.error(row, 'it is not an object, such as {"frame": 1, "x": 2, "y": 3}')
        self.names = list(dict.fromkeys(name for record in self._records for name in record))

    @property
    def suffix(self) -> str:
        return Path(self._stream.path.name.removesuffix(".gz")).suffix or ".json"

    @property
    def extended_suffix(self) -> str:
        return self.suffix

    def where(self, row: int) -> str:
        return f"object {row + 1}" if self._listed else f"line {self._lines[row]}"

    def series(self, index: int) -> pd.Series:
        cells = [record.get(self.names[index]) for record in self._records]
        for row, cell in enumerate(cells):
            if isinstance(cell, list | dict):
                problem = f"{shown(self.names[index])} holds several values"
                raise self.error(row, f"{problem}; write an object for each detection")
        return pd.Series(cells)

    def write(self, changes: Mapping[int, Floats], path: Path) -> None:
        self.extend({self.names[index]: values for index, values in changes.items()}, path)

    def extend(self, added: Mapping[str, NDArray[Any]], path: Path) -> None:
        rows = zip(self._records, *(values.tolist() for values in added.values()), strict=True)
        records = (
            record | {k: x for k, x in zip(added, new, strict=True) if not math.isnan(x)}
            for record, *new in rows
        )
        lines: Iterable[bytes] = (json.dumps(record).encode() + b"\n" for record in records)
        if self._listed:
            lines = [b"[\n", b",\n".join(line.rstrip() for line in lines), b"\n]\n"]
        self._stream.write(lines, path)


def _parsed(text: bytes, where: str) -> Any:
    try:
        return json.loads(text.decode())
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{where}: this is not valid JSON ({error}); write one whole object on each line, "
            "or one list of objects, in UTF-8 or with --encoding"
        ) from error
