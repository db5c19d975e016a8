"""rapidSTORM's track files: on each line a track, a count, and that many localisations."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from scpf_torch.errors import InputError
from scpf_torch.io.tables.layout import rapidstorm_fields
from scpf_torch.io.tables.numerals import Numerals
from scpf_torch.io.tables.options import ReadOptions
from scpf_torch.io.tables.sheet import Floats
from scpf_torch.io.tables.stream import Stream
from scpf_torch.io.tables.typed import ColumnSheet

# The header of a track file has one list of fields inside another.
NESTED = re.compile(rb"\s*# *(<localizations[^\r\n]*?)(<localizations[^\r\n]*)")


class TracksSheet(ColumnSheet):
    """The rows are the localisations. A track's own position moves with their mean."""

    def __init__(self, stream: Stream, options: ReadOptions) -> None:
        self._stream, path = stream, stream.path
        self._text = b"".join(stream).splitlines(keepends=True)
        header = NESTED.match(self._text[0])
        assert header is not None
        outer, inner = (rapidstorm_fields(b"#" + part) for part in header.groups())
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
