"""Steps of N daughters in the kernel of `adjoint.step`, as one node of autograd's graph.

The node keeps the daughters before each step, and its backward pass takes each step again.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from scpf_torch.calibration.blocks import Block
from scpf_torch.calibration.restated import matched, restated_step
from scpf_torch.core.counts import Poisson
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.tensors import trusted
from scpf_torch.daughter.interface import DaughterFilter
from scpf_torch.daughter.state import Daughter
from scpf_torch.kernels.adjoint.records import Inputs, Objects, Rules
from scpf_torch.kernels.adjoint.step import step as compiled_step
from scpf_torch.kernels.adjoint.tape import NODE
from scpf_torch.kernels.compiled.jit import Floats, Integers

_NODES = 1000  # on the first tape, for each component and detection: enough for most scans
_STATE = 5  # the tensors of a daughter that have a gradient


class Step(NamedTuple):
    """A scan's blocks in the order of `Inputs`, and the ancestors (N,) of any resampling."""

    blocks: tuple[Block, Block, Block]
    rules: Rules
    ancestors: Integers | None


def stretch(
    filter: DaughterFilter, daughter: Daughter, steps: Sequence[Step]
) -> tuple[Daughter, Tensor]:
    """The daughters after S steps, and each one's log likelihood (S, N)."""
    run = _Run(filter, daughter, steps)
    tensors = (x for block in run.blocks.values() for x in block.tensors.values())
    terms, *state = _Node.apply(run, *_floats(daughter), *tensors)
    return _daughter(state, *run.integers), terms


def resampled(daughter: Daughter, ancestors: Integers | None) -> Daughter:
    """The daughters of these particles (N,), or all as they are."""
    if ancestors is None:
        return daughter
    return Daughter.from_tensors({k: x[ancestors] for k, x in daughter.tensors().items()}, Poisson)


def _floats(daughter: Daughter) -> tuple[Tensor, ...]:
    mixture = daughter.mixture
    return mixture.weights, mixture.means, mixture.covariances, daughter.unseen, daughter.count.mean


def _daughter(floats: Sequence[Tensor], labels: Tensor, history: Tensor | None) -> Daughter:
    weights, means, covariances, unseen, count = floats
    mixture = GaussianMixture.trusted(weights, means, covariances, labels)
    return Daughter(mixture, unseen, trusted(Poisson, mean=count), history)


def _apart(floats: Sequence[Tensor], labels: Tensor, history: Tensor | None) -> list[Objects]:
    weights, means, covariances, unseen, count = (x.numpy(force=True) for x in floats)
    integers = (x.numpy() for x in (labels, labels if history is None else history))
    arrays = weights, means[..., None], covariances, np.stack([unseen, count], 1), *integers
    return [Objects._make(x[n].copy() for x in arrays) for n in range(len(weights))]


def _together(particles: Sequence[Objects]) -> list[Tensor]:
    """The tensors of `_floats`, the labels and the histories, padded as a mixture is."""
    room, size = max(len(x.weights) for x in particles), particles[0].means.shape[1]
    shape = len(particles), room
    weights, means = np.zeros(shape), np.zeros((*shape, size))
    covariances = np.tile(np.eye(size), (*shape, 1, 1))
    labels, history = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
    for n, own in enumerate(particles):
        used = n, slice(len(own.weights))
        weights[used], means[used] = own.weights, own.means[..., 0]
        covariances[used], labels[used], history[used] = own.covariances, own.labels, own.history
    unseen, count = np.stack([x.totals for x in particles], 1)
    return list(
        map(torch.from_numpy, (weights, means, covariances, unseen, count, labels, history))
    )


def _blank(objects: Objects) -> Objects:
    return Objects._make([*(np.zeros(x.shape) for x in objects[:4]), *objects[4:]])


