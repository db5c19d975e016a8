"""Load the model that a command names, and report errors in its file by their line."""

from __future__ import annotations

import pkgutil
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np
import torch

from scpf_torch.core.settings import Settings
from scpf_torch.errors import InputError
from scpf_torch.model.base import Model

_PACKAGE = "scpf_torch.models"


def built_in_folder() -> Path:
    """Where the built-in models and their presets are."""
    return Path(import_module(_PACKAGE).__path__[0])


def built_in_names() -> list[str]:
    """The names that MODEL may be, besides a file."""
    return sorted(module.name for module in pkgutil.iter_modules([str(built_in_folder())]))


def model_file(name: str) -> tuple[Path | None, str]:
    """The user's file that MODEL names, or None for a built-in; and the class, if it names one."""
    if name in built_in_names():
        return None, ""
    file, _, wanted = name.rpartition(":") if ".py:" in name else (name, "", "")
    if Path(file).is_file():
        return Path(file).absolute(), wanted
    if file.endswith(".py"):
        raise InputError(f"there is no model file {file}")
    close = get_close_matches(name.lower(), built_in_names(), n=1)
    hint = f"did you mean {close[0]!r}? " if close else ""
    raise InputError(
        f"there is no model {name!r}; {hint}"
        f"MODEL is one of {', '.join(built_in_names())}, or the path of a Python file"
    )


def load_model(name: str) -> type[Model]:
    """The class of a built-in model, or that in FILE.py or FILE.py:CLASS."""
    path, wanted = model_file(name)
    if path is not None and path.suffix != ".py":
        raise InputError(f"{name} is not a Python file; MODEL comes first, and then the input")
    with blaming(name):
        module = import_module(f"{_PACKAGE}.{name}") if path is None else _execute(path)
    kind = _model_in(module, name, wanted)
    if not (isinstance(kind.Settings, type) and issubclass(kind.Settings, Settings)):
        raise InputError(f"{name}: {kind.__name__}.Settings must subclass scpf_torch.Settings")
    return kind


def _model_in(module: ModuleType, name: str, wanted: str) -> type[Model]:
    models = {
        label: value
        for label, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Model) and value is not Model
    }
    if wanted:
        if wanted not in models:
            raise InputError(
                f"{module.__file__} has no model {wanted!r}; it has {', '.join(models) or 'none'}"
            )
        return models[wanted]
    own = {kind for kind in models.values() if kind.__module__ == module.__name__}
    leaves = sorted(own - {base for kind in own for base in kind.__mro__[1:]}, key=str)
    if not leaves:
        raise InputError(f"{name} defines no subclass of scpf_torch.Model")
    if len(leaves) > 1:
        names = [kind.__name__ for kind in leaves]
        raise InputError(f"{name} defines {', '.join(names)}; name one, as in {name}:{names[0]}")
    return leaves[0]


def _execute(path: Path) -> ModuleType:
    """Run the source itself: cached bytecode would miss an edit made within the same second."""
    module = ModuleType(f"scpf_model_{path.stem}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    if str(path.parent) not in sys.path:  # its neighbours can be imported, but shadow nothing
        sys.path.append(str(path.parent))
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    return module


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Turn an error that the user can fix into one message, with the line of their model."""
    path, _ = model_file(name)
    try:
        yield
    except Exception as error:
        frames = [(f.filename, f.lineno) for f in traceback.extract_tb(error.__traceback__)]
        if isinstance(error, SyntaxError):
            frames.append((error.filename or "", error.lineno))
        if lines := [line for file, line in frames if path and file == str(path)]:
            raise InputError(f"{path}, line {lines[-1]}: {_reason(error)}") from error
        if advice := _known_cause(error):
            raise InputError(advice) from error
        if path is None or isinstance(error, InputError | OSError):
            raise
        raise InputError(f"while running {path}: {_reason(error)}") from error


def _reason(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    first_line = str(getattr(error, "msg", None) or error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line} (SCPF_TRACEBACK=1 shows the traceback)"


def _known_cause(error: Exception) -> str:
    # On the CPU, torch reports a failed allocation as a plain RuntimeError.
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or "CPUAllocator" in str(error):
        return "out of memory; use fewer particles, a smaller max_components or a larger prune"
    if isinstance(error, torch.linalg.LinAlgError | np.linalg.LinAlgError):
        return (
            "a covariance became singular or not finite; "
            "check that each noise is above 0, and in the units of the input"
        )
    return ""
