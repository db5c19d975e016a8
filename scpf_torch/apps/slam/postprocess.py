"""From the filter's result to the slam model's: every pose, the final map, and checks of both."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from scpf_torch.apps.slam.matches import match_to_map, passers_by
from scpf_torch.apps.slam.objects import POSE, associations, at_rest, carried, landmark_rows
from scpf_torch.apps.slam.revisits import worst_agreement
from scpf_torch.apps.slam.settings import RobotSettings
from scpf_torch.checks.table import Check, with_checks, without_checks
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.parts.odometry import Floats, Odometry, dead_reckoning
from scpf_torch.workflow.result import Result

_LOST = 1 / 3  # the agreement between visits below which the map is taken to be doubled
_MOST_UNCOVERED = 0.01  # the share of the time at either end that may lack odometry


def refine_slam(
    settings: RobotSettings,
    result: Result,
    scans: Sequence[Scan],
    readings: Mapping[str, Floats],
    rerun: Callable[[RobotSettings], Result] | None = None,
) -> Result:
    """A run's result with a pose for every scan, its final map, and the checks of both.

    If it was smoothed, so are its objects, and it has associations. `rerun` is not used.
    """
    clock, keyframes = result.time_name, settings.keyframes(scans, readings)
    path = result.parent.iloc[result.parent[clock].searchsorted([x.time for x in keyframes])]
    # Under a PHD-type filter, a detection probability below the true one inflates the weights.
    objects = result.objects.assign(weight=result.objects["weight"].clip(upper=1))
    objects = objects.drop(columns=["mode", "mode_sd"], errors="ignore")
    is_last = objects[clock] == result.parent[clock].iloc[-1]
    held = objects[is_last]
    matches = match_to_map(settings, keyframes, path[POSE].to_numpy(), held[["x", "y"]].to_numpy())
    stayed = ~passers_by(matches, len(held)) if settings.mover_speed else np.ones(len(held), bool)
    earlier = _in_reach(settings, objects[~is_last], result.filtered)

    times = np.unique([scan.time for scan in scans])
    controls, tables = settings.controls(times, readings).numpy(), dict(result.tables)
    parent = _path_at(settings, times, controls, result.parent)
    if result.options.smooth:
        still = stayed & at_rest(settings, held)
        rows = landmark_rows(held, matches[still[matches["landmark"]]], path[clock])
        earlier = _smoothed(settings, result, earlier, rows)
        tables["associations"] = _associations(
            settings, scans, controls, parent, path[clock], held[still], _strays(keyframes, matches)
        )
    result = replace(
        result,
        parent=parent,
        filtered=_path_at(settings, times, controls, result.filtered),
        counts=_counted(objects, held[stayed], result.counts),
        objects=pd.concat([earlier, held[stayed]], ignore_index=True),
        tables=tables,
    )
    revisits, fit = _checks(settings, keyframes, matches)
    if not revisits.passed:  # it names the cause of what the general check sees
        result = without_checks(result, ["vanished"])
    return with_checks(result, [revisits, fit, _coverage(times, readings)])


def _smoothed(
    settings: RobotSettings, result: Result, causal: pd.DataFrame, landmarks: pd.DataFrame
) -> pd.DataFrame:
    """The landmarks' rows, and if other things move, the `causal` rows that they do not replace."""
    clock, parts = result.time_name, [landmarks]
    if settings.mover_speed:
        since = causal["label"].map(landmarks.groupby("label")[clock].min())
        parts.append(carried(causal[~(causal[clock] >= since)], result.filtered, result.parent))
    return pd.concat(parts).sort_values([clock, "label"])


def _associations(
    settings: RobotSettings,
    scans: Sequence[Scan],
    controls: Floats,
    parent: pd.DataFrame,
    filtered: pd.Series,
    landmarks: pd.DataFrame,
    strays: float,
) -> pd.DataFrame:
    """Those of all the scans, whose T times have `controls` and `parent`. Some were `filtered`."""
    recording = scans if isinstance(scans, Recording) else Recording.from_scans(scans)
    times, own = parent.iloc[:, 0].to_numpy(), recording.times[recording.scan_of_point]
    gained = np.square(controls[..., 1:4]).sum(-1).cumsum(0)
    last = times.searchsorted(filtered)[filtered.searchsorted(times, "right") - 1]
    blur = (gained - gained[last]) @ np.array([[0.5, 0], [0.5, 0], [0, 1]])
    rows = times.searchsorted(own)
    frames = (np.diff(times, prepend=-np.inf) >= settings.stamp_jitter).cumsum()[rows]
    whole = settings.calibrated(Scan(0, recording.points, recording.uncertainty))  # type: ignore[arg-type]
    poses = parent[POSE].to_numpy()[rows]
    return associations(settings, whole, frames, poses, blur[rows], landmarks, strays)


