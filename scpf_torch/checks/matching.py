"""One scan's residuals and counts, from the terms of its update.

A *held* object is a component, or a track of several, that more likely exists than not. Detection z
is its own with the probability p = w pd N(z) / lambda(z), where lambda is the whole predicted
intensity. If the model is right, a sum over detections of p f(z) has the mean w pd E[f], however
dense the clutter. So no detection is ever assigned, and no gate cuts a tail off.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from scpf_torch.kernels.compiled.gating import factor_spread, pair_up, project
from scpf_torch.kernels.compiled.grid import build_grid
from scpf_torch.kernels.compiled.jit import Floats, Integers, inner, kernel, leaf, shared
from scpf_torch.kernels.compiled.small import whiten, wrapped

_HELD = 0.5  # the least weight of a held object
_FAINT = 1e-3  # the least weight of a component that competes for detections
_GATE = 6.0  # in standard deviations; a Gaussian has nothing left beyond it
# The totals use everything. Patterns show well enough in so many objects and strays of a scan.
_MOST_OBJECTS, _MOST_STRAYS = 64, 16


class Counts(NamedTuple):
    """Numbers of detections, in one scan or as arrays over many.

    Attributes:
        matched: Those of held objects.
        expected_matched: As many as the model predicts.
        unexplained: Those left to clutter and to objects seen for the first time.
        expected_unexplained: As many as the model predicts.
        expected_objects: Those that it predicts from all objects, held or not.
        twins: Those within the noise of a held object's own detection.
        neighbours: Those in an equal volume just beyond, which is what chance gives.
        held: The number of held objects that the sensor could see.
        halo: The unexplained ones within the gate of a held object.
        expected_halo: As many as the model predicts.
        clutter: The mean number of false ones that the model gives the scan.
    """

    matched: Floats
    expected_matched: Floats
    unexplained: Floats
    expected_unexplained: Floats
    expected_objects: Floats
    twins: Floats
    neighbours: Floats
    held: Floats
    halo: Floats
    expected_halo: Floats
    clutter: Floats


_COUNTS = len(Counts._fields)
_MATCHED, _EXPECTED_MATCHED, _UNEXPLAINED, _EXPECTED_UNEXPLAINED, _EXPECTED_OBJECTS = range(5)
_TWINS, _NEIGHBOURS, _HELD_OBJECTS, _HALO, _EXPECTED_HALO, _CLUTTER = range(5, _COUNTS)


class Moments(NamedTuple):
    """Sums (..., Z) over innovations e, each axis in its own standard deviations.

    Attributes:
        first: Of p e.
        second: Of p e^2.
        third: Of p e^3.
        doubtful: Of p e^2 times the probability that the detection is unexplained.
    """

    first: Floats
    second: Floats
    third: Floats
    doubtful: Floats


_MOMENTS = len(Moments._fields)


class Matched(NamedTuple):
    """A scan, I of its held objects, and U of its strays: detections that no object explains.

    Attributes:
        totals: The `Counts`, then the `Moments`, in one row.
        labels: (I,).
        objects: (I, 2 + 3 Z) each one's chance of a detection and its sum of p; then its sum of
            p e, its standard deviations and its expected place, or zeros if nothing is in its gate.
        strays: (U, Z + 1) each one's place, and the probability density that the model gives it.
    """

    totals: Floats
    labels: Integers
    objects: Floats
    strays: Floats


class _Gated(NamedTuple):
    """What gating reads of `Terms`. Here `found` is w pd, and 0 for a faint component."""

    found: Floats
    centres: Floats
    jacobian: Floats
    noise: Floats
    detections: Floats
    extra_variance: Floats
    most_extra: Floats
    periods: Floats
    starts: Integers
    order: Integers


class _Pairs(NamedTuple):
    """The pairs in the gates, in the order of their components.

    Attributes:
        starts: (J + 1,) where each component's begin.
        members: (L, 2) the component and the detection.
        density: (L,) w pd N(z).
        spread: (J, Z, Z) the lower triangle of each component's H P H' + R.
        intensity: (M, 2) each detection's unexplained intensity, and its whole one.
    """

    starts: Integers
    members: Integers
    density: Floats
    spread: Floats
    intensity: Floats


@kernel
def match_arrays(
    weights: Floats,
    labels: Integers,
    found: Floats,
    missed: Floats,
    centres: Floats,
    covariances: Floats,
    jacobian: Floats,
    noise: Floats,
    born: Floats,
    density: Floats,
    log_objects: Floats,
    object_mean: Floats,
    clutter_mean: Floats,
    points: Floats,
    extra: Floats,
    periods: Floats,
    down: int,
    across: int,
    tracks: bool,
) -> tuple[Floats, Integers, Floats, Floats]:
    """The arrays of `Matched`, from those of one particle's `UpdateTerms`.

    The arguments are flat, as Numba is slow to take in tuples.
    """
    components, (detections, size) = weights.shape[1], points.shape
    detectable, unseen, known = np.zeros((1, components)), object_mean[0], 0.0
    for j in range(components):
        if found[0, j] + missed[0, j] > 0:
            chance = weights[0, j] * found[0, j] / (found[0, j] + missed[0, j])
            unseen, known = unseen - weights[0, j], known + chance
            detectable[0, j] = chance if weights[0, j] > _FAINT else 0.0
    most_extra, intensity = np.zeros(size), np.empty((detections, 2))
    for z in range(detections):
        first_seen = object_mean[0] * born[0, shared(z, born.shape[1])]
        false = clutter_mean[0] * density[0, shared(z, density.shape[1])]
        intensity[z, 0] = intensity[z, 1] = first_seen + false
        for a in range(size if len(extra) else 0):
            most_extra[a] = max(most_extra[a], extra[z, a])
    rows, columns, starts, order = build_grid(points, detections, down, across)
    scene: Any = _Gated(
        detectable, centres, jacobian, noise, points, extra, most_extra, periods, starts, order
    )
    first = int(np.int64(0))  # a plain 0 is a type of its own
    spread = project(np.empty(covariances.shape[-1]), periods, first, covariances[0], scene)[1]
    room, number = -1, 2 * (components + detections)
    while room < number:
        room, index, values = number, np.empty((number, 2), np.int64), np.empty(number)
        number = pair_up(periods, first, spread, scene, rows, columns, _GATE, index, values)
    pairs = _Pairs(np.zeros(components + 1, np.int64), index, values, spread, intensity)
    for k in range(number):
        pairs.starts[index[k, 0] + 1] += 1
        intensity[index[k, 1], 1] += values[k]
    for j in range(components):
        pairs.starts[j + 1] += pairs.starts[j]

    # A Poisson law gives the number of detections outright. Under another, all the unseen objects
    # are taken to be detected, which can only hide an excess.
    new = max(min(unseen, -log_objects[0, 0] - known) if log_objects.shape[1] == 1 else unseen, 0.0)
    totals = np.zeros(_COUNTS + _MOMENTS * size)
    totals[_EXPECTED_UNEXPLAINED], totals[_EXPECTED_OBJECTS] = clutter_mean[0] + new, known + new
    totals[_CLUTTER] = clutter_mean[0]
    strays = _strays(points, intensity, totals)
    names, objects = _objects(scene, pairs, weights[0], labels[0], tracks, totals)
    return totals, names, objects, strays


@inner
def _strays(points: Floats, intensity: Floats, totals: Floats) -> Floats:
    """Add up the unexplained detections, and give `Matched.strays`, evenly picked."""
    (detections, size), number = points.shape, 0
    index = np.empty(detections, np.int64)
    for z in range(detections):
        part = intensity[z, 0] / intensity[z, 1] if intensity[z, 1] > 0 else 1.0
        totals[_UNEXPLAINED] += part
        index[number] = z
        number += part > 0.5
    strays = np.empty((min(number, _MOST_STRAYS), size + 1))
    for k in range(len(strays)):
        z = index[k * number // len(strays)]
        for a in range(size):
            strays[k, a] = points[z, a]
        strays[k, size] = intensity[z, 0] / totals[_EXPECTED_UNEXPLAINED]
    return strays


@inner
def _objects(
    scene: _Gated, pairs: _Pairs, weights: Floats, labels: Integers, tracks: bool, totals: Floats
) -> tuple[Integers, Floats]:
    """Add up the held objects, and give `Matched.labels` and `Matched.objects`."""
    components, size = len(weights), len(scene.periods)
    most = min(components, _MOST_OBJECTS)
    names, objects = np.empty(most + 1, np.int64), np.empty((most + 1, 2 + 3 * size))
    root, residual = np.empty((size, size)), np.empty(size)
    stop = number = place = int(np.int64(0))
    while stop < components:
        start, stop, weight, expected = stop, stop + 1, 0.0, 0.0
        while tracks and stop < components and 0 <= labels[stop] == labels[start]:
            stop += 1
        for j in range(start, stop):
            weight, expected = weight + weights[j], expected + scene.found[0, j]
        if weight <= _HELD or expected == 0:
            continue
        names[place], row = labels[start], objects[place]
        for a in range(len(row)):
            row[a] = 0.0
        row[0] = expected / max(weight, 1.0)
        best = _add(scene, pairs, start, stop, weight, totals, row)
        if row[1] > _HELD:
            _add_twins(scene, pairs, best, min(row[1], 1.0), totals, root, residual)
        number = place = min(number + 1, most)
        if number == most:  # keep the same objects in scan after scan, by a shuffle of the labels
            place = _spare(names, objects, totals[_HELD_OBJECTS] > most)
    return names[:number].copy(), objects[:number].copy()


@leaf
def _spare(names: Integers, objects: Floats, filled: bool) -> int:
    """Free the last row. If it is `filled`, it replaces the row whose label comes last."""
    last = worst = len(names) - 1
    for k in range(last if filled else 0):
        if names[k] % 2**16 * 40503 % 2**16 > names[worst] % 2**16 * 40503 % 2**16:
            worst = k
    names[worst] = names[last]
    for a in range(objects.shape[1]):
        objects[worst, a] = objects[last, a]
    return last


@leaf
def _add(
    scene: _Gated, pairs: _Pairs, start: int, stop: int, weight: float, totals: Floats, row: Floats
) -> int:
    """Add the held object that these components make up. Returns its likeliest pair, or -1."""
    size, extra = len(scene.periods), scene.extra_variance
    # An intensity may give one object a weight of up to about 2. More is a crowd of births.
    single, best, likeliest = 1 / max(weight / 2, 1.0), -1, 0.0
    for k in range(pairs.starts[start], pairs.starts[stop]):
        j, z = pairs.members[k, 0], pairs.members[k, 1]
        whole = max(pairs.intensity[z, 1], 1e-300)
        chance, doubt = single * pairs.density[k] / whole, pairs.intensity[z, 0] / whole
        if chance > likeliest:
            best, likeliest = k, chance
        row[1] += chance
        for a in range(size):
            deviation = math.sqrt(pairs.spread[j, a, a] + (extra[z, a] if len(extra) else 0.0))
            apart = scene.detections[z, a] - scene.centres[0, j, a]
            error = wrapped(apart, scene.periods[a]) / deviation
            row[2 + a] += chance * error
            totals[_COUNTS + a] += chance * error
            totals[_COUNTS + size + a] += chance * error**2
            totals[_COUNTS + 2 * size + a] += chance * error**3
            totals[_COUNTS + 3 * size + a] += chance * error**2 * doubt
            if best == k:
                row[2 + size + a], row[2 + 2 * size + a] = deviation, scene.centres[0, j, a]
    for a in range(size):
        row[2 + a] /= max(row[1], 1.0)
    totals[_MATCHED] += row[1]
    totals[_EXPECTED_MATCHED] += row[0]
    totals[_HELD_OBJECTS] += 1
    if best >= 0:
        j = pairs.members[best, 0]
        for k in range(pairs.starts[j], pairs.starts[j + 1]):
            z = pairs.members[k, 1]
            totals[_HALO] += pairs.intensity[z, 0] / max(pairs.intensity[z, 1], 1e-300)
        volume = (_GATE * math.sqrt(math.pi)) ** size / math.gamma(size / 2 + 1)
        for a in range(size):
            volume *= row[2 + size + a]
        totals[_EXPECTED_HALO] += volume * pairs.intensity[pairs.members[best, 1], 0]
    return best


@leaf
def _add_twins(
    scene: _Gated,
    pairs: _Pairs,
    best: int,
    weight: float,
    totals: Floats,
    root: Floats,
    residual: Floats,
) -> None:
    """Count the further detections beside that of a pair. The last two arguments are scratch."""
    size, j, own = len(residual), pairs.members[best, 0], pairs.members[best, 1]
    noise = scene.noise[0]
    # Two readings of one place differ by twice the noise's variance, and nine in ten by less than
    # this squared distance.
    close = 2 * (size + 1.8 * math.sqrt(size))
    for k in range(pairs.starts[j], pairs.starts[j + 1]):
        z = pairs.members[k, 1]
        if z != own:
            factor_spread(size, noise, shared(j, len(noise)), scene.extra_variance, z, root)
            for a in range(size):
                apart = scene.detections[z, a] - scene.detections[own, a]
                residual[a] = wrapped(apart, scene.periods[a])
            distance = whiten(root, residual, size)
            if distance <= close * 2 ** (2 / size):
                totals[_TWINS if distance <= close else _NEIGHBOURS] += weight
