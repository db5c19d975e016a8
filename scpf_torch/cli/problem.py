"""From a command's arguments to a model and its input, for every command that needs them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scpf_torch.cli.config import find_config, merge
from scpf_torch.cli.models import blaming, load_model, model_file
from scpf_torch.core.settings import Settings
from scpf_torch.errors import InputError
from scpf_torch.io.read import ReadOptions, Table, read_table
from scpf_torch.io.results.folder import earlier_files, is_same_file
from scpf_torch.model.base import Model
from scpf_torch.model.options import Options
from scpf_torch.report.save import SETTINGS


@dataclass(frozen=True)
class Request:
    """What the user asked for, as plain values that another process can take.

    Attributes:
        model: A built-in name, or an absolute FILE.py[:CLASS].
        settings: The values given for the model's settings.
        options: Those given for `Options`.
        columns: From a role to its column.
        reading: The options for reading the input.
        configs: The files that settings came from.
        kind: The model's class, kept so that its file runs once. It cannot go to another process.
    """

    model: str
    settings: dict[str, Any]
    options: dict[str, Any]
    columns: dict[str, str]
    reading: ReadOptions
    configs: tuple[Path, ...]
    kind: type[Model] | None = None

    @classmethod
    def parse(
        cls,
        model: str,
        configs: Sequence[str] | None = None,
        assignments: Sequence[str] | None = None,
        columns: Sequence[str] | None = None,
        reading: ReadOptions | None = None,
        **flags: Any,
    ) -> Request:
        """Merge `--config`, then `--set`, then the options in `flags` that are not None."""
        kind, paths = load_model(model), tuple(map(find_config, configs or ()))
        settings, options = merge(kind.Settings, paths, assignments or ())
        options |= {name: value for name, value in flags.items() if value is not None}
        file, wanted = model_file(model)
        name = model if file is None else f"{file}:{wanted}".removesuffix(":")
        roles = dict(map(_role_and_column, columns or ()))
        return cls(name, settings, options, roles, reading or ReadOptions(), paths, kind)

    def load(self) -> Problem:
        """Load the model's class, and check the settings and options."""
        kind = self.kind or load_model(self.model)
        with blaming(self.model):
            return Problem(self, kind, kind.Settings(**self.settings), Options(**self.options))


@dataclass(frozen=True)
class Problem:
    """A model's class, with the settings and options that the user gave."""

    request: Request
    kind: type[Model]
    settings: Settings
    options: Options

    def read(self, path: Path, further: bool = True) -> Table:
        """Read the columns that the model needs, and the `further` ones that it can use."""
        return read_table(
            path,
            axes=self.kind.axes,
            optional_axes=self.kind.optional_axes,
            sensor=self.kind.needs_sensor,
            columns=self.request.columns,
            options=self.request.reading,
            optional_columns=getattr(self.kind, "optional_columns", ()) if further else (),
            other_axes=getattr(self.kind, "other_axes", ()),
            asynchronous=getattr(self.kind, "asynchronous", False),
        )

    def sources(self, folder: Path) -> list[Path]:
        """The files that settings came from or name, except the folder's own settings.toml."""
        ours = SETTINGS in earlier_files(folder)
        configs = [
            x for x in self.request.configs if not (ours and is_same_file(folder / SETTINGS, x))
        ]
        return configs + [x for x in vars(self.settings).values() if isinstance(x, Path)]

    def build(self, table: Table) -> Model:
        """The model for this input. Its `settings` include those that it estimated."""
        with blaming(self.request.model):
            model = self.kind.build(self.settings, table.recording)
        if not isinstance(model, Model):
            raise InputError(f"{self.kind.__name__}.build must return the model, not {model!r}")
        if not isinstance(model.settings, Settings):
            model.settings = self.settings
        return model


def _role_and_column(text: str) -> tuple[str, str]:
    role, _, column = text.partition("=")
    if not (role.strip() and column):
        raise InputError(f"--column takes ROLE=NAME, as in x='Centre X', not {text!r}")
    return role.strip(), column
