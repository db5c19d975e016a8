"""Runs with `device="cuda"` on the CPU, and counts what would make a real device wait.

Every torch call passes through `FakeDevice`. It marks the results that would lie on the device,
refuses to mix those with the host's, and logs each call whose result depends on their values. The
random numbers are the CPU's, so a run must repeat the CPU's run.
"""

from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

# Calls that bring a tensor to the host, and calls that read a size or an error code.
COPIES = {"tolist", "cpu", "item", "__bool__", "__int__", "__float__", "__index__", "__format__"}
READS = {"nonzero", "unique", "equal", "bincount", "masked_select", "allclose"}
READS |= {f"linalg_{name}" for name in ("eigh", "cholesky", "inv", "solve", "svd", "pinv")}
MAY_MIX = {"to", "copy_", "new_tensor", "__getitem__", "__setitem__", "expand_as", "view_as"}


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cpu, device = False, torch.device("cuda", 0)


def destination(name, args, kwargs):
    """The device that a call names, if any."""
    named = [kwargs.get("device"), *(args[1:2] if name == "to" else ())]
    named = [x.device if isinstance(x, torch.Tensor) else x for x in named]
    return next((torch.device(x).type for x in named if isinstance(x, str | torch.device)), None)


def reads_values(name, args, kwargs):
    if name in ("__getitem__", "__setitem__"):
        index = [x for x in tree_leaves(args[1]) if isinstance(x, Remote)]
        return any(x.dtype == torch.bool or not x.dim() for x in index)
    if name == "repeat_interleave":
        return "output_size" not in kwargs and isinstance(args[:2][-1], Remote)
    return name in READS or (name == "where" and len(args) == 1)


class FakeDevice(TorchFunctionMode):
    """`waits` has the name of each call that waited, and the bytes that it brought to the host."""

    def __init__(self):
        super().__init__()
        self.waits = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, dict(kwargs or {})
        flat = [
            y for x in (*args, *kwargs.values()) for y in (x if type(x) in (list, tuple) else [x])
        ]
        tensors = [x for x in flat if isinstance(x, torch.Tensor)]
        target = "cpu" if name == "cpu" else destination(name, args, kwargs)
        is_remote = any(isinstance(x, Remote) for x in tensors[: 1 if name == "to" else None])
        if not is_remote and target != "cuda":
            return function(*args, **kwargs)
        if is_remote and name not in MAY_MIX and any(x.is_cpu and x.dim() for x in tensors):
            raise RuntimeError(f"{name} expected all tensors to be on the same device")
        if name in ("numpy", "__array__") and not kwargs.get("force"):
            raise TypeError("a tensor on a device cannot become an array")
        leaves = (
            name in COPIES or name == "numpy" or (target == "cpu" and name in ("to", "as_tensor"))
        )
        if is_remote and (leaves or reads_values(name, args, kwargs)):
            self.waits.append((name, tensors[0].nbytes if leaves else 8))

        if target and "device" in kwargs:
            kwargs["device"] = "cpu"
        elif target and name == "to" and not isinstance(args[1], torch.Tensor):
            args = args[0], "cpu", *args[2:]
        result = function(*args, **kwargs)
        if isinstance(result, torch.Tensor) and target and is_remote != (target == "cuda"):
            result = result.clone()  # a copy to the other side
        for x in result if isinstance(result, tuple | list) else [result]:
            if type(x) is torch.Tensor and target != "cpu":
                x.__class__ = Remote
        return result


@contextmanager
def fake_device():
    card = {
        "device_count": lambda: 1,
        "current_device": lambda: 0,
        "default_generators": (torch.default_generator,),
        "get_device_properties": lambda device: SimpleNamespace(total_memory=2**33),
    }
    with mock.patch.multiple(torch.cuda, **card), FakeDevice() as device:
        yield device
