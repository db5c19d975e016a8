"""Questions to a method's state that only some runs ask, so that no step answers them."""

from __future__ import annotations

import math

import numpy as np
import torch

from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.regions import Box, Region, share_inside
from scpf_torch.inference.backward import effective_size, totals_by
from scpf_torch.inference.belief import mixed_moments
from scpf_torch.inference.gaussian.passive import PASSIVE, Loaded, PassiveMap, as_daughter
from scpf_torch.inference.gaussian.program import OBJECTS, GaussianStepInfo
from scpf_torch.inference.method import Outcome
from scpf_torch.inference.population import Population
from scpf_torch.kernels.eager.update import gate
from scpf_torch.model.program import DAUGHTER, Program


def count_in(
    program: Program, state: Population, info: Outcome, region: Region
) -> tuple[float, float]:
    """The mean and variance of the number of objects in a region, at the scan of `info`."""
    step = info.step
    if isinstance(step, GaussianStepInfo):
        pairs = step.pairs
    else:
        pairs = gate(step.innovations.terms, program.reduction.gate)
    active = program.filter.count_in(region, step.innovations, pairs, step.birth)
    mean, variance = mixed_moments(info.weights, *active)
    if PASSIVE + "weights" not in state.entries:
        return mean, variance
    stored = PassiveMap.of(state.entries)
    far = stored.unpack(stored.weights > 0).mixture
    inside = share_inside(region if callable(region) else Box(region), far.means, far.covariances)
    there = as_daughter(far.reweighted(far.weights * inside), 0 * far.mass)
    more = mixed_moments(state.log_weights.exp(), *program.filter.estimate(there))
    return mean + more[0], variance + more[1]


def kind_counts(program: Program, state: Population) -> dict[str, float]:
    """The expected number of objects of each of the model's kinds, by name."""
    if program.kinds is None:
        return {}
    names = program.kinds.names
    numbers = program.daughter(state.entries).kind_counts(len(names)).double()
    return dict(zip(names, (state.log_weights.exp() @ numbers).tolist(), strict=True))


def labels_held(state: Population) -> set[int]:
    """The labels of all components that any particle still holds."""
    names = (prefix + "labels" for prefix in (DAUGHTER, PASSIVE))
    labels = [state.entries[name].flatten() for name in names if name in state.entries]
    return set(torch.cat(labels).unique().tolist())


def whole_map(program: Program, state: Population) -> GaussianMixture | None:
    """(J,) the likeliest particle's components, active and passive, if some can be passive."""
    if PASSIVE + "weights" not in state.entries:
        return None
    stored = PassiveMap.of(state.entries)
    active = Loaded(program.daughter(state.entries).mixture, state.entries[OBJECTS])
    whole = active.joined(stored.unpack(stored.weights > 0))
    return whole.marginal(int(state.log_weights.argmax()))


def distinct_constants(program: Program, state: Population) -> float:
    """The effective number of different values of the sampled constant that has the fewest."""
    numbers = program.numbers(program.parent(state.entries), state.size).cpu().numpy()
    weights = state.log_weights.exp().cpu().numpy()
    kinds = (np.unique(numbers[:, k], return_inverse=True)[1] for k in program.plan.constants)
    return min((effective_size(totals_by(x, weights)) for x in kinds), default=math.inf)
