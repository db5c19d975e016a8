"""Which detections lie in the gate of each of one particle's components."""

from __future__ import annotations

import math
from collections.abc import Sized

import numpy as np

from scpf_torch.kernels.compiled.grid import Ruler, cell
from scpf_torch.kernels.compiled.jit import Floats, Integers, inlined, inner, shared
from scpf_torch.kernels.compiled.small import factor, scratch, whiten, wrapped
from scpf_torch.kernels.compiled.terms import Terms


@inner
def project(
    state: Sized, measured: Sized, n: int, covariances: Floats, terms: Terms
) -> tuple[Floats, Floats]:
    """H P (J, Z, D) and H P H' + R (J, Z, Z) of each component that can be detected."""
    size, width = len(state), len(measured)
    found = terms.found[n]
    jacobian = terms.jacobian[shared(n, len(terms.jacobian))]
    noise = terms.noise[shared(n, len(terms.noise))]
    cross, spread = np.empty((len(found), width, size)), np.empty((len(found), width, width))
    half = scratch((state,))
    for j in range(len(found)):
        if found[j] <= 0:
            continue
        own, own_noise = shared(j, len(jacobian)), shared(j, len(noise))
        for y in range(width):
            for x in range(size):
                total = 0.0
                for k in range(size):
                    total += jacobian[own, y, k] * covariances[j, k, x]
                half[x] = total
            for x in range(size):
                cross[j, y, x] = half[x]
            for other in range(y + 1):
                total = noise[own_noise, y, other]
                for k in range(size):
                    total += half[k] * jacobian[own, other, k]
                spread[j, y, other] = total
    return cross, spread


@inlined
def factor_spread(width: int, spread: Floats, j: int, extra: Floats, z: int, root: Floats) -> float:
    """Put the root of a pair's innovation covariance in `root`, as `factor` does."""
    for y in range(width):
        for other in range(y + 1):
            root[y, other] = spread[j, y, other]
        if len(extra):
            root[y, y] += extra[z, y]
    return factor(root, width)


@inner
def pair_up(
    measured: Sized,
    n: int,
    spread: Floats,
    terms: Terms,
    rows: Ruler,
    columns: Ruler,
    gate: float,
    pairs: Integers,
    weights: Floats,
) -> int:
    """List the (component, detection) pairs in the gate as far as there is room; count them all."""
    width, number = len(measured), 0
    found, centres = terms.found[n], terms.centres[shared(n, len(terms.centres))]
    detections, extra, most_extra = terms.detections, terms.extra_variance, terms.most_extra
    starts, order, periods = terms.starts, terms.order, terms.periods
    root, residual = scratch((measured, measured)), scratch((measured,))
    down, across, normaliser = rows.axis, columns.axis, (2 * math.pi) ** (-width / 2)
    for j in range(len(found)):
        if found[j] <= 0:
            continue
        tall = gate * math.sqrt(spread[j, down, down] + most_extra[down])
        wide = gate * math.sqrt(spread[j, across, across] + most_extra[across])
        left = cell(columns, centres[j, across] - wide)
        right = cell(columns, centres[j, across] + wide)
        scale = 0.0
        for row in range(
            cell(rows, centres[j, down] - tall), cell(rows, centres[j, down] + tall) + 1
        ):
            base = row * columns.cells
            for place in range(starts[base + left], starts[base + right + 1]):
                z = order[place]
                if scale == 0 or len(extra):
                    scale = factor_spread(width, spread, j, extra, z, root)
                for y in range(width):
                    residual[y] = wrapped(detections[z, y] - centres[j, y], periods[y])
                distance = whiten(root, residual, width)
                if distance <= gate * gate:
                    if number < len(weights):
                        pairs[number, 0], pairs[number, 1] = j, z
                        weights[number] = found[j] * normaliser * scale * math.exp(-distance / 2)
                    number += 1
    return number
