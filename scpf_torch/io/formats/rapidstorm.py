"""rapidSTORM's text files, whose first line names the columns in XML."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scpf_torch.errors import InputError
from scpf_torch.io.formats.registry import InputFile
from scpf_torch.io.tables.cells import Block
from scpf_torch.io.tables.names import unit_of
from scpf_torch.io.tables.numerals import Numerals
from scpf_torch.io.tables.options import ReadOptions
from scpf_torch.io.tables.sheet import Floats, Indices, Sheet
from scpf_torch.io.tables.stream import Stream, readable
from scpf_torch.io.tables.text import TextSheet
from scpf_torch.io.tables.typed import ColumnSheet

# The header of a track file has one list of fields inside another.
NESTED = re.compile(rb"\s*# *(<localizations[^\r\n]*?)(<localizations[^\r\n]*)")
# rapidSTORM skips a field that it does not know, but only if it is declared in these very words.
INTEGER = "integer"
REAL = "floating point with . for decimals and optional scientific e-notation"


def open_rapidstorm(file: InputFile) -> Sheet | None:
    """A file of localisations or of tracks."""
    header = next(iter(file.stream)).lstrip().splitlines()[0]
    if NESTED.match(header):
        return TracksSheet(file.stream, file.options)
    return LocalisationsSheet(file, fields) if (fields := _fields(header)) else None


def _fields(xml: bytes) -> list[tuple[str, str]]:
    """The name and unit of each column."""
    tags = re.findall(r"<field ([^<>]*)>", readable(xml))
    fields = [dict(re.findall(r'(\w+)="([^"]*)"', tag)) for tag in tags]
    return [(each.get("identifier", ""), each.get("unit", "")) for each in fields]


class LocalisationsSheet(TextSheet):
    """A line for each localisation."""

    def __init__(self, file: InputFile, fields: list[tuple[str, str]]) -> None:
        super().__init__(file.stream, file.wanted, file.options)
        layout, self.named = self.layout, True
        self.names = layout.names = [name for name, _ in fields]
        self.units = {index: unit_of(unit) for index, (_, unit) in enumerate(fields)}
        layout.header_line, layout.headers, layout.above = 1, [], layout.above[1:]

    def _with_names(
        self, block: Block, data: Indices, text: bytes, added: Mapping[str, NDArray[Any]]
    ) -> bytes:
        fields = "".join(
            f'<field identifier="{name}" syntax="{REAL if x.dtype.kind == "f" else INTEGER}" '
            f'semantic="{name}" unit="dimensionless" />'
            for name, x in added.items()
        )
        return text.replace(b"</localizations>", fields.encode() + b"</localizations>")


class TracksSheet(ColumnSheet):
    """On each line a track, a count, and that many localisations, which are this sheet's rows.

    In a corrected copy, a track's own position moves with the mean of its localisations.
    """

    def __init__(self, stream: Stream, options: ReadOptions) -> None:
        self._stream, path = stream, stream.path
        self._text = b"".join(stream).splitlines(keepends=True)
        header = NESTED.match(self._text[0])
        assert header is not None
        outer, inner = map(_fields, header.groups())
        self._outer, rows, lines = [name for name, _ in outer], [], []
        for number, line in enumerate(self._text, 1):
            if line.strip() and not line.lstrip().startswith(b"#"):
                try:
                    count, *cells = map(float, line.split()[len(outer) :])
                    rows.append(np.reshape(cells, (int(count), len(inner))))
                except (ValueError, OverflowError) as error:
                    raise InputError(
                        f"{path}, line {number}: a track needs {len(outer)} numbers, a count, and "
                        f"{len(inner)} for each localisation; mend or remove the line"
                    ) from error
                lines += [number] * int(count)
        self._lines, table = np.array(lines), np.concatenate([np.zeros((0, len(inner))), *rows])
        columns = {name: values for (name, _), values in zip(inner, table.T, strict=True)}
        super().__init__(path, "tracks", columns | {"track_line": self._lines}, options)
        self.state_units(dict(inner))

    @property
    def suffix(self) -> str:
        return ".txt"

    def where(self, row: int) -> str:
        return f"line {self._lines[row]}"

    def write(self, changes: Mapping[int, Floats], path: Path) -> None:
        text, width, spell = list(self._text), len(self.names) - 1, Numerals(".").spell
        numbers, starts = np.unique(self._lines, return_index=True)
        old = {index: self.series(index).to_numpy() for index in changes}
        for number, rows in zip(
            numbers, np.split(np.arange(len(self._lines)), starts[1:]), strict=True
        ):
            line, new = text[number - 1], dict[int, float]()
            cells = line.split()
            for index, values in changes.items():
                moved = np.flatnonzero(~np.isnan(values[rows]))
                places = len(self._outer) + 1 + index + width * moved
                new |= dict(zip(places, values[rows[moved]], strict=True))
                if len(moved) and self.names[index] in self._outer:
                    place = self._outer.index(self.names[index])
                    new[place] = float(cells[place]) + np.nanmean(values[rows] - old[index][rows])
            for place, cell in zip(
                new, spell(np.array(list(new.values()))).to_pylist(), strict=True
            ):
                cells[place] = cell
            text[number - 1] = b" ".join(cells) + line[len(line.rstrip()) :]
        self._stream.write(text, path)
