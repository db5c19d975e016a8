"""The probability that the object behind a detection was born inside a box.

A uniform density, seen through Gaussian noise, falls off at each edge as the normal distribution
function does. Two more things blur an edge. An object that was missed at its birth has moved since,
and a Gaussian parent is unsure where the sensor looks.
"""

from __future__ import annotations

from typing import Any

import scipy.special
import torch
from torch import Tensor

from scpf_torch.core.deferred import readable
from scpf_torch.core.regions import Box
from scpf_torch.core.tensors import as_tensor

# The share far outside the box. Any clutter outweighs it. Where a model has none, an object that
# strayed out before its first detection is still found, and does not make the scan impossible.
OUTSIDE = 1e-30
_LEAST_DETECTION = 1e-3  # so that the mean age of undetected objects is finite
_LEAST_VARIANCE = 1e-30


class Edges:
    """L possible first detections, set against the box in which objects are born.

    Args:
        region: The box, with P axes.
        means: (..., L, D) the states that the detections imply.
        covariances: (..., L|1, D, D). Any P numbers after the position are its velocity.
        detection: (...) the probability that an object in the box is detected in a scan.
        dt: () or (L, 1) the time between scans, which is 0 at the first.
        free: (L,) those that count as inside wherever they lie, if any do.

    Attributes:
        share: (..., L) the probability that each object was born inside.
    """

    def __init__(
        self,
        region: Box,
        means: Tensor,
        covariances: Tensor,
        detection: Tensor,
        dt: float | Tensor,
        free: Tensor | None = None,
    ) -> None:
        given: list[Any] = [x.to(means) for x in (region.low, region.high, covariances, detection)]
        given += [means, as_tensor(dt, "dt").to(means) if isinstance(dt, Tensor) else dt, free]
        # The same lines serve arrays, which cost a quarter of what such small tensors do.
        self._on_host = readable(means) and not torch.is_grad_enabled()
        low, high, spreads, chance, places, gap, self._free = map(self._converted, given)
        axes, variances = len(low), spreads.diagonal(0, -2, -1)
        self._half, self._variances = (high - low) / 2, variances[..., :axes]
        self._beyond = abs(places[..., :axes] - (low + high) / 2) - self._half
        self._travel = None
        if variances.shape[-1] >= 2 * axes:
            # The age in scans of an undetected object is geometric, and this is its mean square.
            chance = chance.clip(_LEAST_DETECTION)[..., None]
            squared_age = ((2 - chance) / chance**2)[..., None]
            self._travel = 1 - chance, squared_age * gap**2 * variances[..., axes : 2 * axes]
        self.share = self._share(self._variances)

    def _converted(self, value: Any) -> Any:
        return value.numpy(force=True) if self._on_host and isinstance(value, Tensor) else value

    def _inside(self, variances: Any) -> Any:
        ndtr = scipy.special.ndtr if self._on_host else torch.special.ndtr
        scale = -((variances + _LEAST_VARIANCE) ** -0.5)
        return (ndtr(self._beyond * scale) - ndtr((self._beyond + 2 * self._half) * scale)).prod(-1)

    def _share(self, variances: Any) -> Tensor:
        share = self._inside(variances)
        if self._travel is not None:
            missed, travel = self._travel
            share = share + missed * (self._inside(variances + travel) - share)
        share = share.clip(OUTSIDE)
        if self._free is not None:
            share = share * ~self._free + self._free
        return torch.from_numpy(share) if self._on_host else share

    def __call__(self, variances: Tensor) -> Tensor:
        """(..., L) the factor by which `share` changes with further variances (..., L, D)."""
        more = self._converted(variances)[..., : len(self._half)]
        return self._share(self._variances + more) / self.share
