"""The ranges and bearings that a sensor covers, and finding them from what it reported.

A sensor that is thought to see further than it does misses the same objects at every scan, and
that erases their tracks. Where it has never reported anything, it is safer to assume it blind.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scpf_torch.parts.polar import occupied_sector

_BY_CHANCE = 1e-6  # how seldom evenly spread detections would leave the blind part empty
_LEAST_BLIND = 0.1  # the share of the ranges or bearings below which a blind part is not named
_MARGIN = 3.0  # mean spacings beyond the last detection: the edge is within it 19 times in 20


class Coverage(NamedTuple):
    """Ranges up to `reach`, and bearings from `first` to `first + width`."""

    reach: float
    first: float
    width: float


def find_reach(ranges: NDArray[np.float64], longest: float) -> float | None:
    """The reach that a sensor's ranges (R,) show, if it is clearly less than `longest`."""
    reach = float(ranges.max()) * (1 + _MARGIN / len(ranges))
    return reach if reach > 0 and _is_clear(reach / longest, len(ranges), 1) else None


def find_sector(bearings: NDArray[np.float64]) -> tuple[float, float] | None:
    """The sector that a sensor's bearings (R,) show, if it is clearly less than a full turn."""
    middle, width = occupied_sector(bearings)
    width *= 1 + 2 * _MARGIN / len(bearings)
    clear = width > 0 and _is_clear(width / math.tau, len(bearings), len(bearings))
    return (middle - width / 2, middle + width / 2) if clear else None


def _is_clear(share: float, detections: int, places: int) -> bool:
    """Whether even detections would seldom all fall in such a share, placed in so many ways."""
    return share < 1 - _LEAST_BLIND and places * share**detections < _BY_CHANCE
