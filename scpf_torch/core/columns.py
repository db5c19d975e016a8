"""Named arrays that grow along their first dimension, scan by scan."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

Arrays: TypeAlias = dict[str, np.ndarray]


class Columns:
    """A log of arrays, which are joined only when they are read."""

    def __init__(self, start: Mapping[str, np.ndarray] | None = None) -> None:
        self._parts: dict[str, list[np.ndarray]] = defaultdict(list)
        self.extend(**(start or {}))

    def extend(self, **rows: ArrayLike) -> None:
        """Add any number of rows to each named array."""
        for name, values in rows.items():
            self._parts[name].append(np.asarray(values))

    def append(self, **row: ArrayLike) -> None:
        """Add one row to each named array."""
        self.extend(**{name: np.array(value)[None] for name, value in row.items()})

    def arrays(self) -> Arrays:
        """Each array, whole."""
        for parts in self._parts.values():
            parts[:] = [np.concatenate(parts)]
        return {name: parts[0] for name, parts in self._parts.items()}


def nest(**groups: Mapping[str, np.ndarray]) -> Arrays:
    """Several sets of arrays as one, named group/name."""
    return {f"{group}/{name}": x for group, arrays in groups.items() for name, x in arrays.items()}


def part(arrays: Mapping[str, np.ndarray], group: str) -> Arrays:
    """One of the sets that `nest` joined."""
    prefix = f"{group}/"
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}
