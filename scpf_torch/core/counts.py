"""Distributions of a number of objects or of false detections.

The PHD, second-order PHD and CPHD filters are one update with three such distributions. Each
enters it only through the derivatives G_j of its generating function G(x) = sum_n rho(n) x^n.

Methods that a `Cardinality` does by convolution take the routine for it as `convolve`, so that a
back end can pass its own.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch import limits
from scpf_torch.core.deferred import readable, require
from scpf_torch.core.logspace import LOG_ZERO, Convolve, log_convolve, safe_log
from scpf_torch.core.tensors import TensorLike, as_tensor, common_batch, ratio, steps, trusted
from scpf_torch.errors import InputError


class Sighting(NamedTuple):
    """What a scan of M detections says about the number of objects.

    Attributes:
        mean: (...) the posterior mean of that number.
        miss: (...) q, the prior probability that one object is missed.
        detected: (..., M + 1) the posterior probability of each number detected. Empty where
            objects and clutter are both Poisson, as nothing needs it then.
        log_derivatives: (..., M + 3) log G_j(q).
    """

    mean: Tensor
    miss: Tensor
    detected: Tensor
    log_derivatives: Tensor


class CountLaw(ABC):
    """The distribution of a count, batched over leading dimensions (...)."""

    mean: Tensor
    variance: Tensor

    @classmethod
    @abstractmethod
    def matching(cls, law: CountLaw) -> Self:
        """The distribution of this class that is nearest to another, by its moments."""

    @abstractmethod
    def log_derivatives(self, x: Tensor, terms: int, convolve: Convolve = log_convolve) -> Tensor:
        """log G_j(x) for j below `terms`. Shapes: (...) gives (..., terms)."""

    @abstractmethod
    def thin(self, survival: Tensor, convolve: Convolve = log_convolve) -> Self:
        """The count left when each object survives independently with this probability (...)."""

    @abstractmethod
    def plus(
        self, other: CountLaw, size: int | None = None, convolve: Convolve = log_convolve
    ) -> Self:
        """The sum with an independent count. A `Cardinality` keeps `size` probabilities."""

    @abstractmethod
    def given(self, sighting: Sighting, convolve: Convolve = log_convolve) -> Self:
        """The posterior after a scan, as nearly as this class can hold it."""

    def over(self, duration: float) -> Self:
        """The count in this duration, where this is the count in one unit of time."""
        return trusted(type(self), **{name: duration * x for name, x in vars(self).items()})

    def split(self, share: Tensor, convolve: Convolve = log_convolve) -> tuple[Self, Self]:
        """Two independent counts that add up to this one, the first with this share (...) of it."""
        first, second = (
            trusted(type(self), **{name: part * x for name, x in vars(self).items()})
            for part in (share, 1 - share)
        )
        return first, second

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """This distribution on another device or in another type, as `Tensor.to`."""
        return trusted(type(self), **{k: x.to(*args, **kwargs) for k, x in vars(self).items()})

    def reach(self) -> int:
        """A count beyond which less than about 1e-12 of the probability lies."""
        mean, variance = self.mean.detach(), self.variance.detach()
        highest = float((mean + 8 * variance.sqrt() + 28 * ratio(variance, mean)).max())
        if highest > limits.MAX_COUNT:
            raise InputError(
                f"a count reaches {highest:.3g}, above the limit of {limits.MAX_COUNT:,}; "
                "lower its rate or variance, and check that rates are per unit of the input's time"
            )
        return int(highest) + 2

    def log_pmf(self, size: int) -> Tensor:
        """(..., size) the log probabilities of the counts below `size`."""
        at_zero = self.log_derivatives(self.mean.new_zeros(()), size)
        return at_zero - steps(size, at_zero).add(1).lgamma()

    def sample(self) -> Tensor:
        """(...) one random count for each distribution of the batch."""
        return torch.distributions.Categorical(logits=self.log_pmf(self.reach())).sample()

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={self.mean}, variance={self.variance})"


class Poisson(CountLaw):
    """The PHD filter's count, fixed by its mean (...)."""

    def __init__(self, mean: TensorLike) -> None:
        self.mean = as_tensor(mean, "the mean of a Poisson count (a rate)", low=0)

    @property
    def variance(self) -> Tensor:  # type: ignore[override]
        """(...) equal to the mean."""
        return self.mean

    @classmethod
    def matching(cls, law: CountLaw) -> Self:
        return trusted(cls, mean=law.mean)

    def log_derivatives(self, x: Tensor, terms: int, convolve: Convolve = log_convolve) -> Tensor:
        mean = self.mean[..., None]
        return steps(terms, mean) * safe_log(mean) - mean * (1 - x[..., None])

    def thin(self, survival: Tensor, convolve: Convolve = log_convolve) -> Self:
        return trusted(type(self), mean=survival * self.mean)

    def plus(
        self, other: CountLaw, size: int | None = None, convolve: Convolve = log_convolve
    ) -> Self:
        return trusted(type(self), mean=self.mean + other.mean)

    def given(self, sighting: Sighting, convolve: Convolve = log_convolve) -> Self:
        return trusted(type(self), mean=sighting.mean)


