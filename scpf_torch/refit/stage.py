"""The refit as a stage: from the filter's result to one with the refitted constants."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from scpf_torch.checks.hindsight import with_revisions
from scpf_torch.checks.record import FitRecord, record_fit
from scpf_torch.checks.table import (
    WIDENING,
    AnyResult,
    Check,
    check_rows,
    widening,
    with_checks,
)
from scpf_torch.inference.planning.pilot import beliefs, restarted
from scpf_torch.inference.planning.refitting import MOST_STEP_NOISE
from scpf_torch.inference.smc import ImpossibleScan
from scpf_torch.inference.tables import with_deviations
from scpf_torch.refit.checks import disagreement, scatter, search_checks, unidentified
from scpf_torch.refit.mode import Mode
from scpf_torch.refit.parents import Parents
from scpf_torch.refit.posterior import as_paths
from scpf_torch.refit.search import CONFIRMED, search
from scpf_torch.smoothing.run import Run

_STARTS_IF_LOST = 8  # even a plan that expected no need of them gets these if the filter fits badly
_LEFT_BEHIND = 5.0  # a first pass this far from the mode, by `Mode.distance`, followed another one
_IMPOSSIBLE = (
    "The detections cannot be explained if each object gives at most one a scan: allow for clutter "
    "or births"
)


def refit(run: Run, result: AnyResult, check: Callable[[Run, AnyResult], AnyResult]) -> AnyResult:
    """The smoothed `result` of a run with its constants refitted, and then checked by `check`.

    If the first pass fitted badly, that may be its own fault. The checks then judge a second pass,
    which is given the refitted constants.
    """
    first = check(run, result)
    if run.scans is None or result.paths is None:
        return first
    poor = _fits_badly(first)
    with run.program.running():
        parents = Parents(run.program, run.scans)
        if parents.steps > MOST_STEP_NOISE:  # a live filter was planned on its first scans
            return with_checks(first, [_skipped("The parent's path is too long for that")])
        start = parents.start_from(result.paths)
        searches = poor and parents.constant and run.options.allowed.chooses
        starts = max(run.plan.starts, _STARTS_IF_LOST * searches)
        try:
            found = search(parents, start, starts, poor)
        except ImpossibleScan:
            return with_checks(first, [_skipped(_IMPOSSIBLE)])
        best, paths = found.modes[0], as_paths(parents, found, result.paths.times)
        last = np.append(np.diff(paths.times) > 0, True)
        columns = with_deviations(paths.names, *(x[last] for x in paths.moments))
        result = replace(result, parent=result.parent.assign(**columns), paths=paths)
        if not first.checks["passed"].all() or best.distance(start) > _LEFT_BEHIND:
            run, result = _second_pass(run, result, parents, best, last)
        names, _, slopes = parents.quantities(best.noise)
    result = check(run, result)
    result = replace(result, filtered=with_revisions(result.filtered, result.parent))
    in_doubt = found.votes < CONFIRMED and len(found.strays) > 0 and _fits_badly(result)
    rows, fitted = search_checks(found, in_doubt), slopes[-1][:, parents.free].any(1)
    if parents.constant and fitted.any():
        own = best, np.array(names)[fitted].tolist(), slopes[-1][fitted]
        factors, constancy = scatter(*own)
        if in_doubt:
            factors = disagreement(found, *own[1:])
        rows += [constancy, *unidentified(*own)]
        result = replace(result, parent=_widened(result.parent, factors, widening(result.checks)))
    return with_checks(result, rows)


def _fits_badly(result: AnyResult) -> bool:
    return any(not row.passed and row.check != WIDENING for row in check_rows(result.checks))


def _skipped(reason: str) -> Check:
    message = f"the constants were not refitted, so their error bars may be too narrow. {reason}"
    return Check("refit", "all", np.nan, np.nan, False, message)


def _second_pass(
    run: Run, result: AnyResult, parents: Parents, mode: Mode, last: np.ndarray
) -> tuple[Run, AnyResult]:
    """The run and the result with the fit, counts and evidence of a pass at a mode's constants.

    `last` (T,) marks the last scan of each time.
    """
    assert run.scans is not None
    noise = mode.noise[: len(mode.noise) - parents.steps]
    plan = replace(run.plan, gaussian=not parents.constant)
    program, record, counts = restarted(run.program, plan, noise, 0 * noise), FitRecord(), []
    try:
        for index, belief in enumerate(beliefs(program, run.scans)):
            record_fit(record, index, run.scans[index], belief)
            counts.append(belief.count_moments)
    except ImpossibleScan:
        return run, result
    # The likelihood at the mode, times the prior's mass within the posterior's width.
    volume = np.linalg.slogdet(mode.covariance[: len(noise), : len(noise)])[1]
    diagnostics = result.diagnostics.copy()
    evidence = belief.log_evidence + (volume - noise @ noise) / 2
    diagnostics.loc[diagnostics.index[-1], "log_evidence"] = evidence
    mean, variance = np.array(counts)[last].T
    table = result.counts.assign(mean=mean, variance=variance)
    return replace(run, record=record), replace(result, counts=table, diagnostics=diagnostics)


def _widened(
    table: pd.DataFrame, factors: dict[str, float], applied: dict[str, float]
) -> pd.DataFrame:
    """Error bars widened by these factors in all, where the checks have `applied` smaller ones."""
    more = {name: max(x / applied.get(name, 1.0), 1.0) for name, x in factors.items()}
    return table.assign(**{f"{name}_sd": x * table[f"{name}_sd"] for name, x in more.items()})
