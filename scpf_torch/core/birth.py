"""How objects appear.

A Gaussian centred on a detection must not be scored against that same detection: that counts the
data twice. So diffuse births wait in a pool of undetected objects. The pool explains each detection
with a known density, and leaves a new component there.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.core.counts import CountLaw, Poisson
from scpf_torch.core.deferred import readable, require
from scpf_torch.core.edges import Edges
from scpf_torch.core.gaussian import Linearised, determinant
from scpf_torch.core.linearise import StateFunction
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.motion import independent, per_axis
from scpf_torch.core.regions import Box, even_states
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor, evaluate, require_count
from scpf_torch.core.tensors import TensorLike, as_tensor, identity
from scpf_torch.errors import InputError


class Newborn(NamedTuple):
    """How one undetected object would appear in a scan of M detections.

    Attributes:
        detection: (...) the probability that it is detected.
        density: (..., M C) the density with which it yields each detection in turn, in C parts.
            There are several where one Gaussian cannot describe its state, had it done so.
        means: (..., M C, D) that state, in each part.
        covariances: broadcasts to (..., M C, D, D).
        edges: From further variances (..., M C, D) of the means to the factor by which they change
            `density`, where that falls off at the edges of a region.
    """

    detection: Tensor
    density: Tensor
    means: Tensor
    covariances: Tensor
    edges: Callable[[Tensor], Tensor] | None = None


class Birth(ABC):
    """A source of objects.

    Attributes:
        count: The distribution of the number born in one unit of time.
        initial: The same for the number present at the first scan. By default, `count`.
        axes: P, the number of coordinates of a position.
    """

    axes: int

    def __init__(self, count: CountLaw, initial: CountLaw | None) -> None:
        self.count = require_count(count, "the birth's count")
        self.initial = count if initial is None else require_count(initial, "the initial count")

    def count_since(self, dt: float | None) -> CountLaw:
        """The count of those born since the scan `dt` ago. `dt` is None at the first scan."""
        return self.initial if dt is None else self.count if dt == 1 else self.count.over(dt)

    @abstractmethod
    def sample(self, number: int, size: int, sensor: Sensor) -> Tensor:
        """(number, size) the states of random newborn objects."""


class GaussianBirth(Birth):
    """Objects are born from a mixture (J), (J, D), (J, D, D) over the whole state.

    The weights give each component's share. `count` defaults to Poisson with their sum as mean.
    """

    def __init__(
        self,
        mixture: GaussianMixture,
        count: CountLaw | None = None,
        initial: CountLaw | None = None,
    ) -> None:
        require(mixture.mass > 0, "a birth mixture needs a positive weight")
        super().__init__(count or Poisson(mixture.mass), initial)
        self.mixture = mixture.reweighted(mixture.weights / mixture.mass[..., None])

    def intensity_since(self, dt: float | None, like: Tensor) -> GaussianMixture:
        """(..., J) the objects born since the scan `dt` ago, with the type and device of `like`."""
        mixture = self.mixture.to(like)
        return mixture.reweighted(self.count_since(dt).mean.to(like)[..., None] * mixture.weights)

    def sample(self, number: int, size: int, sensor: Sensor) -> Tensor:
        mixture = self.mixture[0] if self.mixture.weights.dim() > 1 else self.mixture
        chosen = mixture[torch.multinomial(mixture.weights, max(number, 1), True)[:number]]
        normal = torch.randn_like(chosen.means)[..., None]
        return chosen.means + (torch.linalg.cholesky(chosen.covariances) @ normal)[..., 0]


class DiffuseBirth(Birth):
    """Births so widely spread that only a detection says where one is.

    Attributes:
        speed: The standard deviation of each number of the state beyond the position.
    """

    def __init__(self, count: CountLaw, speed: TensorLike, initial: CountLaw | None) -> None:
        super().__init__(count, initial)
        self.speed = as_tensor(speed, "the birth speed", low=0)

    @abstractmethod
    def _chances(
        self, sensor: Sensor, scan: Scan, located: Linearised, means: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The `detection` and `density` of a `Newborn` with these means."""

    def newborn(self, sensor: Sensor, scan: Scan, size: int) -> Newborn:
        """One undetected object with a state of `size` numbers, as this sensor would find it."""
        located = sensor.measurement.locate(scan.detections)
        if located.mean.shape[-1] != self.axes:
            raise InputError(
                f"the birth has {self.axes} axes, but the sensor locates objects "
                f"in {located.mean.shape[-1]}"
            )
        noise = sensor.measurement.shared_noise(scan.detections)
        if scan.uncertainty is not None:
            noise = noise + torch.diag_embed(scan.uncertainty.square().expand_as(scan.detections))
        hidden = size - self.axes
        means = pad(located.mean, (0, hidden))
        covariances = pad(located.covariance(noise), (0, hidden, 0, hidden))
        if hidden:
            variances = per_axis(self.speed.to(means), hidden, "the birth speed")
            covariances = covariances + independent(pad(variances, (self.axes, 0)))
        detection, density = self._chances(sensor, scan, located, means)
        return Newborn(
            detection, density.expand(*density.shape[:-1], means.shape[-2]), means, covariances
        )

    def confined(self, new: Newborn, scan: Scan) -> Newborn:
        """The result of `newborn`, with its density cut down where no object is born."""
        return new

    def _with_speed(self, positions: Tensor, size: int) -> Tensor:
        normal = torch.randn(len(positions), size - self.axes, dtype=positions.dtype)
        return torch.cat(
            [positions, normal * self.speed.to(normal) if size > self.axes else normal], -1
        )


