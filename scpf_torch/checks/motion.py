"""Does the parent move as the model says?

Whatever the model, later scans should revise a filtered estimate by no more than its own error
bar: E (smoothed - filtered)^2 = filtered variance - smoothed variance. A parent that lags behind
the truth, or a constant that is none, is revised by about as much as it is wrong.
"""

from __future__ import annotations

import math

import numpy as np

from scpf_torch.checks.episodes import Episodes, judged, long
from scpf_torch.checks.innovations import Excess
from scpf_torch.checks.stretches import Stretches, share, surprising, variance_surprise
from scpf_torch.checks.table import Check
from scpf_torch.kernels.compiled.jit import Floats

_REVISION = 2.0  # a root mean square, in filtered standard deviations; below 1 under the model
_WILDEST = 5.0  # a posterior with two modes is now and then revised by any amount
_STEPS = 1.5  # the factor on the parent's error, as for the size of the innovations
_LAST_STEPS = 3.0  # the same within the last few steps, which no later scans can mend
# A scan with two explanations moves the mean and hardly lowers the variance. This much is allowed.
_AMBIGUITY = 0.1


def memory(filtered: Floats) -> float:
    """About how many rows an estimate averages: its variance over that of its updates.

    `filtered` (T, 2) holds a quantity's means and standard deviations.
    """
    mean, deviation = filtered[len(filtered) // 2 :].T
    variance, updates = np.median(deviation**2), np.diff(mean) ** 2
    if not (variance > 0 and updates.any()):
        return 1.0
    return float(min(max(variance / updates.mean(), 1), len(filtered)))


def revision_check(
    stretches: Stretches, name: str, smoothed: Floats, filtered: Floats, memory: float
) -> tuple[Check, float]:
    """Check a quantity's mean and sd (T, 2). Also gives the factor that its variance needs."""
    deviation = filtered[:, 1]
    change = share(smoothed[:, 0] - filtered[:, 0], deviation, 0.0)
    mean = np.minimum(change**2, _WILDEST**2).mean()
    due = 1 - np.minimum(share(smoothed[:, 1], deviation, 1.0) ** 2, 1.0)
    # The revisions of neighbouring rows are nearly the same one.
    terms = np.maximum(len(change) / memory, 1.0)
    surprise = variance_surprise(mean, terms)
    size, where = math.sqrt(mean), f"{name}, {stretches.where()}"
    passed = size <= _REVISION
    message = f"{where}: later scans revised the estimate by {size:.2g} of its standard deviations"
    if not passed:
        message += (
            ". It changes more than the model allows, or makes up for something that the model "
            "leaves out: let it move faster, or look for a jump or a clock offset"
        )
    ratio = 1 + mean - due.mean()
    sure = Excess(ratio, float(surprise)).sure if passed else ratio
    return Check("revision", where, size, _REVISION, passed, message), sure


def steps_check(
    stretches: Stretches, site: str, mean: Floats, variance: Floats
) -> tuple[Check, float, Episodes]:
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
    lasting, factor = long(stretches), np.sqrt(harm)
    limit = np.where(lasting, _STEPS, _LAST_STEPS)
    matters = (factor > limit[:, None]) & judged(stretches)[:, None]
    (at, axis), passed = stretches.worst(matters, surprise)
    where = f"site {site}, {stretches.where(at)}"
    message = (
        f"{where}: the scans put this noise at {math.sqrt(ratio[at, axis]):.2g} times the size "
        f"that the model expects, which makes the parent's error {factor[at, axis]:.2g} times as "
        "large"
    )
    sure = np.where(surprise > surprising(surprise.size), harm, 1.0)
    episodes = Episodes.of(stretches, sure.max(1))
    advice = ". Widen that site's distribution, or allow it jumps"
    message += episodes.note(stretches) if passed else advice
    overall = max(Excess(*each).sure for each in zip(harm[0], surprise[0], strict=True))
    row = Check("steps", where, factor[at, axis], limit[at], passed, message)
    return row, overall if lasting[0] else 1.0, episodes
