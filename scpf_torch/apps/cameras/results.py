"""The calibrated rig as a table and a file, with a check that it is known well enough."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from scpf_torch.apps.cameras.rig import Poses, degrees_between
from scpf_torch.apps.cameras.setup import Setup
from scpf_torch.checks.table import WIDENING, Check, check_rows, widening, with_checks
from scpf_torch.inference.tables import IDENTIFIED
from scpf_torch.workflow.result import Result

FIELDS = ("x", "y", "z", "rx", "ry", "rz", "lag")
CALIBRATION = "calibration.toml"
# Degrees, as a standard deviation. Detectors err alike from frame to frame, so on real boxes the
# error has been up to twice the stated one, and beyond this it may well pass a degree.
_LOOSE = 0.75
_OF_ERRORS = ("size", "bias", "skew", "correlation", "field", "spread", WIDENING)


def with_rig(setup: Setup, result: Result) -> Result:
    """The result with the table "cameras" and the file `calibration.toml`."""
    rig, given, last = setup.scene.rig, setup.given.poses, result.parent.iloc[-1]
    start = np.c_[rig.poses.positions, rig.poses.vectors, rig.poses.lags]
    names = [f"{name}_{field}" for name in rig.names for field in FIELDS]
    mean = np.reshape([last.get(k, x) for k, x in zip(names, start.flat, strict=True)], start.shape)
    sd = np.reshape([last.get(f"{k}_sd", 0.0) for k in names], start.shape)
    poses = Poses(Rotation.from_rotvec(mean[:, 3:6]).as_matrix(), mean[:, :3], mean[:, 6])
    table = pd.DataFrame({"camera": rig.names})
    for place, field in enumerate(FIELDS):
        table[field], table[f"{field}_sd"] = mean[:, place], sd[:, place]
    table[["ahead_x", "ahead_y", "ahead_z"]] = poses.rotations[:, 2]
    table["moved"] = np.linalg.norm(poses.positions - given.positions, axis=1)
    turned = degrees_between(poses.rotations, given.rotations)
    table["turned"] = np.where(given.known, turned, np.nan)
    result = replace(
        result,
        tables=result.tables | {"cameras": table},
        files=result.files | {CALIBRATION: rig.at(poses).to_toml()},
    )
    result = _summarised(result)
    if not len(setup.shifts):
        return result
    return with_checks(result, [_frame(setup, poses), _precision(rig.names, sd)])


def _summarised(result: Result) -> Result:
    """One warning for all the checks of the innovations, of which real detectors fail many."""
    failed = [x for x in check_rows(result.checks) if x.check in _OF_ERRORS and not x.passed]
    if len(failed) < 2:
        return result
    factor = max(widening(result.checks).values(), default=1.0)
    summary = (
        "several checks find that the detections' errors are not independent noise (see "
        "checks.csv). That is usual for a detector's boxes; otherwise suspect a lens, a camera "
        "that moved, or poses that were trusted wrongly"
    ) + f". Error bars were multiplied by up to {factor:.2g}" * (factor > 1)
    messages = {row.message for row in failed}
    return replace(result, warnings=(*(x for x in result.warnings if x not in messages), summary))


def _frame(setup: Setup, poses: Poses) -> Check:
    names, known = setup.scene.rig.names, setup.given.poses.known
    kept = " and ".join(names[k] for k in setup.fixed)
    place = f"{kept} kept the given pose" if known.any() else f"{kept} was put at the origin"
    scale = "the given poses"
    if len(setup.fixed) == 1 and (setup.scene.settings.baseline or known.sum() < 2):
        distance = pdist(poses.positions[:2])[0]
        scale = f"the setting baseline, by which {names[0]} and {names[1]} are {distance:.4g} apart"
    message = (
        f"no detection fixes the place, the turn or the scale of the whole rig: {place}, and the "
        f"scale comes from {scale}. The error bars are relative to that"
    )
    return Check(IDENTIFIED, "the rig", np.nan, np.nan, True, message)


def _precision(names: list[str], sd: np.ndarray) -> Check:
    degrees = np.degrees(np.linalg.norm(sd[:, 3:6], axis=1))
    worst = int(degrees.argmax())
    message = (
        f"the rotation of {names[worst]} has a standard deviation of {degrees[worst]:.2g} degrees"
    )
    if degrees[worst] > _LOOSE:
        message += (
            ", so the poses may be off by a degree or more. Record for longer, with objects all "
            "over the space that the cameras share, and at several heights"
        )
    return Check.at_most("precision", names[worst], degrees[worst], _LOOSE, message)
