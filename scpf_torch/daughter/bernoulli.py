"""The Poisson multi-Bernoulli update, whose likelihood is the one to fit settings by.

The PHD-type filters forget that an object yields at most one detection. After a miss they cut its
weight to about 1 - pd, however sure they were of it, and their likelihood peaks at the wrong pd.
Here a component that has been detected is a *track*, and its weight r is the probability that it
exists. Objects not yet detected stay Poisson. With psi = r pd l(z|x) / (1 - r pd), and b_z the
intensity of clutter and of first detections:

    L = exp(-∫b) prod_tracks (1 - r pd) sum over one-to-one matchings of
        prod_{matched} psi  prod_{other z} b_z

Belief propagation does the sum (Williams and Lau), exactly where the pairs form no loop. Each
track's hypotheses are then matched by one Gaussian. Only tracks have labels of 0 or more.
"""

from __future__ import annotations

import copy

import torch
from torch import Tensor

from scpf_torch.core.birth import Birth
from scpf_torch.core.counts import Poisson
from scpf_torch.core.mixture import GaussianMixture, Reduction
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor
from scpf_torch.core.tensors import ratio
from scpf_torch.daughter.gated import Innovations
from scpf_torch.daughter.interface import DaughterFilter
from scpf_torch.daughter.state import Prediction
from scpf_torch.kernels.eager.reduce import pack, where
from scpf_torch.kernels.eager.update import detected_components, gate
from scpf_torch.kernels.interface import Assignment, Components, Loadings, Pairs, UpdateTerms

_DOUBT = 1e-7  # no detection is quite certain, so that its odds are finite
_FAINTEST = 1e-12  # the least background, as a share of the pairs: messages subtract from the sum
_ROUNDS = 30


class MultiBernoulli(DaughterFilter):
    """The filter "pmb". Its clutter is Poisson, with the mean of the sensor's."""

    def innovate(
        self,
        prediction: Prediction,
        scan: Scan,
        sensor: Sensor,
        birth: Birth | None,
        first_label: int,
        backend: str,
    ) -> Innovations:
        """Each track's `found` and `missed` are divided by 1 - r pd."""
        if not isinstance(sensor.clutter.count, Poisson):
            sensor = copy.copy(sensor)
            sensor.clutter = copy.copy(sensor.clutter)
            sensor.clutter.count = Poisson.matching(sensor.clutter.count)
        innovations = super().innovate(prediction, scan, sensor, birth, first_label, backend)
        terms = innovations.terms
        seen = terms.counts.object_mean[:, None].to(terms.found) * terms.found
        unseen = (1 - seen * (terms.mixture.labels >= 0)).clamp(min=_DOUBT)
        return innovations._replace(
            terms=terms._replace(found=terms.found / unseen, missed=terms.missed / unseen),
            miss=innovations.unseen_missed.double(),
        )

    def update(
        self, innovations: Innovations, reduction: Reduction
    ) -> tuple[GaussianMixture, Assignment]:
        return update(innovations.terms, reduction)

    def correct(
        self, innovations: Innovations, pairs: Pairs, reduction: Reduction, loadings: Loadings
    ) -> tuple[Components, Assignment]:
        return correct(innovations.terms, pairs, reduction, loadings)


def update(terms: UpdateTerms, reduction: Reduction) -> tuple[GaussianMixture, Assignment]:
    """As `Backend.update`, for the terms of `MultiBernoulli.innovate`."""
    parts, assignment = correct(terms, gate(terms, reduction.gate), reduction)
    means = parts.moments[..., 0]
    return GaussianMixture.trusted(
        parts.weights, means, parts.covariances, parts.labels
    ), assignment


