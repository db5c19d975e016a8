"""The update of one scan with no approximation: every component meets every detection."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from scpf_torch.core.counts import CountLaw
from scpf_torch.core.gaussian import invert, kalman, log_density, wrap
from scpf_torch.core.logspace import LOG_ZERO, safe_log
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.regions import Region, share_inside
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor, require_count
from scpf_torch.core.tensors import TensorLike, as_tensor, common_batch, ratio
from scpf_torch.daughter.laws import count_terms, miss_probability, posterior_count
from scpf_torch.daughter.marked import mark_terms
from scpf_torch.errors import InputError
from scpf_torch.kernels.eager.assign import assign
from scpf_torch.kernels.interface import Assignment


class Evidence(NamedTuple):
    """All that the likelihood of a scan depends on.

    Attributes:
        objects: The distribution of the predicted number of objects.
        clutter: The distribution of the number of false detections.
        miss: (...) q, the probability that one object is missed.
        log_a: (..., M) log a_z, the density with which one object yields each detection.
        log_c: (..., M) log c(z), the clutter's density at each detection.
    """

    objects: CountLaw
    clutter: CountLaw
    miss: Tensor
    log_a: Tensor
    log_c: Tensor

    def count_in(self, missed_share: Tensor, detected_share: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance (...) of the posterior count in a region, without gradients.

        The region holds `missed_share` (...) of q and `detected_share` (..., M) of each a_z.
        Scaling those parts by exp(theta) makes log L the count's cumulant generating function.
        """
        with torch.enable_grad():
            theta = torch.zeros_like(missed_share, dtype=torch.float64, requires_grad=True)
            scale = theta.exp()
            growth = 1 + (scale[..., None] - 1) * detected_share
            miss = self.miss * (1 + (scale - 1) * missed_share)
            terms = count_terms(self.objects, self.clutter, miss, self.log_a.shape[-1])
            shares = assign(self.log_a + growth.log(), self.log_c, terms)
            detected = (shares.from_object * detected_share / growth).sum(-1)
            mean = scale * (detected + self.miss * missed_share * shares.miss_gain)
            (variance,) = torch.autograd.grad(mean.sum(), theta, retain_graph=True)
        return mean.detach().to(missed_share), variance.to(missed_share)


