"""What `fit` is asked to find: settings, `pyro.param`s and the weights of modules.

A *scalar* is a number that gets a standard error: a setting, or one entry of a small tensor. The
other tensors are *weights*, which are trained on minibatches.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, constraints, transform_to

from scpf_torch.calibration.bounds import Coordinate, coordinates
from scpf_torch.calibration.scoring import Array
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.core.settings import Settings
from scpf_torch.errors import InputError
from scpf_torch.model import context
from scpf_torch.model.base import Model

# Each scalar costs one pass over the scans for the standard errors. A parameter may have a value
# for each recording of a study, but a module with more than a few weights has no single maximum.
_MOST_IN_A_PARAMETER, _MOST_IN_A_MODULE = 64, 8
_BOUNDS = "lower_bound", "upper_bound"


class Leaf(NamedTuple):
    """A tensor to fit, under the `name` that was asked for. It is stored `unconstrained`."""

    name: str
    label: str
    unconstrained: Tensor
    constraint: constraints.Constraint = constraints.real

    @property
    def value(self) -> Tensor:
        """The constrained tensor."""
        return transform_to(self.constraint)(self.unconstrained)


class Unknowns:
    """The named unknowns of a model.

    Args:
        model: The model, which has been run once, so that Pyro's store holds its parameters.
        scans: The recording that its `rebuilt` is given.
        names: Those asked for, or None for the default ones.
        used: The names of the `pyro.param`s that the model asked for.
        priors: Distributions for some of them.

    Attributes:
        scalars: The K coordinates: the settings, then the entries of the small tensors.
        weights: The other tensors.
    """

    def __init__(
        self,
        model: Model,
        scans: Sequence[Scan],
        names: Sequence[Any] | None,
        used: Collection[str],
        priors: Mapping[str, Distribution],
    ) -> None:
        self.model, self.scans, self.priors = model, scans, priors
        settings = model.settings if isinstance(model.settings, Settings) else Settings()
        fields = type(settings).model_fields
        if names is None and not fields:
            names = [*_held(model), *used]
            if not names:
                raise InputError(
                    "fit needs a model with settings, as build(settings, recording) makes one, "
                    "or with a pyro.param or a module"
                )
        found = [(x, [] if x in fields else _leaves(model, x)) for x in names or ()]
        own = [name for name, leaves in found if not leaves]
        for name in (x for x in own if x not in fields and (used or _held(model) or not fields)):
            known = [*fields, *used, *_held(model)]
            close = get_close_matches(str(name), known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"
            raise InputError(
                f"cannot fit {name!r}, which is no setting, pyro.param or module of the model"
                + f"; {hint}" * bool(known)
            )
        wanted = own or not found
        self.settings = coordinates(settings, None if names is None else own) if wanted else []
        self.scalars, self.weights = list(self.settings), list[Leaf]()
        self._small: list[tuple[Leaf, slice]] = []
        self._starts: dict[Tensor, Tensor] = {}
        for _, leaves in found:
            self._add([x for x in leaves if x.unconstrained not in self._starts])
        fitted = {x.name for x in self.settings} | {x.name for x in self._leaves}
        for name in priors.keys() - fitted:
            raise InputError(f"there is a prior for {name!r}, which is not fitted: name it too")

    @cached_property
    def recording(self) -> Recording:
        """The scans as `rebuilt` takes them."""
        return self.scans if isinstance(self.scans, Recording) else Recording.from_scans(self.scans)

    @property
    def _leaves(self) -> list[Leaf]:
        return [*(leaf for leaf, _ in self._small), *self.weights]

    def _add(self, leaves: list[Leaf]) -> None:
        self._starts |= {x.unconstrained: x.unconstrained.detach().clone() for x in leaves}
        whole = len(leaves) == 1 and leaves[0].label == leaves[0].name
        most = _MOST_IN_A_PARAMETER if whole else _MOST_IN_A_MODULE
        entries = [_entries(leaf) for leaf in leaves]
        if sum(x.unconstrained.numel() for x in leaves) > most or not all(entries):
            self.weights += leaves
            return
        for leaf, own in zip(leaves, entries, strict=True):
            self._small.append((leaf, slice(len(self.scalars), len(self.scalars) + len(own))))
            self.scalars += own

    def restore(self) -> None:
        """Put the tensors back to where the fit started."""
        for tensor, start in self._starts.items():
            tensor.detach().copy_(start)

    def values(self, place: Array) -> dict[str, float]:
        """The scalars at these coordinates (K,)."""
        return {x.name: float(x.value(at)) for x, at in zip(self.scalars, place, strict=True)}

    def model_at(self, place: Array, live: Collection[int] = ()) -> tuple[Model, dict[int, Tensor]]:
        """The model at these coordinates, and the tensors that stand for the `live` settings.

        The small tensors are set in place.
        """
        values: list[Any] = list(self.values(place).values())
        for leaf, part in self._small:
            leaf.unconstrained.detach().copy_(_unconstrained(leaf, values[part])[1])
        if not self.settings:
            return context.twin(self.model), {}
        tensors = {k: _variable(values[k]) for k in live if k < len(self.settings)}
        given = {x.name: tensors.get(k, values[k]) for k, x in enumerate(self.settings)}
        settings = self.model.settings.replace(**given)
        model = self.model.rebuilt(settings, self.recording)
        model.settings = model.settings or settings
        for name, held in _held(self.model).items():  # a new model would have new weights
            if any(x.unconstrained in self._starts for x in _leaves(self.model, name)):
                setattr(model, name, held)
        return model, tensors

    def slopes(
        self,
        total: Tensor,
        place: Array,
        live: Collection[int],
        tensors: dict[int, Tensor],
        weights: bool = False,
    ) -> Array:
        """(K,) the gradient in the `live` coordinates, and else 0. The `weights` get a `grad`."""
        small = [(leaf, part) for leaf, part in self._small if part.start in live]
        trained = [x.unconstrained for x in self.weights if weights]
        inputs = [*tensors.values(), *(leaf.unconstrained for leaf, _ in small), *trained]
        found = dict.fromkeys(inputs)
        if total.requires_grad and inputs:
            found = dict(
                zip(inputs, torch.autograd.grad(total, inputs, allow_unused=True), strict=True)
            )
        slopes, values = np.zeros(len(place)), list(self.values(place).values())
        for k, tensor in tensors.items():
            slopes[k] = float(found[tensor] or 0.0)
        for leaf, part in small:
            if (slope := found[leaf.unconstrained]) is not None:
                value, stored = _unconstrained(leaf, values[part])
                slopes[part] = torch.autograd.grad(stored, value, slope)[0].numpy(force=True)
        for tensor in trained:
            tensor.grad = found[tensor]
        return slopes * [x.derivative(at) for x, at in zip(self.scalars, place, strict=True)]

    def log_prior(self, place: Array) -> float:
        """That of the scalars at these coordinates."""
        if not self.priors:
            return 0.0
        values = torch.tensor(list(self.values(place).values()), dtype=torch.float64)
        parts = [(x.name, values[k]) for k, x in enumerate(self.settings)]
        parts += [(x.name, values[part].view(x.unconstrained.shape)) for x, part in self._small]
        return float(sum(self._log_density(*x) for x in parts))

    def log_prior_of_weights(self) -> Tensor | float:
        """That of the weights as they stand, with its graph."""
        return sum((self._log_density(x.name, x.value) for x in self.weights), 0.0)

    def _log_density(self, name: str, value: Tensor) -> Tensor | float:
        if (prior := self.priors.get(name)) is None:
            return 0.0
        inside = prior.support is None or prior.support.check(value).all()
        return prior.log_prob(value).sum() if inside else -math.inf


def _variable(value: Any) -> Tensor:
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


@torch.enable_grad()
def _unconstrained(leaf: Leaf, values: list[float]) -> tuple[Tensor, Tensor]:
    """These values as a flat variable, and what a leaf must store to have them."""
    value, like = _variable(values), leaf.unconstrained
    stored = transform_to(leaf.constraint).inv(value.view(like.shape).to(like.device))
    return value, stored.to(like.dtype)


def _entries(leaf: Leaf) -> list[Coordinate]:
    """A coordinate for each entry of a tensor; none if its constraint ties them together."""
    rule: Any = leaf.constraint
    while isinstance(rule, constraints.independent):
        rule = rule.base_constraint
    if rule.event_dim:
        return []
    value = leaf.value.numpy(force=True)
    limits = (getattr(rule, x, y) for x, y in zip(_BOUNDS, (-math.inf, math.inf), strict=True))
    low, high = (np.broadcast_to(torch.as_tensor(x).double().cpu(), value.shape) for x in limits)
    return [
        Coordinate(leaf.label + f"{list(k) or ''}", *(float(x[k]) for x in (low, high, value)))
        for k in np.ndindex(value.shape)
    ]


def _held(model: Model) -> dict[str, Any]:
    """The model's attributes that are modules or tensors to fit, by name."""
    owners = [*map(vars, type(model).__mro__[::-1]), vars(model)]
    owners += [vars(model).get(name, {}) for name in ("_modules", "_parameters")]
    return {
        name: x
        for owner in owners
        for name, x in owner.items()
        if isinstance(x, nn.Module) or (isinstance(x, Tensor) and x.is_leaf and x.requires_grad)
    }


def _leaves(model: Model, name: Any) -> list[Leaf]:
    """The tensors that a name stands for: an attribute of the model, or else in Pyro's store."""
    held = _held(model)
    if isinstance(name, nn.Module):
        module, name = name, next((k for k, x in held.items() if x is name), type(name).__name__)
        held[name] = module
    if not isinstance(name, str):
        return []
    if name in getattr(model, "_pyro_params", ()):  # a constrained `PyroParam`
        constraint = model._pyro_params[name][0]  # type: ignore[attr-defined]
        return [Leaf(name, name, held[f"{name}_unconstrained"], constraint)]
    if isinstance(held.get(name), Tensor):
        return [Leaf(name, name, held[name])]
    if name in held:
        named = held[name].named_parameters()
        return [Leaf(name, f"{name}.{k}", x) for k, x in named if x.requires_grad]
    store: Any = pyro.get_param_store()
    keys = [k for k in store.keys() if k == name or k.startswith((f"{name}$$$", f"{name}."))]  # noqa: SIM118
    rules = store.get_state()["constraints"] if keys else {}
    return [Leaf(name, k.replace("$$$", "."), store[k].unconstrained(), rules[k]) for k in keys]
