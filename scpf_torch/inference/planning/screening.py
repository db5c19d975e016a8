"""Finding the sites that one Gaussian, linearised at the prior's mean, cannot hold."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

from scpf_torch.inference.planning.effects import Effects

# The error of a tangent that a Gaussian may make, in standard deviations of the measurement's
# noise. A constant ends up known far better than the noise, so it is allowed less than a step is.
STATIC_ERROR, _STEP_ERROR = 0.25, 1.0
# Where only the sensor is nonlinear, a step's tangent can be taken again at the scan's own
# estimate: once more beyond each of these errors. Beyond the last, the first finds no estimate.
_PASS_ERRORS, _ITERATED_ERROR = (0.3, 1.5), 6.0
# A site is a parameter of other noise, as a step's size is, where its joint effect with that noise
# is this share of its own effect. From the second share on, it has next to none of its own.
_INTERACTS, ONLY_INTERACTS = 0.3, 10.0
# The two reasons for sampling that are matters of degree, which a pilot run or a user can overrule.
NONLINEAR = _WIDE, _JOINT = "it is too wide to linearise", "it acts through other unknowns"


class Screened(NamedTuple):
    """The outcome of `screen`.

    Attributes:
        reasons: Why each of the sampled sites is, by name.
        passes: How often the Gaussian must linearise each scan.
    """

    reasons: dict[str, str]
    passes: int

    @property
    def nonlinear(self) -> list[str]:
        """The sites that are sampled only because the model is not linear in them."""
        return [name for name, reason in self.reasons.items() if reason in NONLINEAR]


def screen(
    effects: Effects,
    given: Mapping[str, str],
    spared: Collection[str] = (),
    pinned: Collection[str] = (),
) -> Screened:
    """Sample the sites least fit for the Gaussian, one by one, until the rest are fit.

    Those with a `given` reason are sampled, and the `pinned` ones are not. The `spared` ones are
    sampled only if a Gaussian would learn nothing about them.
    """
    reasons, step_error = dict(given), 0.0
    while free := [k for k in effects.sites if k not in reasons and k not in pinned]:
        held = [name for name in effects.sites if name not in reasons]
        found = effects.of(held, reasons, hidden=True)
        more = {name: found[name].sets for name in free if found[name].sets}
        suspects = [name for name in free if name not in spared]
        worst = max(suspects, key=lambda name: found[name].interaction, default=None)
        if not more and worst is not None and found[worst].interaction > _INTERACTS:
            more = {worst: _JOINT}
        for names in (effects.static(held), effects.moving(held)):
            own, moves = [k for k in names if k in suspects], bool(effects.moving(names))
            if more or not (own or (moves and set(names) & set(free))):
                continue
            subsets = [names, *([k for k in names if k != name] for name in own)]
            whole, *without = effects.errors(subsets, held)
            limit = STATIC_ERROR
            if moves:
                step_error, limit = whole, _STEP_ERROR
                if whole > limit and effects.straight(names, held):
                    limit = _ITERATED_ERROR
            if whole > limit and min(without, default=whole) < whole:
                more = {own[without.index(min(without))]: _WIDE}
        if not more:
            break
        reasons |= more
    return Screened(reasons, 1 + sum(step_error > x for x in _PASS_ERRORS))
