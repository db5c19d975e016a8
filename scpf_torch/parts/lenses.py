"""OpenCV's two models of lens distortion, on points (x / z, y / z) of a camera's frame.

The first is Brown's (1966), with rational and thin-prism terms. The second is the equidistant
fisheye of Kannala and Brandt (2006).
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.core.tensors import TensorLike, as_tensor
from scpf_torch.errors import InputError

_NEWTON_STEPS = 8  # from the distorted point; five reach rounding at the corners of a usual lens
# Beyond this squared radius (72 degrees) a polynomial would explode, and keeps its last value.
_FURTHEST = 9.0
_ON_AXIS = 1e-12  # a squared radius below which a fisheye's ratio of angle to radius is 1


class Lens(NamedTuple):
    """Distortion by `coefficients` (..., 12), or (..., 4) for a `fisheye`, in OpenCV's order."""

    coefficients: Tensor
    fisheye: bool

    @classmethod
    def of(cls, distortion: TensorLike | None, fisheye: bool) -> Lens | None:
        """The lens with these coefficients, or None for a plain one that does not distort."""
        if distortion is None and not fisheye:
            return None
        given = as_tensor([0.0] * 4 if distortion is None else distortion, "the distortion")
        number, allowed = given.shape[-1] if given.dim() else 0, [4] if fisheye else [4, 5, 8, 12]
        if number not in allowed:
            raise InputError(
                f"a {'fisheye ' * fisheye}lens has {' or '.join(map(str, allowed))} coefficients "
                f"of distortion, in OpenCV's order, not {number}"
            )
        return cls(pad(given, (0, allowed[-1] - number)), fisheye)

    def covers(self, points: Tensor) -> Tensor:
        """(..., J) whether the model holds at each of the points (..., J, 2)."""
        return (points.square().sum(-1) < _FURTHEST) | self.fisheye

    def distort(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Where points (..., J, 2) appear, and the Jacobians (..., J, 2, 2) of that."""
        terms = self.coefficients.to(points)[..., None, :].unbind(-1)
        x, y = points.unbind(-1)
        square = x * x + y * y
        if self.fisheye:
            scale, slope = _fisheye(square, *terms)
            p1 = p2 = s1 = s2 = s3 = s4 = torch.zeros_like(terms[0])
        else:
            inside, square = square < _FURTHEST, square.clamp(max=_FURTHEST)
            k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4 = terms
            (top, rise), (bottom, fall) = _series(square, k1, k2, k3), _series(square, k4, k5, k6)
            scale = top / bottom
            slope = inside * (rise - scale * fall) / bottom
        # Each coordinate is itself times `gain`, plus a function of the squared radius.
        gain = scale + 2 * (p2 * x + p1 * y)
        u = x * gain + square * (p2 + s1 + s2 * square)
        v = y * gain + square * (p1 + s3 + s4 * square)
        gain_x, gain_y = 2 * (slope * x + p2), 2 * (slope * y + p1)
        out_u, out_v = 2 * (p2 + s1 + 2 * s2 * square), 2 * (p1 + s3 + 2 * s4 * square)
        rows = [
            gain + x * (gain_x + out_u),
            x * gain_y + y * out_u,
            y * gain_x + x * out_v,
            gain + y * (gain_y + out_v),
        ]
        return torch.stack([u, v], -1), torch.stack(rows, -1).unflatten(-1, (2, 2))

    def undistort(self, seen: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `distort`, with its own Jacobians."""
        points = seen
        if self.fisheye:  # the radius seen is about the angle, far less than its tangent
            angle = seen.square().sum(-1, keepdim=True).clamp(_ON_AXIS, 1.5**2).sqrt()
            points = seen * angle.tan() / angle
        for _ in range(_NEWTON_STEPS):
            image, jacobian = self.distort(points)
            inverse = torch.linalg.inv_ex(jacobian).inverse
            points = points + (inverse @ (seen - image)[..., None])[..., 0]
        return points, inverse


def _series(x: Tensor, *coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """1 + c1 x + c2 x^2 + ..., and its derivative."""
    value, slope = coefficients[-1], torch.zeros_like(x)
    for coefficient in (*coefficients[-2::-1], x.new_ones(())):
        value, slope = value * x + coefficient, slope * x + value
    return value, slope


def _fisheye(square: Tensor, *coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """The factor on a point at this squared radius, and its derivative in that."""
    square = square.clamp(min=_ON_AXIS)
    angle = (radius := square.sqrt()).atan()
    bend, rise = _series(angle**2, *coefficients)
    scale = angle * bend / radius
    return scale, ((bend + 2 * angle**2 * rise) / (1 + square) - scale) / (2 * square)
