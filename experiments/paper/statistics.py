"""Means over runs with their standard errors, and Markdown tables of them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Estimate:
    """A figure and its standard error, which is NaN where there is only one run."""

    value: float
    error: float

    def __format__(self, style: str) -> str:
        if math.isnan(self.value):
            return "-"
        return f"{self.value:{style}}" + (
            "" if math.isnan(self.error) else f" ± {self.error:{style}}"
        )


def per_run(table: pd.DataFrame, column: str, **where: object) -> pd.Series:
    """Each run's mean of a column, over the rows that have the given values.

    Scans of one run are correlated, and so are filters that saw the same scene. Only these
    means are independent, so every standard error starts from them.
    """
    for name, value in where.items():
        table = table[table[name].isin(value if isinstance(value, list) else [value])]
    return table.groupby("run")[column].mean()


def mean(values: pd.Series) -> Estimate:
    return Estimate(values.mean(), values.sem())


def ratio(top: pd.Series, bottom: pd.Series) -> Estimate:
    """The ratio of two means over the runs that both have, with the delta method's error."""
    top, bottom = top.dropna().align(bottom.dropna(), join="inner")
    if top.empty:
        return Estimate(math.nan, math.nan)
    value = top.mean() / bottom.mean()
    return Estimate(value, (top - value * bottom).sem() / bottom.mean())


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:], ""])
