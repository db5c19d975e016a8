"""A sensor: what it reads from an object, how often, and what else it reports."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import torch
from torch import Tensor

from scpf_torch.core.counts import CountLaw, Poisson
from scpf_torch.core.linearise import StateFunction
from scpf_torch.core.marks import Mark, Source
from scpf_torch.core.measurement import Measurement
from scpf_torch.core.regions import Box
from scpf_torch.core.tensors import TensorLike, as_tensor
from scpf_torch.errors import InputError

Probability: TypeAlias = TensorLike | StateFunction


def evaluate(
    value: TensorLike | StateFunction, points: Tensor, name: str, high: float = 1.0
) -> Tensor:
    """A constant (...) or a function at points (..., J, D), as (..., 1) or (..., J)."""
    if not callable(value):
        return as_tensor(value, name, 0, high).to(points)[..., None]
    values = as_tensor(value(points), name, 0, high).to(points)
    if values.shape[-1:] != points.shape[-2:-1]:
        raise InputError(
            f"the function for {name} turned points {tuple(points.shape)} into "
            f"{tuple(values.shape)}; it must give one value a point"
        )
    return values


def require_count(count: object, name: str) -> CountLaw:
    """The count itself, if it is a `CountLaw`."""
    if not isinstance(count, CountLaw):
        raise InputError(f"{name} must be a Poisson, Panjer or Cardinality, not {count!r}")
    return count


class Clutter:
    """False detections.

    Args:
        count: The distribution of their number in one scan.
        density: Their probability density, which integrates to 1: a constant (...), or a function
            from detections (M, Z) to (..., M). By default, uniform over `region`.
        region: Where they fall, as a `Box` or its limits. The simulator draws them there. The
            filter does not check detections against it.
    """

    def __init__(
        self,
        count: CountLaw,
        density: TensorLike | StateFunction | None = None,
        region: Box | TensorLike | None = None,
    ) -> None:
        self.count = require_count(count, "the clutter's count")
        self.region = None if region is None else Box.of(region)
        if density is None:
            if self.region is None:
                raise InputError("clutter needs a density or a region")
            density = 1 / self.region.volume
        self.density = (
            density if callable(density) else as_tensor(density, "the clutter's density", low=0)
        )

    def density_at(self, detections: Tensor) -> Tensor:
        """The density (..., M) at detections (..., M, Z)."""
        density = evaluate(self.density, detections, "the clutter's density", high=torch.inf)
        return density.expand(*density.shape[:-1], detections.shape[-2])

    def sample(self, number: int) -> Tensor:
        """(number, Z) random false detections, for a batch of at most one."""
        if self.region is None:
            raise InputError("the simulator needs the clutter's region: Clutter(count, region=...)")
        uneven = callable(self.density)
        unit = torch.rand(number + 4096 * uneven, len(self.region.low), dtype=torch.float64)
        points = self.region.place(unit)
        if uneven and number:
            return points[torch.multinomial(self.density_at(points).flatten(), number, True)]
        return points[:number]


def _probability(value: Probability) -> Tensor | StateFunction:
    return value if callable(value) else as_tensor(value, "the detection probability", 0, 1)


class Sensor:
    """Everything that turns objects into a scan.

    Args:
        measurement: What it reads from one object.
        detection: The probability that it detects an object: a constant (...), or a function from
            states (..., J, D) to (..., J), which is taken at each component's mean. Where such a
            function is 0, the object is out of view. With `Model.kinds`, it may be a dict of these.
        clutter: Its false detections. By default there are none.
        marks: The distributions of some of `Scan.extras`, by name. By default a "score" from 0 to 1
            counts, as the probability that a detection is true; `{}` turns that off.
        returns: For extended objects, the number of detections that a detected one gives. Each
            object's own rate is learned. A `Panjer` count says that it varies from scan to scan.
        extent: With `returns`, the prior standard deviation of those detections about the object's
            centre, in the objects' coordinates: a number, or (..., P) for one on each axis. Each
            object's own ellipse is learned.
    """

    marks: Mapping[str, Mark] | None = None
    returns: CountLaw | None = None
    extent: Tensor | None = None

    def __init__(
        self,
        measurement: Measurement,
        detection: Probability | Mapping[str, Probability] = 1.0,
        clutter: Clutter | None = None,
        marks: Mapping[str, Mark] | None = None,
        returns: CountLaw | None = None,
        extent: TensorLike | None = None,
    ) -> None:
        if (returns is None) != (extent is None):
            raise InputError("a sensor of extended objects needs both `returns` and `extent`")
        if extent is not None:
            self.returns = require_count(returns, "a sensor's returns")
            self.extent = as_tensor(extent, "the extent", low=0)
        if not isinstance(measurement, Measurement):
            raise InputError(f"a sensor needs a measurement model, not {measurement!r}")
        if not isinstance(clutter, Clutter | None):
            raise InputError(f"a sensor's clutter must be a Clutter, not {clutter!r}")
        is_dict = isinstance(marks, Mapping) and all(isinstance(x, Mark) for x in marks.values())
        if not (marks is None or is_dict):
            raise InputError(f"a sensor's marks must be a dict of Marks by name, not {marks!r}")
        self.measurement, self.marks = measurement, marks
        self.detection: Any = (
            {name: _probability(x) for name, x in detection.items()}
            if isinstance(detection, Mapping)
            else _probability(detection)
        )
        self.clutter = clutter or Clutter(Poisson(0.0), density=1.0)

    def detection_at(self, states: Tensor) -> Tensor:
        """The detection probability, (..., J) or (..., 1), of states (..., J, D)."""
        return evaluate(self.detection, states, "the detection probability")

    @property
    def needs_kinds(self) -> bool:
        """Whether its detection probability or a mark is given by kind."""
        parts = self.detection, *(mark.objects for mark in (self.marks or {}).values())
        return any(isinstance(part, Mapping) for part in parts)

    def of_kind(self, kind: int) -> Sensor:
        """The sensor as it sees the objects of one kind, by number."""
        return self

    def sources(self, mark: Mark, states: Tensor) -> list[tuple[Source, Tensor]]:
        """What gives a mark's distribution, and what it reads of states (N, J, D): one a kind."""
        return [(mark.sources[0], states)]

    def check(self, detections: Tensor) -> None:
        """Refuse detections (..., M, Z) that this sensor cannot have made."""
        size = self.measurement.noise.shape[-1]
        if detections.dim() < 2 or detections.shape[-1] != size:
            raise InputError(
                f"the sensor measures {size} coordinates, so the detections must have the shape "
                f"(M, {size}), not {tuple(detections.shape)}"
            )
