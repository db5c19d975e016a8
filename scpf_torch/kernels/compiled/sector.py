"""How far points lie inside a sector of the plane whose edges may be blurred."""

from __future__ import annotations

import math

import numpy as np

from scpf_torch.kernels.compiled.jit import Floats, inlined, shared
from scpf_torch.kernels.compiled.small import wrapped
from scpf_torch.kernels.compiled.threads import per_particle


def in_sector(
    points: Floats, apex: Floats, middle: Floats, size: tuple[float, ...], blur: tuple[float, ...]
) -> Floats:
    """(N, J) from 0 to 1, for points (N|1, J, D) and sectors at `apex` (N|1, 2), `middle` (N|1,).

    `size` and `blur` each hold a range and an angle.
    """
    out = np.empty((max(len(points), len(apex), len(middle)), points.shape[1]))
    _in_sector(len(out), points, apex, middle, np.array([*size, *blur], np.float64), out)
    return out


@inlined
def _inside(margin: float, blur: float) -> float:
    return min(max(0.5 + margin / blur, 0.0), 1.0) if blur else 1.0 if margin >= 0 else 0.0


@per_particle
def _in_sector(
    n: int, points: Floats, apex: Floats, middle: Floats, shape: Floats, out: Floats
) -> None:
    row, own, heading = shared(n, len(points)), shared(n, len(apex)), middle[shared(n, len(middle))]
    for j in range(out.shape[1]):
        x, y = points[row, j, 0] - apex[own, 0], points[row, j, 1] - apex[own, 1]
        out[n, j] = _inside(shape[0] - math.sqrt(x * x + y * y), shape[2])
        if out[n, j] > 0 and shape[1] < 2 * math.pi:
            aside = abs(wrapped(math.atan2(y, x) - heading, 2 * math.pi))
            out[n, j] *= _inside(shape[1] / 2 - aside, shape[3])
