"""Fit the objects' noise and speed to triples of detections, without running a filter.

A detection of an object tends to lie midway between one in an earlier scan and one in a later
scan. The likelihood of each detection's neighbours, against neighbours that fell there by chance,
is maximised over the noises, the speed, the detection probability and the objects' share of the
detections. The scans are taken at two *strides*, 1 and 3 scans apart. That separates the sensor's
noise from the objects' process noise, since only the second grows with time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from scpf_torch.calibration.initial.neighbours import Neighbours, find_neighbours
from scpf_torch.core.sampling import Floats, noise_floor, time_step
from scpf_torch.core.scans import Recording

_STRIDES = 1, 3  # scans; the longer still finds most objects among a detection's nearest neighbours
_MOST_FITTED = 1500  # detections, which fix a noise to a few percent
_CONVINCING = 20.0, 0.05  # the log likelihood ratio that shows objects: in all, and per detection
_LIKELY_FALSE = 0.5  # likelier than not

# The search starts from the best pair of a noise and a move in one scan, both as fractions of the
# distance between detections. They run from very sharp to where neighbours are confused, in steps
# that the search can bridge. Where no objects show, a pair from the middle is the placeholder.
_NOISES, _MOVES = (3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1), (0.003, 0.03, 0.1, 0.4)
_PLACEHOLDER = 0.01, 0.03
# The first `share` and `seen`, far enough from 0 and 1 that the search can go either way.
_FIRST_PROBABILITIES = 0.3, 0.85, 0.85
# It ends at a gain in log likelihood that no setting would show, or else after so many steps.
_TOLERANCE, _MOST_STEPS = 0.01, 30
# A prior of this variance on each log or logit holds what the data leave open, such as a noise too
# small to see. None may change by more than the second number, so a line search cannot overflow.
_PRIOR_VARIANCE, _MOST_CHANGE = 2.0, 8.0


class Parameters(NamedTuple):
    """What is fitted, as tensors.

    Attributes:
        noise: (1,) or (Z,) the measurement's standard deviations.
        object_noise: The process noise.
        speed: The standard deviation of a velocity along each axis.
        share: The fraction of the detections that come from objects.
        seen: (2,) the probability that an object is detected again, at each stride.
    """

    noise: Tensor
    object_noise: Tensor
    speed: Tensor
    share: Tensor
    seen: Tensor


class TripleFit(NamedTuple):
    """The result of `fit_triples`, for a sample of B detections.

    Attributes:
        parameters: The estimates, or placeholders if no objects were `found`.
        sample: The detections, with their neighbours one scan away.
        false: (B,) the probability that each is clutter.
    """

    parameters: Parameters
    sample: Neighbours
    false: Tensor

    @property
    def found(self) -> bool:
        """Whether any detections look like those of objects."""
        return bool((self.false < 1).any())


def fit_triples(
    recording: Recording, motion: str, noise: Sequence[float | None]
) -> TripleFit | None:
    """Fit a recording of positions, or of ranges and bearings. None if it has no three scans.

    Args:
        recording: The detections.
        motion: "static", "brownian" or "ncv".
        noise: One standard deviation for all axes or one for each, with None for an unknown one.
    """
    near = [find_neighbours(recording, stride) for stride in _STRIDES]
    if not len(near[0].points):
        return None
    floor = noise_floor(recording.points)
    floor = floor if len(noise) == len(floor) else np.full(len(noise), floor.max())
    problem = _Problem(motion, time_step(recording.times), noise, torch.from_numpy(floor))
    first, false = problem.solve(near)
    # Many objects that keep still hide a few that move: look again among the detections left over.
    rest = [each.where(chances > _LIKELY_FALSE) for each, chances in zip(near, false, strict=True)]
    if not 0 < len(rest[0].points) < len(false[0]) or motion == "static":
        return TripleFit(first, near[0], false[0])
    second, left = _Problem(motion, problem.step, first.noise.tolist(), problem.floor).solve(rest)
    # An acceleration that undoes the speed within a scan describes chance pairs, not tracks.
    coherent = motion != "ncv" or second.object_noise * near[0].lags.median() < second.speed
    if coherent and (left[0] < 1).any():
        false[0][false[0] > _LIKELY_FALSE] *= left[0]
        first = first._replace(
            object_noise=first.object_noise.maximum(second.object_noise),
            speed=first.speed.maximum(second.speed),
        )
    return TripleFit(first, near[0], false[0])


@dataclass(frozen=True)
class _Problem:
    """The kind of `motion`, the `step` between scans, the known `noise`, and its least value."""

    motion: str
    step: float
    noise: Sequence[float | None]
    floor: Tensor

    def parameters(self, free: Tensor) -> Parameters:
        """From the logs and logits (len(noise) + 5,) that the search moves."""
        scales, chances = free[:-3].exp(), free[-3:].sigmoid()
        noise = scales[:-2].hypot(self.floor * free.new_tensor([x is None for x in self.noise]))
        return Parameters(noise, scales[-2], scales[-1], chances[0], chances[1:])

    @torch.enable_grad()
    def solve(self, whole: list[Neighbours]) -> tuple[Parameters, list[Tensor]]:
        """The best parameters, and for each stride the probability (B,) that a detection is false.

        Where nothing looks like an object, that is 1 and the parameters are placeholders.
        """
        near = [each.thinned(_MOST_FITTED) for each in whole]

        def gain(free: Tensor, strides: int = len(near)) -> Tensor:
            at = self.parameters(free)
            odds = (self.log_odds(near[k], at, at.seen[k]) for k in range(strides))
            return torch.cat([_mix(at.share, each) for each in odds]).sum()

        starts = [self.start(near[0], *each) for each in product(_NOISES, _MOVES)]
        start = max(starts, key=lambda free: float(gain(free, 1)))
        known = [x is not None for x in self.noise] + [False] * (len(start) - len(self.noise))
        # The loss is for one detection, so that the first step of the search has a sound size.
        count, base = len(near[0].points), float(gain(start))

        def loss(values: Floats) -> tuple[float, Floats]:
            change = torch.tensor(values, device=start.device, requires_grad=True)
            value = change.square().sum() / (2 * _PRIOR_VARIANCE) + base - gain(start + change)
            return value.item() / count, torch.autograd.grad(value, change)[0].numpy() / count

        found = minimize(
            loss,
            np.zeros(len(start)),
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, 0) if x else (-_MOST_CHANGE, _MOST_CHANGE) for x in known],
            options={"maxiter": _MOST_STEPS, "ftol": _TOLERANCE / count},
        )
        best = start + torch.from_numpy(found.x)
        if gain(best, 1) < max(_CONVINCING[0], _CONVINCING[1] * count):
            placeholders = self.parameters(self.start(near[0], *_PLACEHOLDER))
            return placeholders, [torch.ones_like(each.lags[:, 0]) for each in whole]
        at = self.parameters(best)
        odds = (self.log_odds(each, at, at.seen[k]) for k, each in enumerate(whole))
        return at, [(-each - at.share.logit()).sigmoid() for each in odds]

    def start(self, near: Neighbours, noise: float, move: float) -> Tensor:
        """Free parameters, for a noise and a move per scan that are these parts of the spacing."""
        spacing = float(near.intensity.median()) ** (-1 / near.points.shape[1])
        period, lengths = float(near.lags.median()), near.lengths.median(0).values.tolist()
        noises = [x or noise * spacing / unit for x, unit in zip(self.noise, lengths, strict=False)]
        wander = min(x * unit for x, unit in zip(noises, lengths, strict=False)) / 2
        object_noise = wander / (period**3 * self.step if self.motion == "ncv" else period) ** 0.5
        scales = near.lags.new_tensor([*noises, object_noise, move * spacing / period])
        return torch.cat([scales.log(), scales.new_tensor(_FIRST_PROBABILITIES).logit()])

    def log_odds(self, near: Neighbours, at: Parameters, seen: Tensor) -> Tensor:
        """(B,) how much likelier each detection's neighbours are if it is an object's."""
        noise = ((at.noise * near.lengths).square() + near.variances)[:, None, None]
        lags = near.lags[:, :, None, None]
        span, both = lags.sum(1, keepdim=True), lags.prod(1, keepdim=True)
        speed = at.speed.square() * (self.motion == "ncv")
        walk = at.object_noise.square() * (self.motion == "brownian")
        push = at.object_noise.square() * (self.motion == "ncv") * self.step
        chance = near.intensity.log()

        pairs = _log_normal(near.offsets, 2 * noise + speed * lags**2 + walk * lags)
        pairs = (pairs - chance[..., None]).flatten(1).logsumexp(1)
        before, after = near.offsets[:, 0, :, None], near.offsets[:, 1, None]
        bend = (lags[:, 1:] * before + lags[:, :1] * after) / span
        straying = noise * (2 - 2 * both / span**2) + (walk + push * both / 3) * both / span
        triples = _log_normal(after - before, 2 * noise + speed * span**2 + walk * span)
        triples = (triples + _log_normal(bend, straying)).flatten(1).logsumexp(1) - chance.sum(1)
        hit, miss = seen.log(), (1 - seen).log()
        cases = torch.broadcast_tensors(2 * miss, hit + miss + pairs, 2 * hit + triples)
        return torch.stack(cases).logsumexp(0)


def _mix(share: Tensor, log_odds: Tensor) -> Tensor:
    return torch.logaddexp((1 - share).log(), share.log() + log_odds)


def _log_normal(offsets: Tensor, variances: Tensor) -> Tensor:
    return -(offsets.square() / variances + (2 * math.pi * variances).log()).sum(-1) / 2
