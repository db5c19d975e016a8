"""Choose the settings that were left out: first guesses, then pilot runs that improve on them."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from scpf_torch.apps.track import reports
from scpf_torch.apps.track.clouds import tuned_for_clouds
from scpf_torch.apps.track.settings import TrackSettings
from scpf_torch.calibration.initial import pilots
from scpf_torch.calibration.initial.clusters import Clusters, several_detections
from scpf_torch.calibration.initial.motion import Modes, Steps, chosen, fitted, with_another
from scpf_torch.calibration.initial.pilots import Pilot
from scpf_torch.calibration.initial.scene import NO_OBJECTS, InitialEstimates, estimate_settings
from scpf_torch.core.regions import Box
from scpf_torch.core.sampling import noise_floor, rounding_step, time_step
from scpf_torch.core.scans import Recording
from scpf_torch.core.sweeps import in_windows
from scpf_torch.errors import InputError

# A third pilot is run where the second explained this share more of the detections.
_PILOTS, _PROGRESS = 3, 0.005
_PILOT_WINDOWS = 8.0  # a pilot on reports may last this many times the longest interval
_PILOT_REPORTS = 10_000  # and needs more of them, as some objects seldom report
_FEWEST_LINKS = 20  # with fewer, the first guesses are as good
_LINKED_BY_CHANCE = 0.02  # a pilot may link this share of the detections in pure clutter
_MOST_RETURNS = 3  # from this many detections an object on, it counts as extended
_REPEATS, _SMALL_MOVE = 0.01, 0.1  # shares of the links: enough to matter, and the rounding's size
_LEAST_MISS_ODDS = 0.01
# The mode of an object that goes unheard: its share, its interval against the longest other, and
# the part of the typical speed by which its velocity changes in that time.
_SILENT_SHARE, _SILENCE, _STEERING = 0.1, 2.0, 0.5
_HIDDEN = 0.2  # a noise below this part of a random walk's step cannot be told from none
_SHARPEST = 0.3  # the part of the speed that a pilot lets a manoeuvre change in a scan
_SPAN = 4.0  # the least ratio of its greatest noise to its least
_PATIENCE = (
    10.0  # the second pilot takes births and deaths to be this many times rarer than counted
)
_FIRST_SCANS = 2.5  # an object that is first detected within so many was there from the start
_TRIAL_SCANS = 10  # that decide between two first pilots
_PILOT_SHARES, _SPELL = (0.8, 0.15, 0.05), 20.0  # its modes, and the scans for which one lasts
_COUNTS = "survival", "initial_objects", "birth_rate", "clutter_rate"


def tuned(given: TrackSettings, recording: Recording, make: Any) -> TrackSettings:
    """The settings with none left out. `make` is the model's class."""
    region = given.region or Box.around(recording.points).limits
    scores = (recording.extras or {}).get("score")
    if not _left_out(given, scores is not None):
        return given.replace(region=region, **{"extended": True} if given.returns else {})
    initial = None
    if not (given.window or (given.window is None and reports.are_reports(recording))):
        initial = estimate_settings(recording, given, [given.given("measurement_noise")])
    if (clusters := _clusters(given, recording, initial)) is not None:
        placed = given.replace(region=region)
        return tuned_for_clouds(placed, recording, clusters, partial(tuned, make=make))
    settings = _first_guesses(given, recording, initial).replace(region=region)
    if scores is not None and len(scores):
        slope = 1 / scores.std() if scores.std() else 0.0
        settings = settings.filled(score_centre=float(np.median(scores)), score_slope=slope)
    sample, trial = _sample(recording, settings), settings
    step, guessed = time_step(sample.times), settings.placeholders()[0]
    if given.mode_noises:
        trial = settings = settings.filled(switch_rate=1 / (_SPELL * step))
    elif _motion_is_open(given) and not settings.window:
        trial = _first_pilot(settings, sample, make)
    links = 0
    for number in range(1, _PILOTS + 1):
        model, scans, cap = _prepared(trial, sample, make)
        pilot = Pilot.run(model, sample, scans, cap, revise=bool(settings.window))
        before, links = links, pilot.links
        if links < _FEWEST_LINKS:
            settings = trial
            break
        learned = _motion(pilot, trial, given)
        learned |= _rates(pilot, settings.replace(**learned), given) | _score(pilot)
        learned = {name: x for name, x in learned.items() if given.given(name) is None}
        trial = settings = settings.replace(**learned)
        if number == 1 and _motion_is_open(given) and not settings.window:
            trial = _exploring(settings, given, step)
        elif number > 1 and (settings.window or links - before < _PROGRESS * len(sample.points)):
            break
    if guessed and links < max(_FEWEST_LINKS, _LINKED_BY_CHANCE * len(sample.points)):
        return settings.with_placeholders({x: getattr(settings, x) for x in guessed}, NO_OBJECTS)
    is_open = _motion_is_open(given) and not (given.mode_intervals or given.mode_shares)
    if settings.window and is_open and links >= _FEWEST_LINKS:
        return _with_silences(settings)
    return settings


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

    That mode is tried once only: each time, links made by chance would widen it further. Objects
    also last longer than counted, since a pilot that gives up a hidden object counts a death and a
    birth, and so confirms its own impatience.
    """
    modes = _modes(settings, given, step)
    roughest = (modes.noises * step ** (0.5 + 1.5 * modes.moving)).argmax()
    kind, noise = modes.moving[roughest], _SPAN * modes.noises[roughest]
    modes = with_another(modes, kind, noise, _PILOT_SHARES[1])
    modes.miss_odds[-1:] = modes.miss_odds[-1:].clip(1)  # what is hard to place is hard to detect
    patient = {
        "survival": settings.survival ** (1 / _PATIENCE),
        "birth_rate": settings.birth_rate / _PATIENCE,
    }
    patient = {name: x for name, x in patient.items() if given.given(name) is None}
    return settings.replace(**_as_settings(modes, several=True), **patient)


def _left_out(given: TrackSettings, scored: bool) -> bool:
    names = ["measurement_noise", *_COUNTS, *["score_slope"] * scored]
    names += ["birth_speed"] * ("ncv" in given.kinds)
    names += ["detection"] * (not (given.mode_intervals or given.mode_detections))
    if given.extended or given.returns is not None or given.extent is not None:
        names += ["returns", "extent"]
    if given.mode_noises:
        names += ["switch_rate"]
    elif given.object_motion != "static":
        names += ["object_noise"]
    return any(given.given(name) is None for name in names)


def _first_guesses(
    given: TrackSettings, recording: Recording, initial: InitialEstimates[TrackSettings] | None
) -> TrackSettings:
    """There are `initial` estimates for scans, and none for reports at times of their own."""
    if initial is not None:
        return initial.settings.replace(measurement_noise=initial.noise[0])
    guesses = reports.guesses(recording, given)
    if given.mode_noises or given.given("object_noise") is not None:
        intervals = guesses["mode_intervals"][:1] * len(given.kinds)
        guesses = {name: x for name, x in guesses.items() if not name.startswith("mode_")}
        guesses |= {"mode_noises": [given.object_noise], "mode_intervals": intervals}
    return given.filled(**guesses)


def _clusters(
    given: TrackSettings, recording: Recording, initial: InitialEstimates[TrackSettings] | None
) -> Clusters | None:
    """Rough figures for the objects, if they are said or seen to give several detections."""
    said = given.extended or given.returns is not None or given.extent is not None
    if not said and (given.extended is False or initial is None):
        return None
    if given.returns is not None and given.extent:
        return Clusters(given.returns, given.extent)
    found = several_detections(recording, initial)
    if found is None and said:
        raise InputError(
            "the detections show no clusters from which to estimate extended objects: "
            "give the settings `returns` and `extent`"
        )
    return found if said or (found and found.returns >= _MOST_RETURNS) else None


def _motion_is_open(given: TrackSettings) -> bool:
    named = given.mode_noises or given.given("object_noise") is not None
    return not named and given.object_motion != "static"


def _prepared(settings: TrackSettings, sample: Recording, make: Any) -> tuple[Any, Any, int]:
    """The model, the scans and the cap on the hypotheses of a pilot run."""
    model = make(settings)
    model.start = sample.times[0]
    scans = list(settings.replace(window=None).scans_from(sample))  # they are in windows already
    # A window's few reports say nothing of the number of objects.
    cap = model.reduction.max_components if settings.window else pilots.hypothesis_cap(sample)
    return model, scans, cap


def _first_pilot(settings: TrackSettings, sample: Recording, make: Any) -> TrackSettings:
    """Settings with three modes, since a pilot must follow a manoeuvre in order to learn of it."""
    step, guess = time_step(sample.times), settings.object_noise

    def modes(quiet: float, sharp: float) -> TrackSettings:
        noises, rate = [quiet, (quiet * sharp) ** 0.5, sharp], 1 / (_SPELL * step)
        return settings.replace(
            mode_noises=noises, mode_shares=list(_PILOT_SHARES), switch_rate=rate
        )

    def evidence(trial: TrackSettings) -> float:
        model, scans, cap = _prepared(trial, sample, make)
        return pilots.log_evidence(model, scans[:_TRIAL_SCANS], cap)

    if settings.object_motion != "ncv":
        return modes(guess, _SPAN * guess)
    sharp = _SHARPEST * settings.birth_speed / step
    if guess <= sharp / _SPAN:
        return modes(guess, sharp)
    # So much noise is either a random walk's, or a guess from too few detections.
    return max(modes(sharp / _SPAN**2, sharp), modes(sharp, _SPAN * sharp), key=evidence)


def _sample(recording: Recording, settings: TrackSettings) -> Recording:
    """The scans of the pilot runs, with any reports in their windows."""
    if not (settings.window and settings.mode_intervals):
        return pilots.first_scans(recording)
    windows = int(_PILOT_WINDOWS * max(settings.mode_intervals) / settings.window + 0.5)
    grouped = in_windows(recording, settings.window)[0]
    return pilots.first_scans(grouped, max(windows, pilots.MOST_SCANS), _PILOT_REPORTS)


def _least_noise(steps: Steps, sample: Recording, are_reports: bool) -> float:
    """The floor under the measurement noise: where positions repeat, a fit would find none.

    They repeat because they were rounded, or because an object at rest sends its last fix again.
    """
    moves = np.linalg.norm(np.diff(steps.points, axis=0), axis=1)[steps.gaps[1:] >= 0]
    repeated = np.mean(moves == 0) >= _REPEATS and moves.any()
    if repeated and (are_reports or not rounding_step(sample.points).all()):
        return float(np.quantile(moves[moves > 0], _SMALL_MOVE))
    return float(noise_floor(sample.points).max())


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


def _motion(pilot: Pilot, settings: TrackSettings, given: TrackSettings) -> dict[str, Any]:
    """The settings of the motion and the measurement."""
    steps, rounding = pilot.steps(), 0.0
    if not given.given("measurement_noise"):
        rounding = _least_noise(steps, pilot.recording, bool(settings.window))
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


def _rates(pilot: Pilot, settings: TrackSettings, given: TrackSettings) -> dict[str, float]:
    """The settings for births, deaths, clutter and misses."""
    step = time_step(pilot.recording.times)
    rates = pilot.rates(max(settings.mode_intervals or [_FIRST_SCANS * step]))._asdict()
    rates |= given.survival_for(rates.pop("death_rate"), step)
    if settings.window:  # most reports that no track took are still some object's
        rates["clutter_rate"] = min(rates["clutter_rate"], rates["birth_rate"] * settings.window)
    if settings.mode_intervals:
        del rates["detection"]
    return rates


def _score(pilot: Pilot) -> dict[str, float]:
    scores = (pilot.recording.extras or {}).get("score")
    if scores is None or not scores.std():
        return {}
    return dict(zip(("score_centre", "score_slope"), pilot.score_line(scores), strict=True))
