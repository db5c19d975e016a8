"""A Kalman filter and smoother for one coordinate that has a position and a velocity.

Over a step dt the position takes a random step of a given variance, and a constant random
acceleration acts on both. This serves a drift path and an object's track alike. The smoother is
the backward recursion of de Jong (1989), which needs no matrix inverse and also tells how much
the data ask for an extra step at each time.
"""

from __future__ import annotations

import numpy as np

from scpf_torch.kernels.compiled.jit import Floats, kernel


@kernel
def forward(
    values: Floats,
    weights: Floats,
    dt: Floats,
    steps: Floats,
    acceleration: float,
    speed: float,
    vague: float,
) -> Floats:
    """Filter a series.

    Args:
        values: (T,) observed positions.
        weights: (T,) their inverse variances, 0 where nothing was observed.
        dt: (T,) the time since the previous entry. NaN starts a new, independent series.
        steps: (T,) the variance of the random step into each entry.
        acceleration: The variance of the acceleration.
        speed: The variance of a series' first velocity.
        vague: The variance of a series' first position, about 0.

    Returns:
        (6, T): the predicted position, its variance, its covariance with the velocity, the
        innovation, the innovation's inverse variance, and the filtered velocity.
    """
    out = np.empty((6, len(values)))
    x = v = xx = xv = vv = 0.0
    for t in range(len(values)):
        h = dt[t]
        if np.isnan(h):
            x, v, xx, xv, vv = 0.0, 0.0, vague, 0.0, speed
        else:
            x += h * v
            xx += h * (2 * xv + h * vv) + steps[t] + acceleration * h**4 / 4
            xv += h * vv + acceleration * h**3 / 2
            vv += acceleration * h**2
        kept = 1 / (1 + weights[t] * xx)
        innovation, precision = values[t] - x, weights[t] * kept
        out[0, t], out[1, t], out[2, t], out[3, t], out[4, t] = x, xx, xv, innovation, precision
        x += xx * precision * innovation
        v += xv * precision * innovation
        vv = max(vv - xv * xv * precision, 0.0)
        xx *= kept
        xv *= kept
        out[5, t] = v
    return out


@kernel
def backward(filtered: Floats, dt: Floats) -> Floats:
    """Smooth the output of `forward` on a single series.

    Returns:
        (4, T): the position's mean and variance, then the slope and curvature of the log
        likelihood in a shift of all positions from that entry on.
    """
    out = np.empty((4, len(dt)))
    rx = rv = nxx = nxv = nvv = 0.0
    for t in range(len(dt) - 1, -1, -1):
        xx, xv, precision = filtered[1, t], filtered[2, t], filtered[4, t]
        kept, gain = 1 - xx * precision, xv * precision
        rx = precision * filtered[3, t] + kept * rx - gain * rv
        nxx = precision + kept * kept * nxx - 2 * kept * gain * nxv + gain * gain * nvv
        nxv = kept * nxv - gain * nvv
        out[0, t] = filtered[0, t] + xx * rx + xv * rv
        out[1, t] = max(xx - xx * xx * nxx - 2 * xx * xv * nxv - xv * xv * nvv, 0.0)
        out[2, t], out[3, t] = rx, nxx
        h = dt[t]
        rv += h * rx
        nvv += h * (2 * nxv + h * nxx)
        nxv += h * nxx
    return out


@kernel
def resmooth(filtered: Floats, dt: Floats, values: Floats) -> Floats:
    """(T,) the smoothed positions of other values, by the gains in the output of `forward`."""
    out, innovations = np.empty(len(dt)), np.empty(len(dt))
    x = v = rx = rv = 0.0
    for t in range(len(dt)):
        x += dt[t] * v if t else 0.0
        out[t], innovations[t] = x, values[t] - x
        x += filtered[1, t] * filtered[4, t] * innovations[t]
        v += filtered[2, t] * filtered[4, t] * innovations[t]
    for t in range(len(dt) - 1, -1, -1):
        xx, xv, precision = filtered[1, t], filtered[2, t], filtered[4, t]
        rx = precision * innovations[t] + (1 - xx * precision) * rx - xv * precision * rv
        out[t] += xx * rx + xv * rv
        rv += dt[t] * rx
    return out
