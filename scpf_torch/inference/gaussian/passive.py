"""A passive map for the components out of view, as in the compressed EKF.

An object that does not move, does not die and cannot be seen changes only through the shared
variables u. So the passive map keeps its components in terms of the u of the time when it was last
rebuilt. A scan updates just the linear relation between those variables and today's, which costs
K^3 whatever the size of the map. What is left for each component is to ask whether it is in view.

Guivant and Nebot, "Optimization of the simultaneous localization and map-building algorithm for
real-time implementation", IEEE Transactions on Robotics and Automation 17(3), 2001.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.core.counts import Poisson
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.motion import Static
from scpf_torch.core.sensor import Sensor
from scpf_torch.core.tensors import identity, trusted
from scpf_torch.daughter.interface import DaughterFilter
from scpf_torch.daughter.state import Daughter
from scpf_torch.errors import InputError
from scpf_torch.inference.gaussian.folding import scaled_effects
from scpf_torch.inference.gaussian.invariant import Turn
from scpf_torch.kernels.arrays import detached, outer, to_tensor
from scpf_torch.model.base import Model
from scpf_torch.model.program import DAUGHTER, Program, State

PASSIVE = "passive."
BATCH = 100  # components out of view move once there are so many: packing visits the whole map


def serves(model: Model, filter: DaughterFilter) -> bool:
    """Whether a run has a passive map. Only a Poisson count can be parted without loss."""
    if not (model.set_aside and filter.separable):
        return False
    lasts = not callable(model.survival) and bool((torch.as_tensor(model.survival) == 1).all())
    if not (lasts and isinstance(model.motion, Static) and type(model).dynamics is Model.dynamics):
        raise InputError("set_aside needs objects with Static motion and a survival of 1")
    return True


def _places(chosen: Tensor) -> tuple[Tensor, Tensor]:
    """An index (N, J') of what a mask (N, J) picks, in order, and of others as padding."""
    order = chosen.byte().argsort(dim=1, descending=True, stable=True)
    return torch.arange(len(order), device=order.device)[:, None], order[:, : chosen.sum(1).max()]


class Loaded(NamedTuple):
    """A `mixture` (N, J) whose means have `loadings` (N, J, D, K)."""

    mixture: GaussianMixture
    loadings: Tensor

    def where(self, chosen: Tensor) -> Loaded:
        """The components that a mask (N, J) picks, padded with weights of 0."""
        index = _places(chosen)
        mixture = self.mixture[index]
        return Loaded(mixture.reweighted(mixture.weights * chosen[index]), self.loadings[index])

    def joined(self, other: Loaded) -> Loaded:
        """These components, then the other's."""
        loadings = torch.cat([self.loadings, other.loadings], 1)
        return Loaded(self.mixture.joined(other.mixture), loadings)

    def marginal(self, particle: int | Tensor) -> GaussianMixture:
        """(J,) one particle's components, with the uncertainty of u in their covariances.

        An index (1,) on a device gives (1, J), and does not wait.
        """
        own = (detached(x)[particle] for x in (*vars(self.mixture).values(), self.loadings))
        weights, means, covariances, labels, loadings = own
        fields = weights, means, covariances + outer(loadings), labels
        return GaussianMixture.trusted(*map(to_tensor, fields))


class PassiveMap(NamedTuple):
    """(N, J) components, whose variables are `shift` (N, K) + `gain` (N, K, K) u + N(0, `rest`).

    The first four fields are a mixture's, with a weight of 0 where one was taken back. `loadings`
    (N, J, D, K) move the means, and `effects` (N, at most K, K) sums up their `scaled_effects`.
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
    def of(cls, state: State) -> PassiveMap:
        """The one in a state."""
        return cls(*(state[PASSIVE + name] for name in cls._fields))

    def entries(self) -> dict[str, Tensor]:
        """Its part of a state."""
        return {PASSIVE + name: x for name, x in self._asdict().items()}

    @classmethod
    def empty(cls, like: GaussianMixture, size: int) -> PassiveMap:
        """None of the components (N, J), over `size` variables."""
        none = like[:, :0]
        return cls.pack(Loaded(none, none.means.new_zeros(*none.means.shape, size)))

    @classmethod
    def pack(cls, parts: Loaded) -> PassiveMap:
        """Components whose loadings are on today's variables."""
        mixture, loadings = parts
        effects = scaled_effects(mixture.weights, loadings, mixture.covariances)
        # R of a QR decomposition. Only R'R matters, which has the right derivative at a fixed Q.
        effects = torch.linalg.qr(effects.detach()).Q.mT @ effects
        eye = identity(loadings.shape[-1], loadings).expand(len(loadings), -1, -1)
        fields = mixture.weights, mixture.means, mixture.covariances, mixture.labels
        return cls(*fields, loadings, effects, 0 * eye.sum(1), eye, 0 * eye)

    @property
    def mixture(self) -> GaussianMixture:
        """(N, J) the components as they were packed."""
        return GaussianMixture.trusted(*self[:4])

    def unpack(self, chosen: Tensor, heading: Tensor | None = None) -> Loaded:
        """The components that a mask (N, J) picks, in today's variables.

        With the loadings (N, K) of a pose's `heading`, theirs get the invariant correction.
        """
        mixture, loadings = Loaded(self.mixture, self.loadings).where(chosen)
        means = mixture.means + (loadings @ self.shift[:, None, :, None])[..., 0]
        covariances = mixture.covariances + loadings @ self.rest[:, None] @ loadings.mT
        loadings = loadings @ self.gain[:, None]
        if heading is not None:
            turn = Turn(heading.new_zeros(len(heading)), heading)
            loadings = turn.carried(mixture.means, means, loadings)[1]
        mixture = GaussianMixture.trusted(mixture.weights, means, covariances, mixture.labels)
        return Loaded(mixture, loadings)

    def linked(self, shift: Tensor, gain: Tensor, rest: Tensor) -> PassiveMap:
        """The map, once the last scan's u is shift (N, K) + gain (N, K, K) u + N(0, rest)."""
        return self._replace(
            shift=self.shift + (self.gain @ shift[..., None])[..., 0],
            gain=self.gain @ gain,
            rest=self.rest + self.gain @ rest @ self.gain.mT,
        )


def as_daughter(mixture: GaussianMixture, unseen: Tensor) -> Daughter:
    """The daughter of components (N, J) and an undetected intensity (N,), with a Poisson count."""
    return Daughter(mixture, unseen, trusted(Poisson, mean=mixture.mass + unseen))


def exchange(
    program: Program, state: State, sensor: Sensor, key: str, heading: Tensor | None
) -> dict[str, Tensor]:
    """The entries that change as components enter or leave the view.

    `key` holds their loadings, and `heading` is as in `PassiveMap.unpack`.
    """
    stored, daughter = PassiveMap.of(state), program.daughter(state)
    held, history, extras = Loaded(daughter.mixture, state[key]), daughter.history, daughter.extras
    moves = (stored.loadings.flatten(1, 2) @ stored.shift[..., None]).view(stored.means.shape)
    means = torch.cat([held.mixture.means, stored.means + moves], 1)
    in_view = (sensor.detection_at(means) > 0).expand(means.shape[:2])
    if not program.filter.is_intensity:  # the hypotheses of one track move together
        owners = torch.arange(len(means), device=means.device)[:, None]
        tracks = torch.cat([held.mixture.labels, stored.labels], 1) * len(means) + owners
        present = torch.cat([held.mixture.weights, stored.weights], 1) > 0
        in_view = torch.isin(tracks, tracks[in_view & present])
    stays, returns = in_view.split([held.loadings.shape[1], stored.weights.shape[1]], 1)
    live = held.mixture.weights > 0
    returns, full = returns & (stored.weights > 0), (live & ~stays).sum(1).max() >= BATCH
    if not (full or returns.any()):
        return {}
    back, stored = (
        stored.unpack(returns, heading),
        stored._replace(weights=stored.weights * ~returns),
    )
    if full:
        stored = PassiveMap.pack(
            stored.unpack(stored.weights > 0, heading).joined(held.where(live & ~stays))
        )
        held = held.where(live & stays)
        history = None if history is None else history[_places(live & stays)]
    held, clock = held.joined(back), state[DAUGHTER + "clock"][0].tolist()
    history = None if history is None else pad(history, (0, back.loadings.shape[1]))
    daughter = as_daughter(held.mixture, daughter.unseen)
    daughter = daughter._replace(history=history, extras=extras)
    entries = program.entries(daughter, *clock)
    return entries | stored.entries() | {key: held.loadings}
