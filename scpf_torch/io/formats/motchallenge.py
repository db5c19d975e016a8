"""MOTChallenge boxes: frame, id, left, top, width, height, confidence and up to three more."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
import pandas as pd

from scpf_torch.io.tables.layout import Row, filled
from scpf_torch.io.tables.numerals import is_number
from scpf_torch.io.tables.options import WHITESPACE
from scpf_torch.io.tables.roles import Roles
from scpf_torch.io.tables.sheet import Floats, Mask
from scpf_torch.io.tables.text import TextSheet

PLACES = {"frame": 0, "x": 2, "y": 3, "width": 4, "height": 5, "score": 6}
IDENTITY = 1
SIDES = {"x": "width", "y": "height"}


def find_boxes(roles: Roles) -> None:
    """If the table holds boxes, give x and y to their corners and add roles for their sides."""
    if roles.chosen & {"x", "y"}:
        return
    if roles.sheet.tool == "MOTChallenge":
        # Its columns called x, y and z are world coordinates, which are -1 in 2-D.
        names = {"x": "bbleft", "y": "bbtop", "width": "bbwidth", "height": "bbheight"}
        places = {role: roles.keys.index(name) for role, name in names.items()}
    elif _has_the_shape(roles):
        roles.sheet.tool, places = "MOTChallenge", dict(PLACES)
        if "score" in roles.ignored:
            del places["score"]
        if "time" in roles.chosen:
            del places["frame"]
    else:
        return
    roles.index = places | roles.index
    roles.ignored.add("z")
    for axis in SIDES:
        roles.units[roles.index[axis]] = "px"
    roles.sheet.notes.append("each detection is the centre of its box")


def ignored_boxes(scores: Floats) -> Mask:
    """(R,) in ground truth, the confidence is 1 to consider a box and 0 to ignore it."""
    return (scores == 0) & np.isin(scores, (0, 1)).all() & (scores == 1).any()


def write_tracks(sheet: TextSheet, table: pd.DataFrame, path: Path) -> None:
    """Write the boxes as a tracker's result, which has each identity at most once in a frame.

    `table` has the `frame`, `label` and `probability` of each row. Boxes without a label are left
    out, since a scorer would take them for one more track, or refuse them.
    """
    best = table.sort_values("probability", ascending=False, kind="stable")
    keep = (table["label"] >= 0) & ~best.duplicated(["frame", "label"]).sort_index()
    changes = {IDENTITY: table["label"], PLACES["score"]: table["probability"]}
    sheet.write_rows({k: x.to_numpy(float) for k, x in changes.items()}, keep.to_numpy(), path)


def _has_the_shape(roles: Roles) -> bool:
    sheet = roles.sheet
    if not isinstance(sheet, TextSheet) or sheet.named or sheet.layout.delimiter == WHITESPACE:
        return False
    # A line above that speaks of x may be a header that was not understood.
    if any(re.search(rb"(?i)\bx\b", line) for _, line in sheet.layout.above):
        return False
    return sum(map(_is_box, sheet.layout.sample)) > 0.9 * len(sheet.layout.sample)


def _is_box(row: Row) -> bool:
    if len(row) < 7 or filled(row) > 10 or not all(map(is_number, row[:6])):
        return False
    counts = all(re.fullmatch(rb"-?\d+([.,]0*)?", cell) for cell in row[:2])
    return counts and not any(row[index].startswith(b"-") for index in (0, 4, 5))
