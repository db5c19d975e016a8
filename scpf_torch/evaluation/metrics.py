"""Distances between a set of estimated objects and the true set.

OSPA is from Schuhmacher, Vo and Vo (2008). GOSPA is from Rahmathullah, García-Fernández and
Svensson (2017), with alpha = 2: the one value at which it splits into parts.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from scpf_torch.core.tensors import as_array
from scpf_torch.errors import InputError


@dataclass(frozen=True)
class Gospa:
    """GOSPA and its parts: `distance ** order = localisation + missed + false`.

    Attributes:
        localisation: The sum of distance^order over the pairs nearer than the cut-off.
        missed: cutoff^order / 2 for each true object in no such pair.
        false: cutoff^order / 2 for each estimate in no such pair.
    """

    distance: float
    localisation: float
    missed: float
    false: float


def ospa(estimates: ArrayLike, truth: ArrayLike, cutoff: float, order: float = 1.0) -> float:
    """The OSPA distance between estimated (M, D) and true (N, D) positions.

    It is an error per object, from 0 to `cutoff`. An unpaired point costs `cutoff`.
    """
    paired, sizes = _paired_distances(estimates, truth, cutoff, order)
    if not max(sizes):
        return 0.0
    cost = np.sum(paired**order) + cutoff**order * (max(sizes) - len(paired))
    return float((cost / max(sizes)) ** (1 / order))


def gospa(estimates: ArrayLike, truth: ArrayLike, cutoff: float, order: float = 1.0) -> Gospa:
    """The GOSPA distance between estimated (M, D) and true (N, D) positions.

    It is a total over the objects. The result has the `distance`, and the three parts that add up
    to `distance ** order`: `localisation`, `missed` and `false`.
    """
    paired, sizes = _paired_distances(estimates, truth, cutoff, order)
    localisation = float(np.sum(paired**order))
    false, missed = (cutoff**order / 2 * (size - len(paired)) for size in sizes)
    return Gospa((localisation + missed + false) ** (1 / order), localisation, missed, false)


def _paired_distances(
    estimates: ArrayLike, truth: ArrayLike, cutoff: float, order: float
) -> tuple[NDArray[np.float64], tuple[int, int]]:
    """The distances below the cut-off in the best assignment, and the sizes of the two sets."""
    if not 0 < cutoff < np.inf:
        raise InputError(f"the cutoff must be finite and above 0, not {cutoff}")
    if not 1 <= order < np.inf:
        raise InputError(f"the order must be finite and 1 or more, not {order}")
    estimates, truth = _positions("estimates", estimates), _positions("truth", truth)
    sizes = len(estimates), len(truth)
    if not min(sizes):
        return np.empty(0), sizes
    if estimates.shape[1] != truth.shape[1]:
        raise InputError(
            f"the estimates have {estimates.shape[1]} coordinates and the truth has "
            f"{truth.shape[1]}; give both the same ones"
        )
    distances = cdist(estimates, truth)
    paired = distances[linear_sum_assignment(np.minimum(distances, cutoff) ** order)]
    return paired[paired < cutoff], sizes


def _positions(name: str, values: ArrayLike) -> NDArray[np.float64]:
    positions = as_array(values, name)
    if positions.ndim != 2 and positions.shape != (0,):
        raise InputError(f"{name} has shape {positions.shape}; it must be (objects, coordinates)")
    if not np.isfinite(positions).all():
        raise InputError(f"{name} holds a position that is NaN or infinite")
    return positions
