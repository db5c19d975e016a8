"""One scan's residuals and counts, from the terms of its update.

A *held* object is a component, or a track of several, that more likely exists than not. Detection z
is its own with the probability p = w pd N(z) / lambda(z), where lambda is the whole predicted
intensity. If the model is right, a sum over detections of p f(z) has the mean w pd E[f], however
dense the clutter. So no detection is ever assigned, and no gate cuts a tail off.
"""

from __future__ import annotations

import math
import zlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from scpf_torch.kernels.compiled.grid import Ruler, build_grid, cell
from scpf_torch.kernels.compiled.jit import Floats, Integers, array, inner, kernel, leaf, shared
from scpf_torch.kernels.compiled.small import factor, whiten, wrapped
from scpf_torch.kernels.interface import UpdateTerms, search_axes

_HELD = 0.5  # the least weight of a held object
_FAINT = 1e-3  # the least weight of a component that competes for detections
_GATE = 6.0  # in standard deviations; a Gaussian has nothing left beyond it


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
    """

    matched: Floats
    expected_matched: Floats
    unexplained: Floats
    expected_unexplained: Floats
    expected_objects: Floats
    twins: Floats
    neighbours: Floats
    held: Floats


_COUNTS = len(Counts._fields)
_MATCHED, _EXPECTED_MATCHED, _UNEXPLAINED, _EXPECTED_UNEXPLAINED = range(4)
_EXPECTED_OBJECTS, _TWINS, _NEIGHBOURS, _HELD_OBJECTS = range(4, _COUNTS)


class Moments(NamedTuple):
    """Sums (..., Z) over innovations e, each axis in its own standard deviations.

    Attributes:
        first: Of p e.
        second: Of p e^2.
        doubtful: Of p e^2 times the probability that the detection is unexplained.
    """

    first: Floats
    second: Floats
    doubtful: Floats


class Matched(NamedTuple):
    """A scan, and the I held objects that have a detection within reach.

    Attributes:
        totals: The `Counts`, then the `Moments`, in one row.
        labels: (I,).
        objects: (I, 3, Z) each one's sum of p e, its standard deviations, and its expected place.
        checksum: That of the detections; 0 if there are none.
    """

    totals: Floats
    labels: Integers
    objects: Floats
    checksum: int


class _Scene(NamedTuple):
    """The detections (M, Z), their own variances (M|0, Z), and the grid over them."""

    points: Floats
    extra: Floats
    most_extra: Floats
    periods: Floats
    rows: Ruler
    columns: Ruler
    starts: Integers
    order: Integers


class _Prediction(NamedTuple):
    """J components: w, w pd, and their detections' means, covariances and noises (J|1, Z, Z)."""

    weights: Floats
    detectable: Floats
    centres: Floats
    spread: Floats
    noise: Floats


def match(terms: UpdateTerms) -> Matched:
    """The residuals and counts of a scan, set against one predicted mixture (1, J)."""
    mixture, expected, counts = terms.mixture, terms.expected, terms.counts
    size = terms.detections.shape[1]
    extra = terms.detections[:0] if terms.extra_variance is None else terms.extra_variance
    inputs = (
        *((x, 2) for x in (mixture.weights, mixture.labels, terms.found, terms.missed)),
        (expected.mean, 3),
        *((x, 4) for x in (mixture.covariances, expected.jacobian, expected.noise)),
        *((x, 2) for x in (terms.newborn.weights, terms.clutter_density, counts.log_objects)),
        *((x, 1) for x in (counts.object_mean, counts.clutter_mean)),
        *((x, 2) for x in (terms.detections, extra)),
    )
    tensors, dimensions = zip(*inputs, strict=True)
    *batched, points, variances = map(array, _on_host(tensors), dimensions)
    axes = (*search_axes(size, terms.periods), -1, -1)[:2]
    periods = np.array(terms.periods or [0.0] * size, dtype=np.float64)
    own, checksum = (x[0] for x in batched), zlib.crc32(points.tobytes())
    totals, labels, objects = _match(*own, points, variances, periods, *axes, terms.tracks)
    return Matched(totals, labels, objects, checksum)


