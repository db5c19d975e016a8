"""Several channels in one table: one drift with an offset for each, or separate acquisitions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from scpf_torch.apps.drift.initial import initial_estimates
from scpf_torch.apps.drift.settings import DriftSettings
from scpf_torch.apps.drift.shared_motion import SharedMotion
from scpf_torch.checks.table import Check
from scpf_torch.core.scans import Recording
from scpf_torch.errors import InputError
from scpf_torch.inference.tables import with_deviations
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.smoothing.static_map.arrays import sample
from scpf_torch.smoothing.static_map.checks import MOST_APART
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.coarse import SCAN_POINTS, SEARCH_NEIGHBOURS, STRONG
from scpf_torch.smoothing.static_map.estimator import EMITTER_MAP, BatchFit
from scpf_torch.smoothing.static_map.matching import OUTLYING, Query, Reference
from scpf_torch.smoothing.static_map.path import Known


@dataclass(frozen=True, eq=False)
class Channels:
    """How the C channels of a recording drift.

    Attributes:
        names: (C,).
        reference: The one with the most detections, whose drift is the run's `parent`.
        offsets: (C, Z) of each from the reference. 0 unless both show the same objects.
        own: For each other channel its own drift, if they are separate acquisitions.
        checks: What was found of each other channel.
        column: The unused column whose values these are, if they are not the recording's channels.
    """

    names: tuple[str, ...]
    reference: int
    offsets: Floats
    own: dict[int, pd.DataFrame]
    checks: list[Check]
    column: str | None = None

    def seen(self, recording: Recording) -> Recording:
        """The detections that share the reference's drift, without their offsets."""
        recording = with_column_as_channel(recording, self.column)
        if recording.channels != self.names or not recording.extras:
            return recording
        channel = recording.extras["channel"].astype(np.int64)
        if self.own:
            return recording.select(channel == self.reference)
        return replace(recording, points=recording.points - self.offsets[channel])

    def table(self, parent: pd.DataFrame) -> pd.DataFrame:
        """Each channel's drift and offset together, given the reference's drift."""
        parts, axes = [], list("xyz"[: self.offsets.shape[1]])
        for index, name in enumerate(self.names):
            part = self.own.get(index, parent).set_axis(parent.columns, axis=1).copy()
            part[axes] += self.offsets[index]
            part.insert(1, "channel", name)
            parts.append(part.astype({parent.columns[0]: parent.dtypes.iloc[0]}))
        return pd.concat(parts, ignore_index=True)


def with_column_as_channel(recording: Recording, column: str | None) -> Recording:
    """The recording with the values of an unused column as channels, named "COLUMN=VALUE".

    A recording without that column, or with channels of its own, stays as it is.
    """
    if column is None or recording.channels or column not in (recording.groups or {}):
        return recording
    labels = (recording.groups or {})[column]
    extras = {**(recording.extras or {}), "channel": np.asarray(labels.codes, float)}
    names = tuple(f"{column}={value}" for value in labels.categories)
    return replace(recording, extras=extras, channels=names)


