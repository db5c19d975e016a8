"""How doubtful each pair of a one-to-one matching is, from the matchings next to it.

Belief propagation finds a good matching, but it is far too sure of it where two pairs could simply
be exchanged and little else explains either. So the alternatives are summed here explicitly: the
pair is dropped, either end takes a free partner or that of another pair, or two pairs exchange.
"""

from __future__ import annotations

import numpy as np

from scpf_torch.kernels.compiled.jit import Floats, Integers


def log_odds_against(left: Integers, right: Integers, weight: Floats, partner: Integers) -> Floats:
    """(A,) the log odds that each left node does not have its `partner`; -inf if it has none.

    Args:
        left, right: (E,) the ends of each edge, among A left nodes and any number of right ones.
            No edge may come twice. A matched pair that is not among them is certainly wrong.
        weight: (E,) the log likelihood of the edge, over that of leaving both ends unmatched.
        partner: (A,) each left node's right node, or -1.
    """
    size = len(partner)
    holder = np.full(max(right.max(initial=0), partner.max(initial=0)) + 2, -1)
    holder[partner] = np.arange(size)
    # From here on a matched right node goes by the number of its left node.
    other, is_matched = holder[right], partner >= 0
    own = np.full(size, -np.inf)
    own[left[other == left]] = weight[other == left]

    def total(start: Floats, index: Integers, terms: Floats) -> Floats:
        np.logaddexp.at(sums := start.copy(), index, terms)
        return sums

    # What each end of a pair is worth without the other: unmatched, or with a free node.
    free_right, free_left = other < 0, ~is_matched[left] & (other >= 0)
    left_alone = total(np.zeros(size), left[free_right], weight[free_right])
    right_alone = total(np.zeros(size), other[free_left], weight[free_left])
    undisturbed = np.logaddexp(own, left_alone + right_alone)

    across = is_matched[left] & (other >= 0) & (other != left)
    i, j, taking = left[across], other[across], weight[across]
    left_elsewhere = total(left_alone, i, taking + left_alone[j] - undisturbed[j])
    right_elsewhere = total(right_alone, j, taking + right_alone[i] - undisturbed[i])
    _, there, back = np.intersect1d(i * size + j, j * size + i, True, return_indices=True)
    exchanges = taking[there] + taking[back] - undisturbed[j[there]]
    against = total(left_elsewhere + right_elsewhere, i[there], exchanges)
    return np.where(is_matched, against - own, -np.inf)
