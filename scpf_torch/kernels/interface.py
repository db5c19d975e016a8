"""What goes into a back end and what comes out. The symbols are those of docs/mathematics.md.

N counts particles, J components and M detections. A dimension written N|1 may be 1, to be shared.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from scpf_torch.core.gaussian import Linearised
from scpf_torch.core.logspace import Convolve
from scpf_torch.core.mixture import GaussianMixture, Reduction

# Floors that keep a quotient finite, far below any value that means something.
TINY = 1e-100  # of a variance or an intensity: its square is still a number
GREATEST_EXPONENT = 700.0  # exp of this is still a float64

# A component with a label below this stands for births. Its first detection gives it a new label.
UNDETECTED = -(10**15)

# The constants of `Reduction.merge`.
MERGE_ROUNDS = 3
ALIKE = 10.0  # components whose variances differ by up to this factor may merge at any weights

# The constants of belief propagation. Only close rivals need more rounds, and they gain little.
MESSAGE_ROUNDS = 30
MESSAGE_TOLERANCE = 1e-6  # the relative change below which the messages have settled
LEAST_BACKGROUND = 1e-12  # as a share of a detection's pairs, since messages subtract from the sum

# A hypothesis about a track remembers the detections that it took in the last LAGS scans. Its
# `history` has them as digits in the base HISTORY_BASE, the latest last: 1 + the place in the scan,
# or 0 for a miss. A longer memory did no better on objects that move abreast.
LAGS = 2
HISTORY_BASE = 2**31
WEIGHT_TOLERANCE = 1e-3  # past scans are revised until no weight changes by more in a round
LEAST_UNCLAIMED = 1e-6  # the least chance that no track took a past detection: pruning blurs less
NEGLIGIBLE = 0.01  # a hypothesis this much lighter than another may join it, whatever its history


class CountTerms(NamedTuple):
    """What a scan of M detections needs of the counts of objects and of clutter, in float64.

    Where both are Poisson the likelihood factorises, and each table holds its first term alone.

    Attributes:
        object_mean: (N|1,).
        clutter_mean: (N|1,).
        log_objects: (N, M + 3) log G_j(q).
        log_clutter: (N|1, M + 1) log C_j(0), plus the log of any factor of the whole likelihood.
    """

    object_mean: Tensor
    clutter_mean: Tensor
    log_objects: Tensor
    log_clutter: Tensor

    @property
    def factorised(self) -> bool:
        """Whether objects and clutter are both Poisson."""
        return self.log_objects.shape[-1] == 1


class PairFactors(NamedTuple):
    """What multiplies the likelihood of each pair, besides the Gaussian of its innovation.

    The pair of component j and detection m of particle n gets `table[n, row[n, j], m]`.

    Attributes:
        table: (N|1, R, M).
        row: (N, J) integers below R.
    """

    table: Tensor
    row: Tensor

    def at(self, component: Tensor, detection: Tensor) -> Tensor:
        """(L,) the factors of pairs, whose `component` indexes the flattened (N, J)."""
        particle = (component // max(self.row.shape[1], 1)).clamp(max=len(self.table) - 1)
        return self.table[particle, self.row.flatten()[component], detection]


class UpdateTerms(NamedTuple):
    """One scan, set against N predicted mixtures.

    Attributes:
        mixture: (N, J). Its weights are split into the next three.
        found: (N, J) the detection weight pd s: the chance that an object is this component and is
            detected. s is the component's share of the objects in view.
        missed: (N, J) (1 - pd) s, the chance that it is this component and is missed.
        kept: (N, J) the weight that is out of view, and so stays as it is.
        expected: The measurement near each component. It may be 0 for one that is out of view.
        detections: (M, Z).
        extra_variance: (M, Z) each detection's own variance, if it has one.
        periods: Those of the measurement.
        clutter_density: (N|1, M) c(z).
        newborn: (N|1, M C) the C components that each detection in turn may start, with their
            parts of a_z as weights. Its tensors need only broadcast.
        counts: The distributions of the numbers of objects and of false detections.
        history: (N, J) what each component took in the last scans, or None under a PHD-type filter.
            With it, the components with a label of 0 or more are hypotheses about tracks, each
            of which yields at most one detection. Those of one track stand side by side, and
            their `found` and `missed` are divided by the chance that it yields none.
        factors: Those of the pairs, if any is not 1. Pairs that are given already hold them.
        traced: Whether a PHD-type update is to say where each posterior component came from.
    """

    mixture: GaussianMixture
    found: Tensor
    missed: Tensor
    kept: Tensor
    expected: Linearised
    detections: Tensor
    extra_variance: Tensor | None
    periods: Sequence[float] | None
    clutter_density: Tensor
    newborn: GaussianMixture
    counts: CountTerms
    history: Tensor | None = None
    factors: PairFactors | None = None
    traced: bool = False

    @property
    def offspring(self) -> int:
        """C, the number of components that one detection may start."""
        return self.newborn.weights.shape[-1] // len(self.detections) if len(self.detections) else 1

    @property
    def born(self) -> Tensor:
        """(N|1, M) the part of each a_z that comes from objects detected for the first time."""
        weights, offspring = self.newborn.weights, self.offspring
        return weights if offspring == 1 else weights.unflatten(-1, (-1, offspring)).sum(-1)

    @property
    def tracks(self) -> bool:
        """Whether the components are hypotheses about tracks."""
        return self.history is not None

    def particle(self, index: int) -> UpdateTerms:
        """The terms (1, J) of one particle."""
        if len(self.found) == 1:
            return self

        def row(tensor: Tensor, dimensions: int) -> Tensor:
            shared = tensor.dim() < dimensions or len(tensor) == 1
            return tensor if shared else tensor[index : index + 1]

        def rows(mixture: GaussianMixture) -> GaussianMixture:
            return GaussianMixture.trusted(*map(row, vars(mixture).values(), (2, 3, 4, 2)))

        return self._replace(
            mixture=rows(self.mixture),
            newborn=rows(self.newborn),
            expected=Linearised(*map(row, self.expected, (3, 4, 4))),
            counts=CountTerms(*map(row, self.counts, (1, 1, 2, 2))),
            found=row(self.found, 2),
            missed=row(self.missed, 2),
            kept=row(self.kept, 2),
            clutter_density=row(self.clutter_density, 2),
            history=None if self.history is None else row(self.history, 2),
            factors=self.factors and PairFactors(*map(row, self.factors, (3, 2))),
        )


class Assignment(NamedTuple):
    """How a scan is shared between objects and clutter, in float64.

    Attributes:
        log_likelihood: (N,) log L. Minus infinity for an impossible scan, where the rest is 0.
        from_object: (N, M) the probability that each detection is an object's.
        miss_gain: (N,) Y_1(Z) / L, which turns `missed` into a posterior weight.
        detected: (N, M + 1) the probability of each number detected; (N, 0) if factorised.
        history: (N, J') that of the posterior's components, if the terms had one or were `traced`.
        origin: (N, J') with it, the predicted component that gave each most, or -1 for a newborn.
    """

    log_likelihood: Tensor
    from_object: Tensor
    miss_gain: Tensor
    detected: Tensor
    history: Tensor | None = None
    origin: Tensor | None = None

    @property
    def detection(self) -> Tensor | None:
        """(N, J') with `origin`, the detection that updated or started each component, or -1."""
        return None if self.history is None else self.history % HISTORY_BASE - 1


class Pairs(NamedTuple):
    """L pairs of a component and a detection, in any order.

    Attributes:
        component: (L,) an index into the flattened (N, J).
        detection: (L,).
        weight: (L,) the pair's part of a_z, in float64.
    """

    component: Tensor
    detection: Tensor
    weight: Tensor


class Loadings(NamedTuple):
    """The Jacobians of means with respect to the K standard normal variables of a Gaussian parent.

    Attributes:
        mixture: (N, J, D, K) those of the components.
        expected: (N, J, Z, K) those of their expected detections.
        newborn: (N, M C, D, K) those of the components that the detections may start.
    """

    mixture: Tensor
    expected: Tensor
    newborn: Tensor


class Components(NamedTuple):
    """L Gaussians, each of which belongs to one particle.

    Attributes:
        particle: (L,).
        weights: (L,).
        moments: (L, D, 1 + K) the mean, then its loadings in K shared standard normal variables.
            K is 0 except under a Gaussian parent.
        covariances: (L, D, D).
        labels: (L,).
    """

    particle: Tensor
    weights: Tensor
    moments: Tensor
    covariances: Tensor
    labels: Tensor

    @property
    def mixture(self) -> GaussianMixture:
        """These Gaussians without their loadings."""
        means = self.moments[..., 0]
        return GaussianMixture.trusted(self.weights, means, self.covariances, self.labels)

    def take(self, index: Tensor) -> Components:
        """The components at these places in the list."""
        return Components(*(x.index_select(0, index) for x in self))


class Backend(NamedTuple):
    """The routines that exist both in torch and compiled.

    Attributes:
        propagate: The covariances (N, J, D, D) after a step of the motion.
        update: Gates, weighs, corrects, prunes, merges and caps. The mixture is padded to (N, J').
        correct: The same from given pairs, where means may have loadings.
        convolve: As `logspace.log_convolve`.
    """

    propagate: Callable[[Linearised, Tensor], Tensor]
    update: Callable[[UpdateTerms, Reduction], tuple[GaussianMixture, Assignment]]
    correct: Callable[
        [UpdateTerms, Pairs, Reduction, Loadings | None], tuple[Components, Assignment]
    ]
    convolve: Convolve


def search_axes(size: int, periods: Sequence[float] | None) -> list[int]:
    """The coordinates that a spatial search can sort by: those that do not wrap."""
    return [axis for axis in range(size) if periods is None or periods[axis] == 0]
