"""`compiled/modes.py` in torch: one mode of the beam that `eager/search.py` leaves."""

from __future__ import annotations

import torch
from torch import Tensor

from scpf_torch.core.logspace import is_zero
from scpf_torch.kernels.compiled.modes import DISTANT, DRAWN, MERGED, NEGLIGIBLE
from scpf_torch.kernels.eager.search import Beam, Block, mixed, taken, whitened


def choose_mode(
    beam: Beam, ranks: Tensor, spots: Tensor, most: int
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The mode of each of the `ranks` (N,), among the `most` heaviest. `spots` (N,) are uniform.

    Returns:
        The log weight (N,) that the choice stands for, the mean (N, K) and covariance (N, K, K),
        the rank (N,) taken, the log weights (N, most) of all modes, and the share (N, B) that each
        hypothesis has in the mode.
    """
    member = _group(beam, ranks == MERGED, most)
    modes, means, covariances, shares = mixed(beam, member)
    total, exists = modes.logsumexp(1), member.any(-1)
    drawn = (modes.softmax(1).cumsum(1) < spots[:, None]).sum(1)
    ranks, is_drawn = torch.where(ranks == DRAWN, drawn, ranks), ranks == DRAWN
    ranks = ranks.minimum(exists.sum(1) - 1).clamp(min=0)
    log_weight, mean, covariance, shares = (
        taken(x, ranks) for x in (modes, means, covariances, shares)
    )
    log_weight, modes = (
        torch.where(is_drawn, total, log_weight),
        modes.masked_fill(~exists, -torch.inf),
    )
    return log_weight, mean, covariance, ranks, modes, shares


@torch.no_grad()
def _group(beam: Beam, merged: Tensor, most: int) -> Tensor:
    """(N, most, B) the members of each mode, from the one with the heaviest hypothesis down."""
    inverse, offsets = whitened(beam)
    widths = (inverse.mT @ inverse).flatten(2) @ beam.covariances.flatten(2).mT - offsets.shape[-1]
    near = (offsets.square().sum(-1) + widths.clamp(min=0) < DISTANT**2) | merged[:, None, None]
    near |= torch.eye(near.shape[1], dtype=torch.bool, device=near.device)
    free, members = ~is_zero(beam.log_weights), []
    for _ in range(most):
        leader = beam.log_weights.masked_fill(~free, -torch.inf).argmax(1)
        members.append(taken(near, leader) & free)
        free = free ^ members[-1]
    return torch.stack(members, 1)


def pair_probabilities(blocks: list[Block], shares: Tensor) -> list[Tensor]:
    """For each block, (N, m, C) each pair's probability, in a mode with these shares (N, B)."""
    flow, found = shares[..., None], []
    for block in reversed(blocks):
        flow, passed = block.merged.mT @ flow, []
        for descent, own in zip(block.descent[::-1], block.shares[::-1], strict=True):
            through = flow * own
            passed.append((through * (through > NEGLIGIBLE)).sum(1))
            flow = (flow * descent).sum(1)[..., None]
        found.append(torch.stack(passed[::-1], 1))
    return found[::-1]
