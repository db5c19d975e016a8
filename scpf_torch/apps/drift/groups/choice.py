"""Which of a recording's groups the drift follows, and how the result says so."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from scpf_torch.apps.drift.groups.clusters import FEWEST_OBJECTS
from scpf_torch.apps.drift.groups.search import Group
from scpf_torch.apps.drift.settings import DriftSettings
from scpf_torch.apps.drift.shared_motion import is_steady
from scpf_torch.checks.table import Check
from scpf_torch.core.scans import Recording
from scpf_torch.errors import InputError
from scpf_torch.inference.tables import with_deviations
from scpf_torch.smoothing.static_map.checks import MOST_APART, all_scans

_WORDS = {
    "stuck": "objects that keep their distances, as if stuck to the sample",
    "moving": "objects with motions of their own",
    "fixed": "fixed on the sensor",
}


@dataclass(frozen=True, eq=False)
class Groups:
    """Two or more groups in one recording.

    Attributes:
        recording: That recording.
        members: The groups, the largest first.
        followed: The one whose motion is the drift.
        asked: Whether the setting `follow` chose it.
    """

    recording: Recording
    members: list[Group]
    followed: Group
    asked: bool

    @classmethod
    def of(cls, recording: Recording, found: list[Group], settings: DriftSettings) -> Groups | None:
        """The choice among the groups that were found. None if there is no choice to make."""
        asked = settings.follow
        if asked is None:
            several = len(found) > 1
            return cls(recording, found, _usual(found, settings), False) if several else None
        named = [x for rank, x in enumerate(found, 1) if asked in (rank, x.kind)]
        # On a stage that does not drift, what is stuck to the sample is fixed on the sensor too.
        named = named or [x for x in found if (asked, x.kind) == ("stuck", "fixed")]
        if found and not named:
            shown = "; ".join(f"{rank}: {_described(x)}" for rank, x in enumerate(found, 1))
            raise InputError(f"follow={asked} names none of the groups that were found: {shown}")
        return cls(recording, found, named[0], True) if len(found) > 1 else None

    def name(self, group: Group) -> str | int:
        """The value of `follow` for a group: its kind, or its rank if a larger one shares that."""
        rank = self.members.index(group)
        return rank + 1 if group.kind in [x.kind for x in self.members[:rank]] else group.kind

    def table(self, times: pd.Series) -> pd.DataFrame:
        """The motion of each group at these times, from the first of them."""
        parts = []
        for group in self.members:
            motion = group.motion
            path, sd = (
                np.stack([np.interp(times, motion.times, column) for column in values.T], 1)
                for values in (motion.path, motion.precision)
            )
            labels = {times.name: times.to_numpy(), "group": str(self.name(group))}
            columns = with_deviations("xyz"[: path.shape[1]], path - path[0], sd)
            parts.append(pd.DataFrame(labels | columns))
        return pd.concat(parts, ignore_index=True)

    def check(self, time_name: str) -> Check:
        """It fails where the groups move differently, until `follow` settles the choice."""
        own, others = self.followed, [x for x in self.members if x is not self.followed]
        apart = max(own.motion.share_apart(other.motion) for other in others)
        where = all_scans(self.recording.times, time_name)
        count = "two" if len(self.members) == 2 else len(self.members)
        message = (
            f"{count} groups move {'differently' if apart > MOST_APART else 'alike'} in {where}. "
            f"The drift follows {_described(own)}. It ignores "
            f"{', and '.join(map(_described, others))}. groups.csv has each group's motion"
        )
        if not self.asked:
            choices = " or ".join(f"follow={self.name(other)}" for other in others)
            message += f"; set follow={self.name(own)} to confirm this, or {choices} to change it"
        return Check("groups", where, apart, MOST_APART, self.asked or apart <= MOST_APART, message)


def _usual(groups: list[Group], settings: DriftSettings) -> Group:
    """The largest stuck group, or else the largest moving one.

    A steady flow past several fixed points is the exception. Cells that crawl one way past stuck
    beads on a still stage look like that, and only the stage could make the flow shake or turn.
    """
    first = {group.kind: group for group in reversed(groups)}
    chosen, fixed = first.get("stuck") or first.get("moving") or groups[0], first.get("fixed")
    if chosen.kind != "moving" or not chosen.estimates or not fixed or settings.turns:
        return chosen
    flows = not chosen.motion.is_still and is_steady(chosen.cloud, chosen.estimates)
    return fixed if flows and round(fixed.objects) >= FEWEST_OBJECTS else chosen


def _described(group: Group) -> str:
    """A group and its motion in words."""
    count, path = round(group.objects), group.motion.path
    if group.kind == "fixed":
        return f"{count} point{'s' * (count != 1)} {_WORDS['fixed']}"
    net, reach = (
        ", ".join(f"{x:.3g}" for x in each) for each in (path[-1] - path[0], np.ptp(path, axis=0))
    )
    return f"{count} {_WORDS[group.kind]}, which shift by ({net}) within a range of ({reach})"
