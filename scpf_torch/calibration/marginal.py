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

from scpf_torch.calibration.fused import can_fuse
from scpf_torch.calibration.replay import record, replay
from scpf_torch.calibration.segments import Carry, summed, tensors_of
from scpf_torch.core.scans import Scan
from scpf_torch.core.tensors import common_batch
from scpf_torch.errors import InputError
from scpf_torch.inference.gaussian.linear import rates_and_noises
from scpf_torch.inference.planning.probe import pick_scans
from scpf_torch.inference.smc import ImpossibleScan
from scpf_torch.model import context
from scpf_torch.model.base import Model
from scpf_torch.model.methods import DEFAULT, method_named
from scpf_torch.model.program import Program
from scpf_torch.model.reparameterised import Reparameterised

PARTICLES = 32
_SEGMENT = 256  # scans, whose graph takes about 100 MB
# A fused step keeps about 1 kB for each detection and particle, so this many take about as much.
_HELD = 10**5
_OVERHEAD = 20  # detections, whose memory is that of a step's own records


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
        segment: The number of scans whose graph is held at once; by default at least 256 and the
            root of T. With several segments, only leaf tensors get a gradient.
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
    # Pyro's marks on the parameters, by which it draws a graph, do not pass compiled kernels.
    drawing = any(isinstance(handler, TrackProvenance) for handler in runtime._PYRO_STACK)

    def run(part: range, carry: Carry) -> tuple[Carry, Tensor]:
        carry, terms = replay(program, scans, choices, part, carry, bool(batch), fuse)
        return carry, terms.sum(0)

    try:
        with poutine.block():
            trial = fitting_program(context.twin(proposal or model), **options)
            twin = fitting_program(context.twin(model), **options) if proposal else trial
            batch, learns = _parameters(twin, scans)
            choices = record(trial, scans, math.prod(batch))
        particles = len(choices[0].log_proposal)
        fuse = learns and can_fuse(program, particles) and not drawing
        size = segment or _segment(scans, particles, fuse)
        # Step 0 is the start, which joins the first segment.
        steps = range(len(scans) + 1)
        parts = [steps[: size + 1], *(steps[k : k + size] for k in steps[size + 1 :: size])]
        total = summed([partial(run, part) for part in parts], model)
    except ImpossibleScan:
        return program.like.double() - math.inf
    return track_provenance(total, get_provenance(tensors_of(model))) if drawing else total


def _segment(scans: Sequence[Scan], particles: int, fused: bool) -> int:
    """The default number of scans whose graph is held at once."""
    least = max(_SEGMENT, math.isqrt(len(scans)))
    if not fused or len(scans) <= least:
        return least
    detections = sum(len(scan.detections) + _OVERHEAD for scan in scans) / len(scans)
    return max(least, int(_HELD / particles / detections))


def _parameters(program: Program, scans: Sequence[Scan]) -> tuple[tuple[int, ...], bool]:
    """The batch shape, () or (B,), of the model's parameters, and whether any asks for a gradient.

    The second only chooses between two ways to the same result.
    """
    model, shapes, parts = program.model, list[tuple[int, ...]](), list[Any]()
    with program.defaults(), context.seeded(program.device, 0):
        driver = Reparameterised(program.like.new_zeros(1, 0))
        parent = program.batched(driver.run(model.initial), 1, "initial")
        states = program.like.new_ones(1, 1, program.layout.state_size())
        for place in {scans[k].sensor: k for k in pick_scans(scans)[::-1]}.values():
            scan = program.after(math.nan, scans[place]).scan
            sensor, dynamics = (
                driver.run(x, parent, scan) for x in (program.sensor, program.dynamics)
            )
            detection, moved = sensor.detection_at(states), dynamics.motion.move(states, 1.0)
            shapes += [sensor.measurement.batch_shape(states), detection.shape[:-1]]
            shapes += [x.shape[:1] for _, x in rates_and_noises(sensor, dynamics)]
            shapes.append(moved.shape[:-2])
            parts += [scan, sensor, dynamics, detection, moved, sensor.measurement(states)]
    learns = torch.is_grad_enabled() and any(x.requires_grad for x in tensors_of([model, *parts]))
    shape = common_batch(**{f"parameter {k}": x for k, x in enumerate(set(shapes))})
    if len(shape) > 1:
        raise InputError(
            f"the model's parameters have the batch shape {shape}, but may have one dimension at "
            "most: flatten them, and give the result that shape"
        )
    return () if shape == (1,) else shape, learns


# NUTS tries values so far out that a noise underflows to 0, and a model refuses those. Pyro has run
# the model once before it starts, so a refusal from then on is a step to reject, and no mistake.
register_exception_handler("scpf_torch", lambda error: isinstance(error, InputError), False)
