"""Training a model's weights, and its scalars with them, by Adam on minibatches of scans.

A minibatch is a window of consecutive scans from a few recordings. The filters carry their state
from one window to the next, and the gradient stops there (truncated backpropagation through time).
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from itertools import islice, zip_longest
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from scpf_torch.calibration.batch import Disagreement
from scpf_torch.calibration.likelihood import Draws, Likelihood, Parameters
from scpf_torch.calibration.objective import Objective, tensors_as_numbers
from scpf_torch.calibration.scoring import Array, prior_slopes
from scpf_torch.calibration.segments import Carry
from scpf_torch.errors import InputError
from scpf_torch.inference.smc import ImpossibleScan
from scpf_torch.model.base import Model

# The learning rate is held for this share of the steps, and then falls to 0 in a straight line.
_HELD = 0.6
# Training counts as settled if the second half of the steps brought less than this share of the
# whole gain. The fall of the rate alone gains some, by averaging out the minibatches' noise.
_SETTLED = 0.1
_MOST_SKIPPED = 0.1  # the share of minibatches that may have no finite gradient, without a warning
_STALE = re.compile("graph a second time|modified by an inplace operation")  # torch's words


class Schedule(NamedTuple):
    """So many `steps` of Adam at a `rate`, each on so many `scans` of so many `recordings`."""

    steps: int
    rate: float
    recordings: int
    scans: int


class _Minibatch(NamedTuple):
    """The log likelihood `value` of so many `scans`, and its `slopes` (K,) in the scalars."""

    value: float
    scans: int
    slopes: Array


def train(
    objective: Objective,
    place: Array,
    schedule: Schedule,
    note: Callable[[Array, int, float], None],
) -> tuple[Array, str]:
    """The scalars' coordinates after training, and what is amiss with the result, if anything.

    The weights are changed in place. `note` gets each step's coordinates, number of scans and loss.
    """
    unknowns, recordings = objective.unknowns, objective.likelihood.recordings
    scalars, weights = torch.tensor(place), [x.unconstrained for x in unknowns.weights]
    optimiser = torch.optim.Adam([scalars, *weights], schedule.rate, maximize=True)

    def whole(strict: bool = False) -> float:
        point = objective.measure(max(map(len, recordings)), scalars.numpy(), strict=strict)
        return point.value + float(torch.as_tensor(unknowns.log_prior_of_weights()).detach())

    first = halfway = whole(strict=True)
    total, seen, skipped = sum(map(len, recordings)), 0, 0
    minibatches = islice(_minibatches(objective, scalars, schedule), schedule.steps)
    for step, (value, scans, slopes) in enumerate(minibatches):
        if not step and math.isfinite(value):
            _check_reached(objective)
        if step == schedule.steps // 2:
            halfway = whole()
        note(scalars.numpy(), scans, -value / scans)
        # Each minibatch takes its share of the prior.
        slopes = slopes + scans / total * prior_slopes(unknowns.log_prior, scalars.numpy())
        scalars.grad, seen = torch.from_numpy(slopes), seen + scans
        gradients = [x.grad for x in (scalars, *weights) if x.grad is not None]
        if not (math.isfinite(value) and all(x.isfinite().all() for x in gradients)):
            skipped += 1
            continue
        left = (schedule.steps - step) / schedule.steps
        optimiser.param_groups[0]["lr"] = schedule.rate * min(left / (1 - _HELD), 1)
        optimiser.step()
    optimiser.zero_grad()

    if not (last := whole()) >= first:
        unknowns.restore()
        return place, "got no better, and keeps its start: try a lower learning_rate"
    fault = ""
    if skipped > _MOST_SKIPPED * schedule.steps:
        fault = f"had no finite gradient on {skipped} minibatches, which were skipped"
    elif seen < total:
        fault = f"saw only {seen:,} of the {total:,} scans: raise max_steps, or the minibatch"
    elif last - halfway > max(_SETTLED * (last - first), 1):
        fault = "was still improving: fit again, or raise max_steps"
    return scalars.numpy(), fault


def _check_reached(objective: Objective) -> None:
    weights = objective.unknowns.weights
    reached = {x.name for x in weights if x.unconstrained.grad is not None}
    for name in sorted({x.name for x in weights} - reached):
        raise InputError(
            f"no gradient reaches {name!r} from the first scans: call it in the model's methods, "
            "with tensors throughout. If Pyro's store holds an earlier model's parameters, run "
            "pyro.clear_param_store()"
        )


def _minibatches(objective: Objective, scalars: Tensor, schedule: Schedule) -> Iterator[_Minibatch]:
    """Those of one epoch after another. Each sets the `grad` of the weights."""
    likelihood = objective.likelihood
    rng, count = np.random.default_rng(likelihood.options.seed), len(likelihood.recordings)
    while True:
        # Parameters with a value for each recording need all the recordings in their order.
        chosen = [np.arange(count)]
        if not likelihood.own:
            chosen = np.array_split(rng.permutation(count), math.ceil(count / schedule.recordings))
        parts = (likelihood.only([likelihood.recordings[k] for k in x]) for x in chosen)
        runs = [_Windows(objective, part, int(rng.integers(2**31))) for part in parts]
        # The groups of recordings take turns, so that the last steps do not all see the same one.
        for turn in zip_longest(*(x.starts(schedule.scans) for x in runs)):
            for run, start in zip(runs, turn, strict=True):
                if start is not None and not run.stopped:
                    yield run.minibatch(scalars.numpy().copy(), start, start + schedule.scans)


class _Windows:
    """Takes a few recordings window by window, and carries their filters' states."""

    def __init__(self, objective: Objective, part: Likelihood, seed: int) -> None:
        self.objective, self.part, self.seed, self.stopped = objective, part, seed, False
        self.carries = [Carry() for _ in part.passes]
        self.draws: Draws | None = None

    def starts(self, length: int) -> range:
        return range(0, max(map(len, self.part.recordings)), length)

    @torch.enable_grad()
    def minibatch(self, place: Array, start: int, stop: int) -> _Minibatch:
        unknowns, live = self.objective.unknowns, self.objective.live
        scans = sum(len(x[start:stop]) for x in self.part.recordings)
        share = scans / sum(map(len, self.objective.likelihood.recordings))
        with tensors_as_numbers():
            model, tensors = unknowns.model_at(place, live)
            try:
                total = self._total(model, start, stop)
            except (ImpossibleScan, Disagreement) as cause:
                if isinstance(cause, Disagreement):
                    self.part.regroup(cause.field)
                self.stopped = True  # until the next epoch
                return _Minibatch(-math.inf, scans, 0 * place)
            whole = total + share * unknowns.log_prior_of_weights()
            try:
                slopes = unknowns.slopes(whole, place, live, tensors, weights=True)
            except RuntimeError as error:
                if not _STALE.search(str(error)):
                    raise
                raise InputError(
                    "the model keeps a tensor that it made from the weights, which does not follow "
                    "their training: call the module in the model's methods, not in __init__"
                ) from error
        return _Minibatch(total.item(), scans, slopes)

    def _total(self, model: Model, start: int, stop: int) -> Tensor:
        part, parameters, totals = self.part, Parameters(), []
        self.draws = self.draws if start else part.draw(model, self.seed)
        for k, one in enumerate(part.passes):
            if window := range(len(one.batch.scans))[start:stop]:
                step = part.stepper(model, one, self.draws, parameters)
                carry, terms = step(window, False, self.carries[k])
                self.carries[k] = {name: x.detach() for name, x in carry.items()}
                totals.append(terms[:, one.columns].sum())
        return torch.stack(totals).sum()
