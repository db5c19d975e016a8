"""Listing the objects of a mixture, and labelling them so that they form tracks."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from torch import Tensor

from scpf_torch.core.logspace import safe_log
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.tensors import ratio
from scpf_torch.daughter.association import association_log_likelihood, pair_log_densities
from scpf_torch.daughter.gated import Innovations
from scpf_torch.kernels.interface import UNDETECTED, UpdateTerms

Fields = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # those of a `GaussianMixture`

OBJECT_WEIGHT = 0.5  # likelier to exist than not
PREVAILING = 0.75  # a young track is listed at odds of 3 to 1: at even odds its label often slips
ESTABLISHED = 3  # scans in a row with an object's weight: clutter gives two now and then
_SAME_PLACE = 3.0  # standard deviations between two kinds' estimates of one object's position
LEAST_DEATH = 0.005  # even where objects last, a run of misses this unlikely ends a listing


def extract(mixture: GaussianMixture, threshold: float = OBJECT_WEIGHT) -> GaussianMixture:
    """The components that stand for objects: those heavier than `threshold`, heaviest first.

    A batch (..., J) gives (..., I), padded with weights of 0.
    """
    heavy = mixture.weights > threshold
    weights, index = (mixture.weights * heavy).topk(int(heavy.sum(-1).max()))
    return GaussianMixture.trusted(
        weights,
        mixture.means.take_along_dim(index[..., None], -2),
        mixture.covariances.take_along_dim(index[..., None, None], -3),
        mixture.labels.take_along_dim(index, -1),
    )


def as_arrays(mixture: GaussianMixture) -> Fields:
    """A mixture's tensors on the host."""
    weights, means, covariances, labels = (x.numpy(force=True) for x in vars(mixture).values())
    return weights, means, covariances, labels


def heaviest_first(*fields: np.ndarray) -> GaussianMixture:
    """`extract` of one mixture (J,), from its arrays."""
    heavy = np.flatnonzero(fields[0] > OBJECT_WEIGHT)
    heavy = heavy[np.argsort(-fields[0][heavy], kind="stable")]
    return GaussianMixture.trusted(*(torch.from_numpy(x[heavy]) for x in fields))


def by_label(
    weights: np.ndarray, means: np.ndarray, covariances: np.ndarray, labels: np.ndarray
) -> Fields:
    """(I,) one Gaussian for each label of a mixture (J,), with all of that label's weight.

    It lies at the heaviest hypothesis, and its covariance is the spread of them all about that.
    """
    order = np.lexsort((-weights, labels))
    weights, means, covariances, labels = (x[order] for x in (weights, means, covariances, labels))
    first = np.ones(len(labels), bool)
    first[1:] = labels[1:] != labels[:-1]
    starts, group = np.flatnonzero(first), first.cumsum() - 1
    total, apart = np.add.reduceat(weights, starts), (means - means[starts[group]])[..., None]
    shares = weights / np.where(total > 0, total, 1)[group]
    spread = shares[:, None, None] * (covariances + apart * apart.mT)
    return total, means[starts], np.add.reduceat(spread, starts), labels[starts]


def pooled_over_kinds(mixture: GaussianMixture, axes: int) -> GaussianMixture:
    """(J,) an intensity in which each object's weight lies with its likeliest kind.

    An object whose kind is in doubt has a component in each, and none need be heavy enough to be
    listed. Each component takes those of other kinds that share its label and its place.
    """
    weights, means, covariances, labels = as_arrays(mixture)
    weights, variances = weights.copy(), covariances.diagonal(0, 1, 2)[:, :axes]
    order = np.lexsort((-weights, labels))
    order = order[labels[order] >= UNDETECTED]
    while len(order):  # the heaviest that is left of each label, against the rest of that label
        first = np.append(True, np.diff(labels[order]) != 0)
        rest, head = order[~first], order[first][first.cumsum() - 1][~first]
        apart = (means[rest, :axes] - means[head, :axes]) ** 2 / (variances[rest] + variances[head])
        joins = (apart.sum(1) <= _SAME_PLACE**2) & (means[rest, -1] != means[head, -1])
        np.add.at(weights, head[joins], weights[rest[joins]])
        weights[rest[joins]], order = 0.0, rest[~joins]
    return GaussianMixture.trusted(*map(torch.from_numpy, (weights, means, covariances, labels)))


