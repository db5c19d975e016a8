"""Several distant explanations, each a particle with a Gaussian part and an exact weight.

Nothing is drawn here. A run starts with one particle, branches where a scan is ambiguous, and
drops or merges the branches as later scans settle the matter.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from scpf_torch.core.tensors import ratio
from scpf_torch.parent.linear import Affine

UNDECIDED = -3  # in place of a rank: the heaviest mode, unless `check` finds that others matter
# An explanation gets a particle from this share of the weight, and keeps it down to the second.
# The gap gives one that a few false detections speak against the time to recover.
_BRANCH, _DROP = 1e-3, 1e-6
# Parents count as the same where their means differ by less than this many deviations, and the
# logs of their deviations by less than half of it: mixing them changes a deviation by a tenth.
_ALIKE = 0.5


class Ambiguous(Exception):
    """A step needs more particles: one for each of these `ancestors` and `ranks`, each (N',)."""

    def __init__(self, ancestors: Tensor, ranks: Tensor) -> None:
        self.ancestors, self.ranks = ancestors, ranks


def asked(ranks: Tensor) -> Tensor:
    """(N,) the ranks to ask the search for."""
    return ranks.masked_fill(ranks == UNDECIDED, 0)


def check(ranks: Tensor, log_weights: Tensor, most: int) -> None:
    """Stop an undecided step if a lesser mode, of those (N, R), is among the `most` that matter."""
    if ranks[0] != UNDECIDED:
        return
    lesser = torch.arange(log_weights.shape[1]) > 0
    shares = log_weights - log_weights.logsumexp((0, 1))
    shares = shares.masked_fill(lesser & (shares < math.log(_BRANCH)), -math.inf).flatten()
    best = shares.topk(min(most, int((shares > -math.inf).sum()))).indices.sort().values
    if (best % len(lesser)).any():
        raise Ambiguous(best // len(lesser), best % len(lesser))


def tidy(parent: Affine, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """(N,) the hypothesis that each joins, perhaps itself, and (N,) the weight of each then."""
    deviations = torch.linalg.vector_norm(parent.loadings, dim=-1)
    apart = (parent.mean[:, None] - parent.mean).abs() <= _ALIKE * deviations
    widths = ratio(deviations[:, None], deviations).log().abs() < _ALIKE / 2
    alike = (apart & (widths | (deviations[:, None] == deviations))).all(-1).tolist()
    leaders, joins = list[int](), list(range(len(log_weights)))
    for own in log_weights.argsort(descending=True, stable=True).tolist():
        joins[own] = next((leader for leader in leaders if alike[own][leader]), own)
        leaders += [own] * (joins[own] == own)
    index = torch.tensor(joins)
    weights = torch.zeros_like(log_weights).index_add(0, index, log_weights.exp())
    return index, weights * (weights > _DROP)
