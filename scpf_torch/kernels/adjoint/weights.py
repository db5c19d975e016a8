"""A scan's likelihood and the posterior weights of one particle, on a tape.

The count is Poisson, so the shares of `daughter/gated.py` are here intensities throughout.
"""

from __future__ import annotations

from typing import NamedTuple

from scpf_torch.kernels.adjoint.belief import NONE, edges_of, match, revise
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
    given,
    log_product,
    repeated,
    sums,
    total,
    values_of,
)
from scpf_torch.kernels.compiled.jit import Integers, inner
from scpf_torch.kernels.interface import LEAST_BACKGROUND, TINY


class Factors(NamedTuple):
    """What the weights depend on: fields of the step's records, for one particle."""

    weights: Vector
    totals: Vector
    survival: Vector
    births: Vector
    detection: Vector
    clutter: Vector
    clutter_density: Vector
    birth_detection: Vector
    birth_density: Vector


class Intensities(NamedTuple):
    """The prediction, as the scan meets it.

    Attributes:
        weights: (J,) the predicted ones.
        found, missed: (J,) the expected numbers that are detected, and that are not.
        born, false: (M,) the intensities of first detections and of clutter.
        unseen: (1,) the expected number of objects that stay unseen.
        undetected: (1,) that of all which are missed.
        detections: (1,) that of detections.
    """

    weights: Vector
    found: Vector
    missed: Vector
    born: Vector
    false: Vector
    unseen: Vector
    undetected: Vector
    detections: Vector


class Weighed(NamedTuple):
    """The posterior weights (J,), (L,), (M,), and log L (1,) less that of no detections."""

    missed: Vector
    paired: Vector
    born: Vector
    log_sum: Vector
    possible: bool


@inner
def ratio(t: Tape, top: Vector, bottom: Vector) -> Vector:
    """As `tensors.ratio`, for a single divisor."""
    return apply(t, top, DIVIDE, bottom) if t[bottom[0]].value > 0 else top


@inner
def intensities(t: Tape, x: Factors) -> Intensities:
    """Let objects die and be born, and part them into those detected and those missed."""
    one, weights = repeated(t, ONE, ONE), apply(t, x.weights, MULTIPLY, x.survival)
    totals = apply(t, apply(t, x.totals, MULTIPLY, x.survival), ADD, x.births)
    unseen, objects = totals[:1], totals[1:]
    scale = ratio(t, objects, apply(t, total(t, weights), ADD, unseen))
    placed, unseen = apply(t, weights, MULTIPLY, scale), apply(t, unseen, MULTIPLY, scale)
    found = apply(t, placed, MULTIPLY, x.detection)
    detected = apply(t, total(t, found), ADD, apply(t, unseen, MULTIPLY, x.birth_detection))
    return Intensities(
        weights,
        found,
        apply(t, placed, MULTIPLY, apply(t, one, SUBTRACT, x.detection)),
        apply(t, x.birth_density, MULTIPLY, unseen),
        apply(t, x.clutter_density, MULTIPLY, x.clutter),
        apply(t, unseen, MULTIPLY, apply(t, one, SUBTRACT, x.birth_detection)),
        apply(t, objects, SUBTRACT, detected),
        apply(t, detected, ADD, x.clutter),
    )


@inner
def _all_positive(t: Tape, vector: Vector) -> bool:
    positive = True
    for place in vector:
        positive &= t[place].value > 0
    return positive


@inner
def weigh_intensity(
    t: Tape, x: Intensities, density: Vector, component: Integers, detection: Integers
) -> Weighed:
    """The PHD filter's update, from the L pairs' densities, components and detections."""
    paired = apply(t, gather(t, x.found, component, ZERO), MULTIPLY, density)
    by_slot = sums(t, apply(t, x.born, ADD, x.false), detection, paired)
    paired = apply(t, paired, DIVIDE, gather(t, by_slot, detection, ONE))
    born = apply(t, x.born, DIVIDE, by_slot)
    return Weighed(x.missed, paired, born, log_product(t, by_slot), _all_positive(t, by_slot))


