"""A model's parent over a whole recording, as a function of standard normal noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from scpf_torch.core.scans import Scan
from scpf_torch.inference.paths import Paths
from scpf_torch.inference.planning.pilot import noise_sites
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.model.base import Parent
from scpf_torch.model.program import Program, Timed
from scpf_torch.model.reparameterised import Reparameterised, normal_residual

NUDGE = 1e-5  # the step of a forward difference, in prior standard deviations
_MATCH = 1e-3  # `noise_for` matches each number to this share of its prior standard deviation
_MATCH_STEPS = 12  # of at most one standard deviation each: no prior reaches further


class Path(NamedTuple):
    """The parent under B values of the noise.

    Attributes:
        parent: (T, B, ...) at each scan, or (1, B, ...) if it never changes.
        numbers: (B, P) all of that in a row.
        residuals: (B, Y) those of the observed sites, whitened.
    """

    parent: Parent
    numbers: Floats
    residuals: Floats


class Parents:
    """Runs `initial` and every `transition` on given noise. Call it in the program's context.

    Attributes:
        scans: The T scans, each with its `dt`.
        free: (S,) whether each number of the noise is refitted. The others drive sampled sites.
        steps: How many of the numbers belong to transitions. They come last.
        constant: Whether the parent is the same at every scan.
    """

    def __init__(self, program: Program, scans: Sequence[Scan]) -> None:
        self.program, self.scans, self.constant = program, timed(program, scans), False
        drivers = self._run(np.zeros((1, 0)))[1]
        sites = [name for driver in drivers for name in noise_sites(driver)]
        self.free = np.array([name not in program.plan.sampled for name in sites])
        self.steps = len(sites) - drivers[0].size
        self._held = np.zeros((0, len(sites))), np.zeros(0)
        if not any(driver.draws or driver.observed for driver in drivers[1:]):
            parent = self.at(np.full((1, len(self.free)), 0.5)).parent
            self.constant = all(bool((x == x[0]).all()) for x in parent.values())

    def _run(self, noise: Floats) -> tuple[list[Parent], list[Reparameterised]]:
        program, model, rows = self.program, self.program.model, len(noise)
        left = torch.from_numpy(noise).to(program.like)
        parents, drivers = list[Parent](), list[Reparameterised]()
        for scan in self.scans[: 1 if self.constant else None]:
            if not (scan.first or scan.moves):
                parents.append(parents[-1])
                continue
            call = (model.initial,) if scan.first else (model.transition, parents[-1], scan.scan)
            driver = Reparameterised(left)
            parent = driver.run(*call, observed=program.conditions)
            parents.append(program.batched(parent, rows, call[0].__name__))
            drivers.append(driver)
            left = left[:, driver.size :]
        return parents, drivers

    def at(self, noise: Floats) -> Path:
        """The parent under each row of the noise (B, S)."""
        (parents, drivers), rows = self._run(noise), len(noise)
        sites = (site for driver in drivers for site in driver.observed.values())
        normal = (normal_residual(site, rows) for site in sites)
        residuals = [torch.zeros(rows, 0), *(x[0] for x in normal if x is not None)]
        numbers = torch.cat([self.program.numbers(parent, rows) for parent in parents], 1)
        stacked = {name: torch.stack([x[name] for x in parents]) for name in parents[0]}
        held = noise @ self._held[0][:, : noise.shape[1]].T - self._held[1]
        observed = torch.cat(residuals, 1).numpy(force=True)
        return Path(stacked, numbers.numpy(force=True), np.concatenate([observed, held], 1))

    def near(self, noise: Floats) -> Path:
        """The parent (., 1 + S, ...) at the noise (S,), and then with each number of it nudged."""
        return self.at(stencil(noise))

    def start_from(self, paths: Paths) -> Floats:
        """(S,) the noise of a filter's estimate.

        The refit learns nothing about a sampled site, such as a rate. So the filter's posterior of
        each is from now on an observation of it.
        """
        smoother, first = paths.smoother, len(paths.names)
        if self.free.all():
            return self.noise_for(smoother.typical()[:, first:])
        mean, deviation = (x[:, first:] for x in smoother.moments())
        noise = self.noise_for(mean)
        slopes = tangent(self.near(noise).numbers)[1][-mean.shape[1] :]
        own = ~slopes[:, self.free].any(1) & (deviation[-1] > 0)
        precision = ((slopes[own] / deviation[-1][own, None]) ** 2).sum(0)[~self.free]
        root = np.sqrt((precision - 1).clip(_MATCH))
        design = root[:, None] * np.eye(len(noise))[~self.free]
        self._held = design, (root + 1 / root) * noise[~self.free]
        return noise

    def noise_for(self, numbers: Floats) -> Floats:
        """(S,) the least noise under which the parent has about these numbers (T, P)."""
        target, noise = numbers[-1 if self.constant else slice(None)], np.zeros(len(self.free))
        for _ in range(_MATCH_STEPS):
            value, slopes = tangent(self.near(noise).numbers)
            weights = inverse_lengths(slopes) / _MATCH
            design, misfit = weights[:, None] * slopes, weights * (target.ravel() - value)
            step = np.linalg.solve(
                design.T @ design + np.eye(len(noise)), design.T @ misfit - noise
            )
            noise = noise + step / max(longest := abs(step).max(), 1)
            if longest < _MATCH:
                break
        return noise

    def quantities(self, noise: Floats) -> tuple[list[str], Floats, Floats]:
        """The Q names of what the model reports, the values (T|1, Q) and slopes (T|1, Q, S)."""
        parent, columns = self.near(noise).parent, 1 + len(noise)
        flat = {name: x.flatten(0, 1) for name, x in parent.items()}
        names, values = self.program.quantities(flat, len(next(iter(flat.values()))))
        return names, *tangent(values.unflatten(0, (-1, columns)).swapaxes(0, 1).numpy(force=True))

    def paths(self, noise: Floats) -> Parent:
        """(T, B, ...) the parent at every scan, under each row of the noise (B, S)."""
        parent = self.at(noise).parent
        return {name: x.expand(len(self.scans), *x.shape[1:]) for name, x in parent.items()}


def timed(program: Program, scans: Sequence[Scan]) -> list[Timed]:
    """The scans as the filter met them."""
    times = [math.nan, *(scan.time for scan in scans)]
    return [program.after(time, scan) for time, scan in zip(times, scans, strict=False)]


def stencil(noise: Floats) -> Floats:
    """(1 + S, S) the noise (S,), and then each number of it nudged in turn."""
    return noise + NUDGE * np.eye(len(noise) + 1, len(noise), -1)


def tangent(values: Floats) -> tuple[Floats, Floats]:
    """The value (...) and the slopes (..., S) of a function's values (1 + S, ...) on a stencil."""
    return values[0], np.moveaxis(values[1:] - values[0], 0, -1) / NUDGE


def inverse_lengths(slopes: Floats) -> Floats:
    """(P,) one over each number's standard deviation under slopes (P, S), or 0 if it has none."""
    lengths = np.linalg.norm(slopes, axis=-1)
    return (lengths > 0) / np.where(lengths > 0, lengths, 1)
