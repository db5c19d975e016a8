"""The settings that were left out: first guesses, then pilot runs whose tracks give better ones."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from scpf_torch.apps.track import reports
from scpf_torch.apps.track.modes import Modes, Steps, chosen, fitted, with_another
from scpf_torch.apps.track.settings import TrackSettings
from scpf_torch.calibration.initial import estimate_settings
from scpf_torch.core.axes import matched
from scpf_torch.core.regions import Box
from scpf_torch.core.scans import Recording
from scpf_torch.core.sweeps import in_windows
from scpf_torch.model.program import Program
from scpf_torch.smoothing.trajectories.lineage import trace
from scpf_torch.smoothing.trajectories.scene import Conditioned
from scpf_torch.smoothing.trajectories.tables import Trajectories, trajectories

# A third pilot is run where the second explained this share more of the detections.
_PILOTS, _PROGRESS = 3, 0.005
# A pilot takes the first scans, until it has this many detections, within these many scans.
_PILOT_DETECTIONS, _PILOT_SCANS = 10_000, (20, 300)
_PILOT_WINDOWS = 8.0  # times the longest interval between reports, in place of the upper limit
# A first guess that is far too rough breeds hypotheses without end, at the square of their number
# in cost. A pilot keeps this many for each detection of a scan, or the second number if greater.
_PILOT_HYPOTHESES, _LEAST_PILOT_CAP = 60, 3000
_FITTED, _PIECE = 3000, 100  # the detections that modes are fitted to, in pieces of tracks
_FEWEST_LINKS = 20  # with fewer, the first guesses are as good
_REPEATS, _SMALL_MOVE = 0.01, 0.1  # shares of the links: enough to matter, and the rounding's size
_LEAST_MISS_ODDS = 0.01
# The mode of an object that goes unheard: its share, its interval against the longest other, and
# the part of the typical speed by which its velocity changes in that time.
_SILENT_SHARE, _SILENCE, _STEERING = 0.1, 2.0, 0.5
_HIDDEN = 0.2  # a noise below this part of a random walk's step cannot be told from none
_SHARPEST = 0.3  # the part of the speed that a pilot lets a manoeuvre change in a scan
_SPAN = 4.0  # the least ratio of its greatest noise to its least
_TRIAL_SCANS = 10  # that decide between two first pilots
_PILOT_SHARES, _SPELL = (0.8, 0.15, 0.05), 20.0  # its modes, and the scans for which one lasts
_COUNTS = "survival", "initial_objects", "birth_rate", "clutter_rate"


def tuned(given: TrackSettings, recording: Recording, make: Any) -> TrackSettings:
    """The settings with none left out. `make` is the model's class."""
    recording = matched(recording, make)
    region = given.region or Box.around(recording.points).limits
    scores = (recording.extras or {}).get("score")
    if not _left_out(given, scores is not None):
        return given.replace(region=region)
    settings = _first_guesses(given, recording).replace(region=region)
    if scores is not None and len(scores):
        slope = 1 / scores.std() if scores.std() else 0.0
        settings = settings.filled(score_centre=float(np.median(scores)), score_slope=slope)
    stretch, pilot = _stretch(recording, settings), settings
    if given.mode_noises:
        pilot = settings = settings.filled(switch_rate=1 / (_SPELL * _step(stretch)))
    elif _motion_is_open(given) and not settings.window:
        pilot = _first_pilot(settings, stretch, make)
    explained = 0
    for number in range(1, _PILOTS + 1):
        found = trajectories(_conditioned(pilot, stretch, make, len(stretch)))
        before, explained = explained, (found.owner >= 0).sum() - len(found.labels)
        if explained < _FEWEST_LINKS:
            return pilot
        learned = _motion(found, stretch, pilot, given)
        learned |= _counts(found, stretch, settings.replace(**learned)) | _score(found, stretch)
        learned = {name: x for name, x in learned.items() if given.given(name) is None}
        pilot = settings = settings.replace(**learned)
        if number == 1 and _motion_is_open(given) and not settings.window:
            pilot = _exploring(settings, given, _step(stretch))
        elif number > 1 and (settings.window or explained - before < _PROGRESS * len(found.owner)):
            break
    is_open = _motion_is_open(given) and not (given.mode_intervals or given.mode_shares)
    return _with_silences(settings) if settings.window and is_open else settings


