"""The figures of a run: one for each section of the report, or all in one for a notebook."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import AutoLocator

from scpf_torch.checks.review import FILTER_CHECKS
from scpf_torch.checks.table import check_rows
from scpf_torch.report import render, rig, scene, series
from scpf_torch.report.view import View, has_pose

WIDTH, DPI = 10.0, 110
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "0.92",
    "text.usetex": False,
}


class Section(NamedTuple):
    """A figure's short name, its title and caption, its height in inches, and how to draw it."""

    name: str
    title: str
    caption: str
    height: float
    draw: Callable[[FigureBase], None]


class Picture(Figure):
    """A figure that a notebook shows without pyplot, which would keep every figure alive."""

    def png(self) -> bytes:
        """The figure as a PNG file."""
        file = io.BytesIO()
        with rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # a sensor's name, in any script
            # savefig would draw everything twice, the first time only to lay it out.
            FigureCanvasAgg(self).print_png(file, metadata={"Software": None})
        return file.getvalue()

    _repr_png_ = png


def sections(view: View) -> list[Section]:
    """The sections for which this run has something to show."""
    densities = [
        Section(
            name,
            name.capitalize(),
            f"The density in {name}.csv.",
            4.2,
            partial(scene.draw_density, view=view, table=table),
        )
        for name, table in scene.density_tables(view).items()
    ]
    rendered = _rendering(view)
    found = [
        _rig(view),
        _parent(view),
        rendered,
        _detections(view, close_up=rendered is None),
        *densities,
    ]
    found += [_objects(view), _filter(view), _checks(view)]
    return [section for section in found if section is not None]


def _rig(view: View) -> Section | None:
    if (table := rig.rig_table(view)) is None:
        return None
    return Section("rig", "Rig", rig.CAPTION, 4.2, partial(rig.draw_rig, view=view, table=table))


def _parent(view: View) -> Section | None:
    result = view.result
    if not result.quantities:
        return None
    source = "the whole recording" if result.options.smooth else "the scans so far"
    caption = f"What all objects share, estimated from {source}, with its 95% interval."
    if view.constants:
        caption += " For a constant, the dashed line is the final estimate, and the solid one uses"
        caption += " only the scans so far."
    if len(result.quantities) > series.MOST_QUANTITIES:
        caption += f" These are the first {series.MOST_QUANTITIES}; parent.csv has all."
    height = 3.0 * series.parent_grid(view)[0]
    return Section("parent", "Parent", caption, height, partial(series.draw_parent, view=view))


def _rendering(view: View) -> Section | None:
    if (found := render.rendering(view)) is None:
        return None
    draw = partial(render.draw_rendering, view=view, found=found)
    return Section("rendering", "Rendered images", render.CAPTION, 4.8, draw)


def _detections(view: View, close_up: bool) -> Section | None:
    if not (panes := scene.panes(view, close_up)):
        return None
    corrects = view.corrected is not None
    caption = "Before and after the parent's effect is removed." if corrects else "As read."
    draw = partial(scene.draw_detections, view=view, found=panes)
    return Section("detections", "Detections", caption, 4.2 * len(panes), draw)


def _objects(view: View) -> Section | None:
    rows, pose = len(view.result.objects), has_pose(view.result)
    if not (rows or pose):
        return None
    sampled = f": a sample of {scene.MOST_DOTS:,} rows" if rows > scene.MOST_DOTS else ""
    caption = f"The objects' estimated positions, scan by scan{sampled}."
    draw = partial(scene.draw_objects, view=view)
    return Section("objects", "Map" if pose else "Objects", caption, 6.0 if pose else 5.0, draw)


def _filter(view: View) -> Section:
    caption = "The number of objects with its 95% interval, and the log evidence of each scan."
    if view.result.diagnostics["effective_size"].isna().all():
        caption += " Nothing was sampled, so there is no effective sample size."
    if view.result.plan is not None:
        caption += f"\n{view.result.plan}"
    return Section("filter", "Filter", caption, 2.6, partial(series.draw_filter, view=view))


def _checks(view: View) -> Section | None:
    """None if the model dropped the filter's checks because another estimator gave its answer."""
    kept = any(row.check in FILTER_CHECKS for row in check_rows(view.result.checks))
    if not (kept and "matched" in view.result.diagnostics):
        return None
    caption = (
        "How well the scans fit the filter's predictions. An innovation is a detection less its "
        "prediction. The dashed lines are what the model expects. The mean innovation stays below "
        "its line if the parent is free to follow each scan."
    )
    return Section("checks", "Fit", caption, 4.2, partial(series.draw_checks, view=view))


def _thin_ticks(figure: Figure) -> None:
    """Use fewer ticks, as they take much of the time spent drawing."""
    for panel in figure.axes:
        for axis in (panel.xaxis, panel.yaxis):
            if isinstance(locator := axis.get_major_locator(), AutoLocator):
                locator.set_params(nbins=min(5, max(2, axis.get_tick_space())))


def picture(section: Section) -> Picture:
    """The figure of one section."""
    with rc_context(_STYLE):
        figure = Picture((WIDTH, section.height), DPI, layout="constrained")
        section.draw(figure)
        _thin_ticks(figure)
    if len(figure.axes) <= 2 and figure.axes[0].get_aspect() != "auto":
        figure.set_layout_engine("compressed")  # or a lone square panel would cling to one side
    return figure


def overview(parts: Sequence[Section]) -> Picture:
    """One figure with the sections one below the other."""
    heights = [section.height + 0.3 for section in parts]
    with rc_context(_STYLE):
        figure = Picture((WIDTH, sum(heights)), DPI, layout="constrained")
        rows = figure.subfigures(len(parts), squeeze=False, height_ratios=heights)
        for section, row in zip(parts, rows.flat, strict=True):
            row.suptitle(section.title, x=0.01, ha="left", fontweight="bold", fontsize=12)
            section.draw(row)
        _thin_ticks(figure)
    return figure
