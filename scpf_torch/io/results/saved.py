"""A folder of results, read back.

The CSV files hold the tables. `result.npz` holds what they cannot: the causal estimate, the joint
posterior, the plan, each column's type, and the number behind each date.
Folders from before that file open without it.
"""

from __future__ import annotations

import json
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute
import pyarrow.csv

from scpf_torch.atomic import replacing
from scpf_torch.core.columns import Arrays, nest, part
from scpf_torch.errors import InputError
from scpf_torch.inference.paths import Paths
from scpf_torch.inference.tables import ResultTables
from scpf_torch.io.results.files import STAMP, TABLES, checks_name, plain
from scpf_torch.io.results.folder import SUMMARY, read_summary
from scpf_torch.io.sizes import check_npz
from scpf_torch.io.tables import dates
from scpf_torch.io.tables.formulas import GUARD
from scpf_torch.io.tables.table import Table
from scpf_torch.model.options import Options
from scpf_torch.model.plan import Plan

ARRAYS = "result.npz"
_TABLE_FILE = re.compile(r"(?!corrected\.)(\w[\w-]*|checks\.scpf)\.csv")
_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[-+]\d+)?")
_WHOLE_NUMBERS = ("frame", "label", "components")


def write_arrays(result: ResultTables, folder: Path, table: Table | None = None) -> None:
    """Write `result.npz`, which with the CSV files gives the whole result back."""
    frames = {name: getattr(result, name) for name in TABLES} | result.tables
    frames[checks_name(result.tables)] = result.checks
    about = {
        "options": plain(result.options),
        "estimator": result.estimator,
        "plan": result.plan and result.plan.to_json(),
        "types": {
            name: {str(column): _type_name(kind) for column, kind in frame.dtypes.items()}
            for name, frame in frames.items()
        },
        "rows": {name: len(frame) for name, frame in frames.items()},
        "filtered": list(result.filtered),
        "times": {text: time for time, text in table.dates.items()} if table else {},
    }
    filtered = {str(k): x.to_numpy() for k, (_, x) in enumerate(result.filtered.items())}
    arrays: dict[str, Any] = nest(
        filtered=filtered, paths=result.paths.arrays() if result.paths else {}
    )
    with replacing(folder / ARRAYS) as scratch, scratch.open("wb") as file:
        np.savez(file, about=np.frombuffer(json.dumps(about).encode(), np.uint8), **arrays)


def _type_name(kind: Any) -> str:
    return str(np.dtype(getattr(kind, "numpy_dtype", kind))) if kind.kind in "biuf" else "string"


def read_tables(folder: Path, date_order: str | None = None) -> ResultTables:
    """The result in a folder of `scpf run` or `write_result`."""
    summary = _summary(folder)
    with _reading(folder / SUMMARY):
        names = [found[1] for found in map(_TABLE_FILE.fullmatch, summary["files"]) if found]
        about = {"options": summary["settings"], "estimator": summary.get("estimator", "unknown")}
        about["rows"] = {"parent": summary["scans"], "diagnostics": summary["steps"]}
        about["types"], about["times"] = {}, {}
        warnings = tuple(summary["warnings"])
    saved: dict[str, Any] = {}
    checks = None  # a release that saved no arrays had no checks
    if ARRAYS in summary["files"]:
        with _reading(folder / ARRAYS):
            check_npz(folder / ARRAYS)
            with np.load(folder / ARRAYS, allow_pickle=False) as file:
                arrays = dict(file)
            about = json.loads(arrays["about"].tobytes())
            saved = _from_arrays(arrays, about)
            names = [name for name in names if name in about["types"]]  # not the input's copies
            checks = "checks.scpf" if "checks.scpf" in about["types"] else "checks"
    frames = {
        name: _read_csv(folder / f"{name}.csv", about["types"].get(name), about["rows"].get(name))
        for name in dict.fromkeys([*TABLES, *names])
    }
    time_name, *columns = frames["parent"]
    with _reading(folder / "parent.csv"):  # a result knows its quantities by their places
        if columns != [name + end for name in summary["quantities"] for end in ("", "_sd")]:
            raise ValueError("columns were added or moved")
    timed = [frame for frame in frames.values() if time_name in frame]
    _restore_times(timed, time_name, about["times"], date_order, folder)
    saved.setdefault("filtered", frames["parent"].iloc[:0, :1])
    # Unchecked, since the run's device or its own filter need not exist where it is read.
    options = {k: x for k, x in about["options"].items() if k in Options.model_fields}
    own = {name: frames.pop(name) for name in TABLES}
    if checks in frames:
        own["checks"] = frames.pop(checks)
    return ResultTables(
        **own,
        **saved,
        options=Options.model_construct(**options),
        warnings=warnings,
        tables=frames,
        estimator=about["estimator"],
    )


