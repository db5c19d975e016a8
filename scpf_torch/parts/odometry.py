"""A vehicle's odometry, integrated between scans into controls.

A pose is (x, y, heading). The step from one pose to the next is (forward, left, turn), as seen
from the first. A control is that step and its slopes in the odometry's errors, so a model samples
a few standard normal numbers a scan, however many readings lie between two scans.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from scpf_torch.errors import InputError

Floats = NDArray[np.float64]


class Odometry:
    """R readings of a unicycle, each of which holds until the next.

    The vehicle stands still before the first reading and after the last.

    Args:
        times: (R,) in any order.
        speed: (R,) forwards.
        turn_rate: (R,) in radians per unit of time, anticlockwise.
    """

    FLAWS = ("speed_gain", "turn_gain", "veer", "turn_slip")
    """Constant errors: the shares by which distances and turns are too short, the turn per unit
    of distance that goes unreported, and the distance lost per radian of turn."""

    def __init__(self, times: ArrayLike, speed: ArrayLike, turn_rate: ArrayLike) -> None:
        columns = [np.asarray(x, dtype=np.float64) for x in (times, speed, turn_rate)]
        if any(x.ndim != 1 or len(x) < 2 or x.shape != columns[0].shape for x in columns):
            raise InputError("odometry needs two or more readings, each a time, speed and turn")
        if not np.isfinite(columns).all():
            raise InputError("the odometry has a reading that is NaN or infinite")
        order = columns[0].argsort(kind="stable")
        self.times, self.speed, self.turn_rate = (x[order] for x in columns)

    @classmethod
    def from_columns(
        cls,
        columns: Mapping[str, Floats],
        wheelbase: float | None = None,
        encoder_offset: float = 0.0,
        delay: float = 0.0,
    ) -> Odometry:
        """From the columns time, speed, and either turn_rate or a car's steering.

        Args:
            columns: (R,) each. Steering is the front wheels' angle in radians, positive leftwards.
            wheelbase: The distance between a car's axles.
            encoder_offset: How far left of the car's axis the speed is measured, on the rear axle.
            delay: How long after its time a reading takes effect.
        """
        times, speed = columns["time"] + delay, columns["speed"]
        if "turn_rate" in columns and (wheelbase is None or "steering" not in columns):
            return cls(times, speed, columns["turn_rate"])
        if "steering" not in columns:
            raise InputError("the odometry needs a column turn_rate or steering")
        if wheelbase is None:
            raise InputError("odometry with a steering angle needs the setting `wheelbase`")
        curvature = np.tan(columns["steering"]) / wheelbase
        widest = np.abs(columns["steering"]).max(initial=0)
        if widest >= np.pi / 2:
            raise InputError(
                f"the steering reaches {widest:g}, which looks like degrees: give it in radians"
            )
        if (curvature * encoder_offset >= 1).any():
            raise InputError("the car turns about a point inside its encoder: check encoder_offset")
        speed = speed / (1 - curvature * encoder_offset)
        return cls(times, speed, speed * curvature)

    def controls(
        self,
        times: ArrayLike,
        noise: Sequence[float] = (0.0, 0.0, 0.0),
        mount: Sequence[float] = (0.0, 0.0),
    ) -> Tensor:
        """(T, 3, 8) what `drive` needs to reach each of the rising times (T,) from the one before.

        The columns are the step, a square root of its covariance, and its slopes in the `FLAWS`.
        `noise` has the standard deviations that the position gains over one unit of distance,
        and that the heading gains over one unit of distance and over one radian of turn.
        The steps are those of the point `mount`, given as forward and left of the axle's middle.
        """
        times = np.asarray(times, dtype=np.float64)
        if len(times) == 0 or (np.diff(times) < 0).any():
            raise InputError("odometry needs one or more scans, in the order of their times")
        if times[0] > self.times[-1] or times[-1] < self.times[0]:
            raise InputError(
                f"the odometry runs from time {self.times[0]:.12g} to {self.times[-1]:.12g}, but "
                f"the scans from {times[0]:.12g} to {times[-1]:.12g}: put both on one clock"
            )
        knots = np.union1d(times, self.times.clip(times[0], times[-1]))
        distance, turn = (self._gained(rate, knots) for rate in (self.speed, self.turn_rate))
        heading = np.r_[0, turn.cumsum()]
        along = np.exp(1j * (heading[:-1] + turn / 2))  # points of the plane are complex here
        chord = distance * np.sinc(turn / (2 * np.pi)) * along
        axle = np.r_[0, chord.cumsum()]
        place = axle + complex(*mount) * np.exp(1j * heading)
        ends = knots.searchsorted(times)
        starts = np.r_[0, ends[:-1]]
        back = np.exp(-1j * heading[starts])

        # What an error forwards, leftwards or in heading on each arc does to the end of its step.
        step = times.searchsorted(knots[1:])
        lever = place[ends[step]] - (axle[1:] - chord / 2)
        forward = _vectors(along * back[step], 0)
        left = _vectors(1j * along * back[step], 0)
        swing = _vectors(1j * lever * back[step], 1)

        slide = noise[0] ** 2 * abs(distance)
        twist = noise[1] ** 2 * abs(distance) + noise[2] ** 2 * abs(turn)
        effects = np.stack([forward, left, swing], -1)
        spread = effects * np.stack([slide, slide, twist], -1)[:, None] @ effects.mT
        flaws = np.stack([forward, swing, swing, -forward], -1)
        flaws *= np.stack([distance, turn, distance, np.sign(distance) * abs(turn)], -1)[:, None]
        sums = np.zeros((len(times), 3, 3 + len(self.FLAWS)))
        np.add.at(sums, step, np.concatenate([spread, flaws], -1))

        variances, axes = np.linalg.eigh(sums[..., :3])
        root = axes * np.sqrt(variances.clip(0))[:, None]
        mean = _vectors((place[ends] - place[starts]) * back, heading[ends] - heading[starts])
        return torch.from_numpy(np.concatenate([mean[..., None], root, sums[..., 3:]], -1))

    def _gained(self, rate: Floats, knots: Floats) -> Floats:
        """The integral of a rate (R,) between each knot and the next."""
        total = np.r_[0, (rate[:-1] * np.diff(self.times)).cumsum()]
        return np.diff(np.interp(knots, self.times, total))

    @staticmethod
    def drive(pose: Tensor, control: Tensor | None, noise: Tensor, flaws: Tensor) -> Tensor:
        """Poses (..., 3) after a control (3, 8), with standard noise (..., 3), flaws (..., 4)."""
        if control is None:
            raise InputError("this scan has no control: give it a row of Odometry.controls")
        step = control[:, 0] + noise @ control[:, 1:4].T + flaws @ control[:, 4:].T
        forward, left, turn = step.unbind(-1)
        cos, sin = pose[..., 2].cos(), pose[..., 2].sin()
        moves = (cos * forward - sin * left, sin * forward + cos * left, turn)
        return pose + torch.stack(torch.broadcast_tensors(*moves), -1)


def _vectors(points: NDArray[np.complex128], angles: ArrayLike) -> Floats:
    return np.stack(np.broadcast_arrays(points.real, points.imag, angles), -1)
