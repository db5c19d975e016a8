"""Estimates of a run's memory and of its time, made before much of either is spent."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch

from scpf_torch import limits
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.errors import InputError
from scpf_torch.model.plan import Plan
from scpf_torch.model.program import Program

_COPIES = 4  # of the mixture in a step: before it, predicted, updated and reduced
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# The cost of each later stage, roughly, in passes of one filter over the scans: Metropolis replays,
# the rounds and starts of a refit, and the objects' trajectories.
_REPLAYS, _REFIT, _TRAJECTORIES = 12.0, 2.0, 1.0


def estimate_seconds(plan: Plan, seconds_a_scan: float, scans: int) -> float:
    """The time of a whole run, to a factor of about two, from that of a scan with no replay."""
    single = _REFIT * plan.refit + _TRAJECTORIES * ("trajectories" in plan.smoothers)
    # Those stages follow one parent, which costs little beside many particles.
    passes = 1 + _REPLAYS * bool(plan.static) + single / plan.particles**0.5
    return passes * seconds_a_scan * scans


def estimate_memory(program: Program, scans: Sequence[Scan]) -> float:
    """The bytes of the filter and its smoother, with a component to each detection of a scan.

    A mixture that gathers components over many scans takes more, so this errs on the low side.
    """
    options, model = program.options, program.layout
    if isinstance(scans, Recording):
        crowd = int(np.diff(scans.starts).max(initial=0))
    else:
        crowd = max((len(scan.detections) for scan in scans), default=0)
    known = 0 if model.objects is None else model.objects.weights.shape[-1]
    components = max(1, min(known + crowd, program.reduction.max_components))
    size, parent = (
        program.layout.state_size(),
        sum(int(np.prod(x)) for x in program.shapes.values()),
    )
    mixture = _COPIES * components * (size**2 + size + 2)
    plan, shared = program.plan, parent + options.rank if parent else 0
    kept = 2 * parent + 2  # of a particle at each scan
    if plan.gaussian:
        mixture += _COPIES * components * size * shared
        kept += (plan.particles == 1) * (2 * shared + 2 * parent + 1) * shared
    return 8.0 * plan.particles * (mixture + len(scans) * bool(options.smooth) * kept)


def memory_limit(device: torch.device) -> float:
    """`limits.MAX_MEMORY`, or else all that the device has."""
    if limits.MAX_MEMORY is not None:
        return limits.MAX_MEMORY
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    sizes = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(file).read_text()))
    return min(sizes)


def check_memory(program: Program, scans: Sequence[Scan]) -> None:
    """Refuse a run that cannot fit."""
    needed, limit = estimate_memory(program, scans), memory_limit(program.device)
    if needed <= limit:
        return
    options = program.options
    advice = f"use fewer than {options.particles:,} particles, or turn smoothing off"
    if program.plan.particles == 1:
        advice = f"use a rank below {options.rank}, or turn smoothing off"
    raise InputError(
        f"this run would take at least {needed / 1e9:,.1f} GB of memory, "
        f"and the limit is {limit / 1e9:,.1f} GB; {advice}"
    )
