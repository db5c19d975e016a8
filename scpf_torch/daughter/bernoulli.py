"""The Poisson multi-Bernoulli filter, whose likelihood is the one to learn settings by.

The PHD-type filters forget that an object yields at most one detection. After a miss they cut its
weight to about 1 - pd, however sure they were of it, and their likelihood peaks at the wrong pd.
Here what has been detected is a *track*: the components that share a label of 0 or more. They are
its hypotheses, and their weights add up to r, the probability that it exists. Objects not yet
detected stay Poisson. With psi = r pd l(z|x) / (1 - r pd), and b_z the intensity of clutter and of
first detections:

    L = exp(-∫b) prod_tracks (1 - r pd) sum over one-to-one matchings of
        prod_{matched} psi  prod_{other z} b_z

Belief propagation does the sum (Williams and Lau, "Approximate evaluation of marginal association
probabilities with belief propagation", IEEE Transactions on Aerospace and Electronic Systems 50(4),
2014).

Hypotheses of a track merge only where they are close, since one Gaussian for them all would pull
neighbouring tracks together. Each remembers the detections that it took in the last two scans, and
the messages go on over those scans too: once a scan shows that one track took a past detection, its
rivals' hypotheses that took the same one lose their weight.
"""

from __future__ import annotations

import copy

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.birth import Birth, GaussianBirth
from scpf_torch.core.counts import Poisson
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.regions import Box, Region, share_inside
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor
from scpf_torch.core.switching import branches_of
from scpf_torch.core.tensors import trusted
from scpf_torch.daughter import fused
from scpf_torch.daughter.extract import as_arrays, by_label, heaviest_first
from scpf_torch.daughter.gated import Innovations
from scpf_torch.daughter.mixture_filter import MixtureFilter
from scpf_torch.daughter.regional import unseen_share
from scpf_torch.daughter.state import Daughter, Prediction
from scpf_torch.kernels.compiled.jit import array
from scpf_torch.kernels.compiled.shares import squared_existence, track_odds
from scpf_torch.kernels.eager.belief import by_track, track_numbers
from scpf_torch.kernels.eager.room import add_at
from scpf_torch.kernels.eager.update import hypotheses
from scpf_torch.kernels.interface import Assignment, Pairs, UpdateTerms

LEAST_MISS = 1e-7  # no detection is quite certain, so that its odds are finite
FIRST_KNOWN = 10**15  # the label of the first known object's track, beyond any detection's number


