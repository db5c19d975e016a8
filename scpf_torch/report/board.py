"""What a run or a fit logs for TensorBoard.

A run has one event file. While the filter works, it gets the causal estimate. The result is then
added after a mark that makes TensorBoard discard those curves.
"""

from __future__ import annotations

import math
import shutil
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from scpf_torch.core.scans import Recording, Scan
from scpf_torch.errors import InputError
from scpf_torch.inference.observer import Observer
from scpf_torch.inference.tables import ResultTables
from scpf_torch.io.results import summarise
from scpf_torch.io.results.folder import earlier_files
from scpf_torch.model.base import Model
from scpf_torch.model.forms import overrides
from scpf_torch.report import events, hparams
from scpf_torch.report.events import Fields, Log
from scpf_torch.report.hparams import trial_name
from scpf_torch.report.truth import Truth, errors
from scpf_torch.report.view import View

if TYPE_CHECKING:
    from scpf_torch.calibration.fitted import Fit
    from scpf_torch.inference.filter import Estimate

FOLDER = "tensorboard"
MOST_STEPS = 1000  # TensorBoard keeps no more of a scalar than this
_FILTER_COLUMNS = ("effective_size", "log_evidence", "components", "seconds")
# The table of runs opens on the first five scalars by name, and a capital sorts first.
_OUTCOME = "Results/"
_HISTOGRAMS, _DRAWS = 50, 500  # for each quantity: as many as a chart shows apart; a smooth outline
# Joint draws cover every scan. Above this many scans times quantities they would take over 40 MB.
_MOST_DRAWN = 10_000


class LiveLog(Observer):
    """Logs the causal estimate of up to `MOST_STEPS` scans at these times (T,), as they come."""

    def __init__(self, log: Log, times: np.ndarray) -> None:
        self.log, self._times, self._stride = log, np.unique(times), 1

    def start(self, tracker: Any, total: int) -> None:
        self._stride = max(1, math.ceil(total / MOST_STEPS))

    def step(self, tracker: Any, estimate: Estimate) -> None:
        if tracker.steps % self._stride == 0:
            step = int(self._times.searchsorted(estimate.time))
            self.log.add([events.scalars(step, self._values(tracker, estimate))])

    def _values(self, tracker: Any, estimate: Estimate) -> dict[str, float]:
        values = {f"parent/{name}": x for name, x in estimate.parent.items()}
        values |= {f"parent/{name}_sd": x for name, x in estimate.parent_sd.items()}
        values |= {"count/mean": estimate.count_mean, "count/variance": estimate.count_variance}
        for name in ("effective_size", "log_evidence", "seconds"):
            values[f"filter/{name}"] = getattr(estimate, name)
        return values | {f"checks/{name}": x for name, x in tracker.last_fit().items()}


