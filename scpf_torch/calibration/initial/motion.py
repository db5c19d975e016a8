"""The noises and modes of motion that make the detections of known tracks likeliest."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from scpf_torch.kernels.compiled.jit import Floats, kernel
from scpf_torch.kernels.interface import TINY

MOST_MODES = 3  # each more multiplies the filter's work
# A further mode must raise the log likelihood by this much in all, and this much a detection.
# A pilot's few wrong associations look like manoeuvres, and give less.
_WORTH_A_MODE = 10.0, 0.01
_APART = 6.0  # the ratio of a new mode's noise to that of its neighbour, to start from
_FAR = -18.0  # the exponent of a normal density at six deviations
_MOST_DRAWS = 0.3  # of a mode in a scan: the fit allows one only between two detections
_NEW_SHARE = 0.15
_REACH = 6.0  # how far each log may move in a fit
_TOLERANCE = 1e-5  # of the log likelihood a detection


class Steps(NamedTuple):
    """B detections in the order of track and time.

    Attributes:
        gaps: (B,) the time since the track's last, or -1 at its first.
        misses: (B,) the scans in between.
        points: (B, P).
        variances: (B,) each one's own.
        step: The usual time between scans, over which an acceleration is constant.
    """

    gaps: Floats
    misses: Floats
    points: Floats
    variances: Floats
    step: float


class Modes(NamedTuple):
    """K modes, as in `TrackSettings`. `moving` (K,) is 1 for ncv.

    `intervals`, and `miss_odds` against a detection, are empty where they play no part.
    """

    moving: Floats
    noises: Floats
    shares: Floats
    intervals: Floats
    miss_odds: Floats
    switch_rate: float
    measurement_noise: float
    birth_speed: float
    time_noise: float = 0.0


@kernel
def log_likelihood(steps: Steps, modes: Modes) -> float:
    """That of each track's detections given its first, by interacting multiple models.

    All axes share one covariance of position and velocity: its entries xx, xv and vv.
    """
    count, axes = len(modes.noises), steps.points.shape[1]
    chance, mean, spread = np.empty(count), np.empty((count, axes, 2)), np.empty((count, 3))
    pooled, total, h = np.empty((axes, 2)), 0.0, steps.step
    for i in range(len(steps.gaps)):
        dt, noise = steps.gaps[i], modes.measurement_noise**2 + steps.variances[i]
        if dt < 0:
            for k in range(count):
                chance[k] = modes.shares[k]
                spread[k, 0], spread[k, 1], spread[k, 2] = noise, 0.0, modes.birth_speed**2
                for a in range(axes):
                    mean[k, a, 0], mean[k, a, 1] = steps.points[i, a], 0.0
            continue
        # One that draws a mode afresh comes from all the modes, pooled.
        all_xx = all_xv = all_vv = evidence = 0.0
        for a in range(axes):
            pooled[a, 0] = pooled[a, 1] = 0.0
            for k in range(count):
                pooled[a, 0] += chance[k] * mean[k, a, 0]
                pooled[a, 1] += chance[k] * mean[k, a, 1]
            for k in range(count):
                x, v, part = mean[k, a, 0] - pooled[a, 0], mean[k, a, 1] - pooled[a, 1], chance[k]
                all_xx += part * (spread[k, 0] + x * x) / axes
                all_xv += part * (spread[k, 1] + x * v) / axes
                all_vv += part * (spread[k, 2] + v * v) / axes
        stays = math.exp(-modes.switch_rate * dt)
        for k in range(count):
            drawn = (1 - stays) * modes.shares[k]
            prior = stays * chance[k] + drawn + TINY
            new, moving, push = drawn / prior, modes.moving[k], modes.noises[k] ** 2
            xx = spread[k, 0] + new * (all_xx - spread[k, 0])
            xv = spread[k, 1] + new * (all_xv - spread[k, 1])
            vv = spread[k, 2] + new * (all_vv - spread[k, 2])
            for a in range(axes):
                x, v = pooled[a, 0] - mean[k, a, 0], pooled[a, 1] - mean[k, a, 1]
                apart = new * (1 - new) / axes
                xx, xv, vv = xx + apart * x * x, xv + apart * x * v, vv + apart * v * v
                mean[k, a, 1] = moving * (mean[k, a, 1] + new * v)
                mean[k, a, 0] += new * x + dt * mean[k, a, 1]
            if moving:
                push, held = push * min(h, dt), min(h, dt)
                xx += 2 * dt * xv + dt * dt * vv + push * dt * (dt * dt / 3 - held * held / 12)
                xv, vv = xv + dt * vv + push * dt * dt / 2, vv + push * dt
            else:
                xx, xv, vv = xx + push * dt, 0.0, 0.0
            blurred = noise
            for a in range(axes):
                blurred += (modes.time_noise * mean[k, a, 1]) ** 2
            whole, exponent = xx + blurred, 0.0
            for a in range(axes):
                residual = steps.points[i, a] - mean[k, a, 0]
                exponent -= residual * residual / whole / 2
                mean[k, a, 0] += xx / whole * residual
                mean[k, a, 1] += xv / whole * residual
            spread[k, 0], spread[k, 1] = xx * blurred / whole, xv * blurred / whole
            spread[k, 2] = max(vv - xv * xv / whole, 0.0)
            # Beyond six deviations the density falls slowly, so that a wrong link counts little.
            exponent = exponent if exponent > _FAR else _FAR - 3 * math.log(exponent / _FAR)
            if len(modes.intervals):
                prior, exponent = prior / modes.intervals[k], exponent - dt / modes.intervals[k]
            if len(modes.miss_odds):
                prior /= 1 + modes.miss_odds[k]
                if steps.misses[i]:
                    exponent -= steps.misses[i] * math.log1p(1 / modes.miss_odds[k])
            chance[k] = TINY + prior * math.exp(exponent) / math.sqrt(whole) ** axes
            evidence += chance[k]
        for k in range(count):
            chance[k] /= evidence
        total += math.log(evidence)
    return total


def fitted(steps: Steps, start: Modes, fixed: Collection[str]) -> tuple[Modes, float]:
    """The likeliest modes near `start`, with the fields in `fixed` as they are; and their worth."""
    unused = {"shares", "switch_rate"} if len(start.noises) == 1 else set()
    unused |= set() if start.moving.any() else {"birth_speed"}
    unused |= set() if start.time_noise else {"time_noise"}
    names = [name for name in Modes._fields[1:] if name not in {*fixed, *unused}]
    ends = np.cumsum([np.size(getattr(start, name)) for name in names], dtype=int)

    def at(change: Floats) -> Modes:
        factors = zip(names, np.split(np.exp(change), ends), strict=False)
        values = {name: getattr(start, name) * factor for name, factor in factors}
        modes = start._replace(
            **{k: x if np.ndim(getattr(start, k)) else x[0] for k, x in values.items()}
        )
        rate = (
            modes.switch_rate
            if "switch_rate" not in names
            else min(modes.switch_rate, _MOST_DRAWS / steps.step)
        )
        return modes._replace(shares=modes.shares / modes.shares.sum(), switch_rate=rate)

    base = log_likelihood(steps, start)
    if not names or not ends[-1]:
        return start, base

    def loss(change: Floats) -> float:
        # The weak pull holds what the data leave open.
        gain = log_likelihood(steps, at(change)) - base - change @ change / 2 / _REACH
        return float(1 - gain / len(steps.gaps))

    best = minimize(
        loss,
        np.zeros(ends[-1]),
        method="L-BFGS-B",
        bounds=[(-_REACH, _REACH)] * ends[-1],
        options={"ftol": _TOLERANCE, "eps": 1e-6},
    )
    return at(best.x), log_likelihood(steps, at(best.x))


def with_another(modes: Modes, moving: float, noise: float, share: float) -> Modes:
    """The modes and one more, which is missed as often as the worst."""
    return modes._replace(
        moving=np.append(modes.moving, moving),
        noises=np.append(modes.noises, noise),
        shares=np.append(modes.shares * (1 - share), share),
        miss_odds=np.append(modes.miss_odds, np.sort(modes.miss_odds)[-1:]),
    )


def chosen(steps: Steps, start: Modes, kinds: Collection[float], fixed: Collection[str]) -> Modes:
    """The fewest modes that serve, of the `kinds` of `moving` allowed. `start` has one mode."""
    needed = max(_WORTH_A_MODE[0], _WORTH_A_MODE[1] * len(steps.gaps))
    # A noise of each kind that moves an object by a detection's noise in a scan.
    usual = {kind: start.measurement_noise / steps.step ** (0.5 + 1.5 * kind) for kind in kinds}
    own = usual | {start.moving[0]: start.noises[0] or usual.get(start.moving[0], 0.0)}
    singles = (start._replace(moving=np.array([x]), noises=np.array([own[x]])) for x in kinds)
    best, worth = max((fitted(steps, x, fixed) for x in singles), key=lambda found: found[1])
    while len(best.noises) < MOST_MODES:
        trials = []
        for kind in kinds:
            alike = best.noises[best.moving == kind]
            noises = (
                (alike.max() * _APART, alike.min() / _APART)
                if len(alike)
                else [usual[kind] / _APART]
            )
            for noise in noises:
                trials.append(fitted(steps, with_another(best, kind, noise, _NEW_SHARE), fixed))
        larger, larger_worth = max(trials, key=lambda found: found[1])
        if larger_worth < worth + needed:
            break
        best, worth = larger, larger_worth
    return best
