"""Short tracks within each camera's own image, which need no pose."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from scpf_torch.apps.cameras.rig import Rig
from scpf_torch.core.sampling import Floats
from scpf_torch.core.scans import Recording
from scpf_torch.parts.pinhole import Pinhole

# The columns of a *sighting*: (x / z, y / z) in the camera's frame; the unit of its noise there,
# which is a pixel or the box's height; the logs of a box's width and height there; its velocity;
# and the number of the detection.
POINT, UNIT, SIZE, VELOCITY, NUMBER = slice(0, 2), 2, slice(3, 5), slice(5, 7), 7
# A window of this many frames is long enough to tell two paths apart, and seldom holds a swap.
WINDOW, SHORTEST = 40, 10
_MOST_WINDOWS, _MOST_TRACKLETS = 12, 60  # they bound the cost on a long or crowded recording
_GATE, _LONGEST_GAP = 4.0, 2  # in median steps from one frame to the next; in frames
_WEAKEST = 0.2  # the share of the detections, by score, that is left out as likely to be false


def sightings(rig: Rig, recording: Recording) -> Floats:
    """(R, 8) each detection as a sighting, with no velocity yet."""
    points, found = recording.points, np.zeros((len(recording.points), 8))
    found[:, NUMBER] = np.arange(len(points))
    owner = np.array(recording.sensors)[recording.scan_of_point]
    for name, lens in zip(rig.names, rig.lenses, strict=True):
        own, camera = owner == name, Pinhole(1.0, **lens)

        def straight(pixels: Floats, camera: Pinhole = camera) -> Floats:
            return camera.rays(torch.from_numpy(pixels))[1].numpy()[:, :2]

        if points.shape[1] == 2:
            found[own, POINT], found[own, UNIT] = straight(points[own]), 1 / lens["matrix"][0, 0]
            continue
        centre, half = points[own, :2] + points[own, 2:] / 2, points[own, 2:] / 2
        spans = [straight(centre + half * x) - straight(centre - half * x) for x in np.eye(2)]
        sides = np.linalg.norm(spans, axis=-1).T
        found[own, POINT], found[own, UNIT], found[own, SIZE] = (
            straight(centre),
            sides[:, 1],
            np.log(sides),
        )
    return np.where(np.isfinite(found), found, 1.0)  # beyond the reach of a lens's polynomial


def tracklets(rig: Rig, recording: Recording) -> list[list[Floats]]:
    """For some windows and each camera, (n, WINDOW, 8) the tracklets, with NaN where unseen."""
    seen, times = sightings(rig, recording), np.unique(recording.times)
    score = (recording.extras or {}).get("score")
    strong = np.ones(len(seen), bool) if score is None else score >= np.quantile(score, _WEAKEST)
    frame = times.searchsorted(recording.times)
    scans = {key: k for k, key in enumerate(zip(frame, recording.sensors or (), strict=True))}

    def in_frame(index: int, name: str) -> Floats:
        scan = scans.get((index, name))
        rows = slice(0) if scan is None else slice(*recording.starts[scan : scan + 2])
        return seen[rows][strong[rows]]

    busy = np.bincount(frame // WINDOW, np.diff(recording.starts))
    starts = WINDOW * np.flatnonzero(busy >= np.median(busy[busy > 0]) / 2)
    starts = starts[np.unique(np.linspace(0, len(starts) - 1, _MOST_WINDOWS).round()).astype(int)]
    windows = [np.arange(k, min(k + WINDOW, len(times))) for k in starts]
    return [
        [_followed([in_frame(k, name) for k in frames], times[frames]) for name in rig.names]
        for frames in windows
        if len(frames) >= SHORTEST
    ]


def _distances(one: Floats, other: Floats) -> Floats:
    """(n, m) between sightings, in units of noise. A box's size counts half as much."""
    apart = (one[:, None, POINT] - other[:, POINT]) / other[:, UNIT, None]
    grown = (one[:, None, SIZE] - other[:, SIZE]) / 2
    return np.sqrt((apart**2).sum(-1) + (grown**2).sum(-1))


def _followed(frames: list[Floats], times: Floats) -> Floats:
    """Link the sightings (m, 8) of each frame to the nearest prediction at a constant velocity."""
    nearest = [_distances(a, b).min(1) for a, b in pairwise(frames) if len(a) and len(b)]
    gate = _GATE * np.median(np.concatenate(nearest)) + 1e-9 if nearest else 0.0
    heads, steps, missed = np.zeros((0, 8)), np.zeros((0, 2)), np.zeros(0)
    ids, total, rows = np.zeros(0, int), 0, []
    for frame, seen in enumerate(frames):
        heads[:, POINT] += steps
        cost = _distances(heads, seen)
        old, new = linear_sum_assignment(cost.clip(max=gate))
        old, new = (x[cost[old, new] < gate] for x in (old, new))
        steps[old] += (seen[new, POINT] - heads[old, POINT]) / (2 + missed[old, None])
        missed += 1
        heads[old], missed[old] = seen[new], 0
        fresh = np.delete(seen, new, 0)
        heads, steps = np.r_[heads, fresh], np.r_[steps, 0 * fresh[:, POINT]]
        ids, missed = np.r_[ids, total + np.arange(len(fresh))], np.r_[missed, np.zeros(len(fresh))]
        total += len(fresh)
        rows.append((ids[missed == 0], frame, heads[missed == 0]))
        heads, steps, ids, missed = (x[missed <= _LONGEST_GAP] for x in (heads, steps, ids, missed))
    lengths = np.bincount(np.concatenate([own for own, _, _ in rows]), minlength=total)
    kept = np.argsort(-lengths, kind="stable")[: min((lengths >= SHORTEST).sum(), _MOST_TRACKLETS)]
    place = np.full(total, len(kept))
    place[kept] = np.arange(len(kept))
    found = np.full((len(kept) + 1, WINDOW, 8), np.nan)
    for own, frame, seen in rows:
        found[place[own], frame] = seen
    for track in found[:-1]:
        there = np.isfinite(track[:, UNIT])
        track[there, VELOCITY] = np.gradient(
            track[there, POINT], times[there[: len(times)]], axis=0
        )
    return found[:-1]
