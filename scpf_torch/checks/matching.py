"""One scan's residuals and counts, from the terms of its update.

A *held* object is a component that more likely exists than not. Detection z is its own with the
probability p = w pd N(z) / lambda(z), where lambda is the whole predicted intensity. If the model
is right, a sum over detections of p f(z) has the mean w pd E[f], however dense the clutter. So no
detection is ever assigned, and no gate cuts a tail off.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from scpf_torch.kernels.compiled.grid import Ruler, build_grid, cell
from scpf_torch.kernels.compiled.jit import Floats, Integers, array, inner, kernel, shared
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
    """

    totals: Floats
    labels: Integers
    objects: Floats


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
    arrays = list(map(array, _on_host(tensors), dimensions))
    weights, labels, found, missed, centres, covariances, jacobian, noise = (
        x[0] for x in arrays[:8]
    )
    born, density, log_objects, objects, clutter = (x[0] for x in arrays[8:13])
    points, variances = arrays[13:]

    detectable = weights * found / np.maximum(found + missed, 1e-300)
    background = np.zeros(len(points)) + objects * born + clutter * density
    # A Poisson law gives the number of detections outright. Under another, all the unseen objects
    # are taken to be detected, which can only hide an excess.
    known = detectable.sum()
    first_seen = max(objects - weights[found + missed > 0].sum(), 0.0)
    if counts.factorised:
        first_seen = min(first_seen, max(-log_objects[0] - known, 0.0))

    axes = (*search_axes(size, terms.periods), -1, -1)[:2]
    periods = np.array(terms.periods or [0.0] * size, dtype=np.float64)
    grid = build_grid(points, len(points), *axes)
    scene = _Scene(points, variances, variances.max(0, initial=0.0), periods, *grid)
    held = np.flatnonzero((weights > _HELD) & (detectable > 0))
    totals, rows = np.zeros(len(Counts._fields) + 3 * size), np.zeros((len(held), 3, size))
    spread = jacobian @ covariances @ jacobian.swapaxes(-1, -2) + noise
    _match(scene, weights, detectable, centres, spread, noise, background, held, totals, rows)
    totals[3:5] = clutter + first_seen, known + first_seen
    totals[7] = len(held)
    seen = rows[:, 1, 0] > 0
    return Matched(totals, labels[held[seen]], rows[seen])


def _on_host(tensors: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """The tensors in the CPU's memory, after a single wait for the device."""
    if tensors[0].device.type == "cpu":
        return tensors
    flat = torch.cat([x.reshape(-1).double() for x in tensors]).cpu()
    pieces = zip(flat.split([x.numel() for x in tensors]), tensors, strict=True)
    return tuple(piece.view(x.shape).to(x.dtype) for piece, x in pieces)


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


@kernel
def _match(
    scene: _Scene,
    weights: Floats,
    detectable: Floats,
    centres: Floats,
    spread: Floats,
    noise: Floats,
    background: Floats,
    held: Integers,
    totals: Floats,
    objects: Floats,
) -> None:
    detections, size = scene.points.shape
    index, pairs = np.empty(detections, np.int64), np.empty((detections, 2 + 2 * size))
    intensity = background.copy()
    for j in range(len(weights)):
        if weights[j] > _FAINT and detectable[j] > 0:
            for k in range(_near(scene, centres[j], spread[j], _GATE, index, pairs)):
                intensity[index[k]] += detectable[j] * pairs[k, 0]
    for z in range(detections):
        totals[2] += background[z] / intensity[z] if intensity[z] > 0 else 1.0

    # Two readings of one place differ by twice the noise's variance, and nine in ten by less than
    # this squared distance.
    close, start = 2 * (size + 1.8 * math.sqrt(size)), len(totals) - 3 * size
    beyond = math.sqrt(close) * 2 ** (1 / size)
    for i in range(len(held)):
        j, best, likeliest, matched = held[i], -1, 0.0, 0.0
        # An intensity may give one object a weight of up to about 2. More is a crowd of births.
        single = 1 / max(weights[j] / 2, 1.0)
        for k in range(_near(scene, centres[j], spread[j], _GATE, index, pairs)):
            z = index[k]
            whole = max(intensity[z], 1e-300)
            chance = single * detectable[j] * pairs[k, 0] / whole
            matched += chance
            for a in range(size):
                error = pairs[k, 2 + a] / pairs[k, 2 + size + a]
                objects[i, 0, a] += chance * error
                totals[start + a] += chance * error
                totals[start + size + a] += chance * error**2
                totals[start + 2 * size + a] += chance * error**2 * background[z] / whole
            if chance > likeliest:
                best, likeliest = z, chance
                for a in range(size):
                    objects[i, 1, a], objects[i, 2, a] = pairs[k, 2 + size + a], centres[j, a]
        objects[i, 0] /= max(matched, 1.0)
        totals[0] += matched
        totals[1] += detectable[j] / max(weights[j], 1.0)
        if matched > _HELD:
            own = noise[shared(j, len(noise))]
            for k in range(_near(scene, scene.points[best], own, beyond, index, pairs)):
                if index[k] != best:
                    totals[5 if pairs[k, 1] <= close else 6] += min(matched, 1.0)