@dataclass(frozen=True, eq=False)
class Posterior:
    """The result of `update`, with the batch shape (...) of all its inputs together.

    Attributes:
        log_likelihood: (...) the log density of the scan. Minus infinity if the model rules it
            out; the weights are then 0.
        mixture: (..., (1 + M) J) the J components missed, then updated by each detection in turn.
        count: The posterior count, as nearly as the prior's class of distribution can hold it.
        detection_is_object: (..., M) the probability that each detection is not clutter.
    """

    log_likelihood: Tensor
    mixture: GaussianMixture
    count: CountLaw
    detection_is_object: Tensor
    _evidence: Evidence = field(repr=False)

    def count_in(self, region: Region) -> tuple[Tensor, Tensor]:
        """The mean and variance (...) of the number of objects in a region, without gradients.

        The region is a `Box`, its limits, or a function from states (..., D) to booleans.
        """
        inside = share_inside(region, self.mixture.means, self.mixture.covariances)
        groups = 1 + self.detection_is_object.shape[-1]
        shape = (groups, inside.shape[-1] // groups)
        weights = self.mixture.weights.unflatten(-1, shape)
        share = ratio((weights * inside.unflatten(-1, shape)).sum(-1), weights.sum(-1))
        return self._evidence.count_in(share[..., 0], share[..., 1:])


def update(
    mixture: GaussianMixture,
    count: CountLaw,
    detections: TensorLike,
    sensor: Sensor,
    extras: Mapping[str, TensorLike] | None = None,
) -> Posterior:
    """Update a predicted intensity with one scan, exactly: no gating and no pruning.

    All tensors broadcast over leading batch dimensions, and the result is differentiable.

    Args:
        mixture: (..., J) where the objects are. Only its shape matters, not its mass.
        count: Their number. Its class selects the filter: `Poisson` the PHD, `Panjer` the
            second-order PHD, and `Cardinality` the CPHD.
        detections: (..., M, Z).
        sensor: What made them.
        extras: (M,) the values of the sensor's marks, by name. With these, the detections have no
            batch, and the other inputs have one batch dimension at most.
    """
    for name, value, kind in (("mixture", mixture, GaussianMixture), ("sensor", sensor, Sensor)):
        if not isinstance(value, kind):
            raise InputError(f"the {name} must be a {kind.__name__}, not a {type(value).__name__}")
    require_count(count, "the count")
    means, covariances = mixture.means, mixture.covariances
    detections = as_tensor(detections, "a detection").to(means)
    if detections.shape == (0,):
        detections = detections.view(0, sensor.measurement.noise.shape[-1])
    sensor.check(detections)
    detection, density = sensor.detection_at(means), sensor.clutter.density_at(detections)
    batch = common_batch(
        mixture=means.shape[:-2],
        count=count.mean.shape,
        detections=detections.shape[:-2],
        detection_probability=detection.shape[:-1],
        clutter_count=sensor.clutter.count.mean.shape,
        clutter_density=density.shape[:-1],
        measurement=sensor.measurement.batch_shape(means),
    )

    expected = sensor.measurement.linearise(means, covariances)
    precision, log_determinant = invert(expected.covariance(covariances))
    residual = detections[..., None, :] - expected.mean[..., None, :, :]
    residual = wrap(residual, sensor.measurement.periods)  # (..., M, J, Z)
    share = ratio(mixture.weights, mixture.mass[..., None])
    found, missed = detection * share, (1 - detection) * share
    log_pairs = log_density(residual, precision[..., None, :, :, :], log_determinant[..., None, :])
    log_pairs = log_pairs.double() + safe_log(found.double())[..., None, :]

    log_c = safe_log(density.double())
    if sensor.needs_kinds or sensor.returns is not None:
        raise InputError("update takes objects of one kind, which give one detection at most")
    if sensor.marks or extras:
        scan = Scan(0, detections, extras=extras).to(means.device, means.dtype)  # type: ignore[arg-type]
        log_objects, log_clutter = _log_marks(sensor, scan, means)
        log_pairs = (log_pairs + log_objects).clamp(min=LOG_ZERO)
        log_c = (log_c + log_clutter).clamp(min=LOG_ZERO)
        batch = common_batch(others=batch, objects=log_pairs.shape[:-2], clutter=log_c.shape[:-1])

    miss = miss_probability(found.sum(-1), missed.sum(-1)).expand(batch)
    log_a = log_pairs.logsumexp(-1).clamp(min=LOG_ZERO).expand(*batch, -1)
    evidence = Evidence(count, sensor.clutter.count, miss, log_a, log_c)
    terms = count_terms(count, sensor.clutter.count, miss, detections.shape[-2])
    shares = assign(log_a, evidence.log_c, terms)

    gain, corrected = kalman(covariances, expected.jacobian, expected.noise, precision)
    moved = means[..., None, :, :] + (gain[..., None, :, :, :] @ residual[..., None])[..., 0]
    detected = GaussianMixture.trusted(
        shares.from_object[..., None] * log_pairs.softmax(-1),
        moved,
        corrected[..., None, :, :, :],
        mixture.labels[..., None, :],
    )
    return Posterior(
        shares.log_likelihood.to(means),
        _assemble(mixture.reweighted(missed), detected, shares),
        posterior_count(count, miss, terms, shares).to(means),
        shares.from_object.to(means),
        evidence,
    )


def _log_marks(sensor: Sensor, scan: Scan, means: Tensor) -> tuple[Tensor, Tensor]:
    """The marks' log densities (..., M, J|1) for means (..., J, D), and (..., M) for clutter."""
    if means.dim() > 3:
        raise InputError("with marks, a mixture may have one batch dimension at most")
    found = mark_terms(sensor, scan, means if means.dim() == 3 else means[None])
    if found is None:
        return means.new_zeros(()), means.new_zeros(())
    objects = found.log_reference[..., None]
    if found.pairs is not None:  # without kinds, the table has a row for each component
        objects = objects + safe_log(found.pairs.table.mT)
    return objects.squeeze(0), (found.log_reference + safe_log(found.clutter)).squeeze(0)


def _assemble(
    missed: GaussianMixture, detected: GaussianMixture, shares: Assignment
) -> GaussianMixture:
    """One mixture from the missed components (..., J) and the detected ones (..., M, J)."""
    batch = shares.from_object.shape
    tensors = vars(detected.expand(batch)).values()
    flat = GaussianMixture.trusted(*(x.flatten(len(batch) - 1, len(batch)) for x in tensors))
    missed = missed.reweighted(missed.weights * shares.miss_gain[..., None])
    return missed.joined(flat).to(missed.means)
