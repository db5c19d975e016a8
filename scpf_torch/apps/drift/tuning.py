"""The settings of the drift model that were left out, estimated from the recording."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from scpf_torch.apps.drift.channels import Channels, compare_channels
from scpf_torch.apps.drift.columns import compare_columns
from scpf_torch.apps.drift.groups.choice import Groups
from scpf_torch.apps.drift.groups.kinds import Movers, flow_of, moving_group
from scpf_torch.apps.drift.groups.search import find_groups
from scpf_torch.apps.drift.initial import LONG_SEGMENT, DriftEstimates, initial_estimates
from scpf_torch.apps.drift.pooling import as_recording
from scpf_torch.apps.drift.settings import MOST_DETECTION, UNTUNED_TURN, DriftSettings
from scpf_torch.apps.drift.turning import unturn
from scpf_torch.checks.table import Check
from scpf_torch.core.regions import Box
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.errors import InputError
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.smoothing.static_map.arrays import thinned
from scpf_torch.smoothing.static_map.cloud import FOR_QUANTILES, Cloud
from scpf_torch.smoothing.static_map.pairs import BOX
from scpf_torch.smoothing.static_map.path import Known

# Where the smoother has a map of more objects than the first, the filter follows the second number:
# its search for a jump grows with their square.
MOST_OBJECTS, FOLLOWED = 1500, 600
# The numbers that every run needs.
_ESSENTIAL = (
    "measurement_noise",
    "drift_noise",
    "survival",
    "detection",
    "birth_rate",
    "clutter_rate",
)
_LEAST_CLUTTER = 1e-3  # as a share of all detections
_NOTHING_REPEATS = (
    "no object is seen twice: the detections may all be false, too sparse, or move further between "
    "scans than their spacing"
)
_NO_TURN = "successive scans do not match well enough to show how the view turns or grows"
_NEGLIGIBLE = 0.1  # a share of a variance that changes its standard deviation by 5%
# A jump that was never seen has this share of the view as its size, or else enough steps of the
# walk to stand out from it. Such jumps come a tenth as often as one that was seen once.
_UNSEEN_JUMP, _JUMP_STEPS = 1 / 20, 10
_PRIOR_JUMPS, _PRIOR_SCANS = 0.1, 100
_MOST_JUMPS = 0.5  # as a share of the steps: any more would be the walk itself
_STRAYS = 0.01  # the share of the detections on each side that may lie far off
_MISSED_LINKS = 0.1  # the share of the unlinked detections on each side that may be objects
_SMALL_PART = 0.1  # a density ten times too low gives a chance match 2.3 in log odds; less is noise


@dataclass(frozen=True, eq=False)
class DriftTuning:
    """What `tune_drift` found.

    Attributes:
        settings: Those given, and estimates of the others.
        known: The part of what was given that binds the smoother.
        recording: The one that the estimates come from, if any were needed.
        survey: Those estimates, which `estimates` gives too.
        channels: How its channels drift, if it has several.
        groups: Its groups of objects that move differently, if it has several.
        movers: The moving group that the filter takes as a second kind of object, if any.
        checks: Those of its unused columns that failed.
    """

    settings: DriftSettings
    known: Known
    recording: Recording | None = None
    survey: DriftEstimates | None = None
    channels: Channels | None = None
    groups: Groups | None = field(default=None, compare=False)
    movers: Movers | None = field(default=None, compare=False)
    checks: Sequence[Check] = field(default=(), compare=False)
    _searched: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    @property
    def estimates(self) -> DriftEstimates | None:
        """What the recording showed of its objects, its sensor and its drift."""
        return self.survey

    @property
    def allows_map(self) -> bool:
        """Whether the settings let a static map give the smoothed drift, in place of the filter."""
        return self.settings.refine and not self.settings.turns

    def seen(self, scans: Sequence[Scan]) -> Sequence[Scan]:
        """The scans with only the detections that show the drift, without the channels' offsets."""
        groups = self.groups_in(scans)
        return groups.recording.select(groups.followed.rows) if groups else self._aligned(scans)

    def filtered(self, scans: Sequence[Scan]) -> Sequence[Scan]:
        """As `seen`, but with the detections of the `movers` too: all that the filter takes."""
        groups = self.groups_in(scans)
        if self.movers and groups and (moving := moving_group(groups)):
            return groups.recording.select(groups.followed.rows | moving.rows)
        return self.seen(scans)

    def groups_in(self, scans: Sequence[Scan]) -> Groups | None:
        """The groups among which `follow` chooses in these scans, if there are several."""
        if self.settings.follow in (None, "all") or not len(scans):
            return None
        if scans is self.recording:
            return self.groups
        if self._searched.get("scans") is not scans:
            recording = as_recording(self._aligned(scans))
            if self.groups and np.array_equal(recording.points, self.groups.recording.points):
                groups: Groups | None = replace(self.groups, recording=recording)
            else:
                groups = _groups(recording, self.settings) if len(recording.points) else None
            self._searched.update(scans=scans, groups=groups)
        return self._searched["groups"]

    def _aligned(self, scans: Sequence[Scan]) -> Sequence[Scan]:
        """The scans with the channels that share one drift, and without their offsets."""
        if self.channels and isinstance(scans, Recording):
            return self.channels.seen(scans)
        return scans

    @classmethod
    def of(cls, settings: DriftSettings | DriftTuning) -> DriftTuning:
        """The tuning itself, or one that takes these settings as they stand."""
        if isinstance(settings, DriftTuning):
            return settings
        full = settings.replace(**dict(settings))
        return cls(full, known_of(full))


