"""Breaks that were written before the present checks, and first run for their published rates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

import scpf_torch as scpf
from experiments.misfit.world import Break, World


def swapped_axes(world: World) -> None:
    """The two columns change places, each scaled to the other's range."""
    world.map_points(lambda z, _: world.low + world.unit(z)[:, ::-1] * (world.high - world.low))


def lens(world: World) -> None:
    """A pincushion distortion moves the field's edges by eight times the noise."""

    def change(z: np.ndarray, _: scpf.Scan) -> np.ndarray:
        across = 2 * world.unit(z) - 1
        return z + 8 * world.noise * across * (across**2).sum(1, keepdims=True)

    world.map_points(change)


def hum(world: World) -> None:
    """The first axis swings by three times the noise, with a period of seven scans."""
    phase = {scan.time: 2 * np.pi * k / 7 for k, scan in enumerate(world.scene.blanks)}
    world.map_points(lambda z, scan: z + [3, 0] * world.noise * np.sin(phase[scan.time]), True)


def detour(world: World) -> None:
    """Three detections in ten lie further along the first axis, by five times the noise or so."""

    def change(z: np.ndarray, _: scpf.Scan) -> np.ndarray:
        extra = world.rng.exponential(5, len(z)) * (world.rng.random(len(z)) < 0.3)
        return z + np.outer(extra, [1, 0] * world.noise)

    world.map_points(change)


def ageing(world: World) -> None:
    """A further noise grows from nothing to five times the stated one."""
    end = world.scene.blanks[-1].time
    world.map_points(lambda z, scan: world.rng.normal(z, 5 * world.noise * scan.time / end), True)


def seam(world: World) -> None:
    """One half of the field is five times the noise out of line with the other."""
    world.map_points(lambda z, _: z + (world.unit(z)[:, 1:] > 0.5) * [5, 0] * world.noise)


def lost_scans(world: World) -> None:
    """The six scans before the onset are lost, and the clock does not show the gap."""

    def edit(scans: list[scpf.Scan]) -> list[scpf.Scan]:
        first = next(k for k, scan in enumerate(scans) if scan.time >= world.onset)
        # The last scan keeps its detections, so that the truth at the end is the same.
        kept = [*scans[: first - 6], *scans[first:]]
        return [replace(x, detections=y.detections) for x, y in zip(scans[6:], kept, strict=True)]

    world.edits.append(edit)


def glare(world: World) -> None:
    """Fifteen more false detections a scan fall in a twenty-fifth of the field."""
    corner = world.rng.uniform(0, 0.8, 2)

    def change(z: np.ndarray, _: scpf.Scan) -> np.ndarray:
        more = corner + world.rng.uniform(0, 0.2, (world.rng.poisson(15), 2))
        return np.r_[z, world.low + more * (world.high - world.low)]

    world.map_points(change)


def afterimage(world: World) -> None:
    """Half of each scan's detections are reported again by the sensor's third scan after it."""

    def edit(scans: list[scpf.Scan]) -> list[scpf.Scan]:
        lag = 3 * len({scan.sensor for scan in scans})
        old = [x.detections.numpy() for x in scans[:-lag]]
        old = [z[world.rng.random(len(z)) < 0.5] for z in old]
        pairs = zip(scans[lag:], old, strict=True)
        return [*scans[:lag], *(replace(x, detections=np.r_[x.detections, z]) for x, z in pairs)]

    world.edits.append(edit)


HELD_BACK: dict[str, Break] = {
    each.__name__.replace("_", " "): each
    for each in (swapped_axes, lens, hum, detour, ageing, seam, lost_scans, glare, afterimage)
}
