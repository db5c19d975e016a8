"""The pictures in space: the detections before and after correction, and the objects."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import FigureBase

from scpf_torch.io.tables.sheet import Floats
from scpf_torch.report.view import View, cartesian, has_pose, literal, sample

MOST_DOTS = 40_000
_BINS = 300
_MOST_ELLIPSES = 80  # more would hide the tracks
_MOST_SENSORS = 10


class Pane(NamedTuple):
    """One row of the figure: a two-dimensional view of the R detections.

    Attributes:
        labels: The labels of the two axes.
        clouds: (R, 2) the detections as read and, if the model corrects them, as corrected.
        window: (2, 2) the lower and upper corner.
        to_scale: Whether both axes have one scale.
        remark: What to add to the title.
    """

    labels: tuple[str, str]
    clouds: list[Floats]
    window: Floats
    to_scale: bool
    remark: str = ""


def panes(view: View, close_up: bool = True) -> list[Pane]:
    """The whole field, a close-up if the correction is too small to see in that, and x-z."""
    recording = view.recording
    if recording is None or not len(recording.points):
        return []
    clouds = [recording.points] + ([] if view.corrected is None else [view.corrected])
    names = recording.axes
    positions = view.sensor_positions
    if names == ("range", "bearing") and {*(recording.sensors or [""])} <= {*positions}:
        origins = np.array([positions[name][:2] for name in recording.sensors or ()], dtype=float)
        clouds = [origins[recording.scan_of_point] + cartesian(*cloud.T) for cloud in clouds]
        names = ("x", "y")
    if len(names) == 1:
        times = view.clock(recording.times)[recording.scan_of_point]
        clouds = [np.column_stack([times, cloud]) for cloud in clouds]
        return [Pane((view.time_label, view.label(names[0])), clouds, _window(clouds), False)]
    flat, spatial = [cloud[:, :2] for cloud in clouds], names[:2] == ("x", "y")
    whole = Pane((view.label(names[0]), view.label(names[1])), flat, _window(flat), spatial)
    found = [whole, *(_close_up(whole) if close_up and spatial and len(clouds) == 2 else [])]
    if len(names) > 2:
        side = [cloud[:, 0:3:2] for cloud in clouds]
        found.append(Pane((whole.labels[0], view.label(names[2])), side, _window(side), False))
    return found


def _window(clouds: list[Floats]) -> Floats:
    low = np.array([min(np.nanmin(cloud[:, axis]) for cloud in clouds) for axis in (0, 1)])
    high = np.array([max(np.nanmax(cloud[:, axis]) for cloud in clouds) for axis in (0, 1)])
    margin = np.where(high > low, 0.02 * (high - low), np.maximum(0.5, 1e-6 * np.abs(low)))
    return np.array([low - margin, high + margin])


def _close_up(whole: Pane) -> list[Pane]:
    """A square about the busiest spot, wide enough to hold its trail before correction."""
    before, after = (cloud[sample(len(cloud), 5 * MOST_DOTS)] for cloud in whole.clouds)
    field = np.ptp(whole.window, axis=0).max()
    half = max(1.2 * float(np.abs(before - after).max()), field / 2000)
    cells = ((after - whole.window[0]) // half).astype(np.int64) @ [1 << 20, 1]
    names, counts = np.unique(cells, return_counts=True)
    centre = np.median(after[cells == names[counts.argmax()]], axis=0)
    apart = np.sort(np.abs(after - centre).max(axis=1))
    half = max(half, 1.2 * apart[min(200, len(apart) // 30)])  # enough dots to show a shape
    if not half < field / 8:
        return []
    return [whole._replace(window=np.array([centre - half, centre + half]), remark=", close up")]


def draw_detections(figure: FigureBase, view: View, found: list[Pane]) -> None:
    """Draw each pane as a row, with the detections before and after correction."""
    grid = figure.subplots(len(found), len(found[0].clouds), squeeze=False)
    for pane, row in zip(found, grid, strict=True):
        low, high = pane.window
        inside = [
            np.flatnonzero((x >= low[0]) & (x <= high[0]) & (y >= low[1]) & (y <= high[1]))
            for x, y in (cloud.T for cloud in pane.clouds)
        ]
        if max(map(len, inside)) > MOST_DOTS:
            key, meaning = _densities(row, pane, inside), "detections in a bin"
        else:
            key, meaning = _dots(row, pane, inside, view), view.time_label
        for panel, title in zip(row, ("as read", "corrected"), strict=False):
            panel.set(title=title + pane.remark, xlabel=pane.labels[0], ylabel=pane.labels[1])
            panel.set(xlim=pane.window[:, 0], ylim=pane.window[:, 1])
            panel.set_aspect("equal" if pane.to_scale and _is_squarish(pane.window) else "auto")
            panel.grid(False)
        if key is not None:
            figure.colorbar(key, ax=row, label=meaning, shrink=0.8, aspect=30, pad=0.02)


def _is_squarish(window: Floats) -> bool:
    width, height = np.ptp(window, axis=0)
    return bool(0.2 < width / height < 5)


def _densities(row: list[Axes], pane: Pane, inside: list[np.ndarray]) -> Any:
    images, (low, high) = [], pane.window
    for cloud, chosen in zip(pane.clouds, inside, strict=True):
        x, y = (
            ((cloud[chosen, k] - low[k]) * (_BINS / (high[k] - low[k])))
            .astype(int)
            .clip(0, _BINS - 1)
            for k in (0, 1)
        )
        images.append(np.bincount(y * _BINS + x, minlength=_BINS**2).reshape(_BINS, _BINS))
    norm = LogNorm(0.3, max(2, *(image.max() for image in images)))  # so that 1 is not black
    for panel, image in zip(row, images, strict=True):
        panel.set_facecolor("black")
        extent = (low[0], high[0], low[1], high[1])
        key = panel.imshow(image, "inferno", norm, origin="lower", extent=extent)
    return key


def _dots(row: list[Axes], pane: Pane, inside: list[np.ndarray], view: View) -> Any:
    """Dots coloured by sensor if there are a few sensors. Else by time, whose scale is returned."""
    recording = view.recording
    assert recording is not None
    times, scans = view.clock(recording.times), recording.scan_of_point
    names, sensors = np.unique(recording.sensors or [""], return_inverse=True)
    by_sensor = 1 < len(names) <= _MOST_SENSORS
    values = sensors if by_sensor else times
    norm = Normalize(-0.5, 9.5) if by_sensor else Normalize(times[0], times[-1])
    size, palette = _dot_size(max(map(len, inside))), "tab10" if by_sensor else "viridis"
    for panel, cloud, chosen in zip(row, pane.clouds, inside, strict=True):
        chosen = chosen[sample(len(chosen), MOST_DOTS)]
        x, y = cloud[chosen].T
        key = panel.scatter(x, y, size, values[scans[chosen]], cmap=palette, norm=norm, lw=0)
    if not by_sensor:
        return key
    marks = [row[-1].scatter([], [], color=f"C{index}", s=12) for index in range(len(names))]
    row[-1].legend(marks, map(literal, names), loc="upper left", bbox_to_anchor=(1, 1))
    return None


def _dot_size(count: int) -> float:
    return float(np.clip(150 / np.sqrt(count + 1), 1.2, 12))


def draw_objects(figure: FigureBase, view: View) -> None:
    """Where objects were estimated to be, with the path of a parent that is a pose."""
    objects, parent, panel = view.result.objects, view.result.parent, figure.subplots()
    clock, states = objects.columns[0], [name for name in objects if f"{name}_sd" in objects]
    planar = len(states) > 1 and states[1] != "vx"
    some = objects.iloc[sample(len(objects), MOST_DOTS)]
    times, span = view.clock(some[clock]), view.clock(parent.iloc[[0, -1], 0])
    x, y = (some[states[0]], some[states[1]]) if planar else (times, some[states[0]])
    size = _dot_size(len(some))
    if view.on_map is not None:
        seen = view.on_map[sample(len(view.on_map), MOST_DOTS)]
        panel.scatter(
            seen[:, 0], seen[:, 1], size, "0.75", lw=0, label="detections, placed by the pose"
        )
    key = panel.scatter(x, y, size, times, norm=Normalize(*span), lw=0)
    if not planar:
        panel.set(xlabel=view.time_label, ylabel=view.label(states[0]))
        return
    figure.colorbar(key, ax=panel, label=view.time_label, shrink=0.8, aspect=30, pad=0.02)
    final = objects[objects[clock] == objects[clock].max()]
    if 0 < len(final) <= 1000:
        ring: dict[str, Any] = {
            "s": 40,
            "facecolors": "none",
            "edgecolors": "C3",
            "linewidths": 0.8,
        }
        panel.scatter(final[states[0]], final[states[1]], label="at the end", **ring)
    if "extent_major" in objects:
        _draw_ellipses(panel, objects.iloc[sample(len(objects), _MOST_ELLIPSES)], states)
    if has_pose(view.result):
        path = parent.iloc[:: 1 + len(parent) // MOST_DOTS]
        panel.plot(path["x"], path["y"], color="0.25", linewidth=0.7, label="the sensor's path")
    panel.set(xlabel=view.label(states[0]), ylabel=view.label(states[1]))
    if states[:2] == ["x", "y"]:
        _keep_scale(panel)
    if panel.get_legend_handles_labels()[0]:
        panel.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)


def _draw_ellipses(panel: Axes, objects: pd.DataFrame, states: list[str]) -> None:
    """Two standard deviations of the extent of each of these rows of extended objects."""
    widths, heights = (4 * objects[f"extent_{axis}"].to_numpy() for axis in ("major", "minor"))
    angles, centres = np.degrees(objects["extent_angle"].to_numpy()), objects[states[:2]].to_numpy()
    style: dict[str, Any] = {"facecolors": "none", "edgecolors": "0.3", "linewidths": 0.6}
    ellipses = EllipseCollection(
        widths,
        heights,
        angles,
        units="xy",
        offsets=centres,
        offset_transform=panel.transData,
        **style,
    )
    panel.add_collection(ellipses, autolim=False)
    panel.plot([], [], color="0.3", linewidth=0.6, label="extent, to 2 standard deviations")


def density_tables(view: View) -> dict[str, pd.DataFrame]:
    """Those of a model's own tables that give a `density` on a grid of x or of x and y."""
    return {
        name: table
        for name, table in view.result.tables.items()
        if {"x", "density"} <= set(table.columns) and len(table)
    }


def draw_density(figure: FigureBase, view: View, table: pd.DataFrame) -> None:
    """A density over x and y, as its mean over any other axis."""
    panel = figure.subplots()
    if "y" not in table:
        panel.plot(table.groupby("x")["density"].mean())
        panel.set(xlabel=view.label("x"), ylabel="density", ylim=(0, None))
        return
    grid = table.pivot_table("density", "y", "x")
    key = panel.pcolormesh(grid.columns, grid.index, grid.to_numpy(), vmin=0, shading="nearest")
    figure.colorbar(key, ax=panel, label="density", shrink=0.8, aspect=30, pad=0.02)
    panel.set(xlabel=view.label("x"), ylabel=view.label("y"))
    _keep_scale(panel)


def _keep_scale(panel: Axes) -> None:
    squarish = _is_squarish(np.array([panel.get_xlim(), panel.get_ylim()]).T)
    panel.set_aspect("equal", "box" if squarish else "datalim")
