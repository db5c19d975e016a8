"""Moving the objects to the time of the next scan."""

from __future__ import annotations

import torch
from torch import Tensor

from scpf_torch.core.birth import Birth, DiffuseBirth, GaussianBirth, UniformBirth
from scpf_torch.core.counts import Poisson
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.kind_births import SHARES, KindBirths
from scpf_torch.core.kinds import Kinds
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.regions import even_states
from scpf_torch.core.switching import Modal
from scpf_torch.core.tensors import identity, ratio, trusted
from scpf_torch.daughter.state import Daughter, Prediction
from scpf_torch.kernels import choose_backend
from scpf_torch.kernels.interface import UNDETECTED

_PLACES = 256  # evenly spread states, over which an undetected object's survival is averaged


def predict(
    daughter: Daughter, dynamics: Dynamics, dt: float | None, backend: str = "auto"
) -> Prediction:
    """Let objects die, move and be born over `dt`, which is None at the first scan."""
    mixture, unseen, count = daughter[:3]
    motion, birth = dynamics.motion, dynamics.birth
    jacobian, pool = identity(mixture.means.shape[-1], mixture.means), None
    if isinstance(dynamics, Kinds) and isinstance(birth, DiffuseBirth):
        pool = _pool(daughter, dynamics, dt)
    if dt:
        if isinstance(motion, Modal) and motion.branches > 1:
            mixture = motion.branched(mixture, dt)
        lives = dynamics.survival_over(dt, mixture.means)
        step = motion.linearise(mixture.means, mixture.covariances, dt)
        inputs = (*step, lives, mixture.weights, mixture.covariances, unseen, *vars(count).values())
        kernels = choose_backend(backend, *inputs, *(() if pool is None else (pool,)))
        covariances, jacobian = kernels.propagate(step, mixture.covariances), step.jacobian
        moved = GaussianMixture.trusted(
            lives * mixture.weights, step.mean, covariances, mixture.labels
        )
        if callable(dynamics.survival):
            means = mixture.means
            left = unseen * _mean_survival(dynamics, means, dt) if pool is None else pool.sum(-1)
            average = ratio(moved.mass + left, mixture.mass + unseen).clamp(max=1)
        else:
            left, average = unseen * lives[..., 0], lives[..., 0]
        mixture, unseen, count = moved, left, count.thin(average.double(), kernels.convolve)
    return with_births(Daughter(mixture, unseen, count), birth, dt, jacobian, pool)


def with_births(
    survivors: Daughter,
    birth: Birth | None,
    dt: float | None,
    jacobian: Tensor,
    pool: Tensor | None = None,
) -> Prediction:
    """The prediction from the survivors of a step, whose motion has this Jacobian.

    With kinds that are born diffusely, `pool` (N, K) holds the undetected survivors of each.
    """
    mixture, unseen, count = survivors[:3]
    if birth is None:
        return Prediction(mixture, unseen, count, _nobody(unseen), jacobian)
    births = birth.count_since(dt)
    if isinstance(birth, GaussianBirth):
        weights, means, covariances, labels = vars(birth.intensity_since(dt, unseen)).values()
        # Labels of 0 or more are the user's own, to be handed on.
        labels = torch.where(labels < 0, labels + UNDETECTED, labels)
        mixture = mixture.joined(GaussianMixture.trusted(weights, means, covariances, labels))
    elif pool is None:
        unseen = unseen + births.mean.to(unseen)
    births = births.to(unseen.device, torch.float64)
    if pool is None or not isinstance(birth, KindBirths):
        return Prediction(mixture, unseen, count, births, jacobian)
    pool = pool + birth.undetected_since(dt, pool)
    unseen = pool.sum(-1)
    extras = {SHARES: ratio(pool, unseen[:, None])}
    return Prediction(mixture, unseen, count, births, jacobian, extras=extras)


def _nobody(like: Tensor) -> Poisson:
    return trusted(Poisson, mean=like.new_zeros((), dtype=torch.float64))


def _pool(daughter: Daughter, kinds: Kinds, dt: float | None) -> Tensor:
    """(N, K) the undetected objects of each kind that are left after `dt`.

    They do not switch kind, since each kind's own birth is all that says where they are.
    """
    unseen, means = daughter.unseen[:, None], daughter.mixture.means
    if SHARES not in daughter.extras:
        return unseen.new_zeros(len(unseen), len(kinds.members))
    pool = unseen * daughter.extras[SHARES]
    if not dt:
        return pool
    own = zip(kinds.members, kinds.layout.sizes, strict=True)
    lives = [_mean_survival(member, means[..., :size], dt) for member, size in own]
    return pool * torch.stack(torch.broadcast_tensors(*lives), -1)


def _mean_survival(dynamics: Dynamics, means: Tensor, dt: float) -> Tensor:
    """(N,) or () the survival of an undetected object, whose state is like the means (N, J, D)."""
    if not callable(dynamics.survival):
        return dynamics.survival_over(dt, means)[..., 0]
    if not isinstance(dynamics.birth, UniformBirth):  # no other leaves any object undetected
        return means.new_ones(())
    return dynamics.survival_over(dt, even_states(dynamics.birth.region, _PLACES, means)).mean(-1)
