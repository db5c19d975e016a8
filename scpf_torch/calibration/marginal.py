"""The log marginal likelihood of a whole recording, as a differentiable tensor."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.infer.inspect import TrackProvenance
from pyro.ops.integrator import register_exception_handler
from pyro.ops.provenance import get_provenance, track_provenance
from pyro.poutine import runtime
from torch import Tensor

from scpf_torch.calibration.replay import record, replay
from scpf_torch.calibration.segments import Carry, summed, tensors_of
from scpf_torch.core.scans import Scan
from scpf_torch.core.tensors import common_batch
from scpf_torch.errors import InputError
from scpf_torch.parent import context
from scpf_torch.parent.driven import Driven
from scpf_torch.parent.linear import rates_and_noises
from scpf_torch.parent.methods import DEFAULT, method_named
from scpf_torch.parent.model import Model
from scpf_torch.parent.probe import pick_scans
from scpf_torch.parent.program import Program
from scpf_torch.parent.smc import ImpossibleScan

PARTICLES = 32
_SEGMENT = 256  # scans, whose graph takes about 100 MB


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
    """log p(scans), with the objects and the parent summed out, in float64.

    It is differentiable in every tensor that the model was made from, and the same arguments give
    the same value. The model's sites are hidden, so it can be a `pyro.factor` of any Pyro model.
    A parent that draws nothing costs one daughter. Any other is summed out by particles.

    The result has the shape (). Where the parent draws nothing, the model's tensors may have a
    batch (B,) of values, each in the place of a particle, and the result is then (B,).

    Args:
        model: The model.
        scans: The T scans, in the order of their times.
        proposal: The model under which the particles are drawn; by default `model` itself. With
            a fixed one the value is smooth in the parameters of `model`, as NUTS needs.
        segment: The number of scans whose graph is held at once; by default 256, or the root of T
            if that is more. With several segments, only leaf tensors get a gradient.
        **options: See `Options`. Here `filter` defaults to "pmb", `particles` to 32, and a random
            parent is summed out by particles alone.

    Returns:
        Minus infinity if the model cannot explain the scans.
    """
    if not method_named(options.get("method") or DEFAULT).samples:
        raise InputError(f"the method {options['method']} has no gradient: use guided or bootstrap")
    if not (segment is None or (isinstance(segment, int) and segment >= 1)):
        raise InputError(f"segment must be a whole number of 1 or more, not {segment!r}")
    program = fitting_program(model, **options)
    scans = model.prepare(scans if isinstance(scans, Sequence) else list(scans), program.options)
    size, steps = segment or max(_SEGMENT, math.isqrt(len(scans))), range(len(scans) + 1)

    def run(part: range, carry: Carry) -> tuple[Carry, Tensor]:
        carry, terms = replay(program, scans, choices, part, carry, bool(batch))
        return carry, terms.sum(0)

    # Step 0 is the start, which joins the first segment.
    parts = [steps[: size + 1], *(steps[first : first + size] for first in steps[size + 1 :: size])]
    try:
        with poutine.block():
            trial = fitting_program(context.twin(proposal or model), **options)
            batch = _batch(
                fitting_program(context.twin(model), **options) if proposal else trial, scans
            )
            choices = record(trial, scans, math.prod(batch))
        total = summed([partial(run, part) for part in parts], model)
    except ImpossibleScan:
        return program.like.double() - math.inf
    if any(isinstance(handler, TrackProvenance) for handler in runtime._PYRO_STACK):
        # Pyro is drawing a graph, and its marks on the parameters do not pass compiled kernels.
        return track_provenance(total, get_provenance(tensors_of(model)))
    return total


@torch.no_grad()
def _batch(program: Program, scans: Sequence[Scan]) -> tuple[int, ...]:
    """The batch shape of the parameters that the model was made from: () or (B,)."""
    model, shapes = program.model, list[tuple[int, ...]]()
    with program.defaults(), context.seeded(program.device, 0):
        driver = Driven(program.like.new_zeros(1, 0))
        parent = program.batched(driver.run(model.initial), 1, "initial")
        states = program.like.new_ones(1, 1, program.layout.state_size())
        for place in {scans[k].sensor: k for k in pick_scans(scans)[::-1]}.values():
            scan = program.after(math.nan, scans[place]).scan
            sensor, dynamics = (
                driver.run(x, parent, scan) for x in (program.sensor, program.dynamics)
            )
            shapes += [
                sensor.measurement.batch_shape(states),
                sensor.detection_at(states).shape[:-1],
            ]
            shapes += [x.shape[:1] for _, x in rates_and_noises(sensor, dynamics)]
            shapes.append(dynamics.motion.move(states, 1.0).shape[:-2])
    shape = common_batch(**{f"parameter {k}": x for k, x in enumerate(set(shapes))})
    if len(shape) > 1:
        raise InputError(
            f"the model's parameters have the batch shape {shape}, but may have one dimension at "
            "most: flatten them, and give the result that shape"
        )
    return () if shape == (1,) else shape


# NUTS tries values so far out that a noise underflows to 0, and a model refuses those. Pyro has run
# the model once before it starts, so a refusal from then on is a step to reject, and no mistake.
register_exception_handler("scpf_torch", lambda error: isinstance(error, InputError), False)
