"""The process-wide settings under which a model's code runs: type, device and randomness."""

from __future__ import annotations

import copy
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import numpy as np
import torch
from pyro import poutine
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from scpf_torch.errors import InputError

Anything = TypeVar("Anything")
# Pyro's handlers and torch's default type and generator belong to the whole process.
ONE_AT_A_TIME = threading.RLock()
_MIXED_TYPES = re.compile(r"same dtype|expected scalar type|should be the same|mixed dtype")
_MIXED_DEVICES = re.compile(r"same device|two devices")


class MixedTypes(InputError):
    """A model has tensors of another precision than its run."""


class Widened(TorchFunctionMode):
    """Lets a float32 network take float64 input, by converting its weights as they are used."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        try:
            return function(*args, **kwargs or {})
        except RuntimeError as error:
            if not _MIXED_TYPES.search(str(error)):
                raise
        args, kwargs = tree_map_only(Tensor, _widened, (args, kwargs or {}))
        return function(*args, **kwargs)


def _widened(tensor: Tensor) -> Tensor:
    return tensor.double() if tensor.is_floating_point() else tensor


def has_float32_network(model: object) -> bool:
    """Whether the model is, or has as an attribute, an `nn.Module` with float32 weights."""
    owners = (model, *type(model).__mro__)
    values = [model, *(x for owner in owners for x in vars(owner).values())]
    networks = (x for x in values if isinstance(x, torch.nn.Module))
    return any(x.dtype == torch.float32 for network in networks for x in network.parameters())


@contextmanager
def defaults(dtype: torch.dtype, device: torch.device, widen: bool) -> Iterator[None]:
    """Make new tensors land on a device, in a type, and name the cause where others clash."""
    previous = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        with (
            nullcontext() if _default_device() == device else device,
            Widened() if widen else nullcontext(),
        ):
            yield
    except RuntimeError as error:
        said = str(error).partition("\n")[0]
        if _MIXED_DEVICES.search(said):
            raise InputError(
                f"the run is on {device}, and a tensor of the model's own is not: make it inside "
                f"the model's methods, or move it with .to({str(device)!r}) ({said})"
            ) from error
        if _MIXED_TYPES.search(said):
            raise MixedTypes(
                f"the run is in {dtype}, and a tensor or network of the model's own is not: "
                f"convert it with .to({dtype}), or make the network an attribute ({said})"
            ) from error
        raise
    finally:
        torch.set_default_dtype(previous)


def _default_device() -> torch.device:
    return torch.empty(0).device  # a third of the time of `torch.get_default_device`


def generators(device: torch.device) -> list[torch.Generator]:
    """Torch's global generators that a run on this device draws from."""
    if device.type != "cuda":
        return [torch.default_generator]
    index = torch.cuda.current_device() if device.index is None else device.index
    return [torch.default_generator, torch.cuda.default_generators[index]]


def bookmark(device: torch.device) -> Callable[[], None]:
    """A function that puts those generators back to where they are now."""
    states = [(generator, generator.get_state()) for generator in generators(device)]

    def rewind() -> None:
        for generator, state in states:
            generator.set_state(state)

    return rewind


@contextmanager
def seeded(device: torch.device, *key: int) -> Iterator[None]:
    """Draw from the random stream that these numbers name, and leave the caller's as it was."""
    seed = key[0] if len(key) == 1 else int(np.random.SeedSequence(key).generate_state(1)[0])
    rewind = bookmark(device)
    try:
        for generator in generators(device):
            generator.manual_seed(seed)
        yield
    finally:
        rewind()


def sites_hidden() -> Any:
    """A handler that hides all but `pyro.param` statements from the handlers outside it."""
    return poutine.block(hide_fn=lambda message: message["type"] != "param")


def twin(model: Anything) -> Anything:
    """A copy to run on trial, so that the model's own caches and logs do not fill."""
    # `copy.copy` of a `PyroModule` would strip its parameters of what Pyro's store needs.
    other = object.__new__(type(model)) if isinstance(model, torch.nn.Module) else copy.copy(model)
    vars(other).update(vars(model))
    vars(other).update({k: x.copy() for k, x in vars(model).items() if type(x) in (dict, list)})
    return other
