"""What happens to the objects between two scans."""

from __future__ import annotations

from dataclasses import dataclass, field

from scpf_torch.core.birth import Birth
from scpf_torch.core.linearise import StateFunction
from scpf_torch.core.motion import Motion, Static
from scpf_torch.core.tensors import TensorLike, as_tensor
from scpf_torch.errors import InputError


@dataclass(frozen=True, eq=False)
class Dynamics:
    """How objects move, appear and die. Each parameter may have the particles (N,) as its batch.

    Attributes:
        motion: How they move.
        birth: How they appear, if they do.
        survival: The probability of living through one unit of time: a constant (...), or a
            function from states (N, J, D) to (N, J).
    """

    motion: Motion = field(default_factory=Static)
    birth: Birth | None = None
    survival: TensorLike | StateFunction = 0.99

    def __post_init__(self) -> None:
        for name, kind in (("motion", Motion), ("birth", Birth | None)):
            if not isinstance(getattr(self, name), kind):
                raise InputError(f"the model's {name} cannot be {getattr(self, name)!r}")
        if not callable(self.survival):
            as_tensor(self.survival, "the survival probability", 0, 1)
