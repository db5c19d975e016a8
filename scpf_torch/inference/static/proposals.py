"""Proposals for the Metropolis steps of static sites, fitted to the particles.

A site's value is a point of d unconstrained numbers, or c discrete labels.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from scpf_torch.core.gaussian import diagonal
from scpf_torch.core.tensors import identity

# A cut that explains this share of a direction's variance parts two modes. The best cut through
# one Gaussian explains 0.64, and through a uniform distribution 0.75.
_TWO_MODES = 0.85
_MOST_CUTS = 3  # in a row, so up to eight modes
# Each cluster is a Gaussian a little wider than its points, with a far wider one for the tails.
_WIDTHS, _SHARES = (1.05, 2.5), (0.88, 0.12)
_EVEN_SHARE = 0.2  # of the draws go to all clusters alike, so that a light one can regain weight
_THINNEST = 1e-6  # a cluster's variance, as a share of that of all the points
_SHRINK = 0.95  # Liu and West's a: the less, the more a jitter keeps of the mean alone


class Values(NamedTuple):
    """The `points` (G, d) and `labels` (G, c) of G groups."""

    points: Tensor
    labels: Tensor

    def take(self, index: Tensor | slice) -> Values:
        """Those at an index."""
        return Values(self.points[index], self.labels[index])

    def joined(self, other: Values) -> Values:
        """These, then the other's."""
        return Values(*map(torch.cat, zip(self, other, strict=True)))


class Clusters(NamedTuple):
    """A mixture of C Gaussians, each with its own labels.

    Attributes:
        shares: (C,).
        means: (C, d).
        roots: (C, d, d) those of the covariances.
        labels: (C, c).
    """

    shares: Tensor
    means: Tensor
    roots: Tensor
    labels: Tensor

    @classmethod
    def fit(cls, values: Values, weights: Tensor) -> Clusters:
        """One for each mode of weighted values."""
        (points, labels), weights = values.take(weights > 0), weights[weights > 0]
        kinds = labels.unique(dim=0) if labels.shape[1] else labels[:1]
        alike = ((labels == kind).all(1).nonzero()[:, 0] for kind in kinds)
        members = [x for some in alike for x in _modes(points, weights, some, _MOST_CUTS)]
        shares = torch.stack([weights[x].sum() for x in members])
        fitted = zip(*(_moments(points[x], weights[x]) for x in members), strict=True)
        means, covariances = map(torch.stack, fitted)
        # A cluster of few points borrows its shape from the others, as if from d + 1 more.
        sizes = shares**2 / torch.stack([weights[x].square().sum() for x in members]).clamp(
            min=1e-300
        )
        pooled = torch.einsum("c,cab->ab", shares, covariances)
        own = (sizes / (sizes + points.shape[1] + 1))[:, None, None]
        floor = _THINNEST * diagonal(_moments(points, weights)[1]) + (1e-9 * points[0]) ** 2 + 1e-30
        roots = torch.linalg.cholesky(own * covariances + (1 - own) * pooled + floor.diag())
        shares = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE / len(shares)
        return cls(shares, means, roots, labels[[int(x[0]) for x in members]])

    def draw(self, number: int) -> Values:
        """So many independent values."""
        which = torch.multinomial(self.shares, number, True)
        widths = self.means.new_tensor(_WIDTHS)[
            torch.multinomial(torch.tensor(_SHARES), number, True)
        ]
        return Values(self.means[which] + widths[:, None] * self._noise(which), self.labels[which])

    def _noise(self, which: Tensor) -> Tensor:
        return (self.roots[which] @ torch.randn_like(self.means[which])[..., None])[..., 0]

    def _log_terms(self, values: Values) -> Tensor:
        """(G, C) each cluster's part of the density, up to a common constant."""
        apart = (values.points - self.means[:, None]).mT
        distance = torch.linalg.solve_triangular(self.roots, apart, upper=False).square().sum(1).T
        widths, size = distance.new_tensor(_WIDTHS), self.means.shape[1]
        terms = (
            distance.new_tensor(_SHARES).log()
            - size * widths.log()
            - distance[..., None] / widths**2 / 2
        )
        terms = terms.logsumexp(-1) + self.shares.log() - diagonal(self.roots).log().sum(-1)
        return terms.masked_fill((values.labels[:, None] != self.labels).any(-1), -math.inf)

    def log_density(self, values: Values) -> Tensor:
        """(G,) that of `draw`."""
        constant = self.means.shape[1] * math.log(2 * math.pi) / 2
        return self._log_terms(values).logsumexp(1) - constant

    def jitter(self, values: Values) -> Values:
        """The values shrunk towards their clusters and shaken, which keeps the moments of each."""
        which = self._log_terms(values).argmax(1)
        centres = _SHRINK * values.points + (1 - _SHRINK) * self.means[which]
        return values._replace(points=centres + (1 - _SHRINK**2) ** 0.5 * self._noise(which))


def walk(values: Values) -> Values:
    """A symmetric step along the difference of two other points, for shapes no Gaussian fits."""
    points, (number, size) = values.points, values.points.shape
    apart = points[torch.randperm(number)] - points[torch.randperm(number)]
    # From ter Braak's best length for a Gaussian down to a thirtieth of it.
    lengths = 2.38 / math.sqrt(2 * max(size, 1)) * 30 ** -torch.rand_like(points[:, :1])
    return values._replace(points=points + lengths * apart)


def leap(values: Values) -> Values:
    """A symmetric step along one coordinate, of one to 300 times the points' own spread."""
    points, (number, size) = values.points, values.points.shape
    along = identity(size, points)[torch.randint(size, (number,))]
    lengths = torch.randn_like(points[:, :1]) * 300 ** torch.rand_like(points[:, :1])
    return values._replace(points=points + along * lengths * points.std(0))


def _moments(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    shares = weights / weights.sum()
    apart = points - (mean := shares @ points)
    return mean, apart.T * shares @ apart


def _modes(points: Tensor, weights: Tensor, members: Tensor, cuts: int) -> Iterator[Tensor]:
    """The members (n,), parted at clear gaps along the coordinates or the principal axes."""
    own, shares = points[members], weights[members] / weights[members].sum()
    mean, covariance = _moments(own, shares)
    if cuts and len(members) > 1 and own.shape[1] and (diagonal(covariance) > 0).all():
        scale = diagonal(covariance).sqrt()
        axes = torch.linalg.eigh(covariance / scale / scale[:, None]).eigenvectors
        places, order = (
            (own - mean) / scale @ torch.cat([identity(len(axes), axes), axes], 1)
        ).sort(0)
        sorted_shares = shares[order]
        below, total = sorted_shares.cumsum(0)[:-1], (sorted_shares * places).cumsum(0)[:-1]
        variances = (sorted_shares * places**2).sum(0).clamp(min=_THINNEST)
        explained = total**2 / (below * (1 - below)).clamp(min=1e-12) / variances
        cut, axis = divmod(int(explained.argmax()), explained.shape[1])
        if explained[cut, axis] > _TWO_MODES:
            for side in order[:, axis].split([cut + 1, len(members) - cut - 1]):
                yield from _modes(points, weights, members[side], cuts - 1)
            return
    yield members
