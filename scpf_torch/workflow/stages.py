"""The stages that turn a filtered run into its result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from scpf_torch.checks.hindsight import lapses, mended
from scpf_torch.checks.record import FitRecord, record_fit
from scpf_torch.checks.review import reviewed
from scpf_torch.checks.table import check_rows, check_table
from scpf_torch.inference.belief import belief_of
from scpf_torch.inference.convergence import convergence
from scpf_torch.inference.queries import distinct_constants
from scpf_torch.inference.smc import ImpossibleScan
from scpf_torch.inference.static.rejuvenation import Rejuvenated
from scpf_torch.refit.stage import refit
from scpf_torch.smoothing.run import Run
from scpf_torch.smoothing.smoothers import smoother_named
from scpf_torch.workflow.result import Result


def finish(run: Run, refine: Callable[[Result], Result] = lambda result: result) -> Result:
    """The stages after the filter, in their order. `refine` is the model's own last word."""
    result = tabulate(run)
    result = smooth(run, result, "before checks")
    result = refit(run, result, check) if run.plan.refit else check(run, result)
    result = smooth(run, result, "before refine")
    result = refine(result)
    return smooth(run, result, "last")


def tabulate(run: Run) -> Result:
    """The causal estimates, as the result that the later stages improve."""
    result = Result(**vars(run.filtered))
    return replace(result, plan=run.plan, estimator=run.plan.estimator, warnings=run.plan.warnings)


def smooth(run: Run, result: Result, stage: str) -> Result:
    """Run the plan's smoothers of one stage. The result's plan keeps those that had an effect."""
    for name in run.plan.smoothers:
        if (smoother := smoother_named(name)).stage != stage:
            continue
        before, result = result, smoother.run(run, result)
        if result is before and result.plan is not None:
            others = tuple(x for x in result.plan.smoothers if x != name)
            result = replace(result, plan=replace(result.plan, smoothers=others))
    return result


def check(run: Run, result: Result) -> Result:
    """Add the checks of the inference and of the model's fit, and widen error bars to match."""
    rows = convergence(result, run.plan, distinct_constants(run.program, run.state))
    failed = rows["message"][~rows["passed"]]
    checks = [*check_rows(rows), *check_rows(result.checks)]
    result = replace(result, checks=check_table(checks), warnings=(*result.warnings, *failed))
    causal = reviewed(result, run.record, run.model)
    if not (run.options.smooth and isinstance(run.method, Rejuvenated) and lapses(causal)):
        return causal
    try:
        record, log_evidence = _replayed(run, run.method)
    except ImpossibleScan:
        return causal
    return mended(causal, reviewed(result, record, run.model), log_evidence)


def _replayed(run: Run, method: Rejuvenated) -> tuple[FitRecord, float]:
    """The fit of the scans with the static sites drawn near their posterior from the start.

    Also returns the log evidence, by importance sampling.
    """
    assert run.scans is not None
    record = FitRecord()
    with run.program.running():
        state, log_ratios = method.redrawn(run.state, run.scans[0])
        for index, scan in enumerate(run.scans):
            state, info = method.inner.step(state, scan)
            record_fit(record, index, scan, belief_of(method, state, info))
        return record, float((log_ratios + state.earlier + state.latest).logsumexp(0))
