"""`scpf run` on one input."""

from __future__ import annotations

import shlex
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scpf_torch.cli import resuming
from scpf_torch.cli.console import doing, say
from scpf_torch.cli.models import blaming
from scpf_torch.cli.problem import Problem
from scpf_torch.cli.progress import Reporter, Tell, noting_compilation
from scpf_torch.cli.resuming import CHECKPOINT
from scpf_torch.compat.runs import EarlierRun
from scpf_torch.errors import InputError
from scpf_torch.io.results import checkpoint as checkpoints
from scpf_torch.io.results.files import plain
from scpf_torch.io.results.folder import (
    SUMMARY,
    claimed,
    earlier_files,
    read_summary,
    refuse_to_replace,
)
from scpf_torch.io.tables.sheet import counted
from scpf_torch.io.tables.table import Table
from scpf_torch.report.board import live_log
from scpf_torch.report.page import show
from scpf_torch.report.save import REPORT, SETTINGS, check_names, file_names, write_files
from scpf_torch.report.view import View
from scpf_torch.workflow.infer import infer

FAILED_CHECK = 3


@dataclass(frozen=True)
class Policy:
    """The flags --resume, --overwrite, --checkpoint-every and --strict."""

    resume: bool = False
    overwrite: bool = False
    every: float = checkpoints.SECONDS_BETWEEN_SAVES
    strict: bool = False

    def status(self, summary: dict[str, Any], tell: Tell) -> int:
        """The exit status of a finished run."""
        if not (self.strict and summary.get("failed_checks")):
            return 0
        tell(f"{counted(summary['failed_checks'], 'check')} of fit failed: see checks.csv")
        return FAILED_CHECK

    def check(self, folder: Path, batch: bool = False) -> None:
        """Stop at once if the folder holds work that this run may not replace."""
        if self.overwrite or (self.resume and _holds_a_run(folder)):
            return
        if (folder / CHECKPOINT).exists():
            raise InputError(
                f"{folder} holds an unfinished run; continue it with --resume, "
                "start afresh with --overwrite, or choose another folder"
            )
        refuse_to_replace(folder, file_names(), ", keep what is finished with --resume" * batch)


def run_line(model: str, path: Path, folder: Path) -> str:
    """The command that runs a model on an input, with the settings in a folder."""
    words = ["scpf", "run", model, path, "--config", folder / SETTINGS, "--out", folder / "run"]
    return shlex.join(map(str, words))


def _holds_a_run(folder: Path) -> bool:
    return (folder / CHECKPOINT).exists() or "given" in read_summary(folder)


def run_one(problem: Problem, path: Path, folder: Path, policy: Policy, tell: Tell = say) -> int:
    """Read an input, run the model on it, write the results, and return the exit status."""
    with claimed(folder), noting_compilation():
        policy.check(folder)
        if tell is say:
            doing(f"Reading {path}")
        table = fresh = (asked := problem).read(path)
        given = resuming.identity(problem, table)
        if earlier := EarlierRun.find(folder) if policy.resume else None:
            problem, table, given = earlier.as_then(problem, path, table)
        if policy.resume and _is_finished(folder, given, policy):
            tell(table.describe())
            tell(f"This run is already finished. Its results are in {folder}")
            return policy.status(read_summary(folder), tell)
        if earlier and not (folder / CHECKPOINT).exists():  # it is to be replaced
            problem, table, given, earlier = asked, fresh, resuming.identity(asked, fresh), None
        tell(table.describe())
        try:
            summary = _work(problem, table, folder, given, earlier, policy, tell)
        except KeyboardInterrupt:
            saved = (folder / CHECKPOINT).exists()
            tell(
                "Stopped. Add --resume to continue." if saved else "Stopped before any checkpoint."
            )
            raise
        checkpoints.remove_checkpoint(folder / CHECKPOINT)
    for warning in summary["warnings"]:
        tell(f"warning: {warning}")
    written = [name for name in earlier_files(folder) if "/" not in name]
    tell(f"Wrote {SUMMARY}, {', '.join(written)} and tensorboard/\nOpen {folder / REPORT}")
    return policy.status(summary, tell)


def _work(
    problem: Problem,
    table: Table,
    folder: Path,
    given: dict[str, Any],
    earlier: EarlierRun | None,
    policy: Policy,
    tell: Tell,
) -> dict[str, Any]:
    request, recording, sources = problem.request, table.recording, problem.sources(folder)
    may_replace = policy.overwrite or (folder / CHECKPOINT).exists()
    check_names(folder, table, sources, may_replace)
    checkpoint = checkpoints.Checkpoint(
        folder / CHECKPOINT,
        recording,
        every=policy.every,
        resume=policy.resume,
        identity={"given": given},
    )
    with (
        Reporter(tell, "particles" in request.options) as reporter,
        live_log(folder, recording.times) as log,
    ):
        reporter.phase("Choosing settings")
        model, options = problem.build(table), request.options
        if earlier:
            options = earlier.options(problem) | options
            with blaming(request.model):
                model = checkpoint.model_to_resume(model, recording)
        for line in _settings_in_words(plain(model.settings), request.settings):
            tell(line)
        with blaming(request.model), checkpoint:
            observers = [checkpoint, log, reporter]
            result = infer(model, recording, observers=observers, **options)
            view = View.of(result, table, model)
        for name in view.constants:
            tell(f"{name} = {view.final_value(name)}")
        for note in result.notes:
            tell(f"note: {note}")
        reporter.phase("Writing results")
        check_names(folder, table, sources, may_replace, result)  # the model may add tables
        return write_files(
            folder, view, model, table, log, model=Path(request.model).name, given=given
        )


def _is_finished(folder: Path, given: dict[str, Any], policy: Policy) -> bool:
    """Refuse another run's folder before the model is built, which may take long."""
    saved, summary = folder / CHECKPOINT, read_summary(folder)
    if saved.exists():
        checkpoints.check_same(saved, checkpoints.read_identity(saved), {"given": given})
        return False
    if "given" not in summary:
        return False
    try:
        checkpoints.check_same(folder / SUMMARY, summary, {"given": given})
    except InputError:
        if policy.overwrite:
            return False
        raise
    if missing := [name for name in earlier_files(folder) if not (folder / name).exists()]:
        if policy.overwrite:
            return False
        raise InputError(f"the finished run in {folder} lacks {missing[0]}; add --overwrite")
    return True


def _settings_in_words(settled: dict[str, Any], given: dict[str, Any]) -> list[str]:
    groups: dict[str, list[str]] = {"Settings given": [], "Settings chosen by the model": []}
    for name, value in settled.items():
        if value is not None:
            title = "Settings given" if name in given else "Settings chosen by the model"
            groups[title].append(f"{name} = {show(value)}")
    return [
        f"{title}:\n" + textwrap.indent("\n".join(lines), "  ")
        for title, lines in groups.items()
        if lines
    ]
