"""The probability of each link: that two successive detections of a track are of one object.

Cut every track just before a scan. Its *head* is the prediction from the detections before the cut,
and its *tail* is the likelihood of those after it, from a backward information filter. As in the
two-filter smoother (Fraser and Potter 1969), the integral of a head times a tail is the likelihood
that they are one object. A link is in doubt where heads and tails could be joined in another way,
or where the object could have died and another been born.

States are counted from each row's smoothed mean, which keeps the quadratic forms small.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit, logsumexp

from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.kernels.interface import LEAST_BACKGROUND
from scpf_torch.smoothing.trajectories.lineage import Evidence, Tracks
from scpf_torch.smoothing.trajectories.linear import Linear
from scpf_torch.smoothing.trajectories.revision import TrackSmoother
from scpf_torch.smoothing.trajectories.rivals import log_odds_against

_NEIGHBOURS = 4  # the nearest tracks that each may be confused with: one on every side
# A track is extended beyond its ends, so that it can be joined to another across a gap. That stops
# where so many misses in a row have this probability, or after this many scans.
_LEAST_GAP, _LONGEST_GAP = 1e-6, 20
_LEAST = 1e-12  # a floor for the probabilities of a miss and of a death, which may be stated as 0


class Quadratic(NamedTuple):
    """Functions exp(constant + vector'x - x' matrix x / 2), of shapes (n,), (n, D), (n, D, D)."""

    constant: Floats
    vector: Floats
    matrix: Floats

    def at(self, rows: Integers) -> Quadratic:
        return Quadratic(*(x[rows] for x in self))

    def integrate(self, mean: Floats, covariance: Floats) -> tuple[Floats, Floats, Floats]:
        """The log integrals against Gaussians (n,), and their gradients (n, D) in the mean.

        The third value is B = (I + matrix covariance)^-1. No covariance needs to be invertible.
        """
        widening = np.eye(mean.shape[1]) + self.matrix @ covariance
        shrink, slope = np.linalg.inv(widening), self.vector - _times(self.matrix, mean)
        gradient = _times(shrink, slope)
        exponent = mean * (self.vector + slope) + slope * _times(covariance, gradient)
        log_integral = self.constant + (exponent.sum(1) - np.linalg.slogdet(widening)[1]) / 2
        return log_integral, gradient, np.asarray(shrink, np.float64)


class _Rows(NamedTuple):
    """The tracks' rows, extended beyond their ends, as n rows in the order of track and scan.

    Attributes:
        track, scan: (n,).
        own: (n,) the row of the tracks that each is, or the nearest one.
        step: (n,) the row whose motion it takes.
        detection: (n,) its detection, or -1.
        centre: (n, D) the smoothed or extrapolated state.
        has_head, has_tail: (n,) whether the track has a detection before it; at it or after it.
    """

    track: Integers
    scan: Integers
    own: Integers
    step: Integers
    detection: Integers
    centre: Floats
    has_head: np.ndarray
    has_tail: np.ndarray

    def by_position(self) -> list[Integers]:
        """The first row of every track, then the second of those that have one, and so on."""
        position = np.arange(len(self.track)) - self.track.searchsorted(self.track)
        return np.split(position.argsort(kind="stable"), np.bincount(position).cumsum()[:-1])


def link_probabilities(
    smoother: TrackSmoother, evidence: Evidence, mismatch: Floats, kinds: Integers, gate: float
) -> Floats:
    """(R,) the probability of each detection's link to the one before it in its track, or NaN.

    A link is wrong if the track changes objects there, or if one of its two detections alone is
    another's, for which `mismatch` (R,) has the log odds. Tracks of unequal `kinds` (I,) cannot
    be confused.
    """
    tracks, found = smoother.tracks, np.full(len(mismatch), np.nan)
    held = np.flatnonzero(tracks.detection >= 0)
    goes_on = np.diff(tracks.track[held], prepend=-1, append=-1) == 0
    later = np.flatnonzero(goes_on[:-1])
    before, after = tracks.detection[held[[later - 1, later]]]
    against = _log_odds_of_switch(smoother, evidence, kinds, gate)[after]
    # To exchange a track's first or last detection is to exchange its head or tail: count it once.
    ends = (mismatch[before], goes_on[later - 1]), (mismatch[after], goes_on[later + 1])
    for odds, is_inner in ends:
        against = np.where(is_inner, against, np.maximum(against, odds))
    for odds, is_inner in ends:
        against = np.where(is_inner, np.logaddexp(against, odds), against)
    found[after] = tracks.exists[held[[later - 1, later]]].min(0) * expit(-against)
    return found


def _log_odds_of_switch(
    smoother: TrackSmoother, evidence: Evidence, kinds: Integers, gate: float
) -> Floats:
    """(R,) the log odds that each detection's track changed objects since its last detection."""
    tracks, model, axes = smoother.tracks, smoother.model, smoother.axes or smoother.width
    rows = _extended(tracks, smoother.rows.mean, model, len(evidence.births), not kinds.any())
    seen = _likelihoods(rows, smoother)
    log_weight, mean, carried = _heads(rows, smoother, seen, evidence)
    tails = _tails(rows, smoother, seen, evidence)
    head, tail = _neighbours(rows, kinds, axes)
    shift = mean[head] + rows.centre[head] - rows.centre[tail]

    # The step across the cut may be in any mode, whichever the present link needed.
    def noises(of: Integers) -> Floats:
        if model.mode_noises.shape[1]:
            return model.mode_noises[rows.scan[of]].swapaxes(0, 1)
        return model.motion_noises[model.step[rows.step[of]]][None]

    spread = (carried + noises(np.arange(len(mean))).max(0))[:, :axes, :axes].trace(0, 1, 2)
    near = (shift[:, :axes] ** 2).sum(1) <= gate**2 * (spread[head] + spread[tail])
    near |= (rows.detection[tail] < 0) | (head == tail) | ~rows.has_head[tail]
    head, tail, shift = head[near], tail[near], shift[near]
    by_mode = [tails.at(tail).integrate(shift, carried[head] + x)[0] for x in noises(head)]
    shares = tracks.modes.mean(0)[:, None] if len(by_mode) > 1 else None
    weight = log_weight[head] + logsumexp(by_mode, 0, shares)

    linked = np.flatnonzero(rows.has_head & rows.has_tail)
    partner = np.full(len(mean), -1)
    partner[linked] = linked
    at_cut = log_odds_against(head, tail, weight, partner)[linked]
    # A link over a gap is cut several times, mostly with the same rivals. The worst cut counts.
    held, found = np.flatnonzero(rows.detection >= 0), np.full(len(evidence.background), -np.inf)
    np.maximum.at(found, rows.detection[held[held.searchsorted(linked)]], at_cut)
    return found


