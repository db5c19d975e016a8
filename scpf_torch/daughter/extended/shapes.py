"""What a filter knows of each object's ellipse and of its rate of detections.

Each component sums up the cells that it has taken, with the older ones fading. The sensor's own
`extent` and `returns` are added to those sums as a prior whenever they are used. So a new object's
sums are zeros, and sensors with different rates can share an object.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.core.birth import Birth, DiffuseBirth
from scpf_torch.core.gaussian import Linearised, invert, symmetric
from scpf_torch.core.motion import per_axis
from scpf_torch.core.sensor import Sensor
from scpf_torch.daughter.extended.cells import Returns

MOST_AXES = 3
# The sensor's extent counts as so many detections. That lets an object be twice or half as long,
# but makes two objects side by side likelier than one of twice the size.
PRIOR_DETECTIONS = 8.0
PRIOR_SHAPE = 10.0  # that of the gamma prior on an object's rate, which leaves it open by a third
FADING = 0.9  # the weight that old cells keep at each new one, so that an object can turn
_FEWEST_RETURNS = 1e-9  # keeps the logarithm of a mean of 0 finite

# The sums of a new object. The last two are only reported: its latest ellipse and rate.
NEW = {
    "scatter": torch.zeros(MOST_AXES, MOST_AXES),
    "scattered": torch.zeros(()),
    "returned": torch.zeros(()),
    "expected": torch.zeros(()),
    "ellipse": torch.zeros(MOST_AXES, MOST_AXES),
    "rate": torch.zeros(()),
}


def extent_axes(birth: Birth | None, sensor: Sensor, size: int) -> int:
    """P, the number of coordinates at the start of a state of this size that an ellipse spans."""
    axes = birth.axes if isinstance(birth, DiffuseBirth) else sensor.measurement.noise.shape[-1]
    return min(axes, size, MOST_AXES)


class Prior(NamedTuple):
    """A sensor's prior on objects, for N particles.

    Attributes:
        ellipse: (N|1, 1, P, P) the covariance of an object's detections, before the sensor's noise.
        mean: (N|1, 1) their expected number.
        variability: (N|1, 1) the relative variance of an object's rate from one scan to the next.
            Counts vary so when detections come in 1 / `variability` clumps, as a radar's do. So the
            ellipse and the centroid are taken to vary as those of so many detections would.
    """

    ellipse: Tensor
    mean: Tensor
    variability: Tensor

    @classmethod
    def of(cls, sensor: Sensor, axes: int, like: Tensor) -> Prior:
        """That of a sensor with `returns`, where a position has so many axes."""
        assert sensor.returns is not None and sensor.extent is not None
        variances = per_axis(sensor.extent.to(like), axes, "the extent").reshape(-1, 1, axes)
        mean = sensor.returns.mean.to(like).reshape(-1, 1).clamp(min=_FEWEST_RETURNS)
        excess = sensor.returns.variance.to(like).reshape(-1, 1) - mean
        return cls(torch.diag_embed(variances), mean, excess.clamp(min=0) / mean**2)

    @property
    def silence(self) -> Tensor:
        """(N|1, 1) the probability that an object which is detected gives no detection."""
        inverse_shape = 1 / PRIOR_SHAPE + self.variability
        return (1 + self.mean * inverse_shape) ** (-1 / inverse_shape)

    def ellipse_after(self, sums: Mapping[str, Tensor]) -> Tensor:
        """(N, J, P, P) the posterior mean of the ellipses."""
        axes = self.ellipse.shape[-1]
        total = PRIOR_DETECTIONS * self.ellipse + sums["scatter"][..., :axes, :axes]
        return total / (PRIOR_DETECTIONS + sums["scattered"])[..., None, None]

    def rate_after(self, sums: Mapping[str, Tensor]) -> Tensor:
        """(N, J) the posterior mean of the rates."""
        return self.mean * (PRIOR_SHAPE + sums["returned"]) / (PRIOR_SHAPE + sums["expected"])


class Shapes(NamedTuple):
    """J objects of N particles, as one sensor sees them.

    Attributes:
        returns: (N, J) what each is expected to give.
        ellipse: (N, J, P, P) its extent, in the objects' coordinates.
        jacobian: (N, J, Z, P) that of its detections with respect to its position.
    """

    returns: Returns
    ellipse: Tensor
    jacobian: Tensor

    @classmethod
    def of(cls, prior: Prior, sums: Mapping[str, Tensor], seen: Linearised) -> Shapes:
        """Those of objects with these sums (N, J), near which the sensor was linearised."""
        ellipse = prior.ellipse_after(sums)
        jacobian = seen.jacobian[..., : ellipse.shape[-1]]
        jacobian = jacobian.expand(*ellipse.shape[:2], *jacobian.shape[-2:])
        returns = Returns(
            symmetric(jacobian @ ellipse @ jacobian.mT) + seen.noise,
            1 / (1 / (PRIOR_DETECTIONS + sums["scattered"]) + prior.variability),
            prior.rate_after(sums),
            1 / (1 / (PRIOR_SHAPE + sums["returned"]) + prior.variability),
            prior.variability.expand(ellipse.shape[:2]),
        )
        return cls(returns, ellipse, jacobian)

    def at(self, index: object) -> Shapes:
        """Those at an index into (N, J)."""
        return Shapes(self.returns[index], self.ellipse[index], self.jacobian[index])  # type: ignore[index]

    def joined(self, other: Shapes) -> Shapes:
        """(N, J + J') these, and then the others."""
        returns = (torch.cat(pair, 1) for pair in zip(self.returns, other.returns, strict=True))
        rest = (torch.cat(pair, 1) for pair in zip(self[1:], other[1:], strict=True))
        return Shapes(Returns(*returns), *rest)


def learned(
    prior: Prior, sums: Mapping[str, Tensor], before: Shapes, count: Tensor, scatter: Tensor
) -> dict[str, Tensor]:
    """The sums (N, J) after cells with this count (N, J) and scatter (N, J, Z, Z).

    The scatter holds the sensor's noise too, so the ellipse takes its expected part of it: one step
    of expectation-maximisation. A count of 0 is a miss, which changes nothing.
    """
    free, spread = (count - 1).clamp(min=0), before.returns.spread
    gain = before.ellipse @ before.jacobian.mT @ invert(spread)[0]
    surprise = symmetric(gain @ (scatter - free[..., None, None] * spread) @ gain.mT)
    own = free[..., None, None] * before.ellipse + surprise
    unused = MOST_AXES - own.shape[-1]
    news = {"scatter": pad(own, (0, unused, 0, unused)), "scattered": free}
    news |= {"returned": count, "expected": prior.mean.expand_as(count)}
    worth = 1 / (1 + prior.variability * prior.mean)  # a scan that varies by itself says less

    def added(old: Tensor, new: Tensor) -> Tensor:
        detected, share = (x.view(x.shape + (1,) * (new.dim() - 2)) for x in (count > 0, worth))
        return torch.where(detected, FADING * old + share * new, old)

    after = {name: added(sums[name], new) for name, new in news.items()}
    ellipse = pad(prior.ellipse_after(after), (0, unused, 0, unused))
    return after | {"ellipse": ellipse, "rate": prior.rate_after(after)}
