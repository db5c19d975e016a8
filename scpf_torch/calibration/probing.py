"""What a few trial calls of a model's methods tell of how its likelihood must be computed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from scpf_torch.calibration.segments import tensors_of
from scpf_torch.core.birth import DiffuseBirth, GaussianBirth
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.kinds import Kinds
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor
from scpf_torch.core.tensors import common_batch
from scpf_torch.daughter.marked import mark_terms
from scpf_torch.errors import InputError
from scpf_torch.inference.planning.probe import pick_scans
from scpf_torch.model import context
from scpf_torch.model.base import Parent
from scpf_torch.model.program import Program, Timed
from scpf_torch.model.reparameterised import Reparameterised


class Form(NamedTuple):
    """What the trial calls showed.

    Attributes:
        shape: The batch shape of the model's parameters.
        random: Whether the model draws anything. If not, one filter gives the exact likelihood.
        extended: Whether a sensor has `returns`, so that an object gives several detections.
        learns: Whether a gradient is wanted. This only chooses between two ways to one result.
    """

    shape: tuple[int, ...]
    random: bool
    extended: bool
    learns: bool


def form_of(program: Program, scans: Sequence[Scan]) -> Form:
    """The form of a program's model, on a recording."""
    shapes, parts = list[Sequence[int]](), list[Any]()
    with program.defaults(), context.seeded(program.device, 0):
        driver, parent = _started(program, 1)
        picked = [timed_at(program, scans, k) for k in pick_scans(scans)]
        for timed in {x.scan.sensor: x for x in picked[::-1]}.values():
            sensor, dynamics = parts_at(program, driver, parent, timed)
            tensors = list(_batched_tensors(program, sensor, dynamics, timed.scan))
            shapes += [x.shape[: max(x.dim() - own, 0)] for x, own in tensors]
            parts += [timed.scan, sensor, dynamics, tensors]
        for timed in (x for x in picked if x.moves and program.shapes):
            shapes += _transition_batches(program, parent, timed.scan)
        shape = common_batch(**{f"parameter {k}": x for k, x in enumerate(set(shapes))})
        shape = () if math.prod(shape) == 1 else shape
        random = bool(driver.draws) or _draws_later(program, scans, math.prod(shape))
    held = tensors_of([program.model, program.conditions, parts])
    learns = torch.is_grad_enabled() and any(x.requires_grad for x in held)
    extended = any(isinstance(x, Sensor) and x.returns is not None for x in parts)
    return Form(shape, random, extended, learns)


def timed_at(program: Program, scans: Sequence[Scan], place: int) -> Timed:
    """The scan at a place in its recording, with its `dt`."""
    return program.after(scans[place - 1].time if place else math.nan, scans[place])


def _started(program: Program, rows: int) -> tuple[Reparameterised, Parent]:
    driver = Reparameterised(program.like.new_zeros(rows, 0))
    parent = driver.run(program.model.initial, observed=program.conditions)
    return driver, program.batched(parent, rows, "initial")


def parts_at(
    program: Program, driver: Reparameterised, parent: Parent, timed: Timed
) -> tuple[Sensor, Dynamics]:
    """The model's parts at a scan. The driver notes any site in them."""
    return (
        driver.run(program.sensor, parent, timed.scan, observed=program.conditions),
        driver.run(program.dynamics, parent, timed.scan, observed=program.conditions),
    )


def _batched_tensors(
    program: Program, sensor: Sensor, dynamics: Dynamics, scan: Scan
) -> Iterator[tuple[Tensor, int]]:
    """Tensors that show any batch of the parts, each with its number of dimensions after that."""
    size, birth = program.layout.state_size(), dynamics.birth
    states = program.like.new_ones(1, 1, size)
    sensor.check(scan.detections)
    yield from [(sensor.measurement(states), 2), (sensor.measurement.noise, 2)]
    yield from [(sensor.detection_at(states), 1), (dynamics.survival_over(1.0, states), 1)]
    yield sensor.clutter.density_at(scan.detections), 1
    if marks := mark_terms(sensor, scan, states):
        yield marks.log_reference, 1
        yield from [] if marks.pairs is None else [(marks.pairs.table, 2)]
    if isinstance(dynamics, Kinds):
        yield from [] if dynamics.motion.rates is None else [(dynamics.motion.rates, 2)]
        speeds = (x.birth.speed for x in dynamics.members if isinstance(x.birth, DiffuseBirth))
        yield from ((speed, 1) for speed in speeds)
    moved = dynamics.motion.linearise(states, torch.diag_embed(states), 1.0)
    yield from [(moved.mean, 2), (moved.noise, 3)]
    for count in (sensor.clutter.count, *(() if birth is None else (birth.count, birth.initial))):
        yield from [(count.mean, 0), (count.variance, 0)]
    if isinstance(birth, DiffuseBirth):
        yield birth.speed, 1
    if isinstance(birth, GaussianBirth):
        mixture = birth.mixture
        yield from [(mixture.weights, 1), (mixture.means, 2), (mixture.covariances, 3)]


class _LastSite(Messenger):
    """Keeps the distribution of the last site, even if a handler outside then refuses it."""

    fn: Any = None

    def _pyro_sample(self, msg: Any) -> None:
        self.fn = msg["fn"]


def _transition_batches(program: Program, parent: Parent, scan: Scan) -> list[Sequence[int]]:
    """The batch shapes that a transition gives to the parent of one row."""
    driver, last = Reparameterised(program.like.new_zeros(1, 0)), _LastSite()
    try:
        moved = driver.run(
            last(program.model.transition), parent, scan, observed=program.conditions
        )
    except InputError:
        shape = () if last.fn is None else tuple(last.fn.batch_shape)
        # A site that lacks its .to_event() has such a shape too, and must stay an error.
        axes = {size for own in program.shapes.values() for size in own}
        if len(shape) != 1 or shape == (1,) or (shape[0] in axes and not last.fn.event_shape):
            raise
        return [shape]
    known = moved.items() if isinstance(moved, dict) else ()
    pairs = ((x, program.shapes.get(name, ())) for name, x in known if isinstance(x, Tensor))
    return [x.shape[:1] for x, own in pairs if x.dim() and x.shape[1:] == own]


@torch.no_grad()
def _draws_later(program: Program, scans: Sequence[Scan], rows: int) -> bool:
    """Whether any transition of these scans has an unobserved site."""
    if not program.shapes:
        return False
    driver, parent = _started(program, rows)
    for timed in (timed_at(program, scans, k) for k in range(len(scans))):
        if timed.moves:
            moved = driver.run(
                program.model.transition, parent, timed.scan, observed=program.conditions
            )
            parent = program.batched(moved, rows, "transition")
        if driver.draws:
            return True
    return False
