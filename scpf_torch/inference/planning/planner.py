"""Deciding which of a model's sites a Gaussian can hold, and which must be sampled.

Sampling a constant costs tens of passes over the scans, and fails where it has many numbers. So a
site is sampled only if a Gaussian cannot learn it, or if pilot runs show that one does not.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import pyro

from scpf_torch.core.scans import Scan
from scpf_torch.errors import InputError
from scpf_torch.inference.planning.effects import Effects
from scpf_torch.inference.planning.pilot import gaussian_holds
from scpf_torch.inference.planning.probe import Probe, pick_scans
from scpf_torch.inference.planning.purity import impurity
from scpf_torch.inference.planning.refitting import can_refit, with_refit
from scpf_torch.inference.planning.screening import ONLY_INTERACTS, Screened, screen
from scpf_torch.inference.planning.sizing import sizes
from scpf_torch.model import context
from scpf_torch.model.methods import DEFAULT
from scpf_torch.model.plan import Choice, Plan
from scpf_torch.model.program import Program

_GROSS_ERROR = 3.0  # standard deviations of noise: a tangent this wrong puts objects out of gate
# Metropolis steps find the modes of a wide prior of up to this many numbers. With more, too few of
# their starting values lie near any mode.
_FEW_NUMBERS = 4
# What the likelihoods of the PHD-type filters are biased in, since they let an object yield
# several detections.
_NEEDS_TRACKS = {
    "measurement noise",
    "detection probability",
    "motion noise",
    "survival probability",
    "birth count",
}
_WITH_TRACKS, _WITH_RETURNS = "pmb", "extended"
_USE_PARTICLES = f"use the method {DEFAULT}"


def make_plan(
    program: Program,
    scans: Sequence[Scan],
    filter_named: bool,
    whole: bool = False,
    also: Collection[int] = (),
) -> Plan:
    """The plan for a program, from a few of the scans, and from those at the places `also`.

    If they are the `whole` recording, a name that no site of theirs has is taken for a mistake.
    """
    try:
        return _plan(program, scans, filter_named, whole, also, program.options.allowed.gaussian)
    except context.MixedTypes:
        if program.options.dtype == "float64":
            raise
    return _plan(program, scans, filter_named, whole, also, False)


def _plan(
    program: Program,
    scans: Sequence[Scan],
    filter_named: bool,
    whole: bool,
    also: Collection[int],
    widened: bool,
) -> Plan:
    """A Gaussian part needs float64, so a run that may have one is tried `widened` to that."""
    changes = {"dtype": "float64"} if widened else {}
    trial = Program(context.twin(program.model), **dict(program.options) | changes)
    trial.conditions = program.conditions
    with trial.defaults(), context.seeded(trial.device, 0), pyro.validation_enabled(False):
        places = sorted({*pick_scans(scans), *also})
        timed = [trial.after(scans[k - 1].time if k else math.nan, scans[k]) for k in places]
        planner = _Planner(Probe(trial, timed), impurity(trial, timed), scans, whole)
        if planner.probe.extended and not filter_named:
            planner.options = planner.options.replace(filter=_WITH_RETURNS)
        plan = replace(planner.plan(), marks=tuple(sorted(planner.probe.marks)))
    if whole:
        plan = _with_unknown_names(plan, planner)
    learned = planner.learned & _NEEDS_TRACKS and not planner.probe.extended
    return replace(plan, filter=_WITH_TRACKS) if learned and not filter_named else plan


def _with_unknown_names(plan: Plan, planner: _Planner) -> Plan:
    known = [*plan.sites, *sorted(planner.probe.observed)]
    named = planner.options.sites if len(planner.probe.scans) > 1 else None
    for name in named.keys() - known if isinstance(named, Mapping) else ():
        raise InputError(f"the model has no site {name!r}; it has {', '.join(known) or 'none'}")
    ignored = [
        f"pyro.condition names {name!r}, which was not seen among the model's sites"
        for name in planner.program.conditions
        if name not in known
    ]
    return replace(plan, warnings=(*plan.warnings, *ignored))


class _Planner:
    """Plans for some scans. Pilot runs need them to be the `whole` recording."""

    def __init__(self, probe: Probe, impure: str, scans: Sequence[Scan], whole: bool) -> None:
        self.probe, self.program, self.impure = probe, probe.program, impure
        self.scans, self.whole = scans, whole
        self.options, self.allowed = self.program.options, self.program.options.allowed
        self.effects = Effects(probe)
        self.sites = self.effects.sites
        self.moving = self.effects.moving(self.sites)
        asked = self.program.model.sites, self.options.sites
        self.prefers_gaussian = "gaussian" in asked
        self.pinned = {
            name: treatment
            for given in asked[self.options.sites == "gaussian" :]
            if isinstance(given, Mapping)
            for name, treatment in given.items()
            if name in self.sites
        }
        self.learned = frozenset[str]()  # the rates and noises that sampled sites set
        self.inside = [
            k for k, x in self.sites.items() if x.method not in ("initial", "transition")
        ]

    def plan(self) -> Plan:
        if self.allowed.chooses:
            return self._chosen()
        if (self.impure and self.allowed.gaussian) or (
            "self." in self.impure and self.allowed.guides
        ):
            raise InputError(
                f"{self.impure}: use pyro.sample and the parent, or the method bootstrap"
            )
        plan = Plan.plain(self.options)
        if plan.gaussian:
            return self._all_gaussian(plan)
        self._refuse_inside(plan.guided and bool(self.moving))
        sites = {
            k: Choice("guided" if plan.guided and k in self.moving else "sampled")
            for k in self.sites
        }
        random = self.program.shapes or self.sites or self.program.weighs
        size = plan.group_size if random else 1
        return replace(plan, sites=sites, group_size=size, constants=self.effects.constants)

    def _refuse_inside(self, matters: bool) -> None:
        for name in self.inside if matters else ():
            raise InputError(
                f"{self.sites[name].method}() has the site {name!r}, but is called many times a "
                "scan: move it to initial() for a constant, or to transition() for a value at "
                "each scan, and pass it on in the parent"
            )

    def _all_gaussian(self, plan: Plan) -> Plan:
        self._refuse_inside(True)
        if not (filter := self.program.filter).serves_gaussian_parent:
            raise InputError(
                f"the filter {filter.class_name} cannot serve a Gaussian parent: {_USE_PARTICLES}"
            )
        if self.program.weighs:
            raise InputError(
                "a Gaussian part learns about a parent only from where it moves the detections, "
                f"but this model also weighs it in observe(): {_USE_PARTICLES}"
            )
        self._refuse(list(self.sites), (), _USE_PARTICLES)
        static, warnings = self.effects.static(self.sites), []
        if static and self.effects.errors([static], self.sites)[0] > _GROSS_ERROR:
            warnings.append(
                f"the prior of {', '.join(static)} is too wide to linearise, so the answer may be "
                f"far outside its error bars: {_USE_PARTICLES}"
            )
        gaussian = bool(self.program.shapes) or self.program.model.set_aside
        sites = dict.fromkeys(self.sites, Choice("gaussian"))
        plan = replace(plan, sites=sites, gaussian=gaussian, warnings=tuple(warnings))
        return with_refit(plan, self.effects, len(self.scans), False)

    def _refuse(self, names: list[str], sampled: Collection[str], advice: str) -> None:
        """Refuse a site that must be Gaussian, if nothing would be learned about it."""
        reasons = self._undriven(names)
        if names and not reasons:
            steps = [k for k in self.moving if k not in (*names, *sampled)]
            found = self.effects.of(names + steps, sampled, hidden=False)
            if steps or set(names) & set(self.moving) or not self.allowed.chooses:
                only = (k for k in names if found[k].interaction > ONLY_INTERACTS)
                reasons = dict.fromkeys(self.effects.static([*only]), "it only scales other noise")
            reasons |= {name: found[name].sets for name in names if found[name].sets}
        for name, reason in reasons.items():
            raise InputError(
                f"a Gaussian part cannot learn the site {name!r}, as {reason}: {advice}"
            )

    def _undriven(self, names: Collection[str]) -> dict[str, str]:
        sites = {name: self.sites[name] for name in names}
        return {k: f"its distribution is {x.family}" for k, x in sites.items() if not x.driven}

    def _chosen(self) -> Plan:
        if "self." in self.impure:
            raise InputError(f"{self.impure}: keep it in the parent, or use the method bootstrap")
        screened, strained = self._screened()
        reasons, shifting = screened.reasons, self.effects.shifting
        guided = [name for name, x in self.pinned.items() if x == "guided"] or shifting(
            [name for name in self.moving if name in reasons and name not in self.pinned]
        )
        self._refuse_inside(bool(guided) or bool(self.inside and shifting(self.moving)))
        if barred := self._barred(f"{guided[0]!r} is guided" if guided else ""):
            screened = screened._replace(reasons=dict.fromkeys(self.sites, barred) | reasons)
            guided = guided or shifting(self.moving)
        return self._sized(screened, bool(guided), strained)

    def _barred(self, guided: str = "") -> str:
        """Why no site at all can be Gaussian, if so."""
        program, inside = self.program, self.inside
        return (
            self.impure
            or ("the model has observe()" if program.weighs else "")
            or ("" if program.filter.serves_gaussian_parent else "the filter needs sampled parents")
            or (f"{self.sites[inside[0]].method}() has a site" if inside else "")
            or guided
            or (
                "the likelihood is the association one" if self.options.likelihood != "full" else ""
            )
        )

    def _screened(self) -> tuple[Screened, bool]:
        """The sites to sample, and whether a Gaussian constant is known to be nonlinear."""
        given = self._undriven(self.sites)
        if self.options.dtype != "float64":  # too coarse to measure a tangent
            given = dict.fromkeys(self.sites, "the model runs only in float32")
        asked = given | {k: "as asked" for k, x in self.pinned.items() if x != "gaussian"}
        gaussian = [name for name, x in self.pinned.items() if x == "gaussian"]
        self._refuse(gaussian, asked, "let it be sampled")
        if self.pinned.keys() == self.sites.keys():
            return Screened(asked, 1), False
        # The overrides are applied to the plan without them, so that none costs another site.
        plain = screen(self.effects, given)
        released = self._released(plain)
        if not (released or self.pinned):
            return plain, False
        spared = [k for k in self.sites if k in released or k not in plain.reasons]
        screened = screen(self.effects, asked, spared, gaussian)
        return screened, any(name not in screened.reasons for name in released)

    def _released(self, plain: Screened) -> list[str]:
        """The sites in which the model is nonlinear, but which a Gaussian is to hold anyway."""
        effects, sites = self.effects, self.sites
        doubtful = plain.nonlinear if self.prefers_gaussian else effects.static(plain.nonlinear)
        if not doubtful or self._barred():
            return []
        others = {
            name: reason
            for name, reason in plain.reasons.items()
            if name not in doubtful and not reason.startswith("it sets the distribution")
        }
        found = effects.of([name for name in sites if name not in others], others, hidden=False)
        scales = [k for k in effects.static(doubtful) if found[k].interaction > ONLY_INTERACTS]
        wide = [name for name in doubtful if name not in scales]
        # A filter cannot learn a scale. The refit can, where it scales other constants.
        refits = not self.moving and can_refit(effects, others, len(self.scans))
        if self.prefers_gaussian:
            return wide + scales * refits
        many = effects.size(effects.static(found.keys())) > _FEW_NUMBERS
        scales = [name for name in scales if found[name].in_hierarchy and refits and many]
        if effects.size(wide) > _FEW_NUMBERS or (many and self.probe.open_births):
            return wide + scales
        if not wide or others or len(wide + scales) < len(doubtful) or not self.whole:
            return scales
        if all(name in self.pinned for name in wide):
            return scales
        trial = self._sized(screen(effects, {}, sites), False, True)
        holds = not trial.sampled and gaussian_holds(self.program, trial, self.scans, wide)
        return wide * holds + scales * holds

    def _sized(self, screened: Screened, guided: bool, strained: bool) -> Plan:
        reasons = screened.reasons
        sampled = [name for name in self.sites if name in reasons]
        gaussian = len(sampled) < len(self.sites)
        static, constants, self.learned = self.effects.sampling(sampled)
        inner = (
            len(static) < len(sampled) or bool(self.impure) or (self.program.weighs and not static)
        )
        choices = {k: Choice("gaussian") for k in self.sites} | {
            k: Choice("guided" if guided and k in self.moving else "sampled", reasons[k])
            for k in sampled
        }
        plan = Plan(
            self.options.filter,
            choices,
            gaussian,
            guided,
            static,
            *sizes(self.options.particles, gaussian, bool(static), inner),
            constants,
            passes=screened.passes if gaussian else 1,
        )
        return with_refit(plan, self.effects, len(self.scans), strained)
