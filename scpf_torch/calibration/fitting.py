"""Fitting a model to recordings, by maximum likelihood or with priors.

Any weights are trained first (`training.py`). The scalars are then found by a search with
autograd's gradient (`scoring.py`), which also gives their standard errors.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from torch import nn
from torch.distributions import Distribution

from scpf_torch.calibration.bounds import USUAL, Coordinate
from scpf_torch.calibration.fitted import Fit
from scpf_torch.calibration.likelihood import Likelihood
from scpf_torch.calibration.objective import Objective
from scpf_torch.calibration.scoring import Array, Derivatives, Optimum, Point, climb, polish, stride
from scpf_torch.calibration.training import Schedule, train
from scpf_torch.calibration.unknowns import Unknowns
from scpf_torch.core.scans import Scan
from scpf_torch.errors import InputError
from scpf_torch.model.base import Model

_FEWEST = 20  # scans, and ten times as many detections, in the first part that is fitted
# What may be left to gain, in nats: on a part of the scans; on the whole, before the last step of
# Newton's; and there with particles, whose last step has only an estimate of the curvature.
_ROUGH, _NEAR, _CLOSE = 2.0, 0.3, 0.1
_STEPS_ON_A_PART = 6
_MINIBATCHES = 5  # for each of `max_steps`
_REACH = 1.5  # the longest step in a log or a logit


def fit(
    model: Model,
    scans: Sequence[Scan] | Sequence[Sequence[Scan]],
    names: Sequence[str | nn.Module] | None = None,
    *,
    priors: Mapping[str, Distribution] | None = None,
    max_steps: int = 40,
    learning_rate: float = 0.03,
    minibatch: tuple[int, int] = (8, 20),
    on_step: Callable[[dict[str, float]], None] | None = None,
    **options: Any,
) -> Fit:
    """The fit behind `scpf.fit`, whose docstring has the arguments."""
    _check_arguments(max_steps, learning_rate, minibatch)
    likelihood = Likelihood(model, scans, options)
    likelihood.compiled = True
    if not any(len(scan.detections) for each in likelihood.recordings for scan in each):
        raise InputError("the scans hold no detections to fit to")
    if math.prod(likelihood.shape) != len(likelihood.recordings):
        raise InputError(
            f"the model's parameters have the batch shape {likelihood.shape}, "
            "but a fit allows only one value for each recording"
        )
    unknowns = Unknowns(
        model,
        max(likelihood.given, key=len),
        [names] if isinstance(names, str | nn.Module) else names,
        likelihood.parameters,
        priors or {},
    )
    schedule = Schedule(_MINIBATCHES * max_steps, learning_rate, *minibatch)
    try:
        return _Fitting(Objective(likelihood, unknowns), on_step).run(schedule, max_steps, names)
    except Exception:
        unknowns.restore()
        raise


def _check_arguments(max_steps: int, learning_rate: float, minibatch: Any) -> None:
    if max_steps < 1:
        raise InputError(f"max_steps must be at least 1, not {max_steps}")
    if not 0 < learning_rate < math.inf:
        raise InputError(f"learning_rate must be above 0, not {learning_rate}")
    sizes = minibatch if isinstance(minibatch, tuple | list) else ()
    if len(sizes) != 2 or not all(isinstance(x, int) and x >= 1 for x in sizes):
        raise InputError(f"minibatch must be (recordings, scans), as (8, 20) is, not {minibatch!r}")


class _Fitting:
    """The stages of one fit, and the history that they write."""

    def __init__(
        self, objective: Objective, on_step: Callable[[dict[str, float]], None] | None
    ) -> None:
        self.objective, self.unknowns, self.on_step = objective, objective.unknowns, on_step
        self.sizes = _stages(objective.likelihood.recordings)
        self.rows: list[dict[str, float]] = []

    def run(self, schedule: Schedule, max_steps: int, names: Any) -> Fit:
        unknowns, likelihood = self.unknowns, self.objective.likelihood
        place, warnings, notes, fault = self._start(), [*likelihood.warnings], [], ""
        if trained := ", ".join(dict.fromkeys(x.name for x in unknowns.weights)):
            place, fault = train(self.objective, place, schedule, self._note)
            notes.append(f"{trained} was trained on {schedule.steps} minibatches")
            notes[-1] += ", and the standard errors take it as known" * bool(len(place))
            warnings += [f"{trained} {fault}"] * bool(fault)
        converged, differenced, covariance = True, [], np.zeros((0, 0))
        if len(place):
            optimum, converged = self._search(place, max_steps)
            point, covariance, derivatives = optimum.point, optimum.covariance, optimum.derivatives
            if names is not None:
                _check_effects(unknowns, derivatives)
            warnings += _warnings(unknowns.scalars, optimum, converged)
            used = derivatives.differenced & derivatives.effects
            differenced = [x.name for x, was in zip(unknowns.scalars, used, strict=True) if was]
        else:
            point = self.objective.measure(self.sizes[-1], place)
        if differenced:
            notes.append(
                f"finite differences were used for {', '.join(differenced)}, which the model "
                "passes through plain Python. Each such value costs a step one more pass"
            )
        self._note_point(point)
        model = unknowns.model_at(point.place)[0]
        return Fit(
            model if unknowns.settings else unknowns.model,
            point.log_likelihood,
            pd.DataFrame(self.rows),
            converged and not fault,
            warnings + _bias(unknowns.scalars, likelihood.options.filter),
            likelihood.options.model_dump(),
            unknowns.scalars,
            point.place,
            covariance,
            differenced,
            notes,
        )

    def _note(self, place: Array, scans: int, loss: float) -> None:
        self.rows.append({"scans": scans, "loss": loss} | self.unknowns.values(place))
        if self.on_step is not None:
            self.on_step(self.rows[-1])

    def _note_point(self, point: Point) -> None:
        self._note(point.place, point.terms.shape[1], -point.value / point.terms.shape[1])

    def _start(self) -> Array:
        """The first coordinates. A scalar that the model takes as a scale is first bounded by 0.

        The model then refuses its negative, or makes the same of it. Fitted as it stands, it could
        step to 0, where the likelihood has no slope to come back by.
        """
        scalars, measure = self.unknowns.scalars, partial(self.objective.measure, _FEWEST)
        place = np.array([each.origin() for each in scalars])
        if suspects := [k for k, x in enumerate(scalars) if not x.bounded and x.start > 0]:
            point = measure(place, strict=True)
            others = [
                point.nearby(place * (1 - 2 * np.eye(len(place))[k]), False) for k in suspects
            ]
            for k, (terms, _) in zip(suspects, others, strict=True):
                if np.isneginf(terms).all() or np.allclose(terms, point.terms, rtol=1e-9, atol=0):
                    scalars[k] = scalars[k]._replace(low=0.0)
            place = np.array([each.origin() for each in scalars])
        if len(place) and self.unknowns.weights:  # training must know which cannot be tensors
            self.objective.check(measure(place, True, strict=True), np.ones(len(place)))
        return place

    def _search(self, place: Array, max_steps: int) -> tuple[Optimum, bool]:
        """Most of the way is covered on the first scans alone, where a step is cheap."""
        objective, last = self.objective, None
        reach = np.array([_REACH if x.bounded else math.inf for x in self.unknowns.scalars])
        sizes, close = list(self.sizes), _CLOSE if objective.likelihood.sampled else _NEAR
        while True:
            size = sizes.pop(0) if sizes else self.sizes[-1]
            measure = partial(objective.measure, size)
            point = measure(place, last is not None, strict=True)
            if last is None:
                self._note_point(point)
                point = stride(measure, point).with_slopes()
                if not objective.check(point, np.ones(len(place))):
                    point = measure(point.place, True)
            steps = climb(measure, point, last, reach, _ROUGH if sizes else close)
            for step in islice(steps, _STEPS_ON_A_PART if sizes else max_steps):
                last, converged = step
                self._note_point(last.point)
            assert last is not None
            place = last.point.place
            # Plain Python may show only in the later scans, or only near the maximum.
            if not sizes and objective.check(last.point, last.steps(1.0, 1.0)):
                return polish(measure, last), converged


def _stages(recordings: Sequence[Sequence[Scan]]) -> list[int]:
    """Rising numbers of scans of each recording, each a quarter of the next, up to all of them."""
    sizes = [max(map(len, recordings))]
    while (size := sizes[0] // 4) >= _FEWEST:
        if sum(len(scan.detections) for x in recordings for scan in x[:size]) < 10 * _FEWEST:
            break
        sizes.insert(0, size)
    return sizes


def _check_effects(unknowns: Unknowns, derivatives: Derivatives) -> None:
    for k, each in enumerate(unknowns.scalars):
        if derivatives.effects[k] or derivatives.prior_precision[k, k]:
            continue
        if k >= len(unknowns.settings):
            raise InputError(
                f"the likelihood does not depend on {each.name}: use it in the model's methods, "
                "since what __init__ makes of it does not follow its changes"
            )
        if each.name not in unknowns.priors:
            raise InputError(
                f"the likelihood does not depend on {each.name} with these settings and this "
                "filter: name only the other settings to fit (a count's variance needs the "
                "filter so-phd or cphd)"
            )


def _bias(scalars: list[Coordinate], filter: str) -> list[str]:
    biased = [x.name for x in scalars if x.name in USUAL and x.name != "clutter_rate"]
    if filter in ("pmb", "extended") or not biased:
        return []
    return [
        f"the likelihood of {filter} is biased in {', '.join(biased)}, which the standard errors "
        "leave out: fit with the filter pmb, whose settings serve every filter"
    ]


def _warnings(scalars: list[Coordinate], optimum: Optimum, converged: bool) -> list[str]:
    warnings, derivatives = [], optimum.derivatives
    if not converged:
        warnings.append("the search stopped short of a maximum: fit again from these settings")
    for each, variance in zip(scalars, optimum.covariance.diagonal(), strict=True):
        if each.bounded and variance > 1:
            warnings.append(
                f"{each.name} lies at a bound, or the data hardly fix it, so its standard error "
                "and interval mean little: set it by hand, or give it a prior"
            )
    if not optimum.curved:
        warnings.append(
            "the likelihood has no clear peak in some direction, so the standard errors are "
            "unreliable: fit fewer settings"
        )
    shares = derivatives.jitter.diagonal() / derivatives.information.diagonal().clip(1e-300)
    if noisy := [each.name for each, share in zip(scalars, shares, strict=True) if share > 0.5]:
        warnings.append(
            f"the error of {', '.join(noisy)} is mostly that of the particles: use more of them"
        )
    return warnings
