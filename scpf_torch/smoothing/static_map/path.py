"""The prior of a drift path, its fit by marginal likelihood, and its sudden jumps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.optimize import minimize

from scpf_torch.core.sampling import time_step
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.smoothing.static_map.arrays import TINY, Flags
from scpf_torch.smoothing.static_map.kalman import backward, forward, resmooth
from scpf_torch.smoothing.static_map.matching import OUTLYING

_VAGUE = 100  # a variance of this many squared ranges biases a position by a negligible part
_FEWEST_BINS = 20  # to fit a prior's two numbers
_LEVEL_ERROR = 0.4  # how far the variance of a bin may be off, as a share

# The search for a prior, in logarithms. It starts at a motion of this share of the standard error
# of the whole recording's mean, tries a grid and then lines of so many values, and stops where
# the prior is known to 20% or the log likelihood to 0.1, neither of which shows in the path.
_UNSEEN, _GRID, _LINE = 0.1, 6, 12
_FIRST_STEP = 0.7  # of the simplex: a factor of 2
_TOLERANCES = {"xatol": 0.2, "fatol": 0.1}
_ONE_ERROR = 0.5  # the fall of a log likelihood at one standard error from its peak
_NO_WALK, _FACTORS = 1e-9, (4, 1.4, 1.05)  # a walk is raised from this in ever finer steps

# The largest of T chi-squared values exceeds 2 log T + 12 + 3 D about once in a thousand times.
_JUMP_LEVEL, _JUMP_LEVEL_AXIS = 12, 3
# Jumps are taken in rounds, the best in each such part of the recording, or of these few scans.
_JUMP_ROUNDS, _JUMP_NEIGHBOURS = 20, 5
_ECHO = 1 / 4  # a surprise below this share of the largest may be only its echo
FEWEST_STEPS = 4  # for a median that one jump does not move
_ONE_DEVIATION = 0.68  # the share of a Gaussian within one standard deviation


@dataclass(frozen=True)
class PathPrior:
    """A random walk plus a slowly changing velocity, as standard deviations.

    Attributes:
        walk: Of the random step in one unit of time.
        acceleration: Of the acceleration.
        speed: Of the first velocity, beyond what the acceleration adds up to over the recording.
    """

    walk: float
    acceleration: float = 0.0
    speed: float = 0.0


@dataclass(frozen=True)
class Known:
    """The parameters that the user has given. Those that are None are estimated.

    Attributes:
        noise: Of a detection along x, y and z.
        walk, acceleration: As in `PathPrior`.
        coasts: Whether the drift has a velocity.
        jumps: Whether it can jump.
    """

    noise: tuple[float | None, ...] = (None, None, None)
    walk: float | None = None
    acceleration: float | None = None
    coasts: bool = True
    jumps: bool = True

    def binned(self, size: int) -> Known:
        """The same for runs of this many scans, whose acceleration is the mean of theirs."""
        return replace(self, acceleration=self.acceleration and self.acceleration / size**0.5)


@dataclass(frozen=True)
class Series:
    """Noisy observations of one coordinate of the drift.

    Attributes:
        times: (T,).
        values: (T,).
        weights: (T,) inverse variances, 0 for a scan that tells nothing.
        jumps: (T,) True where the step into a scan is free of the prior.
        scans: How many scans each entry stands for.
    """

    times: Floats
    values: Floats
    weights: Floats
    jumps: Flags
    scans: int = 1

    def binned(self, size: int) -> Series:
        """The means of runs of this many scans, in which errors that last a while are white."""
        if size < 2 or np.count_nonzero(self.weights) < _FEWEST_BINS * size:
            return self
        firsts = np.arange(0, len(self.times), size)
        parts = self.times, self.values * self.weights, self.weights, self.jumps
        times, sums, weights, jumps = (np.add.reduceat(1.0 * x, firsts) for x in parts)
        values = sums / np.maximum(weights, TINY)
        times /= np.diff(firsts, append=len(self.times))
        return Series(times, values, weights * (jumps == 0), jumps > 0, size)

    def variances(self, prior: PathPrior) -> tuple[float, float]:
        """Of an entry's acceleration, and of the first velocity: as free as a later one."""
        span = float(self.times[-1] - self.times[0])
        push = prior.acceleration**2 / self.scans
        return push, prior.speed**2 + push * span**2 / len(self.times)

    @cached_property
    def dt(self) -> Floats:
        """(T,) the time since the previous scan, NaN at the first."""
        return np.diff(self.times, prepend=np.nan)

    @cached_property
    def noise(self) -> float:
        """The standard deviation of a typical observation."""
        return float(self.weights[self.weights > 0].mean() ** -0.5)

    @cached_property
    def vague(self) -> float:
        """A variance far above that of any position, yet small enough to keep precision."""
        return _VAGUE * (float(np.abs(self.values[self.weights > 0]).max()) + self.noise) ** 2

    def steps(self, prior: PathPrior) -> Floats:
        """(T,) the prior variance of the random step into each scan."""
        return prior.walk**2 * self.dt + self.vague * self.jumps

    def filter(self, prior: PathPrior, values: Floats | None = None) -> Floats:
        """(6, T) as from `forward`, on these values or on others with the same weights."""
        values = self.values if values is None else values
        variances = *self.variances(prior), self.vague
        return forward(values, self.weights, self.dt, self.steps(prior), *variances)

    def smooth(self, prior: PathPrior, values: Floats | None = None) -> Floats:
        """(4, T) as from `backward`."""
        return backward(self.filter(prior, values), self.dt)

    def smoother(self, prior: PathPrior) -> Callable[[Floats], Floats]:
        """From any values (T,) with these weights to their smoothed path (T,), for many uses."""
        return partial(resmooth, self.filter(prior), self.dt)

    def log_likelihood(self, prior: PathPrior) -> float:
        """The marginal log likelihood, less a constant."""
        innovation, precision = self.filter(prior)[3:5]
        logs, misfit = np.log(precision[precision > 0]), precision @ innovation**2
        if self.scans > 1:
            # The errors of a bin are known only roughly, so their level is fitted too.
            level = np.clip(misfit / len(logs), 1 - _LEVEL_ERROR, 1 + _LEVEL_ERROR)
            misfit = misfit / level + len(logs) * np.log(level)
        return 0.5 * float(logs.sum() - misfit)

    def complexity(self, prior: PathPrior) -> float:
        """What the path's freedom costs in log likelihood: the Occam factor, negated."""
        seen = self.weights > 0
        residuals, weights = (self.values - self.smooth(prior)[0])[seen], self.weights[seen]
        fitted = 0.5 * float(np.log(weights).sum() - weights @ residuals**2)
        return fitted - self.log_likelihood(prior)

    def draw(self, prior: PathPrior, rng: np.random.Generator) -> Floats:
        """(T,) a path from the prior."""
        dt, (walk, push) = np.nan_to_num(self.dt), rng.normal(size=(2, len(self.times)))
        change = prior.acceleration * push * dt
        velocity = self.variances(prior)[1] ** 0.5 * rng.normal() + change.cumsum()
        steps = np.sqrt(np.nan_to_num(self.steps(prior))) * walk
        return ((velocity - change / 2) * dt + steps).cumsum()