class Panjer(CountLaw):
    """The second-order PHD filter's count, fixed by its mean (...) and variance (...).

    It is negative binomial where the variance exceeds the mean, and Poisson where they are equal.
    Below that it is binomial; as the number of trials is seldom whole, it is then the mix of the
    two neighbouring binomials that has the same mean.
    """

    def __init__(self, mean: TensorLike, variance: TensorLike) -> None:
        mean = as_tensor(mean, "the mean of a Panjer count (a rate)", low=0)
        variance = as_tensor(variance, "the variance of a Panjer count", low=0)
        common_batch(mean=mean.shape, variance=variance.shape)
        like = mean if mean.dim() >= variance.dim() else variance
        self.mean, self.variance = torch.broadcast_tensors(mean.to(like), variance.to(like))
        possible = (self.mean > 0) | (self.variance == 0)
        require(possible, "a count with mean 0 cannot have a positive variance")

    @classmethod
    def matching(cls, law: CountLaw) -> Self:
        return trusted(cls, mean=law.mean, variance=law.variance)

    def log_derivatives(self, x: Tensor, terms: int, convolve: Convolve = log_convolve) -> Tensor:
        mean, x = self.mean[..., None], x[..., None]
        dispersion = ratio(self.variance[..., None] - mean, mean)
        j = steps(terms, mean)
        # The mix's gradient oscillates ever faster towards the Poisson point. Close to it the
        # plain formula is smooth, and its negative part is below 1e-32.
        mixed = dispersion < -(mean / 8).clamp(max=1e-4)
        if readable(mixed) and mixed.all():
            return _binomial_mix(mean, -dispersion, x, j)
        plain = _negative_binomial(mean, torch.where(mixed, 0.0, dispersion), x, j)
        if readable(mixed) and not mixed.any():
            return plain
        return torch.where(
            mixed, _binomial_mix(mean, torch.where(mixed, -dispersion, 1.0), x, j), plain
        )

    def thin(self, survival: Tensor, convolve: Convolve = log_convolve) -> Self:
        mean = survival * self.mean
        variance = survival**2 * self.variance + (1 - survival) * mean
        return trusted(type(self), mean=mean, variance=variance)

    def plus(
        self, other: CountLaw, size: int | None = None, convolve: Convolve = log_convolve
    ) -> Self:
        variance = self.variance + other.variance
        return trusted(type(self), mean=self.mean + other.mean, variance=variance)

    def given(self, sighting: Sighting, convolve: Convolve = log_convolve) -> Self:
        mean, miss, detected, log_g = sighting
        # Given j detected, the number missed has the factorial moments q^k G_{j+k} / G_j.
        # The clamp acts only where G_j is zero, and so is the chance of j.
        log_step = safe_log(miss)[..., None] + log_g.diff(dim=-1)
        step = log_step.clamp(max=100).exp()
        missed = step[..., :-1]
        within = missed * (step[..., 1:] + 1 - missed)
        between = (steps(missed.shape[-1], mean) + missed - mean[..., None]) ** 2
        variance = (detected * (within + between)).sum(-1).clamp(min=0)
        return trusted(type(self), mean=mean, variance=variance)


def _running_product(factors: Tensor) -> Tensor:
    """The log of the product of the factors before each one."""
    return pad(safe_log(factors[..., :-1]).cumsum(-1), (1, 0))


def _negative_binomial(mean: Tensor, dispersion: Tensor, x: Tensor, j: Tensor) -> Tensor:
    """log of prod_{i<j}(N + i d) (1 + d(1 - x))^(-N/d - j), smooth through d = 0."""
    u = dispersion * (1 - x)
    small = u.abs() < 1e-4
    log_base = u.log1p()
    log_base_over_u = torch.where(
        small, 1 - u * (1 / 2 - u * (1 / 3 - u / 4)), log_base / torch.where(small, 1.0, u)
    )
    return _running_product(mean + j * dispersion) - mean * (1 - x) * log_base_over_u - j * log_base


