"""The marks' part in an update.

Dividing every density of a detection's marks by one reference leaves the posterior as it is, and
changes the likelihood by a known factor. With the objects' own density as the reference, marks that
all objects share change only the clutter's density, and so cost the update nothing.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from scpf_torch.core.deferred import require
from scpf_torch.core.marks import Mark, log_density, marks_in
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor
from scpf_torch.core.switching import by_kind, embedded, kind_of
from scpf_torch.core.tensors import common_batch
from scpf_torch.errors import InputError
from scpf_torch.kernels.interface import PairFactors, UpdateTerms

# The log of the most by which marks can favour clutter. Odds of 1e30 settle any question, and
# still fit in float32.
_GREATEST_ODDS = 69.0


class MarkTerms(NamedTuple):
    """The densities of a scan's marks, each divided by a reference for its detection.

    Attributes:
        log_reference: (N|1, M).
        clutter: (N|1, M).
        pairs: Those for the J components, or None if all are 1.
    """

    log_reference: Tensor
    clutter: Tensor
    pairs: PairFactors | None


def log_objects(
    sensor: Sensor, marks: Mapping[str, Mark], values: Mapping[str, Tensor], states: Tensor
) -> Tensor:
    """(M, N|1, J|1) the log density of the marks' values (M, 1, J|1), for states (N|1, J, D)."""
    total = states.new_zeros(1, 1, 1)
    for name, mark in marks.items():
        own = [log_density(x, values[name], some, name) for x, some in sensor.sources(mark, states)]
        total = total + (own[0] if len(own) == 1 else by_kind(own, kind_of(states, len(own))))
    return total


def mark_terms(sensor: Sensor, scan: Scan, means: Tensor) -> MarkTerms | None:
    """The terms for components with these means (N, J, D), if the scan has any mark."""
    if not (marks := marks_in(scan, sensor.marks)):
        return None
    assert scan.extras is not None
    values = {name: scan.extras[name][:, None, None] for name in marks}
    clutter = sum(log_density(x.clutter, values[name], None, name) for name, x in marks.items())
    states, row = _distinct(marks, means)
    objects = log_objects(sensor, marks, values, states).permute(1, 2, 0)
    clutter = torch.as_tensor(clutter)[..., 0].T
    common_batch(objects=objects.shape[:1], clutter=clutter.shape[:1])
    reads_state = any(x.reads_state for x in marks.values())
    # Where the densities depend on the state, there may be no component to take one from.
    best = torch.zeros_like(clutter) if reads_state else objects.amax(1)
    reference = best.maximum(clutter - _GREATEST_ODDS)
    require(
        reference.amax(0) > -torch.inf,
        f"a detection's {' or '.join(marks)} has a value that neither objects nor clutter can give",
    )
    reference = reference.clamp(min=torch.finfo(reference.dtype).min)
    pairs = None if row is None else PairFactors((objects - reference[:, None]).exp(), row)
    return MarkTerms(reference, (clutter - reference).exp(), pairs)


def _distinct(marks: Mapping[str, Mark], means: Tensor) -> tuple[Tensor, Tensor | None]:
    """States (N|1, R, D) that stand for the components, and the one (N, J) for each, if R > 1."""
    if any(x.reads_state for x in marks.values()):
        return means, torch.arange(means.shape[1], device=means.device).expand(means.shape[:2])
    if all(x.is_shared for x in marks.values()):
        return means[:1, :0], None
    kinds = max(len(x.sources) for x in marks.values())
    states = [embedded(means.new_zeros(1, 0), kind, means.shape[-1]) for kind in range(kinds)]
    return torch.stack(states, 1), kind_of(means, kinds)


def with_marks(terms: UpdateTerms, sensor: Sensor, scan: Scan) -> tuple[UpdateTerms, Tensor | None]:
    """The terms of a scan with its marks in them, and the log (N|1, M) of their reference."""
    if (found := mark_terms(sensor, scan, terms.mixture.means)) is None:
        return terms, None
    reference, counts, newborn = found.log_reference, terms.counts, terms.newborn
    if len(reference) not in (1, len(terms.found)):
        raise InputError(
            f"the sensor's marks have the batch shape ({len(reference)},); it must be () or "
            f"({len(terms.found)},), one for each particle"
        )
    if found.pairs is not None:
        marks, extras, each = marks_in(scan, sensor.marks), scan.extras or {}, terms.offspring
        values = {name: extras[name].repeat_interleave(each)[None, None] for name in marks}
        states = newborn.means[None] if newborn.means.dim() == 2 else newborn.means
        own = log_objects(sensor, marks, values, states)[0] - reference.repeat_interleave(each, 1)
        newborn = newborn.reweighted(newborn.weights * own.exp())
    log_clutter = counts.log_clutter + reference.double().sum(-1, keepdim=True)
    marked = terms._replace(
        clutter_density=terms.clutter_density * found.clutter,
        newborn=newborn,
        counts=counts._replace(log_clutter=log_clutter),
        factors=found.pairs,
    )
    return marked, reference
