"""Columns that part the rows into groups which may not belong together, and restarting frames."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from scpf_torch.io.tables.extras import SOURCES
from scpf_torch.io.tables.grouping import named_codes
from scpf_torch.io.tables.restarts import counting_column, find_restart
from scpf_torch.io.tables.sheet import MOST_CATEGORIES, Floats, Indices, Mask, shown
from scpf_torch.io.tables.values import Values

ACQUISITION = "filenumber"  # SMAP's column for the file that each row was loaded from


def unused_labels(values: Values, kept: Mask) -> dict[int, pd.Categorical]:
    """(R,) by column, the labels in each column without a role that vary among the kept rows."""
    found = {}
    for index, labels in values.sheet.categories(values.roles.free()).items():
        # A group that is written as 1.0 is the group 1, as for `--only`.
        names = [re.sub(r"^(\d+)[.,]0+$", r"\1", name) for name in labels.categories]
        labels = pd.Categorical(names)[labels.codes]
        if np.count_nonzero(np.bincount(labels.codes[kept])) > 1:
            found[index] = labels
    return found


def labels_in(labels: pd.Categorical, rows: Indices) -> pd.Categorical:
    """The labels of some rows, without the categories that none of them has."""
    codes = labels.codes[rows]
    # Counting spares the sort that `remove_unused_categories` would make.
    used = np.bincount(codes, minlength=len(labels.categories)) > 0
    places = (used.cumsum() - 1).astype(codes.dtype)
    return pd.Categorical.from_codes(places[codes], labels.categories[used])


def source_labels(values: Values, role: str, kept: Mask) -> dict[int, pd.Categorical]:
    """As `unused_labels`, for the column of channels or of sensors."""
    if role not in values.columns:
        return {}
    names, codes = named_codes(values.columns[role], kept)
    if not 1 < len(names) <= MOST_CATEGORIES:
        return {}
    return {values.roles.index[role]: pd.Categorical.from_codes(np.where(kept, codes, 0), names)}


def acquisitions_as_channels(values: Values, labels: dict[int, pd.Categorical], kept: Mask) -> None:
    """Let the numbers of several acquisitions serve as the channel, unless the channel varies."""
    roles = values.roles
    index = next((index for index in labels if roles.keys[index] == ACQUISITION), None)
    if index is None or "channel" in roles.ignored | roles.chosen:
        return
    if "channel" not in values.columns or len(named_codes(values.columns["channel"], kept)[0]) < 2:
        found = labels.pop(index)
        values.columns["channel"] = pa.array(list(found.categories)).take(found.codes)
        roles.index["channel"] = index


def settle_restarts(
    values: Values, clock: str, points: Floats, labels: dict[int, pd.Categorical], kept: Mask
) -> None:
    """Where the clock starts again down the rows, take a column that counts on, or else warn."""
    roles, sheet, rows = values.roles, values.sheet, np.flatnonzero(kept)
    part = slice(None) if kept.all() else rows  # a slice copies nothing
    times, sources = values.columns[clock][part], np.zeros(len(rows), np.int64)
    if (np.diff(times) >= 0).all():
        return
    for role in SOURCES:
        if role in values.columns:
            names, codes = named_codes(values.columns[role], kept)
            sources = sources * len(names) + codes[part]
    restart = find_restart(times, points[part], sources, clock == "frame")
    if restart is None:
        return
    row = int(rows[restart])
    found = f"{roles.name(clock)} starts again at {sheet.where(row)}"
    may_replace = clock == "frame" and clock not in roles.chosen
    if may_replace and (counting := counting_column(sheet, roles.free(), rows, times)):
        roles.index[clock], values.columns[clock] = counting[0], np.full(len(kept), np.nan)
        values.columns[clock][rows] = counting[1]
        sheet.notes.append(f"{found}, so the frame is {roles.name(clock)}, which counts on")
    elif not roles.ignored & set(SOURCES):
        above = rows[restart - 1]
        parting = [index for index, x in labels.items() if x[row] != x[above]]
        # The column that changes least often is the one that names the recording.
        index = min(parting, key=lambda i: np.count_nonzero(np.diff(labels[i].codes)), default=None)
        apart = "split the file"
        if index is not None:
            found += f", where column {shown(sheet.names[index])} changes"
            apart = f"run each with --only {shown(sheet.names[index] + '=' + labels[index][row])}"
        sheet.warnings.append(
            f"{found}, and the rows on both sides were read as simultaneous. If they are separate "
            f"recordings, {apart}. If one follows the other, name a column that counts on with "
            "--column frame=NAME or time=NAME. If they were recorded together, say so with "
            "--column channel=none"
        )