class InferLog(LiveLog):
    """The log of one call of `infer`: an observer of the run, whose `finish` takes the result.

    `own` and `truth` are that call's arguments `hparams` and `truth`.
    """

    def __init__(
        self, folder: Path, model: Model, scans: Sequence[Scan], own: object, truth: object
    ) -> None:
        times = np.asarray(scans.times if isinstance(scans, Recording) else [x.time for x in scans])
        self._model, self._scans = model, scans
        self._own = {} if own is None else hparams.checked(own)
        self._truth = None if truth is None else Truth(truth, times)
        self._true: pd.DataFrame | None = None
        super().__init__(Log.replacing(folder, "infer"), times)

    def step(self, tracker: Any, estimate: Estimate) -> None:
        if self._truth is not None and self._true is None:
            names = list(estimate.parent)
            # `refine` may yet add quantities. Otherwise a wrong name need not wait for the end.
            if not overrides(self._model, "refine") and (wrong := self._truth.complaint(names)):
                raise InputError(wrong)
            self._true = self._truth.table(names)
        super().step(tracker, estimate)

    def _values(self, tracker: Any, estimate: Estimate) -> dict[str, float]:
        values = super()._values(tracker, estimate)
        if self._true is not None and estimate.time in self._true.index:
            for name, true in self._true.loc[estimate.time].items():
                error, spread = estimate.parent[name] - true, estimate.parent_sd[name]
                values |= {f"truth/{name}": true, f"error/{name}": error}
                values[f"z/{name}"] = error / spread if spread > 0 else math.nan
        return values

    def finish(self, result: ResultTables) -> None:
        """Log the result. What cannot be shown gives a warning, so that the result is not lost."""
        from scpf_torch.report import figures  # Matplotlib is slow to import

        view, true = View(result), None
        with _as_warning("the pictures lack the detections"):
            view = View.of(result, self._scans, self._model)
        with _as_warning("not all of the truth is shown"):
            if self._truth is not None:
                true = self._truth.table(result.quantities)
                if wrong := self._truth.complaint(result.quantities):
                    raise InputError(wrong)
        pictures = {part.name: figures.picture(part).png() for part in figures.sections(view)}
        summary = summarise(result, None, None, model=type(self._model).__name__)
        trial = trial_name(self.log.path.parent)
        log_result(self.log, result, summary, pictures, trial, self._model, self._own, true)


@contextmanager
def _as_warning(consequence: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        warnings.warn(f"in TensorBoard, {consequence}: {error}", stacklevel=5)


@contextmanager
def live_log(folder: Path, times: np.ndarray) -> Iterator[LiveLog]:
    """An observer for a run into a folder of results. Its file is removed if the run fails."""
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
    model: Model | None = None,
) -> None:
    """Write the log of a folder of results. If the run had a live one, this is its continuation."""
    log = live.log if live else Log(folder / FOLDER, "result")
    log_result(log, result, summary, pictures, trial, model)
    if live and log.path.parent != folder / FOLDER:
        (folder / FOLDER).mkdir(exist_ok=True)
        shutil.copy(log.path, folder / FOLDER)


def log_result(
    log: Log,
    result: ResultTables,
    summary: Mapping[str, Any],
    pictures: Mapping[str, bytes],
    trial: str,
    model: Model | None = None,
    own: Mapping[str, Any] | None = None,
    true: pd.DataFrame | None = None,
) -> None:
    """Log a result. A curve's step is the row of `result.parent`.

    Args:
        log: Where to add it.
        result: The result.
        summary: What `summarise` made of it.
        pictures: PNG files by name.
        trial: The name of its row in the table of runs.
        model: The model, whose numbers go in that row.
        own: The user's hparams, which go there too.
        true: The true quantities, indexed by time.
    """
    tables, times = _curves(result, true), result.parent.iloc[:, 0].to_numpy()
    found, last = [events.restart()], len(times) - 1
    for group, table in tables.items():
        table = table.dropna(how="all")
        table = table.iloc[_spread(len(table), MOST_STEPS)]
        for step, values in zip(
            times.searchsorted(table.index), table.to_numpy(float), strict=True
        ):
            named = dict(zip(table.columns, values, strict=True))
            found.append(events.scalars(int(step), named, f"{group}/"))
    together = {x: [f"{g}/{x}" for g in ("parent", "causal", "truth")] for x in result.quantities}
    found += [events.charts("Final, causal and true", together), *_histograms(result)]
    found += [events.image(last, f"scene/{name}", png) for name, png in pictures.items()]
    if len(result.checks):
        found.append(events.text("checks", result.checks))
    found += [events.scalars(last, _outcome(result, tables), _OUTCOME), _warnings(result.warnings)]
    row = {"model": summary["model"], "input": summary.get("input", {}).get("name")}
    row |= hparams.of_run(result) | hparams.of_model(model) | dict(own or {})
    log.add([*found, hparams.event(row, trial)])


