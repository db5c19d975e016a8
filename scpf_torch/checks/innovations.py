"""Are the innovations the stated size, unbiased, white, and even across the field?"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scpf_torch.checks.matching import Moments
from scpf_torch.checks.record import Residuals, SensorFit
from scpf_torch.checks.stretches import Stretches, share, surprising, variance_surprise
from scpf_torch.checks.table import Check
from scpf_torch.kernels.compiled.jit import Floats, Integers

# Error bars that are 1.5 times too narrow turn 95% intervals into 80% ones.
_SIZE = 1.5
_BRIEF_SIZE = 2.0  # for less than a quarter of the run
_PULL = 3.0  # the deviations by which a bias may move the estimate
_CORRELATION = 2.0  # the factor on the error of an average; the error bars are widened for less
_SHORTEST_MEMORY = 8  # scans; about as many as an object's own estimate rests on
_FIELD = 0.7  # a pattern of this many deviations adds half to the innovations' variance
_LEAST_KEPT = 0.2  # see `variance_ratio`


class Excess(NamedTuple):
    """A variance over the one stated, and the `surprise` of that."""

    ratio: float
    surprise: float

    @property
    def sure(self) -> float:
        """The ratio if it is beyond chance, and otherwise 1."""
        return self.ratio if self.surprise > surprising() else 1.0


def variance_ratio(matched: Floats, moments: Moments) -> Floats:
    """(..., Z) the innovations' variance over the stated one, from sums over (...,) matches.

    Innovations that are too wide are partly taken for clutter, so their mean square understates
    them. Stein's identity says by how much: `doubtful` is to be taken off both sums. In dense
    clutter that leaves a noisy difference, so some of the divisor is always kept.
    """
    matched = matched[..., None]
    taken = np.minimum(moments.doubtful, (1 - _LEAST_KEPT) * np.minimum(matched, moments.second))
    return share(moments.second - taken, matched - taken)


def _sizes(fit: SensorFit, add_up: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
    """(W, Z) the ratio of variances in each of W sums over scans, and its surprise."""
    matched, sums = add_up(fit.counts.matched), Moments(*map(add_up, fit.moments))
    plain = share(sums.second, matched[:, None], 1.0)
    return variance_ratio(matched, sums), variance_surprise(plain, matched[:, None])


def size_excess(fit: SensorFit) -> float:
    """The widest axis's ratio of variances over the whole run; at most 1 unless beyond chance."""
    ratio, surprise = _sizes(fit, lambda values: values.sum(0, keepdims=True))
    pairs = zip(np.nan_to_num(ratio[0], nan=1.0), surprise[0], strict=True)
    return max(min(Excess(*each).sure, each[0]) for each in pairs)


def size_check(stretches: Stretches, fit: SensorFit) -> Check:
    """Are the innovations wider than the model says? Narrower ones only make it cautious."""
    ratio, surprise = _sizes(fit, stretches.sums)
    size = np.sqrt(ratio)
    limit = np.where(4 * stretches.lengths >= stretches.lengths[0], _SIZE, _BRIEF_SIZE)
    (at, axis), passed = stretches.worst(size > limit[:, None], surprise)
    where, name = stretches.where(at), stretches.wording.axis(axis, size.shape[1])
    message = f"{where}: the innovations in {name} are {size[at, axis]:.2g} times the stated size"
    if not passed:
        message += (
            ". Raise the measurement's noise, or look for what the model leaves out, such as a "
            "faster motion, a clock offset or a distortion"
        )
    return Check("size", f"{where}, {name}", size[at, axis], limit[at], passed, message)


def bias_check(stretches: Stretches, fit: SensorFit, memory: float | None) -> Check:
    """Does a mean innovation pull on a parent that averages `memory` scans, if there is one?

    Were the parent free to follow them, n matches with the mean e would move it by e sqrt(n)
    of its standard deviations.
    """
    matched, first = stretches.sums(fit.counts.matched), stretches.sums(fit.moments.first)
    mean = share(first, matched[:, None], 0.0)
    averaged = np.ones_like(matched)
    if memory is not None:
        averaged = np.maximum(matched * np.minimum(memory / stretches.lengths, 1.0), 1.0)
    # With no parent, only an offset as large as the noise itself is of any concern.
    limit = np.minimum(_PULL / np.sqrt(averaged), 1.0)
    surprise = mean * first / (2 * max(size_excess(fit), 1))
    (at, axis), passed = stretches.worst(abs(mean) > limit[:, None], surprise)
    where, name = stretches.where(at), stretches.wording.axis(axis, mean.shape[1])
    message = (
        f"{where}: the detections lie {mean[at, axis]:+.2g} standard deviations in {name} from "
        f"where they are expected, on average over {matched[at]:.0f} matches"
    )
    if not passed:
        message += (
            ". The estimate does not follow them: allow the parent larger steps or a jump, widen "
            "its prior, or give this sensor an offset or a clock error of its own"
        )
    return Check("bias", f"{where}, {name}", abs(mean[at, axis]), limit[at], passed, message)


def _group_sums(group: Integers, values: Floats) -> Floats:
    """The sums (G, K) of values (R, K) in each of the groups (R,) 0, 1, ..."""
    return np.stack([np.bincount(group, column) for column in values.T], 1)


