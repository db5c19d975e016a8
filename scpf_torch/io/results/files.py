"""A `ResultTables` as files: tables, settings and `summary.json`."""

from __future__ import annotations

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import tomli_w

from scpf_torch import __version__
from scpf_torch.atomic import replacing
from scpf_torch.core.settings import Settings
from scpf_torch.errors import InputError
from scpf_torch.inference.tables import ResultTables
from scpf_torch.io.results.folder import PROGRAM, SUMMARY
from scpf_torch.io.tables.formulas import guarded
from scpf_torch.io.tables.table import Table
from scpf_torch.model.options import Options

STAMP = {"format_version": 1, "program": PROGRAM, "version": __version__}
TABLES = ("parent", "counts", "objects", "diagnostics")


def checks_name(tables: Iterable[str]) -> str:
    """The file stem for the checks: "checks", unless the model has a table of that name."""
    return "checks.scpf" if "checks" in map(str.lower, tables) else "checks"


def write_tables(result: ResultTables, folder: Path, table: Table | None = None) -> None:
    """Write parent.csv and the other tables, with any dates as the input `table` had them."""
    for name in result.tables:
        if not re.fullmatch(r"\w[\w-]*", name) or name.lower() in (*TABLES, "corrected"):
            raise InputError(f"the model's table {name!r} needs a plain name of its own")
    own = {name: getattr(result, name) for name in TABLES}
    if len(result.checks.columns):
        write_csv(result.checks, folder / f"{checks_name(result.tables)}.csv")
    for name, frame in (own | result.tables).items():
        if table is not None and table.dates and result.time_name in frame:
            times, rows = np.unique(frame[result.time_name], return_inverse=True)
            dates = np.array(table.format_times(times), dtype=object)
            frame = frame.assign(**{result.time_name: dates[rows]})
        write_csv(frame, folder / f"{name}.csv")


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write a table in UTF-8, with numbers that read back exactly and text that stays text."""
    header = io.StringIO()
    csv.writer(header).writerow(guarded(str(name)) for name in frame.columns)
    columns = [
        pa.array(column if column.dtype.kind in "biuf" else column.map(str).map(guarded))
        for _, column in frame.items()
    ]
    # Arrow formats millions of rows many times faster than pandas does.
    body = pa.table(columns, names=[str(index) for index in range(len(columns))])
    with replacing(path) as scratch, scratch.open("wb") as file:
        file.write(header.getvalue().removesuffix("\r\n").encode(errors="replace") + b"\n")
        pyarrow.csv.write_csv(body, file, pyarrow.csv.WriteOptions(include_header=False))


def write_text(text: str, path: Path) -> None:
    """Write a file in UTF-8, whole or not at all."""
    with replacing(path) as scratch:
        scratch.write_bytes(text.encode(errors="replace"))


def plain(value: Any) -> Any:
    """A value as JSON holds it, with None for a number that is not finite."""
    if isinstance(value, Settings):
        value = value.model_dump()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def settings_toml(*groups: Settings | None) -> str:
    """The text of a file for `--config`. If two groups share a name, the first wins."""
    values: dict[str, Any] = {}
    for group in (group for group in groups if isinstance(group, Settings)):
        for name, value in plain(group).items():
            if value is not None:
                values.setdefault(name, _without_nulls(value))
            elif type(group).model_fields[name].default is not None:
                values.setdefault(name, "none")
    if any(isinstance(group, Options) and not group.has_particles for group in groups):
        values.pop("particles", None)  # it had no effect, and reading it back would say so
    return tomli_w.dumps(values)


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    if isinstance(value, list):
        return ["none" if item is None else _without_nulls(item) for item in value]
    return value


def all_settings(settings: Settings | None, options: Options) -> dict[str, Any]:
    """A model's settings and the options of its run, side by side."""
    own = plain(settings) if isinstance(settings, Settings) else {}
    return own | {name: value for name, value in plain(options).items() if name not in own}


def summarise(
    result: ResultTables, settings: Settings | None, table: Table | None, **more: Any
) -> dict[str, Any]:
    """The content of `summary.json`."""
    summary: dict[str, Any] = {
        **STAMP,
        "estimator": result.estimator,
        "plan": None if result.plan is None else json.loads(result.plan.to_json()),
        "log_evidence": result.log_evidence,
        "seconds_per_scan": result.seconds_per_scan,
        "scans": len(result.parent),
        "steps": len(result.diagnostics),
        "quantities": result.quantities,
        "warnings": result.warnings,
        "failed_checks": int(result.checks.get("passed", pd.Series()).isin([False]).sum()),
        "settings": all_settings(settings, result.options),
    }
    if table is not None:
        summary["input"] = {
            "name": Path(table.sheet.label).name,
            "detections": len(table.recording.points),
            "units": dict(zip(table.recording.axes, table.units, strict=True)),
            "description": table.describe(),
        }
        if table.sheet.pixel_size:
            summary["input"]["pixel_size"] = table.sheet.pixel_size
        if table.projection is not None:
            summary["input"]["origin"] = [table.projection.latitude, table.projection.longitude]
    return plain(summary | more)


def write_summary(summary: Mapping[str, Any], folder: Path) -> None:
    """Write `summary.json`, with the list of the files that stand beside it."""
    files = sorted(str(p.relative_to(folder).as_posix()) for p in folder.rglob("*") if p.is_file())
    text = json.dumps({**summary, "files": files}, indent=2, allow_nan=False)
    write_text(text + "\n", folder / SUMMARY)
