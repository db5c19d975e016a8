"""Everything that a run writes, in one call."""

from __future__ import annotations

import os
import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from scpf_torch.core.scans import Scan
from scpf_torch.errors import InputError
from scpf_torch.inference.tables import ResultTables
from scpf_torch.io import results
from scpf_torch.io.results import picasso_drift, saved
from scpf_torch.io.results.corrected import rows_of, write_corrected, write_labelled
from scpf_torch.io.results.folder import (
    SUMMARY,
    claimed,
    earlier_files,
    protect,
    refuse_to_replace,
    staged,
)
from scpf_torch.io.tables.table import Table
from scpf_torch.model.base import Model
from scpf_torch.report.view import View

if TYPE_CHECKING:
    from scpf_torch.report.board import LiveLog

SETTINGS, REPORT = "settings.toml", "report.html"


def write_result(
    result: ResultTables,
    folder: str | os.PathLike[str],
    scans: Table | Sequence[Scan] | None = None,
    model: Model | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write the files of `scpf run`: the tables, the summary, the report and a TensorBoard log.

    Args:
        result: What `infer` returned.
        folder: Where to write. It gets all of the files or none.
        scans: The run's input, to be drawn. A table from `read_table` gives `corrected.*` too.
        model: The run's model, for its settings and its correction.
        overwrite: Whether earlier results may be replaced.
    """
    folder, table = Path(folder), scans if isinstance(scans, Table) else None
    with claimed(folder):
        check_names(folder, table, (), overwrite, result)
        write_files(folder, View.of(result, scans, model), model, table)


def file_names(table: Table | None = None, result: ResultTables | None = None) -> list[str]:
    """The files that a run may write, besides its log."""
    added = result.tables if result else {}
    names = (*results.TABLES, results.checks_name(added), *added)
    tables, copies = [f"{name}.csv" for name in names], []
    if table is not None:
        sheet = table.sheet
        copies = [f"corrected{suffix}" for suffix in (sheet.suffix, *sheet.sidecars())]
        copies.append(picasso_drift.NAME)
        if result is not None and _associations(result) is not None:
            copies += [f"labelled{end}" for end in (sheet.extended_suffix, *sheet.sidecars())]
    return [
        SUMMARY,
        *tables,
        *(result.files if result else ()),
        *copies,
        SETTINGS,
        REPORT,
        saved.ARRAYS,
    ]


def check_names(
    folder: Path,
    table: Table | None,
    sources: Collection[Path],
    overwrite: bool,
    result: ResultTables | None = None,
) -> None:
    """Stop if the results would replace one of the run's own inputs, or any file unless told to."""
    inputs = [*sources, *([table.sheet.path] if table and table.sheet.path else [])]
    protect(folder, [*file_names(table, result), *earlier_files(folder)], inputs)
    if not overwrite:
        refuse_to_replace(folder, file_names(table, result))


def _associations(result: ResultTables) -> pd.DataFrame | None:
    found = result.tables.get("associations", pd.DataFrame())
    return found if {"detection", "label", "probability"} <= set(found) else None


def _in_terms_of(table: Table, result: ResultTables) -> ResultTables:
    """The result with what the input alone knows: its warnings, rows, and latitudes."""

    def placed(frame: pd.DataFrame) -> pd.DataFrame:
        if table.projection is None or not {"x", "y"} <= set(frame):
            return frame
        places = table.projection.to_globe(frame["x"].to_numpy(), frame["y"].to_numpy())
        return frame.assign(latitude=places[:, 1], longitude=places[:, 0])

    # The channels' x and y are shifts, as the parent's are.
    tables = {name: x if name == "channels" else placed(x) for name, x in result.tables.items()}
    if (associations := _associations(result)) is not None:
        tables["associations"] = tables["associations"].assign(row=rows_of(table, associations))
    remarks = (*table.warnings, *result.warnings)
    return replace(result, objects=placed(result.objects), tables=tables, warnings=remarks)


def _write_copies(table: Table, view: View, result: ResultTables, folder: Path) -> list[str]:
    """Write the corrected and the labelled input, and return the warnings about them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        if view.corrected is not None:
            write_corrected(table, view.corrected, folder)
            picasso_drift.write_picasso_drift(result, table, folder)
        if (associations := _associations(result)) is not None:
            if "labelled" in map(str.lower, result.tables):
                raise InputError("the model's table 'labelled' needs a name of its own")
            write_labelled(table, associations, folder)
    return list(dict.fromkeys(str(x.message) for x in caught if x.category is UserWarning))


def write_files(
    folder: Path,
    view: View,
    model: Model | None,
    table: Table | None,
    live: LiveLog | None = None,
    /,
    **more: Any,
) -> dict[str, Any]:
    """Replace the results in a claimed folder, and return the summary, with `more` in it."""
    # Matplotlib and TensorBoard are slow to import, which only those who save should pay.
    from scpf_torch.report.board import trial_name, write_log
    from scpf_torch.report.figures import picture, sections
    from scpf_torch.report.page import page

    result, settings = view.result, getattr(model, "settings", None)
    if table is not None:
        result = _in_terms_of(table, result)
    with staged(folder, earlier_files(folder)) as stage:
        results.write_tables(result, stage, table)
        saved.write_arrays(result, stage, table)
        for name, text in result.files.items():
            if name != Path(name).name or file_names(table, result).count(name) > 1:
                raise InputError(f"the model's file {name!r} needs a plain name of its own")
            results.write_text(text, stage / name)
        if table is not None:
            remarks = _write_copies(table, view, result, stage)
            result = replace(result, warnings=(*result.warnings, *remarks))
        named = {"model": "" if model is None else type(model).__name__}
        summary = results.summarise(result, settings, table, **(named | more))
        results.write_text(results.settings_toml(settings, result.options), stage / SETTINGS)
        pictures = [(section, picture(section).png()) for section in sections(view)]
        results.write_text(page(summary, pictures, result.checks), stage / REPORT)
        scene = {part.name: png for part, png in pictures if part.name != "filter"}
        write_log(stage, result, summary, scene, trial_name(folder), live, model)
        results.write_summary(summary, stage)
    return summary
