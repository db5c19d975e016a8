"""The study's pictures: means over the runs, against time."""

from __future__ import annotations

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.paper.claims import FILTERS


def error_and_count(ours: pd.DataFrame, paper: pd.DataFrame, title: str) -> Figure:
    """One experiment: a column for each likelihood, with the paper's curves dotted."""
    figure = Figure(figsize=(10, 7), layout="constrained")
    figure.suptitle(title)
    grid = figure.subplots(2, 2, sharex=True, sharey="row")
    for (errors, counts), likelihood in zip(grid.T, ("L1", "L2"), strict=True):
        found, plotted = (table[table.likelihood == likelihood] for table in (ours, paper))
        for index, name in enumerate(FILTERS):
            for axes, column in ((errors, "error"), (counts, "count")):
                colour = f"C{index}"
                _curve(axes, found[found["filter"] == name], column, name, colour)
                _curve(
                    axes, plotted[plotted["filter"] == name], column, f"{name}, paper", colour, ":"
                )
        _curve(errors, found, "bound", "bound", "black")
        _curve(counts, found, "true_count", "truth", "black")
        _curve(counts, plotted[plotted["filter"] == "truth"], "count", "truth, paper", "black", ":")
        errors.set_title(likelihood)
        counts.set_xlabel("time (s)")
    for axes, label in zip(grid[:, 0], ("sensor error (m)", "objects"), strict=True):
        axes.set_ylabel(label)
        axes.legend(fontsize="small")
    return figure


def error_by_method(ours: pd.DataFrame, title: str) -> Figure:
    """One experiment: a panel for each source of sensor paths."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    figure.suptitle(title)
    (row,) = figure.subplots(1, ours.paths.nunique(), sharey=True, squeeze=False)
    for axes, (paths, panel) in zip(row, ours.groupby("paths"), strict=True):
        for index, (method, rows) in enumerate(panel.groupby("method")):
            _curve(axes, rows, "error", str(method), f"C{index}")
        _curve(axes, panel, "bound", "bound", "black")
        axes.set(title=f"sensor paths: {paths}", xlabel="time (s)", ylabel="sensor error (m)")
        axes.legend(fontsize="small")
    return figure


def _curve(
    axes: Axes, rows: pd.DataFrame, column: str, label: str, colour: str, style: str = "-"
) -> None:
    """A mean, in a band of one standard error."""
    values = rows.groupby(["time", "run"])[column].mean().dropna().groupby("time")
    mean, error = values.mean(), values.sem()
    if not mean.empty:
        axes.plot(mean.index, mean, style, color=colour, label=label)
        axes.fill_between(mean.index, mean - error, mean + error, color=colour, alpha=0.15, lw=0)
