"""`scpf fit`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from scpf_torch.calibration.bounds import coordinates
from scpf_torch.calibration.fitted import Fit
from scpf_torch.calibration.fitting import fit
from scpf_torch.cli.console import say
from scpf_torch.cli.models import blaming
from scpf_torch.cli.problem import Problem, Request
from scpf_torch.cli.progress import Reporter, noting_compilation
from scpf_torch.cli.run import run_line
from scpf_torch.errors import InputError
from scpf_torch.io import results
from scpf_torch.io.results import folder as folders
from scpf_torch.io.tables.table import Table
from scpf_torch.model.base import Model
from scpf_torch.report.board import FOLDER, Log, follow_fit, log_fit, trial_name
from scpf_torch.report.save import SETTINGS

_NAMES = (folders.SUMMARY, SETTINGS, "estimates.csv", "history.csv")


def fit_command(
    request: Request,
    path: Path,
    folder: Path,
    names: Sequence[str] | None,
    overwrite: bool,
    **flags: Any,
) -> None:
    """Read an input, fit settings to it, and write them. Flags that are None were not given."""
    problem = request.load()
    names = names and [x.strip().replace("-", "_") for each in names for x in each.split(",")]
    # A run's settings file names the filter and particles that suit a run, not a fit.
    options = {k: x for k, x in request.options.items() if k not in ("filter", "particles")}
    options |= {name: value for name, value in flags.items() if value is not None}
    with folders.claimed(folder), noting_compilation():
        earlier = folders.earlier_files(folder)
        if not overwrite:
            folders.refuse_to_replace(folder, _NAMES)
        folders.protect(folder, [*_NAMES, *earlier], [path, *problem.sources(folder)])
        table = problem.read(path)
        say(table.describe())
        with Reporter() as reporter, folders.staged(folder, earlier) as stage:
            reporter.phase("Choosing settings")
            model, log = _start(problem, table, names), Log(stage / FOLDER, "fit")
            follow = follow_fit(log)

            def on_step(row: Mapping[str, float]) -> None:
                follow(row)
                say(", ".join(f"{name} {value:.6g}" for name, value in row.items()))

            reporter.phase("Fitting")
            with blaming(request.model):
                fitted = fit(model, table.recording, names or None, on_step=on_step, **options)
            log_fit(log, fitted, trial_name(folder))
            _write(fitted, Path(request.model).name, stage)
    say(f"{fitted}\nWrote {', '.join(_NAMES)} and {FOLDER}/")
    say(f"Use them with: {run_line(request.model, path, folder)}")


def _start(problem: Problem, table: Table, names: Sequence[str] | None) -> Model:
    """The model to start from. A poor start must not skew the settings that it tunes itself."""
    model, given = problem.build(table), problem.request.settings
    fitted = {each.name for each in coordinates(model.settings, names or None)}
    tuned = [
        name
        for name, value in model.settings
        if isinstance(value, float)
        and name not in fitted
        and value != getattr(problem.settings, name)
    ]
    if tuned and fitted & given.keys():
        with suppress(InputError):  # the model may insist on being given them
            others = problem.kind.Settings(**{k: x for k, x in given.items() if k not in fitted})
            settings = replace(problem, settings=others).build(table).settings
            starts = {name: getattr(model.settings, name) for name in fitted & given.keys()}
            model = replace(problem, settings=settings.replace(**starts)).build(table)
    if tuned:
        say(f"Held at the model's own estimates, unless named with --fit: {', '.join(tuned)}")
    return model


def _write(fitted: Fit, model: str, folder: Path) -> None:
    results.write_text(results.settings_toml(fitted.model.settings), folder / SETTINGS)
    results.write_csv(fitted.estimates.reset_index(), folder / "estimates.csv")
    results.write_csv(fitted.history.rename_axis("step").reset_index(), folder / "history.csv")
    summary = {
        "model": model,
        "log_evidence": fitted.log_likelihood,
        "converged": fitted.converged,
        "differenced": fitted.differenced,
        "estimates": fitted.estimates.to_dict("index"),
        "covariance": fitted.covariance.to_dict("index"),
        "warnings": fitted.warnings,
        "settings": fitted.options | results.plain(fitted.model.settings),
    }
    results.write_summary(results.plain(results.STAMP | summary), folder)
