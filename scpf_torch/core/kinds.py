"""Several kinds of object, as one `Dynamics` and one `Sensor` over a state that names its kind.

Each kind's own state is padded with zeros to the longest, and its kind's number follows: see
`core.switching`. So filters, smoothers and checks need to know little of kinds.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.core.birth import DiffuseBirth, GaussianBirth
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.gaussian import Linearised
from scpf_torch.core.kind_births import birth_of_kinds
from scpf_torch.core.marks import Mark, Source
from scpf_torch.core.measurement import LinearMeasurement, Measurement, Position, RangeBearing
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.motion import per_axis
from scpf_torch.core.sensor import Sensor, evaluate
from scpf_torch.core.switching import (
    Switching,
    by_kind,
    embedded,
    kind_of,
    looked_up,
    padded,
    stacked,
)
from scpf_torch.core.tensors import trusted
from scpf_torch.errors import InputError

_MOST_AXES = 3


class Layout(NamedTuple):
    """The K `names` of the kinds, the `sizes` of their own states, and a position's `axes`."""

    names: tuple[str, ...]
    sizes: tuple[int, ...]
    axes: int

    @classmethod
    def of(
        cls, kinds: Mapping[str, Dynamics], known: Mapping[str, GaussianMixture] | None
    ) -> Layout:
        """The layout of these kinds, some of which may have known objects."""
        _check_members(kinds)
        if not isinstance(known, Mapping | None):
            raise InputError("with kinds, the known objects must be a dict of mixtures by kind")
        sizes = {name: mixture.means.shape[-1] for name, mixture in (known or {}).items()}
        for name in sizes.keys() - kinds.keys():
            raise InputError(f"the known objects name {name!r}, {_not_among(kinds)}")
        axes = {x.birth.axes for x in kinds.values() if isinstance(x.birth, DiffuseBirth)}
        if len(axes) > 1:
            raise InputError(f"the kinds' births must have as many axes, but have {sorted(axes)}")
        for name, each in kinds.items():
            if isinstance(each.birth, GaussianBirth):
                sizes.setdefault(name, each.birth.mixture.means.shape[-1])
        if not (axes or sizes):
            raise InputError("at least one kind needs a birth, or known objects")
        fitting = (
            n
            for n in range(1, _MOST_AXES + 1)
            if all(kinds[name].motion.state_size(n) == size for name, size in sizes.items())
        )
        number = axes.pop() if axes else next(fitting, min(sizes.values()))
        whole = (sizes.get(name, x.motion.state_size(number)) for name, x in kinds.items())
        return cls(tuple(kinds), tuple(whole), number)

    @property
    def size(self) -> int:
        """D, the length of the state that all kinds share."""
        return max(self.sizes) + 1

    def joined(self, mixtures: Mapping[str, GaussianMixture]) -> GaussianMixture:
        """One mixture over the shared state, from those (J,) of some kinds over their own."""
        whole = GaussianMixture.empty(self.size, next(iter(mixtures.values())).means)
        for name, some in mixtures.items():
            means = embedded(some.means, self.names.index(name), self.size)
            # Default labels go on counting down, so that no two components share one.
            labels = some.labels - len(whole.weights) * (some.labels < 0)
            covariances = padded(some.covariances, self.size)
            whole = whole.joined(GaussianMixture.trusted(some.weights, means, covariances, labels))
        return whole

    def in_each_kind(self, states: Tensor) -> list[Tensor]:
        """K versions (..., D) of states (..., D), as an object of each kind would have them."""
        return [embedded(states[..., :own], k, self.size) for k, own in enumerate(self.sizes)]

    def names_of(self, states: np.ndarray) -> np.ndarray:
        """(I,) the name of the kind of each of the states (I, D)."""
        return np.array(self.names)[np.rint(states[:, -1]).astype(np.int64) - 1]

    def in_order(self, values: Mapping[str, Any], what: str) -> list[Any]:
        """The values of a dict that must have an entry for each kind, and no other."""
        if values.keys() != set(self.names):
            raise InputError(
                f"{what} must have an entry for each of the kinds {', '.join(self.names)}, "
                f"but has {', '.join(map(str, values)) or 'none'}"
            )
        return [values[name] for name in self.names]