class _Run:
    """The steps, and what the forward pass leaves for the backward one."""

    def __init__(self, filter: DaughterFilter, daughter: Daughter, steps: Sequence[Step]) -> None:
        self.filter, self.steps = filter, steps
        self.blocks = {id(block): block for step in steps for block in step.blocks}
        self.first_integers = self.integers = daughter.mixture.labels, daughter.history
        self.states: list[list[Objects]] = []
        detections = max(step.rules.stop - step.rules.start for step in steps)
        self.tape_length = _NODES * (daughter.mixture.weights.shape[1] + detections + 2)

    def _ancestors(self, step: Step) -> Sequence[int]:
        return range(len(self.states[0])) if step.ancestors is None else step.ancestors.tolist()

    def forward(self, floats: Sequence[Tensor], keep: bool) -> tuple[Tensor, ...]:
        self.states = [_apart(floats, *self.first_integers)]
        tape = np.empty(self.tape_length, NODE)
        terms = np.empty((len(self.steps), len(self.states[0])))
        for k, step in enumerate(self.steps):
            inputs, after = Inputs._make(block.arrays for block in step.blocks), []
            for n, ancestor in enumerate(self._ancestors(step)):
                before, fitted = self.states[-1][ancestor], False
                while not fitted:
                    fitted, terms[k, n], objects = compiled_step(
                        tape, n, before, inputs, step.rules, False, 0.0, before, before, inputs
                    )
                    if not fitted:
                        self.tape_length *= 4
                        tape = np.empty(self.tape_length, NODE)
                after.append(objects)
            self.states[len(self.states) if keep else 0 :] = [after]
        *state, labels, history = _together(self.states[-1])
        self.integers = labels, history if self.steps[0].rules.tracks else None
        return torch.from_numpy(terms), *state

    def backward(self, d_terms: Floats, d_state: Sequence[Tensor]) -> list[Tensor]:
        tape = np.empty(self.tape_length, NODE)
        slopes = {k: x.arrays._make(map(np.zeros_like, x.arrays)) for k, x in self.blocks.items()}
        later = _apart(d_state, *self.integers)
        for k, step in reversed(list(enumerate(self.steps))):
            inputs = Inputs._make(block.arrays for block in step.blocks)
            d_inputs = Inputs._make(slopes[id(block)] for block in step.blocks)
            earlier = [_blank(objects) for objects in self.states[k]]
            for n, ancestor in enumerate(self._ancestors(step)):
                seeds = d_terms[k, n], later[n], earlier[ancestor], d_inputs
                compiled_step(tape, n, self.states[k][ancestor], inputs, step.rules, True, *seeds)
            later = earlier
        return _together(later)[:_STATE] + [
            torch.from_numpy(slopes[key][place].reshape(tensor.shape))
            for key, block in self.blocks.items()
            for place, tensor in block.tensors.items()
        ]

    def in_torch(self, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """What `forward` returns, by the torch back end, from these stand-ins for its tensors."""
        others, records = iter(tensors[_STATE:]), {}
        for key, block in self.blocks.items():
            records[key] = block.arrays._make(
                next(others).double().reshape(x.shape) if k in block.tensors else torch.tensor(x)
                for k, x in enumerate(block.arrays)
            )
        daughter, terms = _daughter(tensors[:_STATE], *self.first_integers), []
        for step in self.steps:
            inputs = Inputs._make(records[id(block)] for block in step.blocks)
            daughter = resampled(daughter, step.ancestors)
            daughter, term = restated_step(self.filter, daughter, inputs, step.rules)
            terms.append(term)
        state = _floats(daughter)
        return torch.stack(terms), *matched(state[:3], _together(self.states[-1])[:3]), *state[3:]


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, run: _Run, *tensors: Tensor) -> tuple[Tensor, ...]:
        context.run = run
        context.save_for_backward(*tensors)
        return run.forward(tensors[:_STATE], any(context.needs_input_grad))

    @staticmethod
    def backward(context: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        twice = torch.is_grad_enabled()
        if not twice and all(map(_has_memory, seeds)):
            return None, *context.run.backward(seeds[0].numpy(force=True), seeds[1:])
        # Views, as the slope in a tensor must leave out the others that were made from it.
        with torch.enable_grad():
            views = [x.view_as(x).requires_grad_() for x in context.saved_tensors]
            pairs = zip(context.run.in_torch(views), seeds, strict=True)
            outputs, wanted = zip(*(x for x in pairs if x[0].requires_grad), strict=True)
        slopes = torch.autograd.grad(outputs, views, wanted, create_graph=twice, allow_unused=True)
        return None, *slopes


def _has_memory(seed: Tensor) -> bool:
    """A batch of seeds, as `vmap` passes them, has none to read."""
    try:
        seed.data_ptr()
    except RuntimeError:
        return False
    return True
