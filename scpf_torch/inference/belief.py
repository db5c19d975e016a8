"""What the particles say after a scan, brought to the host in one read."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.gaussian import diagonal
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.tensors import on_host
from scpf_torch.daughter.extract import Detectable
from scpf_torch.inference.gaussian.passive import PASSIVE, Loaded, PassiveMap, as_daughter
from scpf_torch.inference.gaussian.program import OBJECTS, GaussianStepInfo
from scpf_torch.inference.method import Method, Outcome, Values
from scpf_torch.inference.population import Population
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.kernels.interface import UpdateTerms


class Belief(NamedTuple):
    """The posterior after one scan.

    Attributes:
        names: The names of the model's Q quantities.
        mean, deviation: (Q,) their posterior means and standard deviations.
        count_moments: The mean and variance of the number of objects.
        effective_size: That of the particles; NaN where nothing is sampled.
        log_evidence: The log density of all scans so far.
        mixture: (J,) the intensity under the likeliest parent.
        listing: The same on the host. From a device, its covariances have only their diagonals.
        detectable: What the sensor could see of that parent's prediction.
        terms: Gives (1, J) the scan set against that prediction. A Gaussian part is at its
            posterior mean.
        noise: For each normal site in that parent's Gaussian part, the posterior mean and
            variance (S,) of its standard noise at this scan.
        dt: The time since the scan before.
    """

    names: list[str]
    mean: Floats
    deviation: Floats
    count_moments: tuple[float, float]
    effective_size: float
    log_evidence: float
    mixture: GaussianMixture
    listing: GaussianMixture
    detectable: Detectable
    terms: Callable[[], UpdateTerms]
    noise: dict[str, tuple[Floats, Floats]]
    dt: float


def _heaviest(weights: Values) -> Values:
    """(1,) the place of the greatest. As an index, one of the shape () would wait for a device."""
    return weights.argmax()[None]


def _mixed(weights: Values, means: Values, variances: Any) -> tuple[Values, Values]:
    """The mean and variance (...) of a mixture, from its parts' (N, ...): arrays or tensors."""
    heaviest = means[_heaviest(weights)][0]
    mean = heaviest + weights @ (means - heaviest)  # exact where all are equal
    return mean, weights @ ((means - mean) ** 2 + variances)


def mixed_moments(weights: Tensor, mean: Tensor, variance: Tensor) -> tuple[float, float]:
    """The mean and variance of a mixture, from those (N,) of its parts."""
    overall, spread = _mixed(*on_host(weights, mean, variance))
    return float(overall), float(spread)


def belief_of(method: Method, state: Population, info: Outcome) -> Belief:
    """The belief after a method's step."""
    program, entries, step = method.program, state.entries, info.step
    names, values, loadings = info.report or method.report(state)
    daughter, size, terms = program.daughter(entries), len(names), step.innovations.terms
    count = program.filter.estimate(daughter)
    if PASSIVE + "weights" in entries:
        stored = as_daughter(PassiveMap.of(entries).mixture, 0 * daughter.unseen)
        more = program.filter.estimate(stored)
        count = count[0] + more[0], count[1] + more[1]

    # Particles on a device are summed up there. Any others are quicker to sum as arrays.
    far = isinstance(values, Tensor)
    given = state.log_weights.exp(), info.weights, *count, terms.found, terms.missed
    weights, latest, *counts, found, missed = given if far else on_host(*given)
    best, likeliest = _heaviest(weights), _heaviest(latest)
    found, missed = found[likeliest], missed[likeliest]
    variances = 0.0 if loadings is None else (loadings[:, :size] ** 2).sum(-1)
    moments = _mixed(weights, values[:, :size], variances)
    sums = [*_mixed(weights, *counts), weights @ weights, found.sum(), (missed * (found > 0)).sum()]

    noise = step.noise_moments(likeliest) if isinstance(step, GaussianStepInfo) else ()
    loaded = None if loadings is None else Loaded(daughter.mixture, entries[OBJECTS])
    if far:
        mixture = (daughter.mixture[best] if loaded is None else loaded.marginal(best))[0]
        fields = mixture.weights, mixture.means, diagonal(mixture.covariances), mixture.labels
        totals = torch.stack([x.double() for x in sums])
        read: Any = on_host(*fields, *moments, likeliest, totals, *noise)
        own, (mean, variance, likeliest, sums, *noise) = read[:4], read[4:]
        own[2] = own[2][..., None] * np.eye(own[2].shape[-1], dtype=own[2].dtype)
        listing = GaussianMixture.trusted(*map(torch.from_numpy, own))
    else:
        (mean, variance), place = moments, int(best[0])
        mixture = listing = daughter.mixture[place] if loaded is None else loaded.marginal(place)
    objects, spread, concentration, *seen = map(float, sums)
    index = int(likeliest[0])
    return Belief(
        names,
        mean,
        np.sqrt(np.maximum(variance, 0)),
        (objects, spread),
        1 / concentration if program.plan.particles > 1 else math.nan,
        state.log_evidence,
        mixture,
        listing,
        Detectable(*seen),
        cache(lambda: terms.particle(index)),
        step.by_site(*(x[0] for x in noise)) if isinstance(step, GaussianStepInfo) else {},
        step.dt,
    )
