"""Converting a filter's state from checkpoint format 1."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from scipy.special import ndtri

from scpf_torch.core.columns import Arrays, nest, part
from scpf_torch.inference import history as histories
from scpf_torch.inference.gaussian.passive import PASSIVE, PassiveMap
from scpf_torch.inference.gaussian.program import OBJECTS, PARENT, GaussianProgram
from scpf_torch.inference.replanning import Replanning
from scpf_torch.model.methods import GAUSSIAN_ALONE, PARTICLES_ALONE
from scpf_torch.model.options import Options
from scpf_torch.model.plan import Plan
from scpf_torch.model.program import DAUGHTER, Program


def converted(
    engine: Arrays, planning: Replanning, reported: list[str] | None
) -> tuple[Program, Arrays]:
    """The program that continues a state of format 1, and that state in today's form."""
    planning.reopen(method=first_format_method(engine, planning.unplanned.options))
    program = planning.program(first_format_plan(engine, planning.unplanned), reported)
    with program.running():
        return program, from_first_format(engine, program)


def first_format_method(engine: Arrays, options: Options) -> str | None:
    """The method of an engine's state in format 1, which had no "auto"."""
    if not options.allowed.chooses:
        return options.method
    return GAUSSIAN_ALONE if "slopes" in engine else PARTICLES_ALONE


def first_format_plan(engine: Arrays, program: Program) -> Plan:
    """The plan of an engine's state in format 1: one Gaussian, or particles alone."""
    if "slopes" in engine:
        return Plan(program.options.filter, gaussian=True)
    return replace(Plan.plain(program.options), group_size=len(engine["log_weights"]))


def from_first_format(engine: Arrays, program: Program) -> Arrays:
    """An engine's state of format 1 in today's form. Its history has no numbers of the parent."""
    numbers, smoother = (
        sum(int(np.prod(x)) for x in program.shapes.values()),
        part(engine, "smoother"),
    )
    if isinstance(program, GaussianProgram):
        particles, log_weights = _gaussian_particle(engine, program), np.zeros(1)
        rows = _linked_rows(smoother)
    else:
        particles, log_weights = part(engine, "particles"), engine["log_weights"]
        rows = _sampled_rows(smoother, np.exp(log_weights))
    for row in rows:
        for name, fill in (("values", np.nan), ("loadings", 0.0)):
            if name in row:
                widths = [(0, 0), (0, numbers), (0, 0)][: row[name].ndim]
                row[name] = np.pad(row[name], widths, constant_values=fill)
    own = {"log_weights": log_weights, "log_evidence": engine["log_evidence"]}
    own |= {"earlier": np.zeros(1), "latest": np.zeros(1)}
    return own | nest(particles=particles, history=histories.pack(rows))


def _gaussian_particle(engine: Arrays, program: GaussianProgram) -> Arrays:
    mean, like = (
        torch.tensor(engine["parent/mean"])[None],
        dict.fromkeys(program.shapes, program.like),
    )
    particle = {name: x.cpu().numpy() for name, x in program.unflatten(mean, like).items()}
    particle |= part(engine, "daughter")
    particle |= {PARENT: engine["parent/slopes"][None], OBJECTS: engine["slopes"]}
    stored = {k.replace("slopes", "loadings"): x[None] for k, x in part(engine, "shelf").items()}
    if program.passive and not stored:
        mixture = program.daughter(
            {k: torch.tensor(x) for k, x in particle.items() if DAUGHTER in k}
        ).mixture
        stored = {
            k: x.numpy()
            for k, x in PassiveMap.empty(mixture, engine["slopes"].shape[-1])._asdict().items()
        }
    return particle | {PASSIVE + name: x for name, x in stored.items()}


def _linked_rows(links: Arrays) -> histories.History:
    links = {name.replace("slopes", "loadings"): x for name, x in links.items()}
    steps = range(len(links.get("values", ())))
    return [{k: x[t : t + 1] for k, x in links.items()} | {"weights": np.ones(1)} for t in steps]


def _sampled_rows(smoother: Arrays, weights: np.ndarray) -> histories.History:
    """Old scans had only their moments left, which evenly spread particles stand for."""
    number = len(weights)
    spread = ndtri((np.arange(number) + 0.5) / number)[:, None]
    spread /= spread.std() or 1.0
    even, unknown = np.full(number, 1 / number), np.full(number, -1)
    frozen = [
        {"values": mean + deviation * spread, "weights": even, "ancestors": unknown}
        for mean, deviation in smoother.get("frozen/moments", ())
    ]
    recent = [{"values": values, "weights": weights} for values in smoother.get("open/values", ())]
    if frozen:
        recent[0]["ancestors"] = unknown
    return frozen + recent