def point_likelihood(innovations: Innovations, threshold: float, group_cap: int | None) -> Tensor:
    """(N,) the log association likelihood of a scan, for the objects of the prediction."""
    terms = innovations.terms
    weights, index = terms.mixture.weights.topk(
        int((terms.mixture.weights > OBJECT_WEIGHT).sum(-1).max())
    )
    centres = terms.expected.mean.take_along_dim(index[..., None], -2)
    noise = terms.expected.noise
    if noise.shape[-3] != 1:
        noise = noise.take_along_dim(index[..., None, None], -3)
    noise = noise[..., None, :, :]
    if terms.extra_variance is not None:
        noise = noise + torch.diag_embed(terms.extra_variance)
    rate = terms.counts.clutter_mean
    pairs = pair_log_densities(centres, terms.detections, noise, terms.periods)
    if terms.factors is not None:
        rows = terms.factors.row.take_along_dim(index, -1)[..., None]
        pairs = pairs + terms.factors.table.take_along_dim(rows, 1).log()
    log_marks = 0.0 if innovations.log_marks is None else innovations.log_marks.sum(-1)
    return log_marks + association_log_likelihood(
        pairs,
        ratio(terms.found, terms.found + terms.missed).take_along_dim(index, -1),
        weights > OBJECT_WEIGHT,
        safe_log(rate[..., None] * terms.clutter_density),
        rate,
        threshold,
        group_cap,
    )


class Objects(NamedTuple):
    """The I objects of one scan.

    Attributes:
        labels: (I,) distinct, and the same for an object from scan to scan.
        weights: (I,) the expected number of objects that each stands for.
        means: (I, D) the states. With kinds, the last column is the kind's number, from 1.
        deviations: (I, D) the standard deviations of the states.
    """

    labels: NDArray[np.int64]
    weights: NDArray[np.float64]
    means: NDArray[np.float64]
    deviations: NDArray[np.float64]


class Detectable(NamedTuple):
    """The sums over the components in view of their `found` and `missed`, as in `UpdateTerms`."""

    found: float
    missed: float


