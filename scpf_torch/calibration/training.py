"""Training a model's weights, and its scalars with them, by Adam on minibatches of scans.

A minibatch is a window of consecutive scans from a few recordings. The filters carry their state
from one window to the next, and the gradient stops there (truncated backpropagation through time).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from scpf_torch.calibration.likelihood import Likelihood, Parameters
from scpf_torch.calibration.objective import Objective, tensors_as_numbers
from scpf_torch.calibration.scoring import Array, prior_slopes
from scpf_torch.calibration.segments import Carry
from scpf_torch.errors import InputError
from scpf_torch.inference.smc import ImpossibleScan

# The learning rate is held for this share of the steps, and then falls to 0 in a straight line.
_HELD = 0.6
# Training counts as settled if the second half of the steps brought less than this share of the
# whole gain. The fall of the rate alone gains some, by averaging out the minibatches' noise.
_SETTLED = 0.1


class Schedule(NamedTuple):
    """So many `steps` of Adam at a `rate`, each on so many `scans` of so many `recordings`."""

    steps: int
    rate: float
    recordings: int
    scans: int


def train(
    objective: Objective,
    place: Array,
    schedule: Schedule,
    note: Callable[[Array, int, float], None],
) -> tuple[Array, bool]:
    """The scalars' coordinates after training, and whether the likelihood had stopped rising.

    The weights are changed in place. `note` gets each step's coordinates, number of scans and loss.
    """
    unknowns, recordings = objective.unknowns, objective.likelihood.recordings
    scalars, weights = torch.tensor(place), [x.unconstrained for x in unknowns.weights]
    optimiser = torch.optim.Adam([scalars, *weights], schedule.rate, maximize=True)

    def whole(strict: bool = False) -> float:
        return objective.measure(max(map(len, recordings)), scalars.numpy(), strict=strict).value

    first = halfway = whole(strict=True)
    total = sum(map(len, recordings))
    for step, (value, scans, slopes) in enumerate(
        islice(_minibatches(objective, scalars, schedule), schedule.steps)
    ):
        if step == schedule.steps // 2:
            halfway = whole()
        note(scalars.numpy(), scans, -value / scans)
        # Each minibatch takes its share of the prior.
        slopes = slopes + scans / total * prior_slopes(unknowns.log_prior, scalars.numpy())
        scalars.grad = torch.from_numpy(slopes)
        if not step:
            _check_reached(objective)
        gradients = [x.grad for x in (scalars, *weights) if x.grad is not None]
        if math.isfinite(value) and all(x.isfinite().all() for x in gradients):
            left = (schedule.steps - step) / schedule.steps
            optimiser.param_groups[0]["lr"] = schedule.rate * min(left / (1 - _HELD), 1)
            optimiser.step()
    optimiser.zero_grad()
    last = whole()
    if not last >= first - 1:
        raise InputError(
            f"training took the log likelihood from {first:.1f} down to {last:.1f}: "
            f"try a learning_rate below {schedule.rate:g}"
        )
    return scalars.numpy(), last - halfway <= max(_SETTLED * (last - first), 1)


def _check_reached(objective: Objective) -> None:
    weights = objective.unknowns.weights
    reached = {x.name for x in weights if x.unconstrained.grad is not None}
    for name in sorted({x.name for x in weights} - reached):
        raise InputError(
            f"no gradient reaches {name!r} from the first scans: call it in the model's methods, "
            "with tensors throughout. If Pyro's store holds an earlier model's parameters, run "
            "pyro.clear_param_store()"
        )


def _minibatches(
    objective: Objective, scalars: Tensor, schedule: Schedule
) -> Iterator[tuple[float, int, Array]]:
    """Each one's log likelihood, scans and slopes in the scalars. The weights get a `grad`."""
    likelihood = objective.likelihood
    rng, count = np.random.default_rng(likelihood.options.seed), len(likelihood.recordings)
    while True:
        # Parameters with a value for each recording need all the recordings in their order.
        order = np.arange(count) if likelihood.own else rng.permutation(count)
        for chosen in np.array_split(
            order, 1 if likelihood.own else -(-count // schedule.recordings)
        ):
            part = likelihood.only([likelihood.recordings[k] for k in chosen])
            yield from _windows(objective, part, scalars, schedule, int(rng.integers(2**31)))


def _windows(
    objective: Objective, part: Likelihood, scalars: Tensor, schedule: Schedule, seed: int
) -> Iterator[tuple[float, int, Array]]:
    unknowns, everything = objective.unknowns, sum(map(len, objective.likelihood.recordings))
    draws = part.draw(unknowns.model_at(scalars.numpy())[0], seed)
    carries = [Carry() for _ in part.passes]
    for start in range(0, max(map(len, part.recordings)), schedule.scans):
        place, parameters, live = scalars.numpy().copy(), Parameters(), objective.live
        scans = sum(len(x[start : start + schedule.scans]) for x in part.recordings)
        with torch.enable_grad(), tensors_as_numbers():
            model, tensors = unknowns.model_at(place, live)
            total = torch.zeros((), dtype=torch.float64)
            for k, one in enumerate(part.passes):
                if window := range(len(one.batch.scans))[start : start + schedule.scans]:
                    try:
                        carry, terms = part.stepper(model, one, draws, parameters)(
                            window, False, carries[k]
                        )
                    except ImpossibleScan:
                        yield -math.inf, scans, 0 * place
                        return
                    carries[k] = {name: x.detach() for name, x in carry.items()}
                    total = total + terms.unflatten(1, (-1, one.width))[..., one.columns].sum()
            prior = scans / everything * unknowns.log_prior_of_weights()
            slopes = unknowns.slopes(total + prior, place, live, tensors)
        yield total.item(), scans, slopes
