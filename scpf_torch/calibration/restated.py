"""A step of `adjoint.step` restated for the torch back end, which has every derivative.

The step's records, here of tensors, are dressed as the parts of a model.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from scpf_torch.core.birth import DiffuseBirth, Newborn
from scpf_torch.core.counts import CountLaw, Poisson
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.gaussian import Linearised, diagonal
from scpf_torch.core.measurement import Measurement
from scpf_torch.core.mixture import Reduction
from scpf_torch.core.motion import Motion
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Clutter, Sensor
from scpf_torch.core.tensors import trusted
from scpf_torch.daughter.interface import DaughterFilter
from scpf_torch.daughter.state import Daughter
from scpf_torch.kernels.adjoint.records import Rules
from scpf_torch.kernels.interface import TINY


@dataclass
class _Motion(Motion):
    matrix: Tensor
    noise: Tensor

    def linearise(self, means: Tensor, covariances: Tensor, dt: float) -> Linearised:
        return Linearised((self.matrix @ means[..., None])[..., 0], self.matrix, self.noise)


@dataclass
class _Measurement(Measurement):
    offset: Tensor
    jacobian: Tensor
    noise: Tensor
    affine: bool
    periods: Sequence[float] | None

    def __call__(self, states: Tensor) -> Tensor:
        return (self.offset + self.affine * self.jacobian @ states[..., None])[..., 0]

    def linearise(self, means: Tensor, covariances: Tensor) -> Linearised:
        return Linearised(self(means), self.jacobian, self.noise)

    def batch_shape(self, states: Tensor) -> tuple[int, ...]:
        return ()


class _Birth(DiffuseBirth):
    def __init__(self, count: CountLaw, newborn: Newborn) -> None:
        super().__init__(count, 0.0, None)
        self.given = newborn

    def newborn(self, sensor: Sensor, scan: Scan, size: int) -> Newborn:
        return self.given

    def _chances(self, *unused: Any) -> tuple[Tensor, Tensor]:
        return self.given[:2]

    def sample(self, number: int, size: int, sensor: Sensor) -> Tensor:
        raise NotImplementedError("these births stand for one scan of a recording")


def restated_step(
    filter: DaughterFilter, daughter: Daughter, inputs: Any, rules: Rules
) -> tuple[Daughter, Tensor]:
    """The daughters after a step with these `Inputs`, and its log likelihood (N,)."""
    (matrix, push, survival, births), (offset, jacobian, noise, detection, rate), points = inputs

    def scanned(tensor: Tensor) -> Tensor:
        shared = tensor.shape[1] != points.detections.shape[1]
        return tensor if shared else tensor[:, rules.start : rules.stop]

    detections, variance, density, _, born, means, covariances = map(scanned, points)
    detections = detections[0, ..., 0]
    uncertainty = (diagonal(variance[0]) + TINY).sqrt().expand_as(detections)
    scan = trusted(Scan, time=0, detections=detections, uncertainty=uncertainty)
    newborn = Newborn(points.birth_detection[:, 0], born, means[..., 0], covariances)
    birth = _Birth(Poisson(births[:, 0]), newborn)
    dynamics = Dynamics(_Motion(matrix, push), birth, survival[:, 0])
    sensor = Sensor(
        _Measurement(offset, jacobian, noise, rules.affine, rules.periods.tolist()),
        lambda states: detection.expand(states.shape[:-1]),
        Clutter(Poisson(rate[:, 0]), lambda _: density),
    )
    prediction = filter.predict(daughter, dynamics, 1, "torch")
    innovations = filter.innovate(prediction, scan, sensor, birth, rules.first_label, "torch")
    reduction = Reduction(rules.gate, rules.prune, rules.merge, rules.max_components)
    after, assignment = filter.update(innovations, reduction)
    return after, assignment.log_likelihood


def matched(mixture: Sequence[Tensor], model: Sequence[Tensor]) -> list[Tensor]:
    """Weights, means and covariances (N, J, ...), in the order that they have in a copy."""
    own, wanted = (
        torch.cat([weights[..., None], means, covariances.flatten(2)], 2).detach()
        for weights, means, covariances in (mixture, model)
    )
    if not own.shape[1]:
        return list(model)
    index = torch.cdist(wanted, own, p=1).argmin(2)
    return [x[torch.arange(len(index))[:, None], index] for x in mixture]