def tune_drift(settings: DriftSettings, recording: Recording) -> DriftTuning:
    """Estimate each setting that was left out. With none left out, this costs next to nothing."""
    settings = _switched_on(settings)
    _check_axes(settings, recording)
    if not len(recording.points):
        if settings.region is None:
            raise InputError("the recording has no detections, so there is no drift to estimate")
        return DriftTuning.of(settings)
    known, whole, found, groups = known_of(settings), recording, None, None
    given = settings.model_fields_set
    if channels := compare_channels(recording, settings, known):
        recording = channels.seen(recording)
    by_column, checks = compare_columns(recording, settings, known)
    if by_column:
        channels, recording = by_column, by_column.seen(recording)
    if _needs_estimates(settings, len(recording)):
        cloud, found, groups = _survey(recording, settings, known)
        if groups:
            settings = settings.filled(follow=groups.name(groups.followed))
            recording = recording.select(groups.followed.rows)
        if settings.turns:
            cloud, settings = _with_turns(cloud, settings)
        found = found or _estimates(cloud, settings, known)
        settings = settings.filled(**_objects(settings, cloud, found))
        settings = settings.filled(**_drift(settings, cloud, found))
        if not found.informed:
            values = {name: getattr(settings, name) for name in _ESSENTIAL if name not in given}
            settings = settings.with_placeholders(values, _NOTHING_REPEATS)
    elif settings.follow not in (None, "all"):
        groups = _groups(recording, settings)
    movers = _movers(groups, settings, found)
    if movers and groups and (moving := moving_group(groups)):
        recording = groups.recording.select(groups.followed.rows | moving.rows)
        if "clutter_rate" not in given:
            clutter = settings.clutter_rate + movers.settings.clutter_rate
            settings = settings.replace(clutter_rate=clutter)
    if settings.region is None:
        settings = settings.replace(region=_region(recording.points, settings))
    if found is not None and found.fit is not None and found.rates.objects > MOST_OBJECTS:
        share = FOLLOWED / found.rates.objects
        settings = settings.filled(window=_window(recording.points, settings, share))
    if found is not None and found.false is not None:
        settings = settings.filled(clutter_region=_clutter_region(found.false, settings))
    return DriftTuning(settings, known, whole, found, channels, groups, movers, checks)


def _movers(
    groups: Groups | None, settings: DriftSettings, found: DriftEstimates | None
) -> Movers | None:
    """A moving group's settings, unless the filter pools or crops scans, as it would lose them."""
    group = moving_group(groups) if groups else None
    crops = settings.window is not None or (found and found.rates.objects > MOST_OBJECTS)
    if not (groups and group and group.estimates) or settings.pool > 1 or settings.turns or crops:
        return None
    own = DriftSettings(**_objects(DriftSettings(), group.cloud, group.estimates))
    return Movers(own, flow_of(group, groups.followed))