def _curves(result: ResultTables, true: pd.DataFrame | None) -> dict[str, pd.DataFrame]:
    """For each group of tags, a table of numbers that is indexed by time."""

    def by_time(table: pd.DataFrame) -> pd.DataFrame:
        table = table.drop_duplicates(result.time_name, keep="last").set_index(result.time_name)
        return table.select_dtypes("number")

    steps = by_time(result.diagnostics)
    own = [name for name in _FILTER_COLUMNS if name in steps]
    tables = {"parent": by_time(result.parent), "count": by_time(result.counts)}
    tables |= {"filter": steps[own], "checks": steps.drop(columns=own)}
    if len(result.filtered):
        tables["causal"] = by_time(result.filtered)
    if true is not None:
        tables["truth"] = true.reindex(tables["parent"].index)
        tables["error"], tables["z"] = errors(tables["parent"], true)
        if "causal" in tables:
            tables["causal_error"], tables["causal_z"] = errors(tables["causal"], true)
    return tables


def _outcome(result: ResultTables, curves: Mapping[str, pd.DataFrame]) -> dict[str, float]:
    """The numbers that sum up a run."""
    outcome = {"log_evidence": result.log_evidence, "seconds_per_scan": result.seconds_per_scan}
    outcome["warnings"] = len(result.warnings)
    if len(result.checks):
        outcome["failed_checks"] = int((~result.checks["passed"]).sum())
    outcome |= {f"value/{name}": result.parent[name].iloc[-1] for name in result.quantities}
    for group in curves.keys() & {"error", "z"}:
        outcome |= {f"rms_{group}/{k}": x**0.5 for k, x in (curves[group] ** 2).mean().items()}
    return outcome


def _histograms(result: ResultTables) -> Iterator[Fields]:
    """Each quantity's posterior at some scans, or at the last one if it is a constant."""
    parent, draws = result.parent, {}
    if 0 < len(parent) * len(result.quantities) <= _MOST_DRAWN:
        with suppress(InputError):  # the run was not smoothed, or the model added a quantity
            draws = result.sample(_DRAWS)
    normal, constants = ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS), View(result).constants
    note = "Posterior draws." if draws else "A normal distribution with the estimate's mean and sd."
    for name in result.quantities:
        mean, spread = parent[name].to_numpy(float), parent[f"{name}_sd"].to_numpy(float)
        for row in [len(parent) - 1] if name in constants else _spread(len(parent), _HISTOGRAMS):
            values = draws[name][:, row] if draws else mean[row] + spread[row] * normal
            if np.isfinite(values).all():
                yield events.histogram(int(row), f"posterior/{name}", values, note)


def _spread(length: int, most: int) -> np.ndarray:
    """Up to `most` evenly spaced indices, from the first to the last."""
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)


def _warnings(messages: Sequence[str]) -> Fields:
    return events.text("warnings", pd.DataFrame({"warning": list(messages) or ["none"]}))


def follow_fit(log: Log) -> Callable[[Mapping[str, float]], None]:
    """An `on_step` for `fit`, which logs the loss and each setting against the step."""
    steps = count()
    return lambda row: log.add([events.scalars(next(steps), row, "fit/")])


def log_fit(log: Log, fitted: Fit, trial: str) -> None:
    """Log a fit's estimates and warnings, with the numbers that it held fixed as hparams."""
    estimates = fitted.estimates
    outcome = {"log_evidence": fitted.log_likelihood, "warnings": len(fitted.warnings)}
    outcome |= {f"value/{name}": x for name, x in estimates["estimate"].items()}
    held = {k: x for k, x in hparams.of_model(fitted.model).items() if k not in estimates.index}
    row = {"model": type(fitted.model).__name__} | hparams.of_options(fitted.options) | held
    log.add(
        [
            events.scalars(len(fitted.history) - 1, outcome, _OUTCOME),
            events.text("estimates", estimates.reset_index()),
            _warnings(fitted.warnings),
            hparams.event(row, trial),
        ]
    )