def fit_prior(series: Series, known: Known, start: PathPrior | None = None) -> PathPrior:
    """The prior of the highest marginal likelihood, with any given part held."""
    seen = series.weights > 0
    span = float(np.ptp(series.times)) or 1.0
    tick = span / max(len(series.times) - 1, 1)
    reach = float(np.ptp(series.values[seen])) + series.noise
    speed = 2 * reach / span * known.coasts
    # From a motion that the whole recording could not show, to the whole range in one scan.
    least = _UNSEEN * series.noise / np.sqrt(seen.sum())
    limits = {
        "walk": (least / span**0.5, reach / tick**0.5),
        "acceleration": (least / (span**1.5 * tick**0.5), reach / tick**2),
    }
    held = {"walk": known.walk, "acceleration": known.acceleration}
    free = [name for name, value in held.items() if value is None]
    base = PathPrior(known.walk or 0.0, known.acceleration or 0.0, speed)
    if not free:
        return base
    bounds = np.log([limits[name] for name in free])

    def prior_at(logs: Floats) -> PathPrior:
        return replace(base, **dict(zip(free, np.exp(logs).tolist(), strict=True)))

    def cost(logs: Floats) -> float:
        return -series.log_likelihood(prior_at(logs))

    if start is None:
        grid = np.stack(np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in bounds)), -1)
        first = min(grid.reshape(-1, len(free)), key=cost)
    else:
        first = np.log([np.clip(getattr(start, name), *limits[name]) for name in free])
    # The likelihood is flat in a part that is far too small to matter, so scan each one's range.
    for index, (low, high) in enumerate(bounds):
        line = np.tile(first, (_LINE + 1, 1))
        line[1:, index] = np.linspace(low, high, _LINE)
        first = min(line, key=cost)
    inward = np.where(first > bounds.mean(1), -_FIRST_STEP, _FIRST_STEP)
    simplex = np.vstack([first, first + np.diag(inward)])
    options = {"initial_simplex": simplex, **_TOLERANCES}
    return prior_at(minimize(cost, first, method="Nelder-Mead", bounds=bounds, options=options).x)


