"""The update that the filters run: gated, reduced, and with diffuse births.

`prepare` linearises the sensor about each predicted component, `correct` has a back end weigh and
apply the Kalman updates, and `posterior` updates the number of objects. The symbols q, a_z and c(z)
are those of docs/mathematics.md.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from scpf_torch.core.birth import Newborn
from scpf_torch.core.counts import Cardinality, CountLaw, Panjer, Poisson
from scpf_torch.core.deferred import readable, require
from scpf_torch.core.gaussian import diagonal
from scpf_torch.core.mixture import GaussianMixture, Reduction
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor
from scpf_torch.core.tensors import ratio, trusted
from scpf_torch.daughter.laws import can_yield, count_terms, miss_probability, posterior_count
from scpf_torch.daughter.state import Daughter, Prediction
from scpf_torch.errors import InputError
from scpf_torch.kernels import choose_backend
from scpf_torch.kernels.interface import (
    Assignment,
    Backend,
    CountTerms,
    Loadings,
    Pairs,
    UpdateTerms,
)

# The widest gap between neighbouring floats, in standard deviations of the noise. Each rounding
# then adds under 1% to the noise's variance.
_COARSEST = 0.3
_LOG_NEGLIGIBLE = -30  # a count this unlikely, 1e-13, is below the rounding of a likelihood


class Innovations(NamedTuple):
    """A scan set against N predictions: all that a filter's `update` needs.

    Attributes:
        terms: The detections, and the sensor linearised about each component.
        backend: The back end that suits their tensors.
        in_view: (N,) the count of the objects that the sensor could detect.
        out_of_view: (N,) the count of the others, where it is kept apart.
        clutter: The clutter's count.
        miss: (N,) q, the probability that an object in view is missed.
        unseen_missed: (N,) the part of q that comes from objects that were never detected.
        prediction: What `predict` returned, with the `extras` that the posterior is to have.
        pairs: Under a Gaussian parent, the weight of each pair of a component and a detection,
            which has the parent's uncertainty in it. None where the filter gates for itself.
        loadings: Under a Gaussian parent, the Jacobians of the means with respect to its noise.
        log_marks: (N|1, M) the log of what the densities of each detection's marks were divided by.
        edges: As in `Newborn`.
        own: Anything else that a filter's `innovate` hands to its `update`.
    """

    terms: UpdateTerms
    backend: Backend
    in_view: CountLaw
    out_of_view: CountLaw | None
    clutter: CountLaw
    miss: Tensor
    unseen_missed: Tensor
    prediction: Prediction
    pairs: Pairs | None = None
    loadings: Loadings | None = None
    log_marks: Tensor | None = None
    edges: Callable[[Tensor], Tensor] | None = None
    own: Any = None

    def blurred(self, variances: Tensor) -> Innovations:
        """These, where the parent adds variances (N, M C, D) to the states of the newborn."""
        if self.edges is None:
            return self
        newborn = self.terms.newborn
        newborn = newborn.reweighted(newborn.weights * self.edges(variances))
        return self._replace(terms=self.terms._replace(newborn=newborn), edges=None)


def prepare(
    prediction: Prediction,
    scan: Scan,
    sensor: Sensor,
    new: Newborn,
    first_label: int = 0,
    backend: str = "auto",
) -> Innovations:
    """Set a scan against the prediction. The `new` objects are labelled from `first_label`."""
    mixture, unseen, survivors, births, *_ = prediction
    detections, (detection, density) = scan.detections, sensed(sensor, scan, mixture.means)
    expected = sensor.measurement.linearise(mixture.means, mixture.covariances)

    apart = splits(sensor, survivors)
    kept = mixture.weights * (detection == 0) if apart else torch.zeros_like(mixture.weights)
    visible = mixture.weights - kept if apart else mixture.weights
    mass = visible.sum(-1) + unseen
    scale = ratio(torch.ones_like(mass), mass)
    share, unseen_share = visible * scale[:, None], unseen * scale
    found, missed = detection * share, (1 - detection) * share
    unseen_missed = (1 - new.detection) * unseen_share
    miss = miss_probability(
        found.sum(-1) + new.detection * unseen_share, missed.sum(-1) + unseen_missed
    )

    labels = torch.arange(first_label, first_label + len(detections), device=detections.device)
    if (parts := new.means.shape[-2]) > len(labels):
        labels = labels.repeat_interleave(parts // len(labels))
    newborn = GaussianMixture.trusted(
        unseen_share[:, None] * new.density, new.means, new.covariances, labels
    )
    laws = (x for law in (survivors, births) for x in vars(law).values())
    clutter = sensor.clutter.count.to(miss)
    inputs = (miss, density, *expected, *vars(newborn).values(), mixture.covariances, *laws)
    kernels = choose_backend(backend, *inputs, *vars(clutter).values())
    in_view, out_of_view, counts = counted(
        prediction, clutter, density, mass, kept if apart else None, miss, kernels
    )
    own = detections, extra_variance(scan), sensor.measurement.periods
    terms = UpdateTerms(mixture, found, missed, kept, expected, *own, density, newborn, counts)
    if detections.dtype != torch.float64:
        check_precision(terms)
    return Innovations(
        terms, kernels, in_view, out_of_view, clutter, miss, unseen_missed, prediction
    )


def sensed(sensor: Sensor, scan: Scan, means: Tensor) -> tuple[Tensor, Tensor]:
    """The detection probability (..., J|1) of means (N, J, D), and c(z) (..., M), both checked."""
    detection, density = sensor.detection_at(means), sensor.clutter.density_at(scan.detections)
    _check_batches(
        len(means),
        {
            "measurement": sensor.measurement.batch_shape(means),
            "detection probability": detection.shape[:-1],
            "clutter count": sensor.clutter.count.mean.shape,
            "clutter density": density.shape[:-1],
        },
    )
    return detection, density


def splits(sensor: Sensor, survivors: CountLaw) -> bool:
    """Whether objects out of view are counted apart: only a Poisson update leaves them alone."""
    return callable(sensor.detection) and not isinstance(survivors, Poisson)


def extra_variance(scan: Scan) -> Tensor | None:
    """(M, Z) each detection's own variance, if it has one."""
    if scan.uncertainty is None:
        return None
    return scan.uncertainty.square().expand_as(scan.detections)


