"""Maximising a sum of per-scan terms in few evaluations, and the covariance of the maximum.

The steps are quasi-Newton ones, within a box that keeps them safe. Their curvature starts as the
outer product of the scans' scores (Berndt, Hall, Hall and Hausman, 1974), and BFGS updates correct
it. A backward pass gives only the sum of the scores, so each scan's own takes a pass with each
coordinate nudged. That is done only on the first scans, after a long step, and for the errors.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import combinations, count
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh
from scipy.optimize import lsq_linear

Array: TypeAlias = NDArray[np.float64]

_NUDGE = 0.3  # the step of the differences, in standard errors: wide enough to span a pruning
# The same, for second differences. A search may end on a bump of half a nat that merging made, and
# the second span drowns that. It is taken as far as a quarter in the coordinates.
_SPAN, _WIDE_SPAN, _LONGEST_WIDE_SPAN = 1.5, 2.5, 0.25
_RESPAN, _MOST_RESPAN = 1.5, 4  # a span that is off by the first factor changes, up to the second
_SUSPECT = 1.5  # curvature and information differ by this factor less than once in 20 times
_PRIOR_NUDGE = 1e-5  # in the coordinates: a prior is smooth, and costs nothing
_STRIDE, _SWEEPS = 0.9, 8  # a factor of 2.5, so many times: a start may be 1,000 times off
_ROUGHNESS = 2.0  # in nats: how much merging can make a likelihood jump
_FLAT = 1e-4  # the least curvature that counts, in nats over such a span
# In the coordinates, which are mostly logs: the first difference, taken before any standard error
# is known, and the longest first and second difference, over which a likelihood is near quadratic.
_FIRST_NUDGE, _LONGEST_NUDGE, _LONGEST_SPAN = 1e-3, 0.03, 0.5
_LOCAL = 0.3  # a longer step's change of slope says little of the curvature at its end
_TRIES, _SHRINK = 4, 3  # a step that fails is cut by this factor, down to a 27th
_STRIDE_EVERY = 5  # steps: a search that takes more may be creeping over rough ground
_NEAR_TOP = 0.7, 1.5  # a step that is within these of a parabola's top has about 90% of its gain
_LEAST_BEND = 0.1  # of the expected one: a flatter secant would make the curvature near singular
_RIDGE = 1e-9  # keeps a setting that has no effect from making it singular
# The curvature is measured again after a step that gains over 2 nats; or after one that gains 0.5,
# which is a standard error long, if it also changes a setting by a tenth.
_FAR, _MOVED, _TENTH = 2.0, 0.5, 0.1
# Two coordinates count as hardly related where their scores have less than this correlation, over
# enough scans for that to be two of its standard errors.
_UNRELATED, _ENOUGH = 0.25, 64
_REFUSED = -1e6  # stands for the change to a point of no value, so that differences stay finite


class Point(NamedTuple):
    """The objective at K coordinates, in R independent runs of T scans.

    Attributes:
        place: (K,).
        terms: (R, T) each scan's part of the log likelihood. R is 1 where nothing is random.
        slopes: (R, K) autograd's gradient of their sum, if it was asked for. It is NaN in the
            coordinates that need differences.
        nearby: The terms at another place, with the same random choices, and the slopes if asked.
        prior: The log prior at any place.
    """

    place: Array
    terms: Array
    slopes: Array | None
    nearby: Callable[[Array, bool], tuple[Array, Array | None]]
    prior: Callable[[Array], float]

    def with_slopes(self) -> Point:
        """This point, with its `slopes`."""
        if self.slopes is not None:
            return self
        return self._replace(slopes=self.nearby(self.place, True)[1])

    @property
    def log_likelihood(self) -> float:
        return float(self.terms.sum(1).mean())

    @property
    def value(self) -> float:
        return self.log_likelihood + self.prior(self.place)

    @property
    def noise(self) -> float:
        """The Monte Carlo standard deviation of the value."""
        return float(np.sqrt(np.nan_to_num(self.terms, neginf=0).var(0).sum()))


class Measure(Protocol):
    """Gives the point at a place, with its slopes if they will be needed."""

    def __call__(self, place: Array, slopes: bool = False) -> Point: ...


class Derivatives(NamedTuple):
    """The objective's derivatives at a point.

    Attributes:
        point: The point.
        gradient: (K,) that of the whole objective.
        differenced: (K,) where that gradient comes from differences.
        scores: (R, T', K) the gradient of each term, perhaps of the first scans alone.
        scored_at: (K,) the place of those scores, which is near the point's.
        prior_precision: (K, K) the prior's curvature, as far as it is concave.
    """

    point: Point
    gradient: Array
    differenced: NDArray[np.bool_]
    scores: Array
    scored_at: Array
    prior_precision: Array

    @property
    def effects(self) -> NDArray[np.bool_]:
        """(K,) which coordinates the likelihood depends on."""
        return np.asarray(self.scores.any((0, 1)))

    @property
    def _growth(self) -> float:
        return float(self.point.terms.shape[1] / self.scores.shape[1])

    @property
    def information(self) -> Array:
        """(K, K) the variance of the gradient. Centring keeps it in scale far from the maximum."""
        scores = self.scores.mean(0) - self.scores.mean((0, 1))
        return self._growth * scores.T @ scores + self.prior_precision

    @property
    def jitter(self) -> Array:
        """(K, K) the part of it that is Monte Carlo error."""
        apart = self.scores - self.scores.mean(0)
        runs = len(apart)
        return self._growth * np.einsum("rta,rtb->ab", apart, apart) / max(runs * (runs - 1), 1)

    def steps(self, errors: float | Array, most: float) -> Array:
        """(K,) so many standard errors along each coordinate, with the others held."""
        return errors / np.sqrt(self.information.diagonal()).clip(errors / most)


def prior_slopes(prior: Callable[[Array], float], place: Array) -> Array:
    """(K,) the gradient of a log prior."""
    shifts = _PRIOR_NUDGE * np.eye(len(place))
    changes = np.array([prior(place + shift) - prior(place - shift) for shift in shifts])
    return np.nan_to_num(changes, posinf=0, neginf=0) / (2 * _PRIOR_NUDGE)


def differentiate(point: Point, last: Derivatives | None, afresh: bool = False) -> Derivatives:
    """The derivatives at a point. The `last` ones lend their scores, if those still hold.

    Differences are forward ones, whose size follows the information at the last point.
    """
    point, size = point.with_slopes(), len(point.place)
    assert point.slopes is not None
    gradient, differenced = point.slopes.mean(0), np.isnan(point.slopes[0])
    steps = np.full(size, _FIRST_NUDGE) if last is None else last.steps(_NUDGE, _LONGEST_NUDGE)
    if last is None or differenced.all() or abs(point.place - last.scored_at).max() > _LOCAL:
        afresh = True
    elif not last.effects.all() and last.scores.shape[1] < point.terms.shape[1]:
        afresh = True  # a coordinate may act on the later scans alone
    shifts, scores = np.diag(steps), np.zeros((*point.terms.shape, size))
    for k in np.flatnonzero(differenced | afresh):
        scores[..., k] = _finite(point.nearby(point.place + shifts[k], False)[0] - point.terms)
    scores /= steps
    # A forward difference is the slope half a step ahead.
    behind = scores.mean(0).var(0) * scores.shape[1] * steps / 2
    gradient = np.where(differenced, scores.sum(1).mean(0) + behind, gradient)
    up, down = (np.array([point.prior(point.place + x) for x in s]) for s in (shifts, -shifts))
    prior_precision = np.diag((2 * point.prior(point.place) - up - down).clip(0) / steps**2)
    scores, at = (scores, point.place) if afresh or not last else (last.scores, last.scored_at)
    gradient = gradient + (up - down) / (2 * steps)
    return Derivatives(point, gradient, differenced, scores, at, prior_precision)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def stride(measure: Measure, point: Point) -> Point:
    """Step along one coordinate after another, by factors of 2.5, for as long as that helps.

    A filter that is too sure of itself loses the objects, and then its likelihood is so rough that
    slopes say nothing. Steps this long pass over that.
    """
    headings = np.eye(len(point.place)) * _STRIDE
    for _ in range(_SWEEPS):
        start = point
        for heading in headings:
            for sign in (1, -1):
                trial = measure(point.place + sign * heading)
                if trial.value > point.value + 1 + 2 * min(point.noise, trial.noise):
                    point = trial
                    heading *= sign
                    break
        if point is start:
            break
    return point


def climb(
    measure: Measure, point: Point, earlier: Derivatives | None, reach: Array, tolerance: float
) -> Iterator[tuple[Derivatives, bool]]:
    """The derivatives at ever better points, and whether less than `tolerance` is left to gain.

    It ends there, or where no step helps. `reach` (K,) is the longest step on each coordinate, and
    `earlier` are any derivatives on fewer scans.
    """
    radius, derivatives, secants = 1.0, None, list[tuple[Array, Array]]()
    for number in count(1):
        last, derivatives = derivatives, differentiate(point, derivatives or earlier)
        point = derivatives.point
        if last is not None and len(point.terms) == 1:
            secant = point.place - last.point.place, last.gradient - derivatives.gradient
            secants = [*secants, secant][-len(reach) :] if abs(secant[0]).max() < _LOCAL else []
        curvature = _corrected(derivatives.information, secants)
        step = boxed_step(derivatives.gradient, curvature, reach.clip(max=max(radius, 1.0)))
        gain = step @ derivatives.gradient - step @ curvature @ step / 2
        blur = (
            np.trace(np.linalg.pinv(derivatives.information, hermitian=True) @ derivatives.jitter)
            / 2
        )
        # Merging makes a likelihood rough, and then slopes promise a little that no step finds.
        spent = last is not None and 0 <= point.value - last.point.value < 2 * tolerance
        yield derivatives, (done := bool(gain < tolerance + blur or (spent and gain < _ROUGHNESS)))
        if done:
            return
        for _ in range(_TRIES):
            step = boxed_step(derivatives.gradient, curvature, reach.clip(max=radius))
            trial = _along(measure, derivatives, step, reach)
            length = float(abs(trial.place - point.place).max())
            if trial.value > point.value - 2 * point.noise:
                point, radius = trial, max(radius, 2 * length)
                break
            radius = length / _SHRINK
        stuck = point is derivatives.point
        if stuck and gain < _ROUGHNESS:
            yield derivatives, True
            return
        if stuck or number % _STRIDE_EVERY == 0:
            point = stride(measure, point)
        if point is derivatives.point:
            return


def _along(measure: Measure, derivatives: Derivatives, step: Array, reach: Array) -> Point:
    """The point after a step, or at the top of the parabola along it if that is far better."""
    start, rise = derivatives.point, step @ derivatives.gradient
    trial = measure(start.place + step)
    gain = trial.value - start.value
    if not gain > 2 * start.noise:
        return trial
    share = rise / max(2 * (rise - gain), rise / 3)
    share = min(share, 1 / (abs(step) / reach).max(initial=1e-9))
    if _NEAR_TOP[0] < share < _NEAR_TOP[1]:
        return trial
    return max(trial, measure(start.place + share * step), key=lambda point: point.value)


def _corrected(curvature: Array, secants: list[tuple[Array, Array]]) -> Array:
    """BFGS updates, since the information is the curvature only where the model is true."""
    for step, change in secants:
        expected = curvature @ step
        if step @ change > _LEAST_BEND * (step @ expected) > 0:
            curvature = curvature + np.outer(change, change) / (step @ change)
            curvature = curvature - np.outer(expected, expected) / (step @ expected)
    return curvature


def boxed_step(gradient: Array, curvature: Array, limits: Array) -> Array:
    """(K,) the d within the limits that maximises gradient d - d curvature d / 2."""
    ridge = np.diag(_RIDGE * (curvature.diagonal() + 1))
    root = np.linalg.cholesky(curvature + ridge)
    return lsq_linear(root.T, np.linalg.solve(root, gradient), (-limits, limits), "bvls").x


class Optimum(NamedTuple):
    """The best point, and what is known about it.

    Attributes:
        point: The point.
        covariance: (K, K) that of its coordinates.
        curved: Whether the objective falls off in every direction.
        derivatives: Those, at or near the point, on which the covariance rests.
    """

    point: Point
    covariance: Array
    curved: bool
    derivatives: Derivatives


def polish(measure: Measure, derivatives: Derivatives) -> Optimum:
    """Newton's steps, until one starts so near the maximum that its curvature holds there too."""
    optimum = _newton(measure, derivatives)
    for _ in range(2):
        start, end = derivatives.point, optimum.point
        enough = _MOVED if abs(end.place - start.place).max() > _TENTH else _FAR
        if len(start.terms) > 1 or end.value < start.value + enough:
            break
        derivatives = differentiate(optimum.point, optimum.derivatives)
        optimum = _newton(measure, derivatives)
    return optimum


def _newton(measure: Measure, derivatives: Derivatives) -> Optimum:
    """Measure the curvature H, and take Newton's step if it helps.

    With B the variance of the gradient, the covariance is the sandwich H^-1 B H^-1 (White, 1982),
    which allows for a model that is not quite true, and for Monte Carlo error. It is never less
    than H^-1.
    """
    point, gradients = derivatives.point, [derivatives.gradient]
    if len(point.terms) == 1:
        derivatives, steps, bend = _curvature(derivatives)
        # Autograd's gradient is exact, but on rough ground a wide difference is the better guide.
        own = np.where(derivatives.differenced, derivatives.gradient, gradients[0])
        gradients = [own, *[derivatives.gradient] * (not derivatives.differenced.all())]
    else:  # differences of a replay would hold the paths fixed, and overstate what is known
        if not np.array_equal(derivatives.scored_at, point.place):
            derivatives = differentiate(point, derivatives, afresh=True)
        steps = _spans(derivatives.information.diagonal())
        bend = (derivatives.information - derivatives.jitter) * np.outer(steps, steps)
    scale = np.outer(steps, steps)
    curved = bool(np.linalg.eigvalsh(bend)[0] > _FLAT)
    if not curved:  # one rough or noisy direction must not void every standard error
        bend = derivatives.information * scale
    sizes, axes = np.linalg.eigh(bend)
    bend = axes * sizes.clip(_FLAT) @ axes.T
    ratios, basis = eigh(derivatives.information * scale, bend)
    covariance = basis * ratios.clip(1) @ basis.T * scale
    for gradient in gradients:
        step = boxed_step(gradient * steps, bend, np.full(len(steps), 2.0))
        if (trial := measure(point.place + steps * step)).value > point.value - 2 * point.noise:
            return Optimum(trial, covariance, curved, derivatives)
    return Optimum(point, covariance, curved, derivatives)


def _spans(curvature: Array) -> Array:
    """The steps of second differences, along coordinates with these curvatures."""
    error = 1 / np.sqrt(np.clip(curvature, 1e-300, None))
    wide = np.minimum(_WIDE_SPAN * error, _LONGEST_WIDE_SPAN)
    return np.maximum(np.minimum(_SPAN * error, _LONGEST_SPAN), wide)


def _curvature(derivatives: Derivatives) -> tuple[Derivatives, Array, Array]:
    """The derivatives with new scores, some steps (K,), and minus the Hessian in units of those.

    It takes second differences of the value, which span the jumps of pruning and merging that the
    gradient does not see. They cost 2 K values, and one more for each pair that is related.
    Where one disagrees with the information, the change of autograd's gradient is a second opinion.
    """
    point, steps = derivatives.point, _spans(derivatives.information.diagonal())

    def moved(shift: Array) -> tuple[float, Array]:
        terms = point.nearby(point.place + shift, False)[0]
        change = terms.sum() + point.prior(point.place + shift) - point.value
        return max(change, _REFUSED), _finite(terms - point.terms)

    up, down = np.zeros((2, len(steps)))
    scores = np.zeros((*point.terms.shape, len(steps)))
    for k, axis in enumerate(np.eye(len(steps))):
        # A jump among the scores makes the first step far too short, so the curvature checks it.
        for last in (False, False, True):
            (up[k], ahead), (down[k], behind) = moved(steps[k] * axis), moved(-steps[k] * axis)
            factor = float(_spans((-up[k] - down[k]) / steps[k] ** 2) / steps[k])
            if last or _apart(factor, 1) < _RESPAN:
                break
            steps[k] *= np.clip(factor, 1 / _MOST_RESPAN, _MOST_RESPAN)
        scores[..., k] = (ahead - behind) / (2 * steps[k])
    shifts = np.diag(steps)
    derivatives = derivatives._replace(
        gradient=(up - down) / (2 * steps), scores=scores, scored_at=point.place
    )
    information, own = derivatives.information, -up - down
    expected = information.diagonal() * steps**2
    for k in np.flatnonzero(~derivatives.differenced & (scores.shape[1] >= _ENOUGH)).tolist():
        if expected[k] > 0 and _apart(own[k], expected[k]) > _SUSPECT:
            other = _slope_change(point, shifts[k] / 4)[k] * 4 * steps[k]
            own[k] = min(own[k], other, key=lambda x: _apart(x, expected[k]))
    spread = np.sqrt(information.diagonal()).clip(1e-150)
    correlation = information / spread / spread[:, None]
    bend = correlation * np.sqrt(np.outer(own.clip(0), own.clip(0)))
    np.fill_diagonal(bend, own)
    for a, b in combinations(range(len(steps)), 2):
        if abs(correlation[a, b]) > _UNRELATED or scores.shape[1] < _ENOUGH:
            bend[a, b] = bend[b, a] = up[a] + up[b] - moved(shifts[a] + shifts[b])[0]
    return derivatives, steps, bend


def _apart(value: float, expected: float) -> float:
    """The factor, of at least 1, between a value and a positive one."""
    return max(value / expected, expected / value) if value > 0 else np.inf


def _slope_change(point: Point, shift: Array) -> Array:
    """(K,) by how much the objective's gradient falls over a shift. It is NaN where not known."""
    there, place = point.nearby(point.place + shift, True)[1], point.place
    if there is None or point.slopes is None:
        return np.full(len(shift), np.nan)
    priors = prior_slopes(point.prior, place) - prior_slopes(point.prior, place + shift)
    return np.asarray(point.slopes[0] - there[0] + priors)
