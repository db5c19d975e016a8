"""Tensors in, tensors out: the compiled kernels as a `Backend`. They compute in float64."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.gaussian import Linearised
from scpf_torch.core.mixture import GaussianMixture, Reduction
from scpf_torch.kernels.compiled.convolve import convolve_rows
from scpf_torch.kernels.compiled.grid import build_grid
from scpf_torch.kernels.compiled.jit import Floats, array, axes_of, strided
from scpf_torch.kernels.compiled.maps import spread
from scpf_torch.kernels.compiled.reduce import Mixture, pad
from scpf_torch.kernels.compiled.terms import Given, Limits, Shares, Terms
from scpf_torch.kernels.compiled.update import update_all
from scpf_torch.kernels.interface import (
    Assignment,
    Backend,
    Components,
    CountTerms,
    Loadings,
    Pairs,
    UpdateTerms,
    search_axes,
)

# The (D, Z) that get a kernel of their own. Each costs a compilation; all others share one.
UNROLLED = ((2, 2), (4, 2))

_NO_INDICES, _NO_HISTORY = np.empty(0, np.int64), np.empty((0, 0), np.int64)
_NO_LOADINGS, _NO_FACTORS = np.empty((1, 1, 1, 0)), np.empty((0, 0, 0))
_NOTHING_GIVEN = Given._make([*[_NO_LOADINGS] * 3, *[_NO_INDICES] * 3, np.empty(0)])


def update(terms: UpdateTerms, reduction: Reduction) -> tuple[GaussianMixture, Assignment]:
    """See `Backend.update`."""
    (weights, moments, covariances, labels), assignment = _run(terms, reduction, _NOTHING_GIVEN)
    tensors = _tensors((weights, moments[..., 0], covariances), terms.found.dtype)
    return GaussianMixture.trusted(*tensors, torch.from_numpy(labels)), assignment


def correct(
    terms: UpdateTerms, pairs: Pairs, reduction: Reduction, loadings: Loadings | None
) -> tuple[Components, Assignment]:
    """See `Backend.correct`."""
    particles, components = terms.found.shape
    component, detection, weight = (array(x, 1) for x in pairs)
    order = component.argsort(kind="stable")
    component = component[order]
    mixture, expected, newborn = (
        _NOTHING_GIVEN[:3] if loadings is None else (array(x, 4) for x in loadings)
    )
    given = Given(
        mixture,
        expected,
        newborn,
        component.searchsorted(components * np.arange(particles + 1)),
        component % max(components, 1),
        detection[order],
        weight[order],
    )
    (*floats, labels), assignment = _run(terms, reduction, given)
    particle = torch.from_numpy(np.arange(particles)[:, None].repeat(labels.shape[1], 1))
    tensors = _tensors(floats, terms.found.dtype)
    return Components(particle, *tensors, torch.from_numpy(labels)), assignment


def _run(terms: UpdateTerms, reduction: Reduction, given: Given) -> tuple[Mixture, Assignment]:
    particles, components, size = terms.mixture.means.shape
    number, width = terms.detections.shape
    state, measured = (axes_of(x, (size, width) in UNROLLED) for x in (size, width))
    detections = array(terms.detections, 2)
    first, second, *_ = (*search_axes(width, terms.periods), -1, -1)
    rows, columns, starts, order = build_grid(detections, number, first, second)
    extra = detections[:0] if terms.extra_variance is None else array(terms.extra_variance, 2)
    arrays = Terms(
        found=array(terms.found, 2),
        missed=array(terms.missed, 2),
        kept=array(terms.kept, 2),
        centres=array(terms.expected.mean, 3),
        jacobian=array(terms.expected.jacobian, 4),
        noise=array(terms.expected.noise, 4),
        detections=detections,
        extra_variance=extra,
        most_extra=extra.max(0, initial=0.0),
        periods=np.array(terms.periods or [0.0] * width, dtype=np.float64),
        clutter_density=array(terms.clutter_density, 2),
        object_mean=array(terms.counts.object_mean, 1),
        clutter_mean=array(terms.counts.clutter_mean, 1),
        log_objects=array(terms.counts.log_objects, 2),
        log_clutter=array(terms.counts.log_clutter, 2),
        history=_NO_HISTORY if terms.history is None else array(terms.history, 2),
        factors=_NO_FACTORS if terms.factors is None else array(terms.factors.table, 3),
        factor_row=_NO_HISTORY if terms.factors is None else array(terms.factors.row, 2),
        starts=starts,
        order=order,
    )
    prior, newborn = _arrays(terms.mixture), _arrays(terms.newborn)
    cap = int(reduction.max_components)
    widths = float(reduction.gate), float(reduction.prune), float(reduction.merge)
    kinds = terms.tracks or None, None if terms.tracks or terms.counts.factorised else True
    inputs = (
        *kinds,
        prior,
        newborn,
        arrays,
        given,
        rows,
        columns,
        Limits(*widths, cap, terms.tracks),
    )

    numbers, traced = np.empty(particles, np.int64), terms.tracks or terms.traced
    room, needed = -1, min(components + (1 + terms.offspring) * number + 16, cap)
    while room < needed:
        room, wide = needed, _blank(particles, needed, size, given.mixture.shape[-1])
        shares = _shares(particles, number, terms.counts, room * traced)
        update_all(particles, state, measured, *inputs, wide, shares, numbers)
        needed = int(numbers.max())
    if particles > 1:
        pad(particles, wide, numbers, needed)
    ancestry = shares.ancestry[:, :needed].transpose(2, 0, 1) if traced else ()
    assignment = Assignment(*map(torch.from_numpy, (*shares[:-1], *ancestry)))
    return Mixture._make(x[:, :needed] for x in wide), assignment


def _tensors(arrays: Sequence[Floats], dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    first, second, third = map(torch.from_numpy, arrays)
    if dtype == torch.float64:
        return first, second, third
    return first.to(dtype), second.to(dtype), third.to(dtype)


def _shares(particles: int, detections: int, counts: CountTerms, room: int) -> Shares:
    detected = np.empty((particles, 0 if counts.factorised else detections + 1))
    return Shares(
        np.empty(particles),
        np.empty((particles, detections)),
        np.empty(particles),
        detected,
        np.zeros((particles, room, 2), np.int64),
    )


def propagate(step: Linearised, covariances: Tensor) -> Tensor:
    """See `Backend.propagate`."""
    moved = spread(array(step.jacobian, 4), array(step.noise, 4), strided(covariances))
    return torch.from_numpy(moved).to(covariances.dtype)


def _arrays(mixture: GaussianMixture) -> Mixture:
    return Mixture(*map(array, vars(mixture).values(), (2, 3, 4, 2)))


def _blank(particles: int, components: int, size: int, variables: int) -> Mixture:
    shape = (particles, components)
    moments, covariances = np.empty((*shape, size, 1 + variables)), np.empty((*shape, size, size))
    return Mixture(np.empty(shape), moments, covariances, np.empty(shape, np.int64))


def convolve(first: Tensor, second: Tensor, start: int, size: int) -> Tensor:
    """See `logspace.log_convolve`. The batch has at most one dimension."""
    batch = np.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    out = np.empty((math.prod(batch), size))
    convolve_rows(len(out), array(first, 2), array(second, 2), start, out)
    return torch.from_numpy(out.reshape(*batch, size)).to(first.dtype)


BACKEND = Backend(propagate, update, correct, convolve)
