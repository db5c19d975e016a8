"""The arguments that several commands share. Nothing heavy is imported here."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Model = Annotated[
    str,
    Argument(
        metavar="MODEL",
        help="A built-in model (drift, track, registration, slam, clutter) or FILE.py[:CLASS].",
    ),
]
Out = Annotated[Path, Option("--out", metavar="DIR", help="The folder to write to.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results in DIR.")]
Config = Annotated[
    list[str] | None,
    Option("--config", metavar="FILE.toml", help="Settings from a file or a built-in preset."),
]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="One setting. It wins over --config."),
]
Filter = Annotated[
    str | None,
    Option(
        "--filter",
        metavar="phd|so-phd|cphd|pmb",
        help="The filter that tracks the objects. [default: the model's, or phd]",
    ),
]
Likelihood = Annotated[
    str | None,
    Option(
        "--likelihood",
        metavar="full|association",
        help="How a scan weights the particles. [default: full]",
    ),
]
Method = Annotated[
    str | None,
    Option(
        "--method",
        metavar="auto|bootstrap|guided|laplace",
        help="How the shared (parent) parameters are inferred. [default: the model's choice]",
    ),
]
Particles = Annotated[
    int | None, Option("--particles", metavar="N", help="Parent particles. [default: 300]")
]
Seed = Annotated[int | None, Option("--seed", metavar="N", help="The random seed. [default: 0]")]
Device = Annotated[
    str | None, Option("--device", metavar="DEV", help="A torch device. [default: cpu]")
]
Column = Annotated[
    list[str] | None,
    Option("--column", metavar="ROLE=NAME", help="The column for a role, as in x='Centre X'."),
]
Encoding = Annotated[
    str | None,
    Option("--encoding", metavar="CODEC", help="A text file's encoding, such as cp1252."),
]
Delimiter = Annotated[
    str | None,
    Option("--delimiter", metavar="MARK", help="The character between a text file's cells."),
]
Decimal = Annotated[
    str | None, Option("--decimal", metavar="point|comma", help="The decimal mark.")
]
DateOrder = Annotated[
    str | None, Option("--date-order", metavar="dmy|mdy|ymd", help="How dates are written.")
]
PixelSize = Annotated[
    float | None,
    Option("--pixel-size", metavar="NM", help="Nanometres a pixel, if the table does not say."),
]
Sweep = Annotated[
    str | None,
    Option("--sweep", metavar="SECONDS|none", help="Group detections that have their own times."),
]
Only = Annotated[
    str | None,
    Option("--only", metavar="COLUMN=VALUE", help="Read only these rows, as in channel=647."),
]
Worksheet = Annotated[str | None, Option("--sheet", metavar="NAME", help="A workbook's sheet.")]
AsWritten = Annotated[
    bool, Option("--as-written", help="Keep outlying rows, and take frames and times literally.")
]
KeepFormulas = Annotated[
    bool, Option("--keep-formulas", help="Copy text such as =1+1 without a ' in front.")
]
# Unchecked, so that an unreadable file fails alone and not with the whole command.
Inputs = Annotated[
    list[Path],
    Argument(
        metavar="INPUT", readable=False, help="Tables of detections. Several each get DIR/<stem>/."
    ),
]
