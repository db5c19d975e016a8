"""Reading TOML, with errors that name the file."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import Any

from scpf_torch.errors import InputError

# Settings nest three or four deep. Python's own recursion gives out at a few hundred levels.
DEEPEST = 32


def read_toml(path: Path) -> dict[str, Any]:
    """The contents of a file in UTF-8 or UTF-16."""
    try:
        data = path.read_bytes()
        wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))
        return parse_toml(data.decode("utf-16" if wide else "utf-8-sig"), str(path))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}; "
            'its lines look like detection = 0.9 or object_motion = "static"'
        ) from error


def parse_toml(text: str, label: str) -> dict[str, Any]:
    """As `tomllib.loads`, but nesting beyond `DEEPEST` is an `InputError` about `label`."""
    try:
        content = tomllib.loads(text)
    except RecursionError:
        raise too_deep(label) from None
    level: list[Any] = [content]
    for _ in range(DEEPEST):
        nested = (x.values() if isinstance(x, dict) else x for x in level)
        level = [item for items in nested for item in items if isinstance(item, dict | list)]
    if level:
        raise too_deep(label)
    return content


def too_deep(label: str) -> InputError:
    """The error for settings that nest too deeply."""
    return InputError(f"{label} nests lists or tables over {DEEPEST} deep, which no setting does")
