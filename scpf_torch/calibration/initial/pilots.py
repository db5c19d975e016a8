"""Pilot runs: a filter follows the objects through a few scans, and its tracks give the rates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from scpf_torch.calibration.initial.motion import Steps
from scpf_torch.core.sampling import Floats, time_step
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.model.base import Model
from scpf_torch.model.program import Program
from scpf_torch.smoothing.trajectories.lineage import Tracks, trace
from scpf_torch.smoothing.trajectories.scene import Conditioned
from scpf_torch.smoothing.trajectories.tables import trajectories

# A pilot takes the first scans, until it has this many detections, within these many scans.
DETECTIONS, _FEWEST_SCANS, MOST_SCANS = 4000, 20, 300
# A first guess that is far too rough breeds hypotheses without end, at the square of their number
# in cost. A pilot keeps this many for each detection of a scan, or the second number if greater.
_HYPOTHESES, _LEAST_CAP = 60, 3000
_FITTED, _PIECE = 3000, 100  # the detections that a motion is fitted to, in pieces of tracks


class Rates(NamedTuple):
    """What some tracks say of the scene. A track of one detection counts as clutter.

    Attributes:
        initial_objects: The number of objects at the first scan.
        birth_rate: The number born in one unit of time.
        death_rate: 1 / the mean lifetime.
        clutter_rate: The number of false detections in a scan.
        detection: The probability that an object is detected in a scan.
    """

    initial_objects: float
    birth_rate: float
    death_rate: float
    clutter_rate: float
    detection: float


def first_scans(
    recording: Recording, most: int = MOST_SCANS, detections: int = DETECTIONS
) -> Recording:
    """The start of a recording: so many detections, within the `most` scans."""
    enough = recording.starts.searchsorted(detections)
    stop = min(int(np.clip(enough, _FEWEST_SCANS, most)), len(recording))
    return recording.regrouped(
        np.arange(recording.starts[stop]),
        times=recording.times[:stop],
        starts=recording.starts[: stop + 1],
        sensors=recording.sensors and recording.sensors[:stop],
        controls=None,
    )


def hypothesis_cap(recording: Recording) -> int:
    """The `max_components` of a pilot run, if each scan shows most of the objects."""
    return max(_HYPOTHESES * int(np.diff(recording.starts).max(initial=0)), _LEAST_CAP)


def _conditioned(model: Model, scans: Sequence[Scan], cap: int) -> Conditioned:
    cap = min(cap, model.reduction.max_components)
    return Conditioned(Program(model, particles=1, max_components=cap), scans, {})


def log_evidence(model: Model, scans: Sequence[Scan], cap: int) -> float:
    """The log likelihood of the scans under a model with no parent, by the filter "pmb"."""
    given = _conditioned(model, scans, cap)
    with given.running():
        return trace(given)[1].log_likelihood


class Pilot(NamedTuple):
    """The `tracks` that a pilot run found in a `recording`."""

    recording: Recording
    tracks: Tracks

    @classmethod
    def run(
        cls,
        model: Model,
        recording: Recording,
        scans: Sequence[Scan],
        cap: int,
        revise: bool = False,
    ) -> Pilot:
        """Run a model with no parent on the `scans` that it has prepared from the recording.

        The tracks are the filter's likeliest. To `revise` their detections, as the smoother of
        trajectories does, takes twice as long, and helps where objects are seldom detected.
        """
        given = _conditioned(model, scans, cap)
        if revise:
            return cls(recording, trajectories(given).tracks)
        with given.running():
            return cls(recording, trace(given)[0])

    @property
    def links(self) -> int:
        """The number of detections that continue a track."""
        return int((self.tracks.detection >= 0).sum()) - len(self.tracks.diffuse)

    def steps(self) -> Steps:
        """An even sample of the tracks' detections, in pieces, to fit a motion to."""
        recording, seen = self.recording, self.tracks.detection >= 0
        track, index = self.tracks.track[seen], self.tracks.detection[seen]
        opens = (np.arange(len(track)) - track.searchsorted(track)) % _PIECE == 0
        keep = (opens.cumsum() - 1) % -(-len(track) // _FITTED) == 0
        gaps = np.where(opens, -1.0, np.diff(recording.time_of_point[index], prepend=0).clip(0))
        misses = (np.diff(self.tracks.scan[seen], prepend=0) - 1.0).clip(0)
        points, own = recording.points[index[keep]], recording.uncertainty
        variances = np.zeros(len(points)) if own is None else (own[index[keep]] ** 2).mean(1)
        # Far from the origin, rounding would drown the finite differences of the fit.
        centred = points - points[0]
        return Steps(gaps[keep], misses[keep], centred, variances, time_step(recording.times))

    def rates(self, settling: float = 0.0) -> Rates:
        """The rates, each count with half an event added.

        An object that is first seen within `settling` of the first scan was there from the start.
        """
        tracks, times = self.tracks, self.recording.times
        hits = np.bincount(tracks.track, tracks.detection >= 0)
        real = hits > 1
        first, last = (tracks.scan[x][real] for x in (tracks.starts[:-1], tracks.starts[1:] - 1))
        early, detected = times[first] <= times[0] + settling, hits[real].sum()
        lived, deaths = (times[last] - times[first]).sum(), (last < len(times) - 1).sum()
        # Before they are revised, two tracks may hold the same detection.
        taken = np.unique(tracks.detection[real[tracks.track] & (tracks.detection >= 0)])
        return Rates(
            float(early.sum() + 0.5),
            float(((~early).sum() + 0.5) / np.ptp(times)),
            float((deaths + 0.5) / lived),
            float((len(self.recording.points) - len(taken) + 0.5) / len(times)),
            float((detected + 0.5) / ((last - first + 1).sum() + 1)),
        )

    def score_line(self, scores: Floats) -> tuple[float, float]:
        """The centre and slope with which varying scores (R,) add to a detection's log odds.

        They come from a logistic regression of whether a track took the detection.
        """
        true = np.isin(np.arange(len(scores)), self.tracks.detection)
        standard = (scores - scores.mean()) / scores.std()
        prior = logit((true.sum() + 0.5) / (len(true) + 1))

        def loss(line: Floats) -> tuple[float, Floats]:
            odds = prior + line[0] + line[1] * standard
            errors = expit(odds) - true
            value = (np.logaddexp(0, odds) - true * odds).sum() + line @ line / 2
            return value, np.array([errors.sum(), errors @ standard]) + line

        offset, slope = minimize(loss, np.zeros(2), jac=True, bounds=[(None, None), (0, None)]).x
        centre = scores.mean() - (offset / slope * scores.std() if slope else 0.0)
        return float(centre), float(slope / scores.std())
