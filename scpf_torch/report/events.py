"""TensorBoard's event files, and the kinds of event that the logs hold.

Events are written by the calling thread, so a full disk is an ordinary error.
"""

from __future__ import annotations

import math
import re
import time
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.custom_scalar import metadata as custom_scalars
from tensorboard.plugins.histogram import metadata as histograms
from tensorboard.plugins.text.summary_v2 import text_pb
from tensorboard.summary.writer.record_writer import RecordWriter
from tensorboard.util.tensor_util import make_tensor_proto

from scpf_torch.io.results.folder import writing_to

Fields: TypeAlias = dict[str, Any]  # those of one `Event`
_BUCKETS = 30  # as many as TensorBoard draws


class Log:
    """A new event file in a folder. It is open only while events are added."""

    def __init__(self, folder: Path, kind: str) -> None:
        # TensorBoard reads a folder's files in the order of their names, and each name only once.
        self.path = folder / f"events.out.tfevents.{time.time():.6f}.scpf-{kind}"
        with writing_to(folder):
            folder.mkdir(parents=True, exist_ok=True)
        self.add([{"file_version": "brain.Event:2"}, restart()])

    @classmethod
    def replacing(cls, folder: Path, kind: str) -> Log:
        """A log in place of those of earlier runs, which are emptied now and removed next time.

        TensorBoard's Python loader never gets past a file that was deleted while it was reading it.
        """
        earlier, log = list(folder.glob("events.out.tfevents.*.scpf-*")), cls(folder, kind)
        with writing_to(folder):
            for path in earlier:
                was_empty = not path.stat().st_size
                path.unlink()
                if not was_empty:
                    path.touch()
        return log

    def add(self, events: Sequence[Fields]) -> None:
        """Append events to the file."""
        with writing_to(self.path.parent), self.path.open("ab") as file:
            records, now = RecordWriter(file), time.time()
            for fields in events:
                records.write(Event(wall_time=now, **fields).SerializeToString())


def restart() -> Fields:
    """The event that makes TensorBoard discard the run's curves so far."""
    return {"step": 0, "session_log": SessionLog(status=SessionLog.START)}


def scalars(step: int, values: Mapping[str, float | None], prefix: str = "") -> Fields:
    """One point of each named curve. A value that is missing or not finite is left out."""
    finite = {tag: x for tag, x in values.items() if x is not None and math.isfinite(x)}
    entries = [Summary.Value(tag=prefix + tag, simple_value=x) for tag, x in finite.items()]
    return {"step": step, "summary": Summary(value=entries)}


def histogram(step: int, tag: str, draws: np.ndarray, description: str) -> Fields:
    """The histogram of finite draws (n,)."""
    low, high = float(draws.min()), float(draws.max())
    edges = np.unique(np.linspace(low, high, _BUCKETS + 1))[1:] if high > low else np.array([high])
    counts = np.bincount(edges.searchsorted(draws), minlength=len(edges))
    fields = {"min": low, "max": high, "bucket_limit": edges, "bucket": counts}
    fields |= {"num": len(draws), "sum": draws.sum(), "sum_squares": draws @ draws}
    metadata = histograms.create_summary_metadata(tag, description)
    return _single(step, tag=tag, histo=fields, metadata=metadata)


def image(step: int, tag: str, png: bytes) -> Fields:
    """A picture, from the bytes of a PNG file."""
    width, height = (int.from_bytes(png[start : start + 4]) for start in (16, 20))
    picture = Summary.Image(height=height, width=width, encoded_image_string=png)
    return _single(step, tag=tag, image=picture)


def charts(title: str, tags: Mapping[str, Sequence[str]]) -> Fields:
    """A layout for the tab Custom Scalars: for each name, one chart with the curves of its tags."""
    drawn = [
        {"title": name, "multiline": {"tag": [f"^{re.escape(tag)}$" for tag in together]}}
        for name, together in tags.items()
    ]
    layout = layout_pb2.Layout(category=[{"title": title, "chart": drawn}])
    return _single(
        0,
        tag=custom_scalars.CONFIG_SUMMARY_TAG,
        tensor=make_tensor_proto(layout.SerializeToString()),
        metadata=custom_scalars.create_summary_metadata(),
    )


def text(tag: str, table: pd.DataFrame) -> Fields:
    """A table as Markdown, which TensorBoard renders."""
    rows = [list(table), ["---"] * table.shape[1], *table.map(_cell).to_numpy().tolist()]
    return {"step": 0, "summary": text_pb(tag, "\n".join(f"| {' | '.join(x)} |" for x in rows))}


def _single(step: int, **value: Any) -> Fields:
    return {"step": step, "summary": Summary(value=[Summary.Value(**value)])}


def _cell(value: Any) -> str:
    shown = f"{value:.4g}" if isinstance(value, float) else escape(str(value), quote=False)
    return "".join(f"\\{mark}" if mark in "\\`*_[]|" else mark for mark in " ".join(shown.split()))
