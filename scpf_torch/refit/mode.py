"""One round of the refit: find the tracks, and adjust the constants to them by Gauss-Newton."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.refit.bundle import PERIODS, Bundle, Quadratic, Scene, informative
from scpf_torch.refit.parents import Parents, inverse_lengths, stencil, tangent
from scpf_torch.refit.sharing import groups
from scpf_torch.smoothing.trajectories.scene import Conditioned
from scpf_torch.smoothing.trajectories.tables import trajectories

# Lengths of steps are root mean squares over the directions of the posterior, in its standard
# deviations. Gauss-Newton stops at the first, which adds 1% to the variance of the error. Finding
# the associations again stops at the second: each round moves a fraction of the one before.
_ADJUSTED, SETTLED = 0.1, 0.5
_STEPS, _ROUNDS = 12, 5
UNSETTLED = 1.5  # more than associations flicker by: such a mode gets twice the rounds
_DAMPED_FROM = 6  # steps are halved from this one on, since they then overshoot by turns
_MOST_GAIN = 1.0  # in log likelihood, for each detection and round
_BATCH = 2e7  # numbers in the largest array of a bundle, which bounds the memory
# The prior's curvature costs S^2 rows of `initial`, and matters only in small hierarchies.
_CURVED_SIZE, _CURVE_STEP, _PRIOR_STEPS = 64, 1e-3, 40


class Mode(NamedTuple):
    """A Gaussian approximation of the posterior of the noise near one of its modes.

    Attributes:
        noise: (S,).
        covariance: (S, S).
        likelihood: That of the tracks, at the mode.
        log_evidence: The log of the posterior mass of this mode, times the density of the scans.
        detections: The number of detections that the tracks hold.
        moved: The length of the last round's step.
    """

    noise: Floats
    covariance: Floats
    likelihood: Quadratic
    log_evidence: float
    detections: int
    moved: float

    def needs_round(self, done: int) -> bool:
        """Whether another round is worth its cost, after so many."""
        return self.moved > SETTLED and done < _ROUNDS * (1 + (self.moved > UNSETTLED))

    def distance(self, noise: Floats) -> float:
        """The length of the step from here to other noise (S,)."""
        return _length(noise - self.noise, np.linalg.inv(self.covariance).astype(np.float64))


def one_round(parents: Parents, scene: Scene, start: Floats) -> Mode:
    """Find the tracks under the parent that this noise gives, and adjust it to them."""
    path, size = parents.at(start[None]), len(start)
    found = trajectories(Conditioned(parents.program, scene.scans, parents.paths(start[None])))
    tracks = informative(found.tracks)
    work = np.diff(tracks.starts).cumsum() * (1 + size) * tracks.states.shape[1] ** 2
    bundles = [
        Bundle(scene, tracks.select(np.isin(tracks.track, batch)), found.probability, size)
        for batch in groups((work // _BATCH).astype(np.int64))
    ]
    _likelihood(parents, bundles, start)  # the determinant's gradient needs the states' slopes
    noise, gain = start, 0.0
    for number in range(_STEPS):
        likelihood = _likelihood(parents, bundles, noise)
        information = likelihood.information.sum(0)
        gradient = likelihood.scores.sum((0, 1))
        damping = 0.5 if number >= _DAMPED_FROM else 1.0
        better, step, change = _with_prior(parents, noise, gradient, information, damping)
        for bundle in bundles:
            bundle.move(step, change)
        precision = np.eye(size) + change.T @ information @ change
        gain -= gradient @ step + step @ information @ step / 2
        length, noise = _length(better - noise, precision), better
        if length <= _ADJUSTED:
            break
    # Laplace's approximation, from the filter's likelihood at the start and the gain since then.
    # A fit that diverged claims any gain, but the tracks' own gates bound what is to be had.
    held = int((tracks.detection >= 0).sum())
    gain = min(gain, _MOST_GAIN * (held + path.residuals.size))
    log_evidence = found.evidence.log_likelihood - (path.residuals**2).sum() / 2 + gain
    log_evidence -= (noise @ noise + np.linalg.slogdet(precision)[1]) / 2
    moved = max(_length(noise - start, precision), length / damping)
    return Mode(noise, np.linalg.inv(precision), likelihood, float(log_evidence), held, moved)


def _likelihood(parents: Parents, bundles: list[Bundle], noise: Floats) -> Quadratic:
    """That of all the tracks and of the observed sites. It improves the tracks' states too."""
    path = parents.near(noise)
    residual, design = tangent(path.residuals)
    period = np.arange(len(design)) * PERIODS // max(len(design), 1) == np.arange(PERIODS)[:, None]
    observed = Quadratic(
        (period * residual @ design)[None],
        (period[:, None] * design.T) @ design,
        np.zeros((len(noise), len(noise))),
    )
    scores, *others = zip(observed, *(bundle.fit(path.parent) for bundle in bundles), strict=True)
    return Quadratic(np.concatenate(scores), *(np.sum(x, 0) for x in others))


def _with_prior(
    parents: Parents, noise: Floats, gradient: Floats, information: Floats, damping: float
) -> tuple[Floats, Floats, Floats]:
    """The next noise (S,), and the step (S,) and change (S, S) that it amounts to at this one.

    The likelihood is taken as quadratic in the parent's numbers, which need not be linear in the
    noise: under a hierarchical prior, a bias is a scale times noise. The mode is that of the
    density over the volume that the posterior's own precision defines, which does not depend on
    the parameterisation. The plain mode would put such a scale far too high.
    """
    eye, size = np.eye(len(noise)), len(noise)
    step = -damping * np.linalg.solve(eye + information, gradient + noise)
    if not parents.constant or size > _CURVED_SIZE:
        return noise + step, step, eye
    numbers, slopes = tangent(parents.near(noise).numbers)
    weights = inverse_lengths(slopes)
    back = np.linalg.pinv(weights[:, None] * slopes, 1e-6) * weights
    better = noise + step / max(abs(step).max(), 1)
    for _ in range(_PRIOR_STEPS):
        around = better + _CURVE_STEP * np.eye(size + 1, size, -1)
        rows = np.stack([stencil(x) for x in around], 1).reshape(-1, size)
        value, slopes = tangent(parents.at(rows).numbers.reshape(size + 1, size + 1, -1))
        step, changes = back @ (value[0] - numbers), back @ slopes
        change = changes[0]
        precision = eye + change.T @ information @ change
        bend = np.linalg.solve(precision, change.T @ information).T
        slope = better + change.T @ (gradient + information @ step)
        slope += ((changes[1:] - change) * bend).sum((1, 2)) / _CURVE_STEP
        more = -np.linalg.solve(precision, slope)
        if damping < 1 or _length(more, precision) < _ADJUSTED / 10:
            break
        better = better + more / np.maximum(abs(more).max(), 1) / 2  # a whole step overshoots
    return better, step, change


def _length(step: Floats, precision: Floats) -> float:
    return float(np.sqrt(max(float(step @ precision @ step), 0.0) / len(step)))
