"""Turning arguments into tensors, and checking them with errors that name the cause."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from scpf_torch.core.deferred import readable, require
from scpf_torch.errors import InputError

TensorLike: TypeAlias = Tensor | float | Sequence[Any] | np.ndarray
Record = TypeVar("Record")


def as_tensor(
    value: TensorLike, name: str, low: float = -math.inf, high: float = math.inf
) -> Tensor:
    """A floating-point tensor whose entries are finite and lie in [low, high].

    Python numbers become float64 on the CPU, whatever torch's defaults are. Code that uses them
    moves them to the data with `.to(like)`.
    """
    if type(value) is float and low <= value <= high and math.isfinite(value):
        return torch.from_numpy(np.array(value))  # a model makes many of these at every scan
    if isinstance(value, list | tuple) and any(getattr(x, "requires_grad", 0) for x in value):
        value = torch.stack([as_tensor(x, name) for x in value])
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value, dtype=np.float64))
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a number or a tensor, not {value!r}") from None
    elif not value.is_floating_point():
        value = value.double()
    if readable(value):
        if fault := _fault(value, name, low, high):
            raise InputError(fault)
    elif not torch.compiler.is_compiling():
        given, most = value.detach(), torch.finfo(value.dtype).max
        inside = given.clamp(max(low, -most), min(high, most)) == given
        require(inside, lambda: _fault(given, name, low, high))
    return value


def _fault(value: Tensor, name: str, low: float, high: float) -> str:
    """What is wrong with a tensor's entries, or ""."""
    for extreme in _extremes(value):
        if not math.isfinite(extreme):
            return f"{name} must be finite, but has the value {extreme}"
        if not low <= extreme <= high:
            bounds = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
            return f"{name} must be {bounds}, but has the value {extreme:g}"
    return ""


def as_array(value: Any, name: str) -> NDArray[np.float64]:
    """Numbers as a float64 array, which may share their memory."""
    try:
        return np.asarray(value.numpy(force=True) if isinstance(value, Tensor) else value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {reprlib.repr(value)}") from None


def _extremes(tensor: Tensor) -> list[float]:
    """Entries that include the least, the greatest and any NaN. A few are quicker read whole."""
    if tensor.dim() == 1 and len(tensor) <= 8:
        return tensor.tolist()
    if tensor.numel() > 8:
        return [extreme.item() for extreme in tensor.detach().aminmax()]
    return tensor.reshape(-1).tolist() if tensor.dim() else [tensor.item()]


def as_covariance(value: TensorLike, name: str) -> Tensor:
    """A tensor (..., D, D) of symmetric, positive definite matrices."""
    matrix = as_tensor(value, name)
    if matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise InputError(f"{name} must have the shape (..., D, D), not {tuple(matrix.shape)}")
    plain = matrix.detach()
    scale = plain.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    even = (plain - plain.mT).abs() <= 1e-3 * scale[..., None] * scale[..., None, :]
    require(even, f"{name} must be symmetric")
    require(torch.linalg.cholesky_ex(plain).info == 0, f"{name} is not positive definite")
    return matrix


def common_batch(**shapes: Sequence[int]) -> tuple[int, ...]:
    """The shape that the named batch shapes broadcast to."""
    if len(distinct := {tuple(shape) for shape in shapes.values() if len(shape)}) < 2:
        return distinct.pop() if distinct else ()
    try:
        return np.broadcast_shapes(*map(tuple, shapes.values()))
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise InputError(f"these batch shapes do not broadcast together: {listed}") from None


def trusted(cls: type[Record], **fields: Any) -> Record:
    """A record built without its checks, for values that the library computed itself."""
    record = object.__new__(cls)
    vars(record).update(fields)
    return record


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """top / bottom for a share of a total: 0 / 0 is 0, with a finite gradient."""
    return top / torch.where(bottom > 0, bottom, 1.0)


def on_host(*values: Tensor | np.ndarray) -> list[np.ndarray]:
    """Tensors as arrays, after a single wait for their device. Arrays pass through."""
    far = [x for x in values if isinstance(x, Tensor) and not x.is_cpu]
    if far:
        raw = [x.detach().clone(memory_format=torch.contiguous_format).view(-1) for x in far]
        whole = torch.cat([x.view(torch.uint8) for x in raw if len(x)] or [raw[0].byte()]).cpu()
        pieces = iter(whole.split([x.numel() * x.element_size() for x in far]))

    def array(x: Tensor) -> np.ndarray:
        if x.is_cpu:
            return x.numpy(force=True)
        kind = torch.empty(0, dtype=x.dtype, device="cpu").numpy().dtype
        return np.frombuffer(bytearray(next(pieces).numpy()), kind).reshape(x.shape)

    return [array(x) if isinstance(x, Tensor) else x for x in values]


def placed(values: np.ndarray, like: Tensor) -> Tensor:
    """An array as a tensor on the device of `like`. On the CPU they share their memory."""
    tensor = torch.from_numpy(values)
    return tensor if like.is_cpu else tensor.to(like.device)


def tiled(tensor: Tensor, copies: int) -> Tensor:
    """(copies N, ...) a tensor (N, ...), so many times in turn."""
    return tensor if copies == 1 else tensor.expand(copies, *tensor.shape).flatten(0, 1)


def steps(size: int, like: Tensor) -> Tensor:
    """0, 1, ..., size - 1 with the type and device of `like`."""
    return torch.arange(size, dtype=like.dtype, device=like.device)


def identity(size: int, like: Tensor) -> Tensor:
    """The (size, size) identity with the type and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)
