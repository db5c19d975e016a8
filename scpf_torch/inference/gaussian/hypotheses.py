"""Several hypotheses about ambiguous scans, each a particle with an exact weight.

Nothing is drawn here. A run starts with one particle, branches where a scan is ambiguous, and
drops or merges the branches as later scans settle the matter.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from scpf_torch.core.deferred import read_later
from scpf_torch.kernels.arrays import Array
from scpf_torch.kernels.compiled.jit import Floats, Integers

UNDECIDED = -3  # in place of a rank: the heaviest mode, unless `branches` finds that others matter
# A mode of a scan's posterior gets a particle if it has the first share of the weight, and keeps it
# down to the second. The gap lets a true hypothesis recover from a few false detections.
_BRANCH, _DROP = 1e-3, 1e-6
# Parents count as the same where their means differ by less than this many standard deviations, and
# the logs of those by less than half of it. Mixing them then changes a deviation by about a tenth.
_ALIKE = 0.5


class Branches(NamedTuple):
    """The hypotheses that an ambiguous scan calls for.

    Attributes:
        ancestors: (N',) the particle from which each descends.
        ranks: (N',) the explanation of the scan that it takes; 0 is its ancestor's likeliest.
    """

    ancestors: Integers
    ranks: Integers


def asked(ranks: Array) -> Array:
    """(N,) the ranks to ask the search for."""
    return ranks * (ranks != UNDECIDED)


def branches_later(ranks: Array, log_weights: Array, most: int) -> Callable[[], Branches | None]:
    """`branches`, to be called after the next read from the device, whose wait it shares."""
    if not isinstance(log_weights, Tensor):
        return lambda: branches(ranks, log_weights, most)
    first, values = read_later(ranks[:1]), read_later(log_weights)
    return lambda: branches(np.array(first()), np.reshape(values(), log_weights.shape), most)


def branches(ranks: Integers, log_weights: Floats, most: int) -> Branches | None:
    """The `most` likeliest of N particles' modes (N, R), unless each needs only its best."""
    if ranks[0] != UNDECIDED or (log_weights[:, 1:] == -math.inf).all():
        return None
    shares, modes = log_weights - np.logaddexp.reduce(log_weights, None), log_weights.shape[1]
    shares[(np.arange(modes) > 0) & (shares < math.log(_BRANCH))] = -math.inf
    best = np.sort(np.argsort(-shares, None, "stable")[: min(most, (shares > -math.inf).sum())])
    return Branches(best // modes, best % modes) if (best % modes).any() else None


def tidy(means: Floats, deviations: Floats, weights: Floats) -> tuple[Integers, Floats]:
    """(N,) the hypothesis that each joins, perhaps itself, and (N,) the weight of each then.

    `means` and `deviations` (N, P) are the means and standard deviations of their parents.
    """
    apart = abs(means[:, None] - means) <= _ALIKE * deviations
    wider, narrower = (x(deviations[:, None], deviations) for x in (np.maximum, np.minimum))
    alike = (apart & (wider <= math.exp(_ALIKE / 2) * narrower)).min(-1, initial=True).tolist()
    leaders, joins = list[int](), list(range(len(weights)))
    for own in np.argsort(-weights, kind="stable").tolist():
        joins[own] = next((leader for leader in leaders if alike[own][leader]), own)
        leaders += [own] * (joins[own] == own)
    totals = np.bincount(joins, weights, len(weights)).astype(float)
    return np.array(joins), totals * (totals > _DROP)
