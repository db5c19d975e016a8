"""A density over a box, learned from points: the spatial profile of clutter."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter
from torch import Tensor

from scpf_torch.core.regions import Box
from scpf_torch.core.tensors import TensorLike, as_tensor
from scpf_torch.errors import InputError

_CELLS = 32
_WIDTHS = 0.5, 0.7, 1, 1.4, 2, 3, 4, 6, 10, 32  # of the smoothing, in cells
_EVEN_SHARE = 0.02  # so that a detection where none has fallen yet can still be false
_FOLDS = 4


class Profile:
    """A probability density that is constant on each cell of a grid. Pass it to `Clutter`.

    Args:
        region: A `Box` or its limits. A point outside it counts as in the nearest cell.
        heights: (C1, ..., CP) the unnormalised density in each cell, with one dimension an axis.

    Attributes:
        density: (C1, ..., CP) the normalised density in each cell.
    """

    def __init__(self, region: Box | TensorLike, heights: TensorLike) -> None:
        self.region, heights = Box.of(region), as_tensor(heights, "a profile's heights", low=0)
        if heights.dim() != len(self.region.low) or not heights.any():
            raise InputError(
                f"a profile over {self.region} needs heights with a dimension for each axis, "
                "not all of them 0"
            )
        self.density = heights / (heights.mean() * self.region.volume)

    @classmethod
    def fit(cls, region: Box | TensorLike, points: ArrayLike, weights: ArrayLike) -> Profile:
        """The histogram of points (B, P) with weights (B,), with cross-validated smoothing."""
        box = Box.of(region)
        points, weights = np.asarray(points), np.asarray(weights)
        if points.shape[1:] != box.low.shape:
            raise InputError(f"the region {box.limits} does not suit {points.shape[1]} coordinates")
        even = cls(box, np.ones([_CELLS] * len(box.low)))
        folds = np.zeros((_FOLDS, *even.density.shape))
        cells = (axis.numpy() for axis in even._cells(torch.tensor(points, device="cpu")))
        np.add.at(folds, (np.arange(len(points)) % _FOLDS, *cells), weights)
        counts = folds.sum(0)

        def score(width: float) -> float:
            return sum((fold * np.log(_smoothed(counts - fold, width))).sum() for fold in folds)

        return cls(box, _smoothed(counts, max(_WIDTHS, key=score)))

    def _cells(self, points: Tensor) -> tuple[Tensor, ...]:
        low, high = self.region.low.to(points), self.region.high.to(points)
        cells = points.new_tensor(self.density.shape)
        return ((points - low) / (high - low) * cells).clamp(0 * cells, cells - 1).long().unbind(-1)

    def __call__(self, points: Tensor) -> Tensor:
        """The density (..., M) at points (..., M, P)."""
        return self.density.to(points)[self._cells(points)]

    def table(self, axes: Sequence[str] = "xyz") -> pd.DataFrame:
        """A row for each cell: its centre under the names of the axes, and its `density`."""
        shape = self.density.shape
        unit = (np.indices(shape).reshape(len(shape), -1).T + 0.5) / shape
        centres = self.region.place(torch.from_numpy(unit)).numpy(force=True)
        table = pd.DataFrame(centres, columns=list(axes)[: len(shape)])
        return table.assign(density=self.density.flatten().numpy(force=True))


def _smoothed(counts: np.ndarray, width: float) -> np.ndarray:
    """The share of each cell. Reflection at the edges keeps an even density even."""
    spread = gaussian_filter(counts, width, mode="reflect")
    spread += max(_EVEN_SHARE * counts.sum(), 1.0) / counts.size
    return spread / spread.sum()
