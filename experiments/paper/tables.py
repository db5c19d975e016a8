"""The study's results as Markdown, from a table with one row for each scan of each run."""

from __future__ import annotations

import pandas as pd

from experiments.paper.statistics import markdown, mean, per_run, ratio

VARIANT = ["experiment", "filter", "likelihood"]
METHOD = ["experiment", "paths", "method"]


def errors_table(ours: pd.DataFrame, paper: pd.DataFrame) -> str:
    rows = []
    for names, runs in ours.groupby(VARIANT, sort=False):
        error, bound = per_run(runs, "error"), per_run(runs, "bound")
        theirs = mean(per_run(paper, "error", **dict(zip(VARIANT, names, strict=True))))
        count = mean(per_run(runs, "count") - per_run(runs, "true_count"))
        figures = theirs, mean(error), ratio(error, bound), count
        rows.append((*names, len(error), *(f"{figure:.2f}" for figure in figures)))
    header = ("runs", "paper's error, m", "error, m", "error / bound", "count - truth")
    return markdown((*VARIANT, *header), rows)


def times_table(ours: pd.DataFrame, paper: pd.DataFrame) -> str:
    rows = []
    for names, runs in ours.groupby(VARIANT, sort=False):
        where = dict(zip(VARIANT, names, strict=True))
        base = where | {"filter": "phd", "likelihood": "L1"}
        theirs, found = (
            ratio(per_run(table, "seconds", **where), per_run(table, "seconds", **base))
            for table in (paper, ours)
        )
        seconds = mean(per_run(paper, "seconds", **where))
        cost = mean(1000 * per_run(runs, "seconds"))
        rows.append((*names, f"{seconds:.2f}", f"{cost:.1f}", f"{theirs:.2f}", f"{found:.2f}"))
    header = ("paper, s", "ours, CPU ms a scan", "paper / its PHD L1", "ours / our PHD L1")
    return markdown((*VARIANT, *header), rows)


def accuracy_table(ours: pd.DataFrame) -> str:
    rows = []
    for names, runs in ours.groupby(METHOD, sort=False):
        error, bound = per_run(runs, "error"), per_run(runs, "bound")
        figures = (f"{figure:.2f}" for figure in (mean(bound), mean(error), ratio(error, bound)))
        rows.append((*names, len(error), *figures, f"{1000 * runs.seconds.mean():.1f}"))
    header = ("runs", "bound, m", "error, m", "error / bound", "CPU ms a scan")
    return markdown((*METHOD, *header), rows)


def coverage_table(ours: pd.DataFrame) -> str:
    rows = []
    for names, runs in ours.groupby(METHOD, sort=False):
        covered, error = 100 * per_run(runs, "covered"), per_run(runs, "error")
        rows.append((*names, len(covered), f"{mean(covered):.1f}", f"{mean(error):.2f}"))
    return markdown((*METHOD, "runs", "covered, %", "smoothed error, m"), rows)
