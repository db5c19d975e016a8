"""The Poisson multi-Bernoulli filter for extended objects, with an ellipse and a rate for each.

A scan is divided into cells, and each cell's centroid becomes one detection of the point-object
filter "pmb". What its count and its scatter say of each pairing goes in as `PairFactors`. So
guides, Gaussian parents, checks and trajectories work on cells as they do on single detections.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from scpf_torch.core.birth import Birth
from scpf_torch.core.counts import Poisson
from scpf_torch.core.gaussian import Linearised, diagonal, invert, log_density, wrap
from scpf_torch.core.kinds import KindSensor
from scpf_torch.core.logspace import safe_log
from scpf_torch.core.mixture import Reduction
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor
from scpf_torch.daughter.bernoulli import MultiBernoulli
from scpf_torch.daughter.extended.cells import Cells, Clumps, log_clump, log_count, log_scatter
from scpf_torch.daughter.extended.scene import Seen, divide, log_vacant, nearest
from scpf_torch.daughter.extended.shapes import NEW, Prior, Shapes, extent_axes, learned
from scpf_torch.daughter.gated import Innovations
from scpf_torch.daughter.marked import mark_terms
from scpf_torch.daughter.state import Daughter, Prediction
from scpf_torch.errors import InputError
from scpf_torch.kernels import choose_backend
from scpf_torch.kernels.interface import Assignment, PairFactors, UpdateTerms

# Each component is set against its nearest cells: this many at least, and more while there are
# fewer pairs than the second number, since an uncertain parent may move it past its neighbours.
_NEAREST_CELLS, _PAIRS = 16, 4000
# The log of the greatest ratio between a cell's explanations. Beyond it a float64 would overflow.
_LOG_RANGE = 300.0


class Divided(NamedTuple):
    """What `innovate` hands to `update`, and to the smoother of trajectories.

    Attributes:
        cells: The scan's C cells.
        certainty: (M,) the probability that each detection belongs to its cell.
        prior: The sensor's.
        shapes: (N, J + C) those of the components, and then of a new object in each cell.
        noise: (C, Z, Z) the covariance of each centroid about the centre of its likeliest object.
    """

    cells: Cells
    certainty: Tensor
    prior: Prior
    shapes: Shapes
    noise: Tensor


class ExtendedObjects(MultiBernoulli):
    """The filter "extended". For a sensor without `returns` it is "pmb".

    Granström, Fatemi and Svensson, "Poisson multi-Bernoulli mixture conjugate prior for multiple
    extended target filtering", IEEE Transactions on Aerospace and Electronic Systems 56(1), 2020.
    """

    several_returns = True
    attributes = NEW

    def innovate(
        self,
        prediction: Prediction,
        scan: Scan,
        sensor: Sensor,
        birth: Birth | None,
        first_label: int,
        backend: str,
    ) -> Innovations:
        if sensor.returns is None:
            return super().innovate(prediction, scan, sensor, birth, first_label, backend)
        mixture = prediction.mixture
        axes = extent_axes(birth, sensor, mixture.means.shape[-1])
        prior = Prior.of(sensor, axes, mixture.weights)
        sensor.check(scan.detections)
        clumps = Clumps.of(sensor.clutter.count.mean, sensor.clutter.count.variance)
        marks, sensor = mark_terms(sensor, scan, mixture.means), _of_cells(sensor, prior, clumps)
        if marks is not None and marks.pairs is not None:
            raise InputError("the marks of extended objects cannot depend on their kind or state")
        if not len(scan.detections):
            return super().innovate(prediction, scan, sensor, birth, first_label, backend)
        seen = Seen.of(prediction, scan, sensor, birth, prior, marks, clumps)
        found, cells = divide(seen, scan, sensor.measurement.periods)
        new = seen.newborn.at((slice(None), found.first))
        log_shape, noise = log_scatter(new.returns, cells.count, cells.scatter)
        log_new = log_shape + log_count(new.returns, cells.count)
        noise, spread = noise[seen.likeliest], new.returns.spread[seen.likeliest]
        log_new = log_new + log_vacant(seen, cells, spread, sensor.measurement.periods)
        centroids = Scan(scan.time, cells.centroid, diagonal(noise).sqrt(), scan.sensor, dt=scan.dt)
        innovations = super().innovate(prediction, centroids, sensor, birth, first_label, backend)
        singles = seen.log_clutter.new_zeros(len(seen.log_clutter), len(cells.count))
        singles = singles.index_add(1, cells.member, seen.log_clutter)
        clump = log_clump(seen.clump_ratio[:, None], cells.count) + singles / cells.count
        log_false = (singles - found.log_others).logaddexp(clump + log_shape)
        terms, noise = _weighed(innovations.terms, seen, cells, log_new, log_false, noise)
        log_rest = found.log_others.sum() + (0 if marks is None else marks.log_reference.sum(1))
        log_clutter = terms.counts.log_clutter + log_rest.reshape(-1, 1)
        counts = terms.counts._replace(log_clutter=log_clutter)
        divided = Divided(cells, found.certainty, prior, seen.components.joined(new), noise)
        terms = terms._replace(counts=counts)
        parts = tree_leaves([terms, vars(terms.mixture), vars(terms.newborn)])
        kernels = choose_backend(backend, *(x for x in parts if isinstance(x, Tensor)))
        return innovations._replace(terms=terms, backend=kernels, own=divided)

    def update(self, innovations: Innovations, reduction: Reduction) -> tuple[Daughter, Assignment]:
        daughter, assignment = super().update(innovations, reduction)
        if (divided := innovations.own) is None:
            return daughter, assignment
        origin, cell, cells = assignment.origin, assignment.detection, divided.cells
        assert origin is not None and cell is not None
        detected, cell = (cell >= 0) & (daughter.mixture.weights > 0), cell.clamp(min=0)
        source = torch.where(origin < 0, innovations.terms.found.shape[1] + cell, origin)
        before = divided.shapes.at((torch.arange(len(source))[:, None], source))
        count, scatter = cells.count[cell] * detected, cells.scatter[cell]
        sums = learned(divided.prior, daughter.attributes, before, count, scatter)
        return daughter._replace(attributes={**daughter.attributes, **sums}), assignment


def _of_cells(sensor: Sensor, prior: Prior, clumps: Clumps) -> Sensor:
    """The sensor whose detections are cells. It misses an object that happens to give none."""
    if isinstance(sensor, KindSensor):
        return KindSensor(_of_cells(sensor.own, prior, clumps), sensor.layout)
    other, heard = copy.copy(sensor), (1 - prior.silence)[:, 0].squeeze(0)

    def thinned(detection: Any) -> Any:
        if isinstance(detection, Mapping):
            return {kind: thinned(x) for kind, x in detection.items()}
        if callable(detection):
            return lambda states: detection(states) * heard[..., None]
        return detection.to(heard) * heard

    other.returns, other.extent, other.marks = None, None, {}
    other.detection, other.clutter = thinned(sensor.detection), copy.copy(sensor.clutter)
    other.clutter.count = Poisson(clumps.rate)
    return other


def _weighed(
    terms: UpdateTerms, seen: Seen, cells: Cells, log_new: Tensor, log_false: Tensor, noise: Tensor
) -> tuple[UpdateTerms, Tensor]:
    """The terms of the centroids, with what the cells' counts and scatters say of each origin.

    `log_new` and `log_false` (N|1, C) are those of a new object and of clutter. `noise` (C, Z, Z)
    is that of a new object's centroid, and is returned with that of any likelier one.
    """
    (particles, components), size = terms.found.shape, len(cells.count)
    expected, table = terms.expected, _zeros((particles, components, size), log_new)
    unit = log_new.detach().expand(particles, size)
    if components:
        number = max(_NEAREST_CELLS, _PAIRS // (particles * components))
        cell = nearest(seen.centres, cells.centroid, number, seen.scale, terms.periods)
        returns = seen.components.returns[:, :, None]
        log_pairs, noises = log_scatter(returns, cells.count[cell], cells.scatter[cell])
        log_pairs = log_pairs + log_count(returns, cells.count[cell])
        # The update has one noise for each component, so it gets that of the likeliest cell.
        apart = wrap(cells.centroid[cell] - expected.mean[:, :, None], terms.periods)
        spread = invert(seen.centre_covariance[:, :, None] + noises + returns.spread)
        odds = log_pairs + log_density(apart, *spread) - _at(log_false, cell)
        best = odds.argmax(2, keepdim=True)
        own = noises.take_along_dim(best[..., None, None], 2)[:, :, 0]
        expected = Linearised(expected.mean, expected.jacobian, own)
        chosen, log_chosen = (
            cell.gather(2, best)[..., 0],
            log_pairs.gather(2, best)[..., 0].detach(),
        )
        unit = unit.scatter_reduce(
            1, chosen, log_chosen.masked_fill(terms.found <= 0, -math.inf), "amax"
        )
        table.scatter_(2, cell, _relative(log_pairs, _at(unit, cell)))
        order = (odds.gather(2, best)[..., 0] + safe_log(terms.found))[seen.likeliest].argsort()
        strong = order[(terms.mixture.labels[seen.likeliest] >= 0)[order]]
        noise = _last_wins(
            noise, chosen[seen.likeliest][strong], own[seen.likeliest][strong].detach()
        )
    born = _relative(log_new, unit).repeat_interleave(terms.offspring, 1)
    counts, rows = terms.counts, torch.arange(components, device=table.device)
    false = _relative(log_false - safe_log(counts.clutter_mean)[..., None], unit)
    return terms._replace(
        expected=expected,
        extra_variance=None,
        clutter_density=false,
        newborn=terms.newborn.reweighted(terms.newborn.weights * born),
        counts=counts._replace(log_clutter=counts.log_clutter + unit.sum(1, keepdim=True)),
        factors=PairFactors(table, rows.expand(particles, -1)),
    ), noise


def _relative(log_values: Tensor, log_unit: Tensor) -> Tensor:
    return (log_values - log_unit).clamp(-_LOG_RANGE, _LOG_RANGE).exp()


def _at(values: Tensor, cell: Tensor) -> Tensor:
    """(N, J, K) the values (N|1, C) of the cells (N, J, K)."""
    return values.expand(len(cell), -1).gather(1, cell.flatten(1)).view(cell.shape)


def _last_wins(values: Tensor, index: Tensor, others: Tensor) -> Tensor:
    """The values (C, ...), with those at `index` (L,) replaced by the last of their `others`."""
    places = torch.arange(len(index), device=index.device)
    last = index.new_full([len(values)], -1).scatter_reduce(0, index, places, "amax")
    return torch.cat([others, values])[
        torch.where(last < 0, len(index) + torch.arange(len(values), device=index.device), last)
    ]


def _zeros(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """NumPy's zeros take memory only where they are written, so a sparse table stays cheap."""
    if not like.is_cpu:
        return like.new_zeros(shape)
    return torch.from_numpy(np.zeros(shape, like.new_zeros(0).numpy().dtype))
