"""A Gaussian parent with a single daughter filter.

The parent and the mean of every component are linear in K shared standard normal variables u.
That keeps what resampling makes particles forget: an error of the parent is an error of all the
objects too. A step adds the transition's noise to u, finds the posterior of u from the scan,
updates the daughter given u, and folds the directions of u that matter least into the components'
own covariances. With few objects and plain associations it is the joint Kalman filter.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.core.birth import DiffuseBirth
from scpf_torch.core.gaussian import diagonal, wrap
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.regions import Region
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor
from scpf_torch.core.tensors import identity, ratio
from scpf_torch.daughter.gated import Innovations
from scpf_torch.errors import InputError
from scpf_torch.kernels.interface import Loadings, Pairs, UpdateTerms
from scpf_torch.kernels.shift import Gaussians, Matches, background, shift_posterior
from scpf_torch.parent.columns import Arrays, nest, part
from scpf_torch.parent.engine import Belief, to_arrays, to_tensors
from scpf_torch.parent.model import Model, Parent
from scpf_torch.parent.program import DAUGHTER, Forecast, Program
from scpf_torch.parent.sites import Driven
from scpf_torch.parent.smc import ImpossibleScan
from scpf_torch.parent.smoothing import GaussianSmoother

_NUDGE = 0.01  # the step of the finite differences, in standard deviations
_USE_PARTICLES = "use the method guided or bootstrap"


@dataclass(frozen=True, eq=False)
class Affine:
    """The parent's P numbers as mean (P,) + loadings (P, K) u."""

    mean: Tensor
    loadings: Tensor

    @cached_property
    def _steps(self) -> Tensor:
        return (
            (_NUDGE * self.loadings.norm(dim=1)).maximum(1e-10 * self.mean.abs()).clamp(min=1e-100)
        )

    @cached_property
    def stencil(self) -> Tensor:
        """(1 + P, P) the mean, then the mean with each number nudged in turn."""
        return self.mean + pad(torch.diag(self._steps), (0, 0, 1, 0))

    def carry(self, changes: Tensor) -> Tensor:
        """The loadings (..., K) of whatever changes by (P, ...) from the stencil's first row."""
        return changes.movedim(0, -1) @ (self.loadings / self._steps[:, None])


