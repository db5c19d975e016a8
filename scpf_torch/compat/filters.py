"""The `DaughterFilter` of release 0.1.0, which was also the PHD filter, and its adapter.

That class took a count distribution as its argument. Its `update` returned a mixture for
`posterior` to finish, and a Gaussian parent called `correct` in place of `update`.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from scpf_torch.core.counts import CountLaw, Poisson
from scpf_torch.core.mixture import GaussianMixture, Reduction
from scpf_torch.daughter import gated, interface
from scpf_torch.daughter.filters import as_filter
from scpf_torch.daughter.gated import Innovations
from scpf_torch.daughter.mixture_filter import MixtureFilter
from scpf_torch.daughter.state import Daughter
from scpf_torch.kernels.interface import Assignment, Components, Loadings, Pairs, UpdateTerms

_SHARED = MixtureFilter()


class DaughterFilter:
    """The base class of filters in release 0.1.0. New filters build on `scpf_torch.extend`.

    Args:
        law: The class of the distribution of the number of objects.
    """

    is_intensity = True

    def __init__(self, law: type[CountLaw]) -> None:
        self.law = law

    def start(self, known: GaussianMixture, particles: int) -> Daughter:
        """The objects before the first scan, from those (J,) that are known."""
        return Daughter.start(known, self.law, particles)

    def predict(self, daughter: Daughter, dynamics: Any, dt: float | None, backend: str) -> Any:
        """The objects `dt` later. It is None at the first scan."""
        return _SHARED.predict(daughter, dynamics, dt, backend)

    def innovate(
        self, prediction: Any, scan: Any, sensor: Any, birth: Any, first_label: int, backend: str
    ) -> Innovations:
        """A scan set against the prediction. Objects born in it are numbered from `first_label`."""
        return _SHARED.innovate(prediction, scan, sensor, birth, first_label, backend)

    def count(self, daughter: Daughter) -> tuple[Tensor, Tensor]:
        """The mean and variance (N,) of the number of objects."""
        return _SHARED.estimate(daughter)

    def count_in(
        self, region: Any, innovations: Innovations, pairs: Pairs, birth: Any
    ) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance (N,) of the number of objects in a region."""
        return _SHARED.count_in(region, innovations, pairs, birth)

    def objects(self, mixture: GaussianMixture) -> GaussianMixture:
        """(I,) the components to list as objects, on the CPU, of one particle's mixture (J,)."""
        return _SHARED.objects(mixture)

    def update(
        self, innovations: Innovations, reduction: Reduction
    ) -> tuple[GaussianMixture, Assignment]:
        """The reduced posterior mixture (N, J'), and the scan's likelihood and assignment."""
        return innovations.backend.update(innovations.terms, reduction)

    def correct(
        self, innovations: Innovations, pairs: Pairs, reduction: Reduction, loadings: Loadings
    ) -> tuple[Components, Assignment]:
        """As `update`, from given pairs, where means have loadings on a Gaussian parent."""
        return innovations.backend.correct(innovations.terms, pairs, reduction, loadings)

    def posterior(
        self, innovations: Innovations, mixture: GaussianMixture, assignment: Assignment
    ) -> Daughter:
        """The objects after the scan, from the result of `update` or `correct`."""
        return _SHARED._counted(innovations, mixture, assignment)

    def step(
        self,
        daughter: Daughter,
        dynamics: Any,
        sensor: Any,
        scan: Any,
        reduction: Reduction,
        room: Any,
        first_label: int = 0,
    ) -> tuple[Daughter, Tensor]:
        """The objects after a scan, `scan.dt` later, and its log likelihood (N,), all in torch."""
        return Adapter(self).step(daughter, dynamics, sensor, scan, reduction, room, first_label)


class Adapter(interface.DaughterFilter):
    """A filter of release 0.1.0 behind today's interface."""

    serves_gaussian_parent = True

    def __init__(self, old: DaughterFilter) -> None:
        self.old, self.law, self.is_intensity = old, old.law, old.is_intensity
        self.separable = old.law is Poisson

    @property
    def class_name(self) -> str:
        return type(self.old).__qualname__

    def start(self, *arguments: Any) -> Any:
        return self.old.start(*arguments)

    def predict(self, *arguments: Any) -> Any:
        return self.old.predict(*arguments)

    def innovate(self, *arguments: Any) -> Any:
        return self.old.innovate(*arguments)

    def estimate(self, *arguments: Any) -> Any:
        return self.old.count(*arguments)

    def count_in(self, *arguments: Any) -> Any:
        return self.old.count_in(*arguments)

    def objects(self, *arguments: Any) -> Any:
        return self.old.objects(*arguments)

    def update(self, innovations: Innovations, reduction: Reduction) -> tuple[Daughter, Assignment]:
        old, pairs, given = self.old, innovations.pairs, innovations.loadings
        if pairs is None or given is None:
            (mixture, assignment), loadings = old.update(innovations, reduction), None
        elif type(old).correct is not DaughterFilter.correct:
            parts, assignment = old.correct(innovations, pairs, reduction, given)
            mixture, loadings = parts.mixture, parts.moments[..., 1:]
        else:
            mixture, loadings, assignment = self._with_loadings(innovations, reduction)
        daughter = old.posterior(innovations, mixture, assignment)
        if loadings is not None and daughter.mixture.means is not mixture.means:
            loadings = _aligned(loadings, mixture, daughter.mixture)
        return daughter._replace(loadings=loadings), assignment

    def _with_loadings(
        self, innovations: Innovations, reduction: Reduction
    ) -> tuple[GaussianMixture, Tensor | None, Assignment]:
        """The old `update`, on a back end that uses the given pairs and notes the loadings."""
        noted = []

        def update(terms: UpdateTerms, limits: Reduction) -> tuple[GaussianMixture, Assignment]:
            own = innovations._replace(terms=terms)
            mixture, loadings, assignment = gated.correct(own, limits)
            noted.append((loadings, mixture))
            return mixture, assignment

        backend = innovations.backend._replace(update=update)
        mixture, assignment = self.old.update(innovations._replace(backend=backend), reduction)
        if not noted:  # it did all the work itself, so the run must be planned with particles
            self.serves_gaussian_parent = False
            return mixture, None, assignment
        return mixture, _aligned(*noted[-1], mixture), assignment


def _aligned(loadings: Any, before: GaussianMixture, after: GaussianMixture) -> Tensor:
    """The loadings (N, J, D, K) of a mixture, for another whose components were picked from it."""
    if after.labels is before.labels or not before.weights.shape[1]:
        padding = after.weights.shape[1] - before.weights.shape[1]
        return torch.nn.functional.pad(loadings, (0, 0, 0, 0, 0, padding))
    old, new = (torch.cat([x.means, x.covariances.flatten(2)], 2) for x in (before, after))
    index = torch.cdist(new, old, p=1).argmin(2)
    return torch.take_along_dim(loadings, index[..., None, None], 1)


as_filter.register(DaughterFilter, Adapter)
