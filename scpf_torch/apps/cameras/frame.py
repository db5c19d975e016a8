"""Fixing what no detection can: where the whole rig stands, how it is turned, and its scale."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import pdist

from scpf_torch.apps.cameras.rig import Poses, Rig, degrees_between
from scpf_torch.apps.cameras.settings import CameraSettings
from scpf_torch.core.sampling import Floats
from scpf_torch.errors import InputError

# The first camera is taken for the one that moved if two others have kept their relative rotation
# to within these degrees, and it disagrees with every other by this many times as much.
_UNMOVED, _MOVED = 1.5, 3.0


def fixed_cameras(rig: Rig, found: Poses, settings: CameraSettings) -> list[int]:
    """The cameras that keep their given poses. The first of them is the reference."""
    given = rig.poses
    for name in settings.fixed or ():
        if name not in rig.names or not given.known[rig.names.index(name)]:
            raise InputError(
                f"the setting fixed names {name!r}, which is not a camera with a pose and "
                f"detections; the cameras are {', '.join(rig.names)}"
            )
    if settings.fixed:
        return [rig.names.index(name) for name in dict.fromkeys(settings.fixed)]
    if len(known := np.flatnonzero(given.known)) < 3:
        return [int(given.known.argmax())]
    turns = (given.rotations.mT @ found.rotations)[known]
    nearest = np.sort(degrees_between(turns[:, None], turns), 1)[:, 1]
    moved = nearest.min() < _UNMOVED and nearest[0] > _MOVED * max(nearest.min(), _UNMOVED / _MOVED)
    return [int(known[nearest.argmin() * moved])]


def aligned(found: Poses, given: Poses, fixed: list[int], baseline: float | None) -> Poses:
    """The poses that were found, moved as a whole until the fixed cameras have the given ones."""
    first, known = fixed[0], fixed if len(fixed) > 1 else np.flatnonzero(given.known)
    if baseline is not None and len(fixed) > 1:
        raise InputError("two fixed cameras set the scale: leave out baseline")
    if baseline is None and len(known) > 1:
        scale = np.median(pdist(given.positions[known]) / pdist(found.positions[known]))
    else:
        scale = (baseline or 1.0) / pdist(found.positions[:2])[0]
    turn = given.rotations[first].T @ found.rotations[first]
    origin = np.nan_to_num(given.positions[first])
    poses = Poses(
        found.rotations @ turn.T,
        origin + scale * (found.positions - found.positions[first]) @ turn.T,
        found.lags - found.lags[first],
    )
    poses.rotations[fixed[1:]] = given.rotations[fixed[1:]]
    poses.positions[fixed[1:]] = given.positions[fixed[1:]]
    return poses


def free_shifts(poses: Poses, fixed: list[int], by_baseline: bool) -> Floats:
    """(n, C, 3) an orthonormal basis of the cameras' shifts that keep the frame and the scale."""
    cameras = len(poses.lags)
    held = np.eye(3 * cameras).reshape(cameras, 3, -1)[fixed].reshape(-1, 3 * cameras)
    places = poses.positions
    growth = places - places.mean(0)
    if by_baseline:
        growth = np.outer(np.eye(cameras)[1] - np.eye(cameras)[0], places[1] - places[0])
    rows = [*held, growth.ravel() / abs(growth).max()] if len(fixed) == 1 else held
    return null_space(np.array(rows)).T.reshape(-1, cameras, 3)
