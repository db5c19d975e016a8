"""`pyro.plate` inside a model, whose sites all have the particles as their first dimension.

Pyro would put the particles to the left of every plate, and give each site outside a plate a
dimension of 1 in its place. Here a site's value is (N, ...) whatever plates the model has. So a
plate's dimensions become event dimensions of its sites, and the engine never meets a plate.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from weakref import WeakKeyDictionary

import pyro.distributions as dist
import torch
from pyro.poutine import runtime
from pyro.poutine.broadcast_messenger import BroadcastMessenger
from torch import Tensor
from torch.distributions import Distribution

from scpf_torch.errors import InputError

FLATTENED = "plates_flattened"  # marks a message that has left the model's own plates behind
# For each class of model and each site in a plate: whether the first dimension of its distribution
# runs over the particles. Shapes tell that, except when there are as many particles as members.
_BY_PARTICLE: WeakKeyDictionary[type, dict[str, bool]] = WeakKeyDictionary()
_MODEL: ContextVar[type] = ContextVar("model", default=object)


class Weighted(dist.TorchDistribution):
    """A distribution whose log density counts with weights, which broadcast to its batch shape."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, base_dist: Any, weights: Tensor) -> None:
        shape = torch.broadcast_shapes(base_dist.batch_shape, weights.shape)
        self.base_dist, self.weights = base_dist.expand(shape), weights
        super().__init__(shape, base_dist.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.base_dist.support

    def expand(self, batch_shape: Any, _instance: Any = None) -> Weighted:
        return Weighted(self.base_dist.expand(batch_shape), self.weights)

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.where(self.weights > 0, self.base_dist.log_prob(value) * self.weights, 0.0)


@contextmanager
def own_dimensions(model: type | None = None) -> Iterator[None]:
    """Let new plates take their dimensions from -1 on, whatever plates are open outside."""
    allocator, token = runtime._DIM_ALLOCATOR, _MODEL.set(model or _MODEL.get())
    outside, allocator._stack = allocator._stack, []
    try:
        yield
    finally:
        allocator._stack = outside
        _MODEL.reset(token)


@contextmanager
def broadcasting_deferred() -> Iterator[None]:
    """Keep a model's plates from expanding its distributions, which `flatten` does in their place.

    A plate would take the particles' dimension of a hierarchical prior for its own, and raise
    before any handler outside it saw the site. Pyro offers no hook ahead of that.
    """
    method = vars(BroadcastMessenger)["_pyro_sample"]

    def broadcast(msg: Any) -> None:
        if msg.get(FLATTENED):
            method.__func__(msg)

    BroadcastMessenger._pyro_sample = staticmethod(broadcast)  # type: ignore[method-assign]
    try:
        yield
    finally:
        BroadcastMessenger._pyro_sample = method  # type: ignore[method-assign]


def flatten(msg: Any, rows: int) -> None:
    """Turn the plates of a site into event dimensions, for a batch of so many particles."""
    name, fn = msg["name"], msg["fn"]
    frames = {frame.dim: frame for frame in msg["cond_indep_stack"] if frame.vectorized}
    msg["cond_indep_stack"] = ()
    if not frames:
        return
    sizes = [frames[dim].size if dim in frames else 1 for dim in range(min(frames), 0)]
    if 0 < len(fn.batch_shape) <= len(sizes) and _is_by_particle(name, fn, sizes, rows):
        fn = _widened(fn, rows, len(sizes) + 1 - len(fn.batch_shape))
    try:
        shape = torch.broadcast_shapes(fn.batch_shape, [max(size, 1) for size in sizes])
    except RuntimeError:
        plates = ", ".join(f"{frame.name!r} of {frame.size}" for frame in frames.values())
        raise InputError(
            f"the site {name!r} has the batch shape {tuple(fn.batch_shape)}, which does not fit "
            f"its plate {plates}; the particles come first, and there are {rows}"
        ) from None
    fn = fn.expand(shape)
    if isinstance(msg["scale"], Tensor) or isinstance(msg["mask"], Tensor):
        fn, msg["scale"], msg["mask"] = Weighted(fn, weight(msg)), 1.0, None
    msg["fn"] = fn.to_event(len(sizes))


def weight(site: Any) -> Tensor:
    """The factor that a site's scale and mask put on its log density."""
    scale = torch.as_tensor(site["scale"], dtype=torch.float64)
    return scale if site["mask"] is None else scale * torch.as_tensor(site["mask"])


def _is_by_particle(name: str, fn: Any, sizes: Sequence[int], rows: int) -> bool:
    """Whether a batch shape that lacks a dimension for a plate starts with the particles."""
    first, members = fn.batch_shape[0], sizes[-len(fn.batch_shape)]
    known = _BY_PARTICLE.setdefault(_MODEL.get(), {})
    if first == 1:
        known[name] = known.get(name, False) or rows == 1 != members
        return False
    if not first == rows == members:
        known[name] = first == rows
    elif name not in known:
        raise InputError(
            f"the site {name!r} is in a plate of {members}, and there are as many particles, so "
            "its batch shape could mean either: give its parameters both dimensions, as by "
            "x[:, None] for one value a particle, or x[None] for one a member"
        )
    return known[name]


def _widened(fn: Any, rows: int, extra: int) -> Any:
    """A distribution with so many dimensions of 1 put after its first, which has `rows`."""
    other, whole = copy.copy(fn), fn.expand(fn.batch_shape)
    for name, value in vars(whole).items():
        if isinstance(value, Distribution):
            vars(other)[name] = _widened(value, rows, extra)
        elif isinstance(value, Tensor) and value.shape[:1] == (rows,):
            vars(other)[name] = value.unflatten(0, (rows, *[1] * extra))
        elif name == "transforms":
            vars(other)[name] = [_widened_transform(x, fn, extra) for x in value]
    other._batch_shape = torch.Size([rows, *[1] * extra, *fn.batch_shape[1:]])
    return other


def _widened_transform(transform: Any, fn: Any, extra: int) -> Any:
    """A transform keeps its parameters as they were given, so only some have the batch shape."""
    other, rank = copy.copy(transform), len(fn.batch_shape + fn.event_shape)
    for name, value in vars(transform).items():
        if isinstance(value, Tensor) and value.dim() == rank:
            vars(other)[name] = value.unflatten(0, (len(value), *[1] * extra))
    return other