class Labeller:
    """Gives each object a label of its own.

    A component's own label is the number of the detection that it descends from. All descendants of
    one detection are a *line*. A line may hold several objects, as when one is born beside another;
    each of them then continues the nearest of that line's earlier tracks.

    An intensity needs two more rules. One object's weight is at most 1 / pd, so a heavier component
    is listed several times. And a miss cuts a weight to about w = 1 - pd, though the object most
    likely still exists: an established one stays listed while w exceeds the chance of its death.
    """

    def __init__(self) -> None:
        self._lines: dict[int, dict[int, NDArray[np.float64]]] = defaultdict(dict)
        self._issued = 0
        self._detection = 1.0  # the mean pd of what was last in view
        self._streaks: dict[int, tuple[int, int]] = {}  # by label last listed: line, scans in a row

    def objects(
        self,
        found: GaussianMixture,
        mixture: GaussianMixture,
        is_intensity: bool,
        terms: UpdateTerms | Detectable | None = None,
        survival: float = 1.0,
    ) -> Objects:
        """List the objects of one scan.

        Args:
            found: (I,) the result of `DaughterFilter.objects`.
            mixture: (J,) all the components.
            is_intensity: See `DaughterFilter`.
            terms: (1, J) the scan's, if there was one.
            survival: The probability of having lived since the last scan.
        """
        weights, means, variances, lines = _arrays(found)
        if not is_intensity:
            sure = self._confirmed(lines.tolist(), mixture)
            labels = self.label(lines[sure].tolist(), means[sure])
            return Objects(labels, weights[sure], means[sure], np.sqrt(variances[sure]))
        if isinstance(terms, UpdateTerms):
            detected, missed = (x.numpy(force=True)[0] for x in (terms.found, terms.missed))
            terms = Detectable(detected.sum(), missed[detected > 0].sum())
        if terms is not None and terms.found > 0:
            self._detection = float(terms.found / (terms.found + terms.missed))
        copies = np.maximum(np.rint(weights * self._detection), 1).astype(np.int64)
        if copies.sum() > len(copies):
            weights, means, variances, lines = (
                x.repeat(copies, 0) for x in (weights / copies, means, variances, lines)
            )
        labels = self.label(lines.tolist(), means)
        before, listed = self._streaks, Objects(labels, weights, means, np.sqrt(variances))
        self._streaks = {
            label: (line, before.get(label, (0, 0))[1] + 1)
            for label, line in zip(labels.tolist(), lines.tolist(), strict=True)
        }
        gone = before.keys() - self._streaks.keys()
        lost = (
            {k: x for k, x in before.items() if k in gone and x[1] >= ESTABLISHED} if gone else {}
        )
        if lost and (missed := self._missed(lost, mixture, max(1 - survival, LEAST_DEATH))):
            return Objects._make(np.concatenate(x) for x in zip(listed, missed, strict=True))
        return listed

    def _confirmed(self, lines: list[int], mixture: GaussianMixture) -> NDArray[np.bool_]:
        """(I,) which tracks to list. A young one waits until one hypothesis about it prevails."""
        before = self._streaks
        self._streaks = {line: (line, before.get(line, (0, 0))[1] + 1) for line in lines}
        sure = np.array(
            [x in self._lines or self._streaks[x][1] > ESTABLISHED for x in lines], bool
        )
        if sure.all():
            return sure
        prevailing = mixture.labels[mixture.weights > PREVAILING].numpy(force=True)
        return sure | np.isin(lines, prevailing)

    def _missed(
        self, lost: dict[int, tuple[int, int]], intensity: GaussianMixture, death: float
    ) -> Objects | None:
        """Those lost that have a light component in their line, each at the nearest."""
        weights, means, variances, lines = _arrays(intensity)
        light, places = defaultdict(list), {}
        faint = np.flatnonzero((weights > death) & (weights <= OBJECT_WEIGHT))
        for place, line in zip(faint.tolist(), lines[faint].tolist(), strict=True):
            light[line].append(place)
        for label, (line, _) in lost.items():
            if (free := light[line]) and label in self._lines.get(line, ()):
                last = self._lines[line][label].tolist()
                apart = [math.dist(means[k].tolist(), last) for k in free]
                places[label] = place = free.pop(apart.index(min(apart)))
                self._lines[line][label], self._streaks[label] = means[place], lost[label]
        if not places:
            return None
        index = list(places.values())
        exists = weights[index] / (weights[index] + death)
        return Objects(np.array(list(places)), exists, means[index], np.sqrt(variances[index]))

    def label(self, lines: list[int], means: NDArray[np.float64]) -> NDArray[np.int64]:
        """(I,) the labels of objects with these component labels and means (I, D)."""
        members = defaultdict(list)
        for index, line in enumerate(lines):
            members[line].append(index)
        labels, rows = [0] * len(lines), list(means)
        for line, indices in members.items():
            tracks, taken = self._lines[line], {}
            if len(tracks) == len(indices) == 1:  # as nearly all are
                (label,), (index,) = tracks, indices
                labels[index], tracks[label] = label, rows[index]
                continue
            if names := list(tracks):
                pairs = linear_sum_assignment(cdist(means[indices], list(tracks.values())))
                taken = {indices[row]: names[column] for row, column in zip(*pairs, strict=True)}
            for index in indices:
                labels[index] = label = taken.get(index, self._issued)
                self._issued += index not in taken
                tracks[label] = rows[index]
        return np.array(labels, np.int64)

    def __len__(self) -> int:
        return len(self._lines)

    def forget_all_but(self, lines: set[int]) -> None:
        """Drop the lines that have died out, so that memory stays bounded."""
        for line in self._lines.keys() - lines:
            del self._lines[line]

    def state(self) -> dict[str, np.ndarray]:
        """Everything that `restore` needs."""
        tracks = [(line, *track) for line, some in self._lines.items() for track in some.items()]
        lines, labels, means = (np.array([track[k] for track in tracks]) for k in range(3))
        streaks = [(label, *streak) for label, streak in self._streaks.items()]
        return {
            "lines": lines,
            "labels": labels,
            "means": means,
            "issued": np.array(self._issued),
            "detection": np.array(self._detection),
            "streaks": np.array(streaks, np.int64).reshape(-1, 3),
        }

    def restore(self, state: dict[str, np.ndarray]) -> None:
        """Continue from a `state`."""
        self._lines.clear()
        self._issued, self._detection = int(state["issued"]), float(state.get("detection", 1.0))
        streaks = state["streaks"].tolist() if "streaks" in state else []
        self._streaks = {label: (line, scans) for label, line, scans in streaks}
        for line, label, mean in zip(state["lines"], state["labels"], state["means"], strict=True):
            self._lines[int(line)][int(label)] = mean


def _arrays(mixture: GaussianMixture) -> Fields:
    """The weights (J,), means (J, D), variances (J, D) and labels (J,), in float64 on the host."""
    weights, means, covariances, labels = as_arrays(mixture)
    variances = covariances.diagonal(0, 1, 2)
    return weights.astype(float), means.astype(float), variances.astype(float), labels
