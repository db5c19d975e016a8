"""The table of formats.

A new format is a `Sheet` subclass, which reads the file and writes its corrected copy, and one line
in `FORMATS`. A tool that exports an ordinary table needs only the line.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name

from scpf_torch.io.tables.options import ReadOptions
from scpf_torch.io.tables.sheet import Sheet
from scpf_torch.io.tables.stream import Stream


@dataclass(frozen=True)
class InputFile:
    """What a format's reader is given.

    Attributes:
        path: The file.
        options: The user's choices for an ambiguous file.
        wanted: The column names that the model looks for, in lower case and without punctuation.
    """

    path: Path
    options: ReadOptions
    wanted: Collection[str] = ()

    @cached_property
    def stream(self) -> Stream:
        """A text file's bytes, unpacked from gzip and converted from UTF-16 where needed."""
        return Stream(self.path, self.options.encoding)


@dataclass(frozen=True)
class Format:
    """How to recognise and read one kind of file. The file's name plays no part.

    Attributes:
        name: The format, or the program that writes it.
        reader: Opens an `InputFile`, or returns None to leave it to the formats further down the
            table. It may be the text "module:name", which is imported only when it is needed.
        magic: The bytes with which a binary file of this format may start.
        text: A regular expression for the start of a text file of this format.
        header: Column names that all occur in a table of this program, whatever holds the table.
            Like the names below, they are in lower case, without punctuation or unit.
        units: By column name, the units that the program does not write down.
        columns: By role, the column name that the program uses in place of the usual ones.
    """

    name: str
    reader: Callable[[InputFile], Sheet | None] | str | None = None
    magic: bytes | tuple[bytes, ...] = ()
    text: bytes | None = None
    header: str = ""
    units: Mapping[str, str] = field(default_factory=dict)
    columns: Mapping[str, str] = field(default_factory=dict)

    def matches_text(self, start: bytes) -> bool:
        """Whether a text file that starts so is of this format."""
        return self.text is not None and re.match(self.text, start) is not None

    def open(self, file: InputFile) -> Sheet | None:
        """Call the reader."""
        reader = resolve_name(self.reader) if isinstance(self.reader, str) else self.reader
        return None if reader is None else reader(file)


def _unit(unit: str, names: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), unit)


_IN = "scpf_torch.io.formats."
HDF5, MATLAB, ZIP, OLD_WORKBOOK = b"\x89HDF", b"MATLAB ", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# A comment above it is not JSON, but the JSON reader gives the clearest message for that.
_JSON = rb'\s*((#|//|```)[^\n]*\n\s*){0,5}(\[\s*)?\{\s*"'
_DECODE = rb"(?i)([^\r\n]*[\r\n]+){0,5}?\W*DECODE EmitterSet"
_PICASSO_UNITS = _unit("px", "x y lpx lpy") | _unit("nm", "z lpz")
_NIKON_UNITS = _unit("nm", "x y z xc yc zc xw yw xwc ywc")
# `frame` starts again in each cycle, whereas `image-ID` counts the images of the whole recording.
_VUTARA_COLUMNS = {"frame": "imageid", "channel": "probe"}
_DECODE_COLUMNS = {f"uncertainty_{axis}": f"{axis}sig" for axis in "xyz"}

FORMATS: list[Format] = [
    Format("Parquet", _IN + "parquet:ParquetSheet", magic=b"PAR1"),
    Format("NumPy", _IN + "npy:open_npy", magic=b"\x93NUMPY"),
    Format("ShareLoc", _IN + "shareloc:open_smlm", magic=ZIP),
    Format("workbook", _IN + "workbook:open_workbook", magic=(ZIP, OLD_WORKBOOK)),
    Format("SMAP", _IN + "smap:open_smap", magic=(HDF5, MATLAB)),
    Format("DECODE", _IN + "decode:open_hdf5", magic=HDF5),
    Format("DECODE", _IN + "decode:DecodeCsvSheet", text=_DECODE, columns=_DECODE_COLUMNS),
    Format("Picasso", _IN + "picasso:open_picasso", magic=HDF5),
    Format("JSON", _IN + "json_records:JsonSheet", text=_JSON),
    Format("rapidSTORM", _IN + "rapidstorm:open_rapidstorm", text=rb"\s*# *<localizations"),
    Format("ThunderSTORM", header="frame x y bkgstd"),
    Format("ThunderSTORM", header="frame x y uncertaintyxy"),
    Format("ThunderSTORM", header="frame x y sigma intensity offset"),
    Format("Picasso", header="frame x y lpx lpy", units=_PICASSO_UNITS),
    Format("TrackMate", header="positionx positiony quality frame"),
    Format("Elyra", header="firstframe numberframes positionx"),
    Format("rapidSTORM", header="position00 imagenumber00"),
    Format("Nanoimager", header="channel frame x y photons"),
    Format("N-STORM", header="channelname x y xc yc frame", units=_NIKON_UNITS),
    Format("SMAP", header="frame x y locprecnm"),
    Format("MINFLUX", header="tid tim x y efo", units=_unit("nm", "x y z") | {"tim": "s"}),
    Format("Vutara", header="imageid cycle frame probe", columns=_VUTARA_COLUMNS),
    Format("DECODE", header="x y z phot frameix", units={"z": "nm", "zsig": "nm"}),
    Format("trackpy", header="x y mass frame"),
    Format("MOTChallenge", header="bbleft bbtop bbwidth bbheight"),
]
"""The first line that fits a file reads it. Text that fits none is read as a delimited table."""


def register_format(format: Format) -> None:
    """Let `read_table` and `scpf run` read another format. It is tried before the built-in ones."""
    FORMATS.insert(0, format)
