"""Values that cannot belong with the rest: a failed fit, a placeholder, a mistyped frame."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

# With fewer distinct values than this, nothing says what the usual range is.
FEWEST_VALUES = 20
# The bulk is what remains without this share of the distinct values at either end.
TAIL = 0.05
# A gap of this many times the bulk's extent would make the region mostly empty.
FAR = 3.0
# So many distinct values together are something real, such as a distant fiducial.
COMPANY = 5
# What programs write for "no value": runs of nines, and the limits of integer types.
PLACEHOLDERS = [10.0**n - less for n in range(3, 10) for less in (1, 0.1, 0.01)]
PLACEHOLDERS += [2.0**n - less for n in (15, 16, 31, 32) for less in (0, 1)]


def isolated(values: NDArray[np.float64], far: float = FAR, least: float = 0) -> NDArray[np.bool_]:
    """(R,) which values lie, with little company, beyond a gap of `far` extents and over `least`.

    Only distinct values count, so a placeholder stands out however many rows have it.
    """
    distinct = np.unique(values)
    if len(distinct) < FEWEST_VALUES:
        return np.zeros(len(values), dtype=bool)
    tail = int(TAIL * len(distinct))
    bulk = distinct[tail : len(distinct) - tail]
    gap = max(far * (bulk[-1] - bulk[0]), least)
    if distinct[-1] - distinct[0] <= gap:
        return np.zeros(len(values), dtype=bool)
    groups = np.append(0, np.cumsum(np.diff(distinct) > gap))
    return np.isin(values, distinct[np.bincount(groups)[groups] < COMPANY])


def placeholders(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """(R,) which values are such as -9999, and lie clear of all that are not."""
    if not len(values) or not np.isin(np.abs([values.min(), values.max()]), PLACEHOLDERS).any():
        return np.zeros(len(values), dtype=bool)
    marked = np.isin(np.abs(values), PLACEHOLDERS)
    if len(others := np.unique(values[~marked])) < FEWEST_VALUES:
        return np.zeros(len(values), dtype=bool)
    # A true value lies beyond the others by about their spacing.
    margin = np.ptp(others) * max(TAIL, FEWEST_VALUES / 2 / len(others))
    return marked & ((values < others[0] - margin) | (values > others[-1] + margin))


def misplaced(points: NDArray[np.float64]) -> NDArray[np.bool_]:
    """(R,) which of the points (R, Z) are far from the rest, or stand for a missing value."""
    found = np.zeros(len(points), dtype=bool)
    for values in points.T:
        far = isolated(values)
        found |= far
        found[~far] |= placeholders(values[~far])
    # Among measured fractions, exactly (0, 0) or (-1, -1) below all of them is no measurement.
    blank = (points[:, :1] == 0).all(1) | (points[:, :1] == -1).all(1)
    blank[blank] = (points[blank] == points[blank, :1]).all(1)
    if blank.any() and len(others := points[~(blank | found)]) >= FEWEST_VALUES:
        measured = (others % 1 != 0).mean() > 0.5
        found |= blank & measured & (points < others.min(0)).all(1)
    return found
