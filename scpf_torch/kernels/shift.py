"""Finding the shift of the expected detections that explains a scan.

The search branches on the data, so it has no torch form: it runs compiled on the CPU, whatever
the device, and has no gradient. Only proposals and the Gaussian parent use it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from scpf_torch.kernels.compiled.hypotheses import Scene, new_beam
from scpf_torch.kernels.compiled.jit import Integers, array, thread_count
from scpf_torch.kernels.compiled.modes import choose_modes
from scpf_torch.kernels.compiled.search import search_all
from scpf_torch.kernels.interface import UpdateTerms, search_axes

MODES = 8  # the most distant explanations of one scan that are told apart
_FAINTEST = 1e-100  # the background where there is neither clutter nor birth


class Gaussians(NamedTuple):
    """A mixture of H Gaussians over K variables.

    Attributes:
        log_weights: (..., H).
        means: (..., H, K).
        covariances: (..., H, K, K).
    """

    log_weights: Tensor
    means: Tensor
    covariances: Tensor


class Matches(NamedTuple):
    """L pairs of a `component` among the flattened (N, J) and a `detection`, with their chances."""

    component: Tensor
    detection: Tensor
    probability: Tensor


class Explanation(NamedTuple):
    """One mode of the posterior of K variables, for each of N particles.

    Attributes:
        log_weight: (N,) the prior expectation, over what the choice of the mode stands for, of
            prod_z (background + sum of pair intensities).
        mean: (N, K).
        covariance: (N, K, K).
        ranks: (N,) the mode taken, where the one with the heaviest hypothesis is 0.
        modes: (N, MODES) the log weight of each, or minus infinity.
        matches: The pairs that it rests on.
    """

    log_weight: Tensor
    mean: Tensor
    covariance: Tensor
    ranks: Tensor
    modes: Tensor
    matches: Matches


def background(terms: UpdateTerms) -> Tensor:
    """(N, M) the intensity of clutter and of first detections, in float64."""
    born = terms.counts.object_mean[..., None] * terms.newborn.weights
    false = terms.counts.clutter_mean[..., None] * terms.clutter_density
    return (born + false).double().clamp(min=_FAINTEST)


def _scattered(detections: np.ndarray) -> Integers:
    """An order that hops about the scene, and does not depend on the order given."""
    hops = (np.arange(len(detections)) * 0.6180339887498949) % 1
    return np.lexsort(detections.T)[hops.argsort()]


def _inputs(
    terms: UpdateTerms, loadings: Tensor, prior: Gaussians
) -> tuple[Scene, Sequence[np.ndarray], Integers, Integers]:
    order = _scattered(detections := array(terms.detections, 2))
    extra = (
        np.zeros_like(detections)
        if terms.extra_variance is None
        else array(terms.extra_variance, 2)
    )
    width = detections.shape[1]
    scene = Scene(
        array(terms.counts.object_mean[..., None] * terms.found, 2),
        array(terms.expected.mean, 3),
        array(loadings, 4),
        array(terms.expected.covariance(terms.mixture.covariances), 4),
        array(background(terms), 2).take(order, -1),
        detections[order],
        extra[order],
        np.array(terms.periods or [0.0] * width, dtype=np.float64),
    )
    start = (array(prior.log_weights, 2), array(prior.means, 3), array(prior.covariances, 4))
    return scene, start, np.array([*search_axes(width, terms.periods), -1, -1][:2]), order


def best_shifts(
    terms: UpdateTerms, loadings: Tensor, prior: Gaussians, gate: float, keep: int
) -> Gaussians:
    """The `keep` heaviest Gaussians (N, keep) of each particle's posterior, not normalised.

    `loadings` (N, J, Z, K) say how the expected detections move with the K variables.
    """
    scene, start, axes, _ = _inputs(terms, loadings, prior)
    particles = len(loadings)
    out = new_beam(particles * keep, loadings.shape[-1])
    thread_count(particles)
    search_all(scene, *start, float(gate), axes, out)
    found = (torch.from_numpy(x).unflatten(0, (particles, keep)) for x in out[:3])
    return Gaussians(*(x.to(loadings.device) for x in found))


def explain(
    terms: UpdateTerms, loadings: Tensor, prior: Gaussians, gate: float, ranks: Tensor
) -> Explanation:
    """The mode of each particle's posterior that `ranks` (N,) name: see `choose_modes`."""
    scenes, start, axes, order = _inputs(terms, loadings, prior)
    (particles, components), size = terms.found.shape, max(len(order), 1)
    out, modes = new_beam(particles, loadings.shape[-1]), np.full((particles, MODES), -np.inf)
    taken, spots = array(ranks, 1).copy(), torch.rand(particles, device="cpu").double().numpy()
    triples, chances = choose_modes(scenes, *start, float(gate), axes, taken, spots, modes, out)
    codes = (triples[:, 0] * components + triples[:, 1]) * size + order[triples[:, 2]]
    codes, which = np.unique(codes, return_inverse=True)
    matches = (codes // size, codes % size, np.bincount(which, chances).astype(np.float64))
    found = [torch.from_numpy(x).to(loadings.device) for x in (*out[:3], taken, modes, *matches)]
    return Explanation._make([*found[:5], Matches(*found[5:])])
