"""What `--resume` compares, and how it goes on with a run that an earlier release began."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from scpf_torch.cli.config import merge
from scpf_torch.cli.models import blaming, built_in_folder, model_file
from scpf_torch.cli.problem import Problem
from scpf_torch.errors import InputError
from scpf_torch.io.results import checkpoint as checkpoints
from scpf_torch.io.results.files import all_settings, plain
from scpf_torch.io.results.folder import read_summary
from scpf_torch.io.tables.table import Table
from scpf_torch.model.base import Model
from scpf_torch.model.options import Options

CHECKPOINT = "checkpoint.npz"
# Release 0.1.0 did not record this, which is how its runs are known.
_MARK = "identity version"


def identity(problem: Problem, table: Table, then: dict[str, Any]) -> dict[str, Any]:
    """What must not change between a run and its resumption. Files count by their contents.

    For an `earlier_run`, the settings that are left out have the defaults of that time.
    """
    file, wanted = model_file(problem.request.model)
    model = problem.request.model if file is None else checkpoints.digest(file) | {"class": wanted}
    values = checkpoints.identify(all_settings(problem.settings, problem.options), problem.settings)
    # A model may estimate a setting that is left out, so that is not the same as its default.
    named = {"settings given": sorted(problem.settings.model_fields_set)}
    now = {"input": {"sha256": table.fingerprint}, "model": model} | values | named
    if not then:
        return now | {_MARK: 2}
    given = {*named["settings given"], *then["given"].get("settings given", ())}
    silent = set(problem.kind.Settings.model_fields) - given
    return now | {name: value for name, value in then["given"].items() if name in silent}


def earlier_run(folder: Path) -> dict[str, Any]:
    """The identity of the folder's run, finished or not, if release 0.1.0 began it."""
    saved = folder / CHECKPOINT
    then = checkpoints.read_identity(saved) if saved.exists() else read_summary(folder)
    given = then.get("given")
    return then if isinstance(given, dict) and "input" in given and _MARK not in given else {}


def presets_as_then(problem: Problem) -> Problem:
    """The problem with the values that its built-in presets had in release 0.1.0."""
    request, kind = problem.request, problem.kind.Settings
    for path in request.configs:
        earlier = path.with_name(f"{path.stem}-0.1.0.toml")
        if path.resolve().parent == built_in_folder().resolve() and earlier.exists():
            now, then = (merge(kind, [each], ()) for each in (path, earlier))
            settings, options = (
                old | {k: x for k, x in given.items() if k not in new or new[k] != x}
                for old, new, given in zip(
                    then, now, (request.settings, request.options), strict=True
                )
            )
            request = replace(request, settings=settings, options=options)
    return problem if request is problem.request else request.load()


def read_as_then(problem: Problem, path: Path, table: Table, then: dict[str, Any]) -> Table:
    """The input as that run read it: with every row, its times as written, and no more columns."""
    wanted = then["given"]["input"]
    if wanted != {"sha256": table.fingerprint} and path.is_file():
        reading = replace(problem.request.reading, as_written=True)
        literal = replace(problem, request=replace(problem.request, reading=reading))
        with suppress(InputError):
            if wanted == {"sha256": (old := literal.read(path, further=False)).fingerprint}:
                return old
    return table


def settle_as_then(
    problem: Problem, table: Table, model: Model, then: dict[str, Any]
) -> tuple[Model, dict[str, Any]]:
    """The model and the options with what that run chose for itself, which may differ today."""
    settled, fields = then.get("settled", {}), problem.kind.Settings.model_fields
    now = checkpoints.identify(plain(model.settings), model.settings)
    if changed := {k: x for k, x in settled.items() if k in fields and now.get(k, x) != x}:
        with blaming(problem.request.model):
            settings = model.settings.replace(**changed)
            model = model.rebuilt(settings, table.recording)
            model.settings = model.settings or settings
    chosen = {k: x for k, x in settled.items() if k in Options.model_fields and k not in fields}
    return model, chosen | problem.request.options
