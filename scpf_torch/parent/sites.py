"""Pyro handlers for a model's sample sites: one checks their shapes, one drives them by noise."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor, distributions

from scpf_torch.core.tensors import TensorLike, as_tensor
from scpf_torch.errors import InputError
from scpf_torch.kernels.shift import Gaussians
from scpf_torch.parent.model import Parent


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


class CheckShapes(Messenger):
    """Refuses the sites that Pyro's SMC would weigh wrongly without a word."""

    def __init__(self, particles: int) -> None:
        super().__init__()
        self.particles = particles

    def _pyro_sample(self, msg: Any) -> None:
        if site_is_subsample(msg):
            raise InputError("a model cannot use pyro.plate: give the site .to_event(1) instead")
        shapes = [msg["fn"].batch_shape]
        if msg["is_observed"]:
            shapes.append(msg["value"].shape[: msg["value"].dim() - msg["fn"].event_dim])
        for shape in shapes:
            if tuple(shape) not in ((), (1,), (self.particles,)):
                kind = "factor" if msg["is_observed"] else "site"
                raise InputError(
                    f"the {kind} {msg['name']!r} has the batch shape {tuple(shape)}, but must have "
                    f"() or ({self.particles},), one value a particle; sum a factor over its other "
                    "dimensions, or declare those of a site with .to_event()"
                )

    def _pyro_post_sample(self, msg: Any) -> None:
        if any(frame.dim != -1 for frame in msg["cond_indep_stack"]):
            raise InputError(
                "the likelihood factor has the shape (particles,), so SMCFilter must be made "
                "with max_plate_nesting=0"
            )


class Draw(NamedTuple):
    """A site's distribution `fn`, its `value` (B, ...), and whether noise drove it."""

    fn: Any
    value: Tensor
    driven: bool


class Driven(Messenger):
    """Runs a model's function as a deterministic one of noise (B, S), a row for each of B cases.

    Normal sites, mixtures of them, and sites with a quantile function each take the next columns,
    or zeros once those run out. Any other site is drawn, unless `fixed` has its value.

    Attributes:
        draws: Each unobserved site, by name.
        observed: The names of the others.
        prior: (B, H) the law of the columns used, under which the sites have their own laws.
    """

    def __init__(self, noise: Tensor, fixed: Mapping[str, Tensor] | None = None) -> None:
        super().__init__()
        self.noise, self.fixed = noise, fixed or {}
        self.draws: dict[str, Draw] = {}
        self.observed: list[str] = []
        none = noise.new_zeros(len(noise), 1, 0)
        self._log_weights, self._means, self._deviations = (
            noise.new_zeros(len(noise), 1),
            none,
            none,
        )

    def run(self, function: Callable[..., Parent], *arguments: Any) -> Parent:
        """Call the function, hidden from any handlers outside."""
        with poutine.block(), self, CheckShapes(len(self.noise)):
            return function(*arguments)

    @property
    def size(self) -> int:
        """The number of columns that the sites asked for."""
        return self._means.shape[-1]

    @property
    def prior(self) -> Gaussians:
        return Gaussians(self._log_weights, self._means, torch.diag_embed(self._deviations**2))

    def _pyro_sample(self, msg: Any) -> None:
        name, fn = msg["name"], msg["fn"]
        if msg["is_observed"]:
            self.observed.append(name)
            return
        value = self._drive(fn)
        driven = value is not None
        if value is None:
            value = (
                self.fixed[name] if name in self.fixed else fn.expand([len(self.noise)]).sample()
            )
        self.draws[name], msg["value"] = Draw(fn, value, driven), value

    def _drive(self, fn: Any) -> Tensor | None:
        rows, width = len(self.noise), fn.event_shape.numel()
        columns = self.noise[:, self.size : self.size + width]
        noise = torch.nn.functional.pad(columns, (0, width - columns.shape[1]))
        noise = noise.reshape(rows, *fn.event_shape)
        base = _unwrapped(fn)
        law = noise.new_zeros(1), noise.new_zeros(1, width), noise.new_ones(1, width)
        if isinstance(base, distributions.Normal):
            value = base.loc + base.scale * noise
        elif isinstance(fn, distributions.MultivariateNormal):
            value = fn.loc + (fn.scale_tril.to(noise) @ noise[..., None])[..., 0]
        elif isinstance(fn, distributions.MixtureSameFamily):
            parts = _unwrapped(fn.component_distribution)
            if not isinstance(parts, distributions.Normal):
                return None
            shape = (*fn.component_distribution.batch_shape, width)
            loc, scale = parts.loc.reshape(shape), parts.scale.reshape(shape)
            unit = scale.amin(-2, keepdim=True)
            value = (unit * noise.reshape(rows, 1, width)).reshape(noise.shape)
            law = fn.mixture_distribution.logits, loc / unit, scale / unit
        else:
            try:
                value = base.icdf(torch.special.ndtr(noise))
            except (NotImplementedError, AttributeError):
                return None
        self._extend(*law)
        return value

    def _extend(self, log_weights: Tensor, means: Tensor, deviations: Tensor) -> None:
        """Add independent columns: each Gaussian so far pairs with each of theirs."""
        rows, old, new = len(self.noise), self._log_weights.shape[1], log_weights.shape[-1]

        def paired(first: Tensor, second: Tensor) -> Tensor:
            first = first[:, :, None].expand(rows, old, new, -1)
            second = second[..., None, :, :].expand(rows, old, new, -1)
            return torch.cat([first, second], -1).flatten(1, 2)

        self._log_weights = (self._log_weights[:, :, None] + log_weights[..., None, :]).flatten(1)
        self._means, self._deviations = (
            paired(self._means, means),
            paired(self._deviations, deviations),
        )


def _unwrapped(fn: Any) -> Any:
    while isinstance(fn, distributions.Independent):
        fn = fn.base_dist
    return fn