@inner
def weigh_tracks(
    t: Tape,
    x: Intensities,
    density: Vector,
    component: Integers,
    detection: Integers,
    labels: Integers,
    history: Integers,
    least_miss: float,
) -> Weighed:
    """The same for "pmb", whose components have these labels and histories (J,)."""
    track, tracks = repeated(t, len(labels), NONE), ZERO
    for j in range(len(labels)):
        if labels[j] >= 0:
            tracks += j == 0 or labels[j] != labels[j - 1]
            track[j] = tracks - 1
    one, nothing = repeated(t, ONE, ONE), repeated(t, tracks, ZERO)
    silent = apply(t, one, SUBTRACT, sums(t, nothing, track, x.found))
    silent = apply(t, silent, GREATER, sums(t, nothing, track, x.missed))
    silent = gather(t, apply(t, silent, GREATER, constant(t, least_miss)), track, ONE)
    found, missed = apply(t, x.found, DIVIDE, silent), apply(t, x.missed, DIVIDE, silent)
    paired = apply(t, gather(t, found, component, ZERO), MULTIPLY, density)

    edges = edges_of(t, gather(t, track, component, NONE), detection, len(x.born))
    untracked = repeated(t, len(paired), NONE)
    for p in range(len(paired)):
        untracked[p] = detection[p] if edges.of[p] < 0 else NONE
    background = sums(t, apply(t, x.born, ADD, x.false), untracked, paired)
    odds = sums(t, repeated(t, len(edges.slot), ZERO), edges.of, paired)
    reachable = sums(t, background, edges.slot, odds)
    floor = values_of(t, reachable)
    for z in range(len(floor)):
        floor[z] = max(LEAST_BACKGROUND * floor[z], TINY)
    background = apply(t, background, GREATER, given(t, floor))
    offer, log_sum = match(t, odds, edges, background, tracks)
    # The Poisson law's term holds exp(-r pd) for each track, where 1 - r pd belongs.
    detected = sums(t, nothing, track, found)
    either = apply(t, one, ADD, detected)
    log_sum = apply(t, log_sum, ADD, total(t, apply(t, detected, DIVIDE, either)))
    log_sum = apply(t, log_sum, SUBTRACT, log_product(t, either))

    absent = apply(t, one, SUBTRACT, sums(t, nothing, track, missed))
    absent = apply(t, absent, GREATER, constant(t, LEAST_BACKGROUND))
    tracked, free, by_slot = revise(
        t, x.weights, history, track, absent, missed, paired, component, edges, offer, background
    )
    paired = apply(t, paired, DIVIDE, gather(t, by_slot, untracked, ONE))
    for p in range(len(paired)):
        paired[p] = paired[p] if edges.of[p] < 0 else tracked[p]
    missed, born = apply(t, missed, MULTIPLY, free), apply(t, x.born, DIVIDE, by_slot)
    return Weighed(missed, paired, born, log_sum, _all_positive(t, reachable))


@inner
def counted(
    t: Tape, x: Intensities, weighed: Weighed, weights: Vector, tracks: bool
) -> tuple[Vector, Vector]:
    """The reduced mixture's weights (J',) and the `Objects.totals` (2,) after the scan."""
    mass, totals = total(t, weights), repeated(t, ONE + ONE, x.unseen[0])
    if tracks:
        totals[1] = apply(t, mass, ADD, x.unseen)[0]
        return weights, totals
    detected = apply(t, total(t, weighed.paired), ADD, total(t, weighed.born))
    totals[1] = apply(t, detected, ADD, x.undetected)[0]
    # What pruning took goes back to the components left, so that mass and count stay in step.
    placed = apply(t, apply(t, totals[1:], SUBTRACT, x.unseen), GREATER, repeated(t, ONE, ZERO))
    return apply(t, weights, MULTIPLY, ratio(t, placed, mass)), totals
