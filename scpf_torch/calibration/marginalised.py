"""The passes of a likelihood whose parent is a Gaussian state, and the models that can have them.

The parent is then marginalised with no random numbers, so that the value is deterministic.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from scpf_torch.calibration.batch import Batch
from scpf_torch.calibration.probing import parts_at, timed_at
from scpf_torch.calibration.segments import Carry
from scpf_torch.core.scans import Scan
from scpf_torch.daughter.bernoulli import MultiBernoulli
from scpf_torch.daughter.phd import PHD
from scpf_torch.errors import InputError
from scpf_torch.inference.gaussian.evidence import Evidence
from scpf_torch.inference.planning.planner import make_plan
from scpf_torch.inference.planning.probe import pick_scans
from scpf_torch.model import context
from scpf_torch.model.base import Parent
from scpf_torch.model.methods import GAUSSIAN_ALONE
from scpf_torch.model.plan import Plan
from scpf_torch.model.program import Program
from scpf_torch.model.reparameterised import Reparameterised

MOST_JOINED = 32  # recordings in a pass, each of which the model evaluates at all their detections
_WIDE = "too wide to linearise"
_ROUNDING = 1e-9  # relative to the values: a smaller departure from a linear function is none


@torch.no_grad()
def gaussian_plan(
    program: Program, scans: Sequence[Scan], batch: tuple[int, ...]
) -> tuple[Plan | None, list[str]]:
    """The plan of one Gaussian state, if that can hold every site; and warnings in either case."""
    if batch:
        asked = not program.options.allowed.samples
        serves = program.filter.serves_gaussian_parent
        holds = asked or (serves and _is_linear(program, scans, *batch))
        return (Plan(program.options.filter, gaussian=True) if holds else None), []
    plan = make_plan(program, scans, True)
    if plan.static:
        return None, [
            f"each particle draws {', '.join(plan.static)} once and keeps it, so the likelihood "
            "may be far too low: fit it, or draw it outside the model and pass it in"
        ]
    if not plan.gaussian or plan.sampled:
        return None, []
    if plan.refit and program.options.allowed.samples:
        # The planner counts on a refit of the constants, which a likelihood does not have.
        alone = Program(program.model, **dict(program.options) | {"method": GAUSSIAN_ALONE})
        alone.conditions = program.conditions
        try:
            plan = replace(make_plan(alone, scans, True), passes=plan.passes)
        except InputError as refusal:
            return None, [f"{str(refusal).partition(':')[0]}, so particles give a noisy likelihood"]
    # Its other warnings are about the error bars of the sites, which a likelihood sums out.
    rough = [x.partition(", so ")[0] for x in plan.warnings if _WIDE in x]
    return replace(plan, hypotheses=1), [f"{x}, so the likelihood is a rough one" for x in rough]


def can_join(program: Program) -> bool:
    """Whether the Gaussian step takes several recordings at once."""
    plain = program.model.pose is None and not program.model.set_aside
    return plain and type(program.filter) in (PHD, MultiBernoulli)


def gaussian_steps(
    evidence: Evidence, batch: Batch, part: range, final: bool, carry: Carry
) -> tuple[Carry, Tensor]:
    """The state after some of a batch's steps, and their terms (S, N)."""
    state, terms = carry or evidence.start(), []
    for k in part:
        bounds = [0, *batch.sizes[k].cumsum().tolist()] if len(batch.recordings) > 1 else None
        state, term = evidence.step(state, batch.joined(k, k + 1), bounds)
        terms.append(term)
    return state, torch.stack(terms)


def _is_linear(program: Program, scans: Sequence[Scan], rows: int) -> bool:
    """Whether the parent and all that it moves are linear in the noise of sites that have any.

    A linear function f has f(a + b) - f(a) = f(b) - f(0). This stands in for the planner where the
    parameters have a batch, since the planner needs that dimension for its own trials.
    """
    picked = [timed_at(program, scans, k) for k in pick_scans(scans)]
    states = program.like.new_ones(rows, 1, program.layout.state_size()).cumsum(-1)

    def effects(first: float, second: float) -> Tensor | None:
        parent, found = Parent(), []
        for k, timed in enumerate(picked):
            if timed.first or timed.moves:
                name = "initial" if timed.first else "transition"
                method = getattr(program.model, name)
                arguments = () if timed.first else (parent, timed.scan)
                driver = Reparameterised(program.like.new_zeros(rows, 0))
                driver.run(method, *arguments, observed=program.conditions)
                if not all(draw.driven for draw in driver.draws.values()):
                    return None
                with context.seeded(program.device, k):
                    a, b = torch.randn(2, rows, driver.size)
                driver = Reparameterised(first * a + second * b)
                parent = driver.run(method, *arguments, observed=program.conditions)
                parent = program.batched(parent, rows, name)
            sensor, dynamics = parts_at(program, driver, parent, timed)
            found += [*parent.values(), sensor.measurement(states)]
            found.append(dynamics.motion.move(states, timed.scan.dt))
        return torch.cat([x.double().flatten() for x in found])

    with program.defaults(), context.seeded(program.device, 0):
        if program.weighs or (rest := effects(0, 0)) is None:
            return False
        others: Any = [effects(*shares) for shares in ((1, 1), (1, 0), (0, 1))]
    if any(x is None for x in others):
        return False
    both, one, other = others
    size = torch.stack([rest, *others]).abs().amax(0)
    return bool(((both - one - other + rest).abs() <= _ROUNDING * size).all())
