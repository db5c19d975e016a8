"""`predict` as a few compiled calls, where `fused.applies` and the motion is linear."""

from __future__ import annotations

import numpy as np
from torch import Tensor, from_numpy

from scpf_torch.core.birth import DiffuseBirth
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.kind_births import SHARES
from scpf_torch.core.kinds import Kinds
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.motion import step_arrays
from scpf_torch.core.tensors import as_tensor
from scpf_torch.daughter import predict as plain
from scpf_torch.daughter.state import Daughter, Prediction
from scpf_torch.kernels.compiled.backend import BACKEND
from scpf_torch.kernels.compiled.jit import Floats, array, strided
from scpf_torch.kernels.compiled.maps import mapped, spread


def predict(daughter: Daughter, dynamics: Dynamics, dt: float | None, backend: str) -> Prediction:
    """As `predict.predict`."""
    if dt and isinstance(dynamics, Kinds):
        return _of_kinds(daughter, dynamics, dt) or plain.predict(daughter, dynamics, dt, backend)
    (mixture, unseen, count), survival, birth = daughter[:3], dynamics.survival, dynamics.birth
    particles, _, size = mixture.means.shape
    step = step_arrays(dynamics.motion, size, dt) if dt and not callable(survival) else None
    if step is None or not dt or callable(survival) or len(step[1]) not in (1, particles):
        return plain.predict(daughter, dynamics, dt, backend)
    matrix, noise = step
    lives = _lives(dynamics, dt)
    means = mapped(matrix[None], np.zeros((1, size)), strided(mixture.means))
    covariances = spread(matrix[None, None], noise, strided(mixture.covariances))
    moved = map(from_numpy, (lives[:, None] * strided(mixture.weights), means, covariances))
    survivors = Daughter(
        GaussianMixture.trusted(next(moved), next(moved), next(moved), mixture.labels),
        from_numpy(lives * strided(unseen)),
        count.thin(from_numpy(lives), BACKEND.convolve),
    )
    return plain.with_births(survivors, birth, dt, from_numpy(matrix))


def _lives(dynamics: Dynamics, dt: float) -> Floats:
    """(N|1,) the probability of living for `dt`, where `survival` is a constant."""
    survival = as_tensor(dynamics.survival, "the survival probability", 0, 1)  # type: ignore[arg-type]
    return array(survival, 1) ** (dt / dynamics.survival_time)


def _of_kinds(daughter: Daughter, kinds: Kinds, dt: float) -> Prediction | None:
    """The prediction, if each kind has one linear step and one survival for all particles."""
    (mixture, unseen, count), motion = daughter[:3], kinds.motion
    if any(callable(x.survival) for x in kinds.members):
        return None
    own = [_lives(member, dt) for member in kinds.members]
    steps = motion.step_tables(dt, mixture.means) if all(x.size == 1 for x in own) else None
    if steps is None:
        return None
    lives, (particles, components, size) = np.concatenate(own, None), mixture.means.shape
    weights, covariances, labels = (
        strided(mixture.weights),
        strided(mixture.covariances),
        mixture.labels,
    )
    kind = strided(mixture.means)[..., -1].round().astype(np.int64).clip(1, len(lives)) - 1
    offsets = np.zeros((len(lives), size))
    offsets[:, -1] = np.arange(len(lives)) + 1
    # (N, J, K, D) each component, as every kind would move it.
    means = mapped(steps[0].reshape(1, -1, size), offsets.reshape(1, -1), strided(mixture.means))
    means = means.reshape(particles, components, len(lives), size)
    if motion.branches == 1:
        means = means[np.arange(particles)[:, None], np.arange(components), kind]
    else:
        shape = particles, components * motion.branches
        weights = weights[..., None] * _rows(motion.changes(dt, unseen), kind)
        weights, means = weights.reshape(shape), means.reshape(*shape, size)
        covariances = covariances.repeat(motion.branches, 1)
        labels = from_numpy(array(labels, 2).repeat(motion.branches, 1))
        if motion.gained is not None:
            diagonal = np.arange(size)
            covariances[..., diagonal, diagonal] += _rows(motion.gained, kind).reshape(means.shape)
        kind = np.tile(np.arange(motion.branches), (1, components))
    jacobians, noises = steps.take(kind, 1)
    moved, covariances = lives[kind] * weights, spread(jacobians, noises, covariances)

    pool, left = None, strided(unseen)
    if isinstance(kinds.birth, DiffuseBirth):
        shares = strided(daughter.extras[SHARES]) if SHARES in daughter.extras else 0.0
        pool = left[:, None] * shares * lives
        left = pool.sum(1)
    before, after = _mass(weights) + strided(unseen), _mass(moved) + left
    average = np.minimum(after / np.where(before > 0, before, 1), 1)
    survivors = Daughter(
        GaussianMixture.trusted(
            from_numpy(moved), from_numpy(means), from_numpy(covariances), labels
        ),
        from_numpy(left),
        count.thin(from_numpy(average), BACKEND.convolve),
    )
    jacobian = from_numpy(jacobians).expand(particles, -1, -1, -1)
    undetected = None if pool is None else from_numpy(pool)
    return plain.with_births(survivors, kinds.birth, dt, jacobian, undetected)


def _mass(weights: Floats) -> Floats:
    """(N,) the sums of weights (N, J), rounded as torch rounds them."""
    return from_numpy(weights).sum(-1).numpy()


def _rows(table: Tensor, kind: np.ndarray) -> Floats:
    """(N, J, ...) the entries of a table (N|1, K, ...) for the kinds (N, J)."""
    if len(table) == 1:
        return strided(table)[0].take(kind, 0)
    return strided(table)[np.arange(len(kind))[:, None], kind]
