"""Whether a plan's constants are to be refitted after the filter, and from how many starts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from scpf_torch.inference.planning.effects import Effects
from scpf_torch.inference.planning.screening import STATIC_ERROR
from scpf_torch.model.plan import Plan

_MOST_STARTS = 10  # if one start in three succeeds, two do in nine runs of ten
MOST_STEP_NOISE = 400  # numbers in all the transitions together; a refit costs their square
_NORMAL = ("Normal", "MultivariateNormal")


def can_refit(effects: Effects, reasons: Mapping[str, str], scans: int) -> bool:
    """Whether the refit can serve a run of so many scans, which samples sites for these reasons.

    It takes the parent as a smooth function of normal noise, and the sampled sites as rates or
    noises that do not move the detections.
    """
    program, sites, steps = effects.probe.program, effects.sites, effects.moving(effects.sites)
    return (
        bool(program.options.smooth)
        and not (
            program.model.set_aside
            or program.model.pose
            or effects.probe.unusual
            or effects.probe.extended
        )
        and all(x.driven and x.family != "MixtureSameFamily" for x in sites.values())
        and all(x.startswith("it sets") and not steps for x in reasons.values())
        and all(sites[name].family in _NORMAL for name in steps)
        and effects.size(steps) * scans <= MOST_STEP_NOISE
    )


def with_refit(plan: Plan, effects: Effects, scans: int, strained: bool) -> Plan:
    """The plan with a refit, where the model is nonlinear in what its Gaussian constants do.

    They are `strained` if they are known to be too nonlinear for the filter alone.
    """
    reasons = {name: plan.sites[name].reason for name in plan.sampled}
    held = [name for name in effects.sites if name not in reasons]
    if not (plan.gaussian and (constants := effects.static(held))):
        return plan
    probe, moves = effects.probe, bool(effects.moving(effects.sites))
    strained = strained or (probe.open_births and probe.program.model.pose is None)
    if not can_refit(effects, reasons, scans):
        warning = (
            f"the model is nonlinear in {', '.join(constants)}, and this run does not refit them, "
            "so their error bars may be too narrow"
            + ": run with smooth=True"
            * (not probe.program.options.smooth)
        )
        return replace(plan, warnings=(*plan.warnings, warning)) if strained else plan
    strained = strained or effects.errors([constants], held)[0] > STATIC_ERROR
    searches = strained and not moves and probe.program.options.allowed.chooses
    refit = strained or (probe.curved and not moves)
    return replace(plan, refit=refit, starts=_MOST_STARTS if searches else 1)
