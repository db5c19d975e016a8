"""The pictures over time: the parent, the count, and the health of the filter."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from numpy.typing import ArrayLike

from scpf_torch.io.tables.sheet import Floats
from scpf_torch.report.view import View

MOST_QUANTITIES = 12
_MOST_POINTS = 1500
_SMOOTH_POINTS = 100  # a longer run's checks are averaged, as single scans are noisy
_Z95 = 1.959964


def parent_grid(view: View) -> tuple[int, int]:
    """The rows and columns of the parent's panels."""
    count = min(len(view.result.quantities), MOST_QUANTITIES)
    columns = count if count <= 3 else 3 if count % 2 or count > 8 else 2
    return math.ceil(count / columns), columns


def draw_parent(figure: FigureBase, view: View) -> None:
    """Each quantity with its 95% band. The band may be too thin to see, so its width is below."""
    result, constants, (rows, columns) = view.result, view.constants, parent_grid(view)
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows)
    for index, name in enumerate(result.quantities[:MOST_QUANTITIES]):
        # A constant's smoothed estimate is flat, so draw its causal estimate instead.
        table = result.filtered if name in constants and name in result.filtered else result.parent
        times = view.clock(table.iloc[:, 0])
        row, column = divmod(index, columns)
        top = figure.add_subplot(grid[2 * row, column])
        bottom = figure.add_subplot(grid[2 * row + 1, column], sharex=top)
        mean, half = table[name].to_numpy(float), _Z95 * table[f"{name}_sd"].to_numpy(float)
        _band(top, times, mean, half)
        top.set_title(view.label(name))
        if name in constants:
            top.set_title(f"{view.label(name)} = {view.final_value(name)}")
            top.axhline(result.parent[name].iloc[-1], color="C3", linewidth=0.8, linestyle="--")
        top.tick_params(labelbottom=False)
        _line(bottom, times, half, color="0.35")
        bottom.set(ylabel="± 95%", xlabel=view.time_label if row == rows - 1 else "")
        bottom.set_ylim(bottom=0)


def draw_filter(figure: FigureBase, view: View) -> None:
    """The count, the effective sample size where there are particles, and each step's evidence."""
    counts, steps = view.result.counts, view.result.diagnostics
    has_particles = bool(steps["effective_size"].notna().any())
    panels = list(figure.subplots(1, 2 + has_particles))
    for panel in panels:
        panel.set_xlabel(view.time_label)
    half = _Z95 * np.sqrt(counts["variance"].to_numpy(float).clip(0))
    _band(panels[0], view.clock(counts.iloc[:, 0]), counts["mean"].to_numpy(float), half)
    panels[0].set_title("objects")
    panels[0].set_ylim(bottom=0)
    times = view.clock(steps.iloc[:, 0])
    if has_particles:
        _line(panels[1], times, steps["effective_size"], color="C2")
        particles = (view.result.plan or view.result.options).particles
        most = max(particles, steps["effective_size"].max())
        panels[1].set(title="effective sample size", ylim=(0, 1.05 * most))
    _line(panels[-1], times, np.diff(steps["log_evidence"], prepend=0.0), color="C4")
    panels[-1].set_title("log evidence of each step")


def draw_checks(figure: FigureBase, view: View) -> None:
    """The innovations and the counts over time, against what the model predicts."""
    steps = view.result.diagnostics
    times = view.clock(steps.iloc[:, 0])
    width = max(len(steps) // _SMOOTH_POINTS, 1)
    matched = steps["matched"]

    def running(values: pd.Series) -> pd.Series:
        return values.rolling(width, min_periods=1, center=True).mean()

    size, bias, found, left = figure.subplots(2, 2, sharex=True).flat
    for panel, name, title, weights in (
        (size, "innovation_size", "size of the innovations, over the stated one", matched),
        (bias, "innovation_bias", "mean innovation, over its standard error", matched.clip(0, 1)),
    ):
        _line(panel, times, (running(weights * steps[name] ** 2) / running(weights)) ** 0.5, "C0")
        panel.axhline(1.0, color="0.2", linewidth=1, linestyle="--")
        panel.set_title(title)
    for panel, name in ((found, "matched"), (left, "unexplained")):
        _line(panel, times, running(steps[name]), "C0")
        _line(panel, times, running(steps[f"expected_{name}"]), "0.2")
        panel.lines[-1].set_linestyle("--")
        panel.set(title=f"{name} detections in a scan", xlabel=view.time_label)
    for panel in (size, bias, found, left):
        panel.set_ylim(0, 1.05 * panel.get_ylim()[1])


def _envelope(times: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """The minimum and maximum in each of `_MOST_POINTS` bins, so that no peak is lost."""
    starts = np.unique(np.linspace(0, len(times), _MOST_POINTS, endpoint=False).astype(int))
    return times[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def _line(panel: Axes, times: Floats, values: ArrayLike, color: str) -> None:
    heights = np.asarray(values, dtype=np.float64)
    if len(times) > 2 * _MOST_POINTS:
        times, low, high = _envelope(times, heights, heights)
        times, heights = times.repeat(2), np.column_stack([low, high]).ravel()
    panel.plot(times, heights, color=color, linewidth=1, marker="." if len(times) == 1 else "")


def _band(panel: Axes, times: Floats, mean: Floats, half: Floats) -> None:
    panel.fill_between(*_envelope(times, mean - half, mean + half), alpha=0.25, linewidth=0)
    _line(panel, times, mean, "C0")
