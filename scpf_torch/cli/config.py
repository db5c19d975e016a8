"""Settings from `--config` and `--set`."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from types import NoneType
from typing import Any, get_args

from scpf_torch.cli.models import built_in_folder
from scpf_torch.core.settings import Settings
from scpf_torch.errors import InputError
from scpf_torch.io.toml import DEEPEST, parse_toml, read_toml, too_deep
from scpf_torch.model.options import Options


def merge(
    kind: type[Settings], configs: Sequence[Path], assignments: Sequence[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The values given for a model's settings, and those for `Options`. Later ones win."""
    values: dict[str, Any] = {}
    for path in configs:
        for key, value in kind.from_file(read_toml(path)).items():
            name = _known(kind, key, f" in {path}")
            if Path in _types(kind, name):
                value = _anchored(value, path.parent)
            values = _overlay(values, {name: value})
    for assignment in assignments:
        _assign(kind, values, assignment)
    for name, value in values.items():
        types = _types(kind, name)
        if value == "none" and NoneType in types and "none" not in types:  # TOML has no null
            values[name] = None
    own = {name: value for name, value in values.items() if name in kind.model_fields}
    return own, {name: value for name, value in values.items() if name not in own}


def find_config(name: str) -> Path:
    """The file with this name, or else the built-in preset NAME, NAME.toml or models/NAME.toml."""
    path = Path(name)
    if path.exists() and not path.is_dir():
        return path.absolute()
    presets = {preset.stem: preset for preset in sorted(built_in_folder().glob("*.toml"))}
    bare = path.name.removesuffix(".toml")
    if bare in presets and path.parent in (Path(), Path("models")):
        return presets[bare]
    others = f"; the built-in presets are {', '.join(presets)}" if presets else ""
    raise InputError(f"there is no settings file {name}{others}")


def _known(kind: type[Settings], key: str, where: str = "") -> str:
    name = kind.field_of(kind.field_of(key).replace("-", "_"))
    names = [*kind.model_fields, *Options.model_fields]
    if name in names:
        return name
    close = get_close_matches(name.lower(), names, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"the settings are: {', '.join(names)}"
    raise InputError(f"unknown setting {key!r}{where}; {hint}")


def _types(kind: type[Settings], name: str) -> list[Any]:
    """Every type and literal that a setting's annotation mentions."""

    def parts(annotation: Any) -> Iterator[Any]:
        yield annotation
        for argument in get_args(annotation):
            yield from parts(argument)

    return list(parts((Options.model_fields | kind.model_fields)[name].annotation))


def _anchored(value: Any, folder: Path) -> Any:
    if isinstance(value, dict):
        return {key: _anchored(item, folder) for key, item in value.items()}
    if isinstance(value, list):
        return [_anchored(item, folder) for item in value]
    is_path = isinstance(value, str) and value != "none"
    return folder / Path(value).expanduser() if is_path else value


def _overlay(below: Any, above: Any) -> Any:
    if not (isinstance(below, Mapping) and isinstance(above, Mapping)):
        return above
    return {**below, **{key: _overlay(below.get(key), item) for key, item in above.items()}}


def _assign(kind: type[Settings], values: dict[str, Any], assignment: str) -> None:
    match = re.fullmatch(r'((?:"[^"]*"|[^="])+)=(.*)', assignment, re.DOTALL)
    parts = re.findall(r'"([^"]*)"|([^."]*[^."\s])', match[1]) if match else []
    if not match or not parts or not match[2].strip():
        raise InputError(f"--set takes NAME=VALUE, as in detection=0.9, not {assignment!r}")
    keys = [quoted or bare.strip() for quoted, bare in parts]
    keys[0] = _known(kind, keys[0])
    if len(keys) > DEEPEST:
        raise too_deep(f"--set {keys[0]}")
    types, text = _types(kind, keys[0]), match[2].strip()
    value = _value(text, keys[0])
    if not isinstance(value, str | list | dict) and not {*types} & {int, float, bool, Any}:
        value = text if {*types} & {str, Path} else value  # a sensor or a file may be called 1
    for key in keys[:-1]:
        if not isinstance(values.get(key), dict):
            values[key] = {}
        values = values[key]
    values[keys[-1]] = _anchored(value, Path.cwd()) if Path in types else value


def _value(text: str, name: str) -> Any:
    try:
        return parse_toml(f"value = {text}", f"--set {name}")["value"]
    except tomllib.TOMLDecodeError:
        if text[0] in "[{":
            raise InputError(
                f"--set {name}: {text} is not a TOML value; a list looks like [0, 1.5] and a "
                "table like {a = [0, 0]}, and the shell needs quotes around either"
            ) from None
        return text
