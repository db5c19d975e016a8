"""Moving the objects to the time of the next scan."""

from __future__ import annotations

import torch
from torch import Tensor

from scpf_torch.core.birth import Birth, GaussianBirth, UniformBirth
from scpf_torch.core.counts import Poisson
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.regions import even_states
from scpf_torch.core.tensors import identity, ratio, trusted
from scpf_torch.daughter.state import Daughter, Prediction
from scpf_torch.daughter.switching import Switching
from scpf_torch.kernels import choose_backend
from scpf_torch.kernels.interface import UNDETECTED

SURVIVAL = "the survival probability"
_PLACES = 256  # evenly spread states, over which an unseen object's survival is averaged


def predict(
    daughter: Daughter, dynamics: Dynamics, dt: float | None, backend: str = "auto"
) -> Prediction:
    """Let objects die, move and be born over `dt`, which is None at the first scan."""
    mixture, unseen, count = daughter[:3]
    motion, birth = dynamics.motion, dynamics.birth
    jacobian = identity(mixture.means.shape[-1], mixture.means)
    if dt:
        if isinstance(motion, Switching):
            mixture = motion.branched(mixture, dt)
        lives = dynamics.survival_over(dt, mixture.means)
        step = motion.linearise(mixture.means, mixture.covariances, dt)
        inputs = (*step, lives, mixture.weights, mixture.covariances, unseen, *vars(count).values())
        kernels = choose_backend(backend, *inputs)
        covariances, jacobian = kernels.propagate(step, mixture.covariances), step.jacobian
        moved = GaussianMixture.trusted(
            lives * mixture.weights, step.mean, covariances, mixture.labels
        )
        if callable(dynamics.survival):
            left = unseen * _mean_survival(dynamics, mixture.means, dt)
            average = ratio(moved.mass + left, mixture.mass + unseen).clamp(max=1)
        else:
            left, average = unseen * lives[..., 0], lives[..., 0]
        mixture, unseen, count = moved, left, count.thin(average.double(), kernels.convolve)
    return with_births(Daughter(mixture, unseen, count), birth, dt, jacobian)


def with_births(
    survivors: Daughter, birth: Birth | None, dt: float | None, jacobian: Tensor
) -> Prediction:
    """The prediction from the survivors of a step, whose motion has this Jacobian."""
    mixture, unseen, count = survivors[:3]
    if birth is None:
        return Prediction(mixture, unseen, count, _nobody(unseen), jacobian)
    births = birth.count_since(dt)
    born = births.mean.to(unseen)
    if isinstance(birth, GaussianBirth):
        source = birth.mixture.to(mixture.means)
        # Labels of 0 or more are the user's own, to be handed on.
        labels = torch.where(source.labels < 0, source.labels + UNDETECTED, source.labels)
        weights = born[..., None] * source.weights
        mixture = mixture.joined(
            GaussianMixture.trusted(weights, source.means, source.covariances, labels)
        )
    else:
        unseen = unseen + born
    return Prediction(mixture, unseen, count, births.to(unseen.device, torch.float64), jacobian)


def _nobody(like: Tensor) -> Poisson:
    return trusted(Poisson, mean=like.new_zeros((), dtype=torch.float64))


def _mean_survival(dynamics: Dynamics, means: Tensor, dt: float) -> Tensor:
    """The survival of an undetected object, which only a uniform birth carries to the next scan."""
    if not isinstance(dynamics.birth, UniformBirth):
        return means.new_ones(())
    return dynamics.survival_over(dt, even_states(dynamics.birth.region, _PLACES, means)).mean(-1)
