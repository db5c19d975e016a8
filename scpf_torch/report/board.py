"""TensorBoard logs: the causal estimate while the filter runs, and then the result in its place.

A run has one file, to which the result is added after a mark that makes TensorBoard forget the
curves so far: its Python loader never gets past a file that was deleted while it was reading it.
Events are written by the calling thread, so a full disk is an ordinary error.
"""

from __future__ import annotations

import json
import math
import shutil
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from html import escape
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.plugins.text.summary_v2 import text_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from scpf_torch.calibration.fitted import Fit
from scpf_torch.inference.filter import Estimate, ScanFilter
from scpf_torch.inference.observer import Observer
from scpf_torch.inference.tables import ResultTables
from scpf_torch.io.results import plain
from scpf_torch.io.results.folder import earlier_files, writing_to
from scpf_torch.model.options import Options

FOLDER = "tensorboard"
MOST_STEPS = 1000  # TensorBoard keeps no more of a scalar than this
_FILTER_COLUMNS = ("effective_size", "log_evidence", "components", "seconds")
# TensorBoard's table of runs opens on five hparams, those that differ first, and on five scalars,
# each in the order of their names. So the outcome's tags begin with a capital, and the options
# that are seldom changed get a prefix from the end of the alphabet.
_OUTCOME, _SELDOM = "Results/", "technical/"
_OFTEN = ("filter", "method", "particles", "seed")


class Log:
    """A new event file in a folder. It is open only while events are added."""

    def __init__(self, folder: Path, kind: str) -> None:
        # TensorBoard reads a folder's files in the order of their names, and each name only once.
        self.path = folder / f"events.out.tfevents.{time.time():.6f}.scpf-{kind}"
        with writing_to(folder):
            folder.mkdir(parents=True, exist_ok=True)
        self.add([{"file_version": "brain.Event:2"}, _restart()])

    @classmethod
    def replacing(cls, folder: Path, kind: str) -> Log:
        """A log in place of those of earlier runs, which are emptied now and removed next time."""
        earlier, log = list(folder.glob("events.out.tfevents.*.scpf-*")), cls(folder, kind)
        with writing_to(folder):
            for path in earlier:
                was_empty = not path.stat().st_size
                path.unlink()
                if not was_empty:
                    path.touch()
        return log

    def add(self, events: list[dict[str, Any]]) -> None:
        """Append events, each given by its fields."""
        with writing_to(self.path.parent), self.path.open("ab") as file:
            records, now = RecordWriter(file), time.time()
            for fields in events:
                records.write(Event(wall_time=now, **fields).SerializeToString())


def _restart() -> dict[str, Any]:
    return {"step": 0, "session_log": SessionLog(status=SessionLog.START)}


def _scalars(step: int, values: Mapping[str, float | None], prefix: str = "") -> dict[str, Any]:
    finite = {tag: x for tag, x in values.items() if x is not None and math.isfinite(x)}
    entries = [Summary.Value(tag=prefix + tag, simple_value=x) for tag, x in finite.items()]
    return {"step": step, "summary": Summary(value=entries)}


def _text(tag: str, table: pd.DataFrame) -> dict[str, Any]:
    """A table as Markdown, which TensorBoard renders."""
    rows = [list(table), ["---"] * table.shape[1], *table.map(_cell).to_numpy().tolist()]
    return {"step": 0, "summary": text_pb(tag, "\n".join(f"| {' | '.join(x)} |" for x in rows))}


def _cell(value: Any) -> str:
    text = f"{value:.4g}" if isinstance(value, float) else escape(str(value), quote=False)
    return "".join(f"\\{mark}" if mark in "\\`*_[]|" else mark for mark in " ".join(text.split()))


def _warnings(warnings: Any) -> list[dict[str, Any]]:
    return [_text("warnings", pd.DataFrame({"warning": list(warnings) or ["none"]}))]


def _hparams(values: Mapping[str, Any], trial: str) -> dict[str, Any]:
    def named(name: str) -> str:
        return _SELDOM + name if name in Options.model_fields and name not in _OFTEN else name

    table = {
        named(name): x if isinstance(x, str | int | float) else json.dumps(x)
        for name, x in values.items()
        if x is not None
    }
    return {"summary": hparams_pb(table, trial)}


def trial_name(folder: Path) -> str:
    """What tells a run's row among the hparams from every other. Only its start is shown."""
    folder = folder.resolve()
    return ascii(f"{folder.name} in {folder.parent}")[1:-1]


