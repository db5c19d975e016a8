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
_STEPS = 1.5  # the factor on the parent's error, as for the size of the innovations
_BRIEF_STEPS = 3.0  # for less than a quarter of the run, or fewer than this many steps:
_FEW_STEPS = 10
# A scan with two explanations moves the mean and hardly lowers the variance. This much is allowed.
_AMBIGUITY = 0.1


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


def steps_check(
    stretches: Stretches, site: str, mean: Floats, variance: Floats
) -> tuple[Check, float]:
    """Is a site's noise, which has these moments (T, S) given each scan, standard?

    Its posterior means should have the variance 1 - `variance`, which is what a scan tells of it.
    Steps of k times the stated variance multiply that of the error by 1 + `variance` (k - 1), so
    they do no harm where each scan measures them well. The second value is that ratio.
    """
    told = np.clip(1 - variance, 0, 1)
    sums, squares = stretches.sums(told), stretches.sums(told**2)
    ratio = (stretches.sums(mean**2) + _AMBIGUITY) / (sums + _AMBIGUITY)
    surprise = variance_surprise(ratio, share(sums**2, squares, 0.0))
    # Where a scan tells little, the measurement's noise may as well be the cause.
    harm = 1 + np.maximum(ratio - 1, 0) * np.minimum(share(sums - squares, squares, 0.0), 1)
    lasting = stretches.lengths >= max(stretches.lengths[0] / 4, _FEW_STEPS)
    limit, factor = np.where(lasting, _STEPS, _BRIEF_STEPS), np.sqrt(harm)
    (at, axis), passed = stretches.worst(factor > limit[:, None], surprise)
    where = f"site {site}, {stretches.where(at)}"
    message = (
        f"{where}: the scans put this noise at {math.sqrt(ratio[at, axis]):.2g} times the size "
        f"that the model expects, which makes the parent's error {factor[at, axis]:.2g} times as "
        "large"
    )
    message += "" if passed else ". Widen that site's distribution, or allow it jumps"
    overall = max(Excess(*each).sure for each in zip(harm[0], surprise[0], strict=True))
    row = Check("steps", where, factor[at, axis], limit[at], passed, message)
    return row, overall if lasting[0] else 1.0
