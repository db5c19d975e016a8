"""From a calibration file and a recording to everything that the model `cameras` needs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from scpf_torch.apps.cameras import estimates
from scpf_torch.apps.cameras.frame import aligned, fixed_cameras, free_shifts
from scpf_torch.apps.cameras.rig import Rig
from scpf_torch.apps.cameras.scene import Scene
from scpf_torch.apps.cameras.settings import CameraSettings
from scpf_torch.apps.cameras.start import find_start
from scpf_torch.apps.cameras.tracklets import SHORTEST, SIZE, UNIT, sightings, tracklets
from scpf_torch.core.sampling import Floats, time_step
from scpf_torch.core.scans import Recording
from scpf_torch.errors import InputError
from scpf_torch.model.base import Model

# The prior of a rotation about its start, in radians: this times the root of a detection's angular
# noise, over which a tangent errs by a quarter of that noise, and at most the second number.
_LINEAR_TURN, _WIDEST_TURN = 0.5, 0.05
_TOO_FEW = (
    f"too few objects were followed by two cameras at once for {SHORTEST} frames. The cameras must "
    "share their frame numbers, and see the same moving objects"
)


class Setup(NamedTuple):
    """What the model is made of.

    Attributes:
        scene: The objects and cameras, with the poses to start from and all the settings.
        given: The rig as the user gave it.
        fixed: The cameras that keep their poses: all of them, if the poses are trusted.
        turn_sd: The prior's standard deviation of the others' rotations.
        shifts: (n, C, 3) the cameras' positions move by these times standard normal noise.
    """

    scene: Scene
    given: Rig
    fixed: list[int]
    turn_sd: float
    shifts: Floats

    @classmethod
    def trusting(cls, scene: Scene) -> Setup:
        """The setup that estimates no pose."""
        cameras = len(scene.rig.names)
        return cls(scene, scene.rig, list(range(cameras)), 0.0, np.zeros((0, cameras, 3)))

    @classmethod
    def about(cls, scene: Scene, given: Rig, fixed: list[int], unit: float) -> Setup:
        """The setup with a prior about the scene's poses. The noise has this `unit` in radians."""
        settings, poses = scene.settings, scene.rig.poses
        if not settings.calibrate or len(fixed) == len(given.names):
            return cls.trusting(scene)
        turn = min(_LINEAR_TURN * np.sqrt(vars(settings)["noise"] * unit), _WIDEST_TURN)
        # A camera may be off by as much as that turn moves its view of the objects.
        reach = np.sqrt(np.prod(settings.depth or 0)) or vars(settings)["object_size"][1] / unit
        by_baseline = settings.baseline is not None or given.poses.known.sum() < 2
        shifts = turn * reach * free_shifts(poses, fixed, bool(by_baseline))
        return cls(scene, given, fixed, float(turn), shifts)

    def with_settings(self, settings: CameraSettings) -> Setup:
        """The same start under other settings."""
        old = self.scene
        return self._replace(scene=Scene(settings, old.rig, old.step, old.sides))


def set_up(
    settings: CameraSettings, recording: Recording, model: Callable[[Setup], Model]
) -> Setup:
    """Find poses to start from, and fill in the settings. `model` serves a pilot run."""
    if settings.calibration is None:
        raise InputError("the model cameras needs the lenses: add --set calibration=FILE.toml")
    if recording.sensors is None:
        raise InputError("each detection must name its camera")
    rig, boxes = Rig.read(settings.calibration).only(set(recording.sensors)), _are_boxes(recording)
    if not (settings.calibrate or rig.poses.known.all()):
        name = rig.names[rig.poses.known.argmin()]
        raise InputError(f"calibrate=false needs a pose for every camera, and {name!r} has none")
    start = find_start(tracklets(rig, recording), rig.poses, settings.calibrate)
    if start is None and not rig.poses.known.all():
        raise InputError(f"the poses cannot be found, as {_TOO_FEW}; or give rough poses")
    poses, step = rig.poses if start is None else start.poses, time_step(recording.times)
    fixed = fixed_cameras(rig, poses, settings)
    if settings.calibrate:
        poses = aligned(poses, rig.poses, fixed, settings.baseline)
    if start is not None:
        found = estimates.from_links(start._replace(poses=poses), step, boxes)
        settings = settings.filled(**_plain(found))
    if lacking := estimates.missing(settings, boxes):
        raise InputError(f"{', '.join(lacking)} cannot be estimated, as {_TOO_FEW}; or set them")
    seen, guesses = sightings(rig, recording), _plain(estimates.first_rates(recording, step))
    sides = np.array([seen[:, SIZE].mean(0), seen[:, SIZE].std(0) + 0.1]) if boxes else None
    scene = Scene(settings.filled(**guesses), rig.at(poses), step, sides)
    if scene.settings != settings:
        found = estimates.from_pilot(scene, lambda x: model(Setup.trusting(x)), recording)
        scene = Scene(settings.filled(**guesses | _plain(found)), scene.rig, step, sides)
    return Setup.about(scene, rig, fixed, float(np.median(seen[:, UNIT])))


def _are_boxes(recording: Recording) -> bool:
    points = recording.points
    if not len(points) or points.shape[1] not in (2, 4):
        raise InputError("the model cameras needs detections: x, y or left, top, width, height")
    if (empty := (points[:, 2:] <= 0).any(1)).any():
        time = recording.time_of_point[empty.argmax()]
        raise InputError(
            f"a box at {recording.time_name} {time:.15g} has no positive width or height"
        )
    return points.shape[1] == 4


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    """Estimates as plain numbers of four digits, so that they read well and repeat exactly."""
    rounded = np.vectorize(lambda x: float(f"{x:.4g}"))
    return {name: rounded(x).tolist() for name, x in values.items()}


def example_setup(settings: CameraSettings) -> Setup:
    """Three cameras in a row that look at points five units away, unless the settings differ."""
    lens = {"size": [1280, 720], "matrix": [[900.0, 0, 640], [0, 900, 360], [0, 0, 1]]}
    poses = [
        {"rotation": [0, x / 5, 0], "translation": [-x, 0, x * x / 10]} for x in (0.0, -1.5, 1.5)
    ]
    content = {f"cam_{k}": {"name": "abc"[k], **lens, **pose} for k, pose in enumerate(poses)}
    settings = settings.filled(noise=0.7, depth=(4.0, 7.0), speed=0.02)
    settings = settings.filled(acceleration=0.002, detection=0.9, clutter_rate=2.0, lifetime=100.0)
    settings = settings.filled(birth_rate=0.1, initial_objects=10.0, views=2)
    rig = Rig.read(settings.calibration or content)
    if not rig.poses.known.all():
        raise InputError("the simulator needs a pose for every camera")
    fixed = fixed_cameras(rig, rig.poses, settings)
    return Setup.about(
        Scene(settings, rig, 1.0, None), rig, fixed, 1 / rig.lenses[0]["matrix"][0, 0]
    )
