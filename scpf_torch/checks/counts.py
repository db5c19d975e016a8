"""Are the numbers of matched, missed and unexplained detections those that the model predicts?"""

from __future__ import annotations

import numpy as np
from scipy.special import rel_entr

from scpf_torch.checks.found import SETTLING
from scpf_torch.checks.matching import Counts
from scpf_torch.checks.stretches import SENSOR_MOVES, Stretches, count_surprise, share
from scpf_torch.checks.table import Check
from scpf_torch.kernels.compiled.jit import Floats, Integers

# An intensity's weights are only roughly probabilities, so no detection counts as surer than this.
SUREST = 0.9
_DETECTED = 2 / 3  # below this share of the predicted matches, the filter keeps dropping objects
_LOST = 0.4  # below this, most of what ties the parent to earlier scans is gone
_UNEXPLAINED = 3.0  # beyond this many times the predicted clutter, false objects take hold
_OUTVOTED = 1.5  # the same, where the excess alone outnumbers the matches
_FEW = 0.25  # an excess of less than this share of the matches cannot outvote them
_DOUBLED = 0.4  # chance alone hardly ever pairs off this share of the objects
_FROZEN = 4  # a change of frame rate may repeat a scan so many times


def count_checks(stretches: Stretches, counts: Counts) -> list[Check]:
    """The checks of one sensor's counts (T,)."""
    sums = Counts(*stretches.sums(np.transpose(counts)).T)
    return [
        _lost(stretches, sums),
        _detected(stretches, sums),
        _unexplained(stretches, sums, counts),
        _doubled(stretches, sums),
    ]


def _miss_surprise(sums: Counts) -> Floats:
    """The binomial surprise of so few of the held objects being matched; 0 if enough are."""
    predicted = np.minimum(share(sums.expected_matched, sums.held, 0.0), SUREST)
    seen = np.minimum(share(sums.matched, sums.held, 0.0), predicted)
    return np.asarray(sums.held * (rel_entr(seen, predicted) + rel_entr(1 - seen, 1 - predicted)))


def _lost(stretches: Stretches, sums: Counts) -> Check:
    """Objects go missing while their detections turn up elsewhere. A blank scan is not that."""
    found = share(sums.matched, sums.expected_matched)
    excess = sums.unexplained - sums.expected_unexplained + np.sqrt(sums.expected_unexplained)
    missing = sums.expected_matched - sums.matched
    # The extra detections are evidence too, as far as the missing objects account for them.
    overall = share(sums.unexplained, sums.expected_unexplained, 1.0)[0]
    usual = sums.expected_unexplained * max(overall, 1)
    surprise = _miss_surprise(sums) + count_surprise(
        np.minimum(sums.unexplained, usual + missing), usual + 1
    )
    (at,), passed = stretches.worst((found < _LOST) & (excess > missing / 2), surprise)
    where = stretches.where(at)
    message = f"{where}: the filter kept hold of the scene"
    if not passed:
        message = (
            f"{where}: the scene was lost. {sums.matched[at]:.0f} detections matched known objects "
            f"where {sums.expected_matched[at]:.0f} should have, and {sums.unexplained[at]:.0f} "
            "matched none, so the estimates from there on may be far off. Look for a jump or a "
            "change of axes there"
        )
        message += stretches.wording.advice(
            ", and allow the parent larger steps or a wider prior", f". {SENSOR_MOVES}"
        )
    return Check("lost", where, found[at], _LOST, passed, message)


def _detected(stretches: Stretches, sums: Counts) -> Check:
    found = share(sums.matched, sums.expected_matched)
    # A short blackout is common, and costs only information.
    lasting = 4 * sums.expected_matched >= sums.expected_matched[0]
    (at,), passed = stretches.worst((found < _DETECTED) & lasting, _miss_surprise(sums))
    where = stretches.where(at)
    message = (
        f"{where}: known objects were detected {sums.matched[at]:.0f} times, and the model "
        f"predicts {sums.expected_matched[at]:.0f}"
    )
    if not passed:
        message += (
            ". Either the detection probability or the field of view is overstated, or the objects "
            "are not where the model expects: check the noise, the motion, and the axes' directions"
        )
    return Check("detected", where, found[at], _DETECTED, passed, message)