def _survey(
    recording: Recording, settings: DriftSettings, known: Known
) -> tuple[Cloud, DriftEstimates | None, Groups | None]:
    """The detections that show the drift, their estimates if made already, and any groups."""
    cloud = Cloud.of(recording)
    if settings.follow == "all":
        return cloud, None, None
    # Settings that come with `follow` describe that group alone, so they must not bind the search.
    bound = settings.follow is None and not settings.turns
    found = _estimates(cloud, settings, known) if bound else initial_estimates(cloud, Known())
    groups = Groups.of(recording, find_groups(recording, cloud, found), settings)
    if groups is None and bound:
        return cloud, found, None
    cloud, free = (groups.followed.cloud, groups.followed.estimates) if groups else (cloud, found)
    binding = map(settings.given, ("object_motion", "object_noise", "pool"))
    return cloud, None if any(binding) or settings.turns or known != Known() else free, groups


def _groups(recording: Recording, settings: DriftSettings) -> Groups | None:
    cloud = Cloud.of(recording)
    found = find_groups(recording, cloud, initial_estimates(cloud, Known()))
    return Groups.of(recording, found, settings)


def _estimates(cloud: Cloud, settings: DriftSettings, known: Known) -> DriftEstimates:
    """The estimates from a cloud, bound by the settings that were given."""
    kind = settings.given("object_motion")
    found = initial_estimates(cloud, known, kind, settings.given("pool"))
    if not kind and found.motion.kind == "static" and settings.given("object_noise"):
        # Static objects would leave the given noise without effect.
        return initial_estimates(cloud, known, "brownian")
    return found


def _with_turns(cloud: Cloud, settings: DriftSettings) -> tuple[Cloud, DriftSettings]:
    """The cloud without its rotation and scale, and the settings with the noises of those."""
    cloud, turn, growth = unturn(cloud, settings.rotation, settings.scaling)
    asked = ("rotation_noise", settings.rotation, turn), ("scale_noise", settings.scaling, growth)
    noises = {name: x for name, wanted, x in asked if wanted and settings.given(name) is None}
    unknown = {name: UNTUNED_TURN / cloud.tick**0.5 for name, x in noises.items() if not x}
    settings = settings.replace(**noises | unknown)
    return cloud, settings.with_placeholders(unknown, _NO_TURN) if unknown else settings


def known_of(settings: DriftSettings) -> Known:
    """What the given settings fix of the noise and the drift's prior."""
    noise, kind = settings.given("measurement_noise"), settings.given("drift_motion")
    walk, acceleration = settings.given("drift_noise"), settings.given("drift_creep")
    if kind == "ncv":
        walk, acceleration = 0.0, walk
    elif kind == "random-walk":
        acceleration = settings.drift_creep
    noises = (noise, noise, settings.z_noise or noise)
    coasts = acceleration != 0 or settings.drift_speed > 0
    return Known(noises, walk, acceleration, coasts, settings.jump_probability > 0)


def _switched_on(settings: DriftSettings) -> DriftSettings:
    """To give the noise of a rotation or a scale is to ask for it."""
    implied = {"rotation": "rotation_noise", "scaling": "scale_noise"}
    return settings.filled(**{flag: True for flag, name in implied.items() if settings.given(name)})


def _check_axes(settings: DriftSettings, recording: Recording) -> None:
    axes = recording.points.shape[1]
    if axes > 3:
        raise InputError(f"the drift model takes 1 to 3 coordinates, not {axes}")
    for name in ("region", "window", "clutter_region"):
        limits = getattr(settings, name)
        if len(recording.points) and limits is not None and len(limits) != 2 * axes:
            raise InputError(
                f"the setting {name!r} has {len(limits)} numbers, but detections with the axes "
                f"{', '.join(recording.axes)} need {2 * axes}: a minimum and a maximum for each"
            )


def _needs_estimates(settings: DriftSettings, scans: int) -> bool:
    needed = {"object_motion", "drift_motion", *_ESSENTIAL}
    conditional = {
        "object_noise": settings.object_motion != "static",
        "birth_speed": settings.object_motion == "ncv",
        "pool": settings.object_motion == "static" and scans > LONG_SEGMENT[0],
        "rotation_noise": settings.rotation,
        "scale_noise": settings.scaling,
    }
    needed |= {name for name, matters in conditional.items() if matters}
    return not needed <= settings.model_fields_set


