"""The Gaussian-mixture recursion that the built-in filters share.

Vo and Ma, "The Gaussian mixture probability hypothesis density filter", IEEE Transactions on
Signal Processing 54(11), 2006.
"""

from __future__ import annotations

from torch import Tensor

from scpf_torch.core.birth import Birth
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.mixture import GaussianMixture, Reduction
from scpf_torch.core.regions import Region
from scpf_torch.daughter import fused, gated, regional
from scpf_torch.daughter.gated import Innovations
from scpf_torch.daughter.interface import DaughterFilter
from scpf_torch.daughter.predict import predict
from scpf_torch.daughter.state import Daughter, Prediction
from scpf_torch.kernels.interface import Assignment, Pairs


class MixtureFilter(DaughterFilter):
    """A filter that moves, gates, corrects, prunes and merges Gaussian components.

    A subclass chooses the distribution of the number of objects, `law`, or changes a step.
    `Daughter.extras` pass through each step unchanged.
    """

    serves_gaussian_parent = True

    def start(self, known: GaussianMixture, particles: int) -> Daughter:
        return Daughter.start(known, self.law, particles)

    def predict(
        self, daughter: Daughter, dynamics: Dynamics, dt: float | None, backend: str
    ) -> Prediction:
        step = fused.predict if fused.applies(backend, daughter.unseen) else predict
        return step(daughter, dynamics, dt, backend)._replace(extras=daughter.extras)

    def update(
        self, innovations: Innovations, reduction: Reduction
    ) -> tuple[Daughter, Assignment]:
        mixture, loadings, assignment = gated.correct(innovations, reduction)
        daughter = self._counted(innovations, mixture, assignment)
        extras = innovations.prediction.extras
        return daughter._replace(extras=extras, loadings=loadings), assignment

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
