"""`prepare` and `posterior` as a few compiled calls, for the CPU without gradients.

A torch call costs ten times its arithmetic on a small scan. These give what those functions do, and
call them for whatever is not built in. With 15 objects and 10 false detections a scan, they and
`fused_predict` save 30% of the CPU time of a `Filter.step` with no parent, 14% with a Gaussian
parent, and 7% with 300 particles (medians of alternating steps).
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, from_numpy

from scpf_torch.core.birth import Birth, Newborn, newborn_of
from scpf_torch.core.counts import Poisson
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor
from scpf_torch.core.tensors import trusted
from scpf_torch.daughter import gated, readings
from scpf_torch.daughter.gated import Innovations
from scpf_torch.daughter.state import Daughter, Prediction
from scpf_torch.kernels.compiled.backend import BACKEND
from scpf_torch.kernels.compiled.jit import array, strided
from scpf_torch.kernels.compiled.shares import split_weights
from scpf_torch.kernels.interface import Assignment, CountTerms, UpdateTerms


def applies(backend: str, like: Tensor) -> bool:
    """Whether a step on tensors like this one may be fused."""
    return (
        backend in ("auto", "numba")
        and like.is_cpu
        and like.dtype == torch.float64
        and not (torch.is_grad_enabled() or torch.compiler.is_compiling())
    )


def newborn(birth: Birth | None, sensor: Sensor, scan: Scan, size: int) -> Newborn:
    """As `newborn_of`."""
    return readings.newborn(birth, sensor, scan, size) or newborn_of(birth, sensor, scan, size)


def prepare(
    prediction: Prediction, scan: Scan, sensor: Sensor, new: Newborn, first_label: int
) -> Innovations:
    """As `gated.prepare`."""
    mixture, unseen, survivors, births, *_ = prediction
    (particles, components), number = mixture.weights.shape, new.means.shape[-2]
    detection, density = gated.sensed(sensor, scan, mixture.means)
    expected = readings.linearise(sensor.measurement, mixture, detection)
    chance, yields, means, covariances = map(array, new[:4], (1, 2, 3, 4))

    parts, totals = np.empty((3, particles, components)), np.empty((4, particles))
    splits = gated.splits(sensor, survivors)
    inputs = array(mixture.weights, 2), array(detection, 2), array(unseen, 1), chance
    split_weights(particles, *inputs, splits, parts, totals)
    born = np.multiply(totals[1, :, None], yields, out=np.empty((particles, number)))
    labels = first_label + np.arange(number) * len(scan.detections) // max(number, 1)
    newborn = GaussianMixture.trusted(*map(from_numpy, (born, means, covariances, labels)))
    (found, missed, kept), miss = map(from_numpy, parts), from_numpy(totals[3])

    clutter = sensor.clutter.count
    if type(survivors) is type(clutter) is Poisson:
        objects, false = array(survivors.mean, 1) + array(births.mean, 1), array(clutter.mean, 1)
        tables = objects, false, (objects * (totals[3] - 1))[:, None], -false[:, None]
        counts, out_of_view = CountTerms(*map(from_numpy, tables)), None
        in_view, clutter = (trusted(Poisson, mean=x) for x in counts[:2])
    else:
        clutter, hidden = clutter.to(miss), kept if splits else None
        in_view, out_of_view, counts = gated.counted(  # type: ignore[assignment]
            prediction, clutter, density, from_numpy(totals[0]), hidden, miss, BACKEND
        )
    own = scan.detections, gated.extra_variance(scan), sensor.measurement.periods
    terms = UpdateTerms(mixture, found, missed, kept, expected, *own, density, newborn, counts)
    counted = in_view, out_of_view, clutter, miss, from_numpy(totals[2])
    return Innovations(terms, BACKEND, *counted, prediction)


def posterior(
    innovations: Innovations, mixture: GaussianMixture, assignment: Assignment
) -> Daughter:
    """As `gated.posterior`."""
    if type(innovations.in_view) is not Poisson or innovations.out_of_view is not None:
        return gated.posterior(innovations, mixture, assignment)
    weights, gain = strided(mixture.weights), strided(assignment.miss_gain)
    mean = strided(assignment.from_object).sum(1) + strided(innovations.miss) * gain
    unseen, mass = strided(innovations.unseen_missed) * gain, weights.sum(1)
    weights = weights * (np.maximum(mean - unseen, 0) / np.where(mass > 0, mass, 1))[:, None]
    count = trusted(Poisson, mean=from_numpy(mean))
    return Daughter(mixture.reweighted(from_numpy(weights)), from_numpy(unseen), count)
