"""Reassigning the detections, now that each track is known as a whole.

A filter errs most while a track is young. Here each row is matched by what the rest of its track
says, and a track may begin before its first detection, or at an earlier one that no track took.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.kernels.eager.belief import match
from scpf_torch.kernels.interface import LEAST_BACKGROUND
from scpf_torch.smoothing.trajectories.lineage import Evidence, Tracks
from scpf_torch.smoothing.trajectories.linear import Detections, Linear
from scpf_torch.smoothing.trajectories.rivals import log_odds_against
from scpf_torch.smoothing.trajectories.smoother import Smoothed, gate_rows, smooth_track

_LEAD = 5, 50  # a track is tried as far before its start as it is long, within these many scans
_FLAT = 1e4  # times a detection's variance: a prior on the position that moves no estimate
_ROUNDS = 7  # few detections change hands after the fifth
_SWAPS = 1, 3  # the rounds after which tracks may exchange their beginnings
_SWAP_WORK = 2  # the closest passes are tried, until each row has been smoothed so often on average
# A row before a track's start has a wide gate, full of other tracks' detections. It is not tried
# for one whose density under it is this much lower than under the row that holds it.
_OUTBID = 1e-3
_TINY = 1e-300


class Candidates(NamedTuple):
    """E pairs of a `row` and a `detection`, with pd times the detection's `density` under it."""

    row: Integers
    detection: Integers
    density: Floats


def led_in(tracks: Tracks) -> tuple[Tracks, np.ndarray]:
    """The tracks with rows before the start of each diffuse one, and a mask (L,) of those rows."""
    first, lengths = tracks.starts[:-1], np.diff(tracks.starts)
    lead = np.minimum(lengths.clip(*_LEAD), tracks.scan[first]) * tracks.diffuse
    starts = np.append(0, (lengths + lead).cumsum())
    track = np.repeat(np.arange(len(first)), lengths + lead)
    place = np.arange(starts[-1]) - starts[track] - lead[track]
    source, early = first[track] + place.clip(0), place < 0
    longer = tracks._replace(
        starts=starts,
        scan=tracks.scan[source] + place.clip(max=0),
        detection=np.where(early, -1, tracks.detection[source]),
        exists=tracks.exists[source],
        states=tracks.states[source],
        modes=tracks.modes[source],
    )
    return longer, early


class TrackSmoother:
    """The tracks, smoothed with detections that may change. A position has this many `axes`.

    Attributes:
        prior_means, prior_covariances: (I, D, 1), (I, D, D) of each track's first state. The
            position of a diffusely born one has a prior so wide that it moves no estimate.
        taken: (L,) each row's detection.
        rows: The smoothed rows.
        log_densities: (I,) that of each track's detections.
    """

    def __init__(self, tracks: Tracks, model: Linear, data: Detections, axes: int) -> None:
        rows, size, width = *tracks.states.shape, data.points.shape[1]
        self.tracks, self.model, self.data = tracks, model, data
        self.axes, self.width = axes, width
        self.rows = Smoothed(
            *(np.empty((rows, *x)) for x in ([size], [size], [width], [width] * 2))
        )
        first, place, positions = tracks.starts[:-1], np.arange(axes), tracks.states[:, :axes]
        self.prior_means, self.prior_covariances = (
            tracks.prior_mean[..., None],
            tracks.prior_covariance.copy(),
        )
        extent = np.maximum.reduceat(positions, first) - np.minimum.reduceat(positions, first)
        flat = _FLAT * (self.prior_covariances[:, place, place] + extent**2 / _LEAD[1])
        if axes > width:  # a depth is wide already, and any wider would drown a pixel in rounding
            across = np.linalg.eigvalsh(self.prior_covariances[:, :axes, :axes])[:, :1]
            flat = _FLAT * across + extent**2
        self.prior_covariances[:, place, place] += flat * tracks.diffuse[:, None]
        self.taken = tracks.detection.copy()
        self.log_densities = np.array([self._smooth(i) for i in range(len(first))])

    def _smooth(self, i: int) -> float:
        span, prior = (
            self.tracks.starts[i : i + 2],
            (self.prior_means[i].copy(), self.prior_covariances[i]),
        )
        scan = self.tracks.scan
        return float(smooth_track(*span, scan, self.taken, prior, self.model, self.data, self.rows))

    def take(self, taken: Integers) -> bool:
        """Give the rows these detections (L,), and say whether any has changed."""
        changed, self.taken = np.unique(self.tracks.track[taken != self.taken]), taken
        self.log_densities[changed] = [self._smooth(i) for i in changed]
        return len(changed) > 0

    def try_swap(self, pair: Integers, rows: Integers) -> bool:
        """Let two tracks exchange their detections before these two rows, if that is likelier."""
        first = self.tracks.starts[pair]
        length = (rows - first).min()
        one, other = (np.arange(row - length, row) for row in rows)
        earlier = np.concatenate(
            [self.taken[a : b - length] for a, b in zip(first, rows, strict=True)]
        )
        if (earlier >= 0).any() or (self.tracks.scan[one] != self.tracks.scan[other]).any():
            return False
        for swapped in (True, False):
            self.taken[one], self.taken[other] = self.taken[other], self.taken[one]
            found = [self._smooth(i) for i in pair]
            if swapped and sum(found) > self.log_densities[pair].sum():
                self.log_densities[pair] = found
                return True
        return False


