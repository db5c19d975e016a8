"""Estimates of the parent's past that use the scans after it, and draws of whole paths.

Particles with linked Gaussian parts are smoothed exactly, by Rauch, Tung and Striebel's recursion.
Sampled ones are smoothed backwards too, but a daughter depends on all of its parent's past, so the
transition's density does not say which past fits a future. Particles in nearly the same state have
interchangeable pasts, though. So wherever ancestry alone would leave too few paths, each hands its
weight on to its nearest neighbours in the filter's cloud.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from scpf_torch.core.columns import Arrays
from scpf_torch.inference.history import History

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

# The effective number of paths that is kept up at every scan. An error bar is then good to 10%.
# More would need further neighbours, and so forget more of the future.
_FEWEST_PATHS = 40.0
_TIE_BREAK = 1e-6  # noise on the states, in standard deviations, which breaks ties at random
_STILL = 1e-6  # a value that changes by fewer standard deviations a scan is a constant


def effective_size(weights: Floats) -> float:
    """The effective sample size of weights (n,) which add up to 1."""
    return float(1 / (weights @ weights))


def moments(
    weights: Floats, values: Floats, variances: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """The mean and standard deviation (Q,) of a mixture with these means and variances (n, Q)."""
    heaviest = values[weights.argmax()]
    mean = heaviest + weights @ (values - heaviest)  # exact where all are equal
    return mean, np.sqrt((weights @ ((values - mean) ** 2 + variances)).clip(0))


def totals_by(places: Integers, weights: Floats, size: int = 0) -> Floats:
    """(at least size,) the sum of the weights (n,) at each of the places (n,)."""
    return np.bincount(places, weights, size).astype(np.float64)


def _missed(weights: Floats, values: Floats, paths: float) -> Floats:
    """(V,) the standard deviation that so many paths can overlook in a filter's cloud (n, V).

    It is that of one more path. In a normal cloud that path is a typical one. The rarer the values
    that make the cloud's spread, the further it lies, up to leaving the filter's own spread.
    """
    squares = (values - moments(weights, values)[0]) ** 2
    variance = weights @ squares
    reach = weights @ squares**2 / np.where(variance > 0, 3 * variance, 1)
    return np.minimum(variance, reach / paths) ** 0.5


def _drawn(chances: Floats, rng: np.random.Generator) -> Integers:
    """(D,) an index for each row of chances (D, n)."""
    totals = chances.cumsum(1)
    return (totals[:, :-1] <= rng.random((len(totals), 1)) * totals[:, -1:]).sum(1)


class Swap(NamedTuple):
    """Particles `sources` (S,), in rising order, give way to `neighbours` by `chances` (S, k)."""

    sources: Integers
    neighbours: Integers
    chances: Floats


class SampledSmoother:
    """Smooths a history of N particles, in groups of `group_size` that never swap.

    `weights` (N,) are those after the last scan, and the values' last `numbers` are the state.
    """

    def __init__(self, history: History, weights: Floats, numbers: int, group_size: int) -> None:
        self.history, self.weights = history, weights
        self.numbers, self.group_size = numbers, group_size

    def _backwards(self) -> Iterator[tuple[Arrays, Swap | None, Floats]]:
        """From the last scan to the first: its row, any swap, and the smoothed weights (N,)."""
        weights, rng = self.weights, np.random.default_rng(0)
        for row in reversed(self.history):
            swap, wanted = None, min(_FEWEST_PATHS, effective_size(row["weights"]) / 2)
            if self.group_size > 1 and effective_size(weights) < wanted:
                swap, weights = self._swap(row, weights, wanted, rng)
            yield row, swap, weights
            if "ancestors" in row:
                known = row["ancestors"][0] >= 0
                even = np.full(len(weights), 1 / len(weights))
                weights = totals_by(row["ancestors"], weights, len(weights)) if known else even

    def _swap(
        self, row: Arrays, weights: Floats, wanted: float, rng: np.random.Generator
    ) -> tuple[Swap, Floats]:
        """The swap with the fewest neighbours that leaves enough paths, and the new weights."""
        own, size = row["weights"] + 1e-300, self.group_size
        states = np.nan_to_num(row["values"][:, row["values"].shape[1] - self.numbers :])
        mean, deviation = moments(own / own.sum(), states)
        states = (states - mean) / np.where(deviation > 0, deviation, 1)
        groups = np.arange(len(own)) // size * (1 + np.ptp(states, axis=0).sum())
        states = np.column_stack([states, groups])
        states += _TIE_BREAK * rng.normal(size=states.shape)
        tree, sources, number = KDTree(states), np.flatnonzero(weights), 1
        while True:
            number = min(2 * number, size)
            neighbours = tree.query(states[sources], range(1, number + 1))[1]
            chances = own[neighbours] / own[neighbours].sum(1, keepdims=True)
            after = totals_by(
                neighbours.ravel(), (weights[sources, None] * chances).ravel(), len(own)
            )
            if number == size or effective_size(after) >= wanted:
                return Swap(sources, neighbours, chances), after

    def _constant(self) -> NDArray[np.bool_]:
        """(V,) whether each value stayed as it was along every line of ancestors."""
        same = np.ones(self.history[0]["values"].shape[1], bool)
        for before, row in pairwise(self.history):
            same &= (row["values"] == before["values"][row.get("ancestors", slice(None))]).all(0)
        return same

    def moments(self) -> tuple[Floats, Floats]:
        """The means and standard deviations (T, V) of the values."""
        rows: list[tuple[Floats, Floats]] = []
        for row, _, weights in self._backwards():
            mean, deviation = moments(weights, row["values"])
            rare = _missed(row["weights"], row["values"], effective_size(weights))
            rows.append((mean, np.maximum(deviation, rare) if rows else deviation))
        found = np.where(self._constant(), rows[0], rows[::-1])
        return found[:, 0], found[:, 1]

    def lineages(self, number: int, rng: np.random.Generator) -> Integers:
        """(T, number) the particle that each of so many random paths takes at each scan."""
        size, lines = len(self.weights), []
        places = rng.choice(size, number, p=self.weights)
        for row, swap, _ in self._backwards():
            if swap is not None:
                rows = swap.sources.searchsorted(places)
                places = swap.neighbours[rows, _drawn(swap.chances[rows], rng)]
            lines.append(places)
            if "ancestors" in row:
                known = row["ancestors"][0] >= 0
                places = row["ancestors"][places] if known else rng.choice(size, number)
        return np.array(lines[::-1])

    def draw(self, number: int, rng: np.random.Generator) -> Floats:
        """(number, T, V) paths of the values."""
        lines = zip(self.history, self.lineages(number, rng), strict=True)
        paths = np.stack([row["values"][places] for row, places in lines], 1)
        return np.where(self._constant(), paths[:, -1:], paths)

    def typical(self) -> Floats:
        """(T, V) the means, but each constant from the middlemost particle, in case of modes."""
        last, constant = self.history[-1]["values"], self._constant()
        middle = np.quantile(last, 0.5, 0, weights=self.weights, method="inverted_cdf")
        deviation = moments(self.weights, last)[1]
        apart = (abs(last - middle) / np.where(deviation > 0, deviation, 1))[:, constant].sum(1)
        best = np.where(self.weights > 0, apart, np.inf).argmin()
        return np.where(constant, last[best], self.moments()[0])


class GaussianSmoother:
    """Smooths a history of linked Gaussian parts, whose `weights` (n,) are those at its end.

    The values' last `numbers` are the parent's.
    """

    def __init__(self, history: History, weights: Floats, numbers: int) -> None:
        self.history, self.weights, self.numbers = history, weights, numbers

    def moments(self, weights: Floats | None = None) -> tuple[Floats, Floats]:
        """The means and standard deviations (T, V) of the values."""
        weights = self.weights if weights is None else weights
        size, found = self.history[-1]["gain"].shape[-1], []
        mean, covariance = np.zeros((len(weights), size, 1)), np.eye(size)
        for row, before in self._backwards():
            loadings, gain = row["loadings"], row["gain"]
            values = row["values"] + (loadings @ mean)[..., 0]
            found.append(moments(weights, values, (loadings @ covariance * loadings).sum(-1)))
            mean = row["shift"][..., None] + gain @ mean
            covariance = gain @ covariance @ gain.mT + row["rest"]
            if "ancestors" in row:
                number = len(before["weights"]) if before else 1
                weights, mean, covariance = _pooled(
                    row["ancestors"], number, weights, mean, covariance
                )
            if "joins" in row:
                joins, (gain, rest) = row["joins"], self._transfer(before, row["joins"])
                weights, mean = weights[joins] * row["shares"], gain @ mean[joins]
                covariance = gain @ covariance[joins] @ gain.mT + rest
        means, deviations = np.where(self._constant(), found[0], found[::-1]).swapaxes(0, 1)
        return means, deviations

    def _constant(self) -> NDArray[np.bool_]:
        """(V,) whether each value is at every scan what the link makes of the last scan's.

        Where the whole parent is, so are the quantities, of which the last tangent is the best.
        """
        same = np.ones(self.history[0]["values"].shape[1], bool)
        for before, row in pairwise(self.history):
            ancestors = row.get("ancestors", slice(None))
            old, length = before["loadings"][ancestors], np.linalg.norm(row["loadings"], axis=-1)
            mean = before["values"][ancestors] + (old @ row["shift"][..., None])[..., 0]
            apart = abs(mean - row["values"]) + np.linalg.norm(
                old @ row["gain"] - row["loadings"], axis=-1
            )
            same &= (apart <= _STILL * length).all(0)
            if not same.any():
                break
        return same | same[len(same) - self.numbers :].all()

    def _backwards(self) -> Iterator[tuple[Arrays, Arrays]]:
        """From the last scan to the first, its row and the one before."""
        return pairwise([*self.history[::-1], {}])

    def _transfer(self, row: Arrays, joins: Integers) -> tuple[Floats, Floats]:
        """Each hypothesis's u as gain (n, K, K) times that of the one it joined, plus N(0, rest).

        Their parents are alike, and take the same standard values. Nothing else is known.
        """
        loadings = row["loadings"][:, row["loadings"].shape[1] - self.numbers :]
        lengths = np.linalg.norm(loadings, axis=-1, keepdims=True)
        units, eye = loadings / np.where(lengths > 0, lengths, 1), np.eye(loadings.shape[-1])
        left, sizes, right = np.linalg.svd(np.linalg.pinv(units, 1e-6) @ units[joins])
        gain = left * sizes.clip(max=1)[:, None] @ right
        gain[joins == np.arange(len(joins))] = eye
        return gain, eye - gain @ gain.mT

    def draw(self, number: int, rng: np.random.Generator) -> Floats:
        """(number, T, V) paths of the values."""
        places = rng.choice(len(self.weights), number, p=self.weights)
        u, paths = rng.normal(size=(number, self.history[-1]["gain"].shape[-1])), []

        def times(matrices: Floats, vectors: Floats) -> Floats:
            if len(matrices) == 1:
                return vectors @ matrices[0].T
            return (matrices[places] @ vectors[..., None])[..., 0]

        def linked(gain: Floats, rest: Floats) -> Floats:
            variances, axes = np.linalg.eigh(rest)
            root = axes * np.sqrt(variances.clip(0))[:, None]
            return times(gain, u) + times(root, rng.normal(size=u.shape))

        for row, before in self._backwards():
            paths.append(row["values"][places] + times(row["loadings"], u))
            u = row["shift"][places] + linked(row["gain"], row["rest"])
            places = row["ancestors"][places] if "ancestors" in row else places
            if "joins" in row:
                places = _drawn((row["joins"] == places[:, None]) * row["shares"], rng)
                u = linked(*self._transfer(before, row["joins"]))
        return np.where(self._constant(), paths[0][:, None], np.stack(paths[::-1], 1))

    def typical(self) -> Floats:
        """(T, V) the means under the heaviest hypothesis."""
        return self.moments(np.eye(len(self.weights))[self.weights.argmax()])[0]


def _pooled(
    ancestors: Integers, number: int, weights: Floats, mean: Floats, covariance: Floats
) -> tuple[Floats, Floats, Floats]:
    """The weight, mean (number, K, 1) and covariance of the heirs (n,) of each ancestor."""
    shares = (ancestors == np.arange(number)[:, None]) * weights
    totals = shares.sum(1)
    shares /= np.where(totals > 0, totals, 1)[:, None]
    pooled = np.tensordot(shares, mean, 1)
    apart = mean - pooled[ancestors]
    return totals, pooled, np.tensordot(shares, covariance + apart @ apart.mT, 1)
