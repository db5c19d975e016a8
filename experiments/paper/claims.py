"""The paper's claims, each as one figure and a rule that says whether it holds.

The figures are functions of a table with one row for each scan of each run. The paper's plotted
means fit the same table, as a single run, so both columns come from the same code.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import permutations

import pandas as pd

from experiments.paper.scenes import CHANGE_TIME, EXPERIMENTS
from experiments.paper.statistics import Estimate, markdown, mean, per_run, ratio

FILTERS = ("phd", "so-phd", "cphd")


def cost_of_l2(table: pd.DataFrame, column: str) -> Estimate:
    return ratio(per_run(table, column, likelihood="L2"), per_run(table, column, likelihood="L1"))


def spread_of_filters(table: pd.DataFrame) -> Estimate:
    errors = [per_run(table, "error", likelihood="L1", filter=name) for name in FILTERS]
    return max((ratio(*pair) for pair in permutations(errors, 2)), key=lambda x: x.value)


def lag_of_cphd(table: pd.DataFrame) -> Estimate:
    times = [CHANGE_TIME + later for later in range(3)]
    count = partial(per_run, table, "count", likelihood="L1", time=times)
    return mean(count(filter="cphd") - count(filter="phd"))


def fall_after_births(table: pd.DataFrame, likelihood: str) -> Estimate:
    error = partial(per_run, table, "error", likelihood=likelihood)
    return mean(error(time=CHANGE_TIME) - error(time=CHANGE_TIME + 2))


def undercount(table: pd.DataFrame) -> Estimate:
    count = partial(per_run, table, "count", likelihood="L2")
    return mean(count(filter=["phd", "cphd"]) - count(filter="so-phd"))


def above(figure: Estimate, level: float) -> bool:
    return figure.value > level + 2 * figure.error


@dataclass(frozen=True)
class Claim:
    text: str
    experiments: tuple[str, ...]
    measure: str
    figure: Callable[[pd.DataFrame], Estimate]
    holds: Callable[[Estimate], bool]

    def verdict(self, figure: Estimate) -> str:
        if math.isnan(figure.error):
            return "too few runs"
        return "holds" if self.holds(figure) else "does not hold"


CLAIMS = (
    Claim(
        "L1 beats L2",
        EXPERIMENTS,
        "error, L2 / L1",
        partial(cost_of_l2, column="error"),
        partial(above, level=1),
    ),
    Claim(
        "The filters are close under L1",
        EXPERIMENTS,
        "error, worst / best filter",
        spread_of_filters,
        lambda figure: figure.value <= 1.1 or not above(figure, 1),
    ),
    Claim(
        "CPHD is slow to follow the 14 deaths",
        ("2.1",),
        "count at times 15 to 17, CPHD - PHD",
        lag_of_cphd,
        partial(above, level=0.5),
    ),
    *(
        Claim(
            f"The error falls after the 15 births, {likelihood}",
            ("2.2",),
            "error in m, time 15 - time 17",
            partial(fall_after_births, likelihood=likelihood),
            partial(above, level=0),
        )
        for likelihood in ("L1", "L2")
    ),
    Claim(
        "Second-order PHD with L2 undercounts",
        EXPERIMENTS,
        "count under L2, other filters - it",
        undercount,
        partial(above, level=0.5),
    ),
    Claim(
        "L2 costs more",
        EXPERIMENTS,
        "CPU time, L2 / L1",
        partial(cost_of_l2, column="seconds"),
        partial(above, level=1),
    ),
)


def claims_table(ours: pd.DataFrame, paper: pd.DataFrame) -> str:
    rows = []
    for claim in CLAIMS:
        for experiment in sorted(set(claim.experiments) & set(ours.experiment)):
            theirs, found = (claim.figure(x[x.experiment == experiment]) for x in (paper, ours))
            figures = f"{theirs:.2f}", f"{found:.2f}"
            rows.append((claim.text, experiment, claim.measure, *figures, claim.verdict(found)))
    return markdown(("claim", "experiment", "figure", "paper", "ours", "verdict"), rows)
