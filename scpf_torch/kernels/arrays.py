"""The few operations that NumPy and torch spell differently, so that one source serves both.

On small arrays a NumPy call takes a fraction of a torch call's time. So the algebra of a Gaussian
step runs on NumPy arrays on the CPU, and on tensors where it needs a device or a gradient. Apart
from these functions it uses only what both libraries offer under one name.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from scpf_torch.core.gaussian import diagonal, invert
from scpf_torch.core.tensors import identity, placed
from scpf_torch.kernels.compiled.jit import Floats, strided
from scpf_torch.kernels.eager.room import add_at

Array: TypeAlias = Any  # a NumPy array or a tensor

# What is added to the diagonal of a covariance that rounding has left just short of definite, as a
# share of its largest variance.
_JITTER = 1e-9


def namespace(values: Array) -> Any:
    """The library of an array: `numpy` or `torch`."""
    return np if type(values) is np.ndarray else torch


def converted(values: Array, like: Array) -> Array:
    """Floating-point values in the library, in the type and on the device of `like`."""
    if type(like) is np.ndarray:
        return values if type(values) is np.ndarray else strided(values)
    values = placed(values, like) if type(values) is np.ndarray else values
    return values if values.dtype == like.dtype else values.to(like.dtype)


def indices(values: Array, like: Array) -> Array:
    """Integers in the library and on the device of `like`."""
    if type(like) is np.ndarray:
        return values if type(values) is np.ndarray else values.numpy(force=True)
    return placed(values, like) if type(values) is np.ndarray else values


def to_tensor(values: Array) -> Tensor:
    """A tensor that shares the memory of an array."""
    return torch.from_numpy(values) if type(values) is np.ndarray else values


def detached(values: Array) -> Array:
    """Values without their gradient. On the CPU they are a NumPy array, which is the quicker."""
    if type(values) is np.ndarray:
        return values
    plain = values.is_cpu and not torch._C._are_functorch_transforms_active()
    return values.numpy(force=True) if plain else values.detach()


def zeros(shape: tuple[int, ...], like: Array) -> Array:
    """Zeros of the kind of `like`."""
    return np.zeros(shape) if type(like) is np.ndarray else like.new_zeros(shape)


def eye(size: int, like: Array) -> Array:
    """The (size, size) identity, of the kind of `like`. It must not be changed."""
    if type(like) is np.ndarray:
        return _eye(size)
    return identity(size, like)


@lru_cache(maxsize=64)
def _eye(size: int) -> Floats:
    ones = np.eye(size)
    ones.flags.writeable = False
    return ones


def joined(parts: Sequence[Array], axis: int) -> Array:
    """Arrays joined along an axis. A single one is not copied."""
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concatenate(parts, axis)


def repeated(values: Array, times: int, axis: int) -> Array:
    """Each entry along an axis, so many times in a row."""
    if type(values) is np.ndarray:
        return values.repeat(times, axis)
    return values.repeat_interleave(times, axis)


def padded(values: Array, size: int, axis: int = -1) -> Array:
    """Values with zeros after them, up to this size along an axis."""
    shape = list(values.shape)
    if shape[axis] == size:
        return values
    shape[axis] = size - shape[axis]
    return joined([values, zeros(tuple(shape), values)], axis)


def sums(index: Array, values: Array, size: int) -> Array:
    """(size,) the sum of the values (L,) at each place of an index (L,)."""
    if type(values) is np.ndarray:
        return np.bincount(index, values, size)
    return add_at(values.new_zeros(size), index, values)


def product(first: Array, second: Array) -> Array:
    """The matrix products (N, A, C) of (N, A, B) and (N, B, C), without the cost of torch's `@`."""
    return first @ second if type(first) is np.ndarray else first.bmm(second)


def mapped(matrices: Array, values: Array) -> Array:
    """(N, J, Y, K) matrices that broadcast to (N, J, Y, X), times values (N, J, X, K)."""
    if type(values) is np.ndarray:
        return matrices @ values
    return (matrices[..., None] * values[:, :, None]).sum(3)  # `@` is slow where X is this small


def outer(values: Array) -> Array:
    """(..., A, A) matrices (..., A, B) times their transposes."""
    # NumPy takes a matrix times its own transpose by a routine that is slow for small ones.
    return values @ (values.mT.copy() if type(values) is np.ndarray else values.mT)


def inverted(covariances: Array) -> tuple[Array, Array]:
    """The inverses (..., D, D) and log determinants (...) of covariances (..., D, D)."""
    if type(covariances) is np.ndarray:
        return np.linalg.inv(covariances), np.linalg.slogdet(covariances).logabsdet
    return invert(covariances)


def _is_single(matrices: Floats) -> bool:
    """Whether a stack is one matrix. LAPACK itself then takes a fraction of `np.linalg`'s time."""
    return matrices.shape[:-2] == (1,) and matrices.size > 0


def complete_qr(matrices: Floats) -> tuple[Floats, Floats]:
    """Q (N, K, K) and the diagonal (N, P) of R, for matrices (N, K, P) with P at most K."""
    if not _is_single(matrices):
        basis, triangle = np.linalg.qr(matrices, "complete")
        return basis, triangle.diagonal(0, 1, 2)
    packed, scales, *_ = lapack.dgeqrf(matrices[0])
    square = np.zeros((len(packed), len(packed)), order="F")
    square[:, : len(scales)] = packed
    return lapack.dorgqr(square, scales, overwrite_a=True)[0][None], packed.diagonal()[None]


def eigenvectors(matrices: Floats) -> Floats:
    """(N, K, K) those of symmetric matrices (N, K, K), from the least eigenvalue up."""
    if _is_single(matrices) and not (found := lapack.dsyevd(matrices[0], 1, 1))[2]:
        return found[1][None]
    return np.linalg.eigh(matrices).eigenvectors


def square_root(covariances: Array) -> Array:
    """(..., K, K) roots of covariances, which rounding may have left just short of definite."""
    if type(covariances) is np.ndarray:
        if _is_single(covariances) and not (found := lapack.dpotrf(covariances[0], 1))[1]:
            return found[0][None]
        try:
            return np.linalg.cholesky(covariances)
        except np.linalg.LinAlgError:
            variances, axes = np.linalg.eigh(covariances)
            return axes * np.sqrt(variances.clip(0))[..., None, :]
    root, failed = torch.linalg.cholesky_ex(covariances)
    if not covariances.numel() or (covariances.is_cpu and not failed.any()):
        return root
    jitter = _JITTER * diagonal(covariances.detach()).amax(-1) * (failed > 0)
    unit = eye(covariances.shape[-1], covariances)
    return torch.linalg.cholesky_ex(covariances + jitter[..., None, None] * unit).L
