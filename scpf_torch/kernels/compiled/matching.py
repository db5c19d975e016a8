"""Sums over the one-to-one partial matchings of objects to detections.

A matching's weight is a product: one factor for each pair in it, and one for each object or
detection that it leaves alone. The sum over matchings factorises over the connected groups of
the graph of allowed pairs. Nothing is ever divided out, so a factor may be 0.
"""

from __future__ import annotations

import numpy as np

from scpf_torch.kernels.compiled.jit import Floats, Integers, inner
from scpf_torch.kernels.compiled.threads import per_particle

# A group costs 2^k in time and memory, with k the size of its smaller side.
LARGEST_SIDE = 20


def log_matching_sums(
    pair: Floats,
    log_detected: Floats,
    log_missed: Floats,
    log_clutter: Floats,
    log_threshold: float,
    cap: int,
) -> tuple[Floats, Integers]:
    """The log of the summed weight of all matchings, for each of N particles.

    Args:
        pair: (N, I, M) log likelihoods. Pairs below `log_threshold` are left out.
        log_detected: (N, I) added to `pair` to give the log factor of a matched pair.
        log_missed: (N, I) the log factor of an object left alone.
        log_clutter: (N, M) the log factor of a detection left alone.
        cap: The most objects, and the most detections, in one group.

    Returns:
        The (N,) sums, and the (N,) largest smaller side of any group. Where that is above
        `LARGEST_SIDE`, the sum is NaN.
    """
    sums = np.empty(len(pair))
    sides = np.empty(len(pair), np.int64)
    logs = pair, log_detected, log_missed, log_clutter
    _sum_each(len(pair), logs, float(log_threshold), cap, sums, sides)
    return sums, sides


@per_particle
def _sum_each(
    n: int, logs: tuple[Floats, ...], log_threshold: float, cap: int, sums: Floats, sides: Integers
) -> None:
    pair, detected, missed, clutter = logs
    sums[n], sides[n] = _log_sum_by_groups(
        pair[n], detected[n], missed[n], clutter[n], log_threshold, cap
    )


@inner
def _log_sum_by_groups(
    pair: Floats,
    log_detected: Floats,
    log_missed: Floats,
    log_clutter: Floats,
    log_threshold: float,
    cap: int,
) -> tuple[float, int]:
    objects, detections = pair.shape
    group = _groups(pair, log_detected, log_threshold, cap)
    first_object, next_object = _chains(group[:objects], len(group))
    first_detection, next_detection = _chains(group[objects:], len(group))
    rows, columns = np.empty(objects, np.int64), np.empty(detections, np.int64)
    total, largest = 0.0, 0
    for label in range(len(group)):
        height = _follow(first_object[label], next_object, rows)
        width = _follow(first_detection[label], next_detection, columns)
        if height == 0 or width == 0:
            total += log_missed[rows[0]] if height else 0.0
            total += log_clutter[columns[0]] if width else 0.0
            continue
        largest = max(largest, min(height, width))
        if largest > LARGEST_SIDE:
            return np.nan, largest
        matched = np.full((height, width), -np.inf)
        for row in range(height):
            for column in range(width):
                value = pair[rows[row], columns[column]]
                if value >= log_threshold:
                    matched[row, column] = value + log_detected[rows[row]]
        missed, clutter = log_missed[rows[:height]], log_clutter[columns[:width]]
        if width <= height:
            total += _log_sum_in_group(matched, missed, clutter)
        else:
            total += _log_sum_in_group(matched.T.copy(), clutter, missed)
    return total, largest


@inner
def _groups(pair: Floats, log_detected: Floats, log_threshold: float, cap: int) -> Integers:
    """(I + M,) group labels of the objects, then of the detections.

    Pairs join their groups from the likeliest down, except where the joined group would be
    above the cap. So a group that is too large is cut at its weakest links.
    """
    objects, detections = pair.shape
    links = []
    for i in range(objects):
        if log_detected[i] > -np.inf:
            for m in range(detections):
                if pair[i, m] >= log_threshold and pair[i, m] > -np.inf:
                    links.append((-pair[i, m], i, objects + m))
    links.sort()

    parent = np.arange(objects + detections)
    objects_in = (parent < objects).astype(np.int64)
    detections_in = 1 - objects_in
    for _, one, other in links:
        a, b = _root(parent, one), _root(parent, other)
        height, width = objects_in[a] + objects_in[b], detections_in[a] + detections_in[b]
        if a != b and height <= cap and width <= cap:
            parent[b], objects_in[a], detections_in[a] = a, height, width
    for node in range(len(parent)):
        parent[node] = _root(parent, node)
    return parent


@inner
def _root(parent: Integers, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@inner
def _chains(labels: Integers, count: int) -> tuple[Integers, Integers]:
    """Linked lists: each label's first member, and each member's next one. -1 ends a list."""
    first, following = np.full(count, -1), np.full(len(labels), -1)
    for member in range(len(labels)):
        following[member] = first[labels[member]]
        first[labels[member]] = member
    return first, following


@inner
def _follow(member: int, following: Integers, members: Integers) -> int:
    """Write one linked list into `members`, and return its length."""
    length = 0
    while member >= 0:
        members[length] = member
        member, length = following[member], length + 1
    return length


@inner
def _log_sum_in_group(matched: Floats, row_alone: Floats, column_alone: Floats) -> float:
    """Add one row at a time to a table that is indexed by the set of columns taken."""
    height, width = matched.shape
    table = np.full(1 << width, -np.inf)
    table[0] = 0.0
    for row in range(height):
        # Downwards, so that the smaller sets still hold the previous row's values.
        for taken in range(len(table) - 1, -1, -1):
            value = table[taken] + row_alone[row]
            for column in range(width):
                if taken >> column & 1:
                    value = np.logaddexp(value, table[taken ^ 1 << column] + matched[row, column])
            table[taken] = value
    total = -np.inf
    for taken in range(len(table)):
        value = table[taken]
        for column in range(width):
            if not taken >> column & 1:
                value += column_alone[column]
        total = np.logaddexp(total, value)
    return total
