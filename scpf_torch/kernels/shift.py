"""The posterior of K Gaussian variables u that shift the expected detections of a scan.

It is found by a beam search over the associations, which exists compiled for the CPU and in torch
for a device. This module prepares their input and chooses between them. The Gaussian step uses one
mode of the posterior, and the guided proposal its heaviest Gaussians.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.tensors import on_host, placed
from scpf_torch.kernels.arrays import Array, converted, indices, namespace, zeros
from scpf_torch.kernels.compiled.hypotheses import Beam, Scene
from scpf_torch.kernels.compiled.jit import Floats, Integers, array
from scpf_torch.kernels.compiled.maps import spread
from scpf_torch.kernels.compiled.modes import NEGLIGIBLE, choose_modes
from scpf_torch.kernels.compiled.search import search_all
from scpf_torch.kernels.eager import modes, proposal, search
from scpf_torch.kernels.eager.room import Room
from scpf_torch.kernels.interface import UpdateTerms, search_axes

Numbers = TypeVar("Numbers", Tensor, Floats)

MODES = 8  # the most modes of one scan's posterior that are told apart
_FAINTEST = 1e-100  # the background where there is neither clutter nor birth
_GOLDEN = 0.6180339887498949
_NO_FACTORS, _NO_ROWS = np.empty((1, 0, 0)), np.empty((1, 0), np.int64)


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
    """(L,) pairs of a `component` among the flattened (N, J) and a `detection`."""

    component: Array
    detection: Array
    probability: Array


class Explanation(NamedTuple):
    """One mode of the posterior of K variables, for each of N particles.

    Attributes:
        log_weight: (N,) the log of the mode's part in the prior expectation of
            prod_z (background + sum of pair intensities). For a mode that was drawn, of the whole.
        mean: (N, K).
        covariance: (N, K, K).
        ranks: (N,) the mode taken, where the one with the heaviest hypothesis is 0.
        modes: (N, MODES) the log weight of each, or minus infinity.
        matches: The pairs that it rests on.
        background: (N, M) as the function of that name.
    """

    log_weight: Array
    mean: Array
    covariance: Array
    ranks: Array
    modes: Array
    matches: Matches
    background: Array


def background(terms: UpdateTerms, like: Array = None) -> Array:
    """(N, M) the intensity of clutter and of first detections, in float64, as `like` holds it."""
    like, counts = terms.counts.object_mean if like is None else like, terms.counts
    objects, born, clutter, density = (
        converted(x, like)
        for x in (counts.object_mean, terms.born, counts.clutter_mean, terms.clutter_density)
    )
    whole = objects[..., None] * born + clutter[..., None] * density
    shape = len(terms.found), len(terms.detections)
    return (whole if whole.shape == shape else whole + zeros(shape, like)).clip(_FAINTEST)


def picked(values: Floats, index: Integers) -> Floats:
    """(N, J', ...) the components (N, J') of values (N|1, J|1, ...). One for all stays so."""
    rows, components = values.shape[:2]
    if components == 1:
        return values
    places = index + components * np.arange(rows)[:, None]
    return values.reshape(rows * components, *values.shape[2:]).take(places, 0)


def _scene(terms: UpdateTerms, loadings: Array, index: Integers | None = None) -> Scene:
    """The scenes of all particles, as `loadings` holds them, with the detections as they came."""
    expected, covariances, rows = terms.expected, terms.mixture.covariances, None
    if terms.factors is not None:
        rows = indices(terms.factors.row, loadings)
        rows = rows if index is None else np.take_along_axis(rows, index, 1)
    if namespace(loadings) is np:
        own = [array(terms.found, 2), array(expected.mean, 3)]
        own += [array(x, 4) for x in (expected.jacobian, expected.noise, covariances)]
        own = own if index is None else [picked(x, index) for x in own]
        found, centres, spreads = own[0], own[1], spread(*own[2:])
    else:
        whole = terms.found, expected.mean, expected.covariance(covariances)
        found, centres, spreads = (converted(x, loadings) for x in whole)
    detections, extra = converted(terms.detections, loadings), terms.extra_variance
    return Scene(
        converted(terms.counts.object_mean, loadings)[..., None] * found,
        centres,
        loadings,
        spreads,
        background(terms, loadings),
        detections,
        zeros(detections.shape, loadings) if extra is None else converted(extra, loadings),
        np.array(terms.periods or [0.0] * detections.shape[1], np.float64),
        _NO_FACTORS if terms.factors is None else converted(terms.factors.table, loadings).mT,
        _NO_ROWS if rows is None else rows,
    )


@lru_cache(maxsize=256)
def _hops(bounds: tuple[int, ...]) -> Integers:
    """An order that hops about among the sorted things between each two bounds."""
    orders = (
        low + (np.arange(high - low) * _GOLDEN % 1).argsort() for low, high in pairwise(bounds)
    )
    return np.concatenate(list(orders))


def _order(detections: Array, bounds: tuple[int, ...]) -> Array:
    """(M,) the order in which the search takes the detections (M, Z) between each two bounds.

    It hops about the scene, so that the first few narrow u, and does not depend on the order in
    which the detections came.
    """
    scans = [np.arange(len(bounds) - 1).repeat(np.diff(bounds))] if len(bounds) > 2 else []
    if namespace(detections) is np:
        return np.lexsort([*detections.T, *scans])[_hops(bounds)]
    order = torch.arange(len(detections), device=detections.device)
    for key in (*detections.detach().T, *(placed(x, order) for x in scans)):
        order = order[key[order].argsort(stable=True)]
    return order[placed(_hops(bounds).copy(), order)]


def _compiled_input(scene: Scene, bounds: tuple[int, ...]) -> tuple[Scene, Integers, Integers]:
    """A scene of arrays in the search's order, the two axes to index it by, and that order (M,)."""
    order: Integers = _order(scene.detections, bounds)
    width = len(scene.periods)
    ordered = Scene(
        np.ascontiguousarray(scene.weights),
        np.ascontiguousarray(scene.centres),
        np.ascontiguousarray(scene.loadings),
        np.ascontiguousarray(scene.spreads),
        scene.background.take(order, 1),
        scene.detections.take(order, 0),
        scene.extra_variance.take(order, 0),
        scene.periods,
        scene.factors.take(order, 1) if scene.factors.shape[2] else scene.factors,
        np.ascontiguousarray(scene.rows),
    )
    return ordered, np.array([*search_axes(width, scene.periods.tolist()), -1, -1][:2]), order


