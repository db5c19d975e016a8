"""The search of `compiled/search.py` in fixed shapes, for a guided proposal on a device.

A small beam takes the first detections one at a time, and its best hypotheses take the others in
two blocks. It is coarser than the compiled search, which costs a proposal only efficiency.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from scpf_torch.core.gaussian import diagonal, invert, log_density, symmetric, wrap
from scpf_torch.core.tensors import placed
from scpf_torch.kernels.compiled.search import PATIENCE
from scpf_torch.kernels.interface import UpdateTerms
from scpf_torch.kernels.shift import Gaussians, background, hops

_BEAM = 16
_CANDIDATES = 32  # components that each of the first detections may belong to
_ONE_BY_ONE, _BLOCK_ENDS = 16, (64, 256)  # further detections would narrow a proposal little
_NEAREST = 4  # components that a detection of a block may belong to


class _Scene(NamedTuple):
    """Components (N, ...): weights, centres (Z,), loadings (Z, K) and spreads (Z, Z) for each."""

    weights: Tensor
    centres: Tensor
    loadings: Tensor
    spreads: Tensor

    def take(self, index: Tensor) -> _Scene:
        """(N, ...) those at an index (N, ...)."""
        return _Scene(*(_taken(x, index) for x in self))


def _taken(values: Tensor, index: Tensor) -> Tensor:
    rows = torch.arange(len(index), device=index.device)
    return values[rows.view(-1, *[1] * (index.dim() - 1)), index]


def _times(first: Tensor, second: Tensor) -> Tensor:
    """The product of matrices that are too small for `@` to be quick."""
    return sum(
        (first[..., k, None] * second[..., None, k, :] for k in range(1, first.shape[-1])),
        first[..., 0, None] * second[..., None, 0, :],
    )


class _Innovations(NamedTuple):
    """Pairs (N, B, ...) under B hypotheses; `cross` (..., Z, K) is their covariance with u."""

    intensity: Tensor
    residual: Tensor
    cross: Tensor
    added: Tensor
    precision: Tensor


def _innovate(
    scene: _Scene,
    points: Tensor,
    extra: Tensor,
    beam: Gaussians[Tensor],
    periods: Sequence[float] | None,
    gate: float,
) -> _Innovations:
    """Detections (m, Z) with variances (m, Z, Z), each against its components (N, m|1, L)."""
    weights, centres, loadings, spreads = (x[:, None] for x in scene)
    means, covariances = beam.means[:, :, None, None], beam.covariances[:, :, None, None]
    shift = _times(loadings, means[..., None])[..., 0]
    residual, cross = (
        wrap(points[:, None] - centres - shift, periods),
        _times(loadings, covariances),
    )
    added = _times(cross, loadings.mT)
    precision, volume = invert(spreads + added + extra[:, None])
    intensity = weights * log_density(residual, precision, volume, gate).exp()
    return _Innovations(intensity, residual, cross, added, precision)


def best_shifts(
    terms: UpdateTerms, loadings: Tensor, prior: Gaussians[Tensor], gate: float, keep: int
) -> Gaussians[Tensor]:
    """As `shift.best_shifts`, in float64. There may be fewer than `keep` Gaussians."""
    particles, components = terms.found.shape
    if not components or not len(terms.detections):
        return prior
    order = terms.detections[:, 0].argsort(stable=True)
    order = order[placed(hops(len(order))[: _BLOCK_ENDS[-1]].copy(), order)]
    points, base = terms.detections[order].double(), background(terms)[..., order]
    base, own = base.expand(particles, -1), terms.extra_variance
    extra = torch.diag_embed(torch.zeros_like(points) if own is None else own[order].double())
    spreads = terms.expected.covariance(terms.mixture.covariances)
    weights = terms.counts.object_mean[..., None] * terms.found
    scene = _Scene(*(x.double() for x in (weights, terms.expected.mean, loadings, spreads)))
    everyone = _Scene(*(x[:, None] for x in scene))

    def likeliest(block: slice, beam: Gaussians[Tensor], number: int) -> _Scene:
        """(N, m, number) each detection's components, under all the hypotheses together."""
        found = _innovate(everyone, points[block], extra[block], beam, terms.periods, gate)
        return scene.take(found.intensity.sum(1).topk(min(number, components)).indices)

    near, beam = likeliest(slice(_ONE_BY_ONE), prior, _CANDIDATES), prior
    free = torch.ones_like(prior.log_weights)  # 1 until a hypothesis has staked u on one pair
    for z in range(min(len(points), _ONE_BY_ONE)):
        one, some = slice(z, z + 1), _Scene(*(x[:, z : z + 1] for x in near))
        found = _innovate(some, points[one], extra[one], beam, terms.periods, gate)
        loose = (diagonal(found.added) > diagonal(some.spreads[:, None] + extra[z])).any(-1)
        pairs = _Innovations(*(x[:, :, 0] for x in found))
        beam, free = _advance(beam, free, pairs, loose[:, :, 0], base[:, z, None])

    best = beam.log_weights.topk(min(keep, beam.log_weights.shape[1])).indices
    beam, start = Gaussians(*(_taken(x, best) for x in beam)), _ONE_BY_ONE
    for end in _BLOCK_ENDS:
        if start < len(points):
            block = slice(start, end)
            near = likeliest(block, beam, _NEAREST)
            found = _innovate(near, points[block], extra[block], beam, terms.periods, gate)
            beam = _absorb(beam, near, found, extra[block], base[:, None, block])
        start = end
    return beam


