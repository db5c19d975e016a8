"""Simulated scenes of the paper's three experiments. docs/paper.md lists the choices made."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scpf_torch.core.scans import Recording
from scpf_torch.errors import InputError
from scpf_torch.evaluation.bound import Bound, known_association_bound

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

SCANS = {"1": 100, "2.1": 30, "2.2": 30}
EXPERIMENTS = tuple(SCANS)
CHANGE_TIME = 15  # In experiment 2, the first time with the new number of objects.
COUNT_BEFORE, COUNT_AFTER = 15, {"2.1": 1, "2.2": 30}


def drift_settings(experiment: str) -> dict[str, Any]:
    """The settings of the `drift` model that the paper gives its filters."""
    if experiment not in SCANS:
        raise InputError(f"unknown experiment {experiment!r}; choose from {', '.join(SCANS)}")
    first = experiment == "1"
    return {
        "measurement_noise": 0.1,
        "object_motion": "ncv",
        "object_noise": 0.3 if first else 0.1,
        "birth_speed": 0.1,
        "drift_motion": "ncv",
        "drift_noise": 0.2,
        "survival": 0.95 if first else 0.99,
        "detection": 0.99,
        "birth_rate": 4.0 if first else 2.0,
        "birth_variance": 4.0 if first else 20.0,
        "clutter_rate": 10.0,
        "clutter_variance": 10.0,
        "region": [-50.0, 50.0, -50.0, 50.0],
    }


@dataclass(frozen=True)
class Scene:
    """A recording of T scans, at times 1 to T, with its truth.

    Attributes:
        settings: Those of the `drift` model.
        sensor_path: (T, 2) the drift. A detection is object + drift + noise.
        objects: (T, K, 2) the positions of all K objects, NaN while one is not alive.
        labels: (R,) the object behind each of the recording's points, -1 for clutter.
    """

    recording: Recording
    settings: dict[str, Any]
    sensor_path: Floats
    objects: Floats
    labels: Indices

    @property
    def alive(self) -> NDArray[np.bool_]:
        """(T, K) whether each object exists in each scan."""
        return ~np.isnan(self.objects[..., 0])

    def bound(self) -> Bound:
        """The estimate of the sensor path by a filter that is told every association."""
        names = ("measurement_noise", "object_noise", "drift_noise", "birth_speed")
        return known_association_bound(
            self.recording.times,
            self.recording.scan_of_point,
            self.recording.points,
            self.labels,
            birth_scans=self.alive.argmax(axis=0),
            **{name: self.settings[name] for name in names},
        )


def make_scene(
    experiment: str, seed: int, *, sensor_path: Floats | None = None, scans: int | None = None
) -> Scene:
    """Draw the objects and detections of experiment "1", "2.1" or "2.2".

    Args:
        sensor_path: (T, 2), such as the paper's own. By default it is drawn from the prior.
        scans: The number of scans, where it is not to be the paper's.
    """
    settings = drift_settings(experiment)
    scans = SCANS[experiment] if scans is None else scans
    if scans < 1:
        raise InputError(f"a scene needs at least one scan, not {scans}")
    path_random, random = np.random.default_rng(seed).spawn(2)
    if sensor_path is None:
        sensor_path = _wander(path_random, scans, 0.0, settings["drift_noise"])
    if len(sensor_path) < scans:
        raise InputError(f"the sensor path has {len(sensor_path)} times, and needs {scans}")
    sensor_path = sensor_path[:scans]

    lives = _lives(random, experiment, scans, settings)
    objects = np.full((scans, len(lives), 2), np.nan)
    for label, (birth, death) in enumerate(lives):
        # Born anywhere in the sensor's view, so that a birth says nothing about the drift.
        start = _uniform(random, settings["region"], 1) - sensor_path[birth]
        moves = _wander(random, death - birth, settings["birth_speed"], settings["object_noise"])
        objects[birth:death, label] = start + moves

    seen = [_detect(random, positions, settings) for positions in objects + sensor_path[:, None]]
    points, labels = zip(*seen, strict=True)
    recording = Recording(
        times=np.arange(1.0, scans + 1),
        starts=np.cumsum([0, *map(len, points)]),
        points=np.concatenate(points),
    )
    return Scene(recording, settings, sensor_path, objects, np.concatenate(labels))


def _lives(
    random: np.random.Generator, experiment: str, scans: int, settings: dict[str, Any]
) -> list[tuple[int, int]]:
    """Each object's first scan, and the scan after its last."""
    if experiment == "1":
        births = np.repeat(np.arange(scans), random.poisson(settings["birth_rate"], scans))
        deaths = births + random.geometric(1 - settings["survival"], len(births))
    else:
        change, after = CHANGE_TIME - 1, COUNT_AFTER[experiment]
        label = np.arange(max(COUNT_BEFORE, after))
        births = np.where(label < COUNT_BEFORE, 0, change)
        deaths = np.where(label < after, scans, change)
    lives = zip(births.tolist(), deaths.tolist(), strict=True)
    return [(birth, min(death, scans)) for birth, death in lives if birth < scans]


def _wander(random: np.random.Generator, scans: int, speed: float, noise: float) -> Floats:
    """(scans, 2) a path from the origin, with a new constant acceleration in each unit step."""
    acceleration = random.normal(0, noise, (scans - 1, 2))
    velocity_after = random.normal(0, speed, 2) + acceleration.cumsum(axis=0)
    return np.vstack([np.zeros(2), (velocity_after - acceleration / 2).cumsum(axis=0)])


def _uniform(random: np.random.Generator, region: list[float], count: int) -> Floats:
    return random.uniform(region[0::2], region[1::2], (count, 2))


def _detect(
    random: np.random.Generator, positions: Floats, settings: dict[str, Any]
) -> tuple[Floats, Indices]:
    """One scan's points and labels, shuffled."""
    detected = random.random(len(positions)) < settings["detection"]
    labels = np.flatnonzero(detected & ~np.isnan(positions[:, 0]))
    real = random.normal(positions[labels], settings["measurement_noise"])
    clutter = _uniform(random, settings["region"], random.poisson(settings["clutter_rate"]))
    order = random.permutation(len(real) + len(clutter))
    return np.vstack([real, clutter])[order], np.append(labels, np.full(len(clutter), -1))[order]
