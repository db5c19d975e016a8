"""A vehicle's odometry, integrated between scans into controls.

A pose is (x, y, heading). The step from one pose to the next is (forward, left, turn), as seen
from the first. A control is that step and its Jacobian in the odometry's errors, so a model samples
a few standard normal numbers a scan, however many readings lie between two scans.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from scpf_torch.errors import InputError
from scpf_torch.parts.polar import WIDEST_RADIANS

Floats = NDArray[np.float64]


class Odometry:
    """A vehicle's R readings of speed and turn rate (a unicycle model).

    Each reading holds until the next. The vehicle stands still before the first and after the last.
    Attach a row of `controls` to each scan, and call `drive` in the model's `transition`.

    Args:
        times: (R,) the times of the readings, in any order.
        speed: (R,) the forward speed.
        turn_rate: (R,) in radians per unit of time, anticlockwise.
        sideways: (R,) the speed to the left, of a vehicle that can move so.
    """

    BIASES = FLAWS = ("speed_gain", "turn_gain", "veer", "turn_slip")
    """The odometry's constant errors, in order: the fraction by which it understates distances, the
    same for turns, the unreported turn per unit of distance, and the distance lost per radian."""

    def __init__(
        self,
        times: ArrayLike,
        speed: ArrayLike,
        turn_rate: ArrayLike,
        sideways: ArrayLike | None = None,
    ) -> None:
        left = np.zeros(np.shape(speed)) if sideways is None else sideways
        columns = [np.asarray(x, dtype=np.float64) for x in (times, speed, turn_rate, left)]
        if any(x.ndim != 1 or len(x) < 2 or x.shape != columns[0].shape for x in columns):
            raise InputError("odometry needs two or more readings, each a time, speed and turn")
        if not np.isfinite(columns).all():
            raise InputError("the odometry has a reading that is NaN or infinite")
        order = columns[0].argsort(kind="stable")
        self.times, self.speed, self.turn_rate, self.sideways = (x[order] for x in columns)

    @classmethod
    def from_poses(
        cls, times: ArrayLike, x: ArrayLike, y: ArrayLike, heading: ArrayLike
    ) -> Odometry:
        """From dead-reckoned poses (R,) in any frame. Successive headings differ by under pi."""
        times, rows = np.unique(times, return_index=True)
        place = (np.asarray(x) + 1j * np.asarray(y))[rows]
        angle = np.unwrap(np.asarray(heading)[rows])
        turn = np.diff(angle)
        # A heading may count whole turns, so only its steps can show that it is in degrees.
        beyond = np.abs(heading).max(initial=0) > WIDEST_RADIANS
        if beyond and np.abs(np.diff(np.asarray(heading)[rows])).max(initial=0) > np.pi / 2:
            raise InputError(
                f"the odometry's heading reaches {np.abs(heading).max():g} in large steps, which "
                "looks like degrees: give it in radians, or name the column 'heading [deg]'"
            )
        distance = np.diff(place) / _chord(angle[:-1], turn)
        rates = (np.r_[step / np.diff(times), 0] for step in (distance.real, turn, distance.imag))
        return cls(times, *rates)

    @classmethod
    def from_columns(
        cls,
        columns: Mapping[str, Floats],
        wheelbase: float | None = None,
        encoder_offset: float = 0.0,
        delay: float = 0.0,
    ) -> Odometry:
        """From the columns time, speed, and either turn_rate or a car's steering.

        Without those, from the poses in time, x, y and heading.

        Args:
            columns: (R,) each. Steering is the front wheels' angle in radians, positive leftwards.
            wheelbase: The distance between a car's axles.
            encoder_offset: How far left of the car's axis the speed is measured, on the rear axle.
            delay: How long after its time a reading takes effect.
        """
        times = columns["time"] + delay
        if "speed" not in columns or not {"turn_rate", "steering"} & set(columns):
            if not {"x", "y", "heading"} <= set(columns):
                raise InputError(
                    "the odometry needs a column turn_rate or steering beside speed, or else "
                    f"poses in x, y and heading; of these it has {', '.join(columns)}"
                )
            return cls.from_poses(times, columns["x"], columns["y"], columns["heading"])
        speed = columns["speed"]
        if "turn_rate" in columns and (wheelbase is None or "steering" not in columns):
            return cls(times, speed, columns["turn_rate"])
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
        facing: float = 0.0,
    ) -> Tensor:
        """Integrate the readings between scans, into one control (3, 8) for each scan.

        A control's columns are the step from the scan before (1), a square root of the step's
        covariance (3), and its Jacobian with respect to the `BIASES` (4).

        Args:
            times: (T,) the times of the scans, in rising order.
            noise: Three standard deviations: what the position gains over one unit of distance,
                what the heading gains over one unit of distance, and over one radian of turn.
            mount: The sensor's position, forward and left of the middle of the axle. The steps are
                those of this point.
            facing: The sensor's direction, anticlockwise from straight ahead.

        Returns:
            (T, 3, 8) the controls, for `drive`.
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
        rates = self.speed, self.sideways, self.turn_rate
        distance, aside, turn = (self._gained(rate, knots) for rate in rates)
        heading = np.r_[0, turn.cumsum()]
        along = np.exp(1j * (heading[:-1] + turn / 2))  # points of the plane are complex here
        chord = (distance + 1j * aside) * _chord(heading[:-1], turn)
        axle = np.r_[0, chord.cumsum()]
        place = axle + complex(*mount) * np.exp(1j * heading)
        ends = knots.searchsorted(times)
        starts = np.r_[0, ends[:-1]]
        back = np.exp(-1j * (heading[starts] + facing))

        # What an error forwards, leftwards or in heading on each arc does to the end of its step.
        step = times.searchsorted(knots[1:])
        lever = place[ends[step]] - (axle[1:] - chord / 2)
        forward = _vectors(along * back[step], 0)
        left = _vectors(1j * along * back[step], 0)
        swing = _vectors(1j * lever * back[step], 1)

        travel = np.hypot(distance, aside)
        slide = noise[0] ** 2 * travel
        twist = noise[1] ** 2 * travel + noise[2] ** 2 * abs(turn)
        effects = np.stack([forward, left, swing], -1)
        spread = effects * np.stack([slide, slide, twist], -1)[:, None] @ effects.mT
        biases = np.stack([forward, swing, swing, -forward], -1)
        biases *= np.stack([distance, turn, distance, np.sign(distance) * abs(turn)], -1)[:, None]
        sums = np.zeros((len(times), 3, 3 + len(self.BIASES)))
        biases[..., 0] += left * aside[:, None]
        np.add.at(sums, step, np.concatenate([spread, biases], -1))

        variances, axes = np.linalg.eigh(sums[..., :3])
        root = axes * np.sqrt(variances.clip(0))[:, None]
        mean = _vectors((place[ends] - place[starts]) * back, heading[ends] - heading[starts])
        return torch.from_numpy(np.concatenate([mean[..., None], root, sums[..., 3:]], -1))

    def turned(self, times: ArrayLike) -> Floats:
        """(T,) the total angle turned, left or right, from the first of the times (T,) to each."""
        return np.r_[0, self._gained(abs(self.turn_rate), np.asarray(times)).cumsum()]

    def _gained(self, rate: Floats, knots: Floats) -> Floats:
        """The integral of a rate (R,) between each knot and the next."""
        total = np.r_[0, (rate[:-1] * np.diff(self.times)).cumsum()]
        return np.diff(np.interp(knots, self.times, total))

    @staticmethod
    def drive(pose: Tensor, control: Tensor | None, noise: Tensor, flaws: Tensor) -> Tensor:
        """Poses (..., 3) after a control (3, 8), with standard normal noise (..., 3).

        `flaws` (..., 4) are the values of the `BIASES`.
        """
        if control is None:
            raise InputError("this scan has no control: give it a row of Odometry.controls")
        step = control[:, 0] + noise @ control[:, 1:4].T + flaws @ control[:, 4:].T
        forward, left, turn = step.unbind(-1)
        cos, sin = pose[..., 2].cos(), pose[..., 2].sin()
        moves = (cos * forward - sin * left, sin * forward + cos * left, turn)
        return pose + torch.stack(torch.broadcast_tensors(*moves), -1)


def dead_reckoning(controls: Floats, biases: ArrayLike) -> Floats:
    """(T, 3) the poses that controls (T, 3, 8) reach without noise, given biases (T, 4) or (4,)."""
    steps = controls[..., 0] + (controls[..., 4:] @ np.asarray(biases)[..., None])[..., 0]
    forward, left, turn = steps.T
    heading = turn.cumsum()
    return _vectors(((forward + 1j * left) * np.exp(1j * (heading - turn))).cumsum(), heading)


def _chord(heading: Floats, turn: Floats) -> NDArray[np.complex128]:
    """The chords of arcs of length 1 that start at `heading` and turn by `turn`."""
    return np.sinc(turn / (2 * np.pi)) * np.exp(1j * (heading + turn / 2))


def _vectors(points: NDArray[np.complex128], angles: ArrayLike) -> Floats:
    return np.stack(np.broadcast_arrays(points.real, points.imag, angles), -1)