class UniformBirth(DiffuseBirth):
    """Objects are born uniformly over a region, with velocities N(0, speed^2).

    Those that are missed stay undetected, and may be found later. A detection outside the region is
    not a birth, unless the measurement's noise, the uncertainty of a Gaussian parent, or an
    undetected object's velocity can explain how it got there.

    Args:
        region: A `Box` or its limits, in the objects' coordinates.
        count: The distribution of the number born in one unit of time.
        speed: The standard deviation of a new object's velocity: a number, or (..., D - P).
        initial: The same for the number present at the first scan. By default, `count`.
        extends_to: Where else objects are born, with the same density. "view" adds wherever the
            detection itself lies in the region, which suits a field of view that drifts over new
            ground. With "everywhere" the region only sets the density.
    """

    def __init__(
        self,
        region: Box | TensorLike,
        count: CountLaw,
        speed: TensorLike = 1.0,
        initial: CountLaw | None = None,
        extends_to: Literal["view", "everywhere"] | None = None,
    ) -> None:
        super().__init__(count, speed, initial)
        if extends_to not in (None, "view", "everywhere"):
            raise InputError(f"extends_to must be 'view', 'everywhere' or None, not {extends_to!r}")
        self.region, self.extends_to = Box.of(region), extends_to
        self.axes = len(self.region.low)

    def confined(self, new: Newborn, scan: Scan) -> Newborn:
        free = self.region(scan.detections) if self.extends_to == "view" else None
        if self.extends_to == "everywhere" or (free is not None and readable(free) and free.all()):
            return new
        edges = Edges(self.region, new.means, new.covariances, new.detection, scan.dt, free)
        return new._replace(density=new.density * edges.share, edges=edges)

    def _chances(
        self, sensor: Sensor, scan: Scan, located: Linearised, means: Tensor
    ) -> tuple[Tensor, Tensor]:
        if scan.detections.shape[-1] != self.axes:
            raise InputError(
                "a UniformBirth needs detections that fix the position: use a DetectionBirth"
            )
        here = everywhere = sensor.detection_at(means)
        if callable(sensor.detection):
            everywhere = sensor.detection_at(even_states(self.region, 256, means))
        stretch = determinant(located.jacobian).abs()
        return everywhere.mean(-1), here * stretch / self.region.volume

    def sample(self, number: int, size: int, sensor: Sensor) -> Tensor:
        unit = torch.rand(number, self.axes, dtype=torch.float64)
        return self._with_speed(self.region.place(unit), size)


class DetectionBirth(DiffuseBirth):
    """Objects are born as they are first detected, wherever the sensor is looking.

    This suits a moving sensor that keeps finding new ground, and one whose detections do not fix
    a position.

    Args:
        count: The distribution of the number first detected in one unit of time.
        density: The density of those detections: a constant (...), or a function from detections
            (M, Z) to (..., M). By default, that of the sensor's clutter.
        axes: P, the number of coordinates of a position.
        speed: The standard deviation of a new object's velocity: a number, or (..., D - P).
        initial: The same for the number detected in the first scan. By default, `count`.
        per_scan: Whether `count` is that of one scan instead, however long ago the last was.
            Landmarks, for one, do not pile up while nothing is reported.
    """

    def __init__(
        self,
        count: CountLaw,
        density: TensorLike | StateFunction | None = None,
        axes: int = 2,
        speed: TensorLike = 1.0,
        initial: CountLaw | None = None,
        per_scan: bool = False,
    ) -> None:
        super().__init__(count, speed, initial)
        self.density, self.axes, self.per_scan = density, axes, per_scan

    def count_since(self, dt: float | None) -> CountLaw:
        return self.count if self.per_scan and dt is not None else super().count_since(dt)

    def _chances(
        self, sensor: Sensor, scan: Scan, located: Linearised, means: Tensor
    ) -> tuple[Tensor, Tensor]:
        density = sensor.clutter.density if self.density is None else self.density
        return means.new_ones(()), evaluate(
            density, scan.detections, "the birth density", torch.inf
        )

    def sample(self, number: int, size: int, sensor: Sensor) -> Tensor:
        if self.density is not None:
            raise InputError("the simulator cannot draw from a DetectionBirth's own density")
        located = sensor.measurement.locate(sensor.clutter.sample(number))
        return self._with_speed(located.mean.reshape(number, self.axes), size)


def newborn_of(birth: Birth | None, sensor: Sensor, scan: Scan, size: int) -> Newborn:
    """That of a diffuse birth. Under any other, no detection starts an object."""
    if isinstance(birth, DiffuseBirth):
        return birth.confined(birth.newborn(sensor, scan, size), scan)
    nothing = scan.detections.new_zeros(len(scan.detections), size)
    return Newborn(nothing.new_ones(()), nothing[:, 0], nothing, identity(size, nothing))
