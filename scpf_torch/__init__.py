"""Estimate objects, and a parameter that they share, from cluttered point detections.

The names that a modeller needs are listed in `scpf_torch.api`, and are reached from here. They are
imported on first use, so that `scpf --help` does not wait for torch. The names for writing a filter
or a smoother are in `scpf_torch.extend`.
"""

import os
import sys
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from scpf_torch.compat.paths import OldPaths as _OldPaths
from scpf_torch.forking import keep_to_one_thread as _keep_to_one_thread

if TYPE_CHECKING:
    from scpf_torch.api import *  # noqa: F403
    from scpf_torch.compat.names import *  # noqa: F403

__version__ = "0.2.0"

sys.meta_path.append(_OldPaths())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_keep_to_one_thread)


def __getattr__(name: str) -> Any:
    # A submodule's name, or a probe for a special attribute, must not set off the heavy imports.
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    lists = (import_module(f"{__name__}.{each}") for each in ("api", "compat.names"))
    if name == "__all__":  # `import *` gives all that it gave in earlier releases
        return sorted(each for names in lists for each in names.__all__)
    for names in () if name.startswith("_") else lists:
        if name in names.__all__:
            globals()[name] = getattr(names, name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*import_module(f"{__name__}.api").__all__, "extend"]