def correct(
    terms: UpdateTerms, pairs: Pairs, reduction: Reduction, loadings: Loadings | None = None
) -> tuple[Components, Assignment]:
    """The posterior components (N, J'), and an assignment whose `from_object` is their weights."""
    (particles, components), size = terms.found.shape, len(terms.detections)
    counts, is_track = terms.counts, (terms.mixture.labels >= 0).expand(particles, components)
    objects = counts.object_mean.expand(particles)[:, None]
    particle = pairs.component // max(components, 1)
    slot, tracked = particle * size + pairs.detection, is_track.flatten()[pairs.component]
    intensity = objects[particle, 0] * pairs.weight

    born = (objects * terms.newborn.weights).expand(particles, size)
    background = (born + counts.clutter_mean[..., None] * terms.clutter_density).flatten()
    background = background.index_add(0, slot, intensity * ~tracked)
    chance, free, unclaimed, log_sum = match(
        intensity * tracked, pairs.component, slot, background.view(particles, size), components
    )
    # The Poisson laws' terms hold exp(-r pd) for each track, where 1 - r pd belongs.
    odds = objects * terms.found * is_track
    log_silence = (odds / (1 + odds) - odds.log1p()).sum(-1)
    log_likelihood = counts.log_objects[..., 0] + counts.log_clutter[..., 0] + log_silence + log_sum

    # A track's hypotheses share its place among J + M; first detections share their detection's.
    places = torch.arange(particles * (components + size), device=slot.device).view(particles, -1)
    weight = chance + intensity * ~tracked * unclaimed.flatten()[slot]
    keep = where(weight > reduction.prune**2)
    pairs = Pairs(pairs.component[keep], pairs.detection[keep], weight[keep])
    column = torch.where(tracked[keep], pairs.component % max(components, 1), components + pairs[1])
    old = _listed(terms.mixture, objects * terms.missed * free, loadings and loadings.mixture)
    new = _listed(terms.newborn, born * unclaimed, loadings and loadings.newborn)
    whole = Components(*(torch.cat(x, 1).flatten(0, 1) for x in zip(old, new, strict=True)))
    detected = detected_components(terms, pairs, loadings, 0.0)
    parts = _matched(whole, detected, places[particle[keep], column])
    parts = parts.take(where(parts.weights > reduction.prune))
    parts = pack(parts, particles, reduction.max_components)
    return parts, Assignment(log_likelihood, parts.weights.double(), objects[:, 0], born[:, :0])


def match(
    odds: Tensor, track: Tensor, slot: Tensor, background: Tensor, tracks: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Sum over the one-to-one matchings of L pairs, for N particles.

    Args:
        odds: (L,) psi.
        track: (L,) an index into the flattened (N, J).
        slot: (L,) an index into the flattened (N, M).
        background: (N, M) b_z.
        tracks: J.

    Returns:
        The probability (L,) of each pair; that (N, J) of each track being free; that (N, M) of
        each detection being free, over b_z; and Bethe's log (N,) of the sum.
    """
    particles, size = background.shape
    ones, flat = odds.new_ones(particles * tracks), background.flatten()
    reachable = flat.index_add(0, slot, odds).detach()
    flat = flat.maximum(_FAINTEST * reachable).clamp(min=1e-100)
    floor, claim = flat[slot], odds
    for _ in range(_ROUNDS):
        offer = 1 / (flat.index_add(0, slot, claim)[slot] - claim).maximum(floor / 2)
        wish = odds * offer
        by_track = ones.index_add(0, track, wish)
        before, claim = claim, odds / (by_track[track] - wish).clamp(min=0.5)
        if torch.allclose(claim, before, rtol=1e-5, atol=0):
            break
    by_slot = flat.index_add(0, slot, claim).view(particles, size)
    by_track = by_track.view(particles, tracks)
    twice = odds.new_zeros(particles).index_add(0, slot // max(size, 1), (claim * offer).log1p())
    log_sum = by_track.log().sum(-1) + by_slot.log().sum(-1) - twice
    log_sum = torch.where((reachable > 0).view(particles, size).all(-1), log_sum, -torch.inf)
    return wish / by_track.flatten()[track], 1 / by_track, 1 / by_slot, log_sum


def _listed(mixture: GaussianMixture, weights: Tensor, loadings: Tensor | None) -> Components:
    """A mixture that broadcasts to the weights (N, J), with every field as (N, J, ...)."""
    batch, size = weights.shape, mixture.means.shape[-1]
    moments = mixture.means.expand(*batch, size)[..., None]
    return Components(
        torch.arange(batch[0], device=weights.device)[:, None].expand(batch),
        weights.to(moments),
        moments if loadings is None else torch.cat([moments, loadings], -1),
        mixture.covariances.expand(*batch, size, size),
        mixture.labels.expand(batch),
    )


def _matched(whole: Components, more: Components, place: Tensor) -> Components:
    """Each component, together with those of `more` at its place, as one Gaussian."""
    weights = whole.weights.index_add(0, place, more.weights)
    own = ratio(whole.weights, weights)[:, None, None]
    share = (more.weights / weights[place])[:, None, None]
    moments = (own * whole.moments).index_add(0, place, share * more.moments)
    apart, further = whole.moments - moments, more.moments - moments[place]
    covariances = (own * (whole.covariances + apart @ apart.mT)).index_add(
        0, place, share * (more.covariances + further @ further.mT)
    )
    return Components(whole.particle, weights, moments, covariances, whole.labels)
