"""The pose of one camera relative to another, from links of which most are wrong.

As in RANSAC (Fischler and Bolles 1981), each trial fits a few links and is judged by all. It fits
them by Gauss-Newton from a random rotation, since the eight-point algorithm fails where the objects
keep to a plane, as people on a floor do. A plane also allows two poses, so several are returned.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from scpf_torch.apps.cameras.links import Candidates, crossing, dot, misfit, rays, support
from scpf_torch.apps.cameras.rig import degrees_between
from scpf_torch.core.sampling import Floats

# A trial has four links: as many different ones, for straight paths whose likeliest partners are
# mostly right; or two or one, repeated, for curved paths whose partners are in doubt.
_TRIALS, _LINKS = 300, (4, 2, 1)
_FINALISTS, _ROUNDS, _KEPT = 24, 3, 3
_FIRST_STEPS, _LATER_STEPS = 12, 4
_DISTINCT = 8.0  # degrees between two poses that are worth telling apart


class Relative(NamedTuple):
    """The second camera's `rotation` (3, 3) and unit `baseline` (3,) in the frame of the first,
    and the pairs of sightings (N, 8) that fit them."""

    rotation: Floats
    baseline: Floats
    one: Floats
    other: Floats


def relative_poses(pool: Candidates, noise: float) -> list[Relative]:
    """The likeliest poses, from the best down."""
    rng, (tracklets, partners) = np.random.default_rng(0), pool.one.shape[:2]
    rows, columns = [], []
    for links in _LINKS:
        chances = np.arange(1.0, partners + 1) ** -links
        shape, copies = (_TRIALS, links), _LINKS[0] // links
        rows.append(rng.integers(tracklets, size=shape).repeat(copies, 1))
        columns.append(rng.choice(partners, shape, p=chances / chances.sum()).repeat(copies, 1))
    one, other = _picked(pool, np.concatenate(rows), np.concatenate(columns))
    rotations = Rotation.random(len(one), rng).as_matrix()
    normals = np.cross(rays(one, np.eye(3)), rays(other, rotations))
    baselines = np.linalg.eigh(normals.mT @ normals)[1][..., 0]
    poses = _fitted(one, other, rotations, baselines, np.inf, _FIRST_STEPS)
    poses = _facing(one, other, *poses)
    for number in range(_ROUNDS + 1):
        # A rough pose is judged leniently, and by two frames of each link to save time.
        scale, frames = (noise, slice(None)) if number else (3 * noise, slice(1, None, 5))
        fits = _fits(pool.one[:, :, frames], pool.other[:, :, frames], *poses, scale)
        best = np.argsort(-fits.max(2).clip(0).sum(1), kind="stable")[:_FINALISTS]
        poses, fits = (poses[0][best], poses[1][best]), fits[best]
        one, other = _picked(pool, np.arange(tracklets), fits.argmax(2))
        if number < _ROUNDS:
            poses = _fitted(one, other, *poses, noise, _LATER_STEPS)
    kept = list[Relative]()
    for rotation, baseline, *seen, fit in zip(*poses, one, other, fits.max(2), strict=True):
        if all(degrees_between(rotation, known.rotation) > _DISTINCT for known in kept):
            right = (fit >= min(0, fit.max())).repeat(pool.one.shape[2])
            kept.append(Relative(rotation, baseline, *(x[right] for x in seen)))
    return kept[:_KEPT]


def _picked(pool: Candidates, rows: np.ndarray, columns: np.ndarray) -> tuple[Floats, Floats]:
    """(n, L F, 8) twice: the sightings of L links for each of n poses."""
    one, other = (x[rows, columns].reshape(len(columns), -1, 8) for x in pool[:2])
    return one, other


def _fits(one: Floats, other: Floats, rotations: Floats, baselines: Floats, noise: float) -> Floats:
    """(n, G, M) the support of n poses for links (G, M, F, 8)."""
    shape, one, other = one.shape[:3], one.reshape(-1, 8), other.reshape(-1, 8)
    met = crossing(one, other, rays(one, np.eye(3)), rays(other, rotations), baselines[:, None])
    return support(misfit(one, other, met, noise)).reshape(-1, *shape).mean(-1)


def _fitted(
    one: Floats, other: Floats, rotations: Floats, baselines: Floats, noise: float, steps: int
) -> tuple[Floats, Floats]:
    """Poses (n, 3, 3), (n, 3) after some steps on sightings (n, N, 8), under Cauchy's loss."""
    a = rays(one, np.eye(3))
    for _ in range(steps):
        b, t = rays(other, rotations), baselines[:, None]
        normals, miss = np.cross(a, b), crossing(one, other, a, b, t).miss
        volume = dot(normals, t)
        design = np.concatenate([np.cross(b, np.cross(t, a)), normals - volume[..., None] * t], -1)
        design *= (miss / np.where(volume == 0, 1, volume))[..., None]
        weighted = design / (1 + (miss / noise) ** 2)[..., None]
        normal = weighted.mT @ design
        normal += (1e-6 * normal.trace(axis1=1, axis2=2)[:, None, None] + 1e-12) * np.eye(6)
        step = -np.linalg.solve(normal, weighted.mT @ miss[..., None])[..., 0]
        step /= np.maximum(np.linalg.norm(step, axis=1, keepdims=True), 1)
        rotations = rotations @ Rotation.from_rotvec(-step[:, :3]).as_matrix()
        baselines = baselines + step[:, 3:]
        baselines /= np.linalg.norm(baselines, axis=1, keepdims=True)
    return rotations, baselines


def _facing(
    one: Floats, other: Floats, rotations: Floats, baselines: Floats
) -> tuple[Floats, Floats]:
    """Of the four poses whose rays meet alike, the one that has the objects in front."""
    twisted = rotations @ (2 * baselines[:, :, None] * baselines[:, None] - np.eye(3))
    turns, signed = np.stack([rotations, twisted] * 2), np.repeat([baselines, -baselines], 2, 0)
    met = crossing(one, other, rays(one, np.eye(3)), rays(other, turns), signed[:, :, None])
    best = (np.minimum(*met.depths) > 0).sum(-1).argmax(0), np.arange(len(rotations))
    return turns[best], signed[best]
