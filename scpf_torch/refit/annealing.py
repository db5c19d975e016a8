"""A start that needs no filter to lock on: rounds of the refit with a noise that shrinks.

Where most pairings of detections are plausible, as with bearings alone, a filter commits to wrong
ones before the evidence is in. Under a noise as wide as the prior's effect, whole tracks decide the
pairings instead. This is deterministic annealing (Ueda and Nakano 1998).
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.gaussian import diagonal, wrap
from scpf_torch.core.scans import Scan
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.model.base import Parent
from scpf_torch.model.program import Program
from scpf_torch.refit.bundle import Scene
from scpf_torch.refit.mode import one_round
from scpf_torch.refit.parents import NUDGE, Parents

_ROUNDS = 4  # from the prior's effect down to the noise itself, in equal ratios


def annealed(parents: Parents, noise: Floats, length: int) -> Floats:
    """The noise (S,) that the first `length` scans lead to. Objects must be born diffusely."""
    stencil = {name: x[0] for name, x in parents.near(noise).parent.items()}
    timed, free = parents.scans[:length], torch.from_numpy(parents.free)
    busiest = sorted((x.scan for x in timed), key=lambda scan: len(scan.detections))
    shown = {scan.sensor: scan for scan in busiest if len(scan.detections)}
    effects = {name: _effect(parents.program, stencil, x, free) for name, x in shown.items()}
    # A sensor that the constants do not move still meets the errors of the objects' places.
    ratio = max((float((shift / own).max()) for shift, own in effects.values()), default=0.0)
    for blur in np.geomspace(ratio, 1, _ROUNDS) if ratio > 1 else ():
        extra = {name: blur * own for name, (_, own) in effects.items()}
        blurred = copy.copy(parents)
        blurred.scans = [x._replace(scan=_blurred(x.scan, extra.get(x.scan.sensor))) for x in timed]
        noise = one_round(blurred, Scene(blurred), noise).noise
    return noise


def _effect(program: Program, stencil: Parent, scan: Scan, free: Tensor) -> tuple[Tensor, Tensor]:
    """(Z,) how far the prior typically moves a scan's detections, and (Z,) their own noise."""
    measurement, size = program.sensor(stencil, scan).measurement, program.layout.state_size()
    places = measurement.locate(scan.detections).mean
    places = places.reshape(-1, *places.shape[-2:])[:1]
    states = torch.nn.functional.pad(places, (0, size - places.shape[-1]))
    readings = measurement(states).expand(len(free) + 1, -1, -1)
    slopes = wrap(readings[1:] - readings[0], measurement.periods)[free] / NUDGE
    variances = diagonal(measurement.noise.to(states)).reshape(-1, readings.shape[-1])[0]
    if scan.uncertainty is not None:
        variances = variances + scan.uncertainty.median(0).values ** 2
    return slopes.norm(dim=0).median(0).values, variances.sqrt()


def _blurred(scan: Scan, extra: Tensor | None) -> Scan:
    if extra is None:
        return scan
    own = 0.0 if scan.uncertainty is None else scan.uncertainty**2
    return replace(scan, uncertainty=(own + extra**2).sqrt().expand_as(scan.detections))
