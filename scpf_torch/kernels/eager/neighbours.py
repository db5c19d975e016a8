"""Sparse lists of nearby points, in a fixed number of operator calls."""

from __future__ import annotations

import torch
from torch import Tensor

_MARGIN = 1e-9  # of a group's interval: more than the rounding of its keys


@torch.no_grad()
def within_reach(
    centres: Tensor, reach: Tensor, points: Tensor, groups: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The indices of all (centre, point) pairs that are within reach on a line, and a few more.

    Args:
        centres: (Q,).
        reach: (Q,), which may be infinite.
        points: (P,).
        groups: (P,) integers, where the centres are the points. Pairs stay within a group.
    """
    if len(points) == 0:
        none = points.new_zeros(0, dtype=torch.long)
        return none, none
    centres, reach, points = centres.double(), reach.double(), points.double()
    # Each group gets an interval of its own, so that one sort serves them all.
    low, high = points.aminmax()
    scale, shift = 0.5 / (high - low).clamp(min=1e-30), 0 if groups is None else groups
    keys, order = ((points - low) * scale + shift).sort()
    first, last = (
        torch.searchsorted(keys, ((edge - low) * scale + margin).clamp(-0.2, 0.7) + shift)
        for edge, margin in ((centres - reach, -_MARGIN), (centres + reach, _MARGIN))
    )
    number = (last - first).clamp(min=0)
    centre = torch.repeat_interleave(number)
    places = torch.arange(len(centre), device=points.device)
    return centre, order[places + (last - number.cumsum(0)).index_select(0, centre)]
