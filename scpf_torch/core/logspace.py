"""Arithmetic on logarithms of non-negative numbers.

The logarithm of zero is the finite `LOG_ZERO`, not minus infinity. It vanishes under `exp` just
the same, but 0 * LOG_ZERO is 0, as 0^0 = 1 needs, and no gradient through it becomes NaN.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import pad

LOG_ZERO = -1e30

Convolve: TypeAlias = Callable[[Tensor, Tensor, int, int], Tensor]


def safe_log(value: Tensor) -> Tensor:
    """log(value), with `LOG_ZERO` where the value is not positive."""
    positive = value > 0
    return torch.where(positive, torch.where(positive, value, 1.0).log(), LOG_ZERO)


def is_zero(log_value: Tensor) -> Tensor:
    """Where a logarithm stands for zero, however many factors were added to it."""
    return log_value < LOG_ZERO / 2


def log_convolve(first: Tensor, second: Tensor, start: int, size: int) -> Tensor:
    """Terms `start` to `start + size - 1` of the convolution of two sequences, all in logs.

    Shapes: (..., A) and (..., B) give (..., size).
    """
    if first.shape[-1] > second.shape[-1]:
        first, second = second, first
    width = first.shape[-1]
    padded = pad(second, (width - 1, max(start + size - second.shape[-1], 0)), value=LOG_ZERO)
    windows = padded.unfold(-1, width, 1)[..., start : start + size, :]
    return (windows + first.flip(-1)[..., None, :]).logsumexp(-1).clamp(min=LOG_ZERO)
