"""The noises and modes of motion that make the detections of known tracks likeliest."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from scpf_torch.kernels.compiled.jit import Floats, kernel
from scpf_torch.kernels.interface import TINY

MOST_MODES = 3  # each more multiplies the filter's work
# A further mode must raise the log likelihood by this much in all, and this much a detection.
# A pilot's few wrong associations look like manoeuvres, and give less.
_WORTH_A_MODE = 10.0, 0.01
_APART = 6.0  # the ratio of a new mode's noise to that of its neighbour, to start from
_FAR = -18.0  # the exponent of a normal density at six standard deviations
_MOST_DRAWS = 0.3  # of a mode in a scan: the fit allows one only between two detections
_NEW_SHARE = 0.15  # a new mode's, to start from
# A fit moves the log of each value by at most so much, under a weak prior that holds what the data
# leave open. It ends at a gain in log likelihood that no setting would show.
_MOST_CHANGE, _PRIOR_VARIANCE, _TOLERANCE = 6.0, 6.0, 0.05
_MOST_STEPS, _MOST_TRIALS, _NUDGE = 30, 6, 1e-5  # Newton steps, lengths of each, finite difference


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
    """K modes of motion, between which an object switches at random.

    Attributes:
        moving: (K,) 1 for nearly constant velocity, and 0 for a random walk.
        noises: (K,) the process noise of each.
        shares: (K,) the probability of drawing each.
        intervals: (K,) the mean time between an object's reports; or empty.
        miss_odds: (K,) the odds against a detection in a scan; or empty.
        switch_rate: The number of times that a mode is drawn afresh in one unit of time.
        measurement_noise, birth_speed, time_noise: The standard deviations of a detection, of a
            new object's velocity, and of a detection's time.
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


def log_likelihood(steps: Steps, modes: Modes) -> float:
    """The log likelihood of each track's detections given its first, up to a constant."""
    return float(log_densities(steps, modes).sum())


@kernel
def log_densities(steps: Steps, modes: Modes) -> Floats:
    """(B,) the log density of each detection given its track's earlier ones, or 0 for a first.

    The filter is that of interacting multiple models (Blom and Bar-Shalom 1988).
    All axes share one covariance of position and velocity: its entries xx, xv and vv.
    """
    count, axes = len(modes.noises), steps.points.shape[1]
    chance, mean, spread = np.empty(count), np.empty((count, axes, 2)), np.empty((count, 3))
    pooled, terms, h = np.empty((axes, 2)), np.zeros(len(steps.gaps)), steps.step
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
            # Far out, the density falls slowly, so that a wrong link counts little.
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
        terms[i] = math.log(evidence)
    return terms


def fitted(steps: Steps, start: Modes, fixed: Collection[str]) -> tuple[Modes, float]:
    """The likeliest modes near `start`, with the `fixed` fields kept; and their log likelihood."""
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
        return modes._replace(shares=modes.shares / modes.shares.sum())

    if not names or not ends[-1]:
        return start, log_likelihood(steps, start)
    highest = np.full(ends[-1], _MOST_CHANGE)
    if "switch_rate" in names:
        most = math.log(_MOST_DRAWS / steps.step / start.switch_rate)
        highest[ends[names.index("switch_rate")] - 1] = np.clip(most, -_MOST_CHANGE, _MOST_CHANGE)
    best = at(_maximised(lambda change: log_densities(steps, at(change)), highest))
    return best, log_likelihood(steps, best)


def _maximised(terms: Callable[[Floats], Floats], highest: Floats) -> Floats:
    """The point (V,) near 0, and at most `highest`, where the sum of `terms` (B,) is greatest.

    The terms are log densities of successive detections, so the outer product of their gradients
    estimates the Fisher information. Newton steps with that matrix need a few gradients, where
    L-BFGS needs dozens (Berndt, Hall, Hall and Hausman 1974).
    """

    def evaluated(point: Floats) -> tuple[float, Floats, Floats]:
        values = terms(point := point.clip(-_MOST_CHANGE, highest))
        return values.sum() - point @ point / (2 * _PRIOR_VARIANCE), point, values

    eye = np.eye(len(highest))
    height, point, values = evaluated(np.zeros(len(highest)))
    for _ in range(_MOST_STEPS):
        scores = np.array([terms(point + _NUDGE * axis) - values for axis in eye]) / _NUDGE
        slope = scores.sum(1) - point / _PRIOR_VARIANCE
        free = np.where(slope > 0, point < highest, point > -_MOST_CHANGE)
        scores *= free[:, None]
        step = np.linalg.solve(scores @ scores.T + eye / _PRIOR_VARIANCE, slope * free)
        step /= max(abs(step).max(), 1.0)
        # Far from the peak the step may be much too short, or too long.
        best = evaluated(point + step)
        factor = 2.0 if best[0] > height else 0.5
        for _ in range(_MOST_TRIALS):
            step = factor * step
            if (trial := evaluated(point + step))[0] <= best[0] and best[0] > height:
                break
            best = trial
        gain = best[0] - height
        if gain > 0:
            height, point, values = best
        if gain < _TOLERANCE:
            break
    return point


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
