"""What a running filter shows to its caller and to its observers."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Protocol

from scpf_torch.core.columns import Arrays
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.daughter.extract import Objects
from scpf_torch.inference.belief import Belief
from scpf_torch.model.base import Model
from scpf_torch.model.options import Options
from scpf_torch.model.plan import Plan


@dataclass(frozen=True, eq=False)
class Estimate:
    """What is known after one scan, from that scan and those before it.

    Attributes:
        time: The scan's time.
        parent: The posterior mean of each of the model's quantities.
        parent_sd: Their standard deviations.
        count_mean: The expected number of objects.
        count_variance: Its variance.
        effective_size: The effective number of particles; NaN where nothing is sampled.
        log_evidence: The log density of all scans so far.
        objects: The objects, given the likeliest parent.
        mixture: (J,) their whole intensity.
        seconds: The time that the step took, compilation left out.
        kind_counts: The expected number of objects of each of the model's kinds, by name.
    """

    time: float
    parent: dict[str, float]
    parent_sd: dict[str, float]
    count_mean: float
    count_variance: float
    effective_size: float
    log_evidence: float
    objects: Objects
    mixture: GaussianMixture
    seconds: float
    kind_counts: dict[str, float] = field(default_factory=dict)

    @property
    def kinds(self) -> list[str]:
        """The kind of each of the `objects`. It is empty if the model has no kinds."""
        names = list(self.kind_counts)
        return [names[round(x) - 1] for x in self.objects.means[:, -1]] if names else []

    @classmethod
    def of(
        cls, time: float, belief: Belief, objects: Objects, seconds: float, kinds: dict[str, float]
    ) -> Estimate:
        """A belief's moments, by name, with the objects that were listed from it."""
        mean, sd = (
            dict(zip(belief.names, x.tolist(), strict=True))
            for x in (belief.mean, belief.deviation)
        )
        totals = *belief.count_moments, belief.effective_size, belief.log_evidence
        return cls(time, mean, sd, *totals, objects, belief.mixture, seconds, kinds)


class ScanFilter(Protocol):
    """The part of `Filter` that observers use. They lie in folders that cannot import it."""

    model: Model
    steps: int

    @property
    def options(self) -> Options: ...

    @property
    def plan(self) -> Plan | None: ...

    def last_fit(self) -> dict[str, float]: ...

    def state(self) -> Arrays: ...

    def restore(self, state: Arrays) -> None: ...

    def reopen(self, **options: Any) -> None: ...
