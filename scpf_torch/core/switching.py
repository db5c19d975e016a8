"""Motions whose state ends in a discrete mode: an object's kind.

The mode is the state's last number, from 1 to K. It has no variance, so components of different
modes never merge, and every function of the state can read it. A filter over such states is the
multiple-model one (Pasha, Vo, Tuan and Ma, "A Gaussian mixture PHD filter for jump Markov system
models", IEEE Transactions on Aerospace and Electronic Systems 45(3), 2009).
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.core.deferred import readable
from scpf_torch.core.gaussian import Linearised
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.motion import Motion, step_arrays
from scpf_torch.core.tensors import TensorLike, as_tensor, identity, steps


def kind_of(states: Tensor, kinds: int) -> Tensor:
    """(...) the kind, from 0, of each of the states (..., D). Padding counts as the first."""
    return (states[..., -1].detach().round().long() - 1).clamp(0, kinds - 1)


def by_kind(values: Sequence[Tensor], kind: Tensor, event: int = 0) -> Tensor:
    """(..., J, *event) the value for each `kind` (..., J), from K that broadcast to that shape."""
    if all(x.dim() <= event + 1 and x.shape[: x.dim() - event] in ((), (1,)) for x in values):
        # The values are the same for all components, as those of linear motions are.
        table = [x.reshape(x.shape[x.dim() - event :]) for x in values]
        return torch.stack(table)[kind]
    result, kind = values[0], kind.view(*kind.shape, *[1] * event)
    for index, value in enumerate(values[1:], 1):
        result = torch.where(kind == index, value, result)
    return result if len(values) > 1 else torch.broadcast_tensors(result, kind)[0]


def embedded(states: Tensor, kind: int, size: int) -> Tensor:
    """(..., size) one kind's own states (..., D'), padded with zeros, and then its number."""
    return pad(pad(states, (0, size - 1 - states.shape[-1])), (0, 1), value=kind + 1)


def padded(matrices: Tensor, size: int) -> Tensor:
    """(..., size, size) matrices (..., D', D'), with zeros below them and to their right."""
    return pad(matrices, (0, size - matrices.shape[-1]) * 2)


def stacked(values: Sequence[TensorLike], name: str, high: float = math.inf) -> Tensor:
    """(..., K) K values (...) from 0 to `high`, on the device of any that is not on the CPU."""
    if all(isinstance(x, float | int) and 0 <= x <= high and x < math.inf for x in values):
        return torch.from_numpy(np.array(values, np.float64))
    tensors = [as_tensor(x, name, 0, high) for x in values]
    like = max(tensors, key=lambda x: (not x.is_cpu, x.element_size()))
    return torch.stack(torch.broadcast_tensors(*(x.to(like) for x in tensors)), -1)


def looked_up(table: Tensor, states: Tensor) -> Tensor:
    """(..., J) the entry of a table (..., K) for the kind of each of the states (..., J, D)."""
    table, kind = table.to(states), kind_of(states, table.shape[-1])
    return table[kind] if table.dim() == 1 else by_kind(table[..., None, :].unbind(-1), kind)


class Modal(Motion):
    """A motion with modes, which a prediction may split each component into.

    Attributes:
        branches: The number of components that a prediction makes of each: K, or 1 if no object
            ever changes its mode.
    """

    branches: int

    @abstractmethod
    def branched(self, mixture: GaussianMixture, dt: float) -> GaussianMixture:
        """(N, J K) each of the components (N, J) in every mode that it may have over `dt`."""

    def in_each_mode(self, means: Tensor) -> Tensor:
        """(N, J K, D) each of the means (N, J, D) in each of the K modes."""
        modes = (steps(self.branches, means) + 1).repeat(means.shape[1]).expand(len(means), -1)
        return torch.cat(
            [means[..., :-1].repeat_interleave(self.branches, 1), modes[..., None]], -1
        )


class Switching(Modal):
    """Each kind's own motion, and a continuous-time Markov chain between the kinds.

    Args:
        motions: The K motions.
        sizes: The length of each one's state. Shorter states are padded with zeros.
        rates: (N|1, K, K) the switches from each kind to each other in one unit of time, or None.
        gained: (N|1, K, K, D) the variances that a switch adds to the state, or None.
    """

    def __init__(
        self,
        motions: Sequence[Motion],
        sizes: Sequence[int],
        rates: Tensor | None = None,
        gained: Tensor | None = None,
    ) -> None:
        self.motions, self.sizes, self.rates, self.gained = motions, sizes, rates, gained
        self.branches = 1 if rates is None else len(motions)

    def state_size(self, axes: int) -> int:
        return max(self.sizes) + 1

    @cached_property
    def is_linear(self) -> bool:
        """Whether each kind's motion is."""
        return all(motion.is_linear for motion in self.motions)

    def changes(self, dt: float, like: Tensor) -> Tensor:
        """(N|1, K, K) the probability of each kind after `dt`, given the kind before."""
        if self.rates is None:
            return identity(len(self.motions), like)[None]
        rates = self.rates.to(like)
        if len(rates) == 1 and readable(rates) and not torch.is_grad_enabled():
            values = rates.numpy(force=True)
            known = _known_changes(values.tobytes(), values.dtype, values.shape, float(dt))
            return torch.from_numpy(known.copy())
        return _changes(rates, dt)

    def branched(self, mixture: GaussianMixture, dt: float) -> GaussianMixture:
        weights, means, covariances, labels = vars(mixture).values()
        kind = kind_of(means, self.branches)
        weights = weights[..., None] * _rows(self.changes(dt, weights), kind)
        covariances, labels = (x.repeat_interleave(self.branches, 1) for x in (covariances, labels))
        if self.gained is not None:
            gained = _rows(self.gained.to(means), kind).flatten(1, 2)
            covariances = covariances + torch.diag_embed(gained)
        return GaussianMixture.trusted(
            weights.flatten(1), self.in_each_mode(means), covariances, labels
        )

    def step_tables(self, dt: float, means: Tensor) -> np.ndarray | None:
        """(2, K, D, D) each kind's matrix and noise, if they hold for all `means` (..., J, D)."""
        if not self.is_linear:
            return None
        size = means.shape[-1]
        tables = np.zeros((2, len(self.sizes), size, size))
        for kind, (motion, n) in enumerate(zip(self.motions, self.sizes, strict=True)):
            if (own := step_arrays(motion, n, dt)) is None:
                none = means[..., :0, :n]
                step = motion.linearise(none, none.new_zeros(*none.shape, n), dt)
                own = step.jacobian.numpy(force=True), step.noise.numpy(force=True)
            if any(x.size != n * n for x in own):
                return None
            tables[0, kind, :n, :n], tables[1, kind, :n, :n] = own
        return tables

    def linearise(self, means: Tensor, covariances: Tensor, dt: float) -> Linearised:
        """The step of each Gaussian under the motion of its own kind."""
        size, kind = means.shape[-1], kind_of(means, len(self.motions))
        on_host = readable(means) and means.dtype == torch.float64 and not torch.is_grad_enabled()
        if on_host and (tables := self.step_tables(dt, means)) is not None:
            jacobian, noise = (torch.from_numpy(table)[kind] for table in tables)
        else:
            # A linear motion is the same everywhere, so no component at all need be shown to it.
            some = slice(0 if self.is_linear else None)
            own = [
                motion.linearise(means[..., some, :n], covariances[..., some, :n, :n], dt)
                for motion, n in zip(self.motions, self.sizes, strict=True)
            ]
            jacobian, noise = (by_kind([padded(x[k], size) for x in own], kind, 2) for k in (1, 2))
        if self.is_linear:
            moved = (jacobian * means[..., None, :]).sum(-1)
        else:
            moved = by_kind([pad(x.mean, (0, size - x.mean.shape[-1])) for x in own], kind, 1)
        return Linearised(moved + pad(kind[..., None] + 1, (size - 1, 0)), jacobian, noise)


def _changes(rates: Tensor, dt: float) -> Tensor:
    generator = rates - torch.diag_embed(rates.sum(-1))
    return torch.linalg.matrix_exp(dt * generator).clamp(min=0)


@lru_cache(maxsize=16)
def _known_changes(rates: bytes, dtype: np.dtype, shape: tuple[int, ...], dt: float) -> np.ndarray:
    """`_changes`, kept by the rates' values, so that no change to a model can make it stale."""
    table = np.frombuffer(bytearray(rates), dtype).reshape(shape)
    return _changes(torch.from_numpy(table), dt).numpy()


def _rows(table: Tensor, kind: Tensor) -> Tensor:
    """(N, J, ...) the entries of a table (N|1, K, ...) for the kinds (N, J)."""
    if len(table) == 1:
        return table[0, kind]
    return table[torch.arange(len(kind), device=kind.device)[:, None], kind]


def branches_of(motion: Motion, dt: float | None) -> int:
    """The number of components that a prediction over `dt` makes of each."""
    return motion.branches if dt and isinstance(motion, Modal) else 1
