"""A Kalman filter and smoother for one coordinate that has a position and a velocity.

Over a step dt the position takes a random step of a given variance, and a constant random
acceleration acts on both. This serves a drift path and an object's track alike. The smoother is
the backward recursion of de Jong (1989, "Smoothing and interpolation with the state-space model"),
which needs no matrix inverse and also gives the evidence for a jump at each time.

`smoothing.trajectories.smoother` has the same recursion for states of any size. This scalar form is
kept because it is 28 times as fast (21 against 590 ns a scan), and one fit makes thousands of
passes over the recording.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numba.extending import register_jitable

from scpf_torch.kernels.compiled.jit import Floats, kernel

# The position x and velocity v, and their covariances xx, xv and vv: numbers in compiled code, or
# arrays of one shape.
State: TypeAlias = tuple[Any, ...]


@register_jitable
def predict(state: State, dt: float, step: float, acceleration: float) -> State:
    """The state a time `dt` later, given the variances of the random step and the acceleration."""
    x, v, xx, xv, vv = state
    return (
        x + dt * v,
        v,
        xx + (dt * (2 * xv + dt * vv) + step + acceleration * dt**4 / 4),
        xv + (dt * vv + acceleration * dt**3 / 2),
        vv + acceleration * dt**2,
    )


@register_jitable(error_model="numpy")
def update(state: State, value: Any, weight: Any) -> tuple[State, Any]:
    """The state given a position with this inverse variance, and that of its innovation."""
    x, v, xx, xv, vv = state
    kept = 1 / (1 + weight * xx)
    innovation, precision = value - x, weight * kept
    x, v = x + xx * precision * innovation, v + xv * precision * innovation
    return (x, v, xx * kept, xv * kept, np.maximum(vv - xv * xv * precision, 0.0)), precision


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
    first: State = 0.0, 0.0, vague, 0.0, speed
    state = first
    for t in range(len(values)):
        state = first if np.isnan(dt[t]) else predict(state, dt[t], steps[t], acceleration)
        x, _, xx, xv, _ = state
        out[0, t], out[1, t], out[2, t], out[3, t] = x, xx, xv, values[t] - x
        state, out[4, t] = update(state, values[t], weights[t])
        out[5, t] = state[1]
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