def _torch_input(scene: Scene, bounds: tuple[int, ...]) -> tuple[search.Scenes, Tensor]:
    """A scene of tensors in the search's order, and (N|1, M') that order, padded."""
    like: Array = scene.weights
    edges = np.array(bounds)[:, None]
    places = edges[:-1] + np.arange(np.diff(bounds).max())
    present = placed(places < edges[1:], like)
    order = _order(scene.detections, bounds)[placed(places.clip(max=bounds[-1] - 1), like)]
    each, has_factors = order.expand(len(like), -1), bool(scene.factors.shape[2])
    own: Array = scene
    scenes = search.Scenes(
        own.weights,
        own.centres,
        own.loadings,
        own.spreads,
        own.background.gather(1, each).log(),
        own.detections[order],
        own.extra_variance[order],
        present,
        placed(scene.periods, like) if scene.periods.any() else None,
        search.taken(own.factors.expand(len(like), -1, -1), each) if has_factors else None,
        own.rows if has_factors else None,
    )
    return scenes, order


def _beam(number: int, size: int) -> Beam:
    numbers = np.zeros(number), np.zeros((number, size)), np.zeros((number, size, size))
    return Beam(*numbers, np.zeros(number, np.int64), np.zeros(number, np.int64))


def best_shifts(
    terms: UpdateTerms,
    loadings: Array,
    prior: Gaussians[Array],
    gate: float,
    keep: int,
    index: Integers | None = None,
) -> Gaussians[Array]:
    """At most `keep` heavy Gaussians of each particle's posterior, not normalised.

    `loadings` (N, J, Z, K) are the Jacobians of the expected detections with respect to u. If they
    are a tensor, the short search of `eager/proposal.py` runs. If they are an array, they may be
    those of the components at an `index` (N, J), and the others are then left out.
    """
    scene, bounds = _scene(terms, loadings, index), (0, len(terms.detections))
    if namespace(loadings) is torch:
        beam = proposal.best_hypotheses(_torch_input(scene, bounds)[0], prior, gate, keep)
        return Gaussians(*beam[:3])
    scene, axes, _ = _compiled_input(scene, bounds)
    particles, start = len(loadings), map(np.ascontiguousarray, prior)
    out = _beam(particles * keep, loadings.shape[-1])
    search_all(particles, scene, *start, float(gate), axes, out)
    return Gaussians(*(x.reshape(particles, keep, *x.shape[1:]) for x in out[:3]))


