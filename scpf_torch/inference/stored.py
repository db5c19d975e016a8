"""Scans as plain arrays, for a checkpoint of a run that may need them again."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from scpf_torch.core.columns import Arrays
from scpf_torch.core.scans import Scan


def pack_scans(scans: Sequence[Scan]) -> Arrays:
    """Scans as all their tensors' numbers, and a JSON outline of the rest."""
    numbers = [np.zeros(0)]

    def outline(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {name: outline(x) for name, x in value.items()}
        if not isinstance(value, torch.Tensor):
            return value
        numbers.append(value.double().numpy(force=True).ravel())
        return list(value.shape)

    text = json.dumps([outline(vars(scan)) for scan in scans])
    return {"outline": np.frombuffer(text.encode(), np.uint8), "numbers": np.concatenate(numbers)}


def unpack_scans(arrays: Arrays) -> list[Scan]:
    """The inverse of `pack_scans`."""
    numbers, used = torch.tensor(arrays["numbers"], device="cpu"), 0

    def filled(value: Any) -> Any:
        nonlocal used
        if isinstance(value, dict):
            return {name: filled(x) for name, x in value.items()}
        if not isinstance(value, list):
            return value
        return numbers[used : (used := used + int(np.prod(value)))].view(value)

    return [Scan(**filled(fields)) for fields in json.loads(arrays["outline"].tobytes())]