def _check_members(kinds: Mapping[str, Dynamics]) -> None:
    if not (isinstance(kinds, Mapping) and kinds):
        raise InputError(f"the kinds must be a dict from names to Dynamics, not {kinds!r}")
    for name, each in kinds.items():
        if not (isinstance(name, str) and name and isinstance(each, Dynamics)):
            raise InputError(f"a kind needs a name and a Dynamics, not {name!r}: {each!r}")
        for other in each.switches or ():
            if other == name or other not in kinds:
                others = [x for x in kinds if x != name]
                raise InputError(f"the kind {name!r} switches to {other!r}, {_not_among(others)}")


def _not_among(names: Any) -> str:
    return f"which is not among the kinds {', '.join(names) or '(none)'}"


class Kinds(Dynamics):
    """The dynamics of several kinds together.

    Attributes:
        layout: Their names and sizes.
        members: Each one's own dynamics, in that order.
    """

    motion: Switching
    layout: Layout
    members: list[Dynamics]

    @classmethod
    def of(cls, kinds: Mapping[str, Dynamics], layout: Layout) -> Kinds:
        """The dynamics of these kinds, which must be the layout's."""
        _check_members(kinds)
        members = layout.in_order(kinds, "what dynamics() returns")
        for name, each, size in zip(layout.names, members, layout.sizes, strict=True):
            _check_size(name, each, size)
        rates = _rates(members, layout.names)
        gained = None if rates is None else _gained(members, layout)
        return trusted(
            cls,
            motion=Switching([x.motion for x in members], layout.sizes, rates, gained),
            birth=birth_of_kinds([x.birth for x in members], layout.sizes, layout.axes),
            survival=partial(_survival, members, layout.sizes, 1.0),
            survival_time=1.0,
            switches=None,
            layout=layout,
            members=members,
        )

    def survival_over(self, dt: float, states: Tensor) -> Tensor:
        return _survival(self.members, self.layout.sizes, dt, states)


def _check_size(name: str, dynamics: Dynamics, size: int) -> None:
    birth, given = dynamics.birth, size
    if isinstance(birth, GaussianBirth):
        given = birth.mixture.means.shape[-1]
    elif isinstance(birth, DiffuseBirth):
        given = dynamics.motion.state_size(birth.axes)
    if given != size:
        raise InputError(
            f"the kind {name!r} is born with a state of {given} numbers, "
            f"but its known objects or its first dynamics have {size}"
        )


def _survival(
    members: Sequence[Dynamics], sizes: Sequence[int], dt: float, states: Tensor
) -> Tensor:
    if not any(callable(x.survival) for x in members):
        table = stacked([x.survival for x in members], "the survival probability", 1)  # type: ignore[misc]
        return looked_up(table ** table.new_tensor([dt / x.survival_time for x in members]), states)
    own = [x.survival_over(dt, states[..., :size]) for x, size in zip(members, sizes, strict=True)]
    return by_kind(own, kind_of(states, len(own)))


def _rates(members: Sequence[Dynamics], names: Sequence[str]) -> Tensor | None:
    """(N|1, K, K) the rates of switching, if any kind switches."""
    if not any(x.switches for x in members):
        return None
    rates = [(x.switches or {}).get(name, 0.0) for x in members for name in names]
    table = stacked(rates, "a rate of switching")
    return table.reshape(-1, len(names), len(names))