def explain(
    terms: UpdateTerms,
    loadings: Array,
    prior: Gaussians[Array],
    gate: float,
    ranks: Array,
    spots: Floats | None = None,
    bounds: Sequence[int] | None = None,
    room: Room | None = None,
) -> Explanation:
    """One mode of each particle's posterior. It is differentiable if its arguments are tensors.

    Args:
        terms: The scan, at u = 0.
        loadings: (N, J, Z, K) the Jacobians of the expected detections with respect to u.
        prior: (N, H) that of u.
        gate: As in `Reduction`.
        ranks: (N,) the modes to take, as in `choose_modes`.
        spots: (N,) uniform numbers, if any mode is to be drawn.
        bounds: (N + 1,) where the detections of each particle begin, if each has its own.
        room: With buffer capacities, the search runs in torch. Otherwise it is the compiled one.
    """
    scene = _scene(terms, loadings)
    bounds = (0, len(terms.detections)) if bounds is None else tuple(bounds)
    spots = np.zeros(len(ranks)) if spots is None else spots
    if room is not None:
        return _explain_in_torch(scene, prior, gate, ranks, spots, bounds, room)
    has_gradient = namespace(loadings) is torch and torch.is_grad_enabled()
    given = (*scene, *prior, ranks)
    *arrays, taken = given if namespace(loadings) is np else on_host(*given)
    ordered, axes, order = _compiled_input(Scene(*arrays[: len(scene)]), bounds)
    (particles, components), size = terms.found.shape, max(len(order), 1)
    out, weights = _beam(particles, loadings.shape[-1]), np.full((particles, MODES), -np.inf)
    start, taken = map(np.ascontiguousarray, arrays[len(scene) :]), taken.copy()
    choice = np.array(list(pairwise(bounds))), has_gradient, taken, spots
    places, numbers = choose_modes(ordered, *start, float(gate), axes, *choice, weights, out)

    # Several edges of the search's graph may stand for one pair.
    is_pair = places[:, 3] >= 0
    particle, _, _, component, detection = (places[is_pair] if has_gradient else places).T
    codes, pair = _distinct((particle * components + component) * size + order[detection])
    passed = numbers[:, 0] * numbers[:, 1]
    passed = (passed * (passed > NEGLIGIBLE))[is_pair] if has_gradient else passed
    results: list[Array] = [*out[:3], np.bincount(pair, passed, len(codes)).astype(float)]
    if has_gradient:
        from scpf_torch.kernels.adjoint.nodes import Search, Searched

        edges = np.full(len(places), -1)
        edges[is_pair] = pair
        searched = Searched(places, numbers, edges, *divmod(codes, size), arrays, results)
        factors = [scene.factors] if scene.factors.shape[2] else []
        results = Search.apply(searched, *prior, *scene[:7], *factors)
    *mode, probability = (converted(x, loadings) for x in results)
    matches = Matches(
        indices(codes // size, loadings), indices(codes % size, loadings), probability
    )
    choices = indices(taken, loadings), converted(weights, loadings)
    return Explanation._make([*mode, *choices, matches, scene.background])


def _distinct(codes: Integers) -> tuple[Integers, Integers]:
    """`np.unique` with its inverse, which takes several times as long on a short array."""
    rising, first = np.sort(codes), np.ones(len(codes), bool)
    first[1:] = rising[1:] != rising[:-1]
    return rising[first], rising[first].searchsorted(codes)


def _explain_in_torch(
    scene: Scene,
    prior: Gaussians[Tensor],
    gate: float,
    ranks: Tensor,
    spots: Floats,
    bounds: tuple[int, ...],
    room: Room,
) -> Explanation:
    scenes, order = _torch_input(scene, bounds)
    beam, blocks = search.search(scenes, prior, gate, room, order.shape[1])
    log_weight, *mode, weights, shares = modes.choose_mode(beam, ranks, placed(spots, order), MODES)
    whole = (scenes.log_background * scenes.present).sum(1)

    particles, components = scenes.weights.shape
    starts = components * torch.arange(particles, device=order.device)[:, None, None]
    lists, first = [(order.new_zeros(0), order.new_zeros(0), whole[:0])], 0
    for block, found in zip(blocks, modes.pair_probabilities(blocks, shares), strict=True):
        detection = order[:, first : (first := first + found.shape[1]), None].expand_as(found)
        lists.append(((starts + block.components).flatten(), detection.flatten(), found.flatten()))
    component, detection, probability = map(torch.cat, zip(*lists, strict=True))
    keep, real = room.places("matches", probability > 0)
    matches = Matches(component[keep], detection[keep], probability[keep] * real)
    weights = weights + whole[:, None]
    return Explanation._make([log_weight + whole, *mode, weights, matches, scene.background])
