"""Splitting each particle's predicted weight into what is found, missed and out of view."""

from __future__ import annotations

from scpf_torch.kernels.compiled.jit import Floats, Integers, shared
from scpf_torch.kernels.compiled.threads import per_particle


@per_particle
def split_weights(
    n: int,
    weights: Floats,
    detection: Floats,
    unseen: Floats,
    unseen_detection: Floats,
    keeps: bool,
    parts: Floats,
    totals: Floats,
) -> None:
    """The sums of `gated.prepare`, for weights (N, J) and their `detection` (N|1, J|1).

    `parts` (3, N, J) get `found`, `missed` and `kept`. `totals` (4, N) get the mass in view, the
    undetected objects' share of it, their part of q, and q.
    """
    chances, mass = detection[shared(n, len(detection))], 0.0
    for j in range(weights.shape[1]):
        parts[2, n, j] = weights[n, j] if keeps and chances[shared(j, len(chances))] == 0 else 0.0
        mass += weights[n, j] - parts[2, n, j]
    mass += unseen[n]
    scale, found, missed = 1 / mass if mass > 0 else 1.0, 0.0, 0.0
    for j in range(weights.shape[1]):
        share, chance = (weights[n, j] - parts[2, n, j]) * scale, chances[shared(j, len(chances))]
        parts[0, n, j], parts[1, n, j] = chance * share, (1 - chance) * share
        found, missed = found + chance * share, missed + (1 - chance) * share
    share, chance = unseen[n] * scale, unseen_detection[shared(n, len(unseen_detection))]
    found, missed = found + chance * share, missed + (1 - chance) * share
    totals[0, n], totals[1, n], totals[2, n] = mass, share, (1 - chance) * share
    totals[3, n] = missed / (found + missed) if found + missed > 0 else 1.0


@per_particle
def track_odds(
    n: int, found: Floats, missed: Floats, labels: Integers, mean: Floats, least: float, out: Floats
) -> None:
    """Put `found` and `missed` (N, J) in `out` (2, N, J), each track's divided by 1 - r pd."""
    components, objects, start = found.shape[1], mean[shared(n, len(mean))], 0
    detected = undetected = 0.0
    for j in range(components):
        detected, undetected = detected + found[n, j], undetected + missed[n, j]
        if j + 1 == components or labels[n, j + 1] != labels[n, j]:
            silent = max(1 - objects * detected, objects * undetected, least)
            silent = silent if labels[n, j] >= 0 else 1.0
            for i in range(start, j + 1):
                out[0, n, i], out[1, n, i] = found[n, i] / silent, missed[n, i] / silent
            start, detected, undetected = j + 1, 0.0, 0.0


@per_particle
def squared_existence(n: int, weights: Floats, labels: Integers, out: Floats) -> None:
    """Put the sum of r^2 over the tracks among the components (N, J) in `out` (N,)."""
    total = exists = 0.0
    for j in range(weights.shape[1]):
        exists += weights[n, j] if labels[n, j] >= 0 else 0.0
        if j + 1 == weights.shape[1] or labels[n, j + 1] != labels[n, j]:
            total, exists = total + exists**2, 0.0
    out[n] = total
