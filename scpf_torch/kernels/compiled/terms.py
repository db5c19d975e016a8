"""The arrays that the compiled update reads and writes."""

from __future__ import annotations

from typing import NamedTuple

from scpf_torch.kernels.compiled.jit import Floats, Integers


class Terms(NamedTuple):
    """The arrays of an `UpdateTerms`, and the grid over its detections.

    `extra_variance` is (0, Z) where the detections have none, and `most_extra` (Z,) is its maximum.
    `history` is (0, 0) where there are no tracks. `factors` and `factor_row` are the arrays of a
    `PairFactors`, or have no particles.
    """

    found: Floats
    missed: Floats
    kept: Floats
    centres: Floats
    jacobian: Floats
    noise: Floats
    detections: Floats
    extra_variance: Floats
    most_extra: Floats
    periods: Floats
    clutter_density: Floats
    object_mean: Floats
    clutter_mean: Floats
    log_objects: Floats
    log_clutter: Floats
    history: Integers
    factors: Floats
    factor_row: Integers
    starts: Integers
    order: Integers


class Given(NamedTuple):
    """The arrays of a `Loadings`, and of `Pairs` in the order of their components.

    Particle n has the pairs from `starts[n]` to `starts[n + 1]`. With no `starts` at all, the
    kernel gates. Without loadings, K is 0.
    """

    mixture: Floats
    expected: Floats
    newborn: Floats
    starts: Integers
    component: Integers
    detection: Integers
    weight: Floats


class Limits(NamedTuple):
    """The fields of a `Reduction`, and `UpdateTerms.tracks`."""

    gate: float
    prune: float
    merge: float
    max_components: int
    tracks: bool


class Shares(NamedTuple):
    """The arrays of an `Assignment`. `ancestry` (N, J', 2) holds its history and origin."""

    log_likelihood: Floats
    from_object: Floats
    miss_gain: Floats
    detected: Floats
    ancestry: Integers


class Weights(NamedTuple):
    """One particle's posterior weights: (J,) `missed`, (L,) `paired` and (M,) `newborn`."""

    missed: Floats
    paired: Floats
    newborn: Floats
