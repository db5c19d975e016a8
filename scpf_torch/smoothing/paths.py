"""The posterior of the parent's whole path, from the history of a run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.scans import Scan
from scpf_torch.inference.backward import Floats, SampledSmoother
from scpf_torch.inference.gaussian.method import Gaussian
from scpf_torch.inference.gaussian.program import DRAW, PARENT
from scpf_torch.inference.history import History
from scpf_torch.inference.paths import Paths
from scpf_torch.inference.population import Population
from scpf_torch.model.program import SITE, Program

_LINEAGES = 64  # paths of the sampled sites, under each of which a Gaussian part is smoothed
_FEWEST_LINEAGES, _LINK_BYTES = 16, 3e8  # fewer are taken where their links would pass this size


def smoothed_paths(
    program: Program,
    state: Population,
    names: list[str],
    times: Floats,
    scans: Sequence[Scan] | None,
) -> Paths:
    """The posterior of the named quantities at the times (T,) of all the scans so far.

    A Gaussian part beside sampled sites is filtered again, along some smoothed paths of those.
    """
    assert state.history is not None
    history, weights = state.history.rows, state.log_weights.exp().cpu().numpy()
    if program.plan.particles == 1 or not program.plan.gaussian:
        return Paths(names, times, history, weights, state.group_size)
    assert scans is not None
    numbers, rank = state.entries[PARENT].shape[1:]
    affordable = _LINK_BYTES / (16 * max(rank, 1) ** 2 * len(scans))
    number = int(np.clip(affordable, _FEWEST_LINEAGES, _LINEAGES))
    smoother = SampledSmoother(history, weights, numbers, state.group_size)
    if state.group_size == 1 and len(weights) <= number:
        lines = np.tile(np.arange(len(weights)), (len(history), 1))
    else:
        lines = smoother.lineages(number, np.random.default_rng(program.options.seed))
        weights = np.full(number, 1 / number)
    linked = _refiltered(program, state, history, lines, scans)
    gaussian = np.any([row["loadings"].any((0, 2)) for row in linked], 0)
    sampled = np.where(gaussian, np.nan, smoother.moments())[..., : len(names)]
    return Paths(names, times, linked, weights, 1, sampled)


def _refiltered(
    program: Program, last: Population, history: History, lines: np.ndarray, scans: Sequence[Scan]
) -> History:
    """The linked history of D particles that repeat the draws of the lineages (T, D)."""

    def taken(values: np.ndarray, places: np.ndarray) -> Tensor:
        return torch.tensor(values[places], device=program.device)

    final, method = last.entries, Gaussian(program)
    sites = {k.removeprefix(SITE): x[lines[-1]] for k, x in final.items() if k.startswith(SITE)}
    state = method.start(sites, True, group_size=1, groups=lines.shape[1])
    for t, (scan, row, places) in enumerate(zip(scans, history, lines, strict=True)):
        entries = {k: x for k, x in state.entries.items() if not k.startswith(DRAW)}
        entries |= {k: taken(x, places) for k, x in row.items() if k.startswith(DRAW)}
        if t:  # a lineage may swap ancestors, which moves it, so its sampled numbers are set anew
            before = row["ancestors"][places] if "ancestors" in row else places
            parent = program.parent(entries)
            own = program.numbers(parent, len(places))
            recorded = taken(history[t - 1]["values"], before)[:, -own.shape[1] :]
            numbers = torch.where(entries[PARENT].any(-1), own, recorded)
            entries |= program.unflatten(numbers, parent)
        state, _ = method.repeat(state._replace(entries=entries), scan, row["ranks"][places])
    assert state.history is not None
    return state.history.rows
