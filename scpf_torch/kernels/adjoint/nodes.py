"""The compiled adjoints of a Gaussian step, as nodes of autograd's graph.

Each node can also state its function in torch, for what `fallback.py` leaves to autograd.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.gaussian import Linearised, diagonal, invert, kalman, log_density, wrap
from scpf_torch.core.mixture import GaussianMixture, Reduction
from scpf_torch.core.tensors import on_host, placed
from scpf_torch.kernels.adjoint import correct as kernel
from scpf_torch.kernels.adjoint.fallback import by_autograd, matched, needs_autograd
from scpf_torch.kernels.adjoint.search import Candidates, Graph, Nodes, search_adjoint
from scpf_torch.kernels.adjoint.tape import NODE
from scpf_torch.kernels.arrays import Array, eye, namespace
from scpf_torch.kernels.compiled.hypotheses import Scene
from scpf_torch.kernels.compiled.jit import Floats, Integers, array
from scpf_torch.kernels.eager import update as eager
from scpf_torch.kernels.interface import (
    Assignment,
    Components,
    CountTerms,
    Loadings,
    Pairs,
    UpdateTerms,
)

_NODES = 1000  # on the first tape, for each component and pair: enough for most scans
_NODES_A_DETECTION = 100


class Searched(NamedTuple):
    """What the compiled search left.

    Attributes:
        places, numbers: (E, 5) and (E, 2) the whole graph, as `choose_modes` returns it.
        pair: (E,) each edge's place among the L distinct pairs, or -1.
        component, detection: (L,) those of the pairs, as in `Pairs`.
        arrays: The fields of the `Scene`, with the detections as they came, and of the prior.
        results: The log weight (N,), mean (N, K) and covariance (N, K, K) of each particle's
            mode, and the pairs' probabilities (L,).
    """

    places: Integers
    numbers: Floats
    pair: Integers
    component: Integers
    detection: Integers
    arrays: Sequence[Any]
    results: Sequence[Floats]

    @property
    def scene(self) -> Scene:
        """That of all particles."""
        return Scene._make(self.arrays[:-3])

    def places_of_pairs(self) -> tuple[tuple[Integers, ...], ...]:
        """The pairs' indices into the scene's components, its background and any factors."""
        scene = self.scene
        own = particle, _ = divmod(self.component, max(scene.weights.shape[1], 1))
        if not scene.factors.shape[2]:
            return own, (particle, self.detection), ()
        table = particle.clip(max=len(scene.factors) - 1), self.detection, scene.rows[own]
        return own, (particle, self.detection), table

    def candidates(self, *scene: Array) -> list[Array]:
        """The fields of `Candidates`, from the first seven of a scene's and any factors."""
        weights, centres, loadings, spreads, background, detections, extra, *factors = scene
        own, slot, table = self.places_of_pairs()
        odds = weights[own] / background[slot] * (factors[0][table] if factors else 1)
        variances = extra[self.detection][..., None] * eye(extra.shape[1], extra)
        offsets = detections[self.detection] - centres[own]
        return [namespace(odds).log(odds), offsets, loadings[own], spreads[own] + variances]


