"""The hot loops, behind the four functions of a `Backend`."""

from __future__ import annotations

from torch import Tensor, is_grad_enabled

from scpf_torch.errors import InputError
from scpf_torch.kernels.interface import Backend

BACKENDS = ("auto", "numba", "torch")


def choose_backend(name: str, *tensors: Tensor) -> Backend:
    """The back end of this name. "auto" takes Numba unless these tensors need torch."""
    if name not in BACKENDS:
        raise InputError(f"unknown back end {name!r}; the choices are {', '.join(BACKENDS)}")
    needs_torch = any(not x.is_cpu or (x.requires_grad and is_grad_enabled()) for x in tensors)
    if name == "numba" and needs_torch:
        raise InputError("the numba back end has no gradients and no GPU; use backend='torch'")
    if name == "torch" or needs_torch:
        from scpf_torch.kernels.eager.update import BACKEND
    else:
        from scpf_torch.kernels.compiled.backend import BACKEND
    return BACKEND
