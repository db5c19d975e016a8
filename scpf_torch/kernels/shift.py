"""Finding the shift of the expected detections that explains a scan.

This is the compiled search, which runs on the host and has no gradient. The Gaussian parent uses
it on any device, and the guided proposal on the CPU.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from scpf_torch.kernels.compiled.hypotheses import Beam, Scene
from scpf_torch.kernels.compiled.jit import Floats, Integers, array, strided
from scpf_torch.kernels.compiled.maps import spread
from scpf_torch.kernels.compiled.modes import choose_modes
from scpf_torch.kernels.compiled.search import search_all
from scpf_torch.kernels.interface import UpdateTerms, search_axes

Numbers = TypeVar("Numbers", Tensor, Floats)

MODES = 8  # the most distant explanations of one scan that are told apart
_FAINTEST = 1e-100  # the background where there is neither clutter nor birth


class Gaussians(NamedTuple, Generic[Numbers]):
    """A mixture of H Gaussians over K variables.

    Attributes:
        log_weights: (..., H).
        means: (..., H, K).
        covariances: (..., H, K, K).
    """

    log_weights: Numbers
    means: Numbers
    covariances: Numbers


class Matches(NamedTuple):
    """L pairs of a `component` among the flattened (N, J) and a `detection`, with their chances."""

    component: Integers
    detection: Integers
    probability: Floats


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
        background: (N, M) as the function of that name.
    """

    log_weight: Floats
    mean: Floats
    covariance: Floats
    ranks: Integers
    modes: Floats
    matches: Matches
    background: Floats


def background(terms: UpdateTerms) -> Tensor:
    """(N, M) the intensity of clutter and of first detections, in float64."""
    born = terms.counts.object_mean[..., None] * terms.newborn.weights
    false = terms.counts.clutter_mean[..., None] * terms.clutter_density
    return (born + false).double().clamp(min=_FAINTEST)


@lru_cache(maxsize=256)
def hops(number: int) -> Integers:
    """An order of so many sorted things that hops about among them."""
    return ((np.arange(number) * 0.6180339887498949) % 1).argsort()


def _scene(
    terms: UpdateTerms, loadings: Floats, index: Integers | None = None
) -> tuple[Scene, Integers, Integers, Floats]:
    """The search's scene and axes, the order (M,) of its detections, and the background (N, M).

    That order hops about the scene, and does not depend on the order given.
    """
    detections, counts, expected = array(terms.detections, 2), terms.counts, terms.expected
    order, width = np.lexsort(detections.T)[hops(len(detections))], detections.shape[1]
    objects, base = array(counts.object_mean, 1)[:, None], np.empty((len(loadings), len(order)))
    false = array(counts.clutter_mean, 1)[:, None] * array(terms.clutter_density, 2)
    np.maximum(objects * array(terms.newborn.weights, 2) + false, _FAINTEST, out=base)
    own = [array(terms.found, 2), array(expected.mean, 3)]
    own += [array(x, 4) for x in (expected.jacobian, expected.noise, terms.mixture.covariances)]
    if index is not None:
        own = [picked(x, index) for x in own]
    extra = terms.extra_variance
    scene = Scene(
        objects * own[0],
        own[1],
        np.ascontiguousarray(loadings),
        spread(*own[2:]),
        base.take(order, 1),
        detections.take(order, 0),
        np.zeros(detections.shape) if extra is None else strided(extra).take(order, 0),
        np.array(terms.periods or [0.0] * width, dtype=np.float64),
    )
    return scene, np.array([*search_axes(width, terms.periods), -1, -1][:2]), order, base


def picked(values: Floats, index: Integers) -> Floats:
    """(N, J', ...) the components (N, J') of values (N|1, J|1, ...). One for all stays so."""
    rows, components = values.shape[:2]
    if components == 1:
        return values
    places = index + components * np.arange(rows)[:, None]
    return values.reshape(rows * components, *values.shape[2:]).take(places, 0)


def _beam(room: int, size: int) -> Beam:
    numbers = np.zeros(room), np.zeros((room, size)), np.zeros((room, size, size))
    return Beam(*numbers, np.zeros(room, np.int64), np.zeros(room, np.int64))


def best_shifts(
    terms: UpdateTerms,
    loadings: Floats,
    prior: Gaussians[Floats],
    gate: float,
    keep: int,
    index: Integers | None = None,
) -> Gaussians[Floats]:
    """The `keep` heaviest Gaussians (N, keep) of each particle's posterior, not normalised.

    `loadings` (N, J, Z, K) say how the expected detections move with the K variables. With an
    `index` (N, J) they are those of these components, and the others are left out.
    """
    scene, axes, *_ = _scene(terms, loadings, index)
    particles, start = len(loadings), map(np.ascontiguousarray, prior)
    out = _beam(particles * keep, loadings.shape[-1])
    search_all(particles, scene, *start, float(gate), axes, out)
    return Gaussians(*(x.reshape(particles, keep, *x.shape[1:]) for x in out[:3]))


def explain(
    terms: UpdateTerms, loadings: Floats, prior: Gaussians[Floats], gate: float, ranks: Integers
) -> Explanation:
    """The mode of each particle's posterior that `ranks` (N,) name: see `choose_modes`."""
    scenes, axes, order, base = _scene(terms, loadings)
    (particles, components), size = terms.found.shape, max(len(order), 1)
    out, modes = _beam(particles, loadings.shape[-1]), np.full((particles, MODES), -np.inf)
    taken, spots = ranks.copy(), strided(torch.rand(particles, device="cpu"))
    start = map(np.ascontiguousarray, prior)
    triples, chances = choose_modes(scenes, *start, float(gate), axes, taken, spots, modes, out)
    codes = (triples[:, 0] * components + triples[:, 1]) * size + order[triples[:, 2]]
    rising = codes.argsort(kind="stable")
    codes, first = codes[rising], np.ones(len(codes), bool)
    first[1:] = codes[1:] != codes[:-1]
    component, detection = divmod(codes[first], size)
    matches = Matches(component, detection, np.add.reduceat(chances[rising], first.nonzero()[0]))
    return Explanation(*out[:3], taken, modes, matches, base)