def _unexplained(stretches: Stretches, sums: Counts, counts: Counts) -> Check:
    """Far more than predicted, or a little more in a scene where little else is explained."""
    excess = sums.unexplained - sums.expected_unexplained
    ratio = share(sums.unexplained, sums.expected_unexplained, np.inf)
    ratio[excess == 0] = 1.0
    # Clutter may come in bursts, and a model may say so, which a count's mean does not show.
    steps = np.diff(counts.unexplained - counts.expected_unexplained)[1:]
    burstiness = (steps**2).sum() / max(2 * counts.unexplained[2:].sum(), 1.0)
    surprise = count_surprise(sums.unexplained, sums.expected_unexplained) / max(burstiness, 1.0)
    outvoted = (excess > sums.matched) & (ratio > _OUTVOTED)
    matters = ((ratio > _UNEXPLAINED) & (excess > _FEW * sums.matched)) | outvoted
    lasting = 4 * stretches.lengths >= max(stretches.lengths[0], SETTLING)
    # At first everything is new, so only an excess that stays to the end counts.
    lasting &= stretches.bounds[1] == stretches.lengths[0]
    (at,), passed = stretches.worst(matters & lasting, surprise)
    where = stretches.where(at)
    message = (
        f"{where}: {sums.unexplained[at]:.0f} detections belong to no known object, and the model "
        f"predicts {sums.expected_unexplained[at]:.0f}"
    )
    if not passed:
        message += (
            f"; {sums.matched[at]:.0f} were matched. Raise the clutter or birth rate if they are "
            "false or new, and otherwise the noise of the measurement or of the motion"
        )
    limit = _OUTVOTED if outvoted[at] else _UNEXPLAINED
    return Check("unexplained", where, ratio[at], limit, passed, message)


def _doubled(stretches: Stretches, sums: Counts) -> Check:
    extra = share(sums.twins - sums.neighbours, sums.matched)
    # Twins that are both held count each other, hence half the surprise of a difference of counts.
    surprise = share(np.maximum(sums.twins - sums.neighbours, 0) ** 2, sums.twins + sums.neighbours)
    lasting = 4 * sums.matched >= sums.matched[0]
    (at,), passed = stretches.worst((extra > _DOUBLED) & lasting, surprise / 4)
    where = stretches.where(at)
    message = f"{where}: detections do not come in pairs"
    if not passed:
        message = (
            f"{where}: each matched detection has {extra[at]:.2g} more within its noise than "
            "chance gives, but the model allows an object one detection a scan. Counts are then "
            "too high and error bars too narrow: remove repeated rows, or merge split detections"
        )
    return Check("doubled", where, extra[at], _DOUBLED, passed, message)


def frozen_check(stretches: Stretches, checksums: Integers) -> Check:
    """Does a sensor whose scans used to differ repeat one of them to the last digit?

    Data that are made up without noise repeat from the start, and pass.
    """
    repeats = np.r_[False, (np.diff(checksums) == 0) & (checksums[1:] != 0)]
    edges = np.flatnonzero(np.diff(np.r_[repeats, False])).reshape(-1, 2)
    noisy = np.cumsum(~repeats)[edges[:, 0]] > _FROZEN
    first, last = max(edges[noisy], key=np.ptp, default=(0, 0))
    count, where = int(last - first), stretches.where()
    message = f"{where}: no scan is repeated for long"
    if count > _FROZEN:
        where = stretches.between(first + 1, last)
        message = (
            f"{where}: these {count} scans are exact copies of the one before, as from a stalled "
            "sensor. The filter took them for new readings of a still scene: remove them"
        )
    return Check.at_most("frozen", where, count, _FROZEN, message)