def _from_arrays(arrays: Arrays, about: Mapping[str, Any]) -> dict[str, Any]:
    plan, paths = about.get("plan"), part(arrays, "paths")
    return {
        "filtered": pd.DataFrame(part(arrays, "filtered")).set_axis(about["filtered"], axis=1),
        "plan": Plan.from_json(plan) if plan else None,
        "paths": Paths.from_arrays(paths) if paths else None,
    }


def _summary(folder: Path) -> dict[str, Any]:
    summary = read_summary(folder)
    if not summary:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder; name the one that holds {SUMMARY}")
        inside = [each.parent.name for each in sorted(folder.glob(f"*/{SUMMARY}"))]
        hint = f"; name one of its folders, such as {folder / inside[0]}" if inside else ""
        raise InputError(f"{folder} holds no finished run: it has no {SUMMARY} of scpf's{hint}")
    if "estimates" in summary:
        raise InputError(f"{folder} holds a fit, not a run; its numbers are in estimates.csv")
    if summary.get("format_version") not in range(1, int(str(STAMP["format_version"])) + 1):
        raise InputError(
            f"{folder} was written by scpf-torch {summary.get('version')}, in a format that this "
            "version does not know; upgrade scpf-torch"
        )
    return summary


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"the run in {path.parent} lacks {path.name}") from None
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged, or is not as the run wrote it: {error}") from error


def _read_csv(path: Path, types: Mapping[str, str] | None, rows: int | None) -> pd.DataFrame:
    """A table with its columns' types. Times that are dates stay text."""
    with _reading(path):
        parse = pyarrow.csv.ParseOptions(newlines_in_values=True)
        with pyarrow.csv.open_csv(path, parse_options=parse) as reader:
            header = reader.schema.names
        as_text = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(header, pa.string()))
        cells = pyarrow.csv.read_csv(path, parse_options=parse, convert_options=as_text)
        if rows is not None and len(cells) != rows:
            raise ValueError(f"it has {len(cells):,} rows, not {rows:,}")
        names = [GUARD.sub("", name) for name in header]
        if missing := [name for name in types or () if name not in names]:
            raise ValueError(f"it has no column {missing[0]!r}")
        columns = {}
        for name, column in zip(names, cells.columns, strict=True):
            kinds = ["int64"] * (name in _WHOLE_NUMBERS) + ["float64", "bool", "string"]
            if types and name in types:
                kinds = [types[name]] + ["string"] * (name == "time")
            columns[name] = _converted(column, kinds)
        return pd.DataFrame(columns)


def _converted(column: pa.ChunkedArray, kinds: list[str]) -> pd.Series:
    """The cells as the first of these types that fits them all."""
    kind, *others = kinds
    if kind == "string":
        return column.to_pandas().str.replace(GUARD, "", regex=True)
    try:
        filled = pyarrow.compute.if_else(pyarrow.compute.equal(column, ""), None, column)
        return filled.cast(kind).to_pandas()
    except pa.ArrowInvalid:
        if not others:
            raise
        return _converted(column, others)


def _restore_times(
    frames: Iterable[pd.DataFrame],
    name: str,
    known: Mapping[str, float],
    order: str | None,
    folder: Path,
) -> None:
    """Turn dates back into the seconds that the run had. Times between scans are numbers."""
    dated = [frame for frame in frames if frame[name].dtype.kind not in "iuf"]
    texts = {text for frame in dated for text in frame[name].unique()}
    times = {text: float(text) for text in texts if _NUMBER.fullmatch(text)} | dict(known)
    if unknown := sorted(texts - times.keys()):

        def error(row: int, problem: str) -> InputError:
            return InputError(f"in {folder}, {problem.replace('--date-order', 'date_order')}")

        times |= zip(unknown, dates.seconds(pa.array(unknown), order, error)[0], strict=True)
    for frame in dated:
        frame[name] = frame[name].map(times).astype(np.float64)
