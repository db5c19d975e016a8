"""The belief propagation of `eager/belief.py` and `eager/past.py`, on a tape, for one particle.

K counts tracks, J components, L pairs, E edges and M detections.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scpf_torch.kernels.adjoint.tape import (
    ADD,
    DIVIDE,
    GREATER,
    MULTIPLY,
    ONE,
    SUBTRACT,
    ZERO,
    Tape,
    Vector,
    apply,
    constant,
    gather,
    log_product,
    repeated,
    sums,
)
from scpf_torch.kernels.compiled.jit import Integers, inner, leaf
from scpf_torch.kernels.interface import (
    HISTORY_BASE,
    LAGS,
    LEAST_BACKGROUND,
    LEAST_UNCLAIMED,
    MESSAGE_ROUNDS,
    MESSAGE_TOLERANCE,
    WEIGHT_TOLERANCE,
)

NONE = np.int64(-1)


class Edges(NamedTuple):
    """The edges between tracks and the detections of one scan.

    Attributes:
        of: The edge of each hypothesis, or -1.
        track: (E,).
        slot: (E,) the detection.
        slots: M.
    """

    of: Integers
    track: Integers
    slot: Integers
    slots: int


@inner
def edges_of(t: Tape, track: Integers, slot: Integers, slots: int) -> Edges:
    """From each hypothesis's track and detection, or -1. Those of a track stand side by side."""
    size = len(track)
    of, tracks, taken = repeated(t, size, NONE), repeated(t, size, NONE), repeated(t, size, NONE)
    latest, used = repeated(t, slots, NONE), 0
    for i in range(len(track)):
        own, z = track[i], slot[i]
        if own >= 0 and z >= 0:
            if latest[z] < 0 or tracks[latest[z]] != own:
                latest[z], tracks[used], taken[used] = used, own, z
                used += 1
            of[i] = latest[z]
    return Edges(of, tracks[:used], taken[:used], slots)


@leaf
def _differ(tape: Tape, new: Vector, old: Vector, relative: float, absolute: float) -> bool:
    for i in range(len(new)):
        before = tape[old[i]].value
        if abs(tape[new[i]].value - before) > relative * before + absolute:
            return True
    return False


@inner
def match(
    t: Tape, odds: Vector, edges: Edges, background: Vector, tracks: int
) -> tuple[Vector, Vector]:
    """The detections' messages (E,), and Bethe's log (1,) of the sum over matchings."""
    one, half = repeated(t, ONE, ONE), constant(t, 0.5)
    floor = apply(t, gather(t, background, edges.slot, ZERO), MULTIPLY, half)
    claim = offer = by_track = odds
    for _ in range(MESSAGE_ROUNDS):
        by_slot = gather(t, sums(t, background, edges.slot, claim), edges.slot, ZERO)
        offer = apply(t, one, DIVIDE, apply(t, apply(t, by_slot, SUBTRACT, claim), GREATER, floor))
        wish = apply(t, odds, MULTIPLY, offer)
        by_track = sums(t, repeated(t, tracks, ONE), edges.track, wish)
        others = apply(t, gather(t, by_track, edges.track, ZERO), SUBTRACT, wish)
        before, claim = claim, apply(t, odds, DIVIDE, apply(t, others, GREATER, half))
        if not _differ(t, claim, before, MESSAGE_TOLERANCE, 0.0):
            break
    by_slot = sums(t, background, edges.slot, claim)
    twice = log_product(t, apply(t, one, ADD, apply(t, claim, MULTIPLY, offer)))
    both = apply(t, log_product(t, by_slot), ADD, log_product(t, by_track))
    return offer, apply(t, both, SUBTRACT, twice)


@inner
def _past_edges(
    t: Tape, weights: Vector, history: Integers, track: Integers, lag: int
) -> tuple[Edges, Vector]:
    """The edges to those detections of `lag` + 1 scans ago that have rivals, and their messages."""
    taken, slots = repeated(t, len(track), NONE), ZERO
    for j in range(len(track)):
        if t[weights[j]].value > 0:
            taken[j] = history[j] // HISTORY_BASE**lag % HISTORY_BASE - 1
            slots = max(slots, taken[j] + 1)
    rivals = repeated(t, slots, ZERO)
    for z in edges_of(t, track, taken, slots).slot:
        rivals[z] += 1
    for j in range(len(track)):
        if taken[j] >= 0 and rivals[taken[j]] < 2:
            taken[j] = NONE
    edges, one = edges_of(t, track, taken, slots), repeated(t, ONE, ONE)
    chance = sums(t, repeated(t, len(edges.slot), ZERO), edges.of, weights)
    claimed = gather(t, sums(t, repeated(t, slots, ZERO), edges.slot, chance), edges.slot, ZERO)
    unclaimed = apply(t, apply(t, one, SUBTRACT, claimed), GREATER, constant(t, LEAST_UNCLAIMED))
    others = apply(t, apply(t, one, SUBTRACT, chance), GREATER, unclaimed)
    return edges, apply(t, unclaimed, DIVIDE, others)