def _on_host(tensors: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """The tensors in the CPU's memory, after a single wait for the device."""
    if tensors[0].device.type == "cpu":
        return tensors
    flat = torch.cat([x.reshape(-1).double() for x in tensors]).cpu()
    pieces = zip(flat.split([x.numel() for x in tensors]), tensors, strict=True)
    return tuple(piece.view(x.shape).to(x.dtype) for piece, x in pieces)


@kernel
def _match(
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
    object_mean: float,
    clutter_mean: float,
    points: Floats,
    extra: Floats,
    periods: Floats,
    down: int,
    across: int,
    tracks: bool,
) -> tuple[Floats, Integers, Floats]:
    """The arrays of `Matched`. The arguments are flat, as Numba is slow to take in tuples."""
    components, (detections, size) = len(weights), points.shape
    most_extra = np.zeros(size)
    for z in range(len(extra)):
        for a in range(size):
            most_extra[a] = max(most_extra[a], extra[z, a])
    rows, columns, starts, order = build_grid(points, detections, down, across)
    scene = _Scene(points, extra, most_extra, periods, rows, columns, starts, order)

    # Each detection's unexplained intensity, and its whole one.
    intensity = np.empty((detections, 2))
    for z in range(detections):
        first_seen = object_mean * born[shared(z, len(born))]
        false = clutter_mean * density[shared(z, len(density))]
        intensity[z, 0] = intensity[z, 1] = first_seen + false
    detectable, spread = np.zeros(components), np.empty((components, size, size))
    index, pairs = np.empty(detections, np.int64), np.empty((detections, 2 + 2 * size))
    unseen, known = object_mean, 0.0
    for j in range(components):
        if found[j] + missed[j] > 0:
            chance = weights[j] * found[j] / (found[j] + missed[j])
            unseen, known = unseen - weights[j], known + chance
            if weights[j] > _FAINT and chance > 0:
                detectable[j], own = chance, jacobian[shared(j, len(jacobian))]
                _project(own, covariances[j], noise[shared(j, len(noise))], spread[j])
                for k in range(_near(scene, centres[j], spread[j], _GATE, index, pairs)):
                    intensity[index[k], 1] += chance * pairs[k, 0]

    totals = np.zeros(_COUNTS + 3 * size)
    for z in range(detections):
        totals[_UNEXPLAINED] += intensity[z, 0] / intensity[z, 1] if intensity[z, 1] > 0 else 1.0
    # A Poisson law gives the number of detections outright. Under another, all the unseen objects
    # are taken to be detected, which can only hide an excess.
    new = max(min(unseen, -log_objects[0] - known) if len(log_objects) == 1 else unseen, 0.0)
    totals[_EXPECTED_UNEXPLAINED], totals[_EXPECTED_OBJECTS] = clutter_mean + new, known + new

    prediction = _Prediction(weights, detectable, centres, spread, noise)
    names, objects = np.empty(components, np.int64), np.zeros((components, 3, size))
    start = number = 0
    while start < components:
        stop = start + 1
        while tracks and stop < components and 0 <= labels[stop] == labels[start]:
            stop += 1
        if _add(scene, prediction, start, stop, intensity, index, pairs, totals, objects[number]):
            names[number] = labels[start]
            number += 1
        start = stop
    return totals, names[:number].copy(), objects[:number].copy()


@leaf
def _project(jacobian: Floats, covariance: Floats, noise: Floats, out: Floats) -> None:
    """H P H' + R."""
    for a in range(len(out)):
        for b in range(len(out)):
            out[a, b] = noise[a, b]
            for x in range(len(covariance)):
                for y in range(len(covariance)):
                    out[a, b] += jacobian[a, x] * covariance[x, y] * jacobian[b, y]


@inner
def _near(
    scene: _Scene, centre: Floats, spread: Floats, gate: float, index: Integers, out: Floats
) -> int:
    """List the detections within a gate in `index`, and return their number.

    A row of `out` gets the Gaussian's density, the squared distance, and each axis's residual and
    standard deviation.
    """
    size, rows, columns = len(centre), scene.rows, scene.columns
    down, across, number = rows.axis, columns.axis, 0
    tall = gate * math.sqrt(spread[down, down] + scene.most_extra[down])
    wide = gate * math.sqrt(spread[across, across] + scene.most_extra[across])
    left, right = cell(columns, centre[across] - wide), cell(columns, centre[across] + wide)
    root, residual = np.empty((size, size)), np.empty(size)
    for row in range(cell(rows, centre[down] - tall), cell(rows, centre[down] + tall) + 1):
        base = row * columns.cells
        for place in range(scene.starts[base + left], scene.starts[base + right + 1]):
            z = scene.order[place]
            for a in range(size):
                for b in range(a + 1):
                    root[a, b] = spread[a, b]
                root[a, a] += scene.extra[z, a] if len(scene.extra) else 0.0
                residual[a] = wrapped(scene.points[z, a] - centre[a], scene.periods[a])
                out[number, 2 + a], out[number, 2 + size + a] = residual[a], math.sqrt(root[a, a])
            scale = factor(root, size)
            distance = whiten(root, residual, size)
            if distance <= gate * gate:
                out[number, 0] = scale * math.exp(-(distance + size * math.log(2 * math.pi)) / 2)
                out[number, 1], index[number] = distance, z
                number += 1
    return number


@inner
def _add(
    scene: _Scene,
    prediction: _Prediction,
    start: int,
    stop: int,
    intensity: Floats,
    index: Integers,
    pairs: Floats,
    totals: Floats,
    row: Floats,
) -> bool:
    """Add the object that these components make up, if it is held. True if `row` was filled."""
    weights, detectable, centres, spread, noise = prediction
    size, weight, expected = centres.shape[1], 0.0, 0.0
    for j in range(start, stop):
        weight, expected = weight + weights[j], expected + detectable[j]
    if weight <= _HELD or expected == 0:
        return False
    # An intensity may give one object a weight of up to about 2. More is a crowd of births.
    single, best, likeliest, matched = 1 / max(weight / 2, 1.0), -1, 0.0, 0.0
    for j in range(start, stop):
        near = _near(scene, centres[j], spread[j], _GATE, index, pairs) if detectable[j] > 0 else 0
        for k in range(near):
            unexplained, whole = intensity[index[k], 0], max(intensity[index[k], 1], 1e-300)
            chance = single * detectable[j] * pairs[k, 0] / whole
            matched += chance
            for a in range(size):
                error = pairs[k, 2 + a] / pairs[k, 2 + size + a]
                row[0, a] += chance * error
                totals[_COUNTS + a] += chance * error
                totals[_COUNTS + size + a] += chance * error**2
                totals[_COUNTS + 2 * size + a] += chance * error**2 * unexplained / whole
            if chance > likeliest:
                best, likeliest = index[k], chance
                for a in range(size):
                    row[1, a], row[2, a] = pairs[k, 2 + size + a], centres[j, a]
    for a in range(size):
        row[0, a] /= max(matched, 1.0)
    totals[_MATCHED] += matched
    totals[_EXPECTED_MATCHED] += expected / max(weight, 1.0)
    totals[_HELD_OBJECTS] += 1
    if matched > _HELD:
        # Two readings of one place differ by twice the noise's variance, and nine in ten by less
        # than this squared distance.
        close = 2 * (size + 1.8 * math.sqrt(size))
        gate, own = math.sqrt(close) * 2 ** (1 / size), noise[shared(start, len(noise))]
        for k in range(_near(scene, scene.points[best], own, gate, index, pairs)):
            if index[k] != best:
                totals[_TWINS if pairs[k, 1] <= close else _NEIGHBOURS] += min(matched, 1.0)
    return best >= 0