def _gained(members: Sequence[Dynamics], layout: Layout) -> Tensor | None:
    """(N|1, K, K, D) the variance of the numbers that an object gains by each switch.

    A parked car that drives off gets a velocity like that of a newborn car.
    """
    if len(set(layout.sizes)) == 1:
        return None
    at_birth = []
    for each, size in zip(members, layout.sizes, strict=True):
        birth, variances = each.birth, torch.zeros(size, dtype=torch.float64)
        if isinstance(birth, DiffuseBirth) and size > birth.axes:
            hidden = per_axis(birth.speed, size - birth.axes, "the birth speed")
            variances = pad(hidden, (birth.axes, 0))
        elif isinstance(birth, GaussianBirth):
            weights, means, covariances, _ = vars(birth.mixture).values()
            squares = covariances.diagonal(0, -2, -1) + means.square()
            variances = (weights[..., None] * squares).sum(-2)
        at_birth.append(pad(variances, (0, layout.size - size)))
    like = max(at_birth, key=lambda x: (not x.is_cpu, x.dim()))
    table = torch.stack(torch.broadcast_tensors(*(x.to(like) for x in at_birth)), -2)
    places = torch.arange(layout.size, device=like.device)
    lacked = places >= torch.tensor(layout.sizes, device=like.device)[:, None, None]
    return table.reshape(-1, 1, *table.shape[-2:]) * lacked


class KindSensor(Sensor):
    """A sensor that reads the state that all kinds share.

    Attributes:
        layout: That of the kinds.
        own: The model's sensor, whose functions do not get the kind's number.
    """

    def __init__(self, sensor: Sensor, layout: Layout) -> None:
        vars(self).update(vars(sensor))
        self.layout, self.own = layout, sensor
        if type(sensor.measurement) not in (Position, LinearMeasurement, RangeBearing):
            self.measurement = _WithoutKind(sensor.measurement)
        self._by_kind = None
        if isinstance(sensor.detection, Mapping):
            self._by_kind = layout.in_order(sensor.detection, "the sensor's detection")
        if callable(sensor.detection) or self._by_kind:
            self.detection = self._detection
        for name, mark in (sensor.marks or {}).items():
            if isinstance(mark.objects, Mapping):
                layout.in_order(mark.objects, f"the mark {name!r}")

    def _detection(self, states: Tensor) -> Tensor:
        if self._by_kind is None:
            return self.own.detection_at(states[..., :-1])
        if all(isinstance(x, Tensor) and not x.dim() for x in self._by_kind):
            return looked_up(torch.stack([x.to(states) for x in self._by_kind]), states)
        own = [
            evaluate(value, states[..., :size], "the detection probability")
            for value, size in zip(self._by_kind, self.layout.sizes, strict=True)
        ]
        return by_kind(own, kind_of(states, len(own)))

    def of_kind(self, kind: int) -> Sensor:
        """The sensor as it sees one kind's own states."""
        if self._by_kind is None and not callable(self.own.detection):
            return self.own
        sensor = trusted(type(self.own), **vars(self.own))
        if self._by_kind is not None:
            sensor.detection = self._by_kind[kind]
        else:
            sensor.detection = lambda x: self._detection(embedded(x, kind, self.layout.size))
        return sensor

    def sources(self, mark: Mark, states: Tensor) -> list[tuple[Source, Tensor]]:
        if not isinstance(mark.objects, Mapping):
            return [(mark.objects, states[..., :-1])]
        names, sizes, _ = self.layout
        return [(mark.objects[x], states[..., :size]) for x, size in zip(names, sizes, strict=True)]


class _WithoutKind(Measurement):
    """A measurement of all but the last number of the state."""

    def __init__(self, own: Measurement) -> None:
        self.own, self.noise, self.periods = own, own.noise, own.periods

    def __call__(self, states: Tensor) -> Tensor:
        return self.own(states[..., :-1])

    def linearise(self, means: Tensor, covariances: Tensor) -> Linearised:
        step = self.own.linearise(means[..., :-1], covariances[..., :-1, :-1])
        return step._replace(jacobian=pad(step.jacobian, (0, 1)))

    def locate(self, detections: Tensor) -> Linearised:
        return self.own.locate(detections)

    def batch_shape(self, states: Tensor) -> tuple[int, ...]:
        return self.own.batch_shape(states[..., :-1])