def _binomial_mix(mean: Tensor, success: Tensor, x: Tensor, j: Tensor) -> Tensor:
    """log G_j(x) of (1 - f) Binomial(n, p) + f Binomial(n + 1, p), where n + f = mean / p."""
    trials = mean / success
    n = trials.floor()
    f = trials - n
    base = 1 - success + success * x
    left = n + 1 - j
    blend = (1 - f) / (n + 1) * left + f * torch.where(left > 0, base, 1.0)
    powers = (left - 1).clamp(min=0) * safe_log(base)
    return _running_product(success * left) + powers + safe_log(blend)


class Cardinality(CountLaw):
    """The CPHD filter's count: any probabilities (..., K) of the counts 0 to K - 1.

    Attributes:
        log_probs: (..., K). Logs keep the far tail, which a surprising scan can bring into play.
    """

    def __init__(self, probs: TensorLike) -> None:
        probs = as_tensor(probs, "the probabilities of a count", low=0)
        if probs.dim() == 0 or ((probs.detach().sum(-1) - 1).abs() > 1e-3).any():
            raise InputError("the probabilities (..., K) of a count must add up to 1")
        self.log_probs = safe_log(probs)

    @property
    def probs(self) -> Tensor:
        """(..., K) the probabilities."""
        return self.log_probs.exp()

    @property
    def mean(self) -> Tensor:  # type: ignore[override]
        """(...) the mean count."""
        return self.probs @ self._counts

    @property
    def variance(self) -> Tensor:  # type: ignore[override]
        """(...) the count's variance."""
        probs, counts = self.probs, self._counts
        return (probs * (counts - (probs @ counts)[..., None]) ** 2).sum(-1)

    @property
    def _counts(self) -> Tensor:
        return steps(self.log_probs.shape[-1], self.log_probs)

    def _factorials(self) -> tuple[Tensor, float]:
        """log(n! / t^n) and log t, with t chosen to keep the range of the first small."""
        tilt = math.log(self.log_probs.shape[-1]) - 1
        counts = self._counts
        return counts.add(1).lgamma() - tilt * counts, tilt

    @classmethod
    def matching(cls, law: CountLaw) -> Self:
        return trusted(cls, log_probs=law.log_pmf(law.reach()))

    def reach(self) -> int:
        return self.log_probs.shape[-1]

    def log_pmf(self, size: int) -> Tensor:
        return pad(self.log_probs, (0, size - self.reach()), value=LOG_ZERO)

    def log_derivatives(self, x: Tensor, terms: int, convolve: Convolve = log_convolve) -> Tensor:
        factorials, tilt = self._factorials()
        powers = self._counts * safe_log(x)[..., None] - factorials
        sums = convolve(self.log_probs + factorials, powers.flip(-1), self.reach() - 1, terms)
        return sums + tilt * steps(terms, sums)

    def thin(self, survival: Tensor, convolve: Convolve = log_convolve) -> Self:
        counts = self._counts
        powers = counts * safe_log(survival)[..., None] - counts.add(1).lgamma()
        log_probs = self.log_derivatives(1 - survival, self.reach(), convolve) + powers
        return trusted(type(self), log_probs=log_probs)

    def plus(
        self, other: CountLaw, size: int | None = None, convolve: Convolve = log_convolve
    ) -> Self:
        size = size or self.reach() + other.reach() - 1
        return trusted(type(self), log_probs=convolve(self.log_probs, other.log_pmf(size), 0, size))

    def given(self, sighting: Sighting, convolve: Convolve = log_convolve) -> Self:
        _, miss, detected, log_g = sighting
        factorials, tilt = self._factorials()
        terms = detected.shape[-1]
        shares = safe_log(detected) - log_g[..., :terms] + tilt * steps(terms, detected)
        powers = self._counts * safe_log(miss)[..., None] - factorials
        sums = convolve(torch.where(detected > 0, shares, LOG_ZERO), powers, 0, self.reach())
        return trusted(type(self), log_probs=self.log_probs + factorials + sums)

    def over(self, duration: float) -> Self:
        """Whole units of time add up, and the fraction left over thins one more."""
        whole, fraction = divmod(duration, 1)
        total, power = self.thin(self.log_probs.new_tensor(fraction)).trimmed(), self
        for bit in reversed(f"{int(whole):b}"):
            total = total.plus(power) if bit == "1" else total
            power = power.plus(power).trimmed()
        return total

    def split(self, share: Tensor, convolve: Convolve = log_convolve) -> tuple[Self, Self]:
        """The distributions of the two parts. Adding them again forgets their correlation."""
        return self.thin(share, convolve), self.thin(1 - share, convolve)

    def trimmed(self) -> Self:
        """This count without the high values whose probability is below 1e-14 in all the batch."""
        highest = self.log_probs.detach().reshape(-1, self.reach()).amax(0)
        size = int((self._counts * (highest > math.log(1e-14))).max()) + 1
        return trusted(type(self), log_probs=self.log_probs[..., :size].log_softmax(-1))
