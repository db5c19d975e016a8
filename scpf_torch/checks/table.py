"""The table `Result.checks`, and how a model's `refine` adds to it or takes from it."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from scpf_torch.inference.tables import ResultTables

AnyResult = TypeVar("AnyResult", bound=ResultTables)
WIDENING = "widening"  # the check whose rows hold the factor on each quantity's error bars


class Check(NamedTuple):
    """A row of `Result.checks`.

    Attributes:
        check: A short name, which the rows of one kind share.
        where: The sensor, axis, quantity or scans that it is about.
        value: What was measured.
        limit: The value beyond which it fails.
        passed: Whether it held.
        message: A sentence that stands alone. If it failed: where, by how much, and what to try.
    """

    check: str
    where: str
    value: float
    limit: float
    passed: bool
    message: str

    @classmethod
    def at_most(cls, check: str, where: str, value: float, limit: float, message: str) -> Check:
        """A row that fails above its limit. NaN, for what could not be measured, passes."""
        return cls(check, where, float(value), float(limit), not value > limit, message)

    @classmethod
    def at_least(cls, check: str, where: str, value: float, limit: float, message: str) -> Check:
        """A row that fails below its limit. NaN passes."""
        return cls(check, where, float(value), float(limit), not value < limit, message)


def check_table(rows: Iterable[Check] = ()) -> pd.DataFrame:
    """The rows as a table, whose columns have the same types even if there are none."""
    columns = list(zip(*rows, strict=True)) or [()] * len(Check._fields)
    kinds = zip(Check._fields, columns, (str, str, float, float, bool, str), strict=True)
    return pd.DataFrame({name: np.array(values, kind) for name, values, kind in kinds}, copy=False)


def check_rows(table: pd.DataFrame) -> list[Check]:
    """The inverse of `check_table`."""
    return [Check(*row) for row in table.to_numpy(object).tolist()]


def with_checks(result: AnyResult, rows: Iterable[Check]) -> AnyResult:
    """The result with these rows added, and the messages of those that failed as warnings."""
    rows = list(rows)
    warnings = dict.fromkeys([*result.warnings, *(row.message for row in rows if not row.passed)])
    table = check_table([*check_rows(result.checks), *rows])
    return replace(result, checks=table, warnings=tuple(warnings))


def without_checks(result: AnyResult, names: Collection[str]) -> AnyResult:
    """The result without the checks of these names, or their warnings.

    This is for checks that do not bear on the answer, as when another estimator has replaced it.
    """
    rows = check_rows(result.checks)
    dropped = {row.message for row in rows if row.check in names}
    return replace(
        result,
        checks=check_table(row for row in rows if row.check not in names),
        warnings=tuple(warning for warning in result.warnings if warning not in dropped),
    )


def widening(checks: pd.DataFrame) -> dict[str, float]:
    """The factor by which each quantity's error bars were widened. Those left out were not."""
    return {row.where: row.value for row in check_rows(checks) if row.check == WIDENING}
