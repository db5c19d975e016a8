"""Marks: further values of a detection, such as an amplitude, that tell objects from clutter.

A mark multiplies each term of a scan's likelihood by its density: f(a | x) where the detection is
an object's, and g(a) where it is false (Clark, Ristic, Vo and Vo, "Bayesian multi-object filtering
with amplitude feature likelihood for unknown object SNR", IEEE Transactions on Signal Processing
58(1), 2010).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from scpf_torch.core.scans import Scan
from scpf_torch.core.tensors import as_tensor
from scpf_torch.errors import InputError

Source: TypeAlias = Distribution | Callable[[Tensor], Distribution]

SCORE = "score"
LEAST_SCORE = 0.01  # detectors overstate how sure they are, so no score counts as nearer to 0 or 1


@dataclass(frozen=True, eq=False)
class Mark:
    """The distributions of one of `Scan.extras`, for detections of objects and for clutter.

    Each is a Pyro or torch distribution of one number, whose batch is () or the particles (N,). So
    it may depend on the parent, and has gradients.

    Attributes:
        objects: A distribution; a function from states (N, J, D) to a distribution with the batch
            (N, J), which is taken at each component's mean; or a dict of either, by kind.
        clutter: A distribution.
    """

    objects: Source | Mapping[str, Source]
    clutter: Distribution

    def __post_init__(self) -> None:
        for source in self.sources:
            if isinstance(source, Distribution) or not callable(source):
                _check(source, "a mark's `objects`")
        _check(self.clutter, "a mark's `clutter`")

    @property
    def sources(self) -> list[Source]:
        """What `objects` holds: one entry, or one for each kind."""
        return list(self.objects.values()) if isinstance(self.objects, Mapping) else [self.objects]

    @property
    def is_shared(self) -> bool:
        """Whether all objects have one distribution."""
        return isinstance(self.objects, Distribution)

    @property
    def reads_state(self) -> bool:
        """Whether the distribution depends on more than an object's kind."""
        return not all(isinstance(source, Distribution) for source in self.sources)

    def batched_parameters(self) -> Iterator[Tensor]:
        """The tensors (N, ...) of those of its distributions that differ between particles."""
        for source in (*self.sources, self.clutter):
            if isinstance(source, Distribution) and source.batch_shape:
                yield from (x for x in _tensors(source) if x.shape[:1] == source.batch_shape[:1])


def _tensors(part: Any) -> Iterator[Tensor]:
    """The tensors in a distribution, and in the distributions and transforms that it is made of."""
    if isinstance(part, Tensor):
        yield part
    elif isinstance(part, Distribution | Transform | list):
        for each in part if isinstance(part, list) else vars(part).values():
            yield from _tensors(each)


def _check(distribution: Any, name: str) -> None:
    if not isinstance(distribution, Distribution):
        raise InputError(f"{name} must be a distribution, not {distribution!r}")
    if distribution.event_shape:
        raise InputError(
            f"{name} must be the distribution of one number, but has the event shape "
            f"{tuple(distribution.event_shape)}: give each column a mark of its own"
        )


class _Score(Distribution):
    """The density 2 s of a score s from 0 to 1, or 2 (1 - s); flat within `LEAST_SCORE` of an end.

    The two flat pieces add and remove the same area, so it integrates to 1.
    """

    def __init__(self, rising: bool) -> None:
        super().__init__(validate_args=False)
        self.rising = rising

    def log_prob(self, value: Tensor) -> Tensor:
        score = as_tensor(value, "a detection's score, which is taken as a probability,", 0, 1)
        score = score.clamp(LEAST_SCORE, 1 - LEAST_SCORE)
        return (2 * (score if self.rising else 1 - score)).log()


# Under these densities a score is the probability that a detection is true, at even prior odds.
_DEFAULT = {SCORE: Mark(_Score(rising=True), _Score(rising=False))}


def marks_in(scan: Scan, marks: Mapping[str, Mark] | None) -> Mapping[str, Mark]:
    """The marks that count in a scan: a sensor's own, or by default its score, if it has one."""
    if not len(scan.detections):
        return {}
    if marks is None:
        return {} if scan.score is None else _DEFAULT
    for name in (name for name in marks if name not in (scan.extras or {})):
        raise InputError(
            f"the sensor has a mark {name!r}, but the scan's extras have "
            f"{', '.join(map(repr, scan.extras or ())) or 'no columns'}. To read it from a "
            "table, name it in the model's optional_columns"
        )
    return marks


def log_density(source: Source, values: Tensor, states: Tensor | None, name: str) -> Tensor:
    """(M, N|1, J|1) the log density of a mark's values (M, 1, J|1) for states (N|1, J, D)."""
    if isinstance(source, Distribution):
        if len(source.batch_shape) > 1:
            raise InputError(
                f"a distribution of the mark {name!r} has the batch shape "
                f"{tuple(source.batch_shape)}; it must be () or one for each particle"
            )
        # Some distributions answer in the type, and on the device, of their own parameters.
        return _log_prob(source, values.mT).mT.to(values)
    assert states is not None
    distribution = source(states)
    _check(distribution, f"what the function of the mark {name!r} returns")
    batch = distribution.batch_shape
    if len(batch) > 2 or batch[-1:] not in ((), (1,), states.shape[-2:-1]):
        raise InputError(
            f"the function of the mark {name!r} turned states {tuple(states.shape)} into a "
            f"distribution with the batch shape {tuple(batch)}; it must have one for each state"
        )
    return _log_prob(distribution, values).to(values)


def _log_prob(distribution: Distribution, values: Tensor) -> Tensor:
    """As `log_prob`, but minus infinity outside the support, where torch would raise or guess."""
    try:
        support = distribution.support
    except NotImplementedError:
        support = None
    if support is None or support is constraints.real:
        return distribution.log_prob(values)
    inside = support.check(values)
    if inside.all():
        return distribution.log_prob(values)
    if support.is_discrete:
        valid = torch.as_tensor(getattr(support, "lower_bound", 0))
    else:
        valid = torch.distributions.transform_to(support)(values.new_zeros(()))
    density = distribution.log_prob(torch.where(inside, values, valid.to(values).detach()))
    return density.masked_fill(~inside.to(density.device), -torch.inf)