def _advance(
    beam: Gaussians[Tensor], free: Tensor, pairs: _Innovations, loose: Tensor, base: Tensor
) -> tuple[Gaussians[Tensor], Tensor]:
    """The best children of a beam (N, B), given one detection's pairs (N, B, L) and background."""
    intensity, candidates = pairs.intensity, pairs.intensity.shape[-1]
    pins = (loose & (intensity > 1e-6 * base[..., None])).any(-1)
    # A hypothesis branches on each pair that would pin it down, and else blends them all.
    blended = intensity * ~pins[..., None]
    rest = base + blended.sum(-1)
    log_weights = (
        beam.log_weights[..., None] + torch.cat([intensity - blended, rest[..., None]], -1).log()
    )
    priority = torch.cat(
        [log_weights[..., :-1], log_weights[..., -1:] + PATIENCE * free[..., None]], -1
    )
    chosen = priority.flatten(1).topk(min(max(_BEAM, free.shape[1]), priority[0].numel())).indices
    parent, choice = chosen // (candidates + 1), chosen % (candidates + 1)
    stays = choice == candidates
    single = choice[..., None] == torch.arange(candidates, device=choice.device)
    shares = torch.where(stays[..., None], _taken(blended / rest[..., None], parent), single)

    gain = _times(pairs.cross.mT, pairs.precision)
    step = _times(gain, pairs.residual[..., None])
    step, change = (_taken(x, parent) for x in (step, step * step.mT - _times(gain, pairs.cross)))
    step, change = ((shares[..., None, None] * x).sum(2) for x in (step, change))
    covariances = symmetric(_taken(beam.covariances, parent) + change - step * step.mT)
    means, log_weights = _taken(beam.means, parent) + step[..., 0], log_weights.flatten(1)
    return Gaussians(log_weights.gather(1, chosen), means, covariances), free.gather(
        1, parent
    ) * stays


def _absorb(
    beam: Gaussians[Tensor], near: _Scene, pairs: _Innovations, extra: Tensor, base: Tensor
) -> Gaussians[Tensor]:
    """Update tight hypotheses (N, B) with the pairs (N, B, m, L) of a block, all at once."""
    total = base + pairs.intensity.sum(-1)
    # The square of a pair's probability, so that a doubtful one does not narrow the result.
    trust = (pairs.intensity / total[..., None]).square()[..., None, None]
    pull = _times(near.loadings.mT, invert(near.spreads + extra[:, None])[0])[:, None]
    information = (trust * _times(pull, near.loadings[:, None])).sum((2, 3))
    force = (trust * _times(pull, pairs.residual[..., None])).sum((2, 3))
    covariances = symmetric(invert(invert(beam.covariances)[0] + information)[0])
    means = beam.means + (covariances @ force)[..., 0]
    return Gaussians(beam.log_weights + total.log().sum(-1), means, covariances)
