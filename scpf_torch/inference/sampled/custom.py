"""A caller's own proposal for the parent's transition, hand-written or learned."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeAlias

import torch
from pyro.poutine.messenger import Messenger

from scpf_torch.core.scans import Scan
from scpf_torch.errors import InputError
from scpf_torch.inference.sampled.guides import BootstrapGuide
from scpf_torch.model import context
from scpf_torch.model.base import Parent
from scpf_torch.model.program import Program
from scpf_torch.model.sites import Sites

Guide: TypeAlias = Callable[[Parent, Scan], object]


class _Proposals(Messenger):
    def _pyro_sample(self, msg: Any) -> None:
        if msg["is_observed"]:
            raise InputError(f"a guide can only propose, but this one observes {msg['name']!r}")


class CustomGuide(BootstrapGuide):
    """Calls `guide(parent, scan)` before each transition, with the arguments of that.

    The guide samples any of the transition's sites, and the model draws the rest. Each particle is
    then weighed by the ratio of the two densities, so a poor guide costs only efficiency.
    """

    def __init__(self, program: Program, guide: Guide) -> None:
        self.program, self.guide = program, guide

    def step(self, state: Any, scan: Scan) -> None:
        program = self.program
        # A learned guide is likely to have float32 weights.
        widened = context.Widened() if program.dtype == torch.float64 else nullcontext()
        with program.defaults():
            if (timed := program.timed(state, scan)).moves:
                with widened, _Proposals(), Sites(state._num_particles):
                    self.guide(program.parent(state), timed.scan)
