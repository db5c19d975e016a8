"""The picture of a rig of cameras, with the objects that they saw."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import FigureBase

from scpf_torch.report.view import View, literal, sample

CAPTION = (
    "The cameras with the directions in which they look, and the objects coloured by label, seen "
    "along two of the world's axes. cameras.csv has the poses with their standard deviations."
)
_AHEAD, _MOST_DOTS = ["ahead_x", "ahead_y", "ahead_z"], 10_000


def rig_table(view: View) -> pd.DataFrame | None:
    """A model's table "cameras", if it gives each one's place and direction."""
    table = view.result.tables.get("cameras")
    return table if table is not None and {"camera", *"xyz", *_AHEAD} <= set(table) else None


def draw_rig(figure: FigureBase, view: View, table: pd.DataFrame) -> None:
    """Draw the rig along the axis in which it is flattest, and then along the next."""
    objects = view.result.objects.iloc[sample(len(view.result.objects), _MOST_DOTS)]
    places = table[[*"xyz"]].to_numpy()
    extents = np.ptp(np.r_[places, objects[[*"xyz"]].to_numpy()], axis=0)
    widest, middle, flattest = ("xyz"[k] for k in np.argsort(-extents))
    for panel, up in zip(figure.subplots(1, 2), (middle, flattest), strict=True):
        colours = objects["label"] % 10
        panel.scatter(objects[widest], objects[up], 2, colours, cmap="tab10", vmin=0, vmax=9, lw=0)
        for _, camera in table.iterrows():
            place = camera[[widest, up]].to_numpy(float)
            tip = place + extents.max() / 8 * camera[[f"ahead_{widest}", f"ahead_{up}"]].to_numpy(
                float
            )
            panel.plot(*np.c_[place, tip], "k-", marker="s", markevery=[0])
            panel.annotate(
                literal(str(camera["camera"])), place, (4, 6), textcoords="offset points"
            )
        panel.set(xlabel=widest, ylabel=up)
        panel.set_aspect("equal", "datalim")
