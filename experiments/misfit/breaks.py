"""Ways in which the world differs from the model. The checks were developed on these."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro.poutine.messenger import Messenger

import scpf_torch as scpf
from experiments.misfit.world import Break, World

STRETCH = 1.03


def noise(world: World, factor: float) -> None:
    """The measurement's noise is so many times the stated one."""

    def scaled(sensor: scpf.Sensor, *_: Any) -> scpf.Sensor:
        measurement = copy.copy(sensor.measurement)
        measurement.noise = factor**2 * measurement.noise
        return scpf.Sensor(measurement, sensor.detection, sensor.clutter)

    world.override("sensor", scaled)


class _Larger(Messenger):
    def _pyro_post_sample(self, message: Any) -> None:
        if message["value"].is_floating_point() and not message["is_observed"]:
            mean = message["fn"].mean
            message["value"] = mean + 5 * (message["value"] - mean)


def fast_parent(world: World) -> None:
    """The parent's random steps are five times the stated size."""
    world.source.transition = _Larger()(world.source.transition)


def creep(world: World) -> None:
    """The parent moves steadily, by a fifth of the noise in each scan."""
    world.move_parent(lambda scan: 0.2)


def jump(world: World, size: float) -> None:
    """The parent jumps once, by so many times the noise."""
    world.move_parent(lambda scan: size * (scan.time == world.onset))


class _Restless(scpf.Motion):
    def __init__(self, motion: scpf.Motion, step: float) -> None:
        self.motion, self.step = motion, step

    def state_size(self, axes: int) -> int:
        return self.motion.state_size(axes)

    def linearise(self, means: torch.Tensor, covariances: torch.Tensor, dt: float) -> Any:
        moved, extra = self.motion.linearise(means, covariances, dt), torch.zeros(means.shape[-1])
        extra[:2] = self.step**2
        return moved._replace(noise=moved.noise + torch.diag(extra))


def restless_objects(world: World) -> None:
    """The objects take a random step as large as the noise in each scan."""

    def restless(dynamics: scpf.Dynamics, *_: Any) -> scpf.Dynamics:
        motion = _Restless(dynamics.motion, world.noise[0])
        return scpf.Dynamics(motion, dynamics.birth, dynamics.survival)

    world.override("dynamics", restless)


def clock(world: World) -> None:
    """Detections are four scans old: one sensor's, all against the controls, or every other's."""

    def edit(scans: list[scpf.Scan]) -> list[scpf.Scan]:
        period = len({scan.sensor for scan in scans})

        def late(index: int, scan: scpf.Scan) -> scpf.Scan:
            alone = scan.control is not None or index % 2
            if not (scan.sensor == world.victim if world.victim else alone):
                return scan
            earlier = index - 4 * period
            points = scans[earlier].detections if earlier >= 0 else scan.detections[:0]
            return replace(scan, detections=points)

        return [late(*each) for each in enumerate(scans)]

    world.edits.append(edit)


def mirror(world: World) -> None:
    """The second axis runs the other way."""
    world.map_points(lambda z, _: np.c_[z[:, 0], world.low[1] + world.high[1] - z[:, 1]])


def doubled(world: World) -> None:
    """Each detection is reported twice, a little apart."""
    world.map_points(lambda z, _: np.r_[z, world.rng.normal(z, world.noise)], everywhere=True)


def clustered(world: World) -> None:
    """Three of the first scan's detections each lie beside a lasting source of clutter."""

    def edit(scans: list[scpf.Scan]) -> list[scpf.Scan]:
        rng, first = world.rng, np.concatenate([scan.detections for scan in scans[:3]])
        sources = rng.normal(rng.choice(first, 3), 3 * world.noise)
        more = [np.repeat(sources, rng.poisson(2, 3), 0) for _ in scans]
        return [
            replace(scan, detections=np.r_[scan.detections, rng.normal(z, 4 * world.noise)])
            for scan, z in zip(scans, more, strict=True)
        ]

    world.edits.append(edit)


def heavy_tails(world: World) -> None:
    """Cauchy errors of the noise's size are added."""
    world.map_points(lambda z, _: z + world.noise * world.rng.standard_cauchy(z.shape), True)


def stretch(world: World) -> None:
    """The first axis is 3% too long."""
    world.map_points(lambda z, _: z * [STRETCH, 1.0])


def shear(world: World) -> None:
    """The field shears slowly, until its edges are ten times the noise out of place."""

    def change(z: np.ndarray, scan: scpf.Scan) -> np.ndarray:
        across = (z[:, ::-1] - world.low[::-1]) / (world.high - world.low)[::-1]
        return z + [10, -10] * world.noise * across * scan.time / world.scene.blanks[-1].time

    world.map_points(change, everywhere=True)


def shake(world: World) -> None:
    """Each scan is shifted as a whole, by twice the noise."""
    world.map_points(lambda z, _: z + world.rng.normal(0, 2 * world.noise), everywhere=True)


def coarse(world: World) -> None:
    """Coordinates are rounded to eight times the noise."""
    world.map_points(lambda z, _: 8 * world.noise * np.round(z / (8 * world.noise)), True)


def frozen(world: World) -> None:
    """From the onset on, each sensor repeats its last scan."""

    def edit(scans: list[scpf.Scan]) -> list[scpf.Scan]:
        last = {scan.sensor: scan.detections for scan in scans if scan.time < world.onset}
        return [x if x.time < world.onset else replace(x, detections=last[x.sensor]) for x in scans]

    world.edits.append(edit)


def shadow(world: World) -> None:
    """Half of the field goes dark."""
    world.map_points(lambda z, _: z[z[:, 1] > (world.low[1] + world.high[1]) / 2])


def echo(world: World) -> None:
    """Half of the detections have a ghost, six times the noise further along the first axis."""
    apart = [6, 0] * world.noise
    world.map_points(lambda z, _: np.r_[z, z[world.rng.random(len(z)) < 0.5] + apart], True)


KNOWN: dict[str, Break] = {
    "noise x 3": partial(noise, factor=3),
    "noise / 3": partial(noise, factor=1 / 3),
    "fast parent": fast_parent,
    "creep": creep,
    "restless objects": restless_objects,
    "clock offset": clock,
    "small jump": partial(jump, size=4),
    "large jump": partial(jump, size=40),
    "mirrored axis": mirror,
    "doubled detections": doubled,
    "clustered clutter": clustered,
    "heavy tails": heavy_tails,
    **{each.__name__: each for each in (stretch, shear, shake, coarse, frozen, shadow, echo)},
}
NEED_A_PARENT = "fast parent", "creep", "small jump", "large jump"
