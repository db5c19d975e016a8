"""Does the clutter stay where it was, or does part of the field go dark or bright?

A *stray* is a detection that no known object explains. Clutter gives strays, but so does a new
object, and a known one after a sharp turn. These two go where the objects go, which says nothing
about the sensor.
"""

from __future__ import annotations

import numpy as np
from scipy.special import rel_entr

from scpf_torch.checks.record import SensorFit, Strays
from scpf_torch.checks.stretches import Stretches, share, surprising
from scpf_torch.checks.table import Check
from scpf_torch.kernels.compiled.jit import Floats, Integers

_CUTS = np.arange(1, 8) / 8  # the field is cut in two at each of these quantiles of the strays
_SIDE = 0.25  # the least share of the strays in a side that matters
_SHIFTED = 3.0  # as for their count: false objects take hold at this many times the density
_DARK = 10.0  # uneven clutter costs a fixed rate little, so then a side must be all but empty
_MOST_STRAYS = 20_000  # so many give each share to within a hundredth
_ONSETS = 32  # the times tried: a change is then placed to within 2% of the run
_CONFIRMING = 3  # scans after which the objects of the first scan are known
_LATEST = 0.25  # the share of the matches on a side that tell how its objects left it


def spread_check(stretches: Stretches, fit: SensorFit, learned: bool) -> Check:
    """Does a side of the field lose its share of the unexplained detections from some scan on?"""
    strays = Strays._make(x[fit.strays.scan > 0] for x in fit.strays)  # at first, all is new
    every, total = 1 + len(strays.scan) // _MOST_STRAYS, len(stretches.times)
    scan, place, density = Strays._make(x[::every] for x in strays)
    size, limit = place.shape[1], _SHIFTED if learned else _DARK
    cuts = (
        np.sort(place, 0)[(_CUTS * len(place)).astype(int)] if len(place) else np.zeros((1, size))
    )
    below = (place[:, None] < cuts).reshape(len(place), cuts.size)
    onsets = np.unique(np.linspace(total / 5, 4 * total / 5, _ONSETS).astype(int))
    rows = np.append(scan.searchsorted(onsets), len(scan))

    def shares(weights: Floats) -> tuple[Floats, Floats]:
        """(2, O, 14 Z) each side's share before and after each onset, and (2, O, 1) totals."""
        running = np.zeros((len(scan) + 1, cuts.size + 1))
        running[1:, :-1], running[1:, -1] = below * weights[:, None], weights
        running = running.cumsum(0)[rows]
        sums = np.stack([running[:-1], running[-1] - running[:-1]])
        lower = share(sums[..., :-1], sums[..., -1:], 0.0).clip(0, 1)
        return np.concatenate([lower, 1 - lower], -1), sums[..., -1:]

    seen, number = shares(np.ones(len(scan)))
    overall = share((seen * number).sum(0), number.sum(0), 0.0).clip(1e-9, 1 - 1e-9)
    surprise = (number * (rel_entr(seen, overall) + rel_entr(1 - seen, 1 - overall))).sum(0)
    # Weighed by 1 / density they fall evenly, wherever the model has moved its clutter.
    even = shares(share(np.ones(len(scan)), density, 0.0))[0]
    fall = np.minimum(*(x[0] / (x[1] + 1 / (number[1] + 1)) for x in (seen, even)))
    fall *= seen[0] >= _SIDE
    failing = (fall > limit) & (surprise > surprising(surprise.size))
    if failing.any():
        failing &= _mostly_clutter(fit, onsets)[:, None] & ~_objects_moved_out(fit, cuts)
    scores = np.where(failing, surprise, -1.0) if failing.any() else fall
    at, side = np.unravel_index(scores.argmax(), scores.shape)
    where, message = stretches.where(), "the unexplained detections keep their spread"
    if failing.any():
        upper, cut, axis = np.unravel_index(side, (2, *cuts.shape))
        where = stretches.between(onsets[at], total - 1)
        message = (
            f"{seen[1, at, side]:.0%} of the unexplained detections have "
            f"{stretches.wording.axis(int(axis), size)} {'above' if upper else 'below'} "
            f"{cuts[cut, axis]:.4g}, against {seen[0, at, side]:.0%} before. Part of the field has "
            "gone dark or bright, so the rates and objects from there on are those of the rest: "
            "run the two parts of the recording apart, each with its own `region`"
        )
    return Check("spread", where, fall[at, side], limit, not failing.any(), f"{where}: {message}")


def _mostly_clutter(fit: SensorFit, onsets: Integers) -> np.ndarray:
    """(O,) whether at most half the strays began an object, both before and after each onset."""
    looks, total = fit.looks, len(fit.times)
    first = looks.scan[np.unique(looks.label, return_index=True)[1]]
    # The looks are of a sample of the known objects.
    sampled = fit.counts.held / np.bincount(looks.scan, minlength=total).clip(1)
    excess = fit.counts.unexplained - 2 * sampled * np.bincount(first, minlength=total)
    running = np.where(np.arange(total) > _CONFIRMING, excess, 0.0).cumsum()
    return np.asarray((running[onsets - 1] >= 0) & (running[-1] >= running[onsets - 1]))


def _objects_moved_out(fit: SensorFit, cuts: Floats) -> np.ndarray:
    """(14 Z,) whether the last objects on each side of the cuts (7, Z) lived on beyond it."""
    scan, label, *_, place = fit.residuals
    every = 1 + len(scan) // _MOST_STRAYS
    moved = np.zeros(2 * cuts.size, bool)
    last = len(label) - 1 - np.unique(label[::-1], return_index=True)[1]
    ends = place[last[label[last].searchsorted(label[::every])]]
    below, ends_below = ((x[:, None] < cuts).reshape(-1, cuts.size) for x in (place[::every], ends))
    for side, (inside, stays) in enumerate(
        zip(np.c_[below, ~below].T, np.c_[ends_below, ~ends_below].T, strict=True)
    ):
        rows = np.flatnonzero(inside)
        latest = rows[int((1 - _LATEST) * len(rows)) :]
        moved[side] = 2 * stays[latest].sum() < len(latest)
    return moved
