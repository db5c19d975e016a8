"""Many steps of N independent filters, and their gradient, in one call of compiled code.

The filters are the *rows*: particles, parameter values or recordings. With C recordings, row n
filters recording n % C. All the numbers that the steps take lie in one flat array, in *blocks*
that each hold a record of `records.py`, and the gradient is an array of the same layout.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from scpf_torch.kernels.adjoint.records import Inputs, Moves, Objects, Points, Readings, Rules
from scpf_torch.kernels.adjoint.stacks import add
from scpf_torch.kernels.adjoint.step import backward, forward
from scpf_torch.kernels.adjoint.tape import ONE, ZERO, Tape, is_full
from scpf_torch.kernels.compiled.jit import Floats, Integers, inner, leaf, shared
from scpf_torch.kernels.compiled.threads import per_particle

ENDED = -1  # in place of a block of moves: the recording has no such scan
SHORT_TAPE = -1  # in place of a row's number of components: one step did not fit on the tape


class Layout(NamedTuple):
    """Where a field of a block lies in the flat array, as (rows, items, height, width).

    Attributes:
        start: The place of its first number.
        rows: The length of its first dimension, which may be 1, to be shared.
        repeats: How many rows of filters in turn take the same row of the field.
        items, height, width: Its other lengths.
        per_detection: Whether the items are detections, of which a step takes its own.
    """

    start: int
    rows: int
    repeats: int
    items: int
    height: int
    width: int
    per_detection: int


class Schedule(NamedTuple):
    """What each of S steps takes.

    Attributes:
        layouts: (blocks, fields, 7) a `Layout` for each field of each block.
        shared: (S, 5) the blocks of readings and of points; `affine`, `down` and `across`.
        own: (S, C, 4) for each recording, its block of moves or `ENDED`, the start and stop of its
            detections in the block of points, and its `first_label`.
        periods: (S, Z) for the greatest Z.
        rules: The rules that are the same at every step.
        workers: (N,) the worker that runs each row. Each has a tape and a gradient of its own.
    """

    layouts: Integers
    shared: Integers
    own: Integers
    periods: Floats
    rules: Rules
    workers: Integers


class Values(NamedTuple):
    """The arguments and results of a run, or the slopes in them.

    Attributes:
        numbers: (workers|1, L) the flat array.
        first, last: The objects before and after the steps, each array with the N rows first.
        terms: (S, N) the log likelihoods.
    """

    numbers: Floats
    first: Objects
    last: Objects
    terms: Floats


@inner
def _stack(numbers: Floats, layout: Integers, n: int, own: Integers) -> Floats:
    """Row n's part (items, height, width) of a field, for the step whose `Schedule.own` this is."""
    start, rows, repeats, items, height, width, per_detection = layout
    start += shared(n // repeats, rows) * items * height * width
    if per_detection:
        start, items = start + own[1] * height * width, own[2] - own[1]
    return numbers[start : start + items * height * width].reshape(items, height, width)


@inner
def _inputs(numbers: Floats, schedule: Schedule, k: int, n: int) -> Inputs:
    """Views of what row n takes at step k."""
    own, layouts = schedule.own[k, n % schedule.own.shape[1]], schedule.layouts
    blocks = (own[0], 4), (schedule.shared[k, 0], 5), (schedule.shared[k, 1], 7)
    x = [_stack(numbers, layouts[b, f], n, own) for b, fields in blocks for f in range(fields)]
    flat = [stack.ravel() for stack in (x[2], x[3], x[7], x[8], x[11], x[12], x[13])]
    return Inputs(
        Moves(x[0], x[1], flat[0], flat[1]),
        Readings(x[4], x[5], x[6], flat[2], flat[3]),
        Points(x[9], x[10], flat[4], flat[5], flat[6], x[14], x[15]),
    )


@inner
def _rules(schedule: Schedule, k: int, n: int) -> Rules:
    _, points, affine, down, across = schedule.shared[k]
    label, width = schedule.own[k, n % schedule.own.shape[1], 3], schedule.layouts[points, 0, 4]
    tracks, least_miss, gate, prune, merge, most = schedule.rules[5:]
    periods = schedule.periods[k][:width]
    return Rules(
        label, affine > 0, periods, down, across, tracks, least_miss, gate, prune, merge, most
    )


@inner
def _row(batch: Objects, n: int) -> Objects:
    weights, means, covariances, totals, labels, history = batch
    return Objects(weights[n], means[n], covariances[n], totals[n], labels[n], history[n])


@inner
def _zeros(like: Objects) -> Objects:
    weights, means, covariances, _, labels, history = like
    means, covariances = np.zeros(means.shape), np.zeros(covariances.shape)
    return Objects(np.zeros(len(weights)), means, covariances, np.zeros(2), labels, history)


@leaf
def _add(out: Objects, objects: Objects) -> None:
    """Add the floats of the components that both have."""
    size = min(len(out.weights), len(objects.weights))
    for j in range(size):
        out.weights[j] += objects.weights[j]
    add(out.means[:size], objects.means[:size], 1.0)
    add(out.covariances[:size], objects.covariances[:size], 1.0)
    out.totals[ZERO] += objects.totals[ZERO]
    out.totals[ONE] += objects.totals[ONE]


@inner
def _run(
    t: Tape, n: int, schedule: Schedule, values: Values, slopes: Values, wants_slopes: bool
) -> int:
    """Run row n, and return its number of components at the end, or `SHORT_TAPE`.

    The gradient takes the steps backwards. Those that are still on the tape are not run again.
    """
    numbers, states = values.numbers[0], [_row(values.first, n)]
    own, traces = schedule.own[:, n % schedule.own.shape[1]], []
    k = used = ZERO
    while k < len(own) and own[k, 0] != ENDED:
        tape, inputs = t[used:], _inputs(numbers, schedule, k, n)
        term, after, trace = forward(tape, states[-1], inputs, _rules(schedule, k, n))
        if is_full(tape):
            if not used:
                return SHORT_TAPE
        else:
            values.terms[k, n] = term
            if term == -math.inf:
                return 0
            k += 1
            if not wants_slopes:
                states[0] = after
                continue
            states.append(after)
            traces.append((used, trace))
            used += tape[0].left
        if is_full(tape) or used + 2 * tape[0].left > len(t):
            traces.clear()
            used = ZERO

    last, later, out = states[-1], _zeros(states[-1]), _row(values.last, n)
    size = len(last.weights) if k == len(own) else 0
    if k == len(own) and size <= len(out.weights):
        _add(out, last)
        for j in range(size):
            out.labels[j], out.history[j] = last.labels[j], last.history[j]
    if not wants_slopes:
        return size

    if k == len(own):
        _add(later, _row(slopes.last, n))
    gradient = slopes.numbers[schedule.workers[n]]
    while k:
        k -= 1
        inputs, rules = _inputs(numbers, schedule, k, n), _rules(schedule, k, n)
        used, trace = traces.pop() if traces else (ZERO, forward(t, states[k], inputs, rules)[2])
        earlier, seed = _zeros(states[k]), slopes.terms[k, n]
        d_inputs = _inputs(gradient, schedule, k, n)
        backward(t[used:], trace, inputs, rules.affine, seed, later, earlier, d_inputs)
        later = earlier
    _add(_row(slopes.first, n), later)
    return size


@per_particle
def run_rows(
    worker: int,
    tapes: Tape,
    schedule: Schedule,
    values: Values,
    slopes: Values,
    wants_slopes: bool,
    sizes: Integers,
) -> None:
    """Run each worker's rows, on its own one of the `tapes`.

    It fills `values.terms` and `values.last`, which start as zeros, and `sizes` (N,) with each
    row's number of components. A row whose recording has ended, or which met a scan that it cannot
    explain, has none. A row that has more than `last` can hold is left out of it. If it
    `wants_slopes`, it takes `slopes.terms` and `slopes.last`, and adds to the other two.
    """
    for n in range(len(sizes)):
        if schedule.workers[n] == worker:
            sizes[n] = _run(tapes[worker], n, schedule, values, slopes, wants_slopes)
