"""Point objects from an intensity, and labels that make tracks of them."""

from __future__ import annotations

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

OBJECT_WEIGHT = 0.5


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


def by_label(mixture: GaussianMixture) -> GaussianMixture:
    """(I,) one Gaussian for each label of a mixture (J,), with all of that label's weight.

    It lies at the heaviest hypothesis, and its covariance is the spread of them all about that.
    """
    mixture = mixture[mixture.weights.argsort(descending=True, stable=True)]
    labels, group = mixture.labels.unique(return_inverse=True)
    places = torch.arange(len(group), device=group.device)
    heaviest = torch.zeros_like(labels).scatter_reduce(0, group, places, "amin", include_self=False)
    weights, means = mixture.weights, mixture.means[heaviest]
    total = weights.new_zeros(len(labels)).index_add(0, group, weights)
    apart = (mixture.means - means[group])[..., None]
    spread = ratio(weights, total[group])[:, None, None] * (mixture.covariances + apart * apart.mT)
    covariances = torch.zeros_like(spread[heaviest]).index_add(0, group, spread)
    return GaussianMixture.trusted(total, means, covariances, labels)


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
    return association_log_likelihood(
        pair_log_densities(centres, terms.detections, noise, terms.periods),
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
        means: (I, D).
        deviations: (I, D).
    """

    labels: NDArray[np.int64]
    weights: NDArray[np.float64]
    means: NDArray[np.float64]
    deviations: NDArray[np.float64]


class Labeller:
    """Gives each object a label of its own.

    A component's label names the detection that began its line, and a line can fork, as when an
    object is born beside another. The objects of one line take over its nearest earlier tracks.
    """

    def __init__(self) -> None:
        self._lines: dict[int, dict[int, NDArray[np.float64]]] = defaultdict(dict)
        self._issued = 0

    def label(self, lines: list[int], means: NDArray[np.float64]) -> NDArray[np.int64]:
        """(I,) the labels of objects with these component labels and means (I, D)."""
        members = defaultdict(list)
        for index, line in enumerate(lines):
            members[line].append(index)
        labels = np.empty(len(lines), np.int64)
        for line, indices in members.items():
            tracks = self._lines[line]
            names = list(tracks)
            if len(names) == len(indices) == 1:
                taken = {indices[0]: names[0]}
            elif names:
                pairs = linear_sum_assignment(cdist(means[indices], list(tracks.values())))
                taken = {indices[row]: names[column] for row, column in zip(*pairs, strict=True)}
            else:
                taken = {}
            for index in indices:
                labels[index] = label = taken.get(index, self._issued)
                self._issued += index not in taken
                tracks[label] = means[index]
        return labels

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
        return {"lines": lines, "labels": labels, "means": means, "issued": np.array(self._issued)}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        """Continue from a `state`."""
        self._lines.clear()
        self._issued = int(state["issued"])
        for line, label, mean in zip(state["lines"], state["labels"], state["means"], strict=True):
            self._lines[int(line)][int(label)] = mean
