"""Checks of values that wait for the next read from the device, instead of making one each."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from scpf_torch.errors import InputError


class _Pending(threading.local):
    checks: list[tuple[Tensor, str | Callable[[], str]]] | None = None


_pending = _Pending()


def readable(tensor: Tensor) -> bool:
    """Whether a branch on a tensor's values costs nothing: no wait, and no break in a graph."""
    return tensor.is_cpu and not torch.compiler.is_compiling()


def deferring() -> bool:
    """Whether checks are being put off."""
    return _pending.checks is not None


def require(holds: Tensor, cause: str | Callable[[], str]) -> None:
    """Raise an `InputError` unless all of a mask holds. A compiled graph leaves the check out."""
    if torch.compiler.is_compiling():
        return
    if _pending.checks is not None and not holds.is_cpu:
        _pending.checks.append((holds.all(), cause))
    elif not holds.all():
        raise InputError(cause() if callable(cause) else cause)


def read(*numbers: Tensor) -> list[float]:
    """The values of tensors with one element each. The same wait settles the checks put off."""
    checks = list(_pending.checks or ())
    if not checks and all(x.is_cpu for x in numbers):
        return [float(x) for x in numbers]
    if checks and _pending.checks:
        _pending.checks.clear()
    everything = [*numbers, *(holds for holds, _ in checks)]
    values = torch.stack([x.reshape(()).double() for x in everything]).tolist()
    for held, (_, cause) in zip(values[len(numbers) :], checks, strict=True):
        if not held:
            raise InputError(cause() if callable(cause) else cause)
    return values[: len(numbers)]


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
