"""Whether the inference itself held up, as the first rows of a result's checks."""

from __future__ import annotations

import math

import pandas as pd

from scpf_torch.parent.methods import DEFAULT
from scpf_torch.parent.plan import Plan
from scpf_torch.parent.tables import ResultTables, name_scans

_COLUMNS = ["check", "where", "value", "limit", "passed", "message"]
_ONE_PARTICLE = 1.5  # an effective size below this is one particle with four fifths of the weight
_MANY_PARTICLES = 10  # with fewer, nobody expects error bars from them
_FEWEST_VALUES = 10.0  # of a constant: with fewer, its deviation is off by a quarter or more


def convergence(result: ResultTables, plan: Plan, distinct: float) -> pd.DataFrame:
    """The checks of a run, whose sampled constants have `distinct` effective values left."""
    diagnostics, cap, rows = result.diagnostics, result.options.reduction.max_components, []

    def add(check: str, value: float, failed: pd.Series, limit: float, message: str) -> None:
        times = diagnostics[result.time_name].to_numpy()
        where = name_scans(times, failed.to_numpy(), result.time_name) if failed.any() else "all"
        rows.append(
            (
                check,
                where,
                float(value),
                limit,
                not failed.any(),
                message.format(where) * bool(failed.any()),
            )
        )

    if plan.particles >= _MANY_PARTICLES:
        sizes = diagnostics["effective_size"]
        add(
            "effective particles",
            sizes.min(),
            sizes < _ONE_PARTICLE,
            _ONE_PARTICLE,
            "one particle held nearly all the weight at {}, so the error bars there are too "
            "narrow; try more particles or another method",
        )
    add(
        "components",
        diagnostics["components"].max(),
        diagnostics["components"] >= cap,
        cap,
        f"the mixture was cut to {cap} components at {{}}, so objects may have been lost; "
        "raise max_components",
    )
    if math.isfinite(distinct):
        passed = distinct >= _FEWEST_VALUES
        advice = (
            "try more particles, and check the model"
            if plan.static
            else f"use the method {DEFAULT}, which moves them"
        )
        message = (
            f"a static site has collapsed to {distinct:.1f} effective values, so its estimate may "
            f"be wrong and its error bar is too narrow; {advice}"
        )
        rows.append(
            (
                "static sites",
                "the last scan",
                distinct,
                _FEWEST_VALUES,
                passed,
                message * (not passed),
            )
        )
    return pd.DataFrame(rows, columns=_COLUMNS)
