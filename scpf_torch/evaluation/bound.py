"""The known-association bound on the error of a drift estimate.

One Kalman filter runs over the drift and all objects together, and is told which object gave
each detection. No causal estimator that must work that out has a smaller mean squared error,
on average over the model. Drift and a motion common to all objects differ only through their
priors, so even this error grows with time: judge a method by its ratio to it.

The axes are independent and alike, so they share one covariance. Rows 0 and 1 of the state are
the drift and its velocity, and each object adds a position and a velocity.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import block_diag, solve

from scpf_torch.errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
MOTIONS = ("static", "brownian", "random-walk", "ncv")


@dataclass(frozen=True)
class Bound:
    """The drift given all scans so far: its (T, D) `mean` and its (T,) `sd` along each axis."""

    mean: Floats
    sd: Floats


def known_association_bound(
    times: ArrayLike,
    scan_of_point: ArrayLike,
    points: ArrayLike,
    labels: ArrayLike,
    *,
    measurement_noise: float,
    object_noise: float,
    drift_noise: float,
    birth_speed: float = 0.0,
    object_motion: str = "ncv",
    drift_motion: str = "ncv",
    birth_scans: ArrayLike | None = None,
) -> Bound:
    """Filter the drift in `detection = object + drift + noise`, with the associations given.

    The drift and its velocity are 0 at the first scan. A newborn object has a flat prior on its
    position and, under "ncv", a velocity N(0, birth_speed^2). The keywords mean what they do in
    the drift model: "ncv" is driven by an acceleration that is constant between scans.

    Args:
        times: (T,) in rising order.
        scan_of_point: (R,) the index of each detection's scan.
        points: (R, D) the detections.
        labels: (R,) the number of each detection's object, negative for clutter.
        measurement_noise: The standard deviation of a detection along each axis.
        object_noise, drift_noise: The process noises of the objects and of the drift.
        birth_speed: The standard deviation of a new object's velocity along each axis.
        object_motion, drift_motion: "static", "brownian" (or "random-walk") or "ncv".
        birth_scans: The index of each object's first scan, by label. Without it, an object is
            born when it is first detected.

    Returns:
        The causal estimate of the drift: its `mean` (T, D), and its `sd` (T,) along each axis.
    """
    times, points = np.asarray(times, np.float64), np.asarray(points, np.float64)
    scans, labels = np.asarray(scan_of_point, np.int64), np.asarray(labels, np.int64)
    _check_arrays(times, scans, points, labels)
    _check_model(
        (object_motion, drift_motion),
        measurement_noise,
        {"object_noise": object_noise, "drift_noise": drift_noise, "birth_speed": birth_speed},
    )
    real = np.flatnonzero(labels >= 0)
    real = real[np.argsort(scans[real], kind="stable")]
    births = scans.copy()
    if birth_scans is not None:
        births[real] = _births(np.asarray(birth_scans, np.int64), scans[real], labels[real])
    last_scan = dict(zip(labels[real].tolist(), scans[real].tolist(), strict=True))
    steps = np.diff(times, prepend=times[:1])
    squared_steps = np.cumsum(steps**2)

    joint = _JointGaussian(points.shape[1], measurement_noise**2)
    mean, sd = np.empty((len(times), points.shape[1])), np.empty(len(times))
    for t, rows in enumerate(np.split(real, np.searchsorted(scans[real], range(1, len(times))))):
        joint.predict(
            steps[t],
            _process_noise(drift_motion, drift_noise, steps[t]),
            _process_noise(object_motion, object_noise, steps[t]),
        )
        known = np.isin(labels[rows], joint.labels)
        joint.update(labels[rows[known]], points[rows[known]])
        new = rows[~known]
        undetected = squared_steps[t] - squared_steps[births[new]]
        speed_variance = (birth_speed**2 + object_noise**2 * undetected) * (object_motion == "ncv")
        joint.add(labels[new], points[new], speed_variance)
        # An object that is never detected again tells no more, and would only cost time.
        joint.keep(np.array([last_scan[label] > t for label in joint.labels], dtype=bool))
        mean[t], sd[t] = joint.mean[0], np.sqrt(joint.covariance[0, 0])
    return Bound(mean, sd)


def _process_noise(motion: str, noise: float, dt: float) -> Floats:
    """(2, 2) the covariance that one step adds to a position and its velocity."""
    if motion == "ncv":
        return noise**2 * np.outer([dt**2 / 2, dt], [dt**2 / 2, dt])
    return np.diag([0.0 if motion == "static" else noise**2 * dt, 0.0])


class _JointGaussian:
    def __init__(self, dimensions: int, noise_variance: float) -> None:
        self.mean = np.zeros((2, dimensions))
        self.covariance = np.zeros((2, 2))
        self.labels: Indices = np.empty(0, np.int64)
        self.noise_variance = noise_variance

    def predict(self, dt: float, drift_noise: Floats, object_noise: Floats) -> None:
        self.mean[0::2] += dt * self.mean[1::2]
        self.covariance[0::2] += dt * self.covariance[1::2]
        self.covariance[:, 0::2] += dt * self.covariance[:, 1::2]
        self.covariance[:2, :2] += drift_noise
        self.covariance[2:, 2:] += np.kron(np.eye(len(self.labels)), object_noise)

    def update(self, labels: Indices, points: Floats) -> None:
        if not len(labels):
            return
        rows = 2 + 2 * (labels[:, None] == self.labels).argmax(axis=1)
        cross = self.covariance[rows] + self.covariance[0]
        innovation = cross[:, rows] + cross[:, :1] + self.noise_variance * np.eye(len(rows))
        gain = solve(innovation, cross, assume_a="pos").T
        self.mean += gain @ (points - self.mean[rows] - self.mean[0])
        covariance = self.covariance - gain @ cross
        self.covariance = (covariance + covariance.T) / 2

    def add(self, labels: Indices, points: Floats, speed_variance: Floats) -> None:
        """Under a flat prior, position = detection - drift - noise; the drift learns nothing."""
        old = len(self.mean)
        mean = np.zeros((2 * len(labels), points.shape[1]))
        mean[0::2] = points - self.mean[0]
        own = np.stack([np.full(len(labels), self.noise_variance), speed_variance], axis=1)
        covariance = block_diag(self.covariance, np.diag(own.ravel()))
        covariance[old::2] -= covariance[0]
        covariance[:, old::2] -= covariance[:, :1]
        self.mean, self.covariance = np.concatenate([self.mean, mean]), covariance
        self.labels = np.concatenate([self.labels, labels])

    def keep(self, objects: NDArray[np.bool_]) -> None:
        rows = np.repeat(np.concatenate([[True], objects]), 2)
        self.mean, self.covariance = self.mean[rows], self.covariance[np.ix_(rows, rows)]
        self.labels = self.labels[objects]


def _births(birth_scans: Indices, scans: Indices, labels: Indices) -> Indices:
    if birth_scans.ndim == 1 and labels.max(initial=-1) < len(birth_scans):
        births = birth_scans[labels]
        if ((births >= 0) & (births <= scans)).all():
            return births
    raise InputError("birth_scans must give each label a scan no later than its first detection")


def _check_arrays(times: Floats, scans: Indices, points: Floats, labels: Indices) -> None:
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise InputError("times must be a list of at least one finite number")
    if (np.diff(times) < 0).any():
        raise InputError("times must be in rising order")
    if points.ndim != 2 or not scans.shape == labels.shape == (len(points),):
        raise InputError(
            f"points, scan_of_point and labels have shapes {points.shape}, {scans.shape} "
            f"and {labels.shape}; they must be (R, D), (R,) and (R,)"
        )
    if not np.isfinite(points).all():
        raise InputError("points holds a value that is NaN or infinite")
    if ((scans < 0) | (scans >= len(times))).any():
        raise InputError(f"scan_of_point must hold indices of times, from 0 to {len(times) - 1}")
    pairs = np.stack([scans, labels])[:, labels >= 0]
    if np.unique(pairs, axis=1).shape != pairs.shape:
        raise InputError("an object has two detections in one scan; give each its own label")


def _check_model(
    motions: tuple[str, str], measurement_noise: float, spreads: dict[str, float]
) -> None:
    for motion in motions:
        if motion not in MOTIONS:
            raise InputError(f"unknown motion {motion!r}; choose from {', '.join(MOTIONS)}")
    if not 0 < measurement_noise < np.inf:
        raise InputError(f"measurement_noise must be finite and above 0, not {measurement_noise}")
    for name, value in spreads.items():
        if not 0 <= value < np.inf:
            raise InputError(f"{name} must be finite and 0 or more, not {value}")
