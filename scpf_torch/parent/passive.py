"""The method "laplace" for large maps: components out of view wait on a shelf.

An object that keeps still, lasts, and cannot be seen changes only through the shared variables u.
So the shelf keeps its components in the u of the time when it was last packed, and a scan updates
just the link from those to today's, which costs K^3 whatever the size of the map. What is left
for each component is to ask whether it has come into view.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from scpf_torch.core.counts import Poisson
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.motion import Static
from scpf_torch.core.regions import Box, Region, share_inside
from scpf_torch.core.scans import Scan
from scpf_torch.core.tensors import identity
from scpf_torch.daughter.state import Daughter
from scpf_torch.errors import InputError
from scpf_torch.parent.columns import Arrays, nest, part
from scpf_torch.parent.engine import Belief, to_arrays, to_tensors
from scpf_torch.parent.laplace import Affine, LaplaceEngine, scaled_effects
from scpf_torch.parent.program import DAUGHTER, Forecast, Program

BATCH = 100  # components out of view are shelved once there are so many: packing visits them all


class PassiveMap(NamedTuple):
    """J components, whose variables are `shift` (K,) + `gain` (K, K) u + N(0, `rest` (K, K)).

    The first four fields are a mixture's, with a weight of 0 where one was taken back. `loadings`
    (J, D, K) move the means, and `effects` (at most K, K) sums up their `scaled_effects`.
    """

    weights: Tensor
    means: Tensor
    covariances: Tensor
    labels: Tensor
    loadings: Tensor
    effects: Tensor
    shift: Tensor
    gain: Tensor
    rest: Tensor

    @classmethod
    def pack(cls, mixture: GaussianMixture, loadings: Tensor) -> PassiveMap:
        """A mixture (J,) with loadings (J, D, K) in today's variables."""
        effects = scaled_effects(mixture.weights, loadings, mixture.covariances)
        eye = identity(loadings.shape[-1], loadings)
        fields = mixture.weights, mixture.means, mixture.covariances, mixture.labels
        root = torch.linalg.qr(effects, mode="r").R
        return cls(*fields, loadings, root, eye.new_zeros(len(eye)), eye, 0 * eye)

    def unpack(self, chosen: Tensor) -> tuple[GaussianMixture, Tensor]:
        """The components that a mask (J,) picks, and their loadings, in today's variables."""
        index = chosen.nonzero()[:, 0]
        weights, means, covariances, labels, loadings = (x[index] for x in self[:5])
        covariances = covariances + loadings @ self.rest @ loadings.mT
        mixture = GaussianMixture.trusted(
            weights, means + loadings @ self.shift, covariances, labels
        )
        return mixture, loadings @ self.gain


class PassiveMapEngine(LaplaceEngine):
    """The method "laplace" with the PHD filter, for a model that asks to `set_aside`."""

    def __init__(self, program: Program, smooth: bool) -> None:
        super().__init__(program, smooth)
        model = program.model
        lasts = not callable(model.survival) and bool((torch.as_tensor(model.survival) == 1).all())
        if not (lasts and isinstance(model.motion, Static)):
            raise InputError("set_aside needs objects with Static motion and a survival of 1")
        self.shelf = PassiveMap.pack(
            program.daughter(self.daughter).mixture[0, :0], self.loadings[0, :0]
        )

    def step(self, scan: Scan) -> Belief:
        belief, mass = super().step(scan), float(self.shelf.weights.sum())
        mean, variance = belief.count_moments
        return belief._replace(count_moments=(mean + mass, variance + mass))

    def _exchange(self, forecast: Forecast, parent: Affine, scan: Scan) -> Forecast:
        program, shelf = self.program, self.shelf
        held, unseen, _ = program.daughter(self.daughter)
        held, loadings = held[0], self.loadings[0]
        sensor = program.sensor(self._unpack(parent.mean[None]), forecast.scan)
        means = torch.cat([held.means, shelf.means + shelf.loadings @ shelf.shift])
        in_view = (sensor.detection_at(means[None]) > 0).expand(1, len(means))[0]
        stays, returns = in_view.split([len(held.weights), len(shelf.weights)])
        returns, full = returns & (shelf.weights > 0), (~stays).sum() >= BATCH
        if not (full or returns.any()):
            return forecast
        back, back_slopes = shelf.unpack(returns)
        shelf = shelf._replace(weights=shelf.weights * ~returns)
        if full:
            old, old_slopes = shelf.unpack(shelf.weights > 0)
            shelf = PassiveMap.pack(
                old.joined(held[~stays]), torch.cat([old_slopes, loadings[~stays]])
            )
            held, loadings = held[stays], loadings[stays]
        held = held.joined(back).expand((1,))
        tensors = Daughter(held, unseen, Poisson(held.mass + unseen)).tensors()
        self.daughter = {DAUGHTER + name: x for name, x in tensors.items()} | {
            DAUGHTER + "clock": self.daughter[DAUGHTER + "clock"].clone()  # no stale forecast
        }
        self.shelf, self.loadings = shelf, torch.cat([loadings, back_slopes])[None]
        return program.forecast(self.daughter, scan)

    def _other_effects(self, old: Tensor) -> Tensor:
        return self.shelf.effects @ self.shelf.gain @ old

    def _link(self, shift: Tensor, gain: Tensor, rest: Tensor) -> None:
        shelf = self.shelf
        self.shelf = shelf._replace(
            shift=shelf.shift + shelf.gain @ shift,
            gain=shelf.gain @ gain,
            rest=shelf.rest + shelf.gain @ rest @ shelf.gain.T,
        )

    def whole_map(self) -> GaussianMixture:
        """(J,) all components, each with its marginal covariance."""
        shelved, loadings = self.shelf.unpack(self.shelf.weights > 0)
        whole = self.program.daughter(self.daughter).mixture[0].joined(shelved)
        loadings = torch.cat([self.loadings[0], loadings])
        marginal = whole.covariances + loadings @ loadings.mT
        return GaussianMixture.trusted(whole.weights, whole.means, marginal, whole.labels)

    def count_in(self, region: Region) -> tuple[float, float]:
        mean, variance = super().count_in(region)
        shelved, _ = self.shelf.unpack(self.shelf.weights > 0)
        region = region if callable(region) else Box(region)
        mass = float(shelved.weights @ share_inside(region, shelved.means, shelved.covariances))
        return mean + mass, variance + mass

    def labels(self) -> Tensor:
        return torch.cat([super().labels()[0], self.shelf.labels])

    def state(self) -> Arrays:
        return super().state() | nest(shelf=to_arrays(self.shelf._asdict()))

    def restore(self, state: Arrays) -> None:
        super().restore(state)
        fields = to_tensors(part(state, "shelf"), self.program.device)
        self.shelf = PassiveMap(**{k.replace("slopes", "loadings"): x for k, x in fields.items()})
