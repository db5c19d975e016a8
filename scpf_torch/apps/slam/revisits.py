"""Whether a path and its map agree with the detections, with no truth to compare them with.

A robot that has lost its way maps the same landmarks again in other places. So cut the drive in
two: of the landmarks in view on both sides, some are then seen only before and the others only
after. A robot that kept its way sees the same ones on both sides, however seldom it sees any.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from scpf_torch.parts.odometry import Floats

_CUTS = 100
_SURELY_IN_VIEW = 0.5  # of the best chance of a detection: the middle of the view's soft edges
_FEWEST = 30.0  # detections on common ground, on each side of a cut, for its figure to be steady
# The filter may have erased one side's landmarks, which leaves that side few detections. So a cut
# also counts with the first number on that side, if the other promised the second.
_FEWEST_LEFT, _PROMISED = 5.0, 2 * _FEWEST


def worst_agreement(matches: pd.DataFrame, scans: int) -> tuple[float, int]:
    """The least agreement across any cut, and the last scan before it, from `match_to_map`.

    The agreement is the Bhattacharyya coefficient of how often each landmark is seen before and
    after. It runs from 0 to 1, and is 1 where no ground was seen twice.
    """
    rows = matches[matches["chance"] > _SURELY_IN_VIEW * matches["chance"].max()]
    cuts, (landmarks, columns) = min(_CUTS, scans), np.unique(rows["landmark"], return_inverse=True)
    looks, hits = np.zeros((2, cuts, len(landmarks)))
    cells = rows["scan"].to_numpy() * cuts // scans, columns
    np.add.at(looks, cells, 1)
    np.add.at(hits, cells, rows["hit"].to_numpy())
    agreements = _agreements(looks, hits)
    worst = int(agreements.argmin())
    return float(agreements[worst]), (worst + 1) * scans // cuts - 1


def _agreements(looks: Floats, hits: Floats) -> Floats:
    """(C,) the agreement across the end of each stretch, from counts (C, J) within them."""
    looks, hits = (np.stack([x.cumsum(0), x.sum(0) - x.cumsum(0)]) for x in (looks, hits))
    seen = looks.min(0) * hits / looks.clip(1)  # as if both sides had looked equally often
    totals = seen.sum(-1)
    shared = np.sqrt(seen.prod(0)).sum(-1) / np.sqrt(totals.prod(0)).clip(1)
    fewer, more = np.sort(totals, 0)
    steady = (fewer >= _FEWEST) | ((fewer >= _FEWEST_LEFT) & (more >= _PROMISED))
    return np.where(steady, shared, 1.0)
