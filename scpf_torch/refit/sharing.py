"""Finding the scans for which a model gives the same sensor, or the same dynamics.

Calling the model costs far more than its arithmetic. Under a constant parent most models read
nothing of a scan but the sensor's name, and one call then serves all of that sensor's scans.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from scpf_torch.core.scans import Scan
from scpf_torch.core.tensors import trusted
from scpf_torch.kernels.compiled.jit import Integers


def representatives(scans: Sequence[Scan], use: Callable[[Scan], object]) -> Integers:
    """(T,) for each scan, the first one that a pure function `use` cannot tell from it."""
    tried: dict[str | None, set[str]] = {}
    firsts: dict[Any, int] = {}
    found = np.arange(len(scans))
    for index, scan in enumerate(scans):
        if scan.sensor not in tried:
            tried[scan.sensor] = _fields_read(scan, use)
        if tried[scan.sensor] <= {"sensor"}:
            found[index] = firsts.setdefault(scan.sensor, index)
    return found


def _fields_read(scan: Scan, use: Callable[[Scan], object]) -> set[str]:
    read = set[str]()

    class Watched(Scan):
        def __getattribute__(self, name: str) -> Any:
            read.add(name)
            return super().__getattribute__(name)

    watched = trusted(Watched, **vars(scan))
    read.clear()
    use(watched)
    return read


def groups(keys: Integers) -> list[Integers]:
    """The places in `keys` (N,) of each distinct key."""
    order = keys.argsort(kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []
