"""The gradient of a long sum of steps, with the graph of only one segment in memory at a time.

`torch.utils.checkpoint` does not serve here. Its newer form keeps every node of the graph, which
for small tensors is most of the memory, and its older form refuses the `autograd.grad` of NUTS.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from scpf_torch.errors import InputError

Carry: TypeAlias = dict[str, Tensor]
Segment: TypeAlias = Callable[[Carry], tuple[Carry, Tensor]]


def summed(segments: Sequence[Segment]) -> Tensor:
    """() the sum of the terms of deterministic segments, each handed the carry of the last.

    The first gets an empty carry. The gradient is exact, and reaches every leaf tensor that the
    segments depend on.
    """
    if len(segments) == 1:
        return segments[0]({})[1]
    carries: list[Carry] = [{}]
    terms = []
    for segment in segments:
        carry, term = _cut(segment, carries[-1])
        carries.append(carry)
        terms.append(term)
    total = torch.stack(terms).sum()
    if not total.requires_grad:
        return total

    gradients: dict[Tensor, Tensor] = {}
    later: Carry = {}
    for segment, carry in zip(segments[::-1], carries[-2::-1], strict=True):
        later = _pull_back(segment, carry, later, gradients)
    return _Known.apply(total.detach(), list(gradients.values()), *gradients)


def _cut(segment: Segment, carry: Carry) -> tuple[Carry, Tensor]:
    """Run a segment and drop its graph. Tensors keep the flag that chooses their back end."""

    def leaf(tensor: Tensor) -> Tensor:
        return tensor.detach().requires_grad_(tensor.requires_grad)

    carry, term = segment(carry)
    return {name: leaf(tensor) for name, tensor in carry.items()}, leaf(term)


def _pull_back(
    segment: Segment, carry: Carry, later: Carry, gradients: dict[Tensor, Tensor]
) -> Carry:
    """Add a segment's part to the `gradients`, and return that of its carry, given the next's."""
    after, term = segment(carry)
    outputs = [after[name] for name in later] + [term] * term.requires_grad
    seeds = [*later.values()] + [torch.ones_like(term)] * term.requires_grad
    leaves = _leaves(outputs)
    # The part of the graph that made the model's tensors is shared with every other segment.
    parts = torch.autograd.grad(outputs, leaves, seeds, retain_graph=True) if leaves else ()
    found = dict(zip(leaves, parts, strict=True))
    earlier = {name: found.pop(tensor) for name, tensor in carry.items() if tensor in found}
    for leaf, part in found.items():
        gradients[leaf] = gradients.get(leaf, 0) + part
    return earlier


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


class _Known(torch.autograd.Function):
    """A value whose gradients with respect to some leaves have been worked out already."""

    @staticmethod
    def forward(context: Any, value: Tensor, gradients: list[Tensor], *leaves: Tensor) -> Tensor:
        context.gradients = gradients
        return value.clone()

    @staticmethod
    def backward(context: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise InputError("second derivatives need the whole graph: pass segment=len(scans)")
        return None, None, *(seed.to(gradient) * gradient for gradient in context.gradients)
