"""When a run needs a plan, and the program and the method that a plan calls for.

A filter that is shown its recording in advance plans once. A live one plans again as its scans show
more of the model: a transition, another sensor, a site that only some scans have.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import torch
from pyro import poutine

from scpf_torch.core.scans import Scan
from scpf_torch.errors import InputError
from scpf_torch.inference.gaussian import passive
from scpf_torch.inference.gaussian.method import Gaussian
from scpf_torch.inference.gaussian.program import GaussianProgram
from scpf_torch.inference.method import Method
from scpf_torch.inference.planning.planner import make_plan
from scpf_torch.inference.sampled.custom import CustomGuide, Guide
from scpf_torch.inference.sampled.guides import ScanGuide
from scpf_torch.inference.sampled.method import Sampled
from scpf_torch.inference.static.rejuvenation import Rejuvenated
from scpf_torch.model import context
from scpf_torch.model.base import Model
from scpf_torch.model.methods import DEFAULT
from scpf_torch.model.plan import Choice, Plan
from scpf_torch.model.program import Program
from scpf_torch.model.surroundings import conditions_of_inference

# Without a history, "auto" still keeps this many scans: to plan again as they show more of the
# model, and to move static sites exactly until their posterior is near enough to a Gaussian.
REMEMBERED = 256


def method_for(program: Program, guide: Guide | None = None, moves: bool = True) -> Method:
    """The method that a program's plan calls for, with its Metropolis `moves` or without."""
    plan = program.plan
    kind = Gaussian if plan.gaussian else Sampled
    built_in = ScanGuide(program) if plan.guided else None
    method = kind(program, built_in if guide is None else CustomGuide(program, guide))
    return Rejuvenated(method) if plan.static and moves else method


class Replanning:
    """Makes the plans of one run.

    Attributes:
        asked: The options that the caller gave.
        guide: The caller's own proposal, if any.
        unplanned: The model's program under those alone.
        coming: All the scans of the run, if they were shown in advance.
    """

    def __init__(self, model: Model, asked: dict[str, Any], guide: Guide | None = None) -> None:
        self.asked, self.guide, self.unplanned = asked, guide, Program(model, **asked)
        if guide is not None and not callable(guide):
            raise InputError(f"guide must be a function of (parent, scan), not {guide!r}")
        if guide is not None and not self.unplanned.options.allowed.samples:
            raise InputError(f"a guide needs particles: use the method {DEFAULT}")
        self.unplanned.conditions = conditions_of_inference()
        self.coming: Sequence[Scan] | None = None
        if self.unplanned.options.allowed.gaussian:
            passive.serves(model, self.unplanned.filter)  # it refuses what cannot be set aside

    @property
    def adapts(self) -> bool:
        """Whether the method chooses site by site, so that a later scan can change its plan."""
        return self.unplanned.options.allowed.chooses

    def reopen(self, **options: Any) -> None:
        """Take on a saved run's values of the options that the caller did not give."""
        old = self.unplanned
        self.asked = options | {k: x for k, x in self.asked.items() if x is not None}
        self.unplanned = Program(old.model, **self.asked)
        self.unplanned.conditions = old.conditions

    def check_conditions(self, plan: Plan | None) -> None:
        """A step may be the first to run under `pyro.condition`, but later ones cannot differ."""
        given = conditions_of_inference()
        if given and plan is None:
            self.unplanned.conditions = given
        for name in {*given, *given.intervened} & set(plan.sites if plan else ()):
            raise InputError(
                f"pyro.condition or pyro.do on {name!r} must hold from the first scan; give a "
                "value for each scan as obs=scan.control"
            )

    def is_due(self, past: Sequence[Scan] | None, scan: Scan) -> bool:
        """Whether this scan may show more of the model than the `past` ones, if those are kept."""
        if self.coming is not None or past is None:
            return False
        if not self.adapts:  # a second scan shows the transition
            return len(past) <= 1
        new_sensor = len(past) < REMEMBERED and all(x.sensor != scan.sensor for x in past)
        return new_sensor or (len(past) <= REMEMBERED and len(past).bit_count() == 1)

    def plan(self, scans: Sequence[Scan], also: Collection[int] = ()) -> Plan:
        """The plan for these scans, from a few of them and from those at the places `also`."""
        program, whole = self.unplanned, scans is self.coming
        named = self.asked.get("filter") is not None or program.model.filter is not None
        with context.ONE_AT_A_TIME, poutine.block(), torch.no_grad():
            plan = make_plan(program, scans, named, whole, also)
            if self.guide is None:
                return plan
            if self.adapts:  # a guide needs values of the parent, which a Gaussian part lacks
                sampled = dict.fromkeys(plan.sites, "sampled")
                program = Program(program.model, **self.asked | {"sites": sampled})
                program.conditions = self.unplanned.conditions
                plan = make_plan(program, scans, named, whole, also)
        sites = dict.fromkeys(plan.sites, Choice("sampled", "the caller gave a guide"))
        return replace(plan, sites=sites, guided=False)

    def program(self, plan: Plan, reported: list[str] | None = None) -> Program:
        """A new program that follows a plan, and reports these quantities; by default all."""
        kind, unplanned = GaussianProgram if plan.gaussian else Program, self.unplanned
        program = kind(unplanned.model, **dict(unplanned.options) | {"filter": plan.filter})
        program.conditions, program.reported = unplanned.conditions, reported
        self.assign(program, plan)
        return program

    def assign(self, program: Program, plan: Plan) -> None:
        """Have a program follow a plan that `runs_like` its own."""
        program.plan = plan
        program.planned = frozenset(plan.sites) if self.adapts else None
