"""A camera, in OpenCV's conventions."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.core.gaussian import Linearised, determinant, diagonal
from scpf_torch.core.measurement import NEAREST, independent_noise
from scpf_torch.core.tensors import TensorLike, as_tensor, common_batch, identity
from scpf_torch.errors import InputError
from scpf_torch.parts.lenses import Lens
from scpf_torch.parts.rays import RayMeasurement, perspective_noise

# A point further off the axis than this many times its depth (85 degrees), or behind the camera,
# is projected as if it were at that angle. So its reading and its Jacobian stay moderate.
_WIDEST = 12.0


def rotation_matrix(vector: Tensor) -> Tensor:
    """(..., 3, 3) the turn about a vector (..., 3) by its length in radians (Rodrigues)."""
    eye = identity(3, vector)
    cross = torch.linalg.cross(*torch.broadcast_tensors(eye, vector[..., None, :]))
    turns = vector.square().sum(-1)[..., None, None].add(NEAREST**2).sqrt() / math.pi
    return eye + turns.sinc() * cross + (turns / 2).sinc() ** 2 / 2 * cross @ cross


class Pinhole(RayMeasurement):
    """The pixel (x, y) at which a camera sees a position in three dimensions.

    A point p of the world is R p + translation in the camera's frame, whose x points right, y down
    and z ahead. It projects as in OpenCV's `projectPoints`, which ignores the matrix's skew.

    Args:
        noise: The standard deviation in pixels: a number, or (..., 2).
        matrix: (..., 3, 3) the camera matrix [[fx, 0, cx], [0, fy, cy], [0, 0, 1]].
        rotation: (..., 3) R as a Rodrigues vector, OpenCV's `rvec`.
        translation: (..., 3) OpenCV's `tvec`.
        position: (..., 3) where the camera is in the world, in place of `translation`.
        distortion: (..., 4, 5, 8 or 12) k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4.
        fisheye: Whether `distortion` is the k1 to k4 of `cv2.fisheye` instead.
        size: The image's width and height in pixels, for `visible`.
        depth: (near, far), between which new objects appear, along the camera's z. Births at
            detections need it: a `RayBirth` starts several Gaussians along each ray, and a
            `DetectionBirth` one.
    """

    def __init__(
        self,
        noise: TensorLike,
        matrix: TensorLike,
        rotation: TensorLike = (0.0, 0.0, 0.0),
        translation: TensorLike | None = None,
        *,
        position: TensorLike | None = None,
        distortion: TensorLike | None = None,
        fisheye: bool = False,
        size: tuple[float, float] | None = None,
        depth: tuple[float, float] | None = None,
    ) -> None:
        super().__init__(depth)
        if translation is not None and position is not None:
            raise InputError("give a camera its translation or its position, not both")
        given = next((x for x in (translation, position) if x is not None), (0.0, 0.0, 0.0))
        matrix, turn = as_tensor(matrix, "the camera matrix"), as_tensor(rotation, "the rotation")
        place = as_tensor(given, "the camera's translation or position")
        if matrix.shape[-2:] != (3, 3) or turn.shape[-1:] != (3,) or place.shape[-1:] != (3,):
            raise InputError(
                "a camera needs a matrix (..., 3, 3), a rotation vector (..., 3) and a translation "
                f"or position (..., 3), not {tuple(matrix.shape)}, {tuple(turn.shape)} and "
                f"{tuple(place.shape)}"
            )
        self.noise, self.size = independent_noise(noise, 2), size
        self.focal, self.centre = diagonal(matrix)[..., None, :2], matrix[..., None, :2, 2]
        self.rotation, self.lens = rotation_matrix(turn), Lens.of(distortion, fisheye)
        moved = place[..., None, :]
        self.origin = moved if translation is None else -moved @ self.rotation.to(place)

    def batch_shape(self, states: Tensor) -> tuple[int, ...]:
        return common_batch(
            matrix=self.focal.shape[:-2],
            rotation=self.rotation.shape[:-2],
            position=self.origin.shape[:-2],
            distortion=self.lens.coefficients.shape[:-1] if self.lens else (),
            noise=self.noise.shape[:-2],
        )

    def in_frame(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """(x / z, y / z) (..., J, 2) and z (..., J, 1) of states in the camera's frame."""
        if states.shape[-1] < 3:
            raise InputError("a camera sees positions of three axes: give the birth axes=3")
        local = (states[..., :3] - self.origin.to(states)) @ self.rotation.to(states).mT
        aside = local[..., :2]
        depth = local[..., 2:].maximum(aside.abs().amax(-1, keepdim=True) / _WIDEST + NEAREST)
        return aside / depth, depth

    def pixels(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        """The pixels of points (..., J, 2) from `in_frame`, and the Jacobians of any distortion."""
        points, bend = self.lens.distort(points) if self.lens else (points, None)
        return points * self.focal.to(points) + self.centre.to(points), bend

    def __call__(self, states: Tensor) -> Tensor:
        return self.pixels(self.in_frame(states)[0])[0]

    def tangent(self, states: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The pixels (..., J, 2) of states and their Jacobians (..., J, 2, 3) in the position;
        the depths (..., J, 1), and the gradients (..., J, 3) of their logs."""
        points, depth = self.in_frame(states)
        (pixels, bend), rows = self.pixels(points), self.rotation.to(states)[..., None, :, :]
        jacobian = (rows[..., :2, :] - points[..., None] * rows[..., 2:, :]) / depth[..., None]
        jacobian = self.focal.to(states)[..., None] * (
            jacobian if bend is None else bend @ jacobian
        )
        return pixels, jacobian, depth, rows[..., 2, :] / depth

    def linearise(self, means: Tensor, covariances: Tensor) -> Linearised:
        pixels, jacobian, _, closing = self.tangent(means)
        missed = perspective_noise(jacobian, closing, covariances[..., :3, :3])
        jacobian = pad(jacobian, (0, means.shape[-1] - 3))
        return Linearised(pixels, jacobian, self.shared_noise(means) + missed)

    def visible(self, states: Tensor) -> Tensor:
        """(..., J) 1 for each of the states (..., J, D) that is in the image, and else 0."""
        if self.size is None:
            raise InputError("a camera needs its size=(width, height) to tell what is visible")
        points, depth = self.in_frame(states)
        pixels, bend = self.pixels(points)
        inside = ((pixels >= 0) & (pixels <= pixels.new_tensor(self.size))).all(-1)
        inside &= (points.abs().amax(-1) < _WIDEST - 1) & (depth[..., 0] > 2 * NEAREST)
        if bend is not None:  # far off the axis a polynomial folds back into the image
            inside &= self.lens.covers(points)  # type: ignore[union-attr]
            inside &= (determinant(bend) > 0) & (diagonal(bend).sum(-1) > 0)
        return inside.to(states.dtype)

    def rays(self, detections: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        focal, rows = self.focal.to(detections), self.rotation.to(detections)
        points = (detections - self.centre.to(detections)) / focal
        across = rows[..., None, :2, :].mT
        if self.lens:
            points, bend = self.lens.undistort(points)
            across = across @ bend
        step = pad(points, (0, 1), value=1.0) @ rows
        return self.origin.to(detections), step, across / focal[..., None, :]
