"""How the kernels are compiled, cached and fed."""

from __future__ import annotations

import re
import zlib
from collections.abc import Callable, Sized
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeAlias

import numba
import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from scpf_torch.kernels.compiled.caching import RecoveringCache
from scpf_torch.kernels.compiled.linking import Callee, uncollected

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]

_ROOT = Path(__file__).parents[3]
_IMPORT = re.compile(rb"^from (scpf_torch[\w.]*) import", re.MULTILINE)
_COMPILED = {Path(__file__).parent, Path(__file__).parents[1] / "adjoint"}


@cache
def _sources(file: Path) -> frozenset[Path]:
    """A file of kernels, and the files whose kernels and constants it is compiled with."""
    found = {file}
    for module in _IMPORT.findall(file.read_bytes()):
        other = _ROOT.joinpath(*module.decode().split(".")).with_suffix(".py")
        if other.parent in _COMPILED:
            found |= _sources(other)
        elif other.is_file():
            found.add(other)
    return frozenset(found)


@cache
def _checksum(file: Path) -> int:
    return zlib.crc32(b"".join(source.read_bytes() for source in sorted(_sources(file))))


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    # Numba renews a function's cache only when its own file changes, not when a callee's does.
    function.__qualname__ += f"_{_checksum(Path(function.__code__.co_filename)):08x}"
    # No fastmath: it lets each inlined copy of a function round in its own way, and a process that
    # has just compiled need not run the same copy as one that loads the cache.
    options |= {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    compiled: Any = numba.njit(function, **options)
    if hasattr(compiled, "compile"):  # it has not, under NUMBA_DISABLE_JIT
        compiled.compile = uncollected()(compiled.compile)
        with suppress(RuntimeError):  # there is no folder that the cache could be written to
            compiled._cache = RecoveringCache(function)
    return compiled


# What Python may call:
kernel = _compile
# What only compiled code calls. It gets no way in from Python, and no machine code of its own.
inner = partial(_compile, no_cpython_wrapper=True, pipeline_class=Callee)
# An inner function that makes and returns no array, and so need not count references.
leaf = partial(inner, _nrt=False)
inlined = partial(leaf, forceinline=True)


def array(tensor: Tensor, dimensions: int) -> Any:
    """A tensor's memory as a contiguous float64 or int64 array, with leading 1s as needed."""
    values = tensor.numpy(force=True)
    kind = np.float64 if values.dtype.kind == "f" else np.int64
    return np.array(values, kind, copy=None, order="C", ndmin=dimensions)


def strided(tensor: Tensor) -> Floats:
    """A tensor's memory as a float64 array with the same strides, for what needs no copy."""
    return np.asarray(tensor.numpy(force=True), np.float64)


def axes_of(size: int, unrolled: bool) -> Sized:
    """Something of this length. A tuple's length is part of its type, so loops over it unroll."""
    return (0,) * size if unrolled else np.zeros(size, np.int64)


@inlined
def shared(index: int, size: int) -> int:
    """An index into a dimension that may have the size 1, to be shared."""
    return min(index, size - 1)
