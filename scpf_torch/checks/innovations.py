"""Are the innovations the stated size, unbiased, white, and even across the field?"""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from scpf_torch.checks.episodes import Episodes, judged
from scpf_torch.checks.matching import Moments
from scpf_torch.checks.record import SensorFit
from scpf_torch.checks.stretches import (
    SENSOR_MOVES,
    Stretches,
    share,
    surprising,
    variance_surprise,
)
from scpf_torch.checks.table import Check
from scpf_torch.kernels.compiled.jit import Floats, Integers

# Error bars that are 1.5 times too narrow turn 95% intervals into 80% ones.
_SIZE = 1.5
_BRIEF_SIZE = 2.0  # for less than a quarter of the run
_PULL = 3.0  # the standard deviations by which a bias may move the estimate
_CORRELATION = 2.0  # the factor on the error of an average; the error bars are widened for less
_SHORTEST_MEMORY = 8  # scans; about as many as an object's own estimate rests on
_FIELD = 0.7  # a pattern of this many standard deviations adds half to the innovations' variance
_SKEW = 0.5  # errors that are less skewed than this have their mode near their mean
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


class Innovations:
    """One sensor's `fit` in its `stretches`, and what several checks need of it.

    Attributes:
        matched: (W,) the matches in each stretch.
        sums: (W, Z) the moments there.
        ratio, surprise: (W, Z) the innovations' variance over the stated one, and its surprise.
        size: The widest axis's ratio over the whole run; at most 1 unless beyond chance.
        jitter: How much less than independent ones the innovations of one scan cancel.
    """

    def __init__(self, fit: SensorFit, stretches: Stretches) -> None:
        self.fit, self.stretches = fit, stretches
        self.matched = matched = stretches.sums(fit.counts.matched)
        self.sums = sums = Moments(*stretches.sums(np.stack(fit.moments, 1)).swapaxes(0, 1))
        plain = share(sums.second, matched[:, None], 1.0)
        self.ratio = variance_ratio(matched, sums)
        self.surprise = variance_surprise(plain, matched[:, None])
        whole = self.ratio[0] if matched[0] > 0 else plain[0]
        pairs = zip(whole, self.surprise[0], strict=True)
        self.size = float(max(min(Excess(*each).sure, each[0]) for each in pairs))
        residuals = fit.residuals
        counted = np.ones(len(residuals.scan))
        if not stretches.wording.has_parent:  # see `_mostly_new`
            counted[np.unique(residuals.label, return_index=True)[1]] = 0.0
        self.jitter = _shared_error(residuals.scan, counted[:, None] * residuals.error)
        order = np.argsort(residuals.label, kind="stable")
        self._scan, self._error = residuals.scan[order], residuals.error[order]
        self._new_object = np.diff(residuals.label[order]) != 0
        self._persistence: dict[int, Excess] = {}

    def persistence(self, scans: float) -> Excess:
        """How much less than white noise an object's innovations cancel over so many scans."""
        if (length := max(round(scans), 1)) not in self._persistence:
            group = np.zeros(len(self._scan), np.int64)
            group[1:] = (self._new_object | (np.diff(self._scan // length) != 0)).cumsum()
            self._persistence[length] = _shared_error(group, self._error)
        return self._persistence[length]

    def harm(self, memory: float) -> float:
        """The factor by which the misfit raises the variance of an average over so many scans."""
        return self.size * max(self.jitter.sure, self.persistence(memory).sure)


def size_check(found: Innovations) -> Check:
    """Are the innovations wider than the model says? Narrower ones only make it cautious."""
    stretches, ratio, surprise = found.stretches, found.ratio, found.surprise
    size = np.sqrt(ratio)
    limit = np.where(stretches.lasting, _SIZE, _BRIEF_SIZE)
    (at, axis), passed = stretches.worst(size > limit[:, None], surprise)
    where, name = stretches.where(at), stretches.wording.axis(axis, size.shape[1])
    message = f"{where}: the innovations in {name} are {size[at, axis]:.2g} times the stated size"
    if not passed:
        message += (
            ". Raise the measurement's noise, or look for what the model leaves out, such as a "
            "faster motion, a clock offset or a distortion"
        )
    return Check("size", f"{where}, {name}", size[at, axis], limit[at], passed, message)


def bias_check(found: Innovations, memories: Collection[float]) -> tuple[Check, Episodes]:
    """Does a mean innovation pull on quantities that average so many scans, if there are any?

    Were one free to follow them, n matches with the mean e would move it by e sqrt(n) of its
    standard deviations. It forgets part of a longer stretch, and dilutes a shorter one.
    """
    stretches, matched, first = found.stretches, found.matched, found.sums.first
    mean = share(first, matched[:, None], 0.0)
    spans = np.reshape([*memories], (-1, 1)) / stretches.lengths
    averaged = np.maximum(matched * np.minimum(spans, 1 / spans).max(0, initial=0.0), 1.0)
    # With no parent, only an offset as large as the noise itself is of any concern.
    limit = np.minimum(_PULL / np.sqrt(averaged), 1.0)
    surprise = mean * first / (2 * max(found.size, 1))
    matters = (abs(mean) > limit[:, None]) & (surprise > surprising(surprise.size))
    # Only a parent has error bars to widen.
    pulls = np.where(matters, mean**2, 0.0).max(1) * averaged * bool(memories)
    episodes, fails = Episodes.of(stretches, 1 + pulls), judged(stretches) | (not memories)
    if not memories:
        fails &= ~_mostly_new(found)
    (at, axis), passed = stretches.worst(matters & fails[:, None], surprise)
    where, name = stretches.where(at), stretches.wording.axis(axis, mean.shape[1])
    message = (
        f"{where}: the detections lie {mean[at, axis]:+.2g} standard deviations in {name} from "
        f"where they are expected, on average over {matched[at]:.0f} matches"
    )
    if not passed:
        message += stretches.wording.advice(
            ". The estimate does not follow them: allow the parent larger steps or a jump, widen "
            "its prior, or give this sensor an offset or a clock error of its own",
            f". If the objects accelerate together, raise their process noise. {SENSOR_MOVES}",
        )
    message += episodes.note(stretches) if passed else ""
    row = Check("bias", f"{where}, {name}", abs(mean[at, axis]), limit[at], passed, message)
    return row, episodes


def _mostly_new(found: Innovations) -> np.ndarray:
    """(W,) the stretches in which most objects are predicted for the first time.

    A new object's velocity has a prior mean of 0. So those that arrive in one flow are all off to
    one side in their next scan, and no harm comes of it.
    """
    scan, label = found.fit.looks[:2]
    first, total = scan[np.unique(label, return_index=True)[1]], len(found.fit.times)
    counts = (np.bincount(x, None, total).astype(np.float64) for x in (first, scan))
    new, looks = map(found.stretches.sums, counts)
    return np.asarray(2 * new >= looks)


def skew_check(found: Innovations, memory: float | None) -> Check:
    """Do the errors lean to one side, so that their mean, which the parent follows, is off centre?

    The mean lies about half the skewness from the mode, in standard deviations.
    """
    stretches, matched = found.stretches, found.matched[0]
    first, second, third = (x[0] / max(matched, 1) for x in found.sums[:3])
    variance = second - first**2
    # Errors that are smaller than stated can afford to lean.
    skew = (third - 3 * first * variance - first**3) / variance.clip(1) ** 1.5
    averaged = matched * min((memory or 0) / len(stretches.times), 1.0)
    limit = max(_SKEW, 2 * _PULL / math.sqrt(averaged)) if averaged else math.inf
    axis = int(abs(skew).argmax())
    # A normal sample's skewness has the variance 6 / n. Heavy tails give it several times that.
    passed = abs(skew[axis]) <= limit or matched * skew[axis] ** 2 / 24 <= surprising()
    where, name = stretches.where(), stretches.wording.axis(axis, len(skew))
    message = f"{where}: the innovations in {name} have the skewness {skew[axis]:+.2g}"
    if not passed:
        message += (
            ". Errors to one side, as from reflections or delays, pull the estimate their way: "
            "remove those detections, or raise the noise"
        )
    return Check("skew", f"{where}, {name}", abs(skew[axis]), limit, passed, message)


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


def correlation_check(found: Innovations, memory: float | None) -> Check:
    """Do errors repeat, so that averaging removes less of them than the error bars assume?"""
    scans = max(memory or 0, _SHORTEST_MEMORY)
    lasting, common = found.persistence(scans), found.jitter
    worse = max(lasting, common, key=lambda excess: (excess.sure, excess.ratio))
    # Errors that are smaller than stated can afford to repeat.
    room = min(found.size, 1)
    factor, where = math.sqrt(worse.ratio * room), found.stretches.where()
    passed = math.sqrt(worse.sure * room) <= _CORRELATION
    kind = f"each object's innovations over {scans:.0f} scans"
    advice = (
        "Each object is off in a way of its own: look for a wrong motion of the objects, a clock "
        "offset, or a distortion or a sensor's place that the model leaves out"
    )
    if worse is common:
        kind = "the innovations of one scan"
        advice = "Whole scans move together" + found.stretches.wording.advice(
            ": allow the parent larger steps, or add particles", f". {SENSOR_MOVES}"
        )
    message = f"{where}: the mean of {kind} is {factor:.2g} times the size that the model gives it"
    message += "" if passed else f". {advice}"
    return Check("correlation", where, factor, _CORRELATION, passed, message)


def field_check(found: Innovations) -> Check:
    """Do the innovations change linearly across the field, as a rotation or a scale makes them?"""
    stretches, (scan, _, error, deviation, place) = found.stretches, found.fit.residuals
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
    surprise /= max(found.size, 1)
    # A linear pattern fits any errors of so few objects. With no parent, those are their own turns.
    shows = (number > (size + 1) * stretches.lengths) | stretches.wording.has_parent
    (at,), passed = stretches.worst((pattern > _FIELD) & shows, surprise)
    where = stretches.where(at)
    message = f"{where}: the innovations change by {pattern[at]:.2g} sd across the field"
    if not passed:
        gradient = (slopes[at] / spread[:, None] * np.median(deviation, 0)).T
        message += f". {_describe(gradient, explained[at], stretches)}"
    return Check("field", where, pattern[at], _FIELD, passed, message)


def _describe(gradient: Floats, explained: Floats, stretches: Stretches) -> str:
    """What a gradient (Z, Z) of the residuals, which explains so much (Z,) of each, looks like."""
    size = len(gradient)
    plane = gradient[:2, :2]

    def remedy(part: str) -> str:
        otherwise = "correct the detections for that, or raise the objects' process noise"
        return stretches.wording.advice(f"let the parent include {part}", otherwise)

    if size > 1 and explained[:2].sum() > explained[2:].sum():
        # The parts of a 2 x 2 matrix are orthogonal: one dominates if it holds 3/4 of the squares.
        most = 0.75 * (plane**2).sum() / 2
        if ((plane[1, 0] - plane[0, 1]) / 2) ** 2 > most and explained[:2].min() > 0:
            return f"The field seems to turn: {remedy('a rotation')}"
        if (np.trace(plane) / 2) ** 2 > most:
            return f"The field seems to grow or shrink: {remedy('a scale')}"
    name = stretches.wording.axis(int(explained.argmax()), size)
    return (
        f"The error in {name} depends on the place: look for a wrong scale or direction of that "
        "axis, a sensor that is not where the model has it, or a clock offset"
    )
