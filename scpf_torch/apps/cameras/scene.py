"""The parts of the model `cameras`, made from its settings and the poses that it starts from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from scpf_torch.apps.cameras.parts import Boxes, Gliding, Lagging
from scpf_torch.apps.cameras.rig import Rig
from scpf_torch.apps.cameras.settings import CameraSettings
from scpf_torch.apps.cameras.tracklets import SIZE, sightings
from scpf_torch.apps.cameras.volume import Views
from scpf_torch.core.counts import Poisson
from scpf_torch.core.sampling import Floats
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.core.sensor import Clutter, Sensor
from scpf_torch.errors import InputError
from scpf_torch.parts.rays import RayBirth

_LAG = 0.5  # the prior's standard deviation of a camera's lag, in frames
_RESHAPING = 10.0  # frames in which the log of an object's size may change by a box's own noise
_LEAST_NOISE = 0.1  # pixels: a box's noise goes with its height, and comes with each detection
_UNSOUND = 0.05  # the chance that a track which cannot be an object lasts a frame
_ODDEST_SIZE = 4.0  # by this factor a person who lies down is lower than one who stands


class Scene:
    """Objects before a rig whose poses are all known, if roughly. Every setting must be filled in.

    Args:
        settings: The model's.
        rig: The cameras.
        step: The time from one frame to the next.
        sides: (2, 2) the means and standard deviations of the logs of the boxes' sides, over all
            of them. None where detections are points.
    """

    def __init__(
        self, settings: CameraSettings, rig: Rig, step: float, sides: Floats | None
    ) -> None:
        self.settings, self.rig, self.step, self.sides = settings, rig, step, sides
        given, boxes = vars(settings), sides is not None
        pushes = np.array(given["acceleration"])
        if pushes.ndim and not (pushes.shape == (3, 3) and np.linalg.eigvalsh(pushes).min() > 0):
            raise InputError("acceleration must be a number, or a 3 by 3 covariance")
        growth = given["size_noise"][1] ** 2 / (_RESHAPING * step) if boxes else None
        self.motion = Gliding(pushes if pushes.ndim else pushes**2 * np.eye(3), growth)
        self.lag_sd, self._speed = _LAG * step, float(np.mean(given["speed"]))
        new, first = given["birth_rate"] * step / len(rig.names), given["initial_objects"]
        self.birth = RayBirth(
            Poisson(new), None, 3 + 2 * boxes, given["speed"], Poisson(first), True
        )
        self._clutter = [self._false(*lens["size"]) for lens in rig.lenses]
        self.views, self._sensors = Views(rig), dict[int, tuple[Tensor, Sensor]]()

    def _false(self, width: float, height: float) -> Clutter:
        count, region = Poisson(vars(self.settings)["clutter_rate"]), [0, width, 0, height]
        if (sides := self.sides) is None:
            return Clutter(count, region=region)

        def density(boxes: Tensor) -> Tensor:
            mean, deviation = boxes.new_tensor(sides)
            squares = ((boxes[..., 2:] - mean) / deviation).square().sum(-1)
            # Heavy tails, so that an odd box is still likelier to be false than impossible.
            return (1 + squares / 4) ** -3 / (math.tau * deviation.prod() * width * height)

        return Clutter(count, density)

    def survival(self, states: Tensor) -> Tensor:
        """(..., J) the chance of lasting one frame.

        What one camera alone sees has no depth. Its track would slide along the ray, and so would
        one that explains a false box as a tiny object before the lens.
        """
        given, sound = vars(self.settings), self.views.seeing(states) >= 2
        if self.sides is not None:
            odd = max(math.log(_ODDEST_SIZE), 4 * given["size_spread"])
            sound &= (states[..., 4] - math.log(given["object_size"][1])).abs() < odd
        return torch.where(sound, math.exp(-self.step / given["lifetime"]), _UNSOUND).to(states)

    def sensor(self, index: int, pose: Tensor) -> Sensor:
        """A camera at a pose (..., 7): its position, its rotation vector and its lag."""
        last = self._sensors.get(index)  # every pass after the first asks for one pose throughout
        if last is None or pose.requires_grad or not _same(last[0], pose):
            self._sensors[index] = last = pose.clone(), self._sensor(index, pose.clone())
        return last[1]

    def _sensor(self, index: int, pose: Tensor) -> Sensor:
        given, view = vars(self.settings), self.views.each[index]
        own: dict[str, Any] = dict(self.rig.lenses[index])
        own |= {"position": pose[..., :3], "rotation": pose[..., 3:6]}
        own |= {"lag": pose[..., 6], "blur": self._speed * abs(self.rig.poses.lags[index])}
        if self.sides is None:
            camera = Lagging(given["noise"], depth=given["depth"], **own)
        else:
            noise = [_LEAST_NOISE, _LEAST_NOISE, *given["size_noise"]]
            camera = Boxes(noise, np.log(given["object_size"]), given["size_spread"], **own)
        return Sensor(camera, lambda x: given["detection"] * view.visible(x), self._clutter[index])

    def prepared(self, scans: Sequence[Scan]) -> Recording:
        """The detections as the cameras read them, with each score as a probability."""
        given = vars(self.settings)
        recording = scans if isinstance(scans, Recording) else Recording.from_scans(scans)
        extras = dict(recording.extras or {})
        if "score" in extras:
            slope, centre = given["score_slope"] or 0.0, given["score_centre"] or 0.0
            extras["score"] = expit(slope * (extras["score"] - centre))
        if self.sides is None:
            return replace(recording, extras=extras or None)
        corner, sides = recording.points[:, :2], recording.points[:, 2:]
        return replace(
            recording,
            points=np.c_[corner + sides / 2, sightings(self.rig, recording)[:, SIZE]],
            axes=("x", "y", "log_width", "log_height"),
            uncertainty=given["noise"] * sides[:, 1:] * [1, 1, 0, 0],
            extras=extras or None,
        )


def _same(old: Tensor, new: Tensor) -> bool:
    return not old.requires_grad and new.is_cpu and old.dtype == new.dtype and old.equal(new)
