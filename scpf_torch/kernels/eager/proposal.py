"""A short form of the search, for a guided proposal on a device.

A small beam takes the first detections one at a time, and its best hypotheses take the others in
two blocks. So the number of operator calls does not grow with the scan. The result is coarser than
the whole search's, which makes a proposal less efficient but adds no bias.
"""

from __future__ import annotations

from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.core.gaussian import invert, symmetric
from scpf_torch.kernels.eager.room import Room
from scpf_torch.kernels.eager.search import (
    Beam,
    Candidates,
    Scenes,
    candidates,
    innovate,
    search,
    taken,
)

_ONE_BY_ONE, _BLOCK_ENDS = 16, (64, 256)  # further detections would narrow a proposal little
# The lengths of the lists: hypotheses, rounds of merging them, and the components that one of the
# first detections or one of a block may belong to.
_LENGTHS = {"beam": 16, "merges": 2, "candidates": 32, "nearest": 4}


class _Fixed(Room):
    """Lists of the `_LENGTHS`, whatever they would need."""

    def length(self, name: str, guess: int, most: int) -> int:
        return min(_LENGTHS[name.split()[0]], most)


def best_hypotheses(
    scenes: Scenes, prior: tuple[Tensor, Tensor, Tensor], gate: float, keep: int
) -> Beam:
    """At most `keep` heavy Gaussians of each particle's posterior, not normalised."""
    room, start, size = _Fixed(), _ONE_BY_ONE, scenes.present.shape[1]
    beam, _ = search(scenes, prior, gate, room, min(size, start))
    best = beam.log_weights.topk(min(keep, beam.log_weights.shape[1])).indices
    beam = Beam(*(taken(x, best) for x in beam))
    for end in _BLOCK_ENDS:
        if start < size and scenes.weights.shape[1]:
            _, near = candidates(scenes, slice(start, end), beam, gate, room, "nearest")
            beam = _absorb(scenes, beam, near, gate)
        start = end
    return beam


def _absorb(scenes: Scenes, beam: Beam, near: Candidates, gate: float) -> Beam:
    """Update narrow hypotheses (N, B) with the candidates (N, m, C) of a block, all at once."""
    flat = Candidates._make([*(x.flatten(1, 2) for x in near[:4]), near.idle])
    pairs = innovate(scenes, beam, flat, gate)
    log_odds = pairs.log_odds.unflatten(2, near.log_odds.shape[1:])
    totals = pad(log_odds, (0, 1)).logsumexp(-1, keepdim=True)
    # The square of a pair's probability, so that a doubtful one does not narrow the result.
    trust = (2 * (log_odds - totals)).exp().flatten(2)[..., None, None]
    pull = (trust * (invert(flat.spreads)[0] @ flat.loadings)[:, None]).flatten(2, 3).mT
    information = pull @ flat.loadings.flatten(1, 2)[:, None]
    covariances = symmetric(invert(invert(beam.covariances)[0] + information)[0])
    means = beam.means + (covariances @ (pull @ pairs.residuals.flatten(2)[..., None]))[..., 0]
    return Beam(beam.log_weights + totals.sum((2, 3)), means, covariances, beam.uncommitted)
