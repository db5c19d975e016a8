"""A scene that was lost only until the sampled constants were found.

No particle may hold the time of a change when it comes, or a narrow mode of a wide prior at the
first scan. A later move finds it and replays the past, so the smoothed answer is sound, while the
record of the fit still shows the lapse.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from scpf_torch.checks.table import AnyResult, Check, check_rows, with_checks
from scpf_torch.inference.tables import ResultTables

HINDSIGHT = "hindsight"
_LAPSES = ("lost", "vanished")
_FAR = 5.0  # a filtered estimate that was revised by more deviations than this was wrong


def lapses(result: ResultTables) -> list[Check]:
    """The failed checks which say that the filter lost the scene."""
    return [row for row in check_rows(result.checks) if row.check in _LAPSES and not row.passed]


def with_revisions(filtered: pd.DataFrame, smoothed: pd.DataFrame) -> pd.DataFrame:
    """Filtered estimates, whose error bar is the distance to the smoothed one where that is far."""
    filtered = filtered.copy()
    for name in filtered.columns[1::2]:
        apart, deviation = abs(filtered[name] - smoothed[name]), filtered[f"{name}_sd"]
        filtered[f"{name}_sd"] = np.where(apart > _FAR * deviation, apart, deviation)
    return filtered


def mended(causal: AnyResult, replayed: AnyResult, log_evidence: float) -> AnyResult:
    """The result as checked with the final constants, if it then passes; else the `causal` one.

    Where a filtered estimate was far from the smoothed one, that distance becomes its deviation.
    The filter's own evidence has paid for the lapse, so the replay's takes its place.
    """
    if not replayed.checks["passed"].all():
        return causal
    filtered, lapse = with_revisions(replayed.filtered, replayed.parent), lapses(causal)[0]
    message = (
        f"{lapse.where}: the filter lost the scene until it had found the constants. With their "
        "final values every scan fits, but the filtered estimates and the counts there are poor"
    )
    diagnostics = causal.diagnostics.copy()
    diagnostics.loc[diagnostics.index[-1], "log_evidence"] = log_evidence
    result = replace(replayed, filtered=filtered, diagnostics=diagnostics)
    return with_checks(result, [lapse._replace(check=HINDSIGHT, passed=True, message=message)])
