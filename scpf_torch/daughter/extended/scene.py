"""A scan as the extended filter sees it before it has cells, and the input of their search."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.utils._pytree import tree_leaves

from scpf_torch.core.birth import Birth, DiffuseBirth
from scpf_torch.core.gaussian import (
    Linearised,
    diagonal,
    invert,
    log_density,
    squared_distance,
    wrap,
)
from scpf_torch.core.logspace import safe_log
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor
from scpf_torch.daughter.extended.cells import Cells, Clumps, Returns
from scpf_torch.daughter.extended.partition import Partition, partition
from scpf_torch.daughter.extended.shapes import NEW, Prior, Shapes
from scpf_torch.daughter.extended.sources import Sources
from scpf_torch.daughter.gated import extra_variance, sensed
from scpf_torch.daughter.marked import MarkTerms
from scpf_torch.daughter.state import Prediction
from scpf_torch.kernels.arrays import converted

_FAINTEST = 1e-3  # a track that is less likely to be detected starts no cell of its own
_SUREST = 1 - 1e-6  # keeps the odds of a detection finite
# The search takes at least this intensity of new objects and of clutter, in a volume of an object's
# size. A cell that nothing in the model explains is then still kept in one piece.
_LOG_LEAST_INTENSITY = math.log(1e-9)
_OCCUPIED = 4.0  # standard deviations: two objects that each reach out by two would just touch
_LOG_CROWDED = math.log(1e-9)  # the factor on births within that distance of an object that is sure
_NEAREST_HYPOTHESES = 16  # of tracks, which are asked whether they occupy a place


class Seen(NamedTuple):
    """M detections, and J components of N particles.

    Attributes:
        mixture: (N, J) the prediction, with the probabilities of a detection as its weights.
        existence: (N, J) the weights of the hypotheses about tracks, and 0 for other components.
        centres, centre_covariance: (N, J, Z), (N, J, Z, Z) each component's expected detection.
        components: (N, J) their shapes.
        newborn: (N, M) the shape of a new object at each detection.
        births: (N, M) the intensity of diffusely born objects there.
        log_clutter: (N|1, M) the log of that of single false detections.
        clump_ratio: (N|1,) that of the clutter's `Clumps`.
        scale: (Z,) a typical object's standard deviation along each axis of a detection.
        likeliest: The particle whose tracks lie nearest to detections. Its view decides the cells.
    """

    mixture: GaussianMixture
    existence: Tensor
    centres: Tensor
    centre_covariance: Tensor
    components: Shapes
    newborn: Shapes
    births: Tensor
    log_clutter: Tensor
    clump_ratio: Tensor
    scale: Tensor
    likeliest: int

    @classmethod
    def of(
        cls,
        prediction: Prediction,
        scan: Scan,
        sensor: Sensor,
        birth: Birth | None,
        prior: Prior,
        marks: MarkTerms | None,
        clumps: Clumps,
    ) -> Seen:
        """A scan with some detections, set against a prediction."""
        mixture, measurement = prediction.mixture, sensor.measurement
        detection, density = sensed(sensor, scan, mixture.means)
        density = density if marks is None else density * marks.clutter
        (particles, _, size), points = mixture.means.shape, len(scan.detections)
        own = extra_variance(scan)

        def linearised(means: Tensor, covariances: Tensor) -> Linearised:
            seen = measurement.linearise(means, covariances)
            return seen if own is None else seen._replace(noise=seen.noise + own.mean(0).diag())

        expected = linearised(mixture.means, mixture.covariances)
        components = Shapes.of(prior, prediction.attributes, expected)
        births = mixture.weights.new_zeros(particles, points)
        if isinstance(birth, DiffuseBirth):
            new = birth.newborn(sensor, scan, size)
            each = new.density.shape[-1] // points  # a detection may start several components
            births = prediction.unseen[:, None] * new.density.unflatten(-1, (-1, each)).sum(-1)
            means = new.means.expand(particles, -1, -1)
            covariances = new.covariances.expand(*means.shape, size)
            near = linearised(means[:, ::each], covariances[:, ::each])
        else:  # any object will do for the search, since a Gaussian birth has components itself
            typical = torch.cat([mixture.means, mixture.means.new_ones(particles, 1, size)], 1)
            unit = torch.eye(size).to(typical).expand(particles, 1, -1, -1)
            near = linearised(typical[:, :1], torch.cat([mixture.covariances, unit], 1)[:, :1])
        blank = {k: x.to(births).expand(particles, points, *x.shape) for k, x in NEW.items()}
        newborn = Shapes.of(prior, blank, near)
        scale = diagonal(newborn.returns.spread[0].detach()).median(0).values.sqrt()
        weighted = mixture.reweighted(mixture.weights * detection)
        centres = expected.mean.expand(*mixture.weights.shape, -1)
        return cls(
            weighted,
            mixture.weights * (mixture.labels >= 0),
            centres,
            expected._replace(noise=scale.new_zeros(())).covariance(mixture.covariances),
            components,
            newborn,
            births,
            safe_log(clumps.singles.to(density)[..., None] * density).view(-1, points),
            clumps.ratio.to(density).reshape(-1),
            scale,
            _likeliest(weighted.weights, centres / scale, scan.detections / scale),
        )


def log_vacant(seen: Seen, cells: Cells, spread: Tensor, periods: Sequence[float] | None) -> Tensor:
    """(C,) the log of the factor on the birth intensity at each cell, for the tracks near it.

    Objects do not appear inside each other. Without this, an object whose detections fall into two
    lumps for a scan would give birth to a second. `spread` (C, Z, Z) is that of a new object.
    """
    row, total = seen.likeliest, torch.zeros_like(cells.count)
    tracked = seen.existence[row] > _FAINTEST
    if not tracked.any():
        return total
    centres = seen.centres[row][tracked]
    near = nearest(cells.centroid, centres, _NEAREST_HYPOTHESES, seen.scale, periods)
    distance = squared_distance(
        wrap(cells.centroid[:, None] - centres[near], periods), spread[:, None]
    )
    inside = (_OCCUPIED**2 - distance).sigmoid() * seen.existence[row][tracked][near]
    return _LOG_CROWDED * inside.sum(1).clamp(max=1)


def nearest(
    places: Tensor, others: Tensor, number: int, scale: Tensor, periods: Sequence[float] | None
) -> Tensor:
    """(..., K) the indices of up to so many `others` (O, Z) that are nearest to places (..., Z)."""
    if number >= len(others):
        return torch.arange(len(others), device=places.device).expand(*places.shape[:-1], -1)
    unit = scale.numpy(force=True)
    own, known = (x.double().numpy(force=True) / unit for x in (places, others))
    box = np.array(periods or [0.0] * len(unit)) / unit
    for axis in box.nonzero()[0]:  # the tree wants an angle within its period
        known[:, axis] = known[:, axis] % box[axis] % box[axis]
    found = KDTree(known, boxsize=box if periods else None).query(np.nan_to_num(own), number)[1]
    return torch.from_numpy(found).to(places.device)


def _likeliest(weights: Tensor, centres: Tensor, points: Tensor) -> int:
    if len(weights) == 1 or not weights.numel():
        return 0
    places, chances = np.nan_to_num(centres.numpy(force=True)), weights.numpy(force=True)
    apart = KDTree(points.numpy(force=True)).query(places)[0]
    return int((chances * np.exp(-(apart**2) / 2)).sum(1).argmax())


def divide(seen: Seen, scan: Scan, periods: Sequence[float] | None) -> tuple[Partition, Cells]:
    """The scan's likeliest partition, and its cells."""
    like, middle = scan.detections, _middle(scan.detections.detach(), periods)
    points = wrap(scan.detections - middle, periods)
    sources = _sources(seen, scan, middle, periods)
    with torch.device("cpu"):
        needs_gradient = any(x.requires_grad for x in tree_leaves(sources))
        member, first, *rest = partition(sources if needs_gradient else sources.on_numpy())
    indices = (torch.from_numpy(x).to(like.device) for x in (member, first))
    found = Partition(*indices, *(converted(x, like) for x in rest))
    cells = Cells.of(points, found.member, len(found.first))
    return found, cells._replace(centroid=wrap(cells.centroid + middle, periods))


