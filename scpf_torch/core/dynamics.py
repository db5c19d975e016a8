"""What happens to the objects between two scans."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import Tensor

from scpf_torch.core.birth import Birth
from scpf_torch.core.linearise import StateFunction
from scpf_torch.core.motion import Motion, Static
from scpf_torch.core.sensor import evaluate
from scpf_torch.core.tensors import TensorLike, as_tensor
from scpf_torch.errors import InputError


@dataclass(frozen=True, eq=False)
class Dynamics:
    """How objects move, appear and die. Each parameter may have the particles (N,) as its batch.

    Attributes:
        motion: How they move.
        birth: How they appear, if they do.
        survival: The probability of living for a time of `survival_time`: a constant (...), or a
            function from states (N, J, D) to (N, J).
        survival_time: A number. Change it where objects live for a tiny part of the unit of time,
            or for very many units, so that `survival` is not rounded to 0 or 1.
        switches: For one of `Model.kinds`, the rate (...) per unit of time at which an object
            turns into each other kind, by name.
    """

    motion: Motion = field(default_factory=Static)
    birth: Birth | None = None
    survival: TensorLike | StateFunction = 0.99
    survival_time: float = 1.0
    switches: Mapping[str, TensorLike] | None = None

    def __post_init__(self) -> None:
        for name, kind in (("motion", Motion), ("birth", Birth | None)):
            if not isinstance(getattr(self, name), kind):
                raise InputError(f"the model's {name} cannot be {getattr(self, name)!r}")
        if not callable(self.survival):
            as_tensor(self.survival, "the survival probability", 0, 1)
        if not isinstance(self.switches, Mapping | None):
            raise InputError(f"switches must be a dict from kinds to rates, not {self.switches!r}")
        if not 0 < self.survival_time < math.inf:
            raise InputError(f"survival_time must be above 0, not {self.survival_time!r}")

    def survival_over(self, dt: float, states: Tensor) -> Tensor:
        """(..., J) or (..., 1) the probability that states (..., J, D) live for a time of `dt`."""
        survival = evaluate(self.survival, states, "the survival probability")
        return survival ** (dt / self.survival_time)
