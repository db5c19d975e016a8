"""What the Pyro handlers around a call of `infer`, `simulate` or `log_likelihood` ask of a model.

A run hides its model's sites from the handlers outside it, as Pyro's `SMCFilter` does, since each
site comes many times and for many particles. So the handlers that bear on those sites are read off
Pyro's stack here, once, and `Sites` applies them.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from pyro.poutine import Trace, runtime
from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.scale_messenger import ScaleMessenger
from pyro.poutine.substitute_messenger import SubstituteMessenger
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor

from scpf_torch.errors import InputError


@dataclass(frozen=True, eq=False)
class Conditions(Mapping[str, Tensor]):
    """The values that a model's sites are given from outside. As a mapping, the `observed` ones.

    Attributes:
        observed: From `pyro.condition`. Their densities count in the evidence.
        intervened: From `pyro.do`. Theirs do not.
        substituted: The parameters that `poutine.substitute` names, where it cannot reach them.
    """

    observed: Mapping[str, Tensor] = field(default_factory=dict)
    intervened: Mapping[str, Tensor] = field(default_factory=dict)
    substituted: frozenset[str] = frozenset()

    def __getitem__(self, name: str) -> Tensor:
        return self.observed[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.observed)

    def __len__(self) -> int:
        return len(self.observed)

    def __bool__(self) -> bool:
        return bool(self.observed or self.intervened or self.substituted)


def conditions() -> Conditions:
    """What `pyro.condition` and `pyro.do` around the caller give to sites.

    As in Pyro, the outermost condition wins, an intervention beats any condition, and
    `poutine.block` keeps both out. A value that a site of an enclosing, traced model has already
    taken was meant for that site, as under `Predictive`, and does not reach one of the same name.
    """
    observed: dict[str, Tensor] = {}
    intervened: dict[str, Tensor] = {}
    stack = runtime._PYRO_STACK
    traces = [handler.trace for handler in stack if isinstance(handler, TraceMessenger)]
    taken = {k: x for each in traces for k, x in each.nodes.items() if x["type"] == "sample"}
    for place, handler in enumerate(stack):  # from the outermost in
        if not isinstance(handler, ConditionMessenger | DoMessenger):
            continue
        for name, value in _values(handler.data).items():
            if value is None or _is_blocked(name, place):
                continue
            if isinstance(handler, DoMessenger):
                if taken.pop(name, None) is None:
                    intervened[name] = torch.as_tensor(value)
            elif name in taken and taken[name]["is_observed"] and taken[name]["value"] is value:
                del taken[name]
            else:
                observed.setdefault(name, torch.as_tensor(value))
    return Conditions(observed, intervened)


def conditions_of_inference() -> Conditions:
    """`conditions` for `infer` and `Filter`, which refuse the handlers that they cannot follow."""
    stack, substituted = runtime._PYRO_STACK, set[str]()
    for place, handler in enumerate(stack):
        if isinstance(handler, SubstituteMessenger):
            substituted.update(handler.data)
        if not isinstance(handler, ScaleMessenger | MaskMessenger) or _is_blocked("", place):
            continue
        if isinstance(handler, ScaleMessenger):
            name, idle = "scale", bool((torch.as_tensor(handler.scale) == 1).all())
        else:
            # `Predictive` masks the whole of its traced model, only to save computing densities.
            traced = any(isinstance(x, TraceMessenger) for x in stack[:place])
            name, idle = "mask", handler.mask is True or (handler.mask is False and traced)
        if not idle:
            raise InputError(
                f"poutine.{name} around a filter would not reach its likelihood. Put it around an "
                "observed site inside the model, or around pyro.factor(name, log_likelihood(...)); "
                "if it is meant for other sites, run the filter within poutine.block()"
            )
    given = conditions()
    return Conditions(given.observed, given.intervened, frozenset(substituted))


def _values(data: Any) -> Mapping[str, Any]:
    if isinstance(data, Trace):
        return {name: x["value"] for name, x in data.nodes.items() if x["type"] == "sample"}
    return dict(data)


def _is_blocked(name: str, place: int) -> bool:
    """Whether a site of this name is hidden from the handler at this place on Pyro's stack."""
    site: Any = {"type": "sample", "name": name, "is_observed": False, "infer": {}, "fn": None}
    inner = runtime._PYRO_STACK[place + 1 :]
    return any(isinstance(handler, BlockMessenger) and handler.hide_fn(site) for handler in inner)
