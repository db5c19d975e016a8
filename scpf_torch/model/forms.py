"""Checks on how a model is written, and the shapes of its parent."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral

import torch

from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.kinds import Kinds, Layout
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.errors import InputError
from scpf_torch.model import context
from scpf_torch.model.base import Model, Parent


def overrides(model: Model, name: str) -> bool:
    """Whether a model has its own form of a method."""
    return getattr(getattr(model, name), "__func__", None) is not getattr(Model, name)


def check_model(model: Model) -> None:
    """Refuse what is no model, or has attributes of the wrong kind."""
    if not isinstance(model, Model):
        raise InputError(f"the model must be an instance of a subclass of Model, not {model!r}")
    count = model.object_count
    if count is not None and not (isinstance(count, Integral) and count > 0):
        raise InputError(f"the model's object_count must be a whole number above 0, not {count!r}")
    known = model.objects.values() if isinstance(model.objects, Mapping) else [model.objects]
    if model.objects is not None and not all(isinstance(x, GaussianMixture) for x in known):
        raise InputError(f"the model's objects cannot be {model.objects!r}")
    Dynamics(model.motion, model.birth, model.survival, model.survival_time)


def with_kinds(model: Model, kinds: Mapping[str, Dynamics]) -> tuple[Model, Layout]:
    """A copy of a model whose attributes describe these kinds as one, and their layout."""
    if model.set_aside:
        raise InputError("set_aside needs objects of one kind")
    layout, whole = Layout.of(kinds, model.objects), context.twin(model)
    dynamics = Kinds.of(kinds, layout)
    whole.motion, whole.birth, whole.kinds = dynamics.motion, dynamics.birth, None
    whole.objects = layout.joined(model.objects) if model.objects else None
    return whole, layout


def check_state_size(dynamics: Dynamics, size: int) -> None:
    """Refuse dynamics whose objects have a state of another size."""
    axes = getattr(dynamics.birth, "axes", None)
    if axes is not None and (given := dynamics.motion.state_size(axes)) != size:
        raise InputError(
            f"dynamics() gives the objects a state of {given} numbers, but the model's attributes "
            f"one of {size}: set `motion` and `birth` to ones of the same kind"
        )


def own_shapes(single: Parent, double: Parent) -> dict[str, tuple[int, ...]]:
    """Each entry's shape without the particles, from the parents of one case and of two."""
    if not isinstance(single, Mapping):
        raise InputError(f"initial() must return a dict of tensors, not {single!r}")
    shapes = {}
    for name, value in single.items():
        one, two = torch.as_tensor(value).shape, torch.as_tensor(double[name]).shape
        shapes[name] = tuple(one if one == two else one[1:])
    return shapes