def _with_silences(settings: TrackSettings) -> TrackSettings:
    """The settings with a further mode, for an object that goes unheard and steers as it likes.

    Real silences and manoeuvres have far heavier tails than a fit can learn, since each one broke
    its track in the pilot run. Without this mode, each would start a second track.
    """
    assert settings.mode_intervals and settings.mode_noises and settings.window
    interval = _SILENCE * max(settings.mode_intervals)
    noise = _STEERING * settings.birth_speed / (interval * settings.window) ** 0.5
    return settings.replace(
        mode_motions=[*settings.kinds, "ncv"],
        mode_noises=[*settings.mode_noises, noise],
        mode_shares=[*(x * (1 - _SILENT_SHARE) for x in settings.shares), _SILENT_SHARE],
        mode_intervals=[*settings.mode_intervals, interval],
    )


def _exploring(settings: TrackSettings, given: TrackSettings, step: float) -> TrackSettings:
    """The settings with a rougher mode too, for objects that the first pilot took for clutter.

    It is tried once only: each time, links made by chance would widen the roughest mode further.
    """
    modes = _modes(settings, given, step)
    roughest = (modes.noises * step ** (0.5 + 1.5 * modes.moving)).argmax()
    kind, noise = modes.moving[roughest], _SPAN * modes.noises[roughest]
    modes = with_another(modes, kind, noise, _PILOT_SHARES[1])
    modes.miss_odds[-1:] = modes.miss_odds[-1:].clip(1)  # what is hard to place is hard to detect
    return settings.replace(**_as_settings(modes, several=True))


def _left_out(given: TrackSettings, scored: bool) -> bool:
    names = ["measurement_noise", *_COUNTS, *["score_slope"] * scored]
    names += ["birth_speed"] * ("ncv" in given.kinds)
    names += ["detection"] * (not (given.mode_intervals or given.mode_detections))
    if given.mode_noises:
        names += ["switch_rate"]
    elif given.object_motion != "static":
        names += ["object_noise"]
    return any(given.given(name) is None for name in names)


def _first_guesses(given: TrackSettings, recording: Recording) -> TrackSettings:
    if not (given.window or (given.window is None and reports.are_reports(recording))):
        initial = estimate_settings(recording, given, [given.given("measurement_noise")])
        return initial.settings.replace(measurement_noise=initial.noise[0])
    guesses = reports.guesses(recording, given.window)
    if given.mode_noises or given.given("object_noise") is not None:
        intervals = guesses["mode_intervals"][:1] * len(given.kinds)
        guesses = {name: x for name, x in guesses.items() if not name.startswith("mode_")}
        guesses |= {"mode_noises": [given.object_noise], "mode_intervals": intervals}
    return given.filled(**guesses)


def _motion_is_open(given: TrackSettings) -> bool:
    named = given.mode_noises or given.given("object_noise") is not None
    return not named and given.object_motion != "static"


def _step(recording: Recording) -> float:
    gaps = np.diff(np.unique(recording.times))
    return float(np.median(gaps)) if len(gaps) else 1.0


def _conditioned(settings: TrackSettings, stretch: Recording, make: Any, scans: int) -> Conditioned:
    prepared = settings.replace(window=None).scans_from(stretch)[:scans]  # windowed already
    cap = settings.reduction().max_components
    if not settings.window:  # a window's few reports say nothing of the number of objects
        largest = int(np.diff(stretch.starts).max(initial=0))
        cap = min(cap, max(_PILOT_HYPOTHESES * largest, _LEAST_PILOT_CAP))
    return Conditioned(Program(make(settings), particles=1, max_components=cap), prepared, {})


def _first_pilot(settings: TrackSettings, stretch: Recording, make: Any) -> TrackSettings:
    """Settings with three modes, since a pilot must follow a manoeuvre in order to learn of it."""
    step, guess = _step(stretch), settings.object_noise

    def modes(quiet: float, sharp: float) -> TrackSettings:
        noises, rate = [quiet, (quiet * sharp) ** 0.5, sharp], 1 / (_SPELL * step)
        return settings.replace(
            mode_noises=noises, mode_shares=list(_PILOT_SHARES), switch_rate=rate
        )

    def evidence(trial: TrackSettings) -> float:
        given = _conditioned(trial, stretch, make, _TRIAL_SCANS)
        with given.running():
            return trace(given)[1].log_likelihood

    if settings.object_motion != "ncv":
        return modes(guess, _SPAN * guess)
    sharp = _SHARPEST * settings.birth_speed / step
    if guess <= sharp / _SPAN:
        return modes(guess, sharp)
    # So much noise is either a random walk's, or a guess from too few detections.
    return max(modes(sharp / _SPAN**2, sharp), modes(sharp, _SPAN * sharp), key=evidence)


