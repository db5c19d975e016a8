"""The intensity of the objects, as a batch of Gaussian mixtures."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from scpf_torch import limits
from scpf_torch.core.tensors import TensorLike, as_covariance, as_tensor, common_batch, trusted
from scpf_torch.errors import InputError


@dataclass(frozen=True, init=False, eq=False)
class GaussianMixture:
    """J weighted Gaussians over a state of D numbers. The batch dimensions broadcast.

    A weight is an expected number of objects, so it may exceed 1. A weight of 0 marks padding.

    Attributes:
        weights: (..., J).
        means: (..., J, D).
        covariances: (..., J, D, D).
        labels: (..., J) integers that a component hands on to its descendants. By default
            -1, -2, ...; the filter numbers the objects that it finds from 0.
    """

    weights: Tensor
    means: Tensor
    covariances: Tensor
    labels: Tensor

    def __init__(
        self,
        weights: TensorLike,
        means: TensorLike,
        covariances: TensorLike,
        labels: Tensor | None = None,
    ) -> None:
        weights = as_tensor(weights, "the mixture's weights", low=0)
        means = as_tensor(means, "the mixture's means")
        covariances = as_covariance(covariances, "a covariance of the mixture")
        if (
            means.dim() < 2
            or weights.shape[-1:] != means.shape[-2:-1]
            or covariances.shape[-1] != means.shape[-1]
        ):
            raise InputError(
                "a mixture needs weights (..., J), means (..., J, D) and covariances "
                f"(..., J, D, D), not {tuple(weights.shape)}, {tuple(means.shape)} "
                f"and {tuple(covariances.shape)}"
            )
        shape = common_batch(
            weights=weights.shape, means=means.shape[:-1], covariances=covariances.shape[:-2]
        )
        if labels is None:
            labels = -1 - torch.arange(shape[-1], device=means.device)
        whole = self.trusted(weights.to(means), means, covariances.to(means), labels)
        vars(self).update(vars(whole.expand(shape[:-1])))

    @classmethod
    def trusted(
        cls, weights: Tensor, means: Tensor, covariances: Tensor, labels: Tensor
    ) -> GaussianMixture:
        """A mixture that skips the checks, which cost as much as an update."""
        return trusted(cls, weights=weights, means=means, covariances=covariances, labels=labels)

    @classmethod
    def empty(cls, size: int, like: Tensor) -> GaussianMixture:
        """No components, over a state of `size` numbers, with the type and device of `like`."""
        none = like.new_zeros(0)
        return cls.trusted(none, none.view(0, size), none.view(0, size, size), none.long())

    @property
    def mass(self) -> Tensor:
        """(...) the expected number of objects."""
        return self.weights.sum(-1)

    def __getitem__(self, index: Any) -> GaussianMixture:
        """Index the batch dimensions from the left and, after them, the components."""
        return self.trusted(*(tensor[index] for tensor in vars(self).values()))

    def to(self, *args: Any, **kwargs: Any) -> GaussianMixture:
        """This mixture on another device or in another type, as `Tensor.to`."""
        means = self.means.to(*args, **kwargs)
        return self.trusted(
            self.weights.to(means), means, self.covariances.to(means), self.labels.to(means.device)
        )

    def expand(self, batch: tuple[int, ...]) -> GaussianMixture:
        """A view with the batch shape `batch`."""
        components, size = self.means.shape[-2:]
        return self.trusted(
            self.weights.expand(*batch, components),
            self.means.expand(*batch, components, size),
            self.covariances.expand(*batch, components, size, size),
            self.labels.expand(*batch, components),
        )

    def reweighted(self, weights: Tensor) -> GaussianMixture:
        """The same Gaussians with the weights (..., J)."""
        return self.trusted(weights, self.means, self.covariances, self.labels)

    def joined(self, other: GaussianMixture) -> GaussianMixture:
        """The sum of two intensities: these components, then the other's."""
        batch = common_batch(first=self.weights.shape[:-1], second=other.weights.shape[:-1])
        parts = zip(
            vars(self.expand(batch)).values(), vars(other.expand(batch)).values(), strict=True
        )
        return self.trusted(*(torch.cat(pair, len(batch)) for pair in parts))


@dataclass(frozen=True)
class Reduction:
    """The approximations that keep a mixture small.

    Attributes:
        gate: A component and a detection further apart than this many standard deviations
            of the innovation are not paired.
        prune: Components of this weight or less are dropped.
        merge: A component joins the heaviest one within this many of its own standard
            deviations, unless that one has a heavier neighbour itself. Those left over choose
            again among the rest, in three rounds in all. 0 turns merging off.
            Of weights equal to seven digits, as those of one scan's births are, the one with
            the lowest first coordinate counts as the heaviest, so that rounding does not decide.
            Components of unlike spread stay apart: those whose variances, along any axis of the
            state, differ by a factor of more than 10 plus the ratio of their weights.
        max_components: Only the heaviest are kept beyond this number.
    """

    gate: float = 6.0
    prune: float = 1e-5
    merge: float = 2.0
    max_components: int = 5000

    def __post_init__(self) -> None:
        if not self.gate > 0:
            raise InputError(f"gate must be positive, not {self.gate}")
        if not (0 <= self.prune < 1 and 0 <= self.merge < math.inf):
            raise InputError(
                f"prune must be from 0 to below 1 and merge finite and at least 0, "
                f"not {self.prune} and {self.merge}"
            )
        if not 1 <= self.max_components <= limits.MAX_COMPONENTS:
            raise InputError(
                f"max_components must be at least 1 and at most {limits.MAX_COMPONENTS:,}, "
                f"not {self.max_components}"
            )
