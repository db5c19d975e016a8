"""What a daughter filter knows, before and after a scan, for each of N particles."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from scpf_torch.core.counts import CountLaw, Poisson
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.tensors import trusted


class Daughter(NamedTuple):
    """The objects, given the parent.

    Attributes:
        mixture: (N, J) those that have a place.
        unseen: (N,) the expected number born diffusely and not yet detected.
        count: (N,) the law of all of them. Its mean is `mixture.mass + unseen`.
        history: (N, J) under "pmb", the detections that each component took lately. 0 is none.
    """

    mixture: GaussianMixture
    unseen: Tensor
    count: CountLaw  # type: ignore[assignment]
    history: Tensor | None = None

    @classmethod
    def start(cls, known: GaussianMixture, law: type[CountLaw], particles: int) -> Daughter:
        """N copies of a mixture (J,), whose count is Poisson."""
        count = law.matching(trusted(Poisson, mean=known.mass.double().expand(particles)))
        return cls(known.expand((particles,)), known.weights.new_zeros(particles), count)

    def tensors(self) -> dict[str, Tensor]:
        """Every tensor by name, each with the particles first."""
        counts = {f"count.{name}": x for name, x in vars(self.count).items()}
        history = {} if self.history is None else {"history": self.history}
        return {**vars(self.mixture), "unseen": self.unseen, **counts, **history}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor], law: type[CountLaw]) -> Daughter:
        """The inverse of `tensors`. Other names are ignored."""
        mixture = (tensors[name] for name in ("weights", "means", "covariances", "labels"))
        counts = {k.removeprefix("count."): x for k, x in tensors.items() if k.startswith("count.")}
        count, history = trusted(law, **counts), tensors.get("history")
        return cls(GaussianMixture.trusted(*mixture), tensors["unseen"], count, history)


class Prediction(NamedTuple):
    """The objects at the time of a scan, before it is used.

    The count is `survivors` plus `births`. It is added up only in the update, which knows how much
    of a long tail the scan can bring into play.

    Attributes:
        mixture: (N, J) the survivors in their old order, then any Gaussian births.
        unseen: (N,).
        survivors: (N,).
        births: Their number since the last scan.
        jacobian: The motion's, which broadcasts to (N, survivors, D, D).
        history: (N, J), where the daughter has one.
    """

    mixture: GaussianMixture
    unseen: Tensor
    survivors: CountLaw
    births: CountLaw
    jacobian: Tensor
    history: Tensor | None = None
