"""Which objects go missing, and whether unexplained detections gather round the objects.

Counts can come out right while these are wrong: a filter that has lost the scene soon holds a new
one, and a model that learns its clutter rate takes in whatever it cannot explain.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import gammaln, rel_entr

from scpf_torch.checks.counts import SUREST
from scpf_torch.checks.matching import Counts
from scpf_torch.checks.record import Looks
from scpf_torch.checks.stretches import Stretches, count_surprise, share, surprising
from scpf_torch.checks.table import Check
from scpf_torch.inference.backward import totals_by

# The share of the objects in view that may vanish at once. Where the objects are the whole answer
# it is the second; a parent can do without half of them.
_VANISHED, _VANISHED_ALONE = 0.5, 1 / 3
_CONFIRMED = 4  # scans: the last ones of a recording are often cut short
_DUE = -math.log(0.1)  # an object is due if it has less than this log chance of staying unseen
_ALTERNATING = 1.5  # the share of the matches is then a third off, as for the check `detected`
_HALO = 0.1  # of the matches: a learned detection probability is then a tenth too low


def by_object(looks: Looks) -> Looks:
    """The looks at each object side by side, in the order of their scans, under labels 0, 1, ...

    An intensity may hold several objects under one label. Their order in a scan tells them apart.
    """
    order = np.argsort(looks.label, kind="stable")
    label, index = looks.label[order], np.arange(len(order))
    again = np.zeros(len(order), bool)
    again[1:] = (np.diff(label) == 0) & (np.diff(looks.scan[order]) == 0)
    rank = index - np.maximum.accumulate(index * ~again)
    apart = np.argsort(rank, kind="stable")
    index[1:] = ((np.diff(label[apart]) != 0) | (np.diff(rank[apart]) != 0)).cumsum()
    return Looks._make(x[order[apart]] for x in looks)._replace(label=index)


def vanished_check(stretches: Stretches, looks: Looks, has_parent: bool) -> Check:
    """Are most objects in view at some scan never matched again? The looks are `by_object`."""
    (scan, which, chance, matched), total = looks, len(stretches.times)
    last = (np.bincount(which).cumsum() - 1)[which]

    def to_come(values: np.ndarray) -> np.ndarray:
        running = values.cumsum()
        return np.asarray(running[last] - running + values)

    gone = to_come(1 * (matched > 0.5)) == 0
    evidence = to_come(-np.log1p(-np.minimum(chance, SUREST)))
    held, lost = np.bincount(scan, minlength=total), np.bincount(scan, gone, total)
    # Real objects vanish more often than a model says, so none is taken as surer to return than
    # the others of this run were.
    due = evidence > _DUE
    own = np.bincount(scan, gone * np.bincount(which, gone & due)[which], total)
    surest = -np.log(((gone & due).sum() - own + 1) / (due.sum() + 1))
    ways = gammaln(held + 1) - gammaln(lost + 1) - gammaln(held - lost + 1)
    surprise = np.bincount(scan, gone * np.minimum(evidence, surest[scan]), total) - ways
    surprise[max(total - _CONFIRMED + 1, 1) :] = -np.inf
    # An object at the edge of the view, which is seldom detected anyway, counts for little.
    part = share(totals_by(scan, gone * chance, total), totals_by(scan, chance, total), 0.0)
    limit = _VANISHED if has_parent else _VANISHED_ALONE
    failing = (part > limit) & (surprise > surprising(total))
    at = int(np.where(failing | ~failing.any(), surprise, -np.inf).argmax())
    where = stretches.between(at, at)
    message = f"{where}: {lost[at]:.0f} of the {held[at]} objects in view are never matched again"
    if failing.any():
        message += (
            ". Unless they really went, the filter lost them there or since it last saw them, and "
            "the later estimates may be far off. Look for a jump, a gap in time or a blocked view"
        )
    return Check("vanished", where, part[at], limit, not failing.any(), message)


def alternating_check(stretches: Stretches, looks: Looks) -> Check:
    """Are objects matched more often after a miss than after a match? The looks are `by_object`.

    Under any model a miss makes the next match no likelier. Two tracks of one object take turns.
    """
    follows, hit = (np.diff(looks.label) == 0) & (np.diff(looks.scan) == 1), looks.matched > 0.5
    table = np.bincount(2 * hit[:-1][follows] + hit[1:][follows], minlength=4).reshape(2, 2)
    after_miss, after_match = (table[:, 1] + 1) / (table.sum(1) + 2)
    surprise = rel_entr(table, np.outer(table.sum(1), table.sum(0)) / max(table.sum(), 1)).sum()
    ratio, where = after_miss / after_match, stretches.where()
    passed = bool(ratio <= _ALTERNATING or surprise <= surprising())
    message = (
        f"{where}: a known object is matched in {after_miss:.0%} of the scans after a miss, and in "
        f"{after_match:.0%} after a match"
    )
    if not passed:
        message += (
            ". Each seems to be held twice, and seen in one place or the other by turns: look for "
            "two sensors under one name, or for scans with wrong times"
        )
    return Check("alternating", where, ratio, _ALTERNATING, passed, message)


def learns_clutter(counts: Counts) -> bool:
    """Whether the model's clutter rate changes, as it does when it is estimated.

    A scan for which it expects none is a missing one, and does not count.
    """
    rates = counts.clutter[counts.clutter > 0]
    return bool((rates != rates[:1]).any())


def halo_check(stretches: Stretches, counts: Counts) -> Check:
    """Do unexplained detections gather round the objects, as their own wide errors would?"""
    halo, expected, matched = map(
        stretches.sums, (counts.halo, counts.expected_halo, counts.matched)
    )
    extra = share(halo - expected, matched)
    # Those of an object with an empty gate are not among the expected, hence the allowance.
    surprise = count_surprise(halo, expected * share(stretches.sums(counts.held), matched, 1.0) + 1)
    (at,), passed = stretches.worst((extra > _HALO) & stretches.lasting, surprise)
    where = stretches.where(at)
    message = (
        f"{where}: {halo[at]:.0f} unexplained detections lie just beyond the noise of a known "
        f"object, where clutter would put {expected[at]:.0f}"
    )
    if not passed:
        message += (
            ". If they are the objects' own, the clutter rate is too high and the detection "
            "probability too low: raise the noise, or look for outliers, echoes or a faster motion"
        )
    return Check("halo", where, extra[at], _HALO, passed, message)
