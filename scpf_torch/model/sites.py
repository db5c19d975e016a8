"""The Pyro handler that every call of a model's methods runs under."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, Self

import pyro
import pyro.distributions as dist
import torch
from pyro.params import user_param_name
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, constraints

from scpf_torch.core.deferred import deferred, deferring, require
from scpf_torch.core.tensors import TensorLike, as_tensor
from scpf_torch.errors import InputError
from scpf_torch.model import plates
from scpf_torch.model.surroundings import Conditions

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


class Sites(Messenger):
    """Gives sites their known values, and refuses those that SMC would weigh wrongly in silence.

    Args:
        rows: The number of cases that the model is run for.
        observed: Values that sites are conditioned on, each for one case, or all `Conditions`.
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
        self.given = observed if isinstance(observed, Conditions) else Conditions(observed or {})
        self.drawn = drawn or {}

    def __enter__(self) -> Self:
        self._contexts, self._deferring = ExitStack(), False
        self._contexts.enter_context(plates.own_dimensions())
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        self._contexts.close()
        super().__exit__(*error)

    def _pyro_param(self, msg: Any) -> None:
        if (name := user_param_name(msg["name"])) in self.given.substituted:
            raise InputError(
                f"poutine.substitute around a filter cannot reach the parameter {name!r}: set it "
                "in Pyro's parameter store, or pass its value to the model"
            )

    def _pyro_sample(self, msg: Any) -> None:
        msg[plates.FLATTENED] = True
        if site_is_subsample(msg):
            self._open_plate(msg)
            return
        if msg["infer"].get("_deterministic"):
            msg["stop"] = True
            return
        name = msg["name"]
        latent = not (msg["is_observed"] or name in self.given)
        unused = latent and _without_weight(msg)
        plates.flatten(msg, self.rows)
        fn = msg["fn"]
        if name in self.given.intervened:
            value = self._per_case(name, fn, self.given.intervened[name])
            msg.update(value=value, stop=True)
            return
        if unused:
            msg.update(value=torch.zeros(self.rows, *fn.event_shape), stop=True)
            return
        if name in self.given:
            msg["value"], msg["is_observed"] = self._per_case(name, fn, self.given[name]), True
        elif name in self.drawn:
            msg["value"] = self.drawn[name]
        elif not (msg["is_observed"] or self.planned is None or name in self.planned):
            raise Unplanned(f"the model has a new site, {name!r}")
        shapes = [fn.batch_shape]
        if msg["is_observed"]:
            msg["value"] = value = torch.as_tensor(msg["value"])
            shapes.append(value.shape[: value.dim() - fn.event_dim])
        if deferring():
            _check_distribution(name, fn, msg["value"] if msg["is_observed"] else None)
        for shape in shapes:
            if tuple(shape) not in ((), (1,), (self.rows,)):
                kind = "factor" if msg["is_observed"] else "site"
                raise InputError(
                    f"the {kind} {name!r} has the batch shape {tuple(shape)}, but must have "
                    f"() or ({self.rows},), one value a particle; sum a factor over its other "
                    "dimensions, and declare those of a site with pyro.plate or .to_event()"
                )

    def _open_plate(self, msg: Any) -> None:
        """A new plate announces itself by a site for its indices."""
        plate, indices = msg["fn"], msg["value"]
        if (plate.subsample_size or plate.size) < plate.size or (
            indices is not None and len(indices) < plate.size
        ):
            raise InputError(
                f"the plate {msg['name']!r} is subsampled, but a filter needs all of its members"
            )
        msg["stop"] = True
        if not self._deferring:
            self._contexts.enter_context(plates.broadcasting_deferred())
            self._deferring = True

    def _per_case(self, name: str, fn: Any, value: Tensor) -> Tensor:
        value = value.to(torch.get_default_device())
        if value.is_floating_point() or not fn.support.is_discrete:
            value = value.to(torch.get_default_dtype())
        try:
            return value.expand(self.rows, *fn.event_shape)
        except RuntimeError:
            raise InputError(
                f"the site {name!r} has the shape {tuple(fn.event_shape)}, "
                f"but is given a value of the shape {tuple(value.shape)}"
            ) from None

    def _pyro_post_sample(self, msg: Any) -> None:
        if any(frame.dim != -1 for frame in msg["cond_indep_stack"]):
            raise InputError(
                "the likelihood factor has the shape (particles,), so SMCFilter must be made "
                "with max_plate_nesting=0"
            )
        if msg["cond_indep_stack"] and not (msg["is_observed"] or site_is_subsample(msg)):
            given, own = (tuple(x) for x in (msg["value"].shape[1:], msg["fn"].event_shape))
            if given != own:
                raise InputError(
                    f"the guide gives {msg['name']!r} the event shape {given}, "
                    f"but the model gives it {own}"
                )


def _without_weight(msg: Any) -> bool:
    """Make a latent site an ordinary draw, and return whether the model will ignore its value.

    Pyro splits a site with `obs_mask` in two, and masks the latent half where there is a reading.
    A masked draw has no bearing on the weights, so it is the same as one that is not masked.
    """
    name, scale, mask = msg["name"], msg["scale"], msg["mask"]
    if not torch.as_tensor(scale).eq(1).all() if isinstance(scale, Tensor) else scale != 1:
        raise InputError(
            f"poutine.scale on the latent site {name!r} makes its prior no distribution, which a "
            "filter must draw from: widen or narrow that prior instead"
        )
    msg["scale"], msg["mask"] = 1.0, None
    return mask is not None and name.endswith("_unobserved") and not torch.as_tensor(mask).any()


@contextmanager
def checked_later() -> Iterator[None]:
    """Put off the checks of a step on a device. `Sites` takes over those of the distributions."""
    with dist.validation_enabled(False), deferred():
        yield


def _check_distribution(site: str, fn: Any, value: Tensor | None = None) -> None:
    """Require what a distribution would itself of its parameters, and of an observed value."""
    if isinstance(fn, dist.Unit):
        return
    parts = vars(fn)
    limits = fn.arg_constraints if isinstance(fn, Distribution) else {}
    rules = [(f"{name} of", parts.get(name), rule) for name, rule in limits.items()]
    for what, given, rule in rules + [("value observed at", value, fn.support)] * (
        value is not None
    ):
        if isinstance(given, Tensor) and not constraints.is_dependent(rule):
            require(rule.check(given), f"the {what} the site {site!r} must satisfy {rule}")
    for part in parts.values():
        if isinstance(part, Distribution):
            _check_distribution(site, part)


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
    unit = _Factor(log_factor, validate_args=False)
    pyro.sample(name, unit, obs=nothing, infer={"is_auxiliary": True})


def log_density(site: Any) -> Tensor:
    """That of a site's value in float64, with its scale and mask."""
    log_prob, scale = site["fn"].log_prob(site["value"]).double(), site["scale"]
    if isinstance(scale, Tensor) or scale != 1:
        log_prob = log_prob * scale
    if site["mask"] is None:
        return log_prob
    return torch.where(torch.as_tensor(site["mask"]), log_prob, 0.0)
