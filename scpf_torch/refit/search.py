"""Looking for the modes of the posterior from several starts.

A filter that starts far from the truth may lock on to wrong associations, and the refit then
polishes a wrong answer. So pilot runs start from other draws of the prior, on other segments of the
recording. Each ends near a mode, whose evidence says how much it matters.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scpf_torch.core.birth import DiffuseBirth
from scpf_torch.inference.planning.pilot import Ending, pilot, segment_length
from scpf_torch.inference.smc import ImpossibleScan
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.refit.bundle import Scene
from scpf_torch.refit.mode import ROUNDS, SETTLED, Mode, one_round
from scpf_torch.refit.parents import Parents

_SAME_MODE = 4.0  # two solutions this close, by `Mode.distance`, differ in a few associations only
_PILOT_AGREES = 4.0  # standard deviations, in every number; a pilot's own are somewhat narrow
# The search ends once this many starts have reached the best mode, the first pass included. If any
# went elsewhere there may be more modes, and the second number of starts is tried at least.
CONFIRMED, _FEWEST_IF_ROUGH = 2, 5
# The log evidence rests on a filter's approximations. Between two rounds at one mode it changes by
# up to this many times the root of the number of detections, so smaller differences mean little.
_EVIDENCE_ERROR = 0.5
_LEAST_WEIGHT = 0.01


@dataclass(eq=False)
class _Candidate:
    mode: Mode
    rounds: int = 1
    votes: int = 1


class Found(NamedTuple):
    """What a search found.

    Attributes:
        modes: The heaviest first.
        weights: (n,) their posterior probabilities.
        starts: The number of starts, the first pass included.
        votes: How many of those reached one of these modes.
    """

    modes: list[Mode]
    weights: Floats
    starts: int
    votes: int


def search(parents: Parents, first: Floats, most: int) -> Found:
    """The modes that the first pass's noise (S,) leads to, and up to `most` starts in all."""
    scene, tried = Scene(parents), 1
    found = [_Candidate(one_round(parents, scene, first))]
    for ending, counts in _pilots(parents, scene, found) if most > 1 else ():
        tried += 1
        if ending is not None:
            _consider(parents, scene, found, ending, counts)
        votes = found[0].votes
        if tried >= most or votes == tried > CONFIRMED:
            break
        if votes >= CONFIRMED and tried >= _FEWEST_IF_ROUGH:
            break
    while unsettled := [x for x in _rivals(found) if x.mode.moved > SETTLED and x.rounds < ROUNDS]:
        last = unsettled[0]
        found.remove(last)
        better = one_round(parents, scene, last.mode.noise)
        _add(found, _Candidate(better, last.rounds + 1, last.votes))
    kept = _rivals(found)
    weights = _weights(kept)
    return Found([x.mode for x in kept], weights, tried, sum(x.votes for x in kept))


def _pilots(
    parents: Parents, scene: Scene, found: list[_Candidate]
) -> Iterator[tuple[Ending | None, bool]]:
    """Pilot runs without end, and whether each is independent of what has been found."""
    program, scans = parents.program, scene.scans
    rng, length = np.random.default_rng(program.options.seed), segment_length(scans)
    # Only where objects are unknown and may be anywhere can a run begin in mid-recording.
    anywhere = isinstance(program.layout.birth, DiffuseBirth) and program.layout.objects is None
    free, number = parents.free, 0
    while True:
        draw = rng.normal(size=len(free))
        # A draw and its opposite, which finds a mirror image. The prior's mean is nearer to the
        # truth than a draw is. The best mode so far is often wrong in only a few of its numbers.
        for centre in (draw, -draw, *[0 * draw, None, 0 * draw] * anywhere):
            number += 1
            begin = round((number * _GOLDEN) % 1 * (len(scans) - length)) * anywhere
            best = found[0].mode.noise
            start = best if centre is None else np.where(free, centre, best)
            segment = scans[begin : begin + length]
            yield pilot(program, program.plan, segment, start, 1.0 * free), centre is not None


_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly over the unit interval


def _consider(
    parents: Parents, scene: Scene, found: list[_Candidate], ending: Ending, counts: bool
) -> None:
    """Count a pilot run for the mode that it ended at, or add that mode."""
    for known in found:
        numbers = parents.at(known.mode.noise[None]).numbers[0]
        agrees = abs(numbers - ending.mean) <= _PILOT_AGREES * ending.deviation
        if (agrees | (ending.deviation == 0)).all():
            known.votes += counts
            return
    try:
        mode = one_round(parents, scene, parents.noise_for(ending.mean[None]))
    except ImpossibleScan:
        return
    _add(found, _Candidate(mode, votes=counts))


def _add(found: list[_Candidate], new: _Candidate) -> None:
    """Keep the list in the order of evidence, with one candidate for each mode."""
    for old in [x for x in found if x.mode.distance(new.mode.noise) < _SAME_MODE]:
        found.remove(old)
        better = min(old, new, key=lambda x: x.mode.moved)
        new = _Candidate(better.mode, better.rounds, old.votes + new.votes)
    found.append(new)
    found.sort(key=lambda x: -x.mode.log_evidence)


def _weights(found: list[_Candidate]) -> Floats:
    error = max(_EVIDENCE_ERROR * math.sqrt(found[0].mode.detections), 1.0)
    weights = np.exp([(x.mode.log_evidence - found[0].mode.log_evidence) / error for x in found])
    return weights / weights.sum()


def _rivals(found: list[_Candidate]) -> list[_Candidate]:
    return [x for x, weight in zip(found, _weights(found), strict=True) if weight >= _LEAST_WEIGHT]