def _objects(settings: DriftSettings, cloud: Cloud, found: DriftEstimates) -> dict[str, Any]:
    motion, rates = found.motion, found.rates
    noise = cloud.widen(motion.noise, float(motion.noise[0]))
    guesses = {
        "measurement_noise": float(np.sqrt(np.mean(noise[:2] ** 2))),
        "object_motion": motion.kind,
        "object_noise": float(motion.walk + motion.acceleration),
        "birth_speed": float(motion.speed),
        "detection": min(rates.detection, MOST_DETECTION),
        "initial_objects": float(rates.objects),
        "birth_rate": float(rates.birth / cloud.tick),
        # A filter that expects no clutter at all must take every stray detection for an object.
        "clutter_rate": max(rates.clutter, _LEAST_CLUTTER * len(cloud.points) / len(cloud)),
        "pool": found.pool,
    }
    if len(noise) > 2 and settings.given("measurement_noise") is None:
        guesses["z_noise"] = float(noise[2])
    return guesses | settings.survival_for(-np.log(rates.survival) / cloud.tick, cloud.tick)


def _drift(settings: DriftSettings, cloud: Cloud, found: DriftEstimates) -> dict[str, Any]:
    parts = [(prior.walk, prior.acceleration, prior.speed) for prior in found.priors]
    walk, acceleration, speed = np.sqrt(np.mean(np.square(parts), axis=0)).tolist()
    step = settings.pool * cloud.tick
    # Steps too small to show beside the acceleration's, even from one scan to the next.
    coasting = walk**2 * step < _NEGLIGIBLE * acceleration**2 * cloud.tick * step**3
    kind = settings.given("drift_motion")
    kind = kind or ("ncv" if coasting and not settings.given("drift_noise") else "random-walk")
    guesses: dict[str, Any] = {"drift_motion": kind, "drift_speed": speed}
    if kind == "ncv":
        guesses["drift_noise"] = acceleration
    else:
        # An acceleration that stays below the steps over the whole recording is left out.
        creeps = acceleration**2 * cloud.tick**3 * len(cloud) ** 2 > walk**2
        guesses |= {"drift_noise": walk, "drift_creep": acceleration * creeps}
    # Jumps that were not seen stay possible, up to a good part of the view.
    size = (
        np.sqrt(np.mean(found.jumps**2))
        if len(found.jumps)
        else cloud.extent[:2].min() * _UNSEEN_JUMP
    )
    guesses["jump_noise"] = float(max(size, _JUMP_STEPS * walk * step**0.5))
    guesses["jump_probability"] = min(
        (len(found.jumps) + _PRIOR_JUMPS) / max(len(cloud), _PRIOR_SCANS), _MOST_JUMPS
    )
    return guesses


def _region(points: Floats, settings: DriftSettings) -> list[float]:
    """The box of the detections, without far strays, and at least a few noises wide."""
    low, high = np.quantile(thinned(points, FOR_QUANTILES), [_STRAYS, 1 - _STRAYS], axis=0)
    reach = high - low
    # By axis, as a reduction along the short one is several times slower.
    inside = ((points >= low - reach) & (points <= high + reach)).T.copy().all(0)
    inner = points.compress(inside, 0) if inside.any() else points
    low, high = np.array([(column.min(), column.max()) for column in inner.T]).T
    least = BOX * np.array(settings.noises(points.shape[1]))
    margin = np.maximum((high - low) / max(len(inner) - 1, 1), (least - (high - low)) / 2)
    return Box(np.stack([low - margin, high + margin], 1)).limits


def _clutter_region(false: Floats, settings: DriftSettings) -> list[float] | None:
    """The box of the false detections (F, Z), if they keep to a small part of the region.

    Spread over all of it, their density would be too low, and chance matches would look real.
    """
    assert settings.region is not None
    if len(false) < 1 / _STRAYS or 2 * false.shape[1] != len(settings.region):
        return None
    low, high = np.quantile(false, [_MISSED_LINKS, 1 - _MISSED_LINKS], axis=0)
    margin = (high - low) * _MISSED_LINKS / (1 - 2 * _MISSED_LINKS)
    if not 0 < np.prod(high - low + 2 * margin) < Box(settings.region).volume * _SMALL_PART:
        return None
    return Box(np.stack([low - margin, high + margin], 1)).limits


def _window(points: Floats, settings: DriftSettings, share: float) -> list[float]:
    """The strip of the region along x that holds this share of the detections."""
    assert settings.region is not None
    strip = np.quantile(points[:, 0], [0.5 - share / 2, 0.5 + share / 2])
    return [*strip.tolist(), *settings.region[2:]]