def _extended(tracks: Tracks, means: Floats, model: Linear, scans: int, alike: bool) -> _Rows:
    """The rows of the tracks, and more at each end. `alike` says that there is only one kind."""
    first, last = tracks.starts[:-1], tracks.starts[1:] - 1

    def gap(ends: Integers) -> Integers:
        log_miss = np.log((1 - model.detection[ends]).clip(_LEAST, 1 - _LEAST))
        return np.ceil(np.log(_LEAST_GAP) / log_miss).clip(max=_LONGEST_GAP).astype(np.int64)

    lead = np.minimum(gap(first), tracks.scan[first]) * tracks.diffuse
    lengths = lead + last + 1 - first + np.minimum(gap(last), scans - 1 - tracks.scan[last])
    track = np.repeat(np.arange(len(first)), lengths)
    place = np.arange(len(track)) - (lengths.cumsum() - lengths + lead - first)[track]
    own = place.clip(first[track], last[track])
    beyond = place - own
    scan, detection = tracks.scan[own] + beyond, np.where(beyond == 0, tracks.detection[own], -1)
    inner = (own - np.sign(beyond)).clip(first[track], last[track])
    centre = means[own] + abs(beyond)[:, None] * (means[own] - means[inner])
    # A linear motion is the same for every row of a scan, and knows that scan's time step.
    of_scan = np.full(scans, -1)
    if model.exact and alike:
        of_scan[tracks.scan] = np.arange(len(tracks.scan))
    step = np.where((beyond == 0) | (of_scan[scan] < 0), own, of_scan[scan])
    before = (detection >= 0).cumsum() - (detection >= 0)
    before -= before[track.searchsorted(track)]
    has_tail = (before < np.bincount(track, detection >= 0)[track]) & (
        (before > 0) | tracks.diffuse[track]
    )
    return _Rows(track, scan, own, step, detection, centre, before > 0, has_tail)


