"""The interface of a smoother: an estimator that looks back over a whole run."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from scpf_torch.checks.table import AnyResult
from scpf_torch.core.scans import Scan
from scpf_torch.model.program import Program
from scpf_torch.smoothing.run import Run


class Smoother(ABC):
    """Improves a result once all scans are filtered. `register_smoother` gives it a name.

    Attributes:
        by_default: Whether every run gets it where it `applies`. Otherwise a model asks for it in
            its attribute `smoothers`, or a caller in the option of that name.
        before_checks: Whether it smooths the filter's own estimate of the parent, which the checks
            then judge and may widen. Any other smoother runs after the checks.
        before_refine: Whether it replaces the parent's estimate, so that `Model.refine` must see
            its result. It then sets `estimator` and brings checks of its own. The rest run last.
    """

    by_default: ClassVar[bool] = False
    before_checks: ClassVar[bool] = False
    before_refine: ClassVar[bool] = False

    @property
    def stage(self) -> str:
        """When it runs: "before checks", "before refine" or "last"."""
        if self.before_checks:
            return "before checks"
        return "before refine" if self.before_refine else "last"

    def applies(self, program: Program, scans: Sequence[Scan]) -> bool:
        """Whether it can serve the `model`, `options` and `plan` of a program, on such scans."""
        return True

    @abstractmethod
    def run(self, run: Run, result: AnyResult) -> AnyResult:
        """A changed copy of the result so far, or that very result if there is nothing to add."""