class LiveLog(Observer):
    """Logs the causal estimate of up to `MOST_STEPS` scans at these times (T,), as they come."""

    def __init__(self, log: Log, times: np.ndarray) -> None:
        self.log, self._times, self._stride = log, np.unique(times), 1

    def start(self, tracker: ScanFilter, total: int) -> None:
        self._stride = max(1, math.ceil(total / MOST_STEPS))

    def step(self, tracker: ScanFilter, estimate: Estimate) -> None:
        if tracker.steps % self._stride:
            return
        values = {f"parent/{name}": x for name, x in estimate.parent.items()}
        values |= {f"parent/{name}_sd": x for name, x in estimate.parent_sd.items()}
        values |= {"count/mean": estimate.count_mean, "count/variance": estimate.count_variance}
        for name in ("effective_size", "log_evidence", "seconds"):
            values[f"filter/{name}"] = getattr(estimate, name)
        if last_fit := getattr(tracker, "last_fit", None):
            values |= {f"checks/{name}": x for name, x in last_fit().items()}
        self.log.add([_scalars(int(self._times.searchsorted(estimate.time)), values)])


@contextmanager
def live_log(folder: Path, times: np.ndarray) -> Iterator[LiveLog]:
    """An observer for a run into a folder of results. Its file stays if it is among them."""
    try:
        yield LiveLog(Log(folder / FOLDER, "live"), times)
    finally:
        with suppress(OSError):
            kept = {folder / name for name in earlier_files(folder)}
            for path in set((folder / FOLDER).glob("events.out.tfevents.*.scpf-live")) - kept:
                path.unlink()
            (folder / FOLDER).rmdir()


def write_log(
    folder: Path,
    result: ResultTables,
    summary: Mapping[str, Any],
    pictures: Mapping[str, bytes],
    trial: str,
    live: LiveLog | None = None,
) -> None:
    """Write the log of a folder of results. If the run had a live one, this is its continuation."""
    log = live.log if live else Log(folder / FOLDER, "result")
    log_result(log, result, summary, pictures, trial)
    if live and log.path.parent != folder / FOLDER:
        (folder / FOLDER).mkdir(exist_ok=True)
        shutil.copy(log.path, folder / FOLDER)


def log_result(
    log: Log,
    result: ResultTables,
    summary: Mapping[str, Any],
    pictures: Mapping[str, bytes],
    trial: str,
) -> None:
    """Log a result's scalars against the rows of its parent, its checks, PNGs and settings."""
    times, steps = result.parent.iloc[:, 0].to_numpy(), result.diagnostics
    own = [name for name in _FILTER_COLUMNS if name in steps]
    tables = {"parent": result.parent, "count": result.counts}
    tables |= {"filter": steps[[result.time_name, *own]], "checks": steps.drop(columns=own)}
    events, last = [_restart()], len(times) - 1
    for group, table in tables.items():
        table = table.drop_duplicates(result.time_name, keep="last").select_dtypes("number")
        table = table[table.iloc[:, 1:].notna().any(axis=1)]
        rows = np.linspace(0, len(table) - 1, min(len(table), MOST_STEPS)).round().astype(int)
        for when, *values in table.iloc[rows].to_numpy(float).tolist():
            named = dict(zip(table.columns[1:], values, strict=True))
            events.append(_scalars(int(times.searchsorted(when)), named, f"{group}/"))
    for name, png in pictures.items():
        width, height = (int.from_bytes(png[start : start + 4]) for start in (16, 20))
        image = Summary.Image(height=height, width=width, encoded_image_string=png)
        events.append(
            {"step": last, "summary": {"value": [{"tag": f"scene/{name}", "image": image}]}}
        )
    outcome = {name: summary[name] for name in ("log_evidence", "seconds_per_scan")}
    events.append(_scalars(last, outcome, "result/"))  # as in the logs of earlier releases
    outcome["warnings"] = len(summary["warnings"])
    if len(result.checks):
        events.append(_text("checks", result.checks))
        outcome["failed_checks"] = int((~result.checks["passed"]).sum())
    for name in result.quantities:
        outcome[f"value/{name}"] = result.parent[name].iloc[-1]
    run = {"model": summary["model"], "estimator": result.estimator}
    run |= {"input": summary.get("input", {}).get("name")} | summary["settings"]
    events += [_scalars(last, outcome, _OUTCOME), *_warnings(summary["warnings"])]
    log.add([*events, _hparams(run, trial)])


def follow_fit(log: Log) -> Callable[[Mapping[str, float]], None]:
    """An `on_step` for `fit`, which logs the loss and each setting against the step."""
    steps = count()
    return lambda row: log.add([_scalars(next(steps), row, "fit/")])


def log_fit(log: Log, fitted: Fit, trial: str) -> None:
    """Log a fit's estimates and warnings, with the settings that it held as hparams."""
    estimates = fitted.estimates
    outcome = {"log_evidence": fitted.log_likelihood, "warnings": len(fitted.warnings)}
    outcome |= {f"value/{name}": x for name, x in estimates["estimate"].items()}
    held = {k: x for k, x in plain(fitted.model.settings).items() if k not in estimates.index}
    log.add(
        [
            _scalars(len(fitted.history) - 1, outcome, _OUTCOME),
            _text("estimates", estimates.reset_index()),
            *_warnings(fitted.warnings),
            _hparams({"model": type(fitted.model).__name__} | fitted.options | held, trial),
        ]
    )