def _likelihoods(rows: _Rows, smoother: TrackSmoother) -> Quadratic:
    """Each row's likelihood of its detection, or of its miss."""
    model, data, size = smoother.model, smoother.data, rows.centre.shape[1]
    held = np.flatnonzero(rows.detection >= 0)
    own, detection = rows.own[held], rows.detection[held]
    jacobian, noise = model.jacobians[model.look[own]], model.noises[model.look[own]]
    noise = noise + data.variances[detection, None] * np.eye(smoother.width)
    residual, period = (
        data.points[detection] - model.reading[own, :, 0],
        data.periods[rows.scan[held]],
    )
    residual -= period * np.rint(residual / np.where(period > 0, period, np.inf))
    residual -= _times(jacobian, rows.centre[held] - model.state[own])
    precision = np.linalg.inv(noise)
    weighted = _times(precision, residual)
    log_miss = np.log((1 - model.detection[rows.own]).clip(_LEAST))
    seen = Quadratic(log_miss, np.zeros_like(rows.centre), np.zeros((len(log_miss), size, size)))
    chance = model.detection[own] * model.marks(own, detection)
    exponent = (residual * weighted).sum(1) + np.linalg.slogdet(2 * np.pi * noise)[1]
    seen.constant[held] = np.log(chance.clip(np.finfo(float).tiny)) - exponent / 2
    seen.vector[held] = _times(jacobian.mT, weighted)
    seen.matrix[held] = jacobian.mT @ precision @ jacobian
    return seen


def _step_to(now: Integers, rows: _Rows, model: Linear) -> tuple[Floats, Floats, Floats, Floats]:
    """The offset, F, Q and log survival of the step to each of these rows from the one before."""
    step = rows.step[now]
    transition, noise = model.transitions[model.step[step]], model.motion_noises[model.step[step]]
    offset = model.offset[step, :, 0] + _times(transition, rows.centre[now - 1]) - rows.centre[now]
    return offset, transition, noise, np.log(model.survival[step].clip(_LEAST))


