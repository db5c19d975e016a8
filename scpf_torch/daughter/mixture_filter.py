"""The Gaussian-mixture recursion that the built-in filters share.

Vo and Ma, "The Gaussian mixture probability hypothesis density filter", IEEE Transactions on
Signal Processing 54(11), 2006.
"""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from scpf_torch.core.birth import Birth
from scpf_torch.core.counts import Poisson
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.mixture import GaussianMixture, Reduction
from scpf_torch.core.regions import Region
from scpf_torch.core.switching import branches_of
from scpf_torch.daughter import fused, fused_predict, gated, regional
from scpf_torch.daughter.gated import Innovations
from scpf_torch.daughter.interface import DaughterFilter
from scpf_torch.daughter.predict import predict
from scpf_torch.daughter.state import Daughter, Prediction
from scpf_torch.kernels.interface import Assignment, Pairs


class MixtureFilter(DaughterFilter):
    """A filter that moves, gates, corrects, prunes and merges Gaussian components.

    A subclass chooses the distribution of the number of objects, `law`, or extends a step.
    `Daughter.extras` pass through each step unchanged. Each component hands its
    `Daughter.attributes` on to its descendants, and a merged one has those of its heaviest part.

    Attributes:
        attributes: The value (...) of each of the `Daughter.attributes` for a new object.
    """

    serves_gaussian_parent = True
    attributes: Mapping[str, Tensor] = {}

    @property
    def separable(self) -> bool:  # type: ignore[override]
        """Only a Poisson count can be split without loss, and attributes are not set aside."""
        return self.law is Poisson and not self.attributes

    def start(self, known: GaussianMixture, particles: int) -> Daughter:
        daughter = Daughter.start(known, self.law, particles)
        weights = daughter.mixture.weights
        new = {name: self._new(name, weights, weights.shape[1]) for name in self.attributes}
        return daughter._replace(attributes=new)

    def _new(self, name: str, like: Tensor, number: int) -> Tensor:
        """(N, number, ...) an attribute of new objects, for weights `like` (N, J)."""
        value = self.attributes[name]
        value = value.to(like if value.is_floating_point() else like.device)
        return value.expand(len(like), number, *value.shape)

    def predict(
        self, daughter: Daughter, dynamics: Dynamics, dt: float | None, backend: str
    ) -> Prediction:
        step = fused_predict.predict if fused.applies(backend, daughter.unseen) else predict
        prediction, attributes = step(daughter, dynamics, dt, backend), {}
        for name, values in daughter.attributes.items():
            weights = prediction.mixture.weights
            old = values.repeat_interleave(branches_of(dynamics.motion, dt), 1)
            new = self._new(name, weights, weights.shape[1] - old.shape[1])
            attributes[name] = torch.cat([old, new], 1)
        extras = {**daughter.extras, **prediction.extras}
        return prediction._replace(extras=extras, attributes=attributes)

    def update(self, innovations: Innovations, reduction: Reduction) -> tuple[Daughter, Assignment]:
        prediction, attributes = innovations.prediction, {}
        if prediction.attributes:
            innovations = innovations._replace(terms=innovations.terms._replace(traced=True))
        mixture, loadings, assignment = gated.correct(innovations, reduction)
        for name, values in prediction.attributes.items():
            # A newborn's origin is -1, and so it gets the last entry.
            values = torch.cat([values, self._new(name, mixture.weights, 1)], 1)
            particles = torch.arange(len(values), device=values.device)[:, None]
            attributes[name] = values[particles, assignment.origin]
        daughter = self._counted(innovations, mixture, assignment)
        own = prediction.extras, attributes, loadings
        return Daughter(*daughter[:4], *own), assignment

    def _counted(
        self, innovations: Innovations, mixture: GaussianMixture, assignment: Assignment
    ) -> Daughter:
        """The posterior mixture (N, J'), with the posterior of the number of objects."""
        if fused.applies("auto", mixture.weights):
            return fused.posterior(innovations, mixture, assignment)
        return gated.posterior(innovations, mixture, assignment)

    def estimate(self, daughter: Daughter) -> tuple[Tensor, Tensor]:
        return daughter.count.mean, daughter.count.variance

    def count_in(
        self, region: Region, innovations: Innovations, pairs: Pairs, birth: Birth | None
    ) -> tuple[Tensor, Tensor]:
        return regional.count_in(region, innovations, pairs, birth)
