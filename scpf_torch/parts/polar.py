"""Parts that every range-bearing model needs: a field of view, and checks of the bearings."""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from scpf_torch.core.gaussian import wrap
from scpf_torch.core.tensors import TensorLike, as_tensor
from scpf_torch.daughter import fused
from scpf_torch.errors import InputError
from scpf_torch.kernels.compiled.jit import array
from scpf_torch.kernels.compiled.sector import in_sector

# Bearings from 0 to 2 pi may overshoot by their bias and noise.
WIDEST_RADIANS = 2 * math.pi + 1


def check_bearings(bearings: ArrayLike) -> None:
    """Refuse bearings (R,) that reach well beyond one turn in radians, as degrees do."""
    widest = np.abs(np.asarray(bearings)).max(initial=0)
    if widest > WIDEST_RADIANS:
        raise InputError(
            f"the bearings reach {widest:g}, which looks like degrees: give them in radians, "
            "within one turn of 0, or name the column 'bearing [deg]'"
        )


def occupied_sector(bearings: ArrayLike) -> tuple[float, float]:
    """The centre and width of the narrowest sector that holds all bearings (R,), R > 0."""
    angles = np.sort(np.asarray(bearings) % math.tau)
    gaps = np.diff(angles, append=angles[0] + math.tau)
    widest = gaps.argmax()
    middle = math.remainder(angles[widest] + gaps[widest] / 2 + math.pi, math.tau)
    return middle, float(math.tau - gaps[widest])


class FieldOfView:
    """A detection probability that is constant in a sector of the plane, and 0 outside it.

    Args:
        detection: (...) the probability inside.
        max_range: The sector's radius.
        position: (..., 2) where the sensor is.
        heading: (...) the direction of the sector's centre, anticlockwise from the x axis.
        width: The sector's full angle in radians. By default, a full turn.
        blur: The distance, and the angle, over which the probability falls to 0 across an edge.
            It allows for an object that is inside although its estimate lies just outside.
    """

    def __init__(
        self,
        detection: TensorLike,
        max_range: float,
        position: TensorLike = (0.0, 0.0),
        heading: TensorLike = 0.0,
        width: float = 2 * math.pi,
        blur: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        if not (max_range > 0 and width > 0 and min(blur) >= 0):
            raise InputError(
                "a field of view needs a positive max_range and width, and no negative blur, "
                f"not {max_range}, {width} and {blur}"
            )
        self.detection = as_tensor(detection, "the detection probability", 0, 1)
        self.position = as_tensor(position, "the sensor's position")
        self.heading = as_tensor(heading, "the sensor's heading")
        self.max_range, self.width, self.blur = max_range, width, blur

    @property
    def reach(self) -> float:
        """The range beyond which nothing is detected."""
        return self.max_range + self.blur[0] / 2

    def __call__(self, states: Tensor) -> Tensor:
        """The detection probability (..., J) of states (..., J, D)."""
        plain = states.dim() == 3 and self.position.dim() <= 2 and self.heading.dim() <= 1
        if plain and fused.applies("auto", states):
            sector = array(states, 3), array(self.position, 2), array(self.heading, 1)
            if len({len(x) for x in sector} - {1}) < 2 and states.shape[-1] > 1:
                share = in_sector(*sector, (self.max_range, self.width), self.blur)
                return self.detection.to(states)[..., None] * torch.from_numpy(share)
        x, y = (states[..., :2] - self.position.to(states)[..., None, :]).unbind(-1)
        inside = _inside(self.max_range - torch.hypot(x, y), self.blur[0])
        if self.width < 2 * math.pi:
            bearing = torch.atan2(y, x) - self.heading.to(states)[..., None]
            aside = wrap(bearing[..., None], [2 * math.pi])[..., 0].abs()
            inside = inside * _inside(self.width / 2 - aside, self.blur[1])
        return self.detection.to(states)[..., None] * inside


def _inside(margin: Tensor, blur: float) -> Tensor:
    return (0.5 + margin / blur).clamp(0, 1) if blur else (margin >= 0).to(margin)
