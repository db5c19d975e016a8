"""Settings for a still sensor, estimated from its detections without running a filter.

A detection of an object tends to lie midway between one in an earlier scan and one in a later
scan. The likelihood of each detection's neighbours, against neighbours that fell there by chance,
is maximised over the noises, the speed, the detection probability and the objects' share of the
detections. Two strides tell the sensor's noise from the objects': only the second grows with time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from scpf_torch.calibration.neighbours import Neighbours, find_neighbours
from scpf_torch.core.scans import Recording
from scpf_torch.core.scene import SceneSettings
from scpf_torch.errors import InputError

Scene = TypeVar("Scene", bound=SceneSettings)

_STRIDES = 1, 3  # scans; the longer still finds most objects among a detection's nearest neighbours
_MOST_FITTED = 1500  # detections, which fix a noise to a few percent
_SURVIVAL = 0.99  # from one scan to the next
_CONVINCING = 20.0, 0.05  # the log likelihood ratio that shows objects: in all, and a detection
_MOST_DETECTION = 0.99  # a filter that is told of no misses drops an object at its first
_LEAST_CLUTTER = 0.1  # in a scan: one that expects none must take every stray for an object
_LIKELY_FALSE = 0.5  # likelier than not

# The search starts from the best pair of a noise and a move in one scan, as parts of the spacing of
# the detections. They run from very sharp to where neighbours are confused, in steps that the
# search can bridge. Where no objects show, a pair from the middle stands in.
_BLURS, _PACES, _MODEST = (3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1), (0.003, 0.03, 0.1, 0.4), (0.01, 0.03)
# The first `share` and `seen`, far enough from 0 and 1 that the search can go either way.
_FIRST_CHANCES = 0.3, 0.85, 0.85
# It ends at a gain in nats that no setting would show, or else after so many steps.
_SETTLED, _MOST_STEPS = 0.01, 30
# A prior of this variance on each log or logit holds what the data leave open, such as a noise too
# small to see. None moves further than the reach, so that a line search cannot overflow.
_PRIOR_VARIANCE, _REACH = 2.0, 8.0


class InitialEstimates(NamedTuple, Generic[Scene]):
    """What `estimate_settings` found.

    Attributes:
        settings: Those given, and estimates of the others but `region`.
        noise: The measurement's standard deviations, as they were asked for.
        points: (B, Z) a sample of the detections.
        false: (B,) the probability that each is clutter.
    """

    settings: Scene
    noise: list[float]
    points: NDArray[np.float64]
    false: NDArray[np.float64]


class _Guess(NamedTuple):
    """Tensors; `share` is the objects' part of the detections, and `seen` has one a stride."""

    noise: Tensor
    object_noise: Tensor
    speed: Tensor
    share: Tensor
    seen: Tensor

    @classmethod
    def of(cls, free: Tensor) -> _Guess:
        scales, chances = free[:-3].exp(), free[-3:].sigmoid()
        return cls(scales[:-2], scales[-2], scales[-1], chances[0], chances[1:])


def estimate_settings(
    recording: Recording, settings: Scene, noise: Sequence[float | None]
) -> InitialEstimates[Scene]:
    """Estimate the settings that were left out, for positions or for range and bearing.

    `noise` has one standard deviation for all axes or one for each, with None for an unknown one.
    """
    near = [find_neighbours(recording, stride) for stride in _STRIDES]
    gaps = np.diff(np.unique(recording.times))
    step = float(np.median(gaps)) if len(gaps) else 1.0
    if not len(near[0].points):
        if None in noise:
            raise InputError("there are too few detections to estimate their noise: give it")
        none = np.zeros((0, len(recording.axes)))
        return InitialEstimates(settings, list(noise), none, np.zeros(0))  # type: ignore[arg-type]
    kind, period = settings.object_motion, float(near[0].lags.median())
    guess, false = _fit(near, noise, kind, step)
    noises = [x or float(fitted) for x, fitted in zip(noise, guess.noise, strict=True)]
    seen = float(guess.seen[0])
    # Moored vessels hide those under way: look again among the detections left unexplained.
    rest = [each.where(chances > _LIKELY_FALSE) for each, chances in zip(near, false, strict=True)]
    if 0 < len(rest[0].points) < len(false[0]) and kind != "static":
        other, left = _fit(rest, noises, kind, step)
        # An acceleration that undoes the speed within a scan describes chance pairs, not tracks.
        coherent = kind != "ncv" or other.object_noise * period < other.speed
        if coherent and (left[0] < 1).any():
            false[0][false[0] > _LIKELY_FALSE] *= left[0]
            guess = _Guess(*map(torch.maximum, guess, other))
    detections = len(recording.points) / len(recording)
    detection = settings.given("detection") or min(seen / _SURVIVAL, _MOST_DETECTION)
    objects = max(detections * float(1 - false[0].mean()) / detection, 1.0)
    survival = settings.given("survival") or _SURVIVAL ** (1 / period)
    settings = settings.filled(
        object_noise=0.0 if kind == "static" else float(guess.object_noise),
        birth_speed=float(guess.speed) if kind == "ncv" else 0.0,
        survival=survival,
        detection=detection,
        initial_objects=objects,
        birth_rate=objects * max(1 - survival**period, 1 - _SURVIVAL) / period,
        clutter_rate=max(detections * float(false[0].mean()), _LEAST_CLUTTER),
    )
    return InitialEstimates(settings, noises, near[0].points.numpy(), false[0].numpy())