class LaplaceEngine:
    """The method "laplace"."""

    def __init__(self, program: Program, smooth: bool) -> None:
        if type(program.model).observe is not Model.observe:
            raise InputError(
                "the method laplace learns about a parent only from where it moves the "
                f"detections, but this model also weighs it in observe(): {_USE_PARTICLES}"
            )
        self.program, self.smoother = program, GaussianSmoother() if smooth else None
        self.sizes = [math.prod(shape) for shape in program.shapes.values()]
        numbers = sum(self.sizes)
        size = numbers + program.options.rank if numbers else 0
        self.parent = Affine(program.like.new_zeros(numbers), program.like.new_zeros(numbers, size))
        self.daughter = program.blank(1)
        self.loadings = program.like.new_zeros(*self.daughter[DAUGHTER + "means"].shape, size)
        self.log_evidence = 0.0
        self._noise_size = 0
        self._last: tuple[Innovations, Pairs] | None = None

    def step(self, scan: Scan) -> Belief:
        program = self.program
        forecast = program.forecast(self.daughter, scan)
        parent, prior = self._advance(forecast)
        forecast = self._exchange(forecast, parent, scan)
        innovations = program.innovate(forecast, self._unpack(parent.mean[None]))
        loadings = self._slopes(forecast, innovations.terms, parent)
        posterior, matches = shift_posterior(
            innovations.terms, loadings.expected, prior, program.reduction.gate
        )
        shift, root = _one_gaussian(posterior)

        # From here on u stands for the posterior's own standard variables.
        parent = Affine(parent.mean + parent.loadings @ shift, parent.loadings @ root)
        innovations = innovations._replace(terms=_shifted(innovations.terms, loadings, shift))
        pairs, log_product = _as_pairs(innovations.terms, matches)
        loadings = Loadings(*(x @ root for x in loadings))
        parts, assignment = program.filter.correct(innovations, pairs, program.reduction, loadings)
        log_likelihood = float(
            assignment.log_likelihood + posterior.log_weights.logsumexp(0) - log_product
        )
        if not math.isfinite(log_likelihood):
            raise ImpossibleScan

        means, moves = parts.moments[..., 0], parts.moments[..., 1:]
        old = root[: self.parent.loadings.shape[1]]
        effects = scaled_effects(parts.weights, moves, parts.covariances)
        kept, dropped = self._directions(parent, torch.cat([effects, self._other_effects(old)]))
        folded = moves @ dropped
        covariances = parts.covariances + folded @ folded.mT
        mixture = GaussianMixture.trusted(parts.weights, means, covariances, parts.labels)
        daughter = program.filter.posterior(innovations, mixture, assignment)
        parent = Affine(parent.mean, parent.loadings @ kept)
        names, values = program.quantities(self._unpack(parent.stencil), 1 + len(parent.mean))
        mean, spread = values[0].cpu().numpy(), parent.carry(values[1:] - values[0]).cpu().numpy()

        self.parent, self.loadings = parent, moves @ kept
        self.daughter, self._last = program.stored(daughter, forecast), (innovations, pairs)
        self.log_evidence += log_likelihood
        rest = old @ dropped
        link = (shift[: len(old)], old @ kept, rest @ rest.T)
        self._link(*link)
        if self.smoother is not None:
            self.smoother.add(mean, spread, *(x.cpu().numpy() for x in link))
        marginal = covariances + self.loadings @ self.loadings.mT
        objects = GaussianMixture.trusted(daughter.mixture.weights, means, marginal, parts.labels)
        number, variance = program.filter.count(daughter)
        count = float(number), float(variance)
        deviation = np.linalg.norm(spread, axis=1)
        return Belief(
            names,
            mean,
            deviation,
            count,
            math.nan,
            self.log_evidence,
            objects[0],
            lambda: innovations.terms,
        )

    def _exchange(self, forecast: Forecast, parent: Affine, scan: Scan) -> Forecast:
        """The forecast to update. This and the next two are for components kept elsewhere."""
        return forecast

    def _other_effects(self, old: Tensor) -> Tensor:
        """Their `scaled_effects` in new variables v, where u moves by `old` (K, K + S) v."""
        return old[:0]

    def _link(self, shift: Tensor, gain: Tensor, rest: Tensor) -> None:
        """Note that the last scan's u is shift (K,) + gain (K, K) u + N(0, rest (K, K))."""

    def _unpack(self, rows: Tensor) -> Parent:
        """Rows (B, P) as a parent."""
        pieces = zip(
            self.program.shapes.items(),
            rows.split(self.sizes, 1) if self.sizes else (),
            strict=True,
        )
        return {name: piece.reshape(len(rows), *shape) for (name, shape), piece in pieces}

    def _advance(self, forecast: Forecast) -> tuple[Affine, Gaussians]:
        """The parent at the scan's time, in u and the S noises of the step, and their prior."""
        model, numbers = self.program.model, len(self.parent.mean)
        if forecast.first:
            values, noise = self._run(lambda _: model.initial(), "initial")
        elif forecast.moves:
            values, noise = self._run(
                lambda parent: model.transition(parent, forecast.scan), "transition"
            )
        else:
            values, noise = self._run(lambda parent: parent, "transition")
        changes = values[1:] - values[0]
        loadings = torch.cat(
            [self.parent.carry(changes[:numbers]), changes[numbers:].T / _NUDGE], 1
        )
        size = self.parent.loadings.shape[1]
        variances = pad(diagonal(noise.covariances[0]), (size, 0), value=1.0)
        prior = Gaussians(
            noise.log_weights[0], pad(noise.means[0], (size, 0)), torch.diag_embed(variances)
        )
        return Affine(values[0], loadings), prior

    def _run(self, function: Callable[[Parent], Parent], name: str) -> tuple[Tensor, Gaussians]:
        """(1 + P + S, P) the function on the stencil and then with each noise nudged."""
        stencil, size = self.parent.stencil, self._noise_size
        rows = torch.cat([stencil, stencil[:1].expand(size, -1)])
        driver = Driven(pad(_NUDGE * identity(size, rows), (0, 0, len(stencil), 0)))
        parent = self.program.batched(driver.run(function, self._unpack(rows)), len(rows), name)
        for site in (*driver.observed, *(k for k, draw in driver.draws.items() if not draw.driven)):
            raise InputError(
                f"the method laplace cannot treat the site {site!r}, which is observed, discrete "
                f"or has no quantile function: {_USE_PARTICLES}"
            )
        if driver.size != size:
            self._noise_size = driver.size
            return self._run(function, name)
        values = torch.cat([rows[:, :0], *(x.reshape(len(rows), -1) for x in parent.values())], 1)
        return values, driver.prior

    def _slopes(self, forecast: Forecast, terms: UpdateTerms, parent: Affine) -> Loadings:
        """How the components, their expected detections and the newborn move with u."""
        stencil, means, detections = parent.stencil, terms.mixture.means, terms.detections
        sensor = self.program.sensor(self._unpack(stencil), forecast.scan)
        _check_only_moves_detections(sensor)
        moved = forecast.prediction.jacobian @ self.loadings
        size = parent.loadings.shape[1]
        mixture = pad(moved, (0, size - moved.shape[-1], 0, 0, 0, means.shape[1] - moved.shape[1]))
        readings = sensor.measurement(means).expand(len(stencil), -1, -1)
        direct = parent.carry(wrap(readings[1:] - readings[0], terms.periods))
        newborn = means.new_zeros(1, len(detections), means.shape[-1], size)
        if isinstance(self.program.model.birth, DiffuseBirth):
            places = sensor.measurement.locate(detections).mean.expand(len(stencil), -1, -1)
            newborn[0, :, : places.shape[-1]] = parent.carry(places[1:] - places[0])
        return Loadings(mixture, direct + terms.expected.jacobian @ mixture, newborn)

    def _directions(self, parent: Affine, effects: Tensor) -> tuple[Tensor, Tensor]:
        """Orthonormal directions of u to keep, and the rest.

        All that move the parent are kept, then those that move the objects most.
        """
        numbers, size = self.parent.loadings.shape
        basis = torch.linalg.qr(parent.loadings.T, mode="complete").Q
        effects = effects @ basis[:, numbers:]
        others = basis[:, numbers:] @ torch.linalg.eigh(effects.T @ effects).eigenvectors.flip(-1)
        ordered = torch.cat([basis[:, :numbers], others], 1)
        return ordered[:, :size], ordered[:, size:]

    def count_in(self, region: Region) -> tuple[float, float]:
        assert self._last is not None
        mean, variance = self.program.filter.count_in(region, *self._last, self.program.model.birth)
        return float(mean), float(variance)

    def labels(self) -> Tensor:
        return self.daughter[DAUGHTER + "labels"]

    def smoothed(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        assert self.smoother is not None
        return self.smoother.path()

    def state(self) -> Arrays:
        return (
            to_arrays({"slopes": self.loadings})
            | nest(
                parent=to_arrays({"mean": self.parent.mean, "slopes": self.parent.loadings}),
                daughter=to_arrays(self.daughter),
                smoother={} if self.smoother is None else self.smoother.state(),
            )
            | {"log_evidence": np.array(self.log_evidence)}
        )

    def restore(self, state: Arrays) -> None:
        device = self.program.device
        parent = to_tensors(part(state, "parent"), device)
        self.parent = Affine(parent["mean"], parent["slopes"])
        self.daughter = to_tensors(part(state, "daughter"), device)
        self.loadings = torch.tensor(state["slopes"], device=device)
        self.log_evidence = float(state["log_evidence"])
        if self.smoother is not None:
            self.smoother = GaussianSmoother(part(state, "smoother"))


def scaled_effects(weights: Tensor, loadings: Tensor, covariances: Tensor) -> Tensor:
    """(J D, K) the loadings (..., J, D, K) of components, each against its own uncertainty."""
    scale = ratio(weights.clamp(max=1)[..., None], diagonal(covariances)).sqrt()
    return (scale[..., None] * loadings).flatten(0, -2)


def _check_only_moves_detections(sensor: Sensor) -> None:
    parts = {
        "clutter count": sensor.clutter.count.mean[..., None],
        "clutter density": sensor.clutter.density,
        "detection probability": sensor.detection,
        "noise": sensor.measurement.noise.flatten(-2).sum(-1),
    }
    for name, value in parts.items():
        if isinstance(value, Tensor) and value.numel() > 1 and (value != value[0]).any():
            raise InputError(
                "the method laplace learns about a parent only from where it moves the "
                f"detections, but this one sets the sensor's {name}: {_USE_PARTICLES}"
            )


def _one_gaussian(mixture: Gaussians) -> tuple[Tensor, Tensor]:
    """The mean (K,) of a mixture, and a square root (K, K) of its covariance."""
    weights = mixture.log_weights.softmax(0)
    mean = weights @ mixture.means
    apart = mixture.means - mean
    covariance = (weights[:, None, None] * mixture.covariances).sum(0) + (weights * apart.T) @ apart
    variances, axes = torch.linalg.eigh(covariance)
    return mean, axes * variances.clamp(min=0).sqrt()


def _shifted(terms: UpdateTerms, loadings: Loadings, shift: Tensor) -> UpdateTerms:
    """The terms at u = shift."""

    def moved(mixture: GaussianMixture, change: Tensor) -> GaussianMixture:
        return GaussianMixture.trusted(
            mixture.weights, mixture.means + change, mixture.covariances, mixture.labels
        )

    return terms._replace(
        mixture=moved(terms.mixture, loadings.mixture @ shift),
        expected=terms.expected._replace(mean=terms.expected.mean + loadings.expected @ shift),
        newborn=moved(terms.newborn, loadings.newborn @ shift),
    )


def _as_pairs(terms: UpdateTerms, matches: Matches) -> tuple[Pairs, Tensor]:
    """Parts of a_z under which a Poisson update gives the pairs these probabilities.

    The second value is that update's log product over the detections. The search's own replaces
    it in the likelihood, which leaves the count laws' part exact.
    """
    base = background(terms)[0]
    unmatched = torch.ones_like(base).index_add(0, matches.detection, -matches.probability)
    total = base / unmatched.clamp(min=1e-12)
    intensity = matches.probability * total[matches.detection]
    pairs = Pairs(matches.component, matches.detection, ratio(intensity, terms.counts.object_mean))
    return pairs, base.index_add(0, matches.detection, intensity).log().sum()
