"""The gradient of a long sum of steps, with the graph of only one segment in memory at a time.

`torch.utils.checkpoint` does not serve here. Its newer form keeps every node of the graph, which
for small tensors is most of the memory, and its older form refuses the `autograd.grad` of NUTS.
"""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterable, Sequence
from types import FunctionType, ModuleType
from typing import Any, TypeAlias

import torch
from torch import Tensor

from scpf_torch.errors import InputError

Carry: TypeAlias = dict[str, Tensor]
Segment: TypeAlias = Callable[[Carry], tuple[Carry, Tensor]]


def summed(segments: Sequence[Segment], source: object) -> tuple[Tensor, Tensor]:
    """The sum (N,) of the terms of deterministic segments, and those terms (T, N) with no graph.

    Each segment is handed the carry of the one before, and the first an empty one. The gradient is
    exact, and reaches every leaf tensor that the segments depend on. A second derivative in any
    tensor that `source` holds is refused.
    """
    if len(segments) == 1:
        whole = segments[0]({})[1]
        return whole.sum(0), whole.detach()
    carries: list[Carry] = [{}]
    terms, leaves = [], dict[Tensor, None]()
    for segment in segments:
        carry, term = segment(carries[-1])
        found = _leaves(x for x in (term, *carry.values()) if x.requires_grad)
        own = set(carries[-1].values())
        leaves |= dict.fromkeys(leaf for leaf in found if leaf not in own)
        # The graph is dropped, but tensors keep the flag that chooses their back end.
        carries.append({k: x.detach().requires_grad_(x.requires_grad) for k, x in carry.items()})
        terms.append(term.detach())
        del carry, term

    def pull_back(seed: Tensor) -> list[Tensor | None]:
        gradients: dict[Tensor, Tensor] = {}
        later: Carry = {}
        for segment, carry in zip(segments[::-1], carries[-2::-1], strict=True):
            later = _pull_back(segment, carry, later, seed, gradients)
        return [gradients.get(leaf) for leaf in leaves]

    whole, inner = torch.cat(terms), (x for x in tensors_of(source) if x.grad_fn)
    return _Recomputed.apply(whole.sum(0), pull_back, len(leaves), *leaves, *inner), whole


@torch.enable_grad()
def _pull_back(
    segment: Segment, carry: Carry, later: Carry, seed: Tensor, gradients: dict[Tensor, Tensor]
) -> Carry:
    """Add a segment's part to the `gradients`, and return that of its carry, given the next's."""
    after, term = segment(carry)
    outputs = [after[name] for name in later] + [term.sum(0)] * term.requires_grad
    seeds = [*later.values()] + [seed] * term.requires_grad
    leaves = _leaves(outputs)
    # The part of the graph that made the model's tensors is shared with every other segment.
    parts = torch.autograd.grad(outputs, leaves, seeds, retain_graph=True) if leaves else ()
    found = dict(zip(leaves, parts, strict=True))
    earlier = {name: found.pop(tensor) for name, tensor in carry.items() if tensor in found}
    for leaf, part in found.items():
        gradients[leaf] = gradients.get(leaf, 0) + part
    return earlier


def tensors_of(source: object) -> list[Tensor]:
    """The tensors that an object holds, in attributes, containers or closures."""
    waiting, seen, found = [source, *map(vars, type(source).__mro__)], set(), []
    while waiting:
        value = waiting.pop()
        if id(value) in seen or isinstance(value, type | ModuleType):
            continue
        seen.add(id(value))
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, FunctionType):
            waiting += value.__closure__ or ()
        else:
            waiting += gc.get_referents(value)
    return found


def _leaves(outputs: Iterable[Tensor]) -> list[Tensor]:
    """The leaf tensors that these depend on."""
    waiting: list[Any] = [torch.autograd.graph.get_gradient_edge(output).node for output in outputs]
    seen: dict[Any, None] = {}
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen[node] = None
            waiting.extend(earlier for earlier, _ in node.next_functions)
    return [node.variable for node in seen if hasattr(node, "variable")]


class _Recomputed(torch.autograd.Function):
    """A value whose gradient in the first `count` tensors, which are leaves, a function gives.

    The other tensors get none. They are here so that a question about them comes this way.
    """

    @staticmethod
    def forward(
        context: Any, value: Tensor, pull_back: Any, count: int, *tensors: Tensor
    ) -> Tensor:
        context.pull_back, context.count, context.tensors = pull_back, count, tensors
        return value.clone()

    @staticmethod
    def backward(context: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise InputError("second derivatives need the whole graph: pass segment=len(scans)")
        others = [None] * (len(context.tensors) - context.count)
        return None, None, None, *context.pull_back(seed), *others
