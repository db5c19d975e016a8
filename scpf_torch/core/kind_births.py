"""The births of several kinds of object, as one `Birth` over the state that they share.

Objects that were born diffusely wait in one pool until they are detected. A filter keeps each
kind's share of that pool, since the kinds are born, die and are detected at rates of their own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial, reduce
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.birth import (
    Birth,
    DetectionBirth,
    DiffuseBirth,
    GaussianBirth,
    Newborn,
    UniformBirth,
    newborn_of,
)
from scpf_torch.core.counts import CountLaw, Panjer, Poisson
from scpf_torch.core.deferred import readable
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor
from scpf_torch.core.switching import embedded, padded
from scpf_torch.core.tensors import ratio, steps, trusted

SHARES = "undetected_kinds"  # the name in `Daughter.extras` of each kind's share (N, K) of the pool


class KindBirths(Birth):
    """The births of K kinds, whose own states have these `sizes`.

    Attributes:
        members: The birth of each kind, or None.
        size: D, the length of the shared state.
    """

    def __init__(self, members: Sequence[Birth | None], sizes: Sequence[int], axes: int) -> None:
        self.members, self.sizes, self.axes, self.size = members, sizes, axes, max(sizes) + 1

    def _born(self) -> list[tuple[int, Birth]]:
        return [(kind, birth) for kind, birth in enumerate(self.members) if birth is not None]

    @cached_property
    def count(self) -> CountLaw:  # type: ignore[override]
        """That of all kinds together, in one unit of time."""
        return self.count_since(1.0)

    @cached_property
    def initial(self) -> CountLaw:  # type: ignore[override]
        """That of all kinds together, at the first scan."""
        return self.count_since(None)

    def count_since(self, dt: float | None) -> CountLaw:
        counts = [birth.count_since(dt) for _, birth in self._born()]
        if far := [x.mean.device for x in counts if not x.mean.is_cpu]:
            counts = [x.to(far[0]) for x in counts]
        # A sum has the class of its first term, so the one that holds the most goes first.
        counts.sort(key=lambda x: isinstance(x, Poisson) * 2 + isinstance(x, Panjer))
        return reduce(lambda total, x: total.plus(x), counts)

    def undetected_since(self, dt: float | None, like: Tensor) -> Tensor:
        """(..., K) the expected number of each kind that join the pool."""
        numbers = (
            x.count_since(dt).mean.to(like) if isinstance(x, DiffuseBirth) else like.new_zeros(())
            for x in self.members
        )
        return torch.stack(torch.broadcast_tensors(*numbers), -1)

    def sample(self, number: int, size: int, sensor: Sensor) -> Tensor:
        raise NotImplementedError("each kind is drawn from its own birth")


class GaussianKinds(KindBirths, GaussianBirth):
    """Births of which those of some kind are Gaussian."""

    @cached_property
    def mixture(self) -> GaussianMixture:  # type: ignore[override]
        """(..., J) those of all such kinds, with the weights of one unit of time."""
        like = next(x.mixture.means for x in self.members if isinstance(x, GaussianBirth))
        return self.intensity_since(1.0, like)

    def intensity_since(self, dt: float | None, like: Tensor) -> GaussianMixture:
        whole = GaussianMixture.empty(self.size, like)
        for kind, birth in self._born():
            if isinstance(birth, GaussianBirth):
                weights, means, covariances, labels = vars(birth.intensity_since(dt, like)).values()
                own = embedded(means, kind, self.size), padded(covariances, self.size)
                whole = whole.joined(GaussianMixture.trusted(weights, *own, labels))
        return whole


class DiffuseKinds(KindBirths, DiffuseBirth):
    """Births of which those of some kind are diffuse."""

    def _diffuse(self) -> list[tuple[int, DiffuseBirth]]:
        return [(kind, x) for kind, x in self._born() if isinstance(x, DiffuseBirth)]

    @cached_property
    def speed(self) -> Tensor:  # type: ignore[override]
        """() the greatest of any kind that has more than a position."""
        speeds = [x.speed.max() for kind, x in self._diffuse() if self.sizes[kind] > self.axes]
        return max(speeds, default=torch.zeros((), dtype=torch.float64))

    def _chances(self, *unused: object) -> tuple[Tensor, Tensor]:
        raise NotImplementedError("each kind has its own")

    def newborn(self, sensor: Sensor, scan: Scan, size: int) -> Newborn:
        """As `first_detections`, for a pool with the kinds in proportion to their birth rates."""
        rates = self.undetected_since(1.0, scan.detections)
        return self.first_detections(ratio(rates, rates.sum(-1, keepdim=True)), sensor, scan)[0]

    def first_detections(
        self,
        shares: Tensor,
        sensor: Sensor,
        scan: Scan,
        newborn: Callable[..., Newborn] = newborn_of,
    ) -> tuple[Newborn, Tensor]:
        """One object from a pool with these shares (..., K); and the shares of those missed."""
        sensors = [sensor.of_kind(kind) for kind in range(len(self.members))]
        if shares.shape[:-1] == (1,) and readable(shares) and self._alike(sensors):
            # One particle leaves the batch dimension free for the kinds, so one call serves all.
            chances = torch.stack([x.detection for x in sensors])
            batched = trusted(Sensor, **vars(sensors[0]) | {"detection": chances})
            new = self._from_batch(newborn(self.members[0], batched, scan, self.sizes[0]), shares)
        else:
            own = {k: newborn(x, sensors[k], scan, self.sizes[k]) for k, x in self._diffuse()}
            new = self._from_each(own, shares, len(scan.detections))
        found = shares * new.detection
        missed = (shares - found).clamp(min=0)
        return new._replace(detection=found.sum(-1)), ratio(missed, missed.sum(-1, keepdim=True))

    def _alike(self, sensors: Sequence[Sensor]) -> bool:
        """Whether the kinds' first detections differ in a constant detection probability alone."""
        first = self.members[0]
        if type(first) not in (UniformBirth, DetectionBirth) or len(set(self.sizes)) > 1:
            return False
        shared = [(name, x) for name, x in vars(first).items() if name not in ("count", "initial")]
        return all(
            type(birth) is type(first)
            and all(vars(birth).get(name) is x for name, x in shared)
            and type(sensor) is Sensor
            and isinstance(sensor.detection, Tensor)
            and sensor.detection.is_cpu
            and not sensor.detection.dim()
            for birth, sensor in zip(self.members, sensors, strict=True)
        )

    def _from_batch(self, new: Newborn, shares: Tensor) -> Newborn:
        """The pool's newborn, in K parts a detection, from one whose batch (K|1,) is the kinds."""
        kinds, length, number = len(self.members), self.sizes[0], new.means.shape[-2]
        means = shares.new_zeros(1, number, kinds, self.size)
        covariances = shares.new_zeros(1, number, kinds, self.size, self.size)
        means[..., :length], means[..., -1] = new.means.unsqueeze(-2), steps(kinds, shares) + 1
        covariances[..., :length, :length] = new.covariances.unsqueeze(-3)
        return Newborn(
            new.detection,
            (shares.T * new.density).T.expand(number, kinds).reshape(1, number * kinds),
            means.flatten(1, 2),
            covariances.flatten(1, 2),
            partial(_blurred_batch, new.edges, kinds) if number and new.edges else None,
        )

    def _from_each(self, own: dict[int, Newborn], shares: Tensor, number: int) -> Newborn:
        """The same from each diffuse kind's own. In both, `detection` (..., K) is still by kind."""
        chances = [shares.new_zeros(())] * len(self.members)
        widths = [x.means.shape[-2] // number if number else 1 for x in own.values()]
        parts, size = sum(widths), self.size

        def blank(batches: Iterable[Sequence[int]], *event: int) -> Tensor:
            return shares.new_zeros(*np.broadcast_shapes(*batches), number, parts, *event)

        density = blank([shares.shape[:-1], *(x.density.shape[:-1] for x in own.values())])
        means = blank((x.means.shape[:-2] for x in own.values()), size)
        covariances = blank((x.covariances.shape[:-3] for x in own.values()), size, size)
        for (kind, new), width, stop in zip(own.items(), widths, accumulate(widths), strict=True):
            place, length, chances[kind] = (
                slice(stop - width, stop),
                self.sizes[kind],
                new.detection,
            )
            density[..., place] = _apart(shares[..., kind, None] * new.density, width, 0)
            means[..., place, :length] = _apart(new.means, width, 1)
            means[..., place, -1] = kind + 1
            covariances[..., place, :length, :length] = _apart(new.covariances, width, 2)
        edges = [x.edges for x in own.values()]
        return Newborn(
            torch.stack(torch.broadcast_tensors(*chances), -1),
            density.flatten(-2),
            means.flatten(-3, -2),
            covariances.flatten(-4, -3),
            partial(_blurred, edges, widths) if number and any(edges) else None,
        )


class MixedKinds(DiffuseKinds, GaussianKinds):
    """Births that are diffuse for some kinds and Gaussian for others."""


def birth_of_kinds(
    members: Sequence[Birth | None], sizes: Sequence[int], axes: int
) -> KindBirths | None:
    """The births of these kinds together, of the class that says which forms are among them."""
    forms = (any(isinstance(x, form) for x in members) for form in (DiffuseBirth, GaussianBirth))
    classes = {(True, True): MixedKinds, (True, False): DiffuseKinds, (False, True): GaussianKinds}
    whole = classes.get(tuple(forms))  # type: ignore[arg-type]
    return None if whole is None else whole(members, sizes, axes)


def _apart(values: Tensor, width: int, event: int) -> Tensor:
    """Values (..., M C|1, *event), where C is `width`, as (..., M|1, C|1, *event)."""
    axis = -1 - event
    if width == 1 or values.dim() == event or values.shape[axis] == 1:
        return values.unsqueeze(axis)
    return values.unflatten(axis, (-1, width))


def _blurred_batch(edges: Callable[[Tensor], Tensor], kinds: int, variances: Tensor) -> Tensor:
    """`Newborn.edges` for all kinds, from one whose batch is the kinds."""
    return edges(variances.unflatten(-2, (-1, kinds)).transpose(-2, -3)).mT.flatten(-2)


def _blurred(
    edges: Sequence[Callable[[Tensor], Tensor] | None], widths: list[int], variances: Tensor
) -> Tensor:
    """`Newborn.edges` for all kinds, from that of each, and its number of parts a detection."""
    own = variances.unflatten(-2, (-1, sum(widths))).split(widths, -2)
    factors = [
        torch.ones_like(x[..., 0]) if edge is None else edge(x.flatten(-3, -2)).view(x.shape[:-1])
        for edge, x in zip(edges, own, strict=True)
    ]
    return torch.cat(factors, -1).flatten(-2)
