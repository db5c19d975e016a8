import math

import pandas as pd

from scpf_torch.checks.table import Check, check_table, widening, with_checks, without_checks
from scpf_torch.inference.tables import ResultTables
from scpf_torch.model.options import Options

BLANK = ResultTables(*[pd.DataFrame()] * 5, Options(), warnings=("earlier",))
ROWS = [
    Check.at_most("size", "sensor a", 3, 2, "too wide"),
    Check.at_least("found", "all scans", 0.9, 0.5, "found"),
    Check.at_most("bias", "all scans", math.nan, 1, "not measured"),
]


def test_only_failed_checks_become_warnings():
    result = with_checks(BLANK, ROWS)
    assert result.warnings == ("earlier", "too wide")
    assert result.checks["passed"].tolist() == [False, True, True]
    assert list(result.checks) == ["check", "where", "value", "limit", "passed", "message"]


def test_a_dropped_check_takes_its_warning_along():
    result = without_checks(with_checks(BLANK, ROWS), ["size"])
    assert result.warnings == ("earlier",)
    assert result.checks["check"].tolist() == ["found", "bias"]


def test_the_widening_is_read_from_the_table():
    assert widening(BLANK.checks) == widening(check_table(ROWS)) == {}
    assert widening(check_table([Check("widening", "x", 1.3, 2, True, "")])) == {"x": 1.3}
