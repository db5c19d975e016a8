"""Whether the inference itself held up, as the first rows of a result's checks."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from scpf_torch.inference.tables import ResultTables, name_scans
from scpf_torch.model.methods import DEFAULT
from scpf_torch.model.plan import Plan

_COLUMNS = ["check", "where", "value", "limit", "passed", "message"]
_ONE_PARTICLE = 1.5  # an effective size below this is one particle with four fifths of the weight
_MANY_PARTICLES = 10  # with fewer, nobody expects error bars from them
# Resampling forgets what the parent and the map share. Where a typical scan left fewer
# effective particles than both of these, a drift's errors were over twice its error bars.
_TYPICAL_SIZE, _TYPICAL_SHARE = 40.0, 0.15
_FEWEST_VALUES = 10.0  # of a constant: with fewer, its error bar is off by a quarter or more


def convergence(result: ResultTables, plan: Plan, distinct: float) -> pd.DataFrame:
    """The checks of a run, whose sampled constants have `distinct` effective values left."""
    rows = [_particles(result, plan)] if plan.particles >= _MANY_PARTICLES else []
    rows.append(_components(result))
    rows += [_constants(plan, distinct)] if math.isfinite(distinct) else []
    return pd.DataFrame(rows, columns=_COLUMNS)


def _where(result: ResultTables, failed: pd.Series) -> str:
    times = result.diagnostics[result.time_name].to_numpy()
    return name_scans(times, failed.to_numpy(), result.time_name) if failed.any() else "all"


def _particles(result: ResultTables, plan: Plan) -> tuple[Any, ...]:
    sizes = result.diagnostics["effective_size"]
    failed, message = sizes < _ONE_PARTICLE, "the weight stayed spread over several particles"
    where = _where(result, failed)
    if failed.any():
        message = (
            f"one particle held nearly all the weight at {where}, so the error bars there are too "
            "narrow; try more particles or another method"
        )
        return "effective particles", where, float(sizes.min()), _ONE_PARTICLE, False, message
    typical, limit = float(sizes.median()), min(_TYPICAL_SIZE, _TYPICAL_SHARE * plan.particles)
    if typical < limit and plan.group_size > 1 and not plan.gaussian:
        message = (
            f"a typical scan left {typical:.0f} effective particles of {plan.particles}, so the "
            "error bars may be half as wide as they should; try more particles or another method"
        )
        return "effective particles", where, typical, limit, False, message
    return "effective particles", where, float(sizes.min()), _ONE_PARTICLE, True, message


def _components(result: ResultTables) -> tuple[Any, ...]:
    numbers, cap = result.diagnostics["components"], result.options.reduction.max_components
    failed, message = numbers >= cap, "the mixture stayed below max_components"
    where = _where(result, failed)
    if failed.any():
        message = (
            f"the mixture was cut to {cap} components at {where}, so objects may have been lost; "
            "raise max_components"
        )
    return "components", where, float(numbers.max()), float(cap), not failed.any(), message


def _constants(plan: Plan, distinct: float) -> tuple[Any, ...]:
    passed, message = distinct >= _FEWEST_VALUES, "each sampled constant kept many values"
    if not passed:
        advice = "try more particles" if plan.static else f"the method {DEFAULT} keeps it alive"
        message = (
            f"a static site has collapsed to {distinct:.1f} effective values, so its estimate may "
            f"be wrong and its error bar is too narrow; {advice}"
        )
    return "static sites", "the last scan", distinct, _FEWEST_VALUES, passed, message