class MultiBernoulli(MixtureFilter):
    """The filter "pmb". Its clutter and births are Poisson, with the means of the model's.

    Williams, "Marginal multi-Bernoulli filters: RFS derivation of MHT, JIPDA, and association-based
    MeMBer", IEEE Transactions on Aerospace and Electronic Systems 51(3), 2015.
    """

    is_intensity = False

    def start(self, known: GaussianMixture, particles: int) -> Daughter:
        """A weight of at most 1 is the chance that one object exists; a greater one is Poisson."""
        index = torch.arange(known.weights.shape[-1], device=known.weights.device)
        labels = torch.where(known.weights <= 1, FIRST_KNOWN + index, -1 - index)
        daughter = super().start(_relabelled(known, labels), particles)
        return daughter._replace(history=torch.zeros_like(daughter.mixture.labels))

    def predict(
        self, daughter: Daughter, dynamics: Dynamics, dt: float | None, backend: str
    ) -> Prediction:
        prediction = super().predict(daughter, dynamics, dt, backend)
        old, labels, history = daughter.mixture.labels, prediction.mixture.labels, daughter.history
        if history is None or history.shape != old.shape:  # the mixture was rebuilt
            history = torch.zeros_like(old)
        if (branches := branches_of(dynamics.motion, dt)) > 1:
            old, history = (x.repeat_interleave(branches, 1) for x in (old, history))
        if not isinstance(dynamics.birth, GaussianBirth):
            return prediction._replace(history=history)
        # Whatever labels the births were given, they are not tracks.
        births = labels[:, old.shape[1] :]
        labels = torch.cat([old, births.minimum(-1 - births)], 1)
        history = torch.cat([history, torch.zeros_like(births)], 1)
        return prediction._replace(mixture=_relabelled(prediction.mixture, labels), history=history)

    def innovate(
        self,
        prediction: Prediction,
        scan: Scan,
        sensor: Sensor,
        birth: Birth | None,
        first_label: int,
        backend: str,
    ) -> Innovations:
        """Each track's `found` and `missed` are divided by 1 - r pd."""
        if not isinstance(sensor.clutter.count, Poisson):
            sensor = copy.copy(sensor)
            sensor.clutter = copy.copy(sensor.clutter)
            sensor.clutter.count = Poisson.matching(sensor.clutter.count)
        innovations = super().innovate(prediction, scan, sensor, birth, first_label, backend)
        terms = innovations.terms
        odds = _compiled_odds if fused.applies(backend, terms.found) else _odds
        (found, missed), history = odds(terms), prediction.history
        return innovations._replace(
            terms=terms._replace(found=found, missed=missed, history=history)
        )

    def _counted(
        self, innovations: Innovations, mixture: GaussianMixture, assignment: Assignment
    ) -> Daughter:
        unseen = (innovations.unseen_missed * assignment.miss_gain).to(mixture.weights)
        count = trusted(Poisson, mean=(mixture.mass + unseen).double())
        return Daughter(mixture, unseen, count, assignment.history)

    def estimate(self, daughter: Daughter) -> tuple[Tensor, Tensor]:
        """A track adds r (1 - r) to the variance, which is r^2 less than if it were Poisson."""
        weights, labels, mean = (
            daughter.mixture.weights,
            daughter.mixture.labels,
            daughter.count.mean,
        )
        if fused.applies("auto", weights):
            squares = mean.new_empty(len(weights))
            squared_existence(len(weights), array(weights, 2), array(labels, 2), squares.numpy())
        else:
            squares = by_track(weights.to(mean) * (labels >= 0), track_numbers(labels))
            squares = squares.square().sum(-1)
        return mean, (mean - squares).clamp(min=0)

    def count_in(
        self, region: Region, innovations: Innovations, pairs: Pairs, birth: Birth | None
    ) -> tuple[Tensor, Tensor]:
        region = region if callable(region) else Box(region)
        parts, assignment = hypotheses(innovations.terms, pairs, None, 0.0)
        means = parts.moments[..., 0]
        inside = (parts.weights * share_inside(region, means, parts.covariances)).double()
        unseen = innovations.unseen_missed * assignment.miss_gain
        mean = add_at(unseen * unseen_share(region, birth, innovations), parts.particle, inside)
        keys = torch.stack([parts.particle, parts.labels[:, 0]])
        (particle, label), track = keys.unique(dim=1, return_inverse=True)
        chance = add_at(inside.new_zeros(len(label)), track, inside) * (label >= 0)
        return mean, add_at(mean, particle, -chance.square()).clamp(min=0)

    def objects(self, mixture: GaussianMixture) -> GaussianMixture:
        """The tracks that are likelier to exist than not, each with r as its weight."""
        arrays = as_arrays(mixture)
        tracks = np.flatnonzero(arrays[3] >= 0)
        return heaviest_first(*by_label(*(x[tracks] for x in arrays)))


def _odds(terms: UpdateTerms) -> tuple[Tensor, Tensor]:
    labels, objects = terms.mixture.labels, terms.counts.object_mean[:, None].to(terms.found)
    track = track_numbers(labels)
    # The second form is the greater only where rounding has taken r above 1.
    silent = (1 - objects * by_track(terms.found, track)).maximum(
        objects * by_track(terms.missed, track)
    )
    silent = silent.clamp(min=LEAST_MISS).gather(1, track).masked_fill(labels < 0, 1)
    return terms.found / silent, terms.missed / silent


def _compiled_odds(terms: UpdateTerms) -> tuple[Tensor, Tensor]:
    inputs = (array(x, 2) for x in (terms.found, terms.missed, terms.mixture.labels))
    out = np.empty((2, *terms.found.shape))
    track_odds(len(terms.found), *inputs, array(terms.counts.object_mean, 1), LEAST_MISS, out)
    return torch.from_numpy(out[0]), torch.from_numpy(out[1])


def _relabelled(mixture: GaussianMixture, labels: Tensor) -> GaussianMixture:
    return GaussianMixture.trusted(mixture.weights, mixture.means, mixture.covariances, labels)
