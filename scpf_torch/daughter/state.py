"""What a daughter filter knows, before and after a scan, for each of N particles."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from scpf_torch.core.counts import CountLaw, Poisson
from scpf_torch.core.kind_births import SHARES
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.switching import kind_of
from scpf_torch.core.tensors import steps, trusted

_NOTHING: Mapping[str, Tensor] = {}
_GROUPS = ("extras", "attributes")


class Daughter(NamedTuple):
    """The state of N filters over the objects, one for each hypothesis about the parent.

    Every tensor has the N particles first. The engine resamples them, pads them with zeros along
    the second dimension when it joins two sets of particles, and writes them to checkpoints.

    Attributes:
        mixture: (N, J) the objects that have a place.
        unseen: (N,) the undetected intensity: the expected number of objects that were born
            diffusely and have not been detected yet.
        count: (N,) the distribution of the number of objects. Its mean is `mixture.mass + unseen`.
        history: (N, J) under "pmb", the detections that each component took lately. 0 is none.
        extras: Any tensors (N, ...) of the filter's own.
        attributes: Any tensors (N, J, ...) of the filter's own, with an entry for each component.
        loadings: (N, J, D, K) the Jacobians of the means with respect to a Gaussian parent's
            noise. `update` returns them if its `Innovations` had any; the engine then keeps them.
    """

    mixture: GaussianMixture
    unseen: Tensor
    count: CountLaw  # type: ignore[assignment]
    history: Tensor | None = None
    extras: Mapping[str, Tensor] = _NOTHING
    attributes: Mapping[str, Tensor] = _NOTHING
    loadings: Tensor | None = None

    @classmethod
    def start(cls, known: GaussianMixture, law: type[CountLaw], particles: int) -> Daughter:
        """N copies of a mixture (J,), whose count is Poisson."""
        count = law.matching(trusted(Poisson, mean=known.mass.double().expand(particles)))
        return cls(known.expand((particles,)), known.weights.new_zeros(particles), count)

    def kind_counts(self, kinds: int) -> Tensor:
        """(N, K) the expected number of objects of each of K `kinds`."""
        weights = self.mixture.weights
        members = kind_of(self.mixture.means, kinds)[..., None] == steps(kinds, weights)
        placed = (weights[..., None] * members).sum(1)
        return placed + self.unseen[:, None] * self.extras.get(SHARES, 0.0)

    def tensors(self) -> dict[str, Tensor]:
        """Every tensor by name, each with the particles first."""
        counts = {f"count.{name}": x for name, x in vars(self.count).items()}
        history = {} if self.history is None else {"history": self.history}
        own = {f"{group}.{k}": x for group in _GROUPS for k, x in getattr(self, group).items()}
        return {**vars(self.mixture), "unseen": self.unseen, **counts, **history, **own}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor], law: type[CountLaw]) -> Daughter:
        """The inverse of `tensors`. Other names are ignored."""
        mixture = (tensors[name] for name in ("weights", "means", "covariances", "labels"))
        groups: dict[str, dict[str, Tensor]] = {name: {} for name in ("count", *_GROUPS)}
        for key, tensor in tensors.items():
            group, _, name = key.partition(".")
            if group in groups:
                groups[group][name] = tensor
        count, history = trusted(law, **groups["count"]), tensors.get("history")
        own = groups["extras"], groups["attributes"]
        return cls(GaussianMixture.trusted(*mixture), tensors["unseen"], count, history, *own)


class Prediction(NamedTuple):
    """The objects at the time of a scan, before it is used.

    The count is `survivors` plus `births`. It is added up only in the update, which knows how much
    of a long tail the scan can bring into play.

    Attributes:
        mixture: (N, J) the survivors in their old order, then any Gaussian births.
        unseen: (N,) the undetected intensity, as in `Daughter`.
        survivors: (N,) the distribution of the number that have lived since the last scan.
        births: That of the number born since then.
        jacobian: The motion's Jacobian, which broadcasts to (N, survivors, D, D).
        history: (N, J), where the daughter has one.
        extras, attributes: As in `Daughter`.
    """

    mixture: GaussianMixture
    unseen: Tensor
    survivors: CountLaw
    births: CountLaw
    jacobian: Tensor
    history: Tensor | None = None
    extras: Mapping[str, Tensor] = _NOTHING
    attributes: Mapping[str, Tensor] = _NOTHING
