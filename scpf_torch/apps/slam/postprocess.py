"""From the filter's result to the slam model's: every pose, the map's size, and any doubts."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from scpf_torch.apps.slam.revisits import Revisits, check_revisits
from scpf_torch.apps.slam.settings import RobotSettings
from scpf_torch.core.scans import Scan
from scpf_torch.parts.odometry import Floats
from scpf_torch.workflow.result import Result

_LOST = 1 / 3  # the agreement between visits below which the map is taken to be doubled
_RETRIES = 0.7, 1.4  # factors on the odometry's noises


def refine_slam(
    settings: RobotSettings,
    result: Result,
    scans: Sequence[Scan],
    readings: Mapping[str, Floats],
    rerun: Callable[[RobotSettings], Result],
) -> Result:
    """A run's result with a pose for every scan, its landmarks counted, and any doubts.

    A wrong association is never undone, but it hangs on small things, and costs much
    evidence. So a run that has lost its way gives way to a likelier `rerun`, with other noises.
    """
    found = _revisits(settings, result, scans, readings)
    if found.agreement < _LOST and settings.retry and result.options.smooth:
        best = max((_retried(settings, x, rerun) for x in _RETRIES), key=lambda x: x.log_evidence)
        if best.log_evidence > result.log_evidence:
            return best
    times = np.unique([scan.time for scan in scans])
    doubts = *_doubts(settings, found), *_gaps(times, readings)
    # A detection probability below the true one inflates the weights, which are no counts.
    objects = result.objects.assign(weight=result.objects["weight"].clip(upper=1))
    return replace(
        result,
        parent=_path_at(settings, times, result.parent, readings),
        filtered=_path_at(settings, times, result.filtered, readings),
        counts=_counted(objects, result.counts),
        objects=_in_reach(settings, objects, result.filtered),
        warnings=result.warnings + doubts,
    )


def _revisits(
    settings: RobotSettings, result: Result, scans: Sequence[Scan], readings: Mapping[str, Floats]
) -> Revisits:
    """How well a run's path and last map agree with the scans that it was given."""
    scans, clock = settings.driven(scans, readings), result.time_name
    poses = result.parent.iloc[result.parent[clock].searchsorted([x.time for x in scans])]
    last = result.objects[result.objects[clock] == result.parent[clock].iloc[-1]]
    assert settings.max_range is not None and settings.field_of_view is not None
    view = settings.max_range, settings.field_of_view
    noise = settings.range_noise, settings.bearing_noise
    return check_revisits(scans, poses, last[["x", "y"]].to_numpy(), view, noise)


def _retried(
    settings: RobotSettings, factor: float, rerun: Callable[[RobotSettings], Result]
) -> Result:
    names = "position_noise", "heading_noise", "turn_noise"
    noises = {name: factor * getattr(settings, name) for name in names}
    result = rerun(settings.replace(retry=False, **noises))
    note = (
        "the first run went astray, so these results are those of a likelier one with "
        + ", ".join(f"{name} = {x:.4g}" for name, x in noises.items())
        + "; retry = false keeps the first"
    )
    return replace(result, warnings=(note, *result.warnings))


def _doubts(settings: RobotSettings, found: Revisits) -> Iterator[str]:
    if found.agreement < _LOST:
        yield (
            f"the vehicle probably lost its way near time {found.time:.12g}: on the same "
            "ground it sees other landmarks afterwards than before. Check the noises of the "
            "odometry, and set mover_speed if other things move"
        )
    if found.strays > found.matched + settings.clutter_rate:
        yield (
            f"{found.strays:.3g} detections a scan fit no landmark, and only "
            f"{found.matched:.3g} do, so the path may be wrong: check range_noise, "
            "bearing_noise and clutter_rate, and the signs and units of the odometry"
        )


def _path_at(
    settings: RobotSettings, times: Floats, poses: pd.DataFrame, readings: Mapping[str, Floats]
) -> pd.DataFrame:
    """A table of poses at all rising times (T,), each by odometry from the last row given.

    Headings are wrapped only here, after they have been averaged and smoothed.
    """
    controls = settings.controls(times, readings).numpy()
    forward, left, turn = (controls[..., 0] + controls[..., 4:] @ settings.flaws).T
    heading = turn.cumsum()
    place = ((forward + 1j * left) * np.exp(1j * (heading - turn))).cumsum()
    clock = poses.columns[0]
    rows = poses.iloc[poses[clock].searchsorted(times, "right") - 1].reset_index(drop=True)
    last = times.searchsorted(rows[clock])
    error = rows["heading"].to_numpy() - heading[last]
    moved = (place - place[last]) * np.exp(1j * error)
    return rows.assign(
        **{clock: times.astype(poses[clock].dtype)},
        x=rows["x"] + moved.real,
        y=rows["y"] + moved.imag,
        heading=np.angle(np.exp(1j * (heading + error))),
    )


def _in_reach(settings: RobotSettings, objects: pd.DataFrame, poses: pd.DataFrame) -> pd.DataFrame:
    """The rows of objects within `max_range` of the pose at their time, and all the last."""
    clock = poses.columns[0]
    rows = poses[clock].searchsorted(objects[clock])
    apart = objects[["x", "y"]].to_numpy() - poses[["x", "y"]].to_numpy()[rows]
    near = np.linalg.norm(apart, axis=1) <= settings.max_range
    return objects[near | (rows == len(poses) - 1)].reset_index(drop=True)


def _gaps(times: Floats, readings: Mapping[str, Floats]) -> Iterator[str]:
    """A warning if the odometry leaves out more than a moment of the scans' times (T,)."""
    first, last = readings["time"].min(), readings["time"].max()
    if max(first - times[0], times[-1] - last) > 0.01 * (times[-1] - times[0]):
        yield (
            f"the odometry runs only from time {first:.12g} to {last:.12g}, so the vehicle was "
            "taken to stand still at the scans outside these"
        )


def _counted(objects: pd.DataFrame, counts: pd.DataFrame) -> pd.DataFrame:
    """The counts with the size of the map as their mean, and the filter's variance / mean."""
    clock = counts.columns[0]
    listed = objects.groupby(clock)["weight"].sum().reindex(counts[clock], fill_value=0.0)
    # Those on the shelf are listed again only at the last scan.
    lasting = objects[objects[clock] == counts[clock].iloc[-1]]
    found = objects.groupby("label")[clock].min()[lasting["label"]]
    rows = counts[clock].searchsorted(found)
    mean = np.maximum(listed.to_numpy(), np.bincount(rows, lasting["weight"], len(counts)).cumsum())
    return counts.assign(mean=mean, variance=(mean * counts["variance"] / counts["mean"]).fillna(0))
