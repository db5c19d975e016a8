"""`scpf run` on one input."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from scpf_torch.cli.console import say
from scpf_torch.cli.models import blaming
from scpf_torch.cli.problem import Problem
from scpf_torch.io.corrected import write_corrected
from scpf_torch.io.folder import SUMMARY, claimed, earlier_files, protect, refuse_to_replace, staged
from scpf_torch.io.results import (
    TABLES,
    settings_toml,
    summarise,
    write_summary,
    write_tables,
    write_text,
)
from scpf_torch.parent.infer import infer

NAMES = [SUMMARY, *(f"{name}.csv" for name in TABLES), "settings.toml"]


def check_folder(folder: Path, resume: bool, overwrite: bool) -> None:
    """Stop if the run would replace results without leave."""
    if not overwrite:
        refuse_to_replace(folder, NAMES)


def run_one(
    problem: Problem,
    path: Path,
    folder: Path,
    resume: bool,
    overwrite: bool,
    tell: Callable[[str], None] = say,
) -> None:
    """Read an input, run the model on it, and write the results."""
    check_folder(folder, resume, overwrite)
    with claimed(folder):
        protect(folder, [*NAMES, *earlier_files(folder)], [path])
        table = problem.read(path)
        tell(table.describe())
        model = problem.build(table)
        tell(settings_toml(model.settings))
        with blaming(problem.request.model):
            result = infer(model, table.recording, **problem.request.options)
            corrected = model.correct(table.recording, result)
        with staged(folder, earlier_files(folder)) as stage:
            write_tables(result, stage, table)
            if corrected is not None:
                write_corrected(table, corrected, stage)
            write_text(settings_toml(model.settings, result.options), stage / "settings.toml")
            write_summary(summarise(result, model.settings), stage)
    for warning in result.warnings:
        tell(f"warning: {warning}")
    tell(f"Results are in {folder}")
