"""Fitting a model's settings to a recording, by maximum likelihood or with priors.

The scores come from differences of the forward filter. The search needs each scan's own score,
where a backward pass gives only their sum. Differences also span the small jumps of pruning, and
serve the method laplace and any model whose settings pass through plain Python.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.distributions import Distribution

from scpf_torch.calibration.bounds import USUAL, Coordinate, coordinates
from scpf_torch.calibration.fitted import Fit
from scpf_torch.calibration.likelihood import DEFAULTS, Likelihood
from scpf_torch.calibration.scoring import (
    Array,
    Derivatives,
    Optimum,
    Point,
    bhhh_steps,
    polish,
    stride,
)
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.core.settings import Settings
from scpf_torch.errors import InputError
from scpf_torch.inference.gaussian.method import Gaussian
from scpf_torch.inference.gaussian.program import GaussianProgram
from scpf_torch.inference.planning.planner import make_plan
from scpf_torch.model import context
from scpf_torch.model.base import Model
from scpf_torch.model.plan import Plan
from scpf_torch.model.program import Program

_FEWEST = 20  # scans, and ten times as many detections, in the first part that is fitted
_ROUGH, _CLOSE = 2.0, 0.1  # what may be left to gain on a part, and on the whole, in nats


def fit(
    model: Model,
    scans: Sequence[Scan],
    names: Sequence[str] | None = None,
    *,
    priors: Mapping[str, Distribution] | None = None,
    max_steps: int = 40,
    on_step: Callable[[dict[str, float]], None] | None = None,
    **options: Any,
) -> Fit:
    """The search behind `scpf.fit`, whose docstring has the arguments."""
    if not isinstance(getattr(model, "settings", None), Settings):
        raise InputError("fit needs a model with settings: make it with build(settings, recording)")
    if max_steps < 1:
        raise InputError(f"max_steps must be at least 1, not {max_steps}")
    free = coordinates(model.settings, [names] if isinstance(names, str) else names)
    objective = _Objective(model, scans, free, priors or {}, options)
    free = objective.free = [objective.as_scale(k) for k in range(len(free))]
    place, total = np.array([each.origin() for each in free]), len(objective.scans)
    reach, rows = np.array([1.5 if each.bounded else math.inf for each in free]), []

    def note(point: Point) -> None:
        size = point.terms.shape[1]
        rows.append({"scans": size, "loss": -point.value / size} | objective.values(point.place))
        if on_step is not None:
            on_step(rows[-1])

    # Most of the way is covered on the first scans alone, where a step is cheap.
    for size in _stages(objective.scans):
        measure, whole = partial(objective.measure, size), size == total
        point = measure(place, strict=True)
        if not rows:
            note(point)
            point = stride(measure, point)
        steps = bhhh_steps(measure, point, reach, _CLOSE if whole else _ROUGH)
        for step in islice(steps, max_steps if whole else 6):
            derivatives, converged = step
            note(derivatives.point)
        place = derivatives.point.place
    if names is not None:
        _check_effects(free, derivatives, priors or {})
    optimum = polish(measure, derivatives)
    note(optimum.point)
    return Fit(
        objective.build(optimum.point.place),
        optimum.point.log_likelihood,
        pd.DataFrame(rows),
        converged,
        _warnings(free, derivatives, optimum, converged) + _bias(free, objective.settled["filter"]),
        objective.settled,
        free,
        optimum.point.place,
        optimum.covariance,
    )


class _Objective:
    """The log likelihood of the first so many scans, and the log prior, at any coordinates."""

    def __init__(
        self,
        model: Model,
        scans: Sequence[Scan],
        free: list[Coordinate],
        priors: Mapping[str, Distribution],
        options: dict[str, Any],
    ) -> None:
        self.model, self.free, self.priors, self.options = model, free, priors, options
        for name in priors.keys() - {each.name for each in free}:
            raise InputError(f"there is a prior for {name!r}, which is not fitted: name it too")
        self.likelihood = Likelihood(model, scans, options)
        self.likelihood.compiled = True
        program = Program(model, **DEFAULTS | options)
        scans = scans if isinstance(scans, Sequence) else list(scans)
        self.recording = scans if isinstance(scans, Recording) else Recording.from_scans(scans)
        self.scans = self.likelihood.recordings[0]
        self.random = self.likelihood.sampled
        with torch.no_grad():
            planned = self.random and program.options.allowed.gaussian
            self.plan = make_plan(program, self.scans, True) if planned else program.plan
        self.gaussian = self.random and self.plan.gaussian and self.plan.particles == 1
        self.seeds = [program.options.seed + run for run in range(1 + self.random - self.gaussian)]
        self.settled = program.options.model_dump() | {"filter": options.get("filter", "pmb")}

    def values(self, place: Array) -> dict[str, float]:
        return {each.name: float(each.value(x)) for each, x in zip(self.free, place, strict=True)}

    def build(self, place: Array) -> Model:
        settings = self.model.settings.replace(**self.values(place))
        model = self.model.rebuilt(settings, self.recording)
        model.settings = model.settings or settings
        return model

    def program(self, place: Array, **changes: Any) -> Program:
        return Program(self.build(place), **DEFAULTS | self.options | changes)

    def as_scale(self, index: int) -> Coordinate:
        """A coordinate, bounded by 0 if it has no bounds but the model takes it as a scale.

        The model then refuses its negative, or makes the same of it. Fitted as it stands, it could
        step to 0, where the likelihood has no slope to come back by.
        """
        each, place = self.free[index], np.array([each.origin() for each in self.free])
        if each.bounded or each.start <= 0:
            return each
        point = self.measure(min(_FEWEST, len(self.scans)), place, strict=True)
        other = point.nearby(place * np.where(np.arange(len(place)) == index, -1, 1))
        scale = np.isneginf(other).all() or np.allclose(other, point.terms, rtol=1e-9, atol=0)
        return each._replace(low=0.0) if scale else each

    def prior(self, place: Array) -> float:
        total, values = 0.0, self.values(place)
        for name, law in self.priors.items():
            value = torch.tensor(values[name], dtype=torch.float64)
            inside = law.support is None or law.support.check(value)
            total += float(law.log_prob(value)) if inside else -math.inf
        return total

    def measure(self, size: int, place: Array, strict: bool = False) -> Point:
        """Settings that the model refuses, or that explain nothing, are a point of no value."""
        scans, runs = self.scans[:size], list[Any]()
        likelihood = self.likelihood.only([scans])
        refused = np.full((len(self.seeds), size), -math.inf)

        def terms(place: Array, strict: bool = False) -> Array:
            try:
                program = self.program(place)
                if self.gaussian:
                    return _gaussian_terms(program, self.plan, scans)[None]
                if not runs:
                    runs.extend([likelihood.draw(program.model, x) for x in self.seeds])
                with torch.no_grad():
                    found = [likelihood.evaluate(program.model, x).terms for x in runs]
                return torch.stack(found).cpu().numpy()
            except ValueError:  # as torch refuses a parameter, and the base of InputError
                if strict:
                    raise
                return refused

        if strict and not math.isfinite(self.prior(place)):
            raise InputError("a start lies where its prior has no density: start inside it")
        return Point(place, terms(place, strict), terms, self.prior)


@torch.no_grad()
def _gaussian_terms(like: Program, plan: Plan, scans: Sequence[Scan]) -> Array:
    """With one hypothesis, as branching would make the likelihood jump."""
    program = GaussianProgram(like.model, **dict(like.options))
    program.plan = replace(plan, hypotheses=1)
    with program.defaults(), context.seeded(program.device, 0):
        method, totals = Gaussian(program), [0.0]
        state = method.init(None, history=False)
        for scan in scans:
            state, _ = method.step(state, scan)
            totals.append(state.log_evidence)
        return np.diff(totals)


def _stages(scans: Sequence[Scan]) -> list[int]:
    """Rising numbers of scans, each a quarter of the next, up to all of them."""
    detections, sizes = np.cumsum([len(scan.detections) for scan in scans]), [len(scans)]
    if not detections[-1]:
        raise InputError("the scans hold no detections to fit to")
    while (size := sizes[0] // 4) >= _FEWEST and detections[size - 1] >= 10 * _FEWEST:
        sizes.insert(0, size)
    return sizes


def _check_effects(
    free: list[Coordinate], derivatives: Derivatives, priors: Mapping[str, Any]
) -> None:
    for k, each in enumerate(free):
        if not derivatives.scores[..., k].any() and each.name not in priors:
            raise InputError(
                f"the likelihood does not depend on {each.name} with these settings and this "
                "filter: name only the other settings to fit (a count's variance needs the "
                "filter so-phd or cphd)"
            )


def _bias(free: list[Coordinate], filter: str) -> list[str]:
    biased = [x.name for x in free if x.name in USUAL and x.name != "clutter_rate"]
    if filter == "pmb" or not biased:
        return []
    return [
        f"the likelihood of {filter} is biased in {', '.join(biased)}, which the standard errors "
        "leave out: fit with the filter pmb, whose settings serve every filter"
    ]


def _warnings(
    free: list[Coordinate], derivatives: Derivatives, optimum: Optimum, converged: bool
) -> list[str]:
    warnings = []
    if not converged:
        warnings.append("the search stopped short of a maximum: fit again from these settings")
    for each, variance in zip(free, optimum.covariance.diagonal(), strict=True):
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
    if noisy := [each.name for each, share in zip(free, shares, strict=True) if share > 0.5]:
        warnings.append(
            f"the error of {', '.join(noisy)} is mostly that of the particles: use more of them"
        )
    return warnings
