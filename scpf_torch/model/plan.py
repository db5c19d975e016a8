"""What runs at each stage: the filter, the treatment of each site, and the smoothers."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

from scpf_torch.core.marks import SCORE
from scpf_torch.model.options import Options


class Choice(NamedTuple):
    """A site's `treatment`, "gaussian", "sampled" or "guided", and the `reason` for it."""

    treatment: str
    reason: str = ""


@dataclass(frozen=True)
class Plan:
    """What a run does with a model. Its `str` says so in words.

    Attributes:
        filter: The daughter filter.
        sites: The treatment of each site that was seen, and the reason, by name.
        gaussian: Whether each particle has a Gaussian part.
        guided: Whether the transition is proposed from the scan.
        static: The sampled sites of `initial` that Metropolis steps move.
        groups: The number of values that are kept of the static sites; 1 if there are none.
        group_size: The number of particles for each, which differ in the other sampled sites.
        hypotheses: Where nothing is sampled, the most hypotheses kept about an ambiguous scan.
        constants: The indices, among the parent's flattened numbers, of those that are random at
            the start and never change.
        warnings: What this plan cannot do well.
        passes: How often a Gaussian part linearises each scan, as in the iterated Kalman filter.
        refit: Whether the constants are refitted on the whole recording after the filter.
        starts: The most starting values from which the refit looks for modes.
        marks: The columns of `Scan.extras` that count in the likelihood. They do not count in `==`.
        smoothers: The smoothers that follow the filter, in their order. They do not count in `==`.
    """

    filter: str
    sites: dict[str, Choice] = field(default_factory=dict)
    gaussian: bool = False
    guided: bool = False
    static: tuple[str, ...] = ()
    groups: int = 1
    group_size: int = 1
    hypotheses: int = 1
    constants: tuple[int, ...] = ()
    warnings: tuple[str, ...] = ()
    passes: int = 1
    refit: bool = False
    starts: int = 1
    smoothers: tuple[str, ...] = field(default=(), compare=False)
    marks: tuple[str, ...] = field(default=(), compare=False)

    @classmethod
    def plain(cls, options: Options) -> Plan:
        """What the options alone say: particles where the method has any, else a Gaussian."""
        allowed = options.allowed
        if allowed.samples:
            return cls(options.filter, guided=allowed.guides, group_size=options.particles)
        return cls(options.filter, gaussian=True)

    @property
    def sampled(self) -> frozenset[str]:
        """The names of the sites that are not in the Gaussian part."""
        return frozenset(k for k, site in self.sites.items() if site.treatment != "gaussian")

    @property
    def particles(self) -> int:
        """The number of particles, not counting hypotheses."""
        return self.groups * self.group_size

    @property
    def replays(self) -> bool:
        """Whether the run needs its earlier scans again."""
        return bool(self.static) or (self.gaussian and self.particles > 1)

    @property
    def estimator(self) -> str:
        """The name of what answers under this plan."""
        if self.particles > 1:
            return "filter (Pyro SMC, Rao-Blackwellised)" if self.gaussian else "filter (Pyro SMC)"
        return "filter (Pyro SMC, Gaussian parent)" if self.gaussian else "filter"

    def runs_like(self, other: Plan) -> bool:
        """Whether a method made for one plan serves the other too."""
        names = ("filter", "gaussian", "guided", "static", "groups", "group_size", "hypotheses")
        alike = all(getattr(self, name) == getattr(other, name) for name in names)
        return alike and not (self.gaussian and self.sampled != other.sampled)

    def to_json(self) -> str:
        """The text that `from_json` reads."""
        sites = {name: site._asdict() for name, site in self.sites.items()}
        return json.dumps(asdict(self) | {"sites": sites})

    @classmethod
    def from_json(cls, text: str) -> Plan:
        """The plan that `to_json` wrote."""
        fields = json.loads(text)
        fields |= {name: tuple(x) for name, x in fields.items() if isinstance(x, list)}
        return cls(**fields | {"sites": {k: Choice(**x) for k, x in fields["sites"].items()}})

    def __str__(self) -> str:
        size = f"{self.particles} particle{'s' * (self.particles > 1)}"
        if self.groups > 1 and self.group_size > 1:
            size = f"{self.groups} groups of {self.group_size} particles"
        if self.hypotheses > 1:
            size = f"up to {self.hypotheses} hypotheses"
        lines = [f"Filter {self.filter}, {size}"]
        for name, (treatment, reason) in self.sites.items():
            moved = ", and moved by Metropolis steps" * (name in self.static)
            lines.append(f"  {name}: {treatment}{moved}" + f" ({reason})" * bool(reason))
        off = " (a sensor's marks={} turns it off)" * (self.marks == (SCORE,))
        lines += [f"Marks: {', '.join(self.marks)}{off}"] * bool(self.marks)
        starts = f", from up to {self.starts} starts" * (self.starts > 1)
        lines += [f"Refit of the constants on the whole recording{starts}"] * self.refit
        lines += [f"Smoothers: {', '.join(self.smoothers)}"] * bool(self.smoothers)
        return "\n".join(lines)
