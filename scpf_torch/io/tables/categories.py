"""Collect the columns of a text table that hold only a few distinct values, as it is read."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from scpf_torch.io.tables.cells import Block
from scpf_torch.io.tables.sheet import MOST_CATEGORIES, Indices
from scpf_torch.io.tables.stream import readable


class CategoryReader:
    """Keeps one byte a row for each column, and drops a column once it shows too many values.

    Args:
        sample: The first rows, which rule most columns out at no cost.
        indices: The columns to look at.
    """

    def __init__(self, sample: Sequence[Sequence[bytes]], indices: Iterable[int]) -> None:
        self._values: dict[int, dict[bytes, int]] = {
            index: {}
            for index in indices
            if len({row[index] for row in sample if index < len(row)}) <= MOST_CATEGORIES
        }
        self._codes: dict[int, list[NDArray[np.int8]]] = {index: [] for index in self._values}

    def read(self, block: Block, rows: Indices) -> None:
        """Take in the data rows of the next block."""
        for index, values in list(self._values.items()):
            coded = block.column(rows, index).dictionary_encode()
            cells = coded.dictionary[: MOST_CATEGORIES + 1].to_pylist()
            codes = np.array([values.setdefault(cell, len(values)) for cell in cells], np.int8)
            if len(values) > MOST_CATEGORIES:
                del self._values[index], self._codes[index]
            else:
                self._codes[index].append(codes[coded.indices.to_numpy()])

    def columns(self, indices: Collection[int]) -> dict[int, pd.Categorical]:
        """(R,) the cells of those of these columns that had few values to the end."""
        return {
            index: pd.Categorical([*map(readable, values)])[np.concatenate(self._codes[index])]
            for index, values in self._values.items()
            if index in indices
        }
