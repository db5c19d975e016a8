"""The Pyro handler that every call of a model's methods runs under."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine import Trace, runtime
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, constraints

from scpf_torch.core.deferred import deferred, deferring, require
from scpf_torch.core.tensors import TensorLike, as_tensor
from scpf_torch.errors import InputError

NOT_A_DENSITY = "a site or factor of the model has a log density that is NaN or +inf"


def jumpy_normal(
    scale: Tensor, jump_scale: Tensor, probability: TensorLike
) -> dist.TorchDistribution:
    """Steps N(0, scale^2), which with this probability (...) are N(0, jump_scale^2) instead.

    The scales are (..., P), and all P coordinates jump together.
    """
    chance = as_tensor(probability, "the probability of a jump", 0, 1).to(scale)
    scales = torch.stack(torch.broadcast_tensors(scale, jump_scale), -2)
    steps = dist.Normal(torch.zeros_like(scales), scales).to_event(1)
    chances = torch.stack([1 - chance, chance], -1).expand(steps.batch_shape)
    return dist.MixtureSameFamily(dist.Categorical(chances), steps)


class Unplanned(InputError):
    """The model did something that the scans which the run was planned on did not show."""


def conditions() -> dict[str, Tensor]:
    """The values that the `pyro.condition` handlers around the caller give to sites."""
    values: dict[str, Tensor] = {}
    for handler in runtime._PYRO_STACK:
        if isinstance(handler, DoMessenger):
            raise InputError("pyro.do cannot reach the model's sites: use pyro.condition")
        if isinstance(handler, ConditionMessenger):
            data: Any = handler.data
            if isinstance(data, Trace):
                data = {k: x["value"] for k, x in data.nodes.items() if x["type"] == "sample"}
            values |= {name: torch.as_tensor(x) for name, x in data.items()}
    return values


class Sites(Messenger):
    """Gives sites their known values, and refuses those that SMC would weigh wrongly in silence.

    Args:
        rows: The number of cases that the model is run for.
        observed: Values that sites are conditioned on, each for one case.
        drawn: (rows, ...) values that were drawn beforehand.
        planned: The names of the sites that may be left to sample. By default, any.
    """

    def __init__(
        self,
        rows: int,
        observed: Mapping[str, Tensor] | None = None,
        drawn: Mapping[str, Tensor] | None = None,
        planned: Collection[str] | None = None,
    ) -> None:
        super().__init__()
        self.rows, self.planned = rows, planned
        self.observed, self.drawn = observed or {}, drawn or {}

    def _pyro_sample(self, msg: Any) -> None:
        name, fn = msg["name"], msg["fn"]
        if site_is_subsample(msg):
            raise InputError("a model cannot use pyro.plate: give the site .to_event(1) instead")
        if msg["infer"].get("_deterministic"):
            msg["stop"] = True
            return
        if name in self.observed:
            msg["value"], msg["is_observed"] = self._conditioned(name, fn), True
        elif name in self.drawn:
            msg["value"] = self.drawn[name]
        elif not (msg["is_observed"] or self.planned is None or name in self.planned):
            raise Unplanned(f"the model has a new site, {name!r}")
        shapes = [fn.batch_shape]
        if msg["is_observed"]:
            msg["value"] = value = torch.as_tensor(msg["value"])
            shapes.append(value.shape[: value.dim() - fn.event_dim])
        if deferring():
            _check_law(name, fn, msg["value"] if msg["is_observed"] else None)
        for shape in shapes:
            if tuple(shape) not in ((), (1,), (self.rows,)):
                kind = "factor" if msg["is_observed"] else "site"
                raise InputError(
                    f"the {kind} {name!r} has the batch shape {tuple(shape)}, but must have "
                    f"() or ({self.rows},), one value a particle; sum a factor over its other "
                    "dimensions, or declare those of a site with .to_event()"
                )

    def _conditioned(self, name: str, fn: Any) -> Tensor:
        value = self.observed[name].to(torch.get_default_device())
        if value.is_floating_point() or not fn.support.is_discrete:
            value = value.to(torch.get_default_dtype())
        try:
            return value.expand(self.rows, *fn.event_shape)
        except RuntimeError:
            raise InputError(
                f"the site {name!r} has the shape {tuple(fn.event_shape)}, "
                f"but is conditioned on a value of the shape {tuple(value.shape)}"
            ) from None

    def _pyro_post_sample(self, msg: Any) -> None:
        if any(frame.dim != -1 for frame in msg["cond_indep_stack"]):
            raise InputError(
                "the likelihood factor has the shape (particles,), so SMCFilter must be made "
                "with max_plate_nesting=0"
            )


@contextmanager
def checked_later() -> Iterator[None]:
    """Put off the checks of a step on a device. `Sites` takes over those of the distributions."""
    with dist.validation_enabled(False), deferred():
        yield


def _check_law(site: str, law: Any, value: Tensor | None = None) -> None:
    """Require what a distribution would itself of its parameters, and of an observed value."""
    if isinstance(law, dist.Unit):
        return
    parts = vars(law)
    limits = law.arg_constraints if isinstance(law, Distribution) else {}
    rules = [(f"{name} of", parts.get(name), rule) for name, rule in limits.items()]
    for what, given, rule in rules + [("value observed at", value, law.support)] * (
        value is not None
    ):
        if isinstance(given, Tensor) and not constraints.is_dependent(rule):
            require(rule.check(given), f"the {what} the site {site!r} must satisfy {rule}")
    for part in parts.values():
        if isinstance(part, Distribution):
            _check_law(site, part)


class _Factor(dist.Unit):
    """A `Unit` that is not copied to be given the shape that it has."""

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        if tuple(batch_shape) == self.batch_shape:
            return self
        return _Factor(self.log_factor.expand(batch_shape), validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.log_factor


def factor(name: str, log_factor: Tensor) -> None:
    """`pyro.factor` of (N,), in half its time. The weights are checked once they are summed."""
    nothing = log_factor.new_empty(len(log_factor), 0)
    law = _Factor(log_factor, validate_args=False)
    pyro.sample(name, law, obs=nothing, infer={"is_auxiliary": True})


def log_density(site: Any) -> Tensor:
    """That of a site's value in float64, with its scale and mask."""
    log_prob, scale = site["fn"].log_prob(site["value"]).double(), site["scale"]
    if isinstance(scale, Tensor) or scale != 1:
        log_prob = log_prob * scale
    if site["mask"] is None:
        return log_prob
    return torch.where(torch.as_tensor(site["mask"]), log_prob, 0.0)
