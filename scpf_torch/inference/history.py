"""What a run keeps of each scan's particles, from which the parent's past is smoothed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scpf_torch.core.columns import Arrays, nest, part

History: TypeAlias = list[Arrays]
"""For each scan, arrays whose first dimension is its n particles:

    values      (n, Q + P) the quantities, then the parent's numbers
    weights     (n,)
    ancestors   (n,) each one's place at the scan before, unless that is its own. -1 is unknown.

Where a Gaussian part is linked from scan to scan, there are also:

    loadings            (n, Q + P, K) those of the values on u
    shift, gain, rest   as in `GaussianStepInfo`
    joins, shares       (n',) where those of the scan before were merged: into which, and as what
                        share of it

Where it is left to a replay, there are `ranks` (n,) and the values of the sites that were drawn.
"""


class Log(NamedTuple):
    """A history that grows in constant time, and whose earlier versions stay as they were.

    The versions share one list, of which each owns the first `length` rows.
    """

    shared: History
    length: int

    @classmethod
    def of(cls, rows: History) -> Log:
        """A log that takes over this list."""
        return cls(rows, len(rows))

    @property
    def rows(self) -> History:
        """One for each scan so far."""
        return self.shared[: self.length]

    def plus(self, row: Arrays) -> Log:
        """The log with one more scan."""
        rows = self.shared if len(self.shared) == self.length else self.rows
        rows.append(row)
        return Log.of(rows)


def pack(rows: Sequence[Mapping[str, np.ndarray]]) -> Arrays:
    """Rows of arrays as a few long arrays. They grow at their ends as rows are added."""
    names = dict.fromkeys(name for row in rows for name in row)
    joined = {name: np.concatenate([row[name] for row in rows if name in row]) for name in names}
    sizes = {name: np.array([len(row.get(name, ())) for row in rows]) for name in names}
    return nest(joined=joined, sizes=sizes)


def unpack(arrays: Mapping[str, np.ndarray]) -> History:
    """The inverse of `pack`."""
    joined, sizes = part(arrays, "joined"), part(arrays, "sizes")
    rows: History = [{} for _ in next(iter(sizes.values()), ())]
    for name, whole in joined.items():
        for row, piece in zip(rows, np.split(whole, sizes[name].cumsum()[:-1]), strict=True):
            if len(piece):
                row[name] = piece
    return rows


def regroup(histories: Sequence[History], index: NDArray[np.int64], size: int) -> History:
    """The history of whole groups of `size` particles, at `index` among all those given."""
    starts, mixed = np.arange(len(index)) // size * size, []
    for rows in zip(*histories, strict=True):
        new = {}
        for name in dict.fromkeys(name for row in rows for name in row):
            like = next(row[name] for row in rows if name in row)
            parts = [row[name] if name in row else _unchanged(row, name, like) for row in rows]
            new[name] = np.concatenate(parts)[index]
        if "ancestors" in new:
            new["ancestors"] = starts + new["ancestors"] % size
        mixed.append(new)
    return mixed


def _unchanged(row: Arrays, name: str, like: np.ndarray) -> np.ndarray:
    number = len(row["weights"])
    return (
        np.arange(number)
        if name == "ancestors"
        else np.zeros_like(like, shape=(number, *like.shape[1:]))
    )
