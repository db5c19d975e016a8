"""Find frames or times that start again down the rows, as where recordings were joined.

Such rows would be read as simultaneous. A table that lists one track after another starts again
too, and is right as it is. The two differ in where consecutive rows lie: those of a track are close
together, and those of a recording are anywhere in the field of view.
"""

from __future__ import annotations

from collections.abc import Collection
from itertools import pairwise

import numpy as np

from scpf_torch.io.tables.sheet import Floats, Indices, Mask, Sheet

# In shuffled rows, half of the changes of frame are falls. With more than this, there is no order.
_MOST_FALLS = 0.25
# A restart goes back this share of the way to the first frame, or of the whole span of frames.
# Smaller falls come from detectors that work on several frames at once.
_BACK_TO_FIRST, _OF_SPAN = 0.5, 0.1
# A step between rows is far if it exceeds this share of the mean distance between any two.
_FAR = 0.25
# A track has next to no far steps. A recording of only two objects has them half of the time.
_FEWEST_FAR = 0.25
_FEWEST_ROWS = 20  # a shorter run of rows can look like a recording by chance
_FEWEST_SHARED = 3  # frames that two runs both have, which frames merely out of order never are
_SAMPLE = 2000  # rows, for a typical distance and for a first look at other columns


def find_restart(times: Floats, points: Floats, sources: Indices, framed: bool) -> int | None:
    """The first row of a second recording that covers the times of the one above it, if any.

    Args:
        times: (R,) in the order of the rows.
        points: (R, Z).
        sources: (R,) a number for each row's sensor and channel, each of which is judged alone.
        framed: Whether the times are frame numbers.
    """
    if (np.diff(times) >= 0).all():
        return None
    for source in np.flatnonzero(np.bincount(sources)):
        rows = np.flatnonzero(sources == source)
        if (restart := _restart(times[rows], points[rows], framed)) is not None:
            return int(rows[restart])
    return None


def _restart(times: Floats, points: Floats, framed: bool) -> int | None:
    steps = np.diff(times)
    falls, rises = np.flatnonzero(steps < 0), np.flatnonzero(steps > 0)
    if not 0 < len(falls) <= _MOST_FALLS * (len(falls) + len(rises)):
        return None
    least = np.minimum(_BACK_TO_FIRST * (times[falls] - times.min()), _OF_SPAN * np.ptp(times))
    edges = np.concatenate([[0], falls[-steps[falls] > least] + 1, [len(times)]])
    run = np.searchsorted(edges, rises, side="right") - 1
    scattered = np.diff(edges) >= _FEWEST_ROWS
    for values in points.T[:2]:  # not z, in which a whole sample may be as thin as one object
        votes = _far(values, rises) - _FEWEST_FAR
        scattered &= np.bincount(run, votes, minlength=len(scattered)) > 0
    recordings = np.flatnonzero(scattered)
    for pair in pairwise(recordings):
        above, below = (times[edges[k] : edges[k + 1]] for k in pair)
        overlap = min(above.max(), below.max()) - max(above.min(), below.min())
        shared = not framed or len(np.intersect1d(above, below)) >= _FEWEST_SHARED
        if shared and 2 * overlap > min(np.ptp(above), np.ptp(below)):
            return int(edges[pair[1]])
    return None


def _far(values: Floats, rows: Indices) -> Mask:
    """(N,) whether a coordinate (R,) changes by much from each of these rows to the next."""
    one, other = values[np.random.default_rng(0).integers(len(values), size=(2, _SAMPLE))]
    return abs(values[rows + 1] - values[rows]) >= _FAR * abs(one - other).mean()


def counting_column(
    sheet: Sheet, candidates: Collection[int], rows: Indices, frames: Floats
) -> tuple[int, Floats] | None:
    """A column that rises with the frames and goes on rising where they start again.

    Args:
        sheet: The table.
        candidates: The columns that have no role.
        rows: (N,) the rows that are kept.
        frames: (N,) their frames.

    Returns:
        The column, and (N,) its values.
    """
    first = sheet.numbers(candidates, rows[:_SAMPLE])
    likely = [index for index, x in first.items() if _counts_on(x, frames[:_SAMPLE])]
    whole = sheet.numbers(likely, rows) if likely else {}
    return next(((index, x) for index, x in whole.items() if _counts_on(x, frames)), None)


def _counts_on(values: Floats, frames: Floats) -> bool:
    if not np.isfinite(values).all() or (values % 1).any():
        return False
    own, steps = np.diff(values), np.diff(frames)
    falls = steps < 0
    # In sparse data a restart need not show as a fall, so a few other jumps are allowed.
    jumps = (own != steps) & ~falls
    return bool((own[falls] > 0).all() and (own >= steps).all() and jumps.sum() <= falls.sum())
