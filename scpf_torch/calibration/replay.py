"""The evidence of a particle filter as a smooth function of the model's parameters.

A first run *records* its random choices: each site's values and each resampling. A *replay* takes
the same choices under any parameters, and weighs them by importance. Its evidence is unbiased. At
the recorded parameters, the gradient of its log is the weighted mean over the surviving paths of
the gradient of log p(path, scans), which is Fisher's identity for the score.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.infer.smcfilter import SMCState
from pyro.poutine import Trace
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.calibration.fused import Fused
from scpf_torch.calibration.segments import Carry
from scpf_torch.core.scans import Scan
from scpf_torch.errors import InputError
from scpf_torch.inference.sampled.guides import BootstrapGuide, ScanGuide
from scpf_torch.inference.smc import ImpossibleScan, ParticleFilter
from scpf_torch.model import context
from scpf_torch.model.program import Program
from scpf_torch.model.reparameterised import Reparameterised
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


def _sites(trace: Trace) -> Iterator[tuple[str, Any]]:
    for name, site in trace.nodes.items():
        if site["type"] == "sample" and not site_is_subsample(site):
            yield name, site


@torch.no_grad()
def is_random(program: Program, scans: Iterable[Scan]) -> bool:
    """Whether the parent draws anything over these scans. If not, one particle is exact."""
    if not program.shapes:
        return False
    driver = Reparameterised(program.like.new_zeros(1, 0))
    with program.defaults(), context.seeded(program.device, 0):
        parent = program.batched(driver.run(program.model.initial), 1, "initial")
        for last, scan in pairwise(scans):
            if driver.draws:
                break
            if scan.time > last.time or scan.control is not None:
                timed = replace(scan.to(program.device, program.dtype), dt=scan.time - last.time)
                parent = driver.run(program.model.transition, parent, timed)
                parent = program.batched(parent, 1, "transition")
    return bool(driver.draws)


@torch.no_grad()
def record(program: Program, scans: Sequence[Scan], batch: int = 1) -> list[Choices]:
    """The T + 1 choices of the start and of each scan. They depend on the options' seed alone.

    Where nothing is random, each of a `batch` of parameter values takes the place of a particle.
    """
    options, device = program.options, program.device
    if not is_random(program, scans):
        return [Choices({}, program.like.new_zeros(batch).double())] * (len(scans) + 1)
    if batch > 1:
        raise InputError(
            f"the model has a batch of {batch} parameter values, and a random parent, whose "
            "particles need that dimension: pass one value at a time (vectorize_particles=False), "
            "or draw the parameters in initial() and use infer"
        )
    smc = _Recorder(
        program,
        ScanGuide(program)
        if options.allowed.guides or options.allowed.gaussian
        else BootstrapGuide(),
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
    scans: Sequence[Scan],
    choices: Sequence[Choices],
    part: range,
    carry: Carry,
    apart: bool = False,
    fuse: bool = False,
) -> tuple[Carry, Tensor]:
    """The carry after some of the T + 1 steps, and each one's term (len(part),) of the evidence.

    Step 0 is the start, whose carry is empty. Particles that are kept `apart` are a batch of
    models, each with terms (len(part), N) of its own. With `fuse`, the daughters are `Fused`.
    """
    particles = len(choices[0].log_proposal)
    state = SMCState(particles)
    state.update({name: tensor for name, tensor in carry.items() if name != _WEIGHTS})
    # Parameters stay in sight, so that SVI finds any that the model's methods ask for.
    with program.defaults(), poutine.block(hide_fn=lambda message: message["type"] != "param"):
        rows = [] if part[0] else [_weighed(choices[0], program.init, state)]
        steps = part[len(rows) :]
        ahead = [scans[index - 1] for index in steps]
        fused = Fused(program, ahead, state) if fuse else None
        for place, index in enumerate(steps):
            own = choices[index]
            if own.ancestors is not None:
                state.update({name: tensor[own.ancestors] for name, tensor in state.items()})
            if fused:
                rows.append(_weighed(own, fused.step, state, place, own.ancestors))
            else:
                rows.append(_weighed(own, program.assimilate, state, ahead[place]))
        terms = torch.stack(rows)
        if fused:
            terms = terms + pad(fused.finish(state), (0, 0, int(not part[0]), 0))
    log_weights = carry[_WEIGHTS] if carry else terms.new_tensor(-math.log(particles))
    if not apart:
        terms, log_weights = _evidence(terms, [choices[index] for index in part], log_weights)
    return {**state, _WEIGHTS: log_weights}, terms


def _weighed(choices: Choices, step: Callable[..., object], *arguments: Any) -> Tensor:
    """(N,) what a step with these choices adds to the log weights."""
    with poutine.trace() as tracer, poutine.condition(data=choices.values):
        step(*arguments)
    return sum((log_density(x) for _, x in _sites(tracer.trace)), -choices.log_proposal)


def _evidence(
    gains: Tensor, choices: Sequence[Choices], log_weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Each step's term (S,), from the particles' gains (S, N), and the log weights at the end."""
    terms = gains[:, 0]
    if gains.shape[1] > 1:
        sums = []
        for gain, (_, _, ancestors, log_copies) in zip(gains, choices, strict=True):
            if ancestors is not None and log_copies is not None:
                log_weights = log_weights[ancestors] - log_copies
            log_weights = log_weights + gain
            sums.append(log_weights.logsumexp(0))
            log_weights = log_weights - sums[-1]
        terms = torch.stack(sums)
    if terms.isneginf().any():
        raise ImpossibleScan
    return terms, log_weights
