"""A model's own world, which a break may alter before or after the scans are drawn."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

import scpf_torch as scpf


@dataclass(frozen=True)
class Scene:
    """A model, and what a break must know to be of a telling size.

    Attributes:
        model: What `infer` is given.
        source: What the scans are drawn from.
        blanks: The scans to fill.
        noise: (Z,) the measurement's standard deviations.
        key: The tensor of the parent that a jump or a creep moves, if there is one.
        unit: A change of that tensor which moves the detections by about their noise.
    """

    model: scpf.Model
    source: scpf.Model
    blanks: Sequence[scpf.Scan]
    noise: Sequence[float]
    key: str | None = None
    unit: Sequence[float] | float = 0.0


@dataclass
class World:
    """One run's truth. A break calls `override`, or adds to `edits`."""

    scene: Scene
    rng: np.random.Generator
    edits: list[Callable[[list[scpf.Scan]], list[scpf.Scan]]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.source: Any = copy.copy(self.scene.source)
        self.noise, blanks = np.array(self.scene.noise), self.scene.blanks
        # What breaks part of the way through does so in the middle third.
        self.onset = blanks[int(self.rng.integers(len(blanks) // 3, 2 * len(blanks) // 3))].time
        names = [scan.sensor or "" for scan in blanks]
        self.victim = max(names) if len(set(names)) > 1 else None

    def override(self, method: str, change: Callable[..., Any]) -> None:
        """Pass what a method of the true model returns through `change(value, parent, scan)`."""
        original = getattr(self.source, method)
        setattr(self.source, method, lambda *given: change(original(*given), *given))

    def move_parent(self, units: Callable[[scpf.Scan], float]) -> None:
        """Add so many of the scene's units to its parent at each scan."""
        key, unit = self.scene.key, torch.tensor(self.scene.unit)
        self.override("transition", lambda new, _, scan: new | {key: new[key] + units(scan) * unit})

    def affected(self, scan: scpf.Scan) -> bool:
        """One sensor of several throughout, or the only one from the onset on."""
        return scan.sensor == self.victim if self.victim else scan.time >= self.onset

    def unit(self, points: np.ndarray) -> np.ndarray:
        """Points (M, Z) as shares of the range that the unbroken detections span."""
        return (points - self.low) / (self.high - self.low)

    def map_points(
        self, change: Callable[[np.ndarray, scpf.Scan], np.ndarray], everywhere: bool = False
    ) -> None:
        """Change the detections (M, Z) of the affected scans, or of all."""

        def edit(scan: scpf.Scan) -> scpf.Scan:
            if not (everywhere or self.affected(scan)):
                return scan
            return replace(scan, detections=torch.as_tensor(change(scan.detections.numpy(), scan)))

        self.edits.append(lambda scans: [edit(scan) for scan in scans])

    def draw(self) -> tuple[list[scpf.Scan], scpf.Simulation]:
        """The scans as a user would get them, and the truth."""
        truth = scpf.simulate(self.source, self.scene.blanks, int(self.rng.integers(2**31)))
        points = truth.recording.points
        self.low, self.high = points.min(0), points.max(0)
        scans = truth.scans
        for edit in self.edits:
            scans = edit(scans)
        return scans, truth


Break = Callable[[World], None]
