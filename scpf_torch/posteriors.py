"""Draws in the form that ArviZ takes, which changed with its version 1."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from scpf_torch.errors import InputError


def check_draws(draws: int, chains: int) -> None:
    """Refuse a number of draws or chains that gives no posterior."""
    if draws < 1 or chains < 1:
        raise InputError(f"draws and chains must be at least 1, not {draws} and {chains}")


def arviz_posterior(values: Mapping[str, np.ndarray], axes: Mapping[str, np.ndarray]) -> Any:
    """An `InferenceData`, or ArviZ 1's `DataTree`, of named draws (chains, draws, *axes)."""
    try:
        import arviz
    except ImportError:
        raise InputError("this needs ArviZ: pip install 'scpf-torch[arviz]'") from None
    labels: dict[str, Any] = {"coords": dict(axes), "dims": {name: list(axes) for name in values}}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=dict(values), **labels)
    return arviz.from_dict({"posterior": dict(values)}, **labels)
