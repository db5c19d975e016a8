"""Tensors in, tensors out: the compiled kernels as a `Backend`. They compute in float64."""

from __future__ import annotations

import math
from collections.abc import Sized
from functools import partial

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.gaussian import Linearised
from scpf_torch.core.mixture import GaussianMixture, Reduction
from scpf_torch.kernels.compiled.assign import assign as assign_one
from scpf_torch.kernels.compiled.convolve import convolve_rows
from scpf_torch.kernels.compiled.grid import build_grid
from scpf_torch.kernels.compiled.jit import array, axes_of, thread_count
from scpf_torch.kernels.compiled.propagate import propagate_all
from scpf_torch.kernels.compiled.reduce import Mixture, find_leaders, pad
from scpf_torch.kernels.compiled.update import Limits, Shares, Terms, update_all
from scpf_torch.kernels.eager.update import correct
from scpf_torch.kernels.interface import (
    Assignment,
    Backend,
    Components,
    CountTerms,
    UpdateTerms,
    search_axes,
)

# The (D, Z) that get a kernel of their own. Each costs a compilation; all others share one.
UNROLLED = ((2, 2), (4, 2))


def update(terms: UpdateTerms, reduction: Reduction) -> tuple[GaussianMixture, Assignment]:
    """See `Backend.update`."""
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
        starts=starts,
        order=order,
    )
    prior, newborn = _arrays(terms.mixture), _arrays(terms.newborn)
    cap = int(reduction.max_components)
    limits = Limits(float(reduction.gate), float(reduction.prune), float(reduction.merge), cap)
    shares = _shares(particles, number, terms.counts)

    thread_count(particles)
    numbers = np.empty(particles, np.int64)
    room, needed = -1, min(components + 2 * number + 16, cap)
    while room < needed:
        room, wide = needed, _blank(particles, needed, size)
        update_all(
            state, measured, prior, newborn, arrays, rows, columns, limits, wide, numbers, shares
        )
        needed = int(numbers.max())
    pad(state, wide, numbers, needed)
    mixture = GaussianMixture.trusted(*(torch.from_numpy(x[:, :needed]) for x in wide))
    return mixture.to(terms.found.dtype), Assignment(*map(torch.from_numpy, shares))


def _shares(particles: int, detections: int, counts: CountTerms) -> Shares:
    detected = np.empty((particles, 0 if counts.factorised else detections + 1))
    return Shares(
        np.empty(particles), np.empty((particles, detections)), np.empty(particles), detected
    )


def assign(a: Tensor, c: Tensor, counts: CountTerms) -> Assignment:
    """Share out M detections, given a_z (N, M) and c(z) (N|1, M)."""
    shares = _shares(len(a), a.shape[1], counts)
    inputs = list(map(array, (a, c, *counts), (2, 2, 1, 1, 2, 2)))
    for n in range(len(a)):
        own = (x[min(n, len(x) - 1)] for x in inputs)
        totals = assign_one(*own, shares.from_object[n], shares.detected[n])
        shares.log_likelihood[n], shares.miss_gain[n] = totals
    return Assignment(*map(torch.from_numpy, shares))


def _state_axes(size: int) -> Sized:
    return axes_of(size, any(size == unrolled for unrolled, _ in UNROLLED))


def _leaders(parts: Components, distance: float) -> Tensor:
    """`eager.reduce.leaders`, for the components of one particle."""
    tensors = (parts.weights, parts.moments[..., 0], parts.covariances, parts.labels)
    mixture = Mixture(*map(array, tensors, (1, 2, 3, 1)))
    state = _state_axes(mixture.means.shape[1])
    return torch.from_numpy(find_leaders(state, mixture, len(parts.weights), float(distance)))


def propagate(step: Linearised, covariances: Tensor) -> Tensor:
    """See `Backend.propagate`."""
    particles, components, size, _ = covariances.shape
    out = np.empty(covariances.shape)
    # `update` leaves spare room after each particle's components. Reading around it saves a copy.
    source = covariances.double()
    source = source if source[0].is_contiguous() else source.contiguous()
    stride = source.stride(0)
    flat = source.as_strided([(particles - 1) * stride + out[0].size if components else 0], [1])
    state = _state_axes(size)
    thread_count(particles)
    propagate_all(state, array(flat, 1), stride, array(step.jacobian, 4), array(step.noise, 4), out)
    return torch.from_numpy(out).to(covariances.dtype)


def _arrays(mixture: GaussianMixture) -> Mixture:
    return Mixture(*map(array, vars(mixture).values(), (2, 3, 4, 2)))


def _blank(particles: int, components: int, size: int) -> Mixture:
    shape = (particles, components)
    means, covariances = np.empty((*shape, size)), np.empty((*shape, size, size))
    return Mixture(np.empty(shape), means, covariances, np.empty(shape, np.int64))


def convolve(first: Tensor, second: Tensor, start: int, size: int) -> Tensor:
    """See `logspace.log_convolve`. The batch has at most one dimension."""
    batch = np.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    out = np.empty((math.prod(batch), size))
    thread_count(len(out))
    convolve_rows(array(first, 2), array(second, 2), start, out)
    return torch.from_numpy(out.reshape(*batch, size)).to(first.dtype)


# With one particle, only the sweep and the search for neighbours are worth compiling.
BACKEND = Backend(propagate, update, partial(correct, weigh=assign, lead=_leaders), convolve)
