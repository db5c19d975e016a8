"""Dividing a recording into groups: each candidate's two parts are fitted alone, and compared."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Literal

import numpy as np

from scpf_torch.apps.drift.groups.candidates import SHARPNESS, Candidate, candidates
from scpf_torch.apps.drift.groups.clusters import FEWEST_OBJECTS
from scpf_torch.apps.drift.initial import DriftEstimates, initial_estimates
from scpf_torch.apps.drift.shared_motion import SharedMotion
from scpf_torch.core.scans import Recording
from scpf_torch.smoothing.static_map.arrays import Flags
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.estimator import EMITTER_MAP, SUPPORT
from scpf_torch.smoothing.static_map.path import Known

Kind = Literal["stuck", "moving", "fixed"]
# A group's drift must sharpen its held-out half by this many standard errors. That is twice what a
# whole recording needs, since here the drift is used to overrule other objects.
_CONVINCING = 2 * SUPPORT[1]
_DEPTH = 2  # rounds of dividing in two: enough for hot pixels, stuck beads and cells together


@dataclass(frozen=True, eq=False)
class Group:
    """Objects that share a motion.

    Attributes:
        kind: "stuck" if they keep their distances and move together, "fixed" if they do not move on
            the sensor at all, and "moving" if each also has a motion of its own.
        rows: (R,) which of the recording's detections are theirs, or are false ones among them.
        objects: Their number at one time.
        motion: What they share.
        cloud: Those detections.
        estimates: What those show with no setting given. Fixed points need none.
    """

    kind: Kind
    rows: Flags
    objects: float
    motion: SharedMotion
    cloud: Cloud
    estimates: DriftEstimates | None = None

    @classmethod
    def of(cls, rows: Flags, cloud: Cloud, found: DriftEstimates) -> Group:
        """The group of these rows, from their cloud and its estimates, which must be informed."""
        motion, kind = SharedMotion.of(cloud, found), found.motion.kind
        named: Kind = "moving" if kind != "static" else "fixed" if motion.is_still else "stuck"
        return cls(named, rows, found.rates.objects, motion, cloud, found)


def find_groups(recording: Recording, cloud: Cloud, found: DriftEstimates) -> list[Group]:
    """The groups of a recording, the largest first, given the estimates from all its detections.

    The list is empty where no object is seen twice.
    """
    if not found.informed:
        return []
    whole = Group.of(np.ones(len(recording.points), bool), cloud, found)
    groups = _divided(recording, whole, _DEPTH)
    for one, other in combinations(groups, 2):
        if one in groups and other in groups and not _are_distinct(one, other):
            both = fitted_group(recording, one.rows | other.rows) or replace(
                one, rows=one.rows | other.rows
            )
            groups = [*(x for x in groups if x not in (one, other)), both]
    return sorted(groups, key=lambda group: -group.objects)


def _divided(recording: Recording, group: Group, depth: int) -> list[Group]:
    """The group's parts under the first candidate that holds, each divided again; or itself."""
    if depth == 0 or group.estimates is None:
        return [group]
    for candidate in candidates(group.cloud, group.estimates):
        if parts := _parts(recording, group, candidate):
            return [each for part in parts for each in _divided(recording, part, depth - 1)]
    return [group]


def _parts(recording: Recording, whole: Group, candidate: Candidate) -> list[Group]:
    """The two groups into which a candidate divides a group, or none if they are not distinct."""
    rows = np.zeros_like(whole.rows)
    rows[whole.rows] = candidate.rows
    rest = fitted_group(recording, whole.rows & ~rows)
    if rest is None:
        return []
    first: Group | None
    if count := candidate.fixed_points:
        cloud = Cloud.of(recording.select(rows))
        first = Group("fixed", rows, count, whole.motion.at_rest(), cloud)
    else:
        first = fitted_group(recording, rows)
    return [first, rest] if first and _are_distinct(first, rest) else []


def fitted_group(recording: Recording, rows: Flags) -> Group | None:
    """The group of these detections (R,), if they show several objects and how those move."""
    if not rows.any():
        return None
    cloud = Cloud.of(recording.select(rows))
    found = initial_estimates(cloud, Known())
    if not found.informed or round(found.rates.objects) < FEWEST_OBJECTS:
        return None
    group, batch = Group.of(rows, cloud, found), found.batch
    if batch and group.kind == "fixed":
        return group if batch.name == EMITTER_MAP else None
    return group if batch is None or batch.validation.gain.score > _CONVINCING else None


def _are_distinct(one: Group, other: Group) -> bool:
    """Whether two groups move differently, or the objects of only one of them move at all."""
    for static, mover in ((one, other), (other, one)):
        tracks = mover.estimates.tracks if mover.estimates and mover.kind == "moving" else None
        if tracks and static.kind != "moving":
            return bool(static.motion.noise.max() < SHARPNESS * tracks.spread.max())
    return one.motion.differs_from(other.motion)
