"""Estimate objects, and a parameter that they share, from cluttered point detections.

Names are imported on first use, so that `scpf --help` does not wait for torch.
"""

import os
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from scpf_torch.forking import keep_to_one_thread as _keep_to_one_thread

if TYPE_CHECKING:
    from scpf_torch.api import *  # noqa: F403

__version__ = "0.1.0"

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_keep_to_one_thread)


def __getattr__(name: str) -> Any:
    # A submodule's name, or a probe for a special attribute, must not set off the heavy imports.
    if name == "__all__" or not (name.startswith("_") or find_spec(f"{__name__}.{name}")):
        api = import_module("scpf_torch.api")
        globals().update({each: getattr(api, each) for each in api.__all__}, __all__=api.__all__)
    if name not in globals():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return list(__getattr__("__all__"))
