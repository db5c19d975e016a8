"""The number of objects in a region, after a gated update."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from scpf_torch.core.birth import Birth, UniformBirth
from scpf_torch.core.kind_births import SHARES, DiffuseKinds
from scpf_torch.core.logspace import safe_log
from scpf_torch.core.regions import Box, Region, even_states, share_inside
from scpf_torch.core.tensors import ratio
from scpf_torch.daughter.exact import Evidence
from scpf_torch.daughter.gated import Innovations
from scpf_torch.kernels.eager.update import detected_components
from scpf_torch.kernels.interface import Pairs

_PLACES = 4096  # evenly spread states, which find a region's share to about 0.1%


def unseen_share(
    region: Callable[[Tensor], Tensor], birth: Birth | None, innovations: Innovations
) -> Tensor:
    """() or (N,) the share of the objects that are still undetected that lie in a region."""
    like = innovations.terms.mixture.means

    def share(own: Birth | None) -> Tensor:
        if not isinstance(own, UniformBirth):
            return like.new_zeros(())
        return region(even_states(own.region, _PLACES, like)).to(like).mean()

    if not isinstance(birth, DiffuseKinds):
        return share(birth)
    return innovations.prediction.extras[SHARES] @ torch.stack([*map(share, birth.members)])


def count_in(
    region: Region, innovations: Innovations, pairs: Pairs, birth: Birth | None
) -> tuple[Tensor, Tensor]:
    """The posterior mean and variance (N,) of the count in a region."""
    terms, particles = innovations.terms, len(innovations.miss)
    region = region if callable(region) else Box(region)
    inside = share_inside(region, terms.mixture.means, terms.mixture.covariances)
    unseen = innovations.unseen_missed * unseen_share(region, birth, innovations)
    missed = (terms.missed * inside).sum(-1) + unseen

    pairs = Pairs(*(x[pairs.weight > 0] for x in pairs))
    parts = detected_components(terms, pairs, None, 0.0)
    newborn, born = terms.newborn, terms.born.double().expand(particles, -1)
    within = newborn.weights * share_inside(region, newborn.means, newborn.covariances)
    born_inside = terms._replace(newborn=newborn.reweighted(within)).born.double().expand_as(born)
    pair_inside = pairs.weight * share_inside(region, parts.moments[..., 0], parts.covariances)
    slot = (parts.particle, pairs.detection)
    a = born.index_put(slot, pairs.weight, accumulate=True)
    a_inside = born_inside.index_put(slot, pair_inside, accumulate=True)

    log_c = safe_log(terms.clutter_density.double())
    evidence = Evidence(
        innovations.in_view, innovations.clutter, innovations.miss, safe_log(a), log_c
    )
    mean, variance = evidence.count_in(ratio(missed, innovations.miss), ratio(a_inside, a))
    if innovations.out_of_view is None:
        return mean, variance
    share = ratio((terms.kept * inside).sum(-1), terms.kept.sum(-1)).clamp(max=1)
    hidden = innovations.out_of_view.thin(share.to(torch.float64))
    return mean + hidden.mean, variance + hidden.variance
