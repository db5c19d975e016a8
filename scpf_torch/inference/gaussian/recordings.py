"""One step for rows that are different recordings, whose scans are joined into one.

Row n owns the detections from `bounds[n]` to before `bounds[n + 1]`. Under Poisson counts the
likelihood is a product over the detections. So a row ignores another's detection if that has a
clutter intensity of 1, starts no object and meets no component.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from scpf_torch.core.deferred import require
from scpf_torch.core.tensors import placed
from scpf_torch.daughter.gated import Innovations
from scpf_torch.errors import InputError
from scpf_torch.kernels.arrays import Array, indices

_NOT_A_PRODUCT = (
    "recordings share a step only if, at every scan, the clutter's count is Poisson, the birth is "
    "of one kind and the sensor has no marks: pass them one at a time"
)


def _owners(bounds: Sequence[int]) -> np.ndarray:
    return np.arange(len(bounds) - 1).repeat(np.diff(bounds))


def owners(bounds: Sequence[int] | None, like: Array) -> Array | None:
    """(M,) the row of each detection, as `like` holds it, if there are `bounds` (N + 1,)."""
    return None if bounds is None else indices(_owners(bounds), like)


def restricted(innovations: Innovations, bounds: Sequence[int]) -> Innovations:
    """The joined scan, in which each row sees its own detections alone."""
    terms, counts = innovations.terms, innovations.terms.counts
    if not counts.factorised or terms.offspring != 1:
        raise InputError(_NOT_A_PRODUCT)
    # Marks put a factor for all of a scan's detections into this table.
    require(
        counts.log_clutter.detach()[..., 0].isclose(-counts.clutter_mean.detach()), _NOT_A_PRODUCT
    )
    own = placed(_owners(bounds) == np.arange(len(bounds) - 1)[:, None], terms.found)
    false = counts.clutter_mean[..., None] * terms.clutter_density
    terms = terms._replace(
        clutter_density=torch.where(own, false, 1.0),
        newborn=terms.newborn.reweighted(terms.newborn.weights * own),
        counts=counts._replace(clutter_mean=torch.ones_like(counts.clutter_mean)),
    )
    return innovations._replace(terms=terms)
