"""Keeps the module paths of earlier releases importable after their code has moved.

Python asks this finder only for a module that no file provides, and the stand-in that it gets
imports nothing until one of its attributes is read. So the old paths cost other programs nothing.
"""

from __future__ import annotations

from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

PACKAGE = "scpf_torch"
# From each old module to the modules that hold its code now. Add a line when you move a module.
MOVED = {
    "apps.drift.arrays": "smoothing.static_map.arrays",
    "apps.drift.batch": "smoothing.static_map.estimator",
    "apps.drift.bursts": "smoothing.static_map.bursts",
    "apps.drift.cloud": "smoothing.static_map.cloud",
    "apps.drift.coarse": "smoothing.static_map.coarse",
    "apps.drift.grid": "smoothing.static_map.grid",
    "apps.drift.joint": "smoothing.static_map.joint",
    "apps.drift.jumps": "smoothing.static_map.jumps",
    "apps.drift.kalman": "smoothing.static_map.kalman",
    "apps.drift.lost": "smoothing.static_map.lost",
    "apps.drift.matching": "smoothing.static_map.matching",
    "apps.drift.pairs": "smoothing.static_map.pairs",
    "apps.drift.path": "smoothing.static_map.path",
    "apps.drift.prefetch": "smoothing.static_map.prefetch",
    "apps.drift.sites": "smoothing.static_map.emitters",
    "apps.drift.smoother": "smoothing.static_map.alternation",
    "apps.drift.validation": "smoothing.static_map.validation",
    "apps.drift.weak": "smoothing.static_map.weak",
    "apps.clutter.initial": "calibration.initial",
    "apps.track.modes": "calibration.initial.motion",
    "birth": "core.birth",
    "calibration.neighbours": "calibration.initial.neighbours",
    "calibration.stretch": "calibration.node",
    "counts": "core.counts",
    "daughter.sightings": "daughter.detection",
    "daughter.switching": "core.switching",
    "drift.cloud": "smoothing.static_map.cloud",
    "drift.doubts": "apps.drift.diagnostics",
    "drift.joint": "smoothing.static_map.joint",
    "drift.jumps": "smoothing.static_map.jumps",
    "drift.kalman": "smoothing.static_map.kalman",
    "drift.lock": "smoothing.static_map.coarse",
    "drift.lost": "smoothing.static_map.lost",
    "drift.matching": "smoothing.static_map.matching",
    "drift.motion": "apps.drift.motion",
    "drift.pairs": "smoothing.static_map.pairs smoothing.static_map.grid",
    "drift.path": "smoothing.static_map.path",
    "drift.pooling": "apps.drift.pooling",
    "drift.refining": "apps.drift.refining",
    "drift.settings": "apps.drift.settings",
    "drift.sites": "smoothing.static_map.emitters",
    "drift.smoother": "smoothing.static_map.alternation",
    "drift.survey": "apps.drift.initial",
    "drift.tracks": "apps.drift.tracks",
    "drift.tuning": "apps.drift.tuning",
    "drift.turning": "apps.drift.turning",
    "drift.weak": "smoothing.static_map.weak",
    "evaluation.first_names": "compat.first_names",
    "gaussian": "core.gaussian",
    "io.assembly": "io.tables.assembly",
    "io.boxes": "io.formats.motchallenge",
    "io.cells": "io.tables.cells",
    "io.checkpoint": "io.results.checkpoint",
    "io.corrected": "io.results.corrected",
    "io.dates": "io.tables.dates",
    "io.drift_file": "io.results.picasso_drift",
    "io.extras": "io.tables.extras",
    "io.folder": "io.results.folder",
    "io.geography": "io.tables.geography",
    "io.grouping": "io.tables.grouping",
    "io.hdf5": "io.formats.smap io.formats.decode",
    "io.layout": "io.tables.layout",
    "io.names": "io.tables.names",
    "io.numerals": "io.tables.numerals",
    "io.options": "io.tables.options",
    "io.picasso": "io.formats.picasso",
    "io.rapidstorm": "io.formats.rapidstorm",
    "io.records": "io.formats.json_records",
    "io.roles": "io.tables.roles",
    "io.rows": "io.tables.rows",
    "io.saved": "io.results.saved",
    "io.screening": "io.tables.screening",
    "io.sheet": "io.tables.sheet",
    "io.smlm": "io.formats.shareloc",
    "io.stonesoup": "io.formats.stonesoup",
    "io.stream": "io.tables.stream",
    "io.table": "io.tables.table",
    "io.text": "io.tables.text",
    "io.typed": "io.tables.typed io.formats.parquet",
    "io.values": "io.tables.values",
    "io.workbook": "io.formats.workbook",
    "kernels.compiled.adjoint_belief": "kernels.adjoint.belief",
    "kernels.compiled.adjoint_gaussians": "kernels.adjoint.gaussians",
    "kernels.compiled.adjoint_records": "kernels.adjoint.records",
    "kernels.compiled.adjoint_stacks": "kernels.adjoint.stacks",
    "kernels.compiled.adjoint_step": "kernels.adjoint.step",
    "kernels.compiled.adjoint_tape": "kernels.adjoint.tape",
    "kernels.compiled.adjoint_weights": "kernels.adjoint.weights",
    "linearise": "core.linearise",
    "logspace": "core.logspace",
    "measurement": "core.measurement",
    "mixture": "core.mixture",
    "motion": "core.motion",
    "parent.belief": "inference.belief",
    "parent.budget": "inference.planning.budget",
    "parent.columns": "core.columns",
    "parent.context": "model.context",
    "parent.convergence": "inference.convergence",
    "parent.driven": "model.reparameterised",
    "parent.engine": "inference.belief",
    "parent.exclusion": "inference.gaussian.exclusion",
    "parent.filter": "inference.filter workflow.filter",
    "parent.forms": "model.forms",
    "parent.gaussian": "inference.gaussian.program",
    "parent.guides": "inference.sampled.guides",
    "parent.history": "inference.history",
    "parent.hooks": "model.hooks",
    "parent.hypotheses": "inference.gaussian.hypotheses",
    "parent.infer": "workflow.infer",
    "parent.invariant": "inference.gaussian.invariant",
    "parent.laplace": "inference.gaussian.loadings",
    "parent.linear": "inference.gaussian.linear",
    "parent.loadings": "inference.gaussian.loadings",
    "parent.methods": "model.methods",
    "parent.model": "model.base",
    "parent.moves": "inference.static.rejuvenation",
    "parent.observer": "inference.observer",
    "parent.options": "model.options model.methods",
    "parent.passive": "inference.gaussian.passive",
    "parent.paths": "inference.paths",
    "parent.plan": "model.plan",
    "parent.planner": "inference.planning.planner",
    "parent.population": "inference.population",
    "parent.probe": "inference.planning.probe",
    "parent.program": "model.program",
    "parent.proposals": "inference.static.proposals",
    "parent.purity": "inference.planning.purity",
    "parent.quantiles": "model.quantiles",
    "parent.result": "inference.tables workflow.result",
    "parent.runner": "inference.replanning",
    "parent.shelf": "inference.gaussian.passive",
    "parent.sites": "model.sites",
    "parent.smc": "inference.smc",
    "parent.smoothing": "inference.backward",
    "parent.statics": "inference.static.sites",
    "parent.stored": "inference.stored compat.states",
    "parent.tables": "inference.tables",
    "parent.tangents": "inference.gaussian.tangents",
    "parts.census": "calibration.initial",
    "parts.journey": "apps.slam.postprocess",
    "parts.neighbours": "calibration.initial.neighbours",
    "parts.network": "apps.registration.settings",
    "parts.rates": "apps.clutter.rates",
    "parts.rehearsal": "apps.registration.pilot",
    "parts.revisits": "apps.slam.revisits",
    "parts.robot": "apps.slam.settings",
    "parts.scene": "core.scene",
    "parts.settling": "apps.slam.settling",
    "regions": "core.regions",
    "scans": "core.scans",
    "sensor": "core.sensor",
    "settings": "core.settings",
    "tensors": "core.tensors",
    "workflow.trajectories.lineage": "smoothing.trajectories.lineage",
    "workflow.trajectories.linear": "smoothing.trajectories.linear",
    "workflow.trajectories.modes": "smoothing.trajectories.modes",
    "workflow.trajectories.revision": "smoothing.trajectories.revision",
    "workflow.trajectories.scene": "smoothing.trajectories.scene",
    "workflow.trajectories.smoother": "smoothing.trajectories.smoother",
    "workflow.trajectories.tables": "smoothing.trajectories.tables",
}
RENAMED = {
    "Driven": "Reparameterised",
    "Mover": "Rejuvenated",
    "SITE_MAP": "EMITTER_MAP",
    "site_map_from": "emitter_map_from",
}