def compare_channels(
    recording: Recording, settings: DriftSettings, known: Known, lenient: bool = False
) -> Channels | None:
    """Fit each channel alone, and see whether they drift alike. None if there is only one.

    If `lenient`, a channel that cannot be fitted alone is never an error.
    """
    if not recording.channels or not recording.extras or "channel" not in recording.extras:
        return None
    names, channel = recording.channels, recording.extras["channel"].astype(np.int64)
    counts = np.bincount(channel, minlength=len(names))
    reference, offsets = int(counts.argmax()), np.zeros((len(names), recording.points.shape[1]))
    others = [index for index in np.flatnonzero(counts).tolist() if index != reference]
    fits = {
        i: _alone(recording.select(channel == i), settings, known) for i in (reference, *others)
    }
    first, asked = fits[reference], settings.channels
    fixed = {index: fit for index in others if first and (fit := fits[index])}
    if unfixed := [names[index] for index in others if index not in fixed]:
        if asked == "separate" and not lenient:
            raise InputError(
                f"channels=separate needs static objects that fix each channel's drift, with no "
                f"rotation or scaling, which fails for channel {unfixed[0]} or {names[reference]}; "
                "run on one channel at a time with --only channel=NAME"
            )
        asked = "shared"
    motions = {index: SharedMotion.of_map(fit) for index, fit in fits.items() if fit}
    apart = {index: motions[reference].share_apart(motions[index]) for index in fixed}
    separate = asked == "separate" or (not asked and any(x > MOST_APART for x in apart.values()))
    checks, own = [], {}
    for index, fit in fixed.items():
        assert first is not None
        offsets[index] = _offset(first, fit, separate)
        if separate:
            path, sd = (fit.cloud.widen(each) for each in (fit.fit.path, fit.fit.sd))
            columns = with_deviations("xyz"[: path.shape[1]], path, sd)
            own[index] = pd.DataFrame({"time": fit.cloud.times} | columns)
        pair = names[index], names[reference]
        checks.append(_check(*pair, apart[index], offsets[index], separate, settings.channels))
    for name in unfixed if settings.channels is None else ():
        message = (
            f"channel {name} is given the same drift as channel {names[reference]}, which the data "
            "cannot confirm. If they were taken together, set channels=shared; if not, run on each "
            "with --only channel=NAME"
        )
        checks.append(Check("channels", f"channel {name}", np.nan, MOST_APART, False, message))
    return Channels(names, reference, offsets, own, checks)


def _alone(recording: Recording, settings: DriftSettings, known: Known) -> BatchFit | None:
    """The batch estimator on one channel, from its first detection to its last."""
    if settings.turns or settings.given("object_motion") not in (None, "static"):
        return None
    cloud = Cloud.of(recording)
    first, last = np.flatnonzero(cloud.counts)[[0, -1]]
    cloud = replace(
        cloud, times=cloud.times[first : last + 1], starts=cloud.starts[first : last + 2]
    )
    return initial_estimates(cloud, known, settings.given("object_motion")).batch


def _offset(one: BatchFit, other: BatchFit, separate: bool) -> Floats:
    """(Z,) the shift from one map to the other, if they show the same emitters."""
    none = np.zeros(len(one.cloud.varying))
    if {one.name, other.name} != {EMITTER_MAP} or (one.cloud.varying != other.cloud.varying).any():
        return none
    unit = np.maximum(one.fit.spread, other.fit.spread)
    emitters = Reference(one.fit.emitters / unit, one.cloud.extent / unit)
    query = Query(sample(other.fit.emitters, SCAN_POINTS, np.random.default_rng(0)) / unit)
    match = emitters.search(query, np.zeros(len(unit)), SEARCH_NEIGHBOURS)
    # Two labels in one cell match at any small shift, better than points that fall at random.
    beside = emitters.polish(query, match.shift + OUTLYING)
    if match.evidence < STRONG + 2 * max(beside.evidence, 0):
        return none
    differences = SharedMotion.of_map(one).differences(SharedMotion.of_map(other))[0]
    level = none if separate or not len(differences) else np.median(differences, axis=0)
    return one.cloud.widen(match.shift * unit) + level


def _check(
    name: str, reference: str, apart: float, offset: Floats, separate: bool, asked: str | None
) -> Check:
    message = (
        f"channel {name} does not share channel {reference}'s drift in {apart:.0%} of its scans"
    )
    if separate:
        message += (
            f", so each channel is corrected by its own. parent.csv is channel {reference}'s, and "
            "channels.csv has all" + ("" if asked else "; set channels=separate to confirm this")
        )
    elif apart > MOST_APART:
        message += ", but is corrected by it; try channels=separate"
    else:
        message = f"channel {name} drifts as channel {reference} does"
    if offset.any():
        message += f". Its offset of ({', '.join(f'{x:.3g}' for x in offset)}) is removed too"
    passed = apart <= MOST_APART or asked == "separate"
    return Check("channels", f"channel {name}", apart, MOST_APART, passed, message)
