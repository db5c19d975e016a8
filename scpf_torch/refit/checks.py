"""Whether a refit settled, whether the recording agrees with itself, and what it leaves open."""

from __future__ import annotations

import numpy as np
from scipy import special

from scpf_torch.checks.table import Check
from scpf_torch.inference.tables import IDENTIFIED
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.refit.mode import UNSETTLED, Mode
from scpf_torch.refit.parents import inverse_lengths
from scpf_torch.refit.search import CONFIRMED, Found

_FALSE_ALARMS = 0.002  # of a test over all the quantities
_WORTH_WIDENING = 1.1  # error bars are not known to better than a tenth
_UNSTEADY = 3.0  # the periods' estimates may scatter this many times as much as they should
_MOSTLY, _INVOLVED, _MOST_NAMES = 0.5, 0.25, 6  # shares of a precision and of a variance; a length


def search_checks(found: Found, in_doubt: bool) -> list[Check]:
    """Whether the best mode was reached, is not `in_doubt`, and is the only one."""
    moved = max(mode.moved for mode in found.modes)
    message = f"the refit's last round moved the constants by {moved:.2g} standard deviations"
    if moved > UNSETTLED:
        message += (
            ", so it did not settle and they may be far outside their error bars. Narrow their "
            "prior about a better guess, or look for what the model leaves out"
        )
    rows = [Check.at_most("refit", "all", moved, UNSETTLED, message)]
    if found.starts > 1:
        message = f"{max(found.votes, 1)} of {found.starts} starts led to these constants"
        if in_doubt:
            message += (
                ", and it fits badly, so a better one was probably missed. The error bars were "
                "widened to cover the other starts. Narrow the prior about a better guess"
            )
        rows.append(Check("starts", "all", found.votes, CONFIRMED, not in_doubt, message))
    if (number := len(found.modes)) > 1:
        message = (
            f"the posterior of the constants has {number} separate modes, with the probabilities "
            f"{', '.join(f'{x:.2f}' for x in found.weights)}. Their mean may lie between them: "
            "use Result.sample, or a prior that rules all but one out"
        )
        rows.append(Check.at_most("modes", "all", number, 1, message))
    return rows


def scatter(mode: Mode, names: list[str], slopes: Floats) -> tuple[dict[str, float], Check]:
    """Factors on the error bars of quantities with slopes (Q, S), and whether they are constant.

    Each track, and each period of the recording, pulls the estimate its own way. If those pulls
    scatter more than the model says, the error is larger in proportion (White 1982). A constant
    that changed on the way, as when a camera was knocked, shows in the periods.
    """
    scores, information, assumed = mode.likelihood
    gain = slopes @ mode.covariance
    variance, from_prior = (gain * slopes).sum(1), (gain**2).sum(1)
    # A pull that comes from the size of the motion's noise has twice its Gauss-Newton variance.
    doubled = np.einsum("qs,st,qt->q", gain, assumed, gain) / variance
    pulls = scores @ gain.T / np.sqrt(1 + doubled)
    due = np.einsum("qs,bst,qt->bq", gain, information, gain)
    due += from_prior / len(due)  # a pull that is small beside the prior's part does no harm
    freedom = ((due > 1e-6 * variance).sum(0) - 1).clip(1)
    squares = (pulls.sum(0) ** 2 / due.clip(1e-6 * variance)).sum(0)
    sure = special.chdtrc(freedom, squares) < _FALSE_ALARMS / len(names)
    by_period = np.where(sure, squares / freedom, 1.0)
    factors = np.sqrt(np.maximum(((pulls**2).sum((0, 1)) + from_prior) / variance, by_period))

    worst = int(by_period.argmax())
    size = float(np.sqrt(squares / freedom)[worst])
    message = (
        f"the estimates of {names[worst]} from {len(due)} periods of the recording scatter "
        f"{size:.2g} times as much as the model allows"
    )
    if size > _UNSTEADY:
        message += (
            ", and its error bar was widened to match. It changed during the recording, or makes "
            "up for something that the model leaves out"
        )
    wider = {k: float(x) for k, x in zip(names, factors, strict=True) if x > _WORTH_WIDENING}
    return wider, Check.at_most("constancy", names[worst], size, _UNSTEADY, message)


def disagreement(found: Found, names: list[str], slopes: Floats) -> dict[str, float]:
    """The factors by which error bars would reach the starts that ended elsewhere."""
    best = found.modes[0]
    variance = (slopes @ best.covariance * slopes).sum(1)
    apart = (((found.strays - best.noise) @ slopes.T) ** 2).mean(0)
    return dict(zip(names, np.sqrt(1 + apart / variance).tolist(), strict=True))


def unidentified(mode: Mode, names: list[str], slopes: Floats) -> list[Check]:
    """The combinations of quantities with slopes (Q, S) that the detections' geometry leaves open.

    One that rests on the prior has an honest error bar, and is only noted. One that rests on the
    motion model, as the scale of a scene does, is as wrong as the stated speeds are.
    """
    variances, axes = np.linalg.eigh(mode.covariance)
    root, rows = axes * np.sqrt(variances.clip(0)), []
    loadings, back = slopes @ root, np.linalg.pinv(inverse_lengths(slopes)[:, None] * slopes)
    # The mean of a hierarchical prior moves no detection itself, but is learned through others.
    direct = np.einsum("sq,st,tq->q", back, mode.likelihood.information.sum(0), back) > 1e-3
    counts = direct | ((loadings**2).sum(1) > _MOSTLY * (slopes**2).sum(1))
    sources = {
        "the prior": (root.T @ root, True),
        "the model's motion noise and births, and is wrong if those are": (
            root.T @ mode.likelihood.assumed @ root,
            False,
        ),
    }
    for source, (precision, harmless) in sources.items():
        shares, directions = np.linalg.eigh(precision)
        moved = loadings @ directions[:, shares > _MOSTLY]
        part = counts * (moved**2).sum(1) / (loadings**2).sum(1)
        if not (involved := [names[k] for k in np.argsort(-part) if part[k] > _INVOLVED]):
            continue
        listed = ", ".join(involved[:_MOST_NAMES])
        listed += f" and {len(involved) - _MOST_NAMES} more" * (len(involved) > _MOST_NAMES)
        number = min(moved.shape[1], len(involved))
        what = f"{number} combination{'s' * (number > 1)} of " * (number < len(involved))
        message = (
            f"the detections do not fix {what}{listed}"
            + ", such as the scale or the place of a whole rig" * bool(what)
            + f". The estimate there rests on {source}"
        )
        rows.append(Check(IDENTIFIED, listed, float(shares.max()), _MOSTLY, harmless, message))
    return rows