def counted(
    prediction: Prediction,
    clutter: CountLaw,
    density: Tensor,
    mass: Tensor,
    kept: Tensor | None,
    miss: Tensor,
    kernels: Backend,
) -> tuple[CountLaw, CountLaw | None, CountTerms]:
    """The predicted counts in view and out of view, and the tables that the update needs of them.

    `mass` (N,) is the expected number in view, and `kept` (N, J) any weight that is out of view.
    """
    survivors, births, number, size = (
        prediction.survivors,
        prediction.births,
        density.shape[-1],
        None,
    )
    if isinstance(survivors, Cardinality):
        size = _count_size(survivors, births, number, miss if kept is None else 1.0)
    in_view, out_of_view = survivors.plus(births, size, kernels.convolve), None
    if kept is not None:
        seen = ratio(mass, mass + kept.sum(-1)).double()
        in_view, out_of_view = in_view.split(seen, kernels.convolve)
    counts = count_terms(in_view, clutter, miss, number, kernels.convolve)
    if isinstance(in_view, Panjer):
        cramped = ~can_yield(counts, density) & (births.mean > 0)
        if not readable(cramped) or cramped.any():
            # A binomial has a greatest count, but the births that it stands in for have none.
            variance = in_view.variance.maximum(in_view.mean * cramped)
            in_view = trusted(Panjer, mean=in_view.mean, variance=variance)
            counts = count_terms(in_view, clutter, miss, number, kernels.convolve)
    return in_view, out_of_view, counts


def correct(
    innovations: Innovations, reduction: Reduction
) -> tuple[GaussianMixture, Tensor | None, Assignment]:
    """Weigh the associations, apply the Kalman update to each, then prune and merge.

    Returns:
        The posterior mixture (N, J'); the loadings (N, J', D, K) of its means, under a Gaussian
        parent; and the scan's likelihood and assignment.
    """
    backend, terms, pairs = innovations.backend, innovations.terms, innovations.pairs
    if pairs is None:
        mixture, assignment = backend.update(terms, reduction)
        return mixture, None, assignment
    parts, assignment = backend.correct(terms, pairs, reduction, innovations.loadings)
    return parts.mixture, parts.moments[..., 1:], assignment


def posterior(
    innovations: Innovations, mixture: GaussianMixture, assignment: Assignment
) -> Daughter:
    """The daughter after the scan, from a back end's reduced mixture (N, J') and assignment."""
    convolve = innovations.backend.convolve
    count = posterior_count(
        innovations.in_view, innovations.miss, innovations.terms.counts, assignment, convolve
    )
    if innovations.out_of_view is not None:
        count = count.plus(innovations.out_of_view, None, convolve)
    if isinstance(count, Cardinality):
        count = count.trimmed()
    unseen = (innovations.unseen_missed * assignment.miss_gain).to(mixture.weights)
    # What pruning took goes back to the components left, so that mass and count stay in step.
    scale = ratio((count.mean.to(unseen) - unseen).clamp(min=0), mixture.mass)
    return Daughter(mixture.reweighted(mixture.weights * scale[:, None]), unseen, count)


def _count_size(
    survivors: CountLaw, births: CountLaw, detections: int, miss: Tensor | float
) -> int:
    """How many probabilities of the predicted count can matter to the posterior.

    Beyond the bulk of the prior and the size of the scan, each further object must be missed.
    """
    bulk = max(survivors.reach() + math.ceil(births.mean.detach().max()), detections + 1)
    whole = max(survivors.reach() + births.reach(), bulk)
    q = float(miss.detach().max()) if isinstance(miss, Tensor) else miss
    size, log_chance = bulk, 0.0
    while q > 0 and log_chance > _LOG_NEGLIGIBLE and size < whole + detections:
        size += 1
        log_chance += math.log(q * size / (size - bulk))
    return size


def check_precision(terms: UpdateTerms) -> None:
    """Refuse numbers so large that their type cannot resolve the measurement's noise."""
    expected, extra = terms.expected, terms.extra_variance
    variance = diagonal(expected.noise).detach()
    if extra is not None and len(extra):
        variance = variance + extra.amin(0)
    states = (expected.jacobian.abs() * terms.mixture.means.abs()[..., None, :]).sum(-1)
    states = states * (terms.found[..., None] > 0)
    largest = _COARSEST / torch.finfo(states.dtype).eps * variance.sqrt()
    cause = (
        f"the coordinates are too large for {states.dtype} to resolve the measurement's noise: "
        "move their origin into the scene, or use the dtype float64"
    )
    require(~(states > largest), cause)
    if largest.numel():
        require(~(terms.detections.abs() > largest.amax(-2, keepdim=True)), cause)


def _check_batches(particles: int, shapes: dict[str, tuple[int, ...]]) -> None:
    for name, shape in shapes.items():
        if tuple(shape) not in ((), (1,), (particles,)):
            raise InputError(
                f"the sensor's {name} has the batch shape {tuple(shape)}, which would give its "
                f"likelihood factor the wrong shape; it must be () or ({particles},), "
                "one for each particle"
            )
