"""Checks of values that wait for the next read from the device, instead of making one each."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice

import torch
from torch import Tensor

from scpf_torch.errors import InputError

Cause = str | Callable[[], str]


class _Pending(threading.local):
    def __init__(self) -> None:
        self.checks: list[tuple[Tensor, Cause, type[InputError]]] | None = None
        self.reads: list[tuple[Tensor, list[float]]] = []


_pending = _Pending()


def readable(tensor: Tensor) -> bool:
    """Whether a branch on a tensor's values costs nothing: no wait, and no break in a graph."""
    return tensor.is_cpu and not torch.compiler.is_compiling()


def deferring() -> bool:
    """Whether checks are being put off."""
    return _pending.checks is not None


def require(holds: Tensor, cause: Cause, error: type[InputError] = InputError) -> None:
    """Raise an error unless all of a mask holds. A compiled graph leaves the check out."""
    if torch.compiler.is_compiling():
        return
    if _pending.checks is not None and not holds.is_cpu:
        _pending.checks.append((holds.all(), cause, error))
    elif not holds.all():
        raise error(cause() if callable(cause) else cause)


def read(*numbers: Tensor) -> list[float]:
    """The values of tensors with one element each. The same wait settles all that was put off."""
    checks, reads = list(_pending.checks or ()), _pending.reads
    if not (checks or reads) and all(x.is_cpu for x in numbers):
        return [float(x) for x in numbers]
    _pending.reads = []
    if checks and _pending.checks:
        _pending.checks.clear()
    everything = [*numbers, *(check[0] for check in checks), *(x for x, _ in reads)]
    values = iter(torch.cat([x.detach().reshape(-1).double() for x in everything]).tolist())
    own, held = list(islice(values, len(numbers))), list(islice(values, len(checks)))
    for tensor, box in reads:
        box.extend(islice(values, tensor.numel()))
    for holds, (_, cause, error) in zip(held, checks, strict=True):
        if not holds:
            raise error(cause() if callable(cause) else cause)
    return own


def read_later(values: Tensor) -> Callable[[], list[float]]:
    """A function that gives a tensor's values. It need not wait if a `read` has come since."""
    if values.is_cpu:
        return values.flatten().tolist
    _pending.reads.append((values, box := list[float]()))

    def fetched() -> list[float]:
        if len(box) < values.numel():
            read()
        return box

    return fetched


@contextmanager
def deferred() -> Iterator[None]:
    """Put off the checks of tensors on a device. Any left are settled at the end, error or not."""
    outer, _pending.checks = _pending.checks, []
    try:
        yield
    finally:
        try:
            read()
        finally:
            _pending.checks = outer
