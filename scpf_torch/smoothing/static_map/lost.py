"""Scans that the map does not explain (lost segments), and times that it does not bridge (breaks).

In a lost segment the map is matched no more often than by chance. A path that is free to follow
chance matches looks precise, and is wrong. So the smoother leaves these segments out, and the
prior bridges them as it does a gap. At a break, no emitter is seen on both sides. A *tie* is
a pair of detections of one emitter, one before a given time and one after it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import find_objects, label, uniform_filter1d

from scpf_torch.kernels.compiled.jit import Floats, Integers, kernel
from scpf_torch.smoothing.static_map.arrays import Flags
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.emitters import SPACING, EmitterMap

# To find none of this many expected detections is no chance: its probability is 3e-7.
SURELY_SEEN = 15.0
# A poor segment has this part of the usual matches, and costs this log likelihood at each end.
POOR = 0.15
SWITCH = 7.0
# False detections make faint emitters among themselves. One with more detections than this is real.
REAL_EMITTER = 4.5
_BEYOND_CHANCE = 3  # standard deviations of a count
_LONE_TIE = 1.5  # between one tie, which any stray detection can make, and two
_DIP = 1 / 4  # ties that fall to this share of those on both sides are looked at
_NO_COUNT = 1e-9  # stands for a count of 0, above the rounding of a running mean


@dataclass(frozen=True)
class Links:
    """The L detections whose nearest emitter is a real one, in the order of their scans.

    Attributes:
        scan, emitter, share: (L,) each one's scan, that emitter, and the link's probability.
        covered: The share of the view that lies within reach of a real emitter.
    """

    scan: Integers
    emitter: Integers
    share: Floats
    covered: float

    @classmethod
    def of(cls, cloud: Cloud, emitters: EmitterMap, spread: Floats) -> Links:
        """Those of a map whose detections scatter by `spread` (D,)."""
        emitter, share = emitters.candidates[:, 0].astype(np.int64), emitters.shares[:, 0]
        real = np.bincount(emitter, share, emitters.size + 1) > REAL_EMITTER
        covered = real.sum() * np.minimum(2 * SPACING * spread / cloud.extent, 1).prod()
        rows = real[emitter]
        return cls(cloud.scan_of_point[rows], emitter[rows], share[rows], float(covered))


@kernel
def _ties(emitter: Integers, share: Floats, totals: Floats) -> Floats:
    """(L,) after each link, the sum over emitters of the lesser count, before it or after."""
    seen, ties, total = np.zeros_like(totals), np.empty(len(emitter)), 0.0
    for i, k in enumerate(emitter):
        total -= min(seen[k], totals[k] - seen[k])
        seen[k] += share[i]
        total += min(seen[k], totals[k] - seen[k])
        ties[i] = total
    return ties


def find_breaks(links: Links, scans: int) -> Flags:
    """(T,) the scans at which the ties between earlier and later dip to what chance gives."""
    breaks = np.zeros(scans, bool)
    if not len(links.emitter):
        return breaks
    ends = np.flatnonzero(np.diff(links.scan))
    totals = np.bincount(links.emitter, links.share)
    ties = _ties(links.emitter, links.share, totals)[ends]
    before = links.share.cumsum()[ends]
    chance = links.covered * np.minimum(before, totals.sum() - before)
    # Chance ties come a whole emitter at a time.
    chance += _LONE_TIE + _BEYOND_CHANCE * np.sqrt(chance * np.median(totals[totals > 0]))
    around = np.minimum(np.maximum.accumulate(ties), np.maximum.accumulate(ties[::-1])[::-1])
    for (dip,) in find_objects(label(ties < around * _DIP)[0]) if len(ties) else ():
        at = dip.start + ties[dip].argmin()
        breaks[links.scan[ends[at] + 1]] = ties[at] < chance[at] and around[at] > REAL_EMITTER / 2
    return breaks


@kernel
def _segments(gains: Floats) -> Flags:
    """(T,) the runs with the largest sum of gains (T,), less the cost of their ends (Viterbi)."""
    lead, total = np.empty(len(gains)), 0.0
    for t in range(len(gains)):
        total = lead[t] = min(max(total, -SWITCH), SWITCH) + gains[t]
    inside = np.empty(len(gains), np.bool_)
    inside[-1] = total > 0
    for t in range(len(gains) - 2, -1, -1):
        inside[t] = lead[t] > (-SWITCH if inside[t + 1] else SWITCH)
    return inside


def lost_scans(counts: Integers, matched: Floats, covered: float, freedom: Floats) -> Flags:
    """(T,) the scans that have detections, in segments whose matches chance can explain.

    Args:
        counts, matched: (T,) each scan's detections, and those that come from an emitter.
        covered: The share of the view that lies within reach of an emitter.
        freedom: (T,) how far the path is free to follow each scan by itself, from 0 to 1.
    """
    width = 2 * int(SURELY_SEEN * len(counts) / max(matched.sum(), 1) / 2) + 1
    near, offered = (uniform_filter1d(1.0 * x, width) for x in (matched, counts))
    # Weighted by the matches, this is the share where lock holds, however short that part is.
    share = matched @ (near / np.maximum(offered, _NO_COUNT)) / max(matched.sum(), _NO_COUNT)
    gains = (1 - POOR) * share * counts + np.log(POOR) * matched
    chance = min(covered, POOR * share) * counts + 2 * freedom
    lost = np.zeros(len(counts), bool)
    for (part,) in find_objects(label(_segments(gains))[0]):
        expected = chance[part].sum()
        if gains[part].sum() < SWITCH:
            continue
        if matched[part].sum() < expected + _BEYOND_CHANCE * expected**0.5:
            lost[part] = True
        elif counts[part].sum() < counts.sum():
            # A dim segment, as after bleaching, is judged by its own standard.
            lost[part] = lost_scans(counts[part], matched[part], covered, freedom[part])
    return lost & (counts > 0)
