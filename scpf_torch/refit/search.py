"""Looking for the modes of the posterior from several starts.

A filter that starts far from the truth may lock on to wrong associations, and the refit then
polishes a wrong answer. So pilot runs start from other draws of the prior, on other segments of the
recording. Each ends near a mode, whose evidence says how much it matters.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scpf_torch.core.birth import DiffuseBirth
from scpf_torch.core.scans import Scan
from scpf_torch.errors import InputError
from scpf_torch.inference.planning.pilot import beliefs, pilot, restarted, segment_length
from scpf_torch.inference.smc import ImpossibleScan
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.refit.annealing import annealed
from scpf_torch.refit.bundle import Scene
from scpf_torch.refit.mode import Mode, one_round
from scpf_torch.refit.parents import Parents

_SAME_MODE = 4.0  # two solutions this close, by `Mode.distance`, differ in a few associations only
_PILOT_AGREES = 4.0  # standard deviations, in every number; a pilot's own are somewhat narrow
# A mode is confirmed once this many starts have reached it, the first pass included. If any start
# went elsewhere there may be more modes, and the second number of starts is tried at least.
CONFIRMED, _FEWEST_IF_ROUGH = 2, 5
# The log evidence rests on a filter's approximations. Between two rounds at one mode it changes by
# up to this many times the root of the number of detections, so smaller differences mean little.
_EVIDENCE_ERROR = 0.5
_LEAST_WEIGHT = 0.01
_ANNEALED_SEGMENTS = 4  # whole tracks need a longer look than a pilot run takes
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly over the unit interval


class Found(NamedTuple):
    """What a search found.

    Attributes:
        modes: The heaviest first.
        weights: (n,) their posterior probabilities.
        starts: The number of starts, the first pass included.
        votes: How many of those reached one of these modes.
        strays: (m, S) the noise at which the others ended.
    """

    modes: list[Mode]
    weights: Floats
    starts: int
    votes: int
    strays: Floats


def search(parents: Parents, first: Floats, most: int, poor: bool) -> Found:
    """The modes that the first pass's noise (S,) leads to, and up to `most` starts in all.

    The search is more thorough if the first pass had a `poor` fit.
    """
    state, tried = _Search(parents, first), 1
    if poor and most > 1 and state.anywhere:
        tried += 1
        with suppress(ImpossibleScan, InputError):
            start = np.where(parents.free, 0, first)
            state.follow(annealed(parents, start, _ANNEALED_SEGMENTS * state.length), 1)
    for segment, start, vote in state.starts():
        votes = state.found[0].votes
        enough = tried >= _FEWEST_IF_ROUGH and (votes >= CONFIRMED or not poor)
        if enough or tried >= most or votes == tried > CONFIRMED:
            break
        tried += 1
        state.try_pilot(segment, start, vote)
    kept = state.settled()
    strays = [*state.strays, *(x.mode.noise for x in state.found if x not in kept)]
    modes, votes = [x.mode for x in kept], sum(x.votes for x in kept)
    return Found(modes, _weights(kept), tried, votes, np.reshape(strays, (-1, len(first))))


@dataclass(eq=False)
class _Candidate:
    mode: Mode
    rounds: int
    votes: int


class _Search:
    """The modes `found` so far, in the order of their evidence, and the `strays` of `Found`."""

    def __init__(self, parents: Parents, first: Floats) -> None:
        self.parents, self.program, self.scene = parents, parents.program, Scene(parents)
        self.length, layout = segment_length(self.scene.scans), parents.program.layout
        # Only where objects are unknown and may be anywhere can a run begin in mid-recording.
        self.anywhere = isinstance(layout.birth, DiffuseBirth) and layout.objects is None
        self.found, self.strays = list[_Candidate](), list[Floats]()
        self.follow(first, 1)

    def starts(self) -> Iterator[tuple[Sequence[Scan], Floats, int]]:
        """Segments and starts (S,) without end, with a vote for each that is independent."""
        scans, free, number = self.scene.scans, self.parents.free, 0
        rng = np.random.default_rng(self.program.options.seed)
        while True:
            draw = rng.normal(size=len(free))
            # A draw and its opposite, which finds a mirror image. The prior's mean is nearer to the
            # truth than a draw is. The best mode so far is often wrong in only a few numbers.
            for centre in (draw, -draw, *[0 * draw, None, 0 * draw] * self.anywhere):
                number, best = number + 1, self.found[0].mode.noise
                begin = round(number * _GOLDEN % 1 * (len(scans) - self.length)) * self.anywhere
                start = best if centre is None else np.where(free, centre, best)
                yield scans[begin : begin + self.length], start, int(centre is not None)

    def try_pilot(self, segment: Sequence[Scan], start: Floats, vote: int) -> None:
        """Count a pilot run for the mode that it ends at, or follow it if it fits its own scans."""
        parents, program = self.parents, self.program
        if (ending := pilot(program, program.plan, segment, start, 1.0 * parents.free)) is None:
            return
        for known in self.found:
            apart = abs(parents.at(known.mode.noise[None]).numbers[0] - ending.mean)
            if ((apart <= _PILOT_AGREES * ending.deviation) | (ending.deviation == 0)).all():
                known.votes += vote
                return
        noise = parents.noise_for(ending.mean[None])
        margin = -math.log(_LEAST_WEIGHT) * _error(sum(len(x.detections) for x in segment))
        with suppress(ImpossibleScan):
            if self._fit(segment, noise) > self._fit(segment, self.found[0].mode.noise) - margin:
                self.follow(noise, vote)
                return
        self.strays.append(noise)

    def _fit(self, segment: Sequence[Scan], noise: Floats) -> float:
        """The log likelihood of some scans at this noise (S,)."""
        plan = replace(self.program.plan, filter="pmb", gaussian=False)
        program = restarted(self.program, plan, noise, 0 * noise)
        try:
            return deque(beliefs(program, segment), 1)[0].log_evidence
        except ImpossibleScan:
            return -math.inf

    def follow(self, noise: Floats, votes: int, rounds: int = 0) -> None:
        """Take a round from this noise (S,), and keep one candidate for each mode."""
        new = _Candidate(one_round(self.parents, self.scene, noise), rounds + 1, votes)
        for old in [x for x in self.found if x.mode.distance(new.mode.noise) < _SAME_MODE]:
            self.found.remove(old)
            better = min(old, new, key=lambda x: x.mode.moved)
            new = _Candidate(better.mode, better.rounds, old.votes + new.votes)
        self.found = sorted([*self.found, new], key=lambda x: -x.mode.log_evidence)

    def settled(self) -> list[_Candidate]:
        """The modes that matter, each after as many rounds as it needs."""
        while True:
            kept = [
                x
                for x, w in zip(self.found, _weights(self.found), strict=True)
                if w >= _LEAST_WEIGHT
            ]
            moving = [x for x in kept if x.mode.needs_round(x.rounds)]
            if not moving:
                return kept
            self.found.remove(last := moving[0])
            self.follow(last.mode.noise, last.votes, last.rounds)


def _error(detections: int) -> float:
    return max(_EVIDENCE_ERROR * math.sqrt(detections), 1.0)


def _weights(found: list[_Candidate]) -> Floats:
    gaps = np.array([x.mode.log_evidence - found[0].mode.log_evidence for x in found])
    weights = np.exp(gaps / _error(found[0].mode.detections))
    return weights / weights.sum()
