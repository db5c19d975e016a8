"""The log marginal likelihood of a whole recording, as a differentiable tensor."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from pyro import poutine
from torch import Tensor

from scpf_torch.calibration.replay import record, replay
from scpf_torch.calibration.segments import Carry, summed
from scpf_torch.core.scans import Scan
from scpf_torch.errors import InputError
from scpf_torch.parent.model import Model
from scpf_torch.parent.program import Program
from scpf_torch.parent.smc import ImpossibleScan

PARTICLES = 32
_SEGMENT = 64


def fitting_program(model: Model, filter: str = "pmb", **options: Any) -> Program:
    """The program for any of `Options`, with the defaults of fitting."""
    if options.get("likelihood") == "association":
        raise InputError("the association likelihood is not the data's density: fit the full one")
    return Program(model, filter=filter, **{"particles": PARTICLES} | options)


def log_likelihood(
    model: Model,
    scans: Iterable[Scan],
    *,
    proposal: Model | None = None,
    segment: int | None = None,
    **options: Any,
) -> Tensor:
    """() log p(scans), with the objects and the parent summed out, in float64.

    It is differentiable in every tensor that the model was made from, and the same arguments give
    the same value. The model's sites are hidden, so it can be a `pyro.factor` of any Pyro model.
    A parent that draws nothing costs one daughter. Any other is summed out by particles.

    Args:
        model: The model.
        scans: The T scans, in the order of their times.
        proposal: The model under which the particles are drawn; by default `model` itself. With
            a fixed one the value is smooth in the parameters of `model`, as NUTS needs.
        segment: The number of scans whose graph is held at once; by default 64, or the root of T
            if that is more. With several segments, only leaf tensors get a gradient.
        **options: See `Options`. Here `filter` may also be "pmb", which is the default, and
            `particles` defaults to 32.

    Returns:
        Minus infinity if the model cannot explain the scans.
    """
    if options.get("method") == "laplace":
        raise InputError("the method laplace has no gradient: use guided or bootstrap")
    if not (segment is None or (isinstance(segment, int) and segment >= 1)):
        raise InputError(f"segment must be a whole number of 1 or more, not {segment!r}")
    program = fitting_program(model, **options)
    scans = model.prepare(scans if isinstance(scans, Sequence) else list(scans), program.options)
    size, steps = segment or max(_SEGMENT, math.isqrt(len(scans))), range(len(scans) + 1)

    def run(part: range, carry: Carry) -> tuple[Carry, Tensor]:
        carry, terms = replay(program, scans, choices, part, carry)
        return carry, terms.sum()

    # Step 0 is the start, which joins the first segment.
    parts = [steps[: size + 1], *(steps[first : first + size] for first in steps[size + 1 :: size])]
    try:
        with poutine.block():
            choices = record(fitting_program(_twin(proposal or model), **options), scans)
        return summed([partial(run, part) for part in parts])
    except ImpossibleScan:
        return program.like.double() - math.inf


def _twin(model: Model) -> Model:
    """A copy to run without gradients, so that the model's own caches do not fill without them."""
    twin = copy.copy(model)
    vars(twin).update({name: x.copy() for name, x in vars(model).items() if type(x) is dict})
    return twin
