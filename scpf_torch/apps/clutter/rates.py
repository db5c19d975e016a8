"""A step of a log rate that is drawn with the scan's size in mind."""

from __future__ import annotations

import math

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

_SURPRISE = 2.5  # standard deviations of the difference between two Poisson counts
_AIMED = 0.7  # the share of the particles that are proposed so; the others follow the prior


def follow_count(
    name: str, log_rate: Tensor, law: dist.TorchDistribution, before: Tensor, now: int
) -> Tensor:
    """The log rates (N,) after a step from the distribution `law`, of event shape (1,).

    Few draws from that prior land where a sudden change has taken the rate. So when the number of
    detections `now` is far from the last scan's, `before` (N,), most particles are proposed near
    the rate that would explain it, and a `pyro.factor` applies the exact importance weight. A
    negative `before` means that there was no earlier scan.
    """
    change, spread = now - before, (now + before + 2).sqrt()
    surprised = (before >= 0) & (change.abs() > _SURPRISE * spread)
    step = pyro.sample(name, law)
    if not surprised.any():
        return log_rate + step[..., 0]
    rate = (log_rate.exp() + change).clamp(min=1)
    aim = dist.Normal(rate.log() - log_rate, (spread / rate).clamp(max=1))
    # These are sites too, so that a replay of the recorded draws takes the same step.
    aimed = pyro.sample(f"{name}_aimed", dist.Bernoulli(torch.full_like(rate, _AIMED)))
    scatter = pyro.sample(f"{name}_scatter", dist.Normal(torch.zeros_like(rate), 1.0))
    step = torch.where(aimed > 0, aim.loc + aim.scale * scatter, step[..., 0])
    prior = law.log_prob(step[..., None])
    proposal = torch.logaddexp(math.log(_AIMED) + aim.log_prob(step), math.log1p(-_AIMED) + prior)
    pyro.factor(f"{name}_aim", prior - proposal)
    return log_rate + step
