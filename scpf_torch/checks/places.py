"""Which objects go missing, and where the unexplained detections fall.

Counts can come out right while these are wrong: a filter that has lost the scene soon holds a new
one, and a model that learns its clutter rate takes in whatever it cannot explain.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import gammaln, rel_entr

from scpf_torch.checks.counts import SUREST
from scpf_torch.checks.matching import Counts
from scpf_torch.checks.record import Looks, Strays
from scpf_torch.checks.stretches import Stretches, count_surprise, share, surprising
from scpf_torch.checks.table import Check

# The share of the objects in view that may vanish at once. Where the objects are the whole answer
# it is the second; a parent can do without half of them.
_VANISHED, _VANISHED_ALONE = 0.5, 1 / 3
_CONFIRMED = 4  # scans: the last ones of a recording are often cut short
_DUE = -math.log(0.1)  # an object is due if it has less than this log chance of staying unseen
_ALTERNATING = 1.5  # the share of the matches is then a third off, as for the check `detected`
_HALO = 0.1  # of the matches: a learned detection probability is then a tenth too low
_SIDES = np.array([0.25, 0.5, 0.75])  # the field is cut at these quantiles of the strays
_SHIFTED = 3.0  # as for their count: false objects take hold at this many times the density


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
    part, limit = lost / held.clip(1), _VANISHED if has_parent else _VANISHED_ALONE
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
    """Whether the model's clutter rate changes, as it does when it is estimated."""
    return bool(counts.clutter.min() < counts.clutter.max())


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


def spread_check(stretches: Stretches, strays: Strays) -> Check:
    """Does one side of the field lose its share of the unexplained detections for a time?"""
    (scan, place, density), total = strays, len(stretches.times)
    size = place.shape[1]
    cuts = np.quantile(place, _SIDES, 0) if len(place) else np.zeros((len(_SIDES), size))
    below = place[:, None] < cuts
    sides = np.stack([below, ~below], 1).reshape(len(place), 2 * cuts.size)

    def shares(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(W, 6 Z) each side's share within a stretch and outside it, and (W, 1) the total."""
        by_scan = [np.bincount(scan, weights * x, total) for x in (*sides.T, 1)]
        inside = stretches.sums(np.array(by_scan, dtype=np.float64).T)
        within, outside = (share(x[:, :-1], x[:, -1:], 0.0) for x in (inside, inside[0] - inside))
        return within, outside, inside[:, -1:]

    within, outside, number = shares(np.ones(len(scan)))
    overall = within[0]
    surprise = number * (rel_entr(within, overall) + rel_entr(1 - within, 1 - overall))
    # Weighed by 1 / density they fall evenly, wherever the model has moved its clutter.
    even, even_outside, _ = shares(share(np.ones(len(scan)), density, 0.0))
    fall = np.minimum(
        outside / (within + 1 / (number + 1)), even_outside / (even + 1 / (number + 1))
    )
    (at, side), passed = stretches.worst((fall > _SHIFTED) & stretches.lasting[:, None], surprise)
    where, message = stretches.where(at), "the unexplained detections keep their spread"
    if not passed:
        upper, cut, axis = np.unravel_index(side, (2, *cuts.shape))
        message = (
            f"{within[at, side]:.0%} of the unexplained detections have "
            f"{stretches.wording.axis(int(axis), size)} {'above' if upper else 'below'} "
            f"{cuts[cut, axis]:.4g}, against {outside[at, side]:.0%} at other times. Part of the "
            "field has gone dark or bright, which one clutter rate cannot describe: cut the "
            "recording there, or leave that part out"
        )
    value = fall[at, side] if not passed else fall[stretches.lasting].max()
    return Check("spread", where, value, _SHIFTED, passed, f"{where}: {message}")
