"""Regions of space, and the share of a Gaussian that lies in one."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.gaussian import square_root
from scpf_torch.core.outliers import misplaced
from scpf_torch.core.tensors import TensorLike, as_tensor
from scpf_torch.errors import InputError


class Box:
    """A region given as [xmin, xmax], [xmin, xmax, ymin, ymax], and so on.

    Attributes:
        low: (P,).
        high: (P,).
        volume: The length, area or volume.
    """

    def __init__(self, limits: TensorLike) -> None:
        flat = as_tensor(limits, "the region").flatten()
        self.low, self.high = flat[0::2], flat[1::2]
        edges = flat.tolist()  # a model may make a box at every scan, and floats are the quicker
        widths = [high - low for low, high in zip(edges[0::2], edges[1::2], strict=False)]
        if not edges or len(edges) % 2 or min(widths) <= 0:
            raise InputError(
                "the region must be [xmin, xmax, ymin, ymax, ...] with each minimum below "
                f"its maximum, not {edges}"
            )
        self.volume = math.prod(widths)

    @classmethod
    def of(cls, region: Box | TensorLike) -> Box:
        """The region itself, or the box with these limits."""
        return region if isinstance(region, Box) else cls(region)

    @classmethod
    def around(cls, points: np.ndarray) -> Box:
        """The unbiased estimate of the box that points (R, P) were drawn from uniformly.

        Placeholders such as -9999, and lone points far from the rest, do not count.
        """
        points = points[~misplaced(points)]
        if len(points) < 2 or (np.ptp(points, axis=0) == 0).any():
            raise InputError("the detections span no region: give the setting `region`")
        margin = np.ptp(points, axis=0) / (len(points) - 1)
        return cls(np.stack([points.min(0) - margin, points.max(0) + margin], -1))

    @property
    def limits(self) -> list[float]:
        """[xmin, xmax, ymin, ymax, ...]."""
        return torch.stack([self.low, self.high], -1).flatten().tolist()

    def __call__(self, states: Tensor) -> Tensor:
        """(...) whether the first P numbers of each state (..., D) lie inside."""
        position = states[..., : len(self.low)]
        return ((position >= self.low.to(states)) & (position <= self.high.to(states))).all(-1)

    def place(self, unit: Tensor) -> Tensor:
        """Points (..., P) of the unit cube, moved to this box."""
        return self.low.to(unit) + unit * (self.high - self.low).to(unit)

    def __repr__(self) -> str:
        return f"Box({self.limits})"


Region: TypeAlias = Box | Sequence[float] | Callable[[Tensor], Tensor]


@cache
def even_points(number: int, size: int) -> Tensor:
    """(number, size) Sobol points, strictly inside the unit cube. `number` is a power of 2."""
    with torch.device("cpu"):
        return torch.quasirandom.SobolEngine(size).draw(number, dtype=torch.float64) + 0.5 / number


def even_states(box: Box, number: int, like: Tensor) -> Tensor:
    """(number, D) states at rest that are spread evenly over a box, for states `like` (..., D)."""
    grid = box.place(even_points(number, len(box.low)).to(like))
    return torch.nn.functional.pad(grid, (0, like.shape[-1] - len(box.low)))


def share_inside(region: Region, means: Tensor, covariances: Tensor) -> Tensor:
    """(..., J) the probability that each Gaussian (..., J, D), (..., J, D, D) gives the region.

    A box is exact where its axes are uncorrelated, and else good to about 1e-3 (Genz's method).
    Any other region is a function from states (..., D) to booleans, and is good to about 1e-2.
    """
    root = square_root(covariances)
    if callable(region) and not isinstance(region, Box):
        normal = torch.special.ndtri(even_points(1024, means.shape[-1])).to(means)
        return region(means[..., None, :] + normal @ root.mT).to(means).mean(-1)
    box = Box.of(region)
    if len(box.low) > means.shape[-1]:
        raise InputError(f"{box} has more axes than the state, which has {means.shape[-1]}")
    unit = even_points(512, len(box.low)).to(means)
    edges = torch.stack([box.low, box.high], -1).to(means)
    centres, share = means[..., None, :], means.new_ones(())
    for axis in range(len(box.low)):
        column = root[..., None, :, axis]
        scaled = (edges[axis] - centres[..., axis, None]) / column[..., axis, None]
        low, high = torch.special.ndtr(scaled).unbind(-1)
        share = share * (high - low)
        drawn = torch.special.ndtri((low + unit[:, axis] * (high - low)).clamp(1e-7, 1 - 1e-7))
        centres = centres + drawn[..., None] * column
    return share.mean(-1)
