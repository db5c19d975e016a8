"""The evidence of a particle filter as a smooth function of the model's parameters.

A first run *records* its random choices: each site's values and each resampling. A *replay* takes
the same choices under any parameters, and weighs them by importance. Its evidence is unbiased. At
the recorded parameters, the gradient of its log is the weighted mean over the surviving paths of
the gradient of log p(path, scans), which is Fisher's identity for the score. A parent that draws
nothing has no choices, and its replay is the filter's exact likelihood.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.infer.smcfilter import SMCState
from pyro.poutine import Trace
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from scpf_torch.calibration.batch import Batch
from scpf_torch.calibration.fused import Fused
from scpf_torch.calibration.segments import Carry
from scpf_torch.core.scans import Scan
from scpf_torch.inference.sampled.guides import BootstrapGuide, ScanGuide
from scpf_torch.inference.smc import ImpossibleScan, ParticleFilter
from scpf_torch.model import context
from scpf_torch.model.program import Program
from scpf_torch.model.sites import log_density

_WEIGHTS = "replay.log_weights"


class Choices(NamedTuple):
    """What chance decided in one step of N particles.

    Attributes:
        values: (N, ...) those of each unobserved site.
        log_proposal: (N,) the log density with which they were drawn.
        ancestors: (N,) where each particle came from, if the step began by resampling.
        log_copies: (N,) the log of the expected number of copies of each ancestor.
    """

    values: dict[str, Tensor]
    log_proposal: Tensor
    ancestors: Tensor | None = None
    log_copies: Tensor | None = None


class _Recorder(ParticleFilter):
    choices: Choices

    def _update_weights(self, model_trace: Trace, guide_trace: Trace) -> None:
        super()._update_weights(model_trace, guide_trace)
        drawn = {name: site for name, site in _sites(model_trace) if not site["is_observed"]}
        densities = (log_density(guide_trace.nodes.get(name, site)) for name, site in drawn.items())
        self.choices = Choices(
            {name: site["value"].detach() for name, site in drawn.items()},
            sum(densities, torch.zeros_like(self.log_weights)),
        )


class _Given(Messenger):
    """Gives parameters their values, inside the block with which `SMCFilter` hides its steps."""

    def __init__(self, values: dict[str, Tensor]) -> None:
        super().__init__()
        self.values = values

    def _pyro_param(self, msg: Any) -> None:
        msg["value"] = self.values.get(msg["name"], msg["value"])


def _sites(trace: Trace) -> Iterator[tuple[str, Any]]:
    for name, site in trace.nodes.items():
        if site["type"] == "sample" and not site_is_subsample(site):
            yield name, site


@torch.no_grad()
def record(program: Program, scans: Sequence[Scan], values: dict[str, Tensor]) -> list[Choices]:
    """The T + 1 choices of the start and of each scan, under these `values` of `pyro.param`s.

    They depend on the options' seed alone. The program serves no other run afterwards.
    """
    options, device = program.options, program.device
    guided = options.allowed.guides or options.allowed.gaussian
    guide = ScanGuide(program) if guided else BootstrapGuide()
    for part in (program, guide):
        vars(part).update({name: _Given(values)(getattr(part, name)) for name in ("init", "step")})
    smc = _Recorder(
        program,
        guide,
        options.particles,
        ess_threshold=options.resample_below,
        resampling=options.resampling,
        device=device,
    )
    with program.defaults(), context.seeded(device, options.seed):
        smc.init()
        choices = [smc.choices]
        for scan in scans:
            log_copies = smc.log_weights + math.log(options.particles)
            smc.step(scan)
            picked = None if smc.ancestors is None else log_copies[smc.ancestors]
            choices.append(smc.choices._replace(ancestors=smc.ancestors, log_copies=picked))
    return choices


def replay(
    program: Program,
    batch: Batch,
    choices: Sequence[Choices] | None,
    fuse: bool,
    part: range,
    final: bool,
    carry: Carry,
) -> tuple[Carry, Tensor]:
    """The carry after some scans, and each one's term of the evidence.

    Args:
        program: The program, under a handler that hides its sites.
        batch: The scans. Several recordings need `fuse`.
        choices: Those of N particles, which are summed out, so that the terms are (S, 1). Without
            any, each of the batch's N rows has terms (S, N) of its own.
        fuse: Whether to take the steps in the compiled kernel.
        part: The places of the S scans.
        final: Whether the carry after these scans is not needed.
        carry: That after the scans before, or nothing at the start.
    """
    state, nothing = SMCState(batch.rows), Choices({}, program.like.new_zeros(batch.rows).double())
    state.update({name: tensor for name, tensor in carry.items() if name != _WEIGHTS})
    start, *later = (choices[k] if choices else nothing for k in (0, *(k + 1 for k in part)))
    with program.defaults():
        gains = [nothing.log_proposal if carry else _weighed(start, program.init, state)]
        fused = Fused(program, batch, part, state) if fuse else None
        for index, own in zip(part, later, strict=True):
            if own.ancestors is not None:
                state.update({name: tensor[own.ancestors] for name, tensor in state.items()})
            if fused:
                gains.append(_weighed(own, fused.step, state, index, own.ancestors))
            else:
                gains.append(_weighed(own, program.assimilate, state, batch.scans[index]))
        terms = torch.stack(gains)
        if fused:
            terms = torch.cat([terms[:1], terms[1:] + fused.finish(state, final and not choices)])
    carry_after = dict(state)
    if choices:
        before = carry[_WEIGHTS] if carry else terms.new_tensor(-math.log(batch.rows))
        terms, carry_after[_WEIGHTS] = _evidence(terms, [start, *later], before)
    # The sites of `initial` count with the first scan.
    return carry_after, torch.cat([terms[:1] + terms[1:2], terms[2:]])


def _weighed(choices: Choices, step: Callable[..., object], *arguments: Any) -> Tensor:
    """(N,) what a step with these choices adds to the log weights."""
    with poutine.trace() as tracer, poutine.condition(data=choices.values):
        step(*arguments)
    return sum((log_density(x) for _, x in _sites(tracer.trace)), -choices.log_proposal)


def _evidence(
    gains: Tensor, choices: Sequence[Choices], log_weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Each step's term (S, 1), from the particles' gains (S, N), and the log weights at the end."""
    sums = []
    for gain, (_, _, ancestors, log_copies) in zip(gains, choices, strict=True):
        if ancestors is not None and log_copies is not None:
            log_weights = log_weights[ancestors] - log_copies
        log_weights = log_weights + gain
        sums.append(log_weights.logsumexp(0))
        log_weights = log_weights - sums[-1]
    terms = torch.stack(sums)[:, None]
    if terms.isneginf().any():
        raise ImpossibleScan
    return terms, log_weights
