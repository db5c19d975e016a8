"""Whether a model keeps all its state in the parent, and all its randomness in Pyro's sites."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from scpf_torch.errors import InputError
from scpf_torch.inference.gaussian.linear import differ, rates_and_noises
from scpf_torch.model import context
from scpf_torch.model.base import Parent
from scpf_torch.model.program import Program, Timed
from scpf_torch.model.reparameterised import Reparameterised

_ROWS = 300  # cases: so many that a tensor with one row a particle is known by its length
_WIDEST = 64  # columns of noise; a model with more gets zeros for the rest


def impurity(program: Program, scans: Sequence[Timed]) -> str:
    """What makes the model no function of its sites, or "". Only the bootstrap can then run it.

    What would be wrong even there is refused.
    """
    model, noise = program.model, torch.randn(_ROWS, _WIDEST)
    states = torch.ones(1, 1, program.layout.state_size())

    def run(source: str, function: Callable[..., Parent], *arguments: Any, sign: int = 1) -> Parent:
        driver = Reparameterised(sign * noise, drawn)
        parent = driver.run(function, *arguments, observed=program.conditions)
        drawn.update({name: x.value for name, x in driver.draws.items()})
        return program.batched(parent, _ROWS, source)

    def readings(parent: Parent) -> Tensor:
        driver = Reparameterised(noise, drawn)
        sensor = driver.run(program.sensor, parent, scan)
        drawn.update({name: x.value for name, x in driver.draws.items()})
        parts = [sensor.measurement(states), *(x for _, x in rates_and_noises(sensor, None))]
        return torch.cat([x.flatten().double() for x in parts])

    drawn: dict[str, Tensor] = {}
    scan = next((timed.scan for timed in scans if timed.moves), scans[0].scan)
    found, parent = "", run("initial", model.initial)
    steps: list[tuple[Any, ...]] = [("initial", model.initial)]
    if any(timed.moves for timed in scans):
        steps.append(("transition", model.transition, parent, scan))
    for step in steps:
        before = dict(vars(context.twin(model)))
        moved = run(*step)  # this fixes the draws of the sites that noise cannot drive
        rewind, seen = context.bookmark(program.device), readings(moved)
        run(*step, sign=-1)
        leaks = (
            differ(seen, readings(moved)).any()
            and not differ(readings(moved), readings(moved)).any()
        )
        rewind()
        first = program.numbers(run(*step), _ROWS)
        rewind()
        again, fresh = (program.numbers(run(*step), _ROWS) for _ in range(2))
        if leaks or differ(first, again).any():
            kept = {k: x for k, x in vars(model).items() if not _same(x, before.get(k))}
            if kept:
                return _kept_on_self(step[0], kept)
            fresh = first  # the noise is that of another generator than torch's
        if differ(again, fresh).any():
            found = f"{step[0]}() draws noise outside pyro.sample, as by torch.randn or .sample()"
            change = fresh - again
            if (differ(again, fresh).all(0) & (change.std(0) < 1e-6 * change.abs().mean(0))).any():
                raise InputError(f"{found}, and all particles get the same: use pyro.sample")
    return found


def _same(value: Any, before: Any) -> bool:
    if type(value) in (list, dict) and type(before) is type(value):
        pair = [list(x.values() if isinstance(x, dict) else x) for x in (value, before)]
        return len(value) == len(before) and all(a is b for a, b in zip(*pair, strict=True))
    return value is before


def _kept_on_self(source: str, kept: dict[str, Any]) -> str:
    for name, value in kept.items():
        parts = (
            value.values()
            if isinstance(value, dict)
            else value
            if isinstance(value, list)
            else [value]
        )
        if any(isinstance(x, Tensor) and x.shape[:1] == (_ROWS,) for x in parts):
            raise InputError(
                f"{source}() keeps state in self.{name}, which resampling cannot follow: "
                "return it in the parent instead"
            )
    return f"{source}() keeps state in self.{next(iter(kept))}, and so cannot be run twice"