class Search(torch.autograd.Function):
    """Gives the results of a search their gradient.

    The tensors are the three of the prior (N, H), and those that `Searched.candidates` takes.
    """

    @staticmethod
    def forward(context: Any, searched: Searched, *tensors: Tensor) -> tuple[Tensor, ...]:
        context.searched = searched
        context.save_for_backward(*tensors)
        return tuple(placed(x, tensors[0]) for x in searched.results)

    @staticmethod
    def backward(context: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        searched, tensors = context.searched, context.saved_tensors
        if needs_autograd(seeds):
            return None, *by_autograd(partial(_replayed, searched), tensors, seeds)
        slopes = _search_slopes(searched, *map(np.ascontiguousarray, on_host(*seeds)))
        return None, *(placed(x, tensors[0]) for x in slopes)


def _search_slopes(searched: Searched, *seeds: Floats) -> list[Floats]:
    """The slopes in the tensors of `Search`, from those in its results."""
    scene, (means, covariances), (own, slot, table) = (
        searched.scene,
        searched.arrays[-2:],
        searched.places_of_pairs(),
    )
    given, (particles, hypotheses, size) = [*scene[:7], *[scene.factors] * bool(table)], means.shape
    graph, priors, modes = _numbered(searched, particles, hypotheses)
    shapes = modes[-1] + 1, (modes[-1] + 1, size, 1), (modes[-1] + 1, size, size)
    nodes, d_nodes = (Nodes._make(map(np.zeros, shapes)) for _ in range(2))
    nodes.means[priors, :, 0], nodes.covariances[priors] = means, covariances
    d_nodes.log_weights[modes], d_nodes.means[modes, :, 0], d_nodes.covariances[modes] = seeds[:3]
    log_odds, offsets, loadings, spreads = map(np.ascontiguousarray, searched.candidates(*given))
    pairs = Candidates(log_odds, offsets[..., None], loadings, spreads)
    d_pairs = Candidates._make(map(np.zeros_like, pairs))
    search_adjoint(graph, nodes, pairs, scene.periods, seeds[3], d_nodes, d_pairs)

    d_log_odds, d_offsets, detection = d_pairs.log_odds, d_pairs.offsets[..., 0], searched.detection
    parts: list[tuple[Any, Floats]] = [
        (own, d_log_odds / scene.weights[own]),
        (own, -d_offsets),
        (own, d_pairs.loadings),
        (own, d_pairs.spreads),
        (slot, -d_log_odds),
        (detection, d_offsets),
        (detection, d_pairs.spreads.diagonal(0, 1, 2)),
        *([(table, d_log_odds / scene.factors[table])] if table else []),
    ]
    slopes = [np.zeros(x.shape) for x in given]
    for whole, (index, values) in zip(slopes, parts, strict=True):
        np.add.at(whole, index, values)
    # The weights in the graph are relative to the product of the background.
    slopes[4] = (slopes[4] + seeds[0][:, None]) / scene.background
    d_log_weights, d_means, d_covariances = (x[priors] for x in d_nodes)
    return [d_log_weights, d_means[..., 0], (d_covariances + d_covariances.mT) / 2, *slopes]


def _numbered(searched: Searched, particles: int, hypotheses: int) -> tuple[Graph, Any, Any]:
    """One graph for all particles, and the places of their priors (N, H) and modes (N,) in it."""
    particle, node, parent = searched.places[::-1, :3].T
    stride = max(node.max(initial=0) + 1, hypotheses)
    starts = stride * np.arange(particles)
    own = (starts[:, None] + np.arange(hypotheses)).ravel()
    ends = particle * stride + node, particle * stride + parent
    codes, places = np.unique(np.concatenate([*ends, own]), return_inverse=True)
    node, parent, priors = np.split(places, [len(node), 2 * len(node)])
    graph = Graph(node, parent, searched.pair[::-1].copy(), *searched.numbers[::-1].T.copy())
    # A particle's mode is the last of its nodes.
    return graph, priors.reshape(particles, hypotheses), codes.searchsorted(starts + stride) - 1


def _replayed(searched: Searched, *tensors: Tensor) -> list[Tensor]:
    """The results of `Search` in torch, node by node."""
    prior, (log_odds, offsets, loadings, spreads) = tensors[:3], searched.candidates(*tensors[3:])
    graph, priors, modes = _numbered(searched, *prior[0].shape)
    nodes: dict[int, Any] = dict(
        zip(priors.flat, zip(*(x.flatten(0, 1) for x in prior), strict=True), strict=True)
    )

    def part(e: int) -> tuple[Tensor, Tensor, Tensor]:
        (log_weight, mean, covariance), p = nodes[graph.parent[e]], graph.pair[e]
        if p < 0:
            return log_weight, mean, covariance
        residual = wrap(offsets[p] - loadings[p] @ mean, searched.scene.periods.tolist())
        precision, volume = invert(loadings[p] @ covariance @ loadings[p].T + spreads[p])
        gain, covariance = kalman(covariance, loadings[p], spreads[p], precision)
        log_weight = log_weight + log_odds[p] + log_density(residual, precision, volume)
        return log_weight, mean + gain @ residual, covariance

    shares: dict[int, Tensor] = {}
    for node, own in groupby(range(len(graph.node)), graph.node.item):
        if edges := [e for e in own if graph.share[e] > 0 and graph.parent[e] in nodes]:
            log_weights, means, covariances = map(torch.stack, zip(*map(part, edges), strict=True))
            share = log_weights.softmax(0)
            apart = (means - share @ means)[..., None]
            covariance = (share[:, None, None] * (covariances + apart * apart.mT)).sum(0)
            nodes[node] = log_weights.logsumexp(0), share @ means, covariance
            shares |= dict(zip(edges, share, strict=True))

    zero = log_odds.new_zeros(())
    flow, probabilities = dict.fromkeys(modes, zero + 1), [zero] * len(log_odds)
    for e, share in reversed(shares.items()):
        passed = share * flow.get(graph.node[e], zero)
        flow[graph.parent[e]] = flow.get(graph.parent[e], zero) + passed
        if graph.pair[e] >= 0:
            probabilities[graph.pair[e]] = probabilities[graph.pair[e]] + passed
    log_weight, *moments = map(torch.stack, zip(*(nodes[mode] for mode in modes), strict=True))
    background = tensors[3 + Scene._fields.index("background")]
    return [log_weight + background.log().sum(1), *moments, torch.stack([zero, *probabilities])[1:]]


def correct(
    terms: UpdateTerms, pairs: Pairs, reduction: Reduction, loadings: Loadings | None
) -> tuple[Components, Assignment]:
    """`Backend.correct` with a gradient, on the CPU. What the kernel lacks is left to autograd."""
    counts, newborn, extra = terms.counts, terms.newborn, terms.extra_variance
    if loadings is None or not _is_covered(terms, pairs):
        return eager.correct(terms, pairs, reduction, loadings)
    mixture, width = terms.mixture, terms.detections.shape[1]
    variance = pairs.weight.new_zeros(width, width) if extra is None else torch.diag_embed(extra)
    shares = [mixture.weights, terms.found, terms.missed, pairs.weight, newborn.weights]
    shares += terms.clutter_density, counts.object_mean, counts.clutter_mean
    moments = [mixture.means, loadings.mixture, mixture.covariances]
    moments += terms.expected.mean, loadings.expected, *terms.expected[1:], terms.detections
    moments += variance, newborn.means, loadings.newborn, newborn.covariances
    run = _Correction(terms, pairs, reduction)
    log_sum, from_object, *floats = _Correct.apply(run, *shares, *moments)
    labels, history, origin = map(torch.from_numpy, run.integers)
    particle = torch.from_numpy(np.arange(len(labels))[:, None].repeat(labels.shape[1], 1))
    log_likelihood = log_sum + (counts.log_objects + counts.log_clutter)[:, 0]
    gain = counts.object_mean.expand(len(labels))
    ancestry = (history, origin) if terms.tracks or terms.traced else ()
    assignment = Assignment(log_likelihood, from_object, gain, from_object[:, :0], *ancestry)
    return Components._make([particle, *floats, labels]), assignment


def _is_covered(terms: UpdateTerms, pairs: Pairs) -> bool:
    """Whether the counts are Poisson, and the pairs are as the compiled search lists them."""
    if not terms.counts.factorised or terms.offspring != 1 or array(terms.kept, 1).any():
        return False
    component = array(pairs.component, 1)
    in_order = (component[1:] >= component[:-1]).all()
    return bool(in_order and array(terms.found, 1).ravel()[component].all())


class _Correction:
    """The kernel's calls for N particles, forward and backward."""

    # Of each of the `Shares` and `Moments`, with the particles first; and which are then columns.
    _DIMENSIONS = (2, 2, 2, 1, 2, 2, 1, 1, 3, 4, 4, 3, 4, 4, 4, 3, 4, 3, 4, 4)
    _COLUMNS = (6, 7, 8, 11, 15, 17)
    _PAIRED, _SHARES = 3, len(kernel.Shares._fields)

    def __init__(self, terms: UpdateTerms, pairs: Pairs, reduction: Reduction) -> None:
        (particles, components), (number, width) = terms.found.shape, terms.detections.shape
        self.given = terms, pairs, reduction
        component, detection = array(pairs.component, 1), array(pairs.detection, 1)
        starts = component.searchsorted(components * np.arange(particles + 1))
        self.spans = [slice(*starts[n : n + 2]) for n in range(particles)]
        labels = array(terms.mixture.labels, 2)
        history = 0 * labels if terms.history is None else array(terms.history, 2)
        rules = (
            np.array(terms.periods or [0.0] * width, float),
            int(terms.newborn.labels[0]) if number else 0,
            terms.tracks,
            float(reduction.prune),
            float(reduction.merge),
            int(reduction.max_components),
        )
        self.fixed = [
            kernel.Fixed(
                labels[n], history[n], component[own] - n * components, detection[own], *rules
            )
            for n, own in enumerate(self.spans)
        ]
        pairs_each = len(component) // particles
        self.tape_length = _NODES * (components + pairs_each + 2) + _NODES_A_DETECTION * number

    def _rows(self, arrays: Sequence[Floats], n: int) -> tuple[kernel.Shares, kernel.Moments]:
        rows = [
            x[self.spans[n] if k == self._PAIRED else min(n, len(x) - 1)]
            for k, x in enumerate(arrays)
        ]
        return kernel.Shares(*rows[: self._SHARES]), kernel.Moments(*rows[self._SHARES :])

    def forward(self, tensors: Sequence[Tensor]) -> list[Floats]:
        """The fields of `Posterior` for all particles, padded as a mixture is."""
        self.arrays = list(map(array, tensors, self._DIMENSIONS))
        for k in self._COLUMNS:
            self.arrays[k] = self.arrays[k][..., None]
        tape, results = np.empty(self.tape_length, NODE), []
        for n, fixed in enumerate(self.fixed):
            shares, own = self._rows(self.arrays, n)
            unused = kernel.Posterior(*[shares.weights] * 3, *[own.means] * 2), shares, own
            while not (result := kernel.correct(tape, shares, own, fixed, False, *unused))[0]:
                self.tape_length *= 4
                tape = np.empty(self.tape_length, NODE)
            results.append(result[1:])

        self.sizes = [len(after.weights) for after, _ in results]
        shape, event = (len(results), max(self.sizes)), results[0][0].moments.shape[1:]
        weights, moments = np.zeros(shape), np.zeros((*shape, *event))
        covariances = np.zeros((*shape, 1, 1)) + np.eye(event[0])
        self.integers = np.zeros((3, *shape), np.int64)
        for n, ((after, integers), size) in enumerate(zip(results, self.sizes, strict=True)):
            weights[n, :size], moments[n, :size], covariances[n, :size] = after[2:]
            self.integers[:, n, :size] = integers
        log_sum = np.concatenate([after.log_sum for after, _ in results])
        from_object = np.array([after.from_object for after, _ in results])
        return [log_sum, from_object, weights, moments, covariances]

    def backward(self, seeds: Sequence[Tensor]) -> list[Floats]:
        """The slopes in the tensors of `forward`, from those in its results."""
        d_log_sum, d_from_object, *d_mixture = (array(x, 1) for x in seeds)
        tape, slopes = np.empty(self.tape_length, NODE), [np.zeros(x.shape) for x in self.arrays]
        for n, (fixed, size) in enumerate(zip(self.fixed, self.sizes, strict=True)):
            own = (x[n, :size] for x in d_mixture)
            d_after = kernel.Posterior(d_log_sum[n : n + 1], d_from_object[n], *own)
            values, d_values = self._rows(self.arrays, n), self._rows(slopes, n)
            kernel.correct(tape, *values, fixed, True, d_after, *d_values)
        return slopes

    def in_torch(self, model: Sequence[Tensor], *tensors: Tensor) -> list[Tensor]:
        """`forward` by the torch back end, with its components ordered as in `model`."""
        (terms, pairs, reduction), zero = self.given, tensors[0].new_zeros(1, 1)
        weights, found, missed, paired, born, density, objects, clutter = tensors[: self._SHARES]
        means, loadings, covariances, centres, expected, jacobian, noise = tensors[
            self._SHARES : -5
        ]
        detections, variance, new_means, new_loadings, new_covariances = tensors[-5:]
        terms = terms._replace(
            mixture=GaussianMixture.trusted(weights, means, covariances, terms.mixture.labels),
            found=found,
            missed=missed,
            expected=Linearised(centres, jacobian, noise),
            detections=detections,
            extra_variance=None if terms.extra_variance is None else diagonal(variance),
            clutter_density=density,
            newborn=GaussianMixture.trusted(born, new_means, new_covariances, terms.newborn.labels),
            counts=CountTerms(objects, clutter, zero, zero),
        )
        moves = Loadings(loadings, expected, new_loadings)
        parts, assignment = eager.correct(terms, pairs._replace(weight=paired), reduction, moves)
        return [assignment.log_likelihood, assignment.from_object, *matched(parts[1:4], model)]


class _Correct(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, run: _Correction, *tensors: Tensor) -> tuple[Tensor, ...]:
        context.run, results = run, tuple(map(torch.from_numpy, run.forward(tensors)))
        context.save_for_backward(*tensors, *results[2:])
        return results

    @staticmethod
    def backward(context: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        *tensors, weights, moments, covariances = context.saved_tensors
        if needs_autograd(seeds):
            mixture = [x.detach() for x in (weights, moments, covariances)]
            return None, *by_autograd(partial(context.run.in_torch, mixture), tensors, seeds)
        slopes = zip(
            context.run.backward(seeds),
            (x.shape for x in tensors),
            context.needs_input_grad[1:],
            strict=True,
        )
        return None, *(
            torch.from_numpy(x.reshape(shape)) if wanted else None for x, shape, wanted in slopes
        )


BACKEND = eager.BACKEND._replace(correct=correct)
