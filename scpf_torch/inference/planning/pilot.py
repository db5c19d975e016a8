"""Pilot runs: the Gaussian filter over some of the scans, from a chosen value of the constants.

A Gaussian linearises the model at the mean of its prior. If runs from distant starts end at one
answer, that choice does not matter, and the constants need not be sampled.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from scpf_torch.core.scans import Scan
from scpf_torch.errors import InputError
from scpf_torch.inference.belief import Belief, belief_of
from scpf_torch.inference.gaussian.method import Gaussian
from scpf_torch.inference.gaussian.program import GaussianProgram
from scpf_torch.inference.sampled.method import Sampled
from scpf_torch.inference.smc import ImpossibleScan
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.model import context
from scpf_torch.model.base import Parent
from scpf_torch.model.plan import Plan
from scpf_torch.model.program import Program
from scpf_torch.model.reparameterised import Reparameterised

SCANS_A_SENSOR = 12  # enough to confirm tracks and to leave a wide prior far behind
_START = 1.5  # standard deviations from the prior's mean: further than seven draws in eight
# Two runs agree if they differ by less than one standard deviation of the posterior. Where a refit
# will mend the error of linearising, it is enough that most of the gap between their starts closed.
_SAME_BASIN = 0.15


class Ending(NamedTuple):
    """The `mean` and standard `deviation` (P,) of the parent's numbers after a pilot run."""

    mean: Floats
    deviation: Floats


def noise_sites(driver: Reparameterised) -> list[str]:
    """The name of the site that each column of a driver's noise drove."""
    driven = ((name, x.fn.event_shape.numel()) for name, x in driver.draws.items() if x.driven)
    return [name for name, size in driven for _ in range(size)]


def restarted(program: Program, plan: Plan, centre: Floats, spread: Floats) -> Program:
    """The program of the same model, in which the noise of `initial` is N(centre, spread^2).

    Both are (S,). It follows the plan's filter, and samples nothing. Its quantities are the
    parent's numbers.
    """
    model, twin = program.model, context.twin(program.model)

    def initial() -> Parent:
        standard = pyro.sample("start", dist.Normal(torch.zeros(len(centre)), 1.0).to_event(1))
        noise = torch.tensor(centre) + torch.tensor(spread) * standard
        return Reparameterised(noise).run(model.initial, observed=program.conditions)

    def quantities(parent: Parent) -> Parent:
        numbers = program.numbers(parent, len(next(iter(parent.values()))))
        return {str(k): x for k, x in enumerate(numbers.unbind(1))}

    vars(twin).update(initial=initial, quantities=quantities)
    options = dict(program.options) | {"filter": plan.filter}
    again = (GaussianProgram if plan.gaussian else Program)(twin, **options)
    again.conditions = program.conditions
    again.plan = Plan(plan.filter, {}, plan.gaussian, passes=plan.passes)
    return again


def beliefs(program: Program, scans: Sequence[Scan]) -> Iterator[Belief]:
    """The posterior of a `restarted` program after each scan. Call it in a program's context."""
    method = (Gaussian if program.plan.gaussian else Sampled)(program)
    state = method.init(scans[0], False)
    for scan in scans:
        state, info = method.step(state, scan)
        yield belief_of(method, state, info)


def pilot(
    program: Program, plan: Plan, scans: Sequence[Scan], centre: Floats, spread: Floats
) -> Ending | None:
    """Where a run from this start ends. None if the model or the scans rule the start out."""
    try:
        for last in beliefs(restarted(program, plan, centre, spread), scans):
            ending = Ending(last.mean, last.deviation)
    except (ImpossibleScan, InputError, np.linalg.LinAlgError):
        return None
    return ending


def segment_length(scans: Sequence[Scan]) -> int:
    """The number of scans in a pilot run."""
    names = getattr(scans, "sensors", None) or [scan.sensor for scan in scans]
    return min(SCANS_A_SENSOR * len(set(names)), len(scans))


def gaussian_holds(program: Program, plan: Plan, scans: Sequence[Scan], wide: list[str]) -> bool:
    """Whether runs that start on either side of each number of the `wide` sites all agree."""
    first = [scans[k] for k in range(segment_length(scans))]
    driver = Reparameterised(program.like.new_zeros(1, 0))
    driver.run(program.model.initial, observed=program.conditions)
    sites = noise_sites(driver)
    ones, eye = np.ones(len(sites)), np.eye(len(sites))
    if (middle := pilot(program, plan, first, 0 * ones, ones)) is None:
        return False
    for centre in (side * x for x in eye[np.isin(sites, wide)] for side in (_START, -_START)):
        if (other := pilot(program, plan, first, centre, ones)) is None:
            return False
        allowed = np.maximum(middle.deviation, other.deviation)
        if plan.refit:
            allowed = np.maximum(allowed, _SAME_BASIN * _gap(program, centre))
        if (abs(other.mean - middle.mean) > allowed).any():
            return False
    return True


def _gap(program: Program, centre: Floats) -> Floats:
    """(P,) how far the parent's numbers are at this noise (S,) from those at none."""
    noise = torch.tensor(np.stack([0 * centre, centre]))
    parent = Reparameterised(noise).run(program.model.initial, observed=program.conditions)
    numbers = program.numbers(program.batched(parent, 2, "initial"), 2)
    return (numbers[1] - numbers[0]).abs().numpy(force=True)