def _shared_error(group: Integers, error: Floats) -> Excess:
    """The variance of the groups' sums of errors (R, Z), over that of independent errors."""
    sums, squares, fourths = (_group_sums(group, x) for x in (error, error**2, (error**2) ** 2))
    total, variance = squares.sum(), 2 * (squares**2 - fourths).sum()
    if not variance > 1e-12 * total**2:
        return Excess(1.0, 0.0)
    ratio = (sums**2).sum() / total
    return Excess(float(ratio), float(variance_surprise(ratio, 2 * total**2 / variance)))


def persistence(residuals: Residuals, scans: float) -> Excess:
    """How much less than white noise an object's innovations cancel over so many scans."""
    block = residuals.scan // max(round(scans), 1)
    objects = np.unique(residuals.label, return_inverse=True)[1]
    keys = objects * (block.max(initial=0) + 1) + block
    return _shared_error(np.unique(keys, return_inverse=True)[1], residuals.error)


def jitter(residuals: Residuals) -> Excess:
    """How much less than independent ones the innovations of one scan cancel."""
    return _shared_error(residuals.scan, residuals.error)


def correlation_check(stretches: Stretches, fit: SensorFit, memory: float | None) -> Check:
    """Do errors repeat, so that averaging removes less of them than the error bars assume?"""
    scans = max(memory or 0, _SHORTEST_MEMORY)
    lasting, common = persistence(fit.residuals, scans), jitter(fit.residuals)
    worse = max(lasting, common, key=lambda excess: (excess.sure, excess.ratio))
    # Errors that are smaller than stated can afford to repeat.
    room = min(size_excess(fit), 1)
    factor, where = math.sqrt(worse.ratio * room), stretches.where()
    passed = math.sqrt(worse.sure * room) <= _CORRELATION
    kind = f"each object's innovations over {scans:.0f} scans"
    advice = (
        "Each object is off in a way of its own: look for a wrong motion of the objects, a clock "
        "offset, or a distortion or a sensor's place that the model leaves out"
    )
    if worse is common:
        kind = "the innovations of one scan"
        advice = "Whole scans move together: allow the parent larger steps, or add particles"
    message = f"{where}: the mean of {kind} is {factor:.2g} times the size that the model gives it"
    message += "" if passed else f". {advice}"
    return Check("correlation", where, factor, _CORRELATION, passed, message)


def field_check(stretches: Stretches, fit: SensorFit) -> Check:
    """Do the innovations change linearly across the field, as a rotation or a scale makes them?"""
    scan, _, error, deviation, place = fit.residuals
    size, total = error.shape[1], len(stretches.times)
    spread = place.std(0) if len(place) else np.ones(size)
    spread[spread == 0] = 1.0
    across = (place - place[:1]) / spread
    design = np.c_[np.ones(len(scan)), across]

    def summed(left: Floats, right: Floats) -> Floats:
        by_scan = [[np.bincount(scan, a * b, total) for a in left.T] for b in right.T]
        return stretches.sums(np.array(by_scan, dtype=np.float64).T)

    # Least squares in each stretch, with the mean taken out: that is the bias check's.
    squares, products = summed(design, design), summed(design, error)
    number = squares[:, 0, 0]
    centre = share(squares[:, 1:, :1], number[:, None, None], 0.0)
    scatter = squares[:, 1:, 1:] - centre * squares[:, :1, 1:]
    products = products[:, 1:] - centre * products[:, :1]
    slopes = np.linalg.solve(scatter + 1e-6 * (1 + number[:, None, None]) * np.eye(size), products)
    explained = (slopes * products).sum(1)
    pattern = np.sqrt(share(explained.max(1).clip(0), number))
    surprise = variance_surprise(explained.sum(1) / size**2, np.array(size**2))
    surprise /= max(size_excess(fit), 1)
    (at,), passed = stretches.worst(pattern > _FIELD, surprise)
    where = stretches.where(at)
    message = f"{where}: the innovations change by {pattern[at]:.2g} deviations across the field"
    if not passed:
        gradient = (slopes[at] / spread[:, None] * np.median(deviation, 0)).T
        message += f". {_describe(gradient, explained[at], stretches)}"
    return Check("field", where, pattern[at], _FIELD, passed, message)


def _describe(gradient: Floats, explained: Floats, stretches: Stretches) -> str:
    """What a gradient (Z, Z) of the residuals, which explains so much (Z,) of each, looks like."""
    size = len(gradient)
    plane = gradient[:2, :2]
    if size > 1 and explained[:2].sum() > explained[2:].sum():
        # The parts of a 2 x 2 matrix are orthogonal: one dominates if it holds 3/4 of the squares.
        most = 0.75 * (plane**2).sum() / 2
        if ((plane[1, 0] - plane[0, 1]) / 2) ** 2 > most and explained[:2].min() > 0:
            return "The field seems to turn: let the parent include a rotation"
        if (np.trace(plane) / 2) ** 2 > most:
            return "The field seems to grow or shrink: let the parent include a scale"
    name = stretches.wording.axis(int(explained.argmax()), size)
    return (
        f"The error in {name} depends on the place: look for a wrong scale or direction of that "
        "axis, a sensor that is not where the model has it, or a clock offset"
    )
