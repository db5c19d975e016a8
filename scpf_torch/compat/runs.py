"""`scpf run --resume` in a folder whose run an earlier release began."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from scpf_torch import __version__
from scpf_torch.cli.config import merge
from scpf_torch.cli.models import built_in_folder
from scpf_torch.cli.problem import Problem
from scpf_torch.cli.resuming import CHECKPOINT, identity
from scpf_torch.errors import InputError
from scpf_torch.io.results.checkpoint import BEGUN_BY, read_identity
from scpf_torch.io.results.folder import read_summary
from scpf_torch.io.tables.table import Table
from scpf_torch.model.options import Options

_MARK = "identity version"  # the first release recorded neither this nor its version


@dataclass(frozen=True)
class EarlierRun:
    """What that run was `given`, and the settings and options that it `settled` on."""

    given: dict[str, Any]
    settled: dict[str, Any]

    @classmethod
    def find(cls, folder: Path) -> EarlierRun | None:
        """The folder's run, finished or not, if another version began it."""
        saved = folder / CHECKPOINT
        then = read_identity(saved) if saved.exists() else read_summary(folder)
        given = then.get("given")
        if not isinstance(given, dict) or "input" not in given:
            return None
        return None if given.get(BEGUN_BY) == __version__ else cls(given, then.get("settled", {}))

    @property
    def _is_first(self) -> bool:
        return not {_MARK, BEGUN_BY} & self.given.keys()

    def as_then(
        self, problem: Problem, path: Path, table: Table
    ) -> tuple[Problem, Table, dict[str, Any]]:
        """The problem, the input and their identity as that release saw them."""
        problem = presets_as_then(problem) if self._is_first else problem
        table = self._read(problem, path, table)
        now = identity(problem, table)
        del now[BEGUN_BY]
        # The settings that are left out had the defaults of that time.
        named = {*now["settings given"], *self.given.get("settings given", ())}
        kept = set(problem.kind.Settings.model_fields) - named | {_MARK, BEGUN_BY}
        return problem, table, now | {k: x for k, x in self.given.items() if k in kept}

    def _read(self, problem: Problem, path: Path, table: Table) -> Table:
        """Earlier readers left more as it was written, and the first took no further columns."""
        if self.given["input"] != {"sha256": table.fingerprint} and path.is_file():
            reading = replace(problem.request.reading, as_written=True)
            literal = replace(problem, request=replace(problem.request, reading=reading))
            with suppress(InputError):
                old = literal.read(path, further=not self._is_first)
                if self.given["input"] == {"sha256": old.fingerprint}:
                    return old
        return table

    def options(self, problem: Problem) -> dict[str, Any]:
        """The options that the first release chose for itself, which may differ today."""
        names = Options.model_fields.keys() - problem.kind.Settings.model_fields.keys()
        return {k: x for k, x in self.settled.items() if k in names and self._is_first}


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
