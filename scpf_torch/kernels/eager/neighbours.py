"""Sparse lists of nearby points, in a fixed number of operator calls."""

from __future__ import annotations

import torch
from torch import Tensor

from scpf_torch.kernels.eager.room import Room

_USUAL = 8  # points within reach of a centre, as a first guess
_MARGIN = 1e-9  # of a group's interval: more than the rounding of its keys


@torch.no_grad()
def within_reach(
    room: Room,
    name: str,
    centres: Tensor,
    reach: Tensor,
    asks: Tensor,
    points: Tensor,
    groups: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """The indices (L,) of all (centre, point) pairs within reach on a line, and of a few more.

    The third value (L,) is False for padding.

    Args:
        room, name: The buffer capacities, and the name of this list among them.
        centres: (Q,).
        reach: (Q,), which may be infinite.
        asks: (Q,) False for centres to leave out.
        points: (P,).
        groups: (P,) integers, where the centres are the points. Pairs stay within a group.
    """
    if len(points) == 0 or len(centres) == 0:
        none = points.new_zeros(0, dtype=torch.long)
        return none, none, none.bool()
    centres, reach, points = centres.double(), reach.double(), points.double()
    # Each group gets an interval of its own, so that one sort serves them all.
    low, high = points.aminmax()
    scale, shift = 0.5 / (high - low).clamp(min=1e-30), 0 if groups is None else groups
    keys, order = ((points - low) * scale + shift).sort()
    first, last = (
        torch.searchsorted(keys, ((edge - low) * scale + margin).clamp(-0.2, 0.7) + shift)
        for edge, margin in ((centres - reach, -_MARGIN), (centres + reach, _MARGIN))
    )
    number = (last - first).clamp(min=0) * asks
    centre, real = room.repeats(name, number, _USUAL * len(centres), len(centres) * len(points))
    places = torch.arange(len(centre), device=points.device)
    places = places + (first + number - number.cumsum(0)).index_select(0, centre)
    return centre, order[places * real], real