Census, take_census = InitialEstimates, estimate_settings  # their names in version 0.1.0


@torch.enable_grad()
def _fit(
    whole: list[Neighbours], noise: Sequence[float | None], kind: str, step: float
) -> tuple[_Guess, list[Tensor]]:
    """The best guess, and for each stride the probability (B,) that a detection is false.

    Where nothing looks like an object, that is 1 and the guess is a modest one.
    """
    near = [each.thinned(_MOST_FITTED) for each in whole]

    def gain(free: Tensor, strides: int = len(near)) -> Tensor:
        guess = _Guess.of(free)
        odds = (_log_odds(near[k], guess, guess.seen[k], kind, step) for k in range(strides))
        return torch.cat([_mix(guess.share, each) for each in odds]).sum()

    starts = [_start(near[0], noise, kind, step, *each) for each in product(_BLURS, _PACES)]
    start = max(starts, key=lambda free: float(gain(free, 1)))
    unknown = start.new_tensor([x is None for x in noise] + [True] * (len(start) - len(noise)))
    change = torch.zeros_like(start, requires_grad=True)
    optimiser = torch.optim.LBFGS(
        [change], max_iter=_MOST_STEPS, tolerance_change=_SETTLED, line_search_fn="strong_wolfe"
    )

    def loss() -> Tensor:
        value = change.square().sum() / (2 * _PRIOR_VARIANCE)
        value = value - gain(start + unknown * change.clamp(-_REACH, _REACH))
        (change.grad,) = torch.autograd.grad(value, change)
        return value.detach()

    optimiser.step(loss)
    best = start + unknown * change.detach().clamp(-_REACH, _REACH)
    if gain(best, 1) < max(_CONVINCING[0], _CONVINCING[1] * len(near[0].points)):
        modest = _start(near[0], noise, kind, step, *_MODEST)
        return _Guess.of(modest), [torch.ones_like(each.lags[:, 0]) for each in whole]
    guess = _Guess.of(best)
    odds = (_log_odds(each, guess, guess.seen[k], kind, step) for k, each in enumerate(whole))
    return guess, [(-each - guess.share.logit()).sigmoid() for each in odds]


def _start(
    near: Neighbours,
    noise: Sequence[float | None],
    kind: str,
    step: float,
    blur: float,
    pace: float,
) -> Tensor:
    """Free parameters, for a noise and a move a scan that are these parts of the spacing."""
    spacing = float(near.intensity.median()) ** (-1 / near.points.shape[1])
    period, lengths = float(near.lags.median()), near.lengths.median(0).values.tolist()
    noises = [x or blur * spacing / length for x, length in zip(noise, lengths, strict=False)]
    wander = min(x * length for x, length in zip(noises, lengths, strict=False)) / 2
    object_noise = wander / (period**3 * step if kind == "ncv" else period) ** 0.5
    scales = near.lags.new_tensor([*noises, object_noise, pace * spacing / period])
    return torch.cat([scales.log(), scales.new_tensor(_FIRST_CHANCES).logit()])


def _mix(share: Tensor, log_odds: Tensor) -> Tensor:
    return torch.logaddexp((1 - share).log(), share.log() + log_odds)


def _log_normal(offsets: Tensor, variances: Tensor) -> Tensor:
    return -(offsets.square() / variances + (2 * math.pi * variances).log()).sum(-1) / 2


def _log_odds(near: Neighbours, guess: _Guess, seen: Tensor, kind: str, step: float) -> Tensor:
    """(B,) how much likelier each detection's neighbours are if it is an object's."""
    noise = ((guess.noise * near.lengths).square() + near.variances)[:, None, None]
    lags = near.lags[:, :, None, None]
    span, both = lags.sum(1, keepdim=True), lags.prod(1, keepdim=True)
    speed = guess.speed.square() * (kind == "ncv")
    walk = guess.object_noise.square() * (kind == "brownian")
    push = guess.object_noise.square() * (kind == "ncv") * step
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