def roughest_prior(series: Series, best: PathPrior) -> PathPrior:
    """The prior with the largest random walk that the data allow, at one standard error."""
    least, tick = series.log_likelihood(best) - _ONE_ERROR, time_step(series.times)
    walk = max(best.walk, _NO_WALK * series.noise / tick**0.5)
    for factor in _FACTORS:
        while series.log_likelihood(replace(best, walk=walk * factor)) > least:
            walk *= factor
            if walk**2 * np.ptp(series.times) > series.vague:
                return replace(best, walk=walk)
    return replace(best, walk=walk)


def _surprise(series: list[Series], priors: list[PathPrior], jumps: Flags) -> Floats:
    """(T,) how far each step is beyond the priors and these jumps; above 1 is a further jump.

    This is the step's squared standardised residual, over a level that chance reaches in about
    one recording in a thousand.
    """
    squares = np.zeros(len(jumps))
    for each, prior in zip(series, priors, strict=True):
        slope, curvature = replace(each, jumps=jumps).smooth(prior)[2:]
        squares += slope**2 / np.maximum(curvature, 1 / each.vague)
    return squares / (2 * np.log(len(jumps)) + _JUMP_LEVEL + _JUMP_LEVEL_AXIS * len(series))


def find_jumps(series: list[Series], priors: list[PathPrior]) -> Flags:
    """(T,) the steps that the priors cannot explain: the series' own, if they hold, and more."""
    jumps = series[0].jumps.copy()
    for jump in np.flatnonzero(jumps):
        jumps[jump] = False
        jumps[jump] = _surprise(series, priors, jumps)[jump] > 1
    for _ in range(_JUMP_ROUNDS):
        surprise = _surprise(series, priors, jumps)
        surprise[jumps | (series[0].weights == 0)] = surprise[0] = 0
        # One jump makes its neighbours surprising too, so only the local best is taken.
        best = surprise == maximum_filter1d(
            surprise, max(len(jumps) // _JUMP_ROUNDS, _JUMP_NEIGHBOURS)
        )
        found = best & (surprise > max(1, surprise.max() * _ECHO))
        if not found.any():
            break
        jumps |= found
    return jumps


def outlying_steps(steps: Floats, floor: Floats) -> Flags:
    """(S,) which of the steps (S, D) stand far out from the others and above `floor` (D,)."""
    if len(steps) < FEWEST_STEPS:
        return np.zeros(len(steps), bool)
    excess = steps - np.median(steps, axis=0)
    usual = np.maximum(OUTLYING * np.quantile(np.abs(excess), _ONE_DEVIATION, axis=0), floor)
    return np.linalg.norm(excess / usual, axis=1) > 1
