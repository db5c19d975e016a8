"""TensorBoard logs: a live one while the filter runs, and a whole one of the result.

Events are written by the calling thread, so a full disk is an ordinary error.
"""

from __future__ import annotations

import json
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from scpf_torch.io.folder import writing_to
from scpf_torch.parent.filter import Estimate, ScanFilter
from scpf_torch.parent.observer import Observer
from scpf_torch.parent.tables import ResultTables

FOLDER = "tensorboard"
MOST_STEPS = 1000  # TensorBoard keeps no more of a scalar than this


class _Events:
    def __init__(self, file: Any) -> None:
        self._records = RecordWriter(file)
        self.add(file_version="brain.Event:2")

    def add(self, **fields: Any) -> None:
        self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())

    def scalars(self, step: int, values: Mapping[str, float | None]) -> None:
        finite = {tag: x for tag, x in values.items() if x is not None and math.isfinite(x)}
        entries = [Summary.Value(tag=tag, simple_value=x) for tag, x in finite.items()]
        self.add(step=step, summary=Summary(value=entries))


@contextmanager
def _events(folder: Path, kind: str) -> Iterator[_Events]:
    """TensorBoard reads a folder's files in the order of their names, and each name only once."""
    path = folder / FOLDER / f"events.out.tfevents.{time.time():.6f}.scpf-{kind}"
    path.parent.mkdir(exist_ok=True)
    with path.open("wb", buffering=-1 if kind == "result" else 0) as file:
        yield _Events(file)


class LiveLog(Observer):
    """Logs the causal estimate of up to `MOST_STEPS` scans, as they are filtered."""

    def __init__(self, events: _Events, times: np.ndarray, folder: Path) -> None:
        self._events, self._times, self._folder, self._stride = events, np.unique(times), folder, 1

    def start(self, tracker: ScanFilter, total: int) -> None:
        self._stride = math.ceil(total / MOST_STEPS)

    def step(self, tracker: ScanFilter, estimate: Estimate) -> None:
        if tracker.steps % self._stride:
            return
        values = {f"parent/{name}": x for name, x in estimate.parent.items()}
        values |= {f"parent/{name}_sd": x for name, x in estimate.parent_sd.items()}
        values |= {"count/mean": estimate.count_mean, "count/variance": estimate.count_variance}
        for name in ("effective_size", "log_evidence", "seconds"):
            values[f"filter/{name}"] = getattr(estimate, name)
        with writing_to(self._folder):
            self._events.scalars(int(self._times.searchsorted(estimate.time)), values)


@contextmanager
def live_log(folder: Path, times: np.ndarray) -> Iterator[LiveLog]:
    """An observer for scans at these times (T,). Its file is removed when the block ends."""
    try:
        with ExitStack() as stack:
            with writing_to(folder):
                events = stack.enter_context(_events(folder, "live"))
            yield LiveLog(events, times, folder)
    finally:
        with suppress(OSError):
            for path in (folder / FOLDER).glob("events.out.tfevents.*.scpf-live"):
                path.unlink()
            (folder / FOLDER).rmdir()


def write_log(
    folder: Path,
    result: ResultTables,
    summary: Mapping[str, Any],
    pictures: Mapping[str, bytes],
    trial: str,
) -> None:
    """Log a result's scalars against the rows of its parent, its PNG pictures, and its settings.

    `trial` names the run's row among the hparams.
    """
    times = result.parent.iloc[:, 0].to_numpy()
    tables = {"parent": result.parent, "count": result.counts, "filter": result.diagnostics}
    with _events(folder, "result") as events:
        for group, table in tables.items():
            table = table.drop_duplicates(result.time_name, keep="last").select_dtypes("number")
            rows = np.unique(np.linspace(0, len(table) - 1, MOST_STEPS).round().astype(int))
            tags = [f"{group}/{name}" for name in table.columns[1:]]
            for when, *values in table.iloc[rows].to_numpy(float).tolist():
                events.scalars(int(times.searchsorted(when)), dict(zip(tags, values, strict=True)))
        last = len(times) - 1
        for name, png in pictures.items():
            width, height = (int.from_bytes(png[start : start + 4]) for start in (16, 20))
            image = Summary.Image(height=height, width=width, encoded_image_string=png)
            events.add(step=last, summary=Summary(value=[{"tag": f"scene/{name}", "image": image}]))
        settings = {"model": summary["model"]} | summary["settings"]
        events.add(
            summary=hparams_pb({k: _hparam(x) for k, x in settings.items() if x is not None}, trial)
        )
        totals = ("log_evidence", "seconds_per_scan")
        events.scalars(last, {f"result/{name}": summary[name] for name in totals})


@contextmanager
def fit_log(folder: Path) -> Iterator[Callable[[Mapping[str, float]], None]]:
    """An `on_step` for `fit`, which logs the loss and each setting against the step."""
    steps = count()
    with _events(folder, "fit") as events:
        yield lambda row: events.scalars(next(steps), {f"fit/{k}": x for k, x in row.items()})


def _hparam(value: Any) -> bool | float | str:
    return value if isinstance(value, str | int | float) else json.dumps(value)