def _stretch(recording: Recording, settings: TrackSettings) -> Recording:
    """The pilots' scans, with any reports in their windows."""
    most = _PILOT_SCANS[1]
    if settings.window and settings.mode_intervals:
        recording = in_windows(recording, settings.window)[0]
        most = max(most, int(_PILOT_WINDOWS * max(settings.mode_intervals) / settings.window))
    enough = recording.starts.searchsorted(_PILOT_DETECTIONS)
    stop = min(int(np.clip(enough, _PILOT_SCANS[0], most)), len(recording))
    return recording.regrouped(
        np.arange(recording.starts[stop]),
        times=recording.times[:stop],
        starts=recording.starts[: stop + 1],
        sensors=recording.sensors and recording.sensors[:stop],
        controls=None,
    )


def _steps(found: Trajectories, stretch: Recording) -> Steps:
    """An even sample of the tracks' detections, in pieces."""
    seen = found.tracks.detection >= 0
    track, index = found.tracks.track[seen], found.tracks.detection[seen]
    opens = (np.arange(len(track)) - track.searchsorted(track)) % _PIECE == 0
    keep = (opens.cumsum() - 1) % -(-len(track) // _FITTED) == 0
    gaps = np.where(opens, -1.0, np.diff(stretch.time_of_point[index], prepend=0).clip(0))
    spread = (
        np.zeros((len(index), 1)) if stretch.uncertainty is None else stretch.uncertainty[index]
    )
    misses = (np.diff(found.tracks.scan[seen], prepend=0) - 1.0).clip(0)
    return Steps(
        gaps[keep],
        misses[keep],
        stretch.points[index[keep]],
        (spread[keep] ** 2).mean(1),
        _step(stretch),
    )


def _resolution(steps: Steps) -> float:
    """The least noise to allow: where positions repeat exactly, a fit would find none at all."""
    moves = np.linalg.norm(np.diff(steps.points, axis=0), axis=1)[steps.gaps[1:] >= 0]
    if np.mean(moves == 0) < _REPEATS or not moves.any():
        return 0.0
    return float(np.quantile(moves[moves > 0], _SMALL_MOVE))


def _modes(settings: TrackSettings, given: TrackSettings, step: float) -> Modes:
    """The settings as the start of a fit, which needs every value above 0."""
    chances = np.array(settings.mode_detections or [settings.detection] * len(settings.kinds))
    learned = not (settings.window or given.given("detection") or given.mode_detections)
    return Modes(
        np.array([float(kind == "ncv") for kind in settings.kinds]),
        np.array(settings.mode_noises or [settings.object_noise], float),
        np.array(settings.shares),
        np.array(settings.mode_intervals or [], float),
        (1 / chances - 1).clip(_LEAST_MISS_ODDS) if learned else np.zeros(0),
        settings.switch_rate or 1 / (_SPELL * step),
        settings.measurement_noise,
        settings.birth_speed or settings.measurement_noise / step,
        settings.time_noise,
    )


def _motion(
    found: Trajectories, stretch: Recording, settings: TrackSettings, given: TrackSettings
) -> dict[str, Any]:
    """The settings of the motion and the measurement."""
    steps = _steps(found, stretch)
    rounding = 0.0 if given.given("measurement_noise") else _resolution(steps)
    steps = steps._replace(variances=steps.variances + rounding**2)
    start = _modes(settings, given, steps.step)
    start = start._replace(measurement_noise=max(start.measurement_noise - rounding, rounding / 2))
    names = {"shares": "mode_shares", "intervals": "mode_intervals"}
    own = ("shares", "intervals", "switch_rate", "measurement_noise", "birth_speed", "time_noise")
    fixed = {field for field in own if given.given(names.get(field, field)) is not None}
    if not _motion_is_open(given):
        modes = fitted(steps, start, fixed | {"noises"})[0]
    elif settings.window:
        # A fit goes report by report. It would take silences for many changes of mode, and would
        # underrate the modes that seldom report, so those two stay as they are.
        modes = fitted(steps, start, fixed | {"switch_rate", "shares"})[0]
    else:
        usual = np.argmax(start.shares, keepdims=True)
        one = start._replace(
            moving=start.moving[usual],
            noises=start.noises[usual],
            shares=np.ones(1),
            miss_odds=start.miss_odds[:1],
        )
        kinds = (
            [float(given.object_motion == "ncv")] if given.given("object_motion") else [1.0, 0.0]
        )
        modes = chosen(steps, one, kinds, fixed)
    noise = float(np.hypot(modes.measurement_noise, rounding))
    if not (modes.moving.any() or given.given("measurement_noise")):
        noise = max(noise, _HIDDEN * modes.noises[modes.shares.argmax()] * steps.step**0.5)
    modes = modes._replace(measurement_noise=noise)
    return _as_settings(
        modes, several=len(modes.noises) > 1 or bool(settings.window or given.mode_noises)
    )


def _as_settings(modes: Modes, several: bool) -> dict[str, Any]:
    kinds = ["ncv" if moving else "brownian" for moving in modes.moving]
    usual = int(modes.shares.argmax())
    lists = {
        "mode_motions": kinds,
        "mode_noises": modes.noises.tolist(),
        "mode_shares": modes.shares.tolist(),
        "mode_detections": (1 / (1 + modes.miss_odds)).tolist() or None,
        "mode_intervals": modes.intervals.tolist() or None,
    }
    return {name: x if several else None for name, x in lists.items()} | {
        "switch_rate": float(modes.switch_rate) * several,
        "object_motion": kinds[usual],
        "object_noise": float(modes.noises[usual]),
        "measurement_noise": float(modes.measurement_noise),
        "time_noise": float(modes.time_noise),
        "birth_speed": float(modes.birth_speed * modes.moving.max()),
    }


def _counts(found: Trajectories, stretch: Recording, settings: TrackSettings) -> dict[str, float]:
    """The rates, each count with half an event added. A track of one detection counts as false."""
    tracks, times = found.tracks, stretch.times
    hits = np.bincount(tracks.track, tracks.detection >= 0)
    real = hits > 1
    first, last = (tracks.scan[x][real] for x in (tracks.starts[:-1], tracks.starts[1:] - 1))
    early = times[first] <= times[0] + max(settings.mode_intervals or [0.0])
    lived, deaths = (times[last] - times[first]).sum(), (last < len(times) - 1).sum()
    counts = {
        "initial_objects": early.sum() + 0.5,
        "birth_rate": ((~early).sum() + 0.5) / np.ptp(times),
        "survival": np.exp(-(deaths + 0.5) / lived),
        "clutter_rate": (len(found.owner) - hits[real].sum() + 0.5) / len(times),
    }
    if settings.window:  # most reports that no track took are still some object's
        counts["clutter_rate"] = min(counts["clutter_rate"], counts["birth_rate"] * settings.window)
    if not settings.mode_intervals:
        counts["detection"] = (hits[real].sum() + 0.5) / ((last - first + 1).sum() + 1)
    return {name: float(x) for name, x in counts.items()}


def _score(found: Trajectories, stretch: Recording) -> dict[str, float]:
    """What a score says, by a logistic regression of the pilot's verdicts."""
    scores, true = (stretch.extras or {}).get("score"), found.owner >= 0
    if scores is None or not scores.std():
        return {}
    standard, prior = (
        (scores - scores.mean()) / scores.std(),
        logit((true.sum() + 0.5) / (len(true) + 1)),
    )

    def loss(line: np.ndarray) -> tuple[float, np.ndarray]:
        odds = prior + line[0] + line[1] * standard
        errors = expit(odds) - true
        value = (np.logaddexp(0, odds) - true * odds).sum() + line @ line / 2
        return value, np.array([errors.sum(), errors @ standard]) + line

    offset, slope = minimize(loss, np.zeros(2), jac=True, bounds=[(None, None), (0, None)]).x
    centre = scores.mean() - (offset / slope * scores.std() if slope else 0.0)
    return {"score_centre": float(centre), "score_slope": float(slope / scores.std())}
