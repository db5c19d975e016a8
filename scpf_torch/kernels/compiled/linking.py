"""What shortens the first run: each function is optimised once, and no garbage is collected.

Numba optimises each function together with all that it calls, and makes machine code of the whole.
A callee four levels down is then compiled five times, and only the last copy ever runs. Here a
callee stays as plain LLVM code until a kernel takes it in.
"""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Library(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        if getattr(self, "_shared_module", True) is not None:  # a Numba that is built otherwise
            super()._optimize_final_module()
            return
        own: Any = self._final_module
        self._shared_module = own.clone()
        for function in own.functions:
            if function.is_declaration:
                continue
            if function.linkage.name == "external":
                self._shared_module.get_function(function.name).linkage = "linkonce_odr"
            function.linkage = "available_externally"  # for which LLVM makes no machine code


class Callee(Compiler):
    """The pipeline of such a function."""

    def compile_extra(self, func: Any) -> Any:
        """Compile into a library that is only ever linked."""
        self.state.library = _Library(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


@contextmanager
def uncollected() -> Iterator[None]:
    """Pause the collector, whose every full pass visits all the objects of torch and pandas."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
