"""The arrays of one step. A gradient has the same record as its value.

The shapes are those for one filter. A vector is a column, and a dimension written J|1 may be 1.
"""

from __future__ import annotations

from typing import NamedTuple

from scpf_torch.kernels.compiled.jit import Floats, Integers


class Objects(NamedTuple):
    """One filter's objects.

    Attributes:
        weights: (J,).
        means: (J, D, 1).
        covariances: (J, D, D).
        totals: (2,) the expected number of unseen objects, and that of all.
        labels: (J,).
        history: (J,).
    """

    weights: Floats
    means: Floats
    covariances: Floats
    totals: Floats
    labels: Integers
    history: Integers


class Moves(NamedTuple):
    """A linear motion, deaths and diffuse births since the last scan.

    Attributes:
        matrix: (1, D, D). It gets no gradient.
        noise: (1, D, D).
        survival: (1,) the probability of having lived.
        births: (1,) their mean number.
    """

    matrix: Floats
    noise: Floats
    survival: Floats
    births: Floats


class Readings(NamedTuple):
    """What the sensor reads from each predicted component.

    Attributes:
        offset: (J|1, Z, 1) the reading of a state of 0 where `Rules.affine`, and else that of
            the component's mean.
        jacobian: (J|1, Z, D).
        noise: (J|1, Z, Z).
        detection: (J|1,) its probability.
        clutter: (1,) the mean number of false detections.
    """

    offset: Floats
    jacobian: Floats
    noise: Floats
    detection: Floats
    clutter: Floats


class Points(NamedTuple):
    """The M detections of a scan, with the clutter and the births that could explain each.

    Attributes:
        detections: (M, Z, 1).
        variance: (M|1, Z, Z) each one's own.
        clutter_density: (M,).
        birth_detection: (1,) as in `Newborn`, like the rest.
        birth_density: (M,).
        birth_means: (M, D, 1).
        birth_covariances: (M|1, D, D).
    """

    detections: Floats
    variance: Floats
    clutter_density: Floats
    birth_detection: Floats
    birth_density: Floats
    birth_means: Floats
    birth_covariances: Floats


class Inputs(NamedTuple):
    """All that a step takes from the model and the scan."""

    moves: Moves
    readings: Readings
    points: Points


class Rules(NamedTuple):
    """The settings of a step, which have no gradient.

    Attributes:
        first_label: That of an object born at its first detection.
        affine: Whether the measurement is the same linear map for every component.
        periods: (Z,) those of the measurement, or 0.
        down, across: Two coordinates that do not wrap, or -1.
        tracks: Whether the filter is "pmb".
        least_miss: Its least chance that a track goes undetected.
        gate, prune, merge, max_components: As in `Reduction`.
    """

    first_label: int
    affine: bool
    periods: Floats
    down: int
    across: int
    tracks: bool
    least_miss: float
    gate: float
    prune: float
    merge: float
    max_components: int