def candidates(
    tracks: Tracks, model: Linear, data: Detections, rows: Smoothed, gate: float
) -> Candidates:
    """The detections in the gate of each row."""
    # Complex numbers sort by scan and then by a coordinate, which is any that does not wrap.
    scans = np.repeat(np.arange(len(data.periods)), np.diff(data.starts))
    axis = int((data.periods > 0).any(0).argmin())
    keys = scans + 1j * data.points[:, axis]
    order = keys.argsort()
    reach = gate * np.sqrt(abs(rows.spread[:, axis, axis]) + data.variances[:, axis].max(initial=0))
    reach = np.where(data.periods[:, axis].any(), 1 / _TINY, reach.clip(max=1 / _TINY))
    low, high = (
        keys[order].searchsorted(tracks.scan + 1j * (rows.centre[:, axis] + side * reach))
        for side in (-1, 1)
    )
    high = np.where(model.detection > 0, high, low)
    room, needed = -1, 2 * len(low)
    while room < needed:
        room, pairs, density = needed, np.empty((needed, 2), np.int64), np.empty(needed)
        needed = gate_rows(low, high, order, tracks.scan, data, rows, float(gate), pairs, density)
    row, detection = pairs[:needed].T
    marks = model.marks(row, detection)
    return Candidates(row, detection, model.detection[row] * density[:needed] * marks)


def log_odds_of_mismatch(
    pairs: Candidates, tracks: Tracks, detection: Floats, background: Floats
) -> Floats:
    """(R,) the log odds that each detection is not its track's, if that exists; -inf if false.

    The tracks' other detections are taken as right. `detection` (L,) is the detection probability.
    """
    # Whether a row that holds a detection exists is asked apart, so here it does.
    held, found = tracks.detection >= 0, np.full(len(background), -np.inf)
    odds, background = _odds(pairs, np.where(held, 1.0, tracks.exists), detection, background)
    weight = np.log(odds.clip(_TINY)) - np.log(background[pairs.detection])
    against = log_odds_against(pairs.row, pairs.detection, weight, tracks.detection)
    found[tracks.detection[held]] = against[held]
    return found


def _odds(
    pairs: Candidates, exists: Floats, detection: Floats, background: Floats
) -> tuple[Floats, Floats]:
    """Each pair's density over the probability of a miss (E,), and a background (R,) above 0."""
    odds = pairs.density * (exists / (1 - exists * detection).clip(LEAST_BACKGROUND))[pairs.row]
    floor = LEAST_BACKGROUND * np.bincount(pairs.detection, odds, len(background))
    return odds, np.maximum(background, floor).clip(_TINY)


def matched(
    pairs: Candidates, exists: Floats, detection: Floats, background: Floats
) -> tuple[Floats, Floats]:
    """Each pair's probability (E,) by belief propagation, and its detection's message (E,)."""
    odds, background = _odds(pairs, exists, detection, background)
    arrays = odds, pairs.row, pairs.detection, background[None]
    weights, rows, slots, floors = map(torch.from_numpy, arrays)
    offer = match(weights, rows, slots, floors, len(exists))[0].numpy()
    return odds * offer / (1 + np.bincount(pairs.row, odds * offer, len(exists)))[pairs.row], offer


def _born(tracks: Tracks, model: Linear, log_births: Floats, likelihood: Floats) -> Floats:
    """(L,) the chance of being born by each row, where living through one has this likelihood."""
    track, first = tracks.track, tracks.starts[:-1]
    log_living = np.log((likelihood * np.roll(model.survival, -1)).clip(_TINY))
    before = log_living.cumsum() - log_living
    scores = log_births - (before - before[first][track])
    weights = np.exp(scores - np.maximum.reduceat(scores, first)[track])
    shares = (weights / np.add.reduceat(weights, first)[track]).cumsum()
    return (shares - track).clip(0, 1)