def _heads(
    rows: _Rows, smoother: TrackSmoother, seen: Quadratic, evidence: Evidence
) -> tuple[Floats, Floats, Floats]:
    """Each row's predicted mean (n, D) and covariance (n, D, D), the last step's noise left out.

    Before these comes the log odds (n,) that the object lived undetected from its last detection
    until this scan, against its never being detected again.
    """
    model, (first, *later) = smoother.model, rows.by_position()
    following = rows.step[
        np.where(np.diff(rows.track, append=-1) == 0, 1, 0) + np.arange(len(rows.own))
    ]
    survival, left = model.survival[following], len(evidence.births) - 1 - rows.scan
    hidden = survival * (1 - model.detection[rows.own])
    lasting = hidden**left
    never_again = (1 - survival) * (1 - lasting) / (1 - hidden).clip(_LEAST) + lasting
    log_weight, mean = np.zeros(len(left)), np.zeros_like(rows.centre)
    carried, after = np.zeros_like(seen.matrix), np.zeros_like(seen.matrix)
    weight_after, mean_after = log_weight.copy(), mean.copy()

    def update(now: Integers, covariance: Floats) -> None:
        _, gradient, shrink = seen.at(now).integrate(mean[now], covariance)
        mean_after[now], after[now] = mean[now] + _times(covariance, gradient), covariance @ shrink
        ending, missed = (
            -np.log(never_again[now].clip(_LEAST)),
            log_weight[now] + seen.constant[now],
        )
        weight_after[now] = np.where(rows.detection[now] >= 0, ending, missed)

    mean[first] = smoother.prior_means[..., 0] - rows.centre[first]
    mean[first, : smoother.axes] *= ~smoother.tracks.diffuse[:, None]
    update(first, smoother.prior_covariances)
    for now in later:
        offset, transition, noise, log_survival = _step_to(now, rows, model)
        mean[now] = offset + _times(transition, mean_after[now - 1])
        carried[now] = transition @ after[now - 1] @ transition.mT
        log_weight[now] = weight_after[now - 1] + log_survival
        update(now, carried[now] + noise)
    return log_weight, mean, carried


def _tails(rows: _Rows, smoother: TrackSmoother, seen: Quadratic, evidence: Evidence) -> Quadratic:
    """Each row's likelihood of the track from there on, over that under a newborn object."""
    tails = Quadratic(*(x.copy() for x in seen))
    for now in reversed(rows.by_position()[1:]):
        now = now[rows.has_tail[now]]
        offset, transition, noise, log_survival = _step_to(now, rows, smoother.model)
        log_integral, gradient, shrink = tails.at(now).integrate(offset, noise)
        tails.constant[now - 1] += log_integral + log_survival
        tails.vector[now - 1] += _times(transition.mT, gradient)
        tails.matrix[now - 1] += transition.mT @ shrink @ tails.matrix[now] @ transition

    # A newborn object has the track's own prior, moved to where the detection is.
    held = np.flatnonzero(rows.detection >= 0)
    mean = smoother.prior_means[rows.track[held], :, 0] - rows.centre[held]
    mean[:, : smoother.axes or smoother.width] = 0
    prior = mean, smoother.prior_covariances[rows.track[held]]
    born = np.log(evidence.newborn[rows.detection[held]].clip(np.finfo(float).tiny))
    born = np.maximum(born, seen.constant[held] + np.log(LEAST_BACKGROUND))
    born += tails.at(held).integrate(*prior)[0] - seen.at(held).integrate(*prior)[0]
    with_tail = np.flatnonzero(rows.has_tail)
    tails.constant[with_tail] -= born[held.searchsorted(with_tail)]
    return tails


def _neighbours(rows: _Rows, kinds: Integers, axes: int) -> tuple[Integers, Integers]:
    """Pairs of a row with a head and a nearby row of the same scan with a tail, itself included."""
    size, positions = len(rows.scan), rows.centre[:, :axes]
    apart = 2 * np.linalg.norm(np.ptp(positions, axis=0)) + 1
    points = np.c_[2 * apart * (rows.scan * (kinds.max() + 1) + kinds[rows.track]), positions]
    nearest = KDTree(points).query(points, _NEIGHBOURS + 1, distance_upper_bound=apart)[1]
    one, other = np.nonzero(nearest < size)[0], nearest[nearest < size]
    both_ways = np.r_[one * size + other, other * size + one, np.arange(size) * (size + 1)]
    both_ways.sort()  # which with `diff` is several times as fast as `unique`
    head, tail = np.divmod(both_ways[np.diff(both_ways, prepend=-1) > 0], size)
    possible = rows.has_head[head] & rows.has_tail[tail]
    return head[possible], tail[possible]


def _times(matrices: np.ndarray, vectors: Floats) -> Floats:
    return np.einsum("nij,nj->ni", matrices, vectors)
