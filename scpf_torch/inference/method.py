"""The interface of a method: how the parent's posterior is carried from one scan to the next."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from torch import Tensor

from scpf_torch.core.scans import Scan
from scpf_torch.inference.population import Population
from scpf_torch.model.program import Program, StepInfo

# An array; or a tensor, where the particles are on a device and it is not worth a copy.
Values: TypeAlias = Any


class Report(NamedTuple):
    """What N particles say of the model's Q quantities, and of the parent's P numbers.

    Attributes:
        names: The quantities' names.
        values: (N, Q + P) the quantities, and then the parent's numbers.
        loadings: (N, Q + P, K) their Jacobians with respect to a Gaussian part's shared noise.
    """

    names: list[str]
    values: Values
    loadings: Values | None


class Outcome(NamedTuple):
    """What a method's step found, besides the new state.

    Attributes:
        step: What the program returned for the N' particles that took the step.
        weights: (N',) the posterior weights of those. A Metropolis move may have replaced them in
            the state since.
        report: That of the new state, if the step had to make it anyway.
    """

    step: StepInfo
    weights: Tensor
    report: Report | None = None


class Stepped(NamedTuple):
    """The `state` after a scan, and `info` on the step that led there."""

    state: Population
    info: Outcome


class Method(ABC):
    """Infers the parent of a program. It keeps nothing of a run: all of that is in the state."""

    def __init__(self, program: Program) -> None:
        self.program = program

    @abstractmethod
    def init(self, first: Scan | None, history: bool) -> Population:
        """The state before the first scan, which keeps a `history` for smoothing if asked to.

        `first` is None where the state only serves as a template for a checkpoint's.
        """

    @abstractmethod
    def step(self, state: Population, scan: Scan, past: Sequence[Scan] | None = None) -> Stepped:
        """Take in a scan. `past` holds the scans before it, if they are still known."""

    @abstractmethod
    def report(self, state: Population) -> Report:
        """The particles' quantities and parents."""
