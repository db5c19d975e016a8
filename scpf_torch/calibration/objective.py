"""The log likelihood and log prior of a fit at any coordinates, with a gradient by autograd.

Autograd loses a value that a model passes through plain Python, as by `float` or `math.log`, and it
says nothing if the value also reaches the likelihood by another way. So its slopes are checked
against a difference of the likelihood, and those that fail are left to differences.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager

import numpy as np
import torch

from scpf_torch.calibration.likelihood import Draws, Likelihood
from scpf_torch.calibration.scoring import Array, Point
from scpf_torch.calibration.unknowns import Unknowns
from scpf_torch.errors import InputError

# The steps of the check, in the coordinates. The short one hardly ever spans a jump of pruning, and
# the long one is not lost in the rounding of a model that computes in float32.
_CHECKS = 1e-6, -1e-3
# An error of a slope that is let pass, as a share of its sampling spread and of its own size. The
# first moves the estimate by that many standard errors.
_OF_SPREAD, _OF_SLOPE = 0.02, 0.002


@contextmanager
def tensors_as_numbers() -> Iterator[None]:
    """Silence torch's warning where a model takes a tensor for a number, which is checked here."""
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Converting a tensor with requires_grad|To copy construct"
        )
        yield


class Objective:
    """The objective of a fit's scalars, on the first so many scans of each recording.

    Attributes:
        plain: The coordinates whose slope autograd does not find, or finds in part.
    """

    def __init__(self, likelihood: Likelihood, unknowns: Unknowns) -> None:
        self.likelihood, self.unknowns, self.plain = likelihood, unknowns, set[int]()
        # Two runs of particles tell their Monte Carlo error from the information in the data.
        seed, count = likelihood.options.seed, len(likelihood.recordings)
        self.seeds = [seed + run * count for run in range(1 + likelihood.sampled)]
        self._parts: dict[int, Likelihood] = {}

    @property
    def live(self) -> list[int]:
        """The coordinates that are not `plain`."""
        return [k for k in range(len(self.unknowns.scalars)) if k not in self.plain]

    def measure(self, size: int, place: Array, slopes: bool = False, strict: bool = False) -> Point:
        """The point at these coordinates, with its `slopes` if they will be needed.

        Values that the model refuses, or that explain nothing, raise an error if `strict`, and are
        otherwise a point of no value.
        """
        if size not in self._parts:
            self._parts[size] = self.likelihood.only([x[:size] for x in self.likelihood.recordings])
        part, draws = self._parts[size], list[Draws | None]()
        refused = np.full((len(self.seeds), sum(map(len, part.recordings))), -math.inf)

        def nearby(place: Array, slopes: bool, strict: bool = False) -> tuple[Array, Array | None]:
            try:
                if not draws:
                    model = self.unknowns.model_at(place)[0] if part.sampled else part.model
                    draws.extend([part.draw(model, seed) for seed in self.seeds])
                return self._evaluated(part, draws, place, slopes)
            except ValueError:  # as torch refuses a parameter, and the base of InputError
                if strict:
                    raise
                return refused, None

        point = Point(place, *nearby(place, slopes, strict), nearby, self.unknowns.log_prior)
        if strict and not math.isfinite(point.prior(place)):
            raise InputError("a start lies where its prior has no density: start inside it")
        if strict and not math.isfinite(point.log_likelihood):
            raise InputError(
                "at its start, the model cannot explain a scan: give it clutter or births, or "
                "start with a larger noise and a detection probability below 1"
            )
        return point

    def _evaluated(
        self, part: Likelihood, draws: list[Draws | None], place: Array, slopes: bool
    ) -> tuple[Array, Array | None]:
        """The terms (runs, T), and the slopes (runs, K) if asked, with NaN for any not found."""
        if not (slopes and self.live):
            with torch.no_grad():
                model = self.unknowns.model_at(place)[0]
                terms = torch.stack([part.evaluate(model, x).terms for x in draws])
            unknown = np.full((len(draws), len(place)), math.nan)
            return terms.numpy(force=True), unknown if slopes else None
        try:
            return self._differentiated(part, draws, place, self.live)
        except Exception:  # a model's plain Python may raise anything when it is given a tensor
            self._evaluated(part, draws, place, False)  # an error with numbers too is the caller's
        live = self.live
        self.plain.update([k for k in live if self._fails(part, draws, place, [k])] or live)
        return self._evaluated(part, draws, place, True)

    def _fails(
        self, part: Likelihood, draws: list[Draws | None], place: Array, live: Collection[int]
    ) -> bool:
        try:
            self._differentiated(part, draws[:1], place, live)
        except Exception:
            return True
        return False

    @torch.enable_grad()
    def _differentiated(
        self, part: Likelihood, draws: list[Draws | None], place: Array, live: Collection[int]
    ) -> tuple[Array, Array]:
        terms, slopes = [], []
        for choices in draws:
            with tensors_as_numbers():
                model, tensors = self.unknowns.model_at(place, live)
                total, own = part.evaluate(model, choices)
                slopes.append(self.unknowns.slopes(total.sum(), place, live, tensors))
            terms.append(own.numpy(force=True))
        found = np.stack(slopes)
        # A slope of exactly 0 is what a value that never reached the graph has.
        found[:, ~(np.isfinite(found).all(0) & found.any(0))] = math.nan
        found[:, list(self.plain)] = math.nan
        return np.stack(terms), found

    def check(self, point: Point, scale: Array) -> bool:
        """Whether autograd's slopes at a point are right. Any that are not become `plain`.

        It costs one pass if they are. `scale` (K,) has steps of about equal effect.
        """
        slopes = point.with_slopes().slopes
        assert slopes is not None
        slopes, known = np.nan_to_num(slopes.mean(0)), ~np.isnan(slopes[0])

        def agrees(heading: Array) -> bool:
            expected = slopes @ heading
            for step in _CHECKS:
                changes = point.nearby(point.place + step * heading, False)[0] - point.terms
                scores = np.nan_to_num(changes.mean(0), neginf=0.0) / step
                information = scores @ scores
                allowed = _OF_SPREAD * math.sqrt(information) + _OF_SLOPE * abs(expected)
                if abs(scores.sum() - expected) <= allowed + information * abs(step):
                    return True
            return False

        # Unequal shares, so that the errors of two slopes do not cancel.
        mixed = known * scale * np.random.default_rng(0).uniform(0.5, 1, len(scale))
        if not known.any() or agrees(mixed / mixed.max()):
            return True
        wrong = [k for k in np.flatnonzero(known).tolist() if not agrees(np.eye(len(scale))[k])]
        self.plain.update(wrong)
        return not wrong