def _strays(keyframes: Sequence[Scan], matches: pd.DataFrame) -> float:
    """The mean number of detections in a scan that fit no landmark."""
    return float(sum(len(x.detections) for x in keyframes) - matches["hit"].sum()) / len(keyframes)


def _checks(
    settings: RobotSettings, keyframes: Sequence[Scan], matches: pd.DataFrame
) -> Iterator[Check]:
    agreement, cut = worst_agreement(matches, len(keyframes))
    when = f"time {keyframes[cut].time:.12g}"
    message = (
        f"the vehicle probably lost its way near {when}: on the same ground it sees other "
        "landmarks afterwards than before. Check the noises of the odometry, and set mover_speed "
        "if other things move"
        if agreement < _LOST
        else "on the same ground, the vehicle sees the same landmarks early and late"
    )
    yield Check.at_least("revisits", when, agreement, _LOST, message)
    matched, strays = matches["hit"].sum() / len(keyframes), _strays(keyframes, matches)
    limit = matched + settings.clutter_rate
    message = f"{strays:.3g} detections a scan fit no landmark, and {matched:.3g} do"
    advice = (
        ", so the path may be wrong: check range_noise, bearing_noise and clutter_rate, and the "
        "signs and units of the odometry"
    )
    yield Check.at_most("map", "all scans", strays, limit, message + advice * bool(strays > limit))


def _coverage(times: Floats, readings: Mapping[str, Floats]) -> Check:
    """Whether the odometry leaves out no more than a moment of the scans' times (T,)."""
    first, last = readings["time"].min(), readings["time"].max()
    uncovered, limit = max(first - times[0], times[-1] - last, 0), _MOST_UNCOVERED * np.ptp(times)
    message = (
        f"the odometry runs only from time {first:.12g} to {last:.12g}, so the vehicle was "
        "taken to stand still at the scans outside these"
        if uncovered > limit
        else "the odometry covers the time of the scans"
    )
    return Check.at_most("odometry", "time not covered", uncovered, limit, message)


def _path_at(
    settings: RobotSettings, times: Floats, controls: Floats, poses: pd.DataFrame
) -> pd.DataFrame:
    """A table of poses at all rising times (T,), each by `controls` (T, 3, 8) from the last given.

    Headings are wrapped only here, after they have been averaged and smoothed.
    """
    clock = poses.columns[0]
    rows = poses.iloc[poses[clock].searchsorted(times, "right") - 1].reset_index(drop=True)
    prior = dict(zip(Odometry.BIASES, settings.odometry_biases, strict=True))
    biases = rows.reindex(columns=list(prior)).fillna(prior).to_numpy()
    x, y, heading = dead_reckoning(controls, biases).T
    place = x + 1j * y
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
    """The rows of objects within `max_range` of the pose at their time."""
    clock = poses.columns[0]
    rows = poses[clock].searchsorted(objects[clock])
    apart = objects[["x", "y"]].to_numpy() - poses[["x", "y"]].to_numpy()[rows]
    return objects[np.linalg.norm(apart, axis=1) <= settings.max_range]


def _counted(objects: pd.DataFrame, landmarks: pd.DataFrame, counts: pd.DataFrame) -> pd.DataFrame:
    """The counts of the final map's landmarks that had been found by each time."""
    clock, weights = counts.columns[0], landmarks["weight"].to_numpy()
    rows = counts[clock].searchsorted(objects.groupby("label")[clock].min()[landmarks["label"]])
    mean, variance = (
        np.bincount(rows, x, len(counts)).cumsum() for x in (weights, weights * (1 - weights))
    )
    return counts.assign(mean=mean, variance=variance)
