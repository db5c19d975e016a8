"""Does the parent move as the model says?

Whatever the model, later scans should revise a filtered estimate by no more than its own error
bar: E (smoothed - filtered)^2 = filtered variance - smoothed variance. A parent that lags behind
the truth, or a constant that is none, is revised by about as much as it is wrong.
"""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from scpf_torch.checks.innovations import Excess
from scpf_torch.checks.stretches import Stretches, Wording, share, variance_surprise
from scpf_torch.checks.table import Check
from scpf_torch.kernels.compiled.jit import Floats

_REVISION = 2.0  # in filtered deviations, as a root mean square; under the model it is below 1
_WILDEST = 5.0  # a posterior with two modes is now and then revised by any amount
_STEPS = 2.0  # a prior that is this many times too narrow begins to shut the truth out


def memory(filtered: pd.DataFrame, name: str) -> float:
    """About how many rows a quantity's estimate averages: its variance over that of its updates."""
    late = filtered[len(filtered) // 2 :]
    variance = np.median(late[f"{name}_sd"] ** 2)
    updates = np.diff(late[name]) ** 2
    if not (variance > 0 and updates.any()):
        return 1.0
    return float(np.clip(variance / updates.mean(), 1, len(filtered)))


def revision_check(
    parent: pd.DataFrame, filtered: pd.DataFrame, name: str, wording: Wording
) -> tuple[Check, float]:
    """The check of one quantity, and the ratio of its error's variance to the stated one."""
    deviation = filtered[f"{name}_sd"].to_numpy()
    change = (parent[name] - filtered[name]).to_numpy()
    squares = np.minimum(share(change, deviation, 0.0) ** 2, _WILDEST**2)
    due = 1 - np.minimum(share(parent[f"{name}_sd"].to_numpy(), deviation, 1.0) ** 2, 1.0)
    stretches = Stretches(filtered.iloc[:, 0].to_numpy(), wording)
    mean = stretches.sums(squares) / stretches.lengths
    # The revisions of neighbouring rows are nearly the same one.
    terms = np.maximum(stretches.lengths / memory(filtered, name), 1.0)
    surprise = variance_surprise(mean, terms)
    size, where = math.sqrt(mean[0]), f"{name}, {stretches.where()}"
    passed = size <= _REVISION
    message = f"{where}: later scans revised the estimate by {size:.2g} of its standard deviations"
    if not passed:
        message += (
            ". It changes more than the model allows, or makes up for something that the model "
            "leaves out: let it move faster, or look for a jump or a clock offset"
        )
    ratio = 1 + mean[0] - due.mean()
    sure = Excess(ratio, float(surprise[0])).sure if passed else ratio
    return Check("revision", where, size, _REVISION, passed, message), sure


def steps_check(stretches: Stretches, site: str, mean: Floats, variance: Floats) -> Check:
    """Is a site's standardised noise, which has these moments (T, S) given each scan, standard?

    The means then have the variance 1 - `variance`, which is what the scan has told.
    """
    told = np.clip(1 - variance, 0, 1)
    sums, squares = stretches.sums(told), stretches.sums(told**2)
    observed = stretches.sums(mean**2)
    surprise = variance_surprise(share(observed, sums, 1.0), share(sums**2, squares, 0.0))
    size = np.sqrt(np.maximum(1 + share(observed - sums, squares), 0))
    (at, axis), passed = stretches.worst(size > _STEPS, surprise)
    where = f"site {site}, {stretches.where(at)}"
    message = f"{where}: the parent's steps are {size[at, axis]:.2g} times the stated size"
    if not passed:
        message += ". The estimate may lag or lose the scene: raise that noise, or allow jumps"
    return Check("steps", where, size[at, axis], _STEPS, passed, message)
