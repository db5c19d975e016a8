"""The module and name under which each public function and class was first released.

`run_jobs` recognises a stored job by its arguments, and a function or class among those by its
module and name. It keeps using the first ones, so that stored results are found after code moves.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import scpf_torch

_MODULES = {
    "birth": "Birth DetectionBirth GaussianBirth UniformBirth",
    "calibration.fitted": "Fit",
    "calibration.fitting": "fit",
    "calibration.marginal": "log_likelihood",
    "counts": "Cardinality CountLaw Panjer Poisson",
    "daughter.exact": "Posterior update",
    "daughter.extract": "Objects extract",
    "daughter.sightings": "Sightings",
    "drift.pooling": "pool_scans",
    "drift.refining": "refine_drift",
    "drift.settings": "DriftSettings",
    "drift.tuning": "DriftTuning tune_drift",
    "errors": "InputError",
    "evaluation.bound": "known_association_bound",
    "evaluation.jobs": "run_jobs",
    "evaluation.metrics": "gospa ospa",
    "evaluation.simulate": "Simulation simulate",
    "gaussian": "Linearised",
    "io.checkpoint": "Checkpoint",
    "io.corrected": "corrected_copy write_corrected",
    "io.options": "ReadOptions",
    "io.read": "read_columns read_scans read_table",
    "io.stonesoup": "from_stonesoup to_stonesoup",
    "io.table": "Table",
    "measurement": "LinearMeasurement Measurement NonlinearMeasurement Position RangeBearing",
    "mixture": "GaussianMixture Reduction",
    "motion": "Brownian ConstantVelocity Motion NonlinearMotion Static",
    "parent.filter": "Estimate Filter",
    "parent.guides": "BootstrapGuide ScanGuide",
    "parent.infer": "Observer infer",
    "parent.model": "Model",
    "parent.options": "Options",
    "parent.program": "Program",
    "parent.result": "Result",
    "parent.sites": "jumpy_normal",
    "parent.smc": "ParticleFilter",
    "parts.census": "Census take_census",
    "parts.journey": "refine_slam",
    "parts.network": "NetworkSettings",
    "parts.odometry": "Odometry",
    "parts.polar": "FieldOfView check_bearings",
    "parts.profile": "Profile",
    "parts.rates": "follow_count",
    "parts.rehearsal": "rehearse",
    "parts.robot": "RobotSettings",
    "parts.scene": "SceneSettings",
    "parts.settling": "Settling",
    "regions": "Box",
    "report.save": "write_result",
    "scans": "Recording Scan",
    "sensor": "Clutter Sensor",
    "settings": "Settings",
    # These came with the second release.
    "checks.table": "Check with_checks without_checks",
    "core.axes": "match_axes",
    "core.dynamics": "Dynamics",
    "daughter.filters": "register_filter",
    "daughter.interface": "DaughterFilter",
    "parent.hooks": "Hooks",
    "parent.plan": "Plan",
    "workflow.result": "read_result",
}
# Where a function was defined under another name than its public one.
_DEFINED_AS = {"match_axes": "matched"}
# How many fields each record had.
_FIELDS = {
    "DriftTuning": 4,
    "Estimate": 10,
    "Fit": 9,
    "GaussianMixture": 4,
    "Plan": 11,
    "Posterior": 5,
    "ReadOptions": 5,
    "Recording": 8,
    "Reduction": 4,
    "Result": 8,
    "Scan": 6,
    "Simulation": 4,
    "Table": 7,
}


def first_name(value: Any) -> tuple[str, str]:
    """The module and the qualified name by which a function or a class is known."""
    module, name = value.__module__, value.__qualname__
    if str(module).startswith("scpf_torch."):
        head, dot, rest = name.partition(".")
        for old_module, old_names in _MODULES.items():
            for old in old_names.split():
                now = getattr(scpf_torch, old)
                if (now.__module__, now.__qualname__) == (module, head):
                    return f"scpf_torch.{old_module}", _DEFINED_AS.get(old, old) + dot + rest
    return module, name


def field_values(record: Any) -> list[Any]:
    """A dataclass's values. A field added since counts only where it is not at its default."""
    fields = dataclasses.fields(record)
    module, name = first_name(type(record))
    count = _FIELDS.get(name, len(fields)) if module.startswith("scpf_torch.") else len(fields)
    values = [getattr(record, field.name) for field in fields]
    later = zip(fields[count:], values[count:], strict=True)
    added = [[field.name, x] for field, x in later if field.compare and not _is_default(field, x)]
    return values[:count] + added


def _is_default(field: dataclasses.Field[Any], value: Any) -> bool:
    if field.default_factory in (dict, list):
        return isinstance(value, dict | list) and not value
    return value is field.default
