"""Deciding which of a model's sites a Gaussian part can hold, and which must be sampled."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import pyro

from scpf_torch.core.scans import Scan
from scpf_torch.errors import InputError
from scpf_torch.inference.gaussian.linear import differ
from scpf_torch.inference.planning.probe import (
    HIDDEN,
    REPLICATES,
    Outputs,
    Probe,
    changed,
    pick_scans,
)
from scpf_torch.inference.planning.purity import impurity
from scpf_torch.model import context
from scpf_torch.model.methods import DEFAULT
from scpf_torch.model.plan import Choice, Plan
from scpf_torch.model.program import Program

# The error of a tangent that a Gaussian part may make, in deviations of the measurement's noise.
# A constant ends up known far better than the noise, so it is allowed less than a step is.
_STATIC_ERROR, _STEP_ERROR = 0.25, 1.0
# Where only the sensor bends, a step's tangent can be taken again at the scan's own estimate: once
# more beyond each of these errors. Beyond the last, the first tangent finds no estimate.
_PASS_ERRORS, _ITERATED_ERROR = (0.3, 1.5), 6.0
_STRAIGHT = 0.1  # a transition whose tangent is off by less than this share of a step is linear
_NEEDS_GUIDE = 0.5  # a step this long, in the same units, is many deviations of a scan's mean
_GROSS_ERROR = 3.0  # beyond this, detections leave their gates
_TANGENT = 1e-4  # the step along which a tangent is measured, in deviations of the prior
# A site is a parameter of other noise, as a step's size is, where its joint effect with that noise
# is this share of its own effect. From the second share on, it has next to none of its own.
_INTERACTS, _ONLY_INTERACTS = 0.3, 10.0
_NO_EFFECT = 1e-7  # in deviations of the noise: rounding
# What the likelihoods of the PHD-type filters are biased in, since they let an object yield
# several detections.
_NEEDS_TRACKS = {
    "measurement noise",
    "detection probability",
    "motion noise",
    "survival probability",
    "birth count",
}
_WITH_TRACKS = "pmb"
# How `particles` is spent. One with a Gaussian part costs about five without, and needs fewer.
# Under static sites, a group must be large enough to estimate a likelihood.
# One that Metropolis steps move costs more than two, and they keep it from being a copy.
_GAUSSIAN_COST, _MOVED_COST, _HYPOTHESIS_COST, _FEWEST_GROUPS = 5, 2, 20, 16
_NESTED = {False: (10, 15), True: (15, 30)}  # divisors for the groups and their size, by `gaussian`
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
        planner = _Planner(Probe(trial, timed), impurity(trial, timed))
        plan = planner.plan()
    if whole:
        plan = _with_unknown_names(plan, planner)
    learned = planner.learned & _NEEDS_TRACKS
    return replace(plan, filter=_WITH_TRACKS) if learned and not filter_named else plan


def _with_unknown_names(plan: Plan, planner: _Planner) -> Plan:
    known = [*plan.sites, *sorted(planner.probe.observed)]
    for name in (
        (planner.options.sites or {}).keys() - known if len(planner.probe.scans) > 1 else ()
    ):
        raise InputError(f"the model has no site {name!r}; it has {', '.join(known) or 'none'}")
    ignored = [
        f"pyro.condition names {name!r}, which was not seen among the model's sites"
        for name in planner.program.conditions
        if name not in known
    ]
    return replace(plan, warnings=(*plan.warnings, *ignored))


class _Planner:
    """`reasons` says why each site is sampled, and `learned` what the sampled ones set."""

    def __init__(self, probe: Probe, impure: str) -> None:
        self.probe, self.program, self.impure = probe, probe.program, impure
        self.options, self.allowed = self.program.options, self.program.options.allowed
        self.first = probe.run([{}])
        self.sites = probe.sites
        self.pinned = dict(self.program.model.sites or {}) | (self.options.sites or {})
        self.reasons: dict[str, str] = {}
        self.learned: set[str] = set()
        self.step_error = 0.0  # that of the tangent of the steps that were last tried as Gaussian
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
        self._refuse_inside(plan.guided and self._moving(self.sites) != [])
        sites = {
            k: Choice("guided" if plan.guided and self._moving([k]) else "sampled")
            for k in self.sites
        }
        random = self.program.shapes or self.sites or self.program.weighs
        size = plan.group_size if random else 1
        return replace(plan, sites=sites, group_size=size, constants=_constants(self.first))

    def _moving(self, names: Collection[str]) -> list[str]:
        return [name for name in names if self.sites[name].method == "transition"]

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
        self._refuse(list(self.sites), _USE_PARTICLES)
        static = [name for name in self.sites if not self._moving([name])]
        warnings = []
        if static and self._errors([static], self.sites)[0] > _GROSS_ERROR:
            warnings.append(
                f"the prior of {', '.join(static)} is too wide to linearise, so the answer may be "
                f"far outside its error bars: {_USE_PARTICLES}"
            )
        gaussian = bool(self.program.shapes) or self.program.model.set_aside
        sites = dict.fromkeys(self.sites, Choice("gaussian"))
        return replace(plan, sites=sites, gaussian=gaussian, warnings=tuple(warnings))

    def _refuse(self, names: list[str], advice: str) -> None:
        """Refuse a site that must be Gaussian, if nothing would be learned about it."""
        reasons = {k: f"its law is {self.sites[k].law}" for k in names if not self.sites[k].driven}
        if names and not reasons:
            steps = [k for k in self._moving(self.sites) if k not in (*names, *self.reasons)]
            reasons, ratios = self._effects(names + steps, hidden=False)
            reasons = {name: x for name, x in reasons.items() if name in names}
            only = (k for k in names if ratios[k] > _ONLY_INTERACTS and not self._moving([k]))
            reasons = dict.fromkeys(only, "it only scales other noise") | reasons
        for name, reason in reasons.items():
            raise InputError(
                f"a Gaussian part cannot learn the site {name!r}, as {reason}: {advice}"
            )

    def _effects(self, names: list[str], hidden: bool) -> tuple[dict[str, str], dict[str, float]]:
        """Why some sites cannot be Gaussian, and how far each acts only jointly with the others."""
        zero = dict.fromkeys(names + [HIDDEN] * hidden, 0.0)
        variants = [zero, {}, *(x for k in names for x in (zero | {k: 1.0}, {k: 0.0}))]
        outputs, reasons, ratios = self.probe.run(variants, self.reasons), {}, {}
        for place, name in enumerate(names):
            alone, without = 2 + 2 * place, 3 + 2 * place
            own, joint = outputs.size({alone: 1}), outputs.size({1: 1, without: -1, alone: -1})
            ratios[name] = joint / max(own, _NO_EFFECT) * (joint > _NO_EFFECT)
            sets = changed(outputs.settings, 1, without)
            sets += changed(outputs.fields, 1, without) if own < _NO_EFFECT else []
            sets += [f"law of {k!r}" for k in changed(outputs.laws, 1, without) if k != name]
            if sets:
                reasons[name] = f"it sets the {sets[0]}"
        return reasons, ratios

    def _errors(self, subsets: Sequence[Collection[str]], others: Collection[str]) -> list[float]:
        """The error of the tangent over each subset's prior, with the other sites at rest."""
        zero, variants = dict.fromkeys(others, 0.0), []
        for names in subsets:
            scales = {k: self._per_step if self._moving([k]) else 1.0 for k in names}
            variants += [zero | scales, zero | {k: _TANGENT * x for k, x in scales.items()}]
        outputs = self.probe.run([zero, *variants])
        return [outputs.size({1 + 2 * k: 1, 2 + 2 * k: -1 / _TANGENT}) for k in range(len(subsets))]

    @property
    def _per_step(self) -> float:
        """The factor under which the noise of all the probe's steps adds up to that of one."""
        return max(sum(timed.moves for timed in self.probe.scans), 1) ** -0.5

    def _step_limit(self, moving: list[str]) -> float:
        """The error that the tangent of these steps may have."""
        zero = {name: 0.0 for name in self.sites if name not in self.reasons}
        scales = (dict.fromkeys(moving, x * self._per_step) for x in (1.0, _TANGENT))
        rest, whole, tangent = self.probe.run([zero, *(zero | x for x in scales)]).parents[-1]
        error = (whole - rest - (tangent - rest) / _TANGENT).norm(dim=0)
        straight = (error <= _STRAIGHT * (whole - rest).norm(dim=0)).all()
        return _ITERATED_ERROR if straight else _STEP_ERROR

    def _sample_one_more(self) -> bool:
        """Give a reason to the Gaussian sites that are least fit to be, if any is unfit."""
        held = [name for name in self.sites if name not in self.reasons]
        if not (free := [name for name in held if name not in self.pinned]):
            return False
        reasons, ratios = self._effects(held, hidden=True)
        reasons = {name: x for name, x in reasons.items() if name in free}
        if not reasons and ratios[worst := max(free, key=ratios.__getitem__)] > _INTERACTS:
            reasons = {worst: "it acts through other unknowns"}
        moving = self._moving(held)
        static = [name for name in held if name not in moving]
        for names, limit in ((static, _STATIC_ERROR), (moving, _STEP_ERROR)):
            suspects = [name for name in names if name in free]
            if suspects and not reasons:
                subsets = [names, *([k for k in names if k != name] for name in suspects)]
                whole, *without = self._errors(subsets, held)
                if names is moving:
                    self.step_error = whole
                    limit = self._step_limit(moving) if whole > limit else limit
                if whole > limit and min(without) < whole:
                    reasons = {suspects[without.index(min(without))]: "it is too wide to linearise"}
        self.reasons |= reasons
        return bool(reasons)

    def _chosen(self) -> Plan:
        program, sites = self.program, self.sites
        self.reasons = {k: f"its law is {x.law}" for k, x in sites.items() if not x.driven}
        if self.options.dtype != "float64":  # too coarse to measure a tangent
            self.reasons = dict.fromkeys(sites, "the model runs only in float32")
        self.reasons |= {
            k: "as asked" for k, x in self.pinned.items() if x != "gaussian" and k in sites
        }
        self._refuse([k for k in sites if self.pinned.get(k) == "gaussian"], "let it be sampled")
        while self._sample_one_more():
            pass
        guided = self._guided()
        self._refuse_inside(
            bool(guided) or bool(self.inside and self._shifting(self._moving(sites)))
        )
        barred = (
            self.impure
            or ("the model has observe()" if program.weighs else "")
            or ("" if program.filter.serves_gaussian_parent else "the filter needs sampled parents")
            or (f"{sites[self.inside[0]].method}() has a site" if self.inside else "")
            or (f"{guided[0]!r} is guided" if guided else "")
            or (
                "the likelihood is the association one" if self.options.likelihood != "full" else ""
            )
        )
        if "self." in self.impure:
            raise InputError(f"{self.impure}: keep it in the parent, or use the method bootstrap")
        if barred:
            self.reasons = dict.fromkeys(sites, barred) | self.reasons
            guided = guided or self._shifting(self._moving(sites))
        return self._sized(bool(guided))

    def _shifting(self, names: list[str]) -> list[str]:
        """Those sites of which one step moves the detections too far for blind draws."""
        names = [name for name in names if self.sites[name].driven]
        if not names:
            return []
        zero = dict.fromkeys(
            [k for k, x in self.sites.items() if x.driven and self._moving([k])], 0.0
        )
        outputs = self.probe.run([zero, *(zero | {name: self._per_step} for name in names)])
        return [name for k, name in enumerate(names) if outputs.size({k + 1: 1}) > _NEEDS_GUIDE]

    def _guided(self) -> list[str]:
        asked = [k for k, x in self.pinned.items() if x == "guided" and k in self.sites]
        return asked or self._shifting(
            [k for k in self._moving(self.reasons) if k not in self.pinned]
        )

    def _sized(self, guided: bool) -> Plan:
        budget, sampled = self.options.particles, [k for k in self.sites if k in self.reasons]
        gaussian = len(sampled) < len(self.sites)
        static, constants = self._static(sampled)
        inner = (
            len(static) < len(sampled) or bool(self.impure) or (self.program.weighs and not static)
        )
        groups, size = 1, 1
        if static and inner:
            groups, size = (max(budget // x, 2) for x in _NESTED[gaussian])
        elif static or inner:
            number = (
                max(budget // _GAUSSIAN_COST, 2)
                if gaussian
                else budget // (_MOVED_COST if static else 1)
            )
            groups, size = (number, 1) if static else (1, number)
        choices = {k: Choice("gaussian") for k in self.sites} | {
            k: Choice("guided" if guided and self._moving([k]) else "sampled", self.reasons[k])
            for k in sampled
        }
        return Plan(
            self.options.filter,
            choices,
            gaussian,
            guided,
            static,
            max(groups, _FEWEST_GROUPS) if static else 1,
            size,
            max(budget // _HYPOTHESIS_COST, 1) if gaussian and not sampled else 1,
            constants,
            passes=1 + sum(gaussian and self.step_error > x for x in _PASS_ERRORS),
        )

    def _static(self, sampled: list[str]) -> tuple[tuple[str, ...], tuple[int, ...]]:
        """The sampled sites of `initial`, unless sampled steps renew all they do; the constants."""
        if not sampled:
            return (), ()
        zero = {name: 0.0 for name in self.sites if name not in sampled}
        moving = dict.fromkeys(self._moving(sampled), 0.0)
        variants = [
            zero,
            *(zero | {k: 0.0} for k in sampled),
            {},
            *({k: 0.0} for k in sampled),
            zero | moving,
        ]
        outputs, count = self.probe.run(variants, sampled), len(sampled)
        last, lasting = outputs.parents[-1], False
        renewed = differ(last[0], last[-1]).any(0)
        for place, name in enumerate(sampled, 1):
            for values in (outputs.settings, outputs.fields):
                self.learned.update(changed(values, count + 1, count + 1 + place))
            if self.sites[name].method == "initial":
                lasting |= bool((differ(last[0], last[place]).any(0) & ~renewed).any())
                lasting |= outputs.size({place: 1}) > _NO_EFFECT
        first = tuple(name for name in sampled if self.sites[name].method == "initial")
        return first if lasting else (), _constants(outputs)


def _constants(outputs: Outputs) -> tuple[int, ...]:
    """The places of the parent's numbers that take any value, and keep it, in variant 0."""
    first, last = outputs.parents[0][0], outputs.parents[-1][0]
    free = (first.sort(0).values.diff(dim=0) > 0).sum(0) == REPLICATES - 1
    return tuple((free & (first == last).all(0)).nonzero()[:, 0].tolist())