def old_attribute(module: str, name: str) -> Any:
    """What `name` meant in a module of an earlier release, such as "scpf_torch.parent.model".

    A public name is found wherever it has moved. Any other is looked up in the module's successors.
    """
    old = module.removeprefix(f"{PACKAGE}.")
    if _is_old(f"{old}.{name}"):
        return import_module(f"{module}.{name}")
    if name == "__all__":
        return [x for home in _successors(old) for x in vars(home) if not x.startswith("_")]
    if old in MOVED and not name.startswith("__"):
        for home in (*_successors(old), import_module(f"{PACKAGE}.extend")):
            for each in (name, RENAMED.get(name, name)):
                if hasattr(home, each):
                    return getattr(home, each)
        if name in (package := import_module(PACKAGE)).__all__:
            return getattr(package, name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def _successors(old: str) -> list[ModuleType]:
    modules = []
    for home in MOVED.get(old, "").split():
        try:
            modules.append(import_module(f"{PACKAGE}.{home}"))
        except ModuleNotFoundError as error:  # it has moved again, which must not hide public names
            if not str(error.name).startswith(PACKAGE):
                raise
    return modules


def _is_old(path: str) -> bool:
    return path in MOVED or any(each.startswith(f"{path}.") for each in MOVED)


class OldPaths:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        top, _, old = name.partition(".")
        if top != PACKAGE or not _is_old(old):
            return None
        return ModuleSpec(name, self, is_package=old not in MOVED)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to make an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = lambda name: old_attribute(module.__name__, name)
