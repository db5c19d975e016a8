"""Running a compiled function for each particle, on torch's number of threads.

A `prange` in each kernel would compile the kernel's whole body several times over. So there is one
parallel loop, which calls any body by its address, and which a run on one thread never compiles.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import cache, wraps
from types import FunctionType
from typing import Any

import numba
import torch
from llvmlite import ir
from numba import prange
from numba.core import cgutils, types
from numba.extending import intrinsic

from scpf_torch.kernels.compiled.jit import inner, kernel

_WORD = ir.IntType(64)
_BODY = ir.FunctionType(ir.VoidType(), [_WORD] * 2)  # of the arguments' address and a particle
_LOOP = ir.FunctionType(ir.VoidType(), [_WORD] * 3)  # of two addresses and the number of particles
_asked = threading.local()  # as is Numba's own number of threads


def per_particle(function: Callable[..., None]) -> Callable[..., None]:
    """Turn `function(n, *arguments)` into `run(count, *arguments)`, for each n below `count`."""
    code = function.__code__
    code = _entry.__code__.replace(co_filename=code.co_filename, co_firstlineno=code.co_firstlineno)
    entry = FunctionType(code, function.__globals__ | {"_each": _each, "_body": inner(function)})
    entry.__qualname__ = f"each_{function.__name__}"
    compiled = kernel(entry)

    @wraps(function)
    def run(count: int, *arguments: Any) -> None:
        if compiled(_loop_address(count), count, arguments):
            raise MemoryError(f"the kernel {function.__name__} could not get the memory it needs")

    return run


def _entry(loop: int, count: int, arguments: tuple[Any, ...]) -> bool:
    return _each(_body, loop, count, arguments)  # type: ignore[name-defined,call-arg]  # noqa: F821


def _loop_address(jobs: int) -> int:
    """That of the parallel loop, set to torch's number of threads; 0 if one thread will do."""
    wanted = 1 if jobs < 2 else torch.get_num_threads()
    threads = min(wanted, numba.config.NUMBA_NUM_THREADS, jobs)  # type: ignore[attr-defined]
    if threads < 2:
        return 0
    if getattr(_asked, "threads", 0) != threads:
        numba.set_num_threads(threads)
        if torch.get_num_threads() != wanted:  # both libraries may share one OpenMP runtime
            torch.set_num_threads(wanted)
        _asked.threads = threads
    return _parallel_loop().address


@cache
def _parallel_loop() -> Any:
    signature = "void(int64, int64, int64)"
    try:
        return numba.cfunc(signature, parallel=True, cache=True)(_loop)
    except RuntimeError:  # there is no folder that the cache could be written to
        return numba.cfunc(signature, parallel=True)(_loop)


def _loop(body: int, arguments: int, count: int) -> None:
    for n in prange(count):
        _call(body, arguments, numba.int64(n))  # type: ignore[call-arg]


@intrinsic
def _call(typing: Any, body: Any, arguments: Any, n: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.call(builder.inttoptr(values[0], _BODY.as_pointer()), values[1:])
        return context.get_dummy_value()

    return types.void(body, arguments, n), generate


@intrinsic
def _each(typing: Any, function: Any, loop: Any, count: Any, arguments: Any) -> Any:
    """Call the function for each particle, through the `loop` if it is not 0. True on an error."""
    called = function.get_call_type(typing, (types.int64, *arguments), {})

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, address, number, given = values
        fields = cgutils.false_bit, _borrowed(context, builder, arguments, given)
        block = cgutils.alloca_once_value(builder, cgutils.pack_struct(builder, fields))
        body = _body_of(context, builder.module, function, called, block.type)
        place = builder.ptrtoint(block, _WORD)
        with builder.if_else(cgutils.is_null(builder, address)) as (alone, together):
            with alone, cgutils.for_range(builder, number) as turn:
                builder.call(body, [place, turn.index])
            with together:
                run = builder.inttoptr(address, _LOOP.as_pointer())
                builder.call(run, [builder.ptrtoint(body, _WORD), place, number])
        return builder.load(cgutils.gep_inbounds(builder, block, 0, 0))

    return types.boolean(function, loop, count, arguments), generate


def _body_of(context: Any, module: Any, function: Any, signature: Any, block: Any) -> Any:
    """A `_BODY` that calls the function with the arguments in a block, and notes errors there."""
    body = ir.Function(module, _BODY, module.get_unique_name("body"))
    body.linkage, builder = "internal", ir.IRBuilder(body.append_basic_block())
    body.attributes.add("noinline")
    fields = builder.inttoptr(body.args[0], block)
    failed, given = (cgutils.gep_inbounds(builder, fields, 0, k) for k in (0, 1))
    compiled = function.dispatcher.overloads[signature.args]
    context.add_linking_libs([compiled.library])
    values = [body.args[1], *cgutils.unpack_tuple(builder, builder.load(given))]
    status, _ = context.call_internal_no_propagate(builder, compiled.fndesc, signature, values)
    with cgutils.if_unlikely(builder, status.is_error):
        builder.store(cgutils.true_bit, failed)
    builder.ret_void()
    return body


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """A value whose arrays have no count of references, which the threads would fight over."""
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = cgutils.get_null_value(array.meminfo.type)
        return array._getvalue()
    members: Any = kind if isinstance(kind, types.BaseTuple) else ()
    for index, member in enumerate(members):
        part = _borrowed(context, builder, member, builder.extract_value(value, index))
        value = builder.insert_value(value, part, index)
    return value