def _winners(pairs: Candidates, chance: Floats, rows: int) -> Integers:
    """(L,) each row's likeliest detection, unless a miss or another row is likelier."""
    order = np.argsort(-chance, kind="stable")
    order = order[np.unique(pairs.row[order], return_index=True)[1]]
    missed = 1 - np.bincount(pairs.row, chance, rows)
    order = order[chance[order] > missed[pairs.row[order]]]
    order = order[np.argsort(-chance[order], kind="stable")]
    order = order[np.unique(pairs.detection[order], return_index=True)[1]]
    taken = np.full(rows, -1)
    taken[pairs.row[order]] = pairs.detection[order]
    return taken


def revise(
    tracks: Tracks,
    early: np.ndarray,
    model: Linear,
    data: Detections,
    evidence: Evidence,
    axes: int,
    gate: float,
    waits: bool,
) -> tuple[Tracks, np.ndarray]:
    """The tracks with their detections reassigned and smoothed states, and the rows (L,) to keep.

    `early` is that of `led_in`. An object `waits` if it can be born before it is first detected.
    """
    track, first, size = tracks.track, tracks.starts[:-1], len(tracks.scan)
    original = np.bincount(track, tracks.detection >= 0).astype(np.float64)
    # A diffuse track begins in the first half of its detections, and any other where it did.
    count = (tracks.detection >= 0).cumsum() - (tracks.detection >= 0)
    may_start = (count - count[first][track] <= (original[track] - 1) // 2) & tracks.diffuse[track]
    log_births = np.where(may_start, np.log(evidence.births.clip(_TINY))[tracks.scan], -np.inf)
    log_births[first[~tracks.diffuse]] = 0.0
    living, born = np.ones(len(first), bool), 1.0 - early
    # The draws of the parent have no say in the association.
    alone = {name: getattr(model, name)[..., :1].copy() for name in ("offset", "reading")}
    smoother = TrackSmoother(tracks, model._replace(**alone), data, axes)
    rows, pd = smoother.rows, model.detection
    for turn in range(_ROUNDS):
        pairs = candidates(tracks, model, data, rows, gate)
        contending = living[track[pairs.row]] & ~(early[pairs.row] & _outbid(pairs, smoother.taken))
        pairs = Candidates._make(x[contending] for x in pairs)
        offer = matched(pairs, born * tracks.exists, pd, evidence.background)[1]
        found = np.bincount(pairs.row, pairs.density * offer, size)
        likelihood = 1 - pd + found
        first_seen = 0.0 if waits else np.log(found.clip(_TINY) / likelihood.clip(_TINY))
        born = _born(tracks, model, log_births + first_seen, likelihood)
        chance = matched(pairs, born * tracks.exists, pd, evidence.background)[0]
        taken = np.where(born > 0.5, _winners(pairs, chance, size), -1)
        # A track that has lost half of its detections was made of other objects' ones.
        living &= ~tracks.diffuse | (2 * np.bincount(track, taken >= 0) > original)
        taken = np.where(living[track], taken, -1)
        changed = smoother.take(taken)
        if turn in _SWAPS:
            changed |= _untangle(smoother, pairs)
        tracks = tracks._replace(detection=smoother.taken)
        if not changed and turn >= _SWAPS[0]:
            break
    revised = tracks._replace(states=rows.mean, exists=born * tracks.exists)
    return revised, living[track] & (born > 0.5)


def _outbid(pairs: Candidates, taken: Integers) -> np.ndarray:
    """(E,) whether each pair's detection is far likelier under the row that has `taken` (L,) it."""
    holds = taken[pairs.row] == pairs.detection
    held = np.bincount(pairs.detection, pairs.density * holds)
    return pairs.density < _OUTBID * held[pairs.detection]


def _untangle(smoother: TrackSmoother, pairs: Candidates) -> bool:
    """Try the other way round where two tracks come closest, and say whether any was likelier.

    Matching row by row cannot undo a crossing that never happened.
    """
    tracks, track = smoother.tracks, smoother.tracks.track
    holder = np.full(len(smoother.data.points) + 1, -1)
    holder[smoother.taken] = np.arange(len(track))
    rows = np.stack([pairs.row, holder[pairs.detection]], 1)
    rows = rows[(rows[:, 1] >= 0) & (rows[:, 0] != rows[:, 1])]
    rows = np.sort(rows[tracks.diffuse[track[rows]].all(1)], 1)
    centres, spread = smoother.rows.centre[rows], smoother.rows.spread.diagonal(0, 1, 2)
    distance = (np.diff(centres, axis=1)[:, 0] ** 2 / spread[rows].sum(1)).sum(1)
    rows = rows[distance.argsort(kind="stable")]
    rows = rows[np.sort(np.unique(track[rows] @ [len(track), 1], return_index=True)[1])]
    work = np.diff(tracks.starts)[track[rows]].sum(1).cumsum()
    return sum(smoother.try_swap(track[x], x) for x in rows[work <= _SWAP_WORK * len(track)]) > 0