@inner
def _renewed(
    t: Tape, edges: Edges, offer: Vector, weights: Vector, total: Vector, background: Vector
) -> tuple[Vector, Vector]:
    """New messages (E,) and each detection's sum (M,), from the hypotheses' and tracks' weights."""
    mass = sums(t, repeated(t, len(offer), ZERO), edges.of, weights)
    whole = gather(t, total, edges.track, ZERO)
    least = apply(t, whole, MULTIPLY, constant(t, LEAST_BACKGROUND))
    others = apply(t, apply(t, whole, SUBTRACT, mass), GREATER, least)
    claim = apply(t, apply(t, mass, DIVIDE, others), DIVIDE, offer)
    by_slot = sums(t, background, edges.slot, claim)
    rest = apply(t, gather(t, by_slot, edges.slot, ZERO), SUBTRACT, claim)
    rest = apply(t, rest, GREATER, gather(t, background, edges.slot, ZERO))
    return apply(t, repeated(t, ONE, ONE), DIVIDE, rest), by_slot


@inner
def revise(
    t: Tape,
    weights: Vector,
    history: Integers,
    track: Integers,
    absent: Vector,
    missed: Vector,
    paired: Vector,
    component: Integers,
    present: Edges,
    offer: Vector,
    background: Vector,
) -> tuple[Vector, Vector, Vector]:
    """Revise the messages of the present scan and of the LAGS before it.

    Args:
        t: The tape.
        weights, history: (J,) those of the predicted components.
        track: (J,) each one's, or -1 for the Poisson part.
        absent: (K,) the odds that a track does not exist.
        missed: (J,) the odds of each hypothesis with a miss.
        paired: (L,) psi.
        component: (L,) each pair's.
        present, offer: This scan's edges and their messages (E,).
        background: (M,) b_z.

    Returns:
        The posterior weights of the tracks' pairs (L,), what turns `missed` (J,) into such
        weights, and each detection's sum (M,).
    """
    past = [_past_edges(t, weights, history, track, lag) for lag in range(LAGS)]
    factor, by_slot = repeated(t, len(track), ONE), background
    offered = apply(t, paired, MULTIPLY, gather(t, offer, present.of, ZERO))
    mass = likelihood = sums(t, missed, component, offered)
    total = sums(t, absent, track, mass)
    posterior = apply(t, mass, DIVIDE, gather(t, total, track, ONE))
    for _ in range(MESSAGE_ROUNDS):
        for lag in range(LAGS):
            edges, old = past[lag]
            if len(old):
                new = _renewed(t, edges, old, mass, total, repeated(t, edges.slots, ONE))[0]
                change = gather(t, apply(t, new, DIVIDE, old), edges.of, ONE)
                factor = apply(t, factor, MULTIPLY, change)
                mass = apply(t, factor, MULTIPLY, likelihood)
                total, past[lag] = sums(t, absent, track, mass), (edges, new)
        taken = apply(t, gather(t, factor, component, ONE), MULTIPLY, offered)
        offer, by_slot = _renewed(t, present, offer, taken, total, background)
        offered = apply(t, paired, MULTIPLY, gather(t, offer, present.of, ZERO))
        likelihood = sums(t, missed, component, offered)
        mass = apply(t, factor, MULTIPLY, likelihood)
        total = sums(t, absent, track, mass)
        before, posterior = posterior, apply(t, mass, DIVIDE, gather(t, total, track, ONE))
        if not _differ(t, posterior, before, 0.0, WEIGHT_TOLERANCE):
            break
    free = apply(t, factor, DIVIDE, gather(t, total, track, ONE))
    return apply(t, gather(t, free, component, ONE), MULTIPLY, offered), free, by_slot