def _on_host(values: Tensor) -> Tensor:
    return values.to("cpu", torch.float64)


def _middle(points: Tensor, periods: Sequence[float] | None) -> Tensor:
    """(Z,) an origin among the points (M, Z). On an angle it lies opposite their widest gap."""
    middle = points.mean(0)
    for axis, period in enumerate(periods or ()):
        if period > 0:
            angles = (points[:, axis] % period).sort().values
            gaps = angles.diff(append=angles[:1] + period)
            middle[axis] = (angles + gaps / 2)[gaps.argmax()] + period / 2
    return middle


def _sources(seen: Seen, scan: Scan, middle: Tensor, periods: Sequence[float] | None) -> Sources:
    """Those of the likeliest particle, about `middle` and in units of `scale`."""
    row, scale = seen.likeliest, seen.scale
    chances, labels = seen.mixture.weights[row], seen.mixture.labels[row]
    centres, covariances = seen.centres[row], seen.centre_covariance[row]
    own, area = seen.components.returns[row], scale[:, None] * scale

    # A track stands at its heaviest hypothesis, with the weight of them all.
    order = chances.argsort(descending=True, stable=True)
    _, first, inverse = np.unique(
        labels[order].numpy(force=True), return_index=True, return_inverse=True
    )
    heaviest, track = order[first], torch.from_numpy(inverse).to(order.device)
    totals = chances.new_zeros(len(first)).index_add(0, track, chances[order])
    kept = (labels[heaviest] >= 0) & (totals > _FAINTEST)
    heaviest, log_odds = heaviest[kept], totals[kept].clamp(max=_SUREST).logit()

    births, poisson = seen.births[row], (labels < 0) & (chances > 0)
    if poisson.any():
        apart = wrap(scan.detections[:, None] - centres[poisson], periods)
        spread = invert(covariances[poisson] + own.spread[poisson])
        births = births + log_density(apart, *spread).exp() @ chances[poisson]
    log_births = (safe_log(births) + scale.log().sum()).clamp(min=_LOG_LEAST_INTENSITY)
    pairs = zip(own[heaviest], seen.newborn.returns[row], strict=True)
    returns = Returns(*(torch.cat(pair) for pair in pairs))
    log_clutter = seen.log_clutter.expand(len(seen.centres), -1)[row] + scale.log().sum()
    return Sources(
        _on_host(wrap(scan.detections - middle, periods) / scale),
        _on_host(log_clutter.clamp(min=_LOG_LEAST_INTENSITY)),
        Returns(*map(_on_host, returns._replace(spread=returns.spread / area))),
        _on_host(torch.cat([log_odds, log_births])),
        _on_host(wrap(centres[heaviest] - middle, periods) / scale),
        _on_host(covariances[heaviest] / area),
        _on_host(seen.clump_ratio.expand(len(seen.centres))[row]),
    )
